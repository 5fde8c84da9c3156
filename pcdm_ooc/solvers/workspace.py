"""What every method works with: the residual, and all that follows from it."""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import numpy as np

from pcdm_ooc.machine import pages
from pcdm_ooc.machine.numa import shared_zeros
from pcdm_ooc.machine.threads import Heartbeat, spans
from pcdm_ooc.matrices import Matrix
from pcdm_ooc.matrices.entries import small_spans
from pcdm_ooc.matrices.pieces import NO_NONZEROS, Piece, joined, nonzeros_of
from pcdm_ooc.objectives.centring import take_intercept
from pcdm_ooc.objectives.gap import GapTerms, Objective
from pcdm_ooc.objectives.losses import SQUARE, Loss
from pcdm_ooc.objectives.losses.sums import (
    fill_first_derivatives,
    fill_model,
    loss_along,
    pearson_sum,
    total_loss,
)
from pcdm_ooc.objectives.penalties import SparsePenalty
from pcdm_ooc.objectives.winsorising import NO_LIMITS, Limits, is_wild, residual_limits, winsorised
from pcdm_ooc.solvers import costs
from pcdm_ooc.solvers.costs import Experience
from pcdm_ooc.solvers.inner.line_search import Along
from pcdm_ooc.solvers.passes import Passes
from pcdm_ooc.storage.blocks import Block, BlockReader

Outcome = TypeVar("Outcome")


class Workspace(Passes):
    """The state of one fold and one class, which lasts from lambda to lambda."""

    def __init__(
        self, reader: BlockReader, loss: Any, heartbeat: Heartbeat, has_intercept: bool = False
    ) -> None:
        super().__init__(reader, heartbeat)
        self.loss: Loss = loss
        self.has_intercept, self.may_leave_out_rows = has_intercept, not has_intercept
        self.intercept: Any = 0.0
        self.offset: np.ndarray | None = None
        """A known term of each score, which is taken off b."""
        self.residual = shared_zeros(self.outputs * self.problem.rows, self.thread_pool.size)
        """b - A x - intercept"""
        self.changes = 0
        """How often the residual has changed, for those who keep copies of it."""
        self.is_consistent = False
        """False while the residual is being built, when it says nothing about x."""
        self.limits = NO_LIMITS
        """Those to which `loss_value` clips the residual."""
        self.scratch, self.experience = pages.Scratch(), Experience()
        self.cost_beside_epochs = 0.0
        """That of the sweeps on Gram matrices, which are not counted as updates."""
        self.exact_model: Any = None
        """The `gram` method's model of least squares, which serves every lambda."""
        self.known_gram: Any = None
        """The `KnownGram` of the latest subproblem that had one."""
        self.excerpt: Any = None
        """The `Excerpt` that `blockwise` has left for the next lambda."""
        self.may_postpone = False
        """Whether its owner leaves b alone, and calls `catch_up` before it reads the residual."""
        self._derivatives: np.ndarray | None = None
        self._holds_targets = self._holds_derivatives = False
        self._loss_value: float | None = None
        self._pearson: float | None = None
        self._moved_targets: Piece = NO_NONZEROS
        self._postponed: np.ndarray | None = None

    def on_share(self, reader: BlockReader, heartbeat: Heartbeat) -> Self:
        """Return a workspace with the same residual, for a reader of some of the columns."""
        self.derivatives()  # so that both use one array for them
        other = copy.copy(self)
        Passes.__init__(other, reader, heartbeat)
        other.residual_changed()
        return other

    def over_rows(self, work: Callable[[slice], Outcome], rows: int | None = None) -> list[Outcome]:
        """Share so many rows, by default the problem's, among the threads."""
        length = costs.items_a_part(self.loss.row_cost)
        rows = self.problem.rows if rows is None else rows
        if 0 < rows <= length:
            return [work(slice(0, rows))]
        return self.thread_pool.map(work, spans(rows, length))

    @functools.cached_property
    def heaviest(self) -> float:
        """The most that a derivative can change for a unit of residual."""
        weights = self.loss.uneven_weights
        return 1.0 if weights is None else float(max(weights.max(), -weights.min()))

    @functools.cached_property
    def total_lipschitz(self) -> float:
        return self.loss.total_lipschitz(self.problem.rows)

    @property
    def expansion_bytes(self) -> int:
        """What it keeps of the loss at the residual, until `forget_expansion`."""
        return 0

    def forget_expansion(self) -> None:
        """Let that memory go, and any Gram matrix's, while other fits have their turn."""
        self.known_gram = None
        self.vectors.release()

    def residual_changed(self) -> None:
        self.changes, self._pearson = self.changes + 1, None
        self._holds_targets, self._holds_derivatives, self._loss_value = False, False, None

    def postpone(self, x: np.ndarray, loss_value: float, intercept: float) -> None:
        """Move to x, but leave the residual behind until `catch_up`."""
        self.residual_changed()
        self._postponed, self._loss_value, self.intercept = x.copy(), loss_value, intercept
        self.is_consistent = True

    def catch_up(self) -> None:
        """Build the residual, if that was postponed."""
        if (x := self._postponed) is not None:
            self.move_to(nonzeros_of(x))

    def load_targets(self) -> None:
        """Make the residual b."""
        self.is_consistent, self._postponed = False, None
        if self._holds_targets:
            return
        self.residual_changed()
        self._read_targets()
        if self.offset is not None:
            self.vectors.apply(np.subtract, self.residual, self.offset, out=self.residual)
        self._holds_targets = True

    def _read_targets(self) -> None:
        if self.loss.is_classifier:
            np.copysign(1.0, self.loss.weights, out=self.residual)
            return
        for _ in self.reader.read_targets(self.residual):
            self.heartbeat()
        self.vectors.split(self.loss.apply_link, self.residual)
        self.residual[self._moved_targets[0]] += self._moved_targets[1]

    def move_targets(self, rows: np.ndarray, offsets: np.ndarray) -> None:
        """From now on, let b differ so much from the stored one in these rows."""
        self.residual[self._moved_targets[0]] -= self._moved_targets[1]
        self.residual[rows] += offsets
        self._moved_targets = rows, offsets
        self.residual_changed()

    def centre(self, residual: np.ndarray, guess: Any = 0.0) -> Any:
        """Take the best intercept off a residual of all rows, and return it."""
        return take_intercept(self.loss, residual, guess, self.over_rows)

    def fit_intercept(self) -> None:
        self.catch_up()
        if self.has_intercept:
            self.intercept = self.intercept + self.centre(self.residual)
            self.residual_changed()

    def loss_at(self, residual: np.ndarray, limits: Limits, loss: Loss) -> float:
        """Return that loss, which may be of some rows only, winsorised to the limits."""

        def total(rows: slice) -> float:
            return total_loss(loss, winsorised(residual[rows], limits), rows.start)

        return float(sum(self.over_rows(total, len(residual))))

    def along(self, residual: np.ndarray, change: np.ndarray, loss: Loss) -> Along:
        """Return the function that a line search needs, for that change in the residual."""

        def at(fraction: float) -> Sequence[float]:
            parts = self.over_rows(
                lambda s: loss_along(loss, residual[s], change[s], fraction, s.start), len(residual)
            )
            return np.sum(parts, axis=0).tolist() if parts[1:] else parts[0]

        return at

    def expand(
        self,
        residual: np.ndarray,
        loss: Loss,
        damping: float,
        first_row: int = 0,
        caution: float = 0.0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights of Newton's model, and the derivatives, at some rows' residual."""
        weights, derivatives = self.vectors.empty(len(residual)), self.vectors.empty(len(residual))

        def fill(rows: slice) -> None:
            out = weights[rows], derivatives[rows]
            fill_model(
                loss,
                residual[rows],
                damping,
                caution / loss.residual_scale,
                *out,
                first_row + rows.start,
            )

        self.over_rows(fill, len(residual))
        return weights, derivatives

    def loss_value(self) -> float:
        """Return the loss, winsorised to `limits`."""
        if self._loss_value is None:
            self.catch_up()
            self._loss_value = self.loss_at(self.residual, self.limits, self.loss)
        return self._loss_value

    def pearson(self) -> float:
        """Return Pearson's chi-squared, or infinity unless the loss `has_pearson_bound`."""
        if self._pearson is None:
            is_bound = self.loss.has_pearson_bound and self.limits == NO_LIMITS
            self._pearson = self._chi_squared() if is_bound else math.inf
        return self._pearson

    def _chi_squared(self) -> float:
        return sum(self.over_rows(lambda s: pearson_sum(self.loss, self.residual[s], s.start)))

    def loss_within(self, limits: Limits) -> float:
        """Return the loss, winsorised to these limits."""
        if limits == self.limits:
            return self.loss_value()
        self.catch_up()
        return self.loss_at(self.residual, limits, self.loss)

    def wild_limits(self, may_read: bool = True) -> Limits:
        """Return the limits beyond which a residual is now wild. That may take a pass."""
        if self.loss.is_classifier and self.offset is None:  # labels cannot be wild
            return NO_LIMITS
        if any(self.loss.straight_tails):
            return residual_limits(self.loss, self.residual)
        # In a curved tail, only a row with no entries adds a constant.
        if self.has_intercept or not self._began_wild:
            return NO_LIMITS
        return self._limits_of_empty_rows if may_read and self._is_wild() else self.limits

    def _is_wild(self) -> bool:
        mean_square = 2 * self.loss_within(NO_LIMITS) / self.total_lipschitz
        self.catch_up()
        return is_wild(math.sqrt(mean_square), self.residual, self.loss.uneven_weights)

    @functools.cached_property
    def _began_wild(self) -> bool:
        return self._is_wild()

    @functools.cached_property
    def _limits_of_empty_rows(self) -> Limits:
        def largest_residual(block: Block) -> float:
            parts = map(block.columns.part, small_spans(block.columns))
            touched = (part.row_numbers()[part.entry_values() != 0] for part in parts)
            return max((np.abs(self.residual[rows]).max(initial=0) for rows in touched), default=0)

        most = float(max(self.sweep(largest_residual), default=0))
        return (-most, most) if most else NO_LIMITS

    def winsorise(self, limits: Limits) -> None:
        """Clip the residual in `loss_value`, which a Gram matrix can then no longer predict."""
        self.catch_up()
        self.may_postpone, self.exact_model = False, None
        self.limits, self._loss_value, self._pearson = limits, None, None

    def derivatives(self) -> np.ndarray:
        """Return the loss's derivative in each row, so that a pass need not work it out."""
        self.catch_up()
        if not self._holds_derivatives or self._derivatives is None:
            self._derivatives, self._holds_derivatives = self._differentiate(), True
        return self._derivatives

    def _differentiate(self) -> np.ndarray:
        if self.loss is SQUARE:
            return self.residual
        out, loss, residual = self._derivatives, self.loss, self.residual
        out = shared_zeros(len(residual), self.thread_pool.size) if out is None else out
        self.over_rows(lambda s: fill_first_derivatives(loss, residual[s], out[s], s.start))
        return out

    def hessian(self) -> Callable[[np.ndarray], np.ndarray]:
        """Return the product with the loss's Hessian in the residual, as that is now."""
        return functools.partial(np.multiply, self.expand(self.residual, self.loss, 0.0)[0])

    def largest_dual_norm(self, penalty: SparsePenalty) -> float:
        """Return the least threshold at which no column would leave zero; infinity on overflow."""
        derivatives = self.derivatives()

        def largest(block: Block) -> float:
            correlations = self.scratch("correlations", block.columns.cols)
            block.columns.correlate(derivatives, correlations, self.thread_pool)
            with np.errstate(all="ignore"):
                dual_norm = float(penalty.for_columns(block.span).dual_norms(correlations).max())
            return math.inf if math.isnan(dual_norm) else dual_norm

        return max(self.sweep(largest), default=0.0)

    def curvatures(self, columns: Matrix) -> np.ndarray:
        """Return each column's Lipschitz constant. With an intercept, the columns are centred."""
        return centred_norms(columns, self.loss, self.total_lipschitz * self.has_intercept)

    def move_to(self, x: Piece) -> None:
        """Build the residual of that x, reading only the blocks that it needs."""
        (numbers, values), cuts = x, x[0].searchsorted(self.firsts)

        def nonzeros_in(block: int) -> Piece:
            span = slice(cuts[block], cuts[block + 1])
            return numbers[span] - self.firsts[block], values[span]

        self.rebuild_residual(nonzeros_in, np.flatnonzero(np.diff(cuts)).tolist())

    def rebuild_residual(self, nonzeros_in: Callable[[int], Piece], blocks: Sequence[int]) -> None:
        """Build the residual of an x that is zero outside these blocks. This sheds rounding."""
        self.load_targets()
        self.subtract(nonzeros_in, blocks)
        self.finish_residual()

    def subtract(self, nonzeros_in: Callable[[int], Piece], blocks: Sequence[int]) -> None:
        """Take these blocks' part of A x off the residual."""
        if not blocks:
            return
        is_at_hand, pool = self.reader.mapped and self.reader.all_checked, self.thread_pool
        if is_at_hand and self.columns.subtract_by_rows(*NO_NONZEROS, self.residual, pool):
            pieces = zip(blocks, map(nonzeros_in, blocks), strict=True)
            chosen, x = joined((places + self.firsts[k], values) for k, (places, values) in pieces)
            self.columns.subtract_by_rows(chosen, x, self.residual, pool)
            self.reader.bytes_read += self.problem.bytes_of(self.columns.lengths(chosen).sum())
            self.residual_changed()
        else:
            list(self.sweep(self.subtractor(nonzeros_in), blocks))

    def subtractor(self, nonzeros_in: Callable[[int], Piece]) -> Callable[[Block], None]:
        """Return a visit that takes a block's part of A x off the residual."""
        self.residual_changed()
        residual, is_shared = self.residual, self.thread_pool.size > 1
        return lambda block: block.columns.subtract(*nonzeros_in(block.number), residual, is_shared)

    def finish_residual(self) -> None:
        """Fit the intercept, once the residual is b - A x."""
        if self.has_intercept:
            self.intercept = self.centre(self.residual, self.intercept)
            self.residual_changed()
        self.is_consistent = True

    def go_to_zero(self) -> None:
        """Make the residual that of x = 0, which need not be any method's x."""
        self.move_to(NO_NONZEROS)
        self.is_consistent = False

    def gap_terms(
        self, objective: Objective, x_in: Callable[[int], np.ndarray], out: np.ndarray | None = None
    ) -> GapTerms:
        """Make a pass for the duality gap. It can keep the correlations in `out`."""
        return GapTerms.total(self.sweep(self.gap_visitor(objective, x_in, out)))

    def gap_visitor(
        self, objective: Objective, x_in: Callable[[int], np.ndarray], out: np.ndarray | None = None
    ) -> Callable[[Block], GapTerms]:
        """Return a visit that gives a block's share of the gap. `x_in` gives its part of x."""
        derivatives = self.derivatives()
        is_zero = self._holds_targets and not (derivatives[0] or derivatives.any())  # as in a dual

        def terms(block: Block) -> GapTerms:
            columns = block.columns
            correlations = self.scratch("gap", columns.cols) if out is None else out[block.span]
            if is_zero:
                correlations[:] = 0
            else:
                columns.correlate(derivatives, correlations, self.thread_pool)
            penalty, x = objective.penalty.for_columns(block.span), x_in(block.number)
            return GapTerms.of(penalty, x, correlations, lambda: self.curvatures(columns))

        return terms


def centred_norms(columns: Matrix, loss: Loss, total: float) -> np.ndarray:
    """Return the weighted squared norms. Given the `total` weight, the columns are centred."""
    norms = np.empty(columns.cols)
    if total:
        columns.fill_moments(loss, total, np.empty(columns.cols), norms)
    else:
        columns.fill_norms(loss, norms)
    return norms
