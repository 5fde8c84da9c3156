"""The rest of a least-squares path, from the Gram matrix of the fit that has just ended.

A small fit costs far less than a turn of the driver, so many lambdas are solved and proved at once.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pcdm_ooc.checkpointing.fits import Pieces
from pcdm_ooc.checkpointing.history import Row
from pcdm_ooc.machine.blas import blas_threads
from pcdm_ooc.machine.threads import spans
from pcdm_ooc.matrices.pieces import nonzeros_of
from pcdm_ooc.solvers.gram import Gram
from pcdm_ooc.solvers.workspace import Workspace
from pcdm_ooc.solving.driver import Driver
from pcdm_ooc.solving.finishing import intercept_blurs
from pcdm_ooc.storage.blocks import Block

_PAIRS_A_BATCH = 1 << 23  # of columns, over its lambdas: a fraction of a second
_MOST_LAMS, _SCORES_SHARE = 128, 0.25


class ForeseenFit(NamedTuple):
    row: Row
    x: Pieces
    intercept: float
    scores: np.ndarray | None


def foreseen_fits(
    driver: Driver, lams: Sequence[float], rows: np.ndarray | None, epochs_per_fit: float | None
) -> Iterator[ForeseenFit]:
    """For the first of these lambdas, with the scores of any `rows`. The driver keeps up.

    Each counts as an epoch. The caller must keep each fit before it asks for the next.
    """
    method, workspace, form = driver.method, driver.workspace, driver.form
    if not (isinstance(method, Gram) and workspace.anchor and form.has_gap(form.penalty(1.0))):
        return
    left = epochs_per_fit or (driver.limit - method.updates) / form.blocks
    lams = lams if epochs_per_fit and left >= 1 else lams[: int(min(left, len(lams)))]
    count = min(_PAIRS_A_BATCH // len(method.x) ** 2, _MOST_LAMS)
    if rows is not None:
        a_lambda = 8 * (len(rows) + 1) * (workspace.thread_pool.size + 1)
        count = min(count, int(_SCORES_SHARE * driver.plan.spare_bytes) // a_lambda)
    # One lambda first: where rounding defeats the proof, a whole batch would be wasted each time.
    first, stop, x, updates = 0, 1, method.x, method.updates
    while batch := lams[first:stop]:
        found, fits = method.foresee(x, [form.penalty(lam) for lam in batch]), []
        seconds, wall_seconds = driver.journal.clock.read()
        for own in found:
            piece = nonzeros_of(own.view.x)
            pieces: Pieces = functools.partial(list, [piece])
            intercept = form.users_intercept(own.view.intercept, pieces)
            if intercept_blurs(intercept, workspace, driver.rule, own.objective):
                break
            updates += form.blocks
            measures = own.objective, math.nan, own.gap, len(piece[0])
            row = Row(updates / form.blocks, updates, seconds, wall_seconds, *measures)
            fits.append((row, pieces, intercept))
        if not fits:
            return
        xs = np.array([own.view.x for own in found])
        products = None if rows is None else _products(workspace, xs, rows)
        for place, (row, pieces, intercept) in enumerate(fits):
            scores = None if products is None else products[place] + found[place].view.intercept
            driver.journal.add(row)
            yield ForeseenFit(row, pieces, intercept, scores)
        driver.restart(
            lam=batch[len(fits) - 1], pieces=pieces, intercept=intercept, updates=updates
        )
        if driver.journal.stage:
            driver.journal.stage = driver.journal.stage[0] + len(fits), driver.journal.stage[1]
        driver.heartbeat()
        if len(fits) < len(batch):
            return
        first, stop, x = stop, stop + max(count, 1), xs[-1]


def _products(workspace: Workspace, xs: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """xs @ A[rows].T, in one pass."""

    def of_block(block: Block) -> np.ndarray:
        columns, own, height = block.columns, xs[:, block.span], workspace.problem.rows
        parts = columns.small_spans()
        return np.asarray(sum(columns.part(s).to_scipy(height)[rows] @ own[:, s].T for s in parts))

    total, reader = np.zeros((len(rows), len(xs))), workspace.reader
    with blas_threads(1):
        for span in spans(reader.count, workspace.thread_pool.size):  # in order, to be repeatable
            for part in workspace.sweep(of_block, range(reader.count)[span]):
                total += part
    return total.T
