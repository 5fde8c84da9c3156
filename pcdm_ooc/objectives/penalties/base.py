"""The interface of a penalty, and its sums over blocks."""

from typing import Any, ClassVar, Protocol, Self

import numpy as np

from pcdm_ooc.machine.jit import helper, kernel
from pcdm_ooc.objectives.penalties.factors import Factors
from pcdm_ooc.objectives.penalties.parts import Parts

LINEAR, L1, L2, LOWER, UPPER = range(5)
"""The lines of a penalty's `piecewise`."""


@helper
def growth_of_size(before: float, move: float) -> float:
    """Return |before + move| - |before|, accurate even for a tiny move."""
    if before * (before + move) > 0.0:
        return move if before > 0.0 else -move
    return abs(before + move) - abs(before)


class Penalty(Protocol):
    """The sum over blocks i of g_i(x_i), where g_i is convex. A block is a coordinate or a group.

    A penalty is a named tuple that subclasses this protocol and is marked `with_kernel_methods`.
    Methods that take a block `i` are compiled into kernels. The others take whole arrays.

    A column's *correlation* is its product with the loss's derivatives: minus the loss's partial
    derivative in that coordinate.
    """

    has_newton_model: ClassVar[bool] = True
    """Whether a quadratic model of it holds far enough to be worth a Newton step."""

    def block_count(self, cols: int) -> int:
        """Return how many blocks so many columns make."""
        return cols

    def value(self, i: int, x: np.ndarray) -> float:
        """Return g_i(x_i)."""

    def value_difference(self, i: int, x: np.ndarray, moves: np.ndarray) -> float:
        """Return g_i(x_i + moves_i) - g_i(x_i), accurate even for a tiny move."""

    def prox(self, i: int, before: float, correlation: float, curvature: float) -> float:
        """Return the proximal step of a single coordinate, from `before`.

        It is the u that minimises g_i(u) - correlation * t + curvature * t ** 2 / 2, where
        t = u - before. The steps of groups are in `solvers.kernels.partitions`.
        """

    def subdifferential_margin(self, i: int, x: float, correlation: float) -> float:
        """Return how far inside g_i's subdifferential at x a coordinate's correlation lies.

        Outside, it is minus the distance to the subdifferential, and x should move.
        """

    def fenchel_gap(self, i: int, x: np.ndarray, correlations: np.ndarray) -> tuple[float, float]:
        """Return g_i(x_i) + conjugate(correlation) - x_i * correlation, and the dual norm.

        Where the conjugate is infinite, it is left out, and the dual norm says how far the dual
        point must be scaled down. Elsewhere the dual norm may be given as 0.
        """

    @property
    def group_starts(self) -> np.ndarray | None:
        """Where each block starts, and where the last one stops. None for single coordinates."""
        return None

    @property
    def threshold(self) -> float:
        """The largest dual norm at which a block stays at zero."""
        return 0.0

    @property
    def has_gap(self) -> bool:
        """Whether scaling alone can make any dual point feasible."""
        return True

    def for_columns(self, numbers: np.ndarray | slice) -> Self:
        """Return the penalty of some columns, numbered from 0. They must make whole blocks."""

    def allows(self, x: np.ndarray) -> bool:
        """Return True if x is within the penalty's bounds."""
        return True

    def smooth_range(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how far down and up each coordinate can go before it meets a kink or a bound."""

    def piecewise(self, cols: int) -> np.ndarray:
        """Return the terms of linear * x + l1 * |x| + l2 * x ** 2 / 2, for lower <= x <= upper.

        The table has a line for each of those five terms, and an item for each coordinate.
        """

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Return the gradient. It and the Hessian need an x strictly within the smooth range."""

    def hessian_diagonal(self, x: np.ndarray) -> np.ndarray | float:
        """Return an estimate of the Hessian's diagonal, for a preconditioner."""

    def hessian_product(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Return the Hessian times a direction."""
        return self.hessian_diagonal(x) * direction


class SparsePenalty(Penalty, Protocol):
    """A penalty that users choose, and that can hold blocks at zero. The others are duals'."""

    best_block_norm: ClassVar[str | None] = None
    """The tightest bound on a group's Hessian whose prox it has, if it has groups."""

    @property
    def factors(self) -> Factors:
        """Each column's weight and scale."""

    @property
    def box(self) -> tuple[Any, Any]:
        """The least and the most that a coordinate may be: numbers, or an array of them."""
        return -np.inf, np.inf

    @property
    def is_polyhedral(self) -> bool:
        """Whether it is made of straight pieces, so that some optimum has independent columns."""
        return False

    def threshold_of(self, i: int) -> float:
        """Return the largest correlation, or length of a group's, that leaves block i at zero."""

    def dual_norm_of(self, i: int, size: float) -> float:
        """Return the least threshold that holds block i at zero, against such a correlation."""

    def dual_norms(self, correlations: np.ndarray) -> np.ndarray:
        """Return the dual norm at zero of each column's block. It may overwrite its argument.

        The last axis is the columns'. A free column has a dual norm of 0.
        """

    def is_free(self) -> np.ndarray | bool:
        """Return a mask of the columns that nothing penalises, or one answer for them all."""

    def parts(self, cols: int) -> Parts:
        """Return the penalty spelt out for each column."""


@kernel
def total_penalty(penalty: Penalty, x: np.ndarray) -> float:
    total = 0.0
    for i in range(penalty.block_count(len(x))):
        total += penalty.value(i, x)
    return total


@kernel
def total_penalty_difference(penalty: Penalty, x: np.ndarray, moves: np.ndarray) -> float:
    total = 0.0
    for i in range(penalty.block_count(len(x))):
        total += penalty.value_difference(i, x, moves)
    return total
