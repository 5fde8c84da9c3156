"""Long steps that coordinate descent would take many sweeps to add up."""

from typing import NamedTuple

import numpy as np

from pcdm_ooc.methods.subproblems.matrix import CompactMatrix
from pcdm_ooc.objectives.duals import HingeDual
from pcdm_ooc.objectives.groups import Group
from pcdm_ooc.objectives.losses import Quadratic, Weighted
from pcdm_ooc.objectives.products import dot
from pcdm_ooc.objectives.separable import Separable


class Face(NamedTuple):
    """The coordinates that are away from the penalty's kinks and bounds."""

    chosen: np.ndarray
    penalty: Separable | Group | HingeDual
    x: np.ndarray
    least: np.ndarray
    most: np.ndarray
    """The penalty is smooth from `least` to `most`."""
    norms: np.ndarray


class Step(NamedTuple):
    change: np.ndarray
    """Of a face's x."""
    residual_change: np.ndarray
    """With any intercept held."""


def slopes_of(loss: Quadratic, residual: np.ndarray) -> np.ndarray:
    return loss.weights * residual if isinstance(loss, Weighted) else residual


def anderson_step(matrix: CompactMatrix, face: Face, iterates: np.ndarray) -> Step | None:
    """To the mixture of the last iterates whose moves most nearly cancel (Anderson)."""
    moves = np.diff(iterates[:, face.chosen], axis=0)
    scaled = moves * np.sqrt(face.norms)
    try:
        mixture = np.linalg.solve(np.einsum("ik,jk->ij", scaled, scaled), np.ones(len(moves)))
    except np.linalg.LinAlgError:
        return None
    change = np.einsum("i,ik->k", -np.cumsum(mixture / mixture.sum())[:-1], moves[1:])
    if not np.isfinite(change).all():
        return None
    return Step(change, matrix.residual_change(face.chosen, change))


def newton_step(
    matrix: CompactMatrix,
    loss: Quadratic,
    face: Face,
    correlations: np.ndarray,
    iterations: int,
    gain: float,
) -> Step:
    """Towards the minimum of F's second-order model on a face, by conjugate gradients.

    While no sign changes, the LASSO is that model. It stops early once the squared gradient has
    fallen by the factor `gain`.
    """
    chosen, penalty, x = face[:3]
    step = Step(np.zeros(len(chosen)), np.zeros(matrix.rows))
    diagonal = face.norms + penalty.stiffness(x)
    scales = np.divide(1.0, diagonal, out=np.zeros(len(x)), where=diagonal > 0)
    pull = correlations[chosen] - penalty.derivative(x)
    direction = pull * scales
    size = first_size = dot(pull, direction)
    for left in range(iterations - 1, -1, -1):
        if not size > gain * first_size:
            break
        image, bent = matrix.residual_change(chosen, direction), penalty.bend(x, direction)
        mean = matrix.take_mean(loss, image)
        slopes = slopes_of(loss, image)
        curvature = dot(image, slopes) + dot(direction, bent)
        if not curvature > 0:
            break
        length = size / curvature
        step.change[:] += length * direction
        step.residual_change[:] += length * (image + mean if mean else image)
        if left:
            pull = pull + length * (matrix.correlate(chosen, slopes) - bent)
            scaled = pull * scales
            size, earlier_size = dot(pull, scaled), size
            direction = scaled + size / earlier_size * direction
    return step
