"""Ill-conditioned sparse least squares: the blocks of the rows, and the central path."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from oracle import least_value
from pcdm_generator import generate
from pcdm_ooc import Problem, solve
from pcdm_ooc.machine.threads import ThreadPool, no_heartbeat
from pcdm_ooc.objectives.losses import SQUARE, WeightedSquare
from pcdm_ooc.solvers.inner import gram_steps, stiffness
from pcdm_ooc.solvers.inner.matrix import CompactMatrix
from pcdm_ooc.solvers.inner.row_blocks import RowBlocks
from pcdm_ooc.solvers.workspace import Workspace
from pcdm_ooc.solving.finishing import Finisher
from pcdm_ooc.storage.blocks import BlockReader
from support import duality_gap, load, optimum_of, random_problem


@given(seed=st.integers(0, 1000), rows=st.sampled_from([3, 150]), share=st.sampled_from([0.5, 1]))
def test_the_preconditioner_adds_up_the_inverses_of_the_rows_blocks(seed, rows, share):
    rng, A = np.random.default_rng(seed), random_problem(seed, rows, 60, 0.1)[0]
    A = sparse.vstack([A, 2 * sparse.csr_array(A)[:2], np.ones((1, 60))], format="csc")
    weights, chosen = rng.random(A.shape[0]), np.flatnonzero(rng.random(60) < share)
    gram, more = A.T @ (weights[:, None] * A.toarray()), 0.1 + rng.random(len(chosen))
    hessian, expected = gram[np.ix_(chosen, chosen)] + np.diag(more), np.zeros([len(chosen)] * 2)
    sets = {tuple(np.flatnonzero(row)) for row in A.toarray()[:-1] if np.count_nonzero(row) > 1}
    for members in [*sets, *({*range(60)} - set().union(*sets))]:
        block = np.ix_(*[np.isin(chosen, members)] * 2)
        expected[block] += np.linalg.inv(hessian[block])
    problem, vector = Problem.from_arrays(A, weights), rng.normal(size=len(chosen))
    with ThreadPool(2) as threads:
        workspace = Workspace(BlockReader(problem, threads), SQUARE, no_heartbeat)
        blocks = RowBlocks(CompactMatrix(problem.columns, workspace, A.shape[0], False))
        blocks.gather(WeightedSquare(weights))
        found = blocks.inverse(chosen, gram.diagonal(), more)(vector)
    assert found == pytest.approx(expected @ vector, abs=1e-4)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(("condition", "support"), [(1e4, 6000), (1e8, 6000), (1e8, 600)])
def test_a_hard_problem_is_certified_in_few_epochs(tmp_path, condition, support, threads):
    problem = generate(tmp_path, 12_000, support=support, condition=condition)
    result = solve(problem, tol=1e-6, threads=threads, max_epochs=1500)
    x = result.x.toarray()
    assert result.status == "converged"
    assert duality_gap(*load(tmp_path), 1.0, x) <= 2e-6 * result.objective
    assert np.array_equal(x != 0, optimum_of(tmp_path) != 0)


@pytest.mark.parametrize(
    "objective",
    [
        {"intercept": True, "sample_weights": 1 + np.arange(1200) % 3},
        {"penalty": "elastic-net", "penalty_weights": np.arange(600) % 4},
        {"penalty": "l2"},
        {"lower": -0.2},
    ],
)
def test_any_least_squares_gets_the_right_answer_by_the_blocks(tmp_path, monkeypatch, objective):
    generate(tmp_path, 600, support=200, condition=1e5)
    (A, b), gathered, gather = load(tmp_path), [], RowBlocks.gather
    monkeypatch.setattr(gram_steps, "MOST_COLS", 0)
    monkeypatch.setattr(stiffness.RowBlocks, "gather", lambda *own: gathered.append(gather(*own)))
    method = "shrinking" if objective.get("penalty") == "l2" else "working-set"
    result = solve(Problem.from_arrays(A, b), lam=1, **objective, method=method, tol=1e-8)
    assert result.status == "converged" and gathered
    assert result.objective == pytest.approx(least_value(A, b, lam=1, **objective), rel=1e-7)


@pytest.mark.parametrize("loss", ["square", "huber"])
def test_a_wide_fit_at_a_tiny_lambda_keeps_to_few_columns(loss):
    rng = np.random.default_rng(1)
    A = rng.normal(size=(50, 2500))
    problem = Problem.from_arrays(A, 100 * (A[:, :4].sum(axis=1) + rng.normal(size=50)))
    result = solve(problem, loss=loss, lam_ratio=1e-4, intercept=True, max_epochs=1000)
    assert result.status == "converged" and result.nonzeros < 50


def test_a_wide_generated_problem_with_unlike_columns_is_solved(tmp_path):
    problem = generate(tmp_path, 2500, rows=250, support=200, profile="scaled")
    result = solve(problem, max_epochs=5000)
    assert result.status == "converged" and result.nonzeros == 200


def test_epochs_count_the_products_of_conjugate_gradients(tmp_path, monkeypatch):
    counts, correlate = [], CompactMatrix.correlate

    def counted(*arguments):
        counts.append(len(found := correlate(*arguments)))
        return found

    monkeypatch.setattr(CompactMatrix, "correlate", counted)
    result = solve(generate(tmp_path, 12_000, support=6000, condition=1e4), tol=1e-6)
    assert result.epochs >= sum(counts) / 12_000 > 100


@pytest.mark.parametrize("condition", [1e4, 1e8])
def test_a_small_hard_support_is_solved_before_its_errors_spread(tmp_path, condition):
    problem = generate(tmp_path, 400_000, support=4000, condition=condition)
    result = solve(problem, tol=1e-6, max_epochs=40)
    assert result.status == "converged" and result.history["nonzeros"].max() < 20_000
    assert np.array_equal(result.x.toarray() != 0, optimum_of(tmp_path) != 0)


def test_newtons_answer_is_logged_without_cancellation(tmp_path, monkeypatch):
    problem = generate(tmp_path, 64, rows=20_000, support=16, condition=1e4)
    monkeypatch.setattr(Finisher, "newton_is_due", lambda *_, **__: True)
    result, (A, b), best = solve(problem, tol=1e-13), load(tmp_path), optimum_of(tmp_path)
    x = result.x.toarray()
    errors, pulls = A @ (x - best), A.T @ (b - A @ best)
    expected = errors @ errors / 2 + (abs(x) - pulls * x).sum()
    assert result.summary["newton_steps"] and 0 < expected < 1e-16 * result.objective
    assert result.suboptimality == pytest.approx(expected, rel=0.05, abs=0)
