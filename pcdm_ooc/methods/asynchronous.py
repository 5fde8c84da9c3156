"""The paper's asynchronous method: each thread draws a column, and updates it at once, unlocked."""

import time
from collections.abc import Iterator

import numpy as np

from pcdm_ooc.machine import pages
from pcdm_ooc.machine.hashing import stream_key
from pcdm_ooc.machine.jit import kernel
from pcdm_ooc.machine.team import spans
from pcdm_ooc.methods.base import Method, Setup, Start
from pcdm_ooc.methods.updates import LONGEST_CLAIM, Iterate, update_drawn_columns
from pcdm_ooc.methods.workspace import Piece, Workspace
from pcdm_ooc.theory.samplings import SAMPLINGS, nice_beta

_SLICE_SECONDS = 0.2
_CLAIMS_A_THREAD = 8
_COLS_A_PIECE = 1 << 19
_COLS_A_GLANCE = 64


@kernel
def find_nonzeros(x: np.ndarray, out: np.ndarray) -> int:
    """out[:count] = np.flatnonzero(x), quick where few are. Return the count."""
    count = 0
    for start in range(0, len(x), _COLS_A_GLANCE):
        part = x[start : start + _COLS_A_GLANCE]
        found = 0
        for k in range(len(part)):
            found += part[k] != 0.0
        for k in range(len(part) if found else 0):
            if part[k] != 0.0:
                out[count] = start + k
                count += 1
    return count


def nonzeros_of(x: np.ndarray, workspace: Workspace) -> Piece:
    room = workspace.scratch("nonzeros", len(x), np.int64)
    chosen = room[: find_nonzeros(x, room)].copy()
    return chosen, x[chosen]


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
        self._sampling = SAMPLINGS[setup.sampling].build(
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
        return nonzeros_of(self._x[firsts[block] : firsts[block + 1]], self.workspace)

    def certify(self) -> None:
        workspace = self.workspace
        blocks = range(workspace.reader.count if self.updates else 0)
        workspace.rebuild_residual(self._nonzeros_in, blocks)
        self.gap = workspace.duality_gap(self.setup.objective, self._nonzeros_in)

    def pieces(self) -> Iterator[Piece]:
        def piece(span: slice) -> Piece:
            chosen, values = nonzeros_of(self._x[span], self.workspace)
            return chosen + span.start, values

        parts = spans(len(self._x), _COLS_A_PIECE)
        for batch in spans(len(parts), 10):
            yield from self.workspace.team.map(piece, parts[batch])
