"""The paper's asynchronous method: each thread draws a column, and updates it at once, unlocked."""

import math
import time

import numpy as np

from pcdm_ooc.machine import pages
from pcdm_ooc.machine.hashing import stream_key
from pcdm_ooc.methods.base import Method, Setup, Start
from pcdm_ooc.methods.pieces import Piece, nonzeros_of
from pcdm_ooc.methods.updates import LONGEST_CLAIM, Iterate, update_drawn_columns
from pcdm_ooc.methods.workspace import Workspace
from pcdm_ooc.theory.samplings import SAMPLINGS, nice_beta

DEFAULT_SAMPLING = "independent"
_SLICE_SECONDS = 0.2
_CLAIMS_A_THREAD = 8
_COLS_A_PIECE = 1 << 17


class Asynchronous(Method):
    name = "async"
    patience = 100

    def __init__(self, workspace: Workspace, setup: Setup, start: Start) -> None:
        super().__init__(workspace, setup, start)
        problem, threads = workspace.problem, workspace.team.size
        self._x = pages.zeros(problem.cols)
        for indices, values in start.pieces:
            self._x[indices] = values
        beta = nice_beta(problem.omega, threads, problem.cols) if threads > 1 else 1.0
        self._iterate = Iterate(self._x, workspace.residual, beta, threads > 1)
        self._sampling = SAMPLINGS[setup.sampling or DEFAULT_SAMPLING].build(
            stream_key(setup.seed, "draws"), problem.cols
        )
        self._slice_length = 64 * threads

    def prepare(self) -> None:
        # This pass also checks the files, and brings them into memory in order: met at random,
        # they would load hundreds of times more slowly.
        self.certify()

    def advance(self, epoch_end: int, limit: float) -> None:
        stop = int(min(epoch_end, limit))
        while self.updates < stop:
            count = min(self._slice_length, stop - self.updates)
            began = time.perf_counter()
            self._update(count)
            fitting = int(count * _SLICE_SECONDS / (time.perf_counter() - began))
            self._slice_length = min(max(fitting, 64), 8 * self._slice_length, 1 << 40)
            if self.updates < stop:
                self.workspace.pulse()

    def _update(self, count: int) -> None:
        workspace = self.workspace
        workspace.reader.require_whole()
        next_draw, stop = np.array([self.updates]), self.updates + count
        claim = min(max(count // (workspace.team.size * _CLAIMS_A_THREAD), 1), LONGEST_CLAIM)
        task = workspace.problem.columns, self._sampling, self.setup.objective, self._iterate

        def work() -> None:
            update_drawn_columns(
                *task, next_draw, stop, workspace.scratch("order", claim, np.int64)
            )

        workspace.residual_changed()
        workspace.team.run(work)
        workspace.reader.bytes_read += count * workspace.problem.nbytes // len(self._x)
        self.updates, self.gap = stop, None

    def _nonzeros_in(self, block: int) -> Piece:
        firsts = self.workspace.reader.firsts
        return nonzeros_of(self._x[firsts[block] : firsts[block + 1]])

    def certify(self) -> None:
        workspace = self.workspace
        blocks = range(workspace.reader.count if self.updates else 0)
        workspace.rebuild_residual(self._nonzeros_in, blocks)
        self.gap = workspace.duality_gap(self.setup.objective, self._nonzeros_in)

    def piece_count(self) -> int:
        return math.ceil(len(self._x) / _COLS_A_PIECE)

    def piece(self, number: int) -> Piece:
        first = number * _COLS_A_PIECE
        return nonzeros_of(self._x[first : first + _COLS_A_PIECE], first)
