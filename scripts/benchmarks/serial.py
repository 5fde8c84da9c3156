"""How much of a solve only one thread can work on, and the speedup that this would allow.

The solver is told that it has many threads, but each piece of their work is done in turn, and
timed. A projection follows from laying the pieces side by side. It knows nothing of threads that
compete for memory, for cache lines or for the interpreter, so real cores will do less well.
"""

import argparse
import heapq
import shutil
import signal
import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from scipy import sparse

import pcdm_generator
import pcdm_ooc
from benchmarks import contestant, real
from benchmarks.harness import print_table
from pcdm_ooc.experiments.synthetic import RCV1, classification_problem
from pcdm_ooc.machine.resources import usable_cores
from pcdm_ooc.machine.threads import Heartbeat, ThreadPool, no_heartbeat

CASES = ("uniform", "text", "dense-row")
TEXT_MODELS: dict[str, dict[str, Any]] = {
    "L1 logistic": {"loss": "logistic", "lam": 1.0, "intercept": True},
    "SVM": {"loss": "hinge", "lam": 1.0, "intercept": True},
}
_SECONDS_A_SAMPLE, _PLACES_SHOWN, _FOLDS = 0.001, 12, 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("cases", nargs="*", default=CASES, help=f"{', '.join(CASES)} or real NAME:MODEL=FOLDER")
    add("--threads", type=int, default=24)
    add("--cols", type=float, default=1e8, help="of uniform")
    add("--repeats", type=int, default=3, help="seeds, for the epochs")


class Ledger:
    def __init__(self) -> None:
        self.shared = self.side_by_side = 0.0
        """The seconds of work that threads could share, and how long they would take over it."""
        self.places: dict[str, float] = defaultdict(float)
        self._is_sharing, self._sampled = False, time.perf_counter()

    def map(
        self,
        pool: ThreadPool,
        work: Callable[[Any], Any],
        items: Iterable[Any],
        threads: int | None = None,
        meanwhile: Heartbeat = no_heartbeat,
    ) -> list[Any]:
        tasks = list(items)
        ends = [0.0] * min(threads or pool.size, pool.size, len(tasks))
        meanwhile()
        if len(ends) <= 1 or self._is_sharing:
            return [work(item) for item in tasks]
        outcomes, self._is_sharing, paused = [], True, time.perf_counter()
        for item in tasks:
            began = time.perf_counter()
            outcomes.append(work(item))
            seconds = time.perf_counter() - began
            self.shared += seconds
            heapq.heapreplace(ends, ends[0] + seconds)
        self.side_by_side += max(ends)
        self._sampled += time.perf_counter() - paused
        self._is_sharing = False
        return outcomes

    def sample(self, _: int, frame: Any) -> None:
        if self._is_sharing:
            return
        earlier, self._sampled = self._sampled, time.perf_counter()
        while frame and "pcdm_ooc" not in frame.f_code.co_filename:
            frame = frame.f_back
        if frame:
            place = f"{Path(frame.f_code.co_filename).name}:{frame.f_lineno} {frame.f_code.co_name}"
            self.places[place] += self._sampled - earlier


def _timed(problem: Any, options: dict[str, Any]) -> tuple[float, float]:
    """The seconds and the epochs."""
    began = time.perf_counter()
    fit: Any = pcdm_ooc.path if "n_lams" in options else pcdm_ooc.solve
    result = fit(problem, **options, quiet=True)
    if result.status != "converged":
        raise SystemExit(f"{options} ended as {result.status}")
    return time.perf_counter() - began - result.summary["compile_seconds"], result.epochs


def profile(problem: Any, options: dict[str, Any]) -> tuple[float, Ledger]:
    """The seconds that were not shared, and the rest."""
    ledger = Ledger()
    signal.signal(signal.SIGALRM, ledger.sample)
    signal.setitimer(signal.ITIMER_REAL, _SECONDS_A_SAMPLE, _SECONDS_A_SAMPLE)
    with mock.patch.object(
        ThreadPool, "map", lambda *positional, **named: ledger.map(*positional, **named)
    ):
        seconds, _ = _timed(problem, options)
    signal.setitimer(signal.ITIMER_REAL, 0)
    return seconds - ledger.shared, ledger


def _row(title: str, problem: Any, options: dict[str, Any], threads: int, seeds: int) -> list[str]:
    many, one = (  # the first run loads the files, and only its epochs count
        [_timed(problem, options | {"threads": count, "seed": seed}) for seed in range(seeds)]
        for count in (threads, 1)
    )
    seconds = statistics.median(timing[0] for timing in one)
    few, more = (statistics.median(timing[1] for timing in runs) for runs in (one, many))
    serial, ledger = profile(problem, options | {"threads": threads})
    print(f"\n{title}: where one thread works alone", flush=True)
    for place in heapq.nlargest(_PLACES_SHOWN, ledger.places, ledger.places.__getitem__):
        print(f"{ledger.places[place]:8.3f} s  {place}", flush=True)
    speedup = seconds / (serial + ledger.side_by_side)
    shares = f"{seconds:.3g}", f"{serial / seconds:.1%}", f"{speedup:.1f}"
    return [title, *shares, f"{few:.1f}", f"{more:.1f}", f"{more / few:.2f}"]


def _folds_row(
    title: str, problem: Any, options: dict[str, Any], alone: float, many: int, runs: int
) -> list[str]:
    """Time a path with folds on one thread and on all cores, and project it to `many`.

    Side by side, each fit has its share of the cores. The one on all the rows ends last, and is
    taken to be as much of the work as it is of the rows that are fitted. `alone` is the path's
    time on one thread, without folds.
    """
    one, every = np.median(
        [
            [
                _timed(problem, options | {"folds": _FOLDS, "threads": n})[0]
                for n in (1, usable_cores())
            ]
            for _ in range(runs)
        ],
        axis=0,
    )
    serial, ledger = profile(problem, options | {"threads": max(many // (_FOLDS + 1), 1)})
    projected = _FOLDS * alone / (serial + ledger.side_by_side)
    return [title, f"{one:.2f}", f"{every:.2f}", f"{one / every:.2f}", f"{projected:.1f}"]


def _with_dense_row(folder: Path, rows: int = 400_000, cols: int = 4000) -> None:
    """Long random columns under a row of ones, which alone would halve each step on 2 threads."""
    rng = np.random.default_rng(0)
    A = sparse.random_array((rows, cols), density=0.0075, rng=rng, data_sampler=rng.standard_normal)
    A, b = sparse.vstack([A, np.ones((1, cols))], format="csc"), rng.normal(size=rows + 1)
    file = folder.with_suffix(".npz")
    pcdm_ooc.export_file(pcdm_ooc.Problem.from_arrays(A, b), file, quiet=True)
    pcdm_ooc.import_file(file, folder, target="b", quiet=True)


def run(arguments: argparse.Namespace, scratch: Path) -> None:
    folder, table, with_folds = scratch / "problem", [], []
    rules = arguments.threads, arguments.repeats
    for case in arguments.cases:
        models: dict[str, dict[str, Any]] = {}
        if "=" in case:
            for title, model, _ in real.saved_cases(case, folder):
                problem = contestant.problem_in(folder)()
                options = model | {"offset": contestant.load_offset(folder)}
                table.append(_row(title, problem, options, *rules))
                print(*table[-1], sep=", ", flush=True)
                if "n_lams" in options:
                    alone = float(table[-1][1])
                    with_folds.append(_folds_row(title, problem, options, alone, *rules))
                    print(*with_folds[-1], sep=", ", flush=True)
        elif case == "uniform":
            pcdm_generator.generate(folder, int(arguments.cols), quiet=True)
            models = {"LASSO": {}}
        elif case == "text":
            classification_problem(folder, RCV1, RCV1.rows, seed=0)
            models = TEXT_MODELS
        else:
            _with_dense_row(folder)
            models = {
                method: {"lam_ratio": 0.1, "method": method} for method in ("working-set", "stream")
            }
        for name, options in models.items():
            table.append(_row(f"{case}, {name}", folder, options, *rules))
        shutil.rmtree(folder)
    times = "seconds, 1 thread", "serial share", f"projected speedup, {arguments.threads} cores"
    epochs = "epochs, 1 thread", f"{arguments.threads} threads", "ratio"
    print_table(("case", *times, *epochs), table)
    if with_folds:
        header = f"with {_FOLDS} folds", times[0], "all cores", "speedup", times[-1]
        print_table(header, with_folds)
