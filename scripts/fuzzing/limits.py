"""The caps that a worker runs under: memory, disk, and CPU time for each input."""

import contextlib
import faulthandler
import resource
import shutil
import signal
import sys
import time
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

from numba.core import event

MEMORY_BYTES, DISK_BYTES, SECONDS_AN_INPUT = 4 << 30, 16 << 20, 10.0


def small_disk(_: object) -> Any:
    """For `shutil.disk_usage`, so that a sound file with a huge index fills no real disk."""
    return SimpleNamespace(free=DISK_BYTES)


def cap_memory_and_disk() -> None:
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_BYTES, MEMORY_BYTES))
    resource.setrlimit(resource.RLIMIT_FSIZE, (16 * DISK_BYTES, 16 * DISK_BYTES))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    shutil.disk_usage = small_disk  # type: ignore[assignment]


class CpuClock(event.Listener):
    """It ends a process that spends too long on an input. It stands still while Numba compiles."""

    def __init__(self) -> None:
        self.seconds = self._started = self._left = 0.0
        self._depth = 0
        self._tracer: Any = None
        faulthandler.enable()
        faulthandler.register(signal.SIGPROF, chain=True)
        event.register("numba:compiler_lock", self)

    def _start(self, limit: float) -> None:
        self._started = time.process_time()
        signal.setitimer(signal.ITIMER_PROF, limit)

    def _stop(self) -> None:
        self._left = signal.setitimer(signal.ITIMER_PROF, 0)[0]
        self.seconds += time.process_time() - self._started

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        self.seconds = 0.0
        self._start(SECONDS_AN_INPUT)
        try:
            yield
        finally:
            self._stop()

    def on_start(self, _: Any) -> None:
        self._depth += 1
        if self._depth == 1:
            self._stop()
            self._tracer = sys.gettrace()
            sys.settrace(None)  # or compiling would take twice as long

    def on_end(self, _: Any) -> None:
        self._depth -= 1
        if not self._depth:
            sys.settrace(self._tracer)
            self._start(self._left)
