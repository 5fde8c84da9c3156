"""A duality gap for any fit, free columns included.

A dual point bounds F* from below only if no free column pulls on it, which no scaling can bring
about. So it is first projected, until those pulls are within the rounding of their own sums. The
gap is then exact for a matrix that differs from A by that rounding.
"""

import math
from typing import NamedTuple

import numpy as np

from pcdm_ooc.methods.second_order.projection import EPSILON, projected, pull_noise
from pcdm_ooc.methods.second_order.task import Task
from pcdm_ooc.objectives.gap import penalty_terms
from pcdm_ooc.objectives.losses import Logistic
from pcdm_ooc.objectives.row_sums import total_fenchel_gap

BYTES_A_ROW, BYTES_A_COLUMN = 120, 160
_MOST_ROUNDS = 30
_VANISHED = 1e-6  # a dual value that one projection shrinks so much was meant to be zero
_FAINT = 1e8  # a penalty that withstands less than so many times the noise may count as none


class Proof(NamedTuple):
    x: np.ndarray
    intercept: float
    objective: float
    gap: float
    dual: np.ndarray
    """The feasible point that the gap rests on."""
    scores: np.ndarray
    separated_rows: int
    """Those whose logistic loss the free columns could bring as near to 0 as one likes."""


class Prover:
    def __init__(self, task: Task, spare_bytes: int) -> None:
        self._task, self._spare_bytes = task, spare_bytes
        self._all = np.arange(task.design.cols)

    def prove(
        self, x: np.ndarray, intercept: float, dual: np.ndarray, wanted: float, most_steps: int
    ) -> Proof:
        """From a guess at the dual point. A gap of `wanted` is good enough."""
        task, design = self._task, self._task.design
        point = task.point_of(x, intercept)
        support = np.flatnonzero(point)
        scores = design.times(support, point[support])
        residual, errors = task.targets - scores, design.times(support, point[support], True)
        errors = EPSILON * (errors + np.abs(residual))
        objective = task.objective(point, residual)
        scores += task.target_shift
        # No objective is below 0, which is the dual value at zero.
        best = Proof(x, intercept, objective, objective, np.zeros(design.rows), scores, 0)
        dual = self._within_limits(dual)
        if not (math.isfinite(objective) and np.isfinite(dual).all()):
            return best
        noise, parts = pull_noise(design, self._all, self._sizes(dual)), task.parts
        hold = parts.norm_weights * parts.scales + parts.l2 * np.abs(point)
        is_faint = (hold <= _FAINT * noise) & (hold * np.abs(point) <= wanted / (4 * len(point)))
        for is_free in [parts.is_free, is_faint][: 1 + (is_faint != parts.is_free).any()]:
            own, pulls = self._feasible(point, dual, is_free, most_steps)
            gap = total_fenchel_gap(task.loss, residual, errors, own)
            gap += max(penalty_terms(task.penalty, x, pulls)[1], 0.0)
            if gap < best.gap:
                is_logistic = isinstance(task.loss, Logistic) and own.any()
                separated = np.count_nonzero(dual[own == 0]) if is_logistic else 0
                best = best._replace(gap=max(gap, 0.0), dual=own, separated_rows=int(separated))
            if best.gap <= wanted:
                break
        return best

    def _within_limits(self, dual: np.ndarray) -> np.ndarray:
        task = self._task
        if task.is_classifier:
            most = task.loss.largest_slope * task.weights
            dual = task.targets * np.fmin(np.maximum(task.targets * dual, 0.0), most)
        return np.where(task.weights > 0, dual, 0.0)

    def _sizes(self, dual: np.ndarray) -> np.ndarray:
        """A residual near zero is as uncertain as any other. A classifier's slope is not."""
        if self._task.is_classifier:
            return np.abs(dual)
        return np.abs(dual) + np.abs(dual).mean() * (self._task.weights > 0)

    def _feasible(
        self, point: np.ndarray, dual: np.ndarray, is_free: np.ndarray, most_steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """A feasible point near `dual`, and the features' pulls on it."""
        task, design, parts = self._task, self._task.design, self._task.parts
        is_chosen = is_free & np.isinf(parts.lower) & np.isinf(parts.upper)
        is_bounded, may_change = (is_free & ~is_chosen).any(), True
        for rounds in range(_MOST_ROUNDS + 1):
            noise = pull_noise(design, self._all, self._sizes(dual))
            pulls = design.pulls(self._all, dual)
            pulls[np.abs(pulls) <= noise] = 0.0
            weights = np.abs(dual) if task.is_classifier else task.weights
            if is_bounded:
                is_inside = is_free & self._stops_short(point, pulls, weights)
                may_change |= (is_inside & ~is_chosen).any()
                is_chosen |= is_inside
            if not (may_change and pulls[is_chosen].any()) or rounds == _MOST_ROUNDS:
                break
            chosen, before = np.flatnonzero(is_chosen), dual
            effort = self._spare_bytes, most_steps
            dual = projected(design, chosen, dual, weights, noise[chosen], *effort)
            # The noise falls with the dual point, and so may call for another round.
            may_change = np.abs(dual - before).sum() > 0.1 * np.abs(dual).sum()
            if task.is_classifier:
                dual = np.where(task.targets * dual > _VANISHED * weights, dual, 0.0)
                may_change |= (np.abs(dual) < 0.5 * weights).any()
        scale = self._scale(point, dual, pulls)
        return scale * dual, scale * pulls[: design.features]

    def _stops_short(self, point: np.ndarray, pulls: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Which columns, each moving alone, would not reach the bound that they are pulled to."""
        parts, squares = self._task.parts, self._task.design.norms(self._all, weights)[0]
        above, below = parts.upper - point, point - parts.lower
        room = np.where(pulls == 0, np.minimum(above, below), np.where(pulls > 0, above, below))
        return np.abs(pulls) < room * squares

    def _scale(self, point: np.ndarray, dual: np.ndarray, pulls: np.ndarray) -> float:
        task, features = self._task, self._task.design.features
        if pulls[features:].any() or not np.isfinite(pulls).all():
            return 0.0
        level = penalty_terms(task.penalty, point[:features], pulls[:features])[0]
        scale = 1.0 if level <= task.penalty.threshold else task.penalty.threshold / level
        steepest = np.max(np.abs(dual) / task.weights, where=dual != 0, initial=EPSILON)
        return min(scale, task.loss.largest_slope / float(steepest))
