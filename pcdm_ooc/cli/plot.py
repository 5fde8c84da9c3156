"""Draw the convergence of runs against time and epochs."""

from typing import Any

from pcdm_ooc.cli.parsing import Parser

EXAMPLE = "pcdm plot run-1 run-2 --out convergence.png"


def add_arguments(parser: Parser) -> None:
    parser.add_argument("runs", metavar="RUN", nargs="+")
    parser.add_argument("--out", metavar="FILE", required=True, help="a .png, .svg or .pdf")
    parser.add_argument("--force", action="store_true", help="replace FILE even if it is no plot")


def run(**arguments: Any) -> dict[str, Any]:
    from pcdm_ooc.experiments.convergence import plot

    plot(**arguments)
    return {"plot": arguments["out"], "runs": arguments["runs"]}
