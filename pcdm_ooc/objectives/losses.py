"""Losses: sums over rows of a function of that row's residual, b - A x."""

import math
from typing import NamedTuple

from pcdm_ooc.machine.jit import with_kernel_methods


@with_kernel_methods
class Square(NamedTuple):
    """The loss residual ** 2 / 2."""

    curvature: float = 1.0
    """A bound on the second derivative: L_i = curvature * ||a_i|| ** 2."""

    def value(self, residual: float, row: int) -> float:
        return 0.5 * residual * residual

    def slope(self, residual: float, row: int) -> float:
        return residual

    def dual_gap(self, value: float, scale: float, offset: float) -> float:
        """The loss's share of the duality gap, at most.

        The dual point is `scale` times a vector at a distance of `offset` from the slopes.
        """
        distance = offset + (1.0 - scale) * math.sqrt(2.0 * value)
        return 0.5 * distance * distance


Loss = Square
LOSSES: dict[str, type[Loss]] = {"square": Square}
