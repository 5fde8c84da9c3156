"""Every objective, written again for CVXPY and for NumPy.

With several classes or targets, x has a column for each, and the constant an item for each.
"""

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.special import xlogy

from hazards import terms_of

TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


def _members(groups):
    return [np.flatnonzero(groups == label) for label in np.unique(groups)]


def deviations(A, weights):
    A = sparse.csc_array(A).toarray()
    means = np.average(A, axis=0, weights=weights)
    spreads = np.sqrt(np.average((A - means) ** 2, axis=0, weights=weights))
    return np.where(spreads > 1e-12 * np.abs(means), spreads, np.abs(means) + (means == 0))


def _cox(times, event, rows, scores, ties):
    total = -(rows * event) @ scores
    for *_, weight, factors, least in terms_of(times, event, rows, None, None, ties):
        logs = scores[factors > 0] + np.log(factors[factors > 0] / least)
        total += weight * cp.log_sum_exp(logs)
    return total


def _tweedie(b, scores, power):
    up, down = power - 1, 2 - power
    if power == 2:
        return cp.exp(np.log(b) - scores) + scores - np.log(b) - 1
    rising = cp.multiply(b / up, cp.exp(cp.multiply(-up * (b > 0), scores)))
    return rising + cp.exp(down * scores) / down - b**down / (up * down)


def fit(
    b,
    scores,
    loss="square",
    sample_weights=None,
    huber_delta=1.0,
    epsilon=0.1,
    power=1.5,
    event=None,
    ties="efron",
    **_,
):
    rows = np.ones(len(b)) if sample_weights is None else sample_weights
    if loss == "cox":
        return _cox(b, event, rows, scores, ties)

    def margins():
        return cp.multiply(np.where(b == b.max(), 1, -1), scores)

    def true_scores():
        return cp.sum(cp.multiply(b[:, None] == np.unique(b), scores), axis=1)

    losses = {
        "square": lambda: cp.square(scores - b) / 2,
        "huber": lambda: cp.huber(scores - b, huber_delta) / 2,
        "logistic": lambda: cp.logistic(-margins()),
        "squared-hinge": lambda: cp.square(cp.pos(1 - margins())) / 2,
        "hinge": lambda: cp.pos(1 - margins()),
        "poisson": lambda: cp.exp(scores) - cp.multiply(b, scores) + xlogy(b, b) - b,
        "tweedie": lambda: _tweedie(b, scores, power),
        "epsilon-insensitive": lambda: cp.pos(cp.abs(scores - b) - epsilon),
        "squared-epsilon-insensitive": lambda: cp.square(cp.pos(cp.abs(scores - b) - epsilon)) / 2,
        "multilabel": lambda: cp.logistic(-cp.multiply(2 * (b > 0) - 1, scores)),
        "multinomial": lambda: cp.log_sum_exp(scores, axis=1) - true_scores(),
    }
    return cp.sum(rows @ losses[loss]())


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
    z = sparse.diags_array(deviations(A, sample_weights)) @ x if standardize else x
    members = _members(np.arange(A.shape[1]) if groups is None else np.asarray(groups))
    costs = {
        "l1": lambda: columns @ cp.abs(z),
        "l2": lambda: columns @ cp.square(z) / 2,
        "elastic-net": lambda: columns @ (l1_ratio * cp.abs(z) + (1 - l1_ratio) * cp.square(z) / 2),
        "group": lambda: sum(columns[g[0]] * cp.norm2(cp.vec(z[g], "F")) for g in members),
        "sparse-group": lambda: (
            l1_ratio * cp.sum(costs["l1"]()) + (1 - l1_ratio) * costs["group"]()
        ),
    }
    return lam * cp.sum(costs.get(penalty or "l1", lambda: 0)())


def expression(
    A, b, x, constant, lower=None, upper=None, intercept=False, offset=None, **objective
):
    """F(x), and the constraints."""

    def by_lines(values):
        return np.reshape(values, (-1, 1)) if x.ndim > np.ndim(values) == 1 else values

    scores = A @ x + (0 if offset is None else by_lines(offset))
    if intercept:
        scores += cp.outer(np.ones(len(b)), constant) if x.ndim > 1 else constant
    limits = []
    for bound, sign in (lower, 1), (upper, -1):
        if bound is not None:
            bound = np.broadcast_to(by_lines(bound), x.shape)
            limits.append(sign * x[np.isfinite(bound)] >= sign * bound[np.isfinite(bound)])
    return fit(b, scores, **objective) + cost(A, x, **objective), limits


def least_value(A, b, **objective):
    outputs = (len(np.unique(b)),) if objective.get("loss") == "multinomial" else b.shape[1:]
    unknowns = cp.Variable((A.shape[1], *outputs)), cp.Variable(outputs)
    value, constraints = expression(A, b, *unknowns, **objective)
    return cp.Problem(cp.Minimize(value), constraints).solve(cp.CLARABEL, **TIGHT)


def value_at(A, b, x, constant=0.0, **objective):
    value, constraints = expression(A, b, cp.Constant(x), constant, **objective)
    assert all(constraint.value(tolerance=0) for constraint in constraints)
    return float(value.value)
