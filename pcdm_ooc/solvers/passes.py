"""Passes over the problem's blocks, and the sharing of work among the threads."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from pcdm_ooc.machine.threads import Heartbeat, aligned_spans, spans
from pcdm_ooc.matrices import Matrix
from pcdm_ooc.matrices.vectors import Vectors
from pcdm_ooc.objectives.penalties import Penalty
from pcdm_ooc.solvers import costs
from pcdm_ooc.storage.blocks import Block, BlockReader

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


class Passes:
    """Shows the problem's columns as the methods see them: one for each item of x."""

    outputs = 1
    """How many items x has for each column of the problem, and the residual for each row."""

    def __init__(self, reader: BlockReader, heartbeat: Heartbeat) -> None:
        self.reader, self.heartbeat = reader, heartbeat
        self.problem, self.thread_pool = reader.problem, reader.thread_pool
        self.vectors = Vectors(self.thread_pool)
        self.cols = self.outputs * self.problem.cols
        self.firsts = self.outputs * np.array(reader.firsts)
        """The first column of each block, and then the number of columns."""

    def view(self, columns: Matrix) -> Matrix:
        """Return some of the problem's columns as the methods see them."""
        return columns

    @property
    def columns(self) -> Matrix:
        """All the columns of a mapped problem."""
        return self.view(self.problem.columns)

    def whole_columns(self, chosen: np.ndarray) -> np.ndarray:
        """Return all the outputs of each column that has one among these ascending ones."""
        if self.outputs == 1:
            return chosen
        firsts = chosen - chosen % self.outputs
        return (firsts[np.diff(firsts, prepend=-1) > 0, None] + np.arange(self.outputs)).ravel()

    def stored(self, columns: Matrix) -> Matrix:
        """Return the problem's columns behind a `view`."""
        return columns

    def unit_starts(self, penalty: Penalty, count: int) -> np.ndarray | None:
        """Return where each run of columns starts that must be held together, if any must."""
        if penalty.group_starts is not None or self.outputs == 1:
            return penalty.group_starts
        return np.arange(0, count + 1, self.outputs)

    def span_of(self, block: int) -> slice:
        return slice(self.firsts.item(block), self.firsts.item(block + 1))

    def _viewed(self, block: Block) -> Block:
        return Block(block.number, self.outputs * block.first, self.view(block.columns))

    def sweep(
        self,
        visit: Callable[[Block], Outcome],
        numbers: Sequence[int] | None = None,
        skims: bool = False,
    ) -> Iterator[Outcome]:
        """Visit blocks on all threads, with a heartbeat after each batch of outcomes is taken."""
        for outcomes in self.reader.sweep(lambda block: visit(self._viewed(block)), numbers, skims):
            yield from outcomes
            self.heartbeat()

    def blocks(self, numbers: Sequence[int], more_buffers: int = 0) -> Iterator[Block]:
        """Yield the numbered blocks on this thread. Each is valid until the next comes."""
        for block in self.reader.blocks(numbers, more_buffers):
            self.heartbeat()
            yield self._viewed(block)

    def require_checked(self) -> None:
        self.reader.require_checked(self.heartbeat)

    def map_with_heartbeats(
        self, work: Callable[[Item], Outcome], items: Sequence[Item], threads: int | None = None
    ) -> list[Outcome]:
        outcomes = []
        for batch in spans(len(items), 8 * (threads or self.thread_pool.size)):
            if batch.start:
                self.heartbeat()
            outcomes += self.thread_pool.map(work, items[batch], threads)
        return outcomes

    def over_columns(
        self, columns: Matrix, work: Callable[[slice], Outcome], cuts: np.ndarray | None = None
    ) -> list[Outcome]:
        """Share some columns among the threads, in spans that start only at any `cuts`."""
        cost, threads = columns.size * columns.entry_cost + columns.cols, self.thread_pool.size
        part_cost = min(max(cost / (4 * threads), 2 * costs.WAKING), costs.LONGEST_PART)
        length = int(columns.cols * part_cost / (cost + 1)) + 1
        length += -length % max(columns.fewest_cols(threads), 1)
        return self.map_with_heartbeats(work, aligned_spans(columns.cols, length, cuts))
