"""The working set across ranks: they scan, and the leader solves on the columns that they find.

They get its coefficients in the form that they need: the residual, in the rows that it touches.
The problem, the stopping rule and the sources are those of `working_set.method`.
"""

import dataclasses

import numpy as np

from pcdm_ooc.objectives.penalties import SparsePenalty
from pcdm_ooc.solvers.base import Outgrown, Setup, Start
from pcdm_ooc.solvers.distributed.ranks import Ranks
from pcdm_ooc.solvers.distributed.share import Found, Share
from pcdm_ooc.solvers.working_set.method import WorkingSet
from pcdm_ooc.solvers.working_set.pool import Pool, weight_of
from pcdm_ooc.solvers.working_set.scans import Scan, Scanner
from pcdm_ooc.solvers.workspace import Workspace

_SOLVER_SHARE = 0.6  # of the leader's spare memory; the rest is for columns on their way
_LEAST_ROOM = 1 << 16


class _RanksScanner(Scanner):
    def __init__(self, ranks: Ranks, penalty: SparsePenalty, pool: Pool) -> None:
        super().__init__(ranks.workspace, penalty, pool)
        self._ranks, self._distance = ranks, 0.0
        self.done = np.empty((0, 2), np.int64)
        """The start and the end of each range that the next scan can skip."""
        self.is_scanning = False

    def residual_moved(self, distance: float) -> None:
        self._distance += distance

    def fetch(self, numbers: np.ndarray) -> None:
        pool = self._pool
        for found in self._ranks.each(Share.fetch, [(own,) for own in self._ranks.split(numbers)]):
            if found is None:
                raise Outgrown
            chosen = np.arange(len(found.numbers))
            if pool.weight + weight_of(found.columns, chosen) > pool.capacity:
                raise Outgrown
            pool.add(found.columns, chosen, found.numbers, found.scores)

    def _position(self, first: int) -> int:
        return max((end for start, end in self.done.tolist() if start <= first), default=0)

    def _rows_to_send(self, changed_rows: np.ndarray | None) -> np.ndarray | None:
        pool, workspace = self._pool, self._workspace
        if not workspace.has_intercept or pool.support_weight() > workspace.problem.rows:
            return changed_rows
        support = pool.columns.take(np.flatnonzero(pool.x), workspace.scratch)
        return np.unique(support.row_numbers()).astype(np.int64)

    def run(
        self, scan: Scan, changed_rows: np.ndarray | None, held: np.ndarray | None = None
    ) -> None:
        ranks = self._ranks
        ranks.send_changes(self._rows_to_send(changed_rows))
        room = max(scan.room // ranks.leader.size, min(scan.room, _LEAST_ROOM))
        jobs = [
            (Scan(scan.threshold, room, self._position(first)), own, self._distance)
            for first, own in zip(
                ranks.firsts, ranks.split(np.sort(self._pool.numbers)), strict=False
            )
        ]
        self.is_scanning, self._distance = True, 0.0
        # The leader takes in its own columns while it waits for the others'.
        _, *others = ranks.each(
            Share.scan, jobs, own=lambda: self._take_in(scan, *ranks.own.scan(*jobs[0]))
        )
        self.is_scanning, self.done = False, self.done[:0]
        for outcome in others:
            self._take_in(scan, *outcome)
        ranks.require_checked()
        ranks.report()

    def _take_in(self, scan: Scan, part: Scan, found: Found) -> None:
        scan.largest, scan.updates = max(scan.largest, part.largest), scan.updates + part.updates
        scan.best_left = max(scan.best_left, part.best_left)
        columns, numbers, scores = found
        penalty = self._penalty.for_columns(numbers)
        self.admit(columns, penalty, np.arange(len(numbers)), numbers, scores, scan)


class DistributedWorkingSet(WorkingSet):
    name = "distributed"

    def __init__(self, ranks: Ranks, workspace: Workspace, setup: Setup, start: Start) -> None:
        spare_bytes = int(_SOLVER_SHARE * setup.spare_bytes)
        super().__init__(workspace, dataclasses.replace(setup, spare_bytes=spare_bytes), start)
        ranks.set_up_fit(workspace)
        self._ranks = ranks
        self._scanner = self._remote = _RanksScanner(ranks, self._penalty, self._pool)

    def prepare(self) -> None:
        self._ranks.all(Share.begin_sparse, self._penalty)
        self._ranks.load_targets()
        super().prepare()

    def _fill_pool(self) -> None:
        super()._fill_pool()
        self._remote.done = self._start_notes.get("scanned", self._remote.done)

    def notes(self) -> dict[str, np.ndarray]:
        if not self._is_loaded:
            return self._start_notes
        if not self._remote.is_scanning:
            return {}
        notes = super().notes()
        scans, numbers, weights = zip(*self._ranks.leader.ask_all(Share.scan_so_far), strict=True)
        if self._pool.weight + sum(weights) > self._pool.capacity:
            return {}
        return notes | {
            "pool": np.concatenate([notes["pool"], *numbers]),
            "largest": np.max([notes["largest"], *(scan.largest for scan in scans)]),
            "scanned": np.column_stack([self._ranks.firsts[:-1], [s.position for s in scans]]),
        }
