"""Scans of the problem for columns that belong in the pool, doing no work that a bound can spare.

Two bounds are kept for each block, over its columns outside the pool. Both are exact, not guesses.
- Its margin is how far the residual can move before any of them matters. While the residual has
  travelled less than that, the block is not read.
- If none of them mattered at the last full scan, only those with an entry in a row that has changed
  since can matter now. Looking up each entry in `marks` finds them, without touching the residual.
"""

import threading

import numpy as np

from pcdm_ooc.matrices import Matrix
from pcdm_ooc.objectives.penalties import SparsePenalty
from pcdm_ooc.objectives.penalties.group import touched_blocks
from pcdm_ooc.solvers.base import Outgrown
from pcdm_ooc.solvers.working_set.marks import Marks, find_marked_columns, marks_of
from pcdm_ooc.solvers.working_set.pool import Pool, best_within, weight_of
from pcdm_ooc.solvers.working_set.quantised import LEAST_ROWS, Quantised, quantised
from pcdm_ooc.solvers.working_set.scores import (
    bound_scores,
    score_columns,
    score_pool,
    select_above,
)
from pcdm_ooc.solvers.workspace import Workspace
from pcdm_ooc.storage.blocks import Block
from pcdm_ooc.storage.problem import Problem

_LEAST_READS_A_ROW = 3  # quantising a row costs about as much as two reads save
_LONGEST_MEAN_COLUMN = 2000  # the bound on a score's error grows as the root of the length
_LARGEST_MARKED_SHARE = 0.3  # of the columns; above it, looking at all of them is as quick


class Scan:
    """One scan's progress. All columns before `position` have been looked at."""

    def __init__(
        self, threshold: float, room: int, position: int = 0, largest: float = 0.0
    ) -> None:
        self.threshold, self.room = threshold, room
        """The pool takes scores above `threshold`, up to a weight of `room`."""
        self.position, self.largest = position, largest
        self.admitted_violators = 0
        self.updates = 0
        self.best_left = -np.inf
        """The best score that the pool had no room for."""


def _can_quantise(problem: Problem, penalty: SparsePenalty, room: int) -> bool:
    has_short_columns = problem.entries <= _LONGEST_MEAN_COLUMN * problem.cols
    return LEAST_ROWS <= problem.rows <= room and has_short_columns and penalty.bounds is None


class Scanner:
    def __init__(
        self, workspace: Workspace, penalty: SparsePenalty, pool: Pool, room: int = 0
    ) -> None:
        """`room` is memory that a scan may use while it runs."""
        self.can_quantise = _can_quantise(workspace.problem, penalty, room)
        self.shared_codes: tuple[np.ndarray, float] | None = None
        """For `quantised`."""
        self._workspace, self._penalty, self._pool = workspace, penalty, pool
        self._firsts = np.array(workspace.reader.firsts)
        self._margin = np.full(workspace.reader.count, -np.inf)
        self._margin_at_full_scan = self._margin.copy()
        self._rows_at_full_scan: np.ndarray | None = None
        self._lock = threading.Lock()
        self._spoiled: set[int] = set()

    def residual_moved(self, distance: float) -> None:
        """A block with no column outside the pool has an infinite margin, and keeps it."""
        self._margin[self._margin < np.inf] -= distance

    def fetch(self, numbers: np.ndarray) -> None:
        """Copy these ascending columns into the pool."""
        pool, bounds = self._pool, np.searchsorted(numbers, self._firsts)

        def copy(block: Block) -> None:
            own = numbers[bounds[block.number] : bounds[block.number + 1]]
            with self._lock:
                if pool.weight + weight_of(block.columns, own - block.first) > pool.capacity:
                    raise Outgrown
                pool.add(block.columns, own - block.first, own, np.zeros(len(own)))

        for _ in self._workspace.sweep(copy, np.flatnonzero(np.diff(bounds)).tolist()):
            pass

    def look(self, is_held: np.ndarray, changed_rows: np.ndarray | None) -> float:
        """Score the pool's columns that are not held. Return their largest dual norm."""
        return score_pool(self._pool, is_held, self._workspace)

    def _make_room(self, weight: int) -> float:
        """Shrink the pool. Return the best score that had to go."""
        numbers, best = self._pool.shrink_to(weight)
        self.spoil(numbers)
        return best

    def spoil(self, numbers: np.ndarray) -> None:
        """These columns have left the pool, and their blocks' bounds do not cover them."""
        blocks = np.searchsorted(self._firsts, numbers, side="right") - 1
        self._spoiled.update(np.flatnonzero(np.bincount(blocks)).tolist())

    def run(
        self, scan: Scan, changed_rows: np.ndarray | None, held: np.ndarray | None = None
    ) -> None:
        """Go on to the end. The residual is b outside `changed_rows`; None stands for all.

        It passes over the ascending columns `held`: by default, the pool's.
        """
        self._forget_spoiled()
        if held is None:
            held = np.sort(self._pool.numbers, kind="stable")  # quick for long ascending runs
        bounds, marks = np.searchsorted(held, self._firsts), self._marks(changed_rows)
        wanted = (self._margin < 0) & (self._firsts[1:] > scan.position)
        derivatives = self._workspace.derivatives()
        rough = self._quantised(wanted) if marks is None else None

        def visit(block: Block) -> tuple[int, int, float]:
            is_held = self._workspace.scratch("is_held", block.columns.cols, bool)
            is_held[:] = False
            is_held[held[bounds[block.number] : bounds[block.number + 1]] - block.first] = True
            penalty = self._penalty.for_columns(block.span)
            largest = self._visit(block, penalty, derivatives, is_held, marks, rough, scan)
            return block.span.stop, penalty.block_count(len(is_held)), largest

        for end, count, largest in self._workspace.sweep(visit, np.flatnonzero(wanted).tolist()):
            scan.position, scan.largest = end, max(scan.largest, largest)
            scan.updates += count
        if marks is None:
            self._margin_at_full_scan, self._rows_at_full_scan = self._margin.copy(), changed_rows
        self._forget_spoiled()

    def _forget_spoiled(self) -> None:
        spoiled, self._spoiled = list(self._spoiled), set()
        self._margin[spoiled] = self._margin_at_full_scan[spoiled] = -np.inf

    def _quantised(self, wanted: np.ndarray) -> Quantised | None:
        """Where the reads that it speeds up repay its making."""
        workspace = self._workspace
        entries = np.diff(workspace.reader.offsets)[wanted].sum()
        pays = self.can_quantise and entries >= _LEAST_READS_A_ROW * workspace.problem.rows
        return quantised(workspace, self.shared_codes) if pays else None

    def _marks(self, changed_rows: np.ndarray | None) -> Marks | None:
        problem, before = self._workspace.problem, self._rows_at_full_scan
        if before is None or changed_rows is None or (self._margin_at_full_scan < 0).any():
            return None
        share = (len(before) + len(changed_rows)) / problem.rows * problem.entries / problem.cols
        if share > _LARGEST_MARKED_SHARE:
            return None
        return marks_of([before, changed_rows], problem.rows, problem.entries / problem.cols)

    def _visit(
        self,
        block: Block,
        penalty: SparsePenalty,
        derivatives: np.ndarray,
        is_held: np.ndarray,
        marks: Marks | None,
        rough: Quantised | None,
        scan: Scan,
    ) -> float:
        workspace, columns = self._workspace, block.columns
        places, margin = workspace.scratch("places", columns.cols, np.int64), np.inf
        looked_at = None
        if marks is not None:
            is_marked = workspace.scratch("is_marked", columns.cols, bool)
            find_marked_columns(columns, marks, is_marked)
            looked_at = np.flatnonzero(touched_blocks(penalty.bounds, is_marked) & ~is_held)
            margin = self._margin_at_full_scan[block.number]
        elif rough is not None:
            bounds = workspace.scratch("scores", columns.cols)
            bound_scores(columns, penalty, rough, is_held, bounds, workspace)
            count, best_left = select_above(bounds, min(scan.threshold, 0.0), places)
            looked_at, margin = places[:count].copy(), -best_left
        if looked_at is not None:
            columns = columns.take(looked_at, workspace.scratch)
            penalty, is_held = penalty.for_columns(looked_at), is_held[looked_at]
        scores = workspace.scratch("scores", columns.cols)
        largest = score_columns(columns, penalty, derivatives, is_held, scores, workspace)
        count, best_left = select_above(scores, scan.threshold, places)
        if count:
            chosen = places[:count]
            numbers = block.first + (chosen if looked_at is None else looked_at[chosen])
            left = self.admit(columns, penalty, chosen, numbers, scores[chosen], scan)
            best_left = max(best_left, left)
        self._margin[block.number] = min(margin, -best_left)
        return largest

    def admit(
        self,
        columns: Matrix,
        penalty: SparsePenalty,
        chosen: np.ndarray,
        numbers: np.ndarray,
        scores: np.ndarray,
        scan: Scan,
    ) -> float:
        """Add to the pool what fits, raising the threshold if it is full. Return the best left."""
        pool, best_left = self._pool, -np.inf
        with self._lock:
            if pool.weight + weight_of(columns, chosen) > scan.room:
                if pool.weight > (half := (pool.support_weight() + scan.room) // 2):
                    scan.threshold = max(scan.threshold, self._make_room(half))
                is_taken = best_within(columns, penalty, chosen, scores, scan.room - pool.weight)
                is_taken &= scores > scan.threshold
                best_left = float(scores[~is_taken].max(initial=-np.inf))
                chosen, numbers, scores = chosen[is_taken], numbers[is_taken], scores[is_taken]
            pool.add(columns, chosen, numbers, scores)
            scan.best_left = max(scan.best_left, best_left, scan.threshold)
            scan.admitted_violators += int(np.count_nonzero(scores > 0))
        return best_left
