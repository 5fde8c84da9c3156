"""Show a problem's shape and memory needs, or a run's state."""

from typing import Any

from pcdm_ooc.cli.parsing import Parser

EXAMPLE = "pcdm info big"


def add_arguments(parser: Parser) -> None:
    parser.add_argument("path", metavar="DIR|RUN")


def run(path: str) -> dict[str, Any]:
    from pcdm_ooc.results.describe import info

    return info(path)
