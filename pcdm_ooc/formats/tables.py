"""CSV, TSV and their kin: a line for each row, with or without a heading."""

import csv
import itertools
import re
from collections.abc import Callable, Iterator

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.numbers import BadText, explain_number, read_grid
from pcdm_ooc.formats.reading import Matrix, Request
from pcdm_ooc.formats.table_layout import (
    BLANKS,
    TRUTH,
    Layout,
    Record,
    find_layout,
    find_separator,
    reader,
)
from pcdm_ooc.formats.targets import MISSING
from pcdm_ooc.formats.text import Lines, decode, shown
from pcdm_ooc.storage.cells import Cells

DECIMAL_MARKS = {"point": ".", "comma": ","}
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 1 << 20
_CELLS_A_BATCH = 1 << 16


class Decimals:
    """Reads cells as numbers. Where `1,234` could be two numbers, it refuses to guess."""

    def __init__(self, request: Request, separator: str) -> None:
        self._given = request.decimal and DECIMAL_MARKS[request.decimal]
        self._usual = "," if separator == ";" else "."
        self._first: dict[str, str] = {}
        self._is_settled = False

    def read(self, cells: list[str], where: Callable[[int], str]) -> np.ndarray:
        text = "\n".join(cells) + "\n"
        if self._given:
            text = _without_grouping(text, self._given)
        else:
            self._note_marks(text, cells, where)
        if self._given != ".":
            text = text.replace(",", ".") if not self._given else text.translate(_SWAP)
        if (values := _numbers(text, len(cells))) is not None:
            return values
        plain = text.split("\n") if text.count("\n") == len(cells) else cells
        plain = [TRUTH.get(c.strip().lower(), c.strip().replace("\u2212", "-")) for c in plain]
        if (values := _numbers("\n".join(plain) + "\n", len(cells))) is not None:
            return values
        k = next(k for k, cell in enumerate(plain) if _numbers(cell + "\n", 1) is None)
        if not cells[k].strip():
            raise InputError(f"{where(k)}: the cell is empty. Write 0 if that is meant")
        cause = explain_number(cells[k].encode()).partition(": decimals")[0]
        is_grouped = not self._given and re.fullmatch(r"[-+]?\d[\d.,\s']*", cells[k])
        raise InputError(f"{where(k)}: {cause}" + (f". {_ASK}" if is_grouped else ""))

    def _note_marks(self, text: str, cells: list[str], where: Callable[[int], str]) -> None:
        for mark in (mark for mark in ".," if mark in text):
            if mark not in self._first:
                k = next(k for k, cell in enumerate(cells) if mark in cell)
                if not re.search(r"\d", cells[k]):
                    return  # no number at all, as reading it will say
                self._first[mark] = f"{where(k)}: {shown(cells[k])}"
            if len(self._first) > 1:
                raise InputError(f"{self._first[mark]} is among both commas and points. {_ASK}")
            self._is_settled = (
                self._is_settled
                or mark == self._usual
                or mark in re.sub(rf"(?m)^[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}} *$", "", text)
            )

    def require_settled(self) -> None:
        for example in self._first.values():
            if not self._is_settled:
                raise InputError(f"{example} could have decimals or thousands. {_ASK}")


_ASK = "Give --decimal point or --decimal comma"
_SWAP = str.maketrans(".,", ",.")


def _without_grouping(text: str, mark: str) -> str:
    between = "[" + ("," if mark == "." else ".") + " '\u00a0\u202f]"
    grouped = rf"(?m)^[-+]?[1-9]\d{{0,2}}(?:{between}\d{{3}})+(?!\d)"
    return re.sub(grouped, lambda found: re.sub(between, "", found[0]), text)


def _numbers(text: str, count: int) -> np.ndarray | None:
    """None unless each of so many lines is a number."""
    try:
        values = read_grid(text.encode(), 1)[0].ravel()
    except BadText:
        return None
    return values if len(values) == count and text.count("\n") <= count + 1 else None


def _records(request: Request, text: Iterator[Lines]) -> tuple[Iterator[Record], str]:
    """Those that are not blank, and their separator."""
    lines = (decode(line) + "\n" for part in text for line in part.text.split(b"\n")[:-1])
    sample = _sample(lines, len)
    separator = find_separator(sample, request.is_for_targets)
    every = itertools.chain(sample, lines)
    rows = reader((line.strip() for line in every) if separator == BLANKS else every, separator)

    def records() -> Iterator[Record]:
        try:
            for cells in rows:
                if "".join(cells).strip():
                    yield rows.line_num, cells
        except csv.Error as error:
            cause = f"its quotes or its length are not those of a table ({error})"
            raise InputError(f"{request.path}, line {rows.line_num}: {cause}") from None

    return records(), separator


def _sample(items: Iterator, size_of: Callable) -> list:
    sample, size = [], 0
    for item in itertools.islice(items, _SAMPLE_LINES):
        sample.append(item)
        if (size := size + size_of(item)) > _SAMPLE_CHARACTERS and len(sample) > 4:
            break
    return sample


def _batches(request: Request, records: Iterator[Record], layout: Layout) -> Iterator[list[Record]]:
    ignored = set(range(layout.has_row_names, layout.width)) - set(layout.kept)
    data = (
        record
        for record in records
        if record[0] >= layout.first_line
        and not (record[1][0].startswith("#") and len(record[1]) != layout.width)
    )
    while batch := list(itertools.islice(data, _CELLS_A_BATCH // layout.width + 1)):
        for number, cells in batch:
            if len(cells) != layout.width or any(cells[k].strip() for k in ignored):
                raise InputError(
                    f"{request.path}, line {number}: its {len(cells):,} cells do not fit the "
                    f"{len(layout.kept):,} columns of the other lines"
                )
        yield batch


def read(request: Request, text: Iterator[Lines]) -> Matrix:
    records, separator = _records(request, text)
    if not (sample := _sample(records, lambda record: len(record[1]))):
        raise InputError(f"{request.path} is empty")
    layout = find_layout([(number, [cell.strip() for cell in cells]) for number, cells in sample])
    names = layout.names or [str(k + 1 - layout.kept[0]) for k in range(layout.width)]
    features, decimals = list(layout.kept), Decimals(request, separator)
    is_one_column = request.is_for_targets and len(features) == 1
    place = 0 if is_one_column else request.take_target([names[k] for k in features])
    target = None if place is None else features.pop(place)
    if layout.has_row_names and not request.is_for_targets:
        request.note("the first column has no name, so it is left out as the rows' names")
    if layout.names and all(name.isdigit() for name in layout.names if name):
        request.note(f"line {layout.first_line - 1} counts from 0, so it is taken as the heading")

    def column_cells(batch: list[Record], chosen: list[int]) -> tuple[list[str], Callable]:
        def where(k: int) -> str:
            row, column = divmod(k, len(chosen))
            return f"{request.path}, line {batch[row][0]}, column {shown(names[chosen[column]])}"

        return [cells[k] for _, cells in batch for k in chosen], where

    def parts() -> Iterator[Cells]:
        for batch in _batches(request, itertools.chain(sample, records), layout):
            first_row = matrix.add_rows(len(batch))
            if target is not None:
                cells, where = column_cells(batch, [target])
                if layout.is_text[target] and cells[0].strip().lower() not in MISSING:
                    request.targets.add_words([cell.strip() for cell in cells], where)
                else:
                    request.targets.add(decimals.read(cells, where))
            if features:
                values = decimals.read(*column_cells(batch, features))
                rows, columns = np.divmod(places := np.flatnonzero(values), len(features))
                yield Cells.of(first_row + rows, columns, values[places])
        decimals.require_settled()

    kept_names = layout.names and [names[k] for k in features]
    matrix = Matrix(request.path, "table", 0, len(features), parts(), kept_names)
    return matrix
