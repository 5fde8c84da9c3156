"""Sort cells into columns in bounded memory, by writing sorted runs to disk and merging them."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pcdm_ooc.machine.jit import kernel
from pcdm_ooc.machine.pages import Room, Scratch
from pcdm_ooc.machine.threads import ThreadPool, spans
from pcdm_ooc.matrices.pattern import values_to_keep
from pcdm_ooc.matrices.row_counts import RowCounts
from pcdm_ooc.matrices.sparse import float32_holds
from pcdm_ooc.storage.cells import LARGEST_INDEX, Cells, canonical, extent
from pcdm_ooc.storage.manifest import DATA, INDICES, INDPTR
from pcdm_ooc.storage.packing import Packing
from pcdm_ooc.storage.spill import PAGE, Spill, aligned_room, spilling, whole_pages
from pcdm_ooc.storage.writer import ArrayWriter, ProblemWriter

_BYTES_AN_ENTRY = 128  # for each thread: the cells that wait, two copies to sort, and the output
_FEWEST_ENTRIES, _MOST_ENTRIES = 1 << 15, 1 << 22


class Run(NamedTuple):
    """A run of sorted cells on disk."""

    start: int
    stop: int
    marks: np.ndarray
    """The first key of each page."""
    rows: range
    totals: "CellSummary"


class CellSummary(NamedTuple):
    nnz: int
    omega: int
    float32_holds: bool
    last_with_values: int
    """The last column that holds something other than 1."""

    @classmethod
    def of(cls, cells: Cells, omega: int) -> "CellSummary":
        last = _last_other_than_one(cells.values)
        column = int(cells.columns[last]) if last >= 0 else -1
        return cls(len(cells.values), omega, float32_holds(cells.values), column)


class Sorter:
    """A sorter of cells into columns, which adds up repeated cells and drops zeros."""

    def __init__(
        self, writer: ProblemWriter, spills: list[Spill], thread_pool: ThreadPool, spare_bytes: int
    ) -> None:
        self._writer, self._thread_pool, self._room = writer, thread_pool, Scratch()
        self._spills = spills
        self._rooms = [Room() for _ in range(thread_pool.size)]
        """For each run of a spill. They outlast its threads' work, until they are on disk."""
        fitting = spare_bytes // (_BYTES_AN_ENTRY * thread_pool.size)
        self._at_once = min(max(fitting, _FEWEST_ENTRIES), _MOST_ENTRIES)
        self._waiting: list[list[Cells]] = [[]]
        self._waiting_size = self._spilled = 0
        self._runs: list[Run] = []
        self._columns = LARGEST_INDEX, -1
        self.dropped = 0
        """Nonzeros that lay outside the columns written."""

    @property
    def bytes_read(self) -> int:
        """Return the bytes that were read from the sorted runs as they were merged."""
        return sum(spill.bytes_read for spill in self._spills)

    def add(self, cells: Cells) -> None:
        """Add cells to be sorted.

        A run ends only where `cells` does. Runs of whole rows, in order, save a pass.
        """
        self._waiting[-1].append(cells)
        self._waiting_size += len(cells.values) + 1
        if self._waiting_size >= self._at_once:
            if len(self._waiting) == self._thread_pool.size:
                self._spill()
            else:
                self._waiting.append([])
            self._waiting_size = 0

    def columns_seen(self) -> range:
        """Return the range from the least to the largest column added, even with only zeros."""
        self._spill()
        self._wait_for_disk()
        return range(self._columns[0], self._columns[1] + 1)

    def _wait_for_disk(self) -> None:
        for spill in self._spills:
            spill.wait()

    def _spill(self) -> None:
        self._wait_for_disk()
        groups, self._waiting = [group for group in self._waiting if group], [[]]
        sizes = [sum(len(cells.values) for cells in group) for group in groups]
        *starts, self._spilled = itertools.accumulate(
            map(whole_pages, sizes), initial=self._spilled
        )
        tasks = zip(groups, self._rooms, starts, sizes, strict=False)
        for run, left, right in self._thread_pool.map(lambda task: self._write_run(*task), tasks):
            self._runs += [run] if run.rows else []
            self._columns = min(self._columns[0], left), max(self._columns[1], right)

    def _write_run(
        self, group: list[Cells], room: Room, start: int, size: int
    ) -> tuple[Run, int, int]:
        cells = _cells(room, "own", size)
        for parts, out in zip(zip(*group, strict=True), cells, strict=True):
            np.concatenate(parts, out=out)
        group.clear()
        top, bottom, left, right = extent(cells.places)
        ordered = canonical(cells, _cells(room, "spare", size))
        name = "own" if np.may_share_memory(ordered.values, cells.values) else "spare"
        cells, count = ordered, len(ordered.values)
        marks = cells.keys[::PAGE].copy()
        totals = CellSummary.of(cells, _longest(cells.rows, top, bottom))
        for spill, pages in zip(self._spills, _pages(room, name, count), strict=True):
            spill.write_behind(start, pages)
        return Run(start, start + count, marks, range(top, bottom + 1), totals), left, right

    def write(
        self,
        rows: int,
        columns: range,
        show: Callable[[float], None],
        version: int = 1,
        omega: int | None = None,
    ) -> dict[str, Any]:
        """Write the given columns, in a layout that the format's version has, without targets.

        If no cell came twice, giving `omega`, the most nonzeros in a row, may save a pass.
        Return the manifest's sizes.
        """
        seen, self._rooms = self.columns_seen(), []
        is_cut = bool(seen) and not (seen[0] in columns and seen[-1] in columns)
        totals = self._totals(rows, columns, is_cut, show, omega)
        self.dropped = self._count_outside(columns) if is_cut else 0
        valued = self._values_to_keep(columns, totals) if version > 1 else totals.nnz
        value_type = np.dtype(np.float32 if totals.float32_holds else np.float64)
        packing = Packing(rows, len(columns), totals.nnz, valued, value_type)
        if version > 2:
            packing = packing.with_dense_columns(self._first_lengths(rows, columns))
        packing.create_files(self._writer)
        self._write_dense(packing, columns[: packing.dense_cols], show)
        if not packing.is_dense:
            self._write_sparse(packing, columns, show)
        return packing.fields() | {"omega": totals.omega}

    def _first_lengths(self, rows: int, columns: range) -> np.ndarray:
        """Count the nonzeros of as many columns as the runs' marks show might be dense."""
        marked = (self._marks() >> np.uint64(32)).astype(np.int64) - columns.start
        reaches = 2 * PAGE * np.arange(1, len(marked) + 1) // max(rows, 1)
        first = columns[: reaches.max(where=marked < reaches, initial=0)]
        lengths = np.zeros(len(first), np.int64)
        for numbers, firsts, count in self._merged(first, _starts_of_columns) if first else ():
            lengths[numbers - columns.start] += np.diff(firsts, append=count)
        return lengths

    def _write_dense(self, packing: Packing, columns: range, show: Callable[[float], None]) -> None:
        data, rows, written = self._writer.arrays[DATA], packing.rows, 0

        def convert(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
            places = (cells.columns.astype(np.int64) - columns.start) * rows + cells.rows
            return places, cells.values.astype(packing.value_type)

        def write_up_to(stop: int, places: np.ndarray, values: np.ndarray) -> None:
            for first in range(written, stop, self._at_once):
                span = slice(first, min(first + self._at_once, stop))
                inside = slice(*places.searchsorted([span.start, span.stop]))
                (staged := data.staging_in(self._room, "output", span))[:] = 0
                staged[places[inside] - first] = values[inside]
                data.write(first, staged)

        for places, values in self._merged(columns, convert) if columns else ():
            write_up_to(int(places[-1]) + 1, places, values)
            written = int(places[-1]) + 1
            show(written / (packing.nnz + packing.zeros))
        write_up_to(len(columns) * rows, *np.empty((2, 0), np.int64))

    def _write_sparse(
        self, packing: Packing, columns: range, show: Callable[[float], None]
    ) -> None:
        indptr, indices, data = (self._writer.arrays[name] for name in (INDPTR, INDICES, DATA))
        started = packing.dense_cols
        written = unlisted = started * packing.rows
        indptr.write(0, np.arange(started) * packing.rows)

        def convert(cells: Cells) -> tuple[Any, ...]:
            entries = cells.rows.astype(indices.dtype), cells.values.astype(data.dtype)
            return *_starts_of_columns(cells), *entries

        for numbers, firsts, count, rows, values in self._merged(columns[started:], convert):
            started = self._write_offsets(
                indptr, started, numbers - columns.start, written + firsts
            )
            values = values[: max(data.count - written, 0)]
            parts = (indices, rows, written - unlisted), (data, values, written)
            self._thread_pool.map(lambda part: self._write_uncached(*part), parts)
            written += count
            show(written / (packing.nnz + packing.zeros))
        self._write_offsets(indptr, started, np.array([packing.cols]), np.array([written]))

    def _values_to_keep(self, columns: range, totals: CellSummary) -> int:
        """The ones are counted only where the runs' marks show that they may be enough."""
        ones = range(max(totals.last_with_values + 1, columns.start), columns.stop)
        if not ones:  # its start may then be past the largest key
            return totals.nnz
        ends = np.array([ones.start << 32, (columns.stop << 32) - 1], np.uint64)
        most = sum(len(_pages_holding(run, ends)) for run in self._runs)
        if values_to_keep(totals.nnz, totals.nnz - most) == totals.nnz:
            return totals.nnz
        if ones == columns:
            return 0
        count = sum(self._merged(ones, lambda cells: len(cells.values)))
        return values_to_keep(totals.nnz, totals.nnz - count)

    def _write_uncached(self, out: ArrayWriter, values: np.ndarray, start: int) -> None:
        staged = out.staging_in(self._room, "output", slice(start, start + len(values)))
        staged[:] = values
        out.write(start, staged)

    def _write_offsets(
        self, indptr: ArrayWriter, done: int, numbers: np.ndarray, firsts: np.ndarray
    ) -> int:
        """Up to the last of `numbers`, the columns that start at `firsts`. Others are empty."""
        for span in spans(int(numbers[-1]) + 1 - done, self._at_once):
            ends = (numbers + 1 - done).clip(span.start, span.stop)
            indptr.write(done + span.start, np.repeat(firsts, np.diff(ends, prepend=span.start)))
        return int(numbers[-1]) + 1

    def _totals(
        self,
        rows: int,
        columns: range,
        is_cut: bool,
        show: Callable[[float], None],
        omega: int | None,
    ) -> CellSummary:
        """Where runs share rows, a cell may be in several, and only a merge can tell."""
        runs, counts = self._runs, None
        are_apart = all(a.rows.stop <= b.rows.start for a, b in itertools.pairwise(runs))
        if not is_cut and (are_apart or omega is not None):
            parts = [run.totals for run in runs]
        else:
            parts, counts = [], RowCounts(rows)

            def count(cells: Cells) -> CellSummary:
                counts.add(cells.rows.astype(np.uint32))
                return CellSummary.of(cells, 0)

            for part in self._merged(columns, count):
                parts.append(part)
                show(0.0)
        sizes, omegas, holds, lasts = zip(CellSummary(0, 0, True, -1), *parts, strict=True)
        omega = counts.longest() if counts else omega or max(omegas)
        return CellSummary(sum(sizes), omega, all(holds), max(lasts))

    def _count_outside(self, columns: range) -> int:
        seen = self.columns_seen()
        outside = (range(seen.start, columns.start), range(columns.stop, seen.stop))
        return sum(sum(self._merged(stray, lambda c: len(c.values))) for stray in outside if stray)

    def _marks(self) -> np.ndarray:
        return np.sort(np.concatenate([np.empty(0, np.uint64), *(r.marks for r in self._runs)]))

    def _merged(self, columns: range, use: Callable[[Cells], Any]) -> Iterator[Any]:
        """`use` of each window of those columns' cells that has any, in order."""
        first, stop = columns.start << 32, columns.stop << 32
        cuts = self._marks()[:: max(self._at_once // PAGE, 1)].tolist()
        cuts = sorted({first, stop, *(cut for cut in cuts if first < cut < stop)})
        windows = list(itertools.pairwise(cuts))

        def merge(window: tuple[int, int]) -> Any:
            cells = self._read_window(*window)
            cells = canonical(cells, _cells(self._room, "spare", len(cells.values)))
            return use(cells) if len(cells.values) else None

        for batch in spans(len(windows), self._thread_pool.size):
            yield from (
                part for part in self._thread_pool.map(merge, windows[batch]) if part is not None
            )

    def _read_window(self, first: int, stop: int) -> Cells:
        """The cells of all runs, with keys from `first` to `stop`."""
        ends = np.array([first, stop - 1], np.uint64)
        stretches = [_pages_holding(run, ends) for run in self._runs]
        cells, filled = _cells(self._room, "own", sum(map(len, stretches))), 0
        for stretch in filter(None, stretches):
            rooms = zip(self._spills, _pages(self._room, "read", len(stretch)), strict=True)
            keys, values = (
                spill.read(stretch.start, room)[: len(stretch)] for spill, room in rooms
            )
            in_window = slice(keys.searchsorted(ends[0]), keys.searchsorted(ends[1], side="right"))
            part = cells.part(
                slice(filled, filled := filled + int(in_window.stop - in_window.start))
            )
            part.keys[:], part.values[:] = keys[in_window], values[in_window]
        return cells.part(slice(filled))


def _starts_of_columns(cells: Cells) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the columns of some sorted cells, where each starts, and the number of cells."""
    owners = cells.columns
    firsts = np.flatnonzero(np.concatenate([[True], owners[1:] != owners[:-1]]))
    return owners[firsts].astype(np.int64), firsts, len(owners)


def _pages(room: Room, name: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    keys = aligned_room(room, f"{name} keys", count, "<u8")
    return keys, aligned_room(room, f"{name} values", count, np.float64)


def _cells(room: Room, name: str, count: int) -> Cells:
    keys, values = _pages(room, name, count)
    return Cells(keys[:count].view("<u4").reshape(-1, 2), values[:count])


def _pages_holding(run: Run, ends: np.ndarray) -> range:
    first, last = run.marks.searchsorted(ends, side="right").tolist()
    return range(run.start + max(first - 1, 0) * PAGE, min(run.start + last * PAGE, run.stop))


def _longest(rows: np.ndarray, top: int, bottom: int) -> int:
    """The most cells in one row."""
    if not 0 <= bottom - top <= 4 * len(rows):
        return int(np.unique(rows, return_counts=True)[1].max(initial=0))
    return _most_in_a_row(rows, top, np.zeros(bottom + 1 - top, np.int64))


@kernel
def _last_other_than_one(values: np.ndarray) -> int:
    place = len(values) - 1
    while place >= 0 and values[place] == 1.0:
        place -= 1
    return place


@kernel
def _most_in_a_row(rows: np.ndarray, top: int, counts: np.ndarray) -> int:
    most = 0
    for k in range(len(rows)):
        place = np.uint64(rows[k] - top)
        counts[place] += 1
        most = max(most, counts[place])
    return most


@contextlib.contextmanager
def sorting(writer: ProblemWriter, thread_pool: ThreadPool, spare_bytes: int) -> Iterator[Sorter]:
    with spilling(writer.scratch / "keys") as keys, spilling(writer.scratch / "values") as values:
        yield Sorter(writer, [keys, values], thread_pool, spare_bytes)
