"""The interface of a matrix layout."""

import itertools
from collections.abc import Callable
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from pcdm_ooc.machine.intrinsics import prefetch_far
from pcdm_ooc.machine.jit import kernel
from pcdm_ooc.machine.pages import read_only
from pcdm_ooc.machine.threads import ThreadPool

Room = Callable[[str, int, Any], np.ndarray]
"""Gives an array, from a name, a length and a dtype."""

_ENTRIES_A_COPY = 1 << 18  # fewer do not repay the waking of a thread
_COLUMNS_AHEAD = 8  # about as many copies as take one wait for memory


def fresh(_: str, count: int, dtype: Any) -> np.ndarray:
    """The `Room` that allocates anew."""
    return np.empty(count, dtype)


class Matrix(Protocol):
    """Some columns, whose entries are numbered one column after another.

    A layout is a named tuple that subclasses this protocol and is marked `with_kernel_methods`.
    Its first field is `indptr`, and each other is an array with an item for each entry. A kernel
    walks down column i of any layout like this, and is compiled for each:

        start = columns.start_of(i)
        for k in range(start, columns.start_of(i + 1)):
            total += columns.entry(k) * vector[columns.row_of(k, start)]

    Entries and rows are unsigned, which spares Numba a test for an index from the end.
    """

    name: ClassVar[str]

    @property
    def indptr(self) -> np.ndarray:
        """Each column's first entry, and the end of the last column."""

    def entry(self, k: Any) -> float:
        """The value of entry k."""

    def row_of(self, k: Any, start: int) -> int:
        """The row of entry k, in a column that begins at entry `start`."""

    def is_scattered(self) -> bool:
        """Whether rows come in no order that the processor could foresee.

        If so, `row_of` needs no `start`, and a kernel may look ahead into later columns.
        """

    def prefetch_entry(self, k: Any) -> None:
        """Start to fetch the cache lines that hold entry k."""

    def copy_entries(self, start: int, count: int, target: Any, at: int) -> None:
        """Copy consecutive entries to a writable matrix of this layout, or down within this one."""

    def start_of(self, i: int) -> Any:
        """The first entry of column i. -1 gives the end of the last column."""
        return self.indptr[i]

    def prefetch_start(self, i: int) -> None:
        prefetch_far(self.indptr, i)

    def row_numbers(self) -> np.ndarray:
        """Each entry's row. From here on, the methods are for Python."""

    def entry_values(self) -> np.ndarray:
        """Each entry's value."""

    def with_values(self, values: np.ndarray) -> Self:
        """The same columns, with one new value for each entry."""

    def longest_row(self, rows: int, heartbeat: Callable[[], None]) -> int:
        """The most nonzeros in a row, or a bound on that: the paper's omega."""

    def without_empty_rows(self) -> tuple[Self, np.ndarray]:
        """The columns with their rows numbered afresh, and each row's old number."""

    def to_scipy(self, rows: int) -> Any:
        """A SciPy sparse array or a NumPy array, which shares what memory it can."""

    @classmethod
    def of(cls, indptr: np.ndarray, *arrays: np.ndarray) -> Self:
        """Views of these arrays, typed as kernels expect, so that one compilation serves all."""
        views = (a.view(f"u{a.itemsize}") if a.dtype.kind == "i" else a for a in (indptr, *arrays))
        return cls(*map(read_only, views))

    @property
    def entry_arrays(self) -> dict[str, np.ndarray]:
        """By the names of their fields."""
        return dict(list(self._asdict().items())[1:])  # type: ignore[attr-defined]

    @property
    def cols(self) -> int:
        return len(self.indptr) - 1

    @property
    def entries(self) -> slice:
        """The numbers of the entries of these columns."""
        return slice(int(self.indptr[0]), int(self.indptr[-1]))

    @property
    def size(self) -> int:
        """How many entries these columns have."""
        return int(self.indptr[-1] - self.indptr[0])

    def part(self, span: slice) -> Self:
        """A view of some consecutive columns."""
        return self._replace(indptr=self.indptr[span.start : span.stop + 1])  # type: ignore[attr-defined]

    def trimmed(self) -> Self:
        """A view whose arrays hold these columns and no more."""
        arrays = (array[self.entries] for array in self.entry_arrays.values())
        return self.of(self.indptr - self.indptr[0], *arrays)

    def lengths(self, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """How many entries each column has."""
        offsets = self.indptr.view(np.int64)
        return offsets[1:][chosen] - offsets[:-1][chosen]

    def block_lengths(self, bounds: np.ndarray) -> np.ndarray:
        """How many entries lie between each two of these column numbers."""
        return np.diff(self.indptr.view(np.int64)[bounds])

    def column_numbers(self) -> np.ndarray:
        """Each entry's column."""
        return np.repeat(np.arange(self.cols), self.lengths())

    def take(
        self, chosen: np.ndarray, room: Room = fresh, threads: ThreadPool | None = None
    ) -> Self:
        """A copy of the chosen columns."""
        ends = np.cumsum(self.lengths(chosen))
        store = ColumnStore(self, len(chosen), int(ends[-1]) if len(ends) else 0, room)
        if threads and threads.size > 1 and len(ends) and ends[-1] > 2 * _ENTRIES_A_COPY:
            store.fill(self, chosen, ends, threads)
        else:
            store.append(self, chosen)
        return store.columns


@kernel
def _copy_columns(source: Matrix, chosen: np.ndarray, target: Matrix, first: int) -> None:
    for place, i in enumerate(chosen):
        source.prefetch_entry(source.start_of(chosen[min(place + _COLUMNS_AHEAD, len(chosen) - 1)]))
        start, end = source.start_of(i), target.start_of(first + place)
        count = source.start_of(i + 1) - start
        source.copy_entries(start, count, target, end)
        target.indptr[first + place + 1] = end + count


class ColumnStore:
    """Room for copies of columns, in the layout of `like`. The caller sees that they fit."""

    def __init__(self, like: Matrix, cols: int, entries: int, room: Room = fresh) -> None:
        arrays = (room(name, entries, own.dtype) for name, own in like.entry_arrays.items())
        self._all: Any = type(like)(room("indptr", cols + 1, np.uint64), *arrays)  # type: ignore[call-arg]
        self._all.indptr[0] = self.count = 0

    @property
    def columns(self) -> Any:
        """A view, until the store next changes."""
        return self._all.of(self._all.indptr[: self.count + 1], *self._all[1:])

    def append(self, source: Matrix, chosen: np.ndarray) -> None:
        _copy_columns(source, chosen, self._all, self.count)
        self.count += len(chosen)

    def fill(
        self, source: Matrix, chosen: np.ndarray, ends: np.ndarray, threads: ThreadPool
    ) -> None:
        """Like `append` to an empty store, on all threads. `ends` add up the columns' lengths."""
        firsts = np.unique(np.searchsorted(ends, np.arange(0, ends[-1], _ENTRIES_A_COPY)))
        self._all.indptr[firsts[1:]], self.count = ends[firsts[1:] - 1], len(chosen)
        threads.map(
            lambda part: _copy_columns(source, chosen[slice(*part)], self._all, part[0]),
            itertools.pairwise([*firsts.tolist(), len(chosen)]),
        )

    def keep(self, chosen: np.ndarray) -> None:
        """Drop all but these ascending columns."""
        source = self._all.of(self._all.indptr[: self.count + 1].copy(), *self._all[1:])
        self.count = 0
        self.append(source, chosen)
