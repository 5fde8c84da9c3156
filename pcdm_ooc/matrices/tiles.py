"""Some consecutive rows of a matrix, arranged for products with many vectors at once.

A *table* has a line for each column and an item for each vector. A tile is sparse or dense.
"""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from pcdm_ooc.machine.threads import spans
from pcdm_ooc.matrices.gram import slab_rows


class Coordinates(NamedTuple):
    """Some pairs of a column and an output, in order. The last column is one of ones."""

    columns: np.ndarray
    outputs: np.ndarray
    firsts: np.ndarray
    """Where each column's pairs start, and where the last one's stop."""

    @classmethod
    def of(cls, numbers: np.ndarray, cols: int, outputs: int) -> Self:
        """Return the pairs whose numbers are column * outputs + output. `cols` lacks the ones."""
        columns, own = np.divmod(numbers, outputs)
        counts = np.bincount(columns + 1, minlength=cols + 2)
        return cls(columns, own, counts.cumsum(dtype=np.uint64))


class Tile(abc.ABC):
    """So many `rows` of so many `cols`."""

    rows: int
    cols: int

    @property
    @abc.abstractmethod
    def nbytes(self) -> int:
        """The memory that a copy takes."""

    @abc.abstractmethod
    def array(self) -> Any:
        """Return the rows as a SciPy or NumPy array, which shares what memory it can."""

    @abc.abstractmethod
    def part(self, span: slice) -> "Tile":
        """Return a view of some consecutive rows."""

    @abc.abstractmethod
    def take(self, chosen: np.ndarray) -> "Tile":
        """Return a copy of the chosen rows, whose numbers must rise."""

    @abc.abstractmethod
    def squared(self) -> "Tile":
        """Return the squares of the entries."""

    @abc.abstractmethod
    def shifted(self, shifts: np.ndarray) -> "Tile":
        """Return each column less its shift, which must be 0 unless the column is full."""

    @abc.abstractmethod
    def is_empty(self) -> np.ndarray:
        """Mark the rows that have no nonzeros."""

    @abc.abstractmethod
    def multiply(self, table: np.ndarray, out: np.ndarray) -> None:
        """Fill `out` with A @ table."""

    @abc.abstractmethod
    def subtract_products(self, vectors: np.ndarray, table: np.ndarray) -> None:
        """Take A.T @ vectors off the table."""

    @abc.abstractmethod
    def spread(self, pairs: Coordinates) -> np.ndarray:
        """Return a new table that has each pair's column of the rows."""

    def add_hessian(
        self, pairs: Coordinates, diagonal: np.ndarray, tie: np.ndarray | None, gram: np.ndarray
    ) -> None:
        """Add the rows' second derivatives in the pairs to at least the lower triangle of `gram`.

        Those in row j's scores are diag(diagonal[j]), less the outer square of any tie[j].
        """
        for span in spans(self.rows, slab_rows(len(gram))):
            cells, roots = self.part(span).spread(pairs), np.sqrt(diagonal[span])
            if tie is None and roots.shape[1] == 1:
                cells *= roots
                gram += cells.T @ cells
                continue
            for output in np.unique(pairs.outputs):
                places = np.flatnonzero(pairs.outputs == output)
                own = cells.take(places, axis=1) * roots[:, output, None]
                gram[np.ix_(places, places)] += own.T @ own
            if tie is not None:
                cells *= tie[span].take(pairs.outputs, axis=1)
                gram -= cells.T @ cells

    def add_hessian_product(
        self, diagonal: np.ndarray, tie: np.ndarray | None, table: np.ndarray, out: np.ndarray
    ) -> None:
        """Add the product of that Hessian with a table. The last lines are for a column of ones."""
        self.multiply(table[:-1], change := np.empty(diagonal.shape))
        change += table[-1]
        pulls = 0.0 if tie is None else tie * np.einsum("ij,ij->i", tie, change)[:, None]
        change *= -diagonal
        change += pulls
        self.subtract_products(change, out[:-1])
        out[-1] -= np.ones(self.rows) @ change

    @abc.abstractmethod
    def joined(self, others: Sequence["Tile"]) -> "Tile":
        """Return these rows, and then those of the other tiles."""

    @abc.abstractmethod
    def beside(self, marks: np.ndarray) -> "Tile":
        """Return these columns, and then columns of ones where a table has marks."""


class DenseTile(Tile):
    def __init__(self, cells: np.ndarray) -> None:
        self._cells, (self.rows, self.cols) = cells.astype(np.float64, copy=False), cells.shape

    @property
    def nbytes(self) -> int:
        return self._cells.nbytes

    def array(self) -> np.ndarray:
        return self._cells

    def part(self, span: slice) -> Tile:
        return DenseTile(self._cells[span])

    def take(self, chosen: np.ndarray) -> Tile:
        return DenseTile(self._cells[chosen])

    def squared(self) -> Tile:
        return DenseTile(np.square(self._cells))

    def shifted(self, shifts: np.ndarray) -> Tile:
        return DenseTile(self._cells - shifts)

    def is_empty(self) -> np.ndarray:
        return np.logical_not(self._cells.any(axis=1))

    def multiply(self, table: np.ndarray, out: np.ndarray) -> None:
        np.matmul(self._cells, table, out=out)

    def subtract_products(self, vectors: np.ndarray, table: np.ndarray) -> None:
        table -= self._cells.T @ vectors

    def spread(self, pairs: Coordinates) -> np.ndarray:
        cells = self._cells[:, pairs.columns.clip(max=self.cols - 1)]
        cells[:, pairs.columns == self.cols] = 1.0
        return cells

    def joined(self, others: Sequence[Tile]) -> Tile:
        return DenseTile(np.vstack([tile.array() for tile in (self, *others)]))

    def beside(self, marks: np.ndarray) -> Tile:
        return DenseTile(np.hstack([self._cells, marks]))
