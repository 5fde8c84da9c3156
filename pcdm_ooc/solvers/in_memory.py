"""What the methods share that map the whole matrix."""

import numpy as np

from pcdm_ooc.solvers.base import Setup, Start
from pcdm_ooc.solvers.holding import HoldsX
from pcdm_ooc.solvers.kernels.partitions import Iterate, Task, partition_of
from pcdm_ooc.solvers.workspace import Workspace
from pcdm_ooc.theory.structure import MatrixStructure


class InMemory(HoldsX):
    maps_matrix = True

    def __init__(self, workspace: Workspace, setup: Setup, start: Start) -> None:
        super().__init__(workspace, setup, start)
        bounds = setup.objective.penalty.bounds
        self.structure = MatrixStructure(
            workspace.reader, bounds, workspace.heartbeat, workspace.loss
        )

    def prepare(self) -> None:
        # This pass also checks the files, and brings them into memory in order: met at random,
        # they would load hundreds of times more slowly.
        self.certify()

    def task(self, beta: float, shared: bool, factors: np.ndarray) -> Task:
        """The files must have been checked."""
        workspace, (loss, penalty) = self.workspace, self.setup.objective
        columns = workspace.problem.columns.walkable(threads=workspace.thread_pool)
        norm = self.setup.rules.block_norm or ""
        partition = partition_of(columns, loss, penalty, norm, workspace.map_with_heartbeats)
        iterate = Iterate(self.x, workspace.residual, beta, shared, factors=factors)
        return Task(columns, partition, loss, penalty, iterate)

    def note_updates(self, count: int) -> None:
        workspace = self.workspace
        workspace.residual_changed()
        workspace.reader.bytes_read += count * workspace.problem.nbytes // self.structure.blocks
        self.tally.updates += count
        self.gap = None
