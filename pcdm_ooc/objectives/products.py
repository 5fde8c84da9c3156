"""Products of columns with the residual: the inner loops that every method shares.

They wait for memory, not arithmetic, so each read of the residual also asks for one to come.
"""

from typing import Any

import numpy as np

from pcdm_ooc.machine.intrinsics import fetch_add, prefetch_far
from pcdm_ooc.machine.jit import helper, kernel
from pcdm_ooc.objectives.losses import SQUARE, Loss
from pcdm_ooc.storage.columns import Columns

CACHED_ROWS = 1 << 17
"""A residual this short stays near the core, where prefetching would only cost time."""

SHARED_ROWS = 1 << 17
"""On fewer rows, atomic updates make two threads slower than one."""

ENTRIES_AHEAD = np.uint64(160)
_ROWS_AHEAD = np.uint64(32)
ONE: Any = np.uint64(1)


@helper
def correlation(
    columns: Columns,
    i: int,
    loss: Loss,
    residual: np.ndarray,
    ahead: int,
    ahead_stop: int,
) -> tuple[float, float]:
    """a_i @ slopes and L_i, prefetching for as many entries from `ahead` to `ahead_stop`.

    L_i costs nothing while the loop waits, and is compiled away where it is not used.
    """
    indptr, indices, data = columns
    start, stop = indptr[i], indptr[i + 1]
    total = norm = 0.0
    if len(residual) <= CACHED_ROWS:
        for k in range(start, stop):
            total += data[k] * loss.slope(residual[indices[k]], indices[k])
            norm += np.float64(data[k]) * data[k] * loss.bound(indices[k])
        return total, norm
    shift, last = ahead - start, max(ahead_stop, ONE) - ONE
    for k in range(start, stop):
        coming = indices[min(k + shift, last)]
        prefetch_far(residual, coming)
        loss.fetch_row(coming)
        total += data[k] * loss.slope(residual[indices[k]], indices[k])
        norm += np.float64(data[k]) * data[k] * loss.bound(indices[k])
    return total, norm


@helper
def correlation_in_order(columns: Columns, i: int, slopes: np.ndarray) -> tuple[float, float]:
    indptr = columns.indptr
    return correlation(columns, i, SQUARE, slopes, indptr[i] + ENTRIES_AHEAD, indptr[-1])


@helper
def subtract_column(
    columns: Columns, i: int, weight: float, residual: np.ndarray, shared: bool
) -> None:
    """residual -= weight * a_i. Where threads share it, a plain += would lose updates."""
    indptr, indices, data = columns
    if shared:
        for k in range(indptr[i], indptr[i + 1]):
            fetch_add(residual, indices[k], -weight * data[k])
    else:
        for k in range(indptr[i], indptr[i + 1]):
            residual[indices[k]] -= weight * data[k]


@kernel
def subtract_columns(
    columns: Columns, chosen: np.ndarray, weights: np.ndarray, residual: np.ndarray, shared: bool
) -> None:
    """residual -= A[:, chosen] @ weights"""
    for place, i in enumerate(chosen):
        if len(residual) > CACHED_ROWS:
            later = chosen[min(place + 2, len(chosen) - 1)]
            for k in range(columns.indptr[later], columns.indptr[later + 1]):
                prefetch_far(residual, columns.indices[k])
        subtract_column(columns, i, weights[place], residual, shared)


@kernel
def correlate(columns: Columns, slopes: np.ndarray, out: np.ndarray) -> None:
    """out = A.T @ slopes"""
    for i in range(len(out)):
        out[i] = correlation_in_order(columns, i, slopes)[0]


@kernel
def correlate_many(columns: Columns, flat: np.ndarray, out: np.ndarray) -> None:
    """out = A.T @ slopes, for a flattened matrix of them: one wait for memory serves a row."""
    indptr, indices, data = columns
    width = np.uint64(out.shape[1])
    last = max(indptr[-1], ONE) - ONE
    for i in range(len(out)):
        out[i] = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            prefetch_far(flat, width * indices[min(k + _ROWS_AHEAD, last)])
            start, value = width * indices[k], np.float64(data[k])
            for j in range(width):
                out[i, j] += value * flat[start + j]


@kernel
def correlate_chosen(
    columns: Columns, chosen: np.ndarray, slopes: np.ndarray, out: np.ndarray
) -> None:
    """out = A[:, chosen].T @ slopes"""
    indptr = columns.indptr
    for place, i in enumerate(chosen):
        soon = chosen[min(place + 4, len(chosen) - 1)]
        out[place] = correlation(columns, i, SQUARE, slopes, indptr[soon], indptr[soon + 1])[0]


@kernel
def squared_norms(columns: Columns, loss: Loss, out: np.ndarray) -> None:
    """L_i: each column's squared norm, weighted by the loss's bounds."""
    for i in range(len(out)):
        total = 0.0
        for k in range(columns.indptr[i], columns.indptr[i + 1]):
            total += np.float64(columns.data[k]) ** 2 * loss.bound(columns.indices[k])
        out[i] = total


@kernel
def dot(left: np.ndarray, right: np.ndarray) -> float:
    """NumPy's would wake the threads of BLAS, which then spin on our cores."""
    total = 0.0
    for k in range(len(left)):
        total += left[k] * right[k]
    return total
