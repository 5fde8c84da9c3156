"""Minimise loss(b - A x) + penalty(x), for a tall matrix beyond memory: proximal Newton.

A pass reads slabs of rows. From each it works out the residual, and adds to the correlations and
to the weighted Gram matrix. Those make a quadratic model, which is minimised in memory. The next
pass tries that step; if F has not fallen, the step is shortened, at the cost of another pass.

For least squares the model is exact, so one step solves the problem and a second pass proves it.
The run stops on the duality gap. Source: Lee, Sun and Saunders (2014).
"""

import math

import numpy as np

from pcdm_ooc.matrices.gram import gram_of
from pcdm_ooc.objectives.centring import CENTRED_NARROWEST
from pcdm_ooc.objectives.gap import GapTerms
from pcdm_ooc.objectives.losses.sums import (
    fill_first_derivatives,
    fill_model,
    total_loss_difference,
)
from pcdm_ooc.objectives.penalties import total_penalty_difference
from pcdm_ooc.objectives.products import correlate, subtract_columns
from pcdm_ooc.solvers.base import Rules, Setup, Start, Tally
from pcdm_ooc.solvers.holding import HoldsX
from pcdm_ooc.solvers.inner.descent import InnerState
from pcdm_ooc.solvers.workspace import Workspace
from pcdm_ooc.storage.slabs import SlabReader

BYTES_A_PAIR = 32
"""Of columns: the Gram matrix, its factor, and their working copies."""
_COPIES_OF_A_SLAB = 4  # by columns, by rows, and the vectors of its rows
_FEWEST_ENTRIES, _MOST_ENTRIES = 1 << 14, 1 << 24
_GAIN = 1e-20  # the model costs nothing beside a pass, so it is solved to the end
_HALVINGS = 40
_NOISE = 16 * np.finfo(float).eps


class Gram(HoldsX):
    name = "gram"
    patience = 4
    narrowest_column = CENTRED_NARROWEST
    default_rules = Rules(block_norm="gram")
    foresees_gap = True
    vector_bytes = 8, 64  # a step's change in the residual; a few vectors

    def __init__(self, workspace: Workspace, setup: Setup, start: Start) -> None:
        super().__init__(workspace, setup, start)
        problem, bounds = workspace.problem, setup.objective.penalty.bounds
        self._epoch = problem.cols if bounds is None else len(bounds) - 1
        self._inner = InnerState(setup, Tally(0), damping=0.0 if self._is_exact else 1e-4)
        self._change = np.zeros(problem.rows)

    @property
    def _is_exact(self) -> bool:
        return self.workspace.loss.is_quadratic

    def prepare(self) -> None:
        workspace, problem = self.workspace, self.workspace.problem
        if workspace.reader.slabs is None:  # the fits of a series share them
            entries = self.setup.spare_bytes // (_COPIES_OF_A_SLAB * problem.entry_bytes)
            entries = min(max(entries, _FEWEST_ENTRIES), _MOST_ENTRIES)
            workspace.reader.slabs = SlabReader(workspace.reader, entries, workspace.heartbeat)
        self.rebuild_residual()
        self._gather(np.zeros(len(self.x)), 0.0)
        self._note_gap()

    def _gather(self, step: np.ndarray, shift: float) -> None:
        """One pass: how a step of x and the intercept changes the residual, and the new model."""
        from pcdm_ooc.machine.blas import blas_threads  # SciPy is slow to import
        from pcdm_ooc.solvers.inner.normal_equations import Moments, NormalEquations

        workspace, loss, cols = self.workspace, self.workspace.loss, len(self.x)
        is_known = self._is_exact and workspace.normal_equations is not None
        if not is_known:
            workspace.normal_equations = None  # its memory is needed
        gram, sums, total = np.zeros((cols, cols) if not is_known else 0), np.zeros(cols), 0.0
        self._correlations, self._derivative_sum, own = np.zeros(cols), 0.0, np.empty(cols)
        moved = np.flatnonzero(step)
        with blas_threads(workspace.thread_pool.size):
            for rows, slab in workspace.reader.slabs:
                change, (first, weights) = self._change[rows], np.empty((2, rows.stop - rows.start))
                change[:] = -shift
                subtract_columns(slab, moved, step[moved], change, False)
                residual = workspace.residual[rows] + change
                if not is_known:
                    fill_model(loss, residual, self._inner.damping, weights, first, rows.start)
                    gram += gram_of(slab.to_scipy(len(weights)), weights)
                    correlate(slab, weights, own)
                    sums, total = sums + own, total + weights.sum()
                fill_first_derivatives(loss, residual, first, rows.start)
                correlate(slab, first, own)
                self._correlations += own
                self._derivative_sum += first.sum()
                workspace.heartbeat()
            if not is_known:
                workspace.normal_equations = NormalEquations(workspace, Moments(gram, sums, total))

    def advance(self, epoch_end: int, limit: float) -> None:
        workspace, penalty, after = self.workspace, self.setup.objective.penalty, self.x.copy()
        model = self._correlations, self._derivative_sum
        shift = workspace.normal_equations.minimise(*model, penalty, after, self._inner, _GAIN)
        self._gather(after - self.x, shift)
        fraction, self.gap = self._fraction_of(after - self.x), None
        self.x[:] = after if fraction == 1 else self.x + fraction * (after - self.x)
        workspace.residual += np.multiply(fraction, self._change, out=self._change)
        workspace.intercept += fraction * shift
        workspace.residual_changed()
        self.tally.updates = int(min(self.updates + self._epoch, limit))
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
        workspace, objective = self.workspace, self.setup.objective
        equations = workspace.normal_equations
        centred = self._correlations - self._derivative_sum * equations.means
        terms = GapTerms.of(objective.penalty, self.x, centred, lambda: equations.curvatures)
        gap = terms.gap(objective, workspace.loss_value())
        if not (workspace.has_intercept or self.drift_matters()):
            self.gap = gap
        elif gap <= self.setup.gap_wanted(self.objective_size()):
            self.certify()

    def certify(self) -> None:
        workspace = self.workspace
        self.refresh_residual()
        self._derivative_sum = float(workspace.derivatives().sum())
        self.gap = workspace.duality_gap(self.setup.objective, self.x_in, self._correlations)
