"""An objective whose loss ties a row's classes or targets together, or the rows themselves.

x then has an item for each column and output, with each column's items side by side.
"""

import functools
from typing import Any, cast

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.checkpointing.fits import Pieces
from pcdm_ooc.machine.threads import Heartbeat
from pcdm_ooc.matrices.pieces import dense_from
from pcdm_ooc.objectives.losses.risk_sets import BYTES_FOR_AN_ENTRY
from pcdm_ooc.objectives.losses.several_squares import SeveralSquares
from pcdm_ooc.objectives.penalties.factors import EVEN, Factors
from pcdm_ooc.solvers.base import Method
from pcdm_ooc.solvers.joint.certificate import joint_proof
from pcdm_ooc.solvers.joint.workspace import BYTES_A_SCORE, JointWorkspace
from pcdm_ooc.solvers.needs import METHODS, Sizes
from pcdm_ooc.solvers.second_order.certificate import Proof
from pcdm_ooc.solvers.workspace import Workspace
from pcdm_ooc.solving.formulations.primal import Primal
from pcdm_ooc.storage.blocks import BlockReader
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.rows import Rows
from pcdm_ooc.storage.shifts import moved_intercept

_BYTES_A_ROW = 64  # weights, labels or stages, and sums over a row's outputs


class Joint(Primal):
    has_interior_point = False

    def __init__(self, problem: Problem, start: Checkpoint) -> None:
        super().__init__(problem, start)
        self._outputs = start.outputs
        self._box = tuple(map(self._repeated, self._box))
        self.blocks *= 1 if start.options.is_grouped else start.outputs
        if start.options.is_grouped:
            columns = np.arange(problem.cols + 1) if self.bounds is None else self.bounds
            self._groups = start.outputs * columns

    def _repeated(self, values: Any) -> Any:
        """Return the columns' values, for each item of x."""
        return np.repeat(values, self._outputs) if np.ndim(values) else values

    def factors_for(self, scales: np.ndarray | None = None) -> Factors:
        factors = super().factors_for(scales)
        return factors if factors is EVEN else type(factors)(*map(self._repeated, factors))

    @property
    def sizes(self) -> Sizes:
        options, problem, cols = self._options, self._problem, self._outputs * self._problem.cols
        is_uneven = options.standardize or options.penalty_weights or options.has_bounds
        a_row = (
            BYTES_A_SCORE + 8 * (self._weights.offset is not None)
        ) * self._outputs + _BYTES_A_ROW
        a_row += options.loss_class.bytes_a_row + BYTES_FOR_AN_ENTRY * bool(
            Rows.of(problem).entries
        )
        return Sizes.of(problem)._replace(
            cols=cols,
            unable=frozenset(kind for kind in METHODS.values() if not kind.takes_joint_losses),
            table_bytes=a_row * problem.rows + 32 * bool(is_uneven) * cols + self._given_bytes(),
        )

    @property
    def bytes_a_fit(self) -> int:
        """The residual, beside the weights and any scales."""
        rows, cols = self._problem.rows, self._outputs * self._problem.cols
        a_row = 8 * self._outputs + 32 + self._options.loss_class.bytes_a_row
        a_row += BYTES_FOR_AN_ENTRY // 4 * bool(Rows.of(self._problem).entries)
        return a_row * rows + 32 * bool(self._options.standardize) * cols

    def _new_workspace(
        self,
        reader: BlockReader,
        label: float | None,
        weights: np.ndarray | None,
        heartbeat: Heartbeat,
    ) -> JointWorkspace:
        problem, options, offset = self._problem, self._options, self._weights.offset
        self._reader, self._factors = reader, self._factors_for(reader, weights, heartbeat)
        weights = np.ones(problem.rows) if weights is None else weights
        seen = Rows.of(problem).replaced(weights=weights).checked().read(classes=self.classes)
        kind: Any = options.loss_class if options.loss_class.is_joint else SeveralSquares
        kind = functools.partial(kind, **{n: options.value_of(n) for n in kind.parameters()})
        shape = bool(options.intercept), self._outputs
        workspace = JointWorkspace(reader, kind, seen, heartbeat, *shape)
        if offset is not None:
            workspace.offset = np.broadcast_to(offset.T, (self._outputs, problem.rows)).ravel()
        return workspace

    def begin(self, workspace: Workspace, start: Checkpoint) -> None:
        workspace.intercept = self._moved_all(start.intercept, start.pieces, 1.0)

    def users_intercept(self, intercept: Any, pieces: Pieces) -> Any:
        if not self._options.intercept:
            return 0.0
        moved = self._moved_all(intercept, pieces, -1.0)
        return (moved - moved.mean() if self._options.loss_class.is_classifier else moved).tolist()

    def _moved_all(self, intercept: Any, pieces: Pieces, direction: float) -> np.ndarray:
        intercepts = np.zeros(self._outputs) + intercept
        if self._shifts is None or not self._options.intercept:
            return intercepts
        lines = dense_from(pieces(), self._problem.cols * self._outputs).reshape(-1, self._outputs)
        pairs = zip(intercepts.tolist(), lines.T, strict=True)
        return np.array([moved_intercept(a, direction * self._shifts, x) for a, x in pairs])

    def prove(
        self, method: Method, lam: float, wanted: float, spare_bytes: int, steps: int
    ) -> Proof:
        workspace, pool = cast(JointWorkspace, method.workspace), method.setup.pool
        x = pool.x.copy() if pool else dense_from(method.pieces(), workspace.cols)
        penalty = pool.penalty if pool else self.users_penalty(lam)
        return joint_proof(self._design_for(method), workspace, penalty, x, spare_bytes, steps)

    def loss_at_zero(self, workspace: Workspace) -> tuple[float, float]:
        workspace.load_targets()
        without = workspace.loss_value()
        workspace.go_to_zero()
        return workspace.loss_value(), without

    def scores(self, workspace: Workspace) -> np.ndarray:
        totals = workspace.residual + (0.0 if workspace.offset is None else workspace.offset)
        return -totals.reshape(self._outputs, -1).T
