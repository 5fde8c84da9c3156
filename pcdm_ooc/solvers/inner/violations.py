"""Which coordinates break the optimality conditions, and by how much."""

import math

import numpy as np

from pcdm_ooc.machine.jit import kernel
from pcdm_ooc.objectives.penalties import Penalty

BRIEF_REACH = 100.0
"""A gap more than so many times too large needs steps on all the coordinates anyway."""
_WORST_SHARE, _BRIEF_SHARE = 0.1, 0.4


@kernel
def _fill_margins(penalty: Penalty, x: np.ndarray, correlations: np.ndarray) -> float:
    """In the place of the correlations. Return the root mean square of the negative ones."""
    total = count = 0.0
    for i in range(len(x)):
        correlations[i] = penalty.subdifferential_margin(i, x[i], correlations[i])
        total += min(correlations[i], 0.0) ** 2
        count += correlations[i] < 0.0
    return math.sqrt(total / max(count, 1.0))


def loose_columns(
    penalty: Penalty, x: np.ndarray, correlations: np.ndarray, reach: float
) -> np.ndarray:
    """Those not held at a kink or a bound by more than `reach` typical violations.

    It overwrites the correlations. All groups count as loose.
    """
    if penalty.bounds is not None:
        return np.arange(len(x))
    violation = _fill_margins(penalty, x, correlations)
    return np.flatnonzero(~(correlations > reach * violation))


def worst_columns(
    penalty: Penalty, x: np.ndarray, correlations: np.ndarray, lengths: np.ndarray, rows: int
) -> np.ndarray | None:
    """Those that make nearly all of the gap, if a *brief* step on them alone is cheap.

    Under an L1 term the gap grows with the largest violation, which a few columns often have.
    """
    if penalty.bounds is not None or not penalty.threshold or not len(x):
        return None
    _fill_margins(penalty, x, margins := correlations.copy())
    worst = np.flatnonzero(margins < _WORST_SHARE * margins.min())
    is_cheap = lengths[worst].sum() + 2 * rows < _BRIEF_SHARE * lengths[x != 0].sum()
    return worst if is_cheap and len(worst) else None
