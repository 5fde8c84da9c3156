"""The functions `fit`, `solve`, `path` and `resume`, for Python callers."""

import contextlib
import dataclasses
import functools
import signal
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.machine.files import Place
from pcdm_ooc.machine.ranks import Leader, together
from pcdm_ooc.machine.signals import StopRequest, handling_stops
from pcdm_ooc.options.declared import with_grid
from pcdm_ooc.options.keywords import takes_options
from pcdm_ooc.progress import tell
from pcdm_ooc.quantities import parse_switch
from pcdm_ooc.results.models import FittedModel, models_of
from pcdm_ooc.results.result import Result
from pcdm_ooc.runs.launch import resuming, solving
from pcdm_ooc.selection.series import solve_all
from pcdm_ooc.selection.validation import Split
from pcdm_ooc.solving.driver import Driver
from pcdm_ooc.solving.filling import Filling
from pcdm_ooc.solving.journal import Callback
from pcdm_ooc.storage.problem import Problem


def fit(
    file: Any,
    out: Place,
    *,
    target: Place | None = None,
    numeric: str | Sequence[str] | None = None,
    distributed: bool = False,
    callback: Callback | None = None,
    quiet: bool = False,
    **flags: Any,
) -> Result:
    """Fit a sound model to a table in one step, and write a report on it.

    It takes words as categories, fills gaps, leaves out identifiers and rows without a target,
    picks the loss from the target, fits an intercept, standardises, and chooses lambda by folds.
    It prints each choice, and a keyword overrides any. The same call continues a stopped run.

    Parameters
    ----------
    file : path, list of path, or frame
        Anything that `import_file` reads, which may be larger than memory; or a pandas, Polars or
        pyarrow table.
    out : path
        A folder for the model. `predict`, `export_file` and `info` take it, and it holds
        report.html. Once the run has converged, it neither holds nor needs the training data.
    target : str or path, optional
        The column to predict, or several with commas between them. A LIBSVM file has its own.
    numeric : str or list of str, optional
        Columns to keep as numbers, though they look like identifiers or codes.
    distributed : bool, optional
        Share the work among the ranks of `mpiexec`. Every rank must make the same call.
    callback : callable, optional
        As for `path`.
    quiet : bool, optional
        Show no progress, and no choices.
    **flags
        Any keywords of `import_file` and of `path`, and `init`. `sample_weights`, `offset` and
        `fold_ids` may each name a column, and `validation` may be a file.

    Returns
    -------
    Result
        That of the chosen lambda. Its `summary` has the "choices", and the "held_out" measures
        beside those of a model with no features.

    Examples
    --------
    >>> import pyarrow
    >>> from pcdm_ooc import fit, predict
    >>> sky, umbrella = ["rain", "sun", "rain", "fog"] * 10, ["yes", "no", "yes", "no"] * 10
    >>> table = pyarrow.table({"sky": sky, "umbrella": umbrella})
    >>> fit(table, "model", target="umbrella", quiet=True).summary["options"]["loss"]
    'logistic'
    >>> predict("model", pyarrow.table({"sky": ["rain"]}), quiet=True)["predictions"].tolist()
    ['yes']
    """

    def lead(leader: Leader | None) -> Result:
        from pcdm_ooc.fitting.training import prepared  # pyarrow is slow to import

        given = flags | {"target": target, "numeric": numeric}
        with prepared(file, Path(out), given, quiet) as job:
            for choice in () if quiet else job.choices:
                tell(str(choice))
            job_of = job.problem, out, job.options
            result = _lead(
                functools.partial(solving, *job_of, quiet=quiet, callback=callback), leader
            )
        return dataclasses.replace(result, summary=job.account() | result.summary)

    return together(parse_switch("distributed", distributed), lead)


@takes_options
def solve(
    problem: Problem | Place,
    out: Place | None = None,
    *,
    distributed: bool = False,
    callback: Callback | None = None,
    quiet: bool = False,
    **options: Any,
) -> Result:
    """Minimise a loss plus a penalty: by default, the LASSO.

    On Ctrl-C the run is saved and KeyboardInterrupt is raised; on SIGTERM, SIGHUP or SIGUSR1,
    SystemExit. Reaching a limit raises nothing, so check `Result.status`.

    Parameters
    ----------
    problem : Problem or path
        The data, or its folder.
    out : path, optional
        A folder for the log, the checkpoints and the solution. The same call then continues the
        run. Without it, nothing is stored.
    **options
    distributed : bool, optional
        Share the work among the ranks of `mpiexec`. Every rank must make the same call.
    callback : callable, optional
        It is given each new row of the log, as a named tuple. If it returns True, the run is saved
        and ends with the status "stopped". Its time does not count as solving.
    quiet : bool, optional
        Show no progress.

    Returns
    -------
    Result
        The solution, its certificate and the log.

    Examples
    --------
    >>> from pcdm_ooc import Problem, solve
    >>> result = solve(Problem.from_arrays([[1, 0], [0, 2]], [3, 0.25]), lam=1, quiet=True)
    >>> result.status, result.x.toarray().round(3)
    ('converged', array([2., 0.]))
    """
    return _result_of(
        distributed,
        functools.partial(solving, problem, out, options, quiet=quiet, callback=callback),
    )


@takes_options
def path(
    problem: Problem | Place,
    out: Place | None = None,
    *,
    distributed: bool = False,
    callback: Callback | None = None,
    quiet: bool = False,
    **options: Any,
) -> Result:
    """Solve for decreasing lambdas, with warm starts, and choose one by cross-validation.

    Parameters
    ----------
    problem : Problem or path
        The data, or its folder.
    out : path, optional
        A folder for the log, the checkpoints and the solutions. The same call then continues the
        run. Without it, nothing is stored.
    **options
    distributed : bool, optional
        Share the work among the ranks of `mpiexec`. Every rank must make the same call.
    callback : callable, optional
        It is given each new row of the log, as a named tuple. If it returns True, the run is saved
        and ends with the status "stopped". Its time does not count as solving.
    quiet : bool, optional
        Show no progress.

    Returns
    -------
    Result
        That of the lambda that cross-validation chooses, or without `folds` the last. Its `path`
        has them all.

    Examples
    --------
    >>> from pcdm_ooc import Problem, path
    >>> result = path(Problem.from_arrays([[1, 0], [0, 1]], [3, 2]), lams=[2.5, 1], quiet=True)
    >>> [x.toarray().round(3).tolist() for x in result.path.x]
    [[0.5, 0.0], [2.0, 1.0]]
    """
    given = with_grid(options)
    return _result_of(
        distributed, functools.partial(solving, problem, out, given, quiet=quiet, callback=callback)
    )


@takes_options
def resume(
    run: Place,
    *,
    problem: Problem | Place | None = None,
    distributed: bool = False,
    callback: Callback | None = None,
    quiet: bool = False,
    **options: Any,
) -> Result:
    """Continue a run from its checkpoint, with its own options apart from those given.

    Parameters
    ----------
    run : path
        The folder that was given as `out`.
    problem : Problem or path, optional
        Needed only if the problem was moved, or was made from arrays.
    **options
    distributed : bool, optional
        Share the work among the ranks of `mpiexec`. Every rank must make the same call.
    callback : callable, optional
        It is given each new row of the log, as a named tuple. If it returns True, the run is saved
        and ends with the status "stopped". Its time does not count as solving.
    quiet : bool, optional
        Show no progress.

    Returns
    -------
    Result
        As from `solve` or `path`. A finished run gives its result at once.

    Examples
    --------
    >>> import pcdm_generator, pcdm_ooc
    >>> problem = pcdm_generator.generate("problem", 1000, quiet=True)
    >>> pcdm_ooc.solve(problem, "run", method="async", max_epochs=1, quiet=True).status
    'max-epochs'
    >>> pcdm_ooc.resume("run", quiet=True).status
    'converged'
    """
    return _result_of(
        distributed,
        functools.partial(resuming, run, problem, options, quiet=quiet, callback=callback),
    )


def solve_with_limit_per_fit(
    problem: Problem,
    given: dict[str, Any],
    epochs_per_fit: float | None,
    splits: Sequence[Split],
    quiet: bool,
    recipe: Recipe | None = None,
    label: float | None = None,
) -> tuple[Result, dict[float | None, float], Recipe]:
    """Solve for an estimator.

    The means of a `recipe` fill any gaps, in place of those under the given weights. With a
    `label`, only that class is fitted against the rest.

    Return the result, the most epochs that a class took at each lambda, and the run's recipe.
    """
    models: list[FittedModel] = []
    recipes: list[Recipe] = []

    def work(driver: Driver) -> str:
        if recipe and recipe.means is not None:
            driver.restart(recipe=recipe)
            driver.filling = Filling(problem, driver.start, None, False)
        recipes.append(driver.start.recipe or Recipe.of(problem))
        if label is not None:
            driver.set_up_fit(label, driver.start.weights.sample_weights)
            driver.epochs_per_fit = epochs_per_fit
            return driver.fit()
        status = solve_all(driver, splits, epochs_per_fit)
        models.extend(models_of(driver.start) if driver.start.series else ())
        return status

    launch = functools.partial(solving, problem, None, given, quiet=quiet, work=work)
    result = _result_of(False, launch)
    epochs = {model.lam: max(fit.epochs or 0.0 for fit in model.fits) for model in models}
    return result, epochs or {result.lam: result.epochs}, recipes[0]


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
