"""A disk that fills while a job writes to it."""

import contextlib
import os
import re
import resource
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

COMPLAINT = re.compile("No space left|File too large|of disk, but only")
_BALLAST = "ballast"


@contextlib.contextmanager
def small_disk(folder: Path) -> Iterator[None]:
    """Make the folder, as a file system of its own if this user may mount one."""
    folder.mkdir()
    with contextlib.suppress(FileNotFoundError):
        words = ["mount", "-t", "tmpfs", "-o", "size=32m", "tmpfs", str(folder)]
        subprocess.run(words, capture_output=True, check=False)
    try:
        yield
    finally:
        if folder.is_mount():
            subprocess.run(["umount", "--lazy", folder], check=True)


def fill(folder: Path, room: int) -> None:
    """Leave so many bytes free. A disk that others share gets a limit on this process instead."""
    if not folder.is_mount():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
        return
    with contextlib.suppress(OSError), open(folder / _BALLAST, "wb") as ballast:
        os.posix_fallocate(ballast.fileno(), 0, shutil.disk_usage(folder).free - room)


def make_room(folder: Path) -> None:
    (folder / _BALLAST).unlink(missing_ok=True)
