"""Write a problem as LIBSVM text, Matrix Market or .npz, or a model as CSV, JSON or SQL."""

from typing import Any

from pcdm_ooc.cli.parsing import Listed, Parser, add_work_flags

EXAMPLE = "pcdm export train train.mtx.gz --target b.txt"


def add_arguments(parser: Parser) -> None:
    add = parser.add_argument
    add("source", metavar="DIR|RUN")
    add(
        "file",
        metavar="FILE",
        help=".svm, .mtx (both may add .gz), .npz; for a run, .csv, .json, .sql or .score",
    )
    add("--target", metavar="FILE", help="also write the targets there, one on each line")
    add("--sample-weights", metavar="FILE", help="write the weights there, unless FILE is .npz")
    add("--offset", metavar="FILE", help="write the offsets there, unless FILE is .npz")
    add("--lam", metavar="X", help="which model of a path (default: the one it chose)")
    add("--carry", metavar="A,B", action=Listed, help="columns that the SQL gives too")
    add("--force", action="store_true", help="replace files that exist")
    add_work_flags(parser, memory=True)


def run(**arguments: Any) -> dict[str, Any]:
    from pcdm_ooc.results.published import export_file

    export_file(**arguments)
    return {"file": arguments["file"], "target": arguments.get("target")}
