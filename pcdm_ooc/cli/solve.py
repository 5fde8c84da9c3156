"""Solve a problem. The same command again continues its run."""

from typing import Any

from pcdm_ooc.cli.endings import report
from pcdm_ooc.cli.parsing import Parser, add_options
from pcdm_ooc.machine.signals import StopRequest

EXAMPLE = "pcdm solve train --out run --lam-ratio 0.01"


def add_arguments(parser: Parser, command: str = "solve") -> None:
    add = parser.add_argument
    add("problem", metavar="DIR")
    add("--out", metavar="RUN", required=True, help="the folder for the log and the solution")
    add_options(parser, command)


def run(
    problem: str,
    out: str,
    stop: StopRequest,
    quiet: bool = False,
    leader: Any = None,
    **given: str | bool,
) -> dict[str, Any]:
    from pcdm_ooc.runs.launch import solving

    with solving(problem, out, given, stop, quiet, leader=leader) as ending:
        return report(ending.result, out)
