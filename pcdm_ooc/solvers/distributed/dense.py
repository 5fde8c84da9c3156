"""Coordinate descent across ranks, for dense solutions (CoCoA+).

In a round, each of K ranks sweeps its own columns against its own copy of the residual, as if its
moves counted K times. Averaging the copies then adds the moves up, and by convexity F falls.
The driver stops it on the duality gap. Source: Ma et al. (2015).
"""

import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pcdm_ooc.matrices.pieces import Piece
from pcdm_ooc.objectives.gap import GapTerms
from pcdm_ooc.solvers.base import Method, Setup, Start
from pcdm_ooc.solvers.distributed.ranks import Ranks
from pcdm_ooc.solvers.distributed.share import Share
from pcdm_ooc.solvers.stream import Stream
from pcdm_ooc.solvers.workspace import Workspace

_FIRST_ENTRIES = 1 << 25  # for each rank, in the first round
_ROUND_SECONDS, _WORK_AN_EXCHANGE = 1.0, 4


class DistributedStream(Method):
    name = "distributed"
    patience, default_rules = Stream.patience, Stream.default_rules

    def __init__(self, ranks: Ranks, workspace: Workspace, setup: Setup, start: Start) -> None:
        super().__init__(workspace, setup, start)
        self._ranks, self._leader, problem = ranks, ranks.leader, workspace.problem
        ranks.set_up_fit(workspace)
        penalty = setup.objective.penalty
        self._epoch = penalty.block_count(problem.cols)
        self._fraction = min(_FIRST_ENTRIES * self._leader.size / (problem.entries + 1), 1.0)
        """Of an epoch, in a round."""
        bare = dataclasses.replace(setup, objective=None, gap_wanted=abs)  # type: ignore[arg-type]
        counts = self._leader.all(Share.begin_dense, bare, penalty)
        self._pieces = [(rank, own) for rank, count in enumerate(counts) for own in range(count)]
        for indices, values in start.pieces:
            cuts = np.searchsorted(indices, ranks.firsts)
            for rank in np.flatnonzero(np.diff(cuts)).tolist():
                own = slice(*cuts[rank : rank + 2])
                self._leader.ask(rank, Share.on_stream, Stream.load, indices[own], values[own])

    def prepare(self) -> None:
        self.certify()

    def advance(self, epoch_end: int, limit: float) -> None:
        stop, self.gap = min(epoch_end, limit), None
        self._ranks.send_residual()  # the driver may have moved the intercept
        while self.updates < stop:
            count = int(min(math.ceil(self._fraction * self._epoch), stop - self.updates))
            self._round(count / self._epoch)
            self.tally.updates += count
            self.workspace.heartbeat()
        self._ranks.report()

    def _round(self, fraction: float) -> None:
        """It has no heartbeats: until its end, no rank's residual is that of x."""
        workspace, leader, began = self.workspace, self._leader, time.perf_counter()
        leader.all(Share.sweep, fraction)
        working = time.perf_counter() - began
        leader.all(Share.average_residuals)
        workspace.residual_changed()
        exchanging = time.perf_counter() - began - working
        wanted = max(_ROUND_SECONDS, _WORK_AN_EXCHANGE * exchanging)
        self._fraction = min(fraction * wanted / working, 1.0)

    def certify(self) -> None:
        workspace, ranks = self.workspace, self._ranks
        workspace.load_targets()
        ranks.all(Share.subtract_own)
        self._leader.all(Share.add_up_residuals)
        workspace.residual_changed()
        workspace.finish_residual()
        ranks.send_residual()
        terms = GapTerms.total(ranks.all(Share.gap_terms))
        ranks.require_checked()
        ranks.report()
        self.gap = terms.gap(self.setup.objective, workspace.loss_value())

    def piece_count(self) -> int:
        return len(self._pieces)

    def piece(self, number: int) -> Piece:
        """Only the driver's thread may ask."""
        rank, own = self._pieces[number]
        return self._leader.ask(rank, Share.on_stream, Stream.piece, own)

    def pieces(self) -> Iterator[Piece]:
        return map(self.piece, range(self.piece_count()))

    def where_x_is(self, work: Callable[..., Any], *arguments: Any) -> list[Any]:
        return self._leader.ask_all(Share.on_stream, work, *arguments)
