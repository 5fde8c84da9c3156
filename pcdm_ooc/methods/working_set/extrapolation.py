"""Long steps that coordinate descent would take many sweeps to add up."""

from typing import NamedTuple

import numpy as np

from pcdm_ooc.methods.working_set.matrix import CompactMatrix
from pcdm_ooc.objectives.losses import Loss
from pcdm_ooc.objectives.products import dot


class Step(NamedTuple):
    chosen: np.ndarray
    change: np.ndarray
    """Of x[chosen]."""
    residual_change: np.ndarray


def anderson_step(matrix: CompactMatrix, iterates: np.ndarray) -> Step | None:
    """To the mixture of the last iterates whose moves most nearly cancel (Anderson)."""
    chosen = np.flatnonzero(iterates[-1])
    moves = np.diff(iterates[:, chosen], axis=0)
    scaled = moves * np.sqrt(matrix.squared_norms[chosen])
    try:
        mixture = np.linalg.solve(np.einsum("ik,jk->ij", scaled, scaled), np.ones(len(moves)))
    except np.linalg.LinAlgError:
        return None
    change = np.einsum("i,ik->k", -np.cumsum(mixture / mixture.sum())[:-1], moves[1:])
    if not np.isfinite(change).all():
        return None
    return Step(chosen, change, matrix.residual_change(chosen, change))


def newton_step(
    matrix: CompactMatrix,
    loss: Loss,
    chosen: np.ndarray,
    pull: np.ndarray,
    iterations: int,
    gain: float,
) -> Step:
    """Towards the solution of A.T @ A @ change = pull on some columns, by conjugate gradients.

    While no sign changes, the LASSO is that linear system. It stops early once the squared
    gradient has fallen by the factor `gain`.
    """
    step = Step(chosen, np.zeros(len(chosen)), np.zeros(matrix.rows))
    scales = 1.0 / matrix.squared_norms[chosen]
    direction = pull * scales
    size = first_size = dot(pull, direction)
    for left in range(iterations - 1, -1, -1):
        if not size > gain * first_size:
            break
        image = matrix.residual_change(chosen, direction)
        curvature = dot(image, image)
        if not curvature > 0:
            break
        length = size / curvature
        image *= length
        step.change[:] += length * direction
        step.residual_change[:] += image
        if left:
            pull = pull + matrix.correlate(chosen, loss, image)
            scaled = pull * scales
            size, earlier_size = dot(pull, scaled), size
            direction = scaled + size / earlier_size * direction
    return step
