"""Columns that are held in memory. Whoever uses the cache decides which to let go."""

from typing import Any

import numpy as np

from pcdm_ooc.machine import pages
from pcdm_ooc.matrices import Matrix
from pcdm_ooc.solvers.workspace import Workspace

COLUMN_WEIGHT = 10
"""A column's *weight* is its number of entries and this much more, for its number and score."""


def weight_of(columns: Matrix, chosen: np.ndarray) -> int:
    """Return the total weight of the chosen columns."""
    return int(columns.lengths(chosen).sum()) + COLUMN_WEIGHT * len(chosen)


def whole_weight(workspace: Workspace) -> int:
    """Return the weight of all the problem's columns."""
    return workspace.problem.entries + COLUMN_WEIGHT * workspace.cols


class ColumnCache:
    """Copies of columns in the order in which they were added, with a score and an x for each.

    The columns of a group, and the outputs of a column, must come and go together. The arrays are
    as long as they could ever need to be, and cost memory only where they are written.
    """

    def __init__(self, workspace: Workspace, capacity: int, is_whole: bool = False) -> None:
        """A cache that `is_whole` has every column of a mapped problem, and copies nothing."""
        self.capacity, self.is_whole = min(capacity, whole_weight(workspace)), is_whole
        self.unit_starts, problem = workspace.unit_starts, workspace.problem
        cols = min(self.capacity // COLUMN_WEIGHT, workspace.cols)
        # Huge pages would round each array of a small cache up beyond its budget.
        is_small = problem.bytes_of(self.capacity) < 16 * pages.HUGE_PAGE
        allocate = np.empty if is_small else pages.zeros
        self._scores, self._x = allocate(cols, np.float64), allocate(cols, np.float64)
        if is_whole:
            self._numbers, self._whole, self._x[:] = np.arange(cols), workspace.columns, 0.0
            return
        self._numbers, entries = allocate(cols, np.int64), min(self.capacity, problem.entries)
        self._store = workspace.view(workspace.reader.no_columns).new_store(
            cols, entries, lambda _, count, dtype: allocate(count, dtype)
        )

    @property
    def count(self) -> int:
        return self._whole.cols if self.is_whole else self._store.count

    @property
    def columns(self) -> Matrix:
        """A view of the columns, which is valid until the cache next changes."""
        return self._whole if self.is_whole else self._store.columns

    @property
    def numbers(self) -> np.ndarray:
        """Each column's number in the problem."""
        return self._numbers[: self.count]

    @property
    def scores(self) -> np.ndarray:
        """How much each column deserves its place, by the user's own measure."""
        return self._scores[: self.count]

    @property
    def x(self) -> np.ndarray:
        """Room for each column's coefficient. It is zero for a new column."""
        return self._x[: self.count]

    @property
    def weight(self) -> int:
        return self.columns.size + COLUMN_WEIGHT * self.count

    def add(self, source: Matrix, chosen: np.ndarray, numbers: np.ndarray, scores: Any) -> None:
        """Copy the chosen columns, which have these numbers in the problem. They must fit."""
        new = slice(self.count, self.count + len(chosen))
        self._store.append(source, chosen)
        self._numbers[new], self._scores[new], self._x[new] = numbers, scores, 0.0

    def keep(self, is_kept: np.ndarray) -> None:
        """Let go of all but the marked columns, which stay in their order."""
        if len(kept := np.flatnonzero(is_kept)) < self.count:
            self._store.keep(kept)
            for array in (self._numbers, self._scores, self._x):
                array[: len(kept)] = array[kept]

    def clear(self) -> None:
        self.keep(np.zeros(self.count, bool))

    def locate(self, numbers: np.ndarray) -> np.ndarray:
        """Return the place of each of these columns, or -1 for one that is not here."""
        if self.is_whole:
            return numbers
        if not self.count:
            return np.full(len(numbers), -1)
        order = np.argsort(self.numbers, kind="stable")
        places = order[np.searchsorted(self.numbers[order], numbers).clip(max=self.count - 1)]
        return np.where(self.numbers[places] == numbers, places, -1)
