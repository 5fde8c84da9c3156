"""Sparse columns as kernels take them, and the kernels that only look at their structure."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from pcdm_ooc.machine.intrinsics import prefetch
from pcdm_ooc.machine.jit import kernel
from pcdm_ooc.machine.pages import read_only
from pcdm_ooc.machine.team import spans

_COLUMNS_AHEAD = 8


class Columns(NamedTuple):
    """Column i holds data[k] in row indices[k], for k in range(indptr[i], indptr[i + 1])."""

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray

    @classmethod
    def of(cls, indptr: np.ndarray, indices: np.ndarray, data: np.ndarray) -> Self:
        # Unsigned subscripts spare kernels Numba's test for an index from the end.
        unsigned = indices.view(f"u{indices.itemsize}")
        return cls(read_only(indptr.view(np.uint64)), read_only(unsigned), read_only(data))

    @property
    def cols(self) -> int:
        return len(self.indptr) - 1

    def part(self, span: slice) -> Self:
        """A view of some consecutive columns."""
        return self._replace(indptr=self.indptr[span.start : span.stop + 1])

    @property
    def entries(self) -> slice:
        return slice(int(self.indptr[0]), int(self.indptr[-1]))


def lengths_of(columns: Columns, chosen: np.ndarray) -> np.ndarray:
    offsets = columns.indptr.view(np.int64)
    return offsets[1:][chosen] - offsets[chosen]


def owners_of(columns: Columns) -> np.ndarray:
    """Each entry's column."""
    numbers = np.arange(columns.cols)
    return np.repeat(numbers, lengths_of(columns, numbers))


@kernel
def copy_columns(
    source: Columns, chosen: np.ndarray, indptr: np.ndarray, indices: np.ndarray, data: np.ndarray
) -> None:
    """Append columns from entry indptr[0] on. Entries may move down within the same arrays."""
    for place, i in enumerate(chosen):
        coming = source.indptr[chosen[min(place + _COLUMNS_AHEAD, len(chosen) - 1)]]
        prefetch(source.indices, coming)
        prefetch(source.data, coming)
        start, end = source.indptr[i], np.uint64(indptr[place])
        length = source.indptr[i + 1] - start
        for k in range(length):
            indices[end + k] = source.indices[start + k]
        for k in range(length):
            data[end + k] = source.data[start + k]
        indptr[place + 1] = end + length


def take_columns(source: Columns, chosen: np.ndarray, room: Callable[..., np.ndarray]) -> Columns:
    """source[:, chosen], copied into arrays from `room(name, count, dtype)`."""
    entries = int(lengths_of(source, chosen).sum())
    indptr, data = np.zeros(len(chosen) + 1, np.int64), room("data", entries, source.data.dtype)
    indices = room("indices", entries, f"i{source.indices.itemsize}")
    copy_columns(source, chosen, indptr, indices, data)
    return Columns.of(indptr, indices, data)


def index_type(rows: int) -> np.dtype:
    return np.dtype(np.int32 if rows < 2**31 else np.int64)


def float32_holds(values: np.ndarray) -> bool:
    with np.errstate(over="ignore"):
        parts = (values[span] for span in spans(len(values), 1 << 16))
        return all((part.astype(np.float32) == part).all() for part in parts)


@kernel
def is_ascending(offsets: np.ndarray) -> bool:
    descents = 0
    for i in range(len(offsets) - 1):
        descents += offsets[i + 1] < offsets[i]
    return descents == 0


@kernel
def rows_are_valid(columns: Columns, rows: int) -> bool:
    """Whether each column's row indices rise strictly and stay below `rows`.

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
