"""Which of the pool's columns make the next subproblem."""

import numpy as np

from pcdm_ooc.objectives.penalties.group import touched_blocks
from pcdm_ooc.solvers.base import Outgrown
from pcdm_ooc.solvers.working_set.pool import Pool, best_within, weight_of

_FEWEST_NEWCOMERS = 512
_NEWCOMER_SHARE = 1 / 64  # of the pool
_SETTLED_SHARE = 0.02  # with more violators than this for each nonzero, precision is wasted
_SAMPLE = 2048
_LEAST_GROWTH = 1.1  # a subproblem that cannot be this much larger than the support is outgrown


def next_columns(pool: Pool, capacity: int, rows: int) -> tuple[np.ndarray, bool]:
    """The places of the support and of the best scores; and whether the support still grows."""
    penalty, scores, is_chosen = pool.penalty, pool.scores, pool.is_in_support()
    support = np.flatnonzero(is_chosen)
    violators = int(np.count_nonzero(scores > 0))
    most = max(
        _FEWEST_NEWCOMERS,
        len(support),
        int(_NEWCOMER_SHARE * min(pool.count, rows)),
    )
    is_growing = violators > max(len(support) * _SETTLED_SHARE, 1)
    is_chosen[_about_best(scores, min(most, 2 * violators + len(support) // 8 + 16))] = True
    is_chosen = touched_blocks(penalty.bounds, is_chosen)
    if weight_of(pool.columns, np.flatnonzero(is_chosen)) > capacity:
        is_chosen[support], weight = False, weight_of(pool.columns, support)
        others = np.flatnonzero(is_chosen)
        fits = best_within(pool.columns, penalty, others, scores[others], capacity - weight)
        if violators and (_LEAST_GROWTH * weight > capacity or not fits.any()):
            raise Outgrown
        is_chosen[others], is_chosen[support] = fits, True
    return np.flatnonzero(is_chosen), is_growing


def _about_best(scores: np.ndarray, count: int) -> np.ndarray:
    """The places of about so many of the best finite scores, by a threshold from a sample."""
    stride = max(min(len(scores) // _SAMPLE, count // 16), 1)
    sample = np.sort(scores[::stride])[::-1]
    threshold = sample[count // stride] if count // stride < len(sample) else -np.inf
    better = np.flatnonzero(scores > threshold)
    if len(better) >= count or threshold == -np.inf:
        return better
    return np.concatenate([better, np.flatnonzero(scores == threshold)[: count - len(better)]])
