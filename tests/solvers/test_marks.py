"""No column that touches a marked row is missed, and few others are taken."""

import itertools
import math

import numpy as np
import pytest

from pcdm_ooc.matrices.sparse import Sparse
from pcdm_ooc.solvers.working_set.marks import (
    Bitmap,
    Bloom,
    Suspects,
    find_marked_columns,
    marks_of,
)


@pytest.mark.parametrize(
    ("rows", "length", "stride", "kind"),
    [
        (10**6, 5, 1, Bitmap),
        (10**8, 20, 1, Bloom),
        (10**8, 500, 1, Bloom),
        (10**8, 20, 1024, Bloom),
        (10**10, 20, 1, Bloom),
    ],
)
def test_marked_columns(rows, length, stride, kind):
    rng, cols = np.random.default_rng(0), 2000
    table = stride * rng.integers(rows // stride, size=(cols, length))
    marked = [rng.choice(table.ravel(), 100), stride * rng.integers(rows // stride, size=2000)]
    columns = Sparse.of(length * np.arange(cols + 1), table.ravel(), np.ones(table.size))
    marks, found = marks_of(marked, rows, length), np.empty(cols, bool)
    find_marked_columns(columns, marks, found)
    touches = np.isin(table, np.concatenate(marked)).any(axis=1)
    assert type(marks) is kind and found[touches].all()
    assert found[~touches].mean() <= (0.05 if kind is Bloom else 0)


@pytest.mark.parametrize(("cols", "rows"), [(1001, 5000), (5000, 1001), (9, 1)])
def test_no_suspect_is_lost_however_few_bits_there_are(cols, rows):
    rng, suspects = np.random.default_rng(cols), Suspects(cols, rows)
    is_added = rng.random(cols) < 0.03
    for numbers in np.array_split(np.flatnonzero(is_added), 3):
        suspects.add(numbers)
    cuts = [0, *np.sort(rng.integers(0, cols, 9)), cols]
    found = np.concatenate([suspects.among(slice(*ends)) for ends in itertools.pairwise(cuts)])
    assert found[is_added].all() and found.sum() <= is_added.sum() * math.ceil(cols / rows)
    assert found.mean() <= 2 * suspects.share
    assert cols > rows or np.array_equal(found, is_added)
