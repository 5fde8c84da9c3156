"""A user's file as it is read: its cells, lined up with any training data, and its targets."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.choices import Choices
from pcdm_ooc.formats.encoding import MEAN, Encoding
from pcdm_ooc.formats.reading import SPILLS, ColumnWriter, Request, Show
from pcdm_ooc.formats.recipe import ReadingFlags, Recipe
from pcdm_ooc.formats.row_names import Names, is_count, pairing
from pcdm_ooc.formats.sources import read_matrix
from pcdm_ooc.formats.tables.decimals import DECIMAL_MARKS
from pcdm_ooc.formats.target_files import TargetFile, read_target_file
from pcdm_ooc.formats.targets import Targets
from pcdm_ooc.formats.text import listed, shown
from pcdm_ooc.machine.files import Place
from pcdm_ooc.machine.resources import PROCESS_BYTES, memory_budget
from pcdm_ooc.machine.threads import ThreadPool
from pcdm_ooc.progress import Progress
from pcdm_ooc.quantities import parse_choice, parse_switch
from pcdm_ooc.storage.cells import Cells
from pcdm_ooc.storage.target_checks import require_few_targets


def is_place(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def _located(source: Any) -> tuple[Path, dict[str, Any]]:
    """What messages call it, and the fields of a request that hold it."""
    if is_place(source):
        return Path(source), {}
    if isinstance(source, list | tuple) and source and all(map(is_place, source)):
        more = f" and {len(source) - 1:,} more" * (len(source) > 1)
        return Path(f"{source[0]}{more}"), {"sources": [Path(part) for part in source] * bool(more)}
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
    like: Recipe | None = None,
    is_predicted: bool = False,
    **choices: Any,
) -> Iterator[Request]:
    """Make the request for a path, a list of them, or a frame.

    Rows that are only predicted may lack their targets, events and weights.
    """
    (path, holding), parsed_choices = _located(source), Choices.of(choices)
    if choices:
        raise TypeError(f"unexpected keyword argument {next(iter(choices))!r}")
    with contextlib.ExitStack() as stack:
        spills: dict[str, Any] = {}
        for name in SPILLS:
            file = stack.enter_context(open(scratch / name, "w+b"))
            spills[name] = Targets(file, allows_gaps=is_predicted and name != "offsets")
            spills[name].may_be_codes = name == "targets" and (not like or bool(like.labels))
        yield Request(
            path,
            thread_pool,
            scratch,
            stack,
            **spills,
            warn=progress.warn,
            spare_bytes=memory_budget(None) - PROCESS_BYTES if spare_bytes is None else spare_bytes,
            choices=parsed_choices,
            key=key,
            like=like,
            target=None if target is None else str(target),
            event=None if event is None else str(event),
            decimal=decimal and parse_choice("decimal", decimal, DECIMAL_MARKS),
            **holding,
        )


def _require_repeatable(choices: Choices, known: Encoding) -> None:
    """New rows take their levels and means from the training data, never from themselves."""
    if (choices.categorical or choices.hash) and not known.levels and known.alleles is None:
        raise InputError("the training data has no categorical columns to repeat")
    if choices.missing == MEAN and (known.means is None or known.alleles is not None):
        raise InputError("--missing mean needs the training data's means: import that with it too")


def guessed_base(seen: range, like: Recipe | None, source: object) -> int:
    """Return the index of a LIBSVM file's first column, from the indices that it has.

    Beside training data that had no indices, a wrong guess would shift every coefficient.
    """
    if like and seen.start > 0 and seen.stop - 1 != like.cols:
        raise InputError(
            f"{source} could count its columns from 0 or from 1, since it has neither the index 0 "
            f"nor {like.cols:,} as its largest: give the LIBSVM file with --index-base 0 or 1"
        )
    return min(seen.start, 1)


class Incoming:
    """A file's matrix and the facts about its rows, read by the recipe of any training data."""

    def __init__(self, request: Request, transpose: bool | None) -> None:
        """Without `transpose`, the file is turned if the training data's was."""
        self._request, like = request, request.like
        self._like, self._wants_targets = like, request.target is not None
        request.is_transposed = transpose is not None and parse_switch("transpose", transpose)
        self._has_key = request.key is not None
        self._key = request.key if self._has_key else request.usual_key
        if like:
            request.usual_target, request.usual_event = like.target, like.event
            _require_repeatable(request.choices, request.known_encoding or Encoding())
        request.targets.may_be_codes &= request.event is None  # beside events, they are times
        self.matrix, self._fraction_read = read_matrix(request)
        self._is_transposed = (
            self._follows_transposing() if transpose is None else request.is_transposed
        )
        self._target_file = self._event_file = None
        if request.event is not None:
            request.require_event_file([])
            event_request = request.for_vector(request.events)
            self._event_file = read_target_file(event_request, Path(request.event))
            event_request.require_vector(request.event, request.events.count)
        if request.target is not None:
            self._target_file = read_target_file(request, Path(request.target))
        if self._is_transposed and self.matrix.cols is None:
            raise InputError("--transpose is not for LIBSVM text, whose rows have their labels")
        own_names = None if self._is_transposed or self.matrix.is_lined_up else self.matrix.names
        self._row_names: list[str] | None = None
        self._context = request.path, self.matrix.is_table, request.note
        self._places = like.places_of(own_names, *self._context) if like else None

    def _follows_transposing(self) -> bool:
        """Whether it is a file of the kind that the training data was transposed from."""
        like, matrix = self._like, self.matrix
        if not (like and like.is_transposed and matrix.format == like.format):
            return False
        if like.names and set(like.names) <= set(matrix.names or ()):
            return False
        return matrix.is_table or matrix.rows == like.cols

    @property
    def reading_flags(self) -> ReadingFlags:
        """Those that the file is read with."""
        request = self._request
        chosen = request.account.facts.keys() & {"array", "sheet", "member"}
        names_member = self._has_key and request.key is None  # an archive has used it up
        key = self._key if chosen and not (names_member and len(chosen) > 1) else None
        return ReadingFlags(
            key,
            self._is_transposed or None,
            request.text_encoding,
            request.na_values,
            self.matrix.genotypes,
            self.matrix.strata,
            self.matrix.entry,
        )

    @property
    def row_names(self) -> Names | None:
        """Those of all the file's rows, once the cells have been read."""
        if self._is_transposed:
            return self.matrix.names.copy if self.matrix.names else None
        return self.matrix.row_names

    @property
    def index_base(self) -> int | None:
        """The index of the first column, unless only the whole file can tell."""
        if self.matrix.cols is not None:
            return 0
        given = self._request.choices.index_base
        return self._like.index_base if given is None and self._like else given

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
        like = self._like
        if like and like.has_target_file and like.format == self.matrix.format != "plink":
            for spill in () if self._wants_targets else (targets, self._request.more_targets):
                spill.clear()  # the file's own are not what the model predicts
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
        if (self._request.strata.count or self._request.entries.count) and not (
            like or self.has_events
        ):
            raise InputError("--strata and --entry are for survival times: give --event too")
        require_few_targets(self.target_count, self.has_events)
        if lookalikes := targets.lookalikes():
            self._request.note(f"labels that differ only in case stay apart: {listed(lookalikes)}")
        if alike := targets.spelled_alike():
            self._request.note(f"labels that are equal numbers are one class: {listed(alike)}")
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
            event_file = self._event_file
            report["event"] = (
                f"file {event_file.path.name}" if event_file else shown(request.found_event or "")
            )
        return report | {
            f"target_{k}": v for k, v in (file.account.report() if file else {}).items()
        }

    def _require_count(self, targets: Targets, rows: int, cols: int, hint: str = "") -> None:
        if (count := targets.count) != rows:
            what = "events" if targets is self._request.events else "targets"
            hint += ". If its rows are features, give --transpose" * (count == cols)
            raise InputError(f"{self._request.path} has {rows:,} rows, but {count:,} {what}{hint}")

    def _pair(self, file: TargetFile, targets: Targets, rows: int, cols: int) -> None:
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
            hint = ". If it starts with a heading of numbers, give --header yes"
        elif surplus < 0 and (skipped := file.account.report().get("skipped")):
            hint = f". In {file.path} there is none on {skipped}"
        self._require_count(targets, rows, cols, hint)
        names = self.row_names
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
            base = self.index_base
            if base is None:
                base = guessed_base(seen, like, path)
            elif seen.start < base and not like:
                raise InputError(f"{path} has the index 0, so --index-base cannot be 1")
            return matrix.rows, range(base, base + like.cols if like else seen.stop)
        rows, cols = (matrix.rows, matrix.cols)[:: -1 if self._is_transposed else 1]
        if not rows or not cols:
            raise InputError(f"{path} is empty: it has {rows:,} rows and {cols:,} columns")
        if like and self._places is None:
            like.check_width(cols, *self._context)
        return rows, range(like.cols if like else cols)
