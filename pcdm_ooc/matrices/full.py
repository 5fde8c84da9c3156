"""What the layouts share whose columns have an entry in every row."""

from collections.abc import Callable
from typing import Any, Protocol, Self

import numpy as np

from pcdm_ooc.machine.threads import ThreadPool, spans
from pcdm_ooc.matrices.base import Matrix

_CELLS_AT_ONCE = 1 << 22
ROWS_A_THREAD = 512
"""At the least: a page of each column."""
_ENTRIES_A_THREAD, _CACHED_ROWS = 1 << 18, 1 << 15


class FullColumns(Matrix, Protocol):
    """No row numbers are kept, so loops vectorise. It is any matrix that is not `is_scattered`."""

    @property
    def starts(self) -> np.ndarray:
        """An item for each column."""

    @property
    def height(self) -> np.uint64:
        """How many rows there are."""

    def slab(self, rows: slice) -> Self:
        """A view of some consecutive rows."""

    def scaled_rows(self, rows: np.ndarray, factors: np.ndarray, flat: np.ndarray) -> np.ndarray:
        """A[rows] * factors[:, None], in the memory of `flat`."""

    def row_of(self, k: Any, start: int) -> int:
        return k - start

    def is_scattered(self) -> bool:
        return False

    @property
    def cols(self) -> int:
        return len(self.starts)

    @property
    def size(self) -> int:
        return len(self.starts) * int(self.height)

    def lengths(self, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        return np.full(len(self.starts[chosen]), int(self.height))

    def block_lengths(self, bounds: np.ndarray) -> np.ndarray:
        return np.diff(bounds) * int(self.height)

    def row_numbers(self) -> np.ndarray:
        return np.tile(np.arange(int(self.height)), self.cols)

    def entry_values(self) -> np.ndarray:
        return self.to_scipy(int(self.height)).ravel("F")

    def longest_row(self, rows: int, heartbeat: Callable[[], None]) -> int:
        counts = np.zeros(rows, np.int64)
        for span in spans(self.cols, _CELLS_AT_ONCE // rows + 1):
            counts += np.count_nonzero(self.part(span).to_scipy(rows), axis=1)
            heartbeat()
        return int(counts.max())

    def without_empty_rows(self) -> tuple[Self, np.ndarray]:
        return self, np.arange(int(self.height))

    def correlate_chosen(
        self,
        chosen: np.ndarray,
        vector: np.ndarray,
        out: np.ndarray,
        threads: ThreadPool | None = None,
    ) -> None:
        self.take(chosen).correlate(vector, out, threads)

    def room_for_vectors(self, flat: np.ndarray, count: int) -> np.ndarray:
        return flat.reshape(count, -1).T

    def subtract_by_rows(
        self, chosen: np.ndarray, weights: np.ndarray, residual: np.ndarray, threads: ThreadPool
    ) -> None:
        """Like `subtract`, where each thread has some of the rows."""
        rows = len(residual)
        if not len(chosen):
            return
        if rows * len(chosen) < _ENTRIES_A_THREAD:
            self.subtract(chosen, weights, residual)
            return
        count = min(threads.idle, rows * len(chosen) // _ENTRIES_A_THREAD, rows // ROWS_A_THREAD)
        count = max(count, 1) * (rows // (max(count, 1) * _CACHED_ROWS) + 1)
        parts = spans(rows, -(-rows // count))
        threads.map(lambda own: self.slab(own).subtract(chosen, weights, residual[own]), parts)
