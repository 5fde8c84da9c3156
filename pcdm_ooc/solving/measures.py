"""F(x) and F(x) - F*, for the log and the stopping rule.

F* is about as large as the number of rows, so subtracting it would lose all that lies below 1e-16
of that. Instead, F(x) - F* is the duality gap of x at the known dual point y*, in which no term is
negative. For the LASSO, with g = A.T @ y*, it is ||r - y*|| ** 2 / 2 + sum(lam * |x| - g * x).
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.machine.jit import kernel, unsigned
from pcdm_ooc.matrices.pieces import Piece, nonzeros_of
from pcdm_ooc.objectives.losses import Loss
from pcdm_ooc.objectives.penalties import total_penalty
from pcdm_ooc.options.declared import Options
from pcdm_ooc.solvers.base import Method
from pcdm_ooc.solvers.workspace import Workspace
from pcdm_ooc.storage.optimum import CORRELATION_STEPS, KnownOptimum, known_optimum
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.rows import Rows


class Measures(NamedTuple):
    objective: float
    suboptimality: float
    nonzeros: int


def optimum_for(problem: Problem, start: Checkpoint) -> KnownOptimum | None:
    """Return the problem's known optimum, if the run has the objective that it is for."""
    options = start.options
    if start.outputs > 1 or start.lam != problem.lam or options.has_bounds:
        return None
    is_plain = dataclasses.replace(options, offset=None).is_plain
    if not (is_plain and (optimum := known_optimum(problem))):
        return None
    own, grouping = Options().changed(optimum.objective), start.grouping
    terms = [
        (o.loss, o.value_of("huber_delta"), o.is_grouped and o.penalty, o.shares_of_lam)
        for o in (options, own)
    ]
    is_same = terms[0] == terms[1]
    if grouping:
        is_same &= grouping.order is None and bool(
            (np.diff(grouping.bounds) == optimum.group).all()
        )
    given, stored = start.weights.offset, Rows.of(problem).read_offset()
    if given is None or stored is None:
        return optimum if is_same and given is stored else None
    return optimum if is_same and np.array_equal(given.ravel(), stored.ravel()) else None


@kernel
def _loss_excess(
    loss: Loss, residual: np.ndarray, steps: np.ndarray, magnitude: float, first_row: int
) -> float:
    total = 0.0
    for k in range(len(residual)):
        total += loss.fenchel_gap(residual[k], steps[k] * magnitude, unsigned(first_row + k))
    return total


@kernel
def _excess_of_singles(values: np.ndarray, steps: np.ndarray, share: float) -> tuple[float, float]:
    total = squares = 0.0
    for k in range(len(values)):
        pull = steps[k] / CORRELATION_STEPS
        held = min(max(pull, -share), share)
        total += abs(values[k]) * (share - np.sign(values[k]) * held)
        if share < 1.0:
            best = (pull - held) / (1.0 - share)
            total, squares = total + (1.0 - share) / 2 * (values[k] - best) ** 2, squares + best**2
    return total, squares


def _penalty_excess(piece: Piece, optimum: KnownOptimum) -> tuple[float, float]:
    """Return some nonzeros' terms, over lambda. Under an L2 term, also their sum of x* ** 2."""
    (indices, values), group = piece, optimum.group
    if group == 1:
        return _excess_of_singles(values, optimum.correlations_of(indices), optimum.l1_share)
    groups, places = np.unique(indices // group, return_inverse=True)
    x, numbers = np.zeros((len(groups), group)), groups[:, None] * group + np.arange(group)
    x[places, indices % group] = values
    pulls = optimum.correlations_of(numbers.ravel()).reshape(x.shape) / CORRELATION_STEPS
    lengths = np.hypot.reduce(x, axis=1)
    # This is lengths - x @ pulls, as a sum of squares.
    slack = ((x / lengths[:, None] - pulls) ** 2).sum(axis=1) + (1 - (pulls**2).sum(axis=1))
    return float((lengths * slack).sum()) / 2, 0.0


def _terms_of_x(method: Method, optimum: KnownOptimum | None) -> list[tuple[int, float, float]]:
    workspace, penalty = method.workspace, method.setup.objective.penalty

    def of_piece(number: int) -> tuple[int, float, float]:
        indices, values = piece = method.piece(number)
        if optimum is None:
            return len(indices), total_penalty(penalty.for_columns(indices), values), 0.0
        return len(indices), *_penalty_excess(piece, optimum)

    return workspace.thread_pool.map(of_piece, range(method.piece_count()))


def measure(method: Method, optimum: KnownOptimum | None) -> Measures:
    workspace = method.workspace
    parts = [part for terms in method.where_x_is(_terms_of_x, optimum) for part in terms]
    nonzeros, total, squares = map(sum, zip((0, 0.0, 0.0), *parts, strict=True))
    if optimum is None:
        return Measures(workspace.loss_value() + total, math.nan, nonzeros)
    suboptimality = _suboptimality(workspace, optimum, total, squares)
    return Measures(optimum.f_star + suboptimality, suboptimality, nonzeros)


def suboptimality_at(x: np.ndarray, workspace: Workspace, optimum: KnownOptimum) -> float:
    """Return F(x) - F* for an x that is not the method's. It takes a pass."""
    workspace.catch_up()
    residual, piece = workspace.residual.copy(), nonzeros_of(x)
    workspace.move_to(piece)
    suboptimality = _suboptimality(workspace, optimum, *_penalty_excess(piece, optimum))
    workspace.residual[:] = residual
    workspace.residual_changed()
    return suboptimality


def _suboptimality(
    workspace: Workspace, optimum: KnownOptimum, total: float, squares: float
) -> float:
    """Add the rows' terms to the sums of `_penalty_excess`."""
    if optimum.l1_share < 1:  # x* is on a coarse grid, so this difference is exact
        total += (1 - optimum.l1_share) / 2 * (np.square(optimum.nonzeros[1]).sum() - squares)
    workspace.catch_up()

    def of_rows(rows: slice) -> float:
        dual = optimum.dual_steps(rows), optimum.residual_magnitude
        return _loss_excess(workspace.loss, workspace.residual[rows], *dual, rows.start)

    return max(float(np.sum(workspace.over_rows(of_rows)) + optimum.lam * total), 0.0)
