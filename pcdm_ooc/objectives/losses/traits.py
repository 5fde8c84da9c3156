"""What is known of a loss from its class alone, before there is any data."""

from typing import ClassVar, Protocol

import numpy as np


class LossTraits(Protocol):
    """Those of a `Loss`, which is a sum over the rows, or of a `JointLoss`, which need not be.

    `scores` always have a row for each example, and a column for each class or target.
    """

    is_joint: ClassVar[bool] = False
    is_classifier: ClassVar[bool] = False
    is_survival: ClassVar[bool] = False
    """Whether the targets are times, each of an event or of a censoring."""
    is_quadratic: ClassVar[bool] = False
    """Solvers minimise any other loss through Newton's quadratic models of it."""
    is_smooth: ClassVar[bool] = True
    """A loss with a kink has no derivative for a sweep, and is solved through its dual."""
    has_lipschitz: ClassVar[bool] = True
    """Whether its second derivative is bounded, as the paper's steps and safe screening need."""
    is_log_likelihood: ClassVar[bool] = False
    """Whether scores are logarithms of odds, so that a prediction is a probability."""
    measures: ClassVar[tuple[str, ...]] = ("mse", "mae", "deviance")
    """Of its predictions. The first chooses a path's lambda, unless another is asked for."""

    @classmethod
    def parameters(cls) -> tuple[str, ...]:
        """The names of the options that it takes."""
        return ()

    @classmethod
    def predictions(cls, scores: np.ndarray) -> np.ndarray:
        """Of the targets, where those are numbers."""
        return scores

    @classmethod
    def deviances(cls, scores: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Each row's. A classifier's targets are then -1 or 1 for each column of scores."""
        return ((scores - targets) ** 2).sum(axis=1)

    @classmethod
    def log_probabilities(cls, scores: np.ndarray) -> np.ndarray:
        """Of each class, if it `is_log_likelihood`."""
        return scores - np.logaddexp.reduce(scores, axis=1, keepdims=True)
