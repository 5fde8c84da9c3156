"""Cross-validation. A fold's rows get a weight of zero, so no copy of the data is made."""

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.runs.checkpoint import Checkpoint
from pcdm_ooc.runs.fits import Series
from pcdm_ooc.storage.manifest import TARGETS
from pcdm_ooc.storage.problem import Problem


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


class Fold:
    def __init__(self, number: int, problem: Problem, start: Checkpoint, series: Series) -> None:
        self.number, self._series, self._classes = number, series, start.classes
        self.rows = np.flatnonzero(series.arrays["folds"] == number)
        """Those left out."""
        self._targets = problem.arrays[TARGETS].read(slice(0, problem.rows))[self.rows]
        given = start.weights.sample_weights
        self.weights = np.ones(problem.rows) if given is None else given.copy()
        self._own_weights, total = self.weights[self.rows], self.weights.sum()
        self.weights[self.rows] = 0.0
        self.share = float(self.weights.sum() / total)
        """The loss is a sum, so lambda shrinks with it."""

    def error(self, scores: np.ndarray, step: int, label: float | None) -> float | None:
        """The mean squared error or the error rate of the rows left out, once it is known."""
        if not self._classes:
            errors = (scores - self._targets) ** 2
        elif label is None:
            errors = (scores > 0) != (self._targets == self._classes[1])
        else:
            errors = self._winners(scores, step, label) != self._targets
        is_known = not self._classes or label in (None, self._classes[-1])
        return float(np.average(errors, weights=self._own_weights)) if is_known else None

    def _winners(self, scores: np.ndarray, step: int, label: float) -> np.ndarray:
        """The best class so far, for each row."""
        assert self._classes
        arrays, place = self._series.arrays, self._classes.index(label)
        if place == step == 0:
            shape = len(self._series.lams), len(self.rows)
            arrays["scores"] = np.full(shape, -np.inf, np.float32)
            arrays["winners"] = np.zeros(shape, np.int16)
        is_better = scores.astype(np.float32) > arrays["scores"][step]
        arrays["scores"][step, is_better], arrays["winners"][step, is_better] = (
            scores[is_better],
            place,
        )
        return np.array(self._classes)[arrays["winners"][step]]
