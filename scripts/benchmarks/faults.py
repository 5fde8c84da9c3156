"""SIGKILL at random moments, over every method and the generator: all must still end right."""

import argparse
import filecmp
import itertools
import math
import random
import shutil
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from benchmarks.confirm import confirm_with_scipy
from benchmarks.harness import print_table, run_pcdm
from pcdm_ooc.checkpointing.history import read_log
from pcdm_ooc.machine.locks import has_writer

_SOLVES = {
    "async": ("--method", "async"),
    "working-set": ("--method", "working-set", "--memory", "12M"),
    "stream": ("--method", "stream", "--memory", "5M"),
}
_GENERATE = "--cols", "4e6"  # enough for it to save its progress
_LONGEST_LIFE = 1.0  # seconds from taking the folder; less for jobs that end sooner
_MOST_KILLS_A_JOB = 6


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--kills", type=int, default=240)
    parser.add_argument("--seed", type=int, default=0)


def _wait_until(happened: Callable[[], bool], process: subprocess.Popen[bytes]) -> None:
    while process.poll() is None and not happened():
        time.sleep(0.0002)


def _kill_once(words: list[object], folder: Path, life: float, chance: random.Random) -> str | None:
    """Return when the kill came, or None if the job had ended."""
    aside = folder / "checkpoint.h5.partial"
    aside.unlink(missing_ok=True)
    command = [sys.executable, "-m", "pcdm_ooc", *map(str, words), "--quiet"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        _wait_until(lambda: folder.exists() and has_writer(folder), process)
        time.sleep(chance.uniform(0, life))
        if words[0] != "generate" and chance.random() < 0.4:
            _wait_until(aside.exists, process)
        process.kill()
        errors = process.communicate()[1].decode()
    if process.returncode > 0 or "damaged" in errors:
        raise SystemExit(f"{' '.join(command)} went wrong after a kill:\n{errors}")
    if process.returncode == 0:
        return None
    return "while writing a checkpoint" if aside.exists() else "at other moments"


def require_whole_log(run: Path, method: str) -> None:
    rows = read_log(run / "log.csv")
    rises = all(
        a.updates < b.updates and a.seconds <= b.seconds for a, b in itertools.pairwise(rows)
    )
    wanted = {0} if method == "working-set" else set(range(math.ceil(min(rows[-1].epoch, 100))))
    if not rises or wanted - {row.epoch for row in rows}:
        raise SystemExit(f"the log of a {method} run has repeated or missing rows")


def _require_same_bytes(folder: Path, reference: Path) -> None:
    for path in filter(Path.is_file, reference.rglob("*")):
        if not filecmp.cmp(path, folder / path.relative_to(reference), shallow=False):
            raise SystemExit(f"{path.name} differs after a kill")


def run(arguments: argparse.Namespace, scratch: Path) -> None:
    chance, kills, jobs = random.Random(arguments.seed), Counter[tuple[str, str]](), Counter[str]()
    problem, reference, folder = scratch / "problem", scratch / "reference", scratch / "job"
    run_pcdm("generate", problem, "--cols", "2e5", "--support", 200)
    run_pcdm("generate", reference, *_GENERATE)
    for method, options in _SOLVES.items():  # compiles
        run_pcdm("solve", problem, "--out", scratch / method, *options)
    kinds = [*_SOLVES, "generate"]
    share = math.ceil(arguments.kills / len(kinds))
    for kind in kinds:
        words: list[object] = ["generate", folder, *_GENERATE]
        if kind in _SOLVES:
            words = ["solve", problem, "--out", folder, "--checkpoint-every", 0.02, *_SOLVES[kind]]
        done, life = 0, _LONGEST_LIFE
        while done < share:
            for _ in range(min(_MOST_KILLS_A_JOB, share - done)):
                threads = chance.randint(1, 3)
                if not (moment := _kill_once([*words, "--threads", threads], folder, life, chance)):
                    life *= 0.7
                    break
                kills[kind, moment] += 1
                done, life = done + 1, min(1.08 * life, _LONGEST_LIFE)
            run_pcdm(*words)
            if kind in _SOLVES:
                confirm_with_scipy(problem, folder)
                require_whole_log(folder, kind)
            else:
                _require_same_bytes(folder, reference)
            jobs[kind] += 1
            shutil.rmtree(folder)
    moments = "while writing a checkpoint", "at other moments"
    rows = [(kind, jobs[kind], *(kills[kind, moment] for moment in moments)) for kind in kinds]
    print_table(("kind", "jobs", *(f"kills {moment}" for moment in moments)), rows)
    print(f"\nEvery job ended right, after {kills.total()} kills in all.")
