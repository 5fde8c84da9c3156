"""A user's file as it is read: its cells, lined up with any training data, and its targets."""

import contextlib
import dataclasses
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.account import Account
from pcdm_ooc.formats.choices import Choices
from pcdm_ooc.formats.encoding import MEAN, Encoding
from pcdm_ooc.formats.layout import Layout
from pcdm_ooc.formats.reading import ColumnWriter, FileMatrix, Request, Show, listed
from pcdm_ooc.formats.row_names import Names, is_count, pairing
from pcdm_ooc.formats.sources import read_matrix
from pcdm_ooc.formats.tables.decimals import DECIMAL_MARKS
from pcdm_ooc.formats.tables.text_layout import is_numeric
from pcdm_ooc.formats.targets import Targets
from pcdm_ooc.formats.text import shown
from pcdm_ooc.machine.files import Place
from pcdm_ooc.machine.resources import PROCESS_BYTES, memory_budget
from pcdm_ooc.machine.scratch import scratch_folder
from pcdm_ooc.machine.threads import ThreadPool
from pcdm_ooc.progress import Progress
from pcdm_ooc.quantities import parse_choice, parse_switch
from pcdm_ooc.storage.cells import Cells
from pcdm_ooc.storage.labels import require_few_targets

_SPILLS = "targets", "more_targets", "events", "sample_weights", "offsets"


def is_place(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def _located(source: Any) -> tuple[Path, dict[str, Any]]:
    """What messages call it, and the fields of a request that hold it."""
    if is_place(source):
        return Path(source), {}
    if isinstance(source, list | tuple) and source and all(map(is_place, source)):
        more = f" and {len(source) - 1:,} more" * (len(source) > 1)
        return Path(f"{source[0]}{more}"), {"sources": [Path(own) for own in source] * bool(more)}
    if not hasattr(source, "columns"):
        raise InputError(
            f"expected a file, a folder, a list of files or a frame, not {source!r:.40}"
        )
    return Path("the frame"), {"frame": source}


@contextlib.contextmanager
def requesting(
    source: Any,
    thread_pool: ThreadPool,
    scratch: Path,
    progress: Progress,
    *,
    target: Place | None = None,
    event: Place | None = None,
    key: str | None = None,
    decimal: str | None = None,
    spare_bytes: int | None = None,
    **choices: Any,
) -> Iterator[Request]:
    """For a path, a list of them, or a frame."""
    (path, holding), own = _located(source), Choices.of(choices)
    if choices:
        raise TypeError(f"unexpected keyword argument {next(iter(choices))!r}")
    with contextlib.ExitStack() as stack:
        files = (stack.enter_context(open(scratch / name, "w+b")) for name in _SPILLS)
        spills: Any = dict(zip(_SPILLS, map(Targets, files), strict=True))
        yield Request(
            path,
            thread_pool,
            scratch,
            stack,
            **spills,
            warn=progress.warn,
            spare_bytes=memory_budget(None) - PROCESS_BYTES if spare_bytes is None else spare_bytes,
            choices=own,
            key=key,
            target=None if target is None else str(target),
            event=None if event is None else str(event),
            decimal=decimal and parse_choice("decimal", decimal, DECIMAL_MARKS),
            **holding,
        )


def _require_repeatable(choices: Choices, known: Encoding) -> None:
    """New rows take their levels and means from the training data, never from themselves."""
    if (choices.categorical or choices.hash) and not known.levels:
        raise InputError("the training data has no categorical columns to repeat")
    if choices.missing == MEAN and (known.means is None or known.alleles is not None):
        raise InputError("--missing mean needs the training data's means: import that with it too")


class _TargetFile(NamedTuple):
    path: Path
    account: Account
    names: Names | None


class Incoming:
    def __init__(self, request: Request, transpose: bool, like: Layout | None) -> None:
        self._request, self._like, self._wants_targets = request, like, request.target is not None
        self._is_transposed = request.is_transposed = parse_switch("transpose", transpose)
        if like:
            request.usual_target, request.usual_event = like.target, like.event
            request.known_names = None if self._is_transposed else like.names
            request.has_known_labels = any(map(is_numeric, like.labels or []))
            request.known_encoding = like.known_encoding
            _require_repeatable(request.choices, request.known_encoding or Encoding())
        self.matrix, self._fraction_read = read_matrix(request)
        self._target_file = self._event_file = None
        if request.event is not None:
            request.require_event_file([])
            own = request.for_vector(request.events)
            self._event_file = _read_target_file(own, Path(request.event))
            own.require_vector(request.event, request.events.count)
        if request.target is not None:
            self._target_file = _read_target_file(request, Path(request.target))
        if self._is_transposed and self.matrix.cols is None:
            raise InputError("--transpose is not for LIBSVM text, whose rows have their labels")
        own_names = None if self._is_transposed or self.matrix.is_lined_up else self.matrix.names
        self._row_names: list[str] | None = None
        self._context = request.path, self.matrix.is_table, request.note
        self._places = like.places_of(own_names, *self._context) if like else None

    @property
    def names(self) -> list[str] | None:
        """Of the columns, once they are settled."""
        if self._like:
            return self._like.names
        return self._row_names if self._is_transposed else self.matrix.names

    @property
    def encoding(self) -> dict[str, Any] | None:
        """Likewise."""
        if self._like:
            return self._like.encoding
        return self.matrix.encoding.fields() if self.matrix.encoding else None

    @property
    def fraction_read(self) -> float:
        return self._fraction_read()

    def by_columns(self, show: Show) -> ColumnWriter | None:
        """If the file can give its columns whole, as they are wanted. If not, ask for its cells."""
        matrix, like = self.matrix, self._like
        is_as_wanted = self._places is None and not (like and like.cols != matrix.cols)
        if matrix.by_columns and is_as_wanted and not self._is_transposed:
            return matrix.by_columns(show)
        return None

    @property
    def has_targets(self) -> bool:
        return self._wants_targets or self._request.targets.count > 0

    @property
    def has_events(self) -> bool:
        return self._request.events.count > 0

    @property
    def target_count(self) -> int:
        """For each row, once they are settled."""
        return 1 + self._request.more_targets.count // max(self._request.targets.count, 1)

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
        if self._target_file:
            self._pair(self._target_file, targets, rows, len(columns))
        elif self.has_targets:
            self._require_count(targets, rows, len(columns))
        if self._event_file:
            self._pair(self._event_file, self._request.events, rows, len(columns))
        elif self.has_events:
            self._require_count(self._request.events, rows, len(columns))
        if self.has_events and not self.has_targets:
            raise InputError("--event needs --target too, for the times")
        require_few_targets(self.target_count, self.has_events)
        if lookalikes := targets.lookalikes():
            self._request.note(f"labels that differ only in case stay apart: {listed(lookalikes)}")
        if self._is_transposed and self.matrix.row_names and self.matrix.is_table:
            self._name_columns(list(self.matrix.row_names()))
        return rows, columns

    def report(self) -> dict[str, Any]:
        """How the file was read, and any file of targets, once they are settled."""
        request, file = self._request, self._target_file
        target = "the labels that start the lines" if self.has_targets else "none"
        if request.found_target is not None:
            target = shown(request.found_target)
        report = request.account.report()
        report.setdefault("target", f"file {file.path.name}" if file else target)
        if self.has_events:
            own = self._event_file
            report["event"] = f"file {own.path.name}" if own else shown(request.found_event or "")
        return report | {
            f"target_{k}": v for k, v in (file.account.report() if file else {}).items()
        }

    def _require_count(self, targets: Targets, rows: int, cols: int, hint: str = "") -> None:
        if (count := targets.count) != rows:
            what = "events" if targets is self._request.events else "targets"
            hint += ". If its rows are features, give --transpose" * (count == cols)
            raise InputError(f"{self._request.path} has {rows:,} rows, but {count:,} {what}{hint}")

    def _pair(self, file: _TargetFile, targets: Targets, rows: int, cols: int) -> None:
        """Give each row its target from another file: by name, if both files name their rows."""
        request, facts, matrix = self._request, file.account.facts, self.matrix
        if matrix.left_out is not None:
            rows += len(matrix.left_out)
            if targets is request.targets and request.more_targets.count:
                raise InputError("--missing drop-rows needs several targets to be the table's own")
        lacks_heading = facts.get("heading") == "none" and not file.names
        if lacks_heading and (heading := targets.drop_heading(rows)) is not None:
            facts["heading"] = f"the first row, {shown(heading)}"
            request.warn(f"note: {file.path}: {shown(heading)} is taken as the heading")
        surplus, hint = targets.count - rows, ""
        if surplus == 1 and lacks_heading:
            hint = f". If {file.path} starts with a heading, such as pandas' 0, delete that"
        elif surplus == -1 and request.account.facts.get("heading") == "none":
            hint = ". If it starts with a heading of numbers, put a word in that"
        elif surplus < 0 and (skipped := file.account.report().get("skipped")):
            hint = f". In {file.path} there is none on {skipped}"
        self._require_count(targets, rows, cols, hint)
        names = matrix.row_names
        if self._is_transposed:
            names = matrix.names.copy if matrix.names else None
        facts["paired"] = "by position"
        if names and file.names:
            targets.order, facts["paired"] = pairing(names, file.names, (request.path, file.path))
        if file.names and facts["paired"] != "by name" and (names or not is_count(file.names())):
            request.note(f"its rows are paired with those of {file.path} {facts['paired']}")
        if matrix.left_out is not None:
            targets.leave_out(matrix.left_out)

    def _name_columns(self, names: list[str]) -> None:
        """From a transposed table's row names, which come too late to move its cells."""
        if self._like is None:
            self._row_names = None if is_count(names) else names
        elif self.names and self.names != names and not is_count(names):
            raise InputError(
                f"{self._request.path} must name the training data's features, in their order: "
                f"{listed(self.names)}"
            )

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


def read_vector(path: Path, require_count: Callable[[int], None]) -> np.ndarray:
    """Numbers, from any file that --target takes. A small sparse file may stand for billions."""
    with (
        tempfile.TemporaryDirectory(dir=scratch_folder()) as scratch,
        ThreadPool(1) as thread_pool,
        requesting(path, thread_pool, Path(scratch), Progress("", quiet=True)) as request,
    ):
        _read_target_file(request, path)
        labels, pieces = request.targets.settled(None)
        request.require_vector(path, request.targets.count)
        if labels:
            raise InputError(f"{path} must hold numbers alone, under at most one heading")
        require_count(request.targets.count)
        return np.concatenate([np.empty(0), *pieces])


def _read_target_file(request: Request, path: Path) -> _TargetFile:
    own = dataclasses.replace(
        request,
        path=path,
        scratch=Path(tempfile.mkdtemp(dir=request.scratch)),
        account=Account(),
        key=None,
        target=None,
        known_names=None,
        known_encoding=None,
        choices=Choices(),
        sources=(),
        frame=None,
        usual_target=None,
        more_places=(),
        event=None,
        usual_event=None,
        is_for_targets=True,
    )
    matrix = read_matrix(own)[0]
    if matrix.cols == 0:  # its reader adds the targets itself
        list(matrix.cells)
        return _TargetFile(path, own.account, matrix.row_names)
    cells = matrix.cells if matrix.rows else _first_line_alone(matrix)
    if 1 not in (matrix.rows, matrix.cols):
        raise InputError(
            f"{path} has {matrix.cols:,} columns, but must be a vector. Several targets can be "
            "columns of the data's own table, or a .npy file"
        )
    request.targets.add_vector(matrix.rows * (matrix.cols or 0), cells)
    return _TargetFile(path, own.account, matrix.names.copy if matrix.names else None)


def _first_line_alone(matrix: FileMatrix) -> list[Cells]:
    """A table knows its rows only once read, and is a vector only if it has one."""
    parts = []
    for cells in matrix.cells:
        if matrix.rows > 1:
            break
        parts.append(cells)
    return parts
