"""Minimise loss(b - A x) + penalty(x) in memory, where x may be dense.

A round:

1. makes a pass over all columns, on all threads, for their correlations and the duality gap;
2. leaves out the coordinates that the penalty holds firmly at a kink or a bound;
3. minimises over the rest, as a `Subproblem`.

The driver stops it on that gap. Source: the shrinking of Hsieh et al. (2008).
"""

import functools
import math

import numpy as np

from pcdm_ooc.objectives.centring import CENTRED_NARROWEST
from pcdm_ooc.objectives.gap import GapTerms
from pcdm_ooc.objectives.penalties import total_penalty
from pcdm_ooc.solvers.base import Rules, Setup, Start
from pcdm_ooc.solvers.in_memory import InMemory
from pcdm_ooc.solvers.inner.descent import SWEEPS_A_ROUND, InnerState
from pcdm_ooc.solvers.inner.subproblem import MOST_ROUNDS, Subproblem
from pcdm_ooc.solvers.inner.violations import loose_columns
from pcdm_ooc.solvers.workspace import Workspace

_LARGEST_COPIED_SHARE = 0.5
_REACH = 2.0  # a held coordinate stays in if its margin is within so many typical violations
_ROUGH_GAIN, _FINE_GAIN = 0.05, 1e-4
_MARGIN = 0.5
_FIRST_DAMPING = 1e-8


class Shrinking(InMemory):
    name = "shrinking"
    patience = 10
    narrowest_column = CENTRED_NARROWEST
    default_rules = Rules(block_norm="gram")
    vector_bytes = 64, 256  # for the vectors of its steps

    def __init__(self, workspace: Workspace, setup: Setup, start: Start) -> None:
        super().__init__(workspace, setup, start)
        self._state, self._correlations = InnerState(setup, self.tally), np.empty(len(self.x))
        if setup.objective.penalty.has_gap:  # it then keeps Newton's steps short by itself
            self._state.damping = _FIRST_DAMPING
        self._whole: Subproblem | None = None

    def certify(self) -> None:
        self.rebuild_residual()
        self._look()

    def _look(self) -> None:
        workspace, objective = self.workspace, self.setup.objective
        self.gap = self._gap = workspace.duality_gap(objective, self.x_in, self._correlations)
        self._value = self.objective_size()
        self._chosen = loose_columns(objective.penalty, self.x, self._correlations, _REACH)

    def advance(self, epoch_end: int, limit: float) -> None:
        workspace, self._state.limit = self.workspace, limit
        chosen, sub = self._subproblem()
        share, self.gap = (sub.matrix.entries + 1) / (workspace.problem.entries + 1), None
        try:
            rounds = min(math.ceil(2 / share), MOST_ROUNDS)
            least_sweeps = 2 if share > 0.1 else SWEEPS_A_ROUND
            sub.solve(self._gain(share), functools.partial(self._excess, sub), least_sweeps, rounds)
        finally:
            self.x[chosen] = sub.x
            sub.publish()
            workspace.reader.bytes_read += workspace.problem.bytes_of(int(sub.matrix.work))
            sub.matrix.work = 0
        self.refresh_residual()
        self._look()

    def _excess(self, sub: Subproblem, terms: GapTerms) -> float:
        """It is known only for a subproblem of all the columns."""
        if sub is not self._whole:
            return math.inf
        loss_value = sub.loss_value(sub.residual)
        size = abs(loss_value + total_penalty(sub.objective.penalty, sub.x))
        wanted = _MARGIN * self.setup.gap_wanted(size)
        return terms.gap(sub.objective, loss_value) / wanted if wanted else math.inf

    def _gain(self, share: float) -> float:
        """While a subproblem is large, it pays to shrink it again soon."""
        wanted = self.setup.gap_wanted(self._value or self._gap)
        needed = _MARGIN * wanted / self._gap if self._gap > 0 else 1.0
        if not self.setup.objective.penalty.has_newton_model:
            return needed
        return max(_ROUGH_GAIN * share, _FINE_GAIN)

    def _subproblem(self) -> tuple[np.ndarray | slice, Subproblem]:
        workspace, penalty, chosen = self.workspace, self.setup.objective.penalty, self._chosen
        problem = workspace.problem
        problem_size, columns = problem.entries + problem.cols, problem.columns
        room = self.setup.spare_bytes // 2  # a copy of some columns may take the other half
        workspace.reader.require_whole()
        if 0 < len(chosen) < problem.cols:
            size = int(columns.lengths(chosen).sum()) + len(chosen)
            if size <= min(_LARGEST_COPIED_SHARE * problem_size, room / problem.entry_bytes):
                self._whole, columns = (
                    None,
                    columns.take(chosen, workspace.scratch, workspace.thread_pool),
                )
                own, x = penalty.for_columns(chosen), self.x[chosen]
                return chosen, Subproblem(workspace, own, columns, x, self._state, room)
        if self._whole is None:
            self._whole = Subproblem(workspace, penalty, columns, self.x, self._state, room)
        self._whole.catch_up()
        return slice(None), self._whole
