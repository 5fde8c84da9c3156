"""Problems made from another, such as its transpose, and kept inside its folder for later runs."""

import contextlib
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from pcdm_ooc.errors import InputError
from pcdm_ooc.machine.locks import has_writer
from pcdm_ooc.machine.threads import Heartbeat
from pcdm_ooc.storage.manifest import DERIVED, MANIFEST
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.writer import ProblemWriter, new_problem

_SECONDS_BETWEEN_LOOKS = 0.2


def _homes(source: Problem, run: Path | None) -> list[Path]:
    return [folder / DERIVED for folder in (source.path, run) if folder]


def _origin(source: Problem, name: str) -> dict[str, Any]:
    return {"kind": "derived", "name": name, "source": source.identity}


def find_derived(source: Problem, name: str, run: Path | None) -> Problem | None:
    for home in _homes(source, run):
        with contextlib.suppress(InputError):
            found = Problem.open(home / name)
            if found.manifest and found.manifest.origin == _origin(source, name):
                return found
    return None


@contextlib.contextmanager
def derived(
    source: Problem,
    name: str,
    run: Path | None,
    write: Callable[[ProblemWriter], dict[str, Any]],
    heartbeat: Heartbeat,
) -> Iterator[Problem]:
    """Find it, or write it: beside its source, else in the run, else to a temporary folder."""
    with contextlib.ExitStack() as stack:
        while (found := find_derived(source, name, run)) is None:
            home = next(filter(_is_writable, _homes(source, run)), None)
            folder = (home or Path(stack.enter_context(tempfile.TemporaryDirectory()))) / name
            if _is_being_written(folder):
                heartbeat()
                time.sleep(_SECONDS_BETWEEN_LOOKS)
                continue
            if (folder / MANIFEST).exists() and not find_derived(source, name, run):
                shutil.rmtree(folder)  # damaged, or made from an earlier problem in this place
            try:
                with new_problem(folder) as writer:
                    writer.finish(**write(writer), origin=_origin(source, name))
            except InputError:
                if _is_being_written(folder) or find_derived(source, name, run):
                    continue  # another run got there first
                raise
            found = Problem.open(folder)
            break
        yield found


def _is_writable(home: Path) -> bool:
    return os.access(home if home.exists() else home.parent, os.W_OK)


def _is_being_written(folder: Path) -> bool:
    try:
        return has_writer(folder)
    except FileNotFoundError:
        return False
