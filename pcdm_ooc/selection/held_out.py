"""A path's models, measured on the rows of another problem."""

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.checkpointing.fits import Fit
from pcdm_ooc.errors import InputError
from pcdm_ooc.progress import Progress
from pcdm_ooc.results.models import models_of
from pcdm_ooc.results.new_rows import renumbering, require_like_targets, require_offsets
from pcdm_ooc.results.quality import measures, measures_to_take
from pcdm_ooc.results.scoring import Budget, Scores
from pcdm_ooc.selection.validation import validation_fields
from pcdm_ooc.solving.driver import Driver
from pcdm_ooc.solving.side_memory import validation_bytes
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.rows import Rows


def validation_rows(start: Checkpoint, problem: Problem) -> Rows:
    """Return the rows of --validation, or refuse them if they are unlike the training data."""
    assert start.recipe
    rows = Rows.of(problem).checked()
    if not rows.targets:
        raise InputError(f"--validation {problem.path} has no targets: import it with --target")
    require_like_targets(rows, start)
    require_offsets(start.recipe, rows, "the path, unlike its --validation,")
    renumbering(start.recipe, problem, lambda _: None)
    if (weights := rows.read_weights()) is not None and not weights.any():
        raise InputError("the weights of --validation are all zero: at least one row needs one")
    try:
        start.options.loss_class.check_targets(rows, start.options)
    except InputError as error:
        raise InputError(f"in --validation: {error.with_flags()}") from None
    return rows.numbered_as(start.recipe.labels)


def held_out_fits(driver: Driver, problem: Problem, first_step: int) -> list[Fit]:
    """Measure each model from that lambda on, as if on one fold. One pass scores them all."""
    driver.release()
    end = driver.checkpoint()
    rows, models = validation_rows(end, problem), models_of(end)[first_step:]
    if not models or not end.recipe:
        return []
    if end.class_factors:
        rows = rows.weighed(end.class_factors)
    budget = Budget(driver.plan.spare_bytes + validation_bytes(end, problem), driver.plan.threads)
    fits = [fit for model in models for fit in model.fits]
    scores = Scores(fits, end.recipe, budget, driver.run_folder)
    scores.add_problem(problem, driver.thread_pool, Progress("", quiet=True), driver.heartbeat)
    names, width, measured = measures_to_take(end.options, end.classes), len(models[0].fits), []
    for place in range(len(models)):
        scored = scores.paired_with(rows, slice(place * width, (place + 1) * width))
        spare = scores.spare_bytes
        found = measures(names, end.options, scored, end.classes, spare_bytes=spare)
        fields = validation_fields(end.options, found, by_weight=False)
        measured.append(Fit(tuple, 0.0, first_step + place, fold=0, status="converged", **fields))
        driver.heartbeat()
    return measured
