"""The objective on a few columns, with the others held, and the Newton loop that minimises it.

Each Newton step makes a quadratic model of the loss, minimises that roughly by `Descent` or exactly
by its Gram matrix, and searches along the line to that minimum.
Sources: Lee, Sun and Saunders (2014); Yuan, Ho and Lin (2012).
"""

import abc
import contextlib
import functools
import math
from collections.abc import Callable

import numpy as np

from pcdm_ooc.machine.blas import blas_threads
from pcdm_ooc.matrices import Matrix
from pcdm_ooc.matrices.base import returnable
from pcdm_ooc.matrices.entries import without_empty_rows
from pcdm_ooc.matrices.products import CACHED_ROWS
from pcdm_ooc.matrices.row_major import LARGEST_COPY
from pcdm_ooc.objectives.gap import GapTerms, Objective
from pcdm_ooc.objectives.penalties import Penalty
from pcdm_ooc.solvers import costs
from pcdm_ooc.solvers.inner.descent import SWEEPS_A_ROUND, Descent
from pcdm_ooc.solvers.inner.gram_steps import ModelStep
from pcdm_ooc.solvers.inner.line_search import line_search
from pcdm_ooc.solvers.inner.matrix import CompactMatrix
from pcdm_ooc.solvers.inner.model import MODEL_GAIN, WHOLE, InnerState, QuadraticModel
from pcdm_ooc.solvers.workspace import Workspace

MOST_ROUNDS = 20
"""Of sweeps in one call, so that the caller can choose other columns in good time."""
ROUGH_GAIN, FINE_GAIN = 0.03, 1e-5
"""In a sweep's squared move: while the choice of columns is still changing, and afterwards."""
BYTES_A_ROW = 96
"""For a subproblem's vectors, and for the sorting that finds its rows."""
GAP_MARGIN = 0.6
"""The share of the gap wanted that a subproblem aims for, to allow for the other columns."""
_MOST_MODELS = 10  # for the same reason as the rounds, or else as many as cost a few rounds
_IDLE = 1e-20  # of the loss: a smaller squared move is within the rounding of a Gram matrix
_NEAR = 1e-4  # of the loss: after a longer squared move, the gap is not worth a pass

Excess = Callable[[GapTerms, float], float]
"""Gives the duality gap over the gap that is wanted, from its terms and these rows' loss."""


class Subproblem(abc.ABC):
    """It changes x in place. It copies the workspace's residual, which must be that of x."""

    def __init__(
        self,
        workspace: Workspace,
        penalty: Penalty,
        columns: Matrix,
        x: np.ndarray,
        state: InnerState,
        room: int = 0,
    ) -> None:
        """`room` is the memory that a Gram matrix, or a copy by rows, may take."""
        self._workspace, self._state, self.x = workspace, state, x
        problem = workspace.problem
        if columns.size <= LARGEST_COPY * problem.entries or penalty.group_starts is not None:
            columns = columns.walkable(returnable, workspace.thread_pool)
        self._room, rows = (
            int(min(room, max(problem.most_copied_bytes, problem.nbytes))),
            len(workspace.residual),
        )
        self.row_numbers: np.ndarray | None = None
        """Each row's number in the problem, if those that no column touches are left out."""
        if rows > max(columns.size, CACHED_ROWS // 2) and workspace.may_leave_out_rows:
            columns, self.row_numbers = without_empty_rows(columns)
            rows = len(self.row_numbers)
        self.rows = slice(None) if self.row_numbers is None else self.row_numbers
        room = int(min(room, problem.most_copied_bytes))
        self.matrix = CompactMatrix(columns, workspace, rows, workspace.has_intercept, room)
        share = penalty.block_count(len(x)) / max(len(x), 1)
        self.matrix.count_product = lambda cols: state.note_product(share * cols)
        self.objective = Objective(workspace.loss.for_rows(self.rows), penalty)
        self._vectors, self._intercept = workspace.vectors, workspace.intercept
        self.residual = self._vectors.copy(workspace.residual[self.rows])
        self.numbers: np.ndarray | None = None
        """Its columns' numbers, from an owner whose later subproblems will have most of them."""
        self.is_at_rounding = False
        """Whether the last sweep moved x no further than rounding does."""

    def catch_up(self) -> None:
        """Take up the workspace's residual, after others have changed it."""
        self._vectors.copy(self._workspace.residual[self.rows], self.residual)
        self._intercept = self._workspace.intercept

    def publish(self) -> None:
        """Give the workspace this residual."""
        self._workspace.intercept = self._intercept
        if self.row_numbers is None:
            self._vectors.copy(self.residual, self._workspace.residual)
        else:
            self._workspace.residual[self.rows] = self.residual
        self._workspace.residual_changed()

    def rebuild_residual(self, targets: np.ndarray) -> None:
        """Work the residual out from x, which sheds the rounding of past steps."""
        self._vectors.apply(np.add, targets, self.matrix.change_for(self.x), out=self.residual)
        if self._workspace.has_intercept:
            self._intercept = self._workspace.centre(self.residual, self._intercept)

    def loss_value(self, residual: np.ndarray) -> float:
        """Return the loss on these rows, winsorised as the workspace's is."""
        return self._workspace.loss_at(residual, self._workspace.limits, self.objective.loss)

    def gap_terms(self, correlations: np.ndarray) -> GapTerms:
        return GapTerms.of(self.objective.penalty, self.x, correlations, self._curvatures)

    def _curvatures(self) -> np.ndarray:
        return self.matrix.curvatures(self.objective.loss)

    def refined_residual(self) -> np.ndarray:
        """Return the residual that x would have if it had more digits, where that is known."""
        return self.residual

    def aim(self, share: float) -> float:
        """Return the share of the gap wanted to aim for, with that share of the columns in hand.

        Newton's steps on few columns cost little beside a look at the rest. And with few nonzeros
        the gap is tight, so without this a path's first models would be its least accurate.
        """
        return min(2 * share, 1.0) ** 3

    def solve(
        self,
        gain: float,
        excess: Excess = lambda *_: math.inf,
        least_sweeps: int = SWEEPS_A_ROUND,
        rounds: int = MOST_ROUNDS,
    ) -> None:
        """Go on until about `gain` of the distance from the least F is left, or `excess` is 1."""
        self._excess, self._excesses, self._last_move = excess, [math.nan] * 2, 0.0
        first_move, is_small = 0.0, self.matrix.shape.one_pass < costs.ROUND
        with contextlib.ExitStack() as stack:
            stack.callback(vars(self).pop, "_excess")  # it may refer back to us
            self._hold_blas = functools.cache(lambda: stack.enter_context(blas_threads(1)))
            for _ in range(_MOST_MODELS * (4 if is_small else 1)):
                self._size = self.loss_value(self.residual)
                if (step := self._minimise_model()) is None:
                    return
                self._state.note_step(fraction := self._search(step))
                first_move, self._last_move = first_move or step.first_move, step.first_move
                if self._is_finished(step, fraction > WHOLE, gain * first_move):
                    return

    def _is_finished(self, step: ModelStep, is_whole: bool, enough: float) -> bool:
        """Return True if another Newton step is not needed, or would not help."""
        has_gained = not MODEL_GAIN * step.first_move > enough
        if step.is_by_gram:  # such steps converge quadratically, and each checks the gap
            earlier, latest = self._excesses[-2:]
            has_gained &= len(self.x) < self._workspace.cols
            has_gained |= latest * latest <= earlier < math.inf
        return self.is_at_rounding or self._state.is_spent or (is_whole and has_gained)

    @abc.abstractmethod
    def _minimise_model(self) -> ModelStep | None:
        """Minimise Newton's model at x. Return None if the gap is as wanted already."""

    def _gram_pays(self, cost: float) -> bool:
        """Return True if a step of that cost beats sweeps. It is worth 3 or 4 of their models."""
        return cost <= 3.5 * self._workspace.experience.passes * self._pass_cost

    @property
    def _pass_cost(self) -> float:
        return self.matrix.shape.one_pass

    def _descend(self, model: QuadraticModel, cost: float, run: Callable[[Descent], None]) -> float:
        """Run a descent until it has cost so much. Return the squared length of its first sweep."""
        run(descent := Descent(model, cost / self._pass_cost))
        self._passes, self.is_at_rounding = descent.passes, descent.is_at_rounding
        self._final_move = descent.moves[-1]
        return descent.moves[0]

    def _descend_roughly(self, model: QuadraticModel, cost: float) -> float:
        def loss_rise(change: np.ndarray) -> float:
            return self._workspace.along(self.residual, change, self.objective.loss)(1.0)[0]

        watch = loss_rise if self._state.has_overshot else None
        gain = MODEL_GAIN * self._state.forcing
        first = self._descend(model, cost, lambda d: d.run_roughly(gain, MOST_ROUNDS, watch))
        self.is_at_rounding &= first <= 4 * self._final_move
        return first

    def _seems_solved(self, derivatives: np.ndarray) -> bool:
        """Spend a pass on the gap where it is likely to be small, for a sparse penalty."""
        penalty = self.objective.penalty
        if not (penalty.threshold and penalty.has_gap and 0 < self._last_move < _NEAR * self._size):
            return False
        return (
            self._excess(self.gap_terms(self.matrix.correlate(None, derivatives)), self._size) <= 1
        )

    def _is_solved(self, correlations: np.ndarray) -> bool:
        """Judge the gap from correlations that are at hand, once a step has been taken."""
        self._excesses.append(self._excess(self.gap_terms(correlations), self._size))
        return self._last_move > 0 and self._excesses[-1] <= 1

    def _note_gram_step(self, step: ModelStep | None) -> None:
        """Count a step by a Gram matrix that has gained no more than its rounding."""
        if step and not (
            step.first_move > _IDLE * self._size or 4 * step.first_move < self._last_move
        ):
            self._state.idle_gram_steps += 1
        self.is_at_rounding = False

    def _are_trials_costly(self) -> bool:
        """Return True if a few more trials along a line would cost as much as the last model."""
        return False

    def _search(self, step: ModelStep) -> float:
        """Go the best fraction of the way to the model's minimum, and return that fraction."""
        along = self._workspace.along(self.residual, step.move.residual, self.objective.loss)
        change = self._vectors.apply(np.subtract, step.x, self.x)
        line = along, self.objective.penalty, self.x, change, self._size
        if fraction := line_search(*line, prefers_whole=self._are_trials_costly()):
            self._vectors.copy(step.x if fraction == 1 else self.x + fraction * change, self.x)
            self._vectors.add(self.residual, fraction, step.move.residual)
            self._intercept = self._intercept + fraction * step.move.intercept
        return fraction
