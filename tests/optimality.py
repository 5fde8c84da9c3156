"""How far an answer is from the optimality conditions, worked out with SciPy at any size.

x has a row for each column of A, and a column for each class or target.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse, special

KINKED = ("hinge", "epsilon-insensitive")
_TOL, _EPSILON = 1e-6, 0.1  # the defaults, as are delta, the power and the L1 ratio below
_NEAR_KINK = 0.05
_MOST_ITERATIONS = 500


class Errors(NamedTuple):
    violation: float
    """The norm of F's least subgradient, against that of the loss's gradient at zero.

    For a loss with a kink, it is the root of the relative duality gap.
    """
    disagreement: float
    """Between the result's objective and the one found here, against the loss at zero."""

    @property
    def are_small(self):
        """Whether they suit the tolerance. A gradient falls as the root of F(x) - F*."""
        return self.violation <= 5 * _TOL**0.5 and self.disagreement <= 1e-9


def _cox(times, events, scores):
    """Efron's rule, less the least that the loss could be. Each event has one term."""
    stages = np.unique(times, return_inverse=True)[1]
    counts, order = np.bincount(stages, events), np.argsort(-stages, kind="stable")
    ends = np.cumsum(np.bincount(stages)[::-1])[::-1] - 1
    log_risks = np.logaddexp.accumulate(scores[order])[ends]
    own = events * np.exp(scores - log_risks[stages])
    terms = np.sort(stages[events > 0])
    left_out = (np.arange(len(terms)) - terms.searchsorted(terms)) / counts[terms]
    kept = 1 - left_out * np.bincount(stages, own)[terms]
    rises, spared = (np.bincount(terms, part / kept, len(counts)) for part in (1, left_out))
    with np.errstate(divide="ignore"):
        log_hazards = np.logaddexp.accumulate(np.log(rises) - log_risks)
    value = (log_risks[terms] + np.log(kept / (1 - left_out) / counts[terms])).sum()
    slopes = np.exp(scores + log_hazards[stages]) - own * spared[stages] - events
    return value - events @ scores, slopes[:, None]


def _loss_and_slopes(loss, b, events, scores):
    """Return the loss and its derivatives in the scores. At a kink, any one of them."""
    if loss == "cox":
        return _cox(b, events, scores[:, 0])
    if loss == "multinomial":
        is_true = b[:, None] == np.unique(b)
        logs = special.log_softmax(scores, axis=1)
        return -logs[is_true].sum(), np.exp(logs) - is_true
    b = b.reshape(scores.shape)
    errors, labels = scores - b, np.where(b == b.max(), 1.0, -1.0)
    beyond, shortfall = (
        errors - errors.clip(-_EPSILON, _EPSILON),
        np.maximum(1 - labels * scores, 0),
    )
    values, slopes = {
        "square": lambda: (errors**2 / 2, errors),
        "huber": lambda: (special.huber(1.0, errors), errors.clip(-1, 1)),
        "epsilon-insensitive": lambda: (np.abs(beyond), np.sign(beyond)),
        "squared-epsilon-insensitive": lambda: (beyond**2 / 2, beyond),
        "poisson": lambda: (special.kl_div(b, np.exp(scores)), np.exp(scores) - b),
        "tweedie": lambda: (
            2 * np.exp(-scores / 2) * (np.exp(scores / 2) - np.sqrt(b)) ** 2,
            np.exp(scores / 2) - b * np.exp(-scores / 2),
        ),
        "logistic": lambda: (
            -special.log_expit(labels * scores),
            -labels * special.expit(-labels * scores),
        ),
        "hinge": lambda: (shortfall, -labels * (shortfall > 0)),
        "squared-hinge": lambda: (shortfall**2 / 2, -labels * shortfall),
    }[loss]()
    return values.sum(), slopes


def _penalty_weights(penalty, lam):
    """Return the weights of |x|, of x ** 2 / 2, and of the groups' norms."""
    shares = {
        "l1": (1, 0, 0),
        "l2": (0, 1, 0),
        "elastic-net": (0.5, 0.5, 0),
        "group": (0, 0, 1),
        "sparse-group": (0.5, 0, 0.5),
    }
    return tuple(lam * share for share in shares.get(penalty, (0, 0, 0)))


def _group_norms(values, width):
    return np.sqrt(np.bincount(np.arange(len(values)) // width, (values**2).sum(axis=1)))


def _penalty_value(x, weights, width):
    l1, l2, grouped = weights
    return l1 * np.abs(x).sum() + l2 * (x**2).sum() / 2 + grouped * _group_norms(x, width).sum()


def _least_subgradient(gradient, x, weights, width, lower, upper):
    """Return the subgradient of F that is nearest to zero, given the loss's gradient."""
    (l1, l2, grouped), groups = weights, np.arange(len(x)) // width
    norms = _group_norms(x, width)[groups, None]
    rest = gradient + l2 * x + l1 * np.sign(x) + grouped * x / np.where(norms > 0, norms, 1)
    rest = np.where(x == 0, rest - rest.clip(-l1, l1), rest)
    if grouped:
        pulls = np.maximum(_group_norms(rest, width)[groups, None], grouped)
        rest = np.where(norms == 0, rest * (1 - grouped / pulls), rest)
    return rest.clip(np.where(x >= upper, 0, -np.inf), np.where(x <= lower, 0, np.inf))


def _kink_gap(loss, A, b, x, scores, lam, has_intercept, enough):
    """Return a duality gap for a loss with a kink, from multipliers that L-BFGS-B finds.

    Only the rows near the kink have a choice. An intercept's condition is that the multipliers add
    up to zero, and it counts as a column of ones whose norm is scaled to 1.
    """
    b, x, scores = b.ravel(), x.ravel(), scores.ravel()
    if loss == "hinge":
        sides = np.where(b == b.max(), 1.0, -1.0)
        excess = 1 - sides * scores
    else:
        sides, excess = np.sign(b - scores), np.abs(b - scores) - _EPSILON
    is_near = np.abs(excess) < _NEAR_KINK
    settled, near = sides * (excess > 0) * ~is_near, A.tocsr()[is_near]
    base, sides, excess = A.T @ settled - lam * x, sides[is_near], excess[is_near]

    def gap(multipliers):
        mismatch = base + near.T @ (sides * multipliers)
        total = has_intercept * (settled.sum() + sides @ multipliers)
        value = (np.maximum(excess, 0) - multipliers * excess).sum()
        value += mismatch @ mismatch / (2 * lam) + total**2 / (2 * len(b))
        return value, sides * (near @ mismatch / lam + total / len(b)) - excess

    def stop_if_enough(intermediate_result):
        if intermediate_result.fun <= enough:
            raise StopIteration

    start = np.full(len(sides), 0.5)
    if not len(start):
        return gap(start)[0]
    limits = {"maxiter": _MOST_ITERATIONS, "maxcor": 5, "ftol": 0, "gtol": 0}
    how = {"jac": True, "method": "L-BFGS-B", "bounds": optimize.Bounds(0, 1), "options": limits}
    return optimize.minimize(gap, start, **how, callback=stop_if_enough).fun


def errors(
    A, b, events, result, loss, penalty, intercept=False, groups=1, lower=-np.inf, upper=np.inf, **_
):
    """Judge a result. A is sparse, and `groups` is their width."""
    x, lam = np.atleast_2d(result.x.toarray()).T, result.lam or 0.0
    if not ((lower <= x) & (x <= upper)).all():
        return Errors(np.inf, np.inf)
    scores, weights = A @ x + result.intercept, _penalty_weights(penalty, lam)
    value, slopes = _loss_and_slopes(loss, b, events, scores)
    value += _penalty_value(x, weights, groups)
    first_value, first_slopes = _loss_and_slopes(loss, b, events, 0 * scores)
    disagreement = abs(value - result.objective) / first_value
    if loss in KINKED:
        gap = _kink_gap(loss, A, b, x, scores, lam, intercept, 4 * _TOL * value)
        return Errors((gap / value) ** 0.5, disagreement)
    norms = sparse.linalg.norm(A, axis=0)[:, None]
    left = _least_subgradient(A.T @ slopes, x, weights, groups, lower, upper) / norms
    left = np.append(left, intercept * slopes.sum(axis=0) / len(b) ** 0.5)
    return Errors(np.linalg.norm(left) / np.linalg.norm(A.T @ first_slopes / norms), disagreement)
