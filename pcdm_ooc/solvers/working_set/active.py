"""Solving on the pool, through subproblems on the support and the best other columns."""

import math
from collections.abc import Callable

import numpy as np

from pcdm_ooc.machine.pages import Scratch
from pcdm_ooc.matrices.pieces import NO_NONZEROS, Piece
from pcdm_ooc.objectives.gap import GapTerms
from pcdm_ooc.objectives.penalties import total_penalty
from pcdm_ooc.objectives.penalties.group import touched_blocks
from pcdm_ooc.solvers.base import Outgrown
from pcdm_ooc.solvers.column_cache import COLUMN_WEIGHT, weight_of
from pcdm_ooc.solvers.inner.model import InnerState
from pcdm_ooc.solvers.inner.subproblem import (
    BYTES_A_ROW,
    FINE_GAIN,
    GAP_MARGIN,
    ROUGH_GAIN,
    Subproblem,
)
from pcdm_ooc.solvers.ranking import about_best
from pcdm_ooc.solvers.subproblems import subproblem_class
from pcdm_ooc.solvers.working_set.dual_point import DualPoint
from pcdm_ooc.solvers.working_set.pool import Pool, best_within
from pcdm_ooc.solvers.working_set.scans import Scanner
from pcdm_ooc.solvers.workspace import Workspace

_FEWEST_NEWCOMERS = 512  # fewer cost less than the Python around a subproblem
_OVERFULL = 1.25  # nonzeros for each row: more than a rough solution strays above 1
_SETTLED_SHARE = 0.02  # with more violators than this for each nonzero, precision is wasted


class ActiveSet:
    """Keeps the pool's x and the workspace's residual in step with its subproblem."""

    def __init__(
        self,
        workspace: Workspace,
        state: InnerState,
        pool: Pool,
        scanner: Scanner,
        spare_bytes: int,
    ) -> None:
        self._workspace, self._state, self._setup, self._pool = workspace, state, state.setup, pool
        self._scanner, problem = scanner, workspace.problem
        entry_bytes = 2 * problem.entry_bytes
        self._capacity = problem.entries_in(spare_bytes - BYTES_A_ROW * problem.rows) // 2
        if not workspace.has_intercept:  # a subproblem then has only the rows that it touches
            self._capacity = max(self._capacity, int(spare_bytes // (entry_bytes + BYTES_A_ROW)))
        self.x: Piece = NO_NONZEROS
        """Ascending column numbers and their values, some of which are zero."""
        self.gap = math.inf
        """The duality gap within the pool."""
        self.is_pool_short = False
        """Whether the last scan found violators that the pool had no room for."""
        self.dual = DualPoint(workspace)
        self._pearson = 0.0 if workspace.loss.has_pearson_bound else math.inf
        """The latest chi-squared that a gap has needed, which is near enough to steer by."""
        self._work, self._room = 0.0, Scratch()

    def begin(self) -> None:
        """Take up the pool's x. The workspace's residual must be b."""
        workspace = self._workspace
        self._targets_loss = workspace.loss_value() if workspace.may_leave_out_rows else 0.0
        self._limits, self._rounds = workspace.limits, 0
        self._build(np.flatnonzero(self._pool.is_in_support()))
        self._take_targets()
        self._sub.rebuild_residual(self._targets)
        self._publish()
        self._look_at_pool()
        self.dual.mark()

    @property
    def changed_rows(self) -> np.ndarray | None:
        return self._sub.row_numbers

    @property
    def largest_correlation(self) -> float:
        return self._terms.largest_correlation

    @property
    def is_solved(self) -> bool:
        return self.gap <= self._wanted

    def solve(self, is_time_to_scan: Callable[[float, float], bool]) -> None:
        """Go on until the gap is as wanted, or `is_time_to_scan(gap, entries read)`."""
        self._work = 0.0
        self._follow_limits()
        while True:
            self._renew()
            try:
                self._sub.solve(self._gain(), self._excess)
                self._sub.rebuild_residual(self._targets)
            finally:
                self._publish()
            is_exact = self._sub.is_at_rounding
            self._look_at_pool()
            if not self._rounds:
                self._workspace.experience.first_choice_held = not self._has_violators_outside()
            self._rounds += 1
            if self.is_solved or self._state.is_spent:
                return
            if is_exact and not self._has_violators_outside():
                if self._setup.needs_certificate:
                    self.refine()
                return
            # A gap near F itself shows no progress, however far both have fallen.
            if is_time_to_scan(self.gap if self._relative_gap < 0.5 else math.inf, self._work):
                return
            self._workspace.heartbeat()

    def _follow_limits(self) -> None:
        """Value the other rows afresh, if the workspace has been winsorised since they were."""
        workspace, sub = self._workspace, self._sub
        if self._limits != workspace.limits:
            others = max(workspace.loss_value() - sub.loss_value(sub.residual), 0.0)
            self._targets_loss = others + sub.loss_value(self._targets)
            self._other_rows_loss, self._limits = others, workspace.limits

    def refine(self) -> None:
        """Certify with a dual point finer than the residual, if that gives a smaller gap."""
        plain_gap = self.gap
        self.dual.refine()
        self._look_at_pool()
        if not self.gap < plain_gap:
            self.dual.follow(self._sub)
            self._look_at_pool()

    def gap_given(self, largest_outside: float) -> float:
        """Return the whole problem's gap, from the largest correlation outside the pool."""
        terms = GapTerms.total([self._terms, GapTerms(largest_outside)])
        return self._gap(terms, self._workspace.loss_value())

    def take_distance_moved(self) -> float:
        """Return how far the dual point has moved since the last call."""
        distance = self.dual.distance_from_mark(self._targets)
        self.dual.mark()
        return distance

    def _gap(self, terms: GapTerms, loss_value: float) -> float:
        def pearson() -> float:
            self._pearson = self._workspace.pearson()
            return self._pearson

        return terms.gap(self._setup.objective, loss_value, self.dual.offset(), pearson)

    def _loss_value(self) -> float:
        """Return the loss roughly, as a difference: for steering, never for a certificate."""
        if self._sub.row_numbers is None:
            return self._workspace.loss_value()
        return self._other_rows_loss + self._sub.loss_value(self._sub.residual)

    def _value(self, loss_value: float) -> float:
        return loss_value + total_penalty(self._sub.objective.penalty, self._sub.x)

    def _gap_wanted(self, value: float) -> float:
        return GAP_MARGIN * self._setup.gap_wanted(value)

    def _excess(self, terms: GapTerms, loss_value: float) -> float:
        loss_value += self._other_rows_loss
        gap = terms.gap(self._setup.objective, loss_value, pearson=lambda: self._pearson)
        wanted = self._gap_wanted(self._value(loss_value))
        return gap / (self._aim * wanted) if wanted else math.inf if gap else 0.0

    @property
    def _aim(self) -> float:
        return self._sub.aim((self._sub.matrix.entries + 1) / (self._pool.weight + 1))

    def _gain(self) -> float:
        is_cheap_end = self._aim < ROUGH_GAIN and self.gap < 100 * self._wanted
        if self._is_growing and not is_cheap_end:
            return ROUGH_GAIN
        # The gap falls about as the square root of the moves.
        needed = self._aim * self._wanted / self.gap if self.gap > 0 else 1.0
        return max(FINE_GAIN, min(needed, 1.0) ** 2 * ROUGH_GAIN)

    def _has_violators_outside(self) -> bool:
        is_violator = self._pool.scores > 0
        is_violator[self._places] = False
        return bool(is_violator.any())

    def _next_columns(self) -> np.ndarray:
        """Return the places of the support and of the best scores, which at most double it."""
        pool, scores, is_chosen = self._pool, self._pool.scores, self._pool.is_in_support()
        support, violators = np.flatnonzero(is_chosen), int(np.count_nonzero(scores > 0))
        is_foreseen = self._workspace.experience.first_choice_held and not self._rounds
        is_settled = is_foreseen or violators <= max(len(support) * _SETTLED_SHARE, 1)
        self._is_growing = self.is_pool_short or not is_settled
        few = min(pool.count, len(self._workspace.residual)) // 64  # far cheaper than a look
        most = max(_FEWEST_NEWCOMERS, len(support), few)
        if len(support) > _OVERFULL * len(self._workspace.residual) and pool.penalty.is_polyhedral:
            # An optimum needs no more nonzeros than there are rows, so these must be thinned first.
            most, self._is_growing = 16, False
        count = min(most, 2 * violators + len(support) // 8 + 16)
        best = about_best(scores, 4 * most if self._state.stiffness.wants_columns else count)
        # Long columns are the nearest to mattering, but too dear to take on a mere chance.
        lengths, is_violator = pool.columns.lengths(best), scores[best] > 0
        needed = np.append(pool.columns.lengths(support), lengths[is_violator])
        is_chosen[best[is_violator | (lengths * len(needed) <= 2 * needed.sum())]] = True
        is_chosen = touched_blocks(pool.penalty.group_starts, is_chosen)
        if weight_of(pool.columns, np.flatnonzero(is_chosen)) > self._capacity:
            is_chosen[support], room = False, self._capacity - weight_of(pool.columns, support)
            others = np.flatnonzero(is_chosen)
            starts = pool.penalty.for_columns(others).group_starts
            fits = best_within(pool.columns.lengths(others), scores[others], room, starts)
            if violators and (10 * room < self._capacity or not fits.any()):
                raise Outgrown
            is_chosen[others], is_chosen[support] = fits, True
        return np.flatnonzero(is_chosen)

    def _renew(self) -> None:
        """Make the next subproblem from the support and the best scores."""
        places = self._next_columns()
        workspace, old_rows = self._workspace, self._sub.rows
        del self._sub
        self.dual.follow(None)
        self._build(places)
        if not (isinstance(old_rows, slice) and isinstance(self._sub.rows, slice)):
            workspace.residual[old_rows] = self._targets
            self._take_targets()
            self._sub.publish()

    def _build(self, places: np.ndarray) -> None:
        """Make a subproblem of the columns at these places, from the workspace's residual."""
        pool = self._pool
        if (weight := weight_of(pool.columns, places)) > self._capacity + COLUMN_WEIGHT:
            raise Outgrown
        if pool.is_whole and weight > 0.9 * pool.weight:  # a copy would cost more than it saved
            places, columns = pool.numbers, pool.columns
        else:
            places = places[np.argsort(pool.numbers[places], kind="stable")]
            columns = pool.columns.take(places, self._room, self._workspace.thread_pool)
        self._places = places
        self.x = numbers, x = pool.numbers[places], pool.x[places]
        penalty = self._setup.objective.penalty.for_columns(numbers)
        room = self._workspace.problem.bytes_of(self._capacity - weight)
        kind = subproblem_class(self._workspace)
        self._sub: Subproblem = kind(self._workspace, penalty, columns, x, self._state, room)
        self._sub.numbers = numbers if self._sub.row_numbers is None else None
        self.dual.follow(self._sub)

    def _take_targets(self) -> None:
        """Keep b in the subproblem's rows, while the workspace's residual is b."""
        self._targets = self._workspace.vectors.copy(self._workspace.residual[self._sub.rows])
        self._other_rows_loss = 0.0
        if self._sub.row_numbers is not None:
            self._other_rows_loss = max(self._targets_loss - self._sub.loss_value(self._targets), 0)

    def _publish(self) -> None:
        sub = self._sub
        self._pool.x[self._places] = sub.x
        sub.publish()
        self._workspace.is_consistent = True
        self._work += sub.matrix.work

    def _look_at_pool(self) -> None:
        """Score every column of the pool against the dual point, and work out the pool's gap."""
        workspace, pool, sub = self._workspace, self._pool, self._sub
        is_held, derivatives = pool.is_in_support(), workspace.derivatives()
        with self.dual.shown():
            largest = self._scanner.look(is_held, self.changed_rows)
        support, correlations = np.flatnonzero(is_held[self._places]), np.zeros(len(sub.x))
        values = self.dual.values if derivatives is workspace.residual else derivatives[sub.rows]
        correlations[support] = sub.matrix.correlate(support, values)
        self._terms = GapTerms.total([sub.gap_terms(correlations), GapTerms(largest)])
        value = self._value(loss_value := self._loss_value())
        self.gap, self._wanted = self._gap(self._terms, loss_value), self._gap_wanted(value)
        self._relative_gap = self.gap / abs(value) if value else 0.0
        self._work += pool.weight
        self._state.note_product(pool.penalty.block_count(pool.count))
        self._state.note_gap(self.gap)
        if len(support):
            self._state.stiffness.note_gap(self._relative_gap)
