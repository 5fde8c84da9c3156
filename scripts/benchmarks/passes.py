"""Passes over the matrix for dense solutions beyond memory, each to a certified 1e-6."""

import argparse
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import pcdm_ooc
from benchmarks import real
from benchmarks.harness import print_table, run_pcdm
from pcdm_ooc.quantities import flag
from pcdm_ooc.storage.manifest import TARGETS

TEXT_MODELS = (
    "--loss hinge --penalty l2 --lam 1",
    "--loss logistic --penalty l2 --lam 0.1",
    "--penalty l2 --lam 0.1 --intercept",
    "--lam-ratio 0.001 --intercept",
    "--loss logistic --lam 0.1 --intercept",
)
TALL_MODELS = ("--penalty l2 --lam 1", "--loss logistic --penalty l2 --lam 1")
CLASS_MODELS = ("--loss logistic --penalty l2 --lam 100", "--loss logistic --lam 1")
_MULTINOMIAL = "--loss multinomial --intercept --n-lams 10 --min-ratio 0.1"
_FOLDS, _BYTES_A_ROW_A_FOLD, _BYTES_A_ROW_A_CLASS = 5, 24, 17


class Figures(NamedTuple):
    method: str
    passes: float
    seconds: float
    foretold_passes: list[int] | None
    peak_and_foretold_mib: str


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--text", nargs=2, action="append", default=[], metavar=("FILE", "MEMORY"))
    add("--tall", nargs=2, action="append", default=[], metavar=("FILE", "MEMORY"))
    text = "a real set, as NAME:MODEL=FOLDER, with a size or 'quarter'"
    add("--real", nargs=2, action="append", default=[], metavar=("CASE", "MEMORY"), help=text)
    add("--path", nargs=2, metavar=("FILE", "FLAGS"), help="under a quarter of the problem's size")
    add("--folds", metavar="FILE", help="a path of 50 lambdas, without folds and with them")
    add("--multinomial", nargs=2, metavar=("FILE", "MEMORY"), help="the same, for a path of 10")
    add("--classes", metavar="FILE", help="all classes at once, and each of them alone")
    add("--class-model", action="append", metavar="FLAGS", help="in the place of the usual two")


def _passes(command: str, folder: Path, words: str, memory: object) -> Figures:
    """Any transposed copy is made afresh."""
    run, flags = folder.parent / "run", (*words.split(), "--memory", memory)
    foretold = run_pcdm("info", folder, *flags).report["forecast"]
    report = (finished := run_pcdm(command, folder, "--out", run, *flags)).report
    for path in (run, folder / "derived"):
        shutil.rmtree(path, ignore_errors=True)
    figures = Figures(
        report["method"] + ", on the dual" * report["dual"],
        round(report["passes"], 1),
        round(report["seconds"], 1),
        foretold["passes"],
        f"{finished.peak_bytes >> 20} of {foretold['memory_bytes'] >> 20}",
    )
    print(words, figures, file=sys.stderr)
    return figures


def _real_rows(case: str, memory: str, scratch: Path) -> Iterator[tuple[object, ...]]:
    """Under a quarter of the stored problem, its time is set beside that without a budget."""
    words, _, source = case.partition("=")
    (name, _, model), folder = words.partition(":"), scratch / "real"
    stem, options = Path(source) / name, real.CASES[name][model][0]
    matrix = next(file for end in (".npz", ".npy") if (file := stem.with_suffix(end)).exists())
    problem = pcdm_ooc.import_file(matrix, folder, target=f"{stem}.target.npy", quiet=True)
    if (offset := Path(f"{stem}.offset.npy")).exists():
        options = options | {"offset": offset}
    words = " ".join(flag(n) + f" {value}" * (value is not True) for n, value in options.items())
    command = "path" if "n_lams" in options else "solve"
    for budget in (problem.nbytes // 4, "16G") if memory == "quarter" else (memory,):
        yield name, budget, model, *_passes(command, folder, words, budget)
    shutil.rmtree(folder)


def _one_class(problem: pcdm_ooc.Problem, label: float, folder: Path) -> Path:
    is_in = problem.arrays[TARGETS].mapped == label
    two_classes = pcdm_ooc.Problem.from_arrays(problem.columns.to_scipy(problem.rows), is_in)
    shutil.rmtree(folder, ignore_errors=True)
    pcdm_ooc.export_file(two_classes, folder.with_suffix(".npz"), force=True, quiet=True)
    pcdm_ooc.import_file(folder.with_suffix(".npz"), folder, target="b", quiet=True)
    return folder


def run(arguments: argparse.Namespace, scratch: Path) -> None:
    folder, table = scratch / "problem", list[tuple[object, ...]]()

    def load(file: str) -> pcdm_ooc.Problem:
        shutil.rmtree(folder, ignore_errors=True)
        return pcdm_ooc.import_file(file, folder, quiet=True)

    for cases, models in ((arguments.text, TEXT_MODELS), (arguments.tall, TALL_MODELS)):
        for file, memory in cases:
            load(file)
            for words in models:
                table.append(
                    (Path(file).name, memory, words, *_passes("solve", folder, words, memory))
                )
    for case, memory in arguments.real:
        table += _real_rows(case, memory, scratch)
    if file := arguments.folds:
        problem = load(file)
        memory = problem.nbytes // 4 + (_FOLDS + 1) * _BYTES_A_ROW_A_FOLD * problem.rows
        for words in ("--n-lams 50", f"--n-lams 50 --folds {_FOLDS}"):
            table.append((Path(file).name, memory, words, *_passes("path", folder, words, memory)))
    if arguments.path:
        file, words = arguments.path
        memory = load(file).nbytes // 4
        table.append((Path(file).name, memory, words, *_passes("path", folder, words, memory)))
    if arguments.multinomial:
        file, memory = arguments.multinomial
        load(file)
        for words in (_MULTINOMIAL, f"{_MULTINOMIAL} --folds {_FOLDS}"):
            table.append((Path(file).name, memory, words, *_passes("path", folder, words, memory)))
    if file := arguments.classes:
        problem = load(file)
        labels = np.unique(problem.arrays[TARGETS].mapped).tolist()
        memory = problem.nbytes // 4 + len(labels) * _BYTES_A_ROW_A_CLASS * problem.rows
        for words in arguments.class_model or CLASS_MODELS:
            together = _passes("solve", folder, words, memory)
            alone = [
                _passes("solve", _one_class(problem, label, scratch / "one"), words, memory)
                for label in labels
            ]
            in_turn = np.sum([fit[1:3] for fit in alone], axis=0).round(1)
            table += [
                (Path(file).name, memory, words, *together),
                ("its hardest class", memory, words, *max(alone, key=lambda fit: fit[1])),
                ("its classes in turn", memory, words, "", *in_turn, "", ""),
            ]
    names = (name.replace("_", " ") for name in Figures._fields)
    print_table(("data", "--memory", "model", *names), table)
