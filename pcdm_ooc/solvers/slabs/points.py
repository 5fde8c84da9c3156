"""Set the points of many fits side by side in one table, for a pass to evaluate."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pcdm_ooc.machine import pages
from pcdm_ooc.matrices.pieces import Piece
from pcdm_ooc.objectives.winsorising import NO_LIMITS, Limits
from pcdm_ooc.solvers.slabs.evaluation import Evaluation
from pcdm_ooc.solvers.slabs.hessian import Member, Task, lanes_of
from pcdm_ooc.solvers.slabs.reading import Slab

_ROWS_FOR_LIMITS = 1 << 11


class Point(NamedTuple):
    """A fit's x and intercepts."""

    member: Member
    piece: Piece


def _thinned(sample: list[Slab], rows: int) -> Slab | None:
    """Return about so many of the sample's rows, unless it has none."""
    stride = sum(slab.rows for slab in sample) // rows + 1
    thin = [slab.take(np.arange(0, slab.rows, stride)) for slab in sample]
    return thin[0].joined(thin[1:]) if thin else None


class Tables:
    """Makes those of one job."""

    def __init__(self, task: Task) -> None:
        self._task, self.thin_sample = (
            task,
            functools.cache(functools.partial(_thinned, task.sample)),
        )

    def of(self, points: Sequence[Point]) -> np.ndarray:
        """Return the table that has the points' lanes side by side."""
        outputs, table = self._task.terms.outputs, None
        for place, (member, piece) in enumerate(points):
            lanes = member.table_of(piece, outputs)
            if table is None:
                table = pages.on_cache_lines((len(lanes), len(points) * outputs))
            table[:, place * outputs : (place + 1) * outputs] = lanes
        assert table is not None
        return table

    def _limits(self, member: Member, table: np.ndarray) -> Limits:
        if not (self._task.terms.may_be_wild and (slab := self.thin_sample(_ROWS_FOR_LIMITS))):
            return NO_LIMITS
        scores, lanes = slab.scores(table.copy()), lanes_of([member], table, [NO_LIMITS])
        return self._task.terms.limits(slab.facts, scores, lanes)

    def evaluation(
        self, points: Sequence[Point], kind: Callable[..., Evaluation] = Evaluation
    ) -> Callable[[], Evaluation]:
        """Return what begins a tally of the points. The same point always gets the same limits."""
        task, table, members = self._task, self.of(points), [point.member for point in points]
        limits = list(map(self._limits, members, np.split(table, len(points), axis=1)))
        lanes = lanes_of(members, table, limits)
        return functools.partial(kind, task.terms, table, lanes, task.has_intercept)
