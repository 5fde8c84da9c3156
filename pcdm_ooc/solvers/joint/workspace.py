"""The workspace of a joint loss, which it knows only through its expansions."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self, cast

import numpy as np

from pcdm_ooc.machine.blas import blas_threads
from pcdm_ooc.machine.jit import kernel, unsigned
from pcdm_ooc.machine.threads import ALONE, Heartbeat, no_heartbeat, spans
from pcdm_ooc.matrices import Matrix
from pcdm_ooc.matrices.products import EPSILON, dot
from pcdm_ooc.matrices.selection import view_of
from pcdm_ooc.matrices.vectors import Vectors
from pcdm_ooc.objectives.losses import Loss, WeightedSquare
from pcdm_ooc.objectives.losses.joint import Expansion, JointLoss, OverRows
from pcdm_ooc.objectives.winsorising import NO_LIMITS, Limits, winsorised
from pcdm_ooc.solvers import costs
from pcdm_ooc.solvers.inner.line_search import MOST_TRIALS, Along
from pcdm_ooc.solvers.joint.outputs import Outputs, Tables
from pcdm_ooc.solvers.ranking import SAMPLE
from pcdm_ooc.solvers.workspace import Workspace, centred_norms
from pcdm_ooc.storage.blocks import BlockReader
from pcdm_ooc.storage.rows import Observations

BYTES_A_SCORE = 128
"""For the tables of the workspace, a subproblem, its model and a step."""
_PLAIN_DIFFERENCE = 1e-9  # of the loss: a smaller change is lost in the rounding of its sum


@kernel
def _are_opposite(first: np.ndarray, second: np.ndarray) -> bool:
    for start in range(0, len(first), SAMPLE):
        differences = 0
        for k in range(unsigned(start), unsigned(min(start + SAMPLE, len(first)))):
            differences += first[k] != -second[k]
        if differences:
            return False
    return True


@kernel
def _fill_scores(
    residual: np.ndarray, fraction: float, change: np.ndarray, out: np.ndarray
) -> None:
    for k in range(len(out)):
        out[k] = -(residual[k] + fraction * change[k])


class JointWorkspace(Workspace):
    """Its b is zero, so its residual is minus the scores. The loss has the targets."""

    def __init__(
        self,
        reader: BlockReader,
        kind: Callable[[Observations, OverRows], JointLoss],
        seen: Observations,
        heartbeat: Heartbeat,
        has_intercept: bool,
        outputs: int,
    ) -> None:
        self.outputs, rows, pool = outputs, reader.problem.rows, reader.thread_pool
        length = -(-rows // costs.threads_for(4 * costs.ROW * outputs * rows, pool.size))
        self.joint_loss = kind(seen, lambda work: pool.map(work, spans(rows, length)))
        # Where a constant changes nothing, an intercept costs nothing, and centres the columns.
        has_intercept |= self.joint_loss.ties_rows
        super().__init__(reader, self.joint_loss, heartbeat, has_intercept)
        self.may_leave_out_rows, self.tables = False, Tables(outputs, pool, heartbeat, self.vectors)
        self.joint_loss.empty = self.vectors.empty
        self._latest: tuple[np.ndarray, Expansion] | None = None

    def view(self, columns: Matrix) -> Any:
        return columns if self.outputs == 1 else Outputs(columns, self.tables)

    def stored(self, columns: Any) -> Matrix:
        return columns if self.outputs == 1 else columns.columns

    def by_output(self, columns: Any) -> list[tuple[np.ndarray, Matrix]]:
        """Return, for each output, the places of its coordinates, and a view of their columns."""
        if self.outputs == 1:
            return [(np.arange(columns.cols), columns)]
        return [(places, view_of(columns.columns, held)) for places, held in columns.by_output()]

    def expansion_at(self, residual: np.ndarray) -> Expansion:
        """Return the loss's expansion. The latest is kept, since one is seldom needed just once."""
        if self._latest and all(self.vectors.split(_are_opposite, self._latest[0], residual)):
            return self._latest[1]
        return self._expansion_along(residual, 0.0, residual)

    def _expansion_along(
        self, residual: np.ndarray, fraction: float, change: np.ndarray
    ) -> Expansion:
        scores, self._latest = self._latest[0] if self._latest else np.empty(len(residual)), None
        self.vectors.split(_fill_scores, residual, fraction, change, scores)
        self._latest = scores, self.joint_loss.expansion(scores.reshape(self.outputs, -1))
        return self._latest[1]

    def alone(self) -> Self:
        """Return a workspace for work on one output, which has one thread and must not stop."""
        other = copy.copy(self)
        other.thread_pool, other.heartbeat, other.vectors = ALONE, no_heartbeat, Vectors()
        other._latest = other._derivatives = None
        return other

    def totals(self, table: np.ndarray) -> np.ndarray:
        """Return the sum of each output's line."""
        return self.vectors.total(table.reshape(self.outputs, -1))

    def shift(self, table: np.ndarray, shifts: np.ndarray) -> None:
        """Take a number off each output's line."""
        lines = table.reshape(self.outputs, -1)
        self.vectors.apply(np.subtract, lines, shifts[:, None], out=lines)

    @property
    def expansion_bytes(self) -> int:
        return 5 * self.residual.nbytes

    def forget_expansion(self) -> None:
        self._latest = self._derivatives = None
        self.tables.forget()
        self.vectors.release()

    def _read_targets(self) -> None:
        self.vectors.split(lambda part: part.fill(0.0), self.residual)

    def _differentiate(self) -> np.ndarray:
        return self.expansion_at(self.residual).derivatives.ravel()

    def _chi_squared(self) -> float:
        return self.expansion_at(self.residual).reach() ** 2

    def hessian(self) -> Callable[[np.ndarray], np.ndarray]:
        expansion, outputs = self.expansion_at(self.residual), self.outputs
        return lambda change: expansion.product(change.reshape(outputs, -1), 0.0).ravel()

    def centre(self, residual: np.ndarray, guess: Any = 0.0) -> np.ndarray:
        self.shift(residual, intercept := np.zeros(self.outputs) + guess)
        for _ in range(0 if self.joint_loss.ties_rows else MOST_TRIALS):
            expansion = self.expansion_at(residual)
            with blas_threads(1):
                shifts = expansion.best_shifts(pulls := self.totals(expansion.derivatives))
            gain, value = dot(shifts, pulls), expansion.value
            del expansion
            if not gain > (4 * EPSILON) ** 2 * value:
                break
            self.shift(residual, shifts)
            intercept += shifts
            if gain < 1e3 * EPSILON * value:  # what is left is of the order of its square
                break
        return intercept

    def loss_at(self, residual: np.ndarray, limits: Limits, loss: Loss) -> float:
        value = self.expansion_at(residual).value
        if limits == NO_LIMITS:
            return value
        clipped = -winsorised(residual, limits).reshape(self.outputs, -1)
        return min(self.joint_loss.expansion(clipped).value, value)

    def along(self, residual: np.ndarray, change: np.ndarray, loss: Loss) -> Along:
        start, vectors = self.expansion_at(residual), self.vectors
        value, first_slope = start.value, vectors.dot(start.derivatives.ravel(), change)
        latest = [0.0, first_slope]

        def at(fraction: float) -> Sequence[float]:
            end = self._expansion_along(residual, fraction, change)
            slope = vectors.dot(end.derivatives.ravel(), change)
            if abs(rise := end.value - value) <= _PLAIN_DIFFERENCE * value:
                rise = fraction * (first_slope + slope) / 2
            (before, earlier_slope), latest[:] = tuple(latest), (fraction, slope)
            return rise, slope, (slope - earlier_slope) / (fraction - before or 1.0)  # a secant

        return at

    def wild_limits(self, may_read: bool = True) -> Limits:
        if self.offset is None:
            return NO_LIMITS
        return self.joint_loss.wild_limits(self.residual.reshape(self.outputs, -1))

    def curvatures(self, columns: Any) -> np.ndarray:
        bound = WeightedSquare(self.joint_loss.weights), self.total_lipschitz * self.has_intercept
        if self.outputs == 1:
            return centred_norms(columns, *bound)
        return cast(Outputs, columns).repeated(centred_norms(columns.columns, *bound))
