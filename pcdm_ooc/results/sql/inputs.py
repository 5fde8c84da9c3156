"""Read a table's numbers, levels and dates in SQL, whichever types the database gave them."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from pcdm_ooc.formats.derivations import TREND
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.formats.spelling import TRUTH
from pcdm_ooc.formats.tables.missing import MissingWords
from pcdm_ooc.results.sql.query import Query, literal, one_of
from pcdm_ooc.results.terms import Input

_DAYS_BEFORE_1970 = 719_468  # from 1 March of the year 0, so that a leap day ends its year
_DECIMAL = re.compile(r"[-\d]*\.[-\d]*", re.ASCII)
_DATE = re.compile(r"\d{4}-\d\d-\d\d( \d\d:\d\d(:\d\d)?)?", re.ASCII)


class Value(NamedTuple):
    """Two expressions. A value that is neither missing nor readable is NULL."""

    value: str
    is_missing: str


def spellings(level: str, others: Iterable[str]) -> Iterator[str]:
    """Yield the texts that `Inputs.level` may give for a level, among the column's `others`."""
    yield level.rstrip("0").rstrip(".") if _DECIMAL.fullmatch(level) else level
    if level in TRUTH:
        yield from (
            word for word in (level.title(), level.upper(), TRUTH[level]) if word not in others
        )
    elif _DATE.fullmatch(level):
        full = level + "0000-00-00 00:00:00"[len(level) :]
        yield from (word for word in (full, full.replace(" ", "T"), f"{full}+00") if word != level)
    elif _DECIMAL.fullmatch(level) and 0 < abs(number := float(level)) < 1e-4:
        yield from dict.fromkeys([repr(number), re.sub(r"^(-?\d)e", r"\1.0e", repr(number))])


class Inputs:
    """Adds the steps that read each column to a query."""

    def __init__(self, query: Query, recipe: Recipe) -> None:
        self._query, self._missing = query, MissingWords(recipe.na_values)
        self._was_text = recipe.format in ("table", "xlsx")

    def _text(self, column: str) -> str:
        return f"COALESCE(TRIM(CAST({self._query.column(column)} AS TEXT)), '')"

    def _is_among(self, text: str, words: Iterable[str]) -> str:
        if self._missing.given is None:
            return one_of(f"LOWER({text})", sorted(set(map(str.lower, words))))
        return one_of(text, sorted({*words, "nan"}))

    def _lacks_number(self, column: str) -> str:
        condition = self._is_among(self._text(column), self._missing.spellings())
        return self._query.define(0, "gap", condition)

    def number(self, source: Input) -> Value:
        """Return a column as numbers, or a part of its dates."""
        if source.part:
            return Value(self._part_of_date(source), self._lacks_number(source.column))
        text, column = f"LOWER({self._text(source.column)})", self._query.column(source.column)
        value = (
            f"CASE WHEN {text} = 'true' THEN 1e0 WHEN {text} = 'false' THEN 0e0 WHEN "
            f"RTRIM({text}, '+-.e') <> '' AND LTRIM({text}, '+-.e0123456789') = '' "
            f"THEN CAST({column} AS DOUBLE) END"
        )
        return Value(self._query.define(0, "number", value), self._lacks_number(source.column))

    def level(self, source: Input, trained: Iterable[str]) -> Value:
        """Return a column as text, with no zeros at the end of a decimal."""
        define = self._query.define
        if source.part:
            value, is_missing = self.number(source)
            return Value(f"CAST(CAST({value} AS INTEGER) AS TEXT)", is_missing)
        text, trained = define(0, "text", self._text(source.column)), set(trained)
        is_decimal = (
            f"LTRIM({text}, '-.0123456789') = '' AND {text} LIKE '%.%' AND {text} NOT LIKE '%.%.%'"
        )
        value = f"CASE WHEN {is_decimal} THEN RTRIM(RTRIM({text}, '0'), '.') ELSE {text} END"
        words = [word for word in self._missing.spellings() if word in self._missing]
        is_missing = self._is_among(text, words) if self._was_text else one_of(text, ["", "nan"])
        if kept := sorted(w for w in trained if w in self._missing or w.lower() == "nan"):
            is_missing += f" AND NOT {one_of(text, kept)}"
        return Value(define(1, "level", value), define(1, "gap", is_missing))

    def _seconds(self, column: str) -> str:
        """Return the seconds since 1970 in UTC, from a date, a timestamp or ISO 8601 text."""
        define, whole = self._query.define, self._text(column)
        text = define(0, "date", f"CASE WHEN {whole} LIKE '____-__-__%' THEN {whole} END")
        rest = define(1, "rest", f"RTRIM(SUBSTR({text}, 12), 'ZUTC ')")
        sign = f"INSTR({rest}, '+') + INSTR({rest}, '-')"
        clock = define(
            2,
            "clock",
            f"CASE {sign} WHEN 0 THEN {rest} ELSE RTRIM(SUBSTR({rest}, 1, {sign} - 1)) END",
        )
        zone = define(
            2,
            "zone",
            f"CASE {sign} WHEN 0 THEN '' ELSE REPLACE(SUBSTR({rest}, {sign}), ':', '') END",
        )

        def field(of: str, first: int, length: int = 2) -> str:
            return f"CAST('0' || SUBSTR({of}, {first}, {length}) AS DOUBLE)"

        is_early = f"CASE WHEN {field(text, 6)} < 3 THEN 1 ELSE 0 END"
        year = define(1, "year", f"{field(text, 1, 4)} - {is_early}")
        month = define(1, "month", f"{field(text, 6)} - 3 + 12 * {is_early}")
        days = (
            f"{_days_before(year)} + FLOOR((153 * {month} + 2) / 5) + {field(text, 9)} "
            f"- {_DAYS_BEFORE_1970 + 1}"
        )
        minutes = f"(60 * {field(zone, 2)} + {field(zone, 4)})"
        ahead = f"CASE WHEN {zone} LIKE '-%' THEN -60 ELSE 60 END * {minutes}"
        time = f"3600 * {field(clock, 1)} + 60 * {field(clock, 4)} + {field(clock, 7, 9)}"
        return define(3, "seconds", f"86400 * ({days}) + {time} - {ahead}")

    def _part_of_date(self, source: Input) -> str:
        define, seconds = self._query.define, self._seconds(source.column)
        if source.part == TREND:
            return f"({seconds} / 86400)"
        day = define(4, "day", f"FLOOR({seconds} / 86400)")
        if source.part == "hour":
            return f"(FLOOR({seconds} / 3600) - 24 * {day})"
        if source.part == "weekday":
            return f"({day} + 4 - 7 * FLOOR(({day} + 3) / 7))"
        count = f"({day} + {_DAYS_BEFORE_1970})"
        guess = define(5, "year", f"FLOOR(({count} + 2) / {literal(365.2425)})")
        year = define(
            6, "year", f"{guess} - CASE WHEN {_days_before(guess)} > {count} THEN 1 ELSE 0 END"
        )
        month = define(7, "month", f"FLOOR((5 * ({count} - {_days_before(year)}) + 2) / 153)")
        return f"({month} + CASE WHEN {month} < 10 THEN 3 ELSE -9 END)"


def _days_before(year: str) -> str:
    """Return the days from 1 March of the year 0 to 1 March of that year."""
    return f"(365 * {year} + FLOOR({year} / 4) - FLOOR({year} / 100) + FLOOR({year} / 400))"
