"""Penalties: sums over coordinates.

A column's correlation is its product with the loss's slopes: minus the partial derivative of f.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from pcdm_ooc.machine.jit import with_kernel_methods

Values = TypeVar("Values", float, np.ndarray)


@with_kernel_methods
class L1(NamedTuple):
    """The penalty lam * |x|."""

    lam: float

    def value(self, x: np.ndarray) -> np.ndarray:
        return self.lam * np.abs(x)

    def derivative(self, x: np.ndarray) -> np.ndarray:
        """Away from zero."""
        return self.lam * np.sign(x)

    def prox(self, point: float, step: float) -> float:
        shrink = self.lam * step
        return max(point - shrink, 0.0) + min(point + shrink, 0.0)

    def slack_at_zero(self, correlation: float) -> float:
        """How much further a correlation can go before its coordinate leaves zero."""
        return self.lam - abs(correlation)

    def feasible_scale(self, largest_correlation: float) -> float:
        """How far the slopes must shrink to make a feasible dual point."""
        return 1.0 if largest_correlation <= self.lam else self.lam / largest_correlation

    def gap(self, x: Values, correlation: Values) -> Values:
        """Each coordinate's share of the duality gap, before the dual point is made feasible."""
        return np.abs(x) * (self.lam - np.sign(x) * correlation)


Penalty = L1
PENALTIES: dict[str, type[Penalty]] = {"l1": L1}
