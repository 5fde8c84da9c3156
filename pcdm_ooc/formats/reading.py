"""What every format's reader is given, and what it returns."""

import contextlib
import dataclasses
import itertools
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.account import Account
from pcdm_ooc.formats.choices import Choices, ColumnNames
from pcdm_ooc.formats.encoding import Encoding
from pcdm_ooc.formats.numbers import BadText
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.formats.row_names import Names
from pcdm_ooc.formats.spelling import SPELLING
from pcdm_ooc.formats.targets import Targets
from pcdm_ooc.formats.text import Lines, listed, shown
from pcdm_ooc.machine.threads import ThreadPool
from pcdm_ooc.storage.cells import LARGEST_INDEX, Cells
from pcdm_ooc.storage.manifest import FORMAT_VERSION
from pcdm_ooc.storage.writer import ProblemWriter

Outcome = TypeVar("Outcome")

_PIECES_A_THREAD = 4
SPILLS = (
    *("targets", "more_targets", "events", "strata", "entries"),
    *("sample_weights", "offsets", "fold_keys"),
)
"""The fields of a `Request` to which a reader adds what it knows of each row."""
TABLE_FORMATS = ("table", "parquet", "arrow", "xlsx", "frame")

Show = Callable[[float], None]
"""Is told how much of some work is done."""


class Empty(InputError):
    """A file without rows, which is no fault in one part among others."""


class ColumnWriter(Protocol):
    """For a matrix that can give its columns whole, and so needs no sorting."""

    def write(self, writer: ProblemWriter, show: Show) -> dict[str, Any]:
        """Return the manifest's sizes."""


@dataclasses.dataclass
class FileMatrix:
    """Its cells are read on demand. Text that states no size has it once they have been."""

    source: Path | str
    format: str
    rows: int
    cols: int | None
    """None where the file's indices tell, and where they start is open."""
    cells: Iterable[Cells]
    names: list[str] | None = None
    fraction_read: float = 0.0
    row_names: Names | None = None
    """To be called once the cells have been read."""
    encoding: Encoding | None = None
    """Known once the cells have been read, as the count of columns and their names then are."""
    is_lined_up: bool = False
    """Whether its columns are those of the training data already."""
    left_out: np.ndarray | None = None
    """The places in the file of any rows that are not among its own."""
    gaps: Path | None = None
    """Where means fill missing values: a file with the bits that `Rows.gaps` describes."""
    genotypes: dict[str, Any] | None = None
    """For the field of that name in `ReadingFlags`."""
    carried: Any = None
    """The `Carried` columns of a table, under --carry."""
    fold_column: str | None = None
    """The column of a table that the request's `fold_keys` are from."""
    strata: list[str] | None = None
    entry: str | None = None
    """Like `strata`, for the field of that name in `ReadingFlags`."""
    by_columns: Callable[[Show], ColumnWriter | None] | None = None
    """May be tried before the cells, which are still there if it gives None."""

    def __post_init__(self) -> None:
        if not all(0 <= side <= LARGEST_INDEX for side in (self.rows, self.cols or 0)):
            raise InputError(
                f"{self.source} is {self.rows:,} by {self.cols or 0:,}, but a side must be within "
                f"the limit of {LARGEST_INDEX:,}"
            )

    @property
    def is_table(self) -> bool:
        return self.format in TABLE_FORMATS

    def add_rows(self, count: int) -> int:
        """Return the number of the first."""
        self.rows += count
        self.__post_init__()
        return self.rows - count


@dataclasses.dataclass
class Request:
    path: Path
    thread_pool: ThreadPool
    scratch: Path
    stack: contextlib.ExitStack
    """Keeps files open until the cells have been read."""
    targets: Targets
    """A reader adds the targets that its file holds."""
    more_targets: Targets
    """Those after each row's first, row by row."""
    events: Targets
    strata: Targets
    entries: Targets
    sample_weights: Targets
    offsets: Targets
    fold_keys: Targets
    """A number for each row's group under --fold-ids, or its time under --time-folds."""
    warn: Callable[[str], None]
    spare_bytes: int
    choices: Choices = dataclasses.field(default_factory=Choices)
    sources: Sequence[Path] = ()
    """Where several were given. `path` then only describes them."""
    frame: Any = None
    """A table in memory, in the place of any file."""
    account: Account = dataclasses.field(default_factory=Account)
    key: str | None = None
    target: str | None = None
    """Set to None by a reader that finds it."""
    like: Recipe | None = None
    """That of the training data, where these are new rows."""
    usual_target: str | None = None
    """It is taken without --target, if the file has it."""
    found_target: str | None = None
    more_places: Sequence[int] = ()
    """Of any further names in --target, among those that `take_target` was given."""
    event: str | None = None
    usual_event: str | None = None
    found_event: str | None = None
    """Like the three for the target."""
    decimal: str | None = None
    is_for_targets: bool = False
    is_transposed: bool = False
    needed_columns: np.ndarray | None = None
    """Of the training data. A reader may give no cells for the others."""
    part_names: list[str] | None = None
    """The heading of the first part, while a later one is read."""
    version: int = FORMAT_VERSION
    """The latest version of the format that the problem may have."""
    hash_spelling: int = SPELLING
    """The version of the spellings in which training data's levels are hashed."""

    @property
    def known_names(self) -> list[str] | None:
        """The names of the training data's columns, if the file's columns should have them."""
        return self.like.names if self.like and not self.is_transposed else None

    @property
    def known_encoding(self) -> Encoding | None:
        """How the training data's table or genotypes were encoded."""
        return self.like.known_encoding if self.like else None

    @property
    def known_columns(self) -> list[str]:
        """The names of the columns that the training data's features were made from."""
        encoding = self.known_encoding
        return encoding.file_columns if encoding and encoding.sources else self.known_names or []

    @property
    def known_labels(self) -> list[str]:
        """The words that the training data has as targets."""
        return (self.like.labels if self.like else None) or []

    @property
    def usual_key(self) -> str | None:
        """The array, sheet or member that the training data was read from, if --key named it."""
        return self.like.key if self.like and self.key is None else None

    @property
    def text_encoding(self) -> str | None:
        """That of --encoding, or else the one that the training data was given."""
        return self.choices.encoding or (self.like.text_encoding if self.like else None)

    @property
    def na_values(self) -> list[str] | None:
        """Those of --na-values, or else those that the training data was given."""
        given = self.choices.na_values
        return self.like.na_values if given is None and self.like else given

    def for_part(self, path: Path, stack: contextlib.ExitStack) -> "Request":
        """For one file among several, which is open until the stack closes."""
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=self.scratch)))
        return dataclasses.replace(self, path=path, stack=stack, scratch=scratch, account=Account())

    def note(self, message: str) -> None:
        self.warn(f"note: {self.path}: {message}")

    def wants_target(self, names: Sequence[str]) -> bool:
        """Whether --target names a file, once it has proved to be none of these names."""
        if self.target is not None and not os.path.exists(self.target):
            choices = f", nor one of {listed(names)}" if names else ""
            raise InputError(f"--target {shown(self.target)} is not a file{choices}")
        return self.target is not None

    def take_target(self, names: Sequence[str]) -> int | None:
        """The place of the name that --target gives, if it does; or of the first of several."""
        wanted = self.usual_target if self.target is None else self.target
        places = [] if wanted is None else self._places_of(wanted, names)
        if not places:
            self.wants_target(names)
            return None
        self.target, self.more_places = None, places[1:]
        self.found_target = ",".join(names[place] for place in places)
        return places[0]

    def _places_of(self, wanted: str, names: Sequence[str]) -> list[int]:
        if (place := find(wanted, names)) is not None:
            return [place]
        words = [word.strip() for word in wanted.split(",")]
        found = {word: find(word, names) for word in words}
        places = [place for place in found.values() if place is not None]
        if not places or os.path.exists(wanted):
            return []
        if len(places) < len(found) and self.target is None:
            return []
        if absent := [word for word, place in found.items() if place is None]:
            raise InputError(f"--target names {listed(absent)}, but the file has {listed(names)}")
        if len(set(places)) < len(words):
            raise InputError(f"--target {shown(wanted)} names a column twice")
        return places

    def take_event(self, names: Sequence[str]) -> int | None:
        """The place of the name that --event gives, if it does."""
        wanted = self.usual_event if self.event is None else self.event
        if wanted is None or (place := find(wanted, names)) is None:
            self.require_event_file(names)
            return None
        self.event, self.found_event = None, names[place]
        return place

    def require_event_file(self, names: Sequence[str]) -> None:
        """Once any --event has proved to be none of these names."""
        if self.event is not None and not os.path.exists(self.event):
            choices = f", nor one of {listed(names)}" if names else ""
            raise InputError(f"--event {shown(self.event)} is not a file{choices}")

    def add_named(self, names: Sequence[str], add: Callable[["Request", str], None]) -> None:
        """Take the targets and events of a file of named arrays. `add` adds one to a request."""
        place = self.take_target(names)
        used = [] if place is None else [names[k] for k in (place, *self.more_places)]
        if used:
            add(self, used[0])
        for column, name in enumerate(used[1:]):
            with tempfile.TemporaryFile(dir=self.scratch) as spill:
                add(
                    vector_request := self.for_vector(Targets(spill, self.targets.allows_gaps)),
                    name,
                )
                vector_request.require_vector(name, self.targets.count)
                self.more_targets.set_column(column, len(used) - 1, vector_request.targets)
        others = [name for name in names if name not in used]
        if (place := self.take_event(others)) is not None:
            add(vector_request := self.for_vector(self.events), others[place])
            vector_request.require_vector(others[place], vector_request.targets.count)

    def for_vector(self, targets: Targets) -> "Request":
        """One whose readers add to those instead."""
        spare = Targets(self.stack.enter_context(tempfile.TemporaryFile(dir=self.scratch)))  # noqa: SIM115
        return dataclasses.replace(self, targets=targets, more_targets=spare)

    def require_vector(self, source: object, count: int) -> None:
        """That what was added to the targets is so many numbers."""
        if self.more_targets.count or self.targets.count != count:
            raise InputError(f"{source} must be a vector of {count:,} numbers")

    def parsed(self, parse: Callable[[Lines], Outcome], text: Iterator[Lines]) -> Iterator[Outcome]:
        """On all threads, in order. The first fault in the file is the one reported."""

        def attempt(lines: Lines) -> Outcome | InputError:
            try:
                return parse(lines)
            except BadText as fault:
                number = lines.number_at(fault.place)
                return InputError(f"{self.path}, line {number}: {fault.cause}")

        coming: list[Lines] = []
        faults: list[InputError] = []

        def read_on() -> None:
            nonlocal coming
            try:
                coming = list(itertools.islice(text, _PIECES_A_THREAD * self.thread_pool.size))
            except InputError as fault:
                coming = []
                faults.append(fault)

        read_on()
        while coming:
            for outcome in self.thread_pool.map(attempt, coming, meanwhile=read_on):
                if isinstance(outcome, InputError):
                    raise outcome
                yield outcome
        if faults:
            raise faults[0]


def find(wanted: str, names: Sequence[str]) -> int | None:
    """Case, and the # that may start a heading, count only where they must."""
    folds: tuple[Callable[[str], str], ...] = (str, str.casefold, _bare)
    for fold in folds:
        places = [place for place, name in enumerate(names) if fold(name) == fold(wanted)]
        if len(places) > 1:
            raise InputError(f"{shown(wanted)} could be any of {len(places)} of the file's names")
        if places:
            return places[0]
    return None


def names_in(given: ColumnNames | None, names: Sequence[str]) -> list[str]:
    """Return the words of a flag. Commas part them, unless all of it is one of these names."""
    if not isinstance(given, str):
        return list(given or ())
    if find(given, names) is not None:
        return [given]
    return [word.strip() for word in given.split(",") if word.strip()]


def _bare(name: str) -> str:
    return name.lstrip("# ").casefold()
