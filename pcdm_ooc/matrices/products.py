"""Products that walk down one column at a time, and so serve any layout.

On scattered rows they wait for memory, not arithmetic, so each read also asks for one to come.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from pcdm_ooc.machine.intrinsics import fetch_add, prefetch_far
from pcdm_ooc.machine.jit import exact_helper, helper, kernel, with_kernel_methods
from pcdm_ooc.matrices.walks import NO_SUMS, Entries, Sums

CACHED_ROWS = 1 << 17
"""A residual this short stays near the core, where prefetching would only cost time."""

SHARED_ROWS = 1 << 17
"""On fewer rows, atomic updates make two threads slower than one."""

ENTRIES_AHEAD = np.uint64(160)
"""About as many entries as take one wait for memory, once those waits overlap."""
ONE: Any = np.uint64(1)
EPSILON = float(np.finfo(float).eps)
ROUNDING_OF_SUMS = 1e-13


class RowTerms(Protocol):
    """What a product asks of a loss."""

    def derivative(self, residual: float, row: int) -> float: ...

    def lipschitz(self, row: int) -> float: ...

    def prefetch_row(self, row: int) -> None: ...


@with_kernel_methods
class Plain(NamedTuple):
    """The `RowTerms` that take a vector as it is."""

    unused: float = 0.0  # Numba cannot pass an empty tuple

    def derivative(self, residual: float, row: int) -> float:
        return residual

    def lipschitz(self, row: int) -> float:
        return 1.0

    def prefetch_row(self, row: int) -> None:
        pass


PLAIN = Plain()


@helper
def misses_cache(columns: Entries, residual: np.ndarray) -> bool:
    """Return True if the rows of coming entries are worth prefetching."""
    return columns.is_scattered() and len(residual) > CACHED_ROWS


@exact_helper
def _scattered_dot(
    columns: Entries,
    start: int,
    stop: int,
    loss: RowTerms,
    residual: np.ndarray,
    ahead: int,
    ahead_stop: int,
) -> tuple[float, float]:
    """Add up in two sums that take turns, so that neither waits. Gathers would be slower."""
    is_far = ahead_stop != 0 and misses_cache(columns, residual)
    shift, last = ahead - start, ahead_stop - ONE
    total = other_total = norm = other_norm = 0.0
    for k in range(start, stop):
        if is_far:
            coming = columns.row_of(min(k + shift, last), start)
            prefetch_far(residual, coming)
            loss.prefetch_row(coming)
        row, value = columns.row_of(k, start), np.float64(columns.entry(k))
        total, other_total = other_total + value * loss.derivative(residual[row], row), total
        norm, other_norm = other_norm + value * value * loss.lipschitz(row), norm
    return total + other_total, norm + other_norm


@helper
def _dot(
    columns: Entries, i: int, loss: RowTerms, residual: np.ndarray, ahead: int, ahead_stop: int
) -> Sums:
    start, stop = columns.start_of(i), columns.stop_of(i)
    total = norm = 0.0
    if columns.is_scattered():
        total, norm = _scattered_dot(columns, start, stop, loss, residual, ahead, ahead_stop)
        return total, norm, 0.0
    for k in range(start, stop):
        row, value = columns.row_of(k, start), np.float64(columns.entry(k))
        total += value * loss.derivative(residual[row], row)
        norm += value * value * loss.lipschitz(row)
    return total, norm, 0.0


@helper
def column_dot(
    columns: Entries, i: int, loss: RowTerms, residual: np.ndarray, ahead: int, ahead_stop: int
) -> tuple[float, float]:
    """Return column i's correlation and L_i, prefetching from `ahead` to any `ahead_stop`.

    L_i costs nothing while the loop waits, and is compiled away where it is not used.
    """
    total, norm, _ = columns.walk(i, _dot, (loss, residual, ahead, ahead_stop))
    return total, norm


@helper
def _subtract(columns: Entries, i: int, weight: float, residual: np.ndarray, shared: bool) -> Sums:
    start, stop = columns.start_of(i), columns.stop_of(i)
    if shared:
        for k in range(start, stop):
            fetch_add(residual, columns.row_of(k, start), -weight * columns.entry(k))
    else:
        for k in range(start, stop):
            residual[columns.row_of(k, start)] -= weight * columns.entry(k)
    return NO_SUMS


@helper
def subtract_column(
    columns: Entries, i: int, weight: float, residual: np.ndarray, shared: bool
) -> None:
    """Take weight * a_i off the residual: atomically if it is shared, or updates would be lost."""
    columns.walk(i, _subtract, (weight, residual, shared))


@kernel
def subtract_columns(
    columns: Entries, chosen: np.ndarray, weights: np.ndarray, residual: np.ndarray, shared: bool
) -> None:
    for place in range(len(chosen)):
        if misses_cache(columns, residual):
            later = chosen[min(place + 2, len(chosen) - 1)]
            start = columns.start_of(later)
            for k in range(start, min(columns.stop_of(later), start + ENTRIES_AHEAD)):
                prefetch_far(residual, columns.row_of(k, start))
        subtract_column(columns, chosen[place], weights[place], residual, shared)


@helper
def first_from(columns: Entries, i: int, row: int) -> int:
    """Return column i's first entry in that row or a later one. Its rows must ascend."""
    low = start = columns.start_of(i)
    high = columns.stop_of(i) if row else low
    while low < high:
        middle = (low + high) >> ONE
        if columns.row_of(middle, start) < np.uint64(row):
            low = middle + ONE
        else:
            high = middle
    return low


@kernel
def subtract_in_rows(
    columns: Entries,
    chosen: np.ndarray,
    weights: np.ndarray,
    residual: np.ndarray,
    first_row: int,
    stop_row: int,
) -> None:
    for place in range(len(chosen)):
        i, start, weight = chosen[place], columns.start_of(chosen[place]), weights[place]
        for k in range(first_from(columns, i, first_row), first_from(columns, i, stop_row)):
            residual[columns.row_of(k, start)] -= weight * columns.entry(k)


@kernel
def fill_dots(
    columns: Entries,
    terms: RowTerms,
    vector: np.ndarray,
    is_skipped: np.ndarray,
    out: np.ndarray,
    norms: np.ndarray,
) -> None:
    """Fill in the correlations and any `norms`, of the columns that are not skipped."""
    for i in range(len(out)):
        if not (len(is_skipped) and is_skipped[i]):
            ahead, last = columns.start_of(i) + ENTRIES_AHEAD, columns.stop_of(len(out) - 1)
            out[i], norm = column_dot(columns, i, terms, vector, ahead, last)
            if len(norms):
                norms[i] = norm


@kernel
def correlate_chosen(
    columns: Entries, chosen: np.ndarray, vector: np.ndarray, out: np.ndarray
) -> None:
    for place in range(len(chosen)):
        soon = chosen[min(place + 4, len(chosen) - 1)]
        ahead, ahead_stop = columns.start_of(soon), columns.stop_of(soon)
        out[place] = column_dot(columns, chosen[place], PLAIN, vector, ahead, ahead_stop)[0]


@helper
def _sums_about(columns: Entries, i: int, loss: RowTerms, pivot: float) -> Sums:
    """Add up the rows' weights, and the weighted distances from the pivot and their squares."""
    start, weight, offsets, squares = columns.start_of(i), 0.0, 0.0, 0.0
    for k in range(start, columns.stop_of(i)):
        row_weight, offset = loss.lipschitz(columns.row_of(k, start)), columns.entry(k) - pivot
        weight, offsets = weight + row_weight, offsets + row_weight * offset
        squares += row_weight * offset * offset
    return weight, offsets, squares


@kernel
def squared_norms(columns: Entries, loss: RowTerms, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = columns.walk(i, _sums_about, (loss, 0.0))[2]


@helper
def column_moments(columns: Entries, i: int, loss: RowTerms, total: float) -> tuple[float, float]:
    """Return one column's mean and centred norm, as in `Matrix.fill_moments`."""
    start, pivot = columns.start_of(i), 0.0
    for k in range(start, columns.stop_of(i)):
        pivot = np.float64(columns.entry(k))
        if loss.lipschitz(columns.row_of(k, start)) > 0.0:
            break
    weight, offsets, squares = columns.walk(i, _sums_about, (loss, pivot))
    drift = offsets / weight if weight > 0.0 else 0.0
    absent = 1.0 - weight / total if total - weight > ROUNDING_OF_SUMS * total else 0.0
    norm = max(squares - offsets * drift, 0.0) + weight * absent * (pivot + drift) ** 2
    return (pivot + drift) * weight / total, norm


@kernel
def fill_moments(
    columns: Entries, loss: RowTerms, total: float, means: np.ndarray, norms: np.ndarray
) -> None:
    for i in range(len(means)):
        means[i], norms[i] = column_moments(columns, i, loss, total)


@kernel
def dot(left: np.ndarray, right: np.ndarray) -> float:
    """Return the inner product. NumPy's would wake the threads of BLAS, which then spin."""
    total = 0.0
    for k in range(len(left)):
        total += left[k] * right[k]
    return total


@kernel
def add_scaled(out: np.ndarray, scale: float, vector: np.ndarray) -> None:
    """Add a multiple of the vector to `out`, with no temporary array."""
    for k in range(len(out)):
        out[k] += scale * vector[k]
