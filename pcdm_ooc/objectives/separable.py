"""Every penalty on single coordinates: none, L1, L2, elastic net and box are all one formula.

A column's pull, or correlation, is its product with the loss's slopes: minus f's derivative.
Methods that take `i` are for kernels. The others take whole arrays.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from pcdm_ooc.machine.jit import with_kernel_methods


@with_kernel_methods
class Separable(NamedTuple):
    """The penalty l1 * |x| + l2 * x ** 2 / 2, for lower <= x <= upper."""

    l1: float = 0.0
    l2: float = 0.0
    lower: float = -math.inf
    upper: float = math.inf

    def block_count(self, cols: int) -> int:
        return cols

    def minimiser(self, i: int, before: float, pull: float, curvature: float) -> float:
        """before + t, where t minimises -pull * t + curvature * t ** 2 / 2 + the penalty."""
        step = 1.0 / (curvature + self.l2)
        point, shrink = before + (pull - self.l2 * before) * step, self.l1 * step
        after = max(point - shrink, 0.0) + min(point + shrink, 0.0) if step < np.inf else 0.0
        return min(max(after, self.lower), self.upper)

    def slack(self, i: int, x: float, pull: float) -> float:
        """How much the pull can change before x must move. It is negative if x should move now."""
        least = self.l2 * x + (self.l1 if x > 0.0 else -self.l1) if x > self.lower else -np.inf
        most = self.l2 * x + (self.l1 if x >= 0.0 else -self.l1) if x < self.upper else np.inf
        return min(most - pull, pull - least)

    def cost(self, i: int, x: np.ndarray) -> float:
        return abs(x[i]) * (self.l1 + 0.5 * self.l2 * abs(x[i]))

    def cost_rise(self, i: int, x: np.ndarray, moves: np.ndarray) -> float:
        """The change in cost, without the rounding of a difference."""
        before, move = x[i], moves[i]
        if before * (before + move) > 0.0:
            growth = move if before > 0.0 else -move
        else:
            growth = abs(before + move) - abs(before)
        return self.l1 * growth + self.l2 * move * (before + 0.5 * move)

    def gap_share(self, i: int, x: np.ndarray, pulls: np.ndarray) -> tuple[float, float]:
        """cost(x) + conjugate(pull) - x * pull; and |pull| if the conjugate needs it scaled down.

        `best` is where the conjugate's maximum lies.
        """
        value, pull = x[i], pulls[i]
        excess = max(pull - self.l1, 0.0) + min(pull + self.l1, 0.0)
        best = min(max(excess / self.l2 if excess != 0.0 else 0.0, self.lower), self.upper)
        if best == 0.0 or not abs(best) < np.inf:
            rate = self.l1 - (pull if value > 0.0 else -pull) + 0.5 * self.l2 * abs(value)
            return abs(value) * rate, 0.0 if best == 0.0 else abs(pull)
        side, distance = math.copysign(1.0, best), best - value
        share = self.l1 * (abs(value) - side * value) + 0.5 * self.l2 * distance * distance
        if best == self.lower or best == self.upper:
            share += (pull - self.l1 * side - self.l2 * best) * distance
        return share, 0.0

    @property
    def bounds(self) -> None:
        """Where each block of coordinates starts. None stands for single coordinates."""

    @property
    def threshold(self) -> float:
        """The pull that a block at zero withstands."""
        return self.l1

    @property
    def has_gap(self) -> bool:
        """Whether a finite dual value can be had from any slopes, by scaling them."""
        return self.l1 > 0 or self.l2 > 0 or math.isfinite(self.upper - self.lower)

    def for_columns(self, numbers: np.ndarray | slice) -> Self:
        return self

    def smooth_range(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far each coordinate can go before it meets a kink or a bound."""
        if self.l1 == 0:
            return np.full(len(x), self.lower), np.full(len(x), self.upper)
        return np.where(x < 0, self.lower, 0.0), np.where(x > 0, self.upper, 0.0)

    def derivative(self, x: np.ndarray) -> np.ndarray:
        """Strictly within the smooth range, as for the next two."""
        return self.l1 * np.sign(x) + self.l2 * x

    def stiffness(self, x: np.ndarray) -> np.ndarray | float:
        """About the Hessian's diagonal."""
        return self.l2

    def bend(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The Hessian times a direction."""
        return self.l2 * direction
