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
from pcdm_ooc.theory.draws import Shuffled, draw_columns, shuffle

_LARGEST_MEAN_BETA = 1.5  # on a shared residual: beyond it, more threads would mean more sweeps
COPIES = 2
"""Threads that each work on a copy of the residual. More would need steps shorter in proportion."""
COPIED_BETA = COPIES / OVERSHOOT
_FEWEST_TO_SHARE = 5  # atomic updates cost twice as much, so fewer threads are no match for copies
_ENTRIES_A_TURN, _ENTRIES_A_ROW = 1 << 19, 8  # at least, for a thread between two averagings
_ENOUGH_TURNS, _LONGEST_TURN = 12, 1 << 25  # in a sweep; in entries, so that heartbeats still come
_CACHED_ENTRIES = 1 << 21
_FEWEST_RUNS, _ENTRIES_A_RUN = 1 << 12, 1 << 11
_ENTRIES_A_PANEL = 1 << 19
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
        self._turns = turns_for(matrix.entries, matrix.rows) if is_copied else 0
        fewest = _FEWEST_TO_SHARE if self._turns or matrix.rows < SHARED_ROWS else 2
        self._threads, iterate = 1, Iterate(x, residual, 1.0, False)
        if matrix.threads >= fewest and matrix.columns.is_scattered():
            overlaps = _overlaps(matrix, loss, partition, centring)
            if threads := _sharing_threads(matrix, overlaps, partition):
                self._threads, self._turns = threads, 0
                iterate = Iterate(x, residual, 1.0, True, factors=step_factors(overlaps, threads))
        if self._turns:
            self._copies = np.empty((COPIES, matrix.rows))
            iterate = Iterate(x, residual, COPIED_BETA, False, float(COPIES))
        self._task = Task(matrix.columns, partition, loss, penalty, iterate, centring or UNCENTRED)

    def run(self, updates_so_far: int, most: float) -> tuple[int, float]:
        """The updates made, and how far they moved x, squared, in the norm of the columns.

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
        """Each few columns get a walkable copy just before their updates."""
        matrix, workspace, moved = self._matrix, self._matrix.workspace, 0.0
        for span in spans(
            len(order), _COLS_A_RUN * (_ENTRIES_A_PANEL // (_COLS_A_RUN * matrix.rows) + 1)
        ):
            workspace.heartbeat()
            panel = matrix.columns.take(order[span]).walkable(
                workspace.scratch, workspace.thread_pool
            )
            moved += _update(self._task._replace(columns=panel), order[span])
        matrix.work += matrix.entries
        return moved

    def _on_copies(self, order: np.ndarray) -> float:
        """F is convex, so the mean of the threads' points is as good as they are (CoCoA+)."""
        task, workspace, moved = self._task, self._matrix.workspace, 0.0
        residual, parts = task.iterate.residual, self._even_parts(order, COPIES * self._turns)

        means = np.zeros((COPIES, 16))  # a cache line apart

        def update(place: int) -> float:
            copy = self._copies[place % COPIES]
            copy[:] = residual
            own = task._replace(iterate=task.iterate._replace(residual=copy))
            if self._centring:
                centring = self._centring._replace(residual_mean=means[place % COPIES])
                own = own._replace(centring=centring)
            return _update(own, parts[place])

        for first in range(0, len(parts), COPIES):
            workspace.heartbeat()
            moved += sum(workspace.thread_pool.map(update, range(first, first + COPIES)))
            np.add(self._copies[0], self._copies[1], out=residual)
            residual /= COPIES
            means[:, 0] = means[:, 0].mean()
        self._matrix.work += self._matrix.entries
        return moved

    def _even_parts(self, order: np.ndarray, count: int) -> list[np.ndarray]:
        if self._run_length > 1:  # so many blocks that their lengths even out
            return np.array_split(order, count)
        bounds = self._task.partition.offsets_of(np.arange(len(self._order)))
        lengths = self._task.columns.block_lengths(bounds)
        shares = np.linspace(0, self._matrix.entries, count + 1)[1:-1]
        return np.split(order, np.searchsorted(np.cumsum(lengths[order]), shares))


def turns_for(entries: int, rows: int) -> int:
    """How often a sweep on copies should average them. 0 means that copies would not pay."""
    turn = COPIES * max(_ENTRIES_A_TURN, _ENTRIES_A_ROW * rows)
    return entries // max(turn, min(entries // _ENOUGH_TURNS, _LONGEST_TURN))


def _update(task: Task, order: np.ndarray) -> float:
    return update_blocks(task, order, Proposals.of(task.partition.widest))


def _run_length(entries: int, blocks: int) -> int:
    """Short columns come from memory far faster in runs of neighbours."""
    if entries <= _CACHED_ENTRIES:
        return 1
    return max(min(blocks // _FEWEST_RUNS, _ENTRIES_A_RUN * blocks // entries), 1)


def _overlaps(
    matrix: CompactMatrix, loss: Loss, partition: Partition, centring: Centring | None
) -> np.ndarray:
    """Of each block, as in `row_steps`."""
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


def _sharing_threads(matrix: CompactMatrix, overlaps: np.ndarray, partition: Partition) -> int:
    """How many threads should update one residual at once, or 0 if they would only hinder."""
    is_grouped = partition.blocks < matrix.columns.cols
    mean = overlaps[0] if is_grouped else _mean_by_entries(matrix, overlaps)
    most = 1 + (_LARGEST_MEAN_BETA * OVERSHOOT - 1) / max(mean, 1e-9)
    return int(min(most, matrix.threads)) if most >= _FEWEST_TO_SHARE else 0
