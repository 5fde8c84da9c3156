"""Plain Python threads for kernels that release the GIL.

Numba's own threading layers each fail under fork or under concurrent calls.
"""

import itertools
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any, Self, TypeVar

import numpy as np

from pcdm_ooc.errors import ResourceError
from pcdm_ooc.machine.address_space import require_address_space, share_one_heap, stack_bytes

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_WORKING_BYTES = 32 << 20  # of address space, for new threads to begin their work

Heartbeat = Callable[[], None]
"""Called by long work, on its own thread, whenever it could stop. It may raise to stop it."""


def no_heartbeat() -> None:
    """The heartbeat of work that nobody watches."""


def spans(count: int, length: int) -> list[slice]:
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]


def aligned_spans(count: int, length: int, cuts: np.ndarray | None) -> list[slice]:
    """Like `spans`, but cut only at the ascending `cuts`, which run from 0 to `count`."""
    if cuts is None:
        return spans(count, length)
    ends = cuts[np.searchsorted(cuts, [*range(0, count, length), count])].tolist()
    return [slice(start, stop) for start, stop in itertools.pairwise(ends) if start < stop]


class Executor(ThreadPoolExecutor):
    """Up to `count` threads. Where the system's limits forbid them, a `ResourceError` says so."""

    def __init__(self, count: int, name: str) -> None:
        if count:
            share_one_heap()
            size = count * stack_bytes() + _WORKING_BYTES
            require_address_space(size, "starting threads", "lower --threads, or raise the limit")
        super().__init__(max(count, 1), thread_name_prefix=name)

    def submit(self, work: Callable[..., Outcome], /, *args: Any, **kwargs: Any) -> Future[Outcome]:
        try:
            return super().submit(work, *args, **kwargs)
        except RuntimeError as error:
            raise ResourceError(f"could not start a thread ({error}): lower --threads") from error


class ThreadPool:
    """`size` threads, the caller among them. No call returns or raises while one still works."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._pool = Executor(size - 1, "pcdm")
        self._caller_failed = self._is_busy = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._pool.shutdown()

    def run(
        self,
        work: Callable[[], Outcome],
        threads: int | None = None,
        meanwhile: Heartbeat = no_heartbeat,
    ) -> list[Outcome]:
        """Call `work` on every thread at once, or on at most `threads` of them.

        The caller's thread, which signals can interrupt, does `meanwhile` before it joins in.
        """
        futures, self._is_busy = [], True
        try:
            for _ in range(min(self.size, threads or self.size) - 1):
                futures.append(self._pool.submit(work))
            meanwhile()
            return [work(), *(future.result() for future in futures)]
        except BaseException:
            self._caller_failed = True
            wait(futures)
            raise
        finally:
            self._caller_failed = self._is_busy = False

    @property
    def idle(self) -> int:
        """How many threads a call of `map` would have now."""
        return 1 if self._is_busy else self.size

    def check(self) -> None:
        """For a long item of work: give up if the call that it belongs to has failed."""
        if self._caller_failed:
            raise CancelledError

    def map(
        self,
        work: Callable[[Item], Outcome],
        items: Iterable[Item],
        threads: int | None = None,
        meanwhile: Heartbeat = no_heartbeat,
    ) -> list[Outcome]:
        """`work` of each item, in order. Each thread takes the next item as it comes free.

        Work that is already shared among the threads may call it, and then does all items itself.
        """
        tasks = list(items)
        threads = min(threads or self.size, self.idle, len(tasks))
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
