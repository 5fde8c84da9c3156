"""A loss over many rows. `first_row` is the loss's number for the first of them."""

import numpy as np

from pcdm_ooc.machine.jit import kernel
from pcdm_ooc.objectives.losses import AnyLoss, Logistic, Loss, SquaredHinge


@kernel
def total_loss(loss: AnyLoss, residual: np.ndarray, first_row: int) -> float:
    total = 0.0
    for k in range(len(residual)):
        total += loss.value(residual[k], first_row + k)
    return total


@kernel
def total_rise(loss: Loss, residual: np.ndarray, change: np.ndarray, first_row: int) -> float:
    total = 0.0
    for k in range(len(residual)):
        total += loss.rise(residual[k], change[k], first_row + k)
    return total


@kernel
def fill_slopes(loss: Loss, residual: np.ndarray, out: np.ndarray, first_row: int) -> None:
    for k in range(len(residual)):
        out[k] = loss.slope(residual[k], first_row + k)


@kernel
def fill_derivatives(
    loss: Loss, residual: np.ndarray, slopes: np.ndarray, curvatures: np.ndarray
) -> None:
    for k in range(len(residual)):
        slopes[k], curvatures[k] = loss.slope(residual[k], k), loss.curvature(residual[k], k)


@kernel
def total_fenchel_gap(
    loss: AnyLoss, residual: np.ndarray, errors: np.ndarray, dual: np.ndarray
) -> float:
    """The loss's share of a duality gap, at worst, if each residual can be wrong by so much."""
    total = 0.0
    for k in range(len(residual)):
        below = loss.fenchel_gap(residual[k] - errors[k], dual[k], k)
        total += max(below, loss.fenchel_gap(residual[k] + errors[k], dual[k], k))
    return total


@kernel
def fill_model(
    loss: Logistic | SquaredHinge,
    residual: np.ndarray,
    damping: float,
    weights: np.ndarray,
    out: np.ndarray,
    first_row: int,
) -> None:
    """The weights and the residual of a `Weighted` loss with the same slopes and curvatures.

    No weight is below `damping` times the loss's bound.
    """
    for k in range(len(residual)):
        row = first_row + k
        slope, curvature = loss.slope(residual[k], row), loss.curvature(residual[k], row)
        weight = max(curvature, damping * loss.bound(row))
        weights[k], out[k] = weight, slope / weight if weight != 0.0 else 0.0
