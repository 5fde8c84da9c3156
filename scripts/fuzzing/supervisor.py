"""Hands cases to a worker, and starts another when one crashes or hangs."""

import contextlib
import multiprocessing
import os
import re
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import psutil

from fuzzing.cases import FAULT, Case, Outcome

_IN_MEMORY = "/dev/shm"  # where syncing a file costs nothing
_SECONDS_A_LOOK, _MOST_IDLE_LOOKS = 1.0, 60
_OWN_FRAME = re.compile(r'pcdm_\w+/(\S+)", line \d+ in (\S+)')


class Supervisor:
    def __init__(self, scratch: Path) -> None:
        self._scratch, self._log = scratch, scratch / "log"
        self._start()

    def _start(self) -> None:
        self._connection, theirs = multiprocessing.Pipe()
        # Kernels check no bounds otherwise. The cache of kernels keeps the two kinds apart.
        settings = {"NUMBA_BOUNDSCHECK": "1", "OPENBLAS_NUM_THREADS": "1"}
        settings |= {"TMPDIR": str(self._scratch), "ARROW_DEFAULT_MEMORY_POOL": "system"}
        settings["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
        with theirs, open(self._log, "wb") as log:
            self._worker = subprocess.Popen(
                [sys.executable, "-m", "fuzzing.worker", str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd=self._scratch,
                env=os.environ | settings,
                pass_fds=[theirs.fileno()],
            )

    def stop(self) -> None:
        self._connection.close()
        self._worker.kill()
        self._worker.wait()

    def _await_answer(self) -> None:
        """A deadlock uses no CPU time, so the worker's own clock would never end it."""
        idle_looks, used = 0, None
        while not self._connection.poll(_SECONDS_A_LOOK):
            worker = psutil.Process(self._worker.pid)
            is_idle = used == (used := worker.cpu_times())
            idle_looks = idle_looks + 1 if is_idle and worker.status() == "sleeping" else 0
            if idle_looks == _MOST_IDLE_LOOKS:
                self._worker.send_signal(signal.SIGPROF)

    def run(self, case: Case) -> Outcome:
        try:
            self._connection.send(case)
            self._await_answer()
            return self._connection.recv()
        except (EOFError, ConnectionError):
            code, log = self._worker.wait(), self._log.read_text(errors="replace")
        if code > 0 and "fuzzing/judging.py" not in log:
            raise RuntimeError(f"the worker failed outside the command:\n{log}")
        self.stop()
        self._start()
        kind = "hang" if code == -signal.SIGPROF else f"crash ({code})"
        place = _OWN_FRAME.search(log.rpartition("Current thread")[2])
        return Outcome(FAULT, 0.0, signature=f"{kind} in {place and place[1]}", details=log)


@contextlib.contextmanager
def supervising() -> Iterator[Supervisor]:
    parent = _IN_MEMORY if os.access(_IN_MEMORY, os.W_OK) else None
    with tempfile.TemporaryDirectory(prefix="fuzzing-", dir=parent) as scratch:
        supervisor = Supervisor(Path(scratch))
        try:
            yield supervisor
        finally:
            supervisor.stop()
