"""One fit's part in the passes of the blockwise method, which may serve several fits at once."""

import math

import numpy as np

from pcdm_ooc.machine import pages
from pcdm_ooc.machine.threads import spans
from pcdm_ooc.objectives.gap import GapTerms
from pcdm_ooc.solvers.base import Tally
from pcdm_ooc.solvers.blockwise.acceleration import Acceleration
from pcdm_ooc.solvers.blockwise.cache import Cache
from pcdm_ooc.solvers.holding import HoldsX
from pcdm_ooc.solvers.inner.descent import InnerState
from pcdm_ooc.solvers.inner.subproblem import MOST_ROUNDS, Subproblem
from pcdm_ooc.solvers.inner.violations import loose_columns
from pcdm_ooc.storage.blocks import Block

# Each was tried on text, over a range of four times or more, and neither moves the passes by 20%.
_GAIN = 0.05  # in a sweep's squared move: what is left is soon disturbed by the next blocks
_REACH = 0.5  # in typical violations: how firmly a column must be held to be left out
_ITERATIONS, _MOST_ITERATIONS = 20, 200  # of conjugate gradients, for the same reason as the gain
_ENTRIES_A_PART = 1 << 18  # fewer do not repay the waking of a thread
_PATIENCE = 30  # passes without a better estimate, which rises and falls as the cache changes


class Fit:
    """`state` has its x, its objective, its workspace and, once that is known, its gap."""

    def __init__(self, state: HoldsX, is_accelerated: bool) -> None:
        self.state, self._workspace = state, state.workspace
        self._objective = objective = state.setup.objective
        self.acceleration: Acceleration | None = None
        if is_accelerated and objective.penalty.has_newton_model:
            self.acceleration = Acceleration(state.workspace, objective.penalty, state.x)
        # With a tally of its own, since an epoch is a pass, however many sweeps that has.
        self._inner = InnerState(state.setup, Tally(0))
        self._terms: list[GapTerms] | None = None
        """Of this pass's blocks so far, unless it was resumed half way."""
        self._estimate = self._best = math.inf
        self._first, self._correction, self._idle_passes = 0.0, 0.0, 0
        self.seems_solved = False

    @property
    def is_solved(self) -> bool:
        state = self.state
        return state.gap is not None and state.gap <= state.setup.gap_wanted(state.objective_size())

    @property
    def has_stalled(self) -> bool:
        return self._idle_passes > _PATIENCE

    def begin_pass(self) -> None:
        self._terms = []
        if self.acceleration:
            self.acceleration.begin_pass()

    def loose_columns(self, block: Block) -> np.ndarray:
        """Those that may move. The block's share of the gap is noted on the way."""
        workspace, columns = self._workspace, block.columns
        penalty, x = self._objective.penalty.for_columns(block.span), self.state.x[block.span]
        derivatives, out = workspace.derivatives(), workspace.scratch("correlations", len(x))
        parts = spans(len(x), len(x) * _ENTRIES_A_PART // (columns.size + 1) + 1)
        workspace.thread_pool.map(lambda s: columns.part(s).correlate(derivatives, out[s]), parts)
        if self._terms is not None:
            self._terms.append(GapTerms.of(penalty, x, out, lambda: workspace.curvatures(columns)))
        return loose_columns(penalty, x, out, _REACH)

    def minimise(self, cache: Cache, entries_read: int) -> np.ndarray:
        """Over the cache's columns. Return about how much each has gained.

        The more reading it took to fill the cache, the more sweeps cost little beside that.
        """
        effort = max(entries_read / (cache.columns.size + 1), 1.0)
        self._inner.most_iterations = int(min(_ITERATIONS * effort, _MOST_ITERATIONS))
        numbers, x, self.state.gap = cache.numbers, self.state.x, None
        penalty, before = self._objective.penalty.for_columns(numbers), x[numbers]
        sub = Subproblem(self._workspace, penalty, cache.columns, before.copy(), self._inner)
        try:
            sub.solve(_GAIN / effort**2, least_sweeps=2, rounds=min(int(2 * effort), MOST_ROUNDS))
        finally:
            x[numbers] = sub.x
            sub.publish()
            pages.release(x)
        return (sub.x - before) ** 2 * sub.matrix.squared_norms()

    def end_pass(self) -> None:
        """Accelerate, and judge whether a certificate would now succeed."""
        if self._terms is None:
            return
        if self.acceleration:
            self.acceleration.end_pass()
        self._workspace.fit_intercept()
        gap = GapTerms.total(self._terms).gap(self._objective, self._workspace.loss_value())
        earlier, self._estimate, self._terms = self._estimate, gap, None
        self._idle_passes = 0 if gap < self._best else self._idle_passes + 1
        self._best = min(self._best, gap)
        # The estimate is about a pass old, until a true gap has shown how far off it is.
        fall = min(gap / earlier, 1.0) if 0 < earlier < math.inf else 1.0
        wanted = self.state.setup.gap_wanted(self.state.objective_size())
        self._first = self._first or gap
        if 0 < wanted < self._first < math.inf and gap > 0:  # the gap falls about geometrically
            self.state.fraction_done = min(
                math.log(gap / self._first) / math.log(wanted / self._first), 1
            )
        self.seems_solved = gap * (self._correction or fall) <= wanted

    def note_gap(self, gap: float) -> None:
        self.state.gap = gap
        self.seems_solved = self.is_solved
        if 0 < self._estimate < math.inf:
            self._correction = gap / self._estimate
