"""The coordinate update: the one kernel behind every method, loss and penalty."""

from typing import NamedTuple

import numpy as np

from pcdm_ooc.machine.intrinsics import compare_and_swap, fetch_add, prefetch_far
from pcdm_ooc.machine.jit import helper, kernel
from pcdm_ooc.objectives.gap import Objective
from pcdm_ooc.objectives.products import (
    CACHED_ROWS,
    ENTRIES_AHEAD,
    ONE,
    correlation,
    subtract_column,
)
from pcdm_ooc.storage.columns import Columns
from pcdm_ooc.theory.samplings import Sampling

LONGEST_CLAIM = 4096

# How many updates ahead each stage is fetched. Each needs the one before it to have arrived.
_OFFSETS_AHEAD, _ENTRIES_AHEAD, _ROWS_AHEAD = 24, 14, 5
_ENTRIES_A_LINE = np.uint64(16)


class Iterate(NamedTuple):
    x: np.ndarray
    residual: np.ndarray
    beta: float
    shared: bool
    """Whether other threads are updating it too."""


@helper
def _prefetch_entries(columns: Columns, i: int) -> None:
    """The start and end of a column. The processor follows a long one by itself."""
    start, last = columns.indptr[i], columns.indptr[i + 1] - ONE
    for k in (start, min(start + _ENTRIES_A_LINE, last), last):
        prefetch_far(columns.indices, k)
        prefetch_far(columns.data, k)


@helper
def _move(
    columns: Columns, i: int, pull: float, norm: float, objective: Objective, iterate: Iterate
) -> None:
    """Minimise -pull * t + (beta * L_i / 2) * t ** 2 + penalty(x_i + t), and apply t."""
    x, residual, beta, shared = iterate
    before = x[i]
    step = 1.0 / (beta * objective.loss.curvature * norm)
    after = objective.penalty.prox(before + pull * step, step) if step < np.inf else 0.0
    if after == before:
        return
    # Only the thread that changes x_i may touch the residual, or the two would part ways.
    if not shared:
        x[i] = after
    elif not compare_and_swap(x, i, before, after):
        return
    subtract_column(columns, i, after - before, residual, shared)


@kernel
def update_columns(
    columns: Columns, order: np.ndarray, objective: Objective, iterate: Iterate
) -> None:
    """Update the columns in `order`, one after another, against the residual as it stands."""
    indptr, x, residual = columns.indptr, iterate.x, iterate.residual
    last = len(order) - 1
    for place in range(len(order)):
        coming = order[min(place + _OFFSETS_AHEAD, last)]
        prefetch_far(indptr, coming)
        prefetch_far(indptr, coming + 1)
        prefetch_far(x, coming)
        _prefetch_entries(columns, order[min(place + _ENTRIES_AHEAD, last)])
        i, soon = order[place], order[min(place + _ROWS_AHEAD, last)]
        ahead, ahead_stop = indptr[soon], indptr[soon + 1]
        pull, norm = correlation(columns, i, objective.loss, residual, ahead, ahead_stop)
        if len(residual) > CACHED_ROWS:
            for k in range(
                ahead + indptr[i + 1] - indptr[i], min(ahead_stop, ahead + ENTRIES_AHEAD)
            ):
                prefetch_far(residual, columns.indices[k])
        # Most coordinates of a sparse solution stay at zero, and need no step size.
        if x[i] != 0.0 or objective.penalty.slack_at_zero(pull) < 0.0:
            _move(columns, i, pull, norm, objective, iterate)


@kernel
def draw_columns(sampling: Sampling, first_draw: int, out: np.ndarray) -> None:
    sampling.draw_columns(first_draw, out)


@kernel
def update_drawn_columns(
    columns: Columns,
    sampling: Sampling,
    objective: Objective,
    iterate: Iterate,
    next_draw: np.ndarray,
    stop: int,
    order: np.ndarray,
) -> None:
    """Claim draws up to `stop` from the counter `next_draw`, len(order) at a time."""
    while True:
        first = fetch_add(next_draw, 0, len(order))
        if first >= stop:
            return
        claimed = order[: stop - first]
        sampling.draw_columns(first, claimed)
        update_columns(columns, claimed, objective, iterate)
