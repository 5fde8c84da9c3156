"""Long steps that coordinate descent would take many sweeps to add up."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcdm_ooc.objectives.losses import Loss
from pcdm_ooc.objectives.penalties import Penalty
from pcdm_ooc.objectives.products import dot
from pcdm_ooc.solvers.inner.matrix import CompactMatrix

_RIDGE = 1e-10  # dependent columns make the Hessian singular


class Face(NamedTuple):
    """The coordinates that are away from the penalty's kinks and bounds."""

    chosen: np.ndarray
    penalty: Penalty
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


def derivatives_of(loss: Loss, residual: np.ndarray) -> np.ndarray:
    return residual if loss.derivative_is_residual else loss.weights * residual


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


def _preconditioner(matrix: CompactMatrix, face: Face) -> Callable[[np.ndarray], np.ndarray]:
    """The inverse of the Hessian's diagonal; or of nearly all of it, given the Gram matrix."""
    diagonal = face.norms + face.penalty.hessian_diagonal(face.x)
    if matrix.gram is not None:
        from scipy.linalg import lapack  # slow to import

        hessian = matrix.gram[np.ix_(face.chosen, face.chosen)]
        np.fill_diagonal(hessian, np.where(diagonal > 0, diagonal * (1 + _RIDGE), 1.0))
        factor, failed = lapack.dpotrf(hessian.T, overwrite_a=True)
        if not failed:
            return lambda vector: lapack.dpotrs(factor, vector)[0]
    scales = np.divide(1.0, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)
    return lambda vector: vector * scales


def newton_step(
    matrix: CompactMatrix,
    loss: Loss,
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
    precondition = _preconditioner(matrix, face)
    descent = correlations[chosen] - penalty.gradient(x)
    direction = precondition(descent)
    size = first_size = dot(descent, direction)
    for left in range(iterations - 1, -1, -1):
        if not size > gain * first_size:
            break
        image, penalty_product = (
            matrix.residual_change(chosen, direction),
            penalty.hessian_product(x, direction),
        )
        mean = matrix.take_mean(loss, image)
        derivatives = derivatives_of(loss, image)
        curvature = dot(image, derivatives) + dot(direction, penalty_product)
        if not curvature > 0:
            break
        length = size / curvature
        step.change[:] += length * direction
        step.residual_change[:] += length * (image + mean if mean else image)
        if left:
            descent = descent + length * (matrix.correlate(chosen, derivatives) - penalty_product)
            scaled = precondition(descent)
            size, earlier_size = dot(descent, scaled), size
            direction = scaled + size / earlier_size * direction
    return step
