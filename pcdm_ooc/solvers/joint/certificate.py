"""A dual point for a joint loss that is orthogonal to the free columns and to the intercepts.

It is the derivatives that Newton's step on those alone expects to reach. That step is refined until
their correlations are within the rounding of their own sums, so the gap is exact for a matrix that
differs from A by that rounding.
"""

import math
from typing import NamedTuple

import numpy as np

from pcdm_ooc.machine.blas import blas_threads
from pcdm_ooc.matrices.products import dot
from pcdm_ooc.objectives.gap import GapTerms, penalty_terms
from pcdm_ooc.objectives.penalties import SparsePenalty
from pcdm_ooc.solvers.joint.coordinates import Coordinates
from pcdm_ooc.solvers.joint.curvature import (
    MOST_IN_A_GRAM,
    Curvature,
    Linear,
    conjugate_gradients,
    pseudo_inverse,
    row_hessians,
)
from pcdm_ooc.solvers.joint.kernels import RowHessians
from pcdm_ooc.solvers.second_order.projection import EPSILON

_ROUNDS, _PLAIN_ROUNDS, _MOST_ITERATIONS, _LEAST_GAIN = 6, 3, 500, 1e-18
_RUNAWAY_STEP, _VANISHED = 0.5, 1e-11


class DualPoint(NamedTuple):
    values: np.ndarray
    """A table."""
    offset: float
    """The root of a bound on its Fenchel gap. It is infinite if no feasible point was found."""
    terms: GapTerms
    """Of the free coordinates."""
    runs_away: bool
    """Whether the loss would go on falling as free coordinates grew without end."""


def dual_point(free: Coordinates, penalty: SparsePenalty, x: np.ndarray) -> DualPoint:
    """`free` are all coordinates that nothing penalises, with their penalty and their x."""
    workspace, (lower, upper) = free.workspace, penalty.box
    expansion, rows = workspace.expansion, workspace.shape[1]
    is_loose = (lower < x) & (x < upper) & np.isinf(upper - lower)
    # Where rows are tied, the derivatives add up to zero by themselves.
    has_intercept = workspace.has_intercept and not workspace.joint_loss.ties_rows
    is_held = np.append(is_loose, np.full(workspace.outputs, has_intercept))
    plain = _plain_norms(free)
    size = math.sqrt(dot(expansion.derivatives.ravel(), expansion.derivatives.ravel()))
    noise = (64 + math.sqrt(rows)) * EPSILON * size * np.sqrt(plain)
    loose = Coordinates(workspace, free.numbers[is_loose])
    curvature = Curvature(loose, loose.moments(row_hessians(workspace, 0.0)), 0.0)
    precondition, places = (
        curvature.preconditioner(),
        np.append(is_loose, np.ones(workspace.outputs, bool)),
    )
    values, change = expansion.derivatives, None
    for done in range(_ROUNDS + 1):
        correlations = free.correlate(values)
        excess = np.max(
            np.abs(correlations) / noise, where=is_held & (correlations != 0), initial=0.0
        )
        if not excess > 1 or done == _ROUNDS:
            break
        if done == _PLAIN_ROUNDS and places.sum() <= MOST_IN_A_GRAM:
            precondition = _inverse_of(curvature)
        most = min(2 * int(places.sum()) + 10, _MOST_ITERATIONS)
        gain = max(0.01 / excess**2, _LEAST_GAIN)
        step = conjugate_gradients(
            curvature.product, precondition, correlations[places], most, gain
        )
        more = loose.scores_of(step)
        values, change = (
            values - expansion.product(more, 0.0),
            more + (0 if change is None else change),
        )
    correlations[np.abs(correlations) <= noise] = 0.0
    offset, spread = 0.0 if excess <= 1 else math.inf, 0.0
    if change is not None:
        bend = abs(dot(change.ravel(), expansion.product(change, 0.0).ravel()))
        is_feasible = expansion.lost_mass(change) <= 64 * EPSILON * size * math.sqrt(rows)
        offset += math.sqrt(bend) if is_feasible else math.inf
        spread = float(np.ptp(change, axis=0 if workspace.joint_loss.ties_outputs else 1).max())
    heaviest = float(workspace.joint_loss.weights.max())
    has_vanished = (curvature.moments.norms > 0) & (
        curvature.moments.norms < _VANISHED * heaviest * plain[: -workspace.outputs][is_loose]
    )
    runs_away = (
        not workspace.joint_loss.is_quadratic
        and loose.count > 0
        and (spread > _RUNAWAY_STEP or bool(has_vanished.any()))
    )
    terms = GapTerms(*penalty_terms(penalty, x, correlations[: free.count]))
    return DualPoint(values, offset, terms, runs_away)


def _plain_norms(free: Coordinates) -> np.ndarray:
    """A point: each column's squared norm, with no weights."""
    outputs, rows = free.workspace.shape
    norms = np.empty(0)
    if free.count:
        moments = free.moments(
            RowHessians(np.ones((outputs, rows)), np.ones(rows), np.empty(0), 0.0)
        )
        norms = moments.norms + rows * moments.means**2
    return np.append(norms, np.full(outputs, float(rows)))


def _inverse_of(curvature: Curvature) -> Linear:
    gram = curvature.gram()
    with blas_threads(1):
        inverse = pseudo_inverse(gram)
    return lambda vector: curvature.uncentred((inverse * curvature.centred(vector)).sum(axis=1))
