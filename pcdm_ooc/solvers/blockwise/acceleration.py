"""A step across passes: to the best point in the plane of the last two passes' moves.

The residual is linear in x, so this reads no column. It is to passes what conjugate gradients are
to gradient steps, and it does not mind that each pass takes its blocks in another order.
"""

from typing import NamedTuple

import numpy as np

from pcdm_ooc.objectives.losses.sums import fill_derivatives, total_loss_difference
from pcdm_ooc.objectives.penalties import Penalty, total_penalty_difference
from pcdm_ooc.objectives.products import dot
from pcdm_ooc.solvers.workspace import Workspace

BYTES_A_ROW, BYTES_A_COLUMN = 16, 16
"""Kept from pass to pass. The step itself uses the room that the subproblems have left."""
_FRACTIONS = (1.0, 0.5, 0.25)
_MOST_DRIFT = 300  # in roundings of one pass. A well-conditioned run adds about 2 a pass


class _Move(NamedTuple):
    x: np.ndarray
    residual: np.ndarray
    intercept: np.ndarray


class Acceleration:
    """Changes x and the workspace in place."""

    def __init__(self, workspace: Workspace, penalty: Penalty, x: np.ndarray) -> None:
        self._workspace, self._penalty, self._x = workspace, penalty, x
        self.forget()

    def forget(self) -> None:
        """Start afresh, as after the residual has been rebuilt."""
        self._moves: list[_Move] = []
        self._errors = np.zeros(2)
        """A step multiplies the rounding in its moves, and hands it on to the next step."""
        self._drift = 0.0

    @property
    def has_drifted(self) -> bool:
        """Whether the residual may have parted from x by more than a certificate can ignore."""
        return self._drift > _MOST_DRIFT

    def _point(self) -> _Move:
        return _Move(self._x, self._workspace.residual, np.array([self._workspace.intercept]))

    def begin_pass(self) -> None:
        del self._moves[1:]
        self._errors[:] = 1.0, self._errors[0]
        self._moves.insert(0, _Move(*(-part for part in self._point())))

    def end_pass(self) -> None:
        if not self._moves:  # the residual was rebuilt in mid-pass
            return
        for part, end in zip(self._moves[0], self._point(), strict=True):
            part += end
        if (mixture := self._newton_mixture()) is None:
            return
        workspace, penalty = self._workspace, self._penalty
        for fraction in _FRACTIONS:
            step = _Move(*(_mixed(fraction * mixture, p) for p in zip(*self._moves, strict=True)))
            difference = total_loss_difference(workspace.loss, workspace.residual, step.residual, 0)
            difference += total_penalty_difference(penalty, self._x, step.x)
            if -np.inf < difference < 0 and penalty.allows(self._x + step.x):
                self._x += step.x
                workspace.residual += step.residual
                workspace.intercept += float(step.intercept[0])
                workspace.residual_changed()
                for part, more in zip(self._moves[0], step, strict=True):
                    part += more
                error = float(np.abs(fraction * mixture) @ self._errors[: len(mixture)])
                self._errors[0] += error
                self._drift += error
                return

    def _newton_mixture(self) -> np.ndarray | None:
        """How much of each move minimises F's second-order model, kinks aside."""
        workspace, moves = self._workspace, self._moves
        least, most = self._penalty.smooth_range(self._x)
        face = np.flatnonzero((least < self._x) & (self._x < most))
        del least, most
        if not len(face):
            return None
        penalty, x = self._penalty.for_columns(face), self._x[face]
        first, second = np.empty((2, len(workspace.residual)))
        fill_derivatives(workspace.loss, workspace.residual, first, second)
        gradient, hessian = np.empty(len(moves)), np.empty((len(moves), len(moves)))
        for i, move in enumerate(moves):
            gradient[i] = dot(first, move.residual) + dot(penalty.gradient(x), move.x[face])
            products = second * move.residual, penalty.hessian_product(x, move.x[face])
            for j, other in enumerate(moves):
                hessian[i, j] = dot(products[0], other.residual) + dot(products[1], other.x[face])
        if not (np.isfinite(hessian).all() and np.isfinite(gradient).all()):
            return None
        return -np.linalg.lstsq(hessian, gradient, rcond=1e-12)[0]


def _mixed(factors: np.ndarray, arrays: tuple[np.ndarray, ...]) -> np.ndarray:
    total = factors[0] * arrays[0]
    for factor, array in zip(factors[1:], arrays[1:], strict=True):
        total += factor * array
    return total
