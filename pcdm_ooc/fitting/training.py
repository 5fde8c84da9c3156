"""Import the data of a `fit` into its run's folder, where it stays until the run has converged."""

import contextlib
import dataclasses
import glob
import itertools
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from pcdm_ooc.checkpointing.checkpoint import digest_of
from pcdm_ooc.errors import InputError
from pcdm_ooc.fitting.columns import COLUMN_OR_FILE, Choice, import_flags
from pcdm_ooc.fitting.model import path_options
from pcdm_ooc.formats.choices import FOR_PLINK, Choices
from pcdm_ooc.formats.encoding import DROP_ROWS
from pcdm_ooc.formats.importing import import_problem
from pcdm_ooc.formats.incoming import is_place
from pcdm_ooc.formats.plink import SUFFIXES
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.formats.streams import STANDARD_INPUT, is_pipe
from pcdm_ooc.machine.files import make_folder, naming_failures
from pcdm_ooc.options.declared import Options, options_of
from pcdm_ooc.results.folder import TRAINING, RunFolder, is_run
from pcdm_ooc.storage.manifest import MANIFEST
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.rows import Rows
from pcdm_ooc.version import VERSION

_READING = {field.name for field in dataclasses.fields(Choices)} - {"carry"}
_READING |= {"target", "event", "key", "transpose", "like", "decimal", "format_version", "numeric"}
_FOR_NEW_ROWS = (
    *("target", "event", "strata", "entry", "covariates"),
    *("decimal", "header", "missing_targets", "memory", "threads"),
)
_MAY_BE_FILES = "target", "event", "strata", "entry", "like", *FOR_PLINK
_STAMP_LENGTH = 16


class Job(NamedTuple):
    """A path, ready to be solved."""

    problem: Problem
    options: dict[str, Any]
    choices: list[Choice]

    def account(self) -> dict[str, Any]:
        """Return what was chosen, and what became of the rows and the columns."""
        reading = self.problem.manifest.origin["reading"] if self.problem.manifest else {}
        facts = {name: reading.get(name) for name in ("columns", "rows_left_out")}
        return {
            "choices": [each._asdict() for each in self.choices],
            "rows": self.problem.rows,
        } | facts


def _stamp(sources: list[Any], reading: Mapping[str, Any]) -> str:
    """Return a name that stays the same for as long as the files and the flags do.

    It only saves importing again. Whether a job is the same is still judged by its content.
    """
    if not all(is_place(source) and not is_pipe(Path(source)) for source in sources):
        return secrets.token_hex(_STAMP_LENGTH // 2)
    others = (reading[name] for name in _MAY_BE_FILES if is_place(reading.get(name)))
    others = (part for value in others for part in (value, str(value).rpartition(":")[0]) if part)
    facts: list[Any] = [VERSION, repr(sorted(reading.items()))]
    for place in map(Path, [*sources, *others]):
        stems = (glob.escape(stem) for stem in (place.stem, place.name))
        beside = (place.parent.glob(f"{stem}{suffix}*") for stem in stems for suffix in SUFFIXES)
        files = [place, *sorted(itertools.chain(*beside))]
        for file in [*files, *sorted(place.rglob("*"))]:
            if file.is_file() and not any(
                map(is_run, file.parents[: len(file.parts) - len(place.parts)])
            ):
                status = file.stat()
                facts.append([str(file), status.st_size, status.st_mtime_ns, status.st_ctime_ns])
    return digest_of(facts)[:_STAMP_LENGTH]


def _saved(source: Any, folder: Path, number: int) -> Any:
    """Return a source that can be read again: itself, or a copy of what a pipe gives."""
    if not (is_place(source) and is_pipe(Path(source))):
        return source
    copy = folder / f"piped-{number}"
    pipe = os.dup(0) if str(source) == STANDARD_INPUT else source
    with open(pipe, "rb") as coming, naming_failures(copy), open(copy, "wb") as out:
        shutil.copyfileobj(coming, out)
    return copy


def _imported(
    sources: list[Any], folder: Path, reading: dict[str, Any], work: dict[str, Any]
) -> Problem:
    if (folder / "problem" / MANIFEST).exists():
        return Problem.open(folder / "problem")
    sources = [_saved(source, folder, number) for number, source in enumerate(sources)]
    source = sources if sources[1:] else sources[0]
    flags, choices = import_flags(source, reading, folder)
    origin: dict[str, Any] = {"choices": [choice._asdict() for choice in choices]}
    origin |= {"columns_named": [name for name in COLUMN_OR_FILE if name in flags]}
    problem = import_problem(
        source, folder / "problem", tells_columns=False, more_origin=origin, **flags, **work
    )
    for copy in folder.glob("piped-*"):
        copy.unlink()
    return problem


@contextlib.contextmanager
def prepared(source: Any, out: Path, given: Mapping[str, Any], quiet: bool) -> Iterator[Job]:
    """Yield the job that these files and flags stand for. A refused one leaves nothing behind."""
    given = {name: value for name, value in given.items() if value is not None}
    known = {option.name for option in options_of("fit")} - {"time_folds"}
    for name in given.keys() - known - _READING:
        raise TypeError(f"fit() got an unexpected keyword argument {name!r}")
    options = {name: value for name, value in given.items() if name in known}
    Options().changed(options)  # a bad value is named before a long import
    reading = {name: value for name, value in given.items() if name in _READING}
    work = {name: options.get(name) for name in ("memory", "threads")} | {"quiet": quiet}
    sources = list(source) if isinstance(source, list | tuple) and source else [source]
    folder = out / f"{TRAINING}{_stamp(sources, reading)}"
    with make_folder(out):
        is_new, run = not folder.exists(), RunFolder(out, lambda _: None)
        try:
            with run.claimed(), make_folder(folder):
                if not is_run(out):
                    run.require_room_for_a_path(has_report=True)
                problem = _imported(sources, folder, reading, work)
                if (
                    is_place(held_out := options.get("validation", ()))
                    and not Path(held_out, MANIFEST).exists()
                ):
                    shutil.rmtree(folder / "validation", ignore_errors=True)
                    flags = {name: given[name] for name in _FOR_NEW_ROWS if name in given}
                    options["validation"] = _validation(held_out, folder, problem, flags | work)
            origin = problem.manifest.origin if problem.manifest else {}
            options = {n: value for n, value in options.items() if n not in origin["columns_named"]}
            options, choices = path_options(problem, options)
            yield Job(problem, options, [*(Choice(**each) for each in origin["choices"]), *choices])
        except (InputError, TypeError):
            if is_new:
                shutil.rmtree(folder, ignore_errors=True)
            raise
        finally:
            if not (folder / "problem").exists():
                shutil.rmtree(folder, ignore_errors=True)


def _validation(source: Any, folder: Path, like: Problem, flags: dict[str, Any]) -> Problem:
    """Import the rows that choose lambda, as the training data was."""
    if Recipe.of(like).has_target_file:
        raise InputError("with targets in another file, --validation must be an imported problem")
    if Rows.of(like).gaps:
        flags = {"missing_targets": DROP_ROWS} | flags
    return import_problem(source, folder / "validation", like=like, tells_columns=False, **flags)
