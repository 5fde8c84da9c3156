"""A quadratic model known by its Gram matrix, minimised at a cost that no row adds to."""

import functools
import math
import weakref
from typing import NamedTuple

import numpy as np

from pcdm_ooc.matrices.dense import Dense
from pcdm_ooc.matrices.gram import Moments
from pcdm_ooc.matrices.products import ROUNDING_OF_SUMS, dot
from pcdm_ooc.objectives.losses import SQUARE
from pcdm_ooc.objectives.penalties import Penalty
from pcdm_ooc.solvers.base import Setup, Tally
from pcdm_ooc.solvers.inner.active_set import ActiveSetMethod
from pcdm_ooc.solvers.inner.descent import Descent, InnerState
from pcdm_ooc.solvers.inner.matrix import CompactMatrix
from pcdm_ooc.solvers.workspace import Workspace

_GAIN, _ROUNDS = 1e-20, 100


class Move(NamedTuple):
    correlation_change: np.ndarray
    errors: np.ndarray
    """The most that rounding has put into each correlation."""
    loss_error: np.ndarray


class NormalEquations:
    """Any intercept is eliminated, by centring the Gram matrix in place."""

    def __init__(self, workspace: Workspace, moments: Moments) -> None:
        gram, sums, self._total = moments
        self._has_intercept, squares = workspace.has_intercept, gram.diagonal().copy()
        self.means = sums * (1 / self._total if self._has_intercept else 0.0)
        if self._has_intercept:
            gram -= self.means[:, None] * sums
        ridges = ROUNDING_OF_SUMS * squares  # what centring or elimination leaves below it is noise
        self.is_flat = is_flat = ~(gram.diagonal() > ridges)
        if self._has_intercept:  # without one, they are zero already
            gram[is_flat], gram[:, is_flat] = 0.0, 0.0
        self.gram, self._lengths, self.curvatures = gram, np.sqrt(squares), gram.diagonal().copy()
        # The workspace may keep us, and a cycle would hold its vectors until a collection.
        self._workspace = weakref.proxy(workspace)
        self._active_set = ActiveSetMethod(gram, ridges, workspace.heartbeat)

    def centred(self, correlations: np.ndarray, derivative_sum: float) -> np.ndarray:
        """The correlations once the intercept is the model's best."""
        return correlations - derivative_sum * self.means

    def shift(self, step: np.ndarray, derivative_sum: float) -> float:
        """The intercept's best move, beside that of x."""
        return derivative_sum / self._total - dot(self.means, step) if self._has_intercept else 0.0

    def mean_squared_move(self, step: np.ndarray, shift: float) -> float:
        """Of the scores, by the rows' weights."""
        centred = max(float(step @ self.gram @ step), 0.0) / self._total
        return centred + (shift + dot(self.means, step)) ** 2

    def minimise(
        self, correlations: np.ndarray, penalty: Penalty, x: np.ndarray, setup: Setup
    ) -> float:
        """Move x and its `centred` correlations, in place. BLAS should be held to a thread.

        Return how far a first sweep would move, as in `Descent.moves`.
        """
        correlations[self.is_flat] = 0.0
        if penalty.bounds is None:
            return self._active_set.minimise(penalty.piecewise(len(x)), x, correlations)
        return self._minimise_by_groups(correlations, penalty, x, setup)

    @functools.cached_property
    def _root(self) -> tuple[CompactMatrix, np.ndarray, np.ndarray]:
        """An R whose R.T @ R is the Gram matrix; its independent columns, and their numbers."""
        from scipy.linalg import lapack  # slow to import

        sizes = np.sqrt(np.where(self.is_flat, 1.0, self.curvatures))
        factor = self.gram / sizes
        factor /= sizes[:, None]
        factor, pivots, rank, _ = lapack.dpstrf(factor.T, tol=ROUNDING_OF_SUMS, overwrite_a=True)
        factor = np.triu(factor[:rank])
        factor *= sizes[pivots - 1]
        root = np.zeros((max(rank, 1), len(sizes)), order="F")
        root[:rank, pivots - 1] = factor
        matrix = CompactMatrix(Dense.of_table(root), self._workspace, len(root), False, self.gram)
        return matrix, np.asfortranarray(factor[:, :rank]), pivots[:rank] - 1

    def _minimise_by_groups(
        self, correlations: np.ndarray, penalty: Penalty, x: np.ndarray, setup: Setup
    ) -> float:
        """A group's penalty is curved, so no step is exact: sweep on least squares with R."""
        from scipy.linalg import lapack

        (matrix, triangle, pivots), before = self._root, x.copy()
        residual = np.zeros(matrix.rows)
        if len(pivots):
            residual[:] = lapack.dtrtrs(triangle, correlations[pivots], trans=1)[0]
        descent = Descent(matrix, SQUARE, penalty, x, residual, InnerState(setup, Tally(0)))
        descent.run(_GAIN, _ROUNDS, 2)
        correlations -= self.gram @ (x - before)
        return descent.moves[0]

    def moved(self, steps: np.ndarray, residual_norm: float, rows: int) -> Move:
        """What each line of steps does to least squares, from a residual of that length."""
        lengths, unit = self._lengths, (64 + math.sqrt(rows)) * np.finfo(float).eps
        sizes = lengths * np.abs(steps)
        reach = sizes.sum(axis=1, keepdims=True) + residual_norm
        flat_reach = sizes[:, self.is_flat].sum(axis=1, keepdims=True)
        # A flat column's products were set to zero, and each was at most this share of its bound.
        lost = math.sqrt(ROUNDING_OF_SUMS)
        errors = lengths * (unit * reach + lost * np.where(self.is_flat, reach, flat_reach))
        return Move(-steps @ self.gram, errors, (reach * (unit * reach + lost * flat_reach))[:, 0])
