"""Check a problem's checksums and structure, and that its stored optimum is optimal."""

from typing import Any

from pcdm_ooc.cli.parsing import Parser, add_work_flags

EXAMPLE = "pcdm verify big"


def add_arguments(parser: Parser) -> None:
    parser.add_argument("path", metavar="DIR")
    add_work_flags(parser, memory=False)


def run(**arguments: Any) -> dict[str, Any]:
    from pcdm_ooc.storage.verification import verify

    return verify(**arguments)
