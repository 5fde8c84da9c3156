"""Solve for falling lambdas, and choose one by cross-validation. The same command continues."""

from typing import Any

from pcdm_ooc.cli import solve
from pcdm_ooc.cli.parsing import Parser

EXAMPLE = "pcdm path train --out run --loss logistic --intercept --folds 5"


def add_arguments(parser: Parser) -> None:
    add = parser.add_argument
    add("--n-lams", metavar="N", help="how many lambdas, evenly spaced in logs (default 20)")
    add("--min-ratio", metavar="R", help="the last lambda over the largest (default 1e-3)")
    add("--lams", metavar="X,Y,...", help="your own lambdas instead")
    add("--folds", metavar="K", help="cross-validate, and keep the lambda that predicts best")
    solve.add_arguments(parser, for_one_lam=False)


def run(**arguments: Any) -> dict[str, Any]:
    from pcdm_ooc.runs.options import with_grid

    return solve.run(**with_grid(arguments))  # type: ignore[arg-type]
