"""Apply a run's model to a problem or a file, and report how well it predicts."""

from typing import Any

from pcdm_ooc.cli.parsing import Listed, Parser, add_reading_flags, add_work_flags

EXAMPLE = "pcdm predict run test.svm --out predictions.csv"


def add_arguments(parser: Parser) -> None:
    add = parser.add_argument
    add("run", metavar="RUN")
    add(
        "data",
        metavar="DIR|FILE",
        nargs="+",
        help="a problem, or anything that `pcdm import` reads",
    )
    add("--out", metavar="FILE", help="the predictions and any probabilities: CSV or .parquet")
    add("--carry", metavar="A,B", action=Listed, help="columns to copy there, such as an id")
    add("--lam", metavar="X", help="which model of a path (default: the one it chose)")
    add("--times", metavar="X,Y,...", help="for Cox: the probability of surviving to each")
    add("--offset", metavar="FILE|NAME", help="these rows' offsets, if the run had any")
    add("--exposure", metavar="NAME", help="their exposures, if under another name")
    add("--sample-weights", metavar="FILE|NAME", help="their weights in the measures")
    add("--force", action="store_true", help="replace a FILE that holds something else")
    add_reading_flags(parser)
    add_work_flags(parser, memory=True)


def run(**arguments: Any) -> dict[str, Any]:
    from pcdm_ooc.results.predicting import report_on

    return report_on(**arguments)
