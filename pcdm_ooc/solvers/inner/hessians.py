"""A quadratic loss's Hessian on some of a subproblem's columns, as conjugate gradients use it."""

from typing import Protocol

import numpy as np

from pcdm_ooc.machine.jit import kernel, unsigned
from pcdm_ooc.matrices.by_rows import RowCopy
from pcdm_ooc.matrices.products import dot
from pcdm_ooc.objectives.losses import Loss
from pcdm_ooc.solvers.inner.matrix import CompactMatrix

_LOST_SHARE = 0.01  # of the Hessian's trace, with the rows that are left out
_SAMPLE = 2048


def derivatives_of(loss: Loss, residual: np.ndarray) -> np.ndarray:
    return residual if loss.derivative_is_residual else loss.weights * residual


class Hessian(Protocol):
    """Of centred columns, if there is an intercept."""

    def curvature(self, direction: np.ndarray) -> float:
        """direction @ H @ direction. The next two are for this direction."""

    def product(self) -> np.ndarray:
        """H @ direction"""

    def note_step(self, length: float) -> None: ...

    def residual_change(self, step: np.ndarray) -> np.ndarray:
        """Of all the steps together, with any intercept held."""


def hessian_for(matrix: CompactMatrix, loss: Loss, chosen: np.ndarray, products: int) -> Hessian:
    """The quicker one for about so many products. 0 asks for the exact one."""
    if products and (copy := matrix.row_copy_for(loss, chosen, products)):
        return _ByRows(matrix, loss, chosen, copy)
    return _ByColumns(matrix, loss, chosen)


@kernel
def add_scaled(out: np.ndarray, scale: float, vector: np.ndarray, shift: float) -> None:
    """out += scale * (vector + shift)"""
    for k in range(len(out)):
        out[k] += scale * (vector[k] + shift)


class _ByColumns:
    def __init__(self, matrix: CompactMatrix, loss: Loss, chosen: np.ndarray) -> None:
        self._matrix, self._loss, self._chosen = matrix, loss, chosen
        self._change = np.zeros(matrix.rows)

    def curvature(self, direction: np.ndarray) -> float:
        self._image = self._matrix.residual_change(self._chosen, direction)
        self._mean = self._matrix.take_mean(self._loss, self._image)
        self._derivatives = derivatives_of(self._loss, self._image)
        return dot(self._image, self._derivatives)

    def product(self) -> np.ndarray:
        return -self._matrix.correlate(self._chosen, self._derivatives)

    def note_step(self, length: float) -> None:
        change, image = self._change, self._image
        self._matrix.over(len(image), lambda s: add_scaled(change[s], length, image[s], self._mean))

    def residual_change(self, step: np.ndarray) -> np.ndarray:
        return self._change


@kernel
def _spread(direction: np.ndarray, chosen: np.ndarray, means: np.ndarray, out: np.ndarray) -> float:
    """Return the mean of A @ direction."""
    total = 0.0
    for k in range(len(chosen)):
        out[unsigned(chosen[k])] = direction[k]
        total += means[k] * direction[k]
    return total


@kernel
def _gather(
    product: np.ndarray,
    chosen: np.ndarray,
    means: np.ndarray,
    total: float,
    direction: np.ndarray,
    out: np.ndarray,
) -> float:
    """Centre the product, and return the curvature."""
    curvature = 0.0
    for k in range(len(chosen)):
        out[k] = product[unsigned(chosen[k])] - total * means[k]
        curvature += direction[k] * out[k]
    return curvature


class _ByRows:
    """Rows that add next to nothing are left out, as many are once classes come apart."""

    def __init__(
        self, matrix: CompactMatrix, loss: Loss, chosen: np.ndarray, copy: RowCopy
    ) -> None:
        self._matrix, self._chosen, self._copy = matrix, chosen, copy
        self._means = matrix.centring(loss).means[chosen] if matrix.has_intercept else 0.0 * chosen
        self._weights, self._spread = np.ones(matrix.rows), np.zeros(matrix.columns.cols)
        self._product = np.empty(len(chosen))
        if (weights := loss.uneven_weights) is not None:
            is_model = not matrix.workspace.loss.is_quadratic
            self._weights = _thinned(weights, *copy.row_sizes) if is_model else weights

    def curvature(self, direction: np.ndarray) -> float:
        shift = _spread(direction, self._chosen, self._means, self._spread)
        product, total = self._copy.product(self._weights, self._spread, shift)
        self._matrix.work += self._matrix.entries
        return _gather(product, self._chosen, self._means, total, direction, self._product)

    def product(self) -> np.ndarray:
        return self._product

    def note_step(self, length: float) -> None:
        pass

    def residual_change(self, step: np.ndarray) -> np.ndarray:
        return self._matrix.residual_change(self._chosen, step)


def _thinned(weights: np.ndarray, norms: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """With zero for the rows that add the least for their length, by a threshold from a sample."""
    traces = weights * norms
    merits, stride = traces / np.maximum(lengths, 1), len(weights) // _SAMPLE + 1
    order = stride * np.argsort(merits[::stride])
    lost = np.searchsorted(stride * np.cumsum(traces[order]), _LOST_SHARE * traces.sum())
    is_kept = merits >= merits[order[min(lost, len(order) - 1)]]
    # A row with no entry still holds the intercept.
    return weights * (is_kept | (lengths == 0))
