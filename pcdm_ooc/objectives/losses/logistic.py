"""Logistic regression."""

import math

from pcdm_ooc.machine.jit import with_kernel_methods
from pcdm_ooc.objectives.losses.base import Loss, RowWeights, side
from pcdm_ooc.objectives.penalties.duals import LogisticDual, negative_entropy

_LARGE_CHANGE = 8.0  # beyond it a plain difference is accurate, and expm1 could overflow


@with_kernel_methods
class Logistic(RowWeights, Loss):
    """The loss log(1 + exp(-margin)), where the margin is y * A x."""

    is_classifier = is_log_likelihood = True
    curvature = 0.25

    def margin(self, residual: float, row: int) -> float:
        return 1.0 - side(self.weights[row]) * residual

    def chance_of_error(self, residual: float, row: int) -> float:
        margin = self.margin(residual, row)
        odds = math.exp(-abs(margin))
        return (1.0 if margin < 0.0 else odds) / (1.0 + odds)

    def value(self, residual: float, row: int) -> float:
        margin = self.margin(residual, row)
        return abs(self.weights[row]) * (max(-margin, 0.0) + math.log1p(math.exp(-abs(margin))))

    def derivative(self, residual: float, row: int) -> float:
        return self.weights[row] * self.chance_of_error(residual, row)

    def second_derivative(self, residual: float, row: int) -> float:
        odds = math.exp(-abs(self.margin(residual, row)))
        return abs(self.weights[row]) * odds / (1.0 + odds) ** 2

    def lipschitz(self, row: int) -> float:
        return 0.25 * abs(self.weights[row])

    def value_difference(self, residual: float, change: float, row: int) -> float:
        if abs(change) > _LARGE_CHANGE:
            return self.value(residual + change, row) - self.value(residual, row)
        growth = self.chance_of_error(residual, row) * math.expm1(side(self.weights[row]) * change)
        return abs(self.weights[row]) * math.log1p(growth)

    def fenchel_gap(self, residual: float, dual: float, row: int) -> float:
        weight, margin = abs(self.weights[row]), self.margin(residual, row)
        chance = abs(dual) / weight if weight != 0.0 else 0.0
        return self.value(residual, row) + weight * (negative_entropy(chance) + chance * margin)

    @property
    def largest_derivative(self) -> float:
        return 1.0

    def dual_penalty(self, lam: float) -> LogisticDual:
        return LogisticDual(self.weights, lam)  # type: ignore[abstract]
