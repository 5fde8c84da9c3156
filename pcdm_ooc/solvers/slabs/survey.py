"""The first pass over the slabs, which finds the columns' moments in each fold's training rows."""

from typing import Any, NamedTuple, Self

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.matrices.products import ROUNDING_OF_SUMS
from pcdm_ooc.solvers.slabs.reading import NO_FOLD, Slab, Tally
from pcdm_ooc.solvers.slabs.sampling import Sample, Sampling
from pcdm_ooc.storage.folds import first_left_out, is_trained_on
from pcdm_ooc.storage.labels import class_places


class Training(NamedTuple):
    """The columns as one fold's training rows show them, in the order of x."""

    fold: int
    parts: np.ndarray
    """Whether it trains on the rows of no fold, and then on those of each."""
    total: float
    """The rows' weight."""
    class_totals: np.ndarray
    means: np.ndarray
    norms: np.ndarray
    """The weighted squared distances from the means."""
    embedding: Any
    """The sparse matrix that turns x, with the intercepts after it, into a table for a tile.

    It puts the columns in their stored order, and brings the gaps to this fold's means. It is
    None where it would change nothing.
    """

    def table_of(self, lines: np.ndarray) -> np.ndarray:
        """Return a tile's table, from a line for each column of x and one for the intercepts."""
        return lines if self.embedding is None else self.embedding @ lines

    def correlations_of(self, table: np.ndarray) -> np.ndarray:
        """Return the correlations of x and the intercepts, from those of a tile's columns."""
        return table if self.embedding is None else self.embedding.T @ table


class Fills(NamedTuple):
    """What the gaps of the first columns hold in a tile, and what they should hold."""

    stored: np.ndarray
    wanted: np.ndarray
    """In the fit to all the rows."""
    unknown: np.ndarray
    """In a fold that has no value of the column at all."""


class Survey(Tally):
    """The columns' weighted sums and sums of squares, in a lane for each fold. It also samples."""

    def __init__(
        self, folds: int, is_forward: bool, sampling: Sampling, class_factors: np.ndarray | None
    ) -> None:
        """Given `class_factors`, it has as many lanes again, for the weights without them."""
        self._is_forward = is_forward
        self.sample, self._classes, self._factors = (
            Sample(sampling),
            sampling.classes,
            class_factors,
        )
        self._folds = np.append(NO_FOLD, np.arange(folds))
        lanes = len(self._folds) * (1 if class_factors is None else 2)
        self._sums, self._squares = np.zeros((2, len(sampling.inverse_norms) + 1, lanes))
        self._cells = np.zeros((folds + 2, len(sampling.classes or [0])))
        """The weight of each fold's own rows in each class. The first line is for those of none."""

    @property
    def nbytes(self) -> int:
        return self._sums.nbytes + self._squares.nbytes

    def add(self, slab: Slab) -> None:
        self.sample.add(slab)
        for part in slab.parts(self._sums.shape[1]):
            targets, weights, _, folds, firsts = part.facts
            places = class_places(targets, self._classes) if self._classes else np.intp(0)
            cells = np.bincount((folds + 1) * np.intp(self._cells.shape[1]) + places, weights)
            self._cells.ravel()[: len(cells)] += cells
            lanes = is_trained_on(folds[:, None], firsts[:, None], self._folds) * -weights[:, None]
            if self._factors is not None:
                lanes = np.hstack([lanes, lanes / self._factors[places, None]])
            part.tile.subtract_products(lanes, self._sums[:-1])
            part.tile.squared().subtract_products(lanes, self._squares[:-1])
            self._sums[-1] -= np.ones(part.rows) @ lanes

    def merge(self, other: Self) -> None:
        self.sample.merge(other.sample)
        self._sums += other._sums
        self._squares += other._squares
        self._cells += other._cells

    def training(self, fold: int, order: np.ndarray | None, fills: Fills) -> Training:
        """Return what the fold trains on. `order` has the stored column for each of x's."""
        lane, gaps = max(fold + 1, 0), len(fills.stored)
        cols, total = len(self._sums) - 1 - gaps, float(self._sums[-1, lane])
        if not total:
            raise InputError(f"fold {fold + 1} has no row with a weight to train on")
        wanted = fills.wanted if fold == NO_FOLD else self._means_of_known(lane, fills)
        sums, squares = self._sums[:cols, lane].copy(), self._squares[:cols, lane].copy()
        sums[:gaps] += (wanted - fills.stored) * self._sums[cols:-1, lane]
        squares[:gaps] += (wanted**2 - fills.stored**2) * self._sums[cols:-1, lane]
        if not np.isfinite(squares).all():
            raise InputError("a column's variance overflows: scale values above 1e150 down")
        norms = squares - sums * (means := sums / total)
        norms[norms <= ROUNDING_OF_SUMS * squares] = 0.0
        folds = np.arange(-1, len(self._cells) - 1)
        is_trained = is_trained_on(folds, first_left_out(folds, self._is_forward), fold)
        if order is not None:
            means, norms = means[order], norms[order]
        embedding = _embedding(cols, order, wanted - fills.stored)
        class_totals = self._cells[is_trained].sum(axis=0)
        return Training(fold, is_trained, total, class_totals, means, norms, embedding)

    def _means_of_known(self, lane: int, fills: Fills) -> np.ndarray:
        sums, gaps = self._sums[:, lane - len(self._folds)], len(fills.stored)
        missing = sums[len(sums) - 1 - gaps : -1]
        is_known = (known := sums[-1] - missing) > ROUNDING_OF_SUMS * sums[-1]
        totals = sums[:gaps] - fills.stored * missing
        return np.divide(totals, known, out=fills.unknown.copy(), where=is_known)


def _embedding(cols: int, order: np.ndarray | None, changes: np.ndarray) -> Any:
    if order is None and not len(changes):
        return None
    from scipy import sparse  # slow to import

    gaps, same = np.arange(len(changes)), np.arange(cols + 1)
    rows = np.concatenate([same[:-1], [cols + len(gaps)], cols + gaps])
    matrix = sparse.csc_array(
        (np.append(np.ones(cols + 1), changes), (rows, np.append(same, gaps)))
    )
    return matrix if order is None else matrix[:, np.append(order, cols)]
