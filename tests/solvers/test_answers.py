"""Every method against answers found without it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import sparse
from sklearn.linear_model import Lasso

from pcdm_generator import generate
from pcdm_ooc import InputError, Problem, import_file, solve
from support import (
    METHODS,
    assert_optimal,
    best_by_enumeration,
    duality_gap,
    load,
    objective,
    optimum_of,
    public_data,
    random_problem,
)

every_method = pytest.mark.parametrize("method", METHODS)


def x_of(A, b, **options):
    result = solve(Problem.from_arrays(A, b), **{"tol": 1e-12} | options)
    assert result.status == "converged" and result.duality_gap >= 0
    return result.x.toarray()


@every_method
def test_toys_solved_by_hand(method):
    assert x_of(np.diag([1, 2, 4]), [3, -2, 0.1], lam=1, method=method) == pytest.approx(
        [2, -0.75, 0]
    )
    assert x_of([[1, 1], [0, 1]], [4, 2], lam=1, method=method) == pytest.approx([1, 2], abs=1e-5)


@every_method
@given(
    A=arrays(int, (5, 4), elements=st.integers(-3, 3)),
    b=arrays(int, 5, elements=st.integers(-9, 9)),
    lam=st.sampled_from([0.5, 2, 7]),
)
def test_agrees_with_enumeration(method, A, b, lam):
    x = x_of(A, b, lam=lam, method=method, threads=1, tol=1e-9)
    assert objective(A, b, lam, x) == pytest.approx(best_by_enumeration(A, b, lam), rel=2e-9)


@every_method
@pytest.mark.parametrize("shape", [(400, 150), (150, 900)])
def test_agrees_with_scikit_learn_and_reports_a_true_gap(method, shape):
    A, b = random_problem(1, *shape, 0.05)
    theirs = Lasso(1 / len(b), fit_intercept=False, tol=1e-13, max_iter=10**5).fit(A, b).coef_
    assert theirs.any()
    assert x_of(A, b, lam=1, method=method) == pytest.approx(theirs, abs=1e-6)
    rough = solve(Problem.from_arrays(A, b), lam=1, method=method, tol=1e-2)
    assert rough.objective == pytest.approx(objective(A, b, 1, rough.x.toarray()), rel=1e-12)
    assert rough.duality_gap == pytest.approx(duality_gap(A, b, 1, rough.x.toarray()), abs=1e-9)


@pytest.mark.parametrize("profile", ["uniform", "scaled", "powerlaw"])
@pytest.mark.slow
def test_every_profile_reaches_its_optimum(tmp_path, profile):
    problem = generate(tmp_path, 100_000, profile=profile)
    ways = [{"method": method, "threads": threads} for method in METHODS for threads in (1, 2, 24)]
    for options in (*ways, {"sampling": "shuffled"}):
        result = solve(problem, **options)
        assert result.status == "converged" and result.suboptimality <= 1e-13, options
        assert_optimal(tmp_path, result.x.toarray())


@every_method
def test_logged_suboptimality_is_the_true_one(small, method):
    result = solve(small, method=method, max_epochs=0.1 if method == "working-set" else 3)
    A, b = load(small)
    true = objective(A, b, 1, result.x.toarray()) - objective(A, b, 1, optimum_of(small))
    assert result.status == "max-epochs" and result.suboptimality == pytest.approx(true, rel=1e-9)


@pytest.mark.parametrize(
    ("name", "ratio", "optimum", "nonzeros", "methods"),
    [
        ("rcv1_rebuilt_train.svm.bz2", 0.01, 3242.566091468, 795, METHODS),
        ("rcv1_rebuilt_train.svm.bz2", 0.001, 1591.686838237, 5172, ["auto"]),
        ("housing_scale", 0.01, 12154.28871, None, METHODS),
        ("a9a", 0.01, 8102.126901, None, ["auto"]),
        ("dorothea_train.svm.gz", 0.01, 48.50557484, None, ["auto"]),
    ],
)
def test_reaches_the_optima_of_public_data(tmp_path, name, ratio, optimum, nonzeros, methods):
    problem = import_file(public_data(name), tmp_path)
    for method in methods:
        result = solve(problem, lam_ratio=ratio, method=method, tol=1e-8)
        assert result.objective == pytest.approx(optimum, rel=1e-8)
        assert nonzeros in (None, result.nonzeros)


@every_method
def test_zero_is_found_at_once(method):
    A, b = random_problem(2, 30, 20, 0.3)
    for targets, lam in ((0 * b, {"lam": 1}), (0 * b, {"lam_ratio": 0.5}), (b, {"lam_ratio": 1})):
        result = solve(Problem.from_arrays(A, targets), method=method, **lam)
        assert (result.status, result.nonzeros, result.epochs) == ("converged", 0, 0)


@every_method
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_scaling_b_and_lambda_scales_x(method, scale):
    A, b = random_problem(3, 60, 40, 0.2)
    scaled = x_of(A, scale * b, lam=scale, method=method)
    assert scaled.any() and scaled / scale == pytest.approx(x_of(A, b, lam=1), abs=1e-6)


@every_method
def test_empty_columns_stored_zeros_and_repeated_cells(method):
    parts = np.array([4.0, 0.0, 5.0, 0.0]), np.array([2, 0, 2, 1]), np.array([0, 3, 3, 4])
    for part in parts:
        part.flags.writeable = False
    x = x_of(sparse.csc_array(parts, shape=(4, 3)), [1, 1, 10, 1], lam=9, method=method)
    assert x == pytest.approx([1, 0, 0]) and list(parts[1]) == [2, 0, 2, 1]
    assert not x_of(sparse.csc_array((3, 2)), [1, 2, 3], lam=1, method=method).any()


@pytest.mark.parametrize("dtype", [bool, np.int8, np.float32])
@pytest.mark.parametrize(
    "layout", [np.asarray, sparse.csr_matrix, sparse.coo_array, sparse.lil_array]
)
def test_any_type_and_layout_gives_the_float64_answer(dtype, layout):
    A, b = random_problem(4, 30, 10, 0.4)
    A = (3 * A.toarray()).astype(dtype)
    is_sparse = sparse.issparse(layout(A))  # a dense loop adds up in another order
    expected = x_of((sparse.csc_array if is_sparse else np.asarray)(A.astype(float)), b, lam=0.5)
    assert expected.any() and np.array_equal(x_of(layout(A), b, lam=0.5), expected)


@pytest.mark.parametrize(
    ("A", "b", "cause"),
    [
        ([[np.nan]], [1], "NaN"),
        ([[1]], [np.inf], "infinity"),
        ([[1j]], [1], "real"),
        ([[1], [2]], [1], "one value for each"),
        ([1, 2], [1, 2], "matrix"),
        (sparse.csc_array(([1.0], [7], [0, 1]), shape=(2, 1)), [1, 2], "outside"),
    ],
)
def test_bad_arrays_are_refused(A, b, cause):
    with pytest.raises(InputError, match=cause):
        Problem.from_arrays(A, b)


@every_method
def test_overflow_and_stalls_never_pass_for_convergence(method, small):
    vast = Problem.from_arrays([[1e200, 1], [1, 1e200]], [1e200, 1])
    assert solve(vast, lam=1, method=method).status == "diverged"
    unmovable = Problem.from_arrays([[1e200, 0], [0, 1]], [1, 5])
    assert solve(unmovable, lam=1, method=method).status in ("stalled", "diverged")
    A, b = random_problem(5, 60, 40, 0.2)
    result = solve(Problem.from_arrays(1e7 * A, b), lam=1e-3, tol=1e-30, method=method)
    assert result.status == "stalled" and result.duality_gap > 0
