"""Minimise loss(b - A x) + penalty(x) at any size, where the penalty makes x sparse.

A round:

1. scans the columns, and copies those that would leave zero, or nearly, to a pool in memory;
2. minimises over the pool, through subproblems on the support and the best other columns.

Each scan also gives the duality gap over all columns, on which the driver stops it.
Sources: Johnson and Guestrin (2015) and Massias et al. (2018) for working sets.
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from pcdm_ooc.machine.threads import aligned_spans
from pcdm_ooc.matrices.pieces import Piece, joined, nonzeros_of
from pcdm_ooc.objectives.centring import CENTRED_NARROWEST
from pcdm_ooc.solvers.base import Method, Outgrown, Rules, Setup, Start
from pcdm_ooc.solvers.inner.descent import InnerState
from pcdm_ooc.solvers.working_set.active import ActiveSet
from pcdm_ooc.solvers.working_set.pool import Pool, needed_columns
from pcdm_ooc.solvers.working_set.quantised import LEAST_ROWS
from pcdm_ooc.solvers.working_set.scans import Scan, Scanner
from pcdm_ooc.solvers.workspace import Workspace

_NONZEROS_A_PIECE = 1 << 17
_BYTES_A_NONZERO = 400  # of x, at the least, in the pool and the subproblem
_QUANTISED_SHARE = 0.5  # of the spare memory, at most
_GAIN_A_SCAN = 0.1
_MOST_WORK_A_SCAN = 50  # in scans, so that the log goes on


class WorkingSet(Method):
    name = "working-set"
    patience = 4
    keeps_support = True
    narrowest_column = CENTRED_NARROWEST
    default_rules = Rules(block_norm="gram")

    def __init__(self, workspace: Workspace, setup: Setup, start: Start) -> None:
        super().__init__(workspace, setup, start)
        rows = workspace.problem.rows
        room = rows if LEAST_ROWS <= rows <= _QUANTISED_SHARE * setup.spare_bytes else 0
        spare_bytes = (setup.spare_bytes - room) // 2
        self._start_x = _gathered_within(start, setup.spare_bytes // _BYTES_A_NONZERO)
        self._start_notes = dict(start.notes)
        self._penalty, self._state = setup.sparse_penalty, InnerState(setup, self.tally)
        is_mapped = workspace.reader.mapped
        self._pool = setup.pool or Pool(workspace.problem, self._penalty, spare_bytes, is_mapped)
        self._scanner = self._new_scanner(room)
        self._active = ActiveSet(workspace, self._state, self._pool, self._scanner, spare_bytes)
        self._scan: Scan | None = None
        self._is_loaded = False
        self._spanned: tuple[np.ndarray | None, list[slice]] = None, []
        self._found_violators = True
        self._scanned_gap = math.inf

    def _new_scanner(self, room: int) -> Scanner:
        return Scanner(self.workspace, self._penalty, self._pool, room)

    def prepare(self) -> None:
        workspace = self.workspace
        workspace.load_targets()
        if self._pool.is_closed:
            workspace.require_checked()
        else:
            self._fill_pool()
        self._pool.take_up(self._penalty, self._start_x)
        self._active.begin()
        self._is_loaded = True
        scan = Scan(0.0, self._room())
        if notes := self._start_notes:
            scan.position, scan.largest = int(notes["position"]), float(notes["largest"])
            if notes["refined"]:
                self._active.refine()
        self._run(scan)

    def _fill_pool(self) -> None:
        """With the columns of x, and those that an unfinished scan had found."""
        needed = needed_columns(self._penalty, self._start_x[0])
        if "pool" in self._start_notes:
            with contextlib.suppress(Outgrown):
                self._scanner.fetch(np.union1d(needed, self._start_notes["pool"]))
                return
            # This start has less room than the last. That is no reason to give the method up.
            self._pool.clear()
            self._start_notes.clear()
        self._scanner.fetch(needed)

    def advance(self, epoch_end: int, limit: float) -> None:
        problem, active = self.workspace.problem, self._active
        self.gap, scan_work = None, problem.entries + problem.cols
        is_open = self._found_violators or self._pool.is_closed
        enough = _GAIN_A_SCAN * self._scanned_gap if is_open else 0.0
        self._state.limit = limit
        active.solve(
            lambda gap, work: work >= scan_work * (1 if gap <= enough else _MOST_WORK_A_SCAN)
        )
        if self.updates < limit:
            self._run(self._new_scan(), limit)

    def certify(self) -> None:
        self._run(self._new_scan())

    def solve_on_pool(self, most_rounds: int) -> None:
        """From start to end, for a fit that keeps to a pool and needs no log."""
        self.prepare()
        for _ in range(most_rounds):
            if self._active.is_solved:
                return
            self.advance(0, math.inf)

    def _room(self) -> int:
        return self._pool.usual_room(self.workspace.problem, self._pool.support_weight())

    def _new_scan(self) -> Scan:
        # By the gap-safe bound, a column further off than this stays zero at the pool's optimum.
        scan = Scan(-math.sqrt(2 * self._active.gap), self._room())
        scan.largest = self._active.largest_correlation  # the pool may lose columns on the way
        if not self._pool.is_closed:
            distance = self._active.take_distance_moved()
            is_bounded = self.workspace.loss.has_lipschitz or not distance
            self._scanner.residual_moved(
                self.workspace.heaviest * distance if is_bounded else math.inf
            )
        return scan

    def _run(self, scan: Scan, limit: float | None = None) -> None:
        """Finish a scan. With a limit, its columns count as updates."""
        if not self._pool.is_closed:
            self._scan = scan
            with self._active.dual.shown(), self._counting(scan, limit):
                self._scanner.run(scan, self._active.changed_rows)
            self._scan = None
        self.gap = self._scanned_gap = self._active.gap_given(scan.largest)
        self._found_violators = scan.admitted_violators > 0
        pool = self._pool
        is_shut_out = scan.best_left > 0 and not self._found_violators
        if is_shut_out and not (pool.scores > 0).any():
            raise Outgrown

    @contextlib.contextmanager
    def _counting(self, scan: Scan, limit: float | None) -> Iterator[None]:
        try:
            yield
        finally:
            if limit is not None:
                self.tally.updates = int(min(self.updates + scan.updates, limit))

    def _x(self) -> Piece:
        return self._active.x if self._is_loaded else self._start_x

    def _spans(self) -> list[slice]:
        numbers = self._x()[0]
        if self._spanned[0] is not numbers:
            cuts = self._penalty.for_columns(numbers).bounds
            self._spanned = numbers, aligned_spans(len(numbers), _NONZEROS_A_PIECE, cuts)
        return self._spanned[1]

    def piece_count(self) -> int:
        return len(self._spans())

    def piece(self, number: int) -> Piece:
        span, (numbers, x) = self._spans()[number], self._x()
        places, values = nonzeros_of(x[span])
        return numbers[span][places], values

    def notes(self) -> dict[str, np.ndarray]:
        """An unfinished scan: how far it got, and what it had found."""
        if not self._is_loaded:
            return self._start_notes
        if self._scan is None:
            return {}
        return {
            "pool": self._pool.numbers,
            "position": np.array(self._scan.position),
            "largest": np.array(self._scan.largest),
            "refined": np.array(self._active.dual.is_refined),
        }


def _gathered_within(start: Start, most: int) -> Piece:
    pieces, count = [], 0
    for piece in start.pieces:
        pieces.append(piece)
        if (count := count + len(piece[0])) > most:
            raise Outgrown
    return joined(pieces)
