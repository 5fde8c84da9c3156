"""How a user's file became a problem, so that new rows are read, lined up and labelled alike."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.encoding import Encoding, stored_encoding
from pcdm_ooc.formats.text import listed
from pcdm_ooc.storage.fields import misfit_of
from pcdm_ooc.storage.manifest import MANIFEST, NAMES, OFFSET, STRATA, damaged
from pcdm_ooc.storage.problem import Problem


@dataclasses.dataclass(frozen=True)
class ReadingFlags:
    """The flags of an import that new rows are read with too. A manifest keeps them as `recipe`."""

    key: str | None = None
    is_transposed: bool | None = None
    text_encoding: str | None = None
    na_values: list[str] | None = None
    genotypes: dict[str, Any] | None = None
    """What new people need of a PLINK cohort, beside its variants' names and alleles."""
    strata: list[str] | None = None
    entry: str | None = None
    """The names of the columns that the strata and the entry times came from."""

    def stored(self) -> dict[str, Any] | None:
        """Return those that were given, for a manifest."""
        flags = {
            field.name: getattr(self, field.name) for field in dataclasses.fields(ReadingFlags)
        }
        return {name: value for name, value in flags.items() if value is not None} or None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recipe(ReadingFlags):
    """It is made once, from a problem. A run and a fitted estimator each keep their problem's.

    Its fields are stored by name, and each but `cols` has a default that suits earlier versions.
    """

    cols: int
    format: str | None = None
    index_base: int | None = None
    names: list[str] | None = None
    labels: list[str] | None = None
    """Where the targets were words: each one's number is its place here."""
    target: str | None = None
    """The name that the targets had in the file, or several with commas between them."""
    has_target_file: bool = False
    """Whether the targets came from another file, and not from the data's own."""
    event: str | None = None
    encoding: dict[str, Any] | None = None
    """The fields of an `Encoding`."""
    has_offset: bool = False
    """Whether the scores had offsets, which new rows then need too."""
    has_strata: bool = False

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Return the recipe that a problem was made by."""
        has_strata = STRATA in problem.arrays
        if (manifest := problem.manifest) is None:
            return cls(cols=problem.cols, names=problem.note(NAMES), has_strata=has_strata)
        origin, flags = manifest.origin, manifest.recipe or {}
        if cause := misfit_of(flags, ReadingFlags):
            raise damaged(Path(problem.path or "", MANIFEST), f"in its recipe, {cause}")
        account = origin["reading"] if isinstance(origin.get("reading"), dict) else {}
        if origin.get("format") == "h5ad" and "array" in account:  # all that version 2 kept
            flags = {"key": str(account["array"])[1:-1]} | flags
        return cls(
            **flags,
            cols=problem.cols,
            format=origin.get("format"),
            index_base=origin.get("index_base"),
            names=problem.note(NAMES),
            labels=manifest.labels,
            target=origin.get("target"),
            has_target_file=str(account.get("target")).startswith("file "),
            event=origin.get("event"),
            encoding=stored_encoding(problem),
            has_offset=OFFSET in problem.arrays,
            has_strata=has_strata,
        )

    @property
    def known_encoding(self) -> Encoding | None:
        return Encoding.of(self.encoding)

    @property
    def means(self) -> np.ndarray | None:
        """What fills the gaps in each of a table's columns of numbers, if that is known."""
        known = self.known_encoding
        is_known = known and known.means is not None and known.alleles is None
        return np.array(known.means, float) if known and is_known else None

    def with_means(self, means: np.ndarray) -> Self:
        """Return the recipe that fills a table's gaps with these means instead."""
        return dataclasses.replace(self, encoding=(self.encoding or {}) | {"means": means.tolist()})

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
