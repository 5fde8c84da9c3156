"""The step to the minimum of a quadratic model plus a penalty, with any intercepts eliminated."""

import math
from collections.abc import Callable

import numpy as np

from pcdm_ooc.machine.threads import ALONE, Heartbeat
from pcdm_ooc.matrices.dense import Dense
from pcdm_ooc.matrices.gram import Moments
from pcdm_ooc.matrices.products import ROUNDING_OF_SUMS, dot
from pcdm_ooc.objectives.gap import Objective
from pcdm_ooc.objectives.losses import SQUARE
from pcdm_ooc.objectives.penalties import SparsePenalty
from pcdm_ooc.objectives.penalties.group import block_maxima
from pcdm_ooc.solvers.base import Rules, Setup
from pcdm_ooc.solvers.inner.normal_equations import NormalEquations
from pcdm_ooc.solvers.slabs.hessian import CorrectedHessian
from pcdm_ooc.solvers.workspace import Workspace
from pcdm_ooc.storage.blocks import BlockReader
from pcdm_ooc.storage.problem import Problem

_MOST_PRODUCTS = 300
_GAIN = 1e-3  # in the squared move: a sampled Hessian is worth no more


def _pseudo_inverse(matrix: np.ndarray) -> np.ndarray:
    """Return that of a small symmetric matrix, whose diagonal may have any scale."""
    units = np.where(matrix.diagonal() > 0, matrix.diagonal(), np.inf) ** -0.5
    scales = units[:, None] * units
    return scales * np.linalg.pinv(scales * matrix, 1e3 * ROUNDING_OF_SUMS, hermitian=True)


def newton_step(
    hessian: CorrectedHessian,
    penalty: SparsePenalty | None,
    point: np.ndarray,
    correlations: np.ndarray,
    size: int,
    heartbeat: Heartbeat,
) -> np.ndarray:
    """Return the model's minimum, or NaN. The point's first `size` items are x; the rest are free.

    Without a penalty, x is held.
    """
    ties = np.empty((len(point), len(point) - size))
    for place, unit in enumerate(np.eye(ties.shape[1], len(point), size)):
        ties[:, place] = hessian.times(unit)
    if not np.isfinite(ties).all():
        return np.full(len(point), np.nan)
    inverse, x = _pseudo_inverse(ties[size:]), point[:size].copy()
    means, pulls = ties[:size] @ inverse, correlations[size:]
    descent = correlations[:size] - means @ pulls

    def times(vector: np.ndarray) -> np.ndarray:
        product = hessian.times(np.append(vector, 0.0 * pulls))
        return product[:size] - means @ product[size:]

    if penalty and hessian.base.gram is not None:
        _minimise_by_gram(hessian.gram_less(means, ties[:size]), penalty, x, descent, heartbeat)
    elif penalty:
        x = _minimise_by_products(times, hessian.base.diagonal[:size], penalty, x, descent)
    return np.append(x, point[size:] + inverse @ pulls - (x - point[:size]) @ means)


def _minimise_by_gram(
    gram: np.ndarray,
    penalty: SparsePenalty,
    x: np.ndarray,
    descent: np.ndarray,
    heartbeat: Heartbeat,
) -> None:
    """Move x in place, as the methods in memory would."""
    reader = BlockReader(Problem._of_columns(Dense.of_table(gram.T), x), ALONE)
    workspace = Workspace(reader, SQUARE, heartbeat)
    rules = Rules(block_norm=penalty.best_block_norm)
    setup = Setup(Objective(SQUARE, penalty), 0, rules, gram.nbytes, lambda _: 0.0, False, None)
    NormalEquations(workspace, Moments(gram, 0.0 * x, 1.0)).minimise(descent, penalty, x, setup)


def _minimise_by_products(
    times: Callable[[np.ndarray], np.ndarray],
    diagonal: np.ndarray,
    penalty: SparsePenalty,
    x: np.ndarray,
    descent: np.ndarray,
) -> np.ndarray:
    """Return about the minimum, by accelerated proximal gradients that restart when they overshoot.

    Sources: Beck and Teboulle (2009); O'Donoghue and Candès (2015).
    """
    parts = penalty.parts(len(x))
    metric = block_maxima(penalty.group_starts, diagonal / parts.scales**2) * parts.scales**2
    metric = np.where(metric > 0, metric, ROUNDING_OF_SUMS * metric.max() or 1.0)
    ahead, ahead_descent, momentum, lipschitz, first_move = x, descent, 1.0, 1.0, 0.0
    for _ in range(_MOST_PRODUCTS):
        curvatures = lipschitz * metric
        after = parts.prox(ahead + ahead_descent / curvatures, curvatures)
        fall = times(move := after - ahead)
        size, bend = dot(move, curvatures * move), dot(move, fall)
        if bend > size:
            lipschitz *= max(bend / size, 1.3)
            continue
        first_move = first_move or size
        if not momentum * size > _GAIN * first_move:
            return after
        step, after_descent = after - x, ahead_descent - fall
        momentum = 1.0 if dot(move, metric * step) < 0 else momentum
        earlier, momentum = momentum, (1 + math.sqrt(1 + 4 * momentum**2)) / 2
        reach = (earlier - 1) / momentum
        ahead, ahead_descent = (
            after + reach * step,
            after_descent + reach * (after_descent - descent),
        )
        x, descent = after, after_descent
    return x
