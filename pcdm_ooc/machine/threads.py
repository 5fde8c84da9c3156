"""Run kernels that release the GIL on plain Python threads.

Numba's own threading layers each fail under fork or under concurrent calls.
"""

import contextvars
import itertools
import queue
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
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
    """Do nothing, as the heartbeat of work that nobody watches."""


def spans(count: int, length: int) -> list[slice]:
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]


def aligned_spans(count: int, length: int, cuts: np.ndarray | None) -> list[slice]:
    """Split range(count) as `spans` does, but only at the `cuts`, which rise from 0 to `count`."""
    if cuts is None:
        return spans(count, length)
    ends = cuts[np.searchsorted(cuts, [*range(0, count, length), count])].tolist()
    return [slice(start, stop) for start, stop in itertools.pairwise(ends) if start < stop]


class Executor(ThreadPoolExecutor):
    """An executor of up to `count` threads, which raises `ResourceError` if limits forbid them."""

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


class _Call:
    """Work that so many helpers may still join in."""

    def __init__(self, work: Callable[[], object], vacancies: int) -> None:
        self.work, self.context, self.vacancies = work, contextvars.copy_context(), vacancies
        self.errors: list[BaseException] = []
        self.working: set[int] = set()
        self._bell: queue.SimpleQueue[None] = queue.SimpleQueue()

    def do(self, helper: int) -> None:
        """Do the work, as one of those `working`."""
        try:
            self.context.copy().run(self.work)
        except BaseException as error:
            self.errors.append(error)
        self.working.remove(helper)
        self._bell.put(None)

    def wait(self) -> None:
        while self.working:
            self._bell.get()


class ThreadPool:
    """A pool of `size` threads, the caller among them.

    No call returns or raises while one of them still works.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self._pool = Executor(size - 1, "pcdm")
        self._caller_failed = self._is_busy = self._is_closed = False
        self._calls, self._returns = np.zeros((2, 16), np.int64)  # a cache line apart
        self._lock, self._awake, self._joins = threading.Lock(), 0, 0
        self._call: _Call | None = None
        if size > 1:
            from pcdm_ooc.machine.spinning import add_and_await  # Numba is slow to import

            self._spin = add_and_await

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        with self._lock:  # a last call, which helpers need not wait out
            self._is_closed = True
            self._calls[0] += 1
        self._pool.shutdown()

    def run(
        self,
        work: Callable[[], object],
        threads: int | None = None,
        meanwhile: Heartbeat = no_heartbeat,
    ) -> None:
        """Call `work` on up to so many threads, but on none that wakes after the caller's is done.

        The caller's thread, which signals can interrupt, does `meanwhile` before it joins in.
        The others get its context, which holds NumPy's handling of overflow.
        """
        call, self._is_busy = _Call(work, min(self.size, threads or self.size) - 1), True
        try:
            with self._lock:
                self._call, asleep = call, max(call.vacancies - self._awake, 0)
                self._awake += asleep
                self._calls[0] += 1
            for _ in range(asleep):
                self._spin(self._calls, 0, self._calls, 0)  # compiles it where errors can be raised
                self._pool.submit(self._help)
            meanwhile()
            work()
            self._dismiss(call)
        except BaseException:
            self._caller_failed = True
            self._dismiss(call)
            raise
        finally:
            self._caller_failed = self._is_busy = False
        if call.errors:
            raise call.errors[0]

    def _dismiss(self, call: _Call) -> None:
        """Let no more helpers join, and wait for those that have."""
        with self._lock:
            self._call = None
        if call.working:
            self._spin(self._calls, 0, self._returns, self._joins)
            call.wait()

    def _help(self) -> None:
        """Join in each call, for as long as they follow each other closely."""
        me, seen = threading.get_ident(), -1
        while True:
            with self._lock:
                if seen == self._calls[0] or self._is_closed:
                    self._awake -= 1
                    return
                seen, call = self._calls.item(0), self._call
                joins = bool(call and call.vacancies)
                if call and joins:
                    call.vacancies, self._joins = call.vacancies - 1, self._joins + 1
                    call.working.add(me)
            if call and joins:
                call.do(me)
            del call  # or its arrays would outlive it
            self._spin(self._returns, int(joins), self._calls, seen + 1)

    @property
    def idle(self) -> int:
        """Return how many threads a call of `map` would have now."""
        return 1 if self._is_busy else self.size

    def check(self) -> None:
        """Abandon a long item of work, by raising, if the call that it belongs to has failed."""
        if self._caller_failed:
            raise CancelledError

    def map(
        self,
        work: Callable[[Item], Outcome],
        items: Iterable[Item],
        threads: int | None = None,
        meanwhile: Heartbeat = no_heartbeat,
    ) -> list[Outcome]:
        """Return `work(item)` for each item, in order. Each free thread takes the next item.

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


ALONE = ThreadPool(1)
"""The pool of work that has only its own thread."""
