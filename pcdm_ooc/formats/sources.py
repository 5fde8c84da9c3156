"""Whatever was given, as one matrix: a file, a frame, or parts whose rows follow each other."""

import contextlib
import dataclasses
import functools
import itertools
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, cast

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats import cell_ranger
from pcdm_ooc.formats.parts import Part, parts_of
from pcdm_ooc.formats.plink import GENOTYPES, SUFFIXES
from pcdm_ooc.formats.reading import SPILLS, Empty, FileMatrix, Request
from pcdm_ooc.formats.recognition import open_file
from pcdm_ooc.formats.row_names import is_count
from pcdm_ooc.formats.streams import is_pipe
from pcdm_ooc.formats.tables import table
from pcdm_ooc.formats.tables.partitions import Partition
from pcdm_ooc.formats.tables.sheet import Sheet
from pcdm_ooc.formats.tables.text_layout import is_numeric
from pcdm_ooc.formats.targets import Targets
from pcdm_ooc.formats.text import listed
from pcdm_ooc.storage.cells import Cells

_NEVER_EMPTY = ".parquet", ".pq", ".feather", ".arrow", ".xlsx", ".npy", ".npz", ".gz", ".zst"
_PLINK = *SUFFIXES, ".log", ".nosex"


def read_matrix(request: Request) -> tuple[FileMatrix, Callable[[], float]]:
    """With a way to tell how much of it has been read."""
    reread = functools.partial(sheets_of, dataclasses.replace(request))
    matrix, stream = _read(request)
    if not isinstance(matrix, FileMatrix):
        matrix, index = table.read(request, matrix, reread), getattr(request.frame, "index", None)
        if index is not None and not is_count(map(str, index)):
            matrix.row_names = lambda: map(str, index)
    elif matrix.format != "plink":
        allowed = ["index_base"] if matrix.cols is None else []
        request.choices.require_only(request.path, f"in the {matrix.format} format", *allowed)
    return matrix, lambda: matrix.fraction_read or (stream.fraction_read if stream else 0.0)


@contextlib.contextmanager
def sheets_of(request: Request) -> Iterator[Iterator[Sheet]]:
    """Open a table's sheets for a look that tells the user nothing. Any other format has none."""
    if request.frame is None and any(map(is_pipe, request.sources or [request.path])):
        raise InputError(
            "--spline, and a --cross of numbers with categories, read the table twice, so it "
            "cannot come through a pipe: save it as a file"
        )
    with contextlib.ExitStack() as stack:
        look = dataclasses.replace(request.for_part(request.path, stack), warn=lambda _: None)
        found = _read(look)[0]
        yield iter(()) if isinstance(found, FileMatrix) else found


def _read(request: Request) -> tuple[FileMatrix | Iterator[Sheet], Any]:
    if request.frame is not None:
        from pcdm_ooc.formats.tables.arrow_sheets import read_frame  # pyarrow is slow to import

        return iter([read_frame(request)]), None
    if not request.path.exists():  # as PLINK's --bfile and --pfile take it
        wholes = (request.path.with_name(request.path.name + suffix) for suffix in GENOTYPES)
        request.path = next(filter(Path.exists, wholes), request.path)
    if (parts := parts_of(request)) is None:
        found, stream = open_file(request)
        if isinstance(found, FileMatrix):
            return found, stream
        return iter([cast(Sheet, Partition(request, found, stream))]), None
    paths = [part.path for part in parts]
    if files := cell_ranger.files_among(paths, request.path):
        return cell_ranger.read(request, files), None
    if beds := [path for path in paths if path.suffix in GENOTYPES]:
        from pcdm_ooc.formats.plink.reading import read_several

        if len({path.with_suffix("") for path in beds}) < len(beds):
            raise InputError(f"{request.path} has a .bed and a .pgen of one name: give one kind")
        if others := [
            file
            for file in request.sources
            if file.is_file() and not {*file.suffixes[-2:]} & {*_PLINK}
        ]:
            raise _Parts.disagreement(others[0], beds[0], "it is not a PLINK file")
        return read_several(request, [(path, path) for path in beds]), None
    return _Parts(request, parts).matrix(), None


class _Parts:
    """One is open at a time."""

    def __init__(self, request: Request, parts: list[Part]) -> None:
        self._request, self._parts, self._done = request, parts, 0
        self._names: list[str] | None = None
        for part in parts:
            if list(part.keys) != list(parts[0].keys):
                ours, theirs = (
                    listed(list(compared.keys)) or "none" for compared in (parts[0], part)
                )
                raise self.disagreement(
                    part.path, parts[0].path, f"the keys of its folders are {theirs}, not {ours}"
                )
        self._numeric = {
            key
            for key in parts[0].keys
            if all(is_numeric(other.keys[key] or "0") for other in parts)
        }

    @staticmethod
    def disagreement(path: object, first: object, cause: str) -> InputError:
        return InputError(f"{path} does not agree with {first}: {cause}")

    def _opened(self) -> Iterator[tuple[Any, Request, Any]]:
        """Each that has rows: its matrix or sheet, its request, and its stream."""
        request, asked = self._request, dataclasses.replace(self._request)
        facts, skipped = request.account.facts, 0
        for number, part in enumerate(self._parts):
            self._done = number
            with contextlib.ExitStack() as stack:
                part_request = asked.for_part(part.path, stack)
                part_request.part_names = self._names
                # A table's target is in its heading.
                part_request.target = None if self._names else part_request.target
                for name in SPILLS:
                    spill = stack.enter_context(tempfile.TemporaryFile(dir=part_request.scratch))
                    setattr(part_request, name, Targets(spill, getattr(request, name).allows_gaps))
                try:
                    found, stream = open_file(part_request)
                except Empty:
                    if part.path.suffix in _NEVER_EMPTY and not part.path.stat().st_size:
                        raise
                    facts["empty_parts"] = facts.get("empty_parts", 0) + 1
                    continue
                if "parts" not in facts:
                    first, last = self._parts[0].path.name, self._parts[-1].path.name
                    facts |= {"parts": len(self._parts), "order": f"{first} to {last}"}
                    facts |= part_request.account.facts
                yield found, part_request, stream
                if (lines := part_request.account.report().get("skipped")) and (
                    skipped := skipped + 1
                ) == 1:
                    facts["skipped"] = f"{lines} of {part.path.name}"
        if skipped > 1:
            facts["skipped"] += f", and some lines of {skipped - 1:,} more parts"

    def _fraction_read(self, fraction_of_part: float) -> float:
        return (self._done + fraction_of_part) / len(self._parts)

    def matrix(self) -> FileMatrix | Iterator[Sheet]:
        opened = self._request.stack.enter_context(contextlib.closing(self._opened()))  # type: ignore[type-var]
        if (first := next(opened, None)) is None:
            raise Empty(f"{self._request.path} is empty: none of its parts has a row")
        self._first = first[1].path
        if isinstance(first[0], FileMatrix):
            return self._stacked(first[0], itertools.chain([first], opened))
        if keys := list(self._parts[0].keys):
            self._request.account.facts["folder_columns"] = listed(keys)
        self._names = first[0].names if first[0].has_names else []
        return itertools.starmap(self._sheet, itertools.chain([first], opened))

    def _sheet(self, found: Any, part_request: Request, stream: Any) -> Any:
        if isinstance(found, FileMatrix):
            raise self.disagreement(
                part_request.path, self._first, f"it is {found.format}, not a table"
            )
        keys = self._parts[self._done].keys
        return Partition(part_request, found, stream, keys, self._numeric, self._fraction_read)

    def _stacked(self, first: FileMatrix, opened: Iterator[tuple[Any, Request, Any]]) -> FileMatrix:
        request, lead = self._request, next(opened)
        for name in ("target", "found_target", "event", "found_event"):
            setattr(request, name, getattr(lead[1], name))
        if keys := list(self._parts[0].keys):
            request.note(
                f"only a table gets columns from its folders, so {listed(keys)} is left out"
            )

        def cells() -> Iterator[Cells]:
            for part, part_request, stream in itertools.chain([lead], opened):
                self._require_like(first, part, part_request)
                top = whole.rows
                for piece in part.cells:
                    whole.fraction_read = self._fraction_read(
                        part.fraction_read or stream.fraction_read
                    )
                    piece.rows[:] += np.uint32(top)
                    yield piece
                whole.add_rows(part.rows)
                if part_request.targets.count not in (0, part.rows):
                    raise InputError(
                        f"{part_request.path} has {part.rows:,} rows, "
                        f"but {part_request.targets.count:,} targets"
                    )
                if top and first.cols is None and part_request.found_target != request.found_target:
                    cause = "it has other labels. Join the parts in one file"
                    raise self.disagreement(part_request.path, self._first, cause)
                request.found_target = part_request.found_target
                for name in SPILLS:
                    getattr(request, name).extend(
                        getattr(part_request, name), str(part_request.path)
                    )

        whole = FileMatrix(request.path, first.format, 0, first.cols, cells(), first.names)
        return whole

    def _require_like(self, first: FileMatrix, part: Any, part_request: Request) -> None:
        cause = None
        if not isinstance(part, FileMatrix) or part.format != first.format:
            cause = f"it is in the {part.format} format, not {first.format}"
        elif part.cols != first.cols:
            cause = f"it has {part.cols:,} columns, not {first.cols:,}"
        elif part.names != first.names:
            cause = "its columns have other names"
        if cause:
            raise self.disagreement(part_request.path, self._first, cause)
