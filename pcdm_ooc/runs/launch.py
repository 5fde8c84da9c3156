"""Start a run, or find where it left off."""

import contextlib
import dataclasses
import functools
import os
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from pcdm_ooc.checkpointing.checkpoint import Checkpoint, digest_of
from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.machine.files import Place
from pcdm_ooc.machine.ranks import Leader
from pcdm_ooc.machine.signals import StopRequest
from pcdm_ooc.options.conflicts import refuse_conflicts
from pcdm_ooc.options.declared import Options
from pcdm_ooc.progress import Progress
from pcdm_ooc.results.folder import TRAINING, RunFolder, is_run, require_run
from pcdm_ooc.runs.identity import digest_of_problem, require_same_job, require_same_problem
from pcdm_ooc.runs.intake import checked_job, require_a_method
from pcdm_ooc.selection.series import solve_all
from pcdm_ooc.solving.driver import Driver
from pcdm_ooc.solving.journal import Callback, RunContext
from pcdm_ooc.solving.planning import with_formulation
from pcdm_ooc.solving.starts import digest_of_init, started_from
from pcdm_ooc.storage.problem import Problem, opened


@contextlib.contextmanager
def solving(
    problem: Problem | Place,
    out: Place | None,
    given: Mapping[str, Any],
    stop: StopRequest,
    quiet: bool,
    watch: Callable[[Checkpoint], None] | None = None,
    leader: Leader | None = None,
    work: Callable[[Driver], str] = solve_all,
    callback: Callback | None = None,
) -> Iterator[Checkpoint]:
    """Solve, and yield the checkpoint that ends the run, whose x can be read inside the block."""
    Options().changed(given)  # a bad option is named before a missing problem is
    start, given = checked_job(problem := opened(problem), given)
    options = start.options
    with contextlib.ExitStack() as stack:
        context = stack.enter_context(_context_for(out, stop, quiet, leader, callback))
        validation = opened(given["validation"]) if options.validation else None
        context = dataclasses.replace(context, watch=watch, validation=validation)
        identity = problem.identity if out or options.init else ""
        digests = _digests(given, problem, validation, start) if out else {}
        start = dataclasses.replace(start, problem_identity=identity, digests=digests)
        if context.folder and is_run(context.folder.path):
            saved = stack.enter_context(context.folder.newest_checkpoint())
            if saved.digests is None and options.loss == saved.options.loss and not options.ties:
                options = dataclasses.replace(options, ties=saved.options.ties)  # its own default
                start = dataclasses.replace(start, options=options)
            is_finished = _is_finished(saved, options)
            require_same_problem(saved, problem, context.folder.path)
            require_same_job(saved, start, context.folder.path, is_finished)
            if is_finished:
                context.folder.restore_outcome(saved)
                context.folder.remove_training_data(saved, problem.path)
                yield saved
                return
            start = _continued(saved, options)
        else:
            if context.folder and options.is_path:
                context.folder.require_room_for_a_path(bool(options.report))
            run = context.folder.path if context.folder else None
            start = with_formulation(problem, start, run, is_distributed=leader is not None)
            start = stack.enter_context(started_from(given.get("init"), start, problem))
        yield stack.enter_context(_driven(problem, start, context, work))


@contextlib.contextmanager
def resuming(
    run: Place,
    problem: Problem | Place | None,
    given: Mapping[str, object],
    stop: StopRequest,
    quiet: bool,
    leader: Leader | None = None,
    callback: Callback | None = None,
) -> Iterator[Checkpoint]:
    """Resume a run, and yield its last checkpoint as `solving` does.

    The run keeps its problem and options, apart from those given.
    """
    require_run(Path(run))
    with contextlib.ExitStack() as stack:
        context = stack.enter_context(_context_for(run, stop, quiet, leader, callback))
        assert context.folder is not None
        saved = stack.enter_context(context.folder.newest_checkpoint())
        options = saved.options
        if saved.result and saved.result["status"] == "max-epochs":
            options = dataclasses.replace(options, max_epochs=None)
        refuse_conflicts(options := options.changed(given))
        if problem is not None:
            problem = opened(problem)
            require_same_problem(saved, problem, Path(run))
        if _is_finished(saved, options):
            context.folder.restore_outcome(saved)
            context.folder.remove_training_data(saved, Path(run, *saved.problem_paths[1:]))
            yield saved
            return
        problem = problem or _find_problem(saved, Path(run))
        context = dataclasses.replace(context, validation=_find_validation(saved, Path(run)))
        yield stack.enter_context(_driven(problem, _continued(saved, options), context))


@contextlib.contextmanager
def _context_for(
    out: Place | None,
    stop: StopRequest,
    quiet: bool,
    leader: Leader | None,
    callback: Callback | None,
) -> Iterator[RunContext]:
    if not (callback is None or callable(callback)):
        raise InputError(f"callback takes a function of one row of the log, not {callback!r}")
    started = time.monotonic()
    with Progress("solve", quiet=quiet) as progress:
        folder = None if out is None else RunFolder(Path(out), progress.warn)
        with folder.claimed() if folder else contextlib.nullcontext():
            yield RunContext(folder, progress, stop, started, leader, callback=callback)


@contextlib.contextmanager
def _driven(
    problem: Problem,
    start: Checkpoint,
    context: RunContext,
    work: Callable[[Driver], str] = solve_all,
) -> Iterator[Checkpoint]:
    require_a_method(start, context.leader is not None)
    folder, recipe = context.folder, start.recipe
    if recipe is None or (start.digests is None and problem.manifest):  # it kept less of it
        recipe = dataclasses.replace(Recipe.of(problem), has_offset=bool(start.options.offset))
    is_new = folder is not None and not is_run(folder.path)
    start = dataclasses.replace(
        start,
        problem_paths=_paths_of(problem, folder),
        validation_paths=_paths_of(context.validation, folder),
        recipe=recipe,
        result=None,
        baseline={},
    )
    driver = Driver(problem, start, context, may_use_slabs=work is solve_all and not context.watch)
    with contextlib.ExitStack() as stack:
        try:
            ending = stack.enter_context(driver.run(work))
        except InputError:
            if folder and is_new and not driver.has_advanced:
                folder.discard()
            raise
        yield ending
    if folder:
        folder.remove_training_data(ending, problem.path)


def _digests(
    given: Mapping[str, Any], problem: Problem, validation: Problem | None, start: Checkpoint
) -> dict[str, str]:
    """Return those of the inputs that a checkpoint does not hold, where they can be read."""
    digests = {"validation": digest_of_problem(validation)} if validation else {}
    rows, init = start.rows_of(problem), given.get("init")
    for name in start.read_by_slab:
        array = rows.offset if name == "offset" else rows.weights
        assert array
        digests[name] = digest_of(map(array.read, rows.slabs()))
    # A run that has begun does not need the run that it started from.
    if init is not None and (not isinstance(init, str | os.PathLike) or is_run(Path(init))):
        digests["init"] = digest_of_init(init, start.recipe or Recipe.of(problem))
    return digests


def _paths_of(problem: Problem | None, folder: RunFolder | None) -> list[str]:
    """Return where a later start should look: where it is now, and relative to the run."""
    if not (problem and problem.path and folder):
        return []
    place = problem.path.resolve()
    return [str(place), os.path.relpath(place, folder.path.resolve())]


def _find(paths: list[str], run: Path, require: Callable[[Problem], None], gone: str) -> Problem:
    """Open the first of these problems that is there and passes the check."""
    failures = []
    for place in (run / path for path in paths):
        try:
            if place.exists():
                require(problem := Problem.open(place))
                return problem
        except InputError as failure:
            failures.append(failure)
    raise failures[0] if failures else InputError(gone)


def _find_problem(saved: Checkpoint, run: Path) -> Problem:
    if not saved.problem_paths:
        raise InputError(f"{run} solves arrays held in memory: pass them again, as `problem`")
    gone = f"{saved.problem_paths[0]}, the problem of {run}, is gone: name it with --problem"
    if saved.problem_paths[-1].startswith(TRAINING):
        gone = (
            f"{run} no longer holds its training data: give `pcdm fit` again, with these flags too"
        )
    require = functools.partial(require_same_problem, saved, run=run)
    return _find(saved.problem_paths, run, require, gone)


def _find_validation(saved: Checkpoint, run: Path) -> Problem | None:
    if not (given := saved.options.validation):
        return None
    wanted = (saved.digests or {}).get("validation")

    def require(problem: Problem) -> None:
        if wanted not in (None, digest_of_problem(problem)):
            raise InputError(f"{run} was made with other --validation than {problem.path} holds")

    gone = f"{given}, the --validation of {run}, is gone: give the path's whole command again"
    if (paths := saved.validation_paths) is None:  # version 2 tells only where the problem was
        beside = [os.path.relpath(given, place) for place in saved.problem_paths[:1]]
        paths = [given, *(os.path.normpath(f"{saved.problem_paths[1]}/{way}") for way in beside)]
    return _find(paths, run, require, gone)


def _has_new_rule(saved: Checkpoint, options: Options) -> bool:
    return (saved.options.tol, saved.options.target) != (options.tol, options.target)


def _continued(saved: Checkpoint, options: Options) -> Checkpoint:
    """Under another stopping rule, a series goes through its fits again."""
    series = saved.series
    if series and _has_new_rule(saved, options):
        firsts = [fit for fit in series.fits if fit.step == 0 and fit.fold is None]
        guesses = (
            firsts if len(firsts) == len(saved.labels_to_fit(saved.classes)) else series.guesses
        )
        pending = [dataclasses.replace(fit, status=None) for fit in series.pending]
        series = dataclasses.replace(
            series,
            fits=[],
            guesses=guesses,
            pending=pending,
            leg=None,
            latest_stretch=0,
            findings=None,
        )
    return dataclasses.replace(saved, options=options, series=series)


def _is_finished(saved: Checkpoint, options: Options) -> bool:
    if not saved.result or _has_new_rule(saved, options):
        return False
    if saved.result["status"] == "max-epochs":
        return options.max_epochs is not None and options.max_epochs <= saved.result["epochs"]
    return bool(saved.result["status"] == "converged")
