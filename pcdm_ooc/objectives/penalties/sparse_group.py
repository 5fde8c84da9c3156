"""The sparse-group penalty, which drops whole groups, and single columns within the others."""

import math
from typing import NamedTuple

import numpy as np

from pcdm_ooc.machine.jit import kernel, with_kernel_methods
from pcdm_ooc.objectives.penalties.base import growth_of_size
from pcdm_ooc.objectives.penalties.factors import Factors
from pcdm_ooc.objectives.penalties.group import Group
from pcdm_ooc.objectives.penalties.parts import Parts

_NEWTON_STEPS, _LAST_STEP = 200, 4e-16


class _Fields(NamedTuple):
    lam: float
    group_starts: np.ndarray
    factors: Factors
    l1: float


@with_kernel_methods
class SparseGroup(_Fields, Group):  # type: ignore[misc]
    """The group penalty of weight lam, plus l1 * |x|. Source: Simon et al. (2013)."""

    best_block_norm = "scaled"

    def shrunk(self, i: int, pull: float) -> float:
        l1 = self.l1 * self.factors.weight_of(self.group_starts[i])
        return max(pull - l1, 0.0) + min(pull + l1, 0.0)

    def dual_norm_at(self, i: int, correlations: np.ndarray) -> float:
        """Return the group's dual norm, by Newton's method on a convex, falling function."""
        share, norm = self.l1 / (self.l1 + self.lam), 0.0
        for _ in range(_NEWTON_STEPS):
            total = squares = 0.0
            for k in range(self.group_starts[i], self.group_starts[i + 1]):
                excess = max(abs(correlations[k]) / self.factors.scale_of(k) - share * norm, 0.0)
                total, squares = total + excess, squares + excess * excess
            length = math.sqrt(squares)
            step = (length - (1.0 - share) * norm) / (share * total / length + 1.0 - share)
            if not step > _LAST_STEP * norm:
                break
            norm += step
        return self.dual_norm_of(i, norm if length < np.inf else np.inf)

    def value(self, i: int, x: np.ndarray) -> float:
        total = self.lam * self.length_of(i, x)
        for k in range(self.group_starts[i], self.group_starts[i + 1]):
            total += self.l1 * self.factors.scale_of(k) * abs(x[k])
        return self.factors.weight_of(self.group_starts[i]) * total

    def value_difference(self, i: int, x: np.ndarray, moves: np.ndarray) -> float:
        total = self.lam * self.growth_of(i, x, moves)
        for k in range(self.group_starts[i], self.group_starts[i + 1]):
            total += self.l1 * self.factors.scale_of(k) * growth_of_size(x[k], moves[k])
        return self.factors.weight_of(self.group_starts[i]) * total

    @property
    def threshold(self) -> float:
        return self.lam + self.l1

    def parts(self, cols: int) -> Parts:
        l1 = np.broadcast_to(self.l1 * self.factors.weights, cols)
        return super().parts(cols)._replace(l1=l1)

    def dual_norms(self, correlations: np.ndarray) -> np.ndarray:
        _fill_dual_norms(self, correlations)
        return np.where(self.is_free(), 0.0, correlations)

    def smooth_range(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        least, most = super().smooth_range(x)
        is_smooth = self.l1 * self.factors.weights == 0
        return np.where((x < 0) | is_smooth, least, 0.0), np.where((x > 0) | is_smooth, most, 0.0)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        weights, scales, _ = self.factors
        return super().gradient(x) + self.l1 * weights * scales * np.sign(x)


@kernel
def _fill_dual_norms(penalty: SparseGroup, correlations: np.ndarray) -> None:
    for i in range(len(penalty.group_starts) - 1):
        correlations[penalty.group_starts[i] : penalty.group_starts[i + 1]] = penalty.dual_norm_at(
            i, correlations
        )
