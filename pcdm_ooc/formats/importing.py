"""A user's file, made into a problem folder."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.reading import Matrix, Request, listed
from pcdm_ooc.formats.recognition import read_matrix
from pcdm_ooc.formats.tables import DECIMAL_MARKS
from pcdm_ooc.formats.targets import Targets
from pcdm_ooc.machine.files import Place
from pcdm_ooc.machine.resources import PROCESS_BYTES, memory_budget, thread_count
from pcdm_ooc.machine.team import Team
from pcdm_ooc.progress import Progress
from pcdm_ooc.quantities import parse_choice, parse_switch
from pcdm_ooc.storage.cells import Cells
from pcdm_ooc.storage.manifest import Manifest, read_manifest, read_names
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.rearranging import write_zero_targets
from pcdm_ooc.storage.sorter import Sorter, sorting
from pcdm_ooc.storage.writer import new_problem

_BYTES_A_THREAD = 64 << 20
_READING_SHARE = 0.7  # of the progress bar


def import_file(
    file: Place,
    path: Place,
    *,
    target: Place | None = None,
    key: str | None = None,
    transpose: bool = False,
    like: Problem | Place | None = None,
    decimal: str | None = None,
    memory: int | str | None = None,
    threads: int | str | None = None,
    quiet: bool = False,
) -> Problem:
    """Convert a file of any known format into a new problem folder, and open it."""
    source, spare = Path(file), memory_budget(memory) - PROCESS_BYTES
    workers = max(min(thread_count(threads), spare // (2 * _BYTES_A_THREAD)), 1)
    model, model_names = _model_of(like)
    with contextlib.ExitStack() as stack:
        progress = stack.enter_context(Progress("import", quiet=quiet))
        writer = stack.enter_context(new_problem(Path(path)))
        team = stack.enter_context(Team(workers))
        sorter = stack.enter_context(sorting(writer, team, spare - workers * _BYTES_A_THREAD))
        targets = Targets(stack.enter_context(open(writer.scratch / "targets", "w+b")))
        request = Request(
            source,
            team,
            writer.scratch,
            stack,
            targets,
            note=lambda message: progress.warn(f"note: {source}: {message}"),
            key=key,
            target=None if target is None else str(target),
            decimal=decimal and parse_choice("decimal", decimal, DECIMAL_MARKS),
        )
        matrix, stream = read_matrix(request)
        if request.target is not None:
            _read_target_file(request, Path(request.target))
        shape = _Shape(request, matrix, parse_switch("transpose", transpose), model, model_names)
        for cells in shape.cells():
            sorter.add(cells)
            progress.show(_READING_SHARE * (matrix.fraction_read or stream.fraction_read))
        rows, columns = shape.settled(sorter)
        targets.drop_heading(rows)
        has_targets = target is not None or targets.count > 0
        if has_targets and targets.count != rows:
            hint = ". If its rows are features, give --transpose" * (targets.count == len(columns))
            raise InputError(f"{source} has {rows:,} rows, but {targets.count:,} targets{hint}")
        known_labels = model.labels if model else None
        labels = targets.write(writer, known_labels) if has_targets else None
        sizes = sorter.write(
            rows, columns, lambda done: progress.show(_READING_SHARE + (1 - _READING_SHARE) * done)
        )
        if not has_targets:
            write_zero_targets(writer, rows)
        if sorter.dropped:
            request.note(f"{sorter.dropped:,} nonzeros are left out: --like lacks their columns")
        origin: dict[str, Any] = {"kind": "imported", "format": matrix.format, "file": source.name}
        origin |= {"index_base": columns.start} if matrix.cols is None else {}
        lacks_targets = not has_targets or None
        writer.finish(
            shape.names, **sizes, origin=origin, labels=labels, lacks_targets=lacks_targets
        )
    return Problem.open(path)


def _model_of(like: Problem | Place | None) -> tuple[Manifest | None, list[str] | None]:
    folder = like.path if isinstance(like, Problem) else like
    if folder is None:
        if like is not None:
            raise InputError("`like` must be a problem in a folder")
        return None, None
    manifest = read_manifest(Path(folder))
    return manifest, read_names(Path(folder), manifest)


def _read_target_file(request: Request, path: Path) -> None:
    (scratch := request.scratch / "target file").mkdir()
    own = dataclasses.replace(
        request, path=path, scratch=scratch, key=None, target=None, is_for_targets=True
    )
    matrix = read_matrix(own)[0]
    if matrix.cols == 0:  # its reader adds the targets itself
        list(matrix.cells)
        return
    cells = matrix.cells if matrix.rows else _first_line_alone(matrix)
    if 1 not in (matrix.rows, matrix.cols):
        raise InputError(f"{path} has {matrix.cols:,} columns, but targets must be a vector")
    request.targets.add_vector(matrix.rows * (matrix.cols or 0), cells)


def _first_line_alone(matrix: Matrix) -> list[Cells]:
    """A table knows its rows only once read, and is a vector only if it has one."""
    parts = []
    for cells in matrix.cells:
        if matrix.rows > 1:
            break
        parts.append(cells)
    return parts


class _Shape:
    """Where a file's cells go: turned if asked, and lined up with another problem's columns."""

    def __init__(
        self,
        request: Request,
        matrix: Matrix,
        is_transposed: bool,
        model: Manifest | None,
        model_names: list[str] | None,
    ) -> None:
        if is_transposed and matrix.cols is None:
            raise InputError("--transpose is not for LIBSVM text, whose rows have their labels")
        self._request, self._matrix, self._model = request, matrix, model
        self._is_transposed = is_transposed
        own_names = None if is_transposed else matrix.names
        self.names = model_names if model else own_names
        self._places = None
        if own_names and model_names and own_names != model_names:
            self._places = self._places_by_name(own_names, model_names)

    def _places_by_name(self, own: list[str], wanted: list[str]) -> np.ndarray:
        places, path = {name: place for place, name in enumerate(wanted)}, self._request.path
        if len(places) < len(wanted) or len(set(own)) < len(own):
            raise InputError(f"{path} has other columns than --like, and their names repeat")
        if absent := sorted(places.keys() - set(own), key=places.__getitem__):
            if self._matrix.format == "table" or len(absent) == len(wanted):
                raise InputError(f"{path} lacks columns that --like has: {listed(absent)}")
            self._request.note(f"{len(absent):,} columns of --like are absent, and so are zero")
        return np.array([places.get(name, len(wanted)) for name in own])

    def cells(self) -> Iterator[Cells]:
        for cells in self._matrix.cells:
            if self._places is not None:
                cells.columns[:] = self._places[cells.columns]
            yield (
                Cells.of(cells.columns, cells.rows, cells.values) if self._is_transposed else cells
            )

    def settled(self, sorter: Sorter) -> tuple[int, range]:
        """The rows, and the indices that become columns, once all cells have been read."""
        matrix, model, path = self._matrix, self._model, self._request.path
        if matrix.cols is None:
            seen = sorter.columns_seen()
            base = min(seen.start, 1)
            if model is None:
                return matrix.rows, range(base, seen.stop)
            base = model.origin.get("index_base", base)
            return matrix.rows, range(base, base + model.cols)
        rows, cols = (matrix.rows, matrix.cols)[:: -1 if self._is_transposed else 1]
        if not rows or not cols:
            raise InputError(f"{path} is empty: it has {rows:,} rows and {cols:,} columns")
        if model and self._places is None and cols != model.cols:
            if matrix.format == "table":
                raise InputError(f"{path} has {cols:,} columns, but --like has {model.cols:,}")
            self._request.note(f"it has {cols:,} columns, and --like {model.cols:,}")
        return rows, range(model.cols if model else cols)
