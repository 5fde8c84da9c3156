"""Some columns, arranged by rows.

A product with A.T @ diag(weights) @ A then reads each row once, skips those of no weight, and
reads at random only from vectors that are as short as a row.
"""

import functools
import math
from typing import Any, NamedTuple, cast

import numpy as np

from pcdm_ooc.machine.jit import kernel, unsigned
from pcdm_ooc.machine.threads import Heartbeat, ThreadPool, spans
from pcdm_ooc.matrices.base import Matrix, returnable
from pcdm_ooc.matrices.dense import Dense
from pcdm_ooc.matrices.pattern import Pattern
from pcdm_ooc.matrices.products import CACHED_ROWS, ONE, PLAIN, column_dot, first_from
from pcdm_ooc.matrices.sparse import Sparse

_ENTRIES_A_SLAB, _ENTRIES_A_COLUMN = 1 << 18, 32  # finding a column's stretch costs some entries
_ENTRIES_A_THREAD, _ENTRIES_A_HEARTBEAT = 1 << 17, 1 << 25
_PRODUCTS_A_COPY, _SHORTEST_ROW, _FLOAT32_DIGITS = 10, 12, 50
_NONE = unsigned(0)
_TWO, _ROWS_A_LINE, _COLS_A_LINE = map(unsigned, (2, 8, 16))


@kernel
def find_row(columns: Matrix, row: int, out: np.ndarray) -> None:
    """Find each column's first entry in that row or a later one. Its rows must ascend."""
    for i in range(len(out)):
        out[i] = first_from(columns, i, row)


class Slab(NamedTuple):
    """Some consecutive rows, which hold entries starts[i] to stops[i] of column i."""

    first_row: np.uint64
    starts: np.ndarray
    stops: np.ndarray

    @classmethod
    def of(cls, columns: Matrix, rows: slice) -> "Slab":
        slab = cls(np.uint64(rows.start), *np.empty((2, columns.cols), np.uint64))
        find_row(columns, rows.start, slab.starts)
        find_row(columns, rows.stop, slab.stops)
        return slab

    @property
    def size(self) -> int:
        return int((self.stops - self.starts).sum())


@kernel
def sort_by_row(columns: Matrix, slab: Slab, out: Sparse) -> None:
    """Sort a slab by counting. An empty `out.data` stands for ones.

    `out.indptr` has two more items than the slab has rows: zeros, but for the first two, which say
    where the entries begin.
    """
    ends, first_row = out.indptr, slab.first_row
    for i in range(len(slab.starts)):
        start = columns.start_of(i)
        for k in range(slab.starts[i], slab.stops[i]):
            ends[columns.row_of(k, start) - first_row + _TWO] += ONE
    for row in range(2, len(ends)):
        ends[row] += ends[row - 1]
    for i in range(len(slab.starts)):
        start = columns.start_of(i)
        for k in range(slab.starts[i], slab.stops[i]):
            cursor = columns.row_of(k, start) - first_row + ONE
            place = ends[cursor]
            out.indices[place], ends[cursor] = i, place + ONE
            if len(out.data):
                out.data[place] = columns.entry(k)


def _slabs(columns: Matrix, rows: int, lanes: int) -> tuple[list[slice], list[slice]]:
    """Return the rows of each slab, and the slabs that come between two heartbeats."""
    each = max(_ENTRIES_A_SLAB, _ENTRIES_A_COLUMN * columns.cols * columns.is_scattered())
    slabs = spans(rows, -(-rows // (lanes * (columns.size // (lanes * each) + 1))))
    return slabs, spans(len(slabs), lanes * (_ENTRIES_A_HEARTBEAT // each + 1))


def transposed(
    columns: Sparse, rows: int, dtype: Any, threads: ThreadPool, heartbeat: Heartbeat
) -> Sparse:
    """Return the rows as columns, with values of that type unless they are all ones."""
    # One allocation gets huge pages, where many small ones would fault at every few entries.
    indptr, size = np.empty(rows + 1, np.uint64), columns.size
    values = returnable("values", size * bool(len(columns.data)), dtype)
    entries = returnable("indices", size, np.uint32), values

    def sort(span: slice) -> None:
        slab, ends = Slab.of(columns, span), np.zeros(span.stop - span.start + 2, np.uint64)
        ends[:2] = (slab.starts - columns.indptr[:-1]).sum()
        sort_by_row(columns, slab, Sparse(ends, *entries))
        indptr[span.start : span.stop + 1] = ends[:-1]

    slabs, batches = _slabs(columns, rows, _lanes(columns, threads))
    for batch in batches:
        threads.map(sort, slabs[batch])
        heartbeat()
    return (Sparse if len(values) else Pattern).of(indptr, *entries)


def compressed_rows(columns: Matrix, rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return where each row starts, and its nonzeros' columns and values, from any layout."""
    from scipy import sparse  # slow to import

    copy = sparse.csr_array(columns.to_scipy(rows))
    return copy.indptr, copy.indices, copy.data.astype(float, copy=False)


def _lanes(columns: Matrix, threads: ThreadPool) -> int:
    return max(min(threads.size, columns.size // _ENTRIES_A_THREAD), 1)


@kernel
def _add_products(
    rows: Matrix, weights: np.ndarray, direction: np.ndarray, shift: float, out: np.ndarray
) -> float:
    """Add up a product over the rows of A, which are `rows`' columns. Return their factors' sum."""
    total = 0.0
    for j in range(len(weights)):
        if weights[j] != 0.0:
            start = rows.start_of(j)
            factor = weights[j] * (column_dot(rows, j, PLAIN, direction, start, _NONE)[0] - shift)
            total += factor
            for k in range(start, rows.stop_of(j)):
                out[rows.row_of(k, start)] += factor * rows.entry(k)
    return total


class RowCopy:
    """It is in float32, so it serves only for steps that are checked against the true columns."""

    def __init__(
        self, columns: Matrix, rows: int, threads: ThreadPool, heartbeat: Heartbeat
    ) -> None:
        self._threads, self._heartbeat = threads, heartbeat
        self._lanes = _lanes(columns, threads)
        self._spans, self._batches = _slabs(columns, rows, self._lanes)
        self._sums = np.empty((self._lanes, columns.cols))
        if columns.is_scattered():
            whole: Matrix = transposed(cast(Sparse, columns), rows, np.float32, threads, heartbeat)
        else:
            table = returnable("values", columns.size, np.float32).reshape(rows, -1)
            slab_of = cast(Dense, columns).slab
            for batch in self._batches:
                threads.map(lambda s: _fill_table(slab_of(s), table[s]), self._spans[batch])
                heartbeat()
            whole = Dense.of_table(table.T)
        self._slabs = [whole.part(span) for span in self._spans]

    @staticmethod
    def products_to_repay(columns: Matrix, rows: int, skips_rows: bool) -> float:
        """Return how many products with the Hessian repay a copy: infinity if no number would.

        Each saves more if it `skips_rows`, as those of Newton's models can.
        """
        if columns.size < _SHORTEST_ROW * rows or columns.is_packed:
            return math.inf
        if not columns.is_scattered():
            return _PRODUCTS_A_COPY
        if columns.cols > CACHED_ROWS or (columns.cols > rows and not skips_rows):
            return math.inf
        return _PRODUCTS_A_COPY * (1 if skips_rows else 3)

    @staticmethod
    def can_hold(norms: np.ndarray) -> bool:
        """Return True if columns of these squared norms are well within the range of float32."""
        return bool(((norms == 0) | (abs(np.log10(norms)) < _FLOAT32_DIGITS)).all())

    @staticmethod
    def bytes_for(columns: Matrix, rows: int, threads: int) -> int:
        return (
            (4 + 4 * columns.is_scattered()) * columns.size + 32 * rows + 8 * threads * columns.cols
        )

    @functools.cached_property
    def row_sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's squared norm, and its number of entries."""

        def norms_of(slab: Matrix) -> np.ndarray:
            slab.fill_norms(PLAIN, norms := np.empty(slab.cols))
            return norms

        norms = np.concatenate(self._threads.map(norms_of, self._slabs, self._lanes))
        return norms, np.concatenate([slab.lengths() for slab in self._slabs])

    def product(
        self, weights: np.ndarray, direction: np.ndarray, shift: float
    ) -> tuple[np.ndarray, float]:
        """Return A.T @ u, in reused memory, and u's sum: u = weights * (A @ direction - shift)."""
        sums, numbers, total = self._sums, range(len(self._slabs)), 0.0

        def add(batch: slice, lane: int) -> float:  # fixed shares give the same sums each time
            if not batch.start:
                sums[lane] = 0.0
            return sum(
                _add_products(self._slabs[k], weights[self._spans[k]], direction, shift, sums[lane])
                for k in numbers[batch][lane :: self._lanes]
            )

        for batch in self._batches:
            self._heartbeat()
            total += sum(self._threads.map(functools.partial(add, batch), range(self._lanes)))
        for lane_sums in sums[1:]:
            sums[0] += lane_sums
        return sums[0], total


@kernel
def _fill_table(columns: Matrix, out: np.ndarray) -> None:
    """Copy a cache line of each row at a time, while the next one's columns are fetched."""
    cols = unsigned(out.shape[1])
    for first in range(_NONE, cols, _COLS_A_LINE):
        for row in range(np.uint64(len(out))):
            for i in range(first, min(first + _COLS_A_LINE, cols)):
                out[row, i] = columns.entry(columns.start_of(i) + row)
            for column in first + row % _ROWS_A_LINE, first + row % _ROWS_A_LINE + _ROWS_A_LINE:
                columns.prefetch_entry(
                    columns.start_of(min(column + _COLS_A_LINE, cols - ONE)) + row
                )
