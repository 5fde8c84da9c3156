"""Batches of a table, turned into numbers and codes; and those into cells."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.derivations import EXPOSURE, ROW_FACTS, Derivation
from pcdm_ooc.formats.encoding import ERROR, MEAN, ZERO, Encoding
from pcdm_ooc.formats.reading import Request
from pcdm_ooc.formats.spelling import TRUTH
from pcdm_ooc.formats.tables.decimals import FOR_GAPS, FOR_TARGET_GAPS
from pcdm_ooc.formats.tables.levels import FIRST_CODE, Levels, joined_buckets
from pcdm_ooc.formats.tables.roles import Roles
from pcdm_ooc.formats.tables.sheet import RowBatch, Sheet
from pcdm_ooc.formats.text import listed, shown
from pcdm_ooc.machine.jit import exact_helper, kernel
from pcdm_ooc.storage.cells import Cells

_BYTES_A_LEVEL, _FEWEST_LEVELS = 1000, 1 << 16  # its word, its name, and both as JSON
_MOST_LISTED = 100


class Chunk(NamedTuple):
    """Some consecutive rows."""

    numbers: np.ndarray
    """A line for each column of numbers. NaN is a missing value."""
    codes: list[np.ndarray]
    """A table with a line for each row: one for each categorical column, or one if hashed."""
    vectors: Cells

    @property
    def rows(self) -> int:
        return self.numbers.shape[1]


@exact_helper
def _plus(total: float, error: float, value: float) -> tuple[float, float]:
    """Knuth's two-sum."""
    after = total + value
    part = after - total
    return after, error + ((total - (after - part)) + (value - part))


@kernel
def _add_up(numbers: np.ndarray, weights: np.ndarray, sums: np.ndarray, gaps: np.ndarray) -> None:
    """Add to each column's weighted sum, that sum's error, its total weight and its gaps.

    It goes row after row, so that the sums do not depend on how a file was cut into batches.
    """
    for i in range(len(numbers)):
        total, error, weight, count = sums[i, 0], sums[i, 1], sums[i, 2], 0
        for k, value in enumerate(numbers[i]):
            total, error = _plus(total, error, weights[k] * value if value == value else 0.0)
            weight += weights[k] if value == value else 0.0
            count += value != value
        sums[i, 0], sums[i, 1], sums[i, 2], gaps[i] = total, error, weight, gaps[i] + count


class Encoder:
    def __init__(
        self,
        request: Request,
        sheet: Sheet,
        roles: Roles,
        known: Encoding | None,
        missing: str,
        rules: Sequence[Derivation],
    ) -> None:
        self._rules = rules
        self._request, self._known, self._missing = request, known, missing
        self._names = {
            role: [sheet.names[k] for k in columns] for role, columns in vars(roles).items()
        }
        self._hash = known.hash if known else request.choices.hash
        self.vectors = (
            known.vectors
            if known
            else {sheet.names[k]: sheet.vector_length(k) for k in roles.vectors}
        )
        self._levels = [
            Levels(request, name, missing, known) for name in self._names["categorical"]
        ]
        self._truths = [
            sheet.names[k] for k in roles.numbers if sheet.sample[k][0].lower() in TRUTH
        ]
        self._sums = np.zeros((len(roles.numbers), 3))
        self.gaps = np.zeros(len(roles.numbers), np.int64)
        """How many values each column of numbers lacks."""
        self.needs_all_rows = not known and (
            missing == MEAN or bool(self._levels and not self._hash)
        )
        """Before any cell can be given its column and its value."""

    def _numbers(self, batch: RowBatch, roles: Roles, weights: np.ndarray) -> np.ndarray:
        if not roles.numbers:
            return np.empty((0, batch.count))
        advice = FOR_GAPS if self._missing == ERROR else None
        numbers = np.ascontiguousarray(batch.numbers(roles.numbers, advice))
        if self._missing != ERROR:
            _add_up(numbers, np.array(weights), self._sums, self.gaps)
        return numbers

    def _items(self, batch: RowBatch, roles: Roles) -> Cells:
        parts, first = [Cells.empty(0)], len(roles.numbers)
        for k, length in zip(roles.vectors, self.vectors.values(), strict=True):
            cells, is_absent = batch.vectors(k, length)
            if is_absent.any() and self._missing != ZERO:
                where = batch.where(int(is_absent.argmax()), k)
                raise InputError(f"{where}: the vector is missing. {FOR_TARGET_GAPS}, or zero")
            cells.columns[:] += first
            first += length
            parts.append(cells)
        return Cells(*map(np.concatenate, zip(*parts, strict=True)))

    def lack_levels(self, batch: RowBatch, roles: Roles) -> np.ndarray:
        """Return whether each row lacks the level of any categorical column."""
        has_gap = np.zeros(batch.count, bool)
        for levels, k in zip(self._levels, roles.categorical, strict=True):
            has_gap |= levels.gaps(batch.words(k))
        return has_gap

    def chunk(
        self, batch: RowBatch, roles: Roles, weights: np.ndarray, meanwhile: Callable[[], None]
    ) -> Chunk:
        tasks: list[Callable[[], Any]] = [
            functools.partial(self._numbers, batch, roles, weights),
            functools.partial(self._items, batch, roles),
            *(
                functools.partial(levels.codes, batch, k)
                for levels, k in zip(self._levels, roles.categorical, strict=True)
            ),
        ]
        numbers, items, *coded = self._request.thread_pool.map(
            lambda task: task(), tasks, meanwhile=meanwhile
        )
        self._require_room()
        is_hashed = self._hash and coded
        return Chunk(
            numbers,
            [joined_buckets(coded)]
            if is_hashed
            else [column_codes[:, None] for column_codes in coded],
            items,
        )

    def _require_room(self) -> None:
        most = max(self._request.spare_bytes // _BYTES_A_LEVEL, _FEWEST_LEVELS)
        if not self._known and sum(map(len, self._levels)) > most:
            widest = max(self._levels, key=len)
            raise InputError(
                f"{self._request.path}: column {shown(widest.name)} has {len(widest):,} levels so "
                f"far, and --memory has room for only {most:,} in all. Give --hash N, or --drop "
                "the column, or give more"
            )

    def settled(self) -> "Settled":
        """Once all rows have come, if it `needs_all_rows`."""
        names, found = self._names, [column.settled() for column in self._levels]
        means = None
        if self._missing != ERROR and not self._known:
            totals, errors, weights = self._sums.T
            means = ((totals + errors) / np.where(weights > 0, weights, 1.0)).tolist()
            if not all(map(math.isfinite, means)):
                raise InputError(
                    f"{self._request.path}: the sum of a column overflows: scale it down"
                )
        encoding = self._known or Encoding(
            names["numbers"],
            self.vectors,
            {column.name: levels for column, (levels, _) in zip(self._levels, found, strict=True)},
            self._hash,
            self._missing,
            means,
            names["dropped"],
            next(iter(names["sample_weights"]), None),
            next(iter(names["offset"]), None),
            derived=[dataclasses.asdict(r) for r in self._rules if r.kind not in ROW_FACTS],
        )
        if self._hash and not self._known and self._request.hash_spelling != encoding.spelling:
            na_levels = {one.name: sorted(one.na_levels) for one in self._levels if one.na_levels}
            encoding = dataclasses.replace(
                encoding, spelling=self._request.hash_spelling, na_levels=na_levels
            )
        fills = np.array(encoding.means) if self._missing == MEAN else np.zeros(len(self.gaps))
        return Settled(encoding, fills, [] if self._hash else [places for _, places in found])

    def level_counts(self) -> list[np.ndarray]:
        """Of the rows that have each code."""
        return [column.counts[: FIRST_CODE + len(column)] for column in self._levels]

    def treatments(self) -> list[dict[str, str]]:
        """What was done with each column that is not a plain number."""
        lines = dict.fromkeys(self._names["row_names"], "left out, as the names of the rows")
        lines |= dict.fromkeys(self._names["dropped"], "left out")
        lines |= dict.fromkeys(self._names["sample_weights"], "the weights of the rows")
        if not any(rule.kind == EXPOSURE for rule in self._rules):
            lines |= dict.fromkeys(self._names["offset"], "the offsets of the rows")
        lines |= {name: f"a vector of {length:,} columns" for name, length in self.vectors.items()}
        for column in self._levels:
            text = (
                f"hashed into {self._hash:,} shared columns"
                if self._hash
                else f"{len(column):,} level" + "s" * (len(column) != 1)
            )
            way = "as a level" if self._missing == MEAN else "as zeros"
            lines[column.name] = text + f"; {column.missing:,} missing, {way}" * bool(
                column.missing
            )
            lines[column.name] += f"; {column.unseen:,} unseen, as zeros" * bool(column.unseen)
        way, names = "the mean" if self._missing == MEAN else "zero", self._names["numbers"]
        numbers = dict.fromkeys(self._truths, "1 if true, and 0 if false")
        for k in np.flatnonzero(self.gaps).tolist():
            gaps = f"{self.gaps[k]:,} missing, as {way}"
            numbers[names[k]] = f"{numbers[names[k]]}; {gaps}" if names[k] in numbers else gaps
        for rule in self._rules:
            filled = [numbers.pop(name, "") for name in rule.new_numbers][:1]
            earlier = (lines.pop(rule.name, ""), numbers.pop(rule.name, ""))
            parts = *(text for text in earlier if text != "left out"), rule.description, *filled
            lines[rule.name] = "; ".join(filter(None, parts))
        lines |= dict(itertools.islice(numbers.items(), _MOST_LISTED))
        if (more := len(numbers) - _MOST_LISTED) > 0:
            lines[f"({more:,} more)"] = f"likewise, with {self.gaps.sum():,} missing in all"
        return [{"column": name, "became": text} for name, text in lines.items()]

    def note_levels(self) -> dict[str, int]:
        """Return how many rows have a level that the training data lacks, in each such column."""
        for column in self._levels:
            if alike := column.lookalikes():
                cause = f"levels of {shown(column.name)} that differ only in case stay apart"
                self._request.note(f"{cause}: {listed(alike)}")
            if alike := column.spelled_alike():
                cause = f"words of {shown(column.name)} that are equal numbers are one level"
                self._request.note(f"{cause}: {listed(alike)}")
            if not self._known and (both := sorted(column.na_levels & column.gap_words)):
                raise InputError(
                    f"{self._request.path}: {listed(both)} is a level of {shown(column.name)} "
                    "in one part, but missing in a part of text. Give --na-values without it"
                )
            if column.unseen:
                self._request.note(
                    f"column {shown(column.name)} has a level that the training data lacks in "
                    f"{column.unseen:,} rows, such as {listed(column.unseen_examples)}: "
                    "it counts as zero"
                )
        return {column.name: column.unseen for column in self._levels if column.unseen}


class Settled(NamedTuple):
    encoding: Encoding
    fills: np.ndarray
    """What a missing number of each column becomes."""
    places: list[np.ndarray]
    """For each table of codes, unless they are hashed: each code's place among its columns."""

    def cells(self, chunk: Chunk, first_row: int) -> Cells:
        numbers = np.where(np.isnan(chunk.numbers), self.fills[:, None], chunk.numbers)
        columns, rows = np.nonzero(numbers)
        parts, first = [(rows, columns, numbers[columns, rows])], self.encoding.first_level
        parts.append((chunk.vectors.rows, chunk.vectors.columns, chunk.vectors.values))
        for table, codes in enumerate(chunk.codes):
            rows, slots = np.nonzero(codes)
            level_numbers = codes[rows, slots].astype(np.int64)
            level_numbers = (
                self.places[table][level_numbers] if self.places else level_numbers - FIRST_CODE
            )
            parts.append((rows, first + level_numbers, np.ones(len(rows))))
            first += len(self.places[table]) - FIRST_CODE if self.places else 0
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return Cells.of(first_row + rows, columns, values)
