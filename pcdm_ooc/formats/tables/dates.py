"""Read a table's column of dates or instants."""

import contextlib
import datetime
import itertools
from collections.abc import Iterable

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.tables.sheet import RowBatch
from pcdm_ooc.formats.text import shown

_DAYS = [
    *(mark.join(order) for mark in "/-" for order in (("%d", "%m", "%Y"), ("%m", "%d", "%Y"))),
    *("%d/%m/%y", "%m/%d/%y", "%y/%m/%d", "%d.%m.%Y", "%d.%m.%y", "%Y/%m/%d", "%Y.%m.%d"),
    *("%Y-%m-%d", "%Y-%m", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%d%b%Y"),
    *("%b %d %Y", "%b %d, %Y", "%B %d, %Y"),
]
_CLOCKS = "", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p"
_FORMATS = [day + clock for day, clock in itertools.product(_DAYS, _CLOCKS)]
_LONGEST = 40
INSTANT = np.dtype("datetime64[us]")


def _instant(word: str, date_format: str | None) -> datetime.datetime | None:
    """Return a word's instant in UTC, read in that format or else in ISO 8601."""
    with contextlib.suppress(ValueError, OverflowError):
        if date_format:
            found = datetime.datetime.strptime(word, date_format)
        else:
            found = datetime.datetime.fromisoformat(word.replace(" UTC", "Z"))
        return found.astimezone(datetime.UTC).replace(tzinfo=None) if found.tzinfo else found
    return None


def formats_of(word: str) -> list[str | None]:
    """Return the usual formats in which a word is a date. None stands for ISO 8601."""
    if len(word) > _LONGEST or sum(map(str.isdigit, word)) < 3:
        return []
    return [None] if _instant(word, None) else [each for each in _FORMATS if _instant(word, each)]


def format_of(words: Iterable[str], column: str, source: object) -> str | None:
    """Return the one format that suits a column's first words. Refuse to guess among several."""
    fitting: list[str | None] = []
    for word in dict.fromkeys(words):
        still = [each for each in fitting if _instant(word, each)] if fitting else formats_of(word)
        if still:  # any other word is missing, or will be refused with its line
            fitting, example = still, word
        if len(fitting) == 1:
            break
    if len(fitting) > 1:
        flags = " or ".join(f"--date-format '{each}'" for each in fitting)
        cause = f"the dates of {shown(column)}, such as {shown(example)}, could be read in two ways"
        raise InputError(f"{source}: {cause}. Give {flags}")
    return next(iter(fitting), None)


def instants(batch: RowBatch, column: int, date_format: str | None) -> np.ndarray:
    """Return each row's instant in UTC, or NaT where it is missing."""
    import pyarrow as pa  # slow to import

    cells = batch.cells(column)
    is_typed = pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type)
    if is_typed or (cells.type == pa.string() and not date_format):
        for zone in None, "UTC":  # pyarrow reads plain ISO 8601 many times as quickly
            with contextlib.suppress(pa.ArrowInvalid):
                times = cells.cast(pa.timestamp("us", zone), safe=not is_typed)
                return times.to_numpy(zero_copy_only=False)
    words = batch.words(column).in_use()
    found = np.full(len(words.words), "NaT", INSTANT)
    for place, word in enumerate(words.as_text or words.words):
        if instant := (date_format and _instant(word, date_format)) or _instant(word, None):
            found[place] = instant
        elif not words.missing.is_missing_number(word):
            wanted = f"in the format {date_format}" if date_format else "such as 2024-03-01"
            raise InputError(
                f"{batch.where(words.first_row(place), column)}: {shown(word)} is not a date "
                f"{wanted}. For another spelling, give --date-format, as in '%d/%m/%Y'"
            )
    return found[words.codes]


def days_of(times: np.ndarray) -> np.ndarray:
    """Return the days since 1970 began, with their fractions, or NaN."""
    return (times - np.datetime64(0, "us")) / np.timedelta64(1, "D")


def parts_of(times: np.ndarray) -> list[np.ndarray]:
    """Return each month from 1, each weekday from 1 for Monday, and each hour from 0."""
    hours = times.astype("datetime64[h]").view(np.int64)
    days = hours // 24
    return [times.astype("datetime64[M]").view(np.int64) % 12 + 1, (days + 3) % 7 + 1, hours % 24]
