"""One update of every block of a model's coordinates, or of every output's together."""

import functools
import itertools

import numpy as np

from pcdm_ooc.machine.hashing import stream_key
from pcdm_ooc.matrices import Matrix
from pcdm_ooc.matrices.products import dot
from pcdm_ooc.objectives.penalties import SparsePenalty
from pcdm_ooc.solvers.base import Setup
from pcdm_ooc.solvers.inner.sweeps import COPIED_BETA, COPIES, turns_for
from pcdm_ooc.solvers.joint import kernels
from pcdm_ooc.solvers.joint.coordinates import Coordinates, Moments, members_by_home
from pcdm_ooc.solvers.joint.held import IN_MEMORY
from pcdm_ooc.solvers.joint.output_grams import OutputGram
from pcdm_ooc.solvers.kernels.row_steps import OVERSHOOT
from pcdm_ooc.theory.draws import shuffle

_TIED_BETA = 2 / OVERSHOOT  # tied outputs' Hessian is at most twice its diagonal


class Sweeps:
    """Each changes the state that it is given in place, and returns the squared steps' sum."""

    def __init__(
        self, coordinates: Coordinates, penalty: SparsePenalty, moments: Moments, setup: Setup
    ) -> None:
        self._all, self._penalty, self._moments, self._setup = coordinates, penalty, moments, setup
        self._workspace = coordinates.workspace

    def _sweep_of(self, state: kernels.State, is_centred: bool) -> kernels.Sweep:
        means, norms, _, totals = self._moments
        if not is_centred:
            means, norms = 0.0 * means, norms + totals[self._all.outputs] * means**2
        return kernels.Sweep(self._all.places, *state, means, norms, totals, 0.0 * totals)

    @functools.cached_property
    def _orders(self) -> dict[int, tuple[np.ndarray, list[np.ndarray]]]:
        """Each home's blocks, and the runs of them that are shuffled: one for each output."""
        bounds, own = self._penalty.bounds, self._all
        if bounds is not None:
            blocks = members_by_home(own.homes[bounds[:-1]], np.arange(len(bounds) - 1))
            return {home: (order, [order]) for home, order in blocks.items()}
        orders = {}
        for home, order in ((home, members.copy()) for home, members in own.members.items()):
            cuts = np.flatnonzero(np.diff(own.outputs[order], prepend=-1, append=-1)).tolist()
            orders[home] = order, [order[a:b] for a, b in itertools.pairwise(cuts)]
        return orders

    @functools.cached_property
    def _group_room(self) -> tuple[np.ndarray, np.ndarray]:
        assert self._penalty.bounds is not None
        widths = np.diff(self._penalty.bounds)
        beta = _TIED_BETA if self._workspace.joint_loss.ties_outputs else 1.0
        return np.full(len(widths), beta), np.empty((4, widths.max()))

    def over_blocks(self, state: kernels.State, updates_so_far: int) -> float:
        """In a new random order."""
        key, outputs = stream_key(self._setup.seed, f"sweep {updates_so_far}"), len(state.shifts)
        plain, is_tied = self._sweep_of(state, False), self._workspace.joint_loss.ties_outputs
        moved = kernels.sweep_intercepts(plain, 0, outputs)
        for home, columns in self._all.visit(reads=2):
            order, runs = self._orders[home]
            for run in runs:
                shuffle(key, run)
            # Centring costs a pass over a line of the table at the end of each run.
            if home != IN_MEMORY or (is_tied and self._penalty.bounds is not None):
                moved += self._run(columns, plain, order)
            elif not is_tied:
                moved += self._run(columns, sweep := self._sweep_of(state, True), order)
                moved += kernels.sweep_intercepts(sweep, 0, outputs)
            else:
                sweep = self._sweep_of(state, True)
                for run, output in ((run, int(self._all.outputs[run[0]])) for run in runs):
                    moved += kernels.sweep_intercepts(sweep, output, output + 1)
                    moved += self._run(columns, sweep, run)
                    moved += kernels.sweep_intercepts(sweep, output, output + 1)
        return moved

    def _run(self, columns: Matrix, sweep: kernels.Sweep, order: np.ndarray) -> float:
        if parts := self._parts_for_copies(order):
            return self._on_copies(columns, sweep, parts)
        penalty, moved = self._penalty, 0.0
        for part in self._all.between_heartbeats(order):
            if penalty.bounds is None:
                moved += kernels.sweep_singles(columns, sweep, penalty, part)
            else:
                moved += kernels.sweep_groups(columns, sweep, penalty, part, *self._group_room)
        return moved

    def _parts_for_copies(self, order: np.ndarray) -> list[np.ndarray]:
        """None, unless threads can each have a copy of a table of one line."""
        (outputs, rows), threads = self._workspace.shape, self._workspace.thread_pool.size
        if outputs > 1 or threads == 1 or self._penalty.bounds is not None:
            return []
        ends = np.cumsum(self._moments.lengths[order])
        if not (turns := turns_for(int(ends[-1]), rows)):
            return []
        return np.split(
            order, ends.searchsorted(np.linspace(0, ends[-1], COPIES * turns + 1)[1:-1])
        )

    def _on_copies(self, columns: Matrix, sweep: kernels.Sweep, parts: list[np.ndarray]) -> float:
        """Each copy takes its changes so many times over, and then they are averaged (CoCoA+)."""
        hessians = sweep.hessians._replace(shares=COPIES * sweep.hessians.shares)
        curvatures, totals = COPIED_BETA * sweep.curvatures, COPIES * sweep.totals
        common = sweep._replace(hessians=hessians, curvatures=curvatures, totals=totals)
        copies, moved = np.empty((COPIES, *sweep.pulls.shape)), 0.0
        pending = np.zeros((COPIES, 16))  # a cache line apart

        def update(place: int) -> float:
            own = common._replace(pulls=copies[place % COPIES], pending=pending[place % COPIES, :1])
            own.pulls[:], own.pending[:] = sweep.pulls, sweep.pending / COPIES
            return kernels.sweep_singles(columns, own, self._penalty, parts[place])

        for first in range(0, len(parts), COPIES):
            self._workspace.heartbeat()
            moved += sum(self._workspace.thread_pool.map(update, range(first, first + COPIES)))
            np.add(copies[0], copies[1], out=sweep.pulls)
            sweep.pulls[:] /= COPIES
            sweep.pending[:] = pending.sum()
        return moved

    def over_outputs(self, state: kernels.State, grams: list[OutputGram]) -> float:
        """Minimise over each output's coordinates in turn, exactly. They must be in memory."""
        sweep, totals = self._sweep_of(state, False), self._moments.totals
        moved = kernels.sweep_intercepts(sweep, 0, len(totals))
        [(_, columns)] = self._all.visit(reads=2)
        for output, members, equations in grams:
            total = kernels.fill_pulls(columns, sweep, members, before := np.empty(len(members)))
            before, x = equations.centred(before, total), state.x[members]
            after, penalty = before.copy(), self._penalty.for_columns(members)
            equations.minimise(after, penalty, x, self._setup)
            moved += abs(dot(step := x - state.x[members], before - after))
            moved += total * total / totals[output] if totals[output] else 0.0
            kernels.move_all(columns, sweep, members, x, equations.shift(step, total))
            self._workspace.heartbeat()
        return moved
