"""Cross-validation. A fold's rows get a weight of zero, so no copy of the data is made."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.checkpointing.fits import Fit, Series
from pcdm_ooc.errors import InputError
from pcdm_ooc.objectives.losses.joint import Observations
from pcdm_ooc.options.declared import Options
from pcdm_ooc.results.quality import RANKINGS, class_deviances, cox_deviance, measured
from pcdm_ooc.storage.problem import Problem

Split = tuple[np.ndarray, np.ndarray]
"""The rows to train on and the rows to test on, each as numbers or as a mask."""

_NO_SKILL = 0.5  # of a ranking, where a fold has no pair of rows to compare


def draw_folds(problem: Problem, start: Checkpoint) -> np.ndarray:
    """Each row's fold, at random, with classes or events spread evenly; or -1 without weight."""
    weights, folds = start.weights.sample_weights, start.options.folds or 1
    rows = np.arange(problem.rows) if weights is None else np.flatnonzero(weights)
    if len(rows) < folds:
        raise InputError(f"--folds {folds} needs as many rows, but there are {len(rows):,}")
    np.random.default_rng(start.options.seed).shuffle(rows)
    strata = problem.read_targets()[:, 0] if start.classes else problem.read_events()
    if strata is not None:
        rows = rows[np.argsort(strata[rows], kind="stable")]
    numbers = np.full(problem.rows, -1, np.int16)
    for fold in range(folds):
        numbers[rows[fold::folds]] = fold
    return numbers


def drawn_split(problem: Problem, start: Checkpoint, series: Series, number: int) -> Split:
    """One of --folds or --fold-ids. The series keeps a draw, for a run that is resumed."""
    if (folds := start.weights.fold_ids) is None:
        if "folds" not in series.arrays:
            series.arrays["folds"] = draw_folds(problem, start)
        folds = series.arrays["folds"]
    return folds != number, folds == number


def validation_fields(options: Options, measure: Callable[[str], float | None]) -> dict[str, Any]:
    """Those of a `Fit`. Rows on which the measure that chooses is undefined have no say."""
    loss, chooser = options.loss_class, options.measure or options.loss_class.measures[0]
    error = "concordance" if loss.is_survival else "error" if loss.is_classifier else "mse"
    deviance = "deviance" if "deviance" in (chooser, loss.measures[0]) else None
    found = {name: measure(name) for name in {error, deviance, chooser} if name}
    values = {n: _NO_SKILL * (n in RANKINGS) if own is None else own for n, own in found.items()}
    return {
        "validation_error": 1 - values[error] if loss.is_survival else values[error],
        "validation_deviance": values[deviance] if deviance else None,
        "validation_measure": values[chooser] if options.measure else None,
        "validation_weight": float(found[chooser] is not None),
    }


class Fold:
    """One split: the weights that its fits train with, and how they do on the rows left out."""

    def __init__(
        self, number: int, split: Split, problem: Problem, start: Checkpoint, series: Series
    ) -> None:
        self.number, self._series, self._options = number, series, start.options
        self._classes, self._loss = start.classes, start.options.loss_class
        (train, test), given, offset = split, start.weights.sample_weights, start.weights.offset
        self.weights = np.ones(problem.rows) if given is None else given.copy()
        whole = Observations(problem.read_targets(), self.weights, problem.read_events())
        self._test = np.flatnonzero(test) if test.dtype == bool else test
        self._seen = whole.of_rows(self._test)._replace(classes=self._classes)
        self.rows = np.arange(problem.rows) if self._loss.is_survival else self._test
        """Those whose scores it needs: the ones left out, unless the loss ties all together."""
        self._whole = whole if self._loss.is_survival else None
        self._offset = None if offset is None else offset[self.rows].reshape(len(self.rows), -1)
        repeats = train if train.dtype == bool else np.bincount(train, minlength=problem.rows)
        self.weights = whole.weights * repeats
        self.share = float(self.weights.sum() / whole.weights.sum())
        """The loss is a sum, so lambda shrinks with it."""
        if not self.share:
            raise InputError(f"fold {number + 1} has no row with a weight to train on")

    def assessed(self, fit: Fit, scores: np.ndarray) -> Fit:
        """The fit, with its validation measures. `scores` are those of `rows`."""
        scores = scores[:, None] if scores.ndim == 1 else scores
        scores = scores if self._offset is None else scores + self._offset
        if fit.label is None:
            fields = validation_fields(self._options, lambda name: self._measured(name, scores))
        else:
            kept = self._accumulated(scores, fit.step, fit.label)
            if fit.label != (self._classes or [])[-1]:
                return fit
            fields = validation_fields(self._options, lambda name: self._from_kept(name, kept))
            if not kept.keys() & {"log_totals", "squared_hinges"}:  # version 1 kept neither
                fields |= {"validation_deviance": None, "validation_weight": 1.0}
        fields["validation_weight"] *= self._say
        return dataclasses.replace(fit, **fields)

    @property
    def _say(self) -> float:
        """Drawn folds are of one size, but have few events and so differ in those."""
        weights, events = self._seen.weights, self._seen.events
        if events is not None and self._options.measure != "concordance":
            return float(weights[events].sum())
        return float(weights.sum()) if self._options.fold_ids else 1.0

    def _measured(self, name: str, scores: np.ndarray) -> float | None:
        if self._whole is None:
            return measured(name, self._loss, scores, self._seen)
        if name != "deviance":
            return measured(name, self._loss, scores[self._test], self._seen)
        # What the rows add to the others', since few would be at risk among themselves alone.
        both = (
            cox_deviance(scores, self._whole._replace(weights=own))
            for own in (self._whole.weights, self.weights)
        )
        events = float(self._seen.weights[self._seen.events].sum())
        return (next(both) - next(both)) / events if events else None

    def _from_kept(self, name: str, kept: dict[str, np.ndarray]) -> float | None:
        if name == "error":
            values = np.array(self._classes)[kept["winners"]] != self._seen.targets[:, 0]
        elif "log_totals" in kept:
            values = class_deviances(kept["true_logs"] - kept["log_totals"])
        elif "squared_hinges" in kept:
            values = kept["squared_hinges"]
        else:
            return None
        weights = self._seen.weights
        return float((weights * values).sum() / weights.sum()) if weights.any() else None

    def _accumulated(self, table: np.ndarray, step: int, label: float) -> dict[str, np.ndarray]:
        """Add one class's scores to what each row keeps of the classes so far, at this lambda."""
        assert self._classes
        arrays, place, scores = self._series.arrays, self._classes.index(label), table[:, 0]
        if place == step == 0:
            shape = len(self._series.lams), len(self.rows)
            arrays["scores"] = np.full(shape, -np.inf, np.float32)
            arrays["winners"] = np.zeros(shape, np.int16)
            if self._loss.is_log_likelihood:
                arrays["true_logs"] = np.zeros(shape, np.float32)
                arrays["log_totals"] = np.full(shape, -np.inf, np.float32)
            elif "deviance" in self._loss.measures:
                arrays["squared_hinges"] = np.zeros(shape, np.float32)
        kept = {name: array[step] for name, array in arrays.items() if array.ndim == 2}
        is_better, is_true = scores.astype(np.float32) > kept["scores"], self._seen.targets == label
        kept["scores"][is_better], kept["winners"][is_better] = scores[is_better], place
        if "log_totals" in kept:  # the classes' probabilities are divided by their total
            logs = -np.logaddexp(0, -scores)
            np.copyto(kept["true_logs"], logs, where=is_true[:, 0])
            kept["log_totals"][:] = np.logaddexp(kept["log_totals"], logs)
        if "squared_hinges" in kept:
            kept["squared_hinges"] += self._loss.deviances(table, 2.0 * is_true - 1)
        return kept
