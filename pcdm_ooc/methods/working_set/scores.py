"""How much a column wants to leave zero: (|a_i @ slopes| - lam) / ||a_i||. A group has one score.

A negative score is a safe bound: the residual must move by that much before the column matters.
"""

import math

import numpy as np

from pcdm_ooc.machine.intrinsics import prefetch_far
from pcdm_ooc.machine.jit import kernel
from pcdm_ooc.objectives.groups import Group
from pcdm_ooc.objectives.penalties import Penalty
from pcdm_ooc.objectives.products import correlation_in_order
from pcdm_ooc.objectives.separable import Separable
from pcdm_ooc.storage.columns import Columns

_BITS_AHEAD = 128
_CACHED_WORDS = 1 << 18


@kernel
def _score_singles(
    columns: Columns, penalty: Separable, slopes: np.ndarray, is_held: np.ndarray, out: np.ndarray
) -> float:
    largest = 0.0
    for i in range(len(out)):
        if is_held[i]:
            out[i] = -np.inf
            continue
        pull, norm = correlation_in_order(columns, i, slopes)
        slack = penalty.slack(i, 0.0, pull) if abs(pull) < np.inf else -np.inf
        level = penalty.level_of(i, max(penalty.shares_of(i)[0] - slack, 0.0))
        largest, score = max(largest, level), -slack / math.sqrt(norm)
        out[i] = score if score == score else 0.0
    return largest


@kernel
def _score_groups(
    columns: Columns, penalty: Group, slopes: np.ndarray, is_held: np.ndarray, out: np.ndarray
) -> float:
    largest = 0.0
    for group in range(len(penalty.bounds) - 1):
        first, stop = penalty.bounds[group], penalty.bounds[group + 1]
        out[first:stop] = -np.inf
        if is_held[first]:
            continue
        squares = norms = 0.0
        for i in range(first, stop):
            pull, norm = correlation_in_order(columns, i, slopes)
            scale = penalty.factors.scale_of(i)
            squares, norms = squares + (pull / scale) ** 2, norms + norm / scale**2
        length = math.sqrt(squares) if squares == squares else np.inf
        largest = max(largest, penalty.level_of(group, length))
        score = (length - penalty.lam_of(group)) / math.sqrt(norms)
        out[first:stop] = score if score == score else 0.0
    return largest


def score_columns(
    columns: Columns, penalty: Penalty, slopes: np.ndarray, is_held: np.ndarray, out: np.ndarray
) -> float:
    """Of the columns not held. Return their largest level, or infinity if one overflowed."""
    if isinstance(penalty, Group):
        return _score_groups(columns, penalty, slopes, is_held, out)
    assert isinstance(penalty, Separable)
    return _score_singles(columns, penalty, slopes, is_held, out)


@kernel
def select_above(scores: np.ndarray, threshold: float, out: np.ndarray) -> tuple[int, float]:
    """List the places above a threshold. Return their count, and the best score of the rest."""
    count, best = 0, -np.inf
    for i in range(len(scores)):
        if scores[i] > threshold:
            out[count] = i
            count += 1
        elif scores[i] > best:
            best = scores[i]
    return count, best


@kernel
def mark_rows(rows: np.ndarray, marks: np.ndarray) -> None:
    """`marks` has a bit for each row, in 32-bit words."""
    for row in rows:
        marks[row >> 5] |= 1 << (row & 31)


@kernel
def find_marked_columns(columns: Columns, marks: np.ndarray, out: np.ndarray) -> None:
    """Whether each column has an entry in a marked row."""
    indptr, indices, _ = columns
    shift, low = np.uint32(5), np.uint32(31)
    last = max(indptr[-1], np.uint64(1)) - np.uint64(1)
    for i in range(len(indptr) - 1):
        found = 0
        if len(marks) > _CACHED_WORDS:
            for k in range(indptr[i], indptr[i + 1]):
                prefetch_far(marks, indices[min(k + np.uint64(_BITS_AHEAD), last)] >> shift)
        for k in range(indptr[i], indptr[i + 1]):
            found |= marks[indices[k] >> shift] >> (indices[k] & low)
        out[i] = found & 1
