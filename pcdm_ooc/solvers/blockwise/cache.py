"""The columns that are in memory: those kept from earlier blocks, and then the newcomers."""

import numpy as np

from pcdm_ooc.matrices.base import Matrix
from pcdm_ooc.objectives.penalties import Penalty
from pcdm_ooc.objectives.penalties.group import block_sums, covered_blocks
from pcdm_ooc.solvers.working_set.pool import COLUMN_WEIGHT
from pcdm_ooc.storage.problem import Problem

# On text, a column's gain foretells its next few, and no more. Anything from 0.3 to 0.8 does.
_DECAY = 0.5
# The share of the cache that is kept. More saves passes, but each column kept is swept again, so
# the share falls while those columns gain far less for their weight than the newcomers do.
_LEAST_SHARE, _MOST_SHARE, _LEAST_YIELD = 0.05, 0.7, 0.1
_MOST_LOOSE_SHARE = 0.9  # dropping fewer would not repay the copying
_SAMPLE = 1 << 13


class Cache:
    """A column weighs its entries and `COLUMN_WEIGHT` more. Groups stay whole."""

    def __init__(self, problem: Problem, capacity: int) -> None:
        self.capacity = min(capacity, problem.entries + COLUMN_WEIGHT * problem.cols)
        cols = min(self.capacity // COLUMN_WEIGHT, problem.cols)
        self._store = problem.no_columns.new_store(cols, min(self.capacity, problem.entries))
        self._numbers, self._gains = np.empty(cols, np.int64), np.empty(cols)
        self.is_held, self.is_loose = np.zeros((2, problem.cols), bool)
        """For every column: whether it is here, and whether it could move when last read."""
        self._kept, self._share = 0, _MOST_SHARE / 2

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
        own, kept = self._gains[: len(gains)], self.columns.part(slice(0, self._kept))
        own *= _DECAY
        own += gains
        weight = kept.size + COLUMN_WEIGHT * kept.cols
        if 0 < weight < self.weight:
            old, new = gains[: kept.cols].sum(), gains[kept.cols :].sum()
            pays = old / weight >= _LEAST_YIELD * new / (self.weight - weight)
            self._share = min(max(self._share * (1.3 if pays else 0.7), _LEAST_SHARE), _MOST_SHARE)

    def shrink(self, penalty: Penalty, room: int = 0) -> None:
        """Keep the columns that have lately gained the most for their weight, and leave `room`."""
        most = min(int(self._share * self.capacity), self.capacity - room)
        bounds, gains = penalty.for_columns(self.numbers).bounds, self._gains[: self._store.count]
        weights = self.columns.lengths() + COLUMN_WEIGHT
        ranks = block_sums(bounds, gains) / block_sums(bounds, weights)
        # A sample's order gives the threshold: sorting them all would take as long as a sweep.
        stride = len(ranks) // _SAMPLE + 1
        order = stride * np.argsort(-ranks[::stride])
        fitting = np.searchsorted(stride * np.cumsum(weights[order]), most, side="right")
        is_kept = ranks > (ranks[order[fitting]] if fitting < len(order) else 0.0)
        is_kept &= np.cumsum(weights * is_kept) <= most
        self._keep(np.flatnonzero(covered_blocks(bounds, is_kept)))
        self._kept = self._store.count

    def drop_firm(self) -> None:
        """Let go of the columns that were last seen firmly held, if they are enough to matter."""
        loose = np.flatnonzero(self.is_loose[self.numbers])
        if len(loose) < _MOST_LOOSE_SHARE * self._store.count:
            self._kept = int(np.searchsorted(loose, self._kept))
            self._keep(loose)

    def _keep(self, kept: np.ndarray) -> None:
        self.is_held[self.numbers] = False
        self._store.keep(kept)
        for array in (self._numbers, self._gains):
            array[: len(kept)] = array[kept]
        self.is_held[self.numbers] = True
