"""What the methods share that hold all of x as one array."""

import numpy as np

from pcdm_ooc.machine import pages
from pcdm_ooc.machine.threads import aligned_spans
from pcdm_ooc.matrices.pieces import Piece, nonzeros_of
from pcdm_ooc.objectives.penalties import total_penalty
from pcdm_ooc.solvers.base import Method, Setup, Start
from pcdm_ooc.solvers.workspace import Workspace

_COLS_A_PIECE = 1 << 17
DRIFT = 1e-10  # of the objective: far above the rounding that updates leave in the residual


class HoldsX(Method):
    vector_bytes = 0, 8

    def __init__(self, workspace: Workspace, setup: Setup, start: Start) -> None:
        super().__init__(workspace, setup, start)
        cols, self._is_zero = workspace.problem.cols, True
        self.x = pages.on_disk(cols, setup.run_folder) if setup.is_x_on_disk else pages.zeros(cols)
        for indices, values in start.pieces:
            self.x[indices] = values
            self._is_zero &= not len(indices)
        pages.release(self.x)
        self._pieces = aligned_spans(len(self.x), _COLS_A_PIECE, setup.objective.penalty.bounds)

    def x_in(self, block: int) -> np.ndarray:
        return self.x[self.workspace.reader.span_of(block)]

    def objective_size(self) -> float:
        """|F|, which a dual's gap is measured against too."""
        penalty = total_penalty(self.setup.objective.penalty, self.x)
        return abs(self.workspace.loss_value() + penalty)

    @property
    def has_moved(self) -> bool:
        """Whether x may be other than zero."""
        return bool(self.updates or not self._is_zero)

    def rebuild_residual(self) -> None:
        blocks = range(self.workspace.reader.count * self.has_moved)
        self.workspace.rebuild_residual(lambda block: nonzeros_of(self.x_in(block)), blocks)

    def drift_matters(self) -> bool:
        """Whether the gap wanted is so small that the rounding of past updates could hide it."""
        size = self.objective_size()
        return self.setup.gap_wanted(size) < DRIFT * size

    def refresh_residual(self) -> None:
        """Fit the intercept, and spend a pass on rebuilding the rest only if that matters."""
        if self.drift_matters():
            self.rebuild_residual()
        else:
            self.workspace.fit_intercept()

    def certify(self) -> None:
        self.rebuild_residual()
        self.gap = self.workspace.duality_gap(self.setup.objective, self.x_in)

    def piece_count(self) -> int:
        return len(self._pieces)

    def piece(self, number: int) -> Piece:
        span = self._pieces[number]
        return nonzeros_of(self.x[span], span.start)
