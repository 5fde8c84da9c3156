"""Joint losses: beyond memory, on threads, stopped and resumed."""

import functools

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.special import softmax

import pcdm_ooc
from families import JOINT, family_data, fitted, with_intercept
from oracle import least_value
from pcdm_ooc.objectives.losses.cox import Cox
from pcdm_ooc.objectives.losses.multinomial import Multinomial
from pcdm_ooc.solvers import choice
from pcdm_ooc.solvers.inner.sweeps import Sweeps
from pcdm_ooc.solvers.joint.parts import Parts
from pcdm_ooc.solving.driver import Driver
from pcdm_ooc.solving.journal import Halt
from pcdm_ooc.storage.rows import Observations
from support import assert_continuous

PENALTIES = {
    "l1": {"lam_ratio": 0.05},
    "l2": {"penalty": "l2", "lam": 5},
    "group": {"penalty": "group", "groups": np.arange(400) % 130, "lam_ratio": 0.1},
}


def on_disk(folder, family):
    A, b, named = family_data(family, rows=500, cols=400, density=0.1)
    problem = pcdm_ooc.Problem.from_arrays(A, b, named.pop("event", None))
    pcdm_ooc.export_file(problem, folder / "A.npz")
    return pcdm_ooc.import_file(folder / "A.npz", folder / "problem"), named | with_intercept(
        family
    )


@pytest.mark.parametrize("kind", [Multinomial, functools.partial(Cox, ties="efron")])
def test_an_expansion_has_the_losss_own_derivatives(kind):
    random = np.random.default_rng(0)
    labels, weights = random.integers(0, 3, (40, 1)), random.integers(0, 3, 40) / 2
    seen = Observations(1.0 * labels, weights, random.random(40) < 0.6, [0, 1, 2])
    loss = kind(seen, lambda work: [work(slice(0, 17)), work(slice(17, 40))])
    scores, change = random.normal(size=(2, 3 if kind is Multinomial else 1, 40))
    before, at, after = (loss.expansion(scores + own * change) for own in (-1e-5, 0, 1e-5))
    assert (before.value - after.value) / 2e-5 == pytest.approx((at.derivatives * change).sum())
    expected = (before.derivatives - after.derivatives) / 2e-5
    assert at.product(change, 0.0) == pytest.approx(expected, abs=1e-8)
    assert at.lost_mass(change / 20) == 0 < at.lost_mass(20 * change)
    bound = at.coupling * (at.diagonal(0.0) * change**2).sum()
    assert (change * at.product(change, 0.0)).sum() <= bound
    moved, ties = change.copy(), at.ties(change)
    for output in [*range(len(moved))] * 2:
        line = at.line(output, moved[output], ties, 0.1)
        assert line == pytest.approx((at.derivatives + at.product(moved, 0.1))[output])
        after = moved[output] + (move := random.normal(size=40))
        at.follow(output, move, moved[output], ties)
        assert moved[output] == pytest.approx(after)


@pytest.mark.parametrize("kind", [Multinomial, functools.partial(Cox, ties="efron")])
@pytest.mark.parametrize("scale", [0.9, 0.999])
def test_the_reach_bounds_the_fenchel_gap_of_a_scaled_dual_point(kind, scale):
    random = np.random.default_rng(1)
    labels, weights = random.integers(0, 3, (12, 1)), random.integers(1, 4, 12) / 2
    seen = Observations(1.0 * labels, weights, random.random(12) < 0.7, [0, 1, 2])
    loss = kind(seen, lambda work: [work(slice(0, 12))])
    scores = random.normal(size=(3 if kind is Multinomial else 1, 12))
    at = loss.expansion(scores)

    def tilted(flat):
        """The loss plus the dual point's product: it is above its least by the Fenchel gap."""
        there = loss.expansion(flat.reshape(scores.shape))
        dual = scale * at.derivatives.ravel()
        return there.value + dual @ flat, dual - there.derivatives.ravel()

    least = optimize.minimize(tilted, scores.ravel(), jac=True, tol=1e-12).fun
    gap = tilted(scores.ravel())[0] - least
    assert 0 < gap <= ((1 - scale) * at.reach()) ** 2 < 20 * gap


@pytest.mark.parametrize("method", ["working-set", "shrinking", "blockwise"])
@pytest.mark.parametrize("penalty", ["l1", "group"])
@pytest.mark.parametrize("family", JOINT)
def test_each_method_that_takes_a_joint_loss_agrees_with_cvxpy(family, penalty, method):
    A, b, named = family_data(family)
    objective = named | with_intercept(family) | {"penalty": penalty, "lam": 1.5}
    objective |= {"groups": np.arange(8) // 2} if penalty == "group" else {}
    result = fitted(A, b, **objective, method=method, tol=1e-9)
    assert (result.status, result.method) == ("converged", method)
    assert result.objective == pytest.approx(least_value(A, b, **objective), rel=1e-6)


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("family", JOINT)
def test_the_folds_of_a_path_share_its_passes(tmp_path, monkeypatch, family, free):
    problem, named = on_disk(tmp_path, family)
    options = named | {"n_lams": 8, "min_ratio": 0.4, "tol": 1e-8}
    options |= {"penalty_weights": 1.0 * (np.arange(400) > 1)} if free else {}
    expected = pcdm_ooc.path(problem, **options, folds=5)
    monkeypatch.setattr(choice, "_MAPPED_SHARE", 0)
    alone, shared = (pcdm_ooc.path(problem, **options, **more) for more in ({}, {"folds": 5}))
    assert (shared.status, shared.method) == ("converged", "working-set")
    assert shared.path.validation_errors == pytest.approx(expected.path.validation_errors, 1e-2)
    assert shared.summary["passes"] <= 2 * alone.summary["passes"]


@pytest.mark.parametrize("memory", ["150K", "2M"])
@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("family", [*JOINT, "poisson"])
def test_a_small_budget_gives_the_same_answer(tmp_path, monkeypatch, family, penalty, memory):
    problem, named = on_disk(tmp_path, family)
    options = named | PENALTIES[penalty] | {"tol": 1e-8, "threads": 2}
    expected = pcdm_ooc.solve(problem, **options)
    monkeypatch.setattr(choice, "_FEWEST_BLOCK_ENTRIES", 3000)
    monkeypatch.setattr(choice, "_MAPPED_SHARE", 0)
    result = pcdm_ooc.solve(problem.path, **options, memory=memory)
    assert result.status == "converged"
    assert result.objective == pytest.approx(expected.objective, rel=2e-8)


@pytest.mark.parametrize("family", [*JOINT, "poisson"])
def test_a_path_that_is_stopped_again_and_again_ends_the_same(tmp_path, monkeypatch, family):
    problem, named = on_disk(tmp_path, family)
    options = named | {"n_lams": 4, "min_ratio": 0.2, "folds": 2, "tol": 1e-9, "memory": "3M"}
    expected, beats, heartbeat = pcdm_ooc.path(problem, **options), [], Driver.heartbeat

    def stopping(driver):
        beats.append(None)
        if len(beats) > 3 + 2 * stops:
            raise Halt("max-time")
        heartbeat(driver)

    monkeypatch.setattr(Driver, "heartbeat", stopping)
    stops = 0
    while (result := pcdm_ooc.path(problem, tmp_path / "run", **options)).status == "max-time":
        stops += 1
        beats.clear()
    assert result.status == "converged" and stops > 3
    assert_continuous(tmp_path / "run", every_epoch=False)
    for own, other in zip(result.summary["path"], expected.summary["path"], strict=True):
        assert own["objective"] == pytest.approx(other["objective"], rel=2e-9)
        assert own["validation_error"] == pytest.approx(other["validation_error"], rel=1e-2)


@pytest.mark.parametrize("family", ["cox", "multinomial"])
def test_threads_give_the_answer_of_one(monkeypatch, family):
    A, b, named = family_data(family, rows=30_000, cols=3000, density=0.02)
    options, calls = named | with_intercept(family) | {"lam_ratio": 0.02, "tol": 1e-7}, []
    on_copies = Sweeps._on_copies
    monkeypatch.setattr(Sweeps, "_on_copies", lambda *own: calls.append(1) or on_copies(*own))
    alone, shared = (fitted(A, b, **options, threads=threads) for threads in (1, 3))
    assert shared.status == "converged" and calls
    assert shared.objective == pytest.approx(alone.objective, rel=2e-7)


@pytest.mark.parametrize("penalty", [{"lam_ratio": 0.05}, {"penalty": "l2", "lam": 3.0}])
def test_classes_side_by_side_give_the_answer_of_one_thread(monkeypatch, penalty):
    A, _, named = family_data("multinomial", rows=6000, cols=2000, density=0.02)
    random, lanes, each = np.random.default_rng(0), set(), Parts.each
    b = (A @ random.normal(size=(2000, 16)) + random.gumbel(size=(6000, 16))).argmax(axis=1)
    monkeypatch.setattr(Parts, "each", lambda own, work: lanes.add(own.lanes) or each(own, work))
    options = named | penalty | {"intercept": True, "tol": 1e-7}
    alone, shared = (fitted(A, b, **options, threads=threads) for threads in (1, 3))
    assert shared.status == "converged" and 3 in lanes
    assert shared.objective == pytest.approx(alone.objective, rel=2e-7)


@pytest.mark.parametrize("family", JOINT)
def test_a_run_starts_from_another_runs_solution(tmp_path, family):
    problem, named = on_disk(tmp_path, family)
    options = named | PENALTIES["group"]
    first = pcdm_ooc.solve(problem, tmp_path / "first", **options)
    for init in (tmp_path / "first", first):
        again = pcdm_ooc.solve(problem, **options, init=init, max_epochs=0)
        assert again.objective == pytest.approx(first.objective, rel=1e-3)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("intercept", [False, True])
def test_tall_dependent_columns_take_few_epochs_by_the_whole_hessian(threads, intercept):
    rng = np.random.default_rng(0)
    numbers = 5 + rng.normal(size=(20_000, 1)) + 0.03 * rng.normal(size=(20_000, 5))
    A = sparse.csc_array(np.hstack([numbers, np.eye(6)[rng.integers(0, 6, 20_000)]]))
    scores = (A.toarray() - A.mean(axis=0)) @ rng.normal(0, 2, (11, 4))
    b = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
    model = {"loss": "multinomial", "lam": 0.5, "intercept": intercept, "tol": 1e-10}
    result = pcdm_ooc.solve(
        pcdm_ooc.Problem.from_arrays(A, b), threads=threads, quiet=True, **model
    )
    x = result.x.toarray().T
    correlations = A.T @ (np.eye(4)[b] - softmax(A @ x + result.intercept, axis=1))
    assert result.status == "converged" and result.epochs < 60
    assert abs(correlations).max() < 0.5001
    assert correlations[x != 0] == pytest.approx(0.5 * np.sign(x[x != 0]), abs=1e-3)
