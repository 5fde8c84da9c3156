"""The argument parser, and the flags that commands share. Values stay text: the API checks them."""

import argparse
import re
from collections.abc import Iterable
from types import ModuleType
from typing import Any, NoReturn

from pcdm_ooc.errors import InputError
from pcdm_ooc.options.declared import help_for, options_of
from pcdm_ooc.quantities import flag
from pcdm_ooc.version import VERSION


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        # Or -1e-3 and -inf would be taken for flags.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)", re.IGNORECASE)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`")


class Listed(argparse.Action):
    """A flag that may be given again, to add to its list of names."""

    def __call__(self, parser: Any, found: Any, names: Any, option_string: Any = None) -> None:
        setattr(found, self.dest, ",".join(filter(None, [getattr(found, self.dest, ""), names])))


def build_parser(commands: Iterable[ModuleType]) -> Parser:
    """Each module has a docstring, EXAMPLE, `add_arguments(parser)` and `run(**arguments)`."""
    # An abbreviation that works today would break when a later flag shares it.
    style = {"allow_abbrev": False, "formatter_class": argparse.RawDescriptionHelpFormatter}
    parser = Parser(
        prog="pcdm",
        description="Parallel coordinate descent for huge sparse convex problems.",
        epilog="example:\n  pcdm fit sales --target bought --out model\n"
        "  pcdm generate big --cols 1e6\n  pcdm solve big --out run",
        **style,
    )
    parser.add_argument("--version", action="version", version=f"pcdm-ooc {VERSION}")
    parser.add_argument("--json", action="store_true", help=argparse.SUPPRESS)
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in commands:
        subparser = subparsers.add_parser(
            command.__name__.rpartition(".")[2].rstrip("_"),
            help=command.__doc__,
            description=command.__doc__,
            epilog=f"example:\n  {command.EXAMPLE}",
            argument_default=argparse.SUPPRESS,
            **style,  # type: ignore[arg-type]
        )
        command.add_arguments(subparser)
        subparser.add_argument("--json", action="store_true", help="print one JSON object")
        subparser.set_defaults(command=command)
    return parser


def add_quiet_flag(parser: Parser) -> None:
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def add_work_flags(parser: Parser, *, memory: bool) -> None:
    parser.add_argument("--threads", metavar="T", help="default: every usable core")
    if memory:
        text = "a budget, such as 8G (default: what this job may use)"
        parser.add_argument("--memory", metavar="SIZE", help=text)
    add_quiet_flag(parser)


def add_distributed_flag(parser: Parser) -> None:
    text = "share the work among the ranks of mpiexec; --threads and --memory are for each"
    parser.add_argument("--distributed", action="store_true", help=text)


def add_reading_flags(parser: Parser) -> None:
    add = parser.add_argument
    text = "the targets: a file, or a column or array of FILE, or several such as a,b,c"
    add("--target", metavar="FILE|NAME", help=text)
    text = "for survival times: 1 where the event was seen, and 0 where the row was censored"
    add("--event", metavar="FILE|NAME", help=text)
    text = "for survival times: columns whose levels each have their own baseline hazard"
    add("--strata", metavar="A,B", action=Listed, help=text)
    add("--entry", metavar="NAME", help="for survival times: when each row came to be at risk")
    add("--key", metavar="NAME", help="which matrix or sheet, where FILE has several")
    text = "FILE has a column for each example (default: no, or as the training data had)"
    add("--transpose", action=argparse.BooleanOptionalAction, help=text)
    add("--index-base", metavar="0|1", help="for LIBSVM: the index of the first column")
    add("--encoding", metavar="NAME", help="of text that is not UTF-8, such as cp1252")
    text = "the words that a text table has for a missing value, in place of the usual ones"
    add("--na-values", metavar="A,B", help=text)
    add("--date-format", metavar="FORMAT", help="for dates such as 01/02/2024: %%d/%%m/%%Y")
    add("--decimal", metavar="point|comma", help="for a table whose numbers could be either")
    add("--header", metavar="yes|no|auto", help="whether a table's first row names its columns")
    add("--missing", metavar="error|zero|mean|drop-rows", help="for a table's missing values")
    text = "for PLINK: unpenalised columns, matched by identifier"
    add("--covariates", metavar="FILE[:A,B]", help=text)
    add("--keep", metavar="FILE", help="for PLINK: the people to keep")
    add("--remove", metavar="FILE", help="for PLINK: the people to leave out")


def add_column_flags(parser: Parser) -> None:
    """The flags by which `import` and `fit` turn a table's columns into features."""
    add = parser.add_argument
    text = "columns that become one for each level; auto is all that hold words"
    add("--categorical", metavar="A,B|auto", action=Listed, help=text)
    add("--hash", metavar="N", help="hash all their levels into N columns")
    add("--drop", metavar="A,B", action=Listed, help="columns to leave out")
    add("--cross", metavar="A:B,C:D", action=Listed, help="interactions among columns")
    add("--spline", metavar="A,B", action=Listed, help="numbers that each become a cubic spline")
    add("--knots", metavar="N", help="how many knots each spline has (default: 5)")
    text = "dates that each become a trend, a month, a weekday and an hour"
    add("--dates", metavar="A,B", action=Listed, help=text)
    add("--exposure", metavar="NAME", help="the column whose logarithm is the offset")
    text = "for a row that lacks its target, weight, offset, exposure or time"
    add("--missing-targets", metavar="error|drop-rows", help=text)
    add("--extract", metavar="FILE", help="for PLINK: the variants to keep")
    add("--exclude", metavar="FILE", help="for PLINK: the variants to leave out")
    text = "for PLINK: the least frequency of a variant's rarer allele (alone: 0.01)"
    add("--maf", metavar="X", nargs="?", const="0.01", help=text)
    text = "for PLINK: the largest share of a variant's calls that may be missing (alone: 0.1)"
    add("--geno", metavar="X", nargs="?", const="0.1", help=text)
    add("--format-version", metavar="1|2", help="store it so that earlier releases open it")
    add("--like", metavar="DIR", help="line the columns and labels up with that problem's")


def add_option_flags(parser: Parser, *commands: str) -> None:
    """A flag for each option that any of these commands takes."""
    takers = {option.name: (option, each) for each in commands for option in options_of(each)}
    for option, command in takers.values():
        if flag(option.name) in parser._option_string_actions:  # the command has its own
            continue
        takes: Any = (
            {"metavar": option.kind.metavar} if option.kind.metavar else {"action": "store_true"}
        )
        parser.add_argument(flag(option.name), help=help_for(option, command), **takes)


def add_options(parser: Parser, command: str) -> None:
    """The flags of `solve`, `path`, `fit` or `resume`."""
    add_option_flags(parser, command)
    add_distributed_flag(parser)
    add_quiet_flag(parser)
