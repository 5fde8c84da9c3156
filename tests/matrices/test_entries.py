"""Listing a matrix's entries."""

import numpy as np
import pytest
from scipy import sparse

from pcdm_ooc import Problem
from pcdm_ooc.matrices import entries


@pytest.mark.parametrize("layout", [sparse.csc_array, np.asfortranarray])
def test_a_long_column_comes_in_small_pieces(monkeypatch, layout):
    monkeypatch.setattr(entries, "_ENTRIES_UNPACKED", 7)
    random = np.random.default_rng(0)
    A = random.normal(size=(40, 6)) * (random.random((40, 6)) < [1, 0, 0.1, 0, 0.9, 0])
    problem = Problem.from_arrays(layout(A), np.ones(40))
    pieces = list(entries.nonzeros_by_column(problem.columns, problem.has_zeros))
    columns, rows, values = map(np.concatenate, zip(*pieces, strict=True))
    assert max(len(piece[0]) for piece in pieces) <= 7
    assert np.array_equal([columns, rows], A.T.nonzero())
    assert np.array_equal(values, A[rows, columns])
