"""An unpenalised intercept. It is fitted exactly, and no column is ever made dense.

For a quadratic loss, the best intercept for each x is the residual's weighted mean. So a sweep
can act as if each column had lost its own mean, at the cost of one number that it keeps up.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pcdm_ooc.machine.intrinsics import fetch_add
from pcdm_ooc.machine.jit import kernel, unsigned, with_kernel_methods
from pcdm_ooc.objectives.losses import Loss

_MOST_STEPS = 200
_SMALL_STEP = 1e-9  # what is left after it is of the order of its square
_SAME_STEP = 0.01  # the share by which two steps may differ, to count as equal
CENTRED_NARROWEST = 1e-4
"""A centred correlation's error grows as the square of a column's mean over its range."""


@with_kernel_methods
class Uncentred(NamedTuple):
    unused: float = 0.0

    def centred(self, i: int, correlation: float, norm: float) -> tuple[float, float]:
        return correlation, norm

    def note_move(self, i: int, move: float, shared: bool) -> None: ...


@with_kernel_methods
class Centring(NamedTuple):
    means: np.ndarray
    norms: np.ndarray
    """L_i of the centred columns."""
    total: float
    """Of the rows' weights."""
    residual_mean: np.ndarray
    """One number."""

    def centred(self, i: int, correlation: float, norm: float) -> tuple[float, float]:
        if self.norms[i] == 0.0:
            return 0.0, 0.0
        return correlation - self.residual_mean[0] * self.total * self.means[i], self.norms[i]

    def note_move(self, i: int, move: float, shared: bool) -> None:
        if shared:
            fetch_add(self.residual_mean, 0, -move * self.means[i])
        else:
            self.residual_mean[0] -= move * self.means[i]


UNCENTRED = Uncentred()


def standard_scales(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return the standard deviations. A constant column gets its size, and an empty one 1."""
    scales = np.where(variances > 0, np.sqrt(variances), np.abs(means))
    return np.where(scales > 0, scales, 1.0)


@kernel
def intercept_sums(
    loss: Loss, residual: np.ndarray, shift: float, first_row: int
) -> tuple[float, float]:
    """Return the intercept's correlation and curvature, were it larger by `shift`."""
    correlation = curvature = 0.0
    for k in range(len(residual)):
        correlation += loss.derivative(residual[k] - shift, unsigned(first_row + k))
        curvature += loss.second_derivative(residual[k] - shift, unsigned(first_row + k))
    return correlation, curvature


def best_shift(sums_at: Callable[[float], Any], scale: float) -> float:
    """Return the root of the intercept's correlation, by Newton's method within a bracket.

    `scale` is the loss's `residual_scale`.
    """
    shift, low, high, earlier = 0.0, -math.inf, math.inf, math.inf
    for _ in range(_MOST_STEPS):
        correlation, curvature = sums_at(shift)
        if correlation == 0 or math.isnan(correlation):
            break
        low, high = (shift, high) if correlation > 0 else (low, shift)
        reach = 4 * scale + 2 * abs(shift)
        length = abs(correlation) / curvature if 0 < curvature < math.inf else reach
        step = math.copysign(min(length, reach), correlation)
        if shift + step == shift or abs(step) <= _SMALL_STEP * max(scale, _SMALL_STEP * abs(shift)):
            return shift + step
        # High on an exponential, Newton's steps all have the same length, however far the root is.
        is_crawling, earlier = abs(step / earlier - 1) < _SAME_STEP, step
        step = math.copysign(reach, step) if is_crawling else step
        shift = shift + step if low < shift + step < high else (low + high) / 2
    return shift


def take_intercept(
    loss: Loss, residual: np.ndarray, guess: float, over_rows: Callable[..., list[Any]]
) -> float:
    """Take the best intercept off a residual, and return it. `over_rows` shares out the rows."""

    def sums_at(shift: float) -> list[float]:
        parts = over_rows(lambda rows: intercept_sums(loss, residual[rows], shift, rows.start))
        return np.sum(parts, axis=0).tolist()

    def take_off(shift: float) -> None:
        over_rows(lambda rows: np.subtract(residual[rows], shift, out=residual[rows]))

    if not loss.is_quadratic:
        intercept = guess + best_shift(lambda shift: sums_at(guess + shift), loss.residual_scale)
        take_off(intercept)
        return intercept
    # Equal values must leave exactly nothing, or a lambda would be fitted to rounding.
    weights = loss.uneven_weights
    start = float(residual[0 if weights is None else weights.argmax()])
    correlation, curvature = sums_at(start)
    intercept = start + correlation / curvature
    correlation, curvature = sums_at(intercept)
    take_off(intercept)
    take_off(correlation / curvature)
    return intercept + correlation / curvature
