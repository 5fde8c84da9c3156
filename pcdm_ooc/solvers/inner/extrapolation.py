"""Long steps that coordinate descent would take many sweeps to add up."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pcdm_ooc.machine.jit import kernel
from pcdm_ooc.matrices.products import dot
from pcdm_ooc.objectives.losses import Loss
from pcdm_ooc.objectives.penalties import Penalty
from pcdm_ooc.solvers.inner.hessians import add_scaled, hessian_for
from pcdm_ooc.solvers.inner.matrix import CompactMatrix

_RIDGE = 1e-12  # dependent columns make the Hessian singular
# Of the loss's diagonal. With more columns than rows, most directions have only the penalty's
# curvature, and the whole diagonal would spread that one eigenvalue out (Hsia et al. 2018).
_SHARE_IF_WIDE = 0.01
_SLOW_FALL, _USUAL = 0.25, 5  # for a truncated step; and about how many products it takes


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
    products: int = 0
    """With the Hessian, that it took."""


@kernel
def _move_products(
    iterates: np.ndarray, chosen: np.ndarray, norms: np.ndarray, out: np.ndarray
) -> None:
    """The Gram matrix of the moves from each iterate to the next."""
    for i in range(len(out)):
        for j in range(i + 1):
            total = 0.0
            for place, k in enumerate(chosen):
                move = iterates[i + 1, k] - iterates[i, k]
                total += norms[place] * move * (iterates[j + 1, k] - iterates[j, k])
            out[i, j] = out[j, i] = total


@kernel
def _mix_moves(
    iterates: np.ndarray, chosen: np.ndarray, shares: np.ndarray, out: np.ndarray
) -> None:
    """Of all moves but the first."""
    for place, k in enumerate(chosen):
        total = 0.0
        for i in range(len(shares)):
            total += shares[i] * (iterates[i + 2, k] - iterates[i + 1, k])
        out[place] = total


def anderson_step(matrix: CompactMatrix, face: Face, iterates: np.ndarray) -> Step | None:
    """To the mixture of the last iterates whose moves most nearly cancel (Anderson)."""
    chosen, moves = face.chosen, len(iterates) - 1

    def products(part: slice) -> np.ndarray:
        out = np.empty((moves, moves))
        _move_products(iterates, chosen[part], face.norms[part], out)
        return out

    try:
        mixture = np.linalg.solve(np.sum(matrix.over(len(chosen), products), 0), np.ones(moves))
    except np.linalg.LinAlgError:
        return None
    shares, change = -np.cumsum(mixture / mixture.sum())[:-1], np.empty(len(chosen))
    matrix.over(len(chosen), lambda s: _mix_moves(iterates, chosen[s], shares, change[s]))
    if not np.isfinite(change).all():
        return None
    return Step(change, matrix.residual_change(face.chosen, change))


def ridged_factor(gram: np.ndarray, chosen: np.ndarray, diagonal: np.ndarray) -> np.ndarray | None:
    """Upper triangular, of the matrix at those columns with that diagonal, unless that fails."""
    from scipy.linalg import lapack  # slow to import

    hessian = gram.take(chosen, axis=0).take(chosen, axis=1)
    np.fill_diagonal(hessian, np.where(diagonal > 0, diagonal * (1 + _RIDGE), 1.0))
    factor, failed = lapack.dpotrf(hessian.T, lower=True, overwrite_a=True)
    return None if failed else factor.T


def _preconditioner(matrix: CompactMatrix, face: Face) -> Callable[[np.ndarray], np.ndarray]:
    """The inverse of the Hessian's diagonal; or of nearly all of it, given the Gram matrix."""
    more, gram = face.penalty.hessian_diagonal(face.x), matrix.gram
    factor = None if gram is None else ridged_factor(gram, face.chosen, face.norms + more)
    if factor is not None:
        from scipy.linalg import lapack

        return lambda vector: lapack.dpotrs(factor.T, vector, lower=True)[0]
    share = _SHARE_IF_WIDE if len(face.chosen) > matrix.rows else 1.0
    diagonal = share * face.norms + more
    scales = np.divide(1.0, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)
    return lambda vector: vector * scales


def newton_step(
    matrix: CompactMatrix,
    loss: Loss,
    face: Face,
    correlations: np.ndarray,
    iterations: int,
    gain: float,
    is_exact: bool = False,
    is_truncated: bool = False,
    expected: int = _USUAL,
) -> Step:
    """Towards the minimum of F's second-order model on a face, by conjugate gradients.

    While no sign changes, the LASSO is that model. It stops early once the squared gradient has
    fallen by the factor `gain`; or, if it `is_truncated`, once the model falls much more slowly
    than it has on average (Nash and Sofer 1990). It is `expected` to take so many products.
    """
    chosen, penalty, x = face[:3]
    change, precondition = np.zeros(len(chosen)), _preconditioner(matrix, face)
    hessian = hessian_for(matrix, loss, chosen, 0 if is_exact else min(expected, iterations))
    descent = correlations[chosen] - penalty.gradient(x)
    direction = precondition(descent)
    size = first_size = dot(descent, direction)
    fall, done = 0.0, 0
    for done in range(1, iterations + 1):
        if not size > gain * first_size:
            break
        penalty_product = penalty.hessian_product(x, direction)
        curvature = hessian.curvature(direction) + dot(direction, penalty_product)
        if not curvature > 0:
            break
        length = size / curvature
        add_scaled(change, length, direction, 0.0)
        hessian.note_step(length)
        fall += length * size
        if is_truncated and done * length * size < _SLOW_FALL * fall:
            break
        if done < iterations:
            add_scaled(descent, -length, hessian.product(), 0.0)
            add_scaled(descent, -length, penalty_product, 0.0)
            scaled = precondition(descent)
            size, earlier_size = dot(descent, scaled), size
            add_scaled(scaled, size / earlier_size, direction, 0.0)
            direction = scaled
    return Step(change, hessian.residual_change(change), done)
