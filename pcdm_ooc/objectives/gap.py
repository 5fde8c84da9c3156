"""The duality gap, put together from any split of the columns and free of cancellation.

The dual point is s times the loss's slopes, where s <= 1 makes it feasible. With g = A.T @ slopes,
the LASSO's gap is (1 - s) ** 2 * ||slopes|| ** 2 / 2 + sum(lam * |x| - s * x * g).

Where no scale can do that, the place of the gap is taken by F(x) times the optimality measure
sqrt(sum(L_i * t_i ** 2) / (2 * F(x))), where t_i is the step that coordinate i would take alone.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, Self

import numpy as np

from pcdm_ooc.machine.jit import kernel
from pcdm_ooc.objectives.losses import Loss
from pcdm_ooc.objectives.penalties import Penalty
from pcdm_ooc.objectives.separable import Separable


class Objective(NamedTuple):
    loss: Loss
    penalty: Penalty

    def for_columns(self, numbers: np.ndarray | slice) -> "Objective":
        return Objective(self.loss, self.penalty.for_columns(numbers))


@kernel
def _gap_terms(penalty: Penalty, x: np.ndarray, pulls: np.ndarray) -> tuple[float, float, float]:
    largest = total = alignment = 0.0
    for i in range(penalty.block_count(len(x))):
        share, excessive = penalty.gap_share(i, x, pulls)
        largest, total = max(largest, excessive), total + share
    for k in range(len(x)):
        alignment += x[k] * pulls[k]
    return largest, total, alignment


@kernel
def _squared_steps(
    penalty: Separable, x: np.ndarray, pulls: np.ndarray, norms: np.ndarray, bound: float
) -> float:
    total = 0.0
    for i in range(len(x)):
        curvature = bound * norms[i]
        if curvature != 0.0:
            step = min(max(pulls[i] / curvature, penalty.lower - x[i]), penalty.upper - x[i])
            total += curvature * step * step
    return total


class GapTerms(NamedTuple):
    """What some columns contribute."""

    largest_correlation: float
    """Of those that the scale must bring down to the penalty's threshold."""
    unscaled_gap: float = 0.0
    alignment: float = 0.0
    """x @ g"""

    @classmethod
    def of(
        cls,
        objective: Objective,
        x: np.ndarray,
        correlations: np.ndarray,
        squared_norms: Callable[[], np.ndarray],
    ) -> Self:
        loss, penalty = objective
        if isinstance(penalty, Separable) and not penalty.has_gap:
            return cls(
                0.0, _squared_steps(penalty, x, correlations, squared_norms(), loss.bound(0))
            )
        return cls(*_gap_terms(penalty, x, correlations))

    @classmethod
    def total(cls, parts: Iterable[Self]) -> Self:
        table = np.array([cls(0.0), *parts])
        return cls(float(table[:, 0].max()), float(table[:, 1].sum()), float(table[:, 2].sum()))

    def gap(self, objective: Objective, loss_value: float, offset: float = 0.0) -> float:
        loss, penalty = objective
        if penalty.has_gap:
            largest = self.largest_correlation
            scale = 1.0 if largest <= penalty.threshold else penalty.threshold / largest
            penalty_share = self.unscaled_gap + (1.0 - scale) * self.alignment
            gap = loss.dual_gap(loss_value, scale, offset) + max(penalty_share, 0.0)
        else:
            gap = math.sqrt(loss_value / 2) * math.sqrt(self.unscaled_gap)
        return math.inf if math.isnan(gap) else gap
