"""A path's models, measured on the rows of another problem."""

import functools

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.checkpointing.fits import Fit
from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.layout import Layout
from pcdm_ooc.progress import Progress
from pcdm_ooc.results.models import models_of
from pcdm_ooc.results.quality import measured
from pcdm_ooc.results.scoring import Scores, renumbering
from pcdm_ooc.results.truth import Truth, truth_of_problem
from pcdm_ooc.selection.validation import validation_fields
from pcdm_ooc.solving.driver import Driver
from pcdm_ooc.storage.problem import Problem


def opened_validation(start: Checkpoint) -> tuple[Problem, Layout, Truth]:
    """The problem of --validation, if it is like the training data; and that data's layout."""
    assert start.options.validation and start.layout
    problem = Problem.open(start.options.validation)
    if (truth := truth_of_problem(problem, start.layout)) is None:
        raise InputError(f"--validation {problem.path} has no targets: import it with --target")
    truth.require_like(start, start.layout)
    renumbering(start.layout, problem, lambda _: None)
    return problem, start.layout, truth


def held_out_fits(driver: Driver) -> list[Fit]:
    """One for each lambda, as if of one fold. A single pass scores them all."""
    end = driver.checkpoint()
    (problem, layout, truth), models = opened_validation(end), models_of(end)
    scores = Scores([fit for own in models for fit in own.fits], layout, driver.run_folder)
    scores.add_problem(problem, driver.thread_pool, Progress("", quiet=True), driver.heartbeat)
    seen, loss, fits = truth.whole(end.classes), end.options.loss_class, []
    for step, model in enumerate(models):
        own = scores.of_fits(slice(step * len(model.fits), (step + 1) * len(model.fits)))
        measure = functools.partial(measured, loss=loss, scores=own, seen=seen)
        fields = validation_fields(end.options, measure)
        fits.append(Fit(tuple, 0.0, step, fold=0, status="converged", **fields))
        driver.heartbeat()
    return fits
