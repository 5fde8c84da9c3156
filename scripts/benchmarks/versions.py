"""This checkout beside an earlier commit, on the cases of `peers` and `async`, taking turns."""

import argparse
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import pcdm_generator
import pcdm_ooc
from benchmarks.harness import print_table
from benchmarks.peers import GENERATED, MODELS
from pcdm_ooc.machine.resources import usable_cores

_ROOT = Path(__file__).parents[2]
_ASYNC_EPOCHS = 3
_WORKER = """
import json, sys, time, pcdm_ooc
for line in sys.stdin:
    problem, options = json.loads(line)
    began = time.perf_counter()
    (pcdm_ooc.path if "n_lams" in options else pcdm_ooc.solve)(problem, **options, quiet=True)
    print(time.perf_counter() - began, flush=True)
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("commit")
    parser.add_argument("files", nargs="*", help="LIBSVM files with two classes, for every model")
    parser.add_argument("--cols", type=float, default=1e7, help="for async")
    parser.add_argument("--repeats", type=int, default=5, help="more for short solves")


class _Version:
    """A process that keeps its compiled code from one solve to the next."""

    def __init__(self, root: Path) -> None:
        environment = os.environ | {"PYTHONPATH": str(root), "OPENBLAS_NUM_THREADS": "1"}
        pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command = [sys.executable, "-c", _WORKER]
        self.process: Any = subprocess.Popen(command, cwd=root, env=environment, **pipes)

    def seconds(self, problem: Path, options: dict[str, Any]) -> float:
        print(json.dumps([str(problem), options]), file=self.process.stdin, flush=True)
        return float(self.process.stdout.readline())


def run(arguments: argparse.Namespace, scratch: Path) -> None:
    (earlier := scratch / "earlier").mkdir()
    archive = subprocess.check_output(["git", "archive", arguments.commit], cwd=_ROOT)
    subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
    versions, folder, table = [_Version(earlier), _Version(_ROOT)], scratch / "problem", []

    def compare(title: str, options: dict[str, Any]) -> None:
        first = min(own.seconds(folder, options) for own in versions * 2)  # it compiles
        times = [
            [own.seconds(folder, options) for own in versions]
            for _ in range(max(arguments.repeats, min(int(3 / first), 8 * arguments.repeats)))
        ]
        before, after = map(min, zip(*times, strict=True))
        table.append((title, f"{before:.3f}", f"{after:.3f}", f"{after / before:.2f}"))
        print(*table[-1], file=sys.stderr)

    for file in arguments.files:
        pcdm_ooc.import_file(file, folder, quiet=True)
        for name, (accuracy, objectives) in MODELS.items():
            for options in objectives:
                lam = options.get("lam", options.get("lam_ratio", ""))
                compare(f"{Path(file).name}, {name} {lam}", options | {"tol": accuracy})
        shutil.rmtree(folder)
    for profile, (cols, accuracy) in GENERATED.items():
        pcdm_generator.generate(folder, cols, profile=profile, quiet=True)
        compare(profile, {"tol": accuracy})
        shutil.rmtree(folder)
    pcdm_generator.generate(folder, int(arguments.cols), quiet=True)
    for sampling in ("independent", "shuffled"):
        for threads in sorted({1, usable_cores()}):
            options = {"sampling": sampling, "threads": threads, "max_epochs": _ASYNC_EPOCHS}
            compare(f"async, {sampling}, --threads {threads}", options)
    for version in versions:
        version.process.communicate()
    print_table(("case", f"{arguments.commit}, least seconds", "this checkout", "ratio"), table)
