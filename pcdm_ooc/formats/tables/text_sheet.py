"""CSV, TSV and their kin: a line for each row, with or without a heading."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.account import named_lines
from pcdm_ooc.formats.reading import Empty, Request
from pcdm_ooc.formats.tables.decimals import Decimals
from pcdm_ooc.formats.tables.missing import MissingWords
from pcdm_ooc.formats.tables.records import sample_of
from pcdm_ooc.formats.tables.sheet import NUMBERS, UNKNOWN, WORDS, EmptyRows, RowBatch, Words
from pcdm_ooc.formats.tables.text_layout import (
    SEPARATORS,
    Layout,
    Record,
    find_layout,
    is_comment,
    is_numeric,
    is_row_with_hash,
    is_text,
    is_word,
)
from pcdm_ooc.formats.text import Lines, decode, shown

_CELLS_A_BATCH, _FEWEST_SPACED_ROWS = 1 << 16, 4
_GAP = "<NA>"


class RecordSource(Protocol):
    separator: str
    read_whole: Callable[[Lines], RowBatch | None] | None
    missing: MissingWords

    def __iter__(self) -> Iterator[Any]: ...

    def marked_as_text(self, record: Record) -> list[bool]:
        """Return whether the file marks each cell of one of the first records as text."""

    def require_values(self, columns: list[int]) -> None:
        """Refuse the file if any of these columns has cells that stand in for their values."""


def _is_blank(cells: list[str]) -> bool:
    return not "".join(cells).strip()


def _repeats(cells: list[str], heading: list[str] | None) -> bool:
    if not heading or cells[-1].strip() != heading[-1]:
        return False
    return [cell.strip() for cell in cells] == heading


def _span(record: Record) -> list[int]:
    """Its first line and its last: a quoted cell may hold line breaks."""
    return [record[0] - "".join(record[1]).count("\n"), record[0]]


def _kind_of(column: Sequence[str], missing: MissingWords) -> str:
    if missing.given is not None:  # then NA and its like are words
        column = [cell for cell in column if cell != _GAP and cell not in missing]
        if 2 * sum(map(is_numeric, column)) < len(column):
            return WORDS
    return WORDS if is_text(column) else NUMBERS if any(map(is_numeric, column)) else UNKNOWN


def _layout_of(records: list[Record], request: Request, source: RecordSource) -> Layout:
    """Find the layout with a usual word in the place of each of those of --na-values."""
    if not (given := set(filter(is_word, source.missing.given or ()))):
        return find_layout(records, request, source.marked_as_text)
    plain = [(k, [_GAP if cell in given else cell for cell in cells]) for k, cells in records]
    layout = find_layout(plain, request, source.marked_as_text)
    if not (layout.heading and layout.names):
        return layout
    heading = next(record for record in records if record[0] == layout.heading[0])
    replaced = (cell for cell in heading[1] if cell in given)
    names = [next(replaced, name) if name == _GAP else name for name in layout.names]
    return layout._replace(heading=heading, names=names)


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
        return Words.of([cells[column] for _, cells in self.records], self.decimals.missing)

    def cells(self, column: int) -> Any:
        import pyarrow as pa  # slow to import

        return pa.array([cells[column] for _, cells in self.records], pa.string())

    def words_in(self, row: int) -> list[str]:
        return self.records[row][1]

    def vectors(self, column: int, length: int) -> Any:
        raise InputError(f"{self.where(0, column)}: text cannot hold a vector")

    def take(self, rows: np.ndarray) -> RowBatch:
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
        self._layout = layout = _layout_of(filled, request, source)
        columns, names, self.sample = layout.columns, layout.names, layout.columns
        steps = {after[0] - before[0] for before, after in itertools.pairwise(filled)}
        self._is_double_spaced = steps == {2} and len(filled) > _FEWEST_SPACED_ROWS
        if layout.heading:
            self._require_decoded((layout.heading[0], names or []))
        if not columns[0]:
            raise Empty(f"{request.path} is empty below its heading")
        used = [k for k, column in enumerate(columns) if any(column) or (names and names[k])] or [0]
        self.used, self._empty = used, sorted(set(range(len(columns))) - set(used))
        self.names = names or [str(k + 1 - used[0]) for k in range(len(columns))]
        self.has_names, self.index = bool(names), [0] * (layout.has_empty_corner and used[0] == 0)
        judged = _CELLS_A_BATCH // len(columns) + 5
        self.kinds = [_kind_of(column[:judged], source.missing) for column in columns]
        self._holds_numbers = [self.kinds[k] == NUMBERS for k in range(used[-1] + 1)]
        self.decimals = Decimals(request, source.separator, source.missing)
        for record in filled[len(layout.titles) :]:
            if not self._is_remark(record[1]):
                self._require_decoded(record)
        self._tell()

    def _require_decoded(self, record: Record) -> None:
        if not (text := " ".join(record[1])).isascii():
            decode(text.encode(errors="surrogateescape"), f"{self.path}, line {record[0]}")

    def _is_remark(self, cells: list[str]) -> bool:
        is_marked = cells[0].startswith("#") and is_comment(cells, len(self.names))
        return is_marked and not is_row_with_hash(cells, self._holds_numbers)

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

    def require_values(self, columns: list[int]) -> None:
        self._source.require_values(columns)

    def vector_length(self, column: int) -> int:
        return 0

    def _rows(self, empty_rows: EmptyRows) -> Iterator[Any]:
        """Those of data, some in whole batches. Every other line goes into the account."""
        layout, account, width = self._layout, self._request.account, len(self.names)
        above = max((title[0] for title in [*layout.titles, layout.heading] if title), default=0)
        heading, empty, last = layout.heading, self._empty, 0
        repeated = heading[1] if heading and not all(map(is_numeric, heading[1])) else None
        filled = max(set(range(width)) - set(empty)) + 1
        # In a table of one column, a blank line is how some programs write a missing value.
        fewest_cells = 0 if width == 1 and not self._is_double_spaced else filled
        keeps_gaps, gap, first_waiting = empty_rows is not EmptyRows.NONE, [""] * width, 1
        for record in self._records:
            if not isinstance(record, tuple):
                yield from ((line, gap) for line in range(first_waiting, last + 1))
                last += record.count
                first_waiting = last + 1
                yield record
                continue
            number, cells = record
            is_blank = _is_blank(cells)
            if is_blank and keeps_gaps and number > above and len(cells) >= fewest_cells:
                last = number  # it waits to see if a row follows
                if not cells or empty_rows is EmptyRows.INNER:
                    continue
                yield from ((line, gap) for line in range(first_waiting, number + 1))
            elif number <= above or is_blank or _repeats(cells, repeated) or self._is_remark(cells):
                if not heading or number != heading[0]:
                    account.skip(range(first_waiting, number + 1), number + 1 - first_waiting)
            else:
                self._require_decoded(record)
                if len(cells) != width or empty:
                    self._require_fit(record, filled)
                if number != last + 1 and "joined" not in account.facts:
                    account.facts["joined"] = lines = named_lines([_span(record)])
                    self._request.note(f"quotes make one row of {lines}, and may join later ones")
                if first_waiting <= last:
                    yield from ((line, gap) for line in range(first_waiting, last + 1))
                yield record
            last, first_waiting = number, number + 1
        account.skip(range(first_waiting, last + 1), last + 1 - first_waiting)

    def _require_fit(self, record: Record, filled: int) -> None:
        """Rows may differ in the separators that end them, but in nothing else."""
        number, cells = record
        where = f"{self._request.path}, line {number}"
        if len(cells) < filled or not _is_blank(cells[len(self.names) :]):
            is_remark = not any(is_numeric(cell.strip()) for cell in cells)
            subject = "its one cell does" if len(cells) == 1 else f"its {len(cells):,} cells do"
            raise InputError(
                f"{where}: {subject} not fit the {filled:,} columns of the other lines"
                + ". If it is a remark, delete it or start it with #" * is_remark
            )
        for k in self._empty:
            if k < len(cells) and cells[k].strip():
                raise InputError(f"{where}: {shown(cells[k])} is in a column that is empty above")

    def batches(
        self, wanted: list[int], as_numbers: Callable[[], list[int]], empty_rows: EmptyRows
    ) -> Iterator[RowBatch]:
        def read_whole(lines: Lines) -> RowBatch | None:
            from pcdm_ooc.formats.tables.plain_text import read_plain  # pyarrow is slow to import

            heading = self._layout.heading and self._layout.heading[1]
            shape = self._source.separator, heading, self._empty
            return read_plain(self._request, self, lines, shape, wanted, as_numbers())

        self.require_values(wanted)
        self._source.read_whole = read_whole
        length = _CELLS_A_BATCH // len(self.names) + 1
        rows = self._rows(empty_rows)
        for is_single, run in itertools.groupby(rows, lambda row: isinstance(row, tuple)):
            yield from (
                (_TextBatch(records, self) for records in _lists(run, length)) if is_single else run
            )


def _lists(items: Iterable[Record], length: int) -> Iterator[list[Record]]:
    return iter(lambda: list(itertools.islice(items, length)), [])
