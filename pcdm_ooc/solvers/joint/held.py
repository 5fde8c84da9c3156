"""The columns that a fit works on: in memory as far as there is room, and else read each time."""

import threading
from collections.abc import Iterator, Sequence

import numpy as np

from pcdm_ooc.matrices import Matrix
from pcdm_ooc.matrices.base import returnable
from pcdm_ooc.objectives.penalties.group import covered_blocks
from pcdm_ooc.solvers.working_set.pool import COLUMN_WEIGHT, weight_of
from pcdm_ooc.solvers.workspace import Workspace
from pcdm_ooc.storage.blocks import Block

IN_MEMORY = -1
"""The *home* of a column that needs no reading. That of any other is its block's number."""


class HeldColumns:
    """A column weighs its entries and `COLUMN_WEIGHT` more. Groups stay whole."""

    def __init__(self, workspace: Workspace, room: int, bounds: np.ndarray | None) -> None:
        """`room` is in bytes, and `bounds` are those of any groups of columns."""
        self._workspace, self._bounds, problem = workspace, bounds, workspace.problem
        self.is_whole = workspace.reader.mapped and problem.layout.is_walkable
        """Whether the problem's own matrix serves, so that nothing is copied."""
        self._firsts, self._lock = np.array(workspace.reader.firsts), threading.Lock()
        if self.is_whole:
            return
        whole = problem.entries + COLUMN_WEIGHT * problem.cols
        self._capacity = min(problem.entries_in(room), whole)
        cols = min(self._capacity // COLUMN_WEIGHT, problem.cols)
        entries = min(self._capacity, problem.entries)
        self._store = problem.no_columns.new_store(cols, entries, returnable)
        self._numbers = returnable("numbers", cols, np.int64)
        """Of the store's columns, in its order."""
        self._sort()

    def _sort(self) -> None:
        self._order = np.argsort(self._numbers[: self._store.count], kind="stable")
        self._sorted = self._numbers[self._order]

    def _find(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of them the store had when it was last sorted, and the places of those."""
        ranks = np.searchsorted(self._sorted, numbers)
        is_here = ranks < len(self._sorted)
        is_here[is_here] = self._sorted[ranks[is_here]] == numbers[is_here]
        return is_here, self._order[ranks[is_here]]

    def offer(self, block: Block, numbers: np.ndarray) -> None:
        """Copy these columns, which may be needed soon, if there is room. Any thread may call."""
        if self.is_whole:
            return
        numbers = numbers[~self._find(numbers)[0]]
        weight, store = weight_of(block.columns, numbers - block.first), self._store
        with self._lock:
            if store.columns.size + COLUMN_WEIGHT * store.count + weight <= self._capacity:
                self._numbers[store.count : store.count + len(numbers)] = numbers
                store.append(block.columns, numbers - block.first)

    def fitting(self, numbers: np.ndarray) -> int:
        """How many of these columns, from the first, there is room for. A repeat is free."""
        if self.is_whole:
            return len(numbers)
        distinct, firsts = np.unique(numbers, return_index=True)
        weights = np.zeros(len(numbers), np.int64)
        weights[firsts] = self._workspace.problem.lengths_of(distinct) + COLUMN_WEIGHT
        return int(np.searchsorted(np.cumsum(weights), self._capacity, side="right"))

    def hold(self, numbers: np.ndarray) -> None:
        """These columns, of which the first have the best claim to memory."""
        if self.is_whole:
            self._workspace.require_checked()
            return
        wanted = np.unique(numbers)
        is_kept = np.isin(wanted, numbers[: self.fitting(numbers)])
        if self._bounds is not None:
            owners = np.searchsorted(self._bounds, wanted, side="right")
            cuts = np.flatnonzero(np.diff(owners, prepend=-1, append=-2))
            is_kept = covered_blocks(cuts, is_kept)
        wanted = wanted[is_kept]
        kept = np.flatnonzero(np.isin(self._numbers[: self._store.count], wanted))
        self._store.keep(kept)
        self._numbers[: len(kept)] = self._numbers[kept]
        self._sort()
        lacking = wanted[~self._find(wanted)[0]]
        cuts = np.searchsorted(lacking, self._firsts)

        def fetch(block: Block) -> None:
            self.offer(block, lacking[cuts[block.number] : cuts[block.number + 1]])

        list(self._workspace.sweep(fetch, np.flatnonzero(np.diff(cuts)).tolist()))
        self._sort()

    def locate(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each column's home, and its place among the columns there."""
        if self.is_whole:
            return np.full(len(numbers), IN_MEMORY), numbers
        homes = np.searchsorted(self._firsts, numbers, side="right") - 1
        places, (is_here, own) = numbers - self._firsts[homes], self._find(numbers)
        homes[is_here], places[is_here] = IN_MEMORY, own
        return homes, places

    def visit(self, homes: Sequence[int]) -> Iterator[tuple[int, Matrix]]:
        """Each of these homes with its columns, which are valid until the next comes."""
        workspace = self._workspace
        if IN_MEMORY in homes:
            yield IN_MEMORY, workspace.problem.columns if self.is_whole else self._store.columns
        if on_disk := [home for home in homes if home != IN_MEMORY]:
            for block in workspace.reader.blocks(on_disk):
                workspace.heartbeat()
                yield block.number, block.columns.walkable(workspace.scratch)
