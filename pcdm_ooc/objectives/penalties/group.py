"""The group penalty, on runs of consecutive columns."""

import math
from typing import NamedTuple, Self

import numpy as np

from pcdm_ooc.machine.jit import with_kernel_methods
from pcdm_ooc.objectives.penalties.base import SparsePenalty
from pcdm_ooc.objectives.penalties.factors import EVEN, Factors
from pcdm_ooc.objectives.penalties.parts import Parts


class _GroupFields(NamedTuple):
    lam: float
    group_starts: np.ndarray
    factors: Factors = EVEN


@with_kernel_methods
class Group(_GroupFields, SparsePenalty):
    """The penalty lam * ||x[group_starts[i] : group_starts[i + 1]]||, summed over i."""

    best_block_norm = "gram"

    def block_count(self, cols: int) -> int:
        return len(self.group_starts) - 1

    def threshold_of(self, i: int) -> float:
        return self.lam * self.factors.weight_of(self.group_starts[i])

    def shrunk(self, i: int, pull: float) -> float:
        """Return the part of a scaled correlation that the group's norm must hold back."""
        return pull

    def length_of(self, i: int, x: np.ndarray) -> float:
        total = 0.0
        for k in range(self.group_starts[i], self.group_starts[i + 1]):
            total += (self.factors.scale_of(k) * x[k]) ** 2
        return math.sqrt(total)

    def dual_norm_of(self, i: int, size: float) -> float:
        """Return the dual norm, given the length of the group's correlations over their scales."""
        return size / self.factors.weight_of(self.group_starts[i]) if size != 0.0 else 0.0

    def dual_norm_at(self, i: int, correlations: np.ndarray) -> float:
        squares = 0.0
        for k in range(self.group_starts[i], self.group_starts[i + 1]):
            squares += (correlations[k] / self.factors.scale_of(k)) ** 2
        return self.dual_norm_of(i, math.sqrt(squares))

    def value(self, i: int, x: np.ndarray) -> float:
        return self.threshold_of(i) * self.length_of(i, x)

    def value_difference(self, i: int, x: np.ndarray, moves: np.ndarray) -> float:
        return self.threshold_of(i) * self.growth_of(i, x, moves)

    def growth_of(self, i: int, x: np.ndarray, moves: np.ndarray) -> float:
        """Return how much the moves add to the group's length."""
        growth = after = 0.0
        for k in range(self.group_starts[i], self.group_starts[i + 1]):
            before, move = self.factors.scale_of(k) * x[k], self.factors.scale_of(k) * moves[k]
            growth += move * (2.0 * before + move)
            after += (before + move) ** 2
        lengths = self.length_of(i, x) + math.sqrt(after)
        return growth / lengths if lengths != 0.0 else 0.0

    def fenchel_gap(self, i: int, x: np.ndarray, correlations: np.ndarray) -> tuple[float, float]:
        alignment = 0.0
        for k in range(self.group_starts[i], self.group_starts[i + 1]):
            alignment += x[k] * correlations[k]
        return self.value(i, x) - alignment, self.dual_norm_at(i, correlations)

    @property
    def threshold(self) -> float:
        return self.lam

    @property
    def has_gap(self) -> bool:
        return not self.factors.has_zeros

    def for_columns(self, numbers: np.ndarray | slice) -> Self:
        """Return the penalty of some columns. They must be whole groups, each kept together."""
        if isinstance(numbers, slice):
            first, last = np.searchsorted(self.group_starts, [numbers.start, numbers.stop])
            bounds = self.group_starts[first : last + 1] - numbers.start
        else:
            owners = np.searchsorted(self.group_starts, numbers, side="right")
            bounds = np.flatnonzero(np.diff(owners, prepend=-1, append=-2))
        return self._replace(group_starts=bounds, factors=self.factors.for_columns(numbers))

    def is_free(self) -> np.ndarray | bool:
        return self.factors.weights == 0

    def parts(self, cols: int) -> Parts:
        weights, scales, _ = self.factors
        blocks = np.repeat(np.arange(self.block_count(cols)), np.diff(self.group_starts))
        return Parts.of(blocks, self.lam * weights, scales, 0.0, -math.inf, math.inf)

    def dual_norms(self, correlations: np.ndarray) -> np.ndarray:
        lengths = np.sqrt(self._sums((correlations / self.factors.scales) ** 2))
        return lengths / np.where(self.is_free(), np.inf, self.factors.weights)

    def _sums(self, terms: np.ndarray) -> np.ndarray:
        """Return, for each column, the sum of the values in its group."""
        return block_sums(self.group_starts, terms)

    def smooth_range(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        reach = np.where(self._sums(x * x) > 0, np.inf, 0.0)
        return -reach, reach

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return x * self.hessian_diagonal(x)

    def hessian_diagonal(self, x: np.ndarray) -> np.ndarray | float:
        weights, scales, _ = self.factors
        return self.lam * weights * scales**2 / np.sqrt(self._sums((scales * x) ** 2))

    def hessian_product(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        outward = self.factors.scales**2 * x
        along = self._sums(outward * direction) / self._sums(outward * x)
        return self.hessian_diagonal(x) * (direction - x * along)


def _over_blocks(operation: np.ufunc, bounds: np.ndarray | None, values: np.ndarray) -> np.ndarray:
    if bounds is None or not values.size:
        return values
    return np.repeat(operation.reduceat(values, bounds[:-1], axis=-1), np.diff(bounds), axis=-1)


def block_sums(bounds: np.ndarray | None, values: np.ndarray) -> np.ndarray:
    """Return, for each column, the sum of the values in its block."""
    return _over_blocks(np.add, bounds, values)


def block_maxima(bounds: np.ndarray | None, values: np.ndarray) -> np.ndarray:
    """Return, for each column, the largest value in its block."""
    return _over_blocks(np.maximum, bounds, values)


def touched_blocks(bounds: np.ndarray | None, is_marked: np.ndarray) -> np.ndarray:
    """Return a mask of all the columns of each block that has a marked column."""
    return _over_blocks(np.logical_or, bounds, is_marked)


def covered_blocks(bounds: np.ndarray | None, is_marked: np.ndarray) -> np.ndarray:
    """Return a mask of the columns of each block whose columns are all marked."""
    return _over_blocks(np.logical_and, bounds, is_marked)


def whole_blocks(bounds: np.ndarray | None, numbers: np.ndarray) -> np.ndarray:
    """Return all columns of the blocks that hold these ascending ones."""
    if bounds is None:
        return numbers
    owners = np.searchsorted(bounds, numbers, side="right") - 1
    owners = owners[np.diff(owners, prepend=-1) > 0]
    widths = bounds[owners + 1] - bounds[owners]
    return np.repeat(bounds[owners + 1] - np.cumsum(widths), widths) + np.arange(widths.sum())
