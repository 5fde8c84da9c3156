"""Logistic regression for several yes-or-no targets at once."""

import math
from typing import Any

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.machine.elementary import exp, log1p
from pcdm_ooc.machine.jit import kernel, unsigned
from pcdm_ooc.objectives.losses.joint import Expansion, JointLoss, OverRows
from pcdm_ooc.objectives.losses.logistic import log_sigmoid
from pcdm_ooc.objectives.losses.multinomial import LONGEST_RISE, NEAR_SHIFT, NO_CHANCE
from pcdm_ooc.storage.rows import Observations, Rows


class Multilabel(JointLoss):
    """The sum of each target's logistic loss. A target of 1 is a yes, and one of 0 or -1 a no."""

    is_multilabel = has_pearson_bound = True
    most_targets, link = math.inf, "logit"
    measures = ("deviance", "error", "mse", "mae")

    def __init__(self, seen: Observations, over_rows: OverRows) -> None:
        super().__init__(seen, over_rows)
        self._is_yes = np.ascontiguousarray(seen.targets.T > 0)
        self._totals = np.array(
            [[self.weights @ ~line, self.weights @ line] for line in self._is_yes]
        )

    def expansion(self, scores: np.ndarray) -> Expansion:
        return _Sigmoids(self, scores)

    @classmethod
    def check_targets(cls, rows: Rows, options: Any) -> None:
        for seen in map(rows.read, rows.slabs()):
            if len(wrong := np.setdiff1d(seen.targets[seen.weights > 0], [-1, 0, 1])):
                raise InputError(
                    f"each of several yes-or-no targets must be 1 or 0, not {wrong[0]:g}: for "
                    "numbers, use --loss square"
                )

    @classmethod
    def predictions(cls, scores: np.ndarray) -> np.ndarray:
        return np.exp(log_sigmoid(scores))


class _Sigmoids(Expansion):
    def __init__(self, loss: Multilabel, scores: np.ndarray) -> None:
        self._loss = loss
        self.derivatives, self._bends = loss.empty(scores.shape), loss.empty(scores.shape)
        arrays = scores, loss._is_yes, loss.weights, self.derivatives, self._bends
        sums = np.sum(loss._over_rows(lambda s: _expand(*arrays, s.start, s.stop)), axis=0)
        self.value, self._chi_squared = map(float, sums)

    def diagonal(self, damping: float) -> np.ndarray:
        return self._bends + damping * self._loss.weights

    def product(self, change: np.ndarray, damping: float) -> np.ndarray:
        (out := self.diagonal(damping))[:] *= change
        return out

    def line(self, output: int, change: np.ndarray, ties: np.ndarray, damping: float) -> np.ndarray:
        bends = self._bends[output] + damping * self._loss.weights
        return np.asarray(self.derivatives[output] + bends * change)

    def lost_mass(self, change: np.ndarray) -> float:
        """Return how far the dual point's chances of error fall outside 0 to 1."""
        errors = (self.derivatives - self._bends * change) * np.where(self._loss._is_yes, 1, -1)
        return float(np.abs(errors - errors.clip(0, self._loss.weights)).sum())

    def reach(self) -> float:
        return math.sqrt(self._chi_squared)

    def spread(self, change: np.ndarray) -> float:
        return float(np.abs(change).max())

    def best_shifts(self, pulls: np.ndarray) -> np.ndarray:
        """Far from the best, scale the odds of a yes to those observed, which cannot overshoot."""
        wanted = self._loss._totals
        found = (wanted + pulls[:, None] * [1, -1]).clip(0)
        with np.errstate(all="ignore"):
            logs = np.where(wanted == found, 0.0, np.log(wanted / found))
            newton = np.nan_to_num(pulls / self._bends.sum(axis=1))
        scaling = np.diff(logs.clip(NO_CHANCE, LONGEST_RISE))[:, 0]
        return np.where(abs(scaling) < NEAR_SHIFT, np.sign(newton) * np.log1p(abs(newton)), scaling)


@kernel
def _expand(
    scores: np.ndarray,
    is_yes: np.ndarray,
    weights: np.ndarray,
    derivatives: np.ndarray,
    bends: np.ndarray,
    start: int,
    stop: int,
) -> tuple[float, float]:
    """Return the loss, and Pearson's chi-squared."""
    value = chi_squared = 0.0
    for k in range(len(scores)):
        for i in range(unsigned(start), unsigned(stop)):
            sign, weight = 1.0 if is_yes[k, i] else -1.0, weights[i]
            margin = sign * scores[k, i]
            odds = exp(-abs(margin))
            likelier = 1.0 / (1.0 + odds)
            derivatives[k, i] = sign * weight * likelier * (1.0 if margin < 0.0 else odds)
            bends[k, i] = weight * odds * likelier * likelier
            value += weight * (max(-margin, 0.0) + log1p(odds))
            chi_squared += weight * (1.0 / max(odds, 1e-300) if margin < 0.0 else odds)
    return value, chi_squared
