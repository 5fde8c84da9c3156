"""Take many fits a pass further, on a problem's rows or on a sample of them."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, cast

import numpy as np

from pcdm_ooc.machine.threads import spans
from pcdm_ooc.matrices.pieces import NO_NONZEROS, Piece, joined
from pcdm_ooc.objectives.penalties import SparsePenalty
from pcdm_ooc.solvers.base import Traits
from pcdm_ooc.solvers.slabs.evaluation import EvaluationByFolds, Found
from pcdm_ooc.solvers.slabs.hessian import ROWS_A_NONZERO, Member, Task
from pcdm_ooc.solvers.slabs.iterate import IsSolved, Iterate
from pcdm_ooc.solvers.slabs.models import Models, bytes_of
from pcdm_ooc.solvers.slabs.nudging import nudge
from pcdm_ooc.solvers.slabs.points import Point, Tables
from pcdm_ooc.solvers.slabs.reading import Several, SlabsInMemory, Source

MOST_LANES = 256
"""With more, a pass would be all arithmetic, and its tables would leave the cache."""
USUAL_PASSES = 4
"""For a fit, from its start to its proof."""
_MOST_ROUGH_STEPS = 200
_LEAST_GAIN = 1e-12  # of the loss: the error after such a step of the intercepts is only rounding
_TURNS_TO_NUDGE = 4  # a nudged fit has more tables, so only some of the open ones have room

Findings = dict[Iterate, Callable[..., Found]]
"""For each fit: what gives a pass's findings at its point, in the rows of a `Training`."""


def least_bytes(size: int, cols: int, folds: int) -> int:
    """Return about what one fit needs, with the columns' moments, where x has `size` items."""
    return 96 * size + (64 + 48 * (folds + 1)) * cols


class Slabs(Traits):
    """The passes of one job."""

    name = "slabs"
    takes_joint_losses = True

    def __init__(self, task: Task, room: int) -> None:
        """`room` is the memory for the open fits, their Gram matrices included."""
        self.task, self.source, self.room, self.tables = task, task.source, room, Tables(task)
        self._sample = SlabsInMemory(task.sample, task.thread_pool, task.heartbeat, room)
        self._on_sample = dataclasses.replace(task, is_sample_all=True)

    def has_room_for(self, fits: Sequence[Iterate]) -> bool:
        """Return True if these fits can share a pass, and leave memory for their models."""
        lanes = len(fits) * self.task.terms.outputs
        return len(fits) == 1 or (
            lanes <= MOST_LANES and 2 * bytes_of(self.task, fits) <= self.room
        )

    def evaluate(self, points: Sequence[Point], needs_tiles: bool = True) -> Iterator[Found]:
        """Yield what one pass finds at each point. Without tiles, x counts as zero."""
        evaluation = self.source.gather(self.tables.evaluation(points), needs_tiles)
        return (evaluation.of_fit(k, point.member.training) for k, point in enumerate(points))

    def _findings(self, fits: Sequence[Iterate], source: Source | SlabsInMemory) -> Findings:
        """Make a pass at the trial points of the fits that follow no other."""
        leaders = list(dict.fromkeys(fit.leader for fit in fits if fit.leader))
        others = [fit for fit in fits if not (fit.leader or fit in leaders)]
        begins: list[Any] = [
            self.tables.evaluation([Point(fit.member, fit.trial) for fit in group])
            for group in (leaders, others)
            if group
        ]
        if leaders:
            parts = len(leaders[0].member.training.parts)
            begins[0] = functools.partial(EvaluationByFolds, begins[0], parts)
        has_x = any(fit.penalty or fit.trial[0][0] < self.task.size for fit in fits)
        tallies = source.gather(functools.partial(Several, begins), has_x).tallies
        return {
            fit: functools.partial(tally.of_fit, place)
            for group, tally in ((leaders, tallies[0]), (others, tallies[-1]))
            for place, fit in enumerate(group)
        }

    def advance(
        self,
        fits: Sequence[Iterate],
        is_solved: IsSolved = lambda *_: False,
        source: Source | SlabsInMemory | None = None,
    ) -> None:
        """Make a pass. Each fit is then solved, or has a new trial point, or still follows."""
        findings = self._findings(fits, source or self.source)
        models, improved = Models(self.task, self.room, fits), dict[Iterate, Piece]()

        def tell(fit: Iterate) -> None:
            found, fit.passes, point = findings[fit](fit.member.training), fit.passes + 1, fit.trial
            fit.is_solved = is_solved(fit, standing := fit.measure(found, point))
            if fit.is_solved:
                fit.accept(standing)
            else:
                fit.advance(found, standing, models.room)
            if fit.is_solved or fit.is_due:
                improved[fit] = point

        models.step(list(findings), tell)
        unsolved = (fit for fit in findings if fit in improved and not fit.is_solved)
        near = [fit for fit in unsolved if is_solved(fit, fit.nudged_standing)]
        for span in spans(len(near), len(fits) // _TURNS_TO_NUDGE + 1):
            wholes = (findings[fit](fit.member.training) for fit in near[span])
            nudge(near[span], wholes, self._sample, self.tables, models, is_solved)
        self._send_off([fit for fit in fits if fit.leader], improved, findings, models)

    def _send_off(
        self,
        followers: list[Iterate],
        improved: dict[Iterate, Piece],
        findings: Findings,
        models: Models,
    ) -> None:
        """Let each fold whose leader is near its solution take a Newton step from there."""

        def tell(fit: Iterate) -> None:
            leader, fit.leader = cast(Iterate, fit.leader), None
            fit.trial, found = improved[leader], findings[leader](fit.member.training)
            fit.advance(found, fit.measure(found, fit.trial), models.room)

        leaving = [f for f in followers if f.leader in improved and f.leader.is_near_solution]
        models.step(leaving, tell)
        for fit in leaving:  # it fills any gaps otherwise than its leader, so that was no measure
            fit.forget_measures()
        for fit in followers:
            if fit.leader and fit.leader.has_stalled:
                fit.leader = None

    def intercepts_alone(
        self, members: Sequence[Member], is_exact: bool, x: Piece = NO_NONZEROS
    ) -> list[Piece]:
        """Return each one's best point with that x: on the sample, or if it `is_exact` on all."""
        task = self.task
        places = task.size + np.arange(task.terms.outputs * task.has_intercept)
        points = [joined([x, (places, np.zeros(len(places)))])] * len(members)
        sources = [self._sample] * bool(self.task.sample_rows) + [self.source] * is_exact
        for source in sources * task.has_intercept:
            pairs = zip(members, points, strict=True)
            busy = fits = [Iterate(self._on_sample, m, None, p) for m, p in pairs]
            for _ in range(_MOST_ROUGH_STEPS):
                self.advance(busy, source=source)
                busy = [fit for fit in busy if fit.gain > _LEAST_GAIN * fit.standing.scale]
                if not (busy := [fit for fit in busy if not fit.has_stalled]):
                    break
            points = [fit.best if fit.has_stalled else fit.trial for fit in fits]
        return points

    def guesses(
        self, member: Member, start: Piece, penalties: Iterable[SparsePenalty]
    ) -> Iterator[Piece]:
        """Yield the sample's solution under each penalty in turn, for as long as it is of use."""
        fit = Iterate(self._on_sample, member, None, start)
        most = self.task.sample_rows / ROWS_A_NONZERO
        for penalty in penalties:
            if most < (1 if penalty.threshold else self.task.size):
                return
            fit.turn_to(penalty)
            for _ in range(_MOST_ROUGH_STEPS):
                self.advance([fit], source=self._sample)
                if fit.has_stalled or (nonzeros := np.count_nonzero(fit.trial[1])) > most:
                    return
                # A smaller gain is lost in the sample's own error.
                if (
                    fit.gain
                    <= fit.standing.scale * min(nonzeros / self.task.sample_rows, 0.01) / 10
                ):
                    break
            is_kept = (fit.trial[1] != 0) | (fit.trial[0] >= self.task.size)
            yield fit.trial[0][is_kept], fit.trial[1][is_kept]
