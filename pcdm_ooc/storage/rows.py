"""Hold all that is known of each row beside the matrix, to pass whole and read by slab.

Fits, folds, validation, estimators, `predict` and `export` all take their targets from `Rows`,
which gives each target together with its weight. A new fact about a row is a new field here.
"""

import dataclasses
import json
from collections.abc import Iterator, Mapping
from typing import NamedTuple, Self, cast

import numpy as np

from pcdm_ooc.machine.threads import spans
from pcdm_ooc.storage.array_file import ArrayInMemory, StoredArray
from pcdm_ooc.storage.manifest import (
    ENTRIES,
    EVENTS,
    GAPS,
    GROUPS,
    LEFT_OUT,
    MORE_TARGETS,
    OFFSET,
    ROW_NAMES,
    STRATA,
    TARGETS,
    TIMES,
    WEIGHTS,
    damaged,
)
from pcdm_ooc.storage.problem import Problem

_FILES = {
    "targets": TARGETS,
    "more_targets": MORE_TARGETS,
    "events": EVENTS,
    "strata": STRATA,
    "entries": ENTRIES,
    "weights": WEIGHTS,
    "offset": OFFSET,
    "left_out": LEFT_OUT,
    "names": ROW_NAMES,
    "gaps": GAPS,
    "groups": GROUPS,
    "times": TIMES,
}
_IN_ROW_ORDER = "targets", "more_targets", "events", "strata", "entries", "weights", "offset"
_BYTES_A_READ = 1 << 20


class Observations(NamedTuple):
    """The facts about some rows that a loss or a measure compares their scores with."""

    targets: np.ndarray
    """A table with a column for each target."""
    weights: np.ndarray
    events: np.ndarray | None = None
    classes: list[float] | None = None
    strata: np.ndarray | None = None
    entries: np.ndarray | None = None


def factors_of(targets: np.ndarray, class_factors: list[list[float]]) -> np.ndarray:
    """Return each target's factor, from a list of labels and one of factors, or else 1."""
    labels, factors = np.array(class_factors)
    places = labels.searchsorted(targets).clip(max=len(labels) - 1)
    return np.where(labels[places] == targets, factors[places], 1.0)


class _Weighed:
    """Some rows' weights times their classes' factors, which are read as a stored array is."""

    def __init__(self, rows: "Rows", class_factors: list[list[float]]) -> None:
        self._rows, self._class_factors, self.count = rows, class_factors, rows.count
        self.nbytes = rows.weights.nbytes if rows.weights else 0

    def read(self, span: slice) -> np.ndarray:
        seen = self._rows.read(span)
        return seen.weights * factors_of(seen.targets[:, 0], self._class_factors)

    def read_and_check(self) -> None:
        if self._rows.weights:
            self._rows.weights.read_and_check()


@dataclasses.dataclass(frozen=True)
class Rows:
    """The facts about `count` rows. Each array is flat, in the order of the rows, or is None."""

    count: int
    targets: StoredArray | None = None
    """NaN marks a new row whose target is unknown."""
    more_targets: StoredArray | None = None
    events: StoredArray | None = None
    strata: StoredArray | None = None
    """A number that the rows which are compared with each other share."""
    entries: StoredArray | None = None
    """The time after which each row is at risk."""
    weights: StoredArray | None = None
    offset: StoredArray | None = None
    """One number for each row, or one for each row and output."""
    left_out: StoredArray | None = None
    """The places, among the file's rows, of those that were dropped."""
    names: StoredArray | None = None
    """The names of all the file's rows, as lines that each hold a JSON list."""
    gaps: StoredArray | None = None
    """A bit for each row and column of numbers, set where a mean fills a missing value."""
    groups: StoredArray | None = None
    """A number that the rows which must stay in one fold share."""
    times: StoredArray | None = None
    """Each row's time, where folds must validate on later rows than they train on."""
    labels: list[str] | None = None
    """The words that the targets number, if they were words."""
    label_numbers: np.ndarray | None = None
    """What each stored target is read as, where other data numbers the words otherwise."""

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Return the rows of a problem. Their files are not checked yet."""
        manifest, arrays = problem.manifest, dict(problem.arrays)
        if manifest and manifest.lacks_targets:
            del arrays[TARGETS]
        return cls.of_arrays(problem.rows, arrays, manifest.labels if manifest else None)

    @classmethod
    def of_arrays(
        cls, count: int, arrays: Mapping[str, StoredArray], labels: list[str] | None
    ) -> Self:
        """Return the rows whose arrays these are, by the names of their files."""
        found = {field: arrays.get(name) for field, name in _FILES.items()}
        return cls(count, **found, labels=labels, label_numbers=None)

    def checked(self) -> Self:
        """Compare each file with its checksum, and return the same rows."""
        for field in _FILES:
            if array := getattr(self, field):
                array.read_and_check()
        return self

    def replaced(self, **given: np.ndarray | None) -> Self:
        """Return these rows with other arrays, such as `weights` or `offset`. None removes one."""
        arrays = {
            field: None if values is None else ArrayInMemory(_FILES[field], values.ravel())
            for field, values in given.items()
        }
        return dataclasses.replace(self, **arrays)  # type: ignore[arg-type]

    def weighed(self, class_factors: list[list[float]]) -> Self:
        """Return these rows with each one's weight times the factor of its class."""
        return dataclasses.replace(self, weights=cast(StoredArray, _Weighed(self, class_factors)))

    def slabs(self) -> list[slice]:
        """Divide the rows into slabs whose facts take little memory."""
        return spans(self.count, _BYTES_A_READ // 8)

    @property
    def bytes_a_row(self) -> int:
        """Return how much of the stored arrays a row's facts take."""
        arrays = (getattr(self, field) for field in _IN_ROW_ORDER)
        return sum(array.nbytes for array in arrays if array) // max(self.count, 1)

    def numbered_as(self, labels: list[str] | None) -> Self:
        """Return these rows with their words numbered by that list, or as -1 if it lacks them."""
        if not (labels and self.labels) or labels == self.labels:
            return self
        places = {word: place for place, word in enumerate(labels)}
        numbers = np.array([places.get(word, -1.0) for word in self.labels])
        return dataclasses.replace(self, labels=labels, label_numbers=numbers)

    def take(self, chosen: np.ndarray) -> "Rows":
        """Return the numbered rows in memory, without their ties to the user's file."""
        arrays = {
            field: ArrayInMemory(_FILES[field], self._table(array)[chosen].ravel())
            for field in _IN_ROW_ORDER
            if (array := getattr(self, field))
        }
        return Rows(len(chosen), **arrays, labels=self.labels, label_numbers=self.label_numbers)

    @property
    def target_count(self) -> int:
        """Return the number of targets that each row has, if it has any."""
        return 1 + (self.more_targets.count // self.count if self.more_targets else 0)

    def _table(self, array: StoredArray, span: slice = slice(None)) -> np.ndarray:
        """Read a slab of an array, with a line for each row."""
        first, stop, _ = span.indices(self.count)
        width = array.count // max(self.count, 1)
        return array.read(slice(first * width, stop * width)).reshape(stop - first, max(width, 1))

    def _vector(self, array: StoredArray | None, span: slice) -> np.ndarray | None:
        return self._table(array, span)[:, 0] if array else None

    def read(self, span: slice = slice(None), classes: list[float] | None = None) -> Observations:
        """Read a slab. A row with an unknown fact, such as its target, gets a weight of 0."""
        assert self.targets
        targets = self._table(self.targets, span)
        if self.more_targets:
            targets = np.hstack([targets, self._table(self.more_targets, span)])
        weights = self._table(self.weights, span)[:, 0] if self.weights else np.ones(len(targets))
        events = self._vector(self.events, span)
        is_unknown = np.isnan(targets).any(axis=1) | np.isnan(weights)
        if events is not None:
            is_unknown |= events < 0
            events = events > 0
        strata, entries = self.read_strata(span), self._vector(self.entries, span)
        for values in (each for each in (strata, entries) if each is not None):
            is_unknown |= np.isnan(values)
        if is_unknown.any():
            targets = np.where(is_unknown[:, None], 0.0, targets)
            weights = np.where(is_unknown, 0.0, weights)
        if self.label_numbers is not None:
            targets = self.label_numbers[targets.astype(np.intp)]
        return Observations(targets, weights, events, classes, strata, entries)

    def read_weights(self) -> np.ndarray | None:
        """Read all the weights, if there are any."""
        return self._vector(self.weights, slice(None))

    def read_strata(self, span: slice) -> np.ndarray | None:
        """Read a slab of any strata, which new rows may have without targets."""
        return self._vector(self.strata, span)

    def read_offset(self, span: slice = slice(None)) -> np.ndarray | None:
        """Read a slab of any offsets, as a table with one column or one for each output."""
        return self._table(self.offset, span) if self.offset else None

    def read_gaps(self, span: slice) -> np.ndarray:
        """Read a slab of `gaps`: a line of bytes for each row, with column 0 in the lowest bit."""
        assert self.gaps
        return self._table(self.gaps, span)

    @property
    def has_gaps(self) -> bool:
        """Return True if a mean is known to fill any missing value."""
        return bool(self.gaps and self.gaps.count)

    def read_left_out(self) -> np.ndarray:
        """Read the rising places of the file's rows that were dropped."""
        if not self.left_out:
            return np.empty(0, np.int64)
        places = self.left_out.read(slice(0, self.left_out.count))
        if (np.diff(places, prepend=-1, append=self.count + len(places)) <= 0).any():
            raise damaged(self.left_out.path, "its places do not rise within the file's rows")
        return places

    def read_names(self) -> Iterator[str]:
        """Yield the name of each of the file's rows, including those that were dropped."""
        assert self.names
        rest = b""
        for span in spans(self.names.count, _BYTES_A_READ):
            *lines, rest = (rest + self.names.read(span).tobytes()).split(b"\n")
            for line in lines:
                try:
                    yield from map(str, json.loads(line))
                except (ValueError, TypeError, RecursionError):
                    raise damaged(self.names.path, "it does not hold lists of names") from None
