"""Solve a problem. The same command again continues its run."""

from typing import Any

from pcdm_ooc.cli.endings import report
from pcdm_ooc.cli.parsing import Parser, add_run_flags
from pcdm_ooc.machine.signals import StopRequest

EXAMPLE = "pcdm solve train --out run --lam-ratio 0.01"


def add_arguments(parser: Parser, for_one_lam: bool = True) -> None:
    add = parser.add_argument
    add("problem", metavar="DIR")
    add("--out", metavar="RUN", required=True, help="the folder for the log and the solution")
    add("--loss", metavar="NAME", help="square (default), logistic, squared-hinge or hinge")
    add("--penalty", metavar="NAME", help="l1 (default), l2, elastic-net, group, box or none")
    if for_one_lam:
        add("--lam", metavar="X", help="lambda (default: a generated problem's own)")
        add("--lam-ratio", metavar="R", help="R times the smallest lambda whose solution is zero")
        add("--init", metavar="RUN", help="start from that run's solution")
    add("--l1-ratio", metavar="R", help="the L1 share of the elastic net (default 0.5)")
    add("--groups", metavar="FILE|SIZE", help="a label for each column, or runs of so many")
    add("--lower", metavar="X", help="a bound on every coordinate: 0 for non-negative ones")
    add("--upper", metavar="X")
    add("--intercept", action="store_true", help="fit an unpenalised constant too")
    add("--standardize", action="store_true", help="penalise as if each column had variance 1")
    add("--sample-weights", metavar="FILE", help="a number for each row")
    add("--penalty-weights", metavar="FILE", help="a factor of lambda for each column, or group")
    add("--block-norm", metavar="NAME", help="for the steps of groups: identity, gram or diagonal")
    add(
        "--sampling",
        metavar="NAME",
        help="for async: independent (default) or shuffled. For sync: nice (default), serial, "
        "independent, binomial:P, doubly-uniform:Q1,Q2,..., tau-uniform, nonoverlapping, full, "
        "or a mixture such as 0.9*nice+0.1*serial",
    )
    add("--tau", metavar="T", help="for sync: blocks an iteration (default 16)")
    add("--pcdm2", action="store_true", help="for sync: undo an iteration if F rose")
    add("--step-rule", metavar="NAME", help="for sync: paper (default), uniform or rows")
    add("--seed", help="default: 0")
    add_run_flags(parser, target=for_one_lam)


def run(
    problem: str,
    out: str,
    stop: StopRequest,
    quiet: bool = False,
    leader: Any = None,
    **given: str | bool,
) -> dict[str, Any]:
    from pcdm_ooc.runs.launch import solving

    with solving(problem, out, given, stop, quiet, leader=leader) as ending:
        return report(ending.result, out)
