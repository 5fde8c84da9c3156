"""How much of a step to take: about the best fraction, by Newton's method within a bracket."""

import math

import numpy as np

from pcdm_ooc.objectives.gap import Objective
from pcdm_ooc.objectives.losses.sums import loss_along
from pcdm_ooc.objectives.penalties import total_penalty_difference
from pcdm_ooc.solvers.workspace import Workspace

_MOST_TRIALS = 40
_NEAR = 0.1  # so close to the best fraction, a step gains 99% of what it could
_NEARER = 0.02  # after a poor step, whose successor must meet the rows that stopped it
_LONGEST = 4.0
_NOISE = 16 * math.ulp(1.0)
_EARLY_GAIN = 1e-3  # of the loss: later, going past the step's end would spoil its exact zeros


def best_fraction(
    workspace: Workspace,
    objective: Objective,
    x: np.ndarray,
    step: np.ndarray,
    residual: np.ndarray,
    change: np.ndarray,
    size: float,
    is_choosy: bool = True,
) -> float:
    """Of a step in x, which so changes the residual. It is 0 if each fraction raises F.

    `size` is about that of the loss, whose rounding does not count as a rise. Unless it
    `is_choosy`, the whole step is taken if that lowers F.
    """
    (loss, penalty), noise = objective, _NOISE * size
    half, whole = (total_penalty_difference(penalty, x, own) for own in (step / 2, step))
    bend = max(4 * whole - 8 * half, 0.0)  # of a parabola that stands in for the penalty

    def along(rows: slice) -> tuple[float, float, float]:
        return loss_along(loss, residual[rows], change[rows], fraction, rows.start)

    fraction, low, high, best, least = 1.0, 0.0, 1.0, 0.0, noise
    for _ in range(_MOST_TRIALS):
        parts = workspace.over_rows(along, len(residual))
        rise, slope, curvature = np.sum(parts, axis=0).tolist() if parts[1:] else parts[0]
        rise += whole if fraction == 1 else total_penalty_difference(penalty, x, fraction * step)
        if -math.inf < rise <= least:
            best, least = fraction, rise
        if best == 1 and not is_choosy:
            break
        if fraction == 1 and rise < -_EARLY_GAIN * size and penalty.allows(x + _LONGEST * step):
            high = _LONGEST
        slope, curvature = slope + whole + bend * (fraction - 0.5), curvature + bend
        low, high = (fraction, high) if slope < 0 and best == fraction else (low, fraction)
        aim = fraction - slope / curvature if curvature > 0 else math.nan
        near = (_NEAR if fraction == 1 else _NEARER) * fraction
        is_near = (abs(aim - fraction) <= near and best == fraction) or high - low <= near
        if best and (is_near or abs(least) <= noise):
            break
        fraction = aim if low < aim < high * (1.0 if best else 1 - _NEAR) else (low + high) / 2
    return best
