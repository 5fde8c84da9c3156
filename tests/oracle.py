"""Every objective, written again for CVXPY and for NumPy."""

import cvxpy as cp
import numpy as np
from scipy import sparse

TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


def _members(groups):
    return [np.flatnonzero(groups == label) for label in np.unique(groups)]


def deviations(A, weights):
    A = sparse.csc_array(A).toarray()
    means = np.average(A, axis=0, weights=weights)
    spreads = np.sqrt(np.average((A - means) ** 2, axis=0, weights=weights))
    return np.where(spreads > 1e-12 * np.abs(means), spreads, np.abs(means) + (means == 0))


def fit(b, scores, loss="square", sample_weights=None, huber_delta=1.0, **_):
    rows = np.ones(len(b)) if sample_weights is None else sample_weights
    margins = cp.multiply(np.where(b == b.max(), 1, -1), scores)
    losses = {
        "square": lambda: cp.square(scores - b) / 2,
        "huber": lambda: cp.huber(scores - b, huber_delta) / 2,
        "logistic": lambda: cp.logistic(-margins),
        "squared-hinge": lambda: cp.square(cp.pos(1 - margins)) / 2,
        "hinge": lambda: cp.pos(1 - margins),
    }
    return rows @ losses[loss]()


def cost(
    A,
    x,
    penalty=None,
    lam=0,
    l1_ratio=0.5,
    groups=None,
    standardize=False,
    sample_weights=None,
    penalty_weights=None,
    **_,
):
    columns = np.ones(A.shape[1]) if penalty_weights is None else penalty_weights
    z = cp.multiply(deviations(A, sample_weights), x) if standardize else x
    costs = {
        "l1": lambda: columns @ cp.abs(z),
        "l2": lambda: columns @ cp.square(z) / 2,
        "elastic-net": lambda: columns @ (l1_ratio * cp.abs(z) + (1 - l1_ratio) * cp.square(z) / 2),
        "group": lambda: sum(columns[g[0]] * cp.norm2(z[g]) for g in _members(np.asarray(groups))),
    }
    return lam * costs.get(penalty or "l1", lambda: 0)()


def expression(A, b, x, constant, lower=None, upper=None, intercept=False, **objective):
    """F(x), and the constraints."""
    scores = A @ x + (constant if intercept else 0)
    limits = ([x >= lower] if lower is not None else []) + (
        [x <= upper] if upper is not None else []
    )
    return fit(b, scores, **objective) + cost(A, x, **objective), limits


def least_value(A, b, **objective):
    value, constraints = expression(A, b, cp.Variable(A.shape[1]), cp.Variable(), **objective)
    return cp.Problem(cp.Minimize(value), constraints).solve(cp.CLARABEL, **TIGHT)


def value_at(A, b, x, constant=0.0, **objective):
    value, constraints = expression(A, b, cp.Constant(x), constant, **objective)
    assert all(constraint.value(tolerance=0) for constraint in constraints)
    return float(value.value)
