"""Minimise loss(b - A x) + penalty(x), for a dense x and a matrix beyond memory, in few passes.

A pass reads the blocks of columns in a new random order, and for each memory-full of them:

1. leaves out the columns that the penalty holds firmly at a kink or a bound;
2. minimises over the rest, together with the columns cached from earlier blocks;
3. keeps in the cache those that gained the most for their size.

After a pass comes one step of `acceleration`. The columns' shares of the duality gap, taken as they
arrive, foretell when the gap is small enough, and only then is a pass spent on proving it.

Sources: Yu et al. (2010) for the blocks, Chang and Roth (2011) and Dünner et al. (2017) for the
cache.
"""

import math

import numpy as np

from pcdm_ooc.machine.threads import spans
from pcdm_ooc.objectives.centring import CENTRED_NARROWEST
from pcdm_ooc.objectives.gap import GapTerms
from pcdm_ooc.objectives.products import correlate
from pcdm_ooc.solvers.base import Rules, Setup, Start, Tally
from pcdm_ooc.solvers.block_order import BlockOrder
from pcdm_ooc.solvers.blockwise import acceleration
from pcdm_ooc.solvers.blockwise.cache import Cache
from pcdm_ooc.solvers.holding import HoldsX
from pcdm_ooc.solvers.inner.descent import InnerState
from pcdm_ooc.solvers.inner.subproblem import Subproblem
from pcdm_ooc.solvers.shrinking import loose_columns
from pcdm_ooc.solvers.working_set.pool import COLUMN_WEIGHT, weight_of
from pcdm_ooc.solvers.workspace import Workspace
from pcdm_ooc.storage.blocks import Block

# Each was tried on text, over a range of four times or more, and none moves the passes by a third.
_KEPT_SHARE = 0.7  # of the cache. More saves passes, but each column kept is swept more often
_GAIN = 0.05  # in a sweep's squared move: what is left is soon disturbed by the next blocks
_REACH = 0.5  # in typical violations: how firmly a column must be held to be left out

_ACCELERATED_SHARE = 0.4  # of the memory, at most: it saves up to a third of the passes
_READ_AHEAD_SHARE = 0.2  # of the memory, so that the disk works while the threads do
_MODEL_BYTES = 24  # for each row, in Newton's model of a loss
_ENTRIES_A_PART = 1 << 18  # fewer do not repay the waking of a thread


class Blockwise(HoldsX):
    name = "blockwise"
    patience = 10
    narrowest_column = CENTRED_NARROWEST
    default_rules = Rules(block_norm="gram")
    foresees_gap = True
    vector_bytes = 32, 9  # a subproblem's vectors; x, and a mark for the columns in the cache

    def __init__(self, workspace: Workspace, setup: Setup, start: Start) -> None:
        super().__init__(workspace, setup, start)
        problem, reader, penalty = workspace.problem, workspace.reader, setup.objective.penalty
        spare, self._acceleration = setup.spare_bytes, None
        spare -= _MODEL_BYTES * problem.rows * (not workspace.loss.is_quadratic)
        kept = acceleration.BYTES_A_ROW * problem.rows + acceleration.BYTES_A_COLUMN * problem.cols
        if penalty.has_newton_model and kept <= _ACCELERATED_SHARE * spare:
            self._acceleration = acceleration.Acceleration(workspace, penalty, self.x)
            spare -= kept
        self._ahead = (
            int(_READ_AHEAD_SHARE * max(spare, 0)) // reader.buffer_bytes * (not reader.mapped)
        )
        self._ahead *= self._ahead > 2 * reader.usual_buffers  # a few more would not matter
        spare -= self._ahead * reader.buffer_bytes
        heaviest = np.diff(reader.offsets) + COLUMN_WEIGHT * np.diff(reader.firsts)
        self._cache = Cache(problem, max(spare // problem.entry_bytes, int(heaviest.max())))
        self._inner = InnerState(setup, Tally(0))  # an epoch is a pass, however many sweeps it has
        self._order = BlockOrder(reader, setup, start)
        self._terms: list[GapTerms] | None = None
        """Of this pass's blocks so far, unless it was resumed half way."""
        self._estimate, self._correction = math.inf, 0.0

    def prepare(self) -> None:
        self.rebuild_residual()

    def advance(self, epoch_end: int, limit: float) -> None:
        stop, self.gap = min(epoch_end, limit), None
        while self.updates < stop and self.gap is None:
            if self._order.begin_pass_if_due(self.updates):
                self._terms = []
                if self._acceleration:
                    self._acceleration.begin_pass()
            self._visit(self._order.coming(stop - self.updates), stop)
            if not self._order.waiting and self._terms is not None:
                self._end_pass(GapTerms.total(self._terms))

    def _visit(self, numbers: list[int], stop: float) -> None:
        cache, penalty, loaded = self._cache, self.setup.objective.penalty, 0
        for block in self.workspace.reader.blocks(numbers, self._ahead):
            self.workspace.heartbeat()
            loose = self._loose_columns(block)
            chosen = loose[~cache.is_held[block.span][loose]]
            if cache.weight + weight_of(block.columns, chosen) > cache.capacity:
                self._minimise(loaded, stop)
                room = cache.capacity - weight_of(block.columns, loose)
                cache.shrink_to(min(int(_KEPT_SHARE * cache.capacity), room), penalty)
                chosen, loaded = chosen[~cache.is_held[block.span][chosen]], 0
            cache.add(block.columns, chosen, block.first)
            loaded += 1
        self._minimise(loaded, stop)
        cache.shrink_to(int(_KEPT_SHARE * cache.capacity), penalty)

    def _loose_columns(self, block: Block) -> np.ndarray:
        """Those that may move. Their share of the gap is noted on the way."""
        workspace, columns = self.workspace, block.columns
        penalty, x = self.setup.objective.penalty.for_columns(block.span), self.x[block.span]
        derivatives, out = workspace.derivatives(), workspace.scratch("correlations", len(x))
        parts = spans(len(x), len(x) * _ENTRIES_A_PART // (columns.size + 1) + 1)
        workspace.thread_pool.map(lambda s: correlate(columns.part(s), derivatives, out[s]), parts)
        if self._terms is not None:
            self._terms.append(GapTerms.of(penalty, x, out, lambda: workspace.curvatures(columns)))
        return loose_columns(penalty, x, out, _REACH)

    def _minimise(self, blocks: int, stop: float) -> None:
        """Over the cache, which completes the visits of so many blocks."""
        workspace, cache = self.workspace, self._cache
        if len(numbers := cache.numbers):
            penalty, before = self.setup.objective.penalty.for_columns(numbers), self.x[numbers]
            sub = Subproblem(workspace, penalty, cache.columns, before.copy(), self._inner)
            try:
                sub.solve(_GAIN, least_sweeps=2, rounds=2)
            finally:
                self.x[numbers] = sub.x
                sub.publish()
            cache.note_gains((sub.x - before) ** 2 * sub.matrix.squared_norms())
        for _ in range(blocks):
            self.tally.updates = int(min(self.updates + self._order.pop(), stop))

    def _end_pass(self, terms: GapTerms) -> None:
        workspace, objective = self.workspace, self.setup.objective
        if self._acceleration:
            self._acceleration.end_pass()
        workspace.fit_intercept()
        earlier, self._estimate = self._estimate, terms.gap(objective, workspace.loss_value())
        # The estimate is about a pass old, until a true gap has shown how far off it is.
        fall = min(self._estimate / earlier, 1.0) if 0 < earlier < math.inf else 1.0
        foreseen = self._estimate * (self._correction or fall)
        if self.setup.needs_certificate and foreseen <= self.setup.gap_wanted(
            self.objective_size()
        ):
            self.certify()
            self._correction = (self.gap or 0.0) / self._estimate if self._estimate else 0.0

    def certify(self) -> None:
        self.refresh_residual()
        self.gap = self.workspace.duality_gap(self.setup.objective, self.x_in)

    def notes(self) -> dict[str, np.ndarray]:
        return self._order.notes()
