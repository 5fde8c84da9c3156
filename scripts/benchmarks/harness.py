"""What the benchmarks share: running the command, watching its memory, and printing figures."""

import contextlib
import dataclasses
import json
import os
import signal
import statistics
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import psutil

ROOT = Path(__file__).parents[2]
_SECONDS_BETWEEN_LOOKS = 0.05
_LOOPBACK = {"HYDRA_IFACE": "lo", "UCX_NET_DEVICES": "lo", "FI_TCP_IFACE": "lo"}


@dataclasses.dataclass(frozen=True)
class Finished:
    report: dict[str, Any]
    seconds: float
    peak_unmapped_bytes: int
    """Sampled, so a brief peak can slip by. The report's own peak includes mapped files."""
    seconds_after_signal: float | None
    peak_bytes: int
    """With mapped files. On Linux no peak slips by, unless in the last moment."""


def run_pcdm(
    *words: object,
    expect: Sequence[int] = (0,),
    stop_after: float | None = None,
    stop: int = signal.SIGTERM,
    ranks: int | None = None,
    source: Path | None = None,
) -> Finished:
    """Run `pcdm WORDS --json`, sending the signal `stop` after so many seconds if asked.

    `source` is a `checkout` to run in the place of this one.
    """
    command = [sys.executable, "-m", "pcdm_ooc", *map(str, words), "--json"]
    if ranks:
        command = ["mpiexec", "-n", str(ranks), *command, "--distributed"]
    began, peak, whole_peak, signalled = time.perf_counter(), 0, 0, None
    with subprocess.Popen(
        command,
        cwd=source,
        env=os.environ | _LOOPBACK | ({"PYTHONPATH": str(source)} if source else {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        watched = psutil.Process(process.pid)
        while True:
            memory = watched.memory_info()
            peak = max(peak, memory.rss - getattr(memory, "shared", 0))
            whole_peak = max(whole_peak, memory.rss, _high_water_mark(process.pid))
            if stop_after and not signalled and time.perf_counter() - began > stop_after:
                process.send_signal(stop)
                signalled = time.perf_counter()
            try:
                output, errors = process.communicate(timeout=_SECONDS_BETWEEN_LOOKS)
                break
            except subprocess.TimeoutExpired:
                continue
    ended = time.perf_counter()
    if process.returncode not in expect:
        sys.exit(f"{' '.join(command)} exited with {process.returncode}:\n{errors}")
    late = signalled and ended - signalled
    return Finished(json.loads(output or "{}"), ended - began, peak, late, whole_peak)


def _high_water_mark(pid: int) -> int:
    with contextlib.suppress(OSError, IndexError):
        return 1024 * int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0])
    return 0


def checkout(commit: str, folder: Path) -> Path:
    """Put an earlier commit's files in a new folder."""
    folder.mkdir()
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def spread(values: Iterable[float], layout: str = ".2f") -> str:
    """The median, then the range."""
    ordered = sorted(values)
    median = format(statistics.median(ordered), layout)
    return (
        median
        if len(ordered) == 1
        else f"{median} ({ordered[0]:{layout}} to {ordered[-1]:{layout}})"
    )


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def problem_files(folder: Path) -> list[Path]:
    return sorted(folder.glob("*.npy"))
