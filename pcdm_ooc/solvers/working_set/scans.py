"""Scans of the problem for columns that belong in the pool, doing no work that a bound can spare.

Two bounds are kept for each block, over its columns outside the pool. Both are exact, not guesses.

- Its margin is how far the residual can move before any of them matters. While the residual has
  travelled less than that, the block is not read.
- Those that mattered at the last full scan, or have left the pool since, are *suspects*. Of the
  others, only those with an entry in a row that has changed can matter now. Looking up each entry
  in `marks` finds them, without touching the residual.
"""

import dataclasses
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pcdm_ooc.matrices import Matrix
from pcdm_ooc.objectives.penalties import SparsePenalty
from pcdm_ooc.objectives.penalties.group import block_maxima, touched_blocks
from pcdm_ooc.solvers.base import Outgrown
from pcdm_ooc.solvers.column_cache import weight_of
from pcdm_ooc.solvers.working_set.marks import Marks, Suspects, find_marked_columns, marks_of
from pcdm_ooc.solvers.working_set.pool import Pool, best_within
from pcdm_ooc.solvers.working_set.quantised import quantised, quantising_bytes, repays
from pcdm_ooc.solvers.working_set.scores import (
    bound_scores,
    score_columns,
    score_pool,
    select_above,
)
from pcdm_ooc.solvers.workspace import Workspace
from pcdm_ooc.storage.blocks import Block

_LARGEST_MARKED_SHARE = 0.3  # of the columns; above it, looking at all of them is as quick


@dataclasses.dataclass
class Scan:
    """One scan's progress."""

    threshold: float
    room: int
    """The pool takes scores above `threshold`, up to a weight of `room`."""
    position: int = 0
    """All columns before it have been looked at."""
    largest: Any = 0.0
    """The largest dual norm outside the pool: a number, or one for each dual point."""
    admitted_violators: int = 0
    updates: int = 0
    best_left: float = -np.inf
    """The best score that the pool had no room for."""


class Scored(NamedTuple):
    """What a look at one block has found."""

    scores: np.ndarray
    largest: Any
    """As in `Scan`."""
    places: np.ndarray | None = None
    """In the block, of the columns that were scored, unless all were."""
    margin: float = np.inf
    """That of the others."""
    remade: Matrix | None = None
    """The columns that were scored, if the block lacks their values."""


Scorer = Callable[[Block, SparsePenalty, np.ndarray], Scored]
"""Is given a block, its penalty, and marks for the columns that the pool holds."""


class Scanner:
    """Fills one pool."""

    def __init__(
        self, workspace: Workspace, penalty: SparsePenalty, pool: Pool, room: int = 0
    ) -> None:
        """`room` is memory that a scan may use while it runs."""
        self.can_quantise = bool(room and quantising_bytes(workspace, penalty, room))
        self.shared_codes: tuple[np.ndarray, float] | None = None
        """For `quantised`."""
        self._workspace, self._penalty, self._pool = workspace, penalty, pool
        self._margin = np.full(workspace.reader.count, -np.inf)
        self._margin_at_full_scan = self._margin.copy()
        self._rows_at_full_scan: np.ndarray | None = None
        self._suspects: Suspects | None = None
        self._lock, self._spoiled = threading.Lock(), set[int]()

    def residual_moved(self, distance: float) -> None:
        """Narrow the margins. A block with no column outside the pool keeps its infinite one."""
        self._margin[self._margin < np.inf] -= distance

    def fetch(self, numbers: np.ndarray) -> None:
        """Copy these ascending columns into the pool."""
        pool, cuts = self._pool, np.searchsorted(numbers, self._workspace.firsts)

        def copy(block: Block) -> None:
            wanted = numbers[cuts[block.number] : cuts[block.number + 1]]
            with self._lock:
                if pool.weight + weight_of(block.columns, wanted - block.first) > pool.capacity:
                    raise Outgrown
                pool.add(block.columns, wanted - block.first, wanted, 0.0)

        list(self._workspace.sweep(copy, np.flatnonzero(np.diff(cuts)).tolist()))

    def look(self, is_held: np.ndarray, changed_rows: np.ndarray | None) -> float:
        """Score the pool's columns that are not held. Return their largest dual norm."""
        return score_pool(self._pool, is_held, self._workspace)

    def spoil(self, numbers: np.ndarray) -> None:
        """Note that these columns have left the pool, so their blocks' bounds do not cover them."""
        blocks = np.searchsorted(self._workspace.firsts, numbers, side="right") - 1
        self._spoiled.update(np.flatnonzero(np.bincount(blocks)).tolist())
        if self._suspects:
            self._suspects.add(numbers)

    def run(
        self, scan: Scan, changed_rows: np.ndarray | None, held: np.ndarray | None = None
    ) -> None:
        """Finish a scan with the workspace's derivatives.

        The residual is b outside `changed_rows`, where None stands for all the rows. The scan
        passes over the ascending columns `held`: by default, the pool's.
        """
        self._forget_spoiled()
        workspace, marks = self._workspace, self._marks(changed_rows)
        if marks is None:
            is_of_use, self._rows_at_full_scan = (
                changed_rows is not None and not scan.position,
                None,
            )
            self._suspects = Suspects(workspace.cols, workspace.problem.rows) if is_of_use else None
        suspects = self._suspects
        is_due = (self._margin < 0) & (workspace.firsts[1:] > scan.position)
        derivatives, entries = workspace.derivatives(), np.diff(workspace.reader.offsets)[is_due]
        quantises = marks is None and self.can_quantise and repays(entries.sum(), len(derivatives))
        skims = marks is not None and workspace.reader.can_skim
        rough = quantised(workspace, self.shared_codes) if quantises else None

        def score(block: Block, penalty: SparsePenalty, is_held: np.ndarray) -> Scored:
            columns, places, margin = block.columns, None, np.inf
            if marks is not None and suspects:
                is_marked = workspace.scratch("is_marked", columns.cols, bool)
                find_marked_columns(columns, marks, is_marked)
                is_marked |= suspects.among(block.span)
                places = np.flatnonzero(touched_blocks(penalty.group_starts, is_marked) & ~is_held)
                margin = self._margin_at_full_scan[block.number]
            elif rough is not None:
                bounds = bound_scores(columns, penalty, rough, is_held, workspace)
                places, best_left = self._select(bounds, min(scan.threshold, 0.0))
                margin = -best_left
            if places is not None:
                if skims:
                    columns = workspace.problem.maker.columns_at(block.first + places)
                else:
                    columns = columns.take(places, workspace.scratch)
                penalty, is_held = penalty.for_columns(places), is_held[places]
            scores = workspace.scratch("scores", columns.cols)
            largest = score_columns(columns, penalty, derivatives, is_held, scores, workspace)
            if marks is None and suspects and len(violators := np.flatnonzero(scores > 0)):
                numbers = block.first + (violators if places is None else places[violators])
                suspects.add(numbers, columns.lengths(violators).sum() / workspace.problem.entries)
            return Scored(scores, largest, places, margin, columns if skims else None)

        if held is None:
            held = np.sort(self._pool.numbers, kind="stable")  # quick for long ascending runs
        self.visit(scan, score, held, np.flatnonzero(is_due).tolist(), skims)
        if marks is None:
            self._margin_at_full_scan, self._rows_at_full_scan = self._margin.clip(0), changed_rows
        self._forget_spoiled()

    def visit(
        self,
        scan: Scan,
        score: Scorer,
        held: np.ndarray,
        blocks: list[int] | None = None,
        skims: bool = False,
    ) -> None:
        """Score those blocks, or all of them, and admit the columns whose scores are best."""
        workspace, cuts = self._workspace, np.searchsorted(held, self._workspace.firsts)

        def visit(block: Block) -> tuple[int, int, Any]:
            is_held = workspace.scratch("is_held", block.columns.cols, bool)
            is_held[:] = False
            is_held[held[cuts[block.number] : cuts[block.number + 1]] - block.first] = True
            penalty = self._penalty.for_columns(block.span)
            scores, largest, places, margin, remade = score(block, penalty, is_held)
            chosen, best_left = self._select(scores, scan.threshold)
            if len(chosen):
                chosen = workspace.whole_columns(chosen)
                in_block = chosen if places is None else places[chosen]
                source = (block.columns, in_block) if remade is None else (remade, chosen)
                left = self.admit(*source, block.first + in_block, scores[chosen], scan)
                best_left = max(best_left, left)
            self._margin[block.number] = min(margin, -best_left)
            return block.span.stop, penalty.block_count(len(is_held)), largest

        for end, count, largest in workspace.sweep(visit, blocks, skims):
            scan.position, scan.largest = end, np.maximum(scan.largest, largest)
            scan.updates += count

    def _select(self, scores: np.ndarray, threshold: float) -> tuple[np.ndarray, float]:
        places = self._workspace.scratch("places", len(scores), np.int64)
        count, best_left = select_above(scores, threshold, places)
        return places[:count].copy(), best_left

    def _forget_spoiled(self) -> None:
        spoiled, self._spoiled = list(self._spoiled), set()
        self._margin[spoiled] = -np.inf

    def _marks(self, changed_rows: np.ndarray | None) -> Marks | None:
        problem, before = self._workspace.problem, self._rows_at_full_scan
        if before is None or changed_rows is None or not self._suspects:
            return None
        share = (len(before) + len(changed_rows)) / problem.rows * problem.entries / problem.cols
        if share + self._suspects.share > _LARGEST_MARKED_SHARE:
            return None
        return marks_of([before, changed_rows], problem.rows, problem.entries / problem.cols)

    def admit(
        self,
        columns: Matrix,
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
                    dropped, best_dropped = pool.shrink_to(half)
                    self.spoil(dropped)
                    scan.threshold = max(scan.threshold, best_dropped)
                starts = pool.unit_starts(self._penalty.for_columns(numbers), len(numbers))
                room = scan.room - pool.weight
                is_taken = best_within(columns.lengths(chosen), scores, room, starts)
                is_taken &= block_maxima(starts, scores) > scan.threshold
                best_left = float(scores[~is_taken].max(initial=-np.inf))
                chosen, numbers, scores = chosen[is_taken], numbers[is_taken], scores[is_taken]
            pool.add(columns, chosen, numbers, scores)
            scan.best_left = max(scan.best_left, best_left, scan.threshold)
            scan.admitted_violators += int(np.count_nonzero(scores > 0))
        return best_left
