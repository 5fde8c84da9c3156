"""The columns that are in memory: those kept from earlier blocks, and then the newcomers."""

import numpy as np

from pcdm_ooc.matrices.base import ColumnStore, Matrix
from pcdm_ooc.objectives.penalties import Penalty
from pcdm_ooc.objectives.penalties.group import block_sums
from pcdm_ooc.solvers.working_set.pool import COLUMN_WEIGHT, best_within
from pcdm_ooc.storage.problem import Problem

# On text, a column's gain foretells its next few, and no more. Anything from 0.3 to 0.8 does.
_DECAY = 0.5


class Cache:
    """A column weighs its entries and `COLUMN_WEIGHT` more. Groups stay whole."""

    def __init__(self, problem: Problem, capacity: int) -> None:
        self.capacity = min(capacity, problem.entries + COLUMN_WEIGHT * problem.cols)
        cols = min(self.capacity // COLUMN_WEIGHT, problem.cols)
        self._store = ColumnStore(problem.no_columns, cols, min(self.capacity, problem.entries))
        self._numbers, self._gains = np.empty(cols, np.int64), np.empty(cols)
        self.is_held = np.zeros(problem.cols, bool)

    @property
    def columns(self) -> Matrix:
        return self._store.columns

    @property
    def numbers(self) -> np.ndarray:
        """Each column's number in the problem."""
        return self._numbers[: self._store.count]

    @property
    def weight(self) -> int:
        return self.columns.size + COLUMN_WEIGHT * self._store.count

    def add(self, source: Matrix, chosen: np.ndarray, first: int) -> None:
        """`first` is the problem's number for the source's column 0. They must fit."""
        new = slice(self._store.count, self._store.count + len(chosen))
        self._store.append(source, chosen)
        self._numbers[new], self._gains[new] = first + chosen, 0.0
        self.is_held[first + chosen] = True

    def note_gains(self, gains: np.ndarray) -> None:
        """How much each column has just lowered the objective, about."""
        own = self._gains[: len(gains)]
        own *= _DECAY
        own += gains

    def shrink_to(self, weight: int, penalty: Penalty) -> None:
        """Keep the columns that have lately gained the most for their weight."""
        own, gains = penalty.for_columns(self.numbers), self._gains[: self._store.count]
        weights = self.columns.lengths() + COLUMN_WEIGHT
        if own.bounds is not None:
            gains, weights = (block_sums(own.bounds, values) for values in (gains, weights))
        movers = np.flatnonzero(gains > 0)
        ranks = gains[movers] / weights[movers]
        kept = movers[best_within(self.columns, own, movers, ranks, weight)]
        self.is_held[self.numbers] = False
        self._store.keep(kept)
        for array in (self._numbers, self._gains):
            array[: len(kept)] = array[kept]
        self.is_held[self.numbers] = True
