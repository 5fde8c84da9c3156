"""Products that walk down one column at a time, and so serve any layout.

On scattered rows they wait for memory, not arithmetic, so each read also asks for one to come.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from pcdm_ooc.machine.intrinsics import fetch_add, prefetch_far
from pcdm_ooc.machine.jit import exact_helper, helper, kernel, with_kernel_methods
from pcdm_ooc.machine.vectors import load, plus_scaled, store
from pcdm_ooc.matrices.walks import NO_SUMS, Entries, Sums

CACHED_ROWS = 1 << 17
"""A residual this short stays near the core, where prefetching would only cost time."""

SHARED_ROWS = 1 << 17
"""On fewer rows, atomic updates make two threads slower than one."""

ENTRIES_AHEAD = np.uint64(160)
"""About as many entries as take one wait for memory, once those waits overlap."""
_NEAR_ITEMS = 1 << 17  # such a table is in the cache already
_ITEMS_A_CACHE_LINE = 8
_ROWS_AHEAD = np.uint64(16)  # fewer, where each row has a cache line of vectors
ONE: Any = np.uint64(1)
EPSILON = float(np.finfo(float).eps)
ROUNDING_OF_SUMS = 1e-13
_ENTRIES_A_TURN = np.uint64(
    64
)  # whose rows stay in the nearest cache until all their lanes are done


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


class _Table(NamedTuple):
    """A flattened table with a line for each of some rows, and a *lane* for each vector."""

    flat: np.ndarray
    width: Any
    first_row: Any
    stop_row: Any
    last_entry: Any
    """The last whose row may be looked up, to be prefetched."""


def _for_lanes(count: int) -> Any:
    """Return the work on so many neighbouring lanes, whose items of `own` stay in a register."""

    @helper
    def work(
        columns: Entries, entries: Any, table: _Table, own: Any, lane: Any, is_sum: bool
    ) -> None:
        (start, first, stop), flat, width = entries, table.flat, table.width
        kept, offset = load(own, lane, count), np.uint64(lane) - width * table.first_row
        is_far = columns.is_scattered() and len(flat) > _NEAR_ITEMS
        for k in range(first, stop):
            if is_far:
                coming = columns.row_of(min(k + _ROWS_AHEAD, table.last_entry), start)
                for item in range((count - 1) % _ITEMS_A_CACHE_LINE, count, _ITEMS_A_CACHE_LINE):
                    prefetch_far(flat, width * coming + offset + np.uint64(item))
            place, value = width * columns.row_of(k, start) + offset, np.float64(columns.entry(k))
            if is_sum:
                kept = plus_scaled(kept, value, load(flat, place, count))
            else:
                store(flat, place, plus_scaled(load(flat, place, count), -value, kept))
        if is_sum:
            store(own, lane, kept)

    return work


_on_16, _on_8, _on_4, _on_2, _on_1 = map(_for_lanes, (16, 8, 4, 2, 1))


@helper
def _on_all_lanes(columns: Entries, i: int, table: _Table, own: np.ndarray, is_sum: bool) -> Sums:
    """Add column i's products with the table to `own`, or else take its multiples off the table."""
    start, end, width = columns.start_of(i), columns.stop_of(i), np.int64(table.width)
    if not is_sum and start < end and columns.row_of(end - ONE, start) >= table.stop_row:
        end = first_from(columns, i, table.stop_row)
    for first in range(first_from(columns, i, table.first_row), end, _ENTRIES_A_TURN):
        entries = start, first, min(first + _ENTRIES_A_TURN, end)
        for lane in range(0, width & ~15, 16):
            _on_16(columns, entries, table, own, lane, is_sum)
        if width & 8:
            _on_8(columns, entries, table, own, width & ~15, is_sum)
        if width & 4:
            _on_4(columns, entries, table, own, width & ~7, is_sum)
        if width & 2:
            _on_2(columns, entries, table, own, width & ~3, is_sum)
        if width & 1:
            _on_1(columns, entries, table, own, width & ~1, is_sum)
    return NO_SUMS


@kernel
def correlate_many(columns: Entries, flat: np.ndarray, out: np.ndarray) -> None:
    """Fill in the products with many vectors. One wait for memory serves a row of them all."""
    for i in range(len(out)):
        last, zero = columns.stop_of(len(out) - 1) - ONE, np.uint64(0)
        table, out[i] = _Table(flat, np.uint64(out.shape[1]), zero, zero, last), 0.0
        _on_all_lanes(columns, i, table, out[i], True)


@kernel
def subtract_many(
    columns: Entries, weights: np.ndarray, flat: np.ndarray, first_row: int, stop_row: int
) -> None:
    """Subtract A @ weights from a flattened table that has a line for each of those rows of A."""
    width, top, bottom = np.uint64(weights.shape[1]), np.uint64(first_row), np.uint64(stop_row)
    for i in range(len(weights)):
        table = _Table(flat, width, top, bottom, columns.stop_of(len(weights) - 1) - ONE)
        columns.walk(i, _on_all_lanes, (table, weights[i], False))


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
