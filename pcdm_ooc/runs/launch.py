"""Starting a run, or finding where it left off."""

import contextlib
import dataclasses
import os
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.groups import read_groups
from pcdm_ooc.machine.files import Place
from pcdm_ooc.machine.signals import StopRequest
from pcdm_ooc.progress import Progress
from pcdm_ooc.runs.checkpoint import Checkpoint
from pcdm_ooc.runs.driver import Driver, Surroundings
from pcdm_ooc.runs.folder import RunFolder, is_run, require_run
from pcdm_ooc.runs.formulations import prefers_dual
from pcdm_ooc.runs.options import Options
from pcdm_ooc.storage.problem import Problem, opened


@contextlib.contextmanager
def solving(
    problem: Problem | Place,
    out: Place | None,
    given: Mapping[str, object],
    stop: StopRequest,
    quiet: bool,
    watch: Callable[[Checkpoint], None] | None = None,
) -> Iterator[Checkpoint]:
    """Solve, and yield the checkpoint that ends the run, whose x can be read inside the block."""
    options, problem = Options().changed(given), opened(problem)
    problem.require_targets()
    lam = _lam_of(problem, options)
    grouping = None if options.groups is None else read_groups(given["groups"], problem.cols)
    with contextlib.ExitStack() as stack:
        around = stack.enter_context(_surroundings(out, stop, quiet))
        around = dataclasses.replace(around, watch=watch)
        start = Checkpoint(problem.identity if out else "", [], options, lam, grouping=grouping)
        if around.folder and is_run(around.folder.path):
            saved = stack.enter_context(around.folder.newest_checkpoint())
            _require_same_problem(saved, problem, around.folder.path)
            _require_same_objective(saved, start, around.folder.path)
            if _is_finished(saved, options):
                around.folder.restore_outcome(saved)
                yield saved
                return
            start = dataclasses.replace(saved, options=options)
        else:
            run = around.folder.path if around.folder else None
            start = dataclasses.replace(start, is_dual=prefers_dual(problem, options, lam, run))
        yield stack.enter_context(_driven(problem, start, around))


def _lam_of(problem: Problem, options: Options) -> float | None:
    if not options.has_lam:
        return 0.0
    if options.lam is not None or options.lam_ratio is not None:
        return options.lam
    if problem.lam is None:
        flags = "--lam or --lam-ratio" if options.is_sparse else "--lam"
        raise InputError(f"this problem has no lambda of its own: give {flags}")
    return problem.lam


@contextlib.contextmanager
def resuming(
    run: Place,
    problem: Problem | Place | None,
    given: Mapping[str, object],
    stop: StopRequest,
    quiet: bool,
) -> Iterator[Checkpoint]:
    """Like `solving`, with the run's own problem and options, apart from those given."""
    require_run(Path(run))
    with contextlib.ExitStack() as stack:
        around = stack.enter_context(_surroundings(run, stop, quiet))
        assert around.folder is not None
        saved = stack.enter_context(around.folder.newest_checkpoint())
        options = saved.options
        if saved.result and saved.result["status"] == "max-epochs":
            options = dataclasses.replace(options, max_epochs=None)
        options = options.changed(given)
        if problem is not None:
            problem = opened(problem)
            _require_same_problem(saved, problem, Path(run))
        if _is_finished(saved, options):
            around.folder.restore_outcome(saved)
            yield saved
            return
        start = dataclasses.replace(saved, options=options)
        yield stack.enter_context(
            _driven(problem or _find_problem(saved, Path(run)), start, around)
        )


@contextlib.contextmanager
def _surroundings(out: Place | None, stop: StopRequest, quiet: bool) -> Iterator[Surroundings]:
    started = time.monotonic()
    with Progress("solve", quiet=quiet) as progress:
        folder = None if out is None else RunFolder(Path(out), progress.warn)
        with folder.claimed() if folder else contextlib.nullcontext():
            yield Surroundings(folder, progress, stop, started)


@contextlib.contextmanager
def _driven(problem: Problem, start: Checkpoint, around: Surroundings) -> Iterator[Checkpoint]:
    folder, paths = around.folder, []
    if folder and problem.path:
        place = problem.path.resolve()
        paths = [str(place), os.path.relpath(place, folder.path.resolve())]
    is_new = folder is not None and not is_run(folder.path)
    driver = Driver(problem, dataclasses.replace(start, problem_paths=paths, result=None), around)
    with contextlib.ExitStack() as stack:
        try:
            ending = stack.enter_context(driver.run())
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
    if saved.grouping and wanted.grouping and not saved.grouping.is_same_as(wanted.grouping):
        raise InputError(f"{run} was made for other groups ({old.groups}): use another run folder")
    if not same_lam or old.objective_flags() != new.objective_flags():
        lam = f" --lam-ratio {old.lam_ratio}" if old.lam_ratio else f" --lam {saved.lam}"
        raise InputError(
            f"{run} was made for another objective ({old.objective_flags()}"
            f"{lam if old.has_lam else ''}): use another run folder"
        )


def _is_finished(saved: Checkpoint, options: Options) -> bool:
    if not saved.result or (saved.options.tol, saved.options.target) != (
        options.tol,
        options.target,
    ):
        return False
    if saved.result["status"] == "max-epochs":
        return options.max_epochs is not None and options.max_epochs <= saved.result["epochs"]
    return bool(saved.result["status"] == "converged")
