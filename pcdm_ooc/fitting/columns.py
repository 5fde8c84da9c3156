"""Choose the flags with which `fit` imports a table."""

import itertools
import shlex
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.choices import AUTO, VARIANT_FILTERS
from pcdm_ooc.formats.encoding import DROP_ROWS, ERROR, MEAN
from pcdm_ooc.formats.incoming import requesting
from pcdm_ooc.formats.reading import Request, find, names_in
from pcdm_ooc.formats.sources import sheets_of
from pcdm_ooc.formats.tables.deriving import parts_of_cross
from pcdm_ooc.formats.tables.guessing import (
    CATEGORIES,
    DATES,
    IDENTIFIER,
    UNREADABLE,
    Guess,
    guesses,
    names_a_key,
)
from pcdm_ooc.formats.tables.roles import outcome_columns
from pcdm_ooc.formats.tables.sheet import Sheet
from pcdm_ooc.formats.tables.text_layout import could_name_rows
from pcdm_ooc.formats.text import listed, shown
from pcdm_ooc.formats.weights import is_column
from pcdm_ooc.machine.threads import ThreadPool
from pcdm_ooc.progress import Progress
from pcdm_ooc.quantities import flag

COLUMN_OR_FILE = "sample_weights", "offset", "fold_ids"
"""`import` takes each of these as a column, and `path` as a file or an array."""
_ROLES = (
    "categorical",
    "drop",
    "dates",
    "spline",
    "exposure",
    "numeric",
    "strata",
    "entry",
    *COLUMN_OR_FILE,
)
_ROLE_OF_KIND = {CATEGORIES: "categorical", DATES: "dates", IDENTIFIER: "drop", UNREADABLE: "drop"}
_NOT_FOR_A_LOOK = {"like", "format_version", "transpose", "numeric"}
_NOT_FOR_A_LOOK |= {*COLUMN_OR_FILE, *VARIANT_FILTERS}


class Choice(NamedTuple):
    """Something that was chosen for the user."""

    choice: str
    flag: str
    """The flag that changes it."""

    def __str__(self) -> str:
        return f"{self.choice}  [{self.flag}]"


def import_flags(
    source: Any, given: dict[str, Any], scratch: Path
) -> tuple[dict[str, Any], list[Choice]]:
    """Return the keywords for the import, and the choices among them.

    They have those of `COLUMN_OR_FILE` only where these name a column.
    """
    flags = {
        name: value for name, value in given.items() if name not in ("numeric", *COLUMN_OR_FILE)
    }
    reading = {name: value for name, value in given.items() if name not in _NOT_FOR_A_LOOK}
    with (
        tempfile.TemporaryDirectory(dir=scratch) as folder,
        ThreadPool(1) as thread_pool,
        requesting(
            source, thread_pool, Path(folder), Progress("", quiet=True), **reading
        ) as request,
        sheets_of(request) as sheets,
    ):
        if (first := next(sheets, None)) is None or given.get("transpose"):
            for name in (n for n in ("numeric", *COLUMN_OR_FILE) if is_column(given.get(n))):
                raise InputError(
                    f"{flag(name)} {shown(given[name])} is no file, and no table's column"
                )
            return flags, []
        names = [first.names[k] for k in first.used]
        for name in COLUMN_OR_FILE:
            value = given.get(name)
            if isinstance(value, str) and (find(value, names) is not None or is_column(value)):
                flags[name] = value
        if given.get("like"):
            return flags, []
        if request.target is None:
            raise InputError(
                f"give --target, the column to predict: {first.path} has {listed(names)}"
            )
        pairs_rows = any(name in given and name not in flags for name in COLUMN_OR_FILE)
        chooser = _Chooser(request, first, flags, given)
        choices = chooser.choose(sheets, pairs_rows)
    if "missing" not in flags:
        text = "a missing number is the mean of its column, and a missing level is a level"
        flags["missing"], choices = MEAN, [*choices, Choice(text, "--missing zero|drop-rows|error")]
    if "missing_targets" not in flags and flags["missing"] not in (ERROR, DROP_ROWS):
        flags["missing_targets"] = DROP_ROWS
        choices.append(Choice("rows without a target are left out", "--missing-targets error"))
    return flags, choices


class _Chooser:
    """Adds to the flags that name columns."""

    def __init__(
        self, request: Request, sheet: Sheet, flags: dict[str, Any], given: dict[str, Any]
    ) -> None:
        self._has_folds = "fold_ids" in given
        self._request, self._sheet, self._flags = request, sheet, flags
        self._names = [sheet.names[k] for k in sheet.used]
        self._named = {role: self._words(flags.get(role)) for role in (*_ROLES, "time_folds")}
        self._named["numeric"] = self._words(given.get("numeric"))
        for name in self._named["numeric"]:
            if find(name, self._names) is None:
                raise InputError(
                    f"--numeric names {shown(name)}, but {sheet.path} has {listed(self._names)}"
                )

    def _words(self, given: Any) -> list[str]:
        is_one = isinstance(given, int)
        return list(map(str, names_in(str(given) if is_one else given, self._names)))

    def _places(self, words: Iterable[str]) -> set[int]:
        places = (find(word, self._names) for word in words)
        return {self._sheet.used[place] for place in places if place is not None}

    def choose(self, later: Iterator[Sheet], pairs_rows: bool) -> list[Choice]:
        """If it `pairs_rows` with those of another file, it leaves them any names."""
        sheet, named = self._sheet, self._named
        named["categorical"] = [n for n in named["categorical"] if n != AUTO or AUTO in self._names]
        settled = {*outcome_columns(self._request, sheet), *sheet.index}
        settled |= self._places(name for role in _ROLES for name in named[role])
        if (pairs_rows or self._request.target) and could_name_rows(sheet.sample[sheet.used[0]]):
            settled.add(sheet.used[0])
        crosses = (
            parts_of_cross(term, self._names) for term in self._words(self._flags.get("cross"))
        )
        needed = self._places(itertools.chain(named["time_folds"], *crosses))
        found = {
            sheet.names[k]: guess
            for k, guess in guesses(
                sheet, later, [k for k in sheet.used if k not in settled]
            ).items()
            if guess.kind in _ROLE_OF_KIND and not (guess.kind == IDENTIFIER and k in needed)
        }
        choices = []
        keys = [name for name in found if found[name].kind == CATEGORIES and names_a_key(name)]
        if named["entry"] and len(keys) == 1 and not (named["time_folds"] or self._has_folds):
            self._flags["fold_ids"], text = keys[0], "so each one's rows stay in one fold"
            choices.append(Choice(f"{shown(keys[0])} names the people, {text}", "--fold-ids NAME"))
            del found[keys[0]]
        for name, guess in found.items():
            named[_ROLE_OF_KIND[guess.kind]].append(name)
        self._flags |= {role: named[role] or None for role in _ROLE_OF_KIND.values()}
        return [*_choices_in(found), *choices]


def _choices_in(found: dict[str, Guess]) -> Iterator[Choice]:
    for kind, remedy in (CATEGORIES, "--drop NAME"), (DATES, "--categorical NAME or --drop NAME"):
        if plain := [name for name, guess in found.items() if guess == Guess(kind)]:
            yield Choice(f"taken as {kind}: {listed(plain)}", remedy)
    for name, (kind, reason) in found.items():
        word = shlex.quote(name)
        if kind == IDENTIFIER:
            text = f"{shown(name)} is left out as an identifier, since {reason}"
            yield Choice(text, f"--categorical {word} or --numeric {word}")
        elif kind == UNREADABLE:
            yield Choice(f"{shown(name)} is left out, since {reason}", f"--categorical {word}")
        elif reason:
            yield Choice(f"{shown(name)} is taken as {kind}, since {reason}", f"--numeric {word}")
