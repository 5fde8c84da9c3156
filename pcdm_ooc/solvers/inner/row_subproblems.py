"""The subproblems of a loss that is a sum over the rows, whose models are least squares."""

import contextlib
import functools
import math

import numpy as np

from pcdm_ooc.matrices.products import EPSILON
from pcdm_ooc.objectives.losses import WeightedSquare
from pcdm_ooc.objectives.losses.sums import weighted
from pcdm_ooc.solvers import costs
from pcdm_ooc.solvers.inner.conjugate_gradients import conjugate_gradients
from pcdm_ooc.solvers.inner.descent import SWEEPS_A_ROUND
from pcdm_ooc.solvers.inner.face_steps import Face, NewtonSystem
from pcdm_ooc.solvers.inner.gram_steps import GramSteps, ModelStep
from pcdm_ooc.solvers.inner.least_squares_model import LeastSquaresModel
from pcdm_ooc.solvers.inner.model import MOST_ITERATIONS, Move
from pcdm_ooc.solvers.inner.sparse_gram_steps import SparseGramSteps, TooFull
from pcdm_ooc.solvers.inner.stiffness import Remedy
from pcdm_ooc.solvers.inner.subproblem import MOST_ROUNDS, Excess, Subproblem
from pcdm_ooc.solvers.ranking import SAMPLE

# Of the median residual. A light row's is vast in a model, and its rounding would swamp its change.
_LOSSY = 1e3


class RowSubproblem(Subproblem):
    """For any smooth loss."""

    _is_exact = False

    @functools.cached_property
    def _gram(self) -> GramSteps:
        penalty = self.objective.penalty
        return GramSteps(
            self.matrix, penalty, self._state, self._room, self._is_exact, self.numbers
        )

    @functools.cached_property
    def _sparse_gram(self) -> SparseGramSteps:
        penalty = self.objective.penalty
        return SparseGramSteps(self.matrix, penalty, self._state, self._room, self._is_exact)

    @property
    def _gram_cost(self) -> float:
        dense = self._gram.cost
        return dense if dense < 3 * costs.ROUND else min(dense, self._sparse_gram.cost)

    def _expand(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights of Newton's model, and the loss's derivatives."""
        loss, state = self.objective.loss, self._state
        return self._workspace.expand(self.residual, loss, state.damping, caution=state.caution)

    def _minimise_model(self) -> ModelStep | None:
        weights, derivatives = self._expand()
        if self._gram_pays(self._gram_cost):
            with contextlib.suppress(TooFull):
                return self._by_gram(weights, derivatives)
        return None if self._seems_solved(derivatives) else self._by_sweeps(weights, derivatives)

    def _by_gram(self, weights: np.ndarray, derivatives: np.ndarray) -> ModelStep | None:
        if self._gram_cost < self._gram.cost:
            model = weights, derivatives, self.x, self._size
            step = self._sparse_gram.step(*model, self._is_solved, self._excess)
        else:
            self._hold_blas()
            if not self._is_exact and self._vectors.dot(derivatives, derivatives):
                # Damping the rows that pull on nothing would slow steps, and cost reads.
                self._vectors.split(lambda w, d: np.putmask(w, d == 0, 0.0), weights, derivatives)
            step = self._gram.step(weights, derivatives, self.x, self._is_solved)
        self._note_gram_step(step)
        return step

    def _by_sweeps(self, weights: np.ndarray, derivatives: np.ndarray) -> ModelStep:
        vectors, residual = self._vectors, derivatives
        vectors.split(lambda d, w: np.divide(d, w, out=d, where=w != 0), derivatives, weights)
        x, change, penalty = vectors.copy(self.x), vectors.copy(residual), self.objective.penalty
        model = LeastSquaresModel(
            self.matrix, WeightedSquare(weights), penalty, x, change, self._state, is_exact=False
        )
        first_move = self._descend_roughly(model, self._gram_cost)
        self._workspace.experience.note_descent(self._passes)
        vectors.add(change, -1.0, residual)
        sizes = np.sort(np.abs(self.residual[:: len(residual) // SAMPLE + 1]))
        if (
            max(vectors.split(lambda r: max(r.max(), -r.min()), residual))
            > _LOSSY * sizes[len(sizes) // 2]
        ):
            change = self.matrix.change_for(x - self.x, model.shift)
        return ModelStep(x, Move(change, model.shift), first_move)

    def _search(self, step: ModelStep) -> float:
        fraction = super()._search(step)
        if step.is_by_gram and self._gram.was_exact and not fraction and self._state.damping == 1:
            self._state.idle_gram_steps += 1
        return fraction


class LeastSquares(RowSubproblem):
    """For a quadratic loss, which is its own model, so that sweeps work on it directly."""

    _is_exact = True

    @functools.cached_property
    def _weights(self) -> np.ndarray:
        return np.array(weighted(self.objective.loss, np.ones(self.matrix.rows)))

    def _expand(self) -> tuple[np.ndarray, np.ndarray]:
        return self._weights, self._weights * self.residual

    @functools.cached_property
    def _remedy(self) -> Remedy:
        return Remedy(self.matrix, self.objective.loss, self._state.stiffness)

    def aim(self, share: float) -> float:
        return 1.0

    def _model(self, residual: np.ndarray) -> LeastSquaresModel:
        return LeastSquaresModel(self.matrix, *self.objective, self.x, residual, self._state)

    def solve(
        self,
        gain: float,
        excess: Excess = lambda *_: math.inf,
        least_sweeps: int = SWEEPS_A_ROUND,
        rounds: int = MOST_ROUNDS,
    ) -> None:
        if self._gram_pays(self._gram_cost):
            super().solve(gain, excess)
            if self._gram_cost < math.inf:
                return

        def is_solved(correlations: np.ndarray) -> bool:
            return excess(self.gap_terms(correlations), self.loss_value(self.residual)) <= 1

        model = self._model(self.residual)
        try:
            cost = min(self._gram_cost, self._remedy.apply_if_due(model, self._gram_cost))
            self._descend(model, cost, lambda d: d.run(gain, rounds, least_sweeps, is_solved))
        finally:
            self._intercept += model.shift
        self._workspace.experience.note_descent(self._passes)
        self._state.stiffness.spent += self._passes * self._pass_cost

    def _is_finished(self, step: ModelStep, is_whole: bool, enough: float) -> bool:
        if not (step.is_by_gram and self._gram.was_exact):
            return super()._is_finished(step, is_whole, enough)
        self._state.idle_gram_steps += 2 * (not is_whole)  # its rounding has spoilt the step
        return True

    def refined_residual(self) -> np.ndarray:
        """Add Newton's step, since x's last bit can move a long column's correlation too far."""
        if self.objective.loss.uneven_weights is not None:  # the gap has no term for its distance
            return self.residual
        model = self._model(residual := self.residual.copy())
        if face := Face.of(model):
            system = NewtonSystem(model, face, model.correlate(None, residual), products=0)
            conjugate_gradients(system, MOST_ITERATIONS, (64 * EPSILON) ** 2)
            residual += system.step().move.residual
        return residual
