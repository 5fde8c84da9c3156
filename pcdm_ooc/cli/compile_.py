"""Compile the usual kernels now, so that later runs need not wait for them."""

from typing import Any

from pcdm_ooc.cli.parsing import Parser, add_quiet_flag

EXAMPLE = "pcdm compile --loss square,logistic --penalty l1 --shared"


def add_arguments(parser: Parser) -> None:
    add = parser.add_argument
    add("--loss", metavar="NAMES", help="only these losses, with commas between them")
    add("--penalty", metavar="NAMES", help="only these of l1, l2, elastic-net and group")
    add(
        "--layout",
        metavar="NAMES",
        help="of sparse, dense, pattern and genotypes (default: the first two)",
    )
    add("--shared", action="store_true", help="keep them in the installation, for all its users")
    add_quiet_flag(parser)


def run(**arguments: Any) -> dict[str, Any]:
    from pcdm_ooc.compiling import compile_kernels

    return compile_kernels(**arguments)
