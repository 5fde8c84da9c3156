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
from pcdm_ooc.machine.threads import spans
from pcdm_ooc.solvers.base import Rules
from pcdm_ooc.solvers.kernels.partitions import Drawn, Iterate, Proposals, Task
from pcdm_ooc.solvers.kernels.updates import update_blocks, update_drawn_blocks
from pcdm_ooc.solvers.paper.in_memory import InMemory
from pcdm_ooc.theory.draws import DRAWS, Draws, Important, draw_columns
from pcdm_ooc.theory.samplings import importance_beta, nice_beta

_SLICE_SECONDS = 0.2  # between two heartbeats
_CLAIMS_A_THREAD = 8  # in a slice, so that the threads end at about the same time
_LONGEST_CLAIM = 4096  # draws, which then stay in the nearest cache
_ENTRIES_REGENERATED = 1 << 19  # at once: some milliseconds of work for each turn in Python


class Asynchronous(InMemory):
    name = "async"
    regenerates = True
    default_rules = Rules(sampling="independent", block_norm="identity", beta=0.0)

    def prepare(self) -> None:
        super().prepare()
        threads, blocks = self.workspace.thread_pool.size, self.structure.blocks
        beta = nice_beta(self.structure.omega, threads, blocks) if threads > 1 else 1.0
        key, rules = stream_key(self.setup.seed, "draws"), self.setup.rules
        if rules.sampling == "importance":
            chances = self.structure.importances()
            beta = importance_beta(self.structure.omega, threads, chances)
            self._draws: Draws = Important(key, np.cumsum(chances, out=chances))
        else:
            self._draws = DRAWS[str(rules.sampling)].build(key, blocks)
        beta = rules.beta or beta
        workspace, (loss, penalty) = self.workspace, self.setup.objective
        problem = workspace.problem
        if problem.is_virtual and not workspace.reader.mapped and penalty.group_starts is None:
            iterate = Iterate(self.x, workspace.residual, beta, threads > 1)
            self._task = Task(problem.no_columns, Drawn(blocks), loss, penalty, iterate)
        else:
            self._task = self.task(beta, threads > 1, np.empty(0))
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
        self.workspace.reader.require_whole()
        share = max(count // (self.workspace.thread_pool.size * _CLAIMS_A_THREAD), 1)
        if isinstance(self._task.partition, Drawn):
            self._update_regenerated(count, share)
        else:
            self._update_mapped(count, min(share, _LONGEST_CLAIM))
        self.note_updates(count)

    def _update_mapped(self, count: int, claim: int) -> None:
        workspace, task = self.workspace, self._task
        next_draw, stop = np.array([self.updates]), self.updates + count

        def work() -> None:
            order = workspace.scratch("order", claim, np.int64)
            proposals = Proposals.of(task.partition.widest)
            update_drawn_blocks(task, self._draws, next_draw, stop, order, proposals)

        workspace.thread_pool.run(work)

    def _update_regenerated(self, count: int, claim: int) -> None:
        """Let each thread make the columns that it has drawn, and then update them."""
        workspace, problem = self.workspace, self.workspace.problem
        claim = min(claim, _ENTRIES_REGENERATED * problem.cols // (problem.entries + 1) + 1)

        def work(span: slice) -> None:
            order = workspace.scratch("order", span.stop - span.start, np.int64)
            draw_columns(self._draws, self.updates + span.start, order)
            task = self._task._replace(columns=problem.maker.columns_at(order))
            update_blocks(task, order, Proposals.of(1))

        workspace.thread_pool.map(work, spans(count, claim))
