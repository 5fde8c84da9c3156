"""Columns copied into memory, in the order in which they were found. Groups stay whole."""

import numpy as np

from pcdm_ooc.machine import pages
from pcdm_ooc.matrices.base import Matrix
from pcdm_ooc.matrices.pieces import Piece
from pcdm_ooc.matrices.row_major import LARGEST_COPY
from pcdm_ooc.objectives.penalties import Penalty, SparsePenalty
from pcdm_ooc.objectives.penalties.group import covered_blocks, touched_blocks, whole_blocks
from pcdm_ooc.storage.problem import Problem

COLUMN_WEIGHT = 10
"""A column weighs its entries and so many more, for its number, score and sorting."""

_LEAST_ROOM = 1 << 21
_USUAL_SHARE = 1 / 16  # of the problem: a larger pool is not much quicker to look at than the files
_ROOM_PER_SUPPORT = 4
LARGEST_WHOLE = 1 << 22
_LONG_COLUMN = 64
_SMALL_POOL_BYTES = 1 << 25


class Pool:
    """Its arrays are as long as they could ever need to be, and cost memory only where written."""

    def __init__(
        self, problem: Problem, penalty: SparsePenalty, spare_bytes: int, is_mapped: bool
    ) -> None:
        whole = problem.entries + COLUMN_WEIGHT * problem.cols
        self.capacity = min(problem.entries_in(spare_bytes), whole)
        is_quick = whole <= LARGEST_WHOLE or problem.entries >= _LONG_COLUMN * problem.cols
        self.is_whole = is_mapped and is_quick and whole <= self.capacity
        """A problem of few columns is its own pool: nothing is copied, or left to scan."""
        self.is_closed = self.is_whole
        """Whether the columns outside, if any, are left to someone else."""
        self._whole_penalty = penalty
        if self.is_whole:
            self._numbers, self._scores = np.arange(problem.cols), np.empty(problem.cols)
            self._x, self._whole = np.zeros(problem.cols), problem.columns
            return
        cols = min(self.capacity // COLUMN_WEIGHT, problem.cols)
        # Huge pages would round each array of a small pool up beyond its budget.
        is_small = self.capacity * problem.entry_bytes < _SMALL_POOL_BYTES
        allocate = np.empty if is_small else pages.zeros
        self._numbers = allocate(cols, np.int64)
        self._scores, self._x = allocate(cols, np.float64), allocate(cols, np.float64)
        entries = min(self.capacity, problem.entries)
        self._store = problem.no_columns.new_store(cols, entries, lambda _, *own: allocate(*own))

    @property
    def count(self) -> int:
        return self._whole.cols if self.is_whole else self._store.count

    @property
    def numbers(self) -> np.ndarray:
        """Each column's number in the problem."""
        return self._numbers[: self.count]

    @property
    def scores(self) -> np.ndarray:
        return self._scores[: self.count]

    @property
    def x(self) -> np.ndarray:
        return self._x[: self.count]

    @property
    def columns(self) -> Matrix:
        return self._whole if self.is_whole else self._store.columns

    @property
    def penalty(self) -> SparsePenalty:
        penalty = self._whole_penalty
        return penalty if self.is_whole else penalty.for_columns(self.numbers)

    def is_in_support(self) -> np.ndarray:
        """A free column always counts: no dual norm can say that it may stay out."""
        penalty, is_in = self.penalty, self.x != 0
        if not penalty.has_gap:
            is_in |= penalty.is_free()
        return touched_blocks(penalty.bounds, is_in)

    def clear(self) -> None:
        self._store.count = 0

    def take_up(self, penalty: SparsePenalty, x: Piece) -> None:
        """The columns of x must be here."""
        self._whole_penalty, self.x[:] = penalty, 0.0
        self.x[self.places_of(x[0])] = x[1]

    def usual_room(self, problem: Problem, support_weight: int) -> int:
        """The weight that it pays to fill."""
        share = int(_USUAL_SHARE * (problem.entries + COLUMN_WEIGHT * problem.cols))
        share = max(share, _ROOM_PER_SUPPORT * support_weight)
        if not problem.layout.is_walkable:
            share = min(share, max(int(LARGEST_COPY * problem.entries), 5 * support_weight // 4))
        return min(max(_LEAST_ROOM, share), self.capacity)

    def support_weight(self) -> int:
        return weight_of(self.columns, np.flatnonzero(self.is_in_support()))

    @property
    def weight(self) -> int:
        return self.columns.size + COLUMN_WEIGHT * self.count

    def add(
        self, source: Matrix, chosen: np.ndarray, numbers: np.ndarray, scores: np.ndarray
    ) -> None:
        """The caller sees that they fit."""
        new = slice(self.count, self.count + len(chosen))
        self._store.append(source, chosen)
        self._numbers[new], self._scores[new], self._x[new] = numbers, scores, 0.0

    def shrink_to(self, weight: int) -> tuple[np.ndarray, float]:
        """Keep the support, and the best of the rest up to this weight in all.

        Return the numbers of the columns dropped, and the best score among them.
        """
        is_kept = self.is_in_support()
        ranks, everything = np.where(is_kept, np.inf, self.scores), np.arange(self.count)
        is_kept |= best_within(self.columns, self.penalty, everything, ranks, weight)
        dropped = self.numbers[~is_kept], float(self.scores[~is_kept].max(initial=-np.inf))
        self.keep(is_kept)
        return dropped

    def keep(self, is_kept: np.ndarray) -> None:
        """They stay in their order."""
        if len(kept := np.flatnonzero(is_kept)) < self.count:
            self._store.keep(kept)
            for array in (self._numbers, self._scores, self._x):
                array[: len(kept)] = array[kept]

    def places_of(self, numbers: np.ndarray) -> np.ndarray:
        """-1 for a column that is not here."""
        if self.is_whole:
            return numbers
        if not self.count:
            return np.full(len(numbers), -1)
        order = np.argsort(self.numbers, kind="stable")
        places = order[np.searchsorted(self.numbers[order], numbers).clip(max=self.count - 1)]
        return np.where(self.numbers[places] == numbers, places, -1)


def needed_columns(penalty: SparsePenalty, support: np.ndarray) -> np.ndarray:
    """The whole blocks of a support, and the free columns."""
    support = whole_blocks(penalty.bounds, support)
    return support if penalty.has_gap else np.union1d(support, np.flatnonzero(penalty.is_free()))


def weight_of(columns: Matrix, chosen: np.ndarray) -> int:
    return int(columns.lengths(chosen).sum()) + COLUMN_WEIGHT * len(chosen)


def best_within(
    columns: Matrix, penalty: Penalty, chosen: np.ndarray, scores: np.ndarray, weight: int
) -> np.ndarray:
    """Marks the best scores among `chosen`, for as long as their whole blocks fit a weight."""
    order = np.argsort(-scores, kind="stable")
    weights = np.cumsum(columns.lengths(chosen[order]) + COLUMN_WEIGHT)
    is_taken = np.zeros(len(chosen), bool)
    is_taken[order[: np.searchsorted(weights, weight, side="right")]] = True
    return covered_blocks(penalty.for_columns(chosen).bounds, is_taken)
