"""Prove a fit without another pass, from a dual point that is mended in the sample's rows alone.

The gap at the loss's own derivatives falls like the distance to the optimum, while the error in F
falls like its square. So half of a fit's passes would serve only the proof. But the sample can make
the correlations those of the optimum by itself. Each of its rows is *nudged*: its score moves by
what a step in x would add to it, over its chance of being drawn. The derivatives there and in all
the other rows are a dual point whose correlations are known exactly, and Newton's method finds the
step that makes it feasible. Its gap is about the error in F over the sample's share of the rows.

With s a row's score, o its nudge and d the derivative at s + o, the row's Fenchel gap at t * d is
the one that it would have at s + o, plus loss(s) - loss(s + o) - d * o, plus (1 - t) * d * o.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np

from pcdm_ooc.matrices.products import ROUNDING_OF_SUMS
from pcdm_ooc.solvers.slabs.evaluation import Evaluation, Found
from pcdm_ooc.solvers.slabs.hessian import Secant
from pcdm_ooc.solvers.slabs.iterate import IsSolved, Iterate
from pcdm_ooc.solvers.slabs.models import Models
from pcdm_ooc.solvers.slabs.points import Point, Tables
from pcdm_ooc.solvers.slabs.reading import Slab, SlabsInMemory
from pcdm_ooc.solvers.slabs.survey import Training
from pcdm_ooc.solvers.slabs.terms import Lanes, Sums, Terms

_LEAST_PROGRESS = 10.0  # in a step's gain: if it falls less, a pass is the quicker way


class _Nudged(Evaluation):
    """The sums of a sample's rows with their own weights, each nudged by a table of any steps."""

    def __init__(
        self,
        steps: np.ndarray | None,
        terms: Terms,
        table: np.ndarray,
        lanes: Lanes,
        has_intercept: bool,
    ) -> None:
        super().__init__(terms, table, lanes, has_intercept)
        self._steps, self._products = steps, np.zeros((2, table.shape[1]))
        """For each lane: the sum of the derivatives times the nudges, and that of their sizes."""

    def add(self, slab: Slab) -> None:
        super().add(slab.reweighed(slab.facts.weights * slab.chances))

    def _differentiate(self, part: Slab, scores: np.ndarray, sums: Sums) -> None:
        if self._steps is None:
            super()._differentiate(part, scores, sums)
            return
        nudges = part.scores(self._steps)
        nudges += self._steps[-1]
        nudges /= part.chances[:, None]
        scores += nudges
        super()._differentiate(part, scores, sums)
        nudges *= scores
        self._products += np.ones(part.rows) @ nudges, np.ones(part.rows) @ np.abs(nudges)

    def merge(self, other: Self) -> None:
        super().merge(other)
        self._products += other._products

    def of_fit(self, fit: int, training: Training) -> Found:
        outputs = self._terms.outputs
        product, size = self._products[:, fit * outputs : (fit + 1) * outputs].sum(1).tolist()
        return super().of_fit(fit, training)._replace(nudge_gap=-product, nudge_size=size)


class _Search:
    """One fit's search for the step whose nudges prove its best point."""

    def __init__(self, fit: Iterate, whole: Found, sample: Found) -> None:
        """Both were found at that point without nudges: in all the rows, and in the sample's."""
        others = whole.plus(sample, -1.0)
        # One sampled row may be nearly all of Pearson's sum, so that the difference is rounding.
        pearson = others.sums.pearson + ROUNDING_OF_SUMS * whole.sums.pearson
        self._others = others._replace(sums=others.sums._replace(pearson=pearson))
        self.fit, self._sample_loss = fit, sample.loss
        self._before, self._after = fit.best[1], fit.trial[1]
        self._correlations = whole.correlations.ravel()[fit.best[0]]
        self._secants, self._gain = list[Secant](), math.inf
        self.goes_on = True

    @property
    def step(self) -> Point:
        """The one to try next."""
        return Point(self.fit.member, (self.fit.best[0], self._after - self.fit.best[1]))

    def advance(self, nudged: Found, is_solved: IsSolved) -> None:
        """Take in what that step does to the sample. Then end, or choose a better one."""
        cost = max(self._sample_loss - nudged.loss + nudged.nudge_gap, 0.0)
        cost += ROUNDING_OF_SUMS * self._sample_loss
        fit, found = self.fit, self._others.plus(nudged)._replace(nudge_gap=cost)
        standing = fit.standing._replace(gap=fit.measure(found, fit.best).gap)
        if is_solved(fit, standing):
            fit.is_solved, fit.trial, fit.standing = True, fit.best, standing
        self.goes_on = not fit.is_solved and is_solved(fit, standing._replace(gap=cost))
        if self.goes_on:
            self._choose_step(found.correlations.ravel()[fit.best[0]])

    def _choose_step(self, correlations: np.ndarray) -> None:
        step, fall = self._after - self._before, self._correlations - correlations
        self._secants.append(Secant(self.fit.best[0], step, fall))
        self._before, self._correlations, earlier = self._after, correlations, self._gain
        self._after, self._gain = self.fit.model_minimum(self._before, correlations, self._secants)
        self.goes_on = 0 < _LEAST_PROGRESS * self._gain < earlier


def nudge(
    fits: Sequence[Iterate],
    wholes: Iterable[Found],
    sample: SlabsInMemory,
    tables: Tables,
    models: Models,
    is_solved: IsSolved,
) -> None:
    """Try to prove the fits' best points, given what a pass has found there in all the rows."""

    def evaluate(fits: Sequence[Iterate], steps: np.ndarray | None) -> list[Found]:
        points = [Point(fit.member, fit.best) for fit in fits]
        found = sample.gather(tables.evaluation(points, functools.partial(_Nudged, steps)))
        return [found.of_fit(k, fit.member.training) for k, fit in enumerate(fits)]

    busy = list(map(_Search, fits, wholes, evaluate(fits, None)))
    while busy:
        nudged = evaluate([one.fit for one in busy], tables.of([one.step for one in busy]))
        pairs = list(zip(busy, nudged, strict=True))
        models.map(lambda pair: pair[0].advance(pair[1], is_solved), pairs)
        busy = [one for one in busy if one.goes_on]
