"""The group penalty, on runs of consecutive columns. Its methods are those of `Separable`."""

import math
from typing import NamedTuple, Self

import numpy as np

from pcdm_ooc.machine.jit import with_kernel_methods


@with_kernel_methods
class Group(NamedTuple):
    """The penalty lam * ||x[bounds[i] : bounds[i + 1]]||, summed over i."""

    lam: float
    bounds: np.ndarray

    def block_count(self, cols: int) -> int:
        return len(self.bounds) - 1

    def inner(self, i: int, left: np.ndarray, right: np.ndarray) -> float:
        total = 0.0
        for k in range(self.bounds[i], self.bounds[i + 1]):
            total += left[k] * right[k]
        return total

    def cost(self, i: int, x: np.ndarray) -> float:
        return self.lam * math.sqrt(self.inner(i, x, x))

    def cost_rise(self, i: int, x: np.ndarray, moves: np.ndarray) -> float:
        growth = after = 0.0
        for k in range(self.bounds[i], self.bounds[i + 1]):
            growth += moves[k] * (2.0 * x[k] + moves[k])
            after += (x[k] + moves[k]) ** 2
        lengths = math.sqrt(self.inner(i, x, x)) + math.sqrt(after)
        return self.lam * growth / lengths if lengths != 0.0 else 0.0

    def gap_share(self, i: int, x: np.ndarray, pulls: np.ndarray) -> tuple[float, float]:
        return self.cost(i, x) - self.inner(i, x, pulls), math.sqrt(self.inner(i, pulls, pulls))

    @property
    def threshold(self) -> float:
        return self.lam

    @property
    def has_gap(self) -> bool:
        return True

    def for_columns(self, numbers: np.ndarray | slice) -> Self:
        """A slice must hold whole groups. In an array, each group's columns must be together."""
        if isinstance(numbers, slice):
            first, last = np.searchsorted(self.bounds, [numbers.start, numbers.stop])
            return self._replace(bounds=self.bounds[first : last + 1] - numbers.start)
        owners = np.searchsorted(self.bounds, numbers, side="right")
        return self._replace(bounds=np.flatnonzero(np.diff(owners, prepend=-1, append=-2)))

    def _sums(self, terms: np.ndarray) -> np.ndarray:
        """For each column, the sum over its group."""
        return _over_blocks(np.add, self.bounds, terms)

    def smooth_range(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        reach = np.where(self._sums(x * x) > 0, np.inf, 0.0)
        return -reach, reach

    def derivative(self, x: np.ndarray) -> np.ndarray:
        return x * self.stiffness(x)

    def stiffness(self, x: np.ndarray) -> np.ndarray | float:
        return self.lam / np.sqrt(self._sums(x * x))

    def bend(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        squares = self._sums(x * x)
        return self.lam / np.sqrt(squares) * (direction - x * self._sums(x * direction) / squares)


def _over_blocks(operation: np.ufunc, bounds: np.ndarray | None, values: np.ndarray) -> np.ndarray:
    if bounds is None or not len(values):
        return values
    return np.repeat(operation.reduceat(values, bounds[:-1]), np.diff(bounds))


def touched_blocks(bounds: np.ndarray | None, is_marked: np.ndarray) -> np.ndarray:
    """Marks all columns of each block that has a marked one."""
    return _over_blocks(np.logical_or, bounds, is_marked)


def covered_blocks(bounds: np.ndarray | None, is_marked: np.ndarray) -> np.ndarray:
    """Keeps the marks only of blocks that are marked throughout."""
    return _over_blocks(np.logical_and, bounds, is_marked)


def longest_block(bounds: np.ndarray | None, values: np.ndarray) -> float:
    """The largest norm of a block, or infinity if one overflowed."""
    with np.errstate(all="ignore"):
        if bounds is None:
            longest = max(values.max(), -values.min())
        else:
            longest = np.sqrt(np.add.reduceat(values * values, bounds[:-1]).max())
    return math.inf if math.isnan(longest) else float(longest)


def whole_blocks(bounds: np.ndarray | None, numbers: np.ndarray) -> np.ndarray:
    """All columns of the blocks that hold these ascending ones."""
    if bounds is None:
        return numbers
    owners = np.searchsorted(bounds, numbers, side="right") - 1
    owners = owners[np.diff(owners, prepend=-1) > 0]
    widths = bounds[owners + 1] - bounds[owners]
    return np.repeat(bounds[owners + 1] - np.cumsum(widths), widths) + np.arange(widths.sum())
