"""Dense columns, one after another, as in a Fortran-ordered array."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from pcdm_ooc.machine.intrinsics import prefetch_far
from pcdm_ooc.machine.jit import with_kernel_methods
from pcdm_ooc.machine.threads import spans
from pcdm_ooc.matrices.base import Matrix

_CELLS_AT_ONCE = 1 << 22


class _Fields(NamedTuple):
    indptr: np.ndarray
    data: np.ndarray


@with_kernel_methods
class Dense(_Fields, Matrix):
    """Each column has an entry for every row, so no row numbers are kept and loops vectorise."""

    name = "dense"

    @classmethod
    def of_table(cls, table: np.ndarray) -> Self:
        """Of a two-dimensional array, which is shared if it is in Fortran's order."""
        return cls.of(np.arange(table.shape[1] + 1) * len(table), table.ravel("F"))

    def entry(self, k: Any) -> float:
        return self.data[k]

    def row_of(self, k: Any, start: int) -> int:
        return k - start

    def is_scattered(self) -> bool:
        return False

    def prefetch_entry(self, k: Any) -> None:
        prefetch_far(self.data, k)

    def copy_entries(self, start: int, count: int, target: Any, at: int) -> None:
        for k in range(count):
            target.data[at + k] = self.data[start + k]

    def row_numbers(self) -> np.ndarray:
        return np.tile(np.arange(self.size // max(self.cols, 1)), self.cols)

    def entry_values(self) -> np.ndarray:
        return self.data[self.entries]

    def with_values(self, values: np.ndarray) -> Self:
        return self.of(self.indptr - self.indptr[0], values)

    def longest_row(self, rows: int, heartbeat: Callable[[], None]) -> int:
        table, counts = self.to_scipy(rows), np.zeros(rows, np.int64)
        for span in spans(self.cols, _CELLS_AT_ONCE // rows + 1):
            counts += np.count_nonzero(table[:, span], axis=1)
            heartbeat()
        return int(counts.max())

    def without_empty_rows(self) -> tuple[Self, np.ndarray]:
        return self, np.arange(self.size // max(self.cols, 1))

    def to_scipy(self, rows: int) -> np.ndarray:
        return self.entry_values().reshape(self.cols, rows).T
