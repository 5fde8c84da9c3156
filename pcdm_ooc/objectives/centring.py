"""An unpenalised intercept. It is fitted exactly, and no column is ever made dense.

For a quadratic loss, the best intercept for each x is the residual's weighted mean. So a sweep
can act as if each column had lost its own mean, at the cost of one number that it keeps up.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pcdm_ooc.machine.jit import kernel, with_kernel_methods
from pcdm_ooc.objectives.losses import Loss
from pcdm_ooc.storage.columns import Columns

_MOST_STEPS = 200
_SMALL_STEP = 1e-9  # what is left after it is of the order of its square
_ROUNDING = 1e-13
CENTRED_NARROWEST = 1e-4
"""A centred pull's error grows as the square of a column's mean over its range."""


@with_kernel_methods
class Uncentred(NamedTuple):
    unused: float = 0.0

    def centred(self, i: int, pull: float, norm: float) -> tuple[float, float]:
        return pull, norm

    def note_move(self, i: int, move: float) -> None: ...


@with_kernel_methods
class Centring(NamedTuple):
    """For one thread at a time."""

    means: np.ndarray
    norms: np.ndarray
    """L_i of the centred columns."""
    total: float
    """Of the rows' weights."""
    residual_mean: np.ndarray
    """One number."""

    def centred(self, i: int, pull: float, norm: float) -> tuple[float, float]:
        if self.norms[i] == 0.0:
            return 0.0, 0.0
        return pull - self.residual_mean[0] * self.total * self.means[i], self.norms[i]

    def note_move(self, i: int, move: float) -> None:
        self.residual_mean[0] -= move * self.means[i]


UNCENTRED = Uncentred()


@kernel
def fill_moments(
    columns: Columns, loss: Loss, total: float, means: np.ndarray, norms: np.ndarray
) -> None:
    """Each column's mean, and its squared distance from that, weighted by the loss's bounds.

    `total` is the sum of the bounds. Entries are measured from the column's first, so a large mean
    costs no accuracy, and a constant column has a distance of exactly zero.
    """
    indptr, indices, data = columns
    for i in range(len(means)):
        pivot = weight = offsets = squares = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            pivot = np.float64(data[k])
            if loss.bound(indices[k]) > 0.0:
                break
        for k in range(indptr[i], indptr[i + 1]):
            own, offset = loss.bound(indices[k]), data[k] - pivot
            weight, offsets = weight + own, offsets + own * offset
            squares += own * offset * offset
        drift = offsets / weight if weight > 0.0 else 0.0
        absent = 1.0 - weight / total if total - weight > _ROUNDING * total else 0.0
        means[i] = (pivot + drift) * weight / total
        norms[i] = max(squares - offsets * drift, 0.0) + weight * absent * (pivot + drift) ** 2


def standard_scales(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Standard deviations. A constant column gets its size instead, and an empty one 1."""
    scales = np.where(variances > 0, np.sqrt(variances), np.abs(means))
    return np.where(scales > 0, scales, 1.0)


@kernel
def intercept_sums(
    loss: Loss, residual: np.ndarray, shift: float, first_row: int
) -> tuple[float, float]:
    """The intercept's pull and curvature, were it larger by `shift`."""
    pull = curvature = 0.0
    for k in range(len(residual)):
        pull += loss.slope(residual[k] - shift, first_row + k)
        curvature += loss.curvature(residual[k] - shift, first_row + k)
    return pull, curvature


def best_shift(sums_at: Callable[[float], Any]) -> float:
    """Where a classifier's intercept has no pull: Newton's method, kept within a bracket."""
    shift, low, high = 0.0, -math.inf, math.inf
    for _ in range(_MOST_STEPS):
        pull, curvature = sums_at(shift)
        if pull == 0 or not math.isfinite(pull):
            break
        low, high = (shift, high) if pull > 0 else (low, shift)
        reach = 4 + 2 * abs(shift)
        step = math.copysign(min(abs(pull) / curvature, reach) if curvature else reach, pull)
        if abs(step) <= _SMALL_STEP * max(1.0, _SMALL_STEP * abs(shift)):
            return shift + step
        shift = shift + step if low < shift + step < high else (low + high) / 2
    return shift
