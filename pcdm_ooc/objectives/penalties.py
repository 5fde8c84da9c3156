"""The penalties by name, and their sums over blocks."""

from collections.abc import Callable

import numpy as np

from pcdm_ooc.machine.jit import kernel
from pcdm_ooc.objectives.duals import HingeDual, LogisticDual
from pcdm_ooc.objectives.groups import Group
from pcdm_ooc.objectives.separable import Separable

CoordinatePenalty = Separable | HingeDual | LogisticDual
Penalty = CoordinatePenalty | Group
SparsePenalty = Separable | Group

GROUP = "group"
SHARES_OF_LAM: dict[str, Callable[[float], tuple[float, float]]] = {
    "l1": lambda _: (1.0, 0.0),
    "l2": lambda _: (0.0, 1.0),
    "elastic-net": lambda l1_ratio: (l1_ratio, 1.0 - l1_ratio),
    "box": lambda _: (0.0, 0.0),
    "none": lambda _: (0.0, 0.0),
}
"""`Separable`'s l1 and l2 at a lambda of 1, given --l1-ratio."""
PENALTIES = (*SHARES_OF_LAM, GROUP)


@kernel
def total_cost(penalty: Penalty, x: np.ndarray) -> float:
    total = 0.0
    for i in range(penalty.block_count(len(x))):
        total += penalty.cost(i, x)
    return total


@kernel
def total_cost_rise(penalty: Penalty, x: np.ndarray, moves: np.ndarray) -> float:
    total = 0.0
    for i in range(penalty.block_count(len(x))):
        total += penalty.cost_rise(i, x, moves)
    return total
