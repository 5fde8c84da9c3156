"""Starting a run, or finding where it left off."""

import contextlib
import dataclasses
import os
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.layout import Layout
from pcdm_ooc.machine.files import Place
from pcdm_ooc.machine.ranks import Leader
from pcdm_ooc.machine.signals import StopRequest
from pcdm_ooc.options.declared import Options
from pcdm_ooc.progress import Progress
from pcdm_ooc.results.folder import RunFolder, is_run, require_run
from pcdm_ooc.runs.intake import first_checkpoint, imported_options, require_a_method
from pcdm_ooc.selection.series import solve_all
from pcdm_ooc.solving.driver import Driver
from pcdm_ooc.solving.formulations.dual import prefers_dual
from pcdm_ooc.solving.journal import RunContext
from pcdm_ooc.solving.starts import started_from
from pcdm_ooc.storage.problem import Problem, opened


@contextlib.contextmanager
def solving(
    problem: Problem | Place,
    out: Place | None,
    given: Mapping[str, object],
    stop: StopRequest,
    quiet: bool,
    watch: Callable[[Checkpoint], None] | None = None,
    leader: Leader | None = None,
    work: Callable[[Driver], str] = solve_all,
) -> Iterator[Checkpoint]:
    """Solve, and yield the checkpoint that ends the run, whose x can be read inside the block."""
    options, problem = Options().changed(given), opened(problem)
    if own := imported_options(problem, options):
        given, options = {**given, **own}, options.changed(own)
    start = first_checkpoint(problem, options, given)
    with contextlib.ExitStack() as stack:
        context = stack.enter_context(_context_for(out, stop, quiet, leader))
        context = dataclasses.replace(context, watch=watch)
        identity = problem.identity if out or options.init else ""
        start = dataclasses.replace(start, problem_identity=identity)
        if context.folder and is_run(context.folder.path):
            saved = stack.enter_context(context.folder.newest_checkpoint())
            _require_same_problem(saved, problem, context.folder.path)
            _require_same_objective(saved, start, context.folder.path)
            if _is_finished(saved, options):
                context.folder.restore_outcome(saved)
                yield saved
                return
            start = _continued(saved, options)
        else:
            run = context.folder.path if context.folder else None
            is_dual = not options.loss_class.is_smooth or (
                not leader and prefers_dual(problem, options, start.lam, run)
            )
            start = dataclasses.replace(start, is_dual=is_dual)
            start = stack.enter_context(started_from(given.get("init"), start, problem.cols))
        yield stack.enter_context(_driven(problem, start, context, work))


@contextlib.contextmanager
def resuming(
    run: Place,
    problem: Problem | Place | None,
    given: Mapping[str, object],
    stop: StopRequest,
    quiet: bool,
    leader: Leader | None = None,
) -> Iterator[Checkpoint]:
    """Like `solving`, with the run's own problem and options, apart from those given."""
    require_run(Path(run))
    with contextlib.ExitStack() as stack:
        context = stack.enter_context(_context_for(run, stop, quiet, leader))
        assert context.folder is not None
        saved = stack.enter_context(context.folder.newest_checkpoint())
        options = saved.options
        if saved.result and saved.result["status"] == "max-epochs":
            options = dataclasses.replace(options, max_epochs=None)
        options = options.changed(given)
        if problem is not None:
            problem = opened(problem)
            _require_same_problem(saved, problem, Path(run))
        if _is_finished(saved, options):
            context.folder.restore_outcome(saved)
            yield saved
            return
        start = _continued(saved, options)
        yield stack.enter_context(
            _driven(problem or _find_problem(saved, Path(run)), start, context)
        )


@contextlib.contextmanager
def _context_for(
    out: Place | None, stop: StopRequest, quiet: bool, leader: Leader | None
) -> Iterator[RunContext]:
    started = time.monotonic()
    with Progress("solve", quiet=quiet) as progress:
        folder = None if out is None else RunFolder(Path(out), progress.warn)
        with folder.claimed() if folder else contextlib.nullcontext():
            yield RunContext(folder, progress, stop, started, leader)


@contextlib.contextmanager
def _driven(
    problem: Problem,
    start: Checkpoint,
    context: RunContext,
    work: Callable[[Driver], str] = solve_all,
) -> Iterator[Checkpoint]:
    require_a_method(start, context.leader is not None)
    folder, paths = context.folder, []
    if folder and problem.path:
        place = problem.path.resolve()
        paths = [str(place), os.path.relpath(place, folder.path.resolve())]
    is_new = folder is not None and not is_run(folder.path)
    start = dataclasses.replace(start, problem_paths=paths, layout=Layout.of(problem), result=None)
    driver = Driver(problem, start, context)
    with contextlib.ExitStack() as stack:
        try:
            ending = stack.enter_context(driver.run(work))
        except InputError:
            if folder and is_new and not driver.has_advanced:
                folder.discard()
            raise
        yield ending


def _find_problem(saved: Checkpoint, run: Path) -> Problem:
    if not saved.problem_paths:
        raise InputError(f"{run} solves arrays held in memory: pass them again, as `problem`")
    failures = []
    for place in (run / path for path in saved.problem_paths):
        try:
            if place.exists():
                problem = Problem.open(place)
                _require_same_problem(saved, problem, run)
                return problem
        except InputError as failure:
            failures.append(failure)
    gone = f"{saved.problem_paths[0]}, the problem of {run}, is gone: name it with --problem"
    raise failures[0] if failures else InputError(gone)


def _require_same_problem(saved: Checkpoint, problem: Problem, run: Path) -> None:
    if saved.problem_identity != problem.identity:
        raise InputError(
            f"{run} was made for a different problem from the one in {problem.path or 'memory'}: "
            "give that problem, or use another run folder"
        )


def _require_same_objective(saved: Checkpoint, wanted: Checkpoint, run: Path) -> None:
    old, new = saved.options, wanted.options
    same_lam = old.lam_ratio == new.lam_ratio if new.lam_ratio else saved.lam == wanted.lam
    if other := saved.weights.differences(wanted.weights):
        raise InputError(f"{run} was made with other {' and '.join(other)}: use another run folder")
    if old.validation != new.validation:
        raise InputError(f"{run} was made with another --validation: use another run folder")
    if bool(saved.grouping) != bool(wanted.grouping) and old.penalty == new.penalty:
        raise InputError(f"{run} was made with other --groups: use another run folder")
    if saved.grouping and wanted.grouping and not saved.grouping.is_same_as(wanted.grouping):
        raise InputError(f"{run} was made for other groups ({old.groups}): use another run folder")
    if not (same_lam or new.is_path) or old.objective_flags() != new.objective_flags():
        lam = f" --lam-ratio {old.lam_ratio}" if old.lam_ratio else f" --lam {saved.lam}"
        raise InputError(
            f"{run} was made for another objective ({old.objective_flags()}"
            f"{lam if old.has_lam and not old.is_path else ''}): use another run folder"
        )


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
        series = dataclasses.replace(series, fits=[], guesses=guesses, leg=None)
    return dataclasses.replace(saved, options=options, series=series)


def _is_finished(saved: Checkpoint, options: Options) -> bool:
    if not saved.result or _has_new_rule(saved, options):
        return False
    if saved.result["status"] == "max-epochs":
        return options.max_epochs is not None and options.max_epochs <= saved.result["epochs"]
    return bool(saved.result["status"] == "converged")
