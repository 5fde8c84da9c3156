"""Least squares at any x, from its Gram matrix and one pass, without another look at the rows.

The rounding of that is bounded, so the duality gap that it gives is a proof.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pcdm_ooc.machine.blas import blas_threads
from pcdm_ooc.objectives.gap import GapTerms, Objective
from pcdm_ooc.objectives.penalties import Penalty, total_penalty
from pcdm_ooc.solvers.base import Setup
from pcdm_ooc.solvers.holding import DRIFT
from pcdm_ooc.solvers.workspace import Workspace


class Anchor(NamedTuple):
    """Least squares at one x, with the best intercept."""

    x: np.ndarray
    correlations: np.ndarray
    loss_value: float
    intercept: float


class Foreseen(NamedTuple):
    view: Anchor
    objective: float
    gap: float

    def is_proved(self, setup: Setup) -> bool:
        wanted = setup.gap_wanted(self.objective)
        return self.gap <= wanted and wanted >= DRIFT * self.objective


def gap_at(
    workspace: Workspace, objective: Objective, x: np.ndarray, correlations: np.ndarray, loss: float
) -> float:
    """The workspace must have its normal equations. `loss` is the loss's value."""
    equations = workspace.normal_equations
    terms = GapTerms.of(objective.penalty, x, correlations, lambda: equations.curvatures)
    return terms.gap(objective, loss)


def foreseen(
    workspace: Workspace, penalties: Sequence[Penalty], xs: np.ndarray
) -> Iterator[Foreseen]:
    """For each line of `xs`, with its penalty. The workspace must have its anchor."""
    anchor, equations = workspace.anchor, workspace.normal_equations
    steps = xs - anchor.x
    with blas_threads(1):
        move = equations.moved(steps, math.sqrt(2 * anchor.loss_value), workspace.problem.rows)
    correlations = anchor.correlations + move.correlation_change
    falls = (steps * (anchor.correlations + correlations)).sum(axis=1) / 2
    values = np.maximum(anchor.loss_value - falls, 0.0)
    intercepts = anchor.intercept - (steps * equations.means).sum(axis=1)
    # Each column's share is convex in its correlation, so is worst at one end of its error.
    errors = np.copysign(move.errors, correlations)
    larger, smaller, most = correlations + errors, correlations - errors, values + move.loss_error
    slack = 2 * (np.abs(xs) * move.errors).sum(axis=1) + move.loss_error
    for k, (penalty, x) in enumerate(zip(penalties, xs, strict=True)):
        objective, gap, value = Objective(workspace.loss, penalty), slack.item(k), values.item(k)
        for own in larger, smaller:
            gap += gap_at(workspace, objective, x, own[k], most.item(k))
        view = Anchor(x, correlations[k], value, intercepts.item(k))
        yield Foreseen(view, value + total_penalty(penalty, x), gap)
