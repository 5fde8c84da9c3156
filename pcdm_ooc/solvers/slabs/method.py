"""Take many fits a pass further, on a problem's rows or on a sample of them."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pcdm_ooc.machine import pages
from pcdm_ooc.machine.blas import blas_threads
from pcdm_ooc.machine.threads import spans
from pcdm_ooc.matrices.pieces import NO_NONZEROS, Piece, joined
from pcdm_ooc.objectives.penalties import SparsePenalty
from pcdm_ooc.objectives.winsorising import NO_LIMITS, Limits
from pcdm_ooc.solvers.base import Traits
from pcdm_ooc.solvers.inner.gram_sampling import MOST_COLS
from pcdm_ooc.solvers.slabs.evaluation import Evaluation, Found
from pcdm_ooc.solvers.slabs.hessian import ROWS_A_NONZERO, Member, Task, lanes_of
from pcdm_ooc.solvers.slabs.iterate import BYTES_A_PAIR, MOST_SECANTS, Iterate, Room, Standing
from pcdm_ooc.solvers.slabs.nudging import NudgedEvaluation, Nudging
from pcdm_ooc.solvers.slabs.reading import Several, Slab, SlabsInMemory, Source

MOST_LANES = 256
"""With more, a pass would be all arithmetic, and its tables would leave the cache."""
USUAL_PASSES = 5
"""For a fit, from its start to its proof."""
_MOST_ROUGH_STEPS = 200
_LEAST_GAIN = 1e-12  # of the loss: the error after such a step of the intercepts is only rounding
_ROWS_FOR_LIMITS = 1 << 11
_TURNS_TO_NUDGE = 4  # a nudged fit has more tables, so only some of the open ones have room

IsSolved = Callable[[Iterate, Standing], bool]


class Point(NamedTuple):
    """A fit's x and intercepts."""

    member: Member
    piece: Piece


def fit_bytes(size: int, coordinates: int, threads: int) -> int:
    """Return what an open fit holds: its lanes of each thread's table, and its secants."""
    return 8 * size * (threads + 1) + 8 * coordinates * (4 + 3 * MOST_SECANTS)


def least_bytes(size: int, cols: int, folds: int) -> int:
    """Return about what one fit needs, with the columns' moments, where x has `size` items."""
    return 96 * size + (64 + 48 * (folds + 1)) * cols


def _thinned(sample: list[Slab], rows: int) -> Slab | None:
    """Return about so many of the sample's rows, unless it has none."""
    stride = sum(slab.rows for slab in sample) // rows + 1
    thin = [slab.take(np.arange(0, slab.rows, stride)) for slab in sample]
    return thin[0].joined(thin[1:]) if thin else None


class Slabs(Traits):
    """The passes of one job."""

    name = "slabs"
    takes_joint_losses = True

    def __init__(self, task: Task, room: int) -> None:
        """`room` is the memory for the open fits, their Gram matrices included."""
        self.task, self.source, self.room = task, task.source, room
        self._thread_pool = thread_pool = task.thread_pool
        self._sample = SlabsInMemory(task.sample, thread_pool, task.heartbeat, room)
        self._on_sample = dataclasses.replace(task, is_sample_all=True)
        self.thin_sample = functools.cache(functools.partial(_thinned, task.sample))

    def _bytes_of(self, fit: Iterate) -> int:
        size = self.task.size
        is_sparse = fit.penalty is None or fit.penalty.threshold
        coordinates = min(2 * len(fit.trial[0]), size) if is_sparse else size
        return fit_bytes(size, coordinates, self._thread_pool.size)

    def has_room_for(self, fits: Sequence[Iterate]) -> bool:
        """Return True if these fits can share a pass, and leave memory for their models."""
        lanes = len(fits) * self.task.terms.outputs
        return len(fits) == 1 or (
            lanes <= MOST_LANES and 2 * sum(map(self._bytes_of, fits)) <= self.room
        )

    def table_of(self, points: Sequence[Point]) -> np.ndarray:
        """Return the table that has the points' lanes side by side."""
        outputs, table = self.task.terms.outputs, None
        for place, (member, piece) in enumerate(points):
            lanes = member.table_of(piece, outputs)
            if table is None:
                table = pages.on_cache_lines((len(lanes), len(points) * outputs))
            table[:, place * outputs : (place + 1) * outputs] = lanes
        assert table is not None
        return table

    def _limits(self, member: Member, table: np.ndarray) -> Limits:
        if not (self.task.terms.may_be_wild and (slab := self.thin_sample(_ROWS_FOR_LIMITS))):
            return NO_LIMITS
        scores, lanes = slab.scores(table.copy()), lanes_of([member], table, [NO_LIMITS])
        return self.task.terms.limits(slab.facts, scores, lanes)

    def _evaluate(
        self,
        points: Sequence[Point],
        source: Source | SlabsInMemory,
        needs_tiles: bool = True,
        kind: Callable[..., Evaluation] = Evaluation,
    ) -> Evaluation:
        task, table, members = self.task, self.table_of(points), [point.member for point in points]
        limits = list(map(self._limits, members, np.split(table, len(points), axis=1)))
        lanes = lanes_of(members, table, limits)
        begin = functools.partial(kind, task.terms, table, lanes, task.has_intercept)
        return source.gather(begin, needs_tiles)

    def evaluate(self, points: Sequence[Point]) -> Iterator[Found]:
        """Yield what one pass finds at each point."""
        evaluation = self._evaluate(points, self.source)
        return (evaluation.of_fit(k, point.member.training) for k, point in enumerate(points))

    def advance(
        self,
        fits: Sequence[Iterate],
        is_solved: IsSolved = lambda *_: False,
        source: Source | SlabsInMemory | None = None,
    ) -> None:
        """Make a pass. Each fit is then solved, or has a new trial point."""
        points = [Point(fit.member, fit.trial) for fit in fits]
        has_x = any(fit.penalty or fit.trial[0][0] < self.task.size for fit in fits)
        evaluation = self._evaluate(points, source or self.source, has_x)
        (room, threads), improved = self._divide_room(fits), list[int]()

        def advance(place: int) -> None:
            fit = fits[place]
            found, fit.passes = evaluation.of_fit(place, fit.member.training), fit.passes + 1
            fit.is_solved = is_solved(fit, standing := fit.measure(found, fit.trial))
            if fit.is_solved:
                fit.accept(standing)
            else:
                fit.advance(found, standing, room)
                improved.extend([place] * fit.is_due)
            if len(fit.best[0]) <= room.gram_size and not fit.needs_a_pass(room):
                fit.propose(room)
            self.task.heartbeat()

        largest_first = sorted(range(len(fits)), key=lambda place: -len(fits[place].trial[0]))
        self._map(advance, largest_first, threads)
        self._propose_from_all_rows([fit for fit in fits if fit.needs_a_pass(room)], room)
        self._propose_by_products([fits[k] for k in largest_first if fits[k].is_due], room)
        near = [k for k in sorted(improved) if is_solved(fits[k], fits[k].nudged_standing)]
        for span in spans(len(near), len(fits) // _TURNS_TO_NUDGE + 1):
            findings = (evaluation.of_fit(k, fits[k].member.training) for k in near[span])
            self._nudge([fits[k] for k in near[span]], findings, is_solved, threads)

    def _map(self, work: Callable[[int], None], places: Sequence[int], threads: int) -> None:
        """Work on the fits' models, so many at a time. One that is alone has all of BLAS."""
        with blas_threads(1 if len(places) > 1 and threads > 1 else self._thread_pool.size):
            self._thread_pool.map(work, places, threads)

    def _evaluate_nudged(self, fits: Sequence[Iterate], steps: Sequence[Piece]) -> list[Found]:
        """Return what the sample's rows add at the best points, if nudged by any steps."""
        members, table = [fit.member for fit in fits], None
        if steps:
            table = self.table_of(list(map(Point, members, steps)))
        points = [Point(fit.member, fit.best) for fit in fits]
        kind = functools.partial(NudgedEvaluation, table)
        evaluation = self._evaluate(points, self._sample, kind=kind)
        return [evaluation.of_fit(k, member.training) for k, member in enumerate(members)]

    def _nudge(
        self, fits: list[Iterate], findings: Iterable[Found], is_solved: IsSolved, threads: int
    ) -> None:
        """Try to prove their best points, from what the latest pass has found there."""
        busy = list(map(Nudging, fits, findings, self._evaluate_nudged(fits, [])))

        def advance(place: int) -> None:
            busy[place].advance(nudged[place], is_solved)
            self.task.heartbeat()

        while busy:
            nudged = self._evaluate_nudged([one.fit for one in busy], [one.step for one in busy])
            self._map(advance, range(len(busy)), threads)
            busy = [one for one in busy if one.goes_on]

    def _propose_by_products(self, fits: list[Iterate], room: Room) -> None:
        """Give each fit a thread. If they are too few for that, each in turn has them all."""
        pool = self._thread_pool
        with blas_threads(1):
            pool.map(lambda fit: fit.propose(room), fits, pool.size if fits[pool.size - 1 :] else 1)

    def _propose_from_all_rows(self, fits: list[Iterate], room: Room) -> None:
        """Gather their Gram matrices, in each pass as many as have room."""
        a_fit = 16 * (self.task.size + max((len(fit.best[0]) ** 2 for fit in fits), default=0))
        for span in spans(len(fits), max(self.room // (2 * self._thread_pool.size * a_fit), 1)):
            begins = [fit.curvature() for fit in fits[span]]
            found = self.source.gather(functools.partial(Several, begins)).tallies
            for fit in fits[span]:
                fit.propose(room, found.pop(0))
                self.task.heartbeat()

    def _divide_room(self, fits: Sequence[Iterate]) -> tuple[Room, int]:
        """Return what each model may take, and how many can be made at once."""
        spare = max(self.room - sum(map(self._bytes_of, fits)), self.room // 2)
        pairs = spare // BYTES_A_PAIR
        modest = (fit for fit in fits if np.count_nonzero(fit.trial[1]) ** 2 <= pairs)
        widest = max((len(fit.trial[0]) for fit in modest), default=0) + 1
        threads = pairs // (2 * min(widest, MOST_COLS) ** 2)
        threads = max(min(threads, self._thread_pool.size, len(fits)), 1)
        # The models that are being made have room to double, or else have half of the memory.
        size = max(
            min(2 * widest, math.isqrt(pairs // threads)), math.isqrt(pairs // (2 * threads))
        )
        size = min(size, MOST_COLS)
        kept = (spare - BYTES_A_PAIR * threads * size**2) // len(fits)
        return Room(size, spare if len(fits) == 1 else kept), threads

    def intercepts_alone(
        self, members: Sequence[Member], is_exact: bool, x: Piece = NO_NONZEROS
    ) -> list[Piece]:
        """Return each one's best point with that x: on the sample, or if it `is_exact` on all."""
        task = self.task
        places = task.size + np.arange(task.terms.outputs * task.has_intercept)
        points = [joined([x, (places, np.zeros(len(places)))])] * len(members)
        sources = [self._sample] * bool(self.task.sample_rows) + [self.source] * is_exact
        for source in sources * task.has_intercept:
            pairs = zip(members, points, strict=True)
            busy = fits = [Iterate(self._on_sample, m, None, p) for m, p in pairs]
            for _ in range(_MOST_ROUGH_STEPS):
                self.advance(busy, source=source)
                busy = [fit for fit in busy if fit.gain > _LEAST_GAIN * fit.standing.scale]
                if not (busy := [fit for fit in busy if not fit.has_stalled]):
                    break
            points = [fit.best if fit.has_stalled else fit.trial for fit in fits]
        return points

    def guesses(
        self, member: Member, start: Piece, penalties: Iterable[SparsePenalty]
    ) -> Iterator[Piece]:
        """Yield the sample's solution under each penalty in turn, for as long as it is of use."""
        fit = Iterate(self._on_sample, member, None, start)
        most = self.task.sample_rows / ROWS_A_NONZERO
        for penalty in penalties:
            if most < (1 if penalty.threshold else self.task.size):
                return
            fit.turn_to(penalty)
            for _ in range(_MOST_ROUGH_STEPS):
                self.advance([fit], source=self._sample)
                if fit.has_stalled or (nonzeros := np.count_nonzero(fit.trial[1])) > most:
                    return
                # A smaller gain is lost in the sample's own error.
                if (
                    fit.gain
                    <= fit.standing.scale * min(nonzeros / self.task.sample_rows, 0.01) / 10
                ):
                    break
            is_kept = (fit.trial[1] != 0) | (fit.trial[0] >= self.task.size)
            yield fit.trial[0][is_kept], fit.trial[1][is_kept]
