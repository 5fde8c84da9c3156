"""Solving on the pool, through subproblems on the support and the best other columns."""

import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np

from pcdm_ooc.machine.pages import Scratch
from pcdm_ooc.machine.threads import aligned_spans, spans
from pcdm_ooc.matrices.pieces import NO_NONZEROS, Piece
from pcdm_ooc.objectives.gap import GapTerms
from pcdm_ooc.objectives.penalties import total_penalty
from pcdm_ooc.objectives.penalties.group import touched_blocks
from pcdm_ooc.objectives.products import dot
from pcdm_ooc.solvers.base import Outgrown
from pcdm_ooc.solvers.inner.descent import InnerState
from pcdm_ooc.solvers.inner.subproblem import Subproblem
from pcdm_ooc.solvers.working_set.pool import COLUMN_WEIGHT, Pool, best_within, weight_of
from pcdm_ooc.solvers.working_set.scores import score_columns
from pcdm_ooc.solvers.workspace import Workspace

_FEWEST_NEWCOMERS = 512
_NEWCOMER_SHARE = 1 / 64  # of the pool
_SETTLED_SHARE = 0.02  # with more violators than this for each nonzero, precision is wasted
_SAMPLE = 2048
_LEAST_GROWTH = 1.1  # a subproblem that cannot be this much larger than the support is outgrown
_ROUGH_GAIN, _FINE_GAIN = 0.03, 1e-5  # in a sweep's squared move, for one subproblem
_MARGIN = 0.7  # of the gap wanted, left for rounding and for the columns outside
_BYTES_A_ROW = 96  # a subproblem's vectors, and the sorting that finds its rows
_ENTRIES_A_PART = 1 << 20
_LARGEST_COPIED_SHARE = 0.9  # of a whole pool


class ActiveSet:
    """Keeps the pool's x and the workspace's residual in step with its subproblem."""

    def __init__(
        self, workspace: Workspace, state: InnerState, pool: Pool, spare_bytes: int
    ) -> None:
        self._workspace, self._state, self._setup, self._pool = workspace, state, state.setup, pool
        problem = workspace.problem
        entry_bytes = 2 * problem.entry_bytes
        self._capacity = (spare_bytes - _BYTES_A_ROW * problem.rows) // entry_bytes
        if not workspace.has_intercept:  # a subproblem then has only the rows that it touches
            self._capacity = max(self._capacity, spare_bytes // (entry_bytes + _BYTES_A_ROW))
        self.x: Piece = NO_NONZEROS
        """Ascending column numbers and their values, some of which are zero."""
        self.gap = math.inf
        """The duality gap within the pool."""
        self.is_refined = False
        self._work, self._room = 0.0, Scratch()

    def begin(self) -> None:
        """Take up the pool's x. The workspace's residual must be b."""
        self._targets_loss = self._workspace.loss_value()
        self._build(np.flatnonzero(self._pool.is_in_support()))
        self._take_targets()
        self._sub.rebuild_residual(self._targets)
        self._publish()
        self._look_at_pool()
        self._scanned = self._dual_point()

    @property
    def changed_rows(self) -> np.ndarray | None:
        return self._sub.matrix.row_numbers

    @property
    def largest_correlation(self) -> float:
        return self._terms.largest_correlation

    def solve(self, is_time_to_scan: Callable[[float, float], bool]) -> None:
        """Until the gap is as wanted, or `is_time_to_scan(gap, entries read)`."""
        self._work = 0.0
        while True:
            self._renew()
            try:
                self._sub.solve(self._gain(), self._is_solved)
                self._sub.rebuild_residual(self._targets)
            finally:
                self._publish()
            is_exact = self._sub.is_at_rounding
            self._look_at_pool()
            if self.gap <= self._wanted or self._state.is_spent:
                return
            if is_exact and not self._has_violators_outside():
                if self._setup.needs_certificate:
                    self.refine()
                return
            if is_time_to_scan(self.gap, self._work):
                return
            self._workspace.heartbeat()

    def refine(self) -> None:
        """Certify with a dual point finer than the residual, if that gives a smaller gap."""
        plain_gap, self._dual = self.gap, self._sub.refined_residual()
        self.is_refined = True
        self._look_at_pool()
        if not self.gap < plain_gap:
            self._dual, self.is_refined = self._sub.residual, False
            self._look_at_pool()

    @contextlib.contextmanager
    def showing_dual(self) -> Iterator[None]:
        """Put the dual point in the place of the workspace's residual."""
        residual, sub = self._workspace.residual, self._sub
        if self.is_refined:
            residual[sub.rows] = self._dual
        try:
            yield
        finally:
            if self.is_refined:
                residual[sub.rows] = sub.residual

    def gap_given(self, largest_outside: float) -> float:
        """The whole problem's gap, from the largest correlation outside the pool."""
        terms = GapTerms.total([self._terms, GapTerms(largest_outside)])
        return self._gap(terms, self._workspace.loss_value())

    def take_distance_moved(self) -> float:
        """How far the dual point has moved since the last call."""
        (old_rows, old), (rows, new) = self._scanned, self._dual_point()
        self._scanned = rows, new
        residual = self._workspace.residual
        with self.showing_dual():
            moves = residual[old_rows] - old
        if isinstance(old_rows, slice):
            return math.sqrt(dot(moves, moves))
        is_new = ~np.isin(
            np.arange(len(residual))[rows] if isinstance(rows, slice) else rows, old_rows
        )
        others = (new - self._targets)[is_new]
        return math.sqrt(dot(moves, moves) + dot(others, others))

    def _dual_point(self) -> tuple[np.ndarray | slice, np.ndarray]:
        return self._sub.rows, self._dual.copy()

    def _gap(self, terms: GapTerms, loss_value: float) -> float:
        offset = self._dual - self._sub.residual if self.is_refined else np.empty(0)
        return terms.gap(self._setup.objective, loss_value, math.sqrt(dot(offset, offset)))

    def _loss_value(self) -> float:
        """Rough, since it is a difference: for steering, never for a certificate."""
        return self._other_rows_loss + self._sub.loss_value(self._sub.residual)

    def _gap_wanted(self, loss_value: float) -> float:
        penalty = total_penalty(self._sub.objective.penalty, self._sub.x)
        return _MARGIN * self._setup.gap_wanted(loss_value + penalty)

    def _is_solved(self, terms: GapTerms) -> bool:
        loss_value = self._loss_value()
        return terms.gap(self._setup.objective, loss_value) <= self._gap_wanted(loss_value)

    def _gain(self) -> float:
        if self._is_growing:
            return _ROUGH_GAIN
        # The gap falls about as the square root of the moves.
        needed = self._wanted / self.gap if self.gap > 0 else 1.0
        return max(_FINE_GAIN, min(needed, 1.0) ** 2 * _ROUGH_GAIN)

    def _has_violators_outside(self) -> bool:
        is_violator = self._pool.scores > 0
        is_violator[self._places] = False
        return bool(is_violator.any())

    def _renew(self) -> None:
        """Make the next subproblem from the support and the best scores."""
        pool = self._pool
        penalty, scores, is_chosen = pool.penalty, pool.scores, pool.is_in_support()
        support = np.flatnonzero(is_chosen)
        violators = int(np.count_nonzero(scores > 0))
        most = max(
            _FEWEST_NEWCOMERS,
            len(support),
            int(_NEWCOMER_SHARE * min(pool.count, self._workspace.problem.rows)),
        )
        self._is_growing = violators > max(len(support) * _SETTLED_SHARE, 1)
        is_chosen[_about_best(scores, min(most, 2 * violators + len(support) // 8 + 16))] = True
        is_chosen = touched_blocks(penalty.bounds, is_chosen)
        if weight_of(pool.columns, np.flatnonzero(is_chosen)) > self._capacity:
            is_chosen[support], weight = False, weight_of(pool.columns, support)
            others = np.flatnonzero(is_chosen)
            fits = best_within(
                pool.columns, penalty, others, scores[others], self._capacity - weight
            )
            if violators and (_LEAST_GROWTH * weight > self._capacity or not fits.any()):
                raise Outgrown
            is_chosen[others], is_chosen[support] = fits, True
        workspace, old_rows = self._workspace, self._sub.rows
        del self._sub, self._dual
        self._build(np.flatnonzero(is_chosen))
        if not (isinstance(old_rows, slice) and isinstance(self._sub.rows, slice)):
            workspace.residual[old_rows] = self._targets
            self._take_targets()
            self._sub.publish()

    def _build(self, places: np.ndarray) -> None:
        """The subproblem starts from the workspace's residual."""
        pool = self._pool
        if (weight := weight_of(pool.columns, places)) > self._capacity + COLUMN_WEIGHT:
            raise Outgrown
        if pool.is_whole and weight > _LARGEST_COPIED_SHARE * pool.weight:
            places, columns = pool.numbers, pool.columns
        else:
            places = places[np.argsort(pool.numbers[places], kind="stable")]
            columns = pool.columns.take(places, self._room)
        self._places, self.is_refined = places, False
        self.x = numbers, x = pool.numbers[places], pool.x[places]
        penalty = self._setup.objective.penalty.for_columns(numbers)
        self._sub = Subproblem(self._workspace, penalty, columns, x, self._state)

    def _take_targets(self) -> None:
        """While the workspace's residual is b."""
        self._targets = self._workspace.residual[self._sub.rows].copy()
        self._other_rows_loss = max(self._targets_loss - self._sub.loss_value(self._targets), 0)

    def _publish(self) -> None:
        sub = self._sub
        self._pool.x[self._places], self._dual = sub.x, sub.residual
        sub.publish()
        self._workspace.is_consistent = True
        self._work += sub.matrix.work

    def _look_at_pool(self) -> None:
        """Score every column of the pool against the dual point, and work out the pool's gap."""
        workspace, pool, sub = self._workspace, self._pool, self._sub
        columns, scores, thread_pool = pool.columns, pool.scores, self._workspace.thread_pool
        penalty, is_held, derivatives = pool.penalty, pool.is_in_support(), workspace.derivatives()

        def score(span: slice) -> float:
            own = penalty.for_columns(span)
            return score_columns(columns.part(span), own, derivatives, is_held[span], scores[span])

        entries = max(
            _ENTRIES_A_PART, min(pool.weight // (4 * thread_pool.size), 4 * _ENTRIES_A_PART)
        )
        length, largest = pool.count * entries // (pool.weight + 1) + 1, 0.0
        parts = aligned_spans(pool.count, length, penalty.bounds)
        for batch in spans(len(parts), 8 * thread_pool.size):
            if batch.start:
                workspace.heartbeat()
            with self.showing_dual():
                largest = max(largest, *thread_pool.map(score, parts[batch]))
        support, correlations = np.flatnonzero(is_held[self._places]), np.zeros(len(sub.x))
        own_derivatives = (
            self._dual if workspace.loss.derivative_is_residual else derivatives[sub.rows]
        )
        correlations[support] = sub.matrix.correlate(support, own_derivatives)
        self._terms = GapTerms.total([sub.gap_terms(correlations), GapTerms(largest)])
        loss_value = self._loss_value()
        self.gap, self._wanted = self._gap(self._terms, loss_value), self._gap_wanted(loss_value)
        self._work += pool.weight


def _about_best(scores: np.ndarray, count: int) -> np.ndarray:
    """The places of about so many of the best finite scores, by a threshold from a sample."""
    stride = max(min(len(scores) // _SAMPLE, count // 16), 1)
    sample = np.sort(scores[::stride])[::-1]
    threshold = sample[count // stride] if count // stride < len(sample) else -np.inf
    better = np.flatnonzero(scores > threshold)
    if len(better) >= count or threshold == -np.inf:
        return better
    return np.concatenate([better, np.flatnonzero(scores == threshold)[: count - len(better)]])
