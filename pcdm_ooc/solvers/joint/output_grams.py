"""The Hessian's diagonal blocks: for each output, the weighted Gram matrix of its columns.

Nearly dependent columns are what slows sweeps and conjugate gradients most, and they lie within
these blocks. With K outputs, the blocks cost about 1 / K of the whole Hessian.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pcdm_ooc.machine.threads import ThreadPool, no_heartbeat, spans
from pcdm_ooc.matrices import Matrix
from pcdm_ooc.matrices.gram import MomentSums, lane_bytes
from pcdm_ooc.solvers.inner.costs import Shape
from pcdm_ooc.solvers.inner.extrapolation import ridged_factor
from pcdm_ooc.solvers.inner.gram_steps import BYTES_A_PAIR, MOST_COLS
from pcdm_ooc.solvers.inner.normal_equations import NormalEquations
from pcdm_ooc.solvers.joint.coordinates import Coordinates, Moments
from pcdm_ooc.solvers.joint.curvature import Linear
from pcdm_ooc.solvers.joint.kernels import RowHessians

_LEAST_ROOM = 32 << 20  # within what the process is allowed for itself
_A_SCORE = 2.0  # nanoseconds, in a pass: the work on tables
_A_BLOCK, _A_READ = 3e5, 4.0  # the Python around a block; an entry that comes from disk


class OutputGram(NamedTuple):
    output: int
    members: np.ndarray
    equations: NormalEquations


class OutputGrams:
    def __init__(self, coordinates: Coordinates, moments: Moments, room: int) -> None:
        """`room` is the memory that they may take."""
        self._all, self._room = coordinates, max(room, _LEAST_ROOM)
        self._workspace, outputs = coordinates.workspace, coordinates.outputs
        self._counts = np.bincount(outputs, minlength=self._workspace.outputs)
        self._entries = np.bincount(outputs, moments.lengths, len(self._counts)).astype(np.int64)
        self.blocks: list[OutputGram] = []

    @property
    def price(self) -> float:
        """In passes over the coordinates' columns."""
        own, counts, (outputs, rows) = self._all, self._counts, self._workspace.shape
        problem, widest = self._workspace.problem, int(counts.max())
        held = BYTES_A_PAIR * int(counts @ counts) + lane_bytes(widest)
        if is_sparse := problem.no_columns.is_scattered():
            held += 2 * problem.bytes_of(self._entries.max())
        if held > self._room or not 0 < widest <= MOST_COLS or not (is_sparse or own.is_in_memory):
            return math.inf
        cost, entries = 0.0, int(self._entries.sum())
        for cols, count in zip(counts.tolist(), self._entries.tolist(), strict=True):
            if count:
                shape = Shape(rows, cols, count, 1, problem.layout.is_packed)
                cost += shape.passes_to_gather * shape.pass_cost + _A_BLOCK
                cost += shape.passes_to_minimise * shape.pass_cost
        a_pass = Shape(rows, own.count, entries, 1).pass_cost + _A_SCORE * outputs * rows
        return cost / (a_pass + _A_READ * entries * (not own.is_in_memory))

    def gather(self, hessians: RowHessians) -> None:
        workspace, threads = self._workspace, self._workspace.thread_pool
        # Many blocks are shared among the threads; a few each share their own rows.
        is_shared = np.count_nonzero(self._counts) >= 2 * threads.size
        inner, beat = (ThreadPool(1), no_heartbeat) if is_shared else (threads, workspace.heartbeat)

        def gathered(task: tuple[int, np.ndarray, Matrix]) -> OutputGram:
            output, members, columns = task
            sums = MomentSums(len(members), inner, beat, self._room // 4)
            sums.add(columns, hessians.weights_of(output))
            return OutputGram(output, members, NormalEquations(workspace, sums.moments()))

        for batch in self._batches():
            for part in spans(len(batch), 4 * threads.size if is_shared else 1):
                self.blocks += threads.map(gathered, batch[part])
                workspace.heartbeat()

    def _batches(self) -> Iterator[list[tuple[int, np.ndarray, Matrix]]]:
        """The columns of as many outputs as there is room for, from one pass."""
        own, outputs = self._all, np.flatnonzero(self._counts)
        sizes = np.cumsum(self._entries[outputs]) * self._workspace.problem.entry_bytes
        batches = sizes // (self._room // 4)
        for _, group in itertools.groupby(
            zip(batches, outputs.tolist(), strict=True), lambda p: p[0]
        ):
            batch, stores, members = [output for _, output in group], {}, dict[int, list]()
            for home, columns in own.visit():
                order = own.members[home]
                starts, stops = (
                    own.outputs[order].searchsorted(batch, s) for s in ("left", "right")
                )
                for output, part in zip(batch, map(slice, starts, stops), strict=True):
                    if output not in stores:
                        stores[output] = columns.new_store(
                            self._counts[output], self._entries[output]
                        )
                    stores[output].append(columns, own.places.columns[order[part]])
                    members.setdefault(output, []).append(order[part])
            yield [(k, np.concatenate(members[k]), stores[k].columns) for k in batch]

    def inverse(self, chosen: np.ndarray, diagonal: np.ndarray, otherwise: Linear) -> Linear:
        """Of the blocks at these ascending coordinates, with that diagonal, on centred points."""
        from scipy.linalg import lapack  # slow to import

        ranks, factors = np.full(self._all.count, -1), []
        ranks[chosen] = np.arange(len(chosen))
        for _, members, equations in self.blocks:
            places = np.flatnonzero((ranks[members] >= 0) & ~equations.is_flat)
            own = ranks[members[places]]
            if (
                len(own)
                and (factor := ridged_factor(equations.gram, places, diagonal[own])) is not None
            ):
                factors.append((own, factor.T))

        def solved(vector: np.ndarray) -> np.ndarray:
            out = otherwise(vector)
            for own, lower in factors:
                out[own] = lapack.dpotrs(lower, vector[own], lower=True)[0]
            return out

        return solved
