"""Show a problem's shape and what a job on it would cost, or the state of runs."""

from typing import Any

from pcdm_ooc.cli.parsing import Parser, add_option_flags

EXAMPLE = "pcdm info train --loss logistic --folds 5 --memory 1G"


def add_arguments(parser: Parser) -> None:
    parser.add_argument("path", metavar="DIR|RUN", nargs="+", help="several runs are compared")
    add_option_flags(parser, "solve", "path")


def run(path: list[str], **options: str | bool) -> dict[str, Any]:
    from pcdm_ooc.runs.inspecting import info

    return info(path if path[1:] else path[0], **options)
