"""What the methods share that map the whole matrix and hold all of x."""

import numpy as np

from pcdm_ooc.machine import pages
from pcdm_ooc.machine.threads import aligned_spans
from pcdm_ooc.matrices.pieces import Piece, nonzeros_of
from pcdm_ooc.solvers.base import Method, Setup, Start
from pcdm_ooc.solvers.kernels.partitions import Iterate, Task, partition_of
from pcdm_ooc.solvers.workspace import Workspace
from pcdm_ooc.theory.structure import MatrixStructure

_COLS_A_PIECE = 1 << 17


class InMemory(Method):
    def __init__(self, workspace: Workspace, setup: Setup, start: Start) -> None:
        super().__init__(workspace, setup, start)
        self.x, self._is_zero = pages.zeros(workspace.problem.cols), True
        for indices, values in start.pieces:
            self.x[indices] = values
            self._is_zero &= not len(indices)
        bounds = setup.objective.penalty.bounds
        self._pieces = aligned_spans(len(self.x), _COLS_A_PIECE, bounds)
        self.structure = MatrixStructure(workspace.reader, bounds, workspace.heartbeat)

    def prepare(self) -> None:
        # This pass also checks the files, and brings them into memory in order: met at random,
        # they would load hundreds of times more slowly.
        self.certify()

    def task(self, beta: float, shared: bool) -> Task:
        """The files must have been checked."""
        workspace, (loss, penalty) = self.workspace, self.setup.objective
        columns, norm = workspace.problem.columns, self.setup.rules.block_norm or ""
        partition = partition_of(columns, loss, penalty, norm, workspace.map_with_heartbeats)
        return Task(
            columns, partition, loss, penalty, Iterate(self.x, workspace.residual, beta, shared)
        )

    def note_updates(self, count: int) -> None:
        workspace = self.workspace
        workspace.residual_changed()
        workspace.reader.bytes_read += count * workspace.problem.nbytes // self.structure.blocks
        self.tally.updates += count
        self.gap = None

    def x_in(self, block: int) -> np.ndarray:
        return self.x[self.workspace.reader.span_of(block)]

    def rebuild_residual(self) -> None:
        blocks = range(0 if self._is_zero and not self.updates else self.workspace.reader.count)
        self.workspace.rebuild_residual(lambda block: nonzeros_of(self.x_in(block)), blocks)

    def certify(self) -> None:
        self.rebuild_residual()
        self.gap = self.workspace.duality_gap(self.setup.objective, self.x_in)

    def piece_count(self) -> int:
        return len(self._pieces)

    def piece(self, number: int) -> Piece:
        span = self._pieces[number]
        return nonzeros_of(self.x[span], span.start)
