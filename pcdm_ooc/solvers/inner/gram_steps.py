"""Straight to the minimum of a subproblem's quadratic model, by its Gram matrix.

That costs a known number of passes, however nearly dependent the columns are. Sweeps cost an
unknown number, so they are stopped once they have cost as much, and then give way.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pcdm_ooc.matrices.gram import MomentSums, lane_bytes
from pcdm_ooc.objectives.losses import Loss
from pcdm_ooc.objectives.penalties import Penalty
from pcdm_ooc.solvers.inner.costs import Shape
from pcdm_ooc.solvers.inner.descent import InnerState
from pcdm_ooc.solvers.inner.extrapolation import derivatives_of
from pcdm_ooc.solvers.inner.matrix import CompactMatrix

BYTES_A_PAIR = 32
"""Of columns: the Gram matrix, its factor, and their working copies."""
_WORTH = 2.0  # an exact step saves about one more of the rough ones that sweeps make
_MOST_IDLE_STEPS = 2
_MOST_COLS = 4000  # a factoring then takes about a second, and a signal must wait for it


class GramStep(NamedTuple):
    x: np.ndarray
    residual_change: np.ndarray
    shift: float
    """Of the intercept."""
    first_move: float
    """How far a sweep would have moved x, squared, in the norm of the columns."""


class GramSteps:
    def __init__(
        self, matrix: CompactMatrix, penalty: Penalty, state: InnerState, room: int
    ) -> None:
        """`room` is the memory that it may use."""
        self._matrix, self._penalty, self._state, self._room = matrix, penalty, state, room
        cols = matrix.columns.cols
        shape = Shape(matrix.rows, cols, matrix.entries, matrix.threads)
        self._passes = shape.passes_to_gather + shape.passes_to_minimise
        fits = BYTES_A_PAIR * cols * cols + lane_bytes(cols) <= room and cols <= _MOST_COLS
        self._is_possible = fits and penalty.has_newton_model and matrix.entries > 0
        self._known: tuple[Loss, Any] | None = None

    @property
    def price(self) -> float:
        """In passes over the columns. Near the limit of float64, only sweeps can go on."""
        is_useful = self._is_possible and self._state.idle_steps < _MOST_IDLE_STEPS
        return self._passes if is_useful else math.inf

    @property
    def is_due(self) -> bool:
        return self.price <= _WORTH * self._state.passes

    def step(self, model: Loss, x: np.ndarray, residual: np.ndarray) -> GramStep:
        """For a quadratic loss, which has that residual at x."""
        from pcdm_ooc.machine.blas import blas_threads  # SciPy is slow to import

        matrix, state, after = self._matrix, self._state, x.copy()
        state.setup.say("subproblems are solved by their Gram matrix where sweeps would cost more")
        derivatives = derivatives_of(model, residual)
        slopes = matrix.correlate(None, derivatives), float(derivatives.sum())
        with blas_threads(1):
            shift, first_move = self._equations(model).minimise(
                *slopes, self._penalty, after, state
            )
        updates = state.tally.updates + self._penalty.block_count(len(x))
        state.tally.updates = int(min(updates, state.limit))
        moved = np.flatnonzero(after != x)
        change = matrix.residual_change(moved, (after - x)[moved])
        change -= shift
        return GramStep(after, change, shift, first_move)

    def _equations(self, model: Loss) -> Any:
        from pcdm_ooc.solvers.inner.normal_equations import NormalEquations

        if self._known is None or self._known[0] is not model:
            self._known, matrix, workspace = None, self._matrix, self._matrix.workspace
            sums = MomentSums(
                matrix.columns.cols, workspace.thread_pool, workspace.heartbeat, self._room
            )
            sums.add(matrix.columns, np.broadcast_to(model.weights, matrix.rows))
            matrix.work += matrix.entries
            self._known = model, NormalEquations(workspace, sums.moments())
        return self._known[1]
