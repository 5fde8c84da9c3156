"""Convert LIBSVM, Matrix Market, CSV, NumPy, SciPy, MATLAB, AnnData or 10x data to a problem."""

from typing import Any

from pcdm_ooc.cli.parsing import Parser, add_reading_flags, add_work_flags

EXAMPLE = "pcdm import train.svm.bz2 train"


def add_arguments(parser: Parser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="- for standard input")
    add("path", metavar="DIR", help="a new folder")
    add_reading_flags(parser)
    add("--like", metavar="DIR", help="line the columns and labels up with that problem's")
    add_work_flags(parser, memory=True)


def run(**arguments: Any) -> dict[str, Any]:
    from pcdm_ooc.formats.importing import import_file
    from pcdm_ooc.results.describe import describe_problem

    report = describe_problem(import_file(**arguments))
    origin = dict(report["origin"])
    reading = origin.pop("reading")
    return report | {"origin": origin} | reading
