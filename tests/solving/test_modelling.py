"""Intercepts, standardising, weights, warm starts and several classes."""

import functools
import itertools

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from oracle import least_value, value_at
from pcdm_ooc import InputError, Problem, path, resume, solve
from pcdm_ooc.storage.array_file import ArrayFile
from support import random_problem, stored

ROWS, COLS = 120, 18
GROUPS = np.arange(COLS) ** 2 % 11
WEIGHTS = np.arange(ROWS) % 4 * 0.7
EXTRAS = {
    "intercept": {"intercept": True},
    "weighted": {"sample_weights": WEIGHTS, "penalty_weights": 0.5 + GROUPS % 3},
    "all": {
        "intercept": True,
        "standardize": True,
        "sample_weights": WEIGHTS,
        "penalty_weights": GROUPS % 3,
    },
}
PENALTIES = {
    "l1": {"penalty": "l1", "lam": 2.0},
    "l2": {"penalty": "l2", "lam": 2.0},
    "non-negative net": {"penalty": "elastic-net", "lam": 3.0, "lower": 0},
    "group": {"penalty": "group", "lam": 4.0, "groups": GROUPS},
}
LOSSES = ("square", "logistic", "squared-hinge", "huber")
CASES = [
    *itertools.product(LOSSES, PENALTIES, EXTRAS, ["auto"]),
    *itertools.product(LOSSES[:2], ["l1", "group"], ["all"], ["async", "sync", "stream"]),
    *itertools.product(LOSSES, ["l1", "l2", "group"], ["all"], ["blockwise", "gram"]),
    *itertools.product(["hinge"], ["l2"], EXTRAS, ["auto", "async", "sync", "stream", "blockwise"]),
]


@functools.cache
def data(loss="square"):
    """With columns of unlike sizes, an empty one, a constant one and one far from zero."""
    A, noise = random_problem(5, ROWS, COLS, 0.3)
    A = A.toarray()
    b = A @ np.where(np.arange(COLS) % 3 == 0, 1.0, 0) + 1.5 * noise + 0.8
    A[:, 4], A[:, 5], A[:, 7] = 0, 2.5, A[:, 7] + 2
    A *= 1.15 ** (np.arange(COLS) - 9)
    return sparse.csc_array(A), b if loss in ("square", "huber") else np.where(b > 0, 4.0, 2.0)


def solved(A, b, **options):
    result = solve(Problem.from_arrays(A, b), **{"tol": 1e-12, "quiet": True} | options)
    assert result.status == "converged"
    return result


@functools.cache
def case(loss, penalty, extras):
    objective = {"loss": loss, **PENALTIES[penalty], **EXTRAS[extras]}
    return objective, least_value(*data(loss), **objective)


def assert_least(A, b, result, objective, best):
    value = value_at(A, b, result.x.toarray(), result.intercept, **objective)
    assert value == pytest.approx(best, rel=1e-7)
    assert result.objective == pytest.approx(best, rel=1e-7)
    assert not (
        result.history["duality_gap"] < result.history["objective"] - best * (1 + 1e-7)
    ).any()


@pytest.mark.parametrize(("loss", "penalty", "extras", "method"), CASES)
def test_every_extra_agrees_with_cvxpy(loss, penalty, extras, method):
    (A, b), (objective, best) = data(loss), case(loss, penalty, extras)
    assert_least(A, b, solved(A, b, **objective, method=method, tol=1e-8), objective, best)


@given(st.integers(0, 10**6), st.integers(8, 40), st.integers(1, 30), st.sampled_from(LOSSES))
def test_any_shape_agrees_with_cvxpy(seed, rows, cols, loss):
    (A, b), random = random_problem(seed, rows, cols, 0.6), np.random.default_rng(seed)
    b, weights = b + 3 if loss == "square" else np.arange(rows) % 2, random.integers(0, 4, rows)
    weights[:2] = 1
    objective = {"loss": loss, "lam": 0.3, "sample_weights": weights}
    objective |= {"intercept": seed % 3 > 0, "standardize": seed % 2 > 0}
    result = solved(A, b, **objective, tol=1e-9)
    assert_least(A, b, result, objective, least_value(A, b, **objective))


@pytest.mark.parametrize(
    ("loss", "penalty"), [("square", "l1"), ("logistic", "l2"), ("hinge", "l2")]
)
def test_every_extra_works_beyond_memory(tmp_path, monkeypatch, loss, penalty):
    A, b = random_problem(1, 3000, 4000, 0.01)
    b = b + 1 if loss == "square" else b > -0.5
    objective = {
        "loss": loss,
        "penalty": penalty,
        "lam": 60.0,
        "intercept": True,
        "standardize": True,
    }
    objective |= {"sample_weights": np.arange(3000) % 3, "penalty_weights": np.arange(4000) % 2 + 1}
    best, problem = solved(A, b, **objective, tol=1e-9), stored(tmp_path, A, b)
    monkeypatch.setattr(ArrayFile, "mapped", None)
    result = solve(problem, **objective, memory="1400K", tol=1e-8)
    assert result.status == "converged" and result.nonzeros
    assert_least(A, b, result, objective, best.objective)


@pytest.mark.parametrize("loss", [*LOSSES, "hinge"])
def test_weights_are_repeats(loss):
    (A, b), counts = data(loss), np.arange(ROWS) % 3
    rows, options = np.repeat(np.arange(ROWS), counts), {"loss": loss, "intercept": True}
    options |= {"lams": [9, 3]} if loss == "hinge" else {"n_lams": 4, "min_ratio": 0.1}
    options |= {"standardize": True, "tol": 1e-10, "quiet": True}
    weighted = path(Problem.from_arrays(A, b), sample_weights=counts, **options)
    repeated = path(Problem.from_arrays(A[rows], b[rows]), **options)
    assert weighted.path.lams == pytest.approx(repeated.path.lams, rel=1e-9)
    assert weighted.objective == pytest.approx(repeated.objective, rel=1e-8)
    assert weighted.x.toarray() == pytest.approx(repeated.x.toarray(), abs=1e-4)


@pytest.mark.parametrize("loss", LOSSES)
def test_standardising_ignores_constant_columns_and_units(loss):
    (A, b), units = data(loss), np.where(np.arange(COLS) == 0, 1e-10, 1)
    options = {"loss": loss, "lam": 1, "intercept": True, "standardize": True}
    x = solved(A, b, **options, sample_weights=WEIGHTS).x.toarray()
    tiny = solved(A * units, b, **options, sample_weights=WEIGHTS).x.toarray()
    assert x[0] != 0 == x[5] == tiny[5] and tiny * units == pytest.approx(x, abs=1e-5)


@pytest.mark.parametrize("weights", [None, WEIGHTS])
def test_constant_targets_leave_the_intercept_alone(weights):
    problem = Problem.from_arrays(data()[0], np.full(ROWS, 0.3))
    result = path(problem, intercept=True, sample_weights=weights, folds=3, quiet=True)
    assert result.status == "converged" and not any(x.nnz for x in result.path.x)
    assert result.path.intercepts == pytest.approx([0.3] * 20, rel=1e-15)


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("loss", LOSSES)
def test_the_largest_lambda_follows_every_extra(loss, free):
    penalties = GROUPS % 3 + (not free)
    options = EXTRAS["all"] | {"loss": loss, "penalty_weights": penalties, "tol": 1e-9}
    above, below = (solved(*data(loss), **options, lam_ratio=r).x.toarray() for r in (1.001, 0.999))
    assert not above[penalties > 0].any() and below[penalties > 0].any()


@pytest.mark.parametrize("size", [1e-208, 1e100])
@pytest.mark.parametrize("extras", [{}, {"intercept": True, "standardize": True}])
def test_an_extreme_entry_ends_the_logistic_loss(size, extras):
    A, b = data("logistic")
    A = A.copy()
    A.data[3] = size
    result = solve(Problem.from_arrays(A, b), loss="logistic", lam=1, **extras, quiet=True)
    assert result.status in (["converged"] if size < 1 else ["converged", "stalled"])
    assert np.isfinite(result.x.toarray()).all()


@pytest.mark.parametrize(
    ("loss", "penalty"), [("square", "l1"), ("logistic", "group"), ("hinge", "l2")]
)
def test_a_warm_start_at_the_optimum_stays_there(tmp_path, loss, penalty):
    problem, objective = stored(tmp_path, *data(loss)), case(loss, penalty, "intercept")[0]
    first = solve(problem, tmp_path / "first", **objective, tol=1e-11)
    for init in [tmp_path / "first"] + [first, first.x.toarray()] * (loss != "hinge"):
        again = solve(problem, **objective, init=init)
        assert (again.status, again.epochs) == ("converged", 0)
        assert again.x.toarray() == pytest.approx(first.x.toarray(), abs=1e-9)
        assert again.intercept == pytest.approx(first.intercept, abs=1e-8)


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_each_class_stands_against_the_rest(tmp_path, loss):
    A, b = data()
    b, options = np.digitize(b, [0, 1.5]) * 2 + 1, {"loss": loss, "lam": 1, "intercept": True}
    problem = stored(tmp_path, A, b)
    assert solve(problem, tmp_path / "run", **options, tol=1e-10, max_epochs=2).x is None
    result = resume(tmp_path / "run")
    alone = [solved(A, b == label, **options, tol=1e-10) for label in (1, 3, 5)]
    assert result.status == "converged" and result.classes == [1, 3, 5]
    assert result.objective == pytest.approx(sum(own.objective for own in alone), rel=1e-9)
    assert result.x.toarray() == pytest.approx(
        np.array([own.x.toarray() for own in alone]), abs=1e-3
    )
    with h5py.File(tmp_path / "run/solution.h5") as file:
        x = sparse.csr_array((file["values"], file["indices"], file["offsets"]), (3, COLS))
        assert (x != result.x).nnz == 0 and list(file.attrs["intercept"]) == list(result.intercept)


def test_a_class_without_weight_is_left_out():
    A, b = data()
    b = np.digitize(b, [0, 1.5])
    result = solved(A, b, loss="logistic", lam=1, sample_weights=b != 1, tol=1e-9)
    assert result.classes == [0, 2]
    assert result.objective == pytest.approx(
        solved(A[b != 1], b[b != 1], loss="logistic", lam=1, tol=1e-9).objective
    )


def test_the_command_reads_weights_and_keeps_them(pcdm, tmp_path):
    A, b = data()
    objective, best = case("square", "l1", "all")
    (tmp_path / "rows.csv").write_text("weight\r\n" + "\r\n".join(map(repr, WEIGHTS.tolist())))
    np.save("columns.npy", objective["penalty_weights"])
    words = [
        "solve",
        stored(tmp_path, A, b).path,
        "--out",
        "run",
        "--lam",
        2,
        "--intercept",
        "--standardize",
    ]
    weights = "--sample-weights", "rows.csv", "--penalty-weights", "columns.npy"
    assert pcdm(*words, *weights, "--max-epochs", 0).code == 3
    pcdm(*words, *weights[:2]).assert_refused("other --penalty-weights")
    pcdm(*words[:-1], *weights).assert_refused("another objective")
    (tmp_path / "rows.csv").unlink()
    assert pcdm("resume", "run", "--json").json["objective"] == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sample_weights": [1, 2]}, "2 numbers, for 120 rows"),
        ({"sample_weights": -WEIGHTS}, "must not be negative"),
        ({"sample_weights": 0 * WEIGHTS}, "all zero"),
        ({"penalty_weights": [np.nan] * COLS}, "NaN"),
        ({"penalty_weights": ["a"] * COLS}, "array of numbers"),
        ({"penalty": "group", "groups": GROUPS, "penalty_weights": range(COLS)}, "equal within"),
        ({"init": [1.0]}, "1 columns"),
        ({"init": np.ones((3, COLS))}, "3 sets"),
        ({"loss": "logistic"}, "two classes"),
    ],
)
def test_bad_extras_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        solve(Problem.from_arrays(*data()), lam=1, **options)
