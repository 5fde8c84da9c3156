"""How far a column is from staying at zero: (|correlation| - lam) / ||a_i||. A group has one.

A negative score is a safe bound: the residual must move by that much before the column matters.
"""

import math
from typing import Any

import numpy as np

from pcdm_ooc.machine.jit import kernel
from pcdm_ooc.machine.threads import aligned_spans
from pcdm_ooc.matrices import Matrix
from pcdm_ooc.matrices.products import fill_dots
from pcdm_ooc.objectives.penalties import SparsePenalty
from pcdm_ooc.solvers.working_set.pool import Pool
from pcdm_ooc.solvers.working_set.quantised import Quantised
from pcdm_ooc.solvers.workspace import Workspace

_ENTRIES_A_PART = 1 << 20


@kernel
def _score_singles(
    penalty: SparsePenalty, is_held: np.ndarray, norms: np.ndarray, out: np.ndarray
) -> float:
    """In the place of the correlations."""
    largest = 0.0
    for i in range(len(out)):
        if is_held[i]:
            out[i] = -np.inf
            continue
        is_finite = abs(out[i]) < np.inf
        margin = penalty.subdifferential_margin(i, 0.0, out[i]) if is_finite else -np.inf
        dual_norm = penalty.dual_norm_of(i, max(penalty.threshold_of(i) - margin, 0.0))
        largest, score = max(largest, dual_norm), -margin / math.sqrt(norms[i])
        out[i] = score if score == score else 0.0
    return largest


@kernel
def _score_groups(penalty: Any, is_held: np.ndarray, norms: np.ndarray, out: np.ndarray) -> float:
    largest = 0.0
    for group in range(len(penalty.bounds) - 1):
        first, stop = penalty.bounds[group], penalty.bounds[group + 1]
        if is_held[first]:
            out[first:stop] = -np.inf
            continue
        squares = size = 0.0
        for i in range(first, stop):
            scale = penalty.factors.scale_of(i)
            squares += penalty.shrunk(group, out[i] / scale) ** 2
            size += norms[i] / scale**2
        length = math.sqrt(squares) if squares == squares else np.inf
        largest = max(largest, penalty.dual_norm_at(group, out) if length < np.inf else length)
        score = (length - penalty.threshold_of(group)) / math.sqrt(size)
        out[first:stop] = score if score == score else 0.0
    return largest


def score_columns(
    columns: Matrix,
    penalty: SparsePenalty,
    derivatives: np.ndarray,
    is_held: np.ndarray,
    out: np.ndarray,
    workspace: Workspace,
) -> float:
    """Of the columns not held. Return their largest dual_norm, or infinity if one overflowed."""
    norms = workspace.scratch("norms", len(out))
    columns.fill_dots(derivatives, out, norms, is_held, workspace.thread_pool)
    return (_score_singles if penalty.bounds is None else _score_groups)(
        penalty, is_held, norms, out
    )


def score_pool(pool: Pool, is_held: np.ndarray, workspace: Workspace) -> float:
    """As `score_columns`, on all threads and into the pool's own scores."""
    columns, scores, penalty = pool.columns, pool.scores, pool.penalty
    derivatives, thread_pool = workspace.derivatives(), workspace.thread_pool

    def score(span: slice) -> float:
        own = penalty.for_columns(span)
        return score_columns(
            columns.part(span), own, derivatives, is_held[span], scores[span], workspace
        )

    entries = max(_ENTRIES_A_PART, min(pool.weight // (4 * thread_pool.size), 4 * _ENTRIES_A_PART))
    length = pool.count * entries // (pool.weight + 1) + 1
    length += -length % max(columns.fewest_cols(thread_pool.size), 1)
    parts = aligned_spans(pool.count, length, penalty.bounds)
    return max(workspace.map_with_heartbeats(score, parts), default=0.0)


@kernel
def _add_errors(columns: Matrix, error: float, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] += error * math.sqrt(columns.stop_of(i) - columns.start_of(i))  # Cauchy and Schwarz


def bound_scores(
    columns: Matrix,
    penalty: SparsePenalty,
    rough: Quantised,
    is_held: np.ndarray,
    out: np.ndarray,
    workspace: Workspace,
) -> None:
    """At least the scores of single columns, without a read of the derivatives themselves."""
    norms = workspace.scratch("norms", len(out))
    fill_dots(columns, rough.decoder, rough.codes, is_held, out, norms)
    _score_singles(penalty, is_held, norms, out)
    _add_errors(columns, rough.error, out)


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
