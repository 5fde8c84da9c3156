"""One fit's Newton iteration, which is told what each pass finds and proposes the next point."""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from pcdm_ooc.matrices.pieces import Piece, dense_from
from pcdm_ooc.matrices.products import EPSILON, dot
from pcdm_ooc.objectives.penalties import SparsePenalty, total_penalty, total_penalty_difference
from pcdm_ooc.objectives.penalties.group import touched_blocks
from pcdm_ooc.solvers.inner.gram_sampling import STALE
from pcdm_ooc.solvers.slabs.evaluation import Found, winsorised_gap
from pcdm_ooc.solvers.slabs.hessian import (
    CorrectedHessian,
    Curvature,
    Damping,
    Member,
    SampledHessian,
    Secant,
    Task,
    curvature_at,
)
from pcdm_ooc.solvers.slabs.newton_step import newton_step
from pcdm_ooc.solvers.slabs.reading import SlabsInMemory

MOST_SECANTS = 10
NUDGES = 5
"""Evaluations of the sample, in a usual proof by nudges."""
BYTES_A_PAIR = 24
"""Of a model's coordinates: the sampled Gram matrix, the corrected one, and its factor."""
_FIRST_DAMPING, _LEAST_DAMPING = Damping(1e-4, 1e-8), 1e-16
_FEWEST_COORDINATES = 128  # fewer cost no less
_PLAIN_DIFFERENCE = 1e-9  # of the loss: a smaller change is lost in the rounding of its sum
_INFLATION = 0.3  # of what even chances would give, since the rows of rare columns have better
_MOST_RETREATS = 5  # then a start has nothing left to offer
_SLOW = 12  # passes, which show that the sample lacks something that matters
_PASSES_A_HESSIAN = 3  # from then on, since a few rows may change it much
_PATIENCE = 15  # passes that lower neither F nor the gap


class Room(NamedTuple):
    """What one fit's model may take."""

    gram_size: int
    """The most coordinates of a Gram matrix."""
    kept_bytes: int
    """The most that a Hessian may take, to be kept for the next pass."""


class Standing(NamedTuple):
    """The measures of a point."""

    objective: float
    gap: float
    scale: float
    """What the gap is measured against: F, or more than that where wild rows swell the gap too."""


class Refuge(NamedTuple):
    """The model without features, and its loss on all the rows."""

    point: Piece
    loss: float


IsSolved = Callable[["Iterate", Standing], bool]


class Iterate:
    """A point lists x's coordinates and then the intercepts'. Some of its values are 0."""

    def __init__(
        self, task: Task, member: Member, penalty: SparsePenalty | None, start: Piece
    ) -> None:
        """Without a penalty, x is held and only the intercepts move."""
        self._task, self.member, self.penalty = task, member, penalty
        self.best = self.trial = start
        """The point with the least F so far, and the one for the next pass."""
        self.standing = Standing(math.inf, math.inf, 0.0)
        """That of the best point."""
        self.gain = math.inf
        """How much the model expects of the step to the trial point."""
        self.passes, self._idle_passes, self._least_gap = 0, 0, math.inf
        self.is_solved = self.is_due = False
        """It is due from when a pass has found a better point until it has proposed the next."""
        self.leader: Iterate | None = None
        """The fit to all the rows that a fold follows, at no cost, until that is nearly solved."""
        self.refuge: Refuge | None = None
        """What a start retreats towards, if a row that the sample lacks makes its loss explode."""
        self._loss, self._correlations = math.inf, np.empty(0)
        self._secants: list[Secant] = []
        self._hessian: SampledHessian | None = None
        self._damping, self._drift, self._total_curvature = _FIRST_DAMPING, 0.0, 1.0

    def turn_to(self, penalty: SparsePenalty) -> None:
        """Go on from the trial point under another penalty, with what is known of the Hessian."""
        self.penalty, self.best = penalty, self.trial
        self.forget_measures()

    def forget_measures(self) -> None:
        """Take any finite F at the trial point as the best so far."""
        self._loss = self._least_gap = math.inf
        self.passes, self._idle_passes, self._secants = 0, 0, []

    @property
    def has_stalled(self) -> bool:
        return self._idle_passes > _PATIENCE or not np.isfinite(self.trial[1]).all()

    @property
    def is_near_solution(self) -> bool:
        """Whether the best point is about as near to it as the solutions of the folds are."""
        share = int(np.count_nonzero(self.best[1])) / self._task.rows
        return self.is_solved or self.gain <= share * self.standing.scale

    @property
    def _has_hessian(self) -> bool:
        """Whether the latest one was kept, and is still near enough to serve."""
        return self._hessian is not None and self._drift <= STALE

    def _penalty_on(self, numbers: np.ndarray) -> tuple[SparsePenalty | None, int]:
        """Return the penalty of those that belong to x, if they may move; and their count."""
        size = int(numbers.searchsorted(self._task.size))
        return (self.penalty.for_columns(numbers[:size]) if size and self.penalty else None), size

    def measure(self, found: Found, point: Piece) -> Standing:
        """Return the measures of a point, from what was found there."""
        if (penalty := self.penalty) is None:
            return Standing(found.loss, math.inf, found.loss)
        task, training = self._task, self.member.training
        x = dense_from([point], task.size + task.terms.outputs)[: task.size]
        gap = winsorised_gap(task.terms, penalty, x, found, training, task.has_intercept)
        clipped, rest = float(found.sums.value), total_penalty(penalty, x)
        # Scaling the dual point down costs a share of the whole loss, not of the winsorised one.
        factor = found.loss / clipped if found.loss > clipped > 0 else 1.0
        objective = found.loss + found.constant + rest
        return Standing(objective, factor * gap, min(factor * (clipped + rest), objective))

    def accept(self, standing: Standing) -> None:
        """Make the trial point the best."""
        self.best, self.standing = self.trial, standing

    def advance(self, found: Found, standing: Standing, room: Room) -> None:
        """Take in what a pass has found at the trial point. `propose` must follow."""
        (numbers, point), self._idle_passes = self.trial, self._idle_passes + 1
        correlations, rise = found.correlations.ravel()[numbers], -math.inf
        if self._loss < math.inf:
            rise = self._note_step(point - self.best[1], found.loss, correlations)
        is_worse = self.refuge and found.loss > 2 * self.refuge.loss
        if (is_worse or not math.isfinite(standing.objective)) and self._loss == math.inf:
            self._retreat()
        elif not (rise <= 0 and math.isfinite(standing.objective)):
            self._go_back(rise)
        else:
            if standing.gap < self._least_gap or rise < -16 * EPSILON * found.loss:
                self._idle_passes, self._least_gap = 0, min(standing.gap, self._least_gap)
            self._loss, self._damping = found.loss, self._damped(0.3)
            self.accept(standing)
            self._choose_coordinates(found, room)
            self._correlations = found.correlations.ravel()[self.best[0]]
            self.is_due = True

    def _retreat(self) -> None:
        """Give up a start that is far worse than no features at all."""
        if self.trial is not self.best:
            self.trial = self.best
        elif not self.refuge:
            self.trial = self.best[0], np.full(len(self.best[0]), np.nan)
        else:
            size = self._task.size + self._task.terms.outputs
            safe, start = dense_from([self.refuge.point], size), dense_from([self.best], size)
            numbers = np.union1d(self.refuge.point[0], self.best[0])
            if self._idle_passes > _MOST_RETREATS:
                start, self.refuge = safe, None
            self.best = self.trial = numbers, (safe + (start - safe) / 4)[numbers]
            self._hessian = None

    def _damped(self, factor: float) -> Damping:
        return Damping(*(min(max(factor * share, _LEAST_DAMPING), 1.0) for share in self._damping))

    def _penalty_rise(self, point: np.ndarray, step: np.ndarray) -> float:
        penalty, size = self._penalty_on(self.best[0])
        return total_penalty_difference(penalty, point[:size], step[:size]) if penalty else 0.0

    def _note_step(self, step: np.ndarray, loss: float, correlations: np.ndarray) -> float:
        """Learn the curvature along the step to the trial point. Return how much F rose."""
        fall, terms = self._correlations - correlations, self._task.terms
        if math.isfinite(bend := dot(step, fall)):
            self._secants = [*self._secants[1 - MOST_SECANTS :], Secant(self.best[0], step, fall)]
            if not terms.loss.is_quadratic:
                scale = getattr(terms.loss, "residual_scale", 1.0)
                self._drift += math.sqrt(max(bend, 0.0) / self._total_curvature) / scale
        rise = loss - self._loss
        if abs(rise) <= _PLAIN_DIFFERENCE * self._loss:
            rise = -dot(step, self._correlations + correlations) / 2
        return rise + self._penalty_rise(self.best[1], step)

    def _go_back(self, rise: float) -> None:
        """Try a part of a step that raised F, where a parabola has its minimum."""
        (numbers, best), step = self.best, self.trial[1] - self.best[1]
        slope = self._penalty_rise(best, step) - dot(step, self._correlations)
        fraction = -slope / (2 * (rise - slope)) if slope < 0 < rise < math.inf else 0.0
        fraction = min(max(fraction, 0.1), 0.5)
        if fraction == 0.1:  # so far off, the loss is not like its model
            self._secants, self._hessian = self._secants[:-1], None
        self.trial, self._damping = (numbers, best + fraction * step), self._damped(1 / fraction**2)
        self._idle_passes -= rise > _PLAIN_DIFFERENCE * self._loss or math.isnan(rise)

    def _choose_coordinates(self, found: Found, room: Room) -> None:
        """Have the support, the columns that should leave zero, and some that nearly should."""
        task, penalty, numbers = self._task, self.penalty, self.best[0]
        point = dense_from([self.best], task.size + task.terms.outputs)
        is_held = np.zeros(len(point), bool)
        is_held[numbers], is_held[task.size :] = True, task.has_intercept
        if penalty and penalty.threshold:
            is_held[: task.size] = self._sparse_choice(found, point, is_held[: task.size], room)
        elif penalty:
            is_held[: task.size] = True
        if not np.array_equal(chosen := np.flatnonzero(is_held), numbers):
            self.best, self._hessian = (chosen, point[chosen]), None
            self._secants = [kept for old in self._secants if (kept := old.within(is_held))]

    def _sparse_choice(
        self, found: Found, point: np.ndarray, is_held: np.ndarray, room: Room
    ) -> np.ndarray:
        penalty = cast(SparsePenalty, self.penalty)
        task, starts = self._task, penalty.group_starts
        norms = penalty.dual_norms(found.centred(self.member.training, task.has_intercept))
        norms[is_used := touched_blocks(starts, point[: task.size] != 0)] = np.inf
        used, wanted = int(is_used.sum()), int((norms > penalty.threshold).sum())
        needed = min(wanted, 2 * used + _FEWEST_COORDINATES)
        count = max(needed + needed // 8, _FEWEST_COORDINATES)
        limit = room.gram_size - task.terms.outputs
        if used + min(needed - used, used // 16 + 1) <= limit:
            count = min(count, limit)
        lacks_none = is_held[norms > penalty.threshold].all() and (is_held >= is_used).all()
        is_modest = np.count_nonzero(is_held) <= (limit if count <= limit else math.inf)
        if self._has_hessian and lacks_none and is_modest:
            return is_held
        if (2 * count >= task.size and task.size <= limit) or count >= task.size:
            return np.ones(task.size, bool)
        is_chosen = np.zeros(task.size, bool)
        is_chosen[np.argpartition(norms, -count)[-count:]] = True
        for secant in reversed(self._secants):  # so that they still serve
            moved = secant.numbers[(secant.step != 0) & (secant.numbers < task.size)]
            size = np.count_nonzero(is_chosen) + np.count_nonzero(~is_chosen[moved])
            if size <= min(count + count // 4, limit if count <= limit else math.inf):
                is_chosen[moved] = True
        return touched_blocks(starts, is_chosen)

    def needs_a_pass(self, room: Room) -> bool:
        """Return True if `propose` should be given its `curvature` in all the rows."""
        task, size = self._task, len(self.best[0])
        if not self.is_due or size > room.gram_size:
            return False
        if self.passes >= _SLOW and not task.is_sample_all and 8 * size**2 <= room.kept_bytes:
            return not self._has_hessian or self.passes % _PASSES_A_HESSIAN == 0
        return not self._has_hessian and task.outgrows_sample(self.best)

    def curvature(self, is_gram: bool = True) -> Callable[[], Curvature]:
        """Return what begins a tally for a new Hessian. The old one goes."""
        self._hessian = None
        return curvature_at(self._task.terms, self.member, self.best, self._damping, is_gram)

    def _renewed_hessian(self, room: Room, found: Curvature | None) -> SampledHessian:
        task, numbers, is_exact = self._task, self.best[0], found is not None
        if found is None:
            memory = BYTES_A_PAIR * room.gram_size**2
            sample = SlabsInMemory(task.sample, task.thread_pool, task.heartbeat, memory)
            found = sample.gather(self.curvature(len(numbers) <= room.gram_size))
        hessian = SampledHessian(task, self.member, numbers, self._damping, found, is_exact)
        self._secants = self._secants[-1:] if self._drift > 1 else self._secants
        self._total_curvature, self._drift = hessian.total or 1.0, 0.0
        return hessian

    def propose(self, room: Room, found: Curvature | None = None) -> None:
        """Choose the next trial point, unless there is one."""
        (numbers, point), is_due, self.is_due = self.best, self.is_due, False
        if not is_due:
            return
        if not len(numbers):
            self.trial, self.gain = self.best, 0.0
            return
        if not (self._hessian and self._has_hessian):
            self._hessian = self._renewed_hessian(room, found)
        after, self.gain = self.model_minimum(point, self._correlations, self._secants)
        self.trial = numbers, after
        if self._hessian.nbytes > room.kept_bytes:
            self._hessian = None

    def model_minimum(
        self, point: np.ndarray, correlations: np.ndarray, secants: list[Secant]
    ) -> tuple[np.ndarray, float]:
        """Return where a Newton step leads in the best point's coordinates, and its gain."""
        assert self._hessian
        hessian = CorrectedHessian(self._hessian, self.best[0], secants)
        penalty, size = self._penalty_on(self.best[0])
        after = newton_step(hessian, penalty, point, correlations, size, self._task.heartbeat)
        step = after - point
        return after, (dot(step, correlations) - self._penalty_rise(point, step)) / 2

    @property
    def nudged_standing(self) -> Standing:
        """About what nudges would prove of the best point, if they would cost less than a pass."""
        hessian, task = self._hessian, self._task
        is_cheap = hessian and hessian.gram is not None and NUDGES * task.sample_rows <= task.rows
        if not is_cheap or task.outgrows_sample(self.best):
            return self.standing
        inflation = _INFLATION * task.rows / (task.sample_rows or 1)
        return self.standing._replace(gap=inflation * self.gain)
