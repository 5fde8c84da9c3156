"""The weighted Gram matrix A.T @ diag(weights) @ A, of a matrix that has few columns.

It is added up over slabs of rows that fit in the cache. A slab is spread into a table for BLAS or,
if it is mostly zeros, sorted by row, so that only the pairs of entries in a row are multiplied.
"""

import functools
from typing import NamedTuple, cast

import numpy as np

from pcdm_ooc.machine.jit import kernel
from pcdm_ooc.machine.pages import Scratch
from pcdm_ooc.machine.threads import Heartbeat, ThreadPool, spans
from pcdm_ooc.matrices.base import Matrix
from pcdm_ooc.matrices.by_rows import Slab, sort_by_row
from pcdm_ooc.matrices.full import FullColumns
from pcdm_ooc.matrices.sparse import Sparse

# Nanoseconds on one core. Only their ratios matter, to each other and to those in `inner.costs`.
_A_CELL, _A_PAIR_OF_CELLS, _AN_ENTRY, _A_PAIR_OF_ENTRIES = 1.5, 1 / 15, 6.0, 1.2
_A_TASK, _A_HEARTBEAT = 5e5, 2e8  # less does not repay a thread; more would keep a signal waiting
_CELLS_A_SLAB, _ENTRIES_A_SLAB = 1 << 18, 1 << 16
_ENTRIES_A_COLUMN = 64  # or finding its stretch would cost more than using it
_FEWEST_SLAB_ROWS = 512  # or adding up the products would cost more than making them


class Moments(NamedTuple):
    """Sums over the rows, each with its weight w."""

    gram: np.ndarray
    """A.T @ diag(w) @ A"""
    sums: np.ndarray
    """A.T @ w"""
    total: float
    """Of w."""


def _costs(rows: int, cols: int, entries: int) -> tuple[float, float]:
    """Return the cost of gathering as a table, and by rows."""
    return (
        rows * cols * (_A_CELL + _A_PAIR_OF_CELLS * cols / 2),
        entries * (_AN_ENTRY + _A_PAIR_OF_ENTRIES * entries / max(rows, 1) / 2),
    )


def gathering_cost(rows: int, cols: int, entries: int) -> float:
    """Return about how many nanoseconds one thread takes over such a matrix's `Moments`."""
    return min(_costs(rows, cols, entries))


@kernel
def _spread(
    columns: Matrix, slab: Slab, roots: np.ndarray, table: np.ndarray, sums: np.ndarray
) -> None:
    """Write the entries, times the roots of their weights, to a table with a line a column."""
    for i in range(len(table)):
        line, start, total = table[i], columns.start_of(i), 0.0
        for k in range(slab.starts[i], slab.stops[i]):
            row = columns.row_of(k, start) - slab.first_row
            line[row] = scaled = roots[row] * columns.entry(k)
            total += roots[row] * scaled
        sums[i] += total


@kernel
def _add_outer_products(
    rows: Sparse, weights: np.ndarray, slots: np.ndarray, out: np.ndarray, sums: np.ndarray
) -> None:
    """Add each row's weighted square to the lower triangle. A's rows are `rows`' columns.

    Given `slots`, add it to whole lines instead: those of the columns whose slot is not negative.
    """
    for j in range(len(weights)):
        if weights[j] == 0.0:
            continue
        start, stop = rows.start_of(j), rows.stop_of(j)
        for k in range(start, stop):
            i, factor = rows.row_of(k, start), weights[j] * rows.entry(k)
            sums[i] += factor
            slot = slots[i] if len(slots) else np.int64(i)
            if slot >= 0:
                line = out[slot]
                for other in range(start, stop if len(slots) else k + np.uint64(1)):
                    line[rows.row_of(other, start)] += factor * rows.entry(other)


class _Lane:
    """One thread's sums. If it has all the lines, only their lower triangle counts."""

    def __init__(self, cols: int, lines: np.ndarray | slice) -> None:
        self._lines, self._slots, count = lines, np.empty(0, np.int64), cols
        if isinstance(lines, np.ndarray):
            self._slots, count = np.full(cols, -1), len(lines)
            self._slots[lines] = np.arange(count)
        self.gram, self.sums = np.zeros((count, cols)), np.zeros(cols)

    def add(
        self, columns: Matrix, weights: np.ndarray, rows: slice, is_table: bool, room: Scratch
    ) -> None:
        cols, weights = columns.cols, weights[rows]
        if not columns.is_scattered():
            if len(chosen := np.flatnonzero(weights != 0)):
                roots, flat = np.sqrt(weights[chosen]), room("slab", cols * len(chosen))
                table = cast(FullColumns, columns).scaled_rows(rows.start + chosen, roots, flat)
                self.gram += table.T[self._lines] @ table
                self.sums += roots @ table
            return
        slab = Slab.of(columns, rows)
        entries = slab.size
        if is_table:
            table = room("slab", cols * len(weights)).reshape(cols, len(weights))
            if entries < table.size:
                table[:] = 0.0
            _spread(columns, slab, np.sqrt(weights), table, self.sums)
            self.gram += table[self._lines] @ table.T
        else:
            offsets = np.zeros(len(weights) + 2, np.uint64)
            by_row = Sparse(offsets, room("numbers", entries, np.uint32), room("slab", entries))
            sort_by_row(columns, slab, by_row)
            _add_outer_products(by_row, weights, self._slots, self.gram, self.sums)


def slab_rows(cols: int) -> int:
    """Return how many rows of so many columns to spread into a table at once."""
    return max(_CELLS_A_SLAB // max(cols, 1), _FEWEST_SLAB_ROWS)


def is_quicker_as_table(rows: int, cols: int, entries: int) -> bool:
    """Return True if BLAS would beat multiplying only the pairs of entries in each row."""
    as_table, by_rows = _costs(rows, cols, entries)
    return as_table <= by_rows


def lane_bytes(cols: int) -> int:
    """Return what each thread needs: its sums, a slab, and that slab's product."""
    return 16 * cols * cols + 8 * cols * slab_rows(cols)


class MomentSums:
    """The `Moments` of rows that come in one piece or in many. BLAS should be held to a thread."""

    def __init__(
        self,
        cols: int,
        threads: ThreadPool,
        heartbeat: Heartbeat,
        room: int,
        lines: np.ndarray | slice = slice(None),
    ) -> None:
        """It uses as many threads as have their bytes in `room`, or one.

        If only some `lines` of the Gram matrix are wanted, it has only those.
        """
        self._threads, self._heartbeat, self._scratch = threads, heartbeat, Scratch()
        self._most_lanes = min(max(room // lane_bytes(cols), 1), threads.size)
        self._lanes, self._total, self._lines = [_Lane(cols, lines)], 0.0, lines
        self._is_lower_only = False

    def add(self, columns: Matrix, weights: np.ndarray) -> None:
        """Add some rows, each with a weight that is not negative."""
        rows, cols, entries = len(weights), columns.cols, columns.size
        self._total += float(weights.sum())
        share = 1.0 if columns.is_scattered() else (np.count_nonzero(weights != 0) + 1) / (rows + 1)
        as_table, by_rows = (share * full for full in _costs(rows, cols, entries))
        is_table, cost = as_table <= by_rows, min(as_table, by_rows) + 1
        self._is_lower_only |= not is_table and columns.is_scattered()
        if cost < _A_TASK and rows * cols <= _CELLS_A_SLAB:
            self._lanes[0].add(columns, weights, slice(0, rows), is_table, self._scratch)
            return
        lanes = min(int(cost / _A_TASK) + 1, self._most_lanes)
        each = max(_ENTRIES_A_SLAB, _ENTRIES_A_COLUMN * cols)
        length = _CELLS_A_SLAB // cols if is_table else each * rows // (entries + rows)
        turns = -(-rows // (lanes * int(max(length, _FEWEST_SLAB_ROWS) / share)))
        slabs = spans(rows, -(-rows // (turns * lanes)))
        self._lanes += [_Lane(cols, self._lines) for _ in range(len(self._lanes), lanes)]

        def work(batch: slice, lane: int) -> None:  # fixed shares give the same sums each time
            for slab in slabs[batch][lane::lanes]:
                self._lanes[lane].add(columns, weights, slab, is_table, self._scratch)

        for batch in spans(len(slabs), lanes * (int(len(slabs) * _A_HEARTBEAT / cost) + 1)):
            self._threads.map(functools.partial(work, batch), range(lanes))
            self._heartbeat()

    def moments(self) -> Moments:
        """Return the sums, once all the rows are in."""
        first = self._lanes.pop(0)
        while self._lanes:
            first.gram += self._lanes[0].gram
            first.sums += self._lanes.pop(0).sums
        if self._is_lower_only and isinstance(self._lines, slice):
            mirror(first.gram)
        return Moments(first.gram, first.sums, self._total)


@kernel
def mirror(gram: np.ndarray) -> None:
    """Copy the lower triangle to the upper one."""
    for i in range(len(gram)):
        for j in range(i):
            gram[j, i] = gram[i, j]
