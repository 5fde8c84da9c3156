"""Guess what each of a table's columns holds, from its name and its first rows."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.tables import dates
from pcdm_ooc.formats.tables.missing import ONLY_EMPTY, MissingWords
from pcdm_ooc.formats.tables.sheet import (
    NUMBERS,
    SAMPLE_ROWS,
    UNKNOWN,
    VECTORS,
    EmptyRows,
    Sheet,
)
from pcdm_ooc.formats.tables.text_layout import is_numeric
from pcdm_ooc.formats.tables.totals import with_foot_apart
from pcdm_ooc.formats.text import shown

CATEGORIES, DATES, IDENTIFIER, UNREADABLE = "categories", "dates", "identifier", "unreadable"
_MOST_ROWS, _MOST_CELLS = 1 << 15, 1 << 20
_FEWEST_ROWS = 20  # with fewer, words may all differ by chance
_DISTINCT_SHARE = 0.9  # of an identifier's cells
_FEW_VALUES, _MOST_SLIPS, _WORDS_TRIED = 20, 3, 20
_PLAIN_NUMBER, _WHOLE = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$", r"^\d+(\.0*)?$"
_LEADING_ZERO, _COMPACT_DATE = r"^0\d+$", r"^(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d$"
_AMOUNT = re.compile(r"[-+(]?(?P<before>[^\w\s]|[A-Z]{3} )? ?-?\d[\d.,\s']*+(?P<after>\D{0,8})")
_NAME_OF_A_KEY = re.compile(
    r"(?i:(.*[ _.-])?(id|uuid|guid)|id[ _.-].*|index|unnamed: \d+)|.*[a-z](Id|ID)|ID[a-z]+"
)


class Guess(NamedTuple):
    """What a column holds, and how that was told."""

    kind: str
    reason: str = ""


class _Values:
    """The values that a column's first rows have, as text."""

    def __init__(self, cells: Any, missing: MissingWords) -> None:
        cells = pc.utf8_trim_whitespace(cells.drop_null())
        self._cells = cells = cells.filter(
            pc.invert(pc.is_in(cells, pa.array(missing.spellings())))
        )
        self._distinct, counts = pc.value_counts(cells).flatten()
        self.count, self.distinct = len(cells), len(counts)
        is_odd = pc.invert(pc.match_substring_regex(self._distinct, _PLAIN_NUMBER))
        pairs = zip(
            *(part.filter(is_odd).to_pylist() for part in (self._distinct, counts)), strict=True
        )
        self.words = {w: n for w, n in pairs if not (is_numeric(w) or missing.is_missing_number(w))}
        """How often each one that is not a number comes."""

    def share_like(self, pattern: str) -> float:
        return (
            float(pc.sum(pc.match_substring_regex(self._distinct, pattern)).as_py()) / self.distinct
        )

    @property
    def all_differ(self) -> bool:
        return self.distinct > _DISTINCT_SHARE * self.count

    def count_the_rows(self) -> bool:
        """Whether whole numbers rise by 1, from 0 or 1, or else for longer than years would."""
        numbers = self._cells.cast(pa.float64()).to_numpy()
        is_long = self.count > (_FEWEST_ROWS if numbers[0] <= 1 else SAMPLE_ROWS)
        return is_long and bool((np.diff(numbers) == 1).all())


def _first_cells(sheets: Iterator[Sheet], first: Sheet, columns: list[int]) -> list[list[Any]]:
    """Return the pieces of each column's first cells, from as many parts as it takes."""
    wanted = max(min(_MOST_CELLS // len(columns), _MOST_ROWS), SAMPLE_ROWS)
    pieces, sheet, places = [list[Any]() for _ in columns], first, columns
    while wanted:
        for batch, is_foot in with_foot_apart(sheet.batches(places, list, EmptyRows.NONE)):
            for own, k in () if is_foot else zip(pieces, places, strict=True):
                own.append(batch.cells(k).slice(0, wanted))
            if not (wanted := max(wanted - batch.count, 0)):
                return pieces
        names, later = [first.names[k] for k in columns], next(sheets, None)
        if not (later and set(names) <= set(later.names)):  # the import will say what is wrong
            break
        sheet, places = later, [later.names.index(name) for name in names]
    return pieces


def names_a_key(name: str) -> bool:
    """Return True for a name such as id or patient_id."""
    return bool(_NAME_OF_A_KEY.fullmatch(name))


def _of_words(name: str, values: _Values, source: object) -> Guess:
    tried = list(values.words)[:_WORDS_TRIED]
    if 2 * sum(bool(dates.formats_of(word)) for word in tried) > len(tried):
        return Guess(DATES)
    amounts = [_AMOUNT.fullmatch(word) for word in values.words]
    units = {(found["before"], found["after"].strip(" )")) for found in amounts if found}
    if values.distinct > _FEW_VALUES and all(amounts) and len(units) == 1:
        raise InputError(
            f"{source}: column {shown(name)} holds amounts with a unit, such as {shown(tried[0])}. "
            "Save them as plain numbers; or give its name to --categorical, or to --drop"
        )
    if values.all_differ and (values.count >= _FEWEST_ROWS or names_a_key(name)):
        return Guess(IDENTIFIER, "nearly every row has another value")
    return Guess(CATEGORIES)


def _of_numbers(name: str, values: _Values) -> Guess:
    if values.share_like(_WHOLE) < 1:
        return Guess(NUMBERS)
    if values.share_like(_COMPACT_DATE) == 1:
        return Guess(DATES, "its numbers are like 20240301")
    if names_a_key(name) or values.share_like(_LEADING_ZERO):
        if values.all_differ:
            return Guess(IDENTIFIER, "nearly every row has another code")
        return Guess(CATEGORIES, "its numbers seem to be codes")
    return Guess(IDENTIFIER, "it counts the rows") if values.count_the_rows() else Guess(NUMBERS)


def _guess(sheet: Sheet, column: int, pieces: list[Any]) -> Guess:
    name, kind = sheet.names[column], sheet.kinds[column]
    if kind == VECTORS or not pieces:
        return Guess(kind)
    if pa.types.is_timestamp(pieces[0].type) or pa.types.is_date(pieces[0].type):
        return Guess(DATES)
    try:
        cells = pa.concat_arrays([piece.cast(pa.string()) for piece in pieces])
    except pa.ArrowException:
        return Guess(UNREADABLE, f"it holds {kind}")
    values = _Values(
        cells, ONLY_EMPTY if sheet.is_typed and kind != NUMBERS else sheet.decimals.missing
    )
    are_words = sheet.is_typed and kind not in (NUMBERS, UNKNOWN)
    if not values.count:
        return Guess(CATEGORIES if are_words else NUMBERS)
    # A few words among many numbers are slips or marks for a gap, which the import will name.
    words = values.words
    are_words |= 2 * sum(words.values()) > values.count or len(words) > _MOST_SLIPS
    are_words |= values.distinct <= _FEW_VALUES and min(words.values(), default=0) > 1
    if are_words:
        return _of_words(name, values, sheet.path)
    return Guess(NUMBERS) if words else _of_numbers(name, values)


def guesses(first: Sheet, later: Iterator[Sheet], columns: list[int]) -> dict[int, Guess]:
    """Return a guess for each of these columns, by its place."""
    pieces = _first_cells(later, first, columns) if columns else []
    return {k: _guess(first, k, own) for k, own in zip(columns, pieces, strict=True)}
