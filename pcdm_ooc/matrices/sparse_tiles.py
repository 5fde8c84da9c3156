"""Tiles of sparse matrices, by rows or still by columns."""

import functools
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from pcdm_ooc.machine.jit import helper, kernel, unsigned
from pcdm_ooc.machine.threads import ALONE, no_heartbeat
from pcdm_ooc.matrices import lanes, products
from pcdm_ooc.matrices.by_rows import transposed
from pcdm_ooc.matrices.gram import is_quicker_as_table
from pcdm_ooc.matrices.sparse import Sparse
from pcdm_ooc.matrices.tiles import Coordinates, Tile

_SMALL_SHARE = 8  # with one row in so many or fewer, picking them out beats sorting them all
_SCATTER = np.arange(256) * 0x9E3779B9 % 2**32  # fractions of 2**32, which follow no row's length


@helper
def _list_pairs(
    rows: Sparse, j: int, pairs: Coordinates, places: np.ndarray, values: np.ndarray
) -> Any:
    """Fill in the rising places and the values of row j's pairs. Return how many there are."""
    count, stop, ones = unsigned(0), rows.stop_of(j), unsigned(len(pairs.firsts) - 2)
    for k in range(rows.start_of(j), stop + products.ONE):
        column = unsigned(rows.indices[k]) if k < stop else ones
        value = rows.entry(k) if k < stop else 1.0
        for place in range(pairs.firsts[column], pairs.firsts[column + products.ONE]):
            places[count], values[count], count = place, value, count + products.ONE
    return count


@kernel
def _spread_pairs(
    rows: Sparse, pairs: Coordinates, places: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    for j in range(len(out)):
        for k in range(_list_pairs(rows, j, pairs, places, values)):
            out[j, places[k]] = values[k]


@kernel
def _add_row_hessians(
    rows: Sparse,
    pairs: Coordinates,
    diagonal: np.ndarray,
    tie: np.ndarray,
    places: np.ndarray,
    work: np.ndarray,
    gram: np.ndarray,
) -> None:
    """A `tie` without lines stands for none."""
    values, pulls, outputs = work[0], work[1], work[2]
    for j in range(len(diagonal)):
        for k in range(_list_pairs(rows, j, pairs, places, values)):
            line, output = gram[places[k]], unsigned(pairs.outputs[places[k]])
            outputs[k], pulls[k] = output, values[k] * tie[j, output] if len(tie) else 0.0
            own, pull, same = values[k] * diagonal[j, output], pulls[k], outputs[k]
            for other in range(k + products.ONE):
                bend = own * values[other] if outputs[other] == same else 0.0
                line[places[other]] += bend - pull * pulls[other]


def _correlate(matrix: Sparse, table: np.ndarray, out: np.ndarray) -> None:
    if table.shape[1] == 1:
        matrix.correlate(table.ravel(), out.ravel())
    else:
        matrix.correlate_many(table, out)


def _subtract(matrix: Sparse, weights: np.ndarray, table: np.ndarray) -> None:
    if table.shape[1] == 1:
        matrix.subtract(np.arange(matrix.cols), weights.ravel(), table.ravel())
    else:
        lanes.subtract_many(matrix, weights, table.ravel(), 0, len(table))


class SparseTile(Tile):
    def __init__(self, by_rows: Sparse, cols: int) -> None:
        """Each column of `by_rows` is a row."""
        self._by_rows, self.rows, self.cols = by_rows, by_rows.cols, cols

    def _like(self, array: Any) -> Tile:
        """Return a tile of a CSR array, with values of the same type, and none if all are ones."""
        data = self._by_rows.data
        values = array.data[: array.nnz * (len(data) > 0 or not self._by_rows.size)]
        arrays = array.indptr.astype(np.int64), array.indices.astype(np.int32, copy=False)
        by_rows = self._by_rows.of(*arrays, values.astype(data.dtype, copy=False))
        return SparseTile(by_rows, array.shape[1])

    @property
    def nbytes(self) -> int:
        _, indices, data = self._by_rows
        each = indices.itemsize + data.itemsize * bool(len(data))
        return 8 * self.rows + each * self._by_rows.size

    def array(self) -> Any:
        return self._by_rows.to_scipy(self.cols).T

    def part(self, span: slice) -> Tile:
        return SparseTile(self._by_rows.part(span), self.cols)

    def take(self, chosen: np.ndarray) -> Tile:
        return SparseTile(self._by_rows.take(chosen), self.cols)

    def squared(self) -> Tile:
        if not len(self._by_rows.data):
            return self
        values = np.square(self._by_rows.entry_values(), dtype=np.float64)
        return SparseTile(self._by_rows.with_values(values), self.cols)

    def shifted(self, shifts: np.ndarray) -> Tile:
        values = self._by_rows.entry_values()
        values = values - shifts.astype(values.dtype)[self._by_rows.row_numbers()]
        return SparseTile(self._by_rows.with_values(values), self.cols)

    def is_empty(self) -> np.ndarray:
        self.squared().multiply(np.ones((self.cols, 1)), norms := np.empty((self.rows, 1)))
        return cast(np.ndarray, norms[:, 0] == 0)

    def multiply(self, table: np.ndarray, out: np.ndarray) -> None:
        _correlate(self._by_rows, table, out)

    def subtract_products(self, vectors: np.ndarray, table: np.ndarray) -> None:
        _subtract(self._by_rows, vectors, table)

    def spread(self, pairs: Coordinates) -> np.ndarray:
        cells = np.zeros((self.rows, size := len(pairs.columns)))
        _spread_pairs(self._by_rows, pairs, np.empty(size, np.uint64), np.empty(size), cells)
        return cells

    def add_hessian(
        self, pairs: Coordinates, diagonal: np.ndarray, tie: np.ndarray | None, gram: np.ndarray
    ) -> None:
        columns, size = self._by_rows.row_numbers(), len(gram)
        some = columns[_SCATTER * len(columns) >> 32] if len(columns) else columns
        each = (pairs.firsts[some + 1] - pairs.firsts[some]).sum() / max(len(some), 1)
        if is_quicker_as_table(self.rows, size, int(each * len(columns)) + self.rows):
            super().add_hessian(pairs, diagonal, tie, gram)
            return
        terms = diagonal, diagonal[:0] if tie is None else tie
        room = np.empty(size, np.uint64), np.empty((3, size))
        _add_row_hessians(self._by_rows, pairs, *terms, *room, gram)

    def joined(self, others: Sequence[Tile]) -> Tile:
        from scipy import sparse  # slow to import

        tiles = [cast(SparseTile, tile) for tile in (self, *others)]
        model = max(tiles, key=lambda tile: (len(tile._by_rows.data), tile._by_rows.size))
        return model._like(sparse.vstack([tile.array() for tile in tiles], "csr"))

    def beside(self, marks: np.ndarray) -> Tile:
        from scipy import sparse

        return self._like(sparse.hstack([self.array(), sparse.csr_array(marks)], "csr"))


@kernel
def _keep_rows(columns: Sparse, places: np.ndarray, out: Sparse) -> None:
    """Copy the entries of the rows whose places are not negative."""
    end = unsigned(0)
    for i in range(len(out.indptr) - 1):
        for k in range(columns.start_of(i), columns.stop_of(i)):
            if places[columns.indices[k]] >= 0:
                out.indices[end] = places[columns.indices[k]]
                if len(out.data):
                    out.data[end] = columns.entry(k)
                end += products.ONE
        out.indptr[i + 1] = end


class SparseTileByColumns(SparseTile):
    """Sorting by rows costs as much as several products, so it waits until it is needed."""

    def __init__(self, columns: Sparse, rows: int) -> None:
        self._columns, self.rows, self.cols = columns, rows, columns.cols

    @functools.cached_property
    def _by_rows(self) -> Sparse:  # type: ignore[override]
        return transposed(self._columns, self.rows, self._columns.data.dtype, ALONE, no_heartbeat)

    def part(self, span: slice) -> Tile:
        return self if span.stop - span.start == self.rows else super().part(span)

    def take(self, chosen: np.ndarray) -> Tile:
        if _SMALL_SHARE * len(chosen) > self.rows:
            return super().take(chosen)
        places, (indptr, indices, data) = np.full(self.rows, -1, np.int32), self._columns
        places[chosen], size = np.arange(len(chosen)), self._columns.size
        values = np.empty(size * bool(len(data)), data.dtype)
        _keep_rows(
            self._columns, places, kept := Sparse(0 * indptr, np.empty_like(indices), values)
        )
        by_columns = SparseTileByColumns(self._columns.of(*kept), len(chosen))
        return SparseTile(by_columns._by_rows, self.cols)

    def squared(self) -> Tile:
        squares = np.square(self._columns.data, dtype=np.float64)
        return SparseTileByColumns(self._columns.of(*self._columns[:2], squares), self.rows)

    def multiply(self, table: np.ndarray, out: np.ndarray) -> None:
        out[:] = 0.0
        _subtract(self._columns, -table, out)

    def subtract_products(self, vectors: np.ndarray, table: np.ndarray) -> None:
        _correlate(self._columns, vectors, sums := np.empty(table.shape))
        table -= sums
