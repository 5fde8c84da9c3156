"""Minimise loss(b - A x) + penalty(x) in memory, by the paper's asynchronous method.

Each thread, without locks and without waiting for the others:

1. draws a block of coordinates at random;
2. takes its proximal step, shortened by the factor beta that is safe for so many threads;
3. subtracts the change from the shared residual, atomically.

The driver stops it on the duality gap, or on F(x) - F* where that is known.
Source: Richtárik and Takáč (2016).
"""

import time

import numpy as np

from pcdm_ooc.machine.hashing import stream_key
from pcdm_ooc.solvers.base import Rules
from pcdm_ooc.solvers.in_memory import InMemory
from pcdm_ooc.solvers.kernels.partitions import Proposals
from pcdm_ooc.solvers.kernels.updates import LONGEST_CLAIM, update_drawn_blocks
from pcdm_ooc.theory.draws import DRAWS
from pcdm_ooc.theory.samplings import nice_beta

_SLICE_SECONDS = 0.2
_CLAIMS_A_THREAD = 8


class Asynchronous(InMemory):
    name = "async"
    patience = 100
    default_rules = Rules(sampling="independent", block_norm="identity")

    def prepare(self) -> None:
        super().prepare()
        threads, blocks = self.workspace.thread_pool.size, self.structure.blocks
        beta = nice_beta(self.structure.omega, threads, blocks) if threads > 1 else 1.0
        self._task = self.task(beta, threads > 1)
        key = stream_key(self.setup.seed, "draws")
        self._draws = DRAWS[str(self.setup.rules.sampling)].build(key, blocks)
        self._slice_length = 64 * threads

    def advance(self, epoch_end: int, limit: float) -> None:
        stop = int(min(epoch_end, limit))
        while self.updates < stop:
            count = min(self._slice_length, stop - self.updates)
            began = time.perf_counter()
            self._update(count)
            fitting = int(count * _SLICE_SECONDS / (time.perf_counter() - began))
            self._slice_length = min(max(fitting, 64), 8 * self._slice_length, 1 << 40)
            if self.updates < stop:
                self.workspace.heartbeat()

    def _update(self, count: int) -> None:
        workspace, task = self.workspace, self._task
        workspace.reader.require_whole()
        next_draw, stop = np.array([self.updates]), self.updates + count
        claim = min(max(count // (workspace.thread_pool.size * _CLAIMS_A_THREAD), 1), LONGEST_CLAIM)

        def work() -> None:
            order = workspace.scratch("order", claim, np.int64)
            proposals = Proposals.of(task.partition.widest)
            update_drawn_blocks(task, self._draws, next_draw, stop, order, proposals)

        workspace.thread_pool.run(work)
        self.note_updates(count)
