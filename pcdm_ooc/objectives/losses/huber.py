"""Robust regression (Huber 1964)."""

from typing import NamedTuple

import numpy as np

from pcdm_ooc.machine.jit import with_kernel_methods
from pcdm_ooc.objectives.losses.base import Loss


class _Fields(NamedTuple):
    weights: np.ndarray
    huber_delta: float


@with_kernel_methods
class Huber(_Fields, Loss):
    """The loss r ** 2 / 2 where |r| <= delta, and delta * (|r| - delta / 2) beyond.

    Its conjugate is u ** 2 / 2 for |u| <= delta.
    """

    def clipped(self, residual: float) -> float:
        return min(max(residual, -self.huber_delta), self.huber_delta)

    def value(self, residual: float, row: int) -> float:
        inner = self.clipped(residual)
        return self.weights[row] * inner * (residual - 0.5 * inner)

    def derivative(self, residual: float, row: int) -> float:
        return self.weights[row] * self.clipped(residual)

    def second_derivative(self, residual: float, row: int) -> float:
        return self.lipschitz(row) if abs(residual) <= self.huber_delta else 0.0

    def value_difference(self, residual: float, change: float, row: int) -> float:
        before, after = self.clipped(residual), self.clipped(residual + change)
        # The change along the tangent, and then how far the curve has left the tangent.
        excess = (after - before) * (residual - before + change - 0.5 * (after - before))
        return self.weights[row] * (before * change + excess)

    def fenchel_gap(self, residual: float, dual: float, row: int) -> float:
        weight, inner = self.weights[row], self.clipped(residual)
        distance = inner - dual / weight if weight != 0 else 0.0
        return weight * distance * (0.5 * distance + (residual - inner))

    @property
    def largest_derivative(self) -> float:
        return self.huber_delta

    @property
    def residual_scale(self) -> float:
        return self.huber_delta
