"""Minimise loss(b - A x) + penalty(x), for a tall matrix: proximal Newton.

A pass reads slabs of rows. From each it works out the residual, and adds to the correlations and
to the weighted Gram matrix. Those make a quadratic model, which is minimised in memory. The next
pass tries that step; if F has not fallen, the step is shortened, at the cost of another pass.

For least squares the model is exact. It gives the correlations at any x, within a known rounding,
so one pass solves and proves a whole path. Another is made only if that rounding is too large.
The run stops on the duality gap. Sources: Lee, Sun and Saunders (2014); Friedman et al. (2010).
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pcdm_ooc.matrices import Matrix
from pcdm_ooc.matrices.gram import MomentSums
from pcdm_ooc.objectives.centring import CENTRED_NARROWEST
from pcdm_ooc.objectives.gap import GapTerms
from pcdm_ooc.objectives.losses.sums import (
    fill_first_derivatives,
    fill_model,
    total_loss_difference,
)
from pcdm_ooc.objectives.penalties import total_penalty, total_penalty_difference
from pcdm_ooc.objectives.products import dot
from pcdm_ooc.solvers.base import Rules, Setup, Start, Tally
from pcdm_ooc.solvers.holding import DRIFT, HoldsX
from pcdm_ooc.solvers.inner.descent import InnerState
from pcdm_ooc.solvers.inner.matrix import CompactMatrix
from pcdm_ooc.solvers.workspace import Workspace
from pcdm_ooc.storage.slabs import SlabReader

_COPIES_OF_A_SLAB = 4  # by columns, the vectors of its rows, and the threads' sums
_FEWEST_ENTRIES, _MOST_ENTRIES = 1 << 14, 1 << 24
_SLAB_BYTES_A_ROW = 96  # twice what its vectors take, to leave room for the threads' sums
_HALVINGS = 40
_NOISE = 16 * np.finfo(float).eps


class _Anchor(NamedTuple):
    """Least squares at one x, with the best intercept."""

    x: np.ndarray
    correlations: np.ndarray
    loss_value: float
    intercept: float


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

    @property
    def _is_exact(self) -> bool:
        return self.workspace.loss.is_quadratic

    def prepare(self) -> None:
        if self.workspace.anchor:
            self._stand_at(self._foreseen(self.x)[0])
            return
        self.rebuild_residual()
        self._gather(np.zeros(len(self.x)), 0.0)
        self._note_gap()

    def _slabs(self) -> Iterable[tuple[slice, Matrix]]:
        workspace, reader, spare = self.workspace, self.workspace.reader, self.setup.spare_bytes
        problem = workspace.problem
        if reader.mapped and _SLAB_BYTES_A_ROW * problem.rows <= spare:
            reader.require_whole()
            workspace.require_checked()
            reader.bytes_read += problem.entries * problem.entry_bytes
            return [(slice(0, problem.rows), problem.columns)]
        if reader.slabs is None:  # the fits of a series share them
            entries = spare // (_COPIES_OF_A_SLAB * problem.entry_bytes)
            entries = min(max(entries, _FEWEST_ENTRIES), _MOST_ENTRIES)
            reader.slabs = SlabReader(reader, entries, workspace.heartbeat)
        return reader.slabs

    def _gather(self, step: np.ndarray, shift: float) -> None:
        """One pass: how a step of x and the intercept changes the residual, and the new model."""
        from pcdm_ooc.machine.blas import blas_threads  # SciPy is slow to import
        from pcdm_ooc.solvers.inner.normal_equations import NormalEquations

        workspace, cols, sums = self.workspace, len(self.x), None
        if not (self._is_exact and workspace.normal_equations):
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
            if sums:
                fill_model(loss, residual[own], damping, weights[own], derivatives[own], first)
            fill_first_derivatives(loss, residual[own], derivatives[own], first)

        workspace.over_rows(fill, matrix.rows)
        if sums:
            sums.add(matrix.columns, weights)
        self._correlations += matrix.correlate(None, derivatives)
        self._derivative_sum += derivatives.sum()

    def _minimum(self) -> tuple[np.ndarray, float]:
        """The model's, and the intercept's move."""
        from pcdm_ooc.machine.blas import blas_threads

        equations, after = self.workspace.normal_equations, self.x.copy()
        model = self._correlations, self._derivative_sum, self.setup.objective.penalty
        with blas_threads(1):
            return after, equations.minimise(*model, after, self._inner)[0]

    def _foreseen(self, x: np.ndarray) -> tuple[_Anchor, float]:
        """Least squares at x, known without its rows; and a bound on the duality gap there."""
        workspace, anchor = self.workspace, self.workspace.anchor
        equations, step = workspace.normal_equations, x - anchor.x
        move = equations.moved(step, math.sqrt(2 * anchor.loss_value), workspace.problem.rows)
        correlations = anchor.correlations + move.correlation_change
        value = max(anchor.loss_value - dot(step, anchor.correlations + correlations) / 2, 0.0)
        # Each column's share is convex in its correlation, so is worst at one end of its error.
        errors = np.copysign(move.errors, correlations)
        ends = correlations + errors, correlations - errors
        gap = sum(self._gap_at(x, own, value + move.loss_error) for own in ends)
        gap += 2 * dot(np.abs(x), move.errors) + move.loss_error
        return _Anchor(x, correlations, value, anchor.intercept - dot(equations.means, step)), gap

    def _gap_at(self, x: np.ndarray, correlations: np.ndarray, loss_value: float) -> float:
        objective, equations = self.setup.objective, self.workspace.normal_equations
        terms = GapTerms.of(objective.penalty, x, correlations, lambda: equations.curvatures)
        return terms.gap(objective, loss_value)

    def _stand_at(self, view: _Anchor) -> None:
        self.x[:], self._correlations = view.x, view.correlations
        self._derivative_sum = 0.0
        self.workspace.postpone(view.x, view.loss_value, view.intercept)

    def _is_proved_at(self, x: np.ndarray) -> bool:
        """Go there if the model alone proves it near enough to the optimum."""
        view, gap = self._foreseen(x)
        size = view.loss_value + total_penalty(self.setup.objective.penalty, x)
        wanted = self.setup.gap_wanted(size)
        if is_proved := gap <= wanted and wanted >= DRIFT * size:
            self._stand_at(view)
            self.gap = gap
        return is_proved

    def advance(self, epoch_end: int, limit: float) -> None:
        workspace, self.gap = self.workspace, None
        updates, (after, shift) = int(min(self.updates + self._epoch, limit)), self._minimum()
        if workspace.anchor and self._is_proved_at(after):
            self.tally.updates = updates
            return
        workspace.catch_up()
        self._gather(after - self.x, shift)
        fraction = self._fraction_of(after - self.x)
        self.x[:] = after if fraction == 1 else self.x + fraction * (after - self.x)
        workspace.residual += np.multiply(fraction, self._change, out=self._change)
        workspace.intercept += fraction * shift
        workspace.residual_changed()
        self.tally.updates = updates
        if not self._is_exact:
            self._inner.note_step(is_whole=fraction == 1)
        if fraction < 1:
            self._gather(np.zeros(len(self.x)), 0.0)
        self._note_gap()

    def _fraction_of(self, step: np.ndarray) -> float:
        """The first of 1, 1/2, 1/4, ... that does not raise F."""
        workspace, penalty = self.workspace, self.setup.objective.penalty

        def difference(rows: slice) -> float:
            change = fraction * self._change[rows]
            return total_loss_difference(
                workspace.loss, workspace.residual[rows], change, rows.start
            )

        for fraction in 0.5 ** np.arange(_HALVINGS):
            total = math.fsum(workspace.over_rows(difference))
            total += total_penalty_difference(penalty, self.x, fraction * step)
            if total <= _NOISE * workspace.loss_value():
                return float(fraction)
        return 0.0

    def _note_gap(self) -> None:
        """From the pass just made. Beside an intercept, that only tells when to spend another."""
        workspace, equations = self.workspace, self.workspace.normal_equations
        centred = self._correlations - self._derivative_sum * equations.means
        gap = self._gap_at(self.x, centred, workspace.loss_value())
        if self._is_exact and workspace.may_postpone:
            shift = self._derivative_sum / workspace.total_lipschitz * workspace.has_intercept
            value = max(workspace.loss_value() - shift * self._derivative_sum / 2, 0.0)
            workspace.anchor = _Anchor(self.x.copy(), centred, value, workspace.intercept + shift)
        if not (workspace.has_intercept or self.drift_matters()):
            self.gap = gap
        elif gap <= self.setup.gap_wanted(self.objective_size()):
            self.certify()

    def certify(self) -> None:
        workspace = self.workspace
        workspace.catch_up()
        self.refresh_residual()
        self._derivative_sum = float(workspace.derivatives().sum())
        self.gap = workspace.duality_gap(self.setup.objective, self.x_in, self._correlations)
