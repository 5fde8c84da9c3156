"""How far a column is from staying at zero: (|correlation| - lam) / ||a_i||. A group has one.

A negative score is a safe bound: the residual must move by that much before the column matters.
"""

import math
from typing import Any

import numpy as np

from pcdm_ooc.machine.jit import kernel
from pcdm_ooc.matrices import Matrix
from pcdm_ooc.objectives.losses import SQUARE
from pcdm_ooc.objectives.penalties import SparsePenalty
from pcdm_ooc.objectives.products import ENTRIES_AHEAD, column_dot, column_dot_in_order
from pcdm_ooc.solvers.working_set.quantised import Quantised


@kernel
def _score_singles(
    columns: Matrix,
    penalty: SparsePenalty,
    derivatives: np.ndarray,
    is_held: np.ndarray,
    out: np.ndarray,
    decoder: Any,
    error: float,
) -> float:
    largest = 0.0
    for i in range(len(out)):
        if is_held[i]:
            out[i] = -np.inf
            continue
        start = columns.start_of(i)
        correlation, norm = column_dot(
            columns, i, decoder, derivatives, start + ENTRIES_AHEAD, columns.start_of(-1)
        )
        margin = (
            penalty.subdifferential_margin(i, 0.0, correlation)
            if abs(correlation) < np.inf
            else -np.inf
        )
        dual_norm = penalty.dual_norm_of(i, max(penalty.threshold_of(i) - margin, 0.0))
        largest, score = max(largest, dual_norm), -margin / math.sqrt(norm)
        score += error * math.sqrt(columns.start_of(i + 1) - start)  # by Cauchy and Schwarz
        out[i] = score if score == score else 0.0
    return largest


@kernel
def _score_groups(
    columns: Matrix, penalty: Any, derivatives: np.ndarray, is_held: np.ndarray, out: np.ndarray
) -> float:
    largest = 0.0
    for group in range(len(penalty.bounds) - 1):
        first, stop = penalty.bounds[group], penalty.bounds[group + 1]
        out[first:stop] = -np.inf
        if is_held[first]:
            continue
        squares = norms = 0.0
        for i in range(first, stop):
            correlation, norm = column_dot_in_order(columns, i, derivatives)
            scale = penalty.factors.scale_of(i)
            squares, norms = squares + (correlation / scale) ** 2, norms + norm / scale**2
        length = math.sqrt(squares) if squares == squares else np.inf
        largest = max(largest, penalty.dual_norm_of(group, length))
        score = (length - penalty.threshold_of(group)) / math.sqrt(norms)
        out[first:stop] = score if score == score else 0.0
    return largest


def score_columns(
    columns: Matrix,
    penalty: SparsePenalty,
    derivatives: np.ndarray,
    is_held: np.ndarray,
    out: np.ndarray,
) -> float:
    """Of the columns not held. Return their largest dual_norm, or infinity if one overflowed."""
    if penalty.bounds is not None:
        return _score_groups(columns, penalty, derivatives, is_held, out)
    return _score_singles(columns, penalty, derivatives, is_held, out, SQUARE, 0.0)


def bound_scores(
    columns: Matrix, penalty: SparsePenalty, rough: Quantised, is_held: np.ndarray, out: np.ndarray
) -> None:
    """At least the scores of single columns, without a read of the derivatives themselves."""
    _score_singles(columns, penalty, rough.codes, is_held, out, rough.decoder, rough.error)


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
