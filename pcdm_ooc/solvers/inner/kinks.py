"""The minimum of a quadratic on a face, where coordinates stop at the kinks that they meet.

Newton's step is followed to the first kink, whose coordinate then leaves the Cholesky factor by
Givens rotations. So a kink costs the square of the face's size, where a new factor costs its cube.
Source: the active-set method, as in Nocedal and Wright (2006), section 16.5.
"""

import math

import numpy as np

from pcdm_ooc.machine.jit import helper, kernel


@helper
def _solve(factor: np.ndarray, vector: np.ndarray) -> None:
    """In place, with the upper triangle's leading rows, as many as the vector has."""
    count = len(vector)
    for i in range(count):
        vector[i] = own = vector[i] / factor[i, i]
        line, rest = factor[i, i + 1 : count], vector[i + 1 :]
        for k in range(len(line)):
            rest[k] -= own * line[k]
    for i in range(count - 1, -1, -1):
        line, rest, own = factor[i, i + 1 : count], vector[i + 1 :], vector[i]
        for k in range(len(line)):
            own -= line[k] * rest[k]
        vector[i] = own / factor[i, i]


@helper
def _close_up(values: np.ndarray) -> None:
    for k in range(len(values) - 1):
        values[k] = values[k + 1]


@helper
def _delete_column(factor: np.ndarray, column: int, count: int) -> None:
    for i in range(count):
        _close_up(factor[i, max(column, i - 1) : count])
    for i in range(column, count - 1):
        upper, lower = factor[i, i : count - 1], factor[i + 1, i : count - 1]
        length = math.hypot(upper[0], lower[0])
        cos, sin = upper[0] / length, lower[0] / length
        for k in range(len(upper)):
            upper[k], lower[k] = cos * upper[k] + sin * lower[k], cos * lower[k] - sin * upper[k]


@kernel
def _walk(
    factor: np.ndarray,
    descent: np.ndarray,
    ends: np.ndarray,
    x: np.ndarray,
    places: np.ndarray,
    step: np.ndarray,
) -> None:
    for count in range(len(x), 0, -1):
        for k in range(count):
            step[k] = descent[k]
        _solve(factor, step[:count])
        length, stopped = 1.0, -1
        for k in range(count):
            reach = (ends[int(step[k] > 0), places[k]] - x[places[k]]) / step[k]
            if step[k] != 0.0 and reach < length:
                length, stopped = max(reach, 0.0), k
        for k in range(count):
            x[places[k]] += length * step[k]
            descent[k] *= 1.0 - length
        if stopped < 0:
            return
        x[places[stopped]] = ends[int(step[stopped] > 0), places[stopped]]
        _delete_column(factor, stopped, count)
        _close_up(descent[stopped:count])
        _close_up(places[stopped:count])


def minimum_within(
    factor: np.ndarray, descent: np.ndarray, x: np.ndarray, least: np.ndarray, most: np.ndarray
) -> np.ndarray:
    """From x, with minus the gradient there. The Hessian is factor.T @ factor, which is used up."""
    after, ends = x.copy(), np.array([least, most])
    _walk(factor, descent.copy(), ends, after, np.arange(len(x)), np.empty(len(x)))
    return after
