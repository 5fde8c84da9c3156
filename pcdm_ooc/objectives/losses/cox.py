"""Cox's proportional hazards (1972), with Efron's (1977) or Breslow's (1974) rule for tied times.

A stage whose d events weigh W has d *terms* under Efron's rule. Each is W / d times the logarithm
of the hazard at risk, and term k leaves out k / d of the events' own hazard. Under Breslow's rule a
stage has one term, which leaves out nothing.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pcdm_ooc.machine.jit import helper, kernel, unsigned
from pcdm_ooc.machine.pages import read_only
from pcdm_ooc.matrices.products import EPSILON, dot
from pcdm_ooc.objectives.losses.joint import Expansion, JointLoss, OverRows
from pcdm_ooc.objectives.losses.risk_sets import (
    Chains,
    Hazards,
    fill_highest,
    fill_logs,
    gather,
    row_of,
    spread,
    stages_of,
)
from pcdm_ooc.storage.rows import Observations

_FACTORS_A_LOG = 16  # each is from 1 to the number of rows, so their product cannot overflow
_SHARE, _SECOND, _MOMENTS = 0, 1, 4
"""The columns of a tied stage's moments: the events' share of the hazard; and for j from 0 to 2,
the sum over its terms of W / d times (k / d)^j, over the square of the share that is kept."""


class Ties(NamedTuple):
    """The stages that have several terms."""

    stages: np.ndarray
    terms: np.ndarray


class Cox(JointLoss):
    """Half the deviance: minus the log partial likelihood, less the least that it could be."""

    is_survival = ties_rows = has_pearson_bound = True
    has_lipschitz = False
    bytes_a_row = 64  # for its stages, if each row has its own
    measures = ("deviance", "concordance")

    def __init__(self, seen: Observations, over_rows: OverRows, ties: str) -> None:
        super().__init__(seen, over_rows)
        self.weights = read_only(np.ascontiguousarray(seen.weights))
        self.events = seen.weights * seen.events
        self.stages, firsts, lasts = stages_of(seen)
        self.chains = Chains.of(self.stages, firsts, lasts, self.events)
        self.counts = np.bincount(lasts, self.events, len(self.stages.times) + 1)
        """The weight of each stage's events."""
        sizes = np.bincount(lasts[(self.events > 0) & (ties == "efron")])
        self.ties = Ties(tied := np.flatnonzero(sizes > 1), sizes[tied])

    @classmethod
    def parameters(cls) -> tuple[str, ...]:
        return ("ties",)

    @classmethod
    def of(cls, seen: Observations, options: Any) -> "Cox":
        """Return the loss of those rows under a run's options, for one thread."""
        return cls(seen, lambda work: [work(slice(0, len(seen.weights)))], options.value_of("ties"))

    def exponentiate(self, logs: np.ndarray) -> None:
        """Replace logarithms, of which the first are the rows', by their exponentials."""
        self._over_rows(lambda rows: np.exp(logs[rows], out=logs[rows]))
        np.exp(others := logs[len(self.events) :], out=others)

    def expansion(self, scores: np.ndarray) -> "CoxExpansion":
        return CoxExpansion(self, scores[0])


class CoxExpansion(Expansion):
    def __init__(self, loss: Cox, scores: np.ndarray) -> None:
        self._loss, chains, stages = loss, loss.chains, len(loss.counts)
        links, nodes = len(chains.slots), len(chains.stages)
        logs, self._moments = (
            loss.empty((links + 2 * nodes,)),
            np.empty((len(loss.ties.stages), _MOMENTS)),
        )
        self._hazards = hazards = Hazards(logs[:links], logs[links:-nodes], logs[-nodes:])
        self._logs = np.empty(stages)
        table, sums = self._room()
        fill_logs(chains, scores, table[:nodes], self._logs, hazards)
        gaps = _sum_of_gaps(chains, loss.events, hazards, nodes > stages)
        loss.exponentiate(logs)
        self._expected, self.derivatives = loss.empty(scores.shape), loss.empty((1, len(scores)))
        rows = loss.weights, loss.events, self._expected, self.derivatives[0]
        by_stage = loss.counts, loss.ties, self._logs, self._moments
        self.value = max(_expand(chains, hazards, *rows, *by_stage, table, sums) - gaps, 0.0)

    def _room(self) -> tuple[np.ndarray, np.ndarray]:
        return np.empty(2 * len(self._loss.chains.stages)), np.empty((len(self._logs), 2))

    def log_steps(self) -> np.ndarray:
        """Return the logarithm of the baseline's hazard at each stage: that of a score of 0."""
        return -self._logs[1:]

    def product(self, change: np.ndarray, damping: float) -> np.ndarray:
        """Return the Hessian times each line of a table, which may have any number of them."""
        loss, out = self._loss, self._loss.empty(change.shape)
        rows = loss.weights, self._expected, np.ascontiguousarray(change), out
        _multiply(loss.chains, self._hazards, *self._by_stage, damping, *rows, *self._room())
        return out

    @property
    def _by_stage(self) -> tuple[np.ndarray, Ties, np.ndarray]:
        return self._loss.counts, self._loss.ties, self._moments

    def diagonal(self, damping: float) -> np.ndarray:
        """Return about the expected events, but twice the true diagonal for a row that dominates.

        Its share is near 1 there, though the loss hardly bends. A weight above 1 counts as so many
        rows, so that a fit takes the same steps as it would with the row repeated.
        """
        loss, squares = self._loss, Hazards(*map(np.square, self._hazards))
        rows = loss.weights, self._expected, (out := loss.empty(self.derivatives.shape))[0]
        _fill_diagonal(loss.chains, squares, *self._by_stage, damping, *rows, *self._room())
        return out

    def reach(self) -> float:
        loss, factors = self._loss, np.empty(len(self._logs))
        square = _chi_squared(loss.chains, self._hazards, loss.events, *self._by_stage, factors)
        return math.sqrt(max(square, 0.0))

    def spread(self, change: np.ndarray) -> float:
        return float(np.ptp(change))

    def lost_mass(self, change: np.ndarray) -> float:
        """Bound what falls below zero, when chances are multiplied by 1 + change - its mean."""
        loss, (table, sums), highest = self._loss, self._room(), np.empty(len(self._expected))
        _gather(loss.chains, self._hazards, change[0], table, sums)
        means, own = sums.T
        tied, left_out = loss.ties.stages, 1 - 1 / loss.ties.terms
        last = (means[tied] - left_out * own[tied]) / (1 - left_out * self._moments[:, _SHARE])
        means[tied] = np.maximum(means[tied], last)  # a stage's first or last term has the highest
        fill_highest(loss.chains, means.copy(), table[len(table) // 2 :], highest)
        return dot(self._expected, np.maximum(highest - change[0] - 1.0, 0.0))


@kernel
def _gather(
    chains: Chains, hazards: Hazards, values: np.ndarray, table: np.ndarray, out: np.ndarray
) -> None:
    gather(chains, hazards, values, table, out)


@kernel
def _sum_of_gaps(chains: Chains, events: np.ndarray, logs: Hazards, has_entries: bool) -> float:
    """Return the weighted sum of the events' scores, each less its stage's top."""
    total = 0.0
    for i in range(unsigned(len(events))):
        total += events[i] * logs.links[i]
    for i in range(unsigned(len(events) if has_entries else 0)):
        total += events[i] * logs.scales[chains.slots[i] >> 1]
    return total


@helper
def _fill_moments(
    count: float, terms: int, share: float, out: np.ndarray, amounts: np.ndarray
) -> float:
    """Return what a stage's terms add to the loss beyond the one of Breslow's rule.

    The `amounts` are the expected events, and the part of them that a tied row is spared.
    """
    first = second = 1.0
    first_1 = second_1 = second_2 = extra = 0.0
    for start in range(1, terms, _FACTORS_A_LOG):
        factor = 1.0
        for k in range(start, min(start + _FACTORS_A_LOG, terms)):
            inverse = 1.0 / (terms - k * share)
            whole, part = terms * inverse, k * inverse
            factor *= (terms - k * share) / (terms - k)
            first, first_1, second = first + whole, first_1 + part, second + whole * whole
            second_1, second_2 = second_1 + whole * part, second_2 + part * part
        extra += math.log(factor)
    each = count / terms
    out[_SHARE], amounts[0], amounts[1] = share, each * first, each * first_1
    out[_SECOND], out[_SECOND + 1] = each * second, each * second_1
    out[_SECOND + 2] = each * second_2
    return each * extra


@kernel
def _expand(
    chains: Chains,
    hazards: Hazards,
    weights: np.ndarray,
    events: np.ndarray,
    expected: np.ndarray,
    derivatives: np.ndarray,
    counts: np.ndarray,
    ties: Ties,
    tops: np.ndarray,
    moments: np.ndarray,
    table: np.ndarray,
    sums: np.ndarray,
) -> float:
    """Finish the hazards and the moments. Return the loss, with each event's score at its top.

    Each of the `tops` becomes minus the logarithm of the baseline's hazard at its stage.
    """
    gather(chains, hazards, weights, table, sums)
    for i in range(unsigned(len(weights))):
        hazards.links[i] *= weights[i]
    for link in range(len(weights), len(chains.slots)):
        hazards.links[link] *= weights[row_of(chains, link)]
    for node in range(1, len(chains.stages)):
        hazards.scales[node] /= sums[chains.stages[node], 0]
    value, k = 0.0, 0
    for t in range(1, len(counts)):
        log, share = math.log(sums[t, 0] / counts[t]), min(sums[t, 1] / sums[t, 0], 1.0)
        value, tops[t] = value + counts[t] * log, tops[t] + log
        sums[t, 0], sums[t, 1] = counts[t], 0.0
        if k < len(moments) and ties.stages[k] == t:
            value += _fill_moments(counts[t], ties.terms[k], share, moments[k], sums[t])
            tops[t] -= math.log(sums[t, 0] / counts[t])
            k += 1
    spread(chains, hazards, sums, table, expected)
    for i in range(unsigned(len(weights))):
        derivatives[i] = events[i] - expected[i]
    return value


@kernel
def _multiply(
    chains: Chains,
    hazards: Hazards,
    counts: np.ndarray,
    ties: Ties,
    moments: np.ndarray,
    damping: float,
    weights: np.ndarray,
    expected: np.ndarray,
    change: np.ndarray,
    out: np.ndarray,
    table: np.ndarray,
    sums: np.ndarray,
) -> None:
    for line in range(len(change)):
        own, bent, k = change[line], out[line], 0
        gather(chains, hazards, own, table, sums)
        for t in range(1, len(sums)):
            at_risk, tied = sums[t, 0], sums[t, 1]
            sums[t, 0], sums[t, 1] = counts[t] * at_risk, 0.0
            if k < len(moments) and ties.stages[k] == t:
                sums[t, 0] = moments[k, _SECOND] * at_risk - moments[k, _SECOND + 1] * tied
                sums[t, 1] = moments[k, _SECOND + 1] * at_risk - moments[k, _SECOND + 2] * tied
                k += 1
        spread(chains, hazards, sums, table, bent)
        for i in range(unsigned(len(bent))):
            bent[i] = (expected[i] + damping * weights[i]) * own[i] - bent[i]


@kernel
def _fill_diagonal(
    chains: Chains,
    squares: Hazards,
    counts: np.ndarray,
    ties: Ties,
    moments: np.ndarray,
    damping: float,
    weights: np.ndarray,
    expected: np.ndarray,
    out: np.ndarray,
    table: np.ndarray,
    sums: np.ndarray,
) -> None:
    for t in range(1, len(sums)):
        sums[t, 0], sums[t, 1] = counts[t], 0.0
    for k, t in enumerate(ties.stages):
        sums[t, 0] = moments[k, _SECOND]
        sums[t, 1] = 2 * moments[k, _SECOND + 1] - moments[k, _SECOND + 2]
    spread(chains, squares, sums, table, out)
    for i in range(unsigned(len(out))):
        chance = out[i] / (max(weights[i], 1.0) * expected[i]) if expected[i] > 0.0 else 0.0
        out[i] = expected[i] * max(1 - chance * chance, EPSILON) + damping * weights[i]


@kernel
def _chi_squared(
    chains: Chains,
    hazards: Hazards,
    events: np.ndarray,
    counts: np.ndarray,
    ties: Ties,
    moments: np.ndarray,
    factors: np.ndarray,
) -> float:
    """Return Pearson's chi-squared of the events against their chances, summed over the terms."""
    factors[0] = 0.0
    for t in range(1, len(counts)):
        factors[t] = 1 / counts[t]
    for k, t in enumerate(ties.stages):
        harmonic = 0.0
        for term in range(2, ties.terms[k] + 1):
            harmonic += 1.0 / term
        factors[t] *= 1 + harmonic * (1 - moments[k, _SHARE])
    total = 0.0
    for i in range(unsigned(len(events))):
        node = chains.slots[i] >> 1
        chance = hazards.links[i] * hazards.scales[node] + (events[i] == 0.0)  # with no branch
        total += events[i] * (events[i] * factors[chains.stages[node]] / chance - 1)
    return total
