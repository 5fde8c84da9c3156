"""Minimise loss(b - A x) + penalty(x) when little more than the residual fits in memory.

In a pass, blocks of columns arrive in shuffled order. Each thread sweeps its own block against the
shared residual, as the asynchronous method would, and sweeps it again while the disk is behind.
The part of x that does not fit goes to a file.

The driver stops it on the duality gap, which costs two passes. It needs many more passes than
`blockwise`. Sources of the step sizes: Richtárik and Takáč (2016), and `row_steps`.
"""

from collections.abc import Iterator

import numpy as np

from pcdm_ooc.machine.hashing import stream_key
from pcdm_ooc.matrices.entries import small_spans
from pcdm_ooc.matrices.pieces import Piece
from pcdm_ooc.matrices.row_counts import RowCounts
from pcdm_ooc.objectives.gap import GapTerms
from pcdm_ooc.objectives.penalties import total_penalty
from pcdm_ooc.solvers.base import UNCENTRED_NARROWEST, Method, Rules, Setup, Start
from pcdm_ooc.solvers.block_order import BlockOrder
from pcdm_ooc.solvers.coefficients import BlockCoefficients
from pcdm_ooc.solvers.kernels.partitions import Iterate, Proposals, Task, partition_of
from pcdm_ooc.solvers.kernels.row_steps import fill_overlaps, step_factors
from pcdm_ooc.solvers.kernels.updates import update_blocks
from pcdm_ooc.solvers.workspace import Workspace
from pcdm_ooc.storage.blocks import Block
from pcdm_ooc.theory.draws import Shuffled, draw_columns
from pcdm_ooc.theory.samplings import nice_beta

_MOST_SWEEPS_A_VISIT = 8  # later ones gain next to nothing while the other blocks stand still
_NOTICEABLE_BETA = 1.5  # with less, steps from each row's length would not repay counting them


class Stream(Method):
    name = "stream"
    needs_lipschitz = True
    patience, narrowest_column = 100, UNCENTRED_NARROWEST
    default_rules = Rules(block_norm="diagonal")  # the norms are worked out at every visit

    def __init__(self, workspace: Workspace, setup: Setup, start: Start) -> None:
        super().__init__(workspace, setup, start)
        self.copies = 1.0
        """Each move counts so many times, where other ranks' moves will be added to it."""
        reader, problem = workspace.reader, workspace.problem
        self._firsts, self._widths = reader.firsts, np.diff(reader.firsts)
        self._order = BlockOrder(workspace, setup, start)
        self._threads, self.epoch = (
            min(workspace.thread_pool.size, reader.count),
            int(self._order.visits.sum()),
        )
        blocks = max(self.epoch, 1)
        self._beta = nice_beta(min(problem.omega, blocks), self._threads, blocks)
        room = 2 * problem.rows  # for their lengths
        self._steps_by_rows = (
            self._beta > _NOTICEABLE_BETA
            and setup.objective.penalty.group_starts is None
            and 2 * room <= setup.spare_bytes
        )
        self._row_shares: np.ndarray | None = None
        spare_bytes = setup.spare_bytes - room * self._steps_by_rows
        self._x = BlockCoefficients(self._firsts, spare_bytes, setup.run_folder, workspace.reader)
        for indices, values in start.pieces:
            self.load(indices, values)

    def load(self, indices: np.ndarray, values: np.ndarray) -> None:
        bounds = np.searchsorted(indices, self._firsts)
        for number in np.flatnonzero(np.diff(bounds)).tolist():
            span, x = slice(*bounds[number : number + 2]), self._expanded(number)
            x[indices[span] - self._firsts[number]] = values[span]
            self._x.write(number, x)

    def _expanded(self, number: int) -> np.ndarray:
        return self._x.read(number, self.workspace.scratch("x", self._widths[number]))

    def prepare(self) -> None:
        if self.workspace.reader.mapped:
            self.certify()
        else:
            self._rebuild_residual()

    def advance(self, epoch_end: int, limit: float) -> None:
        stop, self.gap = min(epoch_end, limit), None
        while self.updates < stop:
            for count in self.visit_blocks(stop - self.updates):
                self.tally.updates = int(min(self.updates + count, stop))

    def visit_blocks(self, wanted: float) -> Iterator[int]:
        """Visit blocks for so many updates, or to the end of the pass. Yield each one's count."""
        if self._steps_by_rows and self._row_shares is None:
            counts = RowCounts(self.workspace.problem.rows)

            def count(block: Block) -> None:
                for span in small_spans(block.columns):
                    counts.add(block.columns.part(span).row_numbers())

            list(self.workspace.sweep(count))
            self._row_shares = counts.into_shares(self.epoch)
        self._order.begin_pass_if_due(self.updates)
        for _ in self.workspace.sweep(self._visit, self._order.coming(wanted)):
            yield self._order.pop()

    def _visit(self, block: Block) -> int:
        workspace, count = self.workspace, int(self._order.visits[block.number])
        block = block._replace(columns=block.columns.walkable(workspace.scratch))
        x, order = self._expanded(block.number), workspace.scratch("order", count, np.int64)
        loss, penalty = self.setup.objective.for_columns(block.span)
        partition = partition_of(block.columns, loss, penalty, self.setup.rules.block_norm or "")
        task = Task(block.columns, partition, loss, penalty, self._iterate(block, x))
        draws = Shuffled.build(stream_key(self.setup.seed, f"block {block.first}"), count)
        epoch = self.updates // self.epoch
        workspace.residual_changed()
        for repeat in range(_MOST_SWEEPS_A_VISIT):
            draw_columns(draws, (epoch * _MOST_SWEEPS_A_VISIT + repeat) * count, order)
            update_blocks(task, order, Proposals.of(partition.widest))
            if not workspace.reader.is_waiting_for_disk():
                break
        self._x.write(block.number, x)
        return block.number

    def _iterate(self, block: Block, x: np.ndarray) -> Iterate:
        workspace, copies = self.workspace, self.copies
        iterate = Iterate(x, workspace.residual, copies * self._beta, self._threads > 1, copies)
        if self._row_shares is None:
            return iterate
        overlaps = workspace.scratch("overlaps", len(x))
        fill_overlaps(block.columns, workspace.loss, self._row_shares, overlaps)
        return iterate._replace(beta=copies, factors=step_factors(overlaps, self._threads))

    def _rebuild_residual(self) -> None:
        self.workspace.rebuild_residual(self._x.nonzeros_in, self._x.occupied_blocks())

    def subtract_x(self) -> None:
        self.workspace.subtract(self._x.nonzeros_in, self._x.occupied_blocks())

    def penalty_value(self) -> float:
        penalty, span_of = self.setup.objective.penalty, self.workspace.reader.span_of

        def of_block(number: int) -> float:
            return total_penalty(penalty.for_columns(span_of(number)), self._expanded(number))

        return sum(self.workspace.thread_pool.map(of_block, range(len(self._widths))))

    def gap_terms(self) -> GapTerms:
        return self.workspace.gap_terms(self.setup.objective, self._expanded)

    def certify(self) -> None:
        self._rebuild_residual()
        self.gap = self.gap_terms().gap(self.setup.objective, self.workspace.loss_value())

    def piece_count(self) -> int:
        return len(self._widths)

    def piece(self, number: int) -> Piece:
        places, values = self._x.nonzeros_in(number)
        return places + self._firsts[number], values

    def notes(self) -> dict[str, np.ndarray]:
        return self._order.notes()
