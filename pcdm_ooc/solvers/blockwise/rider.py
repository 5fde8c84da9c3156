"""One fit's part in the passes of the blockwise method, which may serve several fits at once."""

import math
from collections.abc import Callable, Iterable
from typing import cast

import numpy as np

from pcdm_ooc.machine import pages
from pcdm_ooc.objectives.gap import GapTerms
from pcdm_ooc.objectives.penalties import Penalty, SparsePenalty
from pcdm_ooc.objectives.penalties.group import touched_blocks
from pcdm_ooc.solvers.base import Setup, Start, Tally
from pcdm_ooc.solvers.blockwise.acceleration import Acceleration
from pcdm_ooc.solvers.blockwise.excerpt import Part
from pcdm_ooc.solvers.column_cache import ColumnCache
from pcdm_ooc.solvers.holding import HoldsX, loose_columns
from pcdm_ooc.solvers.inner.model import MOST_ITERATIONS, InnerState, Stiffness
from pcdm_ooc.solvers.inner.subproblem import MOST_ROUNDS, ROUGH_GAIN
from pcdm_ooc.solvers.subproblems import subproblem_class
from pcdm_ooc.solvers.workspace import Workspace
from pcdm_ooc.storage.blocks import Block

_REACH = 0.5  # in typical violations: how firmly a column must be held to be left out
_STEEPEST = 3.0  # how fast a correlation may near the threshold. The strong rule's 2 misses some
_LEAST_NEARNESS = 0.05


def near_columns(
    penalty: Penalty, x: np.ndarray, correlations: np.ndarray, nearness: float
) -> np.ndarray:
    """Mark the columns that are nonzero or free, or within that share of a sparse threshold."""
    penalty = cast(SparsePenalty, penalty)
    is_far = penalty.dual_norms(correlations.copy()) < (1 - nearness) * penalty.threshold
    return touched_blocks(penalty.group_starts, ~is_far | (x != 0) | penalty.is_free())


class Rider(HoldsX):
    """A fit that is advanced by passes which someone else makes."""

    patience = 40  # a dual's value rises and falls while its multipliers move
    predicts_gap = True

    def __init__(self, workspace: Workspace, setup: Setup, start: Start) -> None:
        super().__init__(workspace, setup, start)
        self.acceleration: Acceleration | None = None
        # It has a tally of its own, since an epoch is a pass, however many sweeps that has.
        self._inner = InnerState(setup, Tally(0), stiffness=Stiffness(patience=math.inf))
        self._terms: list[GapTerms] | None = None
        """Those of this pass's blocks so far, unless it was resumed half way."""
        self._estimate = self._best = math.inf
        self._first, self._correction, self._idle_passes = 0.0, 0.0, 0
        self.seems_solved = False
        self._nearness = 1.0
        """About the most that a correlation has yet to change, as a share of the threshold."""

    def advance(self, epoch_end: int, limit: float) -> None:
        """Do nothing, since it makes no passes."""

    @property
    def is_solved(self) -> bool:
        return self.gap is not None and self.gap <= self.setup.gap_wanted(self.objective_size())

    @property
    def is_busy(self) -> bool:
        return not self.seems_solved and self._idle_passes <= self.patience

    def begin_pass(self) -> None:
        self._terms = []
        if self.acceleration:
            self.acceleration.begin_pass()

    def mark_columns(self, part: Part, is_loose: np.ndarray, is_near: np.ndarray | None) -> None:
        """Mark the columns that may move now, and those that may later at this lambda.

        It notes the part's share of the gap on the way.
        """
        workspace, columns, x = self.workspace, part.columns, self.x[part.numbers]
        penalty = self.setup.objective.penalty.for_columns(part.numbers)
        derivatives, out = workspace.derivatives(), workspace.scratch("correlations", len(x))
        workspace.over_columns(columns, lambda s: columns.part(s).correlate(derivatives, out[s]))
        if self._terms is not None:
            self._terms.append(GapTerms.of(penalty, x, out, lambda: workspace.curvatures(columns)))
        if is_near is not None:
            is_near |= near_columns(penalty, x, out, self._nearness)
        is_loose[workspace.whole_columns(loose_columns(penalty, x, out, _REACH))] = True

    def gap_visitor(self, fall: float) -> Callable[[Block, np.ndarray | None], GapTerms]:
        """Return a visit that gives a block's share of the gap.

        It marks the columns that may move once lambda has fallen by that share, by the strong rule.
        """
        workspace, nearness = self.workspace, max(_STEEPEST * fall, self._nearness)
        terms_of = workspace.gap_visitor(self.setup.objective, self.x_in)

        def visit(block: Block, is_near: np.ndarray | None) -> GapTerms:
            terms = terms_of(block)
            if is_near is not None:
                penalty = self.setup.objective.penalty.for_columns(block.span)
                correlations = workspace.scratch("gap", block.columns.cols)
                is_near |= near_columns(penalty, self.x_in(block.number), correlations, nearness)
            return terms

        return visit

    def minimise(self, cache: ColumnCache, entries_read: int) -> np.ndarray:
        """Minimise over the cache's columns, and return about how much each has gained.

        The more reading it took to fill the cache, the more sweeps cost little beside that.
        """
        effort = max(entries_read / (cache.columns.size + 1), 1.0)
        self._inner.most_iterations = int(MOST_ITERATIONS * min(effort / 10, 1.0))
        numbers, self.gap, kind = cache.numbers, None, subproblem_class(self.workspace)
        penalty, before = self.setup.objective.penalty.for_columns(numbers), self.x[numbers]
        sub = kind(self.workspace, penalty, cache.columns, before.copy(), self._inner)
        try:
            sub.solve(
                ROUGH_GAIN / effort**2, least_sweeps=2, rounds=min(int(2 * effort), MOST_ROUNDS)
            )
        finally:
            self.x[numbers], self._is_zero = sub.x, False
            sub.publish()
            pages.release(self.x)
        return (sub.x - before) ** 2 * sub.matrix.squared_norms()

    def end_pass(self, caution: float) -> None:
        """Accelerate, and judge if a certificate would now succeed, with that factor spare."""
        if self._terms is None:
            return
        if self.acceleration:
            self.acceleration.end_pass()
        self.workspace.fit_intercept()
        gap = GapTerms.total(self._terms).gap(self.setup.objective, self.workspace.loss_value())
        earlier, self._estimate, self._terms = self._estimate, gap, None
        self._idle_passes = 0 if gap < self._best else self._idle_passes + 1
        self._best, self._first = min(self._best, gap), self._first or gap
        # The estimate is about a pass old, until a true gap has shown how far off it is.
        fall = min(gap / earlier, 1.0) if 0 < earlier < math.inf else 1.0
        wanted = self.setup.gap_wanted(size := self.objective_size())
        self._nearness = max(math.sqrt(gap / size), _LEAST_NEARNESS) if 0 <= gap < size else 1.0
        if 0 < wanted < self._first < math.inf and gap > 0:  # the gap falls about geometrically
            self.fraction_done = min(math.log(gap / self._first, wanted / self._first), 1)
        self.seems_solved = gap * (self._correction or fall) * caution <= wanted

    def note_gap(self, terms: Iterable[GapTerms], after_excerpt: bool) -> None:
        """Take the true gap from the terms of a pass.

        Where the estimate saw only an excerpt, a larger gap shows a missed column, and not its lag.
        """
        self.gap = GapTerms.total(terms).gap(self.setup.objective, self.workspace.loss_value())
        self.seems_solved = self.is_solved
        if 0 < self._estimate < math.inf:
            self._correction = min(self.gap / self._estimate, 1.0 if after_excerpt else math.inf)
        pages.release(self.x)
