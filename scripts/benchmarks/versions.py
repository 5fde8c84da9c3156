"""This checkout beside an earlier commit, on the cases of `peers` and `async`, taking turns."""

import argparse
import contextlib
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pcdm_generator
import pcdm_ooc
from benchmarks import contestant, real, shapes
from benchmarks.harness import ROOT, checkout, print_table
from benchmarks.peers import GENERATED, MODELS, TEXT
from benchmarks.race import Entry, Judge
from pcdm_ooc.experiments.synthetic import RCV1, classification_problem
from pcdm_ooc.machine.resources import usable_cores

_ASYNC_EPOCHS = 3
_SHORT_SECONDS, _PATIENCE_SECONDS = 3.0, 120.0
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
    text = f"LASSO profiles, 'async', or for each model a LIBSVM file with two classes or '{TEXT}'"
    text += "; or real data as for peers, where each version gets its loosest tolerance"
    parser.add_argument("cases", nargs="*", default=[*GENERATED, "async"], help=text)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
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


def _make(case: str, folder: Path, cols: int) -> None:
    if case == "async":
        pcdm_generator.generate(folder, cols, quiet=True)
    elif case in GENERATED:
        pcdm_generator.generate(folder, GENERATED[case][0], profile=case, quiet=True)
    elif case == TEXT:
        classification_problem(folder, RCV1, RCV1.rows, seed=0)
    else:
        pcdm_ooc.import_file(case, folder, format_version=1, quiet=True)  # which both can open


def _solves(case: str, models: list[str]) -> Iterator[tuple[str, dict[str, Any]]]:
    if case == "async":
        for sampling in ("independent", "shuffled"):
            for threads in sorted({1, usable_cores()}):
                options = {"sampling": sampling, "threads": threads, "max_epochs": _ASYNC_EPOCHS}
                yield f"async, {sampling}, --threads {threads}", options
    elif case in GENERATED:
        yield case, {"tol": GENERATED[case][1]}
    else:
        for name in models:
            accuracy, objectives = MODELS[name]
            for options in objectives:
                lam = options.get("lam", options.get("lam_ratio", ""))
                yield f"{Path(case).name}, {name} {lam}", options | {"tol": accuracy}


def _tuned_seconds(source: Path, judge: Judge) -> float:
    solution, objective = judge.folder.parent / "x.npy", json.dumps(judge.objective)
    words = (
        contestant.OURS,
        judge.folder,
        judge.folder / "none",
        objective,
        usable_cores(),
        solution,
    )
    command = [sys.executable, contestant.__file__, *map(str, words)]
    with contextlib.closing(Entry(source.name, command, solution, judge, source)) as entry:
        return entry.tune(shapes.ACCURACY, _PATIENCE_SECONDS)  # its loosest fits compile


def run(arguments: argparse.Namespace, scratch: Path) -> None:
    sources = checkout(arguments.commit, scratch / "earlier"), ROOT
    versions = [_Version(source) for source in sources]
    # Each has files of its own, since the first to read them decides how they are cached.
    folders, table = [scratch / "for-earlier", scratch / "for-this"], []

    def both(options: dict[str, Any]) -> list[float]:
        return [
            each.seconds(folder, options) for each, folder in zip(versions, folders, strict=True)
        ]

    def compare(title: str, options: dict[str, Any]) -> None:
        first = min(both(options))  # it compiles
        first = min(both(options)) if first < _SHORT_SECONDS else first
        count = max(arguments.repeats, min(int(_SHORT_SECONDS / first), 8 * arguments.repeats))
        note(title, *map(min, zip(*(both(options) for _ in range(count)), strict=True)))

    def note(title: str, before: float, after: float) -> None:
        table.append((title, f"{before:.3f}", f"{after:.3f}", f"{after / before:.2f}"))
        print(*table[-1], file=sys.stderr)

    for case in arguments.cases:
        if "=" in case:
            for title, options, _ in real.saved_cases(case, scratch / "real"):
                judge = Judge(scratch / "real", options, real.JUDGES_TOL)
                note(f"{title}, tuned", *(_tuned_seconds(source, judge) for source in sources))
            shutil.rmtree(scratch / "real")
            continue
        for folder in folders:
            _make(case, folder, int(arguments.cols))
        for title, options in _solves(case, arguments.models):
            compare(title, options)
        for folder in folders:
            shutil.rmtree(folder)
    for version in versions:
        version.process.communicate()
    print_table(("case", f"{arguments.commit}, least seconds", "this checkout", "ratio"), table)
