"""Losses: sums over rows of a function of that row's residual, b - A x."""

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

    def scaling_gap(self, value: float, scale: float) -> float:
        """The loss's share of the duality gap when the dual point is `scale` times the slopes."""
        return (1.0 - scale) ** 2 * value


Loss = Square
LOSSES: dict[str, type[Loss]] = {"square": Square}
