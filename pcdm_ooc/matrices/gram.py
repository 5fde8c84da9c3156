"""The weighted Gram matrix A.T @ diag(weights) @ A, of a matrix that has few columns."""

from typing import Any

import numpy as np

from pcdm_ooc.machine.jit import kernel
from pcdm_ooc.machine.threads import spans
from pcdm_ooc.matrices.base import Matrix
from pcdm_ooc.matrices.sparse import Sparse

# BLAS multiplies a pair of entries about 40 times as fast as a scattered loop, and 40 is 6.3 ** 2.
_LEAST_DENSE_SHARE = 1 / 6
_CELLS_A_SLAB = 1 << 16  # so that the weighted copy stays in the cache
_FEWEST_SLAB_ROWS = 256  # or adding up the products would cost more than making them


@kernel
def _add_outer_products(rows: Matrix, weights: np.ndarray, out: np.ndarray) -> None:
    """To the lower triangle. Each column of `rows` is a row of A."""
    for j in range(len(weights)):
        start = rows.start_of(j)
        for k in range(start, rows.start_of(j + 1)):
            line, factor = out[rows.row_of(k, start)], weights[j] * rows.entry(k)
            for other in range(start, k + np.uint64(1)):
                line[rows.row_of(other, start)] += factor * rows.entry(other)


def gram_of(table: Any, weights: np.ndarray) -> np.ndarray:
    """Of a NumPy array, or of a SciPy array whose rows are sorted. Weights are not negative."""
    (rows, cols), is_array = table.shape, isinstance(table, np.ndarray)
    out = np.zeros((cols, cols))
    if not is_array and (table := table.tocsr()).nnz < _LEAST_DENSE_SHARE * rows * cols:
        by_rows = Sparse.of(table.indptr.astype(np.int64), table.indices, table.data)
        _add_outer_products(by_rows, weights, out)
        return out + np.tril(out, -1).T
    for span in spans(rows, max(_CELLS_A_SLAB // cols, _FEWEST_SLAB_ROWS)):
        slab = np.sqrt(weights[span, None]) * (table[span] if is_array else table[span].toarray())
        out += slab.T @ slab
    return out
