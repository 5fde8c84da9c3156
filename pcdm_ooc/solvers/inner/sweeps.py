"""One update of every block of a subproblem, on one thread or several.

The order is new each time: any fixed order is far slower on text.
"""

import numpy as np

from pcdm_ooc.machine.hashing import stream_key
from pcdm_ooc.machine.threads import spans
from pcdm_ooc.matrices.products import SHARED_ROWS, dot
from pcdm_ooc.objectives.centring import UNCENTRED, Centring
from pcdm_ooc.objectives.losses import Loss
from pcdm_ooc.objectives.penalties import Penalty
from pcdm_ooc.solvers import costs
from pcdm_ooc.solvers.base import Setup
from pcdm_ooc.solvers.inner.matrix import CompactMatrix
from pcdm_ooc.solvers.kernels.partitions import (
    Drawn,
    Iterate,
    Partition,
    Proposals,
    Task,
    partition_of,
)
from pcdm_ooc.solvers.kernels.row_steps import OVERSHOOT, step_factors
from pcdm_ooc.solvers.kernels.updates import update_blocks
from pcdm_ooc.solvers.ranking import SAMPLE
from pcdm_ooc.theory.draws import Shuffled, draw_columns, shuffle

_LARGEST_MEAN_BETA = 1.5  # on a shared residual: beyond it, more threads would mean more sweeps
_COPIES = 2  # of the residual, each with a thread. More would need steps shorter in proportion
_FEWEST_TO_SHARE = 5  # atomic updates cost twice as much, so fewer threads are no match for copies
_DENSEST_TO_SHARE = 1 / 256  # a typical column then touches one cache line of the residual in 32
_ENOUGH_TURNS = 12  # averagings of the copies in a sweep, after which more save no sweeps
_COLS_A_RUN = 8  # of an array in C's order: a cache line


class Sweeps:
    """Changes x and the residual in place, and keeps them in step."""

    def __init__(
        self,
        matrix: CompactMatrix,
        loss: Loss,
        penalty: Penalty,
        x: np.ndarray,
        residual: np.ndarray,
        setup: Setup,
    ) -> None:
        norm, mapper = setup.rules.block_norm or "", matrix.workspace.map_with_heartbeats
        self._centring = centring = matrix.centring(loss) if matrix.has_intercept else None
        partition = partition_of(matrix.columns, loss, penalty, norm, mapper, centring)
        self._matrix, self._seed, self._order = matrix, setup.seed, np.arange(partition.blocks)
        self._run_length = _run_length(matrix.entries, partition.blocks)
        if not matrix.columns.is_walkable:
            self._run_length, partition = _COLS_A_RUN, Drawn(partition.blocks)
        is_copied = matrix.threads > 1 and matrix.columns.is_walkable
        self._turns = _turns_for(matrix.entries, matrix.rows) if is_copied else 0
        fewest = _FEWEST_TO_SHARE if self._turns or _would_contend(matrix) else 2
        self._threads, iterate = 1, Iterate(x, residual, 1.0, False)
        if matrix.threads >= fewest and matrix.columns.is_scattered():
            overlaps = _overlaps(matrix, loss, partition, centring)
            if threads := _sharing_threads(matrix, overlaps, partition):
                self._threads, self._turns = threads, 0
                iterate = Iterate(x, residual, 1.0, True, factors=step_factors(overlaps, threads))
        if self._turns:
            iterate = Iterate(x, residual, _COPIES / OVERSHOOT, False, float(_COPIES))
        self._task = Task(matrix.columns, partition, loss, penalty, iterate, centring or UNCENTRED)

    def run(self, updates_so_far: int, most: float) -> tuple[int, float]:
        """Sweep once. Return the updates made, and the squared length of their steps.

        With an intercept, the residual's weighted mean must be zero.
        """
        if self._centring:
            self._centring.residual_mean[0] = 0.0
        key = stream_key(self._seed, f"sweep {updates_so_far}")
        if self._run_length > 1:
            draws, count = Shuffled(key, len(self._order), self._run_length), len(self._order)
            self._matrix.over(count, lambda s: draw_columns(draws, s.start, self._order[s]))
        else:
            shuffle(key, self._order)
        order, matrix = self._order[: int(min(most, len(self._order)))], self._matrix
        if self._turns:
            return len(order), self._on_copies(order)
        if not matrix.columns.is_walkable:
            return len(order), self._by_panels(order)
        matrix.workspace.heartbeat()
        moves = matrix.in_parts(
            lambda part: _update(self._task, order[part]), len(order), self._threads, matrix.entries
        )
        return len(order), sum(moves)

    def _by_panels(self, order: np.ndarray) -> float:
        """Sweep with a walkable copy of each few columns, made just before their updates."""
        matrix, workspace, moved = self._matrix, self._matrix.workspace, 0.0
        for span in spans(
            len(order), _COLS_A_RUN * max(costs.items_a_part(_COLS_A_RUN * matrix.rows), 1)
        ):
            workspace.heartbeat()
            panel = matrix.columns.take(order[span]).walkable(
                workspace.scratch, workspace.thread_pool
            )
            moved += _update(self._task._replace(columns=panel), order[span])
        matrix.work += matrix.entries
        return moved

    def _on_copies(self, order: np.ndarray) -> float:
        """Sweep on copies of the residual, and average them, as convexity allows (CoCoA+)."""
        task, workspace, moved = self._task, self._matrix.workspace, 0.0
        residual, parts = task.iterate.residual, self._even_parts(order, _COPIES * self._turns)

        copies = workspace.scratch("copies", _COPIES * len(residual)).reshape(_COPIES, -1)
        means = np.zeros((_COPIES, 16))  # a cache line apart

        def update(place: int) -> float:
            copy = copies[place % _COPIES]
            copy[:] = residual
            on_copy = task._replace(iterate=task.iterate._replace(residual=copy))
            if self._centring:
                centring = self._centring._replace(residual_mean=means[place % _COPIES])
                on_copy = on_copy._replace(centring=centring)
            return _update(on_copy, parts[place])

        for first in range(0, len(parts), _COPIES):
            workspace.heartbeat()
            moved += sum(workspace.thread_pool.map(update, range(first, first + _COPIES)))
            np.add(copies[0], copies[1], out=residual)
            residual /= _COPIES
            means[:, 0] = means[:, 0].mean()
        self._matrix.work += self._matrix.entries
        return moved

    def _even_parts(self, order: np.ndarray, count: int) -> list[np.ndarray]:
        if self._run_length > 1:  # so many blocks that their lengths even out
            return np.array_split(order, count)
        bounds = self._task.partition.offsets_of(np.arange(len(self._order)))
        lengths = np.add.reduceat(self._task.columns.lengths(), bounds[:-1])
        shares = np.linspace(0, self._matrix.entries, count + 1)[1:-1]
        return np.split(order, np.searchsorted(np.cumsum(lengths[order]), shares))


def _turns_for(entries: int, rows: int) -> int:
    """Return how often a sweep on copies should average them, or 0 if copies would not pay."""
    shortest = _COPIES * max(2 * costs.WAKING, 8 * costs.ROW * rows)  # to repay an averaging
    return int(entries // max(shortest, min(entries // _ENOUGH_TURNS, 8 * costs.LONGEST_PART)))


def _update(task: Task, order: np.ndarray) -> float:
    return update_blocks(task, order, Proposals.of(task.partition.widest))


def _run_length(entries: int, blocks: int) -> int:
    """Return how many neighbours to update in a row: short columns then come far faster.

    But real data's neighbours are alike, and a long run of them pulls the shared rows one way.
    """
    if entries <= costs.CACHED_ITEMS:
        return 1
    return max(min(blocks // SAMPLE, 2048 * blocks // entries, 32), 1)


def _overlaps(
    matrix: CompactMatrix, loss: Loss, partition: Partition, centring: Centring | None
) -> np.ndarray:
    """Return each block's overlap, as in `row_steps`."""
    if is_grouped := partition.blocks < matrix.columns.cols:  # a step may go along any one row
        overlaps = np.full(matrix.columns.cols, min(matrix.longest_row / partition.blocks, 1.0))
    else:
        overlaps = matrix.overlaps(loss)
    if centring:  # the step is as long as the centred norm allows, but it is not that which moves
        excess = centring.total * centring.means**2
        norms = np.where(centring.norms > 0, centring.norms, np.inf)
        overlaps = overlaps * (1 + excess / norms)
    return np.full(partition.blocks, overlaps.max()) if is_grouped else overlaps


def _mean_by_entries(matrix: CompactMatrix, values: np.ndarray) -> float:
    return dot(values, matrix.columns.lengths().astype(float)) / matrix.entries


def _would_contend(matrix: CompactMatrix) -> bool:
    """Return True if two threads would often write to the same cache line of the residual."""
    if matrix.threads == 1 or matrix.rows < SHARED_ROWS:
        return True
    return _mean_by_entries(matrix, matrix.columns.lengths() / matrix.rows) > _DENSEST_TO_SHARE


def _sharing_threads(matrix: CompactMatrix, overlaps: np.ndarray, partition: Partition) -> int:
    """Return how many threads should update one residual at once, or 0 if they would hinder."""
    is_grouped = partition.blocks < matrix.columns.cols
    mean = overlaps[0] if is_grouped else _mean_by_entries(matrix, overlaps)
    most = 1 + (_LARGEST_MEAN_BETA * OVERSHOOT - 1) / max(mean, 1e-9)
    return int(min(most, matrix.threads)) if most >= _FEWEST_TO_SHARE else 0
