"""Arrays in memory: the speed of a scan, the memory of a fit, and how time and memory grow."""

import argparse
import inspect
import multiprocessing
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import numba
import numpy as np
import psutil
from scipy import sparse

import pcdm_ooc
from benchmarks import contestant, shapes
from benchmarks.harness import print_table, spread
from pcdm_ooc.machine.resources import usable_cores
from pcdm_ooc.machine.threads import ThreadPool, no_heartbeat
from pcdm_ooc.objectives.losses import SQUARE
from pcdm_ooc.objectives.penalties.separable import Separable
from pcdm_ooc.options.declared import Options
from pcdm_ooc.solvers.needs import Sizes
from pcdm_ooc.solvers.working_set.scores import score_columns
from pcdm_ooc.solvers.workspace import Workspace
from pcdm_ooc.solving.placement import Local
from pcdm_ooc.storage.blocks import Block

_DENSE = "tall", "wide", "genotypes"
_SCANS = 15


@numba.njit(nogil=True)
def _read(words: np.ndarray) -> int:
    total = 0
    for k in range(len(words)):
        total |= words[k]
    return total


def _seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def _scan_against_read(A: np.ndarray, b: np.ndarray) -> tuple[str, str]:
    """The working set's scoring of every column, in the blocks that a solve would use."""
    problem, penalty = pcdm_ooc.Problem.from_arrays(A, b), Separable(1.0)
    scores, is_held = np.empty(problem.cols), np.zeros(problem.cols, bool)
    with ThreadPool(usable_cores()) as threads:
        reader = Local(Sizes.of(problem), Options()).open(problem, threads, None)
        workspace = Workspace(reader, SQUARE, no_heartbeat)
        parts = np.array_split(A.ravel("K").view(np.int64), threads.size)

        def score(block: Block) -> None:
            own = is_held[block.span], scores[block.span]
            score_columns(block.columns, penalty, b, *own, workspace)

        works = (lambda: list(workspace.sweep(score)), lambda: threads.map(_read, parts))
        times = [[_seconds(work) for work in works] for _ in range(1 + _SCANS)][1:]
    rate = A.nbytes / statistics.median(read for _, read in times) / 1e9
    return f"{rate:.0f}", spread(scan / read for scan, read in times)


def scans(_: Path) -> None:
    rows = []
    for name in _DENSE[:2]:
        A, b = shapes.GENERATED[name](np.random.default_rng(0))
        for dtype in ("float64", "float32"):
            for order in "FC":
                rows.append((name, dtype, order, *_scan_against_read(A.astype(dtype, order), b)))
    print_table(("shape", "type", "order", "a plain read, GB/s", "scan / read"), rows)


def _fit_alone(folder: Path, options: contestant.Objective, repeats: int) -> tuple[float, int]:
    """In a new process: the least seconds, and the first fit's peak beyond the arrays."""
    A, b = contestant.load_matrix(folder)
    b, solve = (
        shapes.targets_for(options, b),
        pcdm_ooc.path if "n_lams" in options else pcdm_ooc.solve,
    )
    solve(pcdm_ooc.Problem.from_arrays(A[:50, :9], b[:50]), **options, quiet=True)  # the libraries
    before = psutil.Process().memory_info().rss
    Path("/proc/self/clear_refs").write_text("5")  # starts the peak afresh

    def fit() -> None:
        result = solve(pcdm_ooc.Problem.from_arrays(A, b), **options, quiet=True)
        assert result.status == "converged"

    first, peak = _seconds(fit), contestant.peak_bytes() - before
    return min([first, *(_seconds(fit) for _ in range((repeats - 1) * (first < 3)))]), peak


def _measured(folder: Path, options: contestant.Objective) -> tuple[float, int]:
    """A first process compiles any kernels, which would count as the fit's time and memory."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        pool.apply(_fit_alone, (folder, options, 1))
        return pool.apply(_fit_alone, (folder, options, 3))


def memory(folder: Path) -> None:
    rows = []
    for name in _DENSE:
        A, b = shapes.GENERATED[name](np.random.default_rng(0))
        cases, found = [case.options for case in shapes.CASES[name]], []
        for arrange in np.asfortranarray, np.ascontiguousarray:
            shapes.save(folder, arrange(A), b)
            found.append([_measured(folder, options) for options in cases])
        for options, *pairs in zip(cases, *found, strict=True):
            figures = (
                f"{own:.2f}" for seconds, peak in pairs for own in (peak / A.nbytes, seconds)
            )
            rows.append((shapes.title(name, options), *figures))
    print_table(("peak beyond the array, against it", "F", "seconds", "C", "seconds"), rows)


def growth(folder: Path) -> None:
    table = []
    for name in (*_DENSE, "clicks"):
        make, options, found = shapes.GENERATED[name], shapes.CASES[name][0].options, []
        rows, cols = (own.default for own in list(inspect.signature(make).parameters.values())[1:])
        for size in (rows, cols), (rows // 10, cols), (rows, cols // 10):
            A, b = make(np.random.default_rng(0), *size)
            shapes.save(own := folder / ("sparse" if sparse.issparse(A) else "dense"), A, b)
            found.append(_measured(own, options))
        (seconds, peak), *tenths = found
        figures = (f"{seconds / less:.1f} and {peak / max(low, 1):.1f}" for less, low in tenths)
        table.append((shapes.title(name, options), *figures))
    print_table(("growth of time and memory", "ten times the rows", "ten times the columns"), table)


PARTS = {own.__name__: own for own in (scans, memory, growth)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))


def run(arguments: argparse.Namespace, scratch: Path) -> None:
    for part in arguments.parts:
        PARTS[part](scratch)
