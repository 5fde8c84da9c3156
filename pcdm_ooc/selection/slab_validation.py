"""Measure the folds' models on the rows that they left out, many in one pass over the slabs."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self, cast

import numpy as np

from pcdm_ooc.checkpointing.fits import Fit
from pcdm_ooc.machine.threads import spans
from pcdm_ooc.options.declared import Options
from pcdm_ooc.results.quality import MeasureSums, finite_scores, measures_to_take
from pcdm_ooc.results.rankings import AUC_BYTES_A_BIN, bin_edges, risks_of
from pcdm_ooc.selection.validation import validation_fields
from pcdm_ooc.solvers.slabs.points import Point
from pcdm_ooc.solvers.slabs.reading import ITEMS_A_PART, Slab, Tally
from pcdm_ooc.solving.by_slabs import BySlabs
from pcdm_ooc.solving.driver import Driver
from pcdm_ooc.storage.rows import Observations

_BINS = 1 << 12  # for each model's AUC
_ROWS_A_CALL = 1 << 12  # fewer would leave the measures waiting for Python


class _Models(NamedTuple):
    """Some models of one fold."""

    fold: int
    table: np.ndarray
    edges: list[np.ndarray | None]
    """Of each model's bins, if its AUC is wanted."""

    def scores(self, slab: Slab) -> np.ndarray:
        """Return the table of scores of each model."""
        scores = np.add(slab.scores(self.table).T, self.table[-1][:, None], order="C")
        scores += slab.facts.offset
        return finite_scores(scores).reshape(len(self.edges), -1, slab.rows).transpose(0, 2, 1)


class _Validation(Tally):
    def __init__(self, folds: list[_Models], options: Options, classes: list[float] | None) -> None:
        names, self._folds = measures_to_take(options, classes), folds
        self.sums = [MeasureSums(names, options, classes, fold.edges) for fold in folds]

    def add(self, slab: Slab) -> None:
        for models, sums in zip(self._folds, self.sums, strict=True):
            rows = np.flatnonzero((slab.facts.folds == models.fold) & (slab.facts.weights > 0))
            if not len(rows):
                continue
            width = models.table.shape[1]
            for part in slab.take(rows).parts(width, max(ITEMS_A_PART, width * _ROWS_A_CALL)):
                sums.add(models.scores(part), Observations(part.facts.targets, part.facts.weights))

    def merge(self, other: Self) -> None:
        for ours, theirs in zip(self.sums, other.sums, strict=True):
            ours.merge(theirs)


def measured_folds(driver: Driver, fits: Sequence[Fit]) -> list[Fit]:
    """Return these fits of folds, which are in the order of their steps, with their measures."""
    slabs, start = cast(BySlabs, driver.slabs), driver.start
    labels, options = start.labels_to_fit(driver.form.classes), start.options
    fits = sorted(fits, key=lambda fit: (fit.fold, fit.step, labels.index(fit.label)))
    models = [fits[span] for span in spans(len(fits), len(labels))]
    each = 8 * slabs.method.task.size * len(labels) + 8 * _ROWS_A_CALL * len(labels) * start.outputs
    has_auc = "auc" in measures_to_take(options, driver.form.classes)
    each += AUC_BYTES_A_BIN * _BINS * driver.plan.threads * has_auc
    measured = []
    for span in spans(len(models), slabs.method.room // (2 * each) + 1):
        folds = list(_tables(slabs, models[span], has_auc))
        begin = functools.partial(_Validation, folds, options, driver.form.classes)
        found = (one for sums in slabs.method.source.gather(begin).sums for one in sums.measures())
        for model, values in zip(models[span], found, strict=True):
            fields = validation_fields(options, values, bool(options.fold_ids))
            measured += [*model[:-1], dataclasses.replace(model[-1], **fields)]
    return [dataclasses.replace(fit, pieces=tuple) for fit in measured]


def _tables(slabs: BySlabs, models: Sequence[list[Fit]], has_auc: bool) -> Iterator[_Models]:
    for fold, group in itertools.groupby(models, key=lambda model: cast(int, model[0].fold)):
        own = list(group)
        points = [
            Point(slabs.member(fold, f.label), slabs.point_of(f)) for fits in own for f in fits
        ]
        found = _Models(fold, slabs.method.tables.of(points), [None] * len(own))
        if has_auc:
            sample = slabs.method.tables.thin_sample(4 * _BINS)
            tables = found.scores(sample) if sample else np.empty((len(own), 0, 1))
            found = found._replace(edges=[bin_edges(risks_of(table), _BINS) for table in tables])
        yield found
