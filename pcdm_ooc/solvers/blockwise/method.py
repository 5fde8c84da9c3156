"""Minimise loss(b - A x) + penalty(x), for a dense x and a matrix beyond memory, in few passes.

A pass reads the blocks of columns in a new random order, and for each memory-full of them:

1. leaves out the columns that the penalty holds firmly at a kink or a bound;
2. minimises over the rest, together with the columns cached from earlier blocks;
3. keeps in the cache those that gained the most for their size.

After a pass comes one step of `acceleration`. The columns' shares of the duality gap, taken as they
arrive, foretell when the gap is small enough, and only then is a pass spent on proving it.

Under a sparse penalty, passes read an `excerpt` once a tenth of the entries can be left out. A
certificate reads the problem itself, and writes the excerpt for what follows.

The batch's other folds and classes ride along at the same lambda. They use the same cache, and are
certified by the same pass.

Sources: Yu et al. (2010) for the blocks, Chang and Roth (2011) and Dünner et al. (2017) for the
cache.
"""

import functools
from typing import cast

import numpy as np

from pcdm_ooc.machine import pages
from pcdm_ooc.matrices.pieces import joined, nonzeros_of
from pcdm_ooc.objectives.gap import GapTerms
from pcdm_ooc.solvers.base import Batch, Participant, Setup, Start
from pcdm_ooc.solvers.block_order import BlockOrder
from pcdm_ooc.solvers.blockwise.acceleration import Acceleration
from pcdm_ooc.solvers.blockwise.cache import GainCache
from pcdm_ooc.solvers.blockwise.excerpt import Part
from pcdm_ooc.solvers.blockwise.rider import Rider
from pcdm_ooc.solvers.blockwise.supply import Supply
from pcdm_ooc.solvers.column_cache import COLUMN_WEIGHT, weight_of
from pcdm_ooc.solvers.inner.row_subproblems import RowSubproblem
from pcdm_ooc.solvers.subproblems import subproblem_class
from pcdm_ooc.solvers.workspace import Workspace
from pcdm_ooc.storage.blocks import Block

MODEL_BYTES = 24
"""For each row, in Newton's model of a loss. The plan has set aside that of a joint loss."""
_ACCELERATED_SHARE = 0.4  # of the memory, at most: it saves up to a third of the passes
_READ_AHEAD_SHARE = 0.2  # of the memory, so that the disk works while the threads do
_MOST_THIN_PASSES = 8  # that serve few of the fits. So many cost twice as much as beginning again
_ROOMY_SHARE = 0.8  # of the memory: if the others leave so much, going on alone would gain little
_CAUTION = 2.0  # in the gap foretold, where a certificate costs far more than one more pass
_SWEEP_BYTES = 100  # for each column in the cache, beyond its weight: the iterates and the steps


class Blockwise(Rider):
    name = "blockwise"
    takes_joint_losses = True
    block_entry_bytes = 24  # it copies a block's columns straight into the cache
    vector_bytes = 32, 10  # a subproblem's vectors; x, and the cache's two marks

    def __init__(self, workspace: Workspace, setup: Setup, start: Start) -> None:
        super().__init__(workspace, setup, start)
        self._order, self._limit = BlockOrder(workspace, setup, start), 0.0
        self._thin_passes, self._is_crowded = 0, False
        self._others: dict[Participant, Rider] = {}
        self._supply, self._fall = Supply(workspace, setup), 0.0
        """The share of this lambda by which the next is smaller, if there is one."""

    def prepare(self) -> None:
        spare = self.setup.spare_bytes
        if batch := self.setup.batch:
            members, spare = batch.enlist(spare, self.workspace.expansion_bytes)
            self._step, x_bytes = batch.steps().start, self.x.nbytes * len(members)
            is_x_on_disk = x_bytes > spare / 4
            spare -= x_bytes * (not is_x_on_disk)
            for member in members:
                self._others[member] = member.begin(self._step, Rider, is_x_on_disk=is_x_on_disk)
            if self._supply.may_excerpt and len(batch.steps()) > 1:
                then = batch.lead.setup(self._step + 1).objective.penalty
                self._fall = 1 - then.threshold / self.setup.objective.penalty.threshold
            # Under a sparse penalty each class wants columns of its own in the cache.
            competes = batch.classes > 1 and bool(self.setup.objective.penalty.threshold)
            self._is_crowded = competes and spare < _ROOMY_SHARE * self.setup.spare_bytes
        self._divide_memory(spare)
        self._rebuild([self, *self._others.values()])

    def _divide_memory(self, spare: int) -> None:
        """Share it among acceleration, reading ahead and the cache."""
        workspace, riders = self.workspace, [self, *self._others.values()]
        problem, reader, penalty = workspace.problem, workspace.reader, self.setup.objective.penalty
        spare -= MODEL_BYTES * problem.rows * (subproblem_class(workspace) is RowSubproblem)
        spare -= self._supply.nbytes
        kept = len(riders) * Acceleration.bytes_for(workspace)
        if penalty.has_newton_model and kept <= _ACCELERATED_SHARE * spare:
            spare -= kept
            for rider in riders:
                penalty = rider.setup.objective.penalty
                rider.acceleration = Acceleration(rider.workspace, penalty, rider.x)
        self._ahead = int(_READ_AHEAD_SHARE * spare) // reader.buffer_bytes * (not reader.mapped)
        self._ahead *= self._ahead > 2 * reader.usual_buffers  # a few more would not matter
        spare -= self._ahead * reader.buffer_bytes
        weights = np.diff(reader.offsets) + COLUMN_WEIGHT * np.diff(workspace.firsts)
        a_weight = problem.entry_bytes + _SWEEP_BYTES * workspace.cols / int(weights.sum())
        self._cache = GainCache(workspace, int(max(spare / a_weight, weights.max())))

    def advance(self, epoch_end: int, limit: float) -> None:
        self._limit, self.gap, self.seems_solved = limit, None, False
        if self._should_go_alone:
            self._find_gaps()
            self._hand_in()
            if self.is_solved:
                return
            self._others, self._is_crowded, self.seems_solved = {}, False, False
            cast(Batch, self.setup.batch).dismiss()
            del self._cache
            self._divide_memory(self.setup.spare_bytes)
        while self.updates < min(epoch_end, limit) and not self.seems_solved:
            self._pass([*self._busy_others(), self], min(epoch_end, limit))
            self.seems_solved &= self.setup.needs_certificate
        if self.seems_solved:
            self._serve_others()
            self.certify()

    def certify(self) -> None:
        self._find_gaps()
        while self.is_solved and self._serve_others():
            self._find_gaps()
        self._hand_in()

    def _hand_in(self) -> None:
        """Give the batch the answers of the others that are solved, and go on without them."""
        for member, rider in list(self._others.items()):
            if rider.is_solved and (answer := member.settle(self._step, rider, False)[0]):
                cast(Batch, self.setup.batch).accept([answer])
                del self._others[member]

    @property
    def _should_go_alone(self) -> bool:
        return self._is_crowded and self._thin_passes >= _MOST_THIN_PASSES

    def _busy_others(self) -> list[Rider]:
        return [] if self._should_go_alone else [r for r in self._others.values() if r.is_busy]

    def _serve_others(self) -> bool:
        """Go on until all seem solved, which would cost more later. Return True if any was busy."""
        updates = self.updates
        while (riders := self._busy_others()) and self.updates < self._limit:
            self._pass(riders, self._limit)
        return self.updates > updates

    def _pass(self, riders: list[Rider], stop: float) -> None:
        """Run or resume one pass, up to `stop` updates."""
        if self._order.begin_pass_if_due(self.updates):
            self._thin_passes += 4 * len(riders) <= len(self._others) + 1
            for rider in riders:
                rider.begin_pass()
            self._supply.begin_pass()
        self._visit(riders, self._order.coming(stop - self.updates), stop)
        if not self._order.waiting:
            for rider in riders:
                rider.end_pass(1 + _CAUTION * (1 - self.pass_share))
            self._supply.end_pass()
        self._rebuild([r for r in riders if r.acceleration and r.acceleration.has_drifted])

    @property
    def pass_share(self) -> float:
        return self._supply.share

    def _visit(self, riders: list[Rider], numbers: list[int], stop: float) -> None:
        cache, penalty, entries = self._cache, self.setup.objective.penalty, 0
        left = len(self._order.waiting) - len(numbers)
        for part in self._supply.parts(numbers, self._ahead):
            is_loose, is_near = np.zeros((2, part.columns.cols), bool)
            for rider in riders:
                rider.mark_columns(part, is_loose, is_near if self._supply.may_excerpt else None)
            cache.is_loose[part.numbers], is_held = is_loose, cache.is_held[part.numbers]
            if self._supply.may_excerpt:
                self._supply.note(part, is_near | is_loose | is_held)
            chosen = np.flatnonzero(is_loose & ~is_held)
            weight = weight_of(part.columns, chosen)
            if cache.weight + weight > cache.capacity:
                self._minimise(riders, entries)
                while self._order.waiting[-1] != part.block:
                    self._count_block(stop)
                cache.shrink(penalty, weight)
                entries = 0
            cache.add(part.columns, chosen, part.numbers_of(chosen), 0.0)
            entries += part.columns.size
        self._minimise(riders, entries)
        while len(self._order.waiting) > left:
            self._count_block(stop)
        cache.shrink(penalty)

    def _minimise(self, riders: list[Rider], entries_read: int) -> None:
        """Minimise over the cache, which it has taken so much reading to fill."""
        self._cache.drop_firm()
        if self._cache.count:
            gains = (rider.minimise(self._cache, entries_read) for rider in riders)
            self._cache.note_gains(functools.reduce(np.add, gains))

    def _count_block(self, stop: float) -> None:
        """Mark the pass's next block as visited."""
        self.tally.updates = int(min(self.updates + self._order.pop(), stop))

    def _rebuild(self, riders: list[Rider]) -> None:
        """Build their residuals afresh, in one pass over the excerpt if that has their columns."""
        for rider in riders:
            rider.workspace.load_targets()
            if rider.acceleration:
                rider.acceleration.forget()
        moved = [rider for rider in riders if rider.has_moved]
        if moved and self._supply.keeps_excerpt_for(rider.pieces() for rider in moved):
            for rider in moved:
                rider.workspace.residual_changed()
            for part in self._supply.parts(range(self.workspace.reader.count), 0):
                for rider in moved:
                    x = nonzeros_of(rider.x[part.numbers])
                    part.columns.subtract(*x, rider.workspace.residual)
        elif visits := [rider.workspace.subtractor(rider.nonzeros_in) for rider in moved]:
            list(self.workspace.sweep(lambda block: [visit(block) for visit in visits]))
        for rider in riders:
            rider.workspace.finish_residual()
            pages.release(rider.x)

    def _find_gaps(self) -> None:
        """Find the gaps of all that are not known to be solved, in one pass over the problem."""
        riders = [self, *(rider for rider in self._others.values() if not rider.is_solved)]
        if self.drift_matters():
            self._rebuild(riders)
        for rider in riders:
            rider.workspace.fit_intercept()
        visits = [rider.gap_visitor(self._fall) for rider in riders]
        after_excerpt = self._supply.share < 1
        is_copied = self._supply.begin_certificate(bool(self._fall))

        def visit_all(block: Block) -> list[GapTerms]:
            is_wanted = self._supply.is_wanted[block.span]
            terms = [visit(block, is_wanted if is_copied else None) for visit in visits]
            if is_copied:
                self._supply.copy(Part.of(block), is_wanted | self._cache.is_held[block.span])
            return terms

        table = list(self.workspace.sweep(visit_all))
        self._supply.end_pass(bool(self._fall))
        for rider, terms in zip(riders, zip(*table, strict=True), strict=True):
            rider.note_gap(terms, after_excerpt)

    def notes(self) -> dict[str, np.ndarray]:
        notes = self._order.notes()
        for member, rider in self._others.items():
            name = member.name(self._step)
            notes[f"{name} places"], notes[f"{name} x"] = joined(rider.pieces())
        return notes
