"""Compressed sparse columns, and the checks that make them safe for a kernel."""

import itertools
from typing import Any, NamedTuple, Self

import numpy as np

from pcdm_ooc.machine.intrinsics import prefetch_far
from pcdm_ooc.machine.jit import kernel, with_kernel_methods
from pcdm_ooc.machine.pages import read_only
from pcdm_ooc.machine.threads import ThreadPool, spans
from pcdm_ooc.matrices.base import Matrix, Room, fresh
from pcdm_ooc.matrices.products import CACHED_ROWS, subtract_in_rows

_ENTRIES_A_COPY = 1 << 18  # fewer do not repay the waking of a thread
_ENTRIES_A_SEARCH = 64  # finding a column's stretch in a slab costs about half as much as these
_COLUMNS_AHEAD = 8  # about as many copies as take one wait for memory


class _Fields(NamedTuple):
    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray


@with_kernel_methods
class Sparse(_Fields, Matrix):
    """Column i holds data[k] in row indices[k], for k in range(indptr[i], indptr[i + 1])."""

    name = "sparse"

    @classmethod
    def of(cls, *arrays: np.ndarray) -> Self:
        """Return views of these arrays, typed as kernels expect, so one compilation serves all."""
        return cls(
            *(read_only(a.view(f"u{a.itemsize}") if a.dtype.kind == "i" else a) for a in arrays)
        )

    def start_of(self, i: int) -> Any:
        return self.indptr[i]

    def stop_of(self, i: int) -> Any:
        return self.indptr[i + 1]

    def entry(self, k: Any) -> float:
        return self.data[k]

    def row_of(self, k: Any, start: int) -> int:
        return self.indices[k]

    def is_scattered(self) -> bool:
        return True

    def prefetch_entry(self, k: Any) -> None:
        prefetch_far(self.indices, k)
        prefetch_far(self.data, k)

    def prefetch_start(self, i: int) -> None:
        prefetch_far(self.indptr, i)

    @property
    def cols(self) -> int:
        return len(self.indptr) - 1

    @property
    def entries(self) -> slice:
        """The numbers of the entries of these columns."""
        return slice(self.indptr.item(0), self.indptr.item(-1))

    @property
    def size(self) -> int:
        return int(self.indptr.item(-1) - self.indptr.item(0))

    def lengths(self, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        offsets = self.indptr.view(np.int64)
        return offsets[1:][chosen] - offsets[:-1][chosen]

    def part(self, span: slice) -> Self:
        return type(self)(self.indptr[span.start : span.stop + 1], self.indices, self.data)

    def count_with_values(self, chosen: np.ndarray) -> int:
        """Return how many of these columns, from the first, a copy must have values for."""
        return len(chosen)

    def take(
        self, chosen: np.ndarray, room: Room = fresh, threads: ThreadPool | None = None
    ) -> Self:
        ends = np.cumsum(self.lengths(chosen))
        store = self.new_store(len(chosen), int(ends[-1]) if len(ends) else 0, room)
        if threads and threads.size > 1 and len(ends) and ends[-1] > 2 * _ENTRIES_A_COPY:
            store.fill(self, chosen, ends, threads)
        else:
            store.append(self, chosen)
        return store.columns

    def new_store(self, cols: int, entries: int, room: Room = fresh) -> "_Copies":
        indices = room("indices", entries, self.indices.dtype)
        data = room("data", entries * bool(len(self.data)), self.data.dtype)
        return _Copies(type(self)(room("indptr", cols + 1, np.uint64), indices, data))

    def subtract_by_rows(
        self, chosen: np.ndarray, weights: np.ndarray, residual: np.ndarray, threads: ThreadPool
    ) -> bool:
        """Long columns are cut into slabs of rows, so that no two threads write to one place."""
        if (rows := len(residual)) <= CACHED_ROWS // 2:  # a copy for each thread costs less
            return False
        entries = int(self.lengths(chosen).sum())
        wanted = max(min(threads.idle, entries // _ENTRIES_A_COPY), -(-rows // CACHED_ROWS))
        slabs = min(wanted, entries // (_ENTRIES_A_SEARCH * len(chosen) + 1))
        if slabs < max(min(wanted, threads.idle), 2):
            return False
        threads.map(
            lambda span: subtract_in_rows(self, chosen, weights, residual, span.start, span.stop),
            spans(rows, -(-rows // (slabs - slabs % min(slabs, threads.idle)))),
        )
        return True

    def row_numbers(self) -> np.ndarray:
        return self.indices[self.entries]

    def entry_values(self) -> np.ndarray:
        return self.data[self.entries]

    def with_values(self, values: np.ndarray | None = None) -> Self:
        values = self.data[self.entries] if values is None else values
        return self.of(self.indptr - self.indptr[0], self.row_numbers(), values)

    def to_scipy(self, rows: int) -> Any:
        from scipy import sparse  # slow to import

        indptr, indices, data = self.with_values(self.entry_values())
        signed = np.dtype(f"i{indices.itemsize}")
        # With wider offsets, SciPy would widen the indices too.
        indptr = indptr.astype(signed if self.size < 2**31 else np.int64)
        return sparse.csc_array((data, indices.view(signed), indptr), shape=(rows, self.cols))


@kernel
def _copy_columns(source: Sparse, chosen: np.ndarray, target: Sparse, first: int) -> None:
    for place in range(len(chosen)):
        source.prefetch_entry(source.start_of(chosen[min(place + _COLUMNS_AHEAD, len(chosen) - 1)]))
        start, end = source.start_of(chosen[place]), target.start_of(first + place)
        count = source.stop_of(chosen[place]) - start
        for k in range(count):
            target.indices[end + k] = source.indices[start + k]
        for k in range(count if end < len(target.data) else np.uint64(0)):
            target.data[end + k] = source.entry(start + k)
        target.indptr[first + place + 1] = end + count


class _Copies:
    """The `ColumnStore` of sparse columns. Its values end with the last column that needs any."""

    def __init__(self, room: Sparse) -> None:
        self._all = room
        room.indptr[0] = self.count = self._values = 0

    @property
    def columns(self) -> Any:
        indptr, indices, data = self._all
        return self._all.of(indptr[: self.count + 1], indices, data[: self._values])

    def _target_for(self, source: Sparse, chosen: np.ndarray) -> Sparse:
        end = int(self._all.indptr[self.count])
        self._values = min(self._values, end)
        if count := source.count_with_values(chosen):
            self._all.data[self._values : end] = 1.0
            self._values = end + int(source.lengths(chosen[:count]).sum())
        return self._all._replace(data=self._all.data[: self._values])

    def append(self, source: Sparse, chosen: np.ndarray) -> None:
        _copy_columns(source, chosen, self._target_for(source, chosen), self.count)
        self.count += len(chosen)

    def fill(
        self, source: Sparse, chosen: np.ndarray, ends: np.ndarray, threads: ThreadPool
    ) -> None:
        """Append to an empty store, on all threads. `ends` add up the columns' lengths."""
        target = self._target_for(source, chosen)
        firsts = np.unique(np.searchsorted(ends, np.arange(0, ends[-1], _ENTRIES_A_COPY)))
        target.indptr[firsts[1:]], self.count = ends[firsts[1:] - 1], len(chosen)
        threads.map(
            lambda part: _copy_columns(source, chosen[slice(*part)], target, part[0]),
            itertools.pairwise([*firsts.tolist(), len(chosen)]),
        )

    def keep(self, chosen: np.ndarray) -> None:
        indptr, *entries = self.columns
        source, self.count = self._all.of(indptr.copy(), *entries), 0
        self.append(source, chosen)


def index_type(rows: int) -> np.dtype:
    return np.dtype(np.int32 if rows < 2**31 else np.int64)


def float32_holds(values: np.ndarray) -> bool:
    with np.errstate(over="ignore"):
        parts = (values[span] for span in spans(len(values), 1 << 16))
        return all((part.astype(np.float32) == part).all() for part in parts)


@kernel
def count_rows(out: np.ndarray, first: int, rows: int) -> None:
    """Fill in the rows of consecutive entries of dense columns, from that row on."""
    done = 0
    while done < len(out):
        stretch = out[done : done + rows - first]
        for k in range(len(stretch)):
            stretch[k] = first + k
        done, first = done + len(stretch), 0


@kernel
def is_ascending(offsets: np.ndarray) -> bool:
    descents = 0
    for i in range(len(offsets) - 1):
        descents += offsets[i + 1] < offsets[i]
    return descents == 0


@kernel
def rows_are_valid(columns: Sparse, rows: int) -> bool:
    """Return True if each column's row indices rise strictly and stay below `rows`.

    Counting over all entries at once vectorises; a loop over each short column would not.
    """
    indptr = columns.indptr
    start, stop = indptr[0], indptr[-1]
    indices = columns.indices[start:stop]
    descents = 0
    for k in range(len(indices) - 1):
        descents += indices[k + 1] <= indices[k]
    beyond = 0
    for i in range(len(indptr) - 1):
        end = indptr[i + 1]
        if end > indptr[i]:
            last = columns.indices[end - np.uint64(1)]
            beyond += last >= np.uint64(rows)
            if end < stop:
                descents -= columns.indices[end] <= last
    return descents == 0 and beyond == 0


@kernel
def are_finite(values: np.ndarray) -> bool:
    others = 0
    for k in range(len(values)):
        others += not abs(values[k]) < np.inf
    return others == 0
