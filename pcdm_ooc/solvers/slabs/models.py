"""Share the memory and the threads among the models of the fits that one pass has served."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from pcdm_ooc.machine.blas import blas_threads
from pcdm_ooc.machine.threads import spans
from pcdm_ooc.solvers.inner.gram_sampling import MOST_COLS
from pcdm_ooc.solvers.slabs.hessian import Task
from pcdm_ooc.solvers.slabs.iterate import BYTES_A_PAIR, MOST_SECANTS, Iterate, Room
from pcdm_ooc.solvers.slabs.reading import Several

Item = TypeVar("Item")


def fit_bytes(size: int, coordinates: int, threads: int) -> int:
    """Return what an open fit holds: its lanes of each thread's table, and its secants."""
    return 8 * size * (threads + 1) + 8 * coordinates * (4 + 3 * MOST_SECANTS)


def bytes_of(task: Task, fits: Sequence[Iterate]) -> int:
    """Return what these open fits hold, apart from their models."""

    def coordinates(fit: Iterate) -> int:
        is_sparse = fit.penalty is None or fit.penalty.threshold
        return min(2 * len(fit.trial[0]), task.size) if is_sparse else task.size

    return sum(fit_bytes(task.size, coordinates(fit), task.thread_pool.size) for fit in fits)


class Models:
    """The work between two passes."""

    def __init__(self, task: Task, memory: int, fits: Sequence[Iterate]) -> None:
        """`memory` is for these open fits, their Gram matrices included."""
        self._task, self._memory = task, memory
        spare = max(memory - bytes_of(task, fits), memory // 2)
        pairs = spare // BYTES_A_PAIR
        modest = (fit for fit in fits if np.count_nonzero(fit.trial[1]) ** 2 <= pairs)
        widest = max((len(fit.trial[0]) for fit in modest), default=0) + 1
        threads = pairs // (2 * min(widest, MOST_COLS) ** 2)
        self._threads = threads = max(min(threads, task.thread_pool.size, len(fits)), 1)
        # The models that are being made have room to double, or else have half of the memory.
        size = max(
            min(2 * widest, math.isqrt(pairs // threads)), math.isqrt(pairs // (2 * threads))
        )
        size = min(size, MOST_COLS)
        kept = (spare - BYTES_A_PAIR * threads * size**2) // len(fits)
        self.room = Room(size, spare if len(fits) == 1 else kept)

    def map(self, work: Callable[[Item], None], items: Sequence[Item]) -> None:
        """Do as many at once as have room for a model. One that is alone has all of BLAS."""
        pool = self._task.thread_pool

        def do(item: Item) -> None:
            work(item)
            self._task.heartbeat()

        with blas_threads(1 if len(items) > 1 and self._threads > 1 else pool.size):
            pool.map(do, items, self._threads)

    def step(self, fits: Sequence[Iterate], tell: Callable[[Iterate], None]) -> None:
        """Have `tell` give each fit what the pass has found. Then let it propose, if it is due."""
        room, pool = self.room, self._task.thread_pool

        def step(fit: Iterate) -> None:
            tell(fit)
            if len(fit.best[0]) <= room.gram_size and not fit.needs_a_pass(room):
                fit.propose(room)

        self.map(step, largest_first := sorted(fits, key=lambda fit: -len(fit.trial[0])))
        self._propose_from_all_rows([fit for fit in fits if fit.needs_a_pass(room)])
        rest = [fit for fit in largest_first if fit.is_due]
        with blas_threads(1):  # if they are too few for a thread each, each in turn has them all
            pool.map(lambda fit: fit.propose(room), rest, pool.size if rest[pool.size - 1 :] else 1)

    def _propose_from_all_rows(self, fits: list[Iterate]) -> None:
        """Gather their Gram matrices, in each pass as many as have room."""
        task = self._task
        a_fit = 16 * (task.size + max((len(fit.best[0]) ** 2 for fit in fits), default=0))
        for span in spans(len(fits), max(self._memory // (2 * task.thread_pool.size * a_fit), 1)):
            begins = [fit.curvature() for fit in fits[span]]
            found = task.source.gather(functools.partial(Several, begins)).tallies
            for fit in fits[span]:
                fit.propose(self.room, found.pop(0))
                task.heartbeat()
