"""The losses of several classes, counts and survival times, by NumPy alone, to judge answers by.

Each takes its scores, with a column for each class, and fits any intercept itself.
"""

import numpy as np
from scipy import special

_MOST_STEPS, _LAST_STEP = 200, 1e-10


def multinomial(scores: np.ndarray, b: np.ndarray) -> float:
    is_true, shifts = b[:, None] == np.unique(b), np.zeros(scores.shape[1])
    for _ in range(_MOST_STEPS):
        p = special.softmax(scores + shifts, axis=1)
        hessian = np.diag(p.sum(axis=0)) - p.T @ p + 1.0  # a common shift changes nothing
        step = np.linalg.lstsq(hessian, (is_true - p).sum(axis=0))[0]
        shifts += step / max(np.abs(step).max(), 1.0)
        if np.abs(step).max() < _LAST_STEP:
            break
    return float(-special.log_softmax(scores + shifts, axis=1)[is_true].sum())


def poisson(scores: np.ndarray, b: np.ndarray) -> float:
    logs = np.log(b.sum()) + special.log_softmax(scores[:, 0])
    return float(special.xlogy(b, b).sum() - b @ logs)


def cox(
    scores: np.ndarray,
    times: np.ndarray,
    event: np.ndarray,
    strata: np.ndarray | None = None,
    ties: str = "efron",
) -> float:
    if strata is not None:
        parts = (strata == stratum for stratum in np.unique(strata))
        return sum(cox(scores[own], times[own], event[own], None, ties) for own in parts)
    order = np.argsort(times)
    at_risk = np.logaddexp.accumulate(scores[order[::-1], 0])[::-1]
    seen = order[event[order]]
    _, firsts, stages, counts = np.unique(times[seen], True, True, True)
    logs = at_risk[np.searchsorted(times[order], times[seen])]
    shares = np.bincount(stages, np.exp(scores[seen, 0] - logs))[stages]
    left_out = (ties == "efron") * (np.arange(len(seen)) - firsts[stages]) / counts[stages]
    logs += np.log((1 - left_out * shares) / (1 - left_out) / counts[stages])
    return float(logs.sum() - scores[seen, 0].sum())
