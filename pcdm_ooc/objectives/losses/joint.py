"""The interface of a loss that is no sum of one term for each score.

Its scores are a *table*, with a line for each output (a class or a target) and an item for each
row. Solvers know it only through its expansion to second order, a whole table at a time.
"""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np

from pcdm_ooc.objectives.losses.traits import LossTraits
from pcdm_ooc.objectives.winsorising import NO_LIMITS, Limits, limits_of
from pcdm_ooc.storage.rows import Observations

OverRows = Callable[[Callable[[slice], Any]], list[Any]]
"""Shares the rows among threads."""


class Expansion(abc.ABC):
    """The loss to second order, around one table of scores."""

    ties_outputs: ClassVar[bool] = False
    """Whether only the differences among a row's scores count."""
    coupling: ClassVar[float] = 1.0
    """The Hessian is at most so many times its `diagonal`."""
    value: float
    derivatives: np.ndarray
    """Minus the gradient. A column's product with a line of them is its correlation."""

    @abc.abstractmethod
    def product(self, change: np.ndarray, damping: float) -> np.ndarray:
        """Return the Hessian times a table, with `damping` times the weights on its diagonal."""

    @abc.abstractmethod
    def diagonal(self, damping: float) -> np.ndarray:
        """Return a table of weights whose lines each stand for the Hessian within one output.

        That Hessian must be at most twice them, so that a sweep on them cannot raise the model.
        """

    def row_hessians(self, damping: float) -> tuple[np.ndarray, np.ndarray | None]:
        """Return tables u and v, such that each row's Hessian is diag(u) less any v @ v.T.

        It is only for a loss that is a sum over the rows.
        """
        return self.diagonal(damping), None

    def ties(self, change: np.ndarray) -> np.ndarray:
        """Return all that one output's `line` needs to know of the other outputs' changes."""
        return np.empty(0)

    def line(self, output: int, change: np.ndarray, ties: np.ndarray, damping: float) -> np.ndarray:
        """Return a line of `derivatives + product`, given that output's change, as a new array."""
        return self.derivatives[output] + self.product(change[None], damping)[0]

    def follow(self, output: int, move: np.ndarray, change: np.ndarray, ties: np.ndarray) -> None:
        """Add a move to that output's change, and keep the `ties` in step."""
        change += move

    def lost_mass(self, change: np.ndarray) -> float:
        """Return how far the derivatives less `product(change)` lie outside the conjugate's domain.

        Within it, their Fenchel gap must be at most the sum of change * product(change).
        """
        return 0.0

    @abc.abstractmethod
    def reach(self) -> float:
        """Return the derivatives' length in the metric that bounds the Fenchel gap.

        That gap is at most the squared distance from the derivatives to a dual point in the
        conjugate's domain. For a likelihood, the metric is Pearson's chi-squared.
        """

    def spread(self, change: np.ndarray) -> float:
        """Return how far a change moves the scores apart, where the loss has a tail."""
        return 0.0

    def best_shifts(self, pulls: np.ndarray) -> np.ndarray:
        """Return a step in the intercepts that lowers the loss, and is Newton's near their best.

        `pulls` are the sums of the derivatives' lines.
        """
        return np.zeros(len(self.derivatives))


class JointLoss(LossTraits, abc.ABC):
    """A loss that is convex, is never negative, and comes as near to 0 as one likes."""

    is_joint = True
    curvature = math.inf  # no bound is used, so no dual is ever preferred
    ties_rows: ClassVar[bool] = False
    """Whether only the differences among the rows' scores count."""

    def __init__(self, seen: Observations, over_rows: OverRows) -> None:
        self.weights = self.uneven_weights = seen.weights
        self._over_rows = over_rows
        self.empty: Callable[[tuple[int, ...]], np.ndarray] = np.empty
        """Gives the memory for a table."""

    @abc.abstractmethod
    def expansion(self, scores: np.ndarray) -> Expansion:
        """Return the loss to second order around those scores."""

    def scaled_gap(self, value: float, scale: float, offset: float) -> float:
        """Return a bound as a `Loss` does. The Fenchel gap at a scale of 1 is `offset` squared."""
        return (1.0 - scale) * value + scale * offset * offset

    def for_rows(self, rows: slice) -> Self:
        """Return the loss itself, since no row can be left out of it."""
        return self

    def total_lipschitz(self, rows: int) -> float:
        """Return the sum of the rows' weights, which is a typical curvature of an intercept."""
        return float(self.weights.sum())

    def wild_limits(self, residual: np.ndarray) -> Limits:
        """Return the limits beyond which an item of that table is wild."""
        return NO_LIMITS if self.is_quadratic else limits_of(residual, self.weights, 1.0)
