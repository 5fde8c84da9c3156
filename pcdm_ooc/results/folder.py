"""Keep a run's folder, in which every other file can be written again from the checkpoint."""

import contextlib
import json
import math
import os
import re
import shutil
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from pcdm_ooc.checkpointing.checkpoint import (
    Checkpoint,
    open_checkpoint,
    write_checkpoint,
)
from pcdm_ooc.checkpointing.history import HEADER, Row, as_text
from pcdm_ooc.checkpointing.sealed import (
    BrokenSeal,
    reading_sealed,
    write_nonzeros,
    write_vectors,
    writing_sealed,
)
from pcdm_ooc.errors import InputError
from pcdm_ooc.machine.files import (
    aside_name,
    make_folder,
    naming_failures,
    replace_text,
    write_text,
    written_aside,
)
from pcdm_ooc.machine.locks import sole_writer
from pcdm_ooc.results.curves import chosen_model, path_table
from pcdm_ooc.results.models import FORMAT_VERSION, FittedModel, models_of
from pcdm_ooc.storage.manifest import MANIFEST

CHECKPOINT, PREVIOUS = "checkpoint.h5", "checkpoint.previous.h5"
LOG, SOLUTION, RESULT = "log.csv", "solution.h5", "result.json"
PATH_TABLE, PATH_MODELS, PATH_PLOT = "path.csv", "path.h5", "path.png"
REPORT = "report.html"
TRAINING = "_training-"
"""With 16 digits after it, the folder in which `fit` keeps its imported data."""
_FILES = (CHECKPOINT, PREVIOUS, LOG, SOLUTION, RESULT)
_ROUNDING = 1e-13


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

    def require_room_for_a_path(self, has_report: bool) -> None:
        """Refuse to start a path whose files would replace some that no run wrote."""
        for path in (
            self.path / name
            for name in (PATH_TABLE, PATH_MODELS, PATH_PLOT, *[REPORT] * has_report)
        ):
            if os.path.lexists(path):
                raise InputError(f"{path} exists, and a path would replace it: use another folder")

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
        aside = self.path / aside_name(PREVIOUS)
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
        """Write the files that users read, from a checkpoint that ends a run."""
        if model := chosen_model(checkpoint):
            self._write_models(SOLUTION, [model], checkpoint, intercept=model.intercept)
        else:
            (self.path / SOLUTION).unlink(missing_ok=True)
        if model and checkpoint.options.is_path:
            self._write_path(checkpoint)
        if checkpoint.options.report:
            self._write_report(checkpoint)
        self._logged = None  # appended rows were never synced
        self.write_log(checkpoint.history)
        self.write_result(checkpoint.result)

    def _write_models(
        self, name: str, models: list[FittedModel], checkpoint: Checkpoint, **attributes: Any
    ) -> None:
        fits = [fit for model in models for fit in model.fits]
        with written_aside(self.path / name) as aside, writing_sealed(aside) as file:
            file.attrs.update(format_version=FORMAT_VERSION, **attributes, **_stamp(checkpoint))
            if name == SOLUTION and len(fits) == 1:
                write_nonzeros(file, fits[0].pieces())
                return
            write_vectors(file, (fit.pieces() for fit in fits))
            file["lams"] = [model.lam for model in models]
            file["intercepts"] = [model.intercept for model in models]
            if checkpoint.classes:
                file["classes"] = checkpoint.classes

    def _write_path(self, checkpoint: Checkpoint) -> None:
        from pcdm_ooc.results.path_plots import draw_path  # Matplotlib is slow to import

        self._write_models(PATH_MODELS, models_of(checkpoint), checkpoint)
        replace_text(self.path / PATH_TABLE, _as_csv(path_table(checkpoint)))
        with written_aside(self.path / PATH_PLOT) as aside, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # a name in another script is no fault
            draw_path(checkpoint).savefig(aside, format="png", dpi=130)

    def _write_report(self, checkpoint: Checkpoint) -> None:
        if not (checkpoint.series and checkpoint.series.findings):
            (self.path / REPORT).unlink(missing_ok=True)  # it was of an earlier stopping rule
            return
        from pcdm_ooc.results.report.page import report_of  # Matplotlib is slow to import

        with written_aside(self.path / REPORT) as aside:
            aside.write_text(report_of(checkpoint), "utf-8", "backslashreplace")

    def remove_training_data(self, checkpoint: Checkpoint, problem: Path | None) -> None:
        """Remove what `fit` has imported here, apart from the problem of a run that may go on."""
        is_done = checkpoint.result and checkpoint.result["status"] == "converged"
        for folder in self.path.glob(TRAINING + "[0-9a-f]" * 16):
            if is_done or not (problem and problem.resolve().is_relative_to(folder.resolve())):
                shutil.rmtree(folder, ignore_errors=True)

    def write_result(self, result: dict[str, Any] | None) -> None:
        replace_text(self.path / RESULT, _as_json(result))

    def restore_outcome(self, checkpoint: Checkpoint) -> None:
        """Write the files that users read again, if any disagrees with the checkpoint."""
        texts = {LOG: HEADER + as_text(checkpoint.history), RESULT: _as_json(checkpoint.result)}
        sealed, faulty = [SOLUTION] if chosen_model(checkpoint) else [], []
        if sealed and checkpoint.options.is_path:
            texts[PATH_TABLE] = _as_csv(path_table(checkpoint))
            sealed.append(PATH_MODELS)
            drawn = [PATH_PLOT, *[REPORT] * bool(checkpoint.series and checkpoint.series.findings)]
            faulty = [name for name in drawn if not (self.path / name).exists()]
        faulty += [name for name, text in texts.items() if not self._holds(name, text)]
        faulty += [name for name in sealed if not self._is_stamped(name, checkpoint)]
        if faulty:
            self._warn(f"warning: restoring {' and '.join(faulty)} from the checkpoint")
            self.write_outcome(checkpoint)

    def discard(self) -> None:
        for name in reversed(_FILES):
            (self.path / name).unlink(missing_ok=True)

    def _is_stamped(self, name: str, checkpoint: Checkpoint) -> bool:
        try:
            with reading_sealed(self.path / name) as file:
                return all(file.attrs.get(n) == value for n, value in _stamp(checkpoint).items())
        except BrokenSeal:
            return False

    def _holds(self, name: str, text: str) -> bool:
        try:
            held = (self.path / name).read_bytes().decode()
            return held == text or (name == PATH_TABLE and _differ_by_rounding(held, text))
        except (OSError, ValueError):
            return False


def _differ_by_rounding(table: str, other: str) -> bool:
    """Means over the folds are worked out afresh, and another release may round them otherwise."""
    pairs = zip(re.split(r"([,\n])", table), re.split(r"([,\n])", other), strict=True)
    return all(a == b or math.isclose(float(a), float(b), rel_tol=_ROUNDING) for a, b in pairs)


def _as_json(result: dict[str, Any] | None) -> str:
    return json.dumps(result, indent=2) + "\n"


def _as_csv(rows: list[dict[str, Any]]) -> str:
    lines = [[*rows[0]], *(["" if v is None else repr(v) for v in row.values()] for row in rows)]
    return "".join(",".join(line) + "\n" for line in lines)


def _stamp(checkpoint: Checkpoint) -> dict[str, int]:
    assert checkpoint.result is not None
    return {"cols": checkpoint.result["problem"]["cols"], "updates": checkpoint.updates}
