"""Losses: sums over rows of a function of that row's residual, b - A x.

A classifier's b is its signs y = ±1, so that y * residual = 1 - y * A x. It keeps each sign times
its row's weight, in one array: without weights, that takes a byte a row.
A slope is a derivative in the residual. `bound` is the most that the second derivative can be.
A dual value stands in for a row's slope, and `largest_slope` is its limit for a unit of weight.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from pcdm_ooc.machine.intrinsics import prefetch_far
from pcdm_ooc.machine.jit import helper, with_kernel_methods

Rows = np.ndarray | slice


@helper
def side(signed_weight: float) -> float:
    return math.copysign(1.0, signed_weight)


@helper
def negative_entropy(chance: float) -> float:
    if not 0.0 < chance < 1.0:
        return 0.0
    return chance * math.log(chance) + (1.0 - chance) * math.log1p(-chance)


@with_kernel_methods
class Square(NamedTuple):
    """The loss residual ** 2 / 2."""

    unused: float = 0.0
    """Numba cannot pass an empty tuple."""

    def value(self, residual: float, row: int) -> float:
        return 0.5 * residual * residual

    def slope(self, residual: float, row: int) -> float:
        return residual

    def curvature(self, residual: float, row: int) -> float:
        return 1.0

    def bound(self, row: int) -> float:
        return 1.0

    def rise(self, residual: float, change: float, row: int) -> float:
        """The change in value, without the rounding of a difference."""
        return change * (residual + 0.5 * change)

    def fenchel_gap(self, residual: float, dual: float, row: int) -> float:
        """value(residual) + conjugate(dual) - residual * dual, for a feasible dual value."""
        return 0.5 * (residual - dual) ** 2

    @property
    def largest_slope(self) -> float:
        return math.inf

    def fetch_row(self, row: int) -> None:
        """Prefetch what the loss keeps for a row."""

    def for_rows(self, rows: Rows) -> Self:
        return self

    def dual_gap(self, value: float, scale: float, offset: float) -> float:
        """The loss's share of the duality gap, at most.

        The dual point is `scale` times a vector at a distance of `offset` from the slopes.
        """
        distance = offset + (1.0 - scale) * math.sqrt(2.0 * value)
        return 0.5 * distance * distance


@with_kernel_methods
class Weighted(NamedTuple):
    """The loss weight * residual ** 2 / 2. It is also Newton's model of another loss."""

    weights: np.ndarray

    def value(self, residual: float, row: int) -> float:
        return 0.5 * self.weights[row] * residual * residual

    def slope(self, residual: float, row: int) -> float:
        return self.weights[row] * residual

    def curvature(self, residual: float, row: int) -> float:
        return self.weights[row]

    def bound(self, row: int) -> float:
        return self.weights[row]

    def rise(self, residual: float, change: float, row: int) -> float:
        return self.weights[row] * change * (residual + 0.5 * change)

    def fenchel_gap(self, residual: float, dual: float, row: int) -> float:
        weight = self.weights[row]
        return 0.5 * weight * (residual - dual / weight) ** 2 if weight != 0.0 else 0.0

    @property
    def largest_slope(self) -> float:
        return math.inf

    def fetch_row(self, row: int) -> None:
        prefetch_far(self.weights, row)

    def for_rows(self, rows: Rows) -> Self:
        return self._replace(weights=self.weights[rows])

    def dual_gap(self, value: float, scale: float, offset: float) -> float:
        return (1.0 - scale) ** 2 * value


@with_kernel_methods
class Logistic(NamedTuple):
    """The loss log(1 + exp(-y * A x))."""

    signs: np.ndarray

    def value(self, residual: float, row: int) -> float:
        miss = side(self.signs[row]) * residual - 1.0
        return abs(self.signs[row]) * (max(miss, 0.0) + math.log1p(math.exp(-abs(miss))))

    def chance_of_error(self, residual: float, row: int) -> float:
        miss = side(self.signs[row]) * residual - 1.0
        odds = math.exp(-abs(miss))
        return (1.0 if miss > 0.0 else odds) / (1.0 + odds)

    def slope(self, residual: float, row: int) -> float:
        return self.signs[row] * self.chance_of_error(residual, row)

    def curvature(self, residual: float, row: int) -> float:
        odds = math.exp(-abs(side(self.signs[row]) * residual - 1.0))
        return abs(self.signs[row]) * odds / (1.0 + odds) ** 2

    def bound(self, row: int) -> float:
        return 0.25 * abs(self.signs[row])

    def rise(self, residual: float, change: float, row: int) -> float:
        if abs(change) > 8.0:
            return self.value(residual + change, row) - self.value(residual, row)
        growth = self.chance_of_error(residual, row) * math.expm1(side(self.signs[row]) * change)
        return abs(self.signs[row]) * math.log1p(growth)

    def fenchel_gap(self, residual: float, dual: float, row: int) -> float:
        weight, miss = abs(self.signs[row]), side(self.signs[row]) * residual - 1.0
        chance = abs(dual) / weight if weight != 0.0 else 0.0
        return self.value(residual, row) + weight * (negative_entropy(chance) - chance * miss)

    @property
    def largest_slope(self) -> float:
        return 1.0

    def fetch_row(self, row: int) -> None:
        prefetch_far(self.signs, row)

    def for_rows(self, rows: Rows) -> Self:
        return self._replace(signs=self.signs[rows])

    def dual_gap(self, value: float, scale: float, offset: float) -> float:
        """The share is convex in the scale: `value` at 0, and nothing at 1."""
        return (1.0 - scale) * value


@with_kernel_methods
class SquaredHinge(NamedTuple):
    """The loss max(0, 1 - y * A x) ** 2 / 2."""

    signs: np.ndarray

    def shortfall(self, residual: float, row: int) -> float:
        return 0.0 if self.signs[row] * residual <= 0.0 else residual

    def value(self, residual: float, row: int) -> float:
        return 0.5 * abs(self.signs[row]) * self.shortfall(residual, row) ** 2

    def slope(self, residual: float, row: int) -> float:
        return abs(self.signs[row]) * self.shortfall(residual, row)

    def curvature(self, residual: float, row: int) -> float:
        return self.bound(row) if self.signs[row] * residual > 0.0 else 0.0

    def bound(self, row: int) -> float:
        return 1.0 * abs(self.signs[row])

    def rise(self, residual: float, change: float, row: int) -> float:
        before, after = self.shortfall(residual, row), self.shortfall(residual + change, row)
        move = change if before != 0.0 and after != 0.0 else after - before
        return abs(self.signs[row]) * move * (before + 0.5 * move)

    def fenchel_gap(self, residual: float, dual: float, row: int) -> float:
        weight, shortfall = abs(self.signs[row]), self.shortfall(residual, row)
        if weight == 0.0:
            return 0.0
        return 0.5 * weight * (shortfall - dual / weight) ** 2 + dual * (shortfall - residual)

    @property
    def largest_slope(self) -> float:
        return math.inf

    def fetch_row(self, row: int) -> None:
        prefetch_far(self.signs, row)

    def for_rows(self, rows: Rows) -> Self:
        return self._replace(signs=self.signs[rows])

    def dual_gap(self, value: float, scale: float, offset: float) -> float:
        return (1.0 - scale) ** 2 * value


@with_kernel_methods
class Hinge(NamedTuple):
    """The loss max(0, 1 - y * A x). It has no slope at its kink, so no sweep can take it."""

    signs: np.ndarray

    def value(self, residual: float, row: int) -> float:
        return max(self.signs[row] * residual, 0.0)

    def fenchel_gap(self, residual: float, dual: float, row: int) -> float:
        return self.value(residual, row) - dual * residual

    @property
    def largest_slope(self) -> float:
        return 1.0


SQUARE = Square()
Quadratic = Square | Weighted
Loss = Quadratic | Logistic | SquaredHinge
AnyLoss = Loss | Hinge
CLASSIFIERS: dict[str, type[Logistic | SquaredHinge]] = {
    "logistic": Logistic,
    "squared-hinge": SquaredHinge,
}
HINGE = "hinge"
"""Not smooth, so it is solved through its dual: see `duals`."""
LOSSES = ("square", *CLASSIFIERS, HINGE)


def smoothness(loss: str) -> float:
    """The factor in L_i = factor * ||a_i|| ** 2."""
    return (CLASSIFIERS[loss](np.ones(1)) if loss in CLASSIFIERS else SQUARE).bound(0)


def row_weights(loss: AnyLoss) -> np.ndarray | None:
    """With the labels' signs, if any. None where each is 1."""
    weights = None if isinstance(loss, Square) else loss[0]
    return weights if weights is not None and weights.dtype.kind == "f" else None


def total_bound(loss: Loss, rows: int) -> float:
    """The sum of the rows' bounds."""
    if (weights := row_weights(loss)) is None:
        return rows * loss.bound(0)
    return float(np.abs(weights).sum()) * type(loss)(np.ones(1)).bound(0)  # type: ignore[arg-type]
