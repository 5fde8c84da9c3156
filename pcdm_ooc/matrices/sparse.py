"""Compressed sparse columns, and the checks that make them safe for a kernel."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from pcdm_ooc.machine.intrinsics import prefetch_far
from pcdm_ooc.machine.jit import kernel, with_kernel_methods
from pcdm_ooc.machine.threads import spans
from pcdm_ooc.matrices.base import Matrix
from pcdm_ooc.matrices.row_counts import RowCounts

_ENTRIES_A_HEARTBEAT = 1 << 25


class _Fields(NamedTuple):
    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray


@with_kernel_methods
class Sparse(_Fields, Matrix):
    """Column i holds data[k] in row indices[k], for k in range(indptr[i], indptr[i + 1])."""

    name = "sparse"

    def entry(self, k: Any) -> float:
        return self.data[k]

    def row_of(self, k: Any, start: int) -> int:
        return self.indices[k]

    def is_scattered(self) -> bool:
        return True

    def prefetch_entry(self, k: Any) -> None:
        prefetch_far(self.indices, k)
        prefetch_far(self.data, k)

    def copy_entries(self, start: int, count: int, target: Any, at: int) -> None:
        for k in range(count):
            target.indices[at + k] = self.indices[start + k]
        for k in range(count):
            target.data[at + k] = self.data[start + k]

    def row_numbers(self) -> np.ndarray:
        return self.indices[self.entries]

    def entry_values(self) -> np.ndarray:
        return self.data[self.entries]

    def with_values(self, values: np.ndarray) -> Self:
        return self.of(self.indptr - self.indptr[0], self.row_numbers(), values)

    def longest_row(self, rows: int, heartbeat: Callable[[], None]) -> int:
        counts, numbers = RowCounts(rows, shared=False), self.row_numbers()
        for span in spans(len(numbers), _ENTRIES_A_HEARTBEAT):
            counts.add(numbers[span])
            heartbeat()
        return counts.longest()

    def without_empty_rows(self) -> tuple[Self, np.ndarray]:
        numbers, places = np.unique(self.row_numbers(), return_inverse=True)
        own = self.of(
            self.indptr - self.indptr[0], places.astype(numbers.dtype), self.entry_values()
        )
        return own, numbers.astype(np.int64)

    def to_scipy(self, rows: int) -> Any:
        from scipy import sparse  # slow to import

        indptr, indices, data = self.trimmed()
        signed = np.dtype(f"i{indices.itemsize}")
        # With wider offsets, SciPy would widen the indices too.
        indptr = indptr.astype(signed if self.size < 2**31 else np.int64)
        return sparse.csc_array((data, indices.view(signed), indptr), shape=(rows, self.cols))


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
def rows_are_valid(columns: Sparse, rows: int) -> bool:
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
