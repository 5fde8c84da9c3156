"""Sums over the rows that are at risk at each time of events, with no subtraction or overflow.

A *stage* is a time of events within a stratum, and a row is at risk at a run of stages. A *chain*
is a list of *nodes*, each at a stage. A row is *linked* to one node, and so is at risk there and at
all the chain's earlier nodes. One running sum from a chain's end then serves all its rows.

Without entry times, each stratum is a chain. A row that enters late has its run cut in two, at the
stage whose number ends in the most zero bits. One chain goes forward from each such cut, and one
goes back. So the row has two links, and a stage has at most one node for each bit.

Each node's sum is kept over the exponential of its *top*: the highest score of those at risk there.
"""

from typing import NamedTuple, Self

import numpy as np

from pcdm_ooc.machine.jit import helper, kernel, unsigned
from pcdm_ooc.storage.rows import Observations

BYTES_FOR_AN_ENTRY = 256
"""About what a row's second link and its share of the further nodes take."""
_LOWEST = -1e300
_CACHED_ITEMS = 1 << 12


def _counts_up_to(rising: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return how many of the rising numbers are at most each value."""
    if len(rising) <= _CACHED_ITEMS:
        return rising.searchsorted(values, "right")
    counts, order = np.empty(len(values), np.int64), np.argsort(values)
    counts[order] = rising.searchsorted(values[order], "right")  # many times faster, once sorted
    return counts


class Stages(NamedTuple):
    """The stratum and the time of each stage, in that order. They are numbered from 1."""

    strata: np.ndarray
    times: np.ndarray


def stages_of(seen: Observations) -> tuple[Stages, np.ndarray | None, np.ndarray]:
    """Return the stages, each row's first if it has an entry time, and its last.

    The last is 0 for a row that is never at risk.
    """
    assert seen.events is not None
    times, is_event = seen.targets[:, 0], (seen.weights > 0) & seen.events
    clock = np.unique(times[is_event])
    labels = np.zeros(1) if seen.strata is None else np.unique(seen.strata)
    width = len(clock) + 1
    bases = 0 if seen.strata is None else width * (_counts_up_to(labels, seen.strata) - 1)
    ends = bases + _counts_up_to(clock, times)
    starts = bases if seen.entries is None else bases + _counts_up_to(clock, seen.entries)
    keys = np.arange(1, width) if seen.strata is None else np.unique(ends[is_event])
    lasts = ends if seen.strata is None else _counts_up_to(keys, ends)
    is_at_risk = (seen.weights > 0) & (np.append(0, keys)[lasts] > starts)
    firsts = None if seen.entries is None else _counts_up_to(keys, np.asarray(starts)) + 1
    return Stages(labels[keys // width], clock[keys % width - 1]), firsts, lasts * is_at_risk


class Chains(NamedTuple):
    """Node 0, at stage 0, has the rows that are never at risk."""

    slots: np.ndarray
    """For each link: twice its node, plus 1 if the row has its event at that node's stage. Each
    row's first link has the row's own number."""
    late_rows: np.ndarray
    """The row of each further link."""
    stages: np.ndarray
    """For each node."""
    are_first: np.ndarray
    """Whether each node begins a chain."""

    @classmethod
    def of(
        cls, stages: Stages, firsts: np.ndarray | None, lasts: np.ndarray, events: np.ndarray
    ) -> Self:
        """Link rows that are at risk from their first stages to their last ones."""
        opens = np.append([True, True], np.diff(stages.strata) != 0)[: len(stages.strata) + 1]
        nodes, late, places, are_first = lasts, np.empty(0), np.arange(len(opens)), opens
        if firsts is not None:
            nodes, late, places, are_first = _cut_runs(firsts, lasts, opens)
        slots = 2 * nodes.astype(np.uint32)
        slots[: len(lasts)] += events > 0
        return cls(slots, late.astype(np.uint32), places.astype(np.uint32), are_first)


def _cut_runs(firsts: np.ndarray, lasts: np.ndarray, opens: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return each link's node, the rows of the second links, and the nodes' stages and firsts."""
    firsts = np.minimum(firsts, lasts)
    is_whole = opens[firsts] | (firsts == lasts)
    bits = np.maximum(np.frexp(firsts ^ lasts)[1] - 1, 0)
    cuts, late = np.where(is_whole, firsts, lasts >> bits << bits), np.flatnonzero(~is_whole)
    chains = np.append(2 * cuts, 2 * cuts[late] - 1)  # an odd one goes back from half its number
    depths = np.append(lasts - cuts, cuts[late] - 1 - firsts[late])
    lengths = np.zeros(2 * len(opens), np.int64)
    lengths[0] = 1
    np.maximum.at(lengths, chains, depths + 1)
    offsets, owners = np.cumsum(lengths) - lengths, np.repeat(np.arange(len(lengths)), lengths)
    steps = np.arange(len(owners)) - offsets[owners]
    return (
        offsets[chains] + depths,
        late,
        owners // 2 + np.where(owners % 2, -steps, steps),
        steps == 0,
    )


class Hazards(NamedTuple):
    """The rows' hazards, in the units of their nodes."""

    links: np.ndarray
    """A row's weight times the exponential of its score, over that of its node's top."""
    falls: np.ndarray
    """What turns a node's sum into the units of the node before, or 0 at a chain's start."""
    scales: np.ndarray
    """What turns a node's sum into a share of the hazard of all at risk at its stage."""


@helper
def row_of(chains: Chains, link: int) -> int:
    """Return the row of a link."""
    rows = len(chains.slots) - len(chains.late_rows)
    return link if link < rows else np.int64(chains.late_rows[link - rows])  # type: ignore[return-value]


@kernel
def fill_logs(
    chains: Chains, scores: np.ndarray, tops: np.ndarray, stage_tops: np.ndarray, out: Hazards
) -> None:
    """Fill in the tops, and the logarithms of hazards that have no weights or totals yet."""
    slots, rows = chains.slots, len(scores)
    for node in range(len(tops)):
        tops[node] = _LOWEST
    for stage in range(len(stage_tops)):
        stage_tops[stage] = _LOWEST
    for i in range(unsigned(rows)):
        if scores[i] > tops[slots[i] >> 1]:
            tops[slots[i] >> 1] = scores[i]
    for k in range(len(chains.late_rows)):
        node = slots[rows + k] >> 1
        tops[node] = max(tops[node], scores[chains.late_rows[k]])
    for node in range(len(tops) - 1, -1, -1):
        stage_tops[chains.stages[node]] = max(stage_tops[chains.stages[node]], tops[node])
        out.falls[node] = -np.inf
        if not chains.are_first[node]:
            tops[node - 1] = max(tops[node - 1], tops[node])
            out.falls[node] = tops[node] - tops[node - 1]
    for node in range(len(tops)):
        out.scales[node] = tops[node] - stage_tops[chains.stages[node]]
    for i in range(unsigned(rows)):
        out.links[i] = scores[i] - tops[slots[i] >> 1]
    for k in range(len(chains.late_rows)):
        out.links[rows + k] = scores[chains.late_rows[k]] - tops[slots[rows + k] >> 1]


@helper
def gather(
    chains: Chains, hazards: Hazards, values: np.ndarray, table: np.ndarray, out: np.ndarray
) -> None:
    """Add up hazards times the rows' values: over all at risk at each stage, and over its events.

    `table` is room for a number in each slot, and `out` has a pair for each stage.
    """
    slots, rows, carried = chains.slots, len(values), 0.0
    for slot in range(len(table)):
        table[slot] = 0.0
    for i in range(unsigned(rows)):
        table[slots[i]] += hazards.links[i] * values[i]
    for k in range(len(chains.late_rows)):
        table[slots[rows + k]] += hazards.links[rows + k] * values[chains.late_rows[k]]
    for stage in range(len(out)):
        out[stage, 0] = out[stage, 1] = 0.0
    for node in range(len(chains.stages) - 1, 0, -1):
        total = carried + table[2 * node] + table[2 * node + 1]
        out[chains.stages[node], 0] += hazards.scales[node] * total
        out[chains.stages[node], 1] += hazards.scales[node] * table[2 * node + 1]
        carried = hazards.falls[node] * total


@helper
def spread(
    chains: Chains, hazards: Hazards, amounts: np.ndarray, table: np.ndarray, out: np.ndarray
) -> None:
    """Give each row its hazard's share of each stage's first amount, less an event's second.

    This is the transpose of `gather`, but for that sign.
    """
    slots, rows, carried = chains.slots, len(out), 0.0
    table[0] = table[1] = 0.0
    for node in range(1, len(chains.stages)):
        scale, stage = hazards.scales[node], chains.stages[node]
        carried = hazards.falls[node] * carried + scale * amounts[stage, 0]
        table[2 * node], table[2 * node + 1] = carried, carried - scale * amounts[stage, 1]
    for i in range(unsigned(rows)):
        out[i] = hazards.links[i] * table[slots[i]]
    for k in range(len(chains.late_rows)):
        out[chains.late_rows[k]] += hazards.links[rows + k] * table[slots[rows + k]]


@kernel
def fill_highest(chains: Chains, values: np.ndarray, nodes: np.ndarray, out: np.ndarray) -> None:
    """Fill in each row's highest of the stages' values, among those at which it is at risk."""
    nodes[0] = -np.inf
    for node in range(1, len(nodes)):
        before = -np.inf if chains.are_first[node] else nodes[node - 1]
        nodes[node] = max(before, values[chains.stages[node]])
    for link in range(len(chains.slots)):
        row, highest = row_of(chains, link), nodes[chains.slots[link] >> 1]
        out[row] = highest if row == link else max(out[row], highest)
