"""Classifiers with an L2 penalty, as duals: least squares on A.T, with a penalty on each example.

The dual minimises ||A.T @ u|| ** 2 / 2 + sum(cost(u_j)), and w = A.T @ u. An example's cost is
conjugate_of_loss(-lam * y_j * u_j) / lam. Values and gaps are the primal's, divided by lam.
An example's pull is -A_j @ w. The methods are those of `Separable`.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from pcdm_ooc.machine.jit import helper, with_kernel_methods
from pcdm_ooc.objectives.losses import negative_entropy, side

_NEWTON_STEPS = 100
_SMALL_STEP = 1e-3  # the error left is of the order of its square, and x's moves only get smaller


@with_kernel_methods
class HingeDual(NamedTuple):
    """The cost -y * u + l2 * u ** 2 / 2, for 0 <= y * u <= most * weight.

    The hinge has no l2, and the squared hinge no finite most. Only the hinge has weights.
    """

    signs: np.ndarray
    l2: float
    most: float

    def block_count(self, cols: int) -> int:
        return cols

    def minimiser(self, i: int, before: float, pull: float, curvature: float) -> float:
        sign = side(self.signs[i])
        move = (1.0 + sign * (pull - self.l2 * before)) / (curvature + self.l2)
        return sign * min(max(sign * before + move, 0.0), self.most_of(i))

    def most_of(self, i: int) -> float:
        return self.most * abs(self.signs[i])

    def slack(self, i: int, x: float, pull: float) -> float:
        push = 1.0 + side(self.signs[i]) * (pull - self.l2 * x)
        return min(-push if abs(x) < self.most_of(i) else np.inf, push if x != 0.0 else np.inf)

    def cost(self, i: int, x: np.ndarray) -> float:
        return x[i] * (0.5 * self.l2 * x[i] - side(self.signs[i]))

    def cost_rise(self, i: int, x: np.ndarray, moves: np.ndarray) -> float:
        return moves[i] * (self.l2 * (x[i] + 0.5 * moves[i]) - side(self.signs[i]))

    def gap_share(self, i: int, x: np.ndarray, pulls: np.ndarray) -> tuple[float, float]:
        size, shortfall = abs(x[i]), 1.0 + side(self.signs[i]) * pulls[i]
        if shortfall <= 0.0:
            return size * (0.5 * self.l2 * size - shortfall), 0.0
        if self.l2 == 0.0:
            return (self.most_of(i) - size) * shortfall, 0.0
        return 0.5 * (shortfall - self.l2 * size) ** 2 / self.l2, 0.0

    @property
    def bounds(self) -> None: ...

    @property
    def threshold(self) -> float:
        return 0.0

    @property
    def has_gap(self) -> bool:
        return True

    def for_columns(self, numbers: np.ndarray | slice) -> Self:
        return self._replace(signs=self.signs[numbers])

    def smooth_range(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ends = self.signs * self.most
        return np.minimum(ends, 0.0), np.maximum(ends, 0.0)

    def derivative(self, x: np.ndarray) -> np.ndarray:
        return self.l2 * x - np.sign(self.signs)

    def stiffness(self, x: np.ndarray) -> np.ndarray | float:
        return self.l2

    def bend(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return self.l2 * direction


@helper
def _solve_for_chance(level: float, weight: float, start: float) -> float:
    """sigmoid(t), where t + weight * sigmoid(t) = level and level <= weight / 2, so that t <= 0.

    The left side is convex there, so Newton's method cannot go astray.
    """
    t, chance = min(start, 0.0), 0.0
    for _ in range(_NEWTON_STEPS):
        odds = math.exp(t)
        chance = odds / (1.0 + odds)
        rate = chance * (1.0 - chance)
        step = (level - t - weight * chance) / (1.0 + weight * rate)
        if abs(step) < _SMALL_STEP:
            return chance + rate * step
        t = min(t + step, 0.0)
    return chance


@with_kernel_methods
class LogisticDual(NamedTuple):
    """The cost (a * log(a) + (1 - a) * log(1 - a)) / lam, where a = lam * y * u."""

    signs: np.ndarray
    lam: float

    def block_count(self, cols: int) -> int:
        return cols

    def minimiser(self, i: int, before: float, pull: float, curvature: float) -> float:
        sign, weight = self.signs[i], curvature / self.lam
        start = sign * pull  # the root itself, once x is optimal
        level = start + curvature * abs(before)
        flip = -1.0 if level > 0.5 * weight else 1.0
        chance = _solve_for_chance(min(level, weight - level), weight, flip * start)
        return sign * (chance if flip > 0.0 else 1.0 - chance) / self.lam

    def slack(self, i: int, x: float, pull: float) -> float:
        return -1.0

    def cost(self, i: int, x: np.ndarray) -> float:
        return negative_entropy(self.lam * abs(x[i])) / self.lam

    def cost_rise(self, i: int, x: np.ndarray, moves: np.ndarray) -> float:
        return negative_entropy(self.lam * abs(x[i] + moves[i])) / self.lam - self.cost(i, x)

    def gap_share(self, i: int, x: np.ndarray, pulls: np.ndarray) -> tuple[float, float]:
        miss = self.signs[i] * pulls[i]
        loss = max(miss, 0.0) + math.log(1.0 + math.exp(-abs(miss)))
        return loss / self.lam + self.cost(i, x) - x[i] * pulls[i], 0.0

    @property
    def bounds(self) -> None: ...

    @property
    def threshold(self) -> float:
        return 0.0

    @property
    def has_gap(self) -> bool:
        return True

    def for_columns(self, numbers: np.ndarray | slice) -> Self:
        return self._replace(signs=self.signs[numbers])


def dual_penalty(loss: str, signs: np.ndarray, lam: float) -> HingeDual | LogisticDual:
    if loss == "logistic":
        return LogisticDual(signs, lam)
    return HingeDual(signs, 0.0, 1 / lam) if loss == "hinge" else HingeDual(signs, lam, math.inf)
