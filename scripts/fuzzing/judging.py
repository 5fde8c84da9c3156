"""Run a case's command in this process, and say whether it behaved."""

import contextlib
import functools
import io
import os
import re
import traceback
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from fuzzing.cases import ACCEPTED, FAULT, NO_ROOM, OUT, REFUSED, Case
from pcdm_ooc import InputError, Problem, cli
from pcdm_ooc.formats import streams
from pcdm_ooc.formats.plink import files as genotype_files
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.formats.tables import plain_text, text_sheet
from pcdm_ooc.results import path_plots

_RESULTS, _BAD_INPUT = (0, 3), 2
_LEAST_PIECE = 4  # the first must hold a byte order mark
_SOUND_BUT_TOO_LARGE = re.compile(r"of disk, but only|File too large|--memory|lower --threads")
_OWN_FILE = re.compile(r"/pcdm_(ooc|generator)/")
_STRAY = re.compile(r"^(Traceback|Exception ignored).*|index is out of bounds", re.MULTILINE)


class Fault(Exception):
    """Its arguments are a signature and the details."""


def prepare() -> None:
    """Building the parser of flags, or drawing a path, would take most of an input's time."""
    no_figure: Any = SimpleNamespace(savefig=lambda path, **_: Path(path).touch())
    path_plots.draw_path = lambda checkpoint: no_figure
    cli.build_parser = functools.cache(cli.build_parser)  # type: ignore[assignment]


@contextlib.contextmanager
def _in_pieces(case: Case) -> Iterator[None]:
    """So that a small file crosses the boundaries that only a huge one would."""
    size = max(max(map(len, case.files.values()), default=0) // case.pieces, _LEAST_PIECE)
    settings = [
        (streams, "_BYTES_A_READ", size),
        (genotype_files, "_BYTES_A_PIECE", size),
        (text_sheet, "_CELLS_A_BATCH", size),
        (plain_text, "_FEWEST_LINES", 1),
    ] * (case.pieces > 1)
    with contextlib.ExitStack() as stack:
        for module, name, value in settings:
            stack.callback(setattr, module, name, getattr(module, name))
            setattr(module, name, value)
        yield


def _place_of(error: BaseException) -> str:
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if _OWN_FILE.search(frame.filename)
    ]
    return f"{Path(frames[-1].filename).name}:{frames[-1].name}"


def _gist(message: str) -> str:
    """Without what differs from input to input."""
    return re.sub(r"'.*'|\S*[\d/]\S*", "_", message.strip().rpartition("\n")[2])[:80]


def _run(words: list[str]) -> tuple[int, str]:
    """The exit code and the messages."""
    printed, told = (
        io.TextIOWrapper(io.BytesIO(), "utf-8", errors) for errors in ("strict", "backslashreplace")
    )
    with (
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(told),
        warnings.catch_warnings(record=True) as warned,
    ):
        try:
            code = cli.main(words)
        except Exception as error:
            signature = f"{type(error).__name__} in {_place_of(error)}"
            raise Fault(signature, traceback.format_exc()) from None
    told.seek(0)
    messages = told.read()
    for warning in warned:
        raise Fault(f"{warning.category.__name__} in {Path(warning.filename).name}", str(warning))
    if stray := _STRAY.search(messages):
        raise Fault(_gist(stray[0]), messages)
    return code, messages


def _require_sound_problem() -> None:
    code, messages = _run(["verify", OUT, "--threads=1", "--quiet"])
    if code:
        raise Fault(f"verify fails: {_gist(messages)}", messages)
    try:
        Recipe.of(Problem.open(OUT))
    except InputError as error:
        raise Fault(f"--like would fail: {_gist(str(error))}", str(error)) from None


def _verdict_on(case: Case) -> str:
    with _in_pieces(case):
        code, messages = _run(case.words)
    is_import = case.command[0] == "import"
    if code in _RESULTS:
        if is_import:
            _require_sound_problem()
        return ACCEPTED
    if is_import and os.path.exists(OUT):
        raise Fault("a refused import leaves its folder", messages)
    if code == _BAD_INPUT:
        return REFUSED
    if _SOUND_BUT_TOO_LARGE.search(messages):
        return NO_ROOM
    raise Fault(f"exit {code}: {_gist(messages)}", messages)


def judge(case: Case) -> tuple[str, str, str]:
    """In a folder that holds its files. Return the verdict, and a fault's signature and details."""
    try:
        return _verdict_on(case), "", ""
    except Fault as fault:
        return FAULT, fault.args[0], fault.args[1]
