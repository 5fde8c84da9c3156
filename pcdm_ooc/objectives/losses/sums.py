"""A loss over many rows. `first_row` is the loss's number for the first of them."""

import numpy as np

from pcdm_ooc.machine.jit import kernel
from pcdm_ooc.objectives.losses import Loss


@kernel
def total_loss(loss: Loss, residual: np.ndarray, first_row: int) -> float:
    total = 0.0
    for k in range(len(residual)):
        total += loss.value(residual[k], first_row + k)
    return total


@kernel
def total_loss_difference(
    loss: Loss, residual: np.ndarray, change: np.ndarray, first_row: int
) -> float:
    total = 0.0
    for k in range(len(residual)):
        total += loss.value_difference(residual[k], change[k], first_row + k)
    return total


@kernel
def fill_first_derivatives(
    loss: Loss, residual: np.ndarray, out: np.ndarray, first_row: int
) -> None:
    for k in range(len(residual)):
        out[k] = loss.derivative(residual[k], first_row + k)


@kernel
def fill_derivatives(
    loss: Loss, residual: np.ndarray, derivatives: np.ndarray, curvatures: np.ndarray
) -> None:
    for k in range(len(residual)):
        derivatives[k], curvatures[k] = (
            loss.derivative(residual[k], k),
            loss.second_derivative(residual[k], k),
        )


@kernel
def total_fenchel_gap(
    loss: Loss, residual: np.ndarray, errors: np.ndarray, dual: np.ndarray
) -> float:
    """The loss's share of a duality gap, at worst, if each residual can be wrong by so much."""
    total = 0.0
    for k in range(len(residual)):
        below = loss.fenchel_gap(residual[k] - errors[k], dual[k], k)
        total += max(below, loss.fenchel_gap(residual[k] + errors[k], dual[k], k))
    return total


@kernel
def fill_model(
    loss: Loss,
    residual: np.ndarray,
    damping: float,
    weights: np.ndarray,
    out: np.ndarray,
    first_row: int,
) -> None:
    """Newton's model: the weights and residual of a `WeightedSquare` with the same derivatives.

    No weight is below `damping` times the row's Lipschitz constant.
    """
    for k in range(len(residual)):
        row = first_row + k
        slope, curvature = (
            loss.derivative(residual[k], row),
            loss.second_derivative(residual[k], row),
        )
        weight = max(curvature, damping * loss.lipschitz(row))
        weights[k], out[k] = weight, slope / weight if weight != 0.0 else 0.0
