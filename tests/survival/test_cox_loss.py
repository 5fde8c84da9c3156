"""Cox's loss under ties, strata, entry times and weights, against its terms written out."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import pcdm_ooc
from hazards import partial_loss, patients, terms_of
from pcdm_ooc.objectives.losses.cox import Cox
from pcdm_ooc.options.declared import Options
from pcdm_ooc.results.quality import ScoredRows, measures
from pcdm_ooc.storage.rows import Observations, Rows

EVERY_KIND = pytest.mark.parametrize(
    ("ties", "has_strata", "has_entries"),
    list(itertools.product(["efron", "breslow"], [0, 1], [0, 1])),
)


def drawn(seed, ties, has_strata, has_entries):
    random = np.random.default_rng(seed)
    count, span = random.integers(2, 90), random.choice([2, 9, 200])
    entries = random.integers(-span, span, count) * 1.0
    times = entries + random.integers(1, span + 1, count)
    events, weights = random.random(count) < 0.7, random.choice([0, 0.3, 1, 4], count)
    events[0], weights[0] = True, 1
    strata = random.integers(0, 4, count) * 1.5 if has_strata else None
    facts = times, events, weights, strata, entries if has_entries else None, ties
    seen = Observations(times[:, None], weights, events, None, *facts[3:5])
    return random, facts, Cox.of(seen, Options(ties=ties))


@EVERY_KIND
@pytest.mark.parametrize("spread", [1, 30, 3000])
def test_the_expansion_is_that_of_the_terms(ties, has_strata, has_entries, spread):
    for seed in range(15):
        random, facts, loss = drawn(seed, ties, has_strata, has_entries)
        scores, change = random.normal(size=(2, len(facts[0]))) * [[spread], [1]]
        gradient, hessian, events = -facts[2] * facts[1], 0.0, facts[1] * facts[2]
        for *_, weight, factors, _ in terms_of(*facts):
            p = factors * np.exp(np.minimum(scores - scores[factors > 0].max(), 0))
            p /= p.sum()
            gradient, hessian = (
                gradient + weight * p,
                hessian + weight * (np.diag(p) - np.outer(p, p)),
            )
        found = loss.expansion(scores[None])
        assert found.value == pytest.approx(partial_loss(scores, *facts), rel=1e-11, abs=1e-10)
        assert -found.derivatives[0] == pytest.approx(gradient, abs=1e-11)
        assert found.product(change[None], 0.0)[0] == pytest.approx(hessian @ change, abs=1e-10)
        assert (
            np.linalg.eigvalsh(2 * np.diag(found.diagonal(0.0)[0]) - hessian).min()
            > -1e-9 * events.sum()
        )


@EVERY_KIND
def test_the_reach_bounds_the_fenchel_gap(ties, has_strata, has_entries):
    for seed, scale in itertools.product(range(5), [0.5, 0.95]):
        random, facts, loss = drawn(seed, ties, has_strata, has_entries)
        at = loss.expansion((scores := random.normal(size=len(facts[0])))[None])
        dual = scale * at.derivatives[0]

        def tilted(s, loss=loss, dual=dual):
            there = loss.expansion(s[None])
            return there.value + dual @ s, dual - there.derivatives[0]

        gap = tilted(scores)[0] - optimize.minimize(tilted, scores, jac=True).fun
        assert gap <= min(((1 - scale) * at.reach()) ** 2, (1 - scale) * at.value) + 1e-9


@EVERY_KIND
def test_concordance_compares_the_rows_at_risk_together(ties, has_strata, has_entries):
    for seed in range(15):
        random, (times, events, weights, strata, entries, _), _ = drawn(
            seed, ties, has_strata, has_entries
        )
        risks, when = random.integers(0, 9, len(times)) * 1.0, times[:, None]
        pairs = events[:, None] & ((times > when) | ((times == when) & ~events))
        pairs &= (strata is None or strata == strata[:, None]) & (entries is None or entries < when)
        pairs = pairs * np.outer(weights, weights)
        rows = Rows(len(times)).replaced(
            targets=times, events=events, weights=weights, strata=strata, entries=entries
        )
        found = measures(["concordance"], Options(loss="cox"), ScoredRows.of(rows, risks), None)
        agreeing = (pairs * (1 + np.sign(risks[:, None] - risks)) / 2).sum()
        assert found["concordance"].value == (
            pytest.approx(agreeing / pairs.sum()) if pairs.any() else None
        )


def test_two_tied_events_by_hand():
    """Under hazards u, 1 and 1, Efron's likelihood u / ((u + 2) (u + 3)) peaks at u² = 6."""
    problem = pcdm_ooc.Problem.from_arrays([[1], [0], [0]], [1, 1, 2], [1, 1, 0])
    for ties, hazard in (None, 6**0.5), ("breslow", 2):
        result = pcdm_ooc.solve(problem, loss="cox", ties=ties, penalty="none", tol=1e-13)
        assert np.exp(result.x.toarray()) == pytest.approx([hazard], rel=1e-6)


def solved(data, columns="abc", **options):
    problem = pcdm_ooc.Problem.from_arrays(
        data[[*columns]], data.stop, data.died, data.centre, data.start
    )
    return pcdm_ooc.solve(
        problem, loss="cox", sample_weights=data.w.to_numpy(), tol=1e-11, **options
    )


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_a_weight_is_a_repeat_only_under_breslows_rule_and_zero_is_no_tie(ties):
    data = patients().assign(w=lambda frame: 2 * frame.w)
    repeated = data.loc[data.index.repeat(data.w)].assign(w=1)
    x, fewer, more = (
        solved(d, ties=ties, lam=1).x.toarray() for d in (data, data[data.w > 0], repeated)
    )
    assert x == pytest.approx(fewer, abs=1e-6)
    assert (x == pytest.approx(more, abs=1e-6)) == (ties == "breslow")


def test_cutting_a_row_in_two_changes_nothing():
    data = patients()
    long = data[data.stop - data.start > 1]
    parts = [long.assign(stop=long.start + 1, died=0), long.assign(start=long.start + 1)]
    cut = solved(pd.concat([data.drop(long.index), *parts]), lam=1)
    assert cut.objective == pytest.approx(solved(data, lam=1).objective, rel=1e-9)


@pytest.mark.parametrize("options", [{"penalty": "none"}, {"lam": 2}, {"penalty": "l2", "lam": 2}])
def test_what_every_risk_set_shares_has_no_effect(options):
    data = patients()
    data["big"] = data.a + 1e3 * data.centre.factorize()[0]
    data["flat"] = 7.0 * data.centre.factorize()[0]
    plain, shifted = solved(data, **options), solved(data, ["big", "b", "c", "flat"], **options)
    assert shifted.status == "converged"
    assert shifted.objective == pytest.approx(plain.objective, rel=1e-9)
    assert shifted.x.toarray()[:3] == pytest.approx(plain.x.toarray(), abs=1e-5)
