"""A few columns, with the rows that they do not touch left out, and products with them."""

import itertools
from collections.abc import Callable

import numpy as np

from pcdm_ooc.machine.team import spans
from pcdm_ooc.methods.workspace import Workspace
from pcdm_ooc.objectives.losses import Loss
from pcdm_ooc.objectives.products import correlate_chosen, squared_norms, subtract_columns
from pcdm_ooc.storage.columns import Columns
from pcdm_ooc.storage.row_counts import RowCounts

_ENTRIES_A_THREAD = 300_000  # fewer do not repay the waking of a thread
_ENTRIES_A_PART = 1 << 22
_ROWS_KEPT_WHOLE = 1 << 12


class CompactMatrix:
    def __init__(self, columns: Columns, workspace: Workspace) -> None:
        self._workspace = workspace
        self.entries, self.rows = len(columns.indices), workspace.problem.rows
        self.row_numbers: np.ndarray | None = None
        """Each row's number in the problem, unless all rows are kept."""
        if self.rows > max(self.entries, _ROWS_KEPT_WHOLE):
            numbers, places = np.unique(columns.indices, return_inverse=True)
            columns = Columns.of(columns.indptr, places.astype(numbers.dtype), columns.data)
            self.row_numbers, self.rows = numbers.astype(np.int64), len(numbers)
        self.columns = columns
        self.threads = min(workspace.team.size, max(self.entries // _ENTRIES_A_THREAD, 1))
        self.squared_norms = np.empty(columns.cols)
        squared_norms(columns, self.squared_norms)
        self.work = 0.0
        """Entries read so far."""

    def longest_row(self) -> int:
        counts = RowCounts(self.rows, shared=False)
        for span in spans(self.entries, 8 * _ENTRIES_A_PART):
            counts.add(self.columns.indices[span])
            self._workspace.pulse()
        return counts.longest()

    def in_parts(self, work: Callable[[slice], None], count: int, threads: int) -> None:
        """Share so many of the columns among threads, with a pulse now and then."""
        entries = self.entries * count // max(self.columns.cols, 1)
        self.work += entries
        self._workspace.pulse()
        if threads == 1 and entries <= _ENTRIES_A_PART:
            work(slice(0, count))
            return
        rounds = entries // (threads * _ENTRIES_A_PART) + 1
        cuts = np.linspace(0, count, rounds * threads + 1).astype(int).tolist()
        parts = list(itertools.starmap(slice, itertools.pairwise(cuts)))
        for batch in spans(len(parts), threads):
            if batch.start:
                self._workspace.pulse()
            self._workspace.team.map(work, parts[batch])

    def correlate(self, chosen: np.ndarray, loss: Loss, residual: np.ndarray) -> np.ndarray:
        """A[:, chosen].T @ slopes"""
        out = np.empty(len(chosen))
        self.in_parts(
            lambda part: correlate_chosen(self.columns, chosen[part], loss, residual, out[part]),
            len(chosen),
            self.threads,
        )
        return out

    def residual_change(self, chosen: np.ndarray, step: np.ndarray) -> np.ndarray:
        """-A[:, chosen] @ step"""
        threads = self.threads if 8 * len(chosen) > self.columns.cols else 1
        out = np.zeros(self.rows)
        # Where rows are few, atomics would fight over them: each thread then has its own sum.
        is_shared = threads > 1 and self.rows * threads * 4 > self.entries
        own_sums: list[np.ndarray] = []

        def subtract(part: slice) -> None:
            if threads == 1 or is_shared:
                subtract_columns(self.columns, chosen[part], step[part], out, is_shared)
                return
            try:
                own = own_sums.pop()
            except IndexError:
                own = np.zeros(self.rows)
            subtract_columns(self.columns, chosen[part], step[part], own, False)
            own_sums.append(own)

        self.in_parts(subtract, len(chosen), threads)
        for own in own_sums:
            out += own
        return out
