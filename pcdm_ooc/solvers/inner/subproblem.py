"""Any loss on a few columns: by descent on the loss itself, or on Newton's models of it."""

import math
from collections.abc import Callable

import numpy as np

from pcdm_ooc.matrices import Matrix
from pcdm_ooc.objectives.gap import GapTerms, Objective
from pcdm_ooc.objectives.losses import Loss, WeightedSquare
from pcdm_ooc.objectives.losses.sums import fill_model, total_loss, total_loss_difference
from pcdm_ooc.objectives.penalties import Penalty, total_penalty_difference
from pcdm_ooc.solvers.inner.descent import SWEEPS_A_ROUND, Descent, InnerState
from pcdm_ooc.solvers.inner.gram_steps import GramSteps
from pcdm_ooc.solvers.inner.matrix import CompactMatrix
from pcdm_ooc.solvers.workspace import Workspace

MOST_ROUNDS = 20
_MOST_MODELS = 10
_MODEL_GAIN = 0.02
_HALVINGS = 20
# A row of tiny weight has a vast residual in the model, whose rounding would swamp its change.
_LOSSY = 1e3
_NOISE = 16 * np.finfo(float).eps
_IDLE = 1e-20  # of the loss: a smaller squared move is within the rounding of a Gram matrix


class Subproblem:
    """The workspace's residual must be that of x. x changes in place; the residual is a copy."""

    def __init__(
        self,
        workspace: Workspace,
        penalty: Penalty,
        columns: Matrix,
        x: np.ndarray,
        state: InnerState,
        room: int = 0,
    ) -> None:
        """`room` is the memory that a Gram matrix may take."""
        self._workspace, self._state, self.x = workspace, state, x
        self.matrix = CompactMatrix(
            columns, workspace, workspace.problem.rows, workspace.has_intercept
        )
        row_numbers = self.matrix.row_numbers
        self.rows = slice(None) if row_numbers is None else row_numbers
        self.objective = Objective(workspace.loss.for_rows(self.rows), penalty)
        self.residual, self._intercept = workspace.residual[self.rows].copy(), workspace.intercept
        self._gram = GramSteps(self.matrix, penalty, state, room)
        self.is_at_rounding = False
        """Whether the last sweep moved x no further than rounding does."""

    def catch_up(self) -> None:
        """After the workspace's residual was changed by others."""
        self.residual[:] = self._workspace.residual[self.rows]
        self._intercept = self._workspace.intercept

    def publish(self) -> None:
        self._workspace.intercept = self._intercept
        self._workspace.residual[self.rows] = self.residual
        self._workspace.residual_changed()

    def rebuild_residual(self, targets: np.ndarray) -> None:
        support = np.flatnonzero(self.x != 0)
        np.add(targets, self.matrix.residual_change(support, self.x[support]), out=self.residual)
        if self._workspace.has_intercept:
            self._intercept = self._workspace.centre(self.residual, self._intercept)

    def _sum_over_rows(self, term: Callable[[slice], float]) -> float:
        return math.fsum(self._workspace.over_rows(term, len(self.residual)))

    def loss_value(self, residual: np.ndarray) -> float:
        loss = self.objective.loss
        return self._sum_over_rows(lambda rows: total_loss(loss, residual[rows], rows.start))

    def gap_terms(self, correlations: np.ndarray) -> GapTerms:
        loss, penalty = self.objective
        return GapTerms.of(penalty, self.x, correlations, lambda: self.matrix.curvatures(loss))

    def solve(
        self,
        gain: float,
        is_solved: Callable[[GapTerms], bool] = lambda _: False,
        least_sweeps: int = SWEEPS_A_ROUND,
        rounds: int = MOST_ROUNDS,
    ) -> None:
        """Until about `gain` times the distance from the least F is left."""
        loss = self.objective.loss
        if not loss.is_quadratic:
            self._solve_by_models(loss, gain)
            return
        if self._gram.is_due and self._take_gram_step(loss, self.residual)[0]:
            return
        descent = self._descent(loss, self.x, self.residual)
        try:
            descent.run(
                gain,
                rounds,
                least_sweeps,
                lambda correlations: is_solved(self.gap_terms(correlations)),
            )
        finally:
            self._intercept += descent.shift
        self.is_at_rounding, self._state.passes = descent.is_at_rounding, descent.passes

    def _descent(self, model: Loss, x: np.ndarray, residual: np.ndarray) -> Descent:
        penalty, most_passes = self.objective.penalty, self._gram.price
        return Descent(self.matrix, model, penalty, x, residual, self._state, most_passes)

    def _take_gram_step(self, model: Loss, residual: np.ndarray) -> tuple[bool, float]:
        """Say whether it went all the way, and how far a sweep would have moved."""
        x, change, shift, first_move = self._gram.step(model, self.x, residual)
        size = total_loss(model, residual, 0)
        is_whole, self.is_at_rounding = self._search(x, change, shift, _NOISE * size), False
        has_failed = not is_whole and (model is self.objective.loss or self._state.damping == 1)
        self._state.idle_steps += has_failed or not first_move > _IDLE * size
        return is_whole, first_move

    def refined_residual(self) -> np.ndarray:
        loss, penalty = self.objective
        if not loss.derivative_is_residual:
            return self.residual
        residual = self.residual.copy()
        return Descent(self.matrix, loss, penalty, self.x, residual, self._state).refined_residual()

    def _solve_by_models(self, loss: Loss, gain: float) -> None:
        state, first_move = self._state, 0.0
        weights, start = np.empty((2, self.matrix.rows))

        def fit(rows: slice) -> None:
            residual = self.residual[rows]
            fill_model(loss, residual, state.damping, weights[rows], start[rows], rows.start)

        for _ in range(_MOST_MODELS):
            self._workspace.over_rows(fit, len(start))
            take_step = self._take_gram_step if self._gram.is_due else self._take_sweeps
            is_whole, move = take_step(WeightedSquare(weights), start)
            state.note_step(is_whole)
            first_move = first_move or move
            if self.is_at_rounding or state.is_spent:
                return
            if is_whole and not _MODEL_GAIN * move > gain * first_move:
                return

    def _take_sweeps(self, model: Loss, residual: np.ndarray) -> tuple[bool, float]:
        """Like `_take_gram_step`, but only roughly to the model's minimum."""
        x, change = self.x.copy(), residual.copy()
        descent = self._descent(model, x, change)
        descent.run_roughly(_MODEL_GAIN, MOST_ROUNDS)
        change -= residual
        if np.abs(residual).max() > _LOSSY * np.abs(self.residual).max():
            moved = np.flatnonzero(x != self.x)
            change = self.matrix.residual_change(moved, (x - self.x)[moved]) - descent.shift
        first, last, self._state.passes = descent.moves[0], descent.moves[-1], descent.passes
        self.is_at_rounding = descent.is_at_rounding and first <= 4 * last
        noise = _NOISE * total_loss(model, residual, 0)
        return self._search(x, change, descent.shift, noise), first

    def _search(self, x: np.ndarray, change: np.ndarray, shift: float, noise: float) -> bool:
        """Go to x, or else halfway as often as it takes for F not to rise. Say if all the way."""
        (loss, penalty), moves = self.objective, x - self.x

        def difference_in(rows: slice) -> float:
            return total_loss_difference(loss, self.residual[rows], change[rows], rows.start)

        for halvings in range(_HALVINGS):
            if (
                self._sum_over_rows(difference_in)
                + total_penalty_difference(penalty, self.x, moves)
                <= noise
            ):
                self.x[:] = self.x + moves if halvings else x
                self.residual += change
                self._intercept += shift / 2**halvings
                return not halvings
            moves /= 2
            change /= 2
        return False
