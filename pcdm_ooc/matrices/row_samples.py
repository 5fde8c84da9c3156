"""A sample of the rows of sparse columns, whose Gram matrix is near that of them all.

A row's chance goes as its share of each column's squared norm, which is about its leverage. So
the few rows of a rare level are all kept, and so is an outlier.
"""

import numpy as np

from pcdm_ooc.machine.jit import helper, kernel
from pcdm_ooc.machine.pages import Room
from pcdm_ooc.matrices.base import Matrix
from pcdm_ooc.matrices.products import NO_SUMS, PLAIN, Sums
from pcdm_ooc.matrices.sparse import Sparse


@helper
def _add_squares(columns: Matrix, i: int, factor: float, out: np.ndarray) -> Sums:
    start = columns.start_of(i)
    for k in range(start, columns.stop_of(i)):
        out[columns.row_of(k, start)] += factor * np.float64(columns.entry(k)) ** 2
    return NO_SUMS


@kernel
def _add_shares(columns: Matrix, norms: np.ndarray, count: float, out: np.ndarray) -> None:
    for i in range(len(norms)):
        if norms[i] > 0.0:
            columns.walk(i, _add_squares, (count / norms[i], out))


@kernel
def _copy_rows(columns: Matrix, is_kept: np.ndarray, numbers: np.ndarray, out: Sparse) -> None:
    end = np.uint64(0)
    for i in range(len(out.indptr) - 1):
        start = columns.start_of(i)
        for k in range(start, columns.stop_of(i)):
            row = columns.row_of(k, start)
            if is_kept[row]:
                out.indices[end], out.data[end] = numbers[row], columns.entry(k)
                end += np.uint64(1)
        out.indptr[i + 1] = end


def sampled_rows(
    columns: Matrix, weights: np.ndarray, count: float, rng: np.random.Generator, room: Room
) -> tuple[Matrix, np.ndarray]:
    """About `count` rows for each column, and weights that make up for the others."""
    columns.fill_norms(PLAIN, norms := np.empty(columns.cols))
    chances = room("chances", len(weights))
    chances[:] = count / len(weights)  # for an intercept
    _add_shares(columns, norms, count, chances)
    is_kept = ~(rng.random(out=room("draws", len(weights))) >= chances)
    numbers = np.cumsum(is_kept, out=room("numbers", len(weights), np.uint32))
    numbers -= is_kept
    entries = room("rows", columns.size, np.uint32), room("values", columns.size)
    _copy_rows(
        columns, is_kept, numbers, out := Sparse(np.zeros(columns.cols + 1, np.uint64), *entries)
    )
    return Sparse.of(*out), weights[is_kept] / np.fmin(chances[is_kept], 1.0)
