"""Convert LIBSVM text, plain or compressed, into a problem folder."""

from typing import Any

from pcdm_ooc.cli.parsing import Parser, add_work_flags

EXAMPLE = "pcdm import train.svm.bz2 train"


def add_arguments(parser: Parser) -> None:
    parser.add_argument("file", metavar="FILE")
    parser.add_argument("path", metavar="DIR", help="a new folder")
    add_work_flags(parser, memory=True)


def run(**arguments: Any) -> dict[str, Any]:
    from pcdm_ooc.formats.importing import import_file
    from pcdm_ooc.runs.describe import describe_problem

    return describe_problem(import_file(**arguments))
