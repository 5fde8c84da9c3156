"""A sheet with derived columns after its own, which the rest of an import treats as any others."""

import threading
import zlib
from collections.abc import Callable, Iterator, Sequence, Set
from typing import Any

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.derivations import (
    CROSS,
    EXPOSURE,
    GROUP,
    SPLINE,
    STRATA,
    Derivation,
    crossed,
)
from pcdm_ooc.formats.spelling import level_of
from pcdm_ooc.formats.tables import dates
from pcdm_ooc.formats.tables.missing import ONLY_EMPTY
from pcdm_ooc.formats.tables.sheet import NUMBERS, WORDS, EmptyRows, RowBatch, Sheet, Words
from pcdm_ooc.formats.text import listed, shown
from pcdm_ooc.machine.threads import spans
from pcdm_ooc.storage.survival import stratum_number

_WIDENING = 3  # a batch may have so many times the cells that its sheet chose for it
_HOURS = 24


def _words(codes: np.ndarray, words: list[str]) -> Words:
    counts = np.bincount(codes, minlength=len(words))
    return Words(codes.astype(np.int32), words, counts, ONLY_EMPTY)


class DerivedBatch:
    """Some rows, whose derived columns are computed when they are asked for."""

    def __init__(self, batch: RowBatch, sheet: "DerivedSheet") -> None:
        self._batch, self._sheet = batch, sheet
        self._lock, self._instants = threading.Lock(), dict[int, np.ndarray]()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._batch, name)

    def where(self, row: int, column: int) -> str:
        if column not in self._sheet.rules:
            return self._batch.where(row, column)
        place = self._batch.where(row, self._sheet.sources_of([column])[0])
        return f"{place}, for {shown(self._sheet.names[column])}"

    def take(self, rows: np.ndarray) -> Any:
        return DerivedBatch(self._batch.take(rows), self._sheet)

    def numbers(self, columns: list[int], advice: str | None) -> np.ndarray:
        rules = self._sheet.rules
        own = [place for place, k in enumerate(columns) if k not in rules]
        if len(own) == len(columns):
            return self._batch.numbers(columns, advice)
        table, made = np.empty((len(columns), self.count)), dict[int, np.ndarray]()
        if own:
            table[own] = self._batch.numbers([columns[place] for place in own], advice)
        for place, k in enumerate(columns):
            if k in rules:
                rule, first = rules[k]
                if first not in made:
                    made[first] = self._new_numbers(rule, advice)
                table[place] = made[first][k - first]
        return table

    def _new_numbers(self, rule: Derivation, advice: str | None) -> np.ndarray:
        """Return a line for each. All are NaN in a row that lacks a number or a date."""
        places = self._sheet.places_of(rule.sources)
        if rule.kind == GROUP:
            words = self._levels(places[0])
            hashes = (zlib.crc32(word.encode(errors="backslashreplace")) for word in words.words)
            return np.fromiter(hashes, float)[words.codes][None]
        if rule.kind == STRATA:
            words = self.crossed_words(rule) if places[1:] else self._levels(places[0])
            numbers = [stratum_number(w) if w else np.nan for w in words.words]
            strata = np.array(numbers)[words.codes]
            if advice is not None:
                self._require(~np.isnan(strata), places[0], f"the stratum is missing. {advice}")
            return strata[None]
        if not rule.numbers:
            days = dates.days_of(self._instants_in(places[0], rule))
            if advice is not None:
                self._require(~np.isnan(days), places[0], f"the date is missing. {advice}")
            return days[None]
        values = self.numbers(places[: len(rule.numbers)], advice)
        if rule.kind == SPLINE:
            return np.asarray(rule.basis()(values[0].clip(rule.knots[0], rule.knots[-1])).T)
        if rule.kind == EXPOSURE:
            self._require(~(values[0] <= 0), places[0], "an exposure must be above 0")
            return np.log(values)
        with np.errstate(over="ignore"):
            product = values.prod(axis=0)
        self._require(~np.isinf(product), places[0], f"the product {shown(rule.name)} overflows")
        if not rule.words:
            return product[None]
        words, known = self.crossed_words(rule), {w: k for k, w in enumerate(rule.levels)}
        slots = np.array([known.get(word, -1) for word in words.words])[words.codes]
        return np.asarray((np.arange(len(known))[:, None] == slots) * product)

    def _require(self, is_right: np.ndarray, column: int, cause: str) -> None:
        if not is_right.all():
            raise InputError(f"{self.where(int(is_right.argmin()), column)}: {cause}")

    def _instants_in(self, column: int, rule: Derivation) -> np.ndarray:
        with self._lock:  # each of a date's parts is asked for by another thread
            if column not in self._instants:
                self._instants[column] = dates.instants(self._batch, column, rule.date_format)
            return self._instants[column]

    def words(self, column: int) -> Words:
        if column not in self._sheet.rules:
            return self._batch.words(column)
        rule, first = self._sheet.rules[column]
        if rule.kind == CROSS:
            return self.crossed_words(rule)
        times = self._instants_in(self._sheet.places[rule.name], rule)
        codes = dates.parts_of(times)[column - first - len(rule.new_numbers)]
        return _words(np.where(np.isnat(times), _HOURS, codes), [*map(str, range(_HOURS)), ""])

    def _levels(self, column: int) -> Words:
        """Return a column's words as levels are spelt, with nothing for a missing one."""
        words, trained = self.words(column).in_use(), self._sheet.trained_levels
        texts = words.as_text or self.decimals.with_points(words.words)
        pairs = zip(words.words, texts, strict=True)
        levels = [
            "" if word in words.missing and word not in trained else level_of(text)
            for word, text in pairs
        ]
        return words._replace(words=levels)

    def crossed_words(self, rule: Derivation) -> Words:
        """Return the levels of a cross's categories. One is missing if any of its parts is."""
        codes, levels = np.zeros(self.count, np.int64), [tuple[str, ...]()]
        for name in rule.words:
            words = self._levels(self._sheet.places[name])
            pairs, codes = _renumbered(codes * len(words.words) + words.codes)
            places = (divmod(pair, len(words.words)) for pair in pairs.tolist())
            levels = [(*levels[earlier], words.words[latest]) for earlier, latest in places]
        return _words(codes, [crossed(parts) if all(parts) else "" for parts in levels])


def _renumbered(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct keys and each one's place among them, by hashing rather than sorting."""
    import pyarrow as pa  # slow to import

    coded = pa.array(keys).dictionary_encode()
    return coded.dictionary.to_numpy(), coded.indices.to_numpy().astype(np.int64)


class DerivedSheet:
    """It is the sheet in all else."""

    def __init__(
        self,
        sheet: Sheet,
        derivations: Sequence[Derivation],
        names: Sequence[str] | None = None,
        trained_levels: Set[str] = frozenset(),
    ) -> None:
        """A part without a heading is given the first one's `names`.

        A word among the `trained_levels` is never missing.
        """
        self._sheet, self.derivations, self.trained_levels = sheet, derivations, trained_levels
        if sheet.has_names or names is None:
            names = [sheet.names[k] for k in sheet.used]
        self.places = dict(zip(names, sheet.used, strict=False))
        self.names, self.kinds = list(sheet.names), list(sheet.kinds)
        self.rules: dict[int, tuple[Derivation, int]] = {}
        """For each derived column: its rule, and the place of that rule's first column."""
        for rule in derivations:
            self.places_of(rule.sources)
            if taken := [name for name in rule.new_columns if name in self.places]:
                raise InputError(f"{sheet.path} already has a column named {listed(taken)}")
            new = dict(enumerate(rule.new_columns, len(self.names)))
            self.places |= {name: k for k, name in new.items()}
            self.rules |= dict.fromkeys(new, (rule, len(self.names)))
            self.names += new.values()
            self.kinds += [NUMBERS] * len(rule.new_numbers) + [WORDS] * len(rule.new_categories)
        self.used = [*sheet.used, *self.rules]
        self.sample = [*sheet.sample, *[["0"] * len(sheet.sample[0])] * len(self.rules)]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._sheet, name)

    def places_of(self, names: list[str]) -> list[int]:
        """Return the places of these columns, or refuse a sheet that lacks any."""
        if absent := [name for name in names if name not in self.places]:
            raise InputError(f"{self.path} lacks columns of the training data: {listed(absent)}")
        return [self.places[name] for name in names]

    def sources_of(self, columns: list[int], numbers_only: bool = False) -> list[int]:
        """Return the file's own columns that these are, or are made from."""
        found = []
        for k in columns:
            if k not in self.rules:
                found.append(k)
                continue
            rule = self.rules[k][0]
            names = rule.numbers if numbers_only else rule.sources
            found += self.sources_of(self.places_of(names), numbers_only)
        return list(dict.fromkeys(found))

    def batches(
        self, wanted: list[int], as_numbers: Callable[[], list[int]], empty_rows: EmptyRows
    ) -> Iterator[Any]:
        def own_numbers() -> list[int]:
            return self.sources_of(as_numbers(), numbers_only=True)

        pieces = -(-len(self.names) // (_WIDENING * len(self._sheet.names)))
        for batch in self._sheet.batches(self.sources_of(wanted), own_numbers, empty_rows):
            for span in spans(batch.count, -(-batch.count // pieces)):
                piece = batch.take(np.arange(span.start, span.stop)) if pieces > 1 else batch
                yield DerivedBatch(piece, self)
