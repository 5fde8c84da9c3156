"""Scans of the problem for columns that belong in the pool, doing no work that a bound can spare.

Two bounds are kept for each block, over its columns outside the pool. Both are exact, not guesses.
- Its slack is how far the residual can move before any of them matters. While the residual has
  travelled less than that, the block is not read.
- If none of them mattered at the last full scan, only those with an entry in a row that has changed
  since can matter now. Testing a bit for each entry finds them, without touching the residual.
"""

import threading

import numpy as np

from pcdm_ooc.methods.working_set.pool import Pool, best_within, weight_of
from pcdm_ooc.methods.working_set.scores import (
    find_marked_columns,
    mark_rows,
    score_columns,
    select_above,
)
from pcdm_ooc.methods.workspace import Workspace
from pcdm_ooc.objectives.gap import Objective
from pcdm_ooc.storage.blocks import Block
from pcdm_ooc.storage.columns import take_columns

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
        self.columns_read = 0
        self.best_left = -np.inf
        """The best score that the pool had no room for."""


class Scanner:
    def __init__(self, workspace: Workspace, objective: Objective, pool: Pool) -> None:
        self._workspace, self._objective, self._pool = workspace, objective, pool
        self._firsts = np.array(workspace.reader.firsts)
        self._slack = np.full(workspace.reader.count, -np.inf)
        self._slack_at_full_scan = self._slack.copy()
        self._rows_at_full_scan: np.ndarray | None = None
        self.lock = threading.Lock()
        self._spoiled: set[int] = set()

    def residual_moved(self, distance: float) -> None:
        self._slack -= distance

    def make_room(self, weight: int) -> float:
        """Shrink the pool. Return the best score that had to go."""
        numbers, best = self._pool.shrink_to(weight)
        blocks = np.searchsorted(self._firsts, numbers, side="right") - 1
        self._spoiled.update(np.flatnonzero(np.bincount(blocks)).tolist())
        return best

    def run(self, scan: Scan, changed_rows: np.ndarray | None) -> None:
        """Go on to the end. The residual is b outside `changed_rows`; None stands for all."""
        self._forget_spoiled()
        held = np.sort(self._pool.numbers, kind="stable")  # quick for long ascending runs
        bounds, marks = np.searchsorted(held, self._firsts), self._marks(changed_rows)
        wanted = (self._slack < 0) & (self._firsts[1:] > scan.position)

        def visit(block: Block) -> tuple[int, float]:
            own = held[bounds[block.number] : bounds[block.number + 1]] - block.first
            return block.number, self._visit(block, own, marks, scan)

        for number, largest in self._workspace.sweep(visit, np.flatnonzero(wanted).tolist()):
            scan.position, scan.largest = int(self._firsts[number + 1]), max(scan.largest, largest)
            scan.columns_read += int(self._firsts[number + 1] - self._firsts[number])
        if marks is None:
            self._slack_at_full_scan, self._rows_at_full_scan = self._slack.copy(), changed_rows
        self._forget_spoiled()

    def _forget_spoiled(self) -> None:
        spoiled, self._spoiled = list(self._spoiled), set()
        self._slack[spoiled] = self._slack_at_full_scan[spoiled] = -np.inf

    def _marks(self, changed_rows: np.ndarray | None) -> np.ndarray | None:
        problem, before = self._workspace.problem, self._rows_at_full_scan
        if before is None or changed_rows is None or (self._slack_at_full_scan < 0).any():
            return None
        share = (len(before) + len(changed_rows)) / problem.rows * problem.nnz / problem.cols
        if share > _LARGEST_MARKED_SHARE:
            return None
        marks = self._workspace.row_marks()
        for rows in (before, changed_rows):
            mark_rows(rows, marks)
        return marks

    def _visit(self, block: Block, held: np.ndarray, marks: np.ndarray | None, scan: Scan) -> float:
        workspace, columns = self._workspace, block.columns
        places, slack = workspace.scratch("places", columns.cols, np.int64), np.inf
        looked_at = None
        if marks is not None:
            marked = places[: find_marked_columns(columns, marks, places)]
            looked_at = marked[~np.isin(marked, held, assume_unique=True, kind="table")]
            columns, slack = (
                take_columns(columns, looked_at, workspace.scratch),
                self._slack_at_full_scan[block.number],
            )
        scores = workspace.scratch("scores", columns.cols)
        largest = score_columns(columns, self._objective, workspace.residual, scores)
        if looked_at is None:
            scores[held] = -np.inf
        count, best_left = select_above(scores, scan.threshold, places)
        if count:
            chosen = places[:count]
            numbers = block.first + (chosen if looked_at is None else looked_at[chosen])
            with self.lock:
                left = self._admit(
                    block._replace(columns=columns), chosen, numbers, scores[chosen], scan
                )
            best_left = max(best_left, left)
        self._slack[block.number] = min(slack, -best_left)
        return largest

    def _admit(
        self, block: Block, chosen: np.ndarray, numbers: np.ndarray, scores: np.ndarray, scan: Scan
    ) -> float:
        """Add to the pool what fits, raising the threshold if it is full. Return the best left."""
        pool, best_left = self._pool, -np.inf
        if pool.weight + weight_of(block.columns, chosen) > scan.room:
            support = weight_of(pool.columns, np.flatnonzero(pool.x != 0))
            if pool.weight > (half := (support + scan.room) // 2):
                scan.threshold = max(scan.threshold, self.make_room(half))
            is_taken = np.zeros(len(chosen), bool)
            is_taken[best_within(block.columns, chosen, scores, scan.room - pool.weight)] = True
            is_taken &= scores > scan.threshold
            best_left = float(scores[~is_taken].max(initial=-np.inf))
            chosen, numbers, scores = chosen[is_taken], numbers[is_taken], scores[is_taken]
        pool.add(block.columns, chosen, numbers, scores)
        scan.best_left = max(scan.best_left, best_left, scan.threshold)
        scan.admitted_violators += int(np.count_nonzero(scores > 0))
        return best_left
