"""What every method works with: the problem's blocks, the threads and the residual."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from pcdm_ooc.machine import pages
from pcdm_ooc.machine.team import Pulse, spans
from pcdm_ooc.methods.pieces import Piece
from pcdm_ooc.objectives.gap import GapTerms, Objective
from pcdm_ooc.objectives.groups import longest_block
from pcdm_ooc.objectives.losses import SQUARE, Loss, Square
from pcdm_ooc.objectives.penalties import Penalty
from pcdm_ooc.objectives.products import correlate, squared_norms, subtract_columns
from pcdm_ooc.objectives.row_sums import fill_slopes, total_loss
from pcdm_ooc.objectives.separable import Separable
from pcdm_ooc.storage.blocks import Block, BlockReader

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

ROWS_A_PIECE = 1 << 19
_COSTLY_ROWS_A_PIECE = 1 << 15  # where each row costs an exponential
_ITEMS_A_THREAD = 8


class Workspace:
    def __init__(self, reader: BlockReader, loss: Loss, pulse: Pulse) -> None:
        self.reader, self.loss, self.pulse = reader, loss, pulse
        self.problem, self.team = reader.problem, reader.team
        self.residual = pages.zeros(self.problem.rows)
        """b - A x"""
        self.is_consistent = False
        """False while the residual is being built, when it says nothing about x."""
        self._slopes = self.residual if isinstance(loss, Square) else pages.zeros(self.problem.rows)
        self._holds_targets = self._holds_slopes = False
        self._loss_value: float | None = None
        self.scratch = pages.Scratch()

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
        """Make the residual that of x = 0."""
        self.is_consistent = False
        if self._holds_targets:
            return
        self.residual_changed()
        if isinstance(self.loss, Square):
            for _ in self.reader.read_targets(self.residual):
                self.pulse()
        else:
            self.residual[:] = self.loss.signs
        self._holds_targets = True

    def over_rows(self, work: Callable[[slice], Outcome], rows: int | None = None) -> list[Outcome]:
        """Share so many rows, by default the problem's, among the threads."""
        length = ROWS_A_PIECE if isinstance(self.loss, Square) else _COSTLY_ROWS_A_PIECE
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

    def largest_pull_at_zero(self, penalty: Penalty) -> float:
        """The least threshold of a penalty whose solution is zero."""
        self.load_targets()
        slopes = self.slopes()

        def largest(block: Block) -> float:
            pulls = self.scratch("correlations", block.columns.cols)
            correlate(block.columns, slopes, pulls)
            if isinstance(penalty, Separable):  # a bound at zero withstands any pull towards it
                pulls.clip(-np.inf if penalty.lower else 0, np.inf if penalty.upper else 0, pulls)
            return longest_block(penalty.for_columns(block.span).bounds, pulls)

        return max(self.sweep(largest))

    def rebuild_residual(self, nonzeros_in: Callable[[int], Piece], blocks: Sequence[int]) -> None:
        """From x, which is zero outside these blocks. This sheds the rounding of past updates."""

        def subtract(block: Block) -> None:
            chosen, weights = nonzeros_in(block.number)
            subtract_columns(block.columns, chosen, weights, self.residual, self.team.size > 1)

        self.load_targets()
        if blocks:
            self.residual_changed()
        for _ in self.sweep(subtract, blocks):
            pass
        self.is_consistent = True

    def duality_gap(
        self,
        objective: Objective,
        x_in: Callable[[int], np.ndarray],
        correlations: np.ndarray | None = None,
    ) -> float:
        """One pass, which can keep the correlations. `x_in` gives a block's part of x."""
        slopes = self.slopes()
        is_flat = self._holds_targets and not (slopes[0] or slopes.any())  # as a dual starts

        def terms(block: Block) -> GapTerms:
            def norms() -> np.ndarray:
                out = self.scratch("norms", block.columns.cols)
                squared_norms(block.columns, SQUARE, out)
                return out

            if correlations is None:
                pulls = self.scratch("correlations", block.columns.cols)
            else:
                pulls = correlations[block.span]
            if is_flat:
                pulls[:] = 0
            else:
                correlate(block.columns, slopes, pulls)
            return GapTerms.of(objective.for_columns(block.span), x_in(block.number), pulls, norms)

        return GapTerms.total(self.sweep(terms)).gap(objective, self.loss_value())

    def require_checked(self) -> None:
        self.reader.require_checked(self.pulse)
