"""Sparse columns as kernels take them, and the kernels that only look at their structure."""

from typing import NamedTuple, Self

import numpy as np

from pcdm_ooc.machine.jit import kernel
from pcdm_ooc.machine.pages import read_only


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

    @property
    def entries(self) -> slice:
        return slice(int(self.indptr[0]), int(self.indptr[-1]))


def index_type(rows: int) -> np.dtype:
    return np.dtype(np.int32 if rows < 2**31 else np.int64)


def float32_holds(values: np.ndarray) -> bool:
    with np.errstate(over="ignore"):
        return bool((values.astype(np.float32) == values).all())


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
