"""Multinomial logistic regression, with a score for each class."""

import functools
import math

import numpy as np

from pcdm_ooc.machine.elementary import exp, log1p
from pcdm_ooc.machine.jit import kernel, unsigned
from pcdm_ooc.machine.threads import spans
from pcdm_ooc.objectives.losses.joint import Expansion, JointLoss, OverRows
from pcdm_ooc.storage.rows import Observations

_ROWS_AT_ONCE = np.uint64(256)  # all their classes then stay in the nearest cache
NO_CHANCE = -1000.0
"""The intercept of a class that no row has. Its exponential is exactly 0."""
LONGEST_RISE, NEAR_SHIFT = 30.0, 0.5


class Multinomial(JointLoss):
    """The loss -log(p), where p is exp(score) of the row's class over the sum for all classes."""

    is_classifier = is_log_likelihood = has_pearson_bound = True
    link = "softmax"
    measures = ("deviance", "error", "mse", "mae")

    def __init__(self, seen: Observations, over_rows: OverRows) -> None:
        super().__init__(seen, over_rows)
        classes = np.array(seen.classes)
        # A row of no weight may have a label that is no class.
        self._labels = classes.searchsorted(seen.targets[:, 0]).clip(max=len(classes) - 1)
        self._totals = np.bincount(self._labels, self.weights, len(classes))

    def expansion(self, scores: np.ndarray) -> Expansion:
        return _Softmax(self, scores)


class _Softmax(Expansion):
    ties_outputs, coupling = True, 2.0

    def __init__(self, loss: Multinomial, scores: np.ndarray) -> None:
        self._loss, work = loss, np.empty((3, scores.shape[1]))
        self.shares, self.derivatives = loss.empty(scores.shape), loss.empty(scores.shape)
        arrays = scores, loss._labels, loss.weights, work, self.shares, self.derivatives
        self.value = math.fsum(loss._over_rows(lambda s: _expand(*arrays, s.start, s.stop)))

    def product(self, change: np.ndarray, damping: float) -> np.ndarray:
        out = self._loss.empty(change.shape)
        arrays = self.shares, self._loss.weights, change, np.empty(change.shape[1]), out
        self._loss._over_rows(lambda s: _multiply(*arrays, damping, s.start, s.stop))
        return out

    def diagonal(self, damping: float) -> np.ndarray:
        out = self._loss.empty(self.shares.shape)

        arrays = self.shares, self._loss.weights, out
        self._loss._over_rows(lambda s: _fill_diagonal(*arrays, damping, s.start, s.stop))
        return out

    def row_hessians(self, damping: float) -> tuple[np.ndarray, np.ndarray]:
        weights = self._loss.weights
        return weights * (self.shares + damping), np.sqrt(weights) * self.shares

    def ties(self, change: np.ndarray) -> np.ndarray:
        """Return each row's mean change, weighted by its chances."""
        shares, out = self.shares, np.empty(change.shape[1])
        self._loss._over_rows(lambda s: _fill_means(shares, change, out, s.start, s.stop))
        return out

    def line(self, output: int, change: np.ndarray, ties: np.ndarray, damping: float) -> np.ndarray:
        lines, out = (self.derivatives[output], self.shares[output], change), np.empty(len(ties))
        _fill_line(*lines, self._loss.weights, ties, damping, out)
        return out

    def follow(self, output: int, move: np.ndarray, change: np.ndarray, ties: np.ndarray) -> None:
        _follow(self.shares[output], move, change, ties)

    def lost_mass(self, change: np.ndarray) -> float:
        """Return how far the dual point's probabilities fall below zero."""
        after = self.product(change, 0.0)
        after += self._loss.weights * self.shares
        return -float(after.sum(where=after < 0))

    def reach(self) -> float:
        rows = np.flatnonzero(self._loss.weights)
        truths = self._loss._labels[rows], rows
        return math.sqrt(np.sum(self.derivatives[truths] / self.shares[truths]))

    def spread(self, change: np.ndarray) -> float:
        return float(np.ptp(change, axis=0).max())

    def best_shifts(self, pulls: np.ndarray) -> np.ndarray:
        """Far from the best, take a step of iterative scaling, which cannot overshoot."""
        weights = self._loss.weights
        wanted = self._loss._totals
        found = np.sum(self._loss._over_rows(lambda s: self.shares[:, s] @ weights[s]), axis=0)
        shifts = np.log(np.divide(wanted, found, out=np.ones(len(found)), where=wanted != found))
        if not np.abs(shifts).max() < NEAR_SHIFT:
            return shifts.clip(NO_CHANCE, LONGEST_RISE)

        def products(rows: slice) -> np.ndarray:
            parts = spans(rows.stop - rows.start, 8 * int(_ROWS_AT_ONCE))
            tables = (self.shares[:, rows][:, s] * np.sqrt(weights[rows][s]) for s in parts)
            return functools.reduce(np.add, (table @ table.T for table in tables))

        hessian = -np.sum(self._loss._over_rows(products), axis=0)
        np.fill_diagonal(hessian, 0.0)
        np.fill_diagonal(hessian, -hessian.sum(axis=1))
        units = np.where(hessian.diagonal() > 0, hessian.diagonal(), np.inf) ** -0.5
        descent = units * pulls
        step = units * np.linalg.lstsq(units[:, None] * hessian * units, descent, rcond=1e-12)[0]
        # The loss is self-concordant in the sense of Bach (2010), so this much of the step is safe.
        reach = float(np.ptp(step))
        return step * (math.log1p(reach) / reach) if 0 < reach < math.inf else np.zeros(len(step))


@kernel
def _expand(
    scores: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
    work: np.ndarray,
    shares: np.ndarray,
    derivatives: np.ndarray,
    start: int,
    stop: int,
) -> float:
    """Return the loss. Other classes are summed apart, so a near-certain row keeps its digits."""
    tops, others, scales, total = work[0], work[1], work[2], 0.0
    for first in range(unsigned(start), unsigned(stop), _ROWS_AT_ONCE):
        last = min(first + _ROWS_AT_ONCE, unsigned(stop))
        for i in range(first, last):
            tops[i], others[i] = scores[0, i], 0.0
        for k in range(1, len(scores)):
            for i in range(first, last):
                tops[i] = scores[k, i] if scores[k, i] > tops[i] else tops[i]
        for k in range(len(scores)):
            for i in range(first, last):
                shares[k, i] = exp(scores[k, i] - tops[i])
            for i in range(first, last):
                others[i] += shares[k, i] if labels[i] != k else 0.0
        for i in range(first, last):
            share, shortfall = shares[labels[i], i], tops[i] - scores[labels[i], i]
            scales[i] = 1.0 / (others[i] + share)
            total += weights[i] * (
                shortfall + log1p(others[i] if share == 1.0 else share + others[i] - 1)
            )
        for k in range(len(scores)):
            for i in range(first, last):
                shares[k, i] *= scales[i]
                derivatives[k, i] = -weights[i] * shares[k, i]
        for i in range(first, last):
            derivatives[labels[i], i] = weights[i] * others[i] * scales[i]
    return total


@kernel
def _fill_diagonal(
    shares: np.ndarray, weights: np.ndarray, out: np.ndarray, damping: float, start: int, stop: int
) -> None:
    for k in range(len(shares)):
        for i in range(unsigned(start), unsigned(stop)):
            out[k, i] = weights[i] * (shares[k, i] * (1.0 - shares[k, i]) + damping)


@kernel
def _fill_means(
    shares: np.ndarray, change: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    for i in range(unsigned(start), unsigned(stop)):
        out[i] = 0.0
    for k in range(len(shares)):
        for i in range(unsigned(start), unsigned(stop)):
            out[i] += shares[k, i] * change[k, i]


@kernel
def _fill_line(
    derivatives: np.ndarray,
    shares: np.ndarray,
    change: np.ndarray,
    weights: np.ndarray,
    means: np.ndarray,
    damping: float,
    out: np.ndarray,
) -> None:
    for i in range(len(out)):
        bend = shares[i] * (change[i] - means[i]) + damping * change[i]
        out[i] = derivatives[i] + weights[i] * bend


@kernel
def _follow(shares: np.ndarray, move: np.ndarray, change: np.ndarray, means: np.ndarray) -> None:
    for i in range(len(move)):
        change[i] += move[i]
        means[i] += shares[i] * move[i]


@kernel
def _multiply(
    shares: np.ndarray,
    weights: np.ndarray,
    change: np.ndarray,
    means: np.ndarray,
    out: np.ndarray,
    damping: float,
    start: int,
    stop: int,
) -> None:
    for first in range(unsigned(start), unsigned(stop), _ROWS_AT_ONCE):
        last = min(first + _ROWS_AT_ONCE, unsigned(stop))
        _fill_means(shares, change, means, np.int64(first), np.int64(last))  # type: ignore[arg-type]
        for k in range(len(shares)):
            for i in range(first, last):
                item = change[k, i]
                out[k, i] = weights[i] * (shares[k, i] * (item - means[i]) + damping * item)
