"""Plain Python threads for kernels that release the GIL.

Numba's own threading layers each fail under fork or under concurrent calls.
"""

import itertools
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from typing import Self, TypeVar

import numpy as np

from pcdm_ooc.errors import ResourceError

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

Pulse = Callable[[], None]
"""Called by long work, on its own thread, whenever it could stop. It may raise to stop it."""


def no_pulse() -> None:
    """The pulse of work that nobody watches."""


def spans(count: int, length: int) -> list[slice]:
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]


def aligned_spans(count: int, length: int, cuts: np.ndarray | None) -> list[slice]:
    """Like `spans`, but cut only at the ascending `cuts`, which run from 0 to `count`."""
    if cuts is None:
        return spans(count, length)
    ends = cuts[np.searchsorted(cuts, [*range(0, count, length), count])].tolist()
    return [slice(start, stop) for start, stop in itertools.pairwise(ends) if start < stop]


class Team:
    """`size` threads, the caller among them. No call returns or raises while one still works."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._pool = ThreadPoolExecutor(max(size - 1, 1), thread_name_prefix="pcdm")
        self._caller_failed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._pool.shutdown()

    def run(
        self, work: Callable[[], Outcome], threads: int | None = None, meanwhile: Pulse = no_pulse
    ) -> list[Outcome]:
        """Call `work` on every thread at once, or on at most `threads` of them.

        The caller's thread, which signals can interrupt, does `meanwhile` before it joins in.
        """
        futures = []
        try:
            for _ in range(min(self.size, threads or self.size) - 1):
                try:
                    futures.append(self._pool.submit(work))
                except RuntimeError as error:
                    message = f"could not start {self.size} threads: lower --threads"
                    raise ResourceError(message) from error
            meanwhile()
            return [work(), *(future.result() for future in futures)]
        except BaseException:
            self._caller_failed = True
            raise
        finally:
            if futures:
                wait(futures)
            self._caller_failed = False

    def check(self) -> None:
        """For a long item of work: give up if the call that it belongs to has failed."""
        if self._caller_failed:
            raise CancelledError

    def map(
        self,
        work: Callable[[Item], Outcome],
        items: Iterable[Item],
        threads: int | None = None,
        meanwhile: Pulse = no_pulse,
    ) -> list[Outcome]:
        """`work` of each item, in order. Each thread takes the next item as it comes free."""
        tasks = list(items)
        threads = min(threads or self.size, self.size, len(tasks))
        if threads <= 1:
            meanwhile()
            return [work(item) for item in tasks]
        waiting = list(enumerate(tasks))[::-1]
        outcomes: dict[int, Outcome] = {}
        lock = threading.Lock()

        def drain() -> None:
            try:
                while True:
                    with lock:
                        if not waiting:
                            return
                        place, item = waiting.pop()
                    outcomes[place] = work(item)
            finally:
                with lock:
                    waiting.clear()

        self.run(drain, threads, meanwhile)
        return [outcomes[place] for place in range(len(tasks))]
