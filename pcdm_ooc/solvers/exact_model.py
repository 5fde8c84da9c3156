"""Least squares at any x, from its Gram matrix and one pass, without another look at the rows.

The rounding of that is bounded, so the duality gap that it gives is a proof.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcdm_ooc.machine.blas import blas_threads
from pcdm_ooc.objectives.gap import worst_gap
from pcdm_ooc.objectives.penalties import total_penalty
from pcdm_ooc.solvers.base import Optimum, Setup
from pcdm_ooc.solvers.holding import DRIFT
from pcdm_ooc.solvers.inner.normal_equations import NormalEquations


class Prediction(NamedTuple):
    """Least squares at one x, with the best intercept."""

    x: np.ndarray
    correlations: np.ndarray
    loss_value: float
    intercept: float


class ExactModel(NamedTuple):
    """The normal equations, and what a pass has found at one x."""

    equations: NormalEquations
    anchor: Prediction
    rows: int

    def at(self, xs: np.ndarray) -> tuple[list[Prediction], np.ndarray, np.ndarray]:
        """Predict at each line of `xs`. Also bound the errors of the correlations and the loss."""
        anchor, equations, steps = self.anchor, self.equations, xs - self.anchor.x
        with blas_threads(1):
            correlations = anchor.correlations - steps @ equations.gram
        falls = (steps * (anchor.correlations + correlations)).sum(axis=1) / 2
        values = np.maximum(anchor.loss_value - falls, 0.0).tolist()
        intercepts = (anchor.intercept - (steps * equations.means).sum(axis=1)).tolist()
        found = list(map(Prediction, xs, correlations, values, intercepts))
        return found, *equations.errors(steps, math.sqrt(2 * anchor.loss_value), self.rows)

    def proved(self, xs: np.ndarray, setups: Sequence[Setup]) -> list[tuple[Prediction, Optimum]]:
        """Return the lines of `xs`, from the first, that it proves near enough to their optima."""
        answers = []
        for point, errors, loss_error, setup in zip(*self.at(xs), setups, strict=True):
            x, objective = point.x, setup.objective
            most = point.loss_value + loss_error
            gap_at = functools.partial(self.equations.gap, objective, x, loss=most)
            gap = worst_gap(gap_at, x, point.correlations, errors) + loss_error
            value = point.loss_value + total_penalty(objective.penalty, x)
            if not max(gap, DRIFT * value) <= setup.gap_wanted(value):
                break
            answers.append((point, Optimum(x, point.intercept, value, float(gap))))
        return answers

    def follow(self, start: np.ndarray, setups: Sequence[Setup]) -> list[Optimum]:
        """Return the optimum of each in turn, for as long as the model alone proves it."""
        xs, x = np.empty((len(setups), len(start))), start.copy()
        correlations = self.at(start[None])[0][0].correlations
        with blas_threads(1):
            for line, setup in zip(xs, setups, strict=True):
                self.equations.minimise(correlations, setup.objective.penalty, x, setup)
                line[:] = x
        return [optimum for _, optimum in self.proved(xs, setups)]
