"""One rank's columns, and all that the leader may ask it to do with them."""

import dataclasses
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from pcdm_ooc.machine.ranks import Member
from pcdm_ooc.machine.resources import memory_budget
from pcdm_ooc.machine.shared_pages import Address
from pcdm_ooc.machine.threads import ThreadPool
from pcdm_ooc.matrices.pieces import NO_NONZEROS, Piece
from pcdm_ooc.objectives.gap import GapTerms, Objective
from pcdm_ooc.objectives.penalties import Penalty, SparsePenalty
from pcdm_ooc.solvers.base import Setup, Start
from pcdm_ooc.solvers.choice import Plan, choose
from pcdm_ooc.solvers.distributed.exchange import Exchange
from pcdm_ooc.solvers.distributed.offers import Found, Offers
from pcdm_ooc.solvers.needs import Sizes
from pcdm_ooc.solvers.stream import Stream
from pcdm_ooc.solvers.working_set.scans import Scan
from pcdm_ooc.solvers.workspace import Workspace
from pcdm_ooc.storage.blocks import BlockReader
from pcdm_ooc.storage.checksums import Checksum
from pcdm_ooc.storage.labels import read_signs
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.shares import share_of

_OWN_SHARE = 0.3  # of the spare memory, for the columns that a rank offers
_RECALL_SHARE = 0.5  # and at most, for a second copy of the residual


def plan_for(
    member: Member, sizes: Sizes, asked: str, threads: int | None, memory: int | None
) -> Plan:
    """Return a plan for a rank's part of the matrix, and by default its part of the machine."""
    share = sizes._replace(
        nnz=sizes.nnz // member.size, matrix_bytes=sizes.matrix_bytes // member.size
    )
    threads = threads or member.cores
    budget = memory_budget(memory, threads, member.neighbours)
    return choose(share, asked, False, threads, budget)


class Share:
    workspace: Workspace

    def __init__(
        self, member: Member, problem: Problem, cuts: np.ndarray | None, *planning: Any
    ) -> None:
        """`planning` is for `plan_for`."""
        self._member, self._plan = member, plan_for(member, *planning)
        self.span = share_of(problem, member.rank, member.size, cuts)
        plan, thread_pool = self._plan, ThreadPool(self._plan.threads)
        weakref.finalize(self, thread_pool.close)
        self._reader = BlockReader(
            problem,
            thread_pool,
            mapped=plan.mapped,
            entries=plan.block_entries,
            cuts=cuts,
            share=self.span,
        )
        self.offers: Offers | None = None
        self.stream: Stream | None = None
        self._epochs_due = 0.0
        self._exchange: Exchange | None = None
        self._patch: Piece | None = None
        """Where the residual is not b, and b there. None stands for everywhere."""

    @property
    def is_mapped(self) -> bool:
        return self._plan.mapped

    def tell(self) -> dict[str, int]:
        return {
            "first_column": self.span.start,
            "columns": self.span.stop - self.span.start,
            "threads": self._plan.threads,
            "read_bytes": self._reader.bytes_read,
            "sent_bytes": self._member.messages.bytes_sent,
        }

    def checksums(self) -> dict[str, Checksum]:
        self._reader.require_checked(self._member.heartbeat)
        return self._reader.checksums

    def set_up_fit(
        self, loss: Any, label: float | None, has_intercept: bool, offset: np.ndarray | None
    ) -> None:
        """Begin a fit. Given the positive `label`, this rank reads the loss's signs for itself."""
        vars(self).pop("workspace", None)
        self._exchange = self.stream = self.offers = None
        heartbeat = self._member.heartbeat
        if label is not None:
            loss = loss._replace(weights=read_signs(self._reader.problem, label, None, heartbeat))
        self.workspace, self._patch = Workspace(self._reader, loss, heartbeat, has_intercept), None
        self.workspace.offset = offset

    def adopt(self, workspace: Workspace) -> None:
        """Work on the driver's residual, as the leader does."""
        self.workspace = workspace.on_share(self._reader, self._member.heartbeat)

    def take_residual(self) -> None:
        self._member.messages.broadcast(self.workspace.residual)
        self.workspace.residual_changed()
        self._patch = None

    def add_up_residuals(self) -> None:
        self._member.messages.add_up(self.workspace.residual)
        self.workspace.residual_changed()

    def load_targets(self) -> None:
        self.workspace.load_targets()
        self._patch = NO_NONZEROS

    def patch_residual(self, rows: np.ndarray, values: np.ndarray, intercept: float) -> None:
        """Set the residual in these rows, and make it b - intercept in the others."""
        if self._patch is None:
            self.load_targets()
        assert self._patch
        residual = self.workspace.residual
        residual[self._patch[0]] = self._patch[1]
        self._patch = None if intercept else (rows, residual[rows])
        if intercept:
            residual -= intercept
        residual[rows] = values
        self.workspace.residual_changed()

    def largest_dual_norm(self, penalty: SparsePenalty) -> float:
        return self.workspace.largest_dual_norm(penalty)

    def begin_sparse(self, penalty: SparsePenalty, room: int) -> Address | None:
        """Begin a working set, which leaves `room` for a one-byte copy of the residual."""
        spare = int(_OWN_SHARE * self._plan.spare_bytes)
        self._exchange = self.stream = self.offers = None
        self.offers = Offers(self._member, self.workspace, penalty, spare, min(room, spare))
        return self.offers.make_codes()

    def on_offers(self, work: Callable[..., Any], *arguments: Any) -> Any:
        return work(self.offers, *arguments)

    def scan(self, *arguments: Any) -> tuple[Scan, Found]:
        """Call `Offers.scan` with the rows that have changed, and these arguments."""
        assert self.offers
        return self.offers.scan(self._patch[0] if self._patch else None, *arguments)

    def note_patch(self, rows: np.ndarray | None) -> None:
        """Note which rows have changed, as the leader does in the place of `patch_residual`."""
        self._patch = None if rows is None else (rows, NO_NONZEROS[1])
        self.workspace.residual_changed()

    def can_recall_residual(self) -> bool:
        """Return True if it has room for a second copy of the residual."""
        room = _RECALL_SHARE * self._plan.spare_bytes
        return self._member.size > 1 and self.workspace.residual.nbytes <= room

    def begin_dense(self, setup: Setup, penalty: Penalty, recalls_residual: bool) -> int:
        """Return how many pieces its x has."""
        objective, self.offers = Objective(self.workspace.loss, penalty), None
        spare = self._plan.spare_bytes - recalls_residual * self.workspace.residual.nbytes
        self._exchange = Exchange(self._member.messages, self.workspace, recalls_residual)
        setup = dataclasses.replace(setup, objective=objective, spare_bytes=spare)
        self.stream, self._epochs_due = Stream(self.workspace, setup, Start()), 0.0
        return self.stream.piece_count()

    def on_stream(self, work: Callable[..., Any], *arguments: Any) -> Any:
        return work(self.stream, *arguments)

    def sweep(self, fraction: float, sigma: float) -> None:
        """Sweep that fraction of an epoch, against this rank's copy of the residual."""
        assert self.stream and self._exchange
        self._exchange.begin_round()
        stream, self._epochs_due = self.stream, self._epochs_due + fraction
        stream.copies, due = sigma, round(self._epochs_due * stream.epoch)
        while stream.updates < due:  # what a whole block does beyond this counts in the next round
            for count in stream.visit_blocks(due - stream.updates):
                stream.tally.updates += count

    def exchange(self) -> tuple[float, float]:
        assert self.stream and self._exchange
        return self._exchange.end_round(self.stream.copies)

    def subtract_own(self) -> None:
        """Take this rank's part of A x off the residual, which on a follower starts at zero."""
        assert self.stream
        if self._member.rank:
            self.workspace.residual[:] = 0.0
        self.stream.subtract_x()

    def gap_terms(self) -> GapTerms:
        assert self.stream
        return self.stream.gap_terms()
