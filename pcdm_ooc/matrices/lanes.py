"""Products of any layout with many vectors at once, which lie side by side in a table."""

from typing import Any, NamedTuple

import numpy as np

from pcdm_ooc.machine.intrinsics import prefetch_far
from pcdm_ooc.machine.jit import helper, kernel
from pcdm_ooc.machine.registers import load, plus_scaled, store
from pcdm_ooc.matrices.products import ONE, first_from
from pcdm_ooc.matrices.walks import NO_SUMS, Entries, Sums

_NEAR_ITEMS = 1 << 17  # such a table is in the cache already
_ITEMS_A_CACHE_LINE = 8
_ROWS_AHEAD = np.uint64(16)  # fewer than for one vector, since each row takes longer
_ENTRIES_A_TURN = np.uint64(64)  # their rows stay in the nearest cache for all the lanes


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
