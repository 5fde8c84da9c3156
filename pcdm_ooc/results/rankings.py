"""Measure how well risks rank the rows: Harrell's concordance, and the area under the ROC curve."""

from typing import Self

import numpy as np

from pcdm_ooc.machine.jit import helper, kernel
from pcdm_ooc.machine.pages import read_only

AUC_BYTES_A_BIN = 24
_ROUNDING = 1e-11  # of a residual that has been updated many times


def risks_of(scores: np.ndarray) -> np.ndarray:
    """Return one score for each row. Of two classes, it is higher for the second."""
    return scores[:, -1] - (scores[:, 0] if scores.shape[1] > 1 else 0.0)


def with_ties_restored(scores: np.ndarray) -> np.ndarray:
    """Return scores that were recovered from residuals, with one value for those that should tie.

    Their rounding depends on the row's label, so it would rank one class above the other.
    """
    rising = (flat := scores.ravel())[order := np.argsort(scores, axis=None)]
    is_new = np.append(True, np.diff(rising) > _ROUNDING * (1 + np.abs(rising[1:])))
    restored = np.empty(len(flat))
    restored[order] = rising[is_new][np.cumsum(is_new) - 1]
    return restored.reshape(scores.shape)


def bin_edges(risks: np.ndarray, bins: int) -> np.ndarray:
    """Return the edges of at most so many bins, each with about as many of a sample's risks.

    A risk that many rows share gets a bin of its own.
    """
    edges = np.sort(risks)[:: len(risks) // bins + 1]
    return np.union1d(edges, np.nextafter(edges[1:][edges[1:] == edges[:-1]], np.inf))


@kernel
def _add_to_bins(
    edges: np.ndarray, risks: np.ndarray, places: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    for j in range(len(risks)):
        below, count = 0, len(edges)
        while count:  # a bisection without branches
            half = count - count // 2
            below, count = below + half * (edges[below + half - 1] <= risks[j]), count // 2
        out[below, places[j]] += weights[j]


class BinnedAuc:
    """The AUC of any number of rows in fixed memory. Risks that share a bin count as tied."""

    def __init__(self, edges: np.ndarray) -> None:
        self._edges, self._weights = edges, np.zeros((len(edges) + 1, 2))

    def add(self, risks: np.ndarray, is_second: np.ndarray, weights: np.ndarray) -> None:
        marks, weights = is_second.view(np.uint8), np.ascontiguousarray(weights)
        risks, marks, weights = map(read_only, (risks, marks, weights))
        _add_to_bins(self._edges, risks, marks, weights, self._weights)

    def merge(self, other: Self) -> None:
        self._weights += other._weights

    def value(self) -> float | None:
        """Return the AUC, or None if there is no pair of rows to compare."""
        first, second = self._weights.T
        pairs = first.sum() * second.sum()
        return float(second @ (np.cumsum(first) - first / 2) / pairs) if pairs else None


def on_one_clock(
    times: np.ndarray, strata: np.ndarray | None, entries: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return times and any entries that keep their order, with the strata one after another."""
    if strata is None:
        return times, np.empty(0) if entries is None else entries
    clock, ranks = np.unique(times, return_inverse=True)
    bases = np.unique(strata, return_inverse=True)[1] * (len(clock) + 1.0)
    return bases + ranks + 1, bases + (
        0 if entries is None else clock.searchsorted(entries, "right")
    )


def concordance(
    risks: np.ndarray,
    times: np.ndarray,
    events: np.ndarray,
    weights: np.ndarray,
    entries: np.ndarray,
) -> float | None:
    """Return how often a row with an event outranks one that outlasts it, or None if none does.

    Unless `entries` is empty, the other row must have entered before that event.
    """
    order, ranks = np.argsort(risks), np.empty(len(risks), np.int64)
    tree = np.zeros(_fill_ranks(risks, order, ranks) + 1)
    del risks, order
    arrays = ranks, read_only(times), events, read_only(weights), read_only(entries)
    agreeing, pairs = _count_pairs(np.argsort(times), np.argsort(entries), *arrays, tree)
    return agreeing / pairs if pairs else None


@kernel
def _fill_ranks(values: np.ndarray, order: np.ndarray, ranks: np.ndarray) -> int:
    """Number the distinct values from 1, and return how many there are."""
    rank = 0
    for k in range(len(order)):
        rank += k == 0 or values[order[k]] != values[order[k - 1]]
        ranks[order[k]] = rank
    return rank


@helper
def _add_to_tree(tree: np.ndarray, place: int, weight: float) -> None:
    while place < len(tree):
        tree[place] += weight
        place += place & -place


@kernel
def _count_pairs(
    order: np.ndarray,
    order_of_entries: np.ndarray,
    ranks: np.ndarray,
    times: np.ndarray,
    events: np.ndarray,
    weights: np.ndarray,
    entries: np.ndarray,
    tree: np.ndarray,
) -> tuple[float, float]:
    """Return the weight of the pairs that the ranks order rightly, and of all that compare.

    It goes from the latest time back. A Fenwick tree holds the later rows' weight at each rank.
    """
    agreeing = pairs = later = 0.0
    stop, entered, count = len(order), len(entries), 0
    while stop > 0:
        start = stop - 1
        while start > 0 and times[order[start - 1]] == times[order[stop - 1]]:
            start -= 1
        while entered and entries[order_of_entries[entered - 1]] >= times[order[start]]:
            i, entered = order_of_entries[entered - 1], entered - 1
            later, count = later - weights[i], count - (weights[i] > 0)
            _add_to_tree(tree, ranks[i], -weights[i])
        for are_events in (False, True):  # a censored row outlasts an event at its own time
            for i in order[start:stop]:
                if are_events and events[i] and count:
                    pairs += weights[i] * later
                    for place in (ranks[i] - 1, ranks[i]):  # a tie counts half
                        while place > 0:
                            agreeing += 0.5 * weights[i] * tree[place]
                            place -= place & -place
            for i in order[start:stop]:
                if events[i] == are_events:
                    later, count = later + weights[i], count + (weights[i] > 0)
                    _add_to_tree(tree, ranks[i], weights[i])
        stop = start
    return agreeing, pairs
