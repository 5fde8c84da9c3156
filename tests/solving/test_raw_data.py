"""Columns of any scale and mean: each run ends, and `converged` is always true."""

import functools

import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import load_breast_cancer

import differential
import pcdm_ooc
from oracle import least_value, value_at
from pcdm_ooc import Problem, solve
from support import random_problem, stored

SVM = {"loss": "hinge", "penalty": "l2", "lam": 1.0, "intercept": True}


def two_classes(seed, rows=200, cols=4):
    random = np.random.default_rng(seed)
    A = random.normal(size=(rows, cols))
    return A, 1.0 * (A[:, 0] + A[:, 1] + random.normal(size=rows) > 0)


def solved(A, b, **options):
    result = solve(Problem.from_arrays(A, b), quiet=True, **options)
    assert result.status == "converged"
    return result


def test_a_sample_of_the_differential_test():
    verdicts = [differential.verdicts(seed, with_named_method=False)[0] for seed in range(60)]
    assert not [own for own in verdicts if own.is_false]
    short = [own for own in verdicts if own.status != "converged"]
    assert len(short) <= 1 and all(own.message for own in short)


@pytest.mark.parametrize("seed", [*range(24), 74, 112])
@pytest.mark.slow
def test_a_sample_of_the_differential_test_on_more_losses(seed):
    verdicts = differential.verdicts(seed, seed == 112, differential.MORE_LOSSES)
    assert all(own.status == "converged" and not own.is_false for own in verdicts)


@pytest.mark.parametrize("seed", range(100, 106))
@pytest.mark.slow
def test_a_named_method_is_right_or_says_why_not(seed):
    _, verdict = differential.verdicts(seed)
    assert not verdict.is_false and (verdict.status == "converged" or verdict.message)


@pytest.mark.parametrize("seed", [0, 19, 51])
def test_long_steps_across_passes_leave_the_certificate_true(seed, monkeypatch):
    limited = functools.partial(differential.fitted, max_epochs=1500)
    monkeypatch.setattr(differential, "fitted", limited)
    case = differential.draw(seed)
    assert not differential.judge(seed, case, "blockwise", differential.least_value(case)).is_false


def test_the_svm_on_raw_breast_cancer_data():
    A, b = load_breast_cancer(return_X_y=True)
    result = solved(A, b, **SVM)
    assert result.objective == pytest.approx(48.8757, rel=1e-5)  # CVXPY's
    assert value_at(A, b, result.x.toarray(), result.intercept, **SVM) == pytest.approx(48.8757)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("loss", ["hinge", "logistic", "square"])
def test_a_columns_mean_changes_only_the_intercept(loss, standardize):
    A, b = two_classes(0)
    A = np.round(A * [12, 15000, 1, 2])
    objective = SVM | {"loss": loss, "standardize": standardize}
    result = solved(A + np.array([45, 52000, 1e9, 2020]), b, **objective)
    assert result.objective == pytest.approx(least_value(A, b, **objective), rel=2e-6)


@pytest.mark.parametrize("loss", ["hinge", "logistic", "squared-hinge"])
def test_a_vanishing_lambda_ends_at_the_unpenalised_fit(loss):
    A, b = two_classes(1)
    objective = SVM | {"loss": loss, "lam": 1e-15}
    best = least_value(A, b, **objective)
    assert solved(A, b, **objective).objective == pytest.approx(best, rel=2e-6)


@pytest.mark.parametrize("loss", ["hinge", "logistic", "square"])
def test_one_vast_value_does_not_run_for_ever(loss):
    A, b = two_classes(2)
    A[3, 2] = 1e100
    result = solve(Problem.from_arrays(A, b), **SVM | {"loss": loss}, quiet=True)
    assert result.status == "converged" or (
        result.status == "stalled" and result.summary["message"]
    )


def test_powers_of_one_column_are_fitted_by_least_squares():
    points = np.linspace(0, 100, 60)
    A, b = np.vander(points, 7), np.sin(points / 20)
    sizes = np.abs(A).max(axis=0)
    best = np.linalg.lstsq(A / sizes, b)[1][0] / 2
    assert solved(A, b, penalty="none").objective == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("loss", ["logistic", "squared-hinge"])
def test_separable_classes_are_reported(loss):
    A, _ = two_classes(3)
    result = solved(A, A[:, 0] > 0.2, loss=loss, penalty="none", intercept=True)
    assert "separate the classes" in result.summary["message"] and result.objective < 1e-9


@pytest.mark.parametrize("memory", [None, "150K"])
def test_a_path_with_a_free_column_that_separates_some_rows(tmp_path, memory):
    A, noise = random_problem(4, 80, 2000, 0.1)
    b = 1.0 * (A[:, :8].sum(axis=1) + 0.3 * noise > 0)
    A = sparse.hstack([sparse.csc_array(np.c_[b * (np.arange(80) < 20)]), A], format="csc")
    factors = np.r_[0, np.ones(2000)]
    objective = {"loss": "logistic", "penalty_weights": factors}
    result = pcdm_ooc.path(stored(tmp_path, A, b), **objective, lams=[2, 1], memory=memory)
    # The free column's rows cost nothing in the limit, so the rest make a problem of their own.
    rest = A[:, [0]].toarray()[:, 0] == 0
    best = least_value(A[rest][:, 1:], b[rest], loss="logistic", lam=1.0)
    assert result.status == "converged" and result.objective == pytest.approx(best, rel=2e-6)
    assert "separate" in result.summary["message"]


def test_a_crawling_method_stops_and_says_what_to_try():
    points = np.linspace(1, 2, 40)
    problem = Problem.from_arrays(np.vander(points, 8), np.sin(9 * points))
    result = solve(problem, penalty="l2", lam=1e-9, method="stream", threads=1, quiet=True)
    assert result.status == "stalled" and result.duality_gap > 0
    assert "too slow" in result.summary["message"] and "--method auto" in result.summary["message"]


def test_large_means_are_taken_off_a_stored_problem_and_its_run_resumes(tmp_path):
    A, b = two_classes(5, 400, 30)
    A = np.round(100 * A)
    problem = stored(tmp_path, sparse.csc_array(A + 1e8), b)
    objective = {"penalty": "l2", "lam": 3.0, "intercept": True}
    cut = solve(problem, **objective, method="stream", max_epochs=2, out=tmp_path / "run")
    result = pcdm_ooc.resume(tmp_path / "run", max_epochs=1000)
    assert (cut.status, result.status) == ("max-epochs", "converged")
    assert result.objective == pytest.approx(least_value(A, b, **objective), rel=2e-6)


def test_one_towering_column_does_not_slow_a_large_svm():
    A, noise = random_problem(6, 3000, 6000, 0.004)
    income = 2e4 * np.random.default_rng(0).normal(size=3000)
    b = 1.0 * (A[:, :600].sum(axis=1) + income / 2e4 + 0.3 * noise > 0)
    A = sparse.hstack([A, sparse.csc_array(np.c_[income])], format="csc")
    result = solved(A, b, **SVM, max_epochs=2000)
    value = value_at(A, b, result.x.toarray(), result.intercept, **SVM)
    assert result.summary["newton_steps"] == 0 and result.objective == pytest.approx(value)


def test_a_fold_is_standardised_without_the_rows_that_it_leaves_out():
    A, b = two_classes(7, 30)
    A[0, 0], b = 50.0, b + A[:, 1]
    options = {"penalty": "l2", "standardize": True, "tol": 1e-12, "quiet": True}
    found = pcdm_ooc.path(Problem.from_arrays(A, b), **options, lams=[6], folds=30).path
    errors = []
    for row in range(30):
        rest = np.delete(A, row, 0)
        ridge = np.diag(6 * 29 / 30 * rest.var(axis=0))
        x = np.linalg.solve(rest.T @ rest + ridge, rest.T @ np.delete(b, row))
        errors.append((A[row] @ x - b[row]) ** 2)
    assert np.sort(found.validation_errors.ravel()) == pytest.approx(np.sort(errors), rel=1e-4)
