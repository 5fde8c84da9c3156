"""A gathered table, written column by column. It gives the bytes that sorting its cells would."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pcdm_ooc.formats.reading import Request, Show
from pcdm_ooc.formats.tables.encoder import Settled
from pcdm_ooc.formats.tables.gathered import Gathered, StoredChunk, Survey
from pcdm_ooc.formats.tables.levels import FIRST_CODE, NOTHING
from pcdm_ooc.machine.jit import kernel, unsigned
from pcdm_ooc.machine.pages import Scratch
from pcdm_ooc.machine.threads import ThreadPool, spans
from pcdm_ooc.matrices.pattern import values_to_keep
from pcdm_ooc.matrices.sparse import float32_holds
from pcdm_ooc.storage.manifest import DATA, INDICES, INDPTR
from pcdm_ooc.storage.packing import Packing
from pcdm_ooc.storage.writer import ProblemWriter

_ENTRIES_A_WRITE = 1 << 20
_SHORTEST_STRETCH = 1 << 12  # entries of a level, on average, for a write of their own to pay
_NOWHERE = np.iinfo(np.int64).min
_BYTES_AN_ENTRY = 12  # of the budget, for each thread: the levels themselves need the rest


@kernel
def _list_nonzeros(
    numbers: np.ndarray, fill: float, first_row: int, rows: np.ndarray, values: np.ndarray
) -> int:
    """The outputs have a place to spare."""
    count = unsigned(0)
    for k in range(len(numbers)):
        value = numbers[k] if numbers[k] == numbers[k] else fill
        rows[count], values[count] = first_row + k, value
        count += unsigned(value != 0.0)
    return np.int64(count)  # type: ignore[return-value]


@kernel
def _list_rows(codes: np.ndarray, first_row: int, cursors: np.ndarray, out: np.ndarray) -> None:
    """Put each row where the cursor of its code is, if that is within `out`."""
    for k in range(len(codes)):
        for slot in range(codes.shape[1]):
            place = cursors[codes[k, slot]]
            cursors[codes[k, slot]] = place + 1
            if unsigned(place) < unsigned(len(out)):
                out[unsigned(place)] = first_row + k


class TableColumns:
    def __init__(
        self,
        request: Request,
        gathered: Gathered,
        survey: Survey,
        settled: Settled,
        gaps: np.ndarray,
        level_counts: list[np.ndarray],
        rows: int,
    ) -> None:
        self._request, self._gathered, self._settled, self._rows = request, gathered, settled, rows
        self._survey, fills, self._places = survey, settled.fills, settled.places
        if settled.encoding.hash:
            level_counts = [survey.bucket_counts]
            self._places = [np.arange(len(survey.bucket_counts)) - FIRST_CODE]
        lengths = [survey.nonzeros + gaps * (fills != 0)]
        for places, counts in zip(self._places, level_counts, strict=True):
            lengths.append(counts[FIRST_CODE:][np.argsort(places[FIRST_CODE:])])
        self._firsts = np.cumsum([len(table_lengths) for table_lengths in lengths])
        """The first column of each table of codes."""
        self._offsets = np.concatenate([[0], np.cumsum(np.concatenate(lengths))])
        has_values = np.flatnonzero(survey.not_ones + gaps * (fills != 0) * (fills != 1))
        nnz, needed = int(self._offsets[-1]), int(self._offsets[has_values.max(initial=-1) + 1])
        is_narrow = survey.float32_holds and float32_holds(fills[gaps > 0])
        valued = values_to_keep(nnz, needed) if request.version > 1 else nnz
        value_type = np.dtype(np.float32 if is_narrow else np.float64)
        self._packing = Packing(rows, len(self._offsets) - 1, nnz, valued, value_type)
        if request.version > 2:
            self._packing = self._packing.with_dense_columns(np.diff(self._offsets))
        self._scratch = Scratch()

    def write(self, writer: ProblemWriter, show: Show) -> dict[str, Any]:
        packing, offsets, dense = self._packing, self._offsets, self._packing.dense_cols
        packing.create_files(writer)
        self._data = writer.arrays[DATA]
        if not packing.is_dense:
            self._indices = writer.arrays[INDICES]
            starts = np.arange(dense) * self._rows, offsets[dense:] + packing.zeros
            writer.arrays[INDPTR].write(0, np.concatenate(starts))
        threads = 2 * self._request.thread_pool.size  # each waits for the disk half of the time
        window = max(self._request.spare_bytes // (_BYTES_AN_ENTRY * threads), _ENTRIES_A_WRITE)
        tasks = [functools.partial(self._write_dense, column) for column in range(dense)]
        tasks += [functools.partial(self._write_numbers, k) for k in range(dense, self._firsts[0])]
        for table, places in enumerate(self._places):
            first, stop = offsets[self._firsts[table : table + 2].clip(dense)].tolist()
            if stop - first > window >= _SHORTEST_STRETCH * len(places):
                tasks.append(functools.partial(self._write_few_levels, table, window))
                continue
            for span in spans(stop - first, window):
                entries = slice(first + span.start, first + span.stop)
                tasks.append(functools.partial(self._write_levels, table, entries))
        with ThreadPool(threads) as self._thread_pool:
            for batch in spans(len(tasks), 4 * threads):
                self._thread_pool.map(lambda task: task(), tasks[batch])
                show(batch.stop / len(tasks))
        return packing.fields() | {"omega": self._survey.omega}

    def _write_dense(self, column: int) -> None:
        gathered, table = self._gathered, int(self._firsts.searchsorted(column, "right")) - 1
        for chunks in self._runs_of_chunks(_ENTRIES_A_WRITE, lambda stored: stored.rows):
            start, stop = chunks[0].first_row, chunks[-1].first_row + chunks[-1].rows
            span = slice(column * self._rows + start, column * self._rows + stop)
            values = self._data.staging_in(self._scratch, "values", span)
            for stored in chunks:
                part = values[stored.first_row - start :][: stored.rows]
                if table < 0:
                    part[:] = gathered.read(stored.numbers[column])
                    part[np.isnan(part)] = self._settled.fills[column]
                else:
                    is_level = self._places[table] == column - self._firsts[table]
                    part[:] = is_level[gathered.read(stored.codes[table])].any(axis=1)
            values += 0.0  # a negative zero is stored as any other
            self._data.write(span.start, values)

    def _runs_of_chunks(
        self, most: int, size_of: Callable[[StoredChunk], int]
    ) -> Iterator[list[StoredChunk]]:
        """Yield the chunks in runs, each of which ends once it has that size."""
        run, size = [], 0
        for stored in self._gathered.chunks:
            run.append(stored)
            if (size := size + size_of(stored)) >= most or stored is self._gathered.chunks[-1]:
                self._thread_pool.check()
                yield run
                run, size = [], 0

    def _places_of(self, entry: int) -> tuple[int, int]:
        """Return where a nonzero of a sparse column lies among the indices, and the values."""
        return entry - self._packing.dense_nonzeros, entry + self._packing.zeros

    def _write_numbers(self, column: int) -> None:
        gathered, fill = self._gathered, self._settled.fills[column]
        entry = int(self._offsets[column])
        for chunks in self._runs_of_chunks(_ENTRIES_A_WRITE, lambda stored: stored.rows):
            (index, value), room = self._places_of(entry), sum(each.rows for each in chunks) + 1
            rows = self._indices.staging_in(self._scratch, "rows", slice(index, index + room))
            values = self._data.staging_in(self._scratch, "values", slice(value, value + room))
            count = 0
            for stored in chunks:
                numbers, rest = gathered.read(stored.numbers[column]), slice(count, None)
                count += _list_nonzeros(numbers, fill, stored.first_row, rows[rest], values[rest])
            self._indices.write(index, rows[:count])
            self._data.write(value, values[: count * (value < self._data.count)])
            entry += count

    def _write_levels(self, table: int, entries: slice) -> None:
        """Sort all the rows by their codes, and keep only those of these entries."""
        cursors = self._offsets[self._firsts[table] + self._places[table]] - entries.start
        cursors[NOTHING], index = _NOWHERE, self._places_of(entries.start)[0]
        span = slice(index, index + entries.stop - entries.start)
        rows = self._indices.staging_in(self._scratch, "rows", span)
        for stored in self._gathered.chunks:
            self._thread_pool.check()
            _list_rows(self._gathered.read(stored.codes[table]), stored.first_row, cursors, rows)
        self._write_ones(entries.start, rows)

    def _write_few_levels(self, table: int, window: int) -> None:
        """Sort some rows at a time, and add a stretch to each column. No row is read again."""
        columns, read = self._firsts[table] + self._places[table], self._gathered.read
        entries, is_sparse = self._offsets[columns], columns >= self._packing.dense_cols
        is_sparse[NOTHING] = False
        for chunks in self._runs_of_chunks(window // 2, lambda s: math.prod(s.codes[table].shape)):
            pieces = [read(stored.codes[table]).copy() for stored in chunks]
            counts = sum(np.bincount(codes.ravel(), minlength=len(columns)) for codes in pieces)
            ends = np.cumsum(counts := counts * is_sparse)
            rows = self._scratch("run", int(ends[-1]), self._indices.dtype)
            cursors = np.where(is_sparse, ends - counts, _NOWHERE)
            for stored, codes in zip(chunks, pieces, strict=True):
                _list_rows(codes, stored.first_row, cursors, rows)
            for code in np.flatnonzero(counts).tolist():
                self._write_ones(int(entries[code]), rows[ends[code] - counts[code] : ends[code]])
            entries += counts

    def _write_ones(self, entry: int, rows: np.ndarray) -> None:
        """Write nonzeros from that one on, which are ones in these rows."""
        index, value = self._places_of(entry)
        self._indices.write(index, rows)
        for span in spans(len(rows) * (value < self._data.count), _ENTRIES_A_WRITE):
            self._data.write(value + span.start, np.ones(span.stop - span.start))
