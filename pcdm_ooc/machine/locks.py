"""One writer for a folder. The system drops the lock of a process that dies."""

import contextlib
import fcntl
import os
import time
from collections.abc import Iterator
from pathlib import Path

from pcdm_ooc.errors import InputError

_TRIES, _SECONDS_BETWEEN_TRIES = 10, 0.05


def _is_refused(descriptor: int, mode: int) -> bool:
    try:
        fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:
        pass  # many cluster file systems cannot lock; working there matters more
    return False


@contextlib.contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        for _ in range(_TRIES):  # `has_writer` holds the lock for a moment
            if not _is_refused(descriptor, fcntl.LOCK_EX):
                break
            time.sleep(_SECONDS_BETWEEN_TRIES)
        else:
            raise InputError(
                f"another process is writing to {folder}: wait for it, or use another folder"
            )
        yield
    finally:
        os.close(descriptor)


def has_writer(folder: Path) -> bool:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        return _is_refused(descriptor, fcntl.LOCK_SH)
    finally:
        os.close(descriptor)
