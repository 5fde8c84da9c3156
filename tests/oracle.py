"""Every objective, written again for CVXPY and for NumPy."""

import cvxpy as cp
import numpy as np


def _members(groups):
    return [np.flatnonzero(groups == label) for label in np.unique(groups)]


def expression(
    A, b, x, loss="square", penalty=None, lam=0, l1_ratio=0.5, groups=None, lower=None, upper=None
):
    """F(x), and the constraints."""
    margins = cp.multiply(np.where(b == b.max(), 1, -1), A @ x)
    fit = {
        "square": lambda: cp.sum_squares(A @ x - b) / 2,
        "logistic": lambda: cp.sum(cp.logistic(-margins)),
        "squared-hinge": lambda: cp.sum_squares(cp.pos(1 - margins)) / 2,
        "hinge": lambda: cp.sum(cp.pos(1 - margins)),
    }[loss]()
    cost = {
        "l1": lambda: cp.norm1(x),
        "l2": lambda: cp.sum_squares(x) / 2,
        "elastic-net": lambda: l1_ratio * cp.norm1(x) + (1 - l1_ratio) * cp.sum_squares(x) / 2,
        "group": lambda: sum(cp.norm2(x[own]) for own in _members(np.asarray(groups))),
    }.get(penalty or "l1", lambda: 0)()
    limits = [x >= lower] if lower is not None else []
    return fit + lam * cost, limits + ([x <= upper] if upper is not None else [])


def least_value(A, b, **objective):
    value, constraints = expression(A, b, cp.Variable(A.shape[1]), **objective)
    tight = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
    return cp.Problem(cp.Minimize(value), constraints).solve(cp.CLARABEL, **tight)


def value_at(A, b, x, **objective):
    value, constraints = expression(A, b, cp.Constant(x), **objective)
    assert all(constraint.value(tolerance=0) for constraint in constraints)
    return float(value.value)
