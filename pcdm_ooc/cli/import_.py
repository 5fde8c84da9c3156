"""Convert LIBSVM, Matrix Market, CSV, NumPy, SciPy, MATLAB, AnnData or 10x data to a problem."""

from typing import Any

from pcdm_ooc.cli.parsing import Parser, add_work_flags

EXAMPLE = "pcdm import train.svm.bz2 train"


def add_arguments(parser: Parser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="- for standard input")
    add("path", metavar="DIR", help="a new folder")
    add("--target", metavar="FILE|NAME", help="the targets: a file, or a column or array of FILE")
    add("--key", metavar="NAME", help="which matrix, where FILE has several")
    add("--transpose", action="store_true", help="FILE has a column for each example")
    add("--like", metavar="DIR", help="line the columns and labels up with that problem's")
    add("--decimal", metavar="point|comma", help="for a table whose numbers could be either")
    add_work_flags(parser, memory=True)


def run(**arguments: Any) -> dict[str, Any]:
    from pcdm_ooc.formats.importing import import_file
    from pcdm_ooc.runs.describe import describe_problem

    return describe_problem(import_file(**arguments))
