"""Draw a sample of the rows during a pass, within a given memory."""

import dataclasses
from typing import Self

import numpy as np

from pcdm_ooc.solvers.slabs.reading import Slab, Tally
from pcdm_ooc.storage.labels import class_places

_THINNING = 0.8  # of a sample that has outgrown its room
_ROWS_A_CLASS = 4  # of each slab are kept, at the least, so that no class is missing


@dataclasses.dataclass(frozen=True)
class Sampling:
    """How rows are drawn. A row's chance is the sum of three terms, each worth about `rows` / 3.

    They are the same for all; its share of each column's squared norm; and its share of its class.
    So the few rows of a rare level or a rare class are all kept, and so is an outlier. The terms
    that no class sets are larger for a row that outweighs the others in its slab.
    """

    rows: float
    all_rows: int
    inverse_norms: np.ndarray
    """Of each of a tile's columns, or 0 for one that is not to count."""
    classes: list[float] | None
    room: int
    """The memory that each thread's part of the sample may take."""
    seed: int

    def chances(self, slab: Slab) -> np.ndarray:
        third, inverses, weights = self.rows / 3, self.inverse_norms[:, None], slab.facts.weights
        slab.tile.squared().multiply(inverses, shares := np.empty((slab.rows, 1)))
        even = (1 if self.classes else 2) / self.all_rows
        chances = third * (shares[:, 0] / (np.count_nonzero(inverses) or 1) + even)
        if weights.min() < (mean := weights.mean()):
            chances *= (1 + weights / mean) / 2
        if self.classes:
            places = class_places(slab.facts.targets, self.classes)
            counts = np.bincount(places, weights > 0).clip(1)
            wanted = max(third * slab.rows / self.all_rows / len(self.classes), _ROWS_A_CLASS)
            chances += (wanted / counts)[places]
        return np.fmin(chances, 1.0)


def _drawn(slab: Slab, chances: np.ndarray, random: np.random.Generator) -> list[Slab]:
    """Return a slab of any rows that are drawn, whose weights make up for the others."""
    is_kept = (random.random(slab.rows) < chances) & (slab.facts.weights > 0)
    if not len(chosen := np.flatnonzero(is_kept)):
        return []
    kept = slab.take(chosen)
    earlier = 1.0 if kept.chances is None else kept.chances
    rounded = (earlier * chances[chosen]).astype(np.float32)
    return [kept.reweighed(kept.facts.weights * earlier / rounded)._replace(chances=rounded)]


class Sample(Tally):
    """Drawn rows that are kept in memory."""

    def __init__(self, sampling: Sampling) -> None:
        self._sampling, self._room, self._kept_share = sampling, sampling.room, 1.0
        self._random = np.random.default_rng(sampling.seed)
        self.slabs: list[Slab] = []
        self._pieces: list[Slab] = []

    def add(self, slab: Slab) -> None:
        chances = self._kept_share * self._sampling.chances(slab)
        self._pieces += _drawn(slab, chances, self._random)
        if sum(piece.nbytes for piece in self._pieces) > self._room // 8:
            self.close()

    def close(self) -> None:
        """Make one slab of the latest pieces, and thin the sample if it is too large."""
        if self._pieces:
            self.slabs.append(self._pieces[0].joined(self._pieces[1:]))
            self._pieces = []
        while sum(slab.nbytes for slab in self.slabs) > self._room and self.slabs[1:]:
            self._kept_share *= _THINNING
            for slab in (self.slabs.pop(0) for _ in range(len(self.slabs))):
                self.slabs += _drawn(slab, np.full(slab.rows, _THINNING), self._random)

    def merge(self, other: Self) -> None:
        other.close()
        self.slabs, self._room = self.slabs + other.slabs, self._room + other._room
