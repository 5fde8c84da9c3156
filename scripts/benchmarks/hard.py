"""Problems of a chosen condition number: a map of difficulty, momentum, and generating them."""

import argparse
import contextlib
import itertools
import json
import shutil
import statistics
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy import linalg

import pcdm_generator
import pcdm_ooc
from benchmarks import contestant
from benchmarks.harness import print_table, run_pcdm
from benchmarks.peers import python_for
from benchmarks.race import Entry, Judge, Standing
from benchmarks.standings import draw_map
from pcdm_ooc.machine.resources import usable_cores
from pcdm_ooc.quantities import format_size

PARTS = ("map", "conditions", "momentum", "generating")
_PEERS = ("skglm", "celer", "adelie", "scikit-learn")
_TOL = 1e-6
_MEASURED_SUPPORT = 3000  # few enough for all the eigenvalues of a dense matrix
_PATIENCE, _LEAST_PATIENCE_SECONDS = 3, 10  # a peer is stopped after so many times our time


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("parts", nargs="*", default=["map"], help=" or ".join(PARTS))
    add("--cols", type=float, default=1e6, help="for the map; generating has 100 times as many")
    add("--conditions", nargs="+", type=float, default=[1, 1e2, 1e4, 1e6, 1e8])
    add("--shares", nargs="+", type=float, default=[1e-4, 1e-2, 0.5], help="of x* that is nonzero")
    add("--peers", nargs="*", default=_PEERS)
    add("--figure", type=Path, help="where to draw the map")
    add("--environments", type=Path, help="where to keep the peers installed (default: scratch)")


def _raced(name: str, python: str, judge: Judge, warm_up: Path, patience: float) -> Entry:
    """Time a peer to a true error of `_TOL`, which it need not prove."""
    solution, objective = judge.folder / "x.npy", json.dumps(judge.objective)
    words = name, judge.folder, warm_up, objective, usable_cores(), solution
    command = [python, contestant.__file__, *map(str, words)]
    with contextlib.closing(Entry(name, command, solution, judge)) as entry:
        entry.times.append(entry.tune(_TOL, patience))
    return entry


def _map(arguments: argparse.Namespace, scratch: Path) -> None:
    folder, warm_up, cols, table = scratch / "problem", scratch / "small", int(arguments.cols), []
    pcdm_generator.generate(warm_up, 2000, quiet=True)
    standings: list[Standing] = []
    for share, condition in itertools.product(arguments.shares, arguments.conditions):
        support = max(int(share * cols), 8)
        pcdm_generator.generate(folder, cols, condition=condition, support=support, quiet=True)
        shutil.rmtree(folder / "optimum")
        began, result = time.perf_counter(), pcdm_ooc.solve(folder, tol=_TOL, quiet=True)
        seconds = time.perf_counter() - began - result.summary["compile_seconds"]
        judge = Judge(folder, {"loss": "square", "penalty": "l1", "lam": 1.0})
        patience = max(_PATIENCE * seconds, _LEAST_PATIENCE_SECONDS)
        environments = arguments.environments or scratch
        rivals = [
            _raced(name, python_for(environments, name), judge, warm_up, patience)
            for name in arguments.peers
        ]
        row = [f"{condition:g}", f"{share:.2%}", result.status, f"{seconds:.3g}"]
        row += [f"{result.epochs:.0f}", *(r.failure or f"{r.best_seconds():.3g}" for r in rivals)]
        print(*row, sep=", ", flush=True)
        table.append(row)
        if best := min(rivals, key=Entry.best_seconds, default=None):
            standings.append(
                Standing(row[0], seconds, best.label, best.best_seconds(), not best.has_arrived)
            )
        shutil.rmtree(folder)
    print_table(("condition", "support", "status", "seconds", "epochs", *arguments.peers), table)
    if arguments.figure and standings:
        draw_map(standings, arguments.shares, arguments.conditions, arguments.figure)


def _conditions(arguments: argparse.Namespace, scratch: Path) -> None:
    """Measure the condition number of the support's Gram matrix, from the files."""
    folder, table = scratch / "problem", []
    for condition in (10.0**power for power in range(1, 9)):
        options: Any = {"condition": condition, "support": _MEASURED_SUPPORT, "quiet": True}
        pcdm_generator.generate(folder, int(arguments.cols), **options)
        columns = contestant.load_matrix(folder)[0][:, np.load(folder / "optimum/indices.npy")]
        gram = (columns.T.astype(float) @ columns).toarray()
        values = linalg.eigvalsh(gram / np.sqrt(np.outer(gram.diagonal(), gram.diagonal())))
        table.append((f"{condition:g}", f"{values[-1] / values[0]:.3g}"))
        shutil.rmtree(folder)
    print_table(("--condition", "measured"), table)


def _momentum(scratch: Path) -> None:
    """Count the epochs to F - F* of a millionth of F*. Theory has the gain go as a square root."""
    table = []
    for condition in (1e2, 1e4, 1e6):
        folder = scratch / f"{condition:g}"
        pcdm_generator.generate(folder, 128, condition=condition, support=64, quiet=True)
        target, facts = _TOL * pcdm_ooc.info(folder)["f_star"], [f"{condition:g}"]
        plain, fast = (
            pcdm_ooc.solve(folder, method=method, tau=1, target=target, quiet=True)
            for method in ("sync", "approx")
        )
        facts += [f"{result.epochs:,.0f}, {result.status}" for result in (plain, fast)]
        table.append([*facts, f"{plain.epochs / fast.epochs:.3g}"])
    print_table(("condition", "sync", "approx", "gain"), table)


def _generating(cols: int, scratch: Path) -> None:
    ways = {"default": [], "--condition 1e6": ["--condition", 1e6]}
    runs: dict[str, list[tuple[float, int]]] = {name: [] for name in ways}
    for size, name in itertools.product([1000, cols, cols], ways):  # the first compiles
        done = run_pcdm("generate", scratch / "problem", "--cols", size, *ways[name])
        runs[name] += [(done.seconds, done.peak_bytes)] * (size == cols)
        shutil.rmtree(scratch / "problem")
    rows = (
        (name, f"{statistics.mean(t for t, _ in own):.3g}", format_size(max(m for _, m in own)))
        for name, own in runs.items()
    )
    print_table((f"{cols:,} columns", "seconds", "peak memory"), rows)


def run(arguments: argparse.Namespace, scratch: Path) -> None:
    if "map" in arguments.parts:
        _map(arguments, scratch)
    if "conditions" in arguments.parts:
        _conditions(arguments, scratch)
    if "momentum" in arguments.parts:
        _momentum(scratch)
    if "generating" in arguments.parts:
        _generating(100 * int(arguments.cols), scratch)
