"""What is known of a loss from its class alone, before it is built for a fit."""

from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import numpy as np

from pcdm_ooc.storage.rows import Rows


class LossTraits(Protocol):
    """What the options, the start of a run, predictions and measures may ask of any loss.

    A `Loss` and a `JointLoss` both have these. `scores` always have a row for each example, and a
    column for each class or target. `options` are the run's `Options`.
    """

    is_joint: ClassVar[bool] = False
    is_classifier: ClassVar[bool] = False
    is_survival: ClassVar[bool] = False
    """Whether the targets are times, each of an event or of a censoring."""
    is_multilabel: ClassVar[bool] = False
    """Whether each of a row's targets is a yes or a no."""
    link: ClassVar[str] = "identity"
    """What a score is of a mean or a probability: "identity", "log", "logit" or "softmax"."""
    is_quadratic: ClassVar[bool] = False
    """Solvers minimise any other loss through Newton's quadratic models of it."""
    is_smooth: ClassVar[bool] = True
    """A loss with a kink has no derivative for a sweep, and is solved through its dual."""
    has_lipschitz: ClassVar[bool] = True
    """Whether its second derivative is bounded, as the paper's steps and safe screening need."""
    is_log_likelihood: ClassVar[bool] = False
    """Whether scores are logarithms of odds, so that a prediction is a probability."""
    vanishes_at_infinity: ClassVar[bool] = False
    """Whether a row's term may reach 0 only at an infinite score, as that of a count of 0 does."""
    has_pearson_bound: ClassVar[bool] = False
    """Whether the Fenchel gap at s times the derivatives is at most (1 - s) ** 2 times Pearson's
    chi-squared. It is, if a row's curvature falls no faster than its derivative does towards 0."""
    most_targets: ClassVar[float] = 1
    """How many targets a row may have."""
    bytes_a_row: ClassVar[int] = 0
    """The memory that each fit keeps of a row's target, beside the residual."""
    curvature: ClassVar[float] = 1.0
    """The largest second derivative of a row whose weight is 1."""
    row_cost: ClassVar[float] = 16.0
    """About how many nanoseconds its value takes in one row."""
    measures: ClassVar[tuple[str, ...]] = ("mse", "mae", "deviance")
    """The measures that suit its predictions. By default, the first chooses a path's lambda."""

    @classmethod
    def parameters(cls) -> tuple[str, ...]:
        """Return the names of the options that the loss takes."""
        return ()

    @classmethod
    def output_count(cls, target_count: int, read_classes: Callable[[], list[float]]) -> int:
        """Return how many scores each row has in one fit."""
        return len(read_classes()) if cls.is_joint and cls.is_classifier else target_count

    @classmethod
    def check_targets(cls, rows: Rows, options: Any) -> None:
        """Raise an `InputError` if the loss is undefined at the target of a row with a weight."""
        return

    @classmethod
    def check_training_rows(cls, rows: Rows, options: Any) -> None:
        """Raise an `InputError` if no model can be fitted to these targets and offsets."""
        cls.check_targets(rows, options)

    @classmethod
    def predictions(cls, scores: np.ndarray) -> np.ndarray:
        """Return the targets that a regression predicts from these scores."""
        return scores

    @classmethod
    def deviances(cls, scores: np.ndarray, targets: np.ndarray, options: Any) -> np.ndarray:
        """Return each row's deviance. A classifier's targets are -1 or 1 for each score."""
        return ((scores - targets) ** 2).sum(axis=1)

    @classmethod
    def log_probabilities(cls, scores: np.ndarray) -> np.ndarray:
        """Return the logarithm of each class's probability, if the loss `is_log_likelihood`."""
        return scores - np.logaddexp.reduce(scores, axis=1, keepdims=True)
