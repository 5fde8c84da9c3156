"""Solve for falling lambdas, and choose one by cross-validation. The same command continues."""

from typing import Any

from pcdm_ooc.cli import solve
from pcdm_ooc.cli.parsing import Parser

EXAMPLE = "pcdm path train --out run --loss logistic --intercept --folds 5"


def add_arguments(parser: Parser) -> None:
    solve.add_arguments(parser, "path")


def run(**arguments: Any) -> dict[str, Any]:
    from pcdm_ooc.options.declared import with_grid

    return solve.run(**with_grid(arguments))  # type: ignore[arg-type]
