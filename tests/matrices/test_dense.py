"""A dense matrix gives the answers of its sparse copy, and is not copied if it need not be."""

import itertools
import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import pcdm_ooc
from pcdm_ooc import InputError, Problem, solve
from support import ALL_METHODS

RANDOM = np.random.default_rng(0)
A = RANDOM.normal(size=(70, 18)) * (RANDOM.random((70, 18)) < 0.7)
A[:, 3], A[5] = 0, 0
B = A[:, :3].sum(axis=1) + RANDOM.normal(size=70)
MODELS = {
    "lasso": {"lam": 3.0},
    "scattered groups": {"penalty": "group", "groups": np.arange(18) % 5, "lam": 5.0},
    "logistic": {"loss": "logistic", "lam": 1.0, "intercept": True, "standardize": True},
    "svm": {"loss": "hinge", "lam": 4.0, "intercept": True},
}
CASES = sorted(set(itertools.product(MODELS, (*ALL_METHODS, "gram"))) - {("svm", "working-set")})


def both(b=B):
    dense, other = (Problem.from_arrays(own, b) for own in (A, sparse.csc_array(A)))
    assert (dense.layout.name, other.layout.name) == ("dense", "sparse")
    return dense, other


@pytest.mark.parametrize(("model", "method"), CASES)
def test_both_layouts_give_one_answer(model, method):
    options = MODELS[model] | {"method": method, "tol": 1e-9, "threads": 1, "quiet": True}
    dense, other = (solve(own, **options) for own in both(B > 0 if "loss" in options else B))
    assert dense.status == other.status == "converged"
    assert dense.objective == pytest.approx(other.objective, rel=2e-9)
    assert dense.x.toarray() == pytest.approx(other.x.toarray(), abs=1e-3)


def test_both_layouts_are_one_problem_to_a_run(tmp_path):
    dense, other = both()
    assert (dense.nnz, dense.omega) == (other.nnz, other.omega)
    solve(other, tmp_path / "run", lam=1, method="sync", max_epochs=1)
    assert pcdm_ooc.resume(tmp_path / "run", problem=dense).status == "converged"
    scores = [pcdm_ooc.predict(tmp_path / "run", own)["predictions"] for own in (dense, other)]
    assert scores[0] == pytest.approx(scores[1])
    pcdm_ooc.export_file(dense, tmp_path / "A.npz")
    assert np.array_equal(sparse.load_npz(tmp_path / "A.npz").toarray(), A)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_fortran_array_is_shared(dtype):
    large = np.asfortranarray(np.random.default_rng(1).integers(1, 9, (2000, 4000)), dtype)
    tracemalloc.start()
    problem = Problem.from_arrays(large, large[:, 0])
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert np.shares_memory(problem.columns.entry_values(), large) and peak < large.nbytes / 8


def test_a_dense_matrix_with_a_gap_is_refused():
    with pytest.raises(InputError, match="NaN"):
        Problem.from_arrays(np.where(A > 2, np.nan, A), B)
