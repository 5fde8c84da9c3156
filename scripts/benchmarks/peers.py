"""Time to the same accuracy against other solvers, for the LASSO and for the other objectives."""

import argparse
import functools
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import pcdm_generator
import pcdm_ooc
from benchmarks import contestant, real, shapes
from benchmarks.race import DEFAULT, TUNED, Judge, race
from benchmarks.standings import sum_up
from pcdm_ooc.experiments.synthetic import RCV1, classification_problem

GENERATED = {"uniform": (4 * 10**6, 1e-12), "scaled": (10**6, 1e-9), "powerlaw": (10**6, 1e-9)}
TEXT = "text"
_LASSO = {"loss": "square", "penalty": "l1"}
MODELS: dict[str, tuple[float, list[dict[str, Any]]]] = {
    "lasso": (1e-8, [_LASSO | {"lam_ratio": ratio} for ratio in (0.01, 0.001)]),
    "path": (1e-6, [_LASSO | {"n_lams": 20}]),
    "fine-path": (1e-8, [_LASSO | {"n_lams": 20}]),
    "l1-logistic": (1e-6, [{"loss": "logistic", "penalty": "l1", "lam": 1.0}]),
    "l2-logistic": (1e-6, [{"loss": "logistic", "penalty": "l2", "lam": 2.0}]),
    "svm": (1e-6, [{"loss": "hinge", "penalty": "l2", "lam": lam} for lam in (20.0, 1.0)]),
    "group": (1e-8, [{"loss": "square", "penalty": "group", "groups": 4, "lam_ratio": 0.01}]),
}
"""The relative accuracy, and the objectives."""

_OTHERS = {"glum", "scikit-survival"}
_ALONE = "liblinear-multicore"  # it has the same module name as liblinear-official


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    text = f"LASSO profiles, LIBSVM files, or '{TEXT}': generated, in the shape of rcv1.binary"
    text += f"; or from memory {', '.join(shapes.GENERATED)}, or SHAPE=FILE for "
    text += ", ".join(name for name in shapes.CASES if name not in shapes.GENERATED)
    text += f"; or real data, as NAME=FOLDER or NAME:MODEL=FOLDER for {', '.join(real.CASES)}"
    add("cases", nargs="*", default=list(GENERATED), help=text)
    add("--models", nargs="+", choices=MODELS, default=["lasso"], help=f"for files and '{TEXT}'")
    add("--untuned", action="store_true", help="on real data, run only at our default tolerance")
    add("--environments", type=Path, help="where to keep the peers installed (default: scratch)")
    add("--figure", type=Path, help="where to draw each lead over the fastest peer")
    add("--repeats", type=int, default=3, help="three times as many for short solves")


def python_for(environments: Path, package: str) -> str:
    """adelie would downgrade our NumPy, so the peers get environments of their own."""
    folder = environments / (_ALONE if package == _ALONE else "peers")
    python = str(folder / "bin" / "python")
    if not folder.exists():
        packages = {name.split()[0] for names in contestant.PEERS.values() for name in names}
        packages = {_ALONE, "scipy"} if package == _ALONE else packages - {_ALONE} | _OTHERS
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *sorted(packages)], check=True)
    return python


def _time_transposing(folder: Path, warm_up: Path) -> None:
    """It is done once for a problem, so the races leave it out, as they do the peers' copying."""
    for problem in (warm_up, folder):
        began = time.perf_counter()
        pcdm_ooc.solve(problem, loss="hinge", lam=1, max_epochs=0, quiet=True)
    print(f"\nTransposing, with a first pass: {time.perf_counter() - began:.2f} s", flush=True)


def _race_shape(case: str, folder: Path, contest: Callable[..., None]) -> None:
    shape, _, file = case.partition("=")
    if shape in shapes.GENERATED:
        A, b = shapes.GENERATED[shape](np.random.default_rng(0))
    else:
        pcdm_ooc.import_file(file, folder)
        A, b = contestant.load_matrix(folder)
        A, b = shapes.products(A, b) if shape == "products" else (A, b)
        shutil.rmtree(folder)
    for options, peers in shapes.CASES[shape]:
        shapes.save(folder, A, shapes.targets_for(options, b))
        contest(
            shapes.title(case, options),
            Judge(folder, options),
            shapes.ACCURACY,
            folder,
            peers=peers,
        )


def run(arguments: argparse.Namespace, scratch: Path) -> None:
    find_python = functools.partial(python_for, arguments.environments or scratch)
    standings = []

    def contest(
        title: str, judge: Judge, accuracy: float, warm_up: Path, peers: tuple[str, ...] = ()
    ) -> None:
        standings.append(
            race(title, judge, accuracy, warm_up, find_python, arguments.repeats, peers)
        )

    folder, small_lasso, small_text = (scratch / name for name in ("problem", "lasso", "text"))
    pcdm_generator.generate(small_lasso, 20_000)
    classification_problem(small_text, RCV1, 500, seed=0)
    for case in arguments.cases:
        if case.partition("=")[0].partition(":")[0] in real.CASES:
            for title, options, peers in real.saved_cases(case, folder):
                judge, ours = Judge(folder, options, real.JUDGES_TOL), (TUNED, DEFAULT)
                # Loading the kernels adds nothing to speak of to a long fit.
                warm_up = folder if judge.seconds < real.LONG_SECONDS else scratch / "nothing"
                rules = find_python, arguments.repeats, peers, ours[arguments.untuned :]
                standings.append(race(title, judge, shapes.ACCURACY, warm_up, *rules))
        elif case.partition("=")[0] in shapes.CASES:
            _race_shape(case, folder, contest)
        elif case in GENERATED:
            cols, accuracy = GENERATED[case]
            lam = pcdm_generator.generate(folder, cols, profile=case).lam
            shutil.rmtree(folder / "optimum")
            judge = Judge(folder, {**_LASSO, "lam": lam})
            contest(f"{case}, {cols:,} columns", judge, accuracy, small_lasso)
        else:
            if case == TEXT:
                classification_problem(folder, RCV1, RCV1.rows, seed=0)
            else:
                pcdm_ooc.import_file(case, folder)
            if {"svm", "l2-logistic"} & set(arguments.models):
                _time_transposing(folder, small_text)
            for accuracy, objectives in map(MODELS.__getitem__, arguments.models):
                for options in objectives:
                    warm_up = small_lasso if options["loss"] == "square" else small_text
                    contest(shapes.title(case, options), Judge(folder, options), accuracy, warm_up)
        shutil.rmtree(folder)
    sum_up(standings, arguments.figure)
