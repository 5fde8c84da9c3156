"""What every method works with: the problem's blocks, the threads and the residual."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from pcdm_ooc.machine import pages
from pcdm_ooc.machine.team import Pulse, spans
from pcdm_ooc.methods.pieces import NO_NONZEROS, Piece
from pcdm_ooc.objectives.centring import best_shift, fill_moments, intercept_sums
from pcdm_ooc.objectives.gap import GapTerms, Objective
from pcdm_ooc.objectives.losses import Loss, Quadratic, Square, row_weights, total_bound
from pcdm_ooc.objectives.penalties import SparsePenalty
from pcdm_ooc.objectives.products import correlate, squared_norms, subtract_columns
from pcdm_ooc.objectives.row_sums import fill_slopes, total_loss
from pcdm_ooc.storage.blocks import Block, BlockReader
from pcdm_ooc.storage.columns import Columns

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

ROWS_A_PIECE = 1 << 19
_COSTLY_ROWS_A_PIECE = 1 << 15  # where each row costs an exponential
_ITEMS_A_THREAD = 8


class Workspace:
    def __init__(
        self, reader: BlockReader, loss: Loss, pulse: Pulse, has_intercept: bool = False
    ) -> None:
        self.reader, self.loss, self.pulse = reader, loss, pulse
        self.has_intercept, self.intercept = has_intercept, 0.0
        self.problem, self.team = reader.problem, reader.team
        self.residual = pages.zeros(self.problem.rows)
        """b - A x - intercept"""
        self.is_consistent = False
        """False while the residual is being built, when it says nothing about x."""
        self._slopes = self.residual if isinstance(loss, Square) else pages.zeros(self.problem.rows)
        self._holds_targets = self._holds_slopes = False
        self._loss_value: float | None = None
        self.scratch = pages.Scratch()
        self._moved_targets: Piece = NO_NONZEROS

    @functools.cached_property
    def heaviest(self) -> float:
        """The most that a slope can change for a unit of residual."""
        weights = row_weights(self.loss)
        return 1.0 if weights is None else float(max(weights.max(), -weights.min()))

    @functools.cached_property
    def total_bound(self) -> float:
        return total_bound(self.loss, self.problem.rows)

    def row_marks(self) -> np.ndarray:
        """A cleared bit for each row."""
        return pages.zeros(self.problem.rows // 32 + 1, np.uint32)

    def sweep(
        self, visit: Callable[[Block], Outcome], numbers: Sequence[int] | None = None
    ) -> Iterator[Outcome]:
        """Visit blocks on all threads, with a pulse after each batch of outcomes is taken."""
        for outcomes in self.reader.sweep(visit, numbers):
            yield from outcomes
            self.pulse()

    def map_with_pulses(
        self, work: Callable[[Item], Outcome], items: Sequence[Item]
    ) -> list[Outcome]:
        outcomes = []
        for batch in spans(len(items), _ITEMS_A_THREAD * self.team.size):
            if batch.start:
                self.pulse()
            outcomes += self.team.map(work, items[batch])
        return outcomes

    def residual_changed(self) -> None:
        self._holds_targets, self._holds_slopes, self._loss_value = False, False, None

    def load_targets(self) -> None:
        """Make the residual b."""
        self.is_consistent = False
        if self._holds_targets:
            return
        self.residual_changed()
        if isinstance(self.loss, Quadratic):
            for _ in self.reader.read_targets(self.residual):
                self.pulse()
            self.residual[self._moved_targets[0]] += self._moved_targets[1]
        else:
            np.copysign(1.0, self.loss.signs, out=self.residual)
        self._holds_targets = True

    def move_targets(self, rows: np.ndarray, offsets: np.ndarray) -> None:
        """From now on, b is so far from the stored one in these rows."""
        self.residual[self._moved_targets[0]] -= self._moved_targets[1]
        self.residual[rows] += offsets
        self._moved_targets = rows, offsets
        self.residual_changed()

    def centre(self, residual: np.ndarray, guess: float = 0.0) -> float:
        """Take the best intercept off a residual of all rows, and return it."""

        def sums_at(shift: float) -> list[float]:
            parts = self.over_rows(
                lambda rows: intercept_sums(self.loss, residual[rows], shift, rows.start)
            )
            return np.sum(parts, axis=0).tolist()

        if isinstance(self.loss, Quadratic):
            # Equal values must leave exactly nothing, or a lambda would be fitted to rounding.
            start = float(residual[self._weighted_row])
            pull, curvature = sums_at(start)
            intercept = start + pull / curvature
            pull, curvature = sums_at(intercept)
            residual -= intercept
            residual -= pull / curvature
            return intercept + pull / curvature
        intercept = guess + best_shift(lambda shift: sums_at(guess + shift))
        residual -= intercept
        return intercept

    @functools.cached_property
    def _weighted_row(self) -> int:
        weights = row_weights(self.loss)
        return 0 if weights is None else int(weights.argmax())

    def fit_intercept(self) -> None:
        if self.has_intercept:
            self.intercept += self.centre(self.residual)
            self.residual_changed()

    def over_rows(self, work: Callable[[slice], Outcome], rows: int | None = None) -> list[Outcome]:
        """Share so many rows, by default the problem's, among the threads."""
        length = ROWS_A_PIECE if isinstance(self.loss, Quadratic) else _COSTLY_ROWS_A_PIECE
        return self.team.map(work, spans(self.problem.rows if rows is None else rows, length))

    def loss_value(self) -> float:
        if self._loss_value is None:
            parts = self.over_rows(
                lambda rows: total_loss(self.loss, self.residual[rows], rows.start)
            )
            self._loss_value = float(np.sum(parts))
        return self._loss_value

    def slopes(self) -> np.ndarray:
        """Worked out once for each row, so that a pass need not do so for each entry."""
        residual, slopes = self.residual, self._slopes
        if slopes is not residual and not self._holds_slopes:
            self.over_rows(
                lambda rows: fill_slopes(self.loss, residual[rows], slopes[rows], rows.start)
            )
            self._holds_slopes = True
        return slopes

    def largest_level(self, penalty: SparsePenalty) -> float:
        """The least threshold at which no column would leave zero, or infinity on overflow."""
        slopes = self.slopes()

        def largest(block: Block) -> float:
            pulls = self.scratch("correlations", block.columns.cols)
            correlate(block.columns, slopes, pulls)
            with np.errstate(all="ignore"):
                level = float(penalty.for_columns(block.span).levels(pulls).max())
            return math.inf if math.isnan(level) else level

        return max(self.sweep(largest), default=0.0)

    def curvatures(self, columns: Columns) -> np.ndarray:
        """L_i, of columns that are centred if there is an intercept."""
        norms = np.empty(columns.cols)
        if self.has_intercept:
            fill_moments(columns, self.loss, self.total_bound, np.empty(columns.cols), norms)
        else:
            squared_norms(columns, self.loss, norms)
        return norms

    def rebuild_residual(self, nonzeros_in: Callable[[int], Piece], blocks: Sequence[int]) -> None:
        """From x, which is zero outside these blocks. This sheds the rounding of past updates."""
        self.load_targets()
        self.subtract(nonzeros_in, blocks)
        self.finish_residual()

    def subtract(self, nonzeros_in: Callable[[int], Piece], blocks: Sequence[int]) -> None:
        def subtract(block: Block) -> None:
            chosen, weights = nonzeros_in(block.number)
            subtract_columns(block.columns, chosen, weights, self.residual, self.team.size > 1)

        if blocks:
            self.residual_changed()
        for _ in self.sweep(subtract, blocks):
            pass

    def finish_residual(self) -> None:
        """Once it is b - A x."""
        if self.has_intercept:
            self.intercept = self.centre(self.residual, self.intercept)
            self.residual_changed()
        self.is_consistent = True

    def go_to_zero(self) -> None:
        """Make the residual that of x = 0, which need not be any method's x."""
        self.rebuild_residual(lambda _: NO_NONZEROS, [])
        self.is_consistent = False

    def duality_gap(
        self,
        objective: Objective,
        x_in: Callable[[int], np.ndarray],
        correlations: np.ndarray | None = None,
    ) -> float:
        """One pass, which can keep the correlations. `x_in` gives a block's part of x."""
        return self.gap_terms(objective, x_in, correlations).gap(objective, self.loss_value())

    def gap_terms(
        self,
        objective: Objective,
        x_in: Callable[[int], np.ndarray],
        correlations: np.ndarray | None = None,
    ) -> GapTerms:
        slopes = self.slopes()
        is_flat = self._holds_targets and not (slopes[0] or slopes.any())  # as a dual starts

        def terms(block: Block) -> GapTerms:
            if correlations is None:
                pulls = self.scratch("correlations", block.columns.cols)
            else:
                pulls = correlations[block.span]
            if is_flat:
                pulls[:] = 0
            else:
                correlate(block.columns, slopes, pulls)
            penalty, x = objective.penalty.for_columns(block.span), x_in(block.number)
            return GapTerms.of(penalty, x, pulls, lambda: self.curvatures(block.columns))

        return GapTerms.total(self.sweep(terms))

    def require_checked(self) -> None:
        self.reader.require_checked(self.pulse)
