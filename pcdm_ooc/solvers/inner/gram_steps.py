"""Straight to the minimum of a subproblem's quadratic model, by its Gram matrix.

That costs a known number of passes, however nearly dependent the columns are. Sweeps cost an
unknown number, so they are stopped once they have cost as much, and then give way.

Dense rows that far outnumber the columns are sampled for the Gram matrix, though never for the
correlations. Each step shows whether the sample was fair, and if it was not, it grows.
Source: sub-sampled Newton, as in Roosta-Khorasani and Mahoney (2019).
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcdm_ooc.matrices.gram import MomentSums, lane_bytes
from pcdm_ooc.matrices.products import dot
from pcdm_ooc.objectives.penalties import Penalty
from pcdm_ooc.solvers.inner.costs import Shape
from pcdm_ooc.solvers.inner.descent import InnerState
from pcdm_ooc.solvers.inner.matrix import CompactMatrix
from pcdm_ooc.solvers.inner.normal_equations import NormalEquations

BYTES_A_PAIR = 32
"""Of columns: the Gram matrix, its factor, and their working copies."""
_WORTH = 2.0  # an exact step saves about one more of the rough ones that sweeps make
_MOST_IDLE_STEPS = 2
MOST_COLS = 4000  # a factoring then takes about a second, and a signal must wait for it
_FEWEST_SAMPLED, _ROWS_A_RUN = 1 << 13, 8  # a run is a cache line of each column
_COSTLY = 12.0  # passes to gather: more than the further steps that a stale Gram matrix needs
_QUICK = 0.05  # of the squared move before
_UNFAIR = 1.4  # the true curvature against the sample's, or the other way round
_STALE, _STRIDE = 0.1, 37  # a Gram matrix serves until the weights have changed by this share
# A sample's size, and the passes of the further steps that it needs. Other losses need many anyway.
_FOR_QUADRATIC, _FOR_OTHERS = (3.0, 10.0), (1.0, 2.0)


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
        shape = Shape(matrix.rows, cols, matrix.entries, matrix.threads, matrix.columns.is_packed)
        self._gathering, self._minimising = shape.passes_to_gather, shape.passes_to_minimise
        is_quadratic = matrix.workspace.loss.is_quadratic
        self._size, self._more_steps = _FOR_QUADRATIC if is_quadratic else _FOR_OTHERS
        fits = BYTES_A_PAIR * cols * cols + lane_bytes(cols) <= room and cols <= MOST_COLS
        self._is_possible = fits and penalty.has_newton_model and matrix.entries > 0
        self._equations: NormalEquations | None = None
        self._weights = self._used = np.empty(0)
        """Some of those that the Gram matrix stands for, and all that it was gathered with."""
        self._is_quick, self._move = False, 0.0
        self._is_sample, self.is_exact = False, True
        """Whether the last step had its own model's Gram matrix, of all the rows."""

    @property
    def _share(self) -> float:
        """Of the rows, to be sampled."""
        matrix = self._matrix
        rows = self._state.rows_a_column * self._size * matrix.columns.cols
        share = max(rows, _FEWEST_SAMPLED) / matrix.rows
        pays = (1 - share) * self._gathering > self._more_steps
        return share if pays and not matrix.columns.is_scattered() else 1.0

    @property
    def price(self) -> float:
        """In passes over the columns. Near the limit of float64, only sweeps can go on."""
        if not self._is_possible or self._state.idle_steps >= _MOST_IDLE_STEPS:
            return math.inf
        share = self._share
        return share * self._gathering + self._more_steps * (share < 1) + self._minimising

    @property
    def is_due(self) -> bool:
        return self.price <= _WORTH * self._state.passes

    def step(
        self,
        weights: np.ndarray,
        derivatives: np.ndarray,
        x: np.ndarray,
        is_solved: Callable[[np.ndarray], bool],
    ) -> GramStep | None:
        """For the quadratic model that has these weights, and these derivatives at x.

        None if x `is_solved` by its centred correlations. BLAS should be held to a thread.
        """
        matrix, state, after = self._matrix, self._state, x.copy()
        state.setup.say("subproblems are solved by their Gram matrix where sweeps would cost more")
        slopes = _, total = matrix.correlate(None, derivatives), float(derivatives.sum())
        if self._equations and is_solved(self._equations.centred(*slopes)):
            return None
        if not (matrix.workspace.loss.is_quadratic or self._serves_still(weights)):
            self._equations = None
        self.is_exact = self._equations is None or matrix.workspace.loss.is_quadratic
        self._equations = equations = self._equations or self._gathered(weights)
        self.is_exact &= not self._is_sample
        first_move = equations.minimise(
            equations.centred(*slopes), self._penalty, after, state.setup
        )
        updates = state.tally.updates + self._penalty.block_count(len(x))
        state.tally.updates = int(min(updates, state.limit))
        moved = np.flatnonzero(step := after - x)
        change, shift = matrix.residual_change(moved, step[moved]), equations.shift(step, total)
        change -= shift
        self._is_quick, self._move = first_move < _QUICK * self._move, first_move
        if not self.is_exact:
            squares = change * change
            if not _are_close(dot(weights, squares), dot(self._used, squares)):
                self._equations = None
                state.rows_a_column *= 4 if self._is_sample else 1
        return GramStep(after, change, shift, first_move)

    def _serves_still(self, weights: np.ndarray) -> bool:
        """Whether an earlier model's Gram matrix is near enough, beside the cost of a new one."""
        if self._equations is None or not (self._is_sample or self._gathering > _COSTLY):
            return False
        if not self._is_quick:  # a few long rows can matter more than their weights show
            return False
        return bool(np.abs(weights[::_STRIDE] - self._weights).sum() < _STALE * self._weights.sum())

    @functools.cached_property
    def _draws(self) -> np.ndarray:
        rng, rows = np.random.default_rng(self._state.setup.seed), self._matrix.rows
        return rng.random(rows // _ROWS_A_RUN + 1).repeat(_ROWS_A_RUN)[:rows]

    def _gathered(self, weights: np.ndarray) -> NormalEquations:
        matrix, workspace, share = self._matrix, self._matrix.workspace, self._share
        self._is_sample, self._weights = share < 1, weights[::_STRIDE].copy()
        if self._is_sample:  # a row's chance goes as its weight
            unit = weights.mean() / share
            self._used = np.maximum(weights, unit) * (unit * self._draws < weights)
        else:
            self._used = weights.copy() if self._gathering > _COSTLY else weights
        sums = MomentSums(
            matrix.columns.cols, workspace.thread_pool, workspace.heartbeat, self._room
        )
        sums.add(matrix.columns, self._used)
        matrix.work += matrix.entries
        equations = NormalEquations(workspace, sums.moments())
        # No step would move a column that only seems flat, and so none would show it up.
        if self._is_sample and workspace.curvatures(matrix.columns.take(equations.is_flat)).any():
            self._state.rows_a_column = math.inf
            return self._gathered(weights)
        return equations


def _are_close(first: float, second: float) -> bool:
    return first <= _UNFAIR * second and second <= _UNFAIR * first
