"""Where each fit of the method `slabs` starts: from its own x, a neighbour's, or the sample's."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple, cast

from pcdm_ooc.checkpointing.fits import Fit
from pcdm_ooc.matrices.pieces import Piece, joined
from pcdm_ooc.solvers.slabs.hessian import Member
from pcdm_ooc.solvers.slabs.iterate import Iterate, Refuge
from pcdm_ooc.solvers.slabs.points import Point
from pcdm_ooc.solving.by_slabs import BySlabs
from pcdm_ooc.solving.driver import Driver
from pcdm_ooc.solving.starts import feasible_x

GUESSED = "guessed"
"""The status of a fit that the user gave as a start. It has no intercept of use."""
ENDED = "converged", "stalled"
_NEAR = 0.5  # a relative gap: the step from there finds most of the support


class Key(NamedTuple):
    """Names a fit."""

    step: int
    fold: int | None
    label: float | None

    @classmethod
    def of(cls, fit: Fit) -> "Key":
        return cls(fit.step, fit.fold, fit.label)


class SlabStarts:
    """Begins fits, and sees those that are `open`, and those whose x is `known`."""

    def __init__(
        self, driver: Driver, open: Mapping[Key, Iterate], known: Mapping[Key, Fit]
    ) -> None:
        self._driver, self._slabs = driver, cast(BySlabs, driver.slabs)
        self._method, self._open, self._known = self._slabs.method, open, known
        self._empty_models: dict[float | None, Piece] = {}
        self._largest_lams: dict[float | None, float] = {}
        self._refuge: Refuge | None = None
        self.turn_to([])

    def turn_to(self, lams: list[float]) -> None:
        """Take these as the lambdas that the steps stand for."""
        self._lams = lams
        self._guessers: dict[float | None, Iterator[tuple[int, Piece]]] = {}
        self._guesses: dict[float | None, tuple[int, Piece]] = {}

    def largest_lam(self, labels: list[float | None]) -> float:
        """Return the least lambda that leaves every class's x at zero."""
        members = [self._slabs.member(None, label) for label in labels]
        empty = self._method.intercepts_alone(members, is_exact=True)
        findings = self._method.evaluate(list(map(Point, members, empty)))
        for label, member, found in zip(labels, members, findings, strict=True):
            unit = self._slabs.penalty(member, 1.0)
            norms = unit.dual_norms(found.centred(member.training, self._method.task.has_intercept))
            largest = float(norms.max()) / unit.threshold
            self._largest_lams[label] = math.inf if math.isnan(largest) else largest
        self._empty_models = dict(zip(labels, empty, strict=True))
        return max(self._largest_lams.values())

    def feasible(self, fit: Fit) -> Fit:
        """Return it with x in the order of the groups, and within any bounds."""
        start, cols = self._driver.start, self._driver.problem.cols
        return dataclasses.replace(fit, pieces=lambda: feasible_x(start, cols, fit.pieces))

    def begin(self, key: Key) -> Iterate | None:
        """Return the fit, unless it should wait for a better start."""
        slabs, member = self._slabs, self._slabs.member(key.fold, key.label)
        if not (start := self._start_of(key, member)):
            return None
        penalty = slabs.penalty(member, self._lams[key.step])
        start = slabs.start_without_a_class(member, start)
        fit, whole = Iterate(self._method.task, member, penalty, start), key._replace(fold=None)
        if whole in self._open and self._open[whole].trial is start:
            fit.leader = self._open[whole]
        if not self._method.task.terms.loss.has_lipschitz:
            fit.refuge = self._refuge = self._refuge or self._measured_refuge()
        return fit

    def _measured_refuge(self) -> Refuge:
        member, empty = self._slabs.member(None, None), self.feasible(Fit(tuple, 0.0))
        point = self._empty_models.get(None) or self._with_best_intercepts(member, empty)
        has_x = bool((point[0] < self._method.task.size).any())
        return Refuge(point, next(self._method.evaluate([Point(member, point)], has_x)).loss)

    def _start_of(self, key: Key, member: Member) -> Piece | None:
        """Return the best guess at hand: its own, that of all the rows, or the sample's."""
        if (own := self._known.get(key)) and own.status != GUESSED:
            return self._slabs.point_of(own)
        if self._lams[key.step] >= self._largest_lams.get(key.label, math.inf):
            return self._empty_models[key.label]
        if own:
            return self._with_best_intercepts(member, own)
        if key.fold is not None and (whole := self._nearly_solved(key.step, key.label)):
            return whole
        if key.label not in self._guessers:
            self._guessers[key.label] = self._guesser(key)
            self._guesses[key.label] = next(self._guessers[key.label])
        while self._guesses[key.label][0] < key.step:
            if not (guess := next(self._guessers[key.label], None)):
                return self._start_beyond_sample(key)
            self._guesses[key.label] = guess
        return self._guesses[key.label][1]

    def _start_beyond_sample(self, key: Key) -> Piece | None:
        """From far off, a sparse fit would take in many columns that it does not need."""
        previous = self._nearly_solved(key.step - 1, key.label)
        must_wait = Key(key.step - 1, None, key.label) in self._open
        if previous or (must_wait and self._driver.start.options.is_sparse):
            return previous
        return self._guesses[key.label][1]

    def _nearly_solved(self, step: int, label: float | None) -> Piece | None:
        if not (fit := self._open.get(Key(step, None, label))):
            return self._finished(step, label)
        is_near = fit.standing.gap <= _NEAR * fit.standing.scale
        return self._slabs.point_of(self._slabs.fit_at(fit.trial)) if is_near else None

    def _with_best_intercepts(self, member: Member, guess: Fit) -> Piece:
        x = joined(guess.pieces())
        return self._method.intercepts_alone([member], False, x)[0]

    def _finished(self, step: int, label: float | None) -> Piece | None:
        """Return the point of that fit to all the rows, if it has ended."""
        series, key = self._driver.start.series, Key(step, None, label)
        if key in self._known and self._known[key].status in ENDED:
            return self._slabs.point_of(self._known[key])
        for fit in series.fits if series else ():
            if Key.of(fit) == key:
                return self._slabs.point_of(self.feasible(fit))
        return None

    def _guesser(self, first: Key) -> Iterator[tuple[int, Piece]]:
        """Return a start for the steps before that one, and then the sample's solution at each."""
        slabs, member = self._slabs, self._slabs.member(None, first.label)
        start = self._finished(first.step - 1, first.label) or self._empty_models.get(first.label)
        start = start or self._with_best_intercepts(member, self.feasible(Fit(tuple, 0.0)))
        penalties = (slabs.penalty(member, lam) for lam in self._lams[first.step :])
        guesses = itertools.chain([start], self._method.guesses(member, start, penalties))
        return enumerate(guesses, first.step - 1)
