"""A pass over all columns, for the duality gap and for the coordinates that may leave zero next."""

import threading
from typing import NamedTuple

import numpy as np

from pcdm_ooc.machine.threads import aligned_spans
from pcdm_ooc.matrices import Matrix
from pcdm_ooc.matrices.pieces import Piece, joined
from pcdm_ooc.objectives.gap import GapTerms, penalty_terms
from pcdm_ooc.objectives.penalties import SparsePenalty
from pcdm_ooc.objectives.penalties.group import touched_blocks
from pcdm_ooc.solvers.joint.workspace import JointWorkspace
from pcdm_ooc.storage.blocks import Block

_COORDINATES_AT_ONCE = 1 << 16
_LEAST_RANK = 0.45  # a coordinate below it seldom leaves zero at a path's next lambda


class Findings(NamedTuple):
    terms: GapTerms
    """Of all coordinates but the free ones."""
    candidates: np.ndarray
    """Those at zero whose *ranks*, their dual norms over the threshold, are highest, in order."""
    violators: int
    """How many have ranks above 1, candidates or not."""
    largest_rank: float


class Scan:
    def __init__(
        self,
        workspace: JointWorkspace,
        penalty: SparsePenalty,
        x: Piece,
        dual: np.ndarray,
        most: int,
        least: float = _LEAST_RANK,
    ) -> None:
        """It keeps about so many candidates at `most`, and none whose rank is below `least`."""
        self._workspace, self._penalty, self._x, self._most = workspace, penalty, x, most
        self._dual, outputs = dual[0], workspace.outputs
        if outputs > 1:
            self._dual = workspace.problem.no_columns.room_for_vectors(np.empty(dual.size), outputs)
            self._dual[:] = dual.T
        self._least, self._lock = least, threading.Lock()
        self._found: list[Piece] = []
        self._violators = 0

    def run(self) -> Findings:
        terms = GapTerms.total(self._workspace.sweep(self._visit))
        numbers, ranks = self._best()
        candidates = numbers[np.lexsort((numbers, -ranks))]
        return Findings(terms, candidates, self._violators, float(ranks.max(initial=0.0)))

    def _best(self) -> Piece:
        """Ties stay together, and so do groups."""
        numbers, ranks = joined(self._found)
        if len(ranks) > self._most:
            self._least = max(self._least, np.partition(ranks, -self._most)[-self._most])
        return numbers[ranks >= self._least], ranks[ranks >= self._least]

    def _visit(self, block: Block) -> GapTerms:
        workspace, cuts, parts = self._workspace, self._workspace.bounds, []
        if cuts is not None:
            first, last = np.searchsorted(cuts, [block.span.start, block.span.stop])
            cuts = cuts[first : last + 1] - block.first
        for span in aligned_spans(
            block.columns.cols, _COORDINATES_AT_ONCE // workspace.outputs, cuts
        ):
            terms, wanted = self._look_at(block.columns.part(span), block.first + span.start)
            parts.append(terms)
            if workspace.held and not workspace.held.is_whole and len(wanted):
                workspace.held.offer(block, np.unique(wanted // workspace.outputs))
        return GapTerms.total(parts)

    def _look_at(self, columns: Matrix, first_column: int) -> tuple[GapTerms, np.ndarray]:
        workspace, outputs = self._workspace, self._workspace.outputs
        first, count = first_column * outputs, columns.cols * outputs
        correlations, x, ranks = workspace.scratch("scan", 3 * count).reshape(3, -1)
        if outputs > 1:
            columns.correlate_many(self._dual, correlations.reshape(-1, outputs))
        else:
            columns.correlate(self._dual, correlations, workspace.thread_pool)
        own = slice(*np.searchsorted(self._x[0], [first, first + count]))
        x[:], penalty = 0.0, self._penalty.for_columns(slice(first, first + count))
        x[self._x[0][own] - first] = self._x[1][own]
        is_penalised = np.broadcast_to(np.logical_not(penalty.is_free()), count)
        if not penalty.threshold:  # every coordinate is held
            chosen = np.flatnonzero(is_penalised)
            return self._terms_of(penalty, chosen, x, correlations), chosen[:0]
        with np.errstate(all="ignore"):
            ranks[:] = correlations
            ranks = penalty.dual_norms(ranks)
        is_in, least = touched_blocks(penalty.bounds, x != 0), min(self._least, 1.0)
        chosen = np.flatnonzero(is_in | ~(ranks < least * penalty.threshold))
        chosen = chosen[is_penalised[chosen]]
        outside = chosen[~is_in[chosen]]
        ranks = np.nan_to_num(ranks[outside] / penalty.threshold, nan=np.inf, posinf=np.inf)
        with self._lock:
            self._violators += int(np.count_nonzero(ranks > 1))
            self._found.append((first + outside, ranks))
            if sum(len(numbers) for numbers, _ in self._found) > 2 * self._most:
                self._found = [self._best()]
        terms = self._terms_of(penalty, chosen, x, correlations)
        return terms, first + outside[ranks >= self._least]

    @staticmethod
    def _terms_of(
        penalty: SparsePenalty, chosen: np.ndarray, x: np.ndarray, correlations: np.ndarray
    ) -> GapTerms:
        return GapTerms(
            *penalty_terms(penalty.for_columns(chosen), x[chosen], correlations[chosen])
        )
