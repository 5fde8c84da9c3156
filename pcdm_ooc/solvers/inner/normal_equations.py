"""A quadratic model known by its Gram matrix, minimised with a penalty.

The Gram matrix H is factored as R.T @ R. The model is then least squares on R, which has no more
rows than columns, so the usual sweeps solve it at a cost that does not depend on the data's rows.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pcdm_ooc.matrices.dense import Dense
from pcdm_ooc.objectives.losses import SQUARE
from pcdm_ooc.objectives.penalties import Penalty
from pcdm_ooc.solvers.inner.descent import Descent, InnerState
from pcdm_ooc.solvers.inner.matrix import CompactMatrix
from pcdm_ooc.solvers.workspace import Workspace

_ROUNDING = 1e-13  # of a sum of squares: what centring or elimination leaves of it is noise
_ROUNDS = 100


class Moments(NamedTuple):
    """Sums over the rows, each weighted by its second derivative w."""

    gram: np.ndarray
    """A.T @ diag(w) @ A"""
    sums: np.ndarray
    """A.T @ w"""
    total: float
    """Of w."""


class NormalEquations:
    """Any intercept is eliminated, by centring the Gram matrix in place."""

    def __init__(self, workspace: Workspace, moments: Moments) -> None:
        gram, sums, self._total = moments
        self._has_intercept, squares = workspace.has_intercept, gram.diagonal().copy()
        self.means = sums / self._total * self._has_intercept
        gram -= np.outer(self.means, sums)
        is_flat = ~(gram.diagonal() > _ROUNDING * squares)
        gram[is_flat], gram[:, is_flat] = 0.0, 0.0
        self.curvatures = gram.diagonal().copy()
        sizes = np.sqrt(np.where(is_flat, 1.0, self.curvatures))
        factor = gram / sizes
        factor /= sizes[:, None]
        factor, pivots, rank, _ = linalg.lapack.dpstrf(factor.T, tol=_ROUNDING, overwrite_a=True)
        self._pivots, factor = pivots[:rank] - 1, np.triu(factor[:rank])
        factor *= sizes[pivots - 1]
        self._root = root = np.zeros((max(rank, 1), len(sizes)), order="F")
        root[:rank, pivots - 1] = factor
        columns = Dense.of_table(root)
        self._matrix = CompactMatrix(columns, workspace, len(root), has_intercept=False, gram=gram)

    def minimise(
        self,
        correlations: np.ndarray,
        derivative_sum: float,
        penalty: Penalty,
        x: np.ndarray,
        state: InnerState,
        gain: float,
    ) -> float:
        """Move x, in place, until about `gain` of the model's fall is left.

        The model has these correlations at x, and this sum of the rows' derivatives. Return the
        intercept's move.
        """
        centred, before = correlations - derivative_sum * self.means, x.copy()
        residual = np.zeros(self._matrix.rows)
        if len(self._pivots):
            residual[:] = linalg.solve_triangular(
                self._root[:, self._pivots], centred[self._pivots], "T", check_finite=False
            )
        Descent(self._matrix, SQUARE, penalty, x, residual, state).run(gain, _ROUNDS, 2)
        return derivative_sum / self._total * self._has_intercept - float(self.means @ (x - before))
