"""Write a problem as LIBSVM text, Matrix Market or SciPy's .npz."""

from typing import Any

from pcdm_ooc.cli.parsing import Parser, add_work_flags

EXAMPLE = "pcdm export train train.mtx.gz --target b.txt"


def add_arguments(parser: Parser) -> None:
    add = parser.add_argument
    add("problem", metavar="DIR")
    add("file", metavar="FILE", help="a .svm, .mtx or .npz; text may add .gz, .bz2 or .xz")
    add("--target", metavar="FILE", help="also write the targets there, one on each line")
    add("--force", action="store_true", help="replace files that exist")
    add_work_flags(parser, memory=True)


def run(**arguments: Any) -> dict[str, Any]:
    from pcdm_ooc.formats.exporting import export_file

    export_file(**arguments)
    return {"file": arguments["file"], "target": arguments.get("target")}
