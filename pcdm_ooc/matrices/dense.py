"""Dense columns of an array in Fortran's order. Any choice of them is a view, not a copy."""

from typing import Any, NamedTuple, Self

import numpy as np

from pcdm_ooc.machine.intrinsics import prefetch_far
from pcdm_ooc.machine.jit import kernel, with_kernel_methods
from pcdm_ooc.machine.pages import read_only
from pcdm_ooc.machine.threads import ThreadPool, spans
from pcdm_ooc.matrices import panels
from pcdm_ooc.matrices.base import NO_MARKS, NO_VALUES, ColumnStore, Matrix, Room, fresh, share_out
from pcdm_ooc.matrices.full import ROWS_A_THREAD, FullColumns, turn

_CACHED_ITEMS = 1 << 15  # of many vectors, which then stay near the core while the columns go by


class _Fields(NamedTuple):
    data: np.ndarray
    starts: np.ndarray
    """Each column's first entry."""
    height: np.uint64
    stride: np.uint64
    """How far apart a column's entries lie in `data`."""


@with_kernel_methods
class Dense(_Fields, FullColumns):
    """A float for each entry."""

    name = "dense"

    @classmethod
    def of_table(cls, table: np.ndarray) -> Self:
        """Return the columns of an array, which is shared if it is in the layout's order."""
        starts = np.arange(table.shape[1], dtype=np.uint64) * np.uint64(len(table))
        return cls(read_only(table.ravel("F")), starts, np.uint64(len(table)), np.uint64(1))

    def start_of(self, i: int) -> Any:
        return self.starts[i]

    def stop_of(self, i: int) -> Any:
        return self.starts[i] + self.height

    def entry(self, k: Any) -> float:
        return self.data[k]

    def prefetch_start(self, i: int) -> None:
        prefetch_far(self.starts, i)

    def prefetch_entry(self, k: Any) -> None:
        prefetch_far(self.data, k)

    def with_values(self, values: np.ndarray | None = None) -> Matrix:
        values = self.entry_values() if values is None else values
        return Dense.of_table(values.reshape(self.cols, int(self.height)).T)

    def to_scipy(self, rows: int) -> np.ndarray:
        starts = self.starts.view(np.int64)
        if self.cols and (np.diff(starts) == rows).all():
            return self.data[starts[0] : starts[-1] + rows].reshape(self.cols, rows).T
        return np.lib.stride_tricks.sliding_window_view(self.data, rows)[starts].T

    def part(self, span: slice) -> Self:
        return type(self)(self.data, self.starts[span], self.height, self.stride)

    def take(
        self, chosen: np.ndarray, room: Room = fresh, threads: ThreadPool | None = None
    ) -> Self:
        return type(self)(self.data, self.starts[chosen], self.height, self.stride)

    def slab(self, rows: slice) -> Self:
        data = self.data[rows.start * int(self.stride) :]
        return type(self)(data, self.starts, np.uint64(rows.stop - rows.start), self.stride)

    def new_store(self, cols: int, entries: int, room: Room = fresh) -> ColumnStore:
        """Return views of this matrix's array or, if that is empty, room for copies."""
        if len(self.data):
            return _Views(self, room("starts", cols, np.uint64))
        rows = int(self.height)
        cols = min(cols, entries // rows + 1)
        return DenseCopies(room("data", cols * rows, self.data.dtype).reshape(cols, rows))

    def scaled_rows(self, rows: np.ndarray, factors: np.ndarray, flat: np.ndarray) -> np.ndarray:
        table = flat.reshape(self.cols, len(rows))
        _scale_rows(self, rows.view(np.uint64), factors, table)
        return table.T

    def fewest_cols(self, threads: int) -> int:
        return min(panels.PANEL, -(-self.cols // threads))

    def correlate(
        self,
        vector: np.ndarray,
        out: np.ndarray,
        threads: ThreadPool | None = None,
        norms: np.ndarray = NO_VALUES,
        is_skipped: np.ndarray = NO_MARKS,
    ) -> None:
        if not (len(is_skipped) and is_skipped.any()):
            panels.line_dots(self.data, self.starts, vector, out, norms)
            return
        chosen = np.flatnonzero(~is_skipped)
        sums = np.empty((2, len(chosen)))
        panels.line_dots(self.data, self.starts[chosen], vector, *sums)
        out[chosen], norms[chosen] = sums

    def correlate_many(
        self, vectors: np.ndarray, out: np.ndarray, threads: ThreadPool | None = None
    ) -> None:
        first, *others = spans(len(vectors), _slab_rows(vectors.shape[1]))
        panels.many_line_dots(self.data, self.starts, np.ascontiguousarray(vectors[first].T), out)
        for rows in others:
            self.slab(rows).correlate_many(vectors[rows], part := np.empty(out.shape))
            out += part

    def subtract_many(
        self, weights: np.ndarray, lines: np.ndarray, threads: ThreadPool | None = None
    ) -> None:
        factors = np.ascontiguousarray(weights.T)

        def subtract(rows: slice) -> None:
            part = np.ascontiguousarray(lines[:, rows])
            panels.subtract_lines(self.slab(rows).data, self.starts, factors, part)
            lines[:, rows] = part

        share_out(subtract, lines.shape[1], _slab_rows(len(lines)), threads)

    def subtract(
        self, chosen: np.ndarray, weights: np.ndarray, residual: np.ndarray, shared: bool = False
    ) -> None:
        with turn(shared):
            panels.subtract_lines(self.data, self.starts[chosen], weights[None], residual[None])


def _slab_rows(vectors: int) -> int:
    return max(_CACHED_ITEMS // vectors, ROWS_A_THREAD)


@kernel
def _scale_rows(columns: Dense, rows: np.ndarray, factors: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        start, line = columns.start_of(i), out[i]
        if rows[-1] - rows[0] == len(rows) - 1:  # consecutive, so the loop needs no gather
            start += rows[0]
            for k in range(np.uint64(len(rows))):
                line[k] = factors[k] * columns.entry(start + k)
        else:
            for k in range(len(rows)):
                line[k] = factors[k] * columns.entry(start + rows[k])


class _Views:
    """A `ColumnStore` that only notes where the columns are. They must all be in one array."""

    def __init__(self, like: Dense, starts: np.ndarray) -> None:
        self._all, self.count = like._replace(starts=starts), 0

    @property
    def columns(self) -> Dense:
        return self._all.part(slice(0, self.count))

    def append(self, source: Dense, chosen: np.ndarray) -> None:
        self._all.starts[self.count : self.count + len(chosen)] = source.starts[chosen]
        self.count += len(chosen)

    def keep(self, chosen: np.ndarray) -> None:
        self.count = 0
        self.append(self._all, chosen)


@kernel
def _copy_columns(source: Dense, chosen: np.ndarray, lines: np.ndarray) -> None:
    for place in range(len(chosen)):
        start, line = source.start_of(chosen[place]), lines[place]
        for k in range(source.height):
            line[k] = source.entry(start + k)


class DenseCopies:
    """The `ColumnStore` of columns whose own memory does not last, as that of a block from disk."""

    def __init__(self, lines: np.ndarray) -> None:
        self._lines, self._all, self.count = lines, Dense.of_table(lines.T), 0

    @property
    def columns(self) -> Dense:
        return self._all.part(slice(0, self.count))

    def _copy(self, source: Any, chosen: np.ndarray, lines: np.ndarray) -> None:
        _copy_columns(source, chosen, lines)

    def append(self, source: Any, chosen: np.ndarray) -> None:
        self._copy(source, chosen, self._lines[self.count : self.count + len(chosen)])
        self.count += len(chosen)

    def keep(self, chosen: np.ndarray) -> None:
        _copy_columns(self._all, chosen, self._lines)
        self.count = len(chosen)
