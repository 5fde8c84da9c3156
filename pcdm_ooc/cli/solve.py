"""Solve a problem. The same command again continues its run."""

from typing import Any

from pcdm_ooc.cli.endings import report
from pcdm_ooc.cli.parsing import Parser, add_run_flags
from pcdm_ooc.machine.signals import StopRequest

EXAMPLE = "pcdm solve train --out run --lam-ratio 0.01"


def add_arguments(parser: Parser) -> None:
    add = parser.add_argument
    add("problem", metavar="DIR")
    add("--out", metavar="RUN", required=True, help="the folder for the log and the solution")
    add("--loss", metavar="NAME", help="square")
    add("--penalty", metavar="NAME", help="l1")
    add("--lam", metavar="X", help="lambda (default: a generated problem's own)")
    add("--lam-ratio", metavar="R", help="R times the smallest lambda whose solution is zero")
    add("--sampling", metavar="NAME", help="for async: independent (default) or shuffled")
    add("--seed", help="default: 0")
    add_run_flags(parser)


def run(
    problem: str, out: str, stop: StopRequest, quiet: bool = False, **given: str
) -> dict[str, Any]:
    from pcdm_ooc.runs.launch import solving

    with solving(problem, out, given, stop, quiet) as ending:
        return report(ending.result, out)
