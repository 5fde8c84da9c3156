"""Solvers on one problem, timed to the same accuracy.

The benchmark scores every answer itself, with SciPy. Each solver, ours too, gets the loosest
tolerance that reaches the accuracy, found to half a decade. Then all are timed in turn, repeatedly.
"""

import contextlib
import json
import math
import os
import select
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize
from scipy.special import expit

import pcdm_ooc
from benchmarks import contestant, family_losses
from benchmarks.harness import ROOT, print_table, spread
from pcdm_ooc.machine.resources import usable_cores
from pcdm_ooc.progress import tell
from pcdm_ooc.quantities import format_size

_LOOSEST, _TIGHTEST = 0, -30  # powers of ten
_PATIENCE = 2  # times the fastest peer so far, after which a slower one is stopped
_LEAST_PATIENCE_SECONDS, _MOST_PATIENCE_SECONDS = 10, 90
_CLEAR_LEAD = 25  # times our own, which stands in for the fastest peer until there is one
_SHORT_SECONDS = 2
TUNED, DEFAULT, _DEFAULT_TOL = "tuned", "default", 1e-6
_LOSSES: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "square": lambda fit, b: (fit - b) ** 2 / 2,
    "logistic": lambda fit, b: np.logaddexp(0, np.where(b == b.max(), -fit, fit)),
    "hinge": lambda fit, b: np.maximum(1 + np.where(b == b.max(), -fit, fit), 0),
}


class Standing(NamedTuple):
    title: str
    ours: float
    peer: str
    """The fastest."""
    seconds: float
    is_bound: bool
    """Whether that peer was stopped short of the accuracy, and so needs longer."""
    by_default: tuple[float, ...] = ()
    """Our seconds at the default tolerance, on one thread and on all, where they were timed."""


class Judge:
    """F(x) relative to the optimum: known for a generated LASSO, else from a far finer solve.

    A path is as good as its worst lambda.
    """

    def __init__(self, folder: Path, options: contestant.Objective, tol: float = 1e-11) -> None:
        self.folder, (A, self._b) = folder, contestant.load_matrix(folder)
        self._A, self._event = A.astype(np.float64, copy=False), contestant.load_events(folder)
        self._strata = contestant.load_strata(folder)
        self._outputs = len(np.unique(self._b)) if options["loss"] == "multinomial" else 1
        self._offset, self.seconds = contestant.load_offset(folder), 0.0
        relative, problem = ("lam_ratio", "n_lams", "min_ratio"), contestant.problem_in(folder)()
        self.objective = {name: value for name, value in options.items() if name not in relative}
        if contestant.is_stored(folder):
            self._optima = json.loads((folder / "problem.json").read_text()).get("f_star")
            if self._optima is not None:
                return
        fine: Any = {"tol": tol, "offset": self._offset, "quiet": True}
        began = time.perf_counter()
        if "n_lams" in options:
            finest = pcdm_ooc.path(problem, **options, **fine)
            rows, x = finest.summary["path"], finest.path and finest.path.x
            self.objective["lams"] = [row["lam"] for row in rows]
        else:
            finest = pcdm_ooc.solve(problem, **options, **fine)
            self.objective["lam"], rows, x = finest.lam, [finest.summary], finest.x
        self.seconds = time.perf_counter() - began
        self._optima = self._values(contestant.as_dense(x)) - [row["duality_gap"] for row in rows]

    def _values(self, flat: np.ndarray) -> np.ndarray:
        objective, x = self.objective, flat.reshape(-1, self._A.shape[1])
        tables, size = x.reshape(-1, self._outputs, x.shape[1]), objective.get("groups", 1)
        values = []
        for table, lam in zip(tables, contestant.lams_of(objective), strict=True):
            squares = table * table
            if objective["penalty"] == "group":
                squares = np.add.reduceat(squares.sum(axis=0), np.arange(0, x.shape[1], size))
            costs = squares / 2 if objective["penalty"] == "l2" else np.sqrt(squares)
            values.append(self._loss(self._A @ table.T) + lam * costs.sum())
        return np.array(values)

    def _loss(self, scores: np.ndarray) -> float:
        """With the best intercept, if there is one, so that no solver need report its own."""
        scores = scores if self._offset is None else scores + self._offset[:, None]
        b, name, fit = self._b, self.objective["loss"], scores[:, 0]
        if name not in _LOSSES:
            survival = self._event, self._strata, self.objective.get("ties", "efron")
            events = () if self._event is None else survival
            return float(getattr(family_losses, name)(scores, b, *events))
        if "intercept" in self.objective and name == "square":
            fit = fit + (b - fit).mean()
        elif "intercept" in self.objective:
            reach, share = np.abs(fit).max() + 50, (b == b.max()).mean()
            fit = fit + optimize.brentq(lambda t: expit(fit + t).mean() - share, -reach, reach)
        return float(_LOSSES[name](fit, b).sum())

    def error(self, x: np.ndarray) -> float:
        count = self._A.shape[1] * self._outputs * len(contestant.lams_of(self.objective))
        if len(x) != count or not np.isfinite(x).all():
            return math.inf
        return float(np.max(self._values(x.astype(float)) / self._optima - 1))


class Entry:
    def __init__(
        self, label: str, command: list[str], solution: Path, judge: Judge, source: Path = ROOT
    ) -> None:
        """`source` is the checkout that our solver comes from."""
        paths = [ROOT / "scripts", *[source] * (source != ROOT)]
        self.label, self._solution, self._judge = label, solution, judge
        pipe = subprocess.PIPE
        self._process: Any
        self._process = subprocess.Popen(
            command,
            stdin=pipe,
            stdout=pipe,
            text=True,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))},
        )
        self.version = json.loads(self._process.stdout.readline())["version"]
        self.tol, self.peak_bytes, self.failure = math.nan, 0, ""
        self.times: list[float] = []
        self.errors: list[float] = []
        self.has_arrived, self._stopped_at = False, math.inf

    def best_seconds(self) -> float:
        """The median; or for one that was stopped, its quickest arrival, or else its time limit."""
        return self._stopped_at if self.failure else statistics.median(self.times)

    def close(self) -> None:
        self._process.kill()
        self._process.communicate()

    def fit(self, tol: float, patience: float) -> tuple[float, float]:
        """Seconds, and the relative error."""
        print(tol, file=self._process.stdin, flush=True)
        if not select.select([self._process.stdout], [], [], patience)[0]:
            self._process.kill()
            self._stopped_at = patience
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
                    self.has_arrived = True
                    return times[enough]
            self.failure = "not there at any tolerance"
        except TimeoutError as failure:
            self.failure = str(failure)
        if reached := [times[power] for power, error in errors.items() if error <= accuracy]:
            self.has_arrived, self._stopped_at = True, min(reached)
            self.failure = f"{min(reached):.3g}, once; stopped while tuning"
        elif errors:
            self.failure += f"; best error {min(errors.values()):.0e}"
        return math.inf

    def time(self, accuracy: float) -> None:
        """A random solver can get there by luck in tuning. It then starts again, tighter."""
        count = len(self.times) + 1
        while len(self.times) < count:
            seconds, error = self.fit(self.tol, 10 * _MOST_PATIENCE_SECONDS)
            self.times.append(seconds)
            self.errors.append(error)
            if not error <= accuracy:
                self.tol, self.times, self.errors = self.tol / math.sqrt(10), [], []
                if self.tol < 10.0**_TIGHTEST:
                    self.failure = "not always there at any tolerance"
                    return


def race(
    title: str,
    judge: Judge,
    accuracy: float,
    warm_up: Path,
    python_for: Callable[[str], str],
    repeats: int,
    peers: tuple[str, ...] = (),
    ours: tuple[str, ...] = (TUNED,),
) -> Standing:
    """By default, against the usual peers for the objective. `ours` are our tolerances."""
    objective, cores = judge.objective, usable_cores()
    counts = sorted({cores, 1}, reverse=True)
    field = [(contestant.OURS, cores, sys.executable, TUNED)] * (TUNED in ours)
    field += [(contestant.OURS, n, sys.executable, ours[-1]) for n in counts[ours[-1] == TUNED :]]
    usual = contestant.PEERS.get((objective["loss"], objective["penalty"]), ())
    peers = peers or (contestant.PATH_PEERS if "lams" in objective else usual)
    field += [(name, cores, python_for(name.split()[0]), TUNED) for name in peers]
    entries, fastest, solution = [], math.inf, judge.folder.parent / "x.npy"
    with contextlib.ExitStack() as stack:
        for name, threads, python, kind in field:
            words = name, judge.folder, warm_up, json.dumps(objective), threads, solution
            label = f"{name}, {kind}, --threads {threads}" if name == contestant.OURS else name
            entry = Entry(label, [python, contestant.__file__, *map(str, words)], solution, judge)
            entries.append(stack.enter_context(contextlib.closing(entry)))
            patience = min(
                max(_PATIENCE * fastest, _LEAST_PATIENCE_SECONDS), _MOST_PATIENCE_SECONDS
            )
            if kind == DEFAULT:
                entry.tol, seconds = _DEFAULT_TOL, judge.seconds
            else:
                seconds = entry.tune(accuracy, patience)
            fastest = min(fastest, seconds * (_CLEAR_LEAD if name == contestant.OURS else 1))
        for _ in range(repeats * (3 if fastest < _SHORT_SECONDS else 1)):
            for entry in (entry for entry in entries if not entry.failure):
                entry.time(accuracy)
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
    times = {
        entrant.label: statistics.median(entrant.times)
        for entrant in entries
        if not entrant.failure
    }
    rivals = {
        entrant.label: entrant.best_seconds() for entrant in entries if entrant.label in peers
    }
    best = min(rivals, key=rivals.__getitem__)
    is_bound = not any(entrant.has_arrived for entrant in entries if entrant.label == best)
    by_default = [seconds for label, seconds in times.items() if f", {DEFAULT}," in label][::-1]
    seconds = times.get(entries[0].label, math.inf)
    return Standing(title, seconds, best, rivals[best], is_bound, tuple(by_default))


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
