"""`solve`, `path` and `resume`, for Python callers."""

import contextlib
import functools
import inspect
import signal
from collections.abc import Callable, Sequence
from typing import Any

from pcdm_ooc.machine.crew import Leader, together
from pcdm_ooc.machine.files import Place
from pcdm_ooc.machine.signals import StopRequest, handling_stops
from pcdm_ooc.quantities import parse_switch
from pcdm_ooc.runs.checkpoint import Checkpoint
from pcdm_ooc.runs.driver import Driver
from pcdm_ooc.runs.fits import Fit
from pcdm_ooc.runs.launch import resuming, solving
from pcdm_ooc.runs.models import chosen_model
from pcdm_ooc.runs.options import with_grid
from pcdm_ooc.runs.result import Result
from pcdm_ooc.runs.series import solve_all
from pcdm_ooc.runs.validation import Split
from pcdm_ooc.storage.problem import Problem


def solve(
    problem: Problem | Place,
    out: Place | None = None,
    *,
    loss: str = "square",
    penalty: str | None = None,
    lam: float | None = None,
    lam_ratio: float | None = None,
    l1_ratio: float | None = None,
    groups: Any = None,
    lower: float | None = None,
    upper: float | None = None,
    intercept: bool = False,
    standardize: bool = False,
    sample_weights: Any = None,
    penalty_weights: Any = None,
    init: Any = None,
    method: str = "auto",
    sampling: str | None = None,
    tau: int | None = None,
    pcdm2: bool = False,
    step_rule: str | None = None,
    block_norm: str | None = None,
    threads: int | None = None,
    tol: float | None = None,
    target: float | None = None,
    max_epochs: float | None = None,
    max_time: float | str | None = None,
    checkpoint_every: float | str | None = None,
    memory: int | str | None = None,
    seed: int = 0,
    distributed: bool = False,
    quiet: bool = False,
) -> Result:
    """Minimise a loss plus a penalty: by default, the LASSO. Keywords are `pcdm solve`'s flags.

    `groups` may also be an array with a label for each column, or a list of lists of columns.
    Weights may be arrays. `init` may be a `Result`, or x itself.

    With `out`, the log, checkpoints and solution go to that folder, and the same call continues
    the run. On Ctrl-C the run is saved and KeyboardInterrupt raised; on SIGTERM, SIGHUP or
    SIGUSR1, SystemExit. Reaching a limit raises nothing: see `Result.status`.
    """
    given = {name: value for name, value in locals().items() if name not in _NOT_OPTIONS}
    return _result_of(distributed, functools.partial(solving, problem, out, given, quiet=quiet))


def path(
    problem: Problem | Place,
    out: Place | None = None,
    *,
    n_lams: int | None = None,
    min_ratio: float | None = None,
    lams: Any = None,
    folds: int | None = None,
    distributed: bool = False,
    quiet: bool = False,
    **options: Any,
) -> Result:
    """Solve for falling lambdas, each from the last. Keywords are `pcdm path`'s flags.

    `options` are those of `solve`, but for `lam`, `lam_ratio`, `target` and `init`. The result is
    that of the lambda that cross-validation chooses, or without `folds` the last. Its `path`
    has them all.
    """
    known = inspect.signature(solve).parameters.keys() - {"lam", "lam_ratio", "target", "init"}
    for name in options.keys() - known:
        raise TypeError(f"path() got an unexpected keyword argument {name!r}")
    grid = {"n_lams": n_lams, "min_ratio": min_ratio, "lams": lams, "folds": folds}
    given = with_grid(options | grid)
    return _result_of(distributed, functools.partial(solving, problem, out, given, quiet=quiet))


def resume(
    run: Place,
    *,
    problem: Problem | Place | None = None,
    method: str | None = None,
    threads: int | None = None,
    tol: float | None = None,
    target: float | None = None,
    max_epochs: float | None = None,
    max_time: float | str | None = None,
    checkpoint_every: float | str | None = None,
    memory: int | str | None = None,
    distributed: bool = False,
    quiet: bool = False,
) -> Result:
    """Continue a run from its checkpoint, with its own options apart from those given.

    `problem` is needed only if the problem was moved, or was made from arrays.
    """
    given = {name: value for name, value in locals().items() if name not in _NOT_OPTIONS}
    return _result_of(distributed, functools.partial(resuming, run, problem, given, quiet=quiet))


def solve_with_limit_per_fit(
    problem: Problem,
    given: dict[str, Any],
    epochs_per_fit: float | None,
    splits: Sequence[Split],
    quiet: bool,
) -> tuple[Result, float]:
    """For the estimators: the result, and the most epochs that a class of its model took."""
    fits: list[Fit] = []

    def work(driver: Driver) -> str:
        status = solve_all(driver, splits, epochs_per_fit)
        if driver.start.series and (model := chosen_model(driver.start)):
            fits.extend(model.fits)
        return status

    launch = functools.partial(solving, problem, None, given, quiet=quiet, work=work)
    result = _result_of(False, launch)
    return result, max((fit.epochs or 0.0 for fit in fits), default=result.epochs)


_NOT_OPTIONS = ("problem", "out", "run", "distributed", "quiet", "given")


Launch = Callable[..., contextlib.AbstractContextManager[Checkpoint]]


def _result_of(distributed: bool, start: Launch) -> Result:
    return together(parse_switch("distributed", distributed), functools.partial(_lead, start))


def _lead(start: Launch, leader: Leader | None) -> Result:
    stop = StopRequest()
    with handling_stops(stop.note_or_interrupt), start(stop=stop, leader=leader) as ending:
        result = None if stop.number else Result._of(ending)
    if stop.number == signal.SIGINT:
        raise KeyboardInterrupt
    if stop.number:
        raise SystemExit(128 + stop.number)
    assert result is not None
    return result
