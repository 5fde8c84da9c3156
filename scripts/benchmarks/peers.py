"""Time to the same accuracy against scikit-learn, skglm, celer and adelie.

The benchmark scores every answer itself, with SciPy. Each solver, ours too, gets the loosest
tolerance that reaches the accuracy, found to half a decade. Then all are timed in turn, repeatedly.
"""

import argparse
import contextlib
import json
import math
import select
import shutil
import statistics
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

import pcdm_generator
import pcdm_ooc
from benchmarks import contestant
from benchmarks.harness import print_table, spread
from pcdm_ooc.machine.resources import usable_cores
from pcdm_ooc.progress import tell
from pcdm_ooc.quantities import format_size

GENERATED = {"uniform": (4 * 10**6, 1e-12), "scaled": (10**6, 1e-9), "powerlaw": (10**6, 1e-9)}
_RATIOS, _FILE_ACCURACY = (0.01, 0.001), 1e-8
_LOOSEST, _TIGHTEST = 0, -30  # powers of ten
_PATIENCE = 2  # times the fastest peer so far, after which a slower one is stopped
_LEAST_PATIENCE_SECONDS, _MOST_PATIENCE_SECONDS = 10, 90
_SHORT_SECONDS = 2


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("cases", nargs="*", default=list(GENERATED), help="profiles, or LIBSVM files")
    add("--peer-python", help="a Python with the peers (default: installed into a new environment)")
    add("--repeats", type=int, default=3, help="three times as many for short solves")


class Judge:
    """F(x) relative to the optimum, known for a generated problem and else certified by a gap."""

    def __init__(self, folder: Path, lam: float | None, ratio: float | None) -> None:
        self._A, self._b = contestant.load_matrix(folder)
        self.lam = lam or ratio * float(np.abs(self._A.T @ self._b).max())  # type: ignore[operator]
        if lam:
            self._optimum = json.loads((folder / "problem.json").read_text())["f_star"]
            return
        x = pcdm_ooc.solve(folder, lam=self.lam, tol=1e-12, quiet=True).x.toarray()
        residual = self._b - self._A @ x
        dual = residual * min(1, self.lam / np.abs(self._A.T @ residual).max())
        self._optimum = float(dual @ self._b - dual @ dual / 2)  # a lower bound, whoever found x

    def error(self, x: np.ndarray) -> float:
        if len(x) != self._A.shape[1]:
            return math.inf
        value = ((self._b - self._A @ x) ** 2).sum() / 2 + self.lam * np.abs(x).sum()
        return float(value / self._optimum - 1)


class Entry:
    def __init__(self, label: str, command: list[str], solution: Path, judge: Judge) -> None:
        self.label, self._solution, self._judge = label, solution, judge
        pipe = subprocess.PIPE
        self._process: Any
        self._process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True)
        self.version = json.loads(self._process.stdout.readline())["version"]
        self.tol, self.peak_bytes, self.failure = math.nan, 0, ""
        self.times: list[float] = []
        self.errors: list[float] = []

    def close(self) -> None:
        self._process.kill()
        self._process.communicate()

    def fit(self, tol: float, patience: float) -> tuple[float, float]:
        """Seconds, and the relative error."""
        print(tol, file=self._process.stdin, flush=True)
        if not select.select([self._process.stdout], [], [], patience)[0]:
            self._process.kill()
            raise TimeoutError(f"not there after {patience:.0f} s")
        if not (line := self._process.stdout.readline()):
            raise TimeoutError("crashed")
        answer = json.loads(line)
        self.peak_bytes = self.peak_bytes or answer["peak_bytes"]
        seconds, error = answer["seconds"], self._judge.error(np.load(self._solution))
        tell(f"{self.label}: tolerance {tol:.0e}, {seconds:.3f} s, error {error:.0e}")
        return seconds, error

    def tune(self, accuracy: float, patience: float) -> float:
        """Find the loosest tolerance that gets there. Return its time."""
        errors, times, peaks = dict[float, float](), dict[float, float](), dict[float, int]()

        def gets_there(power: float) -> bool:
            self.peak_bytes = 0
            times[power], errors[power] = self.fit(10.0**power, patience)
            peaks[power] = self.peak_bytes
            return errors[power] <= accuracy

        try:
            for power in range(_LOOSEST, _TIGHTEST - 1, -2):
                if gets_there(power):
                    enough = power + 1.0 * gets_there(power + 1)
                    enough += 0.5 * gets_there(enough + 0.5)
                    self.tol, self.peak_bytes = 10**enough, peaks[enough]
                    return times[enough]
            self.failure = "not there at any tolerance"
        except TimeoutError as failure:
            self.failure = str(failure)
        if reached := [times[power] for power, error in errors.items() if error <= accuracy]:
            self.failure = f"{min(reached):.3g}, once; stopped while tuning"
        elif errors:
            self.failure += f"; best error {min(errors.values()):.0e}"
        return math.inf


def _peer_python(scratch: Path) -> str:
    """adelie would downgrade our NumPy, so the peers get an environment of their own."""
    python = str(scratch / "peers" / "bin" / "python")
    subprocess.run([sys.executable, "-m", "venv", scratch / "peers"], check=True)
    packages = sorted({name.split()[0] for name in contestant.PEERS})
    subprocess.run([python, "-m", "pip", "install", "--quiet", *packages], check=True)
    return python


def _race(title: str, folder: Path, judge: Judge, accuracy: float, arguments: Any) -> None:
    scratch, cores = folder.parent, usable_cores()
    field = [("pcdm-ooc", threads, sys.executable) for threads in sorted({cores, 1}, reverse=True)]
    field += [(name, cores, arguments.peer_python) for name in contestant.PEERS]
    entries, fastest, solution = [], math.inf, scratch / "x.npy"
    with contextlib.ExitStack() as stack:
        for name, threads, python in field:
            words = (
                python,
                contestant.__file__,
                name,
                folder,
                scratch / "warm-up",
                judge.lam,
                threads,
            )
            label = f"{name}, --threads {threads}" if name == "pcdm-ooc" else name
            entry = Entry(label, [*map(str, words), str(solution)], solution, judge)
            entries.append(stack.enter_context(contextlib.closing(entry)))
            patience = min(
                max(_PATIENCE * fastest, _LEAST_PATIENCE_SECONDS), _MOST_PATIENCE_SECONDS
            )
            seconds = entry.tune(accuracy, patience)
            fastest = min(fastest, seconds) if name in contestant.PEERS else fastest
        for _ in range(arguments.repeats * (3 if fastest < _SHORT_SECONDS else 1)):
            for entry in (entry for entry in entries if not entry.failure):
                seconds, error = entry.fit(entry.tol, 10 * _MOST_PATIENCE_SECONDS)
                entry.times.append(seconds)
                entry.errors.append(error)
    print(f"\n{title}, to {accuracy:g} relative")
    header = (
        "solver",
        "version",
        "tolerance",
        "seconds",
        "against ours",
        "worst error",
        "peak memory",
    )
    print_table(header, (_row(entry, entries[0]) for entry in entries))


def _row(entry: Entry, ours: Entry) -> tuple[str, ...]:
    if entry.failure:
        return entry.label, entry.version, "", entry.failure, "", "", ""
    ratio = statistics.median(entry.times) / statistics.median(ours.times or [math.nan])
    figures = (
        f"{entry.tol:.0e}",
        spread(entry.times, ".3g"),
        f"{ratio:.2f}",
        f"{max(entry.errors):.0e}",
    )
    return entry.label, entry.version, *figures, format_size(entry.peak_bytes)


def run(arguments: argparse.Namespace, scratch: Path) -> None:
    arguments.peer_python = arguments.peer_python or _peer_python(scratch)
    pcdm_generator.generate(scratch / "warm-up", 20_000)
    folder = scratch / "problem"
    for case in arguments.cases:
        if case in GENERATED:
            cols, accuracy = GENERATED[case]
            lam = pcdm_generator.generate(folder, cols, profile=case).lam
            shutil.rmtree(folder / "optimum")
            _race(
                f"{case}, {cols:,} columns", folder, Judge(folder, lam, None), accuracy, arguments
            )
        else:
            pcdm_ooc.import_file(case, folder)
            for ratio in _RATIOS:
                title = f"{Path(case).name}, lambda ratio {ratio}"
                _race(title, folder, Judge(folder, None, ratio), _FILE_ACCURACY, arguments)
        shutil.rmtree(folder)
