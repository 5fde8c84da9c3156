"""The duality gap, put together from any split of the columns and free of cancellation.

The dual point is s times the loss's derivatives, where s <= 1 makes it feasible. For the LASSO
they are the residual r. With g = A.T @ r, its gap is
(1 - s) ** 2 * ||r|| ** 2 / 2 + sum(lam * |x| - s * x * g).

No scale can do that for a free column, which nothing penalises. The figure is then only an
estimate, which tells a run when to ask `second_order.certificate` for a proof: the gap of the
other columns, plus F(x) * sqrt(sum(L_i * t_i ** 2) / (2 * F(x))), where t_i is the step that free
column i would take alone. An intercept adds nothing: it is fitted exactly.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self, cast

import numpy as np

from pcdm_ooc.machine.jit import item_of, kernel
from pcdm_ooc.matrices.products import dot
from pcdm_ooc.objectives.losses import Loss
from pcdm_ooc.objectives.penalties import Penalty, SparsePenalty

_NEARLY_FEASIBLE = 0.9


class Objective(NamedTuple):
    loss: Loss
    penalty: Penalty

    def for_columns(self, numbers: np.ndarray | slice) -> "Objective":
        return Objective(self.loss, self.penalty.for_columns(numbers))


@kernel
def penalty_terms(
    penalty: Penalty, x: np.ndarray, correlations: np.ndarray
) -> tuple[float, float, float]:
    """Return the first three of the `GapTerms`."""
    largest = total = alignment = 0.0
    for i in range(penalty.block_count(len(x))):
        share, excessive = penalty.fenchel_gap(i, x, correlations)
        largest, total = max(largest, excessive), total + share
    for k in range(len(x)):
        alignment += x[k] * correlations[k]
    return largest, total, alignment


@kernel
def _squared_steps(
    lower: Any, upper: Any, x: np.ndarray, correlations: np.ndarray, norms: np.ndarray
) -> float:
    total = 0.0
    for i in range(len(x)):
        if norms[i] != 0.0:
            least, most = item_of(lower, i) - x[i], item_of(upper, i) - x[i]
            step = min(max(correlations[i] / norms[i], least), most)
            total += norms[i] * step * step
    return total


class GapTerms(NamedTuple):
    """What some columns contribute."""

    largest_correlation: float
    """The dual norm of those that the scale must bring down to the penalty's threshold."""
    unscaled_gap: float = 0.0
    alignment: float = 0.0
    """x @ g"""
    squared_steps: float = 0.0
    """Of free columns."""

    @classmethod
    def of(
        cls,
        penalty: Penalty,
        x: np.ndarray,
        correlations: np.ndarray,
        curvatures: Callable[[], np.ndarray],
    ) -> Self:
        if penalty.has_gap:
            return cls(*penalty_terms(penalty, x, correlations))
        penalty = cast(SparsePenalty, penalty)  # a dual's always has a gap
        is_free, steps = penalty.is_free(), 0.0
        if np.any(is_free):
            free = correlations if is_free is True else correlations * is_free
            steps = _squared_steps(*penalty.box, x, free, curvatures())
        if is_free is True:
            return cls(0.0, squared_steps=steps)
        others = (np.where(is_free, 0.0, values) for values in (x, correlations))
        return cls(*penalty_terms(penalty, *others), steps)

    @classmethod
    def total(cls, parts: Iterable[Self]) -> Self:
        table = np.array([cls(0.0), *parts])
        return cls(float(table[:, 0].max()), *table[:, 1:].sum(axis=0).tolist())

    def scale(self, penalty: Penalty) -> float:
        """Return the factor that makes the dual point feasible."""
        largest = self.largest_correlation
        return 1.0 if largest <= penalty.threshold else penalty.threshold / largest

    def gap(
        self,
        objective: Objective,
        loss_value: float,
        offset: float = 0.0,
        pearson: Callable[[], float] = lambda: math.inf,
        least_share: float = 1.0,
    ) -> float:
        """Return the gap. `pearson` gives the chi-squared that `has_pearson_bound` speaks of.

        The dual point may have been scaled row by row already, by factors from `least_share` to 1.
        """
        (loss, penalty), scale = objective, self.scale(objective.penalty)
        penalty_share = max(self.unscaled_gap + (1.0 - scale) * self.alignment, 0.0)
        scale *= least_share
        gap = loss.scaled_gap(loss_value, scale, offset)
        if gap > penalty_share and scale > _NEARLY_FEASIBLE:  # or it would not repay its pass
            gap = min(gap, (1.0 - scale) ** 2 * pearson())
        gap += penalty_share
        if not penalty.has_gap:
            gap += math.sqrt(loss_value / 2) * math.sqrt(self.squared_steps)
        return math.inf if math.isnan(gap) else gap


def worst_gap(
    gap_at: Callable[[np.ndarray], float],
    x: np.ndarray,
    correlations: np.ndarray,
    errors: np.ndarray,
) -> float:
    """Bound the gap, given its value at any correlations, where each may be wrong by so much.

    A column's share is convex in its correlation, so is worst at one end of its error.
    """
    away = np.copysign(errors, correlations)
    return 2 * dot(np.abs(x), errors) + gap_at(correlations + away) + gap_at(correlations - away)
