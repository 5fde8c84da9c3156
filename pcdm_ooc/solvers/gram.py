"""Minimise loss(b - A x) + penalty(x), for a tall matrix: proximal Newton.

A pass reads slabs of rows. From each it works out the residual, and adds to the correlations and
to the weighted Gram matrix. Those make a quadratic model, which is minimised in memory. The next
pass tries that step; if F has not fallen, the step is shortened, at the cost of another pass.

For least squares the model is exact. It gives the correlations at any x, within a known rounding,
so one pass solves and proves a whole path. Another is made only if that rounding is too large.
Other losses need many models. Where sparse rows far outnumber the columns, their Gram matrix comes
from a sample, and serves until the scores have moved. The sample grows if the steps are slow.

The run stops on the duality gap. Sources: Lee, Sun and Saunders (2014); Friedman et al. (2010).
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import cast

import numpy as np

from pcdm_ooc.machine.blas import blas_threads
from pcdm_ooc.machine.pages import Room
from pcdm_ooc.machine.threads import spans
from pcdm_ooc.matrices import Matrix
from pcdm_ooc.matrices.full import FullColumns
from pcdm_ooc.matrices.gram import MomentSums
from pcdm_ooc.matrices.row_samples import sampled_rows
from pcdm_ooc.objectives.centring import CENTRED_NARROWEST
from pcdm_ooc.objectives.losses.sums import (
    fill_model,
)
from pcdm_ooc.objectives.penalties import Penalty
from pcdm_ooc.solvers.base import Rules, Setup, Start, Tally
from pcdm_ooc.solvers.foresight import Anchor, Foreseen, foreseen, gap_at
from pcdm_ooc.solvers.holding import HoldsX
from pcdm_ooc.solvers.inner.costs import SAMPLED_ROWS_A_COLUMN, Shape
from pcdm_ooc.solvers.inner.descent import InnerState
from pcdm_ooc.solvers.inner.line_search import best_fraction
from pcdm_ooc.solvers.inner.matrix import CompactMatrix
from pcdm_ooc.solvers.inner.normal_equations import NormalEquations
from pcdm_ooc.solvers.workspace import Workspace
from pcdm_ooc.storage.slabs import SlabReader

_COPIES_OF_A_SLAB = 4  # by columns, the vectors of its rows, and the threads' sums
_FEWEST_ENTRIES, _MOST_ENTRIES = 1 << 14, 1 << 24
_SLAB_BYTES_A_ROW = 96  # twice what its vectors take, to leave room for the threads' sums
_CACHED_ROWS, _SHORTEST_STRETCH = 1 << 20, 1000  # of a column in a slab, for its read to pay
_STALE = 0.1  # the root mean square of the scores' move, after which the weights are others
_QUICK = 0.05  # of the squared move before
_GROWTH, _NOISE = 4, 1e-6


class Gram(HoldsX):
    name = "gram"
    patience = 4
    narrowest_column = CENTRED_NARROWEST
    default_rules = Rules(block_norm="gram")
    foresees_gap = True
    vector_bytes = 8, 64  # a step's change in the residual; a few vectors

    def __init__(self, workspace: Workspace, setup: Setup, start: Start) -> None:
        super().__init__(workspace, setup, start)
        self._epoch = setup.objective.penalty.block_count(len(self.x))
        self._inner = InnerState(setup, Tally(0), damping=0.0 if self._is_exact else 1e-4)
        self._change = np.empty(workspace.problem.rows)
        problem = workspace.problem
        self._may_sample = not self._is_exact and problem.no_columns.is_scattered()
        self._room = Room()
        self._rows_a_column = SAMPLED_ROWS_A_COLUMN
        self._move, self._drift, self._is_sample = math.inf, math.inf, False
        """The last step's squared move, and how far the scores have gone from the Gram matrix's."""

    @property
    def _is_exact(self) -> bool:
        return self.workspace.loss.is_quadratic

    def prepare(self) -> None:
        if self.workspace.anchor:
            self._stand_at(self._foreseen(self.x).view)
            return
        self.rebuild_residual()
        self._gather(np.zeros(len(self.x)), 0.0)
        self._note_gap()

    def _slabs(self) -> Iterable[tuple[slice, Matrix]]:
        workspace, reader, spare = self.workspace, self.workspace.reader, self.setup.spare_bytes
        problem = workspace.problem
        is_long = problem.rows > _CACHED_ROWS and _SHORTEST_STRETCH * problem.cols <= _MOST_ENTRIES
        is_long &= bool(problem.path) and problem.no_columns.is_scattered()
        if reader.mapped and _SLAB_BYTES_A_ROW * problem.rows <= spare and not is_long:
            reader.require_whole()
            workspace.require_checked()
            reader.bytes_read += problem.bytes_of(problem.entries)
            return [(slice(0, problem.rows), problem.columns)]
        if not problem.no_columns.is_scattered():
            workspace.require_checked()
            reader.bytes_read += problem.bytes_of(problem.entries)
            parts = spans(problem.rows, max(spare // _SLAB_BYTES_A_ROW, _FEWEST_ENTRIES))
            return [(rows, cast(FullColumns, problem.columns).slab(rows)) for rows in parts]
        if reader.slabs is None:  # the fits of a series share them
            entries = problem.entries_in(spare // _COPIES_OF_A_SLAB)
            entries = min(max(entries, _FEWEST_ENTRIES), _MOST_ENTRIES)
            reader.slabs = SlabReader(reader, entries, workspace.heartbeat)
        return reader.slabs

    def _gather(self, step: np.ndarray, shift: float) -> None:
        """One pass: how a step of x and the intercept changes the residual, and the new model."""
        workspace, cols, sums = self.workspace, len(self.x), None
        if not (workspace.normal_equations and (self._is_exact or self._drift < _STALE)):
            shape = Shape(workspace.problem.rows, cols, workspace.problem.entries, 1)
            self._is_sample = self._may_sample and shape.repays_a_sample(self._rows_a_column)
            self._drift = 0.0 if self._is_sample else math.inf
            workspace.normal_equations = None  # its memory is needed
            room = self.setup.spare_bytes // _COPIES_OF_A_SLAB
            sums = MomentSums(cols, workspace.thread_pool, workspace.heartbeat, room)
        self._correlations, self._derivative_sum = np.zeros(cols), 0.0
        moved = np.flatnonzero(step)
        with blas_threads(1):
            for rows, slab in self._slabs():
                matrix = CompactMatrix(slab, workspace, rows.stop - rows.start, has_intercept=True)
                self._change[rows] = matrix.residual_change(moved, step[moved]) - shift
                self._add_slab(matrix, rows, sums)
                workspace.heartbeat()
            if sums:
                workspace.normal_equations = NormalEquations(workspace, sums.moments())

    def _add_slab(self, matrix: CompactMatrix, rows: slice, sums: MomentSums | None) -> None:
        workspace, loss, damping = self.workspace, self.workspace.loss, self._inner.damping
        residual = workspace.residual[rows] + self._change[rows]
        derivatives, weights = np.empty((2, matrix.rows))

        def fill(own: slice) -> None:
            first = rows.start + own.start
            fill_model(loss, residual[own], damping, weights[own], derivatives[own], first)

        workspace.over_rows(fill, matrix.rows)
        if sums and self._is_sample:
            count = self._rows_a_column * matrix.rows / workspace.problem.rows
            rng = np.random.default_rng([self.setup.seed, self.updates, rows.start])
            sample = sampled_rows(matrix.columns, weights, count, rng, self._room)
            if len(sample[1]):
                sums.add(*sample)
        elif sums:
            sums.add(matrix.columns, weights)
        self._correlations += matrix.correlate(None, derivatives)
        self._derivative_sum += derivatives.sum()

    def _minimum(self) -> tuple[np.ndarray, float]:
        """The model's, and the intercept's move."""
        equations, after = self.workspace.normal_equations, self.x.copy()
        correlations = equations.centred(self._correlations, self._derivative_sum)
        with blas_threads(1):
            equations.minimise(correlations, self.setup.objective.penalty, after, self.setup)
        return after, equations.shift(after - self.x, self._derivative_sum)

    def _gap_at(self, x: np.ndarray, correlations: np.ndarray, loss_value: float) -> float:
        return gap_at(self.workspace, self.setup.objective, x, correlations, loss_value)

    def _stand_at(self, view: Anchor) -> None:
        self.x[:], self._correlations = view.x, view.correlations
        self._derivative_sum = 0.0
        self.workspace.postpone(view.x, view.loss_value, view.intercept)

    def _foreseen(self, x: np.ndarray) -> Foreseen:
        return next(foreseen(self.workspace, [self.setup.objective.penalty], x[None]))

    def foresee(self, start: np.ndarray, penalties: Sequence[Penalty]) -> list[Foreseen]:
        """The optimum under each in turn, for as long as the model alone proves it."""
        workspace, xs = self.workspace, np.empty((len(penalties), len(self.x)))
        x, correlations = start.copy(), self._foreseen(start).view.correlations
        with blas_threads(1):
            for place, penalty in enumerate(penalties):
                workspace.normal_equations.minimise(correlations, penalty, x, self.setup)
                xs[place] = x
        found = foreseen(workspace, penalties, xs)
        return list(itertools.takewhile(lambda own: own.is_proved(self.setup), found))

    def _is_proved_at(self, x: np.ndarray) -> bool:
        """Go there if the model alone proves it near enough to the optimum."""
        found = self._foreseen(x)
        if is_proved := found.is_proved(self.setup):
            self._stand_at(found.view)
            self.gap = found.gap
        return is_proved

    def advance(self, epoch_end: int, limit: float) -> None:
        workspace, self.gap = self.workspace, None
        updates, (after, shift) = int(min(self.updates + self._epoch, limit)), self._minimum()
        if workspace.anchor and self._is_proved_at(after):
            self.tally.updates = updates
            return
        workspace.catch_up()
        if self._is_sample:
            self._judge_sample(after - self.x, shift)
        self._gather(after - self.x, shift)
        line = self.x, after - self.x, workspace.residual, self._change
        fraction = best_fraction(
            workspace, self.setup.objective, *line, workspace.loss_value(), False
        )
        self.x[:] = after if fraction == 1 else self.x + fraction * (after - self.x)
        workspace.residual += np.multiply(fraction, self._change, out=self._change)
        workspace.intercept += fraction * shift
        workspace.residual_changed()
        self.tally.updates = updates
        if not self._is_exact:
            self._inner.note_step(is_whole=fraction == 1)
        if fraction < 1:
            self._rows_a_column, self._drift = self._rows_a_column * _GROWTH, math.inf
            self._gather(np.zeros(len(self.x)), 0.0)
        self._note_gap()

    def _judge_sample(self, step: np.ndarray, shift: float) -> None:
        """Before a step. Near the optimum, a fair sample makes each far shorter than the last."""
        equations = self.workspace.normal_equations
        with blas_threads(1):
            move = equations.mean_squared_move(step, shift)
        if self._move < _STALE**2 and not move < _QUICK * self._move:
            self._rows_a_column, self._drift = self._rows_a_column * _GROWTH, math.inf
            move = math.inf  # the next step makes up for this sample's error
        slopes = np.abs(equations.centred(self._correlations, self._derivative_sum))
        if slopes[equations.is_flat].max(initial=0) > _NOISE * slopes.max():
            self._rows_a_column = self._drift = math.inf  # a column only seems flat
        self._move, self._drift = move, self._drift + math.sqrt(move)

    def _note_gap(self) -> None:
        """From the pass just made. With an intercept or a sample, it only says when to prove."""
        workspace, equations = self.workspace, self.workspace.normal_equations
        centred = equations.centred(self._correlations, self._derivative_sum)
        gap = self._gap_at(self.x, centred, workspace.loss_value())
        if self._is_exact and workspace.may_postpone:
            shift = self._derivative_sum / workspace.total_lipschitz * workspace.has_intercept
            value = max(workspace.loss_value() - shift * self._derivative_sum / 2, 0.0)
            workspace.anchor = Anchor(self.x.copy(), centred, value, workspace.intercept + shift)
        if not (workspace.has_intercept or self._is_sample or self.drift_matters()):
            self.gap = gap
        elif gap <= self.setup.gap_wanted(self.objective_size()):
            self.certify()

    def certify(self) -> None:
        workspace = self.workspace
        workspace.catch_up()
        self.refresh_residual()
        self._derivative_sum = float(workspace.derivatives().sum())
        self.gap = workspace.duality_gap(self.setup.objective, self.x_in, self._correlations)
