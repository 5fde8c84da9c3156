"""A pass that finds the loss and the correlations of many fits, and the gaps that they prove.

The dual point is the loss's derivatives, scaled as in `objectives.gap`. Beside an intercept they
must also add up to 0, and no pass lands on the best intercept exactly. So each *side* of them, such
as the positive ones, first gets a factor of its own, which makes the sum vanish. What that does to
a column's correlation is bounded by Cauchy and Schwarz, and so needs no further pass.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from pcdm_ooc.machine import pages
from pcdm_ooc.objectives.gap import GapTerms, Objective, worst_gap
from pcdm_ooc.objectives.penalties import Penalty
from pcdm_ooc.solvers.slabs.reading import ITEMS_A_PART, Several, Slab, Tally
from pcdm_ooc.solvers.slabs.survey import Training
from pcdm_ooc.solvers.slabs.terms import Lanes, Sums, Terms

_MOST_PARTS = 4  # at once, where each fit's outputs take calls of their own


class Found(NamedTuple):
    """What a pass has found of one fit."""

    sums: Sums
    constant: float
    """The loss of the rows that no x can reach, which the sums leave out."""
    correlations: np.ndarray
    """A line for each column of x, and then one for the intercepts."""
    nudge_gap: float = 0.0
    """What the gap gains if the derivatives are those of nudged scores."""
    nudge_size: float = 0.0
    """The most that it would gain beside that, if they were scaled down to 0."""

    @property
    def loss(self) -> float:
        """The loss of all the other rows."""
        return float(self.sums.value + self.sums.excess)

    def plus(self, other: "Found", sign: float = 1.0) -> "Found":
        """Return what these rows and the other's add up to, or with a sign of -1 the difference."""

        def added(ours: tuple[Any, ...], theirs: tuple[Any, ...]) -> list[Any]:
            return [a + sign * b for a, b in zip(ours, theirs, strict=True)]

        return Found(Sums(*added(self.sums, other.sums)), *added(self[1:], other[1:]))

    def centred(self, training: Training, has_intercept: bool) -> np.ndarray:
        """Return the correlations of x, as if each column had lost its mean to any intercept."""
        lines, totals = self.correlations[:-1], self.correlations[-1] * has_intercept
        return (lines - training.means[:, None] * totals).ravel()


class Evaluation(Tally):
    """The sums of the fits whose lanes a table holds."""

    def __init__(self, terms: Terms, table: np.ndarray, lanes: Lanes, has_intercept: bool) -> None:
        self._terms, self._table, self._lanes = terms, table, lanes
        self._has_intercept, self.room = has_intercept, pages.Room()
        self._sums, self._constants = (terms.no_sums(len(lanes.folds)) for _ in range(2))
        self._gradients = pages.on_cache_lines(table.shape)

    @property
    def nbytes(self) -> int:
        return self._gradients.nbytes

    def add(self, slab: Slab) -> None:
        if slab.tile and not self._has_intercept and (is_empty := slab.tile.is_empty()).any():
            self._add(slab.take(np.flatnonzero(is_empty)), self._constants)
            slab = slab.reweighed(slab.facts.weights * ~is_empty)
        self._add(slab, self._sums)

    def _add(self, slab: Slab, sums: Sums) -> None:
        width = self._table.shape[1]
        for part in slab.parts(width, ITEMS_A_PART * min(self._terms.outputs, _MOST_PARTS)):
            room = self.room("scores", (size := part.rows * width) + pages.CACHE_LINE)
            room = room[-room.ctypes.data % pages.CACHE_LINE // 8 :][:size]
            scores = part.scores(self._table, room.reshape(-1, width))
            self._differentiate(part, scores, sums)
            if part.tile:
                part.tile.subtract_products(scores, self._gradients[:-1])

    def _differentiate(self, part: Slab, scores: np.ndarray, sums: Sums) -> None:
        self._terms.differentiate(part.facts, scores, self._lanes, sums)

    def merge(self, other: Self) -> None:
        ours, theirs = ((*each._sums, *each._constants, each._gradients) for each in (self, other))
        for total, part in zip(ours, theirs, strict=True):
            total += part

    def __getstate__(self) -> dict[str, object]:
        """Return what another process needs to merge it."""
        return {name: vars(self)[name] for name in ("_sums", "_constants", "_gradients")}

    def of_fit(self, fit: int, training: Training) -> Found:
        sums, outputs = Sums(*(array[..., fit] for array in self._sums)), self._terms.outputs
        table = -self._gradients[:, fit * outputs : (fit + 1) * outputs]
        table[-1] = sums.sides.sum(axis=0)
        constant = self._constants.value[fit] + self._constants.excess[fit]
        return Found(sums, float(constant), training.correlations_of(table))


class EvaluationByFolds(Several):
    """An `Evaluation` of each of a `Training`'s parts, so that one lane serves every fold."""

    def __init__(self, begin: Callable[[], Evaluation], parts: int) -> None:
        super().__init__([begin] * parts)
        for tally in self.tallies:
            tally.room = self.tallies[0].room

    def add(self, slab: Slab) -> None:
        for fold, tally in enumerate(self.tallies, -1):
            if len(rows := np.flatnonzero(slab.facts.folds == fold)):
                tally.add(slab.take(rows))

    def of_fit(self, fit: int, training: Training) -> Found:
        parts = itertools.compress(self.tallies, training.parts)
        return functools.reduce(Found.plus, (part.of_fit(fit, training) for part in parts))


def winsorised_gap(
    terms: Terms,
    penalty: Penalty,
    x: np.ndarray,
    found: Found,
    training: Training,
    has_intercept: bool,
) -> float:
    """Return the duality gap at x, with the winsorised loss in the place of the loss."""
    sums, objective = found.sums, Objective(terms.loss, penalty)
    pearson = float(sums.pearson) if terms.loss.has_pearson_bound else math.inf
    share = terms.least_share(sums.sides) if has_intercept else 1.0

    def gap_at(correlations: np.ndarray) -> float:
        gap_terms = GapTerms.of(penalty, x, correlations, lambda: training.norms)
        gap = gap_terms.gap(objective, float(sums.value), 0.0, lambda: pearson, share)
        return gap + (1 - share * gap_terms.scale(penalty)) * found.nudge_size

    correlations = found.centred(training, has_intercept)
    if share == 1:
        gap = gap_at(correlations)
    else:
        errors = (1 - share) * np.sqrt(training.norms[:, None] * sums.squares)
        gap = worst_gap(gap_at, x, correlations, errors.ravel())
    return math.inf if math.isnan(gap := gap + found.nudge_gap) else gap
