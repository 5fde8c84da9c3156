"""Classes, counts, amounts, survival times and several targets, against CVXPY."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pcdm_ooc
from families import AMOUNTS, FAMILIES, JOINT, family_data, fitted, value_of, with_intercept
from oracle import least_value
from support import ALL_METHODS

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

LABELS = np.array([0, 1, 0, 2, 2, 3, 1, 3])
LOWER = np.array([-0.1, 0, -np.inf, -np.inf, 0, -2, -0.05, -np.inf])
UPPER = np.array([0.1, np.inf, 0, 0.2, 0, 2, np.inf, np.inf])
PENALTIES = {
    "l1": {"penalty": "l1", "lam": 1.5},
    "l2": {"penalty": "l2", "lam": 1.5},
    "elastic-net": {"penalty": "elastic-net", "lam": 2, "l1_ratio": 0.7},
    "group": {"penalty": "group", "lam": 3, "groups": LABELS},
    "sparse-group": {"penalty": "sparse-group", "lam": 2, "groups": LABELS, "l1_ratio": 0.6},
    "box": {"penalty": "box", "lower": -0.2, "upper": 0.3},
    "positive": {"penalty": "box", "lower": 0},
    "bounds": {"penalty": "l1", "lam": 0.5, "lower": LOWER, "upper": UPPER},
    "open bounds": {"penalty": "box", "lower": LOWER + 0.1, "upper": UPPER + 0.2},
    "none": {"penalty": "none"},
}
NEW_PENALTIES = ("sparse-group", "bounds", "open bounds")
OLD_LOSSES = ("square", "huber", "logistic", "squared-hinge")


def extras_for(family, objective):
    random = np.random.default_rng(1)
    extras = {
        **with_intercept(family),
        "sample_weights": random.integers(0, 4, 60) / 2 + (np.arange(60) < 3),
        "offset": random.normal(size=(60, 3) if family in ("multinomial", "targets") else 60) / 2,
    }
    if "lam" in objective:
        extras |= {"standardize": True, "penalty_weights": np.array([0, 2, 1, 0.5])[LABELS]}
    return extras


def assert_is_least(A, b, objective, **options):
    result, best = fitted(A, b, **objective, **options, tol=1e-8), least_value(A, b, **objective)
    assert result.status == "converged"
    assert value_of(A, b, result, **objective) == pytest.approx(result.objective, rel=1e-9)
    assert result.objective == pytest.approx(best, rel=1e-7)
    assert result.duality_gap <= 1e-8 * result.objective


@pytest.mark.parametrize("has_extras", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("family", "penalty"),
    [
        *itertools.product([*FAMILIES, *AMOUNTS], PENALTIES),
        *itertools.product(OLD_LOSSES, NEW_PENALTIES),
        *itertools.product(OLD_LOSSES, ["l1", "l2"]),
        ("hinge", "l2"),
        ("epsilon-insensitive", "l2"),
    ],
)
def test_each_loss_with_each_penalty_reaches_the_least_value(family, penalty, has_extras):
    A, b, named = family_data(family)
    objective = named | PENALTIES[penalty]
    assert_is_least(A, b, objective | (extras_for(family, objective) if has_extras else {}))


def methods_for(family, penalty):
    is_sparse = penalty in ("l1", "elastic-net", "group", "sparse-group", "bounds")
    refused = ["working-set"] * (not is_sparse) + ["async", "sync", "stream"] * (
        family in ("poisson", *AMOUNTS)
    )
    return [(family, penalty, method) for method in (*ALL_METHODS, "gram") if method not in refused]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "penalty", "method"),
    [
        *(case for penalty in PENALTIES for case in methods_for("poisson", penalty)),
        *methods_for("tweedie", "l1"),
        *methods_for("tweedie", "none"),
        *methods_for("gamma", "group"),
        *methods_for("gamma", "l2"),
        *(case for penalty in ("l1", "l2") for case in methods_for(FAMILIES[-1], penalty)),
        *(case for penalty in NEW_PENALTIES for case in methods_for("square", penalty)),
        *methods_for("epsilon-insensitive", "l2"),
        *methods_for("hinge", "l2"),
    ],
)
def test_each_method_that_takes_them_gets_there(family, penalty, method):
    A, b, named = family_data(family)
    objective = named | PENALTIES[penalty]
    extras = extras_for(family, objective)
    if family in ("hinge", "epsilon-insensitive"):  # only auto is sure to finish with free columns
        extras = {name: extras[name] for name in ("sample_weights", "offset")}
    assert_is_least(A, b, objective | extras, method=method)


@pytest.mark.parametrize("family", ["multinomial", "targets"])
@pytest.mark.parametrize("penalty", ["group", "sparse-group"])
def test_without_groups_a_column_is_kept_or_dropped_for_all_outputs(family, penalty):
    A, b, named = family_data(family)
    objective = named | {"penalty": penalty, "lam": 5, "intercept": True}
    assert_is_least(A, b, objective)
    is_kept = fitted(A, b, **objective).x.toarray() != 0
    assert 0 < is_kept.any(axis=0).sum() < 8
    assert penalty != "group" or (is_kept.any(axis=0) == is_kept.all(axis=0)).all()


@pytest.mark.slow
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("penalty", ["l1", "l2", "group", "none"])
@pytest.mark.parametrize("family", [*JOINT, "poisson", *AMOUNTS])
def test_raw_columns_with_large_means_and_scales_do_no_harm(family, penalty, order):
    A, b, named = family_data(family, density=1)
    A = A.toarray()
    A[:, 1] += 30 * A[:, 0]
    scales, means = np.geomspace(1e-2, 1e3, 8), np.array([0, 5, 0, 100, 0, 1e3, 0, 1e9])
    objective = named | PENALTIES[penalty] | with_intercept(family)
    result = fitted(np.asarray(A * scales + means, order=order), b, **objective, tol=1e-8)
    assert result.status == "converged"
    centred = A * scales + means - means
    assert result.objective == pytest.approx(least_value(centred, b, **objective), rel=1e-7)


@given(
    seed=st.integers(0, 10**6),
    family=st.sampled_from([*FAMILIES, "epsilon-insensitive"]),
    penalty=st.sampled_from(["l1", "l2", "elastic-net", "group", "sparse-group", "bounds"]),
    has_extras=st.booleans(),
    epochs=st.sampled_from([0, 0.5, 1, 2, 4, 8, 16, 32]),
)
def test_the_gap_is_never_below_the_suboptimality(seed, family, penalty, has_extras, epochs):
    assert_gap_bounds_the_excess(seed, family, penalty, has_extras, epochs)


@given(
    seed=st.integers(0, 10**6),
    family=st.sampled_from(AMOUNTS),
    penalty=st.sampled_from(["l1", "l2", "elastic-net", "group", "sparse-group", "bounds"]),
    has_extras=st.booleans(),
    epochs=st.sampled_from([0, 0.5, 1, 2, 4, 8, 16, 32]),
)
def test_the_tweedie_gap_is_never_below_it_either(seed, family, penalty, has_extras, epochs):
    assert_gap_bounds_the_excess(seed, family, penalty, has_extras, epochs)


def assert_gap_bounds_the_excess(seed, family, penalty, has_extras, epochs):
    A, b, named = family_data(family, seed)
    objective = named | PENALTIES["l2" if family == "epsilon-insensitive" else penalty]
    objective |= extras_for(family, objective) if has_extras else {}
    result = fitted(A, b, **objective, max_epochs=epochs, tol=1e-3 if seed % 2 else 1e-9)
    excess = value_of(A, b, result, **objective) - least_value(A, b, **objective)
    assert result.duality_gap is not None or (has_extras and result.status == "max-epochs")
    assert result.duality_gap is None or excess <= result.duality_gap + 1e-7


@pytest.mark.parametrize("penalty", ["l1", "group", "sparse-group", "bounds"])
@pytest.mark.parametrize("family", [*JOINT, "poisson", *AMOUNTS, "square"])
def test_the_largest_lambda_is_the_least_that_leaves_only_free_columns(family, penalty):
    A, b, named = family_data(family)
    objective = named | PENALTIES[penalty] | extras_for(family, PENALTIES[penalty]) | {"lam": None}
    is_penalised = objective["penalty_weights"] > 0
    at, below = (fitted(A, b, **objective, lam_ratio=r, tol=1e-9).x.toarray() for r in (1, 0.99))
    assert np.abs(at[..., is_penalised]).max() < 1e-5 < np.abs(below[..., is_penalised]).max()


@pytest.mark.parametrize("loss", ["poisson", "tweedie"])
def test_a_start_may_leave_the_intercept_thousands_from_its_best(loss):
    random = np.random.default_rng(0)
    A = 1e4 + random.normal(size=(300, 1))
    b = random.poisson(np.exp(A[:, 0] - 1e4)).astype(float)
    A[0], b[0] = 0.0, 0.0  # so that the column's mean cannot be taken off beforehand
    problem, options = pcdm_ooc.Problem.from_arrays(A, b), {"loss": loss, "intercept": True}
    known = pcdm_ooc.solve(problem, **options, lam=1, quiet=True)
    found = pcdm_ooc.solve(problem, **options, lam=1, init=[0.7], quiet=True)
    assert (known.status, found.status) == ("converged", "converged")
    assert found.objective == pytest.approx(known.objective, rel=2e-6)
    assert pcdm_ooc.path(problem, **options, n_lams=9, quiet=True).status == "converged"
