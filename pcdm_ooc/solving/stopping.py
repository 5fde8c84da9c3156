"""When a run has converged, stalled or diverged, and when a duality gap is worth its pass."""

import math
from typing import NamedTuple

from pcdm_ooc.checkpointing.history import Row
from pcdm_ooc.errors import InputError
from pcdm_ooc.options.declared import Options

DEFAULT_TOL, DEFAULT_TARGET = 1e-6, 1e-13
_MOST_ROUNDS_WITHOUT_GAP = 20
_LEAST_PASS_SHARE = 0.5  # or a method could seem to stall for want of the columns that a gap finds
_DIVERGED_GROWTH = 1e12
_ROUNDS_FOR_SUPPORT = 20
_FIRST_MILESTONE = 256  # epochs and rounds; each later one is at twice as many
HOPELESS_EPOCHS = 100_000


class StoppingRule:
    """Gap <= tol * objective, F(x) - F* <= target, or both."""

    def __init__(self, options: Options, support: int | None, is_dual: bool = False) -> None:
        """`support` counts the nonzeros of the optimum, where that is known."""
        self.tol, self.target, self._support = options.tol, options.target, support
        self.exact_fit = 0.0
        """An F this small counts as 0. Where F* is 0, no gap is ever small against F."""
        self.caution = 1.0
        """What a sweep's estimate of the gap is multiplied by, once a proof has belied it."""
        self.ceiling = math.inf
        """The most of F that a method's gap is measured against, where wild rows swell F."""
        self._rounds_met, self._is_dual = 0, is_dual
        if self.target is not None and support is None:
            raise InputError(
                "--target needs a known optimum, which only a generated problem has, and only at "
                "its own lambda, loss and penalty: use --tol"
            )
        if self.tol is None and self.target is None:
            self.tol, self.target = (
                (None, DEFAULT_TARGET) if support is not None else (DEFAULT_TOL, None)
            )

    def gap_allowed(self, objective: float) -> float:
        """Return the most that --tol lets a proved gap be."""
        if self.tol is None:
            return math.inf
        return self.exact_fit if 0 <= objective <= self.exact_fit else self.tol * abs(objective)

    def gap_wanted(self, objective: float) -> float:
        """Return a method's gap that is sure to meet the rule."""
        by_tol = math.inf if self.tol is None else self.tol * self._scale(objective) / self.caution
        return by_tol if self.target is None else min(by_tol, self.target)

    def _scale(self, objective: float) -> float:
        return min(abs(objective), self.ceiling)

    def target_is_met(self, row: Row) -> bool:
        return self.target is None or row.suboptimality <= self.target

    def fits_exactly(self, row: Row) -> bool:
        """Return True if F counts as 0. A dual's row has minus its value in the place of F."""
        value = row.duality_gap - row.objective if self._is_dual else row.objective
        return 0 <= value < self.exact_fit

    def is_met(self, row: Row) -> bool:
        gap = self.caution * row.duality_gap
        gap_is_met = self.tol is None or gap <= self.tol * self._scale(row.objective) < math.inf
        is_certain = not math.isnan(row.duality_gap)
        return (gap_is_met or self.fits_exactly(row)) and self.target_is_met(row) and is_certain

    def waits_for_support(self, row: Row) -> bool:
        """Return True while a stray nonzero is left that is too small for the target to see."""
        if self._support is None or self.target is None or self.target > DEFAULT_TARGET:
            return False
        self._rounds_met += 1
        return row.nonzeros > self._support and self._rounds_met <= _ROUNDS_FOR_SUPPORT

    def fraction_done(self, first: Row, row: Row) -> float:
        """Return the progress on a logarithmic scale, where linear convergence is steady."""
        start, now, goal = (
            (first.objective, row.duality_gap, self.gap_wanted(row.objective))
            if self.target is None
            else (first.suboptimality, row.suboptimality, self.target)
        )
        if not (0 < goal < start < math.inf and 0 < now < start):
            return 0.0
        span = math.log(start) - math.log(goal)
        return min((math.log(start) - math.log(now)) / span, 1.0) if span else 1.0


class _Milestone(NamedTuple):
    effort: float
    gap: float
    height: float


class Trend:
    """Watches the measures round by round."""

    def __init__(self, rule: StoppingRule) -> None:
        self._rule = rule
        self.rounds = self._gap_round = 0
        self._first = self._latest = self._best = self._best_gap = self._best_objective = math.inf
        self.idle_rounds = 0
        self._first_epoch = self.epochs = 0.0
        self._milestones: list[_Milestone] = []
        self.epochs_to_go = 0.0
        """A projection, from the pace between the last milestones."""

    def gap_is_due(self, row: Row, height: float, is_predicted: bool, pass_share: float) -> bool:
        """Return True if a gap is worth its pass, of which a round reads that share.

        If it `is_predicted`, the method finds it.
        """
        if not self._rule.target_is_met(row):
            return False
        waited = self.rounds - self._gap_round
        if (
            self._rule.tol is None
            or self._rule.fits_exactly(row)
            or waited * max(pass_share, _LEAST_PASS_SHARE) >= _MOST_ROUNDS_WITHOUT_GAP
        ):
            return True
        # The gap is at least what the next round will gain.
        is_near = self._latest - height <= self._rule.gap_wanted(row.objective)
        return is_near and not is_predicted and waited >= max(2, self.rounds // 8)

    def note(self, row: Row, height: float) -> None:
        """Record a round. `height` is F less any constant whose rounding would hide its fall."""
        self._latest = height
        if self.rounds == 0:
            # A dual starts at 0, but for rounding. Its gap then gives the scale.
            gap = row.duality_gap if math.isfinite(row.duality_gap) else 0.0
            self._first = max(row.objective, gap) if row.objective > 0 else math.inf
            self._first_epoch = row.epoch
        improved = self._latest < self._best or row.duality_gap < self._best_gap
        # The winsorised F rises while x moves towards a wild row, but F itself falls.
        improved |= row.objective < self._best_objective
        self._best_objective = min(self._best_objective, row.objective)
        self.idle_rounds = 0 if improved else self.idle_rounds + 1
        self._best = min(self._best, self._latest)
        if not math.isnan(row.duality_gap):
            self._best_gap, self._gap_round = min(self._best_gap, row.duality_gap), self.rounds
        self.rounds, self.epochs = self.rounds + 1, row.epoch - self._first_epoch
        effort, passed = self.epochs + self.rounds, self._milestones
        if effort >= (2 * passed[-1].effort if passed else _FIRST_MILESTONE):
            is_target_met = self._rule.target_is_met(row)
            gap = self._best_gap if is_target_met else self._best
            passed.append(_Milestone(effort, gap, self._best))
            # Progress comes in bursts, so one slow stretch is not enough to give up on.
            goal = self._rule.gap_wanted(row.objective)
            self.epochs_to_go = min(
                self._projection(milestones, goal) for milestones in (passed, passed[:-1])
            )

    def start_afresh(self) -> None:
        """Forget the pace so far, once heights and gaps have been put on another scale."""
        self._latest = self._best = self._best_gap = math.inf
        self.idle_rounds, self._milestones, self.epochs_to_go = 0, [], 0.0

    @staticmethod
    def _projection(milestones: list[_Milestone], goal: float) -> float:
        """Return the epochs to go, by the fall of the gap or, since that can lag, of F's gains."""
        if len(milestones) < 3:
            return 0.0
        first, second, last = milestones[-3:]
        if not 0 < goal < last.gap:
            return 0.0
        span = last.effort - second.effort
        gain = (second.height - last.height) / span
        gain_before = (first.height - second.height) / (second.effort - first.effort)
        fall = max(1.0, second.gap / last.gap, gain_before / gain if gain > 0 else 1.0)
        return span * math.log(last.gap / goal) / math.log(fall) if fall > 1 else math.inf

    def has_diverged(self, row: Row) -> bool:
        return not (
            math.isfinite(row.objective) and row.objective <= _DIVERGED_GROWTH * self._first
        )
