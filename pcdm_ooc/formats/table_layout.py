"""How a table was saved, from its first lines: separator, titles, heading and row names."""

import contextlib
import csv
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

from pcdm_ooc.formats.targets import MISSING

Record = tuple[int, list[str]]
"""A line's number, and its cells."""

BLANKS = " "
TRUTH = {"true": "1", "false": "0"}
_SEPARATORS = ("\t", ";", "|", ",", BLANKS)  # a comma may be a decimal's, so others come first
_NUMERIC = re.compile(r"[-+\u2212]?[.,]?\d[\d.,\s']*([eEdD][-+]?\d+)?")
_DECLARED = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)


class Layout(NamedTuple):
    first_line: int
    """Of the data."""
    width: int
    names: list[str] | None
    kept: list[int]
    """All columns but row names, and empty ones at the edges."""
    is_text: list[bool]
    has_row_names: bool


def is_numeric(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell)) or cell.lower() in TRUTH


def reader(lines: Iterable[str], separator: str) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)


def find_separator(lines: list[str], is_for_targets: bool) -> str:
    """The one that splits most lines, and the last, into one number of cells."""
    if lines and (declared := _DECLARED.fullmatch(lines[0])) and declared[1] in _SEPARATORS:
        return declared[1]
    lines = [line.strip(" \n") for line in lines if line.strip() and not line.startswith("#")]
    shares = {"\t": 0.0}
    for separator in _SEPARATORS:
        rows = []
        with contextlib.suppress(csv.Error):
            for row in reader(lines, separator):
                rows.append(row)
        if rows and (width := Counter(map(len, rows[::-1])).most_common(1)[0][0]) > 1:
            shares[separator] = sum(len(row) == width for row in rows) / len(lines)
            if separator == BLANKS and not any(map(is_numeric, rows[-1])):
                del shares[separator]  # labels of several words
    for separator in _SEPARATORS[:3]:
        if shares.get(separator, 0) >= 0.5:
            return separator
    best = max(shares, key=shares.__getitem__)
    return "\t" if is_for_targets and shares[best] < 1 else best


def find_layout(records: list[Record]) -> Layout:
    """From some first records, none of them blank."""
    width = Counter(len(cells) for _, cells in records[::-1]).most_common(1)[0][0]
    full = [cells for _, cells in records if len(cells) == width]
    filled = max(sum(map(bool, cells)) for cells in full)
    while len(records) > 1 and _is_title(records[0][1], records[1][1], width, filled):
        records = records[1:]
    (number, first), rest = records[0], [cells for _, cells in records[1:] if len(cells) == width]
    columns = list(zip(*(rest or [first]), strict=True))
    is_text = [not any(map(is_numeric, own)) for own in columns]
    if len(first) == width - 1 and rest and not any(map(is_numeric, first)):
        first = ["", *first]  # R writes no cell over its row names
    has_heading = len(first) == width and _is_heading(first, is_text, bool(rest))
    names = first if has_heading else None
    has_row_names = names is not None and width > 1 and not names[0]
    is_used = [any(own) or bool(names and names[k]) for k, own in enumerate(columns)]
    is_used[0] &= not has_row_names
    used = [k for k in range(width) if is_used[k]] or [0]
    kept = list(range(used[0], used[-1] + 1))
    return Layout(number + has_heading, width, names, kept, is_text, has_row_names)


def _is_title(cells: list[str], following: list[str], width: int, filled: int) -> bool:
    words = [cell for cell in cells if cell]
    if cells[0].startswith("#") or _DECLARED.fullmatch("".join(cells) + ";" * (len(cells) > 1)):
        return len(cells) != width or not any(map(is_numeric, following))
    if is_numeric(words[0]) or words[0].lower() in MISSING:
        return False
    if len(words) < filled and not any(map(is_numeric, following)):
        return True
    return (len(words) == 1 and filled > 2) or len(cells) not in (width, width - 1)


def _is_heading(cells: list[str], is_text: list[bool], has_data: bool) -> bool:
    if not has_data:
        return not any(map(is_numeric, cells)) and len(cells) > 1
    if len(cells) > 2 and [cell for cell in cells if cell] == [
        str(k) for k in range(sum(map(bool, cells)))
    ]:
        return True  # as pandas numbers its columns
    over_numbers = (cell for cell, own in zip(cells, is_text, strict=True) if not own)
    words = [cell for cell in over_numbers if not is_numeric(cell)]
    is_word = [cell.lower().lstrip("+-") not in {*MISSING, "inf", "infinity"} for cell in words]
    return any(is_word) or (all(is_text) and len(cells) > 1)
