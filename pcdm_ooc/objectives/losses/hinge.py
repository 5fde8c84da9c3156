"""The support vector machine."""

import numpy as np

from pcdm_ooc.machine.jit import with_kernel_methods
from pcdm_ooc.objectives.losses.base import Loss, RowWeights
from pcdm_ooc.objectives.penalties.duals import HingeDual, KinkDual


@with_kernel_methods
class Hinge(RowWeights, Loss):
    """The loss max(0, 1 - y * A x). Only its value, its conjugate and its dual are ever used."""

    is_classifier, is_smooth = True, False
    measures = ("error", "auc")

    def value(self, residual: float, row: int) -> float:
        return max(self.weights[row] * residual, 0.0)

    def fenchel_gap(self, residual: float, dual: float, row: int) -> float:
        return self.value(residual, row) - dual * residual

    @property
    def largest_derivative(self) -> float:
        return 1.0

    def dual_penalty(self, lam: float, targets: np.ndarray | None) -> HingeDual | KinkDual:
        if targets is not None:
            return KinkDual.of(targets, 0.0, *self.dual_range(len(targets)), lam)
        return HingeDual(self.weights, 0.0, 1 / lam)
