"""Convert a table, a sparse or dense matrix, single-cell counts or genotypes to a problem."""

from typing import Any

from pcdm_ooc.cli.parsing import Parser, add_column_flags, add_reading_flags, add_work_flags

EXAMPLE = "pcdm import train.svm.bz2 train"


def add_arguments(parser: Parser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", nargs="+", help="or a folder of parts; - for standard input")
    add("path", metavar="DIR", help="a new folder")
    add_reading_flags(parser)
    add_column_flags(parser)
    add("--sample-weights", metavar="NAME", help="the column of the rows' weights")
    add("--offset", metavar="NAME", help="the column of the rows' offsets")
    add("--fold-ids", metavar="NAME", help="rows that agree in this column stay in one fold")
    add("--time-folds", metavar="NAME", help="folds validate on later rows, by this column")
    add_work_flags(parser, memory=True)


def run(**arguments: Any) -> dict[str, Any]:
    from pcdm_ooc.formats.importing import import_problem
    from pcdm_ooc.results.describe import describe_problem

    report = describe_problem(import_problem(**arguments, tells_columns=False))
    origin = dict(report["origin"])
    reading = origin.pop("reading")
    return report | {"origin": origin} | reading
