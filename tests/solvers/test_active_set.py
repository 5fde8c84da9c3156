"""The minimum of a quadratic under a penalty, and the factor that finds it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pcdm_ooc.machine.threads import no_heartbeat
from pcdm_ooc.objectives.penalties.separable import Separable
from pcdm_ooc.solvers.inner.active_set import ActiveSetMethod
from pcdm_ooc.solvers.inner.cholesky import Factor, admit, dismiss


def method_for(gram):
    return ActiveSetMethod(gram, 1e-13 * gram.diagonal(), no_heartbeat)


def test_one_coordinate_stops_at_its_bound_and_the_other_goes_on():
    x, terms = np.array([1.0, 1.0]), Separable(lower=0.0).piecewise(2)
    method_for(np.array([[2.0, 1], [1, 2]])).minimise(terms, x, np.array([-3.0, 3]))
    assert x == pytest.approx([0, 3]) and x[0] == 0


@given(st.integers(0, 10**6), st.sampled_from([1, 2, 7, 30, 220]), st.floats(0.3, 3))
def test_each_penalty_in_turn_ends_at_its_conditions_for_an_optimum(seed, cols, height):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(int(height * cols) + 1, cols)).cumsum(axis=1) * 10 ** rng.normal(size=cols)
    A[:, rng.integers(cols)] = A[:, 0] * rng.integers(2)  # a twin, or a column of zeros
    b, x = rng.normal(size=len(A)), np.zeros(cols)
    method, correlations = method_for(A.T @ A), A.T @ b
    for l1, l2, *box in [(3, 0), (0.1, 0), (0.1, 1), (0, 0.5), (0, 0, -0.1, 0.2), (1, 0, 0, 1)]:
        penalty = Separable(*map(float, (l1, l2, *box)))
        correlations += A.T @ A @ (x - x.clip(*penalty.box))
        x = x.clip(*penalty.box)
        method.minimise(penalty.piecewise(cols), x, correlations)
        true, noise = A.T @ (b - A @ x), 1e-7 * np.linalg.norm(A, axis=0) * np.linalg.norm(b)
        margins = [penalty.subdifferential_margin(i, x[i], true[i]) for i in range(cols)]
        assert penalty.allows(x) and (margins >= -noise).all()
        assert (abs(correlations - true) <= noise).all()


@given(st.integers(0, 10**6))
def test_the_factor_follows_its_members(seed):
    rng, factor = np.random.default_rng(seed), Factor.empty(9)
    root = rng.normal(size=(20, 9))
    gram = root.T @ root
    factor.renew(gram, np.array([1, 4, 6]), gram.diagonal())
    for i in rng.integers(9, size=12).tolist():
        if factor.diagonal[i]:
            dismiss(factor, np.uint64(factor.members.tolist().index(i)))
        else:
            admit(factor, gram, i, gram[i, i], 0.0, np.empty(9))
        members = factor.members[: factor.counts[0]].astype(int)
        upper = np.triu(factor.upper[: len(members), : len(members)])
        assert upper.T @ upper == pytest.approx(gram[np.ix_(members, members)])
