"""Small, nasty problems, solved here and by CVXPY. `scripts/differential` runs many.

CVXPY gets each problem centred and scaled, since it is not accurate on the raw one. Both answers
are then valued on the raw data, in extended precision. CVXPY's value is at least F*, so a run that
is further above it than its tolerance has made a false claim.
"""

import argparse
import collections
import contextlib
import functools
import io
import multiprocessing
import time
import warnings
from fractions import Fraction
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import oracle
from families import JOINT, fitted
from hazards import terms_of

TOL = 1e-6
LOSSES = ["square", "logistic", "squared-hinge", "hinge", "huber"]
MORE_LOSSES = [
    *("poisson", "multinomial", "cox", "targets"),
    *("epsilon-insensitive", "squared-epsilon-insensitive"),
]
"""For --more. "targets" is least squares with two of them."""
TWEEDIE = ["tweedie"]
"""For --tweedie. It has its own list, so that each seed of the others keeps its problem."""
OF_RESIDUALS = ("square", "huber", "epsilon-insensitive", "squared-epsilon-insensitive")
PENALTIES = ["l1", "l2", "elastic-net", "group", "box", "none"]
METHODS = ["async", "sync", "working-set", "shrinking", "blockwise", "gram", "stream"]
SHAPES = ["tall", "wide", "rank-deficient", "exactly fitted"]


class Case(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    objective: dict
    method: str
    """One that is tried beside the default."""


class Verdict(NamedTuple):
    seed: int
    method: str
    status: str
    message: str | None
    excess: float
    """Over CVXPY's value, in units of what the tolerance allows."""
    overclaim: float
    """How far that is beyond the gap that the run reported, in the same units."""
    seconds: float

    @property
    def is_false(self):
        return (self.status == "converged" and self.excess > 1) or self.overclaim > 0.1


def _data(random, shape, loss, has_intercept):
    rows = int(random.integers(5, 20) if shape == "wide" else random.integers(20, 120))
    cols = int(random.integers(rows, 3 * rows) if shape == "wide" else random.integers(1, 16))
    A = random.normal(size=(rows, cols)) + random.choice([0, 0, 3]) * random.normal(size=(rows, 1))
    A *= random.random((rows, cols)) < random.choice([0.3, 1, 1])
    if shape == "rank-deficient":  # repeats, an empty column, and all the levels of a category
        levels = random.integers(3, size=(rows, 1)) == np.arange(3)
        A = np.c_[A, A[:, random.integers(cols, size=2)], np.zeros(rows), levels]
    cols = A.shape[1]
    b = A @ (random.normal(size=cols) * (random.random(cols) < 0.6))
    if shape != "exactly fitted" or not np.ptp(b):
        b += random.choice([0.01, 1]) * random.normal(size=rows)
    if loss == "targets":
        b = np.column_stack([b, b + random.normal(size=rows)])
    if loss in (*OF_RESIDUALS, "targets"):
        b = (b + has_intercept * random.choice([0, 1e3])) * 10 ** random.uniform(-3, 3)
    elif loss == "poisson":
        b = 1.0 * random.poisson(np.exp((b - b.mean()) / b.std()) * 10 ** random.uniform(-1, 5))
        b[0] += not b.any()
    elif loss == "tweedie":
        amounts = np.exp((b - b.mean()) / b.std()) * 10 ** random.uniform(-4, 6)
        b = amounts * np.append(True, random.random(rows - 1) < random.choice([0.2, 0.7, 1, 1]))
    elif loss in ("multinomial", "cox"):  # classes of uneven sizes, or times with ties
        cuts = np.quantile(b, random.random(3 if loss == "multinomial" else rows // 2))
        b = np.append([1.0, 2, 3], 1 + np.searchsorted(np.sort(cuts), b[3:]))
    else:
        b = 1.0 * (b > np.quantile(b, random.uniform(0.2, 0.8)))
        b[:2] = b[:2] if np.ptp(b) else (0, 1)
    # Powers of 2, from 1e-6 to 1e6, keep dependent columns exactly so.
    scales = 2.0 ** random.integers(-20, 21, cols) if random.random() < 0.7 else np.ones(cols)
    means = np.minimum(scales * 10 ** random.uniform(0, 9, cols), 1e9).round()
    return A * scales + has_intercept * means * (random.random(cols) < random.choice([0, 0.3])), b


def draw(seed, losses=LOSSES):
    random, (turn, place) = np.random.default_rng(seed), divmod(seed, len(losses))
    loss, has_intercept = losses[place], bool(random.random() < 0.6) and losses[place] != "cox"
    has_kink = loss in ("hinge", "epsilon-insensitive")
    penalty = "l2" if has_kink else PENALTIES[turn % 6]
    A, b = _data(random, random.choice(SHAPES), loss, has_intercept)
    (rows, cols), objective = (
        A.shape,
        {"loss": loss.replace("targets", "square"), "penalty": penalty},
    )
    objective["intercept"] = has_intercept
    if loss == "huber":
        objective["huber_delta"] = b.std() * 10 ** random.uniform(-2, 1)
    if "epsilon" in loss:
        objective["epsilon"] = b.std() * 10 ** random.uniform(-2, 0)
    if loss == "tweedie":
        objective["power"] = random.choice([1.01, 1.2, 1.5, 1.8, 1.99, *[2.0] * 3 * bool(b.all())])
    if loss == "cox":
        objective["event"] = np.append([True, True], random.random(rows - 2) < 0.7)
    if random.random() < 0.2:
        changes = (b != np.roll(b, 1, axis=0)).reshape(rows, -1)[:, 0]
        objective["sample_weights"] = random.integers(0, 4, rows) + 1.0 * changes
    groups = random.integers(max(cols // 3, 1), size=cols) if penalty == "group" else range(cols)
    if penalty == "group":
        objective["groups"] = groups
    if penalty == "box" or (
        penalty not in ("group", "none") and not has_kink and random.random() < 0.1
    ):
        objective |= random.choice([{"lower": 0}, {"lower": -1, "upper": 2}, {"upper": 0.5}])
    if penalty not in ("box", "none"):
        objective["standardize"] = bool(random.random() < 0.3)
        if random.random() < 0.2:
            objective["penalty_weights"] = random.choice([0, 1, 1, 2.5], cols)[groups]
            objective["penalty_weights"][np.equal(groups, groups[0])] = 1
        objective["lam"] = _largest_lam(A, b, objective) * 10 ** random.uniform(-8, 0.3)
    is_sparse = penalty in ("l1", "elastic-net", "group")
    method = random.choice([method for method in METHODS if is_sparse or method != "working-set"])
    if losses != LOSSES and penalty == "group" and random.random() < 0.5:
        objective["penalty"] = "sparse-group"
    if loss in ("poisson", "tweedie"):
        method = random.choice(["shrinking", "blockwise", "gram"])
    return Case(A, b, objective, "auto" if loss in JOINT else str(method))


def _largest_lam(A, b, objective):
    """Of the LASSO, about."""
    pulls = np.abs((b - objective["intercept"] * b.mean(axis=0)).T @ A)
    if "power" in objective and objective["intercept"]:
        pulls *= b.mean() ** (1 - objective["power"])
    return (pulls / (oracle.deviations(A, None) if objective["standardize"] else 1)).max() or 1.0


def _centred(case):
    means = case.A.mean(axis=0) * case.objective["intercept"]
    return case.A.astype(np.longdouble) - means, means


def _outputs(case):
    """The shape of a row's scores."""
    return (
        (len(np.unique(case.b)),) if case.objective["loss"] == "multinomial" else case.b.shape[1:]
    )


def _cox_terms(times, events, scores, rows):
    """Efron's rule. An event takes the mean of the terms at its time."""
    out = np.zeros(len(times))
    for _, when, weight, factors, least in terms_of(times, events, rows, None, None, "efron"):
        tied = (times == when) & (rows * events > 0)
        odds = factors[factors > 0] * np.exp(scores[factors > 0] - scores[tied, None])
        out[tied] += weight / rows[tied].sum() * np.log(odds.sum(axis=1) / least)
    return out


def _multinomial_terms(is_true, scores):
    leads = np.where(is_true, -np.inf, scores - scores[is_true][:, None])
    return np.logaddexp(0, np.logaddexp.reduce(leads, axis=1))


def _tweedie_terms(b, logs, power):
    """Return half the deviances, given the logarithms of the means over the targets, or over 1."""
    up, down = np.longdouble(power - 1), np.longdouble(2 - power)
    if power == 2:
        return np.expm1(-logs) + logs
    positive = b**down * (np.expm1(-up * logs) / up + np.expm1(down * logs) / down)
    return np.where(b > 0, positive, np.exp(down * logs) / down)


def _value(case, x, centred_intercept):
    objective, b = case.objective, case.b
    rows, scores = objective.get("sample_weights", np.ones(len(b))), _centred(case)[0] @ x
    scores += centred_intercept
    if objective["loss"] == "multinomial":
        fit = _multinomial_terms(b[:, None] == np.unique(b), scores)
    else:
        margins, sizes = np.where(b == b.max(), scores, -scores), np.abs(scores - b)
        inner = np.minimum(sizes, objective.get("huber_delta", 1))
        outer = np.maximum(sizes - objective.get("epsilon", 0), 0)
        logs = scores - np.log(np.where(b > 0, b, 1).astype(np.longdouble))
        fit = {
            "huber": lambda: inner * (sizes - inner / 2),
            "square": lambda: (scores - b) ** 2 / 2,
            "logistic": lambda: np.logaddexp(0, -margins),
            "squared-hinge": lambda: np.maximum(1 - margins, 0) ** 2 / 2,
            "hinge": lambda: np.maximum(1 - margins, 0),
            "epsilon-insensitive": lambda: outer,
            "squared-epsilon-insensitive": lambda: outer**2 / 2,
            "poisson": lambda: np.where(b > 0, b * (np.expm1(logs) - logs), np.exp(logs)),
            "tweedie": lambda: _tweedie_terms(b, logs, objective["power"]),
            "cox": lambda: _cox_terms(b, objective["event"], scores, rows),
        }[objective["loss"]]()
    cost = oracle.cost(case.A, cp.Constant(x), **objective)
    return float(np.sum(rows[rows > 0] @ fit[rows > 0])) + float(
        np.sum(getattr(cost, "value", cost))
    )


def least_value(case):
    """The best that CVXPY finds, or infinity."""
    (A, _), objective, is_square = (
        _centred(case),
        case.objective,
        case.objective["loss"] in OF_RESIDUALS,
    )
    A, offset = A.astype(float), case.b.mean() * objective["intercept"] * is_square
    unit = (np.abs(case.b - offset).max() or 1.0) if is_square else 1.0
    sizes = unit / np.where(A.any(axis=0), np.abs(A).max(axis=0), unit)
    outputs, least = _outputs(case), np.inf
    z, constant = cp.Variable((A.shape[1], *outputs)), cp.Variable(outputs)
    constants = cp.outer(np.ones(len(A)), constant) if outputs else constant
    scores = (A * sizes) @ z + unit * constants * objective["intercept"]
    x = cp.multiply(sizes := sizes[:, None] if outputs else sizes, z)
    value = oracle.fit(case.b - offset, scores, **objective) + oracle.cost(case.A, x, **objective)
    lower, upper = objective.get("lower", -np.inf), objective.get("upper", np.inf)
    limits = [z >= lower / sizes] * (lower > -np.inf) + [z <= upper / sizes] * (upper < np.inf)
    scale = unit**2
    for _ in range(2):  # the second time, scaled so that a small F* is found to all its digits
        with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
            warnings.simplefilter("ignore")
            cp.Problem(cp.Minimize(value / scale), limits).solve(cp.CLARABEL, **oracle.TIGHT)
            if z.value is not None:
                intercept = np.longdouble(offset) + unit * constant.value * objective["intercept"]
                least = min(least, _value(case, np.clip(x.value, lower, upper), intercept))
        scale = min(max(least, 1e-12 * scale), scale)
    return least


def _centred_intercept(case, x, intercept):
    terms = zip([*_centred(case)[1], 1], [*x, intercept], strict=True)
    exact = sum(Fraction(mean) * Fraction(value) for mean, value in terms)
    return np.longdouble(float(exact)) + float(exact - Fraction(float(exact)))


def judge(seed, case, method, least):
    began, objective = time.perf_counter(), case.objective
    with contextlib.redirect_stderr(io.StringIO()):
        result = fitted(case.A, case.b, **objective, method=method, tol=TOL, threads=1)
    seconds, x = time.perf_counter() - began, result.x.toarray()
    lines = zip(
        np.atleast_2d(x), np.broadcast_to(result.intercept, _outputs(case) or 1), strict=True
    )
    intercept, x = np.array([_centred_intercept(case, *line) for line in lines]), x.T
    value = _value(case, x, intercept)
    # An exact fit is within the tolerance once the residual is that small against the first.
    is_square = objective["loss"] in OF_RESIDUALS
    first = np.average(case.b, 0, objective.get("sample_weights"))
    exact = TOL**2 * _value(case, 0 * x, first * objective["intercept"] if is_square else 0)
    may_be_exact = "lam" not in objective or not np.all(objective.get("penalty_weights", 1))
    allowed = exact if may_be_exact and value <= exact else TOL * value
    gap = np.inf if result.duality_gap is None else result.duality_gap
    excesses = (value - least) / allowed, (value - least - gap) / allowed
    return Verdict(seed, method, result.status, result.summary["message"], *excesses, seconds)


def verdicts(seed, with_named_method=True, losses=LOSSES):
    least = least_value(case := draw(seed, losses))
    methods = dict.fromkeys(["auto", case.method][: 1 + with_named_method])
    return [judge(seed, case, method, least) for method in methods]


def main():
    parser = argparse.ArgumentParser(prog="scripts/differential", description=__doc__)
    parser.add_argument("--problems", type=int, default=2000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--more", action="store_true", help=f"try {', '.join(MORE_LOSSES)} instead")
    parser.add_argument("--tweedie", action="store_true", help="try the Tweedie loss instead")
    arguments, found = parser.parse_args(), []
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.problems)
    losses = TWEEDIE if arguments.tweedie else MORE_LOSSES if arguments.more else LOSSES
    work = functools.partial(verdicts, losses=losses)
    with multiprocessing.Pool() as pool:
        for pair in pool.imap_unordered(work, seeds):
            found += pair
            for verdict in pair:
                if verdict.is_false or (verdict.method == "auto" and verdict.status != "converged"):
                    print(verdict, flush=True)
    for method in ["auto", *METHODS]:
        of_method = [verdict for verdict in found if verdict.method == method]
        statuses = dict(collections.Counter(verdict.status for verdict in of_method))
        print(method, statuses, f"longest {max((v.seconds for v in of_method), default=0):.1f} s")
    false = sum(verdict.is_false for verdict in found)
    silent = sum(verdict.status != "converged" and not verdict.message for verdict in found)
    sharp = sum(verdict.method == "auto" and verdict.excess >= -1 for verdict in found)
    print(f"{false} false claims; {silent} runs fell short without saying why")
    print(f"CVXPY came within the tolerance of the default method, or below it, on {sharp}")
    converged = sum(verdict.method == "auto" and verdict.status == "converged" for verdict in found)
    raise SystemExit(bool(false or silent or converged < 0.99 * len(seeds)))


if __name__ == "__main__":
    main()
