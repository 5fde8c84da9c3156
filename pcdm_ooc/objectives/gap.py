"""The duality gap, put together from any split of the columns and free of cancellation.

With slopes r, correlations g = A.T @ r and the scale s that makes s * r dual feasible, the LASSO's
gap is (1 - s) ** 2 * ||r|| ** 2 / 2 + sum(lam * |x| - s * x * g).
"""

import math
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from pcdm_ooc.objectives.losses import Loss
from pcdm_ooc.objectives.penalties import Penalty


class Objective(NamedTuple):
    loss: Loss
    penalty: Penalty


class GapTerms(NamedTuple):
    """What some columns contribute."""

    largest_correlation: float
    unscaled_gap: float = 0.0
    alignment: float = 0.0
    """x @ g"""

    @classmethod
    def of(cls, penalty: Penalty, x: np.ndarray, correlations: np.ndarray, largest: float) -> Self:
        return cls(
            largest, float(penalty.gap(x, correlations).sum()), float((x * correlations).sum())
        )

    @classmethod
    def total(cls, parts: Iterable[Self]) -> Self:
        table = np.array([cls(0.0), *parts])
        return cls(float(table[:, 0].max()), float(table[:, 1].sum()), float(table[:, 2].sum()))

    def gap(self, objective: Objective, loss_value: float, offset: float = 0.0) -> float:
        scale = objective.penalty.feasible_scale(self.largest_correlation)
        penalty_share = self.unscaled_gap + (1.0 - scale) * self.alignment
        gap = objective.loss.dual_gap(loss_value, scale, offset) + max(penalty_share, 0.0)
        return math.inf if math.isnan(gap) else gap
