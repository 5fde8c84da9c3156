"""How well scores predict their rows' targets, by the measures that glmnet has.

`scores` have a row for each example, and a column for each class or target. Two classes may share
one column, which is positive for the second.
"""

import math

import numpy as np

from pcdm_ooc.machine.jit import kernel
from pcdm_ooc.objectives.losses.cox import Cox
from pcdm_ooc.objectives.losses.joint import Observations
from pcdm_ooc.objectives.losses.traits import LossTraits

RANKINGS = ("auc", "concordance")
"""The measures of which more is better. They need all the rows at once."""
# As in glmnet, so that one surprising row cannot outweigh all the others.
_LOG_PROBABILITIES = math.log(1e-5), 0.0


def winners(scores: np.ndarray) -> np.ndarray:
    """Each row's class, by its place."""
    return scores.argmax(axis=1) if scores.shape[1] > 1 else (scores[:, 0] > 0).astype(np.intp)


def class_deviances(log_probabilities: np.ndarray) -> np.ndarray:
    """From those of the rows' true classes."""
    return -2 * log_probabilities.clip(*_LOG_PROBABILITIES)


def row_measures(
    name: str,
    loss: type[LossTraits],
    scores: np.ndarray,
    targets: np.ndarray,
    classes: list[float] | None,
) -> np.ndarray:
    """Each row's error, deviance, mse or mae. The last three are sums over its outputs."""
    with np.errstate(over="ignore"):
        if not classes:
            if name == "deviance":
                return loss.deviances(scores, targets)
            misses = loss.predictions(scores) - targets
        elif name == "error":
            return np.array(classes)[winners(scores)] != targets[:, 0]
        elif not loss.is_log_likelihood:
            return loss.deviances(scores, 2.0 * (targets == classes[-scores.shape[1] :]) - 1)
        elif name == "deviance":
            logs = loss.log_probabilities(scores)
            return class_deviances(logs.max(axis=1, where=targets == classes, initial=-np.inf))
        else:
            misses = np.exp(loss.log_probabilities(scores)) - (targets == classes)
        return (misses * misses if name == "mse" else np.abs(misses)).sum(axis=1)


def measured(
    name: str, loss: type[LossTraits], scores: np.ndarray, seen: Observations
) -> float | None:
    """A weighted mean over the rows, the pairs of rows, or the events. None if there are none."""
    if name == "auc":
        assert seen.classes
        is_first = seen.targets[:, 0] != seen.classes[1]
        # It is the concordance of times at which the second class has its events first.
        risks = scores[:, -1] - (scores[:, 0] if scores.shape[1] > 1 else 0.0)
        return _concordance(risks, 1.0 * is_first, ~is_first, seen.weights)
    if name == "concordance":
        assert seen.events is not None
        return _concordance(scores[:, 0], seen.targets[:, 0], seen.events, seen.weights)
    if loss.is_survival:
        total, count = cox_deviance(scores, seen), (seen.weights * seen.events).sum()
    else:
        rows = row_measures(name, loss, scores, seen.targets, seen.classes)
        total, count = (seen.weights * rows).sum(where=seen.weights > 0), seen.weights.sum()
    return float(total / count) if count else None


def cox_deviance(scores: np.ndarray, seen: Observations) -> float:
    """Of all the rows together."""
    loss = Cox(seen, lambda work: [work(slice(0, len(scores)))])
    return 2 * loss.expansion(np.ascontiguousarray(scores.T)).value


def _concordance(
    risks: np.ndarray, times: np.ndarray, events: np.ndarray, weights: np.ndarray
) -> float | None:
    """Harrell's: how often a row with an event has a higher risk than one that outlasts it."""
    distinct, ranks = np.unique(risks, return_inverse=True)
    order = np.lexsort((~events, times))[::-1]  # a censored row outlasts an event at its own time
    arrays = ranks[order] + 1, times[order], events[order], weights[order]
    agreeing, pairs = _count_pairs(*arrays, np.zeros(len(distinct) + 1))
    return agreeing / pairs if pairs else None


@kernel
def _count_pairs(
    ranks: np.ndarray, times: np.ndarray, events: np.ndarray, weights: np.ndarray, tree: np.ndarray
) -> tuple[float, float]:
    """From the latest time back. A Fenwick tree holds the weight of the later rows at each rank."""
    agreeing = pairs = later = 0.0
    added = 0
    for i in range(len(ranks)):
        while events[i] and (times[added] > times[i] or not events[added]):
            place, later = ranks[added], later + weights[added]
            while place < len(tree):
                tree[place] += weights[added]
                place += place & -place
            added += 1
        for place in (ranks[i] - 1, ranks[i]):  # a tie counts half
            while events[i] and place > 0:
                agreeing += 0.5 * weights[i] * tree[place]
                place -= place & -place
        pairs += weights[i] * later * events[i]
    return agreeing, pairs
