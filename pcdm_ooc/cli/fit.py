"""Fit a sound model to a table in one step, with a report. The same command again continues."""

import argparse
from pathlib import Path
from typing import Any

from pcdm_ooc.cli.endings import report
from pcdm_ooc.cli.parsing import (
    Listed,
    Parser,
    add_column_flags,
    add_options,
    add_reading_flags,
)
from pcdm_ooc.machine.signals import StopRequest, handling_stops
from pcdm_ooc.progress import tell

EXAMPLE = "pcdm fit sales --target bought --out model"
SHOWN = (
    "choices",
    "columns",
    "rows",
    "rows_left_out",
    "status",
    "lam",
    "nonzeros",
    "held_out",
    "report",
)
"""What is printed without --json."""
_BYTES_OF_A_LONG_JOB = 1 << 26


def add_arguments(parser: Parser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", nargs="+", help="or a folder of parts; - for standard input")
    add("--out", metavar="MODEL", required=True, help="the folder for the model and its report")
    add_reading_flags(parser)
    add_column_flags(parser)
    text = "columns to keep as numbers, though they look like identifiers or codes"
    add("--numeric", metavar="A,B", action=Listed, help=text)
    add("--sample-weights", metavar="NAME|FILE", help="a factor of the loss for each row")
    add("--offset", metavar="NAME|FILE", help="a known term of each row's score")
    text = "a column whose groups of rows each stay in one fold, or a file of your own folds"
    add("--fold-ids", metavar="NAME|FILE", help=text)
    add("--time-folds", metavar="NAME", help="validate on later rows, by these dates or numbers")
    text = "choose lambda on these rows, instead of by folds"
    add("--validation", metavar="FILE|DIR", help=text)
    add(
        "--loss", metavar="NAME", help="as for `pcdm path` (default: the one that suits the target)"
    )
    for name, text in (
        ("intercept", "fit a constant term"),
        ("standardize", "penalise as if each column had variance 1"),
        ("report", "write report.html"),
    ):
        add(f"--{name}", action=argparse.BooleanOptionalAction, help=f"{text} (default: yes)")
    add_options(parser, "fit")


def run(
    file: list[str],
    out: str,
    stop: StopRequest,
    quiet: bool = False,
    leader: Any = None,
    **given: str | bool,
) -> dict[str, Any]:
    from pcdm_ooc.fitting.training import prepared
    from pcdm_ooc.results.folder import REPORT
    from pcdm_ooc.runs.launch import solving

    with prepared(file, Path(out), given, quiet) as job, handling_stops(stop.note):
        if job.problem.nbytes > _BYTES_OF_A_LONG_JOB and not quiet:
            for choice in job.choices:
                tell(str(choice))
        with solving(job.problem, out, job.options, stop, quiet, leader=leader) as ending:
            page = str(Path(out, REPORT)) if ending.series and ending.series.findings else None
            return job.account() | report(ending.result, out) | {"report": page}
