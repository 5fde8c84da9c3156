"""Run one of the paper's experiments. The same command again picks up where it stopped."""

import importlib
import inspect
from pathlib import Path
from typing import Any

from pcdm_ooc.cli.parsing import Parser, add_work_flags
from pcdm_ooc.errors import InputError
from pcdm_ooc.quantities import flag

EXAMPLE = "pcdm reproduce svm --out svm --train train.svm.bz2 --test test.svm.bz2"
_EXPERIMENTS = ("lasso", "speedup", "svm", "logistic")


def add_arguments(parser: Parser) -> None:
    add = parser.add_argument
    add("experiment", choices=_EXPERIMENTS)
    add("--out", metavar="DIR", required=True, help="a folder for the report, figures and runs")
    add("--cols", metavar="N", help="for lasso (default 1e6; the paper's is 1e9)")
    add("--seeds", metavar="K", help="runs to average, for lasso and speedup (default 5)")
    add("--train", metavar="FILE|DIR", help="for svm and logistic (default: generated data)")
    add("--test", metavar="FILE|DIR")
    add(
        "--rows", metavar="M", help="of generated data, for svm (default 677399) and logistic (1e6)"
    )
    add("--epochs", metavar="E", help="for svm (default 20) and logistic (10)")
    add_work_flags(parser, memory=False)


def run(
    experiment: str, out: str, threads: str | None = None, quiet: bool = False, **given: str
) -> dict[str, Any]:
    from pcdm_ooc.experiments.study import Study

    reproduce = importlib.import_module(f"pcdm_ooc.experiments.{experiment}").reproduce
    for name in given.keys() - inspect.signature(reproduce).parameters.keys():
        raise InputError(f"{flag(name)} is not for the {experiment} experiment")
    return {"experiment": experiment, **reproduce(Study(Path(out), threads, quiet), **given)}
