"""Cross-validation. A fold's rows get a weight of zero, so no copy of the data is made."""

import dataclasses
import math

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.checkpointing.fits import Fit, Series
from pcdm_ooc.errors import InputError
from pcdm_ooc.storage.manifest import TARGETS
from pcdm_ooc.storage.problem import Problem

Split = tuple[np.ndarray, np.ndarray]
"""The rows to train on and the rows to test on, each as numbers or as a mask."""

# As in glmnet, so that one surprising row cannot outweigh all the others.
_LEAST_LOG_PROBABILITY = math.log(1e-5)


def draw_folds(problem: Problem, start: Checkpoint) -> np.ndarray:
    """Each row's fold, at random, with each class spread evenly. A row of no weight gets -1."""
    weights, folds = start.weights.sample_weights, start.options.folds or 1
    rows = np.arange(problem.rows) if weights is None else np.flatnonzero(weights)
    if len(rows) < folds:
        raise InputError(f"--folds {folds} needs as many rows, but there are {len(rows):,}")
    np.random.default_rng(start.options.seed).shuffle(rows)
    if start.classes:
        targets = problem.arrays[TARGETS].read(slice(0, problem.rows))
        rows = rows[np.argsort(targets[rows], kind="stable")]
    numbers = np.full(problem.rows, -1, np.int16)
    for fold in range(folds):
        numbers[rows[fold::folds]] = fold
    return numbers


def drawn_split(problem: Problem, start: Checkpoint, series: Series, number: int) -> Split:
    """One of --folds. The series keeps the draw, for a run that is resumed."""
    if "folds" not in series.arrays:
        series.arrays["folds"] = draw_folds(problem, start)
    is_left_out = series.arrays["folds"] == number
    return ~is_left_out, is_left_out


class Fold:
    """One split: the weights that its fits train with, and how they do on the rows left out."""

    def __init__(
        self, number: int, split: Split, problem: Problem, start: Checkpoint, series: Series
    ) -> None:
        self.number, self._series = number, series
        self._classes, self._loss = start.classes, start.options.loss_class
        self._is_squared_hinge = start.options.loss == "squared-hinge"
        train, test = split
        self.rows = np.flatnonzero(test) if test.dtype == bool else test
        """Those left out."""
        self._targets = problem.arrays[TARGETS].read(slice(0, problem.rows))[self.rows]
        given = start.weights.sample_weights
        self.weights = np.ones(problem.rows) if given is None else given.copy()
        self._own_weights, total = self.weights[self.rows], self.weights.sum()
        self.weights *= train if train.dtype == bool else np.bincount(train, minlength=problem.rows)
        self.share = float(self.weights.sum() / total)
        """The loss is a sum, so lambda shrinks with it."""
        if not self.share:
            raise InputError(f"fold {number + 1} has no row with a weight to train on")

    def assessed(self, fit: Fit, scores: np.ndarray) -> Fit:
        """The fit, with its validation measures. `scores` are those of the rows left out."""
        if not self._classes:
            errors, deviances = (scores - self._targets) ** 2, None
        elif fit.label is None:
            is_positive = self._targets == self._classes[1]
            errors = (scores > 0) != is_positive
            deviances = self._two_class_deviances(np.where(is_positive, scores, -scores))
        else:
            kept = self._accumulated(scores, fit.step, fit.label)
            if fit.label != self._classes[-1]:
                return fit
            errors = np.array(self._classes)[kept["winners"]] != self._targets
            deviances = kept.get("squared_hinges")
            if "log_totals" in kept:
                deviances = _logistic_deviances(kept["true_logs"] - kept["log_totals"])
        return dataclasses.replace(
            fit,
            validation_error=self._mean(errors),
            validation_deviance=None if deviances is None else self._mean(deviances),
        )

    def _mean(self, values: np.ndarray) -> float:
        """A fold that tests no weight gives 0 at each lambda, and so has no say."""
        return float((self._own_weights * values).sum() / (self._own_weights.sum() or 1.0))

    def _two_class_deviances(self, margins: np.ndarray) -> np.ndarray | None:
        """Twice each row's loss. The hinge estimates no probability, so it has no deviance."""
        if self._loss.is_log_likelihood:
            return _logistic_deviances(-np.logaddexp(0, -margins))
        return np.maximum(1 - margins, 0) ** 2 if self._is_squared_hinge else None

    def _accumulated(self, scores: np.ndarray, step: int, label: float) -> dict[str, np.ndarray]:
        """Add one class's scores to what each row keeps of the classes so far, at this lambda."""
        assert self._classes
        arrays, place = self._series.arrays, self._classes.index(label)
        if place == step == 0:
            shape = len(self._series.lams), len(self.rows)
            arrays["scores"] = np.full(shape, -np.inf, np.float32)
            arrays["winners"] = np.zeros(shape, np.int16)
            if self._loss.is_log_likelihood:
                arrays["true_logs"] = np.zeros(shape, np.float32)
                arrays["log_totals"] = np.full(shape, -np.inf, np.float32)
            elif self._is_squared_hinge:
                arrays["squared_hinges"] = np.zeros(shape, np.float32)
        kept = {name: array[step] for name, array in arrays.items() if array.ndim == 2}
        is_better, is_true = scores.astype(np.float32) > kept["scores"], self._targets == label
        kept["scores"][is_better], kept["winners"][is_better] = scores[is_better], place
        if "log_totals" in kept:  # the classes' probabilities are divided by their total
            logs = -np.logaddexp(0, -scores)
            kept["true_logs"][is_true] = logs[is_true]
            kept["log_totals"][:] = np.logaddexp(kept["log_totals"], logs)
        if "squared_hinges" in kept:
            kept["squared_hinges"] += self._two_class_deviances(np.where(is_true, scores, -scores))
        return kept


def _logistic_deviances(log_probabilities: np.ndarray) -> np.ndarray:
    return -2 * np.maximum(log_probabilities, _LEAST_LOG_PROBABILITY)
