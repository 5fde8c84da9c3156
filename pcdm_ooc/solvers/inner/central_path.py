"""The minimum of least squares plus an L1 term, by a primal-dual interior-point method.

Where columns nearly depend on each other, a step that stops at a kink loses all that it gained, so
sweeps and steps on the face crawl. This method meets no kinks. It writes x as a positive part less
a negative one, and keeps each part's product with its *slack*, which is the room that the
correlation has left below lambda, near a number mu. That falls to zero in some tens of steps.
Each is found by conjugate gradients. Source: Nocedal and Wright (2006), section 16.6.
"""

import math

import numpy as np

from pcdm_ooc.matrices.products import dot
from pcdm_ooc.objectives.penalties import total_penalty_difference
from pcdm_ooc.objectives.penalties.base import L1, L2, LOWER
from pcdm_ooc.solvers.inner.conjugate_gradients import ProductSystem, conjugate_gradients
from pcdm_ooc.solvers.inner.model import MOST_ITERATIONS, QuadraticModel

USUAL_STEPS = 30
_LAST_MU = 1e-11  # of a typical coordinate's penalty: few of a million then get the wrong face
_STEP_GAIN = 1e-4  # in the squared gradient. Rougher steps are cut short, and cost more in all
_TO_BOUNDARY = 0.98
_SIDES = np.array([[1.0], [-1.0]])


def has_central_path(terms: np.ndarray) -> bool:
    """Return True for a penalty's `piecewise` that has kinks at zero, and no bounds."""
    return bool(terms[L1].any() and np.isinf(terms[LOWER:]).all())


def follow_central_path(model: QuadraticModel) -> None:
    """Move the model's x to about its minimum, unless that would not lower F."""
    x, terms, matrix = model.x.copy(), model.penalty.piecewise(len(model.x)), model.matrix
    kinked = slice(None) if terms[L1].all() else np.flatnonzero(terms[L1])
    lams, first_descent = terms[L1, kinked], model.correlate(None, model.derivatives())
    mu = 0.3 * float((lams * np.abs(x[kinked])).max())
    parts, slacks = np.maximum(_SIDES * x[kinked], 0.0) + mu / lams, np.array([lams, lams])
    length, more, last_step = 1.0, terms[L2].copy(), None

    def fall(step: np.ndarray) -> np.ndarray:
        """Return what a step adds to the correlations."""
        return model.correlate(None, model.bend(model.move_of(matrix.everything, step).residual))

    for _ in range(3 * USUAL_STEPS):
        mu = dot(parts.ravel(), slacks.ravel()) / parts.size
        typical = dot(lams, np.abs(x[kinked])) / len(lams)
        if not mu > _LAST_MU * typical or model.state.is_spent:
            break
        ratios = parts / slacks
        curvatures = 1 / (ratios[0] + ratios[1])
        pulls = min(max(1 - length, 0.1), 0.6) * mu / slacks - parts  # less bold after a short step
        descent, drift = first_descent + fall(x - model.x) - terms[L2] * x, pulls[0] - pulls[1]
        descent[kinked] += curvatures * drift - (slacks[1] - slacks[0]) / 2
        more[kinked] = terms[L2, kinked] + curvatures
        precondition = model.preconditioner(matrix.everything, more)
        system = ProductSystem(lambda step: more * step - fall(step), descent, precondition)
        conjugate_gradients(system, MOST_ITERATIONS, _STEP_GAIN, 0.0, model.vectors, last_step)
        last_step = system.step  # the path bends slowly
        slack_steps = _SIDES * (curvatures * (drift - system.step[kinked]))
        part_steps = pulls - ratios * slack_steps
        steepest = -min((part_steps / parts).min(), (slack_steps / slacks).min())
        length = _TO_BOUNDARY / max(steepest, _TO_BOUNDARY)
        parts += length * part_steps
        slacks += length * slack_steps
        x += length * system.step
        model.state.count(0)
    with_zeros = x.copy()
    with_zeros[kinked] *= lams * parts.max(axis=0) > typical * slacks.min(axis=0) / lams
    for after in with_zeros, x:
        move = model.move_of(matrix.everything, step := after - model.x)
        rise = model.rise(move.residual) + total_penalty_difference(model.penalty, model.x, step)
        if -math.inf < rise < 0:
            model.x[:] = after + 0.0  # no zero is negative
            model.take(move)
            return
