"""The LASSO on a few columns: shuffled coordinate sweeps, with extrapolation between them."""

import functools
import math

import numpy as np

from pcdm_ooc.methods.updates import Iterate, update_columns
from pcdm_ooc.methods.working_set.extrapolation import Step, anderson_step, newton_step
from pcdm_ooc.methods.working_set.matrix import CompactMatrix
from pcdm_ooc.methods.workspace import Workspace
from pcdm_ooc.objectives.gap import GapTerms, Objective
from pcdm_ooc.objectives.products import dot, total_loss
from pcdm_ooc.storage.columns import Columns
from pcdm_ooc.theory.samplings import nice_beta

_SWEEPS_A_ROUND = 5
_FEWEST_ITERATIONS, _MOST_ITERATIONS = 4, 200
_STEP_FRACTIONS = (1.0, 0.5, 0.2, 0.05)
_QUICK_ROUND = 0.2
_NEWTON_GAIN = 1e-4
_ROUNDING = 4 * np.finfo(float).eps
_SHARED_SWEEP_ROWS = 1 << 17  # on fewer rows, atomic updates make two threads slower than one
_SHARED_SWEEP_BETA = 1.25


class Subproblem:
    """Made while the workspace's residual is b. `numbers` ascend."""

    def __init__(
        self,
        workspace: Workspace,
        objective: Objective,
        columns: Columns,
        numbers: np.ndarray,
        x: np.ndarray,
    ) -> None:
        self._objective, self.numbers, self.x = objective, numbers, x
        self.matrix = CompactMatrix(columns, workspace)
        row_numbers = self.matrix.row_numbers
        self.rows = slice(None) if row_numbers is None else row_numbers
        self.targets = workspace.residual[self.rows].copy()
        self.residual = self.targets
        self.rebuild_residual()
        self._everything = np.arange(len(x))
        self.updates = 0
        self.moves: list[float] = []
        """How far each sweep of the last round moved x, squared, in the norm of the columns."""
        self.is_at_rounding = False
        """Whether the last round moved x no further than rounding does."""
        self.iterations = 2 * _FEWEST_ITERATIONS

    def rebuild_residual(self) -> None:
        support = np.flatnonzero(self.x)
        self.residual = self.targets + self.matrix.residual_change(support, self.x[support])

    def loss_value(self, residual: np.ndarray) -> float:
        return total_loss(self._objective.loss, residual, 0)

    def gap_terms(self, dual: np.ndarray) -> tuple[GapTerms, np.ndarray]:
        """With the correlations, for a residual or a dual point near it."""
        loss, penalty = self._objective
        correlations = self.matrix.correlate(self._everything, loss, dual)
        largest = float(np.abs(correlations).max(initial=0.0))
        return GapTerms.of(penalty, self.x, correlations, largest), correlations

    def descend(self, random: np.random.Generator, most_updates: float) -> None:
        """A round of sweeps, each in a new order: any fixed order is far slower on text."""
        iterates = np.empty((_SWEEPS_A_ROUND + 1, len(self.x)))
        iterates[0], stop = self.x, self.updates + most_updates
        for after in iterates[1:]:
            self._sweep(
                random.permutation(len(self.x))[: int(min(stop - self.updates, len(self.x)))]
            )
            after[:] = self.x
        norms = self.matrix.squared_norms
        self.moves = [dot(move * move, norms) for move in np.diff(iterates, axis=0)]
        size = dot(self.x**2, norms) + 2 * self.loss_value(self.residual)
        self.is_at_rounding = not self.moves[-1] > _ROUNDING**2 * size
        if not self.is_at_rounding and (step := anderson_step(self.matrix, iterates)):
            self._try(step, _STEP_FRACTIONS[:1])

    def leap(self, correlations: np.ndarray) -> None:
        """Where sweeps are slow, a Newton step on the support, longer if whole ones are taken."""
        if self.moves[-1] < _QUICK_ROUND * self.moves[1]:
            return
        step = self._newton_step(correlations, self.iterations, _NEWTON_GAIN)
        x = self.x[step.chosen]
        to_first_zero = float(np.min(-x / step.change, where=x * step.change < 0, initial=1.0))
        fractions = [part for part in _STEP_FRACTIONS if part > to_first_zero] + [to_first_zero]
        growth = 1.5 if self._try(step, fractions) == 1.0 else 0.7
        self.iterations = min(
            max(round(self.iterations * growth), _FEWEST_ITERATIONS), _MOST_ITERATIONS
        )

    def refined_dual(self) -> np.ndarray:
        """The residual that x would have if it had more digits.

        A long column's correlation can jump by more than the tolerance with x's last bit.
        """
        correlations = self.gap_terms(self.residual)[1]
        return (
            self.residual + self._newton_step(correlations, _MOST_ITERATIONS, 1e-28).residual_change
        )

    def _newton_step(self, correlations: np.ndarray, iterations: int, gain: float) -> Step:
        loss, penalty = self._objective
        support = np.flatnonzero(self.x)
        pull = correlations[support] - penalty.derivative(self.x[support])
        return newton_step(self.matrix, loss, support, pull, iterations, gain)

    @functools.cached_property
    def _sharing(self) -> tuple[int, float]:
        """How many threads should sweep at once, and their step-size factor."""
        matrix = self.matrix
        if matrix.threads == 1 or matrix.rows < _SHARED_SWEEP_ROWS:
            return 1, 1.0
        omega = matrix.longest_row()
        harmless = 1 + int((_SHARED_SWEEP_BETA - 1) * len(self.x) / omega)
        threads = min(matrix.threads, harmless)
        return threads, nice_beta(omega, threads, len(self.x))

    def _sweep(self, order: np.ndarray) -> None:
        threads, beta = self._sharing
        self.updates += len(order)
        columns, iterate = self.matrix.columns, Iterate(self.x, self.residual, beta, threads > 1)
        self.matrix.in_parts(
            lambda part: update_columns(columns, order[part], self._objective, iterate),
            len(order),
            threads,
        )

    def _try(self, step: Step, fractions: list[float] | tuple[float, ...]) -> float:
        """Take the first fraction of a step that lowers F, stopping coordinates at zero."""
        before, penalty = self.x[step.chosen], self._objective.penalty
        for fraction in fractions:
            after, change = before + fraction * step.change, fraction * step.residual_change
            if len(crossed := np.flatnonzero(after * before < 0)):
                change += self.matrix.residual_change(step.chosen[crossed], -after[crossed])
                after[crossed] = 0.0
            # F's change from the changes themselves: a difference of two F's would be all rounding.
            rise = dot(change, self.residual) + dot(change, change) / 2
            moves = np.where(after == 0, -before, fraction * step.change)
            if -math.inf < rise + dot(penalty.derivative(before), moves) < 0:
                self.x[step.chosen] = after
                self.residual += change
                return fraction
        return 0.0
