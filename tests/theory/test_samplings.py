import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pcdm_generator import generate
from pcdm_ooc import Problem, resume, solve
from pcdm_ooc.solvers.paper.asynchronous import Asynchronous
from pcdm_ooc.theory.draws import Independent, Shuffled, draw_columns
from support import objective


def draws(sampling, first, count):
    out = np.empty(count, np.int64)
    draw_columns(sampling, first, out)
    return out


@given(cols=st.integers(1, 100_000), key=st.integers(1, 2**62), epoch=st.integers(0, 50))
def test_shuffled_visits_every_column_once_an_epoch(cols, key, epoch):
    assert np.array_equal(
        np.sort(draws(Shuffled.build(key, cols), epoch * cols, cols)), range(cols)
    )


@pytest.mark.parametrize("kind", [Independent, Shuffled])
@given(cols=st.integers(1, 50_000), cut=st.integers(0, 60_000))
def test_draws_do_not_depend_on_how_they_are_sliced(kind, cols, cut):
    sampling = kind.build(7, cols)
    parts = draws(sampling, 0, cut), draws(sampling, cut, 60_000 - cut)
    assert np.array_equal(np.concatenate(parts), draws(sampling, 0, 60_000))


def test_independent_draws_are_uniform_in_pairs():
    pairs = draws(Independent.build(1, 30), 0, 200_000).reshape(-1, 2) @ [30, 1]
    assert stats.chisquare(np.bincount(pairs, minlength=900)).pvalue > 0.001


@pytest.mark.parametrize("method", ["async", "working-set", "stream"])
def test_one_thread_and_one_seed_repeat_exactly(small, method):
    first, again, other = (
        solve(small, method=method, threads=1, max_epochs=2, seed=seed).x.toarray()
        for seed in (5, 5, 6)
    )
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize(
    "options", [{"sampling": "independent"}, {"sampling": "shuffled"}, {"method": "stream"}]
)
def test_five_and_five_epochs_equal_ten(medium, tmp_path, options):
    whole = solve(medium, threads=1, max_epochs=10, **options)
    solve(medium, tmp_path, threads=1, max_epochs=5, **options)
    halves = resume(tmp_path, max_epochs=10)
    assert halves.epochs == 10 and halves.nonzeros == whole.nonzeros
    assert halves.suboptimality == pytest.approx(whole.suboptimality, rel=1e-9)
    assert halves.x.toarray() == pytest.approx(whole.x.toarray(), rel=1e-9, abs=1e-9)


def test_threads_that_fight_over_few_rows_lose_no_update(monkeypatch):
    """Without a certificate, the logged objective comes from the residual that they shared."""
    certify = Asynchronous.certify
    monkeypatch.setattr(Asynchronous, "certify", lambda method: method.updates or certify(method))
    random = np.random.default_rng(0)
    A, b = random.normal(size=(4, 40_000)), random.normal(size=4)
    result = solve(Problem.from_arrays(A, b), lam=1e-3, method="async", threads=4, max_epochs=6)
    assert result.duality_gap is None and result.nonzeros
    assert result.objective == pytest.approx(objective(A, b, 1e-3, result.x.toarray()), rel=1e-9)


@pytest.mark.slow
def test_uniform_is_about_as_hard_as_the_papers_problem(tmp_path):
    assert 25 <= solve(generate(tmp_path, 10**6), method="async").epochs <= 45
