"""Products of columns with the residual: the inner loops that every method shares.

On scattered rows they wait for memory, not arithmetic, so each read also asks for one to come.
"""

from typing import Any

import numpy as np

from pcdm_ooc.machine.intrinsics import fetch_add, prefetch_far
from pcdm_ooc.machine.jit import helper, kernel
from pcdm_ooc.matrices import Matrix
from pcdm_ooc.objectives.losses import SQUARE, Loss

CACHED_ROWS = 1 << 17
"""A residual this short stays near the core, where prefetching would only cost time."""

SHARED_ROWS = 1 << 17
"""On fewer rows, atomic updates make two threads slower than one."""

ENTRIES_AHEAD = np.uint64(160)
"""About as many entries as take one wait for memory, once those waits overlap."""
_ROWS_AHEAD = np.uint64(32)  # fewer, where each row has a cache line of vectors
ONE: Any = np.uint64(1)


@helper
def misses_cache(columns: Matrix, residual: np.ndarray) -> bool:
    """Whether the rows of coming entries are worth prefetching."""
    return columns.is_scattered() and len(residual) > CACHED_ROWS


@helper
def column_dot(
    columns: Matrix, i: int, loss: Loss, residual: np.ndarray, ahead: int, ahead_stop: int
) -> tuple[float, float]:
    """Column i's correlation and L_i, prefetching for entries from `ahead` to `ahead_stop`.

    L_i costs nothing while the loop waits, and is compiled away where it is not used.
    """
    start, stop = columns.start_of(i), columns.start_of(i + 1)
    total = norm = 0.0
    if not misses_cache(columns, residual):
        for k in range(start, stop):
            row, value = columns.row_of(k, start), np.float64(columns.entry(k))
            total += value * loss.derivative(residual[row], row)
            norm += value * value * loss.lipschitz(row)
        return total, norm
    shift, last = ahead - start, max(ahead_stop, ONE) - ONE
    for k in range(start, stop):
        coming = columns.row_of(min(k + shift, last), start)
        prefetch_far(residual, coming)
        loss.prefetch_row(coming)
        row, value = columns.row_of(k, start), np.float64(columns.entry(k))
        total += value * loss.derivative(residual[row], row)
        norm += value * value * loss.lipschitz(row)
    return total, norm


@helper
def column_dot_in_order(columns: Matrix, i: int, vector: np.ndarray) -> tuple[float, float]:
    """a_i @ vector and ||a_i|| ** 2, where the next column will be i + 1."""
    ahead = columns.start_of(i) + ENTRIES_AHEAD
    return column_dot(columns, i, SQUARE, vector, ahead, columns.start_of(-1))


@helper
def subtract_column(
    columns: Matrix, i: int, weight: float, residual: np.ndarray, shared: bool
) -> None:
    """residual -= weight * a_i. Where threads share it, a plain += would lose updates."""
    start, stop = columns.start_of(i), columns.start_of(i + 1)
    if shared:
        for k in range(start, stop):
            fetch_add(residual, columns.row_of(k, start), -weight * columns.entry(k))
    else:
        for k in range(start, stop):
            residual[columns.row_of(k, start)] -= weight * columns.entry(k)


@kernel
def subtract_columns(
    columns: Matrix, chosen: np.ndarray, weights: np.ndarray, residual: np.ndarray, shared: bool
) -> None:
    """residual -= A[:, chosen] @ weights"""
    for place, i in enumerate(chosen):
        if misses_cache(columns, residual):
            later = chosen[min(place + 2, len(chosen) - 1)]
            start = columns.start_of(later)
            for k in range(start, columns.start_of(later + 1)):
                prefetch_far(residual, columns.row_of(k, start))
        subtract_column(columns, i, weights[place], residual, shared)


@kernel
def correlate(columns: Matrix, vector: np.ndarray, out: np.ndarray) -> None:
    """out = A.T @ vector"""
    for i in range(len(out)):
        out[i] = column_dot_in_order(columns, i, vector)[0]


@kernel
def correlate_many(columns: Matrix, flat: np.ndarray, out: np.ndarray) -> None:
    """out = A.T @ vectors, for a flattened matrix of them: one wait for memory serves a row."""
    width, last = np.uint64(out.shape[1]), max(columns.start_of(-1), ONE) - ONE
    for i in range(len(out)):
        out[i], start = 0.0, columns.start_of(i)
        for k in range(start, columns.start_of(i + 1)):
            prefetch_far(flat, width * columns.row_of(min(k + _ROWS_AHEAD, last), start))
            first, value = width * columns.row_of(k, start), np.float64(columns.entry(k))
            for j in range(width):
                out[i, j] += value * flat[first + j]


@kernel
def correlate_chosen(
    columns: Matrix, chosen: np.ndarray, vector: np.ndarray, out: np.ndarray
) -> None:
    """out = A[:, chosen].T @ vector"""
    for place, i in enumerate(chosen):
        soon = chosen[min(place + 4, len(chosen) - 1)]
        ahead, ahead_stop = columns.start_of(soon), columns.start_of(soon + 1)
        out[place] = column_dot(columns, i, SQUARE, vector, ahead, ahead_stop)[0]


@kernel
def squared_norms(columns: Matrix, loss: Loss, out: np.ndarray) -> None:
    """L_i: each column's squared norm, weighted by the rows' Lipschitz constants."""
    for i in range(len(out)):
        total, start = 0.0, columns.start_of(i)
        for k in range(start, columns.start_of(i + 1)):
            total += np.float64(columns.entry(k)) ** 2 * loss.lipschitz(columns.row_of(k, start))
        out[i] = total


@kernel
def dot(left: np.ndarray, right: np.ndarray) -> float:
    """NumPy's would wake the threads of BLAS, which then spin on our cores."""
    total = 0.0
    for k in range(len(left)):
        total += left[k] * right[k]
    return total
