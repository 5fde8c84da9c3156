"""Gather what a report and survival curves need of the training data, so that it can go."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.checkpointing.fits import Fit, Series
from pcdm_ooc.machine.threads import spans
from pcdm_ooc.matrices.pieces import joined
from pcdm_ooc.progress import Progress
from pcdm_ooc.results.baseline import Baseline
from pcdm_ooc.results.column_moments import column_moments
from pcdm_ooc.results.curves import chosen_model, held_out_measures
from pcdm_ooc.results.quality import LEAST_LOG_PROBABILITY, MeasureSums, validation_measures
from pcdm_ooc.results.scoring import Budget, Scores, small_block_reader
from pcdm_ooc.selection.held_out import validation_rows
from pcdm_ooc.selection.validation import validation_fields
from pcdm_ooc.solving.driver import Driver
from pcdm_ooc.storage.folds import Draw, first_left_out, is_trained_on
from pcdm_ooc.storage.labels import class_places
from pcdm_ooc.storage.rows import Observations, Rows

_FEW_COLUMNS = 1 << 14  # all of so many are measured, so that levels without an effect have a share
_ITEMS_A_PIECE = 1 << 18
_Piece = tuple[Observations, np.ndarray, np.ndarray]
"""Some rows, with their offsets and their folds."""


def add_findings(driver: Driver, series: Series) -> dict[str, np.ndarray]:
    """Give a finished series its `findings`, and return the arrays that go with them."""
    driver.release()
    end, problem = driver.checkpoint(), driver.problem
    if (model := chosen_model(end)) is None:
        return {}
    numbers = np.unique(joined(piece for fit in model.fits for piece in fit.pieces())[0])
    numbers = np.arange(problem.cols) if problem.cols <= _FEW_COLUMNS else numbers
    driver.count_reads_of(reader := small_block_reader(problem, driver.thread_pool))
    moments = column_moments(reader, numbers, driver.heartbeat)
    origin, rows = problem.manifest.origin if problem.manifest else {}, Rows.of(problem)
    series.findings = {
        "baseline": _baseline(driver, end, series, len(model.fits)),
        "folds_by": "time" if rows.times else "group" if rows.groups else None,
        **{name: origin.get(name) for name in ("file", "reading", "choices", "fold_column")},
    }
    return {"moments": moments}


def add_baseline(driver: Driver) -> None:
    """Give a Cox run the baseline hazard of its chosen model."""
    driver.release()
    end, problem = driver.checkpoint(), driver.problem
    if (model := chosen_model(end)) is None or end.recipe is None:
        return
    budget = Budget(driver.plan.spare_bytes, driver.plan.threads)
    scores, rows = Scores(model.fits, end.recipe, budget, driver.run_folder), end.rows_of(problem)
    scores.add_problem(problem, driver.thread_pool, Progress("", quiet=True), driver.heartbeat)
    baseline = Baseline.of(rows.read(), scores.paired_with(rows).read(), end.options)
    driver.count_reads_of(scores.reader)
    driver.restart(baseline=baseline._asdict())


def _pieces(rows: Rows, folds: Iterator[np.ndarray], outputs: int) -> Iterator[_Piece]:
    first = 0
    for numbers in folds:
        for part in spans(len(numbers), _ITEMS_A_PIECE // outputs + 1):
            span = slice(first + part.start, first + part.stop)
            offset = rows.read_offset(span)
            offset = np.zeros((part.stop - part.start, 1)) if offset is None else offset
            yield rows.read(span), offset, numbers[part]
        first += len(numbers)


def _one_fold(rows: Rows, number: int) -> Iterator[np.ndarray]:
    return (np.full(span.stop - span.start, number) for span in rows.slabs())


def _baseline(driver: Driver, end: Checkpoint, series: Series, outputs: int) -> dict[str, float]:
    """Measure the model that has no features, on the same held-out rows as the others.

    It predicts its training rows' mean, or their rate for each exposure, or their classes' shares.
    """
    options, rows, count = end.options, end.rows_of(driver.problem), max(end.fold_count, 1)
    if options.loss_class.is_survival:
        return {"concordance": 0.5}
    tested = rows
    if validation := driver.context.validation:
        tested = validation_rows(end, validation)
        tested = tested.weighed(end.class_factors) if end.class_factors else tested

    def pieces(of: Rows, usual_fold: int) -> Iterator[_Piece]:
        folds = series.arrays.get("folds", end.weights.fold_ids)
        if validation or folds is not None:
            return _pieces(
                of, _one_fold(of, usual_fold) if folds is None else iter([folds]), outputs
            )
        return _pieces(of, Draw(count, options.seed, end.classes).pieces(of), outputs)

    sums: Any = 0.0
    for seen, offset, folds in pieces(rows, -1):
        sums += _sums_by_fold(end, seen, offset, folds + np.intp(1), count + 1)
        driver.heartbeat()
    own = np.arange(-1, count)
    firsts = first_left_out(own, bool(rows.times))
    constants = [
        _constant(end, sums[is_trained_on(own, firsts, fold)].sum(axis=0), outputs)
        for fold in range(count)
    ]
    names = {*validation_measures(options).values(), *["mae"] * (not end.classes)} - {"auc"}
    measured = [MeasureSums(names, options, end.classes) for _ in constants]
    for seen, offset, folds in pieces(tested, 0):
        order = np.argsort(folds, kind="stable")
        for fold, chosen in enumerate(np.split(order, folds[order].searchsorted(own[1:]))[1:]):
            part = Observations(seen.targets[chosen], seen.weights[chosen])
            measured[fold].add([constants[fold] + offset[chosen]], part)
        driver.heartbeat()
    fields = (
        validation_fields(options, next(m.measures()), bool(options.fold_ids)) for m in measured
    )
    return {"auc": 0.5} | held_out_measures(options, [Fit(tuple, 0.0, **each) for each in fields])


def _sums_by_fold(
    end: Checkpoint, seen: Observations, offset: np.ndarray, folds: np.ndarray, count: int
) -> np.ndarray:
    """Return, for each fold and output, the two sums whose ratio a model without features needs."""
    loss, values, sizes = end.options.loss_class, seen.targets, np.ones(offset.shape)
    if end.classes:
        values = class_places(values, end.classes)[:, None] == np.arange(len(end.classes))
    elif loss.link == "log":
        sizes = np.exp(offset)
    else:
        values = values > 0 if loss.is_multilabel else values - offset
    tables = np.broadcast_arrays(values, sizes)
    sums = [[np.bincount(folds, seen.weights * line, count) for line in t.T] for t in tables]
    return np.array(sums).transpose(2, 0, 1)


def _constant(end: Checkpoint, sums: np.ndarray, outputs: int) -> np.ndarray:
    loss, means, least = end.options.loss_class, sums[0] / sums[1], np.exp(LEAST_LOG_PROBABILITY)
    if loss.link == "identity":
        return np.asarray(2 * means[-outputs:] - 1 if end.classes else means)
    logs = np.log(means.clip(np.finfo(float).tiny))
    return np.asarray(logs - np.log((1 - means).clip(least)) * (loss.link == "logit"))[-outputs:]
