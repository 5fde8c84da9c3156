"""Each kind of tile, and the products with many vectors, against NumPy on the same rows."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from pcdm_ooc.matrices import lanes
from pcdm_ooc.matrices.pattern import Pattern
from pcdm_ooc.matrices.sparse_tiles import SparseTile, SparseTileByColumns
from pcdm_ooc.matrices.tiles import Coordinates, DenseTile

SEEDS = st.integers(0, 10_000)
KINDS = pytest.mark.parametrize("kind", ["dense", "by rows", "by columns"])


def columns_of(A):
    own = sparse.csc_array(A)
    valued = np.flatnonzero(((A != 0) & (A != 1)).any(axis=0)).max(initial=-1) + 1
    return Pattern.of(own.indptr.astype(np.int64), own.indices, own.data[: own.indptr[valued]])


def table_and_tile(kind, rng, density, rows=70, cols=40):
    A = (rng.random((rows, cols)) < density) * 1.0
    valued = rng.integers(4)
    A[:, :valued] *= rng.standard_normal((rows, valued))
    if kind == "by rows":
        return A, SparseTile(columns_of(A.T), cols)
    return A, DenseTile(A) if kind == "dense" else SparseTileByColumns(columns_of(A), rows)


def as_array(tile):
    return sparse.csr_array(tile.array()).toarray()


@given(SEEDS, st.integers(1, 50), st.sampled_from([1, 9, 300, 6000]))
def test_products_with_any_number_of_vectors(seed, width, rows):
    rng = np.random.default_rng(seed)
    A, vectors = table_and_tile("dense", rng, 0.5, rows, 5)[0], rng.normal(size=(rows, width))
    lanes.correlate_many(columns_of(A), vectors.ravel(), found := np.empty((5, width)))
    assert np.allclose(found, A.T @ vectors)
    first, stop = sorted(rng.integers(rows + 1, size=2).tolist())
    wanted = vectors.copy()
    wanted[first:stop] -= (A @ found)[first:stop]
    lanes.subtract_many(columns_of(A), found, vectors[first:stop].ravel(), first, stop)
    assert np.allclose(vectors, wanted)


@KINDS
@given(SEEDS, st.sampled_from([0.0, 0.03, 0.6]), st.integers(1, 5), st.sampled_from([1, 6, 50]))
def test_a_tile_is_its_rows(kind, seed, density, width, count):
    rng = np.random.default_rng(seed)
    A, tile = table_and_tile(kind, rng, density)
    table, chosen = rng.normal(size=(40, width)), np.sort(rng.permutation(70)[:count])
    tile.multiply(table, scores := np.empty((70, width)))
    assert np.allclose(scores, A @ table)
    wanted = table - (A**2).T @ scores
    tile.squared().subtract_products(scores, table)
    assert np.allclose(table, wanted)
    assert np.array_equal(tile.is_empty(), ~A.any(axis=1))
    joined = tile.take(chosen).joined([tile.part(slice(3, 9)), tile.part(slice(0, 70))])
    assert np.array_equal(as_array(joined), np.vstack([A[chosen], A[3:9], A]))


@KINDS
@given(SEEDS, st.sampled_from([0.0, 0.03, 0.6]), st.integers(1, 3), st.booleans())
def test_a_hessian_is_the_sum_of_the_rows_own(kind, seed, density, outputs, is_tied):
    rng = np.random.default_rng(seed)
    A, tile = table_and_tile(kind, rng, density)
    diagonal, tie = rng.random((70, outputs)), rng.random((70, outputs)) * is_tied
    wanted = sum(
        np.kron(np.outer(row, row), np.diag(own) - np.outer(pulls, pulls))
        for row, own, pulls in zip(np.c_[A, np.ones(70)], diagonal, tie, strict=True)
    )
    terms, table = (diagonal, tie if is_tied else None), rng.normal(size=(41, outputs))
    numbers = np.flatnonzero(rng.random(41 * outputs) < 0.8)
    gram = np.zeros((len(numbers),) * 2)
    tile.add_hessian(Coordinates.of(numbers, 40, outputs), *terms, gram)
    assert np.allclose(np.tril(gram), np.tril(wanted[np.ix_(numbers, numbers)]))
    tile.add_hessian_product(*terms, table, product := np.zeros(table.shape))
    assert np.allclose(product.ravel(), wanted @ table.ravel())
