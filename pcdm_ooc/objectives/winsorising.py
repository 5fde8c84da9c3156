"""Limits on the residual, so that a few wild rows do not swell the scale of the tolerance.

In a straight tail of a loss, a row pulls on x equally hard however far out it lies. The rest of its
loss is a constant, which says nothing about how near x is to the optimum. The *winsorised* loss
leaves that out, by clipping each residual. Only values are winsorised, never derivatives, so the
optimum stays where it is.
"""

import math

import numpy as np

from pcdm_ooc.objectives.losses import Loss

Limits = tuple[float, float]
NO_LIMITS = -math.inf, math.inf

_WILD = 100.0  # times the size of a typical residual
_SAMPLED_ROWS = 1 << 12


def _sample(values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Return evenly spaced items of the last axis, from rows that have weight."""
    rows = slice(None, None, values.shape[-1] // _SAMPLED_ROWS + 1)
    return values[..., rows] if weights is None else values[..., rows][..., weights[rows] != 0]


def _median(values: np.ndarray) -> float:
    """Return the lower median, which one wild value beside one other cannot move."""
    middle = (values.size - 1) // 2
    return float(np.partition(values, middle, axis=None)[middle]) if values.size else 0.0


def is_wild(size: float, values: np.ndarray, weights: np.ndarray | None) -> bool:
    """Return True if that size is wild beside the values that are not zero."""
    sizes = np.abs(_sample(values, weights))
    return size > _WILD * _median(sizes[sizes > 0]) > 0


def limits_of(values: np.ndarray, weights: np.ndarray | None, least_scale: float) -> Limits:
    """Return the limits beyond which a value is wild, or `NO_LIMITS` if none is."""
    largest = max(float(values.max()), -float(values.min()))
    if not largest > _WILD * least_scale:
        return NO_LIMITS
    most = _WILD * max(least_scale, _median(np.abs(_sample(values, weights))))
    return (-most, most) if 0 < most < largest else NO_LIMITS


def residual_limits(loss: Loss, residual: np.ndarray, targets: np.ndarray | None = None) -> Limits:
    """Return the limits in the loss's straight tails.

    A loss with no scale of its own, such as |r|, can leave most residuals at 0. Given the
    `targets`, its limits are then at least their typical distance from their median.
    """
    is_straight_below, is_straight_above = loss.straight_tails
    if not (is_straight_below or is_straight_above):
        return NO_LIMITS
    weights, scale = loss.uneven_weights, loss.residual_scale
    if not scale and targets is not None:
        sample = _sample(targets, weights)
        distances = np.abs(sample - _median(sample))
        scale = _median(distances[distances > 0]) / _WILD
    least, most = limits_of(residual, weights, scale)
    return least if is_straight_below else -math.inf, most if is_straight_above else math.inf


def usual_limits(loss: Loss, residual: np.ndarray) -> Limits:
    """Return the limits in the loss's straight tails, from a sample that may have no wild row."""
    most = _WILD * max(loss.residual_scale, _median(np.abs(_sample(residual, loss.uneven_weights))))
    is_straight_below, is_straight_above = loss.straight_tails
    return -most if is_straight_below else -math.inf, most if is_straight_above else math.inf


def winsorised(values: np.ndarray, limits: Limits) -> np.ndarray:
    """Return the values within the limits: the same array, if there are none."""
    return values if limits == NO_LIMITS else values.clip(*limits)
