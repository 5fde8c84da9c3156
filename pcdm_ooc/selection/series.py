"""Which fits a run makes: one, or for each fold and each class a leg down the lambdas."""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from pcdm_ooc.checkpointing.fits import Series, SolutionStore
from pcdm_ooc.errors import InputError
from pcdm_ooc.results.curves import curves_of
from pcdm_ooc.selection.batch import SeriesBatch
from pcdm_ooc.selection.extension import further_lams
from pcdm_ooc.selection.findings import add_baseline, add_findings
from pcdm_ooc.selection.held_out import held_out_fits, validation_rows
from pcdm_ooc.selection.legs import Job
from pcdm_ooc.selection.slab_batch import SlabBatch
from pcdm_ooc.selection.validation import Fold, Split, drawn_split
from pcdm_ooc.solving.driver import Driver
from pcdm_ooc.solving.starts import require_guesses


def solve_all(
    driver: Driver, splits: Sequence[Split] = (), epochs_per_fit: float | None = None
) -> str:
    """Make all the run's fits, and return its status.

    `splits` stand in for --folds. A fit that uses up `epochs_per_fit` is kept as it is, and the
    run goes on. No checkpoint holds either, so they are for runs without a folder.
    """
    driver.epochs_per_fit = epochs_per_fit
    status = _solve(driver, splits)
    if driver.start.options.loss_class.is_survival and driver.run_folder and status != "diverged":
        add_baseline(driver)
    return status


def _solve(driver: Driver, splits: Sequence[Split]) -> str:
    options, labels = driver.start.options, driver.start.labels_to_fit(driver.form.classes)
    weights, series = driver.start.weights.sample_weights, driver.start.series
    if options.init and not driver.start.updates and not (series and series.lams):
        require_guesses(len(series.guesses) if series else 1, len(labels))
    together = SlabBatch(driver) if driver.slabs else None
    if len(labels) == 1 and not options.is_path:
        if together:
            return together.solve_one()
        driver.set_up_fit(None, weights)
        if driver.start.lam is None:
            driver.restart(lam=(options.lam_ratio or 1.0) * (driver.largest_lam() or 1.0))
        return driver.fit()
    series, notes = series or Series(), driver.start.notes
    driver.restart(series=series)
    if options.folds and not together:  # too many are refused before any work is done
        drawn_split(driver.problem, driver.start, series, 0)
    if validation := driver.context.validation:
        validation_rows(driver.start, validation)
    series.lams = series.lams or _lams(driver, labels, together)
    store = SolutionStore(driver.run_folder)
    while True:
        if together:
            together.solve_jobs(series)
        else:
            _solve_jobs(driver, series, store, splits, notes)
        if validation:
            measured = sum(fit.fold is not None for fit in series.fits)
            series.fits += held_out_fits(driver, validation, measured)
        failed = [fit.step for fit in series.fits if fit.status != "converged"]
        if failed and series.latest_stretch:  # lambdas that nobody asked for must not spoil the run
            series.end_before(min(failed))
        if not (further := further_lams(driver, series)):
            break
        series.latest_stretch, series.leg, notes = len(series.lams), None, {}
        series.lams = series.lams + further
    _note_another_measure(driver)
    arrays = add_findings(driver, series) if options.report else {}
    series.guesses, series.ahead, series.pending, series.arrays = [], [], [], arrays
    if any(fit.status == "max-epochs" for fit in series.fits):
        return "max-epochs"
    return "converged" if all(fit.status == "converged" for fit in series.fits) else "stalled"


def _solve_jobs(
    driver: Driver,
    series: Series,
    store: SolutionStore,
    splits: Sequence[Split],
    notes: Mapping[str, np.ndarray],
) -> None:
    """Take each fold and each class down to the series' last lambda."""
    folds, series.pending = driver.start.fold_count or len(splits), []

    @functools.lru_cache(maxsize=1)
    def fold_of(number: int) -> Fold | None:
        if number < 0:
            return None
        split = (
            splits[number] if splits else drawn_split(driver.problem, driver.start, series, number)
        )
        return Fold(number, split, driver.problem, driver.start, series)

    jobs = [
        Job(number if number >= 0 else None, label, functools.partial(fold_of, number))
        for number in range(-1, folds)
        for label in driver.start.labels_to_fit(driver.form.classes)
    ]
    may_part = True
    for place, job in enumerate(jobs):
        # Where gaps are filled, each fold has a matrix of its own, and so can share no pass.
        later = [j for j in jobs[place + 1 :] if j.fold == job.fold or not driver.filling.has_gaps]
        batch = SeriesBatch(driver, series, store, [job, *later], notes)
        may_part = batch.run(len(jobs) * len(series.lams), may_part)
        del batch


def _note_another_measure(driver: Driver) -> None:
    asked = driver.start.options.measure
    if asked and (curves := curves_of(driver.checkpoint())) and curves[-1].name != asked:
        driver.context.progress.warn(
            f"note: no held-out rows hold a pair that the {asked} could compare, so lambda is "
            f"chosen by the {curves[-1].name}"
        )


def _lams(driver: Driver, labels: list[float | None], together: SlabBatch | None) -> list[float]:
    options = driver.start.options
    if options.lams:
        return options.lams
    if driver.start.lam is not None:
        return [driver.start.lam]
    largest = together.largest_lam() if together else 0.0
    for label in () if together else labels:
        driver.set_up_fit(label, driver.start.weights.sample_weights)
        largest = max(largest, driver.largest_lam())
    if not math.isfinite(largest):
        raise InputError("the largest lambda overflows: scale the data down")
    largest = largest or 1.0  # where no column correlates, any lambda gives zero
    if options.lam_ratio:
        return [largest * options.lam_ratio]
    return (
        largest * np.geomspace(1.0, options.value_of("min_ratio"), options.n_lams or 1)
    ).tolist()
