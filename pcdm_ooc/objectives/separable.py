"""Every penalty on single coordinates: none, L1, L2, elastic net and box are all one formula.

A column's pull, or correlation, is its product with the loss's slopes: minus f's derivative.
Methods that take `i` are for kernels. The others take whole arrays.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from pcdm_ooc.machine.jit import with_kernel_methods
from pcdm_ooc.objectives.factors import EVEN, Factors
from pcdm_ooc.objectives.parts import Parts


@with_kernel_methods
class Separable(NamedTuple):
    """The penalty l1 * |x| + l2 * x ** 2 / 2, for lower <= x <= upper."""

    l1: float = 0.0
    l2: float = 0.0
    lower: float = -math.inf
    upper: float = math.inf
    factors: Factors = EVEN

    def shares_of(self, i: int) -> tuple[float, float]:
        """l1 and l2, for one column."""
        scale = self.factors.scale_of(i)
        factor = self.factors.weight_of(i) * scale
        return self.l1 * factor, self.l2 * factor * scale

    def block_count(self, cols: int) -> int:
        return cols

    def minimiser(self, i: int, before: float, pull: float, curvature: float) -> float:
        """before + t, where t minimises -pull * t + curvature * t ** 2 / 2 + the penalty."""
        l1, l2 = self.shares_of(i)
        step = 1.0 / (curvature + l2)
        point, shrink = before + (pull - l2 * before) * step, l1 * step
        after = max(point - shrink, 0.0) + min(point + shrink, 0.0) if step < np.inf else 0.0
        return min(max(after, self.lower), self.upper)

    def slack(self, i: int, x: float, pull: float) -> float:
        """How much the pull can change before x must move. It is negative if x should move now."""
        l1, l2 = self.shares_of(i)
        least = l2 * x + (l1 if x > 0.0 else -l1) if x > self.lower else -np.inf
        most = l2 * x + (l1 if x >= 0.0 else -l1) if x < self.upper else np.inf
        return min(most - pull, pull - least)

    def cost(self, i: int, x: np.ndarray) -> float:
        l1, l2 = self.shares_of(i)
        return abs(x[i]) * (l1 + 0.5 * l2 * abs(x[i]))

    def cost_rise(self, i: int, x: np.ndarray, moves: np.ndarray) -> float:
        """The change in cost, without the rounding of a difference."""
        l1, l2 = self.shares_of(i)
        before, move = x[i], moves[i]
        if before * (before + move) > 0.0:
            growth = move if before > 0.0 else -move
        else:
            growth = abs(before + move) - abs(before)
        return l1 * growth + l2 * move * (before + 0.5 * move)

    def gap_share(self, i: int, x: np.ndarray, pulls: np.ndarray) -> tuple[float, float]:
        """cost(x) + conjugate(pull) - x * pull; and its level, if the pull must be scaled down.

        `best` is where the conjugate's maximum lies.
        """
        l1, l2 = self.shares_of(i)
        value, pull = x[i], pulls[i]
        excess = max(pull - l1, 0.0) + min(pull + l1, 0.0)
        best = min(max(excess / l2 if excess != 0.0 else 0.0, self.lower), self.upper)
        if best == 0.0 or not abs(best) < np.inf:
            rate = l1 - (pull if value > 0.0 else -pull) + 0.5 * l2 * abs(value)
            return abs(value) * rate, 0.0 if best == 0.0 else self.level_of(i, abs(pull))
        side, distance = math.copysign(1.0, best), best - value
        share = l1 * (abs(value) - side * value) + 0.5 * l2 * distance * distance
        if best == self.lower or best == self.upper:
            share += (pull - l1 * side - l2 * best) * distance
        return share, 0.0

    def level_of(self, i: int, size: float) -> float:
        """The threshold at which the column would just withstand a pull of that size."""
        return size / (self.factors.weight_of(i) * self.factors.scale_of(i)) if size != 0.0 else 0.0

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
        is_penalised = (self.l1 > 0 or self.l2 > 0) and not self.factors.has_zeros
        return is_penalised or math.isfinite(self.upper - self.lower)

    def for_columns(self, numbers: np.ndarray | slice) -> Self:
        factors = self.factors.for_columns(numbers)
        return self if factors is self.factors else self._replace(factors=factors)

    def is_free(self) -> np.ndarray | bool:
        """Which columns nothing penalises."""
        return not (self.l1 or self.l2) or self.factors.weights == 0

    def parts(self, cols: int) -> Parts:
        weights, scales, _ = self.factors
        l1, l2 = self.l1 * weights, self.l2 * weights * scales**2
        return Parts.of(np.arange(cols), l1, scales, l2, self.lower, self.upper)

    def levels(self, pulls: np.ndarray) -> np.ndarray:
        """`level_of` each column at zero, in the place of its pull. The last axis is the columns'.

        A bound at zero withstands any pull towards it, and a free column has no level.
        """
        if not (self.lower and self.upper):
            pulls.clip(-np.inf if self.lower else 0, np.inf if self.upper else 0, pulls)
        np.abs(pulls, out=pulls)
        if self.factors is not EVEN:
            pulls /= np.where(self.is_free(), np.inf, self._factor)
        return pulls

    @property
    def _factor(self) -> np.ndarray | float:
        return self.factors.weights * self.factors.scales

    def smooth_range(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far each coordinate can go before it meets a kink or a bound."""
        is_smooth = self.l1 * self.factors.weights == 0
        least = np.where((x < 0) | is_smooth, self.lower, 0.0)
        return least, np.where((x > 0) | is_smooth, self.upper, 0.0)

    def derivative(self, x: np.ndarray) -> np.ndarray:
        """Strictly within the smooth range, as for the next two."""
        return self.l1 * self._factor * np.sign(x) + self.stiffness(x) * x

    def stiffness(self, x: np.ndarray) -> np.ndarray | float:
        """About the Hessian's diagonal."""
        return self.l2 * self._factor * self.factors.scales

    def bend(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The Hessian times a direction."""
        return self.stiffness(x) * direction
