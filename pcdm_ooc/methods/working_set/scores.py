"""How much a column wants to leave zero: (|a_i @ r| - lam) / ||a_i||.

A negative score is a safe bound: the residual must move by that much before the column matters.
"""

import math

import numpy as np

from pcdm_ooc.machine.intrinsics import prefetch_far
from pcdm_ooc.machine.jit import kernel
from pcdm_ooc.objectives.gap import Objective
from pcdm_ooc.objectives.products import correlation_in_order
from pcdm_ooc.storage.columns import Columns

_BITS_AHEAD = 128
_CACHED_WORDS = 1 << 18


@kernel
def score_columns(
    columns: Columns, objective: Objective, residual: np.ndarray, scores: np.ndarray
) -> float:
    """Return the largest correlation's magnitude, or infinity if one overflowed."""
    largest = 0.0
    for i in range(len(scores)):
        pull, norm = correlation_in_order(columns, i, objective.loss, residual)
        largest = max(largest, abs(pull) if pull == pull else np.inf)
        score = -objective.penalty.slack_at_zero(pull) / math.sqrt(norm)
        scores[i] = score if score == score else 0.0
    return largest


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
def find_marked_columns(columns: Columns, marks: np.ndarray, out: np.ndarray) -> int:
    """List the columns with an entry in a marked row. Return their count."""
    indptr, indices, _ = columns
    count, shift, low = 0, np.uint32(5), np.uint32(31)
    last = max(indptr[-1], np.uint64(1)) - np.uint64(1)
    for i in range(len(indptr) - 1):
        found = 0
        if len(marks) > _CACHED_WORDS:
            for k in range(indptr[i], indptr[i + 1]):
                prefetch_far(marks, indices[min(k + np.uint64(_BITS_AHEAD), last)] >> shift)
        for k in range(indptr[i], indptr[i + 1]):
            found |= marks[indices[k] >> shift] >> (indices[k] & low)
        out[count] = i
        count += found & 1
    return count
