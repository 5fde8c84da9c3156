"""Logistic regression."""

import numpy as np

from pcdm_ooc.machine.elementary import exp, expm1, log1p
from pcdm_ooc.machine.jit import with_kernel_methods
from pcdm_ooc.objectives.losses.base import Loss, RowWeights, side
from pcdm_ooc.objectives.penalties.duals import LogisticDual, negative_entropy

_LARGE_CHANGE = 8.0  # beyond it a plain difference is accurate, and expm1 could overflow


def log_sigmoid(scores: np.ndarray) -> np.ndarray:
    """Return the logarithms of the probabilities whose log odds these are."""
    return np.minimum(scores, 0.0) - np.log1p(np.exp(-np.abs(scores)))


@with_kernel_methods
class Logistic(RowWeights, Loss):
    """The loss log(1 + exp(-margin)), where the margin is y * A x."""

    is_classifier = is_log_likelihood = vanishes_at_infinity = has_pearson_bound = True
    curvature, link = 0.25, "logit"
    measures = ("deviance", "error", "auc", "mse", "mae")

    def margin(self, residual: float, row: int) -> float:
        return 1.0 - side(self.weights[row]) * residual

    def chance_of_error(self, residual: float, row: int) -> float:
        margin = self.margin(residual, row)
        odds = exp(-abs(margin))
        return (1.0 if margin < 0.0 else odds) / (1.0 + odds)

    def value(self, residual: float, row: int) -> float:
        margin = self.margin(residual, row)
        return abs(self.weights[row]) * (max(-margin, 0.0) + log1p(exp(-abs(margin))))

    def derivative(self, residual: float, row: int) -> float:
        return self.weights[row] * self.chance_of_error(residual, row)

    def second_derivative(self, residual: float, row: int) -> float:
        odds = exp(-abs(self.margin(residual, row)))
        return abs(self.weights[row]) * odds / (1.0 + odds) ** 2

    def lipschitz(self, row: int) -> float:
        return 0.25 * abs(self.weights[row])

    def value_difference(self, residual: float, change: float, row: int) -> float:
        before, fall = self.margin(residual, row), side(self.weights[row]) * change
        odds, is_large = exp(-abs(before)), abs(change) > _LARGE_CHANGE
        # Both cases share one exponential and one logarithm, since a vectorised loop does both.
        power = -abs(before - fall) if is_large else fall
        growth = exp(power) - odds if is_large else (1.0 if before < 0.0 else odds) * expm1(power)
        straight = max(fall - before, 0.0) - max(-before, 0.0) if is_large else 0.0
        return abs(self.weights[row]) * (straight + log1p(growth / (1.0 + odds)))

    def fenchel_gap(self, residual: float, dual: float, row: int) -> float:
        weight, margin = abs(self.weights[row]), self.margin(residual, row)
        chance = abs(dual) / weight if weight != 0.0 else 0.0
        excess = self.chance_of_error(residual, row) - chance
        if abs(excess) < 0.5 * min(chance, 1.0 - chance):  # the terms below would cancel
            others = (1.0 - chance) * log1p(-excess / (1.0 - chance))
            return weight * max(-chance * log1p(excess / chance) - others, 0.0)
        return self.value(residual, row) + weight * (negative_entropy(chance) + chance * margin)

    @property
    def largest_derivative(self) -> float:
        return 1.0

    @classmethod
    def log_probabilities(cls, scores: np.ndarray) -> np.ndarray:
        """Return each class's log probability. Fits against the rest are scaled to add up to 1."""
        if scores.shape[1] == 1:
            return log_sigmoid(np.hstack([-scores, scores]))
        return super().log_probabilities(log_sigmoid(scores))

    def dual_penalty(self, lam: float, targets: np.ndarray | None) -> LogisticDual:
        return LogisticDual(self.weights, lam)  # type: ignore[abstract]
