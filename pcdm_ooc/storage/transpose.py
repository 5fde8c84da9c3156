"""Rows in, columns out, in bounded memory: sorted runs go to disk and are merged by column."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.machine.files import require_disk
from pcdm_ooc.machine.team import spans
from pcdm_ooc.storage.columns import float32_holds, index_type
from pcdm_ooc.storage.manifest import DATA, INDICES, INDPTR, TARGETS
from pcdm_ooc.storage.writer import ProblemWriter

LARGEST_INDEX = 2**32 - 1
BYTES_AN_ENTRY = 128
"""The memory that sorting takes, with its copies."""

_ENTRY = np.dtype([("column", np.uint32), ("row", np.uint32), ("value", np.float64)])
_ENTRIES_A_MARK = 256


class Rows(NamedTuple):
    """Consecutive rows: their targets, and their entries in row order, numbered from 0."""

    targets: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


@dataclasses.dataclass
class _Run:
    """Entries on disk in column order, from `start` to `stop`. Their rows count from first_row."""

    first_row: int
    start: int
    stop: int
    marks: np.ndarray
    """The column of every _ENTRIES_A_MARK-th entry."""
    taken: int = 0


def _stable_order(columns: np.ndarray) -> np.ndarray:
    """argsort, through a plain sort of 64-bit keys, which is several times faster."""
    keys = columns.astype(np.int64) - (1 << 31) << 32 | np.arange(len(columns))
    keys.sort()
    return keys & 0xFFFFFFFF


class Transposer:
    """Repeated cells add up, and zeros are dropped."""

    def __init__(
        self, writer: ProblemWriter, spills: tuple[BinaryIO, BinaryIO], entries: int
    ) -> None:
        self._writer, (self._entry_spill, self._target_spill) = writer, spills
        self._entries_at_once = entries
        self._waiting: list[Rows] = []
        self._waiting_size = 0
        self._runs: list[_Run] = []
        self._rows = self._nnz = self._omega = 0
        self._float32_holds = True
        self.least_index, self.largest_index = LARGEST_INDEX, -1

    def add(self, rows: Rows) -> None:
        if len(rows.columns):
            self.least_index = min(self.least_index, int(rows.columns.min()))
            self.largest_index = max(self.largest_index, int(rows.columns.max()))
        self._waiting.append(rows)
        self._waiting_size += len(rows.columns) + len(rows.targets)
        if self._waiting_size >= self._entries_at_once:
            self._spill()

    def _spill(self) -> None:
        parts, first_row = [np.empty(0, _ENTRY)], self._rows
        for rows in self._waiting:
            part = np.empty(len(rows.columns), _ENTRY)
            part["column"], part["value"] = rows.columns, rows.values
            part["row"] = rows.rows + (self._rows - first_row)
            parts.append(part)
            self._target_spill.write(rows.targets.data)
            self._rows += len(rows.targets)
        self._waiting, self._waiting_size = [], 0
        entries = np.concatenate(parts)
        del parts
        entries = _merged_cells(entries[_stable_order(entries["column"])])
        if len(entries):
            self._omega = max(self._omega, int(np.bincount(entries["row"]).max()))
            self._float32_holds &= float32_holds(entries["value"])
            marks = entries["column"][::_ENTRIES_A_MARK].astype(np.int64)
            self._runs.append(_Run(first_row, self._nnz, self._nnz + len(entries), marks))
            self._entry_spill.write(entries.view(np.uint8).data)
            self._nnz += len(entries)

    def write(self, base: int, show: Callable[[float], None]) -> dict[str, Any]:
        """Write the arrays, index `base` becoming column 0. Return the manifest's sizes."""
        self._spill()
        writer, cols, written = self._writer, self.largest_index + 1 - base, 0
        types = index_type(self._rows), np.dtype(np.float32 if self._float32_holds else np.float64)
        size = 8 * (cols + self._rows) + self._nnz * sum(dtype.itemsize for dtype in types)
        require_disk(writer.folder, size)
        indptr = writer.array(INDPTR, cols + 1, np.int64)
        indices, data = (
            writer.array(INDICES, self._nnz, types[0]),
            writer.array(DATA, self._nnz, types[1]),
        )
        for first, stop in self._windows(base):
            columns, rows, values = self._take_below(stop)
            order, counts = (
                _stable_order(columns),
                np.bincount(columns - first, minlength=stop - first),
            )
            indptr.write(first - base, written + np.cumsum(counts) - counts)
            indices.write(written, rows[order])
            data.write(written, values[order])
            written += len(order)
            show(written / max(self._nnz, 1))
        indptr.write(cols, np.array([written]))
        targets = writer.array(TARGETS, self._rows, np.float64)
        self._target_spill.seek(0)
        for span in spans(self._rows, self._entries_at_once):
            content = self._target_spill.read(8 * (span.stop - span.start))
            targets.write(span.start, np.frombuffer(content))
        return {"rows": self._rows, "cols": cols, "nnz": self._nnz, "omega": self._omega}

    def _windows(self, base: int) -> Iterator[tuple[int, int]]:
        """Ranges of indices, neither too wide nor, unless one column is, too full."""
        marks = np.sort(np.concatenate([[base], *(run.marks for run in self._runs)]))
        by_entries = marks[:: max(self._entries_at_once // _ENTRIES_A_MARK, 1)].tolist()
        end = self.largest_index + 1
        return itertools.pairwise(
            sorted({*by_entries, *range(base, end, self._entries_at_once), end})
        )

    def _take_below(self, stop: int) -> tuple[np.ndarray, ...]:
        """The columns, rows and values of the entries not yet taken, up to a column."""
        parts = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))]
        for run in self._runs:
            end = min(run.start + int(np.searchsorted(run.marks, stop)) * _ENTRIES_A_MARK, run.stop)
            self._entry_spill.seek((run.start + run.taken) * _ENTRY.itemsize)
            content = self._entry_spill.read((end - run.start - run.taken) * _ENTRY.itemsize)
            entries = np.frombuffer(content, _ENTRY)
            entries = entries[: np.searchsorted(entries["column"], stop)]
            run.taken += len(entries)
            rows = entries["row"].astype(np.int64) + run.first_row
            parts.append((entries["column"], rows, entries["value"]))
        return tuple(np.concatenate(arrays) for arrays in zip(*parts, strict=True))


@contextlib.contextmanager
def transposing(writer: ProblemWriter, entries: int) -> Iterator[Transposer]:
    """A transposer that sorts so many entries at once."""
    with (
        open(writer.scratch / "entries", "w+b") as entry_spill,
        open(writer.scratch / "targets", "w+b") as target_spill,
    ):
        yield Transposer(writer, (entry_spill, target_spill), entries)


def _merged_cells(entries: np.ndarray) -> np.ndarray:
    columns, rows = entries["column"], entries["row"]
    repeats = (columns[1:] == columns[:-1]) & (rows[1:] == rows[:-1])
    if repeats.any():
        firsts = np.flatnonzero(np.concatenate([[True], ~repeats]))
        with np.errstate(all="ignore"):
            sums = np.add.reduceat(entries["value"], firsts)
        if not np.isfinite(sums).all():
            raise InputError("a cell is given more than once, and its values add up to infinity")
        entries = entries[firsts]
        entries["value"] = sums
    return entries if entries["value"].all() else entries[entries["value"] != 0]
