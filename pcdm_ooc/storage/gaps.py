"""Refill a table's missing values with the means of other rows than it was imported with.

A fold must not learn its means from the rows that it leaves out, nor a fit from rows that it gives
no weight. Each such fit solves on a copy of the problem that differs only in those cells.
"""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from pcdm_ooc.machine.threads import Heartbeat, ThreadPool, no_heartbeat, spans
from pcdm_ooc.storage.blocks import BlockReader
from pcdm_ooc.storage.manifest import DATA, INDICES, INDPTR, MORE_TARGETS, SURVIVAL, TARGETS
from pcdm_ooc.storage.packing import Packing
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.rearranging import copy_array
from pcdm_ooc.storage.rows import Rows
from pcdm_ooc.storage.writer import ProblemWriter

BYTES_A_ROW = 48
"""The memory that working on one column takes."""
_BYTES_OF_BITS, _ITEMS_A_PIECE = 1 << 24, 1 << 20


class Gaps:
    """The filled cells of a problem's first columns, which hold its table's numbers."""

    def __init__(self, problem: Problem, fills: np.ndarray) -> None:
        """`fills` are the means that the problem holds, one for each of those columns."""
        self._problem, self._fills = problem, fills
        self._rows = Rows.of(problem)
        self._offsets = np.empty(0, np.int64)
        """Where each of those columns starts, once the problem has been checked."""

    def _check(self, heartbeat: Heartbeat) -> None:
        if not len(self._offsets):
            self._rows.checked()
            with ThreadPool(1) as thread_pool:
                BlockReader(self._problem, thread_pool, mapped=False).require_checked(heartbeat)
            self._offsets = self._problem.arrays[INDPTR].read(slice(0, len(self._fills) + 1))

    def _masks(self, heartbeat: Heartbeat) -> Iterator[np.ndarray]:
        """Yield, for each column, whether each row has a gap there."""
        rows, count = self._rows, len(self._fills)
        width = -(-count // 8)
        for group in spans(width, max(_BYTES_OF_BITS // rows.count, 1)):
            bits = np.zeros((group.stop - group.start, rows.count), np.uint8)
            for span in spans(rows.count * rows.has_gaps, _ITEMS_A_PIECE // width + 1):
                bits[:, span] = rows.read_gaps(span)[:, group].T
            for column in range(8 * group.start, min(8 * group.stop, count)):
                heartbeat()
                yield (bits[column // 8 - group.start] >> column % 8 & 1).view(bool)

    def _entries(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a column's rows and values. A pattern stores no value for its last ones."""
        arrays, (first, stop) = self._problem.arrays, self._offsets[column : column + 2].tolist()
        values, stored = np.ones(stop - first), arrays[DATA].count
        if first < stored:
            values[: min(stop, stored) - first] = arrays[DATA].read(slice(first, min(stop, stored)))
        return cast(Any, self._problem.stored).rows_of(slice(first, stop)), values

    def means(self, weights: np.ndarray, heartbeat: Heartbeat = no_heartbeat) -> np.ndarray:
        """Return each column's weighted mean over its known values, or 0 if none has a weight."""
        self._check(heartbeat)
        means = np.zeros(len(self._fills))
        for column, is_gap in enumerate(self._masks(heartbeat)):
            (rows, values), known = self._entries(column), np.where(is_gap, 0.0, weights)
            if total := known.sum():
                means[column] = (known[rows] * values).sum() / total
        return means

    def write_refilled(
        self, means: np.ndarray, writer: ProblemWriter, heartbeat: Heartbeat
    ) -> dict[str, Any]:
        """Write the problem with these means in its gaps, and return the manifest's fields."""
        self._check(heartbeat)
        problem, count, old = self._problem, len(means), self._offsets
        gaps = np.array([np.count_nonzero(mask) for mask in self._masks(heartbeat)])
        dense = (problem.manifest and problem.manifest.dense_cols) or 0
        gains = gaps * ((means != 0).astype(int) - (self._fills != 0))
        nnz, longer = problem.nnz + int(gains.sum()), int(np.count_nonzero(gains > 0))
        gains[:dense] = 0
        offsets, gain = old + np.cumsum(np.append(0, gains)), int(gains.sum())
        unlisted, values = dense * problem.rows, max(problem.arrays[DATA].count + gain, offsets[-1])
        covered = nnz - (problem.entries + gain - unlisted)
        sizes = problem.rows, problem.cols, nnz, int(values) - (unlisted - covered)
        (packing := Packing(*sizes, np.dtype(float), dense, covered)).create_files(writer)
        out = writer.arrays
        for column, is_gap in enumerate(self._masks(heartbeat)):
            rows, values = self._entries(column)
            if gaps[column]:
                whole = np.zeros(problem.rows)
                whole[rows], whole[is_gap] = values, means[column]
                del rows, values
                values = whole if column < dense else whole[rows := np.flatnonzero(whole)]
            if column >= dense:
                out[INDICES].write(int(offsets[column]) - unlisted, rows)
            out[DATA].write(int(offsets[column]), values)
        firsts = {DATA: int(old[-1])}
        if not packing.is_dense:
            out[INDPTR].write(0, offsets[:-1])
            firsts |= {INDPTR: count, INDICES: max(int(old[-1]) - unlisted, 0)}
        for name, first in firsts.items():
            for span in spans(max(problem.arrays[name].count - first, 0), _ITEMS_A_PIECE):
                piece = problem.arrays[name].read(slice(first + span.start, first + span.stop))
                if name == INDPTR:
                    out[name].write(first + span.start, piece + gain)
                else:
                    out[name].write(first + span.start + gain, piece)
                heartbeat()
        for name in problem.arrays.keys() & {TARGETS, MORE_TARGETS, *SURVIVAL}:
            copy_array(problem, name, writer, heartbeat)
        return packing.fields() | {
            "omega": min(problem.omega + longer, problem.cols),
            "target_count": problem.target_count if problem.target_count > 1 else None,
        }
