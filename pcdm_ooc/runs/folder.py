"""A run's folder. The checkpoint is the truth: every other file can be written again from it."""

import contextlib
import json
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from pcdm_ooc.errors import InputError
from pcdm_ooc.machine.files import (
    ASIDE_SUFFIX,
    make_folder,
    naming_failures,
    replace_text,
    write_text,
    written_aside,
)
from pcdm_ooc.machine.locks import sole_writer
from pcdm_ooc.runs.checkpoint import FORMAT_VERSION, Checkpoint, open_checkpoint, write_checkpoint
from pcdm_ooc.runs.history import HEADER, Row, as_text
from pcdm_ooc.runs.sealed import BrokenSeal, reading_sealed, write_nonzeros, writing_sealed
from pcdm_ooc.storage.manifest import MANIFEST

CHECKPOINT, PREVIOUS = "checkpoint.h5", "checkpoint.previous.h5"
LOG, SOLUTION, RESULT = "log.csv", "solution.h5", "result.json"
_FILES = (CHECKPOINT, PREVIOUS, LOG, SOLUTION, RESULT)


def is_run(path: Path) -> bool:
    return any(os.path.lexists(path / name) for name in _FILES)


def require_run(path: Path) -> None:
    if not is_run(path):
        fault = (
            f"is not a run folder: it has no {CHECKPOINT}" if path.exists() else "does not exist"
        )
        raise InputError(f"{path} {fault}. Start a run with `pcdm solve`")


class RunFolder:
    def __init__(self, path: Path, warn: Callable[[str], None]) -> None:
        self.path, self._warn = path, warn
        self._newest_is_sound = False
        self._logged: list[Row] | None = None

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Make the folder if need be, and keep other writers out."""
        if (self.path / MANIFEST).exists():
            raise InputError(f"{self.path} holds a problem: give the run a folder of its own")
        with make_folder(self.path), sole_writer(self.path):
            yield

    @contextlib.contextmanager
    def newest_checkpoint(self) -> Iterator[Checkpoint]:
        faults: list[str] = []
        with contextlib.ExitStack() as stack:
            for name in (CHECKPOINT, PREVIOUS):
                try:
                    checkpoint = stack.enter_context(open_checkpoint(self.path / name))
                    break
                except BrokenSeal as fault:
                    faults.append(f"{self.path / name} {fault}")
            else:
                raise InputError(f"{', and '.join(faults)}. To start again, use another folder")
            if faults:
                self._warn(f"warning: {faults[0]}; using the checkpoint before it")
            self._newest_is_sound = not faults
            yield checkpoint

    def save(self, checkpoint: Checkpoint) -> None:
        path = self.path / CHECKPOINT
        with written_aside(path) as aside:
            write_checkpoint(aside, checkpoint)
            if self._newest_is_sound:
                self._keep_as_previous(path)
        self._newest_is_sound = True

    def _keep_as_previous(self, path: Path) -> None:
        aside = self.path / (PREVIOUS + ASIDE_SUFFIX)
        aside.unlink(missing_ok=True)
        try:
            os.link(path, aside)  # so that there is never a moment without a checkpoint.h5
        except FileNotFoundError:
            return
        except OSError:
            os.replace(path, self.path / PREVIOUS)
            return
        try:
            os.replace(aside, self.path / PREVIOUS)
        finally:
            aside.unlink(missing_ok=True)

    def write_log(self, rows: Sequence[Row]) -> None:
        """Append to the log where that makes it hold `rows`; otherwise replace it."""
        path, logged, self._logged = self.path / LOG, self._logged, None
        if logged and rows[len(logged) - 1] is logged[-1] and path.exists():
            with naming_failures(path):
                write_text(path, as_text(rows[len(logged) :]), append=True)
        else:
            replace_text(path, HEADER + as_text(rows))
        self._logged = list(rows)

    def write_outcome(self, checkpoint: Checkpoint) -> None:
        """The files that users read, for a checkpoint that ends a run."""
        with written_aside(self.path / SOLUTION) as aside, writing_sealed(aside) as file:
            file.attrs.update(format_version=FORMAT_VERSION, intercept=0.0, **_stamp(checkpoint))
            write_nonzeros(file, checkpoint.users_x())
        self._logged = None  # appended rows were never synced
        self.write_log(checkpoint.history)
        self.write_result(checkpoint.result)

    def write_result(self, result: dict[str, Any] | None) -> None:
        replace_text(self.path / RESULT, _as_json(result))

    def restore_outcome(self, checkpoint: Checkpoint) -> None:
        """Write those files again if any is not as the checkpoint has it."""
        texts = {LOG: HEADER + as_text(checkpoint.history), RESULT: _as_json(checkpoint.result)}
        faulty = [name for name, text in texts.items() if not self._holds(name, text)]
        try:
            with reading_sealed(self.path / SOLUTION) as file:
                if any(file.attrs.get(name) != value for name, value in _stamp(checkpoint).items()):
                    faulty.append(SOLUTION)
        except BrokenSeal:
            faulty.append(SOLUTION)
        if faulty:
            self._warn(f"warning: restoring {' and '.join(faulty)} from the checkpoint")
            self.write_outcome(checkpoint)

    def discard(self) -> None:
        for name in reversed(_FILES):
            (self.path / name).unlink(missing_ok=True)

    def _holds(self, name: str, text: str) -> bool:
        try:
            return (self.path / name).read_bytes() == text.encode()
        except OSError:
            return False


def _as_json(result: dict[str, Any] | None) -> str:
    return json.dumps(result, indent=2) + "\n"


def _stamp(checkpoint: Checkpoint) -> dict[str, int]:
    assert checkpoint.result is not None
    return {"cols": checkpoint.result["problem"]["cols"], "updates": checkpoint.updates}
