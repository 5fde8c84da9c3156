"""A quadratic model known by its Gram matrix, minimised with a penalty.

The Gram matrix H is factored as R.T @ R. The model is then least squares on R, which has no more
rows than columns, so the usual sweeps solve it at a cost that does not depend on the data's rows.
"""

import math
import weakref
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pcdm_ooc.matrices.dense import Dense
from pcdm_ooc.matrices.gram import Moments
from pcdm_ooc.objectives.losses import SQUARE
from pcdm_ooc.objectives.penalties import Penalty
from pcdm_ooc.solvers.base import Tally
from pcdm_ooc.solvers.inner.descent import Descent, InnerState
from pcdm_ooc.solvers.inner.matrix import CompactMatrix
from pcdm_ooc.solvers.workspace import Workspace

_ROUNDING = 1e-13  # of a sum of squares: what centring or elimination leaves of it is noise
_ROUNDS = 100
_GAIN = 1e-20  # the model costs little beside its Gram matrix, so it is solved to the end


class Move(NamedTuple):
    correlation_change: np.ndarray
    errors: np.ndarray
    """The most that rounding has put into each correlation."""
    loss_error: float


class NormalEquations:
    """Any intercept is eliminated, by centring the Gram matrix in place."""

    def __init__(self, workspace: Workspace, moments: Moments) -> None:
        gram, sums, self._total = moments
        self._has_intercept, squares = workspace.has_intercept, gram.diagonal().copy()
        self.means = sums / self._total * self._has_intercept
        gram -= np.outer(self.means, sums)
        is_flat = ~(gram.diagonal() > _ROUNDING * squares)
        gram[is_flat], gram[:, is_flat] = 0.0, 0.0
        self._gram, self._is_flat, self._lengths = gram, is_flat, np.sqrt(squares)
        self.curvatures = gram.diagonal().copy()
        sizes = np.sqrt(np.where(is_flat, 1.0, self.curvatures))
        factor = gram / sizes
        factor /= sizes[:, None]
        factor, pivots, rank, _ = linalg.lapack.dpstrf(factor.T, tol=_ROUNDING, overwrite_a=True)
        self._pivots, factor = pivots[:rank] - 1, np.triu(factor[:rank])
        factor *= sizes[pivots - 1]
        root = np.zeros((max(rank, 1), len(sizes)), order="F")
        root[:rank, pivots - 1] = factor
        self._triangle = np.asfortranarray(factor[:, :rank])
        # The workspace may keep us, and a cycle would hold its vectors until a collection.
        columns, owner = Dense.of_table(root), weakref.proxy(workspace)
        self._matrix = CompactMatrix(columns, owner, len(root), has_intercept=False, gram=gram)

    def minimise(
        self,
        correlations: np.ndarray,
        derivative_sum: float,
        penalty: Penalty,
        x: np.ndarray,
        state: InnerState,
    ) -> tuple[float, float]:
        """Move x, in place, where the model has these correlations and this sum of derivatives.

        Return the intercept's move, and the first sweep's, as in `Descent.moves`.
        """
        centred, before = correlations - derivative_sum * self.means, x.copy()
        residual = np.zeros(self._matrix.rows)
        if len(self._pivots):
            residual[:] = linalg.lapack.dtrtrs(self._triangle, centred[self._pivots], trans=1)[0]
        own = InnerState(state.setup, Tally(0))
        descent = Descent(self._matrix, SQUARE, penalty, x, residual, own)
        if penalty.bounds is None:
            descent.run_by_factors(_GAIN, _ROUNDS)
        else:  # a group's penalty is curved, so no step is exact
            descent.run(_GAIN, _ROUNDS, 2)
        shift = derivative_sum / self._total * self._has_intercept - self.means @ (x - before)
        return float(shift), descent.moves[0]

    def moved(self, step: np.ndarray, residual_norm: float, rows: int) -> "Move":
        """What a step does to least squares, from where the residual has that length."""
        lengths, unit = self._lengths, (64 + math.sqrt(rows)) * np.finfo(float).eps
        sizes = lengths * np.abs(step)
        reach, flat_reach = sizes.sum() + residual_norm, sizes[self._is_flat].sum()
        # A flat column's products were set to zero, and each was at most this share of its bound.
        lost = math.sqrt(_ROUNDING)
        errors = lengths * (unit * reach + lost * np.where(self._is_flat, reach, flat_reach))
        change = -np.einsum("ij,j->i", self._gram, step)  # BLAS would wake its threads
        return Move(change, errors, reach * (unit * reach + lost * flat_reach))
