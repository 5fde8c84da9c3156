"""Read a tall problem in slabs of rows, each with a stretch of every column."""

import itertools
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, cast

import numpy as np

from pcdm_ooc.machine.jit import kernel
from pcdm_ooc.machine.pages import Room, Scratch
from pcdm_ooc.machine.threads import Heartbeat, spans
from pcdm_ooc.matrices import Matrix
from pcdm_ooc.matrices.dense import Dense
from pcdm_ooc.matrices.full import FullColumns
from pcdm_ooc.matrices.products import first_from
from pcdm_ooc.storage.blocks import Block, BlockReader
from pcdm_ooc.storage.manifest import DATA, INDICES, INDPTR
from pcdm_ooc.storage.problem import Problem

_COPIES_OF_A_SLAB = 4  # by columns, the vectors of its rows, and the threads' sums
_FEWEST_ENTRIES, _MOST_ENTRIES = 1 << 14, 1 << 24
_BYTES_A_ROW = 96  # twice what a slab's vectors take, to leave room for the threads' sums
_CACHED_ROWS, _SHORTEST_STRETCH = 1 << 20, 1000  # of a column in a slab, for its read to pay
_PARTS_A_THREAD = 8
_MARKS_A_SLAB = 4  # rows differ in length, so slabs are put together from smaller steps


class SlabPlan(NamedTuple):
    """Where each slab starts, and where the last one stops."""

    rows: list[int]
    entries: np.ndarray
    """A line for each of those rows, with each column's first entry from there on."""


@kernel
def _add_counts(columns: Matrix, marks: np.ndarray, first: int, out: np.ndarray) -> None:
    """Add each column's number of entries before each of the marked rows."""
    for place in range(len(marks)):
        for i in range(first, out.shape[1]):
            count = first_from(columns, i - first, marks[place]) - columns.start_of(i - first)
            out[place, i] += np.int64(count)


def _mark_count(problem: Problem, size: int, row_size: int) -> int:
    return min(
        _MARKS_A_SLAB * (problem.entries + row_size * problem.rows) // size + 1, problem.rows
    )


def plan_bytes(problem: Problem, size: int, row_size: int) -> int:
    """Return the memory that `plan_slabs` takes."""
    return 10 * problem.cols * (_mark_count(problem, size, row_size) + 1)


def plan_slabs(
    reader: BlockReader,
    size: int,
    row_size: int,
    heartbeat: Heartbeat,
    visit: Callable[[Block], None] = lambda _: None,
) -> SlabPlan:
    """Divide the rows into slabs of about `size` entries, where a row counts as `row_size` more.

    That takes a pass, which also checks the files, and shows each block to `visit`.
    """
    problem, lock, count = (
        reader.problem,
        threading.Lock(),
        _mark_count(reader.problem, size, row_size),
    )
    marks = np.linspace(0, problem.rows, count + 1).astype(np.int64)
    places = np.zeros((len(marks), problem.cols), np.int64)

    def find(block: Block) -> None:
        visit(block)
        with lock:
            _add_counts(block.columns, marks, block.first, places[:, : block.span.stop])

    for _ in reader.sweep(find):
        heartbeat()
    totals, ends = places.sum(axis=1) + row_size * marks, [0]
    while ends[-1] < count:
        last = np.searchsorted(totals, totals[ends[-1]] + size, side="right") - 1
        ends.append(max(int(last), ends[-1] + 1))
    places = places[ends]
    places += problem.arrays[INDPTR].read(slice(0, problem.cols))
    return SlabPlan(marks[ends].tolist(), places)


class SlabReader:
    """A reader of the slabs of a checked problem, whose bytes are counted in a `BlockReader`."""

    def __init__(self, reader: BlockReader, plan: SlabPlan) -> None:
        self._reader, self.plan, self.count = reader, plan, len(plan.rows) - 1
        self._room, self._lock = Scratch(), threading.Lock()

    def __iter__(self) -> Iterator[tuple[slice, Matrix]]:
        return map(self.read, range(self.count))

    def read(self, number: int) -> tuple[slice, Matrix]:
        """Return a slab's rows, and its columns, whose rows count from its first.

        They are valid until this thread reads another.
        """
        problem, rows = self._reader.problem, slice(*self.plan.rows[number : number + 2])
        self._reader.require_whole()
        starts, stops = self.plan.entries[number : number + 2]
        indptr = np.concatenate([[0], np.cumsum(stops - starts)])
        valued = int((stops <= problem.arrays[DATA].count).sum())  # a pattern has fewer values
        values = self._read(DATA, starts[:valued], indptr[: valued + 1], self._room)
        if INDICES not in problem.arrays:
            return rows, Dense.of_table(values.reshape(problem.cols, -1).T)
        unlisted = cast(Any, problem.stored).dense_entries
        dense = unlisted // problem.rows
        indices = self._read(INDICES, starts[dense:] - unlisted, indptr[dense:], self._room)
        indices[indptr[dense] :] -= rows.start
        height = rows.stop - rows.start
        indices[: indptr[dense]].reshape(dense, height)[:] = np.arange(height, dtype=indices.dtype)
        return rows, problem.stored.kind.of(indptr, indices, values)  # type: ignore[attr-defined]

    def _read(self, name: str, starts: np.ndarray, ends: np.ndarray, room: Room) -> np.ndarray:
        """Return an array whose items from ends[k] to ends[k + 1] are a file's from starts[k]."""
        file, thread_pool = self._reader.problem.arrays[name], self._reader.thread_pool
        array = room(name, ends[-1], file.dtype)
        shares = np.linspace(ends[0], ends[-1], _PARTS_A_THREAD * (thread_pool.idle - 1) + 2)[:-1]
        cuts = [*np.unique(np.searchsorted(ends, shares)).tolist(), len(starts)]
        thread_pool.map(
            lambda part: file.read_spans(starts[slice(*part)], ends[part[0] : part[1] + 1], array),
            itertools.pairwise(cuts),
        )
        with self._lock:
            self._reader.bytes_read += int(ends[-1] - ends[0]) * file.dtype.itemsize
        return array


def slabs_of(
    reader: BlockReader, spare_bytes: int, heartbeat: Heartbeat
) -> Iterable[tuple[slice, Matrix]]:
    """Return one pass over the checked problem, in slabs that fit with their vectors."""
    problem = reader.problem
    is_sparse, rows = problem.no_columns.is_scattered(), spare_bytes // _BYTES_A_ROW
    # Even a mapped file is quicker in slabs whose rows stay in the cache.
    is_long = problem.rows > _CACHED_ROWS and _SHORTEST_STRETCH * problem.cols <= _MOST_ENTRIES
    is_cut = is_sparse and (rows < problem.rows or (is_long and problem.path))
    if is_cut or not (reader.mapped or problem.layout.is_packed):
        if reader.slabs is None:  # the fits of a series share them
            entries = problem.entries_in(spare_bytes // _COPIES_OF_A_SLAB)
            entries = min(max(entries, _FEWEST_ENTRIES), _MOST_ENTRIES)
            reader.slabs = SlabReader(reader, plan_slabs(reader, entries, 0, heartbeat))
        return reader.slabs
    reader.require_whole()
    reader.require_checked(heartbeat)
    reader.bytes_read += problem.bytes_of(problem.entries)
    if rows >= problem.rows:
        return [(slice(0, problem.rows), problem.columns)]
    parts = spans(problem.rows, max(rows, _FEWEST_ENTRIES))
    return [(part, cast(FullColumns, problem.columns).slab(part)) for part in parts]
