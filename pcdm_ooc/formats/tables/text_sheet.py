"""CSV, TSV and their kin: a line for each row, with or without a heading."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.account import named_lines
from pcdm_ooc.formats.reading import Empty, Request
from pcdm_ooc.formats.tables.decimals import Decimals
from pcdm_ooc.formats.tables.records import sample_of
from pcdm_ooc.formats.tables.sheet import NUMBERS, UNKNOWN, WORDS, Batch, Words
from pcdm_ooc.formats.tables.text_layout import (
    SEPARATORS,
    Record,
    find_layout,
    is_comment,
    is_numeric,
    is_text,
)
from pcdm_ooc.formats.text import Lines, shown

_CELLS_A_BATCH = 1 << 16


class RecordSource(Protocol):
    separator: str
    read_whole: Callable[[Lines], Batch | None] | None

    def __iter__(self) -> Iterator[Any]: ...


def _is_blank(cells: list[str]) -> bool:
    return not "".join(cells).strip()


def _span(record: Record) -> list[int]:
    """Its first line and its last: a quoted cell may hold line breaks."""
    return [record[0] - "".join(record[1]).count("\n"), record[0]]


@dataclasses.dataclass
class _TextBatch:
    records: list[Record]
    sheet: "TextSheet"

    def __post_init__(self) -> None:
        self.count, self.decimals = len(self.records), self.sheet.decimals

    def where(self, row: int, column: int) -> str:
        sheet = self.sheet
        return f"{sheet.path}, line {self.records[row][0]}, column {shown(sheet.names[column])}"

    def holds_numbers(self, column: int) -> bool:
        return False

    def numbers(self, columns: list[int], advice: str | None) -> np.ndarray:
        def where(k: int) -> str:
            return self.where(k // len(columns), columns[k % len(columns)])

        cells, decimals = [cells[k] for _, cells in self.records for k in columns], self.decimals
        if advice is None:
            return decimals.read_with_gaps(cells, where).reshape(self.count, -1).T
        return decimals.read(cells, where, advice).reshape(self.count, -1).T

    def words(self, column: int) -> Words:
        return Words.of([cells[column] for _, cells in self.records])

    def vectors(self, column: int, length: int) -> Any:
        raise InputError(f"{self.where(0, column)}: text cannot hold a vector")

    def take(self, rows: np.ndarray) -> Batch:
        return _TextBatch([self.records[row] for row in rows.tolist()], self.sheet)


class TextSheet:
    is_typed, fraction_read = False, 0.0

    def __init__(self, request: Request, source: RecordSource, format: str = "table") -> None:
        self._request, self._source, self.path, self.format = request, source, request.path, format
        records = iter(source)
        sample = sample_of(records, lambda record: 0 if _is_blank(record[1]) else len(record[1]))
        self._records = itertools.chain(sample, records)
        filled = [
            (k, [cell.strip() for cell in cells]) for k, cells in sample if not _is_blank(cells)
        ]
        if all(is_comment(cells, 0) and not any(map(is_numeric, cells)) for _, cells in filled):
            raise Empty(f"{request.path} is empty" + ", but for comments" * bool(filled))
        self._layout = layout = find_layout(filled, request)
        columns, names, self.sample = layout.columns, layout.names, layout.columns
        if not columns[0]:
            raise Empty(f"{request.path} is empty below its heading")
        used = [k for k, own in enumerate(columns) if any(own) or (names and names[k])] or [0]
        self.used, self._empty = used, sorted(set(range(len(columns))) - set(used))
        self.names = names or [str(k + 1 - used[0]) for k in range(len(columns))]
        self.has_names, self.index = bool(names), [0] * (layout.has_empty_corner and used[0] == 0)
        self.kinds = [
            WORDS if is_text(own) else NUMBERS if any(map(is_numeric, own)) else UNKNOWN
            for own in (column[: _CELLS_A_BATCH // len(columns) + 5] for column in columns)
        ]
        self.decimals = Decimals(request, source.separator)
        self._tell()

    def _tell(self) -> None:
        request, layout, separator = self._request, self._layout, self._source.separator
        if self.format == "table":
            request.account.facts["separator"] = SEPARATORS[separator] if self.names[1:] else "none"
        heading = named_lines([_span(layout.heading)]) if layout.heading else "none"
        request.account.facts["heading"] = heading
        for number, cells in layout.titles:
            if not is_comment(cells, 0):
                title = shown(separator.join(cells).strip(separator))
                request.note(f"line {number} is skipped as a title: {title}")
        if inner := [str(k + 1) for k in self._empty if k < self.used[-1]]:
            request.note(f"columns without a name or a value are left out: {', '.join(inner)}")

    def vector_length(self, column: int) -> int:
        return 0

    def _rows(self) -> Iterator[Any]:
        """Those of data, some in whole batches. Every other line goes into the account."""
        layout, account, width = self._layout, self._request.account, len(self.names)
        above = max((own[0] for own in [*layout.titles, layout.heading] if own), default=0)
        heading, empty, last = layout.heading, self._empty, 0
        repeated = heading[1] if heading and not all(map(is_numeric, heading[1])) else None
        filled = max(set(range(width)) - set(empty)) + 1
        for record in self._records:
            if not isinstance(record, tuple):
                last += record.count
                yield record
                continue
            number, cells = record
            if (
                number <= above
                or _is_blank(cells)
                or cells == repeated
                or (cells[0].startswith("#") and is_comment(cells, width))
            ):
                if not heading or number != heading[0]:
                    account.skip(range(last + 1, number + 1), number - last)
            else:
                if len(cells) != width or empty:
                    self._require_fit(record, filled)
                if number != last + 1 and "joined" not in account.facts:
                    account.facts["joined"] = lines = named_lines([_span(record)])
                    self._request.note(f"quotes make one row of {lines}, and may join later ones")
                yield record
            last = number

    def _require_fit(self, record: Record, filled: int) -> None:
        """Rows may differ in the separators that end them, but in nothing else."""
        number, cells = record
        where = f"{self._request.path}, line {number}"
        if len(cells) < filled or not _is_blank(cells[len(self.names) :]):
            is_remark = not any(is_numeric(cell.strip()) for cell in cells)
            own = "its one cell does" if len(cells) == 1 else f"its {len(cells):,} cells do"
            raise InputError(
                f"{where}: {own} not fit the {filled:,} columns of the other lines"
                + ". If it is a remark, delete it or start it with #" * is_remark
            )
        for k in self._empty:
            if k < len(cells) and cells[k].strip():
                raise InputError(f"{where}: {shown(cells[k])} is in a column that is empty above")

    def batches(self, wanted: list[int], as_numbers: Callable[[], list[int]]) -> Iterator[Batch]:
        def read_whole(lines: Lines) -> Batch | None:
            from pcdm_ooc.formats.tables.plain_text import read_plain  # pyarrow is slow to import

            heading = self._layout.heading and self._layout.heading[1]
            shape = self._source.separator, heading, self._empty
            return read_plain(self._request, self, lines, shape, wanted, as_numbers())

        self._source.read_whole = read_whole
        length = _CELLS_A_BATCH // len(self.names) + 1
        for is_single, run in itertools.groupby(self._rows(), lambda own: isinstance(own, tuple)):
            yield from (_TextBatch(own, self) for own in _lists(run, length)) if is_single else run


def _lists(items: Iterable[Record], length: int) -> Iterator[list[Record]]:
    return iter(lambda: list(itertools.islice(items, length)), [])
