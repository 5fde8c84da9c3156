"""A user's file as it is read: its cells, lined up with any training data, and its targets."""

import contextlib
import dataclasses
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.layout import Layout
from pcdm_ooc.formats.reading import Matrix, Request
from pcdm_ooc.formats.recognition import read_matrix
from pcdm_ooc.formats.tables import DECIMAL_MARKS
from pcdm_ooc.formats.targets import Targets
from pcdm_ooc.machine.files import Place
from pcdm_ooc.machine.team import Team
from pcdm_ooc.progress import Progress
from pcdm_ooc.quantities import parse_choice, parse_switch
from pcdm_ooc.storage.cells import Cells


@contextlib.contextmanager
def requesting(
    path: Path,
    team: Team,
    scratch: Path,
    progress: Progress,
    *,
    target: Place | None = None,
    key: str | None = None,
    decimal: str | None = None,
) -> Iterator[Request]:
    with contextlib.ExitStack() as stack:
        yield Request(
            path,
            team,
            scratch,
            stack,
            Targets(stack.enter_context(open(scratch / "targets", "w+b"))),
            note=lambda message: progress.warn(f"note: {path}: {message}"),
            key=key,
            target=None if target is None else str(target),
            decimal=decimal and parse_choice("decimal", decimal, DECIMAL_MARKS),
        )


class Incoming:
    def __init__(self, request: Request, transpose: bool, like: Layout | None) -> None:
        self._request, self._like, self._wants_targets = request, like, request.target is not None
        self._is_transposed = parse_switch("transpose", transpose)
        request.usual_target = like.target if like else None
        self.matrix, self._stream = read_matrix(request)
        if request.target is not None:
            _read_target_file(request, Path(request.target))
        if self._is_transposed and self.matrix.cols is None:
            raise InputError("--transpose is not for LIBSVM text, whose rows have their labels")
        own_names = None if self._is_transposed else self.matrix.names
        self.names = like.names if like else own_names
        self._context = request.path, self.matrix.format == "table", request.note
        self._places = like.places_of(own_names, *self._context) if like else None

    @property
    def fraction_read(self) -> float:
        return self.matrix.fraction_read or self._stream.fraction_read

    @property
    def has_targets(self) -> bool:
        return self._wants_targets or self._request.targets.count > 0

    def cells(self) -> Iterator[Cells]:
        for cells in self.matrix.cells:
            if self._places is not None:
                cells.columns[:] = self._places[cells.columns]
            yield (
                Cells.of(cells.columns, cells.rows, cells.values) if self._is_transposed else cells
            )

    def settled(self, seen: range) -> tuple[int, range]:
        """The rows, and the indices that become columns, given those seen in all the cells."""
        (rows, columns), targets = self._shape(seen), self._request.targets
        targets.drop_heading(rows)
        if self.has_targets and targets.count != rows:
            hint = ". If its rows are features, give --transpose" * (targets.count == len(columns))
            raise InputError(
                f"{self._request.path} has {rows:,} rows, but {targets.count:,} targets{hint}"
            )
        return rows, columns

    def _shape(self, seen: range) -> tuple[int, range]:
        matrix, like, path = self.matrix, self._like, self._request.path
        if matrix.cols is None:
            base = (
                min(seen.start, 1) if like is None or like.index_base is None else like.index_base
            )
            return matrix.rows, range(base, base + like.cols if like else seen.stop)
        rows, cols = (matrix.rows, matrix.cols)[:: -1 if self._is_transposed else 1]
        if not rows or not cols:
            raise InputError(f"{path} is empty: it has {rows:,} rows and {cols:,} columns")
        if like and self._places is None:
            like.check_width(cols, *self._context)
        return rows, range(like.cols if like else cols)


def read_vector(path: Path) -> np.ndarray:
    """Numbers, from any file that --target takes."""
    with (
        tempfile.TemporaryDirectory() as scratch,
        Team(1) as team,
        requesting(path, team, Path(scratch), Progress("", quiet=True)) as request,
    ):
        _read_target_file(request, path)
        labels, pieces = request.targets.settled(None)
        if labels:
            raise InputError(f"{path} must hold numbers alone, under at most one heading")
        return np.concatenate([np.empty(0), *pieces])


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
        raise InputError(f"{path} has {matrix.cols:,} columns, but must be a vector")
    request.targets.add_vector(matrix.rows * (matrix.cols or 0), cells)


def _first_line_alone(matrix: Matrix) -> list[Cells]:
    """A table knows its rows only once read, and is a vector only if it has one."""
    parts = []
    for cells in matrix.cells:
        if matrix.rows > 1:
            break
        parts.append(cells)
    return parts
