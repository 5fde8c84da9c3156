"""CSV, TSV and their kin: a line for each row, with or without a heading."""

import csv
import itertools
import os
import re
from collections.abc import Callable, Iterator

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.account import named_lines
from pcdm_ooc.formats.decimals import Decimals
from pcdm_ooc.formats.reading import Matrix, Request, listed
from pcdm_ooc.formats.row_names import SpilledNames, is_count
from pcdm_ooc.formats.table_layout import (
    BLANKS,
    SEPARATORS,
    Record,
    could_name_rows,
    find_layout,
    find_separator,
    is_comment,
    is_numeric,
    is_text,
    reader,
)
from pcdm_ooc.formats.target_column import TargetColumn
from pcdm_ooc.formats.text import Lines, decode, shown
from pcdm_ooc.storage.cells import Cells

_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 1 << 20
_CELLS_A_BATCH = 1 << 16
_LEAST_ROWS_OF_A_COUNT = 5
_IDENTIFIER = re.compile(r"(.*[ _.])?id|index|unnamed: \d+", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand )?totals?|sum|mean|average", re.IGNORECASE)


def _records(request: Request, text: Iterator[Lines]) -> tuple[Iterator[Record], str]:
    """Blank ones too, and their separator."""
    lines = (decode(line) + "\n" for part in text for line in part.text.split(b"\n")[:-1])
    sample = _sample(lines, lambda line: len(line.strip()))
    separator = find_separator(sample, request.is_for_targets)
    every = itertools.chain(sample, lines)
    rows = reader((line.strip() for line in every) if separator == BLANKS else every, separator)

    def records() -> Iterator[Record]:
        last = 0
        try:
            for cells in rows:
                yield (last := rows.line_num), cells
        except csv.Error as error:
            cause = f"its quotes or its length are not those of a table ({error})"
            raise InputError(f"{request.path}, line {last + 1}: {cause}") from None

    return records(), separator


def _sample(items: Iterator, size_of: Callable) -> list:
    """Some first items. Blank ones, of size 0, do not count."""
    sample, count, size = [], 0, 0
    for item in items:
        sample.append(item)
        own = size_of(item)
        count, size = count + (own > 0), size + own + 1
        if count == _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and not 0 < count < 5):
            break
    return sample


def _is_blank(cells: list[str]) -> bool:
    return not "".join(cells).strip()


def _span(record: Record) -> list[int]:
    """Its first line and its last: a quoted cell may hold line breaks."""
    return [record[0] - "".join(record[1]).count("\n"), record[0]]


class _Table:
    """Each column is a target, the events, a feature or the row names, or else left out."""

    def __init__(self, request: Request, text: Iterator[Lines]) -> None:
        records, self._separator = _records(request, text)
        sample = _sample(records, lambda record: 0 if _is_blank(record[1]) else len(record[1]))
        self._request, self._records = request, itertools.chain(sample, records)
        filled = [
            (k, [cell.strip() for cell in cells]) for k, cells in sample if not _is_blank(cells)
        ]
        if all(is_comment(cells, 0) and not any(map(is_numeric, cells)) for _, cells in filled):
            raise InputError(f"{request.path} is empty" + ", but for comments" * bool(filled))
        self._layout = layout = find_layout(filled, request)
        columns, names = layout.columns, layout.names
        if not columns[0]:
            raise InputError(f"{request.path} is empty below its heading")
        used = [k for k, own in enumerate(columns) if any(own) or (names and names[k])] or [0]
        self._empty = sorted(set(range(len(columns))) - set(used))
        self._names = names or [str(k + 1 - used[0]) for k in range(len(columns))]
        self._choose_columns(used)
        self._tell(used)
        kept_names = names and [names[k] for k in self._features]
        self.matrix = Matrix(
            request.path, "table", 0, len(self._features), self._cells(), kept_names
        )
        self._spilled = None
        if self._row_names is not None and request.wants_row_names:
            spill = request.stack.enter_context(open(request.scratch / "row names", "w+"))  # noqa: SIM115
            self.matrix.row_names = self._spilled = SpilledNames(spill)

    def _choose_columns(self, used: list[int]) -> None:
        request, layout, names = self._request, self._layout, self._names
        self._row_names = 0 if layout.has_empty_corner and used[0] == 0 else None
        features = [k for k in used if k != self._row_names]
        self._target = None if request.is_for_targets else self._take_target(features)
        self._more_targets = [features[place] for place in request.more_places]
        features = [k for k in features if k not in (self._target, *self._more_targets)]
        place = request.take_event([names[k] for k in features])
        self._events = [] if place is None else [features.pop(place)]
        known = set(request.known_names or []) if layout.names else set()
        first = layout.columns[used[0]]
        is_for_labels = request.is_for_targets and is_text(layout.columns[used[-1]])
        if (
            self._row_names is None
            and features[:1] == used[:1]
            and len(features) > 1
            and names[used[0]] not in known
            and (could_name_rows(first) or (is_for_labels and is_count(first)))
        ):
            self._row_names = features.pop(0)
        if request.is_for_targets and len(features) == 1:
            self._target = features.pop()
        if known and known < {names[k] for k in features}:
            unused = [names[k] for k in features if names[k] not in known]
            request.note(f"columns that the training data lacks are left out: {listed(unused)}")
            features = [k for k in features if names[k] in known]
        self._features = features

    def _take_target(self, features: list[int]) -> int | None:
        request, names = self._request, [self._names[k] for k in features]
        numbers = [str(k + 1) for k in range(len(names))]
        is_by_number = request.target in numbers and not os.path.exists(request.target or "")
        if is_by_number and not any(map(str.isdigit, names)):
            request.target, request.found_target = (
                None,
                names[place := int(request.target or 0) - 1],
            )
            return features[place]
        found = request.take_target(names)
        return None if found is None else features[found]

    def _tell(self, used: list[int]) -> None:
        request, layout = self._request, self._layout
        request.account.facts |= {
            "separator": SEPARATORS[self._separator] if len(self._names) > 1 else "none",
            "heading": named_lines([_span(layout.heading)]) if layout.heading else "none",
            "row_names": "none" if self._row_names is None else f"column {self._row_names + 1}",
        }
        for number, cells in layout.titles:
            if not is_comment(cells, 0):
                title = shown(self._separator.join(cells).strip(self._separator))
                request.note(f"line {number} is skipped as a title: {title}")
        if self._row_names is not None and not request.is_for_targets:
            example = shown(layout.columns[self._row_names][0])
            request.note(f"the first column is left out as the rows' names, such as {example}")
        if inner := [str(k + 1) for k in self._empty if k < used[-1]]:
            request.note(f"columns without a name or a value are left out: {', '.join(inner)}")
        for k in self._features:
            name, column = self._names[k], layout.columns[k]
            is_counting = len(column) >= _LEAST_ROWS_OF_A_COUNT and is_count(column)
            is_identifier = _IDENTIFIER.fullmatch(name) and len(set(column)) == len(column)
            if (is_counting or is_identifier) and is_numeric(column[0]) and not request.known_names:
                request.note(
                    f"column {shown(name)} is a feature, but seems only to number the rows"
                )
        for k in self._features if self._target is None else [self._target, *self._features]:
            if len(layout.columns[k]) > 1 and not any(layout.columns[k]):
                raise InputError(
                    f"{request.path}: column {shown(self._names[k])} is empty in all of the first "
                    f"{len(layout.columns[k]):,} rows. Fill it in, or remove it"
                )

    def _rows(self) -> Iterator[Record]:
        """Those of data. Every other line goes into the account."""
        layout, account, width = self._layout, self._request.account, len(self._names)
        above = max((own[0] for own in [*layout.titles, layout.heading] if own), default=0)
        heading, empty, last = layout.heading, self._empty, 0
        repeated = heading[1] if heading and not all(map(is_numeric, heading[1])) else None
        filled = max(set(range(width)) - set(empty)) + 1
        for record in self._records:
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
        if len(cells) < filled or not _is_blank(cells[len(self._names) :]):
            is_remark = not any(is_numeric(cell.strip()) for cell in cells)
            own = "its one cell does" if len(cells) == 1 else f"its {len(cells):,} cells do"
            raise InputError(
                f"{where}: {own} not fit the {filled:,} columns of the other lines"
                + ". If it is a remark, delete it or start it with #" * is_remark
            )
        for k in self._empty:
            if k < len(cells) and cells[k].strip():
                raise InputError(f"{where}: {shown(cells[k])} is in a column that is empty above")

    def _picked(self, batch: list[Record], chosen: list[int]) -> tuple[list[str], Callable]:
        """The cells of some columns, row by row, and a way to describe each one's place."""

        def where(k: int) -> str:
            row, column = divmod(k, len(chosen))
            name = shown(self._names[chosen[column]])
            return f"{self._request.path}, line {batch[row][0]}, column {name}"

        return [cells[k] for _, cells in batch for k in chosen], where

    def _cells(self) -> Iterator[Cells]:
        request, rows, features = self._request, self._rows(), self._features
        decimals, target = Decimals(request, self._separator), self._target
        targets = TargetColumn(request, decimals, self._layout.columns[target or 0])
        last: Record | None = None
        while batch := list(itertools.islice(rows, _CELLS_A_BATCH // len(self._names) + 1)):
            first_row, last = self.matrix.add_rows(len(batch)), batch[-1]
            if self._spilled and self._row_names is not None:
                self._spilled.add([cells[self._row_names].strip() for _, cells in batch])
            if target is not None:
                targets.add(*self._picked(batch, [target]))
            for own, chosen in (
                (request.more_targets, self._more_targets),
                (request.events, self._events),
            ):
                if chosen:
                    own.add(decimals.read(*self._picked(batch, chosen)))
            if features:
                values = decimals.read(*self._picked(batch, features))
                own_rows, columns = np.divmod(places := np.flatnonzero(values), len(features))
                yield Cells.of(first_row + own_rows, columns, values[places])
        decimals.require_settled()
        targets.finish()
        if last and _SUMMARY.fullmatch(name := last[1][self._row_names or 0].strip()):
            request.note(f"line {last[0]} is taken as data, though it is named {shown(name)}")


def read(request: Request, text: Iterator[Lines]) -> Matrix:
    return _Table(request, text).matrix
