"""One life of a job: a forked process, whose syncs are recorded and which a fault may end."""

import dataclasses
import functools
import multiprocessing
import os
import re
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from benchmarks.faults.disk import Disk
from pcdm_ooc.results.folder import RunFolder
from pcdm_ooc.storage.writer import ProblemWriter

Work = Callable[[], int]
"""Returns the exit code."""

_SYNCS = ("fsync", "fdatasync")
_CHANGES = ("pwrite", "posix_fallocate", "replace", "rename", "link", "unlink", "mkdir", "rmdir")
_SECONDS_TO_HANG = 600.0


def die() -> None:
    os.kill(os.getpid(), signal.SIGKILL)


class Aim(NamedTuple):
    """A fault at one of the moments, such as "before fsync /a/b", that match a pattern."""

    pattern: str
    number: int
    strike: Callable[[], None] = die


@dataclasses.dataclass
class Life:
    code: int = 0
    output: str = ""
    seconds: float = 0.0
    """From its first moment: a kill before that, while it parses its words, would show nothing."""
    seconds_to_last_save: float = 0.0
    saved: float = 0.0
    """How far the last save that returned had got: a run's seconds, or a problem's columns."""
    moments: list[str] = dataclasses.field(default_factory=list)
    """All of them if it ended by itself, or the one at which it was struck."""

    @property
    def was_killed(self) -> bool:
        return self.code == -signal.SIGKILL


def live(work: Work, disk: Disk | None, aim: Aim | None = None, kill_after: float = 0.0) -> Life:
    """`kill_after` counts as `Life.seconds` does."""
    ours, theirs = multiprocessing.Pipe()
    output, printing = os.pipe()
    if (child := os.fork()) == 0:
        ours.close()
        _be_child(work, _Probe(theirs, aim), printing)
    theirs.close()
    os.close(printing)
    life = Life()
    with ours, open(output, errors="replace") as printed:
        try:
            has_ended = _serve(ours, child, disk, life, kill_after or _SECONDS_TO_HANG)
        finally:
            os.kill(child, signal.SIGKILL)  # one that has ended keeps its own exit code
            life.code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        life.output = printed.read()
    if not (has_ended or kill_after):
        raise TimeoutError(f"the job hung, after printing:\n{life.output}")
    return life


def _serve(line: Connection, child: int, disk: Disk | None, life: Life, seconds: float) -> bool:
    """Return whether the child ended within so many seconds."""
    began = time.monotonic()
    deadline = began + _SECONDS_TO_HANG
    try:
        while (left := deadline - time.monotonic()) > 0 and line.poll(left):
            match line.recv():
                case ["began"]:
                    began = time.monotonic()
                    deadline = began + seconds
                case "sync", descriptor:
                    if disk:
                        disk.sync(Path(f"/proc/{child}/fd/{descriptor}"))
                    line.send(None)
                case "saved", progress:
                    life.saved, life.seconds_to_last_save = progress, time.monotonic() - began
                case "moments", moments:
                    life.moments, life.seconds = moments, time.monotonic() - began
    except (EOFError, ConnectionError, FileNotFoundError, ProcessLookupError, PermissionError):
        os.waitid(os.P_PID, child, os.WEXITED | os.WNOWAIT)
        return True
    return False


def _be_child(work: Work, probe: "_Probe", printing: int) -> NoReturn:
    code = 1
    try:
        for stream in (1, 2):
            os.dup2(printing, stream)
        sys.stdout = sys.stderr = open(printing, "w", buffering=1)  # noqa: SIM115
        probe.install()
        code = work()
        probe.tell("moments", probe.moments)
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(code)


class _Probe:
    """In the child, it stands around each call that changes the disk."""

    def __init__(self, line: Connection, aim: Aim | None) -> None:
        self._line, self._aim, self._matches = line, aim, 0
        self._lock = threading.RLock()
        self.moments: list[str] = []

    def install(self) -> None:
        for name in _CHANGES:
            setattr(os, name, functools.partial(self._watch, name, getattr(os, name)))
        for name in _SYNCS:
            setattr(os, name, functools.partial(self._watch, name, self._sync))
        self._tell_of_saves(RunFolder, "save", lambda checkpoint: checkpoint.wall_seconds)
        self._tell_of_saves(ProblemWriter, "save_progress", lambda progress: progress["cols"])

    def tell(self, *message: object) -> None:
        with self._lock:
            self._line.send(message)

    def _sync(self, descriptor: int) -> None:
        with self._lock:
            self.tell("sync", descriptor)
            self._line.recv()

    def _tell_of_saves(self, owner: type, name: str, measure: Callable[[Any], float]) -> None:
        save = getattr(owner, name)

        def save_and_tell(saver: object, state: object, *more: object) -> None:
            save(saver, state, *more)
            self.tell("saved", measure(state))

        setattr(owner, name, save_and_tell)

    def _watch(self, name: str, call: Callable[..., Any], file: Any, *more: Any, **how: Any) -> Any:
        path = os.readlink(f"/proc/self/fd/{file}") if isinstance(file, int) else file
        self._pass(f"before {name} {path}")
        outcome = call(file, *more, **how)
        self._pass(f"after {name} {path}")
        return outcome

    def _pass(self, moment: str) -> None:
        with self._lock:
            if not self.moments:
                self.tell("began")
            self.moments.append(moment)
            if self._aim and re.search(self._aim.pattern, moment):
                self._matches += 1
                if self._matches > self._aim.number:
                    aim, self._aim = self._aim, None
                    self.tell("moments", [moment])
                    aim.strike()
