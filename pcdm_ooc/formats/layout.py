"""What a problem's columns and labels were in the user's file, so that others can be lined up."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.encoding import Encoding, stored_encoding
from pcdm_ooc.formats.reading import listed
from pcdm_ooc.storage.manifest import NAMES
from pcdm_ooc.storage.problem import Problem


@dataclasses.dataclass(frozen=True)
class Layout:
    cols: int
    index_base: int | None = None
    names: list[str] | None = None
    labels: list[str] | None = None
    """Where the targets were words: each one's number is its place here."""
    target: str | None = None
    """The name that the targets had in the file, or several with commas between them."""
    event: str | None = None
    encoding: dict[str, Any] | None = None
    """The fields of an `Encoding`."""

    @classmethod
    def of(cls, problem: Problem) -> Self:
        if (manifest := problem.manifest) is None:
            return cls(problem.cols)
        names, origin = problem.note(NAMES), manifest.origin
        sources = origin.get("target"), origin.get("event"), stored_encoding(problem)
        return cls(problem.cols, origin.get("index_base"), names, manifest.labels, *sources)

    @property
    def known_encoding(self) -> Encoding | None:
        return Encoding.of(self.encoding)

    def namer(self) -> Callable[[int], str | int]:
        """Gives a column's name, or else its index in the user's file."""
        if self.names:
            return self.names.__getitem__
        if (known := self.known_encoding) and (known.hash or known.vectors):
            return known.name_of
        return lambda number: number + (self.index_base or 0)

    def target_names(self, count: int) -> list[str]:
        """Of several targets. Those without names go by their places, from 0."""
        names = (self.target or "").split(",")
        return names if len(names) == count else [str(place) for place in range(count)]

    def label_of(self, number: float) -> str | float:
        """As the user knows it."""
        if self.labels:
            return self.labels[int(number)]
        return int(number) if float(number).is_integer() and abs(number) < 2**53 else number

    def places_of(
        self, names: list[str] | None, source: Path, is_table: bool, note: Callable[[str], None]
    ) -> np.ndarray | None:
        """Our number for each of another's columns, or `cols`. None where names do not tell."""
        if not (names and self.names) or names == self.names:
            return None
        if [f"# {names[0]}", *names[1:]] == self.names:  # a stored name may keep a heading's #
            return None
        has_repeats = len(set(self.names)) < self.cols
        if has_repeats and [name.partition(" (")[0] for name in names] == self.names:
            return None  # genes that were stored by their symbols alone
        places = {name: place for place, name in enumerate(self.names)}
        if has_repeats or len(shared := [n for n in names if n in places]) > len(set(shared)):
            raise InputError(f"{source} has other columns than the training data, and names repeat")
        if absent := sorted(places.keys() - set(names), key=places.__getitem__):
            if is_table or len(absent) == self.cols:
                raise InputError(f"{source} lacks columns of the training data: {listed(absent)}")
            note(f"{len(absent):,} columns of the training data are absent, and so are zero")
        return np.array([places.get(name, self.cols) for name in names])

    def check_width(
        self, cols: int, source: Path, is_table: bool, note: Callable[[str], None]
    ) -> None:
        """Of columns that go by their places."""
        if cols != self.cols:
            message = f"has {cols:,} columns, but the training data has {self.cols:,}"
            if is_table:
                raise InputError(f"{source} {message}")
            note(f"it {message}")
