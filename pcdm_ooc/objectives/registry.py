"""The losses and penalties by name. It imports none of them, so that `pcdm --help` stays quick."""

import importlib
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pcdm_ooc.objectives.losses.traits import LossTraits

LOSSES = {
    "square": "square.WeightedSquare",
    "logistic": "logistic.Logistic",
    "squared-hinge": "squared_hinge.SquaredHinge",
    "hinge": "hinge.Hinge",
    "huber": "huber.Huber",
    "poisson": "poisson.Poisson",
    "tweedie": "tweedie.Tweedie",
    "epsilon-insensitive": "insensitive.EpsilonInsensitive",
    "squared-epsilon-insensitive": "insensitive.SquaredEpsilonInsensitive",
    "multinomial": "multinomial.Multinomial",
    "multilabel": "multilabel.Multilabel",
    "cox": "cox.Cox",
}
"""Each loss's class, within `pcdm_ooc.objectives.losses`."""

GROUP, SPARSE_GROUP = "group", "sparse-group"
SHARES_OF_LAM: dict[str, Callable[[float], tuple[float, float]]] = {
    "l1": lambda _: (1.0, 0.0),
    "l2": lambda _: (0.0, 1.0),
    "elastic-net": lambda l1_ratio: (l1_ratio, 1.0 - l1_ratio),
    "box": lambda _: (0.0, 0.0),
    "none": lambda _: (0.0, 0.0),
}
"""`Separable`'s l1 and l2 at a lambda of 1, given the L1 ratio."""
PENALTIES = (*SHARES_OF_LAM, GROUP, SPARSE_GROUP)
MEASURES = ("deviance", "error", "auc", "mse", "mae", "concordance")


def loss_class(name: str) -> "type[LossTraits]":
    """Return the class of the loss that users know by this name."""
    module, class_name = LOSSES[name].split(".")
    module = f"pcdm_ooc.objectives.losses.{module}"
    found = getattr(
        sys.modules.get(module), class_name, None
    )  # importing again is slow beside a tiny fit
    return found or getattr(importlib.import_module(module), class_name)
