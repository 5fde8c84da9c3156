"""The subproblem of a joint loss."""

import functools
import math
from typing import Any

import numpy as np

from pcdm_ooc.matrices import Matrix
from pcdm_ooc.matrices.base import returnable
from pcdm_ooc.objectives.penalties import Penalty
from pcdm_ooc.solvers import costs
from pcdm_ooc.solvers.inner.gram_steps import ModelStep
from pcdm_ooc.solvers.inner.subproblem import Subproblem
from pcdm_ooc.solvers.joint.model import JointModel
from pcdm_ooc.solvers.joint.parts import Parts
from pcdm_ooc.solvers.joint.whole_hessian import ByProducts, ByRows, WholeHessianSteps
from pcdm_ooc.solvers.joint.workspace import JointWorkspace


class JointSubproblem(Subproblem):
    """Its models are `JointModel`s."""

    _workspace: JointWorkspace

    def __init__(self, workspace: Any, penalty: Penalty, columns: Matrix, *others: Any) -> None:
        super().__init__(
            workspace, penalty, columns.walkable(returnable, workspace.thread_pool), *others
        )

    @functools.cached_property
    def _parts(self) -> Parts:
        return Parts(self.matrix, self.objective.penalty, self._state, self._room)

    @functools.cached_property
    def _pass_cost(self) -> float:
        return (
            sum(
                part.matrix.shape.one_pass + 4 * costs.ROW * part.matrix.rows
                for part in self._parts
            )
            + 3 * costs.CALL
        )

    def _are_trials_costly(self) -> bool:
        a_trial = self._workspace.loss.row_cost * self.matrix.rows
        return 4 * a_trial > self._passes * self._pass_cost

    def aim(self, share: float) -> float:
        return 1.0  # the tables make its steps costly, however few the columns

    def _curvatures(self) -> np.ndarray:
        return self._workspace.curvatures(self.matrix.columns)

    @functools.cached_property
    def _whole(self) -> WholeHessianSteps:
        kind = ByProducts if self._workspace.joint_loss.ties_rows else ByRows
        return kind(self.matrix, self.objective.penalty, self._state, self._room)

    def _whole_hessian_pays(self) -> bool:
        is_working = self._state.idle_gram_steps < 2 and self._state.forcing == 1
        return is_working and self._whole.cost < math.inf and self._gram_pays(self._whole.cost)

    def _minimise_model(self) -> ModelStep | None:
        expansion, x = self._workspace.expansion_at(self.residual), self._vectors.copy(self.x)
        if self._whole_hessian_pays():
            self._hold_blas()
            self._note_gram_step(step := self._whole.step(expansion, self.x, self._is_solved))
            self._passes = 1.0
            return step
        if self._seems_solved(expansion.derivatives.ravel()):
            return None
        cost = sum(part.gram.cost for part in self._parts if len(part.members))
        if uses_grams := self._gram_pays(cost):
            self._hold_blas()
        penalty = self.objective.penalty
        model = JointModel(self.matrix, self._parts, expansion, penalty, x, self._state, uses_grams)
        # Where rough steps have stopped gaining, it costs no more than their iterations would.
        if self._state.forcing < 1 and len(x) <= self._state.most_iterations:
            self._hold_blas()
            first_move, self._passes = model.minimise_exactly(), len(x)
            self.is_at_rounding = not first_move
            return ModelStep(x, model.finish(), first_move)
        first_move = self._descend_roughly(model, math.inf if uses_grams else cost)
        if not uses_grams:
            self._workspace.experience.note_descent(self._passes)
        self._state.idle_gram_steps += uses_grams and self._state.damping == 1
        return ModelStep(x, model.finish(), first_move)
