"""One writer for a folder. The system drops the lock of a process that dies."""

import contextlib
import fcntl
import os
from collections.abc import Iterator
from pathlib import Path

from pcdm_ooc.errors import InputError


@contextlib.contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"another process is writing to {folder}: wait for it, or use another folder"
            ) from None
        except OSError:
            pass  # many cluster file systems cannot lock; working there matters more
        yield
    finally:
        os.close(descriptor)
