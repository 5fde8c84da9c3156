"""Dense columns of an array in C's order, which is read where it lies.

A walk down one of its columns would fetch a cache line for each entry. So its products go along
the rows, over the whole stretch that the columns span, and a sweep gets a `walkable` copy.
"""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from pcdm_ooc.machine.jit import kernel, with_kernel_methods
from pcdm_ooc.machine.pages import read_only
from pcdm_ooc.machine.threads import ThreadPool, spans
from pcdm_ooc.matrices import panels
from pcdm_ooc.matrices.base import NO_MARKS, NO_VALUES, ColumnStore, Matrix, Room, fresh, share_out
from pcdm_ooc.matrices.dense import Dense, DenseCopies
from pcdm_ooc.matrices.full import FullColumns, turn
from pcdm_ooc.matrices.products import RowTerms

LARGEST_SIDE = (1 << 32) - 1
LARGEST_COPY = 0.125
"""The share of the array that a walkable copy may take, where a method has the choice."""
_SHIFT, _ROW_BITS = np.uint64(32), np.uint64(LARGEST_SIDE)
_STREAMED_COLS = 2048  # some pages of each row, or the processor would not fetch ahead
_LEAST_DENSITY = 1 / 24  # of chosen columns in their span: sparser ones are walked
_ROWS_A_TILE, _ENTRIES_A_THREAD = 64, 1 << 18


@with_kernel_methods
class RowMajor(Dense):
    """An entry's number holds its column in the upper half, and its row in the lower."""

    is_walkable = False

    @classmethod
    def of_table(cls, table: np.ndarray) -> Self:
        starts = np.arange(table.shape[1], dtype=np.uint64) << _SHIFT
        return cls(read_only(table.ravel("C")), starts, *map(np.uint64, table.shape))

    def entry(self, k: Any) -> float:
        return self.data[(k & _ROW_BITS) * self.stride + (k >> _SHIFT)]

    def prefetch_entry(self, k: Any) -> None:
        pass

    def _numbers(self) -> np.ndarray:
        return (self.starts >> _SHIFT).view(np.int64)

    def _span(self) -> tuple[np.ndarray, np.ndarray, int]:
        """Return where each row's stretch starts, the columns' places in that, and its width."""
        numbers, stride = self._numbers(), int(self.stride)
        first = int(numbers.min())
        starts = np.arange(first, first + int(self.height) * stride, stride).view(np.uint64)
        return starts, numbers - first, int(numbers.max()) + 1 - first

    def _is_thin(self) -> bool:
        return not self.cols or self.cols < _LEAST_DENSITY * np.ptp(self._numbers())

    def to_scipy(self, rows: int) -> np.ndarray:
        table = self.data[: rows * int(self.stride)].reshape(rows, -1)
        numbers = self._numbers()
        is_run = self.cols and (np.diff(numbers) == 1).all()
        return table[:, numbers[0] : numbers[-1] + 1] if is_run else table[:, numbers]

    def walkable(self, room: Room = fresh, threads: ThreadPool | None = None) -> Dense:
        rows = int(self.height)
        table = room("walkable", self.size, self.data.dtype).reshape(self.cols, rows)
        parts = spans(
            rows, _ROWS_A_TILE * (_ENTRIES_A_THREAD // (_ROWS_A_TILE * self.cols + 1) + 1)
        )
        each = threads.map if threads else map
        list(each(lambda part: _transpose(self, part.start, part.stop, table), parts))
        return Dense.of_table(table.T)

    def new_store(self, cols: int, entries: int, room: Room = fresh) -> ColumnStore:
        rows = int(self.height)
        cols = min(cols, entries // rows + 1)
        return _Copies(room("data", cols * rows, self.data.dtype).reshape(cols, rows))

    def scaled_rows(self, rows: np.ndarray, factors: np.ndarray, flat: np.ndarray) -> np.ndarray:
        table = flat.reshape(len(rows), self.cols)
        _scale_rows(self, rows.view(np.uint64), factors, self.starts >> _SHIFT, table)
        return table

    def fewest_cols(self, threads: int) -> int:
        parts = threads * (self.cols // (threads * _STREAMED_COLS))
        return -(-self.cols // max(parts, 1))  # one part shares its rows among the threads

    def _sums(
        self, factors: np.ndarray, weights: np.ndarray | None, pivot_row: int = -1
    ) -> np.ndarray:
        """Return the sums of `add_lines_and_squares`, and the pivots: a row's values, or zero."""
        starts, places, width = self._span()
        found = sums, squares, pivots = np.zeros((3, width))
        if pivot_row >= 0:
            pivots[:] = self.data[int(starts[pivot_row]) :][:width]
        panels.add_lines_and_squares(self.data, starts, factors, weights, pivots, sums, squares)
        return found[:, places]

    def _weights(self, loss: RowTerms) -> np.ndarray:
        _fill_weights(loss, weights := np.empty(int(self.height)))
        return weights

    def correlate(
        self,
        vector: np.ndarray,
        out: np.ndarray,
        threads: ThreadPool | None = None,
        norms: np.ndarray = NO_VALUES,
        is_skipped: np.ndarray = NO_MARKS,
    ) -> None:
        def of_slab(slab: Self, rows: slice) -> np.ndarray:
            sums = np.zeros((2, self.cols))
            if slab._is_thin():
                Matrix.correlate(
                    slab, vector[rows], sums[0], None, sums[1, : len(norms)], is_skipped
                )
            elif len(norms):
                sums = slab._sums(vector[rows], None)[:2]
            else:
                slab.correlate_many(vector[rows, None], sums[0, :, None])
            return sums

        sums = self._over_slabs(of_slab, threads)
        out[:], norms[:] = sums[0], sums[1, : len(norms)]

    def correlate_many(
        self, vectors: np.ndarray, out: np.ndarray, threads: ThreadPool | None = None
    ) -> None:
        def of_slab(slab: Self, rows: slice) -> np.ndarray:
            starts, places, width = slab._span()
            sums = np.zeros((vectors.shape[1], width))
            panels.subtract_lines(slab.data, starts, np.ascontiguousarray(vectors[rows].T), sums)
            return -sums.T[places]

        out[:] = self._over_slabs(of_slab, threads)

    def _over_slabs(
        self, work: Callable[[Self, slice], np.ndarray], threads: ThreadPool | None
    ) -> np.ndarray:
        """Add up what each idle thread finds in its share of the rows."""
        rows, count = (
            int(self.height),
            min(threads.idle, self.size // _ENTRIES_A_THREAD) if threads else 1,
        )
        if not threads or count <= 1:
            return work(self, slice(0, rows))
        return np.sum(
            threads.map(lambda s: work(self.slab(s), s), spans(rows, -(-rows // count))), 0
        )

    def subtract_many(
        self, weights: np.ndarray, lines: np.ndarray, threads: ThreadPool | None = None
    ) -> None:
        def subtract(span: slice) -> None:
            self.subtract(np.arange(self.cols), weights[:, span.start].copy(), lines[span.start])

        share_out(subtract, len(lines), 1, threads)

    def subtract(
        self, chosen: np.ndarray, weights: np.ndarray, residual: np.ndarray, shared: bool = False
    ) -> None:
        if (taken := self.take(chosen))._is_thin():
            FullColumns.subtract(self, chosen, weights, residual, shared)
            return
        starts, places, width = taken._span()
        spread, product = np.bincount(places, weights, width), np.empty(len(starts))
        panels.line_dots(self.data, starts, spread, product, NO_VALUES)
        with turn(shared):
            residual -= product

    def fill_norms(self, loss: RowTerms, out: np.ndarray) -> None:
        if self.cols:
            out[:] = self._sums(weights := self._weights(loss), weights)[1]

    def fill_moments(
        self, loss: RowTerms, total: float, means: np.ndarray, norms: np.ndarray
    ) -> None:
        if self.cols:
            weights = self._weights(loss)
            offsets, squares, pivots = self._sums(weights, weights, int((weights > 0).argmax()))
            means[:] = pivots + offsets / total
            norms[:] = np.maximum(squares - offsets * (offsets / total), 0.0)


@kernel
def _fill_weights(loss: RowTerms, out: np.ndarray) -> None:
    for row in range(len(out)):
        out[row] = loss.lipschitz(row)


@kernel
def _transpose(columns: RowMajor, first_row: int, stop_row: int, out: np.ndarray) -> None:
    """Copy by tiles, whose cache lines are still there when the next column wants them."""
    for top in range(first_row, stop_row, _ROWS_A_TILE):
        for i in range(len(out)):
            start, line = columns.start_of(i), out[i]
            for row in range(np.uint64(top), np.uint64(min(top + _ROWS_A_TILE, stop_row))):
                line[row] = columns.entry(start + row)


@kernel
def _scale_rows(
    columns: RowMajor, rows: np.ndarray, factors: np.ndarray, numbers: np.ndarray, out: np.ndarray
) -> None:
    for k in range(len(rows)):
        row, line, factor = columns.data[rows[k] * columns.stride :], out[k], factors[k]
        for i in range(len(numbers)):
            line[i] = factor * row[numbers[i]]


class _Copies(DenseCopies):
    """A store whose columns are turned into lines as they come."""

    def _copy(self, source: Any, chosen: np.ndarray, lines: np.ndarray) -> None:
        _transpose(source.take(chosen), 0, lines.shape[1], lines)
