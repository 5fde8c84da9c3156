"""What every method works with: the problem's blocks, the threads and the residual."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from pcdm_ooc.machine import pages
from pcdm_ooc.machine.team import Pulse, spans
from pcdm_ooc.methods.pieces import Piece
from pcdm_ooc.objectives.gap import GapTerms, Objective
from pcdm_ooc.objectives.losses import Loss
from pcdm_ooc.objectives.products import correlate, subtract_columns, total_loss
from pcdm_ooc.storage.blocks import Block, BlockReader

Outcome = TypeVar("Outcome")

ROWS_A_PIECE = 1 << 19


class Workspace:
    def __init__(self, reader: BlockReader, pulse: Pulse) -> None:
        self.reader, self.pulse = reader, pulse
        self.problem, self.team = reader.problem, reader.team
        self.residual = pages.zeros(self.problem.rows)
        """b - A x"""
        self.is_consistent = False
        """False while the residual is being built, when it says nothing about x."""
        self._holds_targets = False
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

    def residual_changed(self) -> None:
        self._holds_targets, self._loss_value = False, None

    def load_targets(self) -> None:
        """Make the residual that of x = 0."""
        self.is_consistent = False
        if not self._holds_targets:
            self.residual_changed()
            for _ in self.reader.read_targets(self.residual):
                self.pulse()
            self._holds_targets = True

    def sum_over_rows(self, term: Callable[[slice], float]) -> float:
        return float(np.sum(self.team.map(term, spans(self.problem.rows, ROWS_A_PIECE))))

    def loss_value(self, loss: Loss) -> float:
        if self._loss_value is None:
            self._loss_value = self.sum_over_rows(
                lambda rows: total_loss(loss, self.residual[rows], rows.start)
            )
        return self._loss_value

    def _correlations(self, block: Block, loss: Loss) -> tuple[np.ndarray, float]:
        out = self.scratch("correlations", block.columns.cols)
        return out, correlate(block.columns, loss, self.residual, out)

    def largest_useful_lam(self, loss: Loss) -> float:
        """The smallest lambda whose solution is zero."""
        self.load_targets()
        return max(self.sweep(lambda block: self._correlations(block, loss)[1]))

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

    def duality_gap(self, objective: Objective, nonzeros_in: Callable[[int], Piece]) -> float:
        """One pass. `nonzeros_in` gives a block's part of x, numbered from the block's start."""

        def terms(block: Block) -> GapTerms:
            correlations, largest = self._correlations(block, objective.loss)
            chosen, values = nonzeros_in(block.number)
            with np.errstate(all="ignore"):
                return GapTerms.of(objective.penalty, values, correlations[chosen], largest)

        return GapTerms.total(self.sweep(terms)).gap(objective, self.loss_value(objective.loss))

    def require_checked(self) -> None:
        """Make sure that the files match their checksums, reading only what no pass has seen."""
        unseen = [n for n in range(self.reader.count) if not self.reader.is_checked(n)]
        for _ in self.sweep(lambda _: None, unseen):
            pass
