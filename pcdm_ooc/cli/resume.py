"""Continue a run from its checkpoint, with its own options apart from those given."""

from typing import Any

from pcdm_ooc.cli.endings import report
from pcdm_ooc.cli.parsing import Parser, add_options
from pcdm_ooc.machine.signals import StopRequest

EXAMPLE = "pcdm resume run --threads 8 --max-time 2h"


def add_arguments(parser: Parser) -> None:
    parser.add_argument("folder", metavar="RUN")
    parser.add_argument("--problem", metavar="DIR", help="where the problem is, if it was moved")
    add_options(parser, "resume")


def run(
    folder: str,
    stop: StopRequest,
    problem: str | None = None,
    quiet: bool = False,
    leader: Any = None,
    **given: str,
) -> dict[str, Any]:
    from pcdm_ooc.runs.launch import resuming

    with resuming(folder, problem, given, stop, quiet, leader) as ending:
        return report(ending.result, folder)
