"""The targets of an import, numbers or words, gathered on disk."""

import functools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence, Set
from decimal import Decimal
from typing import BinaryIO

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.spelling import level_of, spelled_alike
from pcdm_ooc.machine.files import reserve
from pcdm_ooc.machine.threads import spans
from pcdm_ooc.storage.cells import Cells

FIRST_MISSING = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "null", "?", "-"])
"""The words that were missing values when levels had their first spelling."""
SHEET_ERRORS = frozenset(
    ["#n/a", "#div/0!", "#ref!", "#value!", "#name?", "#num!", "#null!", "#spill!", "#calc!"]
)
MISSING = FIRST_MISSING | SHEET_ERRORS | {"-nan", "+nan", "-nan(ind)"}
"""The usual words for a missing value, in lower case."""
LARGEST_EXACT = 1 << 53
"""Beyond it, float64 does not hold every whole number."""
MOST_LABELS = 1 << 16
_ROWS_A_PIECE = 1 << 20
_NUMBER = re.compile(r"[-+]?(\d++\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_WHOLE = re.compile(r"([-+]?\d{1,80})(\.0*)?", re.ASCII)


def _looked_up(table: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return table[codes], with NaN for a code that is NaN."""
    return np.append(table, np.nan)[np.nan_to_num(codes, nan=-1).astype(int)]


def _spelled(values: np.ndarray) -> list[str]:
    return ["" if v != v else f"{v:.0f}" if v.is_integer() else repr(v) for v in values.tolist()]


class Targets:
    def __init__(self, spill: BinaryIO, allows_gaps: bool = False) -> None:
        self.allows_gaps = allows_gaps
        """Whether NaN may stand for a missing one, as it may in rows that are only predicted."""
        self._spill, self._skipped, self.count = spill, 0, 0
        self._codes: dict[str, int] = {}
        self.order: np.ndarray | None = None
        """Each row's place among the targets, where that is not its own."""
        self.may_be_codes = True
        """Whether whole numbers that float64 would round may prove to be the codes of classes."""
        self._must_be_exact = False

    def add(self, values: np.ndarray) -> None:
        self._spill.seek(8 * (self.count + self._skipped))
        self._spill.write(np.ascontiguousarray(values, np.float64).data)
        self.count += len(values)

    def add_numbers(
        self,
        values: np.ndarray,
        texts: Callable[[], Sequence[str]] | None = None,
        binary_source: str | None = None,
    ) -> None:
        """Add numbers, keeping long whole ones as words for as long as they may be classes.

        `texts` gives each exactly, or an empty word for a gap. A binary source is never rounded.
        """
        is_long = texts is not None and bool((abs(values) >= LARGEST_EXACT).any())
        if not (is_long or self._codes):
            self.add(values)
            return
        words = texts() if texts and is_long else _spelled(values)
        distinct = set(words) - {""}
        are_whole = all(map(_WHOLE.fullmatch, distinct))
        if binary_source and are_whole and any(Decimal(word) != float(word) for word in distinct):
            self._must_be_exact = True
        self.may_be_codes = self.may_be_codes and are_whole and self.turn_to_words()
        if self.may_be_codes and len(self._codes.keys() | distinct) <= MOST_LABELS:
            self.add(self.codes_of(words, str, {""}))
            return
        if self._must_be_exact:
            raise InputError(f"{binary_source or 'a part'} has targets that float64 would round")
        if self._codes:
            self._rewrite(functools.partial(_looked_up, np.array([*map(float, self._codes)])))
        self._codes, self.may_be_codes = {}, False
        self.add(values)

    def add_words(
        self, words: Sequence[str], where: Callable[[int], str], missing: Set[str] = MISSING
    ) -> None:
        """`where` describes the place of a word, for a message."""
        self.add(self.codes_of(words, where, missing))

    def codes_of(
        self, words: Sequence[str], where: Callable[[int], str], missing: Set[str], advice: str = ""
    ) -> np.ndarray:
        """What is to be added for each of these words."""
        for word in (word for word in dict.fromkeys(words) if word not in self._codes):
            is_sign = word == "-" and ("+" in self._codes or "+" in words)
            if word.strip().lower() in missing and not is_sign:
                if self.allows_gaps:
                    continue
                raise InputError(f"{where(words.index(word))}: the target is missing{advice}")
            if len(self._codes) == MOST_LABELS:
                place = where(words.index(word))
                raise InputError(f"{place}: more labels than the limit of {MOST_LABELS:,}")
            self._codes[word] = len(self._codes)
        return np.array([self._codes.get(word, np.nan) for word in words], np.float64)

    def extend(self, other: "Targets", source: str) -> None:
        """With those of a later part."""
        words, are_numbers = list(other._codes), other._has_only_numbers()
        if self.count and other.count and are_numbers != self._has_only_numbers():
            raise InputError(f"{source} has targets of another kind than the parts before it")
        table = (
            [*map(float, words)] if are_numbers else self.codes_of(words, lambda _: source, set())
        )
        for span in spans(other.count, _ROWS_A_PIECE):
            values = other._read(span)
            if not words:
                self.add_numbers(values, functools.partial(_spelled, values))
            elif are_numbers:
                texts = np.array([*words, ""], object)[np.nan_to_num(values, nan=-1).astype(int)]
                binary_source = source if other._must_be_exact else None
                self.add_numbers(_looked_up(np.array(table), values), texts.tolist, binary_source)
            else:
                self.add(_looked_up(np.array(table), values))

    def _rewrite(self, change: Callable[[np.ndarray], np.ndarray]) -> None:
        for span in spans(self.count, _ROWS_A_PIECE):
            values = change(self._read(span))
            self._spill.seek(8 * (span.start + self._skipped))
            self._spill.write(values.data)

    def turn_to_words(self, spellings: Sequence[str] = ()) -> bool:
        """Make labels of the numbers so far, if they are whole and few enough. Say if they are."""
        if self._codes:
            return True
        numbers = np.empty(0)
        for span in spans(self.count, _ROWS_A_PIECE):
            values = self._read(span)
            numbers = np.union1d(numbers, values[np.isfinite(values)])
            if len(numbers) > MOST_LABELS or (numbers % 1).any() or self._skipped:
                return False
        words = dict(zip(numbers.tolist(), _spelled(numbers), strict=True))
        words |= {float(word): word for word in spellings if float(word) in words}
        self._codes = {word: code for code, word in enumerate(words.values())}
        self._rewrite(lambda part: np.where(np.isnan(part), np.nan, numbers.searchsorted(part)))
        return True

    def add_vector(self, count: int, parts: Iterable[Cells]) -> None:
        """From a matrix of one row or one column."""
        self.make_zeros(count)
        for cells in parts:
            self.add_at(cells.rows + cells.columns, cells.values)

    def make_zeros(self, count: int) -> None:
        self._spill.truncate(8 * count)
        reserve(self._spill.fileno(), 8 * count)  # on a full disk, a mapped hole kills the process
        self.count = count

    def add_at(self, places: np.ndarray, values: np.ndarray) -> None:
        if len(values):
            self._spill.flush()
            np.add.at(np.memmap(self._spill, np.float64), places, values)

    def set_column(self, column: int, width: int, source: "Targets") -> None:
        """Of a table of zeros that is kept row by row."""
        self.make_zeros(source.count * width)
        first = 0
        for values in source.numbers("each of several targets"):
            self.add_at((first + np.arange(len(values))) * width + column, values)
            first += len(values)

    def numbers(self, what: str) -> Iterator[np.ndarray]:
        """Like `settled`, where words will not do."""
        labels, pieces = self.settled(None)
        if labels:
            raise InputError(f"{what} must be a number, not a word such as {labels[0]!r}")
        return pieces

    def _read(self, span: slice) -> np.ndarray:
        self._spill.seek(8 * (span.start + self._skipped))
        return np.frombuffer(self._spill.read(8 * (span.stop - span.start)))

    def drop_heading(self, rows: int) -> str | None:
        """Drop and return a first target that is one too many, if it is unique and could be a name.

        Only the count tells a word above words, or the 0 that pandas writes above a Series.
        """
        if self.count != rows + 1 or self._read(slice(0, 1))[0] != 0:
            return None
        rest = (slice(s.start + 1, s.stop + 1) for s in spans(rows, _ROWS_A_PIECE))
        if not all(self._read(span).all() for span in rest):
            return None
        self._codes.pop(heading := next(iter(self._codes), "0"), None)
        self._skipped, self.count = 1, rows
        return heading

    def leave_out(self, rows: np.ndarray) -> None:
        """Once they have their order."""
        self.order = np.delete(np.arange(self.count) if self.order is None else self.order, rows)
        self.count -= len(rows)

    def clear(self) -> None:
        """Forget all that were added."""
        self._spill.seek(0)
        self._spill.truncate()
        self._codes, self.count = {}, 0

    def lookalikes(self) -> list[str]:
        """The labels that differ from another only in case."""
        levels = set(map(level_of, self._codes))
        counts = Counter(map(str.casefold, levels))
        return sorted(word for word in levels if counts[word.casefold()] > 1)

    def spelled_alike(self) -> list[str]:
        """The labels that are one class with another, as 1.1 is with 1.10."""
        return [] if self._has_only_numbers() else spelled_alike(self._codes)

    def _has_only_numbers(self) -> bool:
        return all(map(_NUMBER.fullmatch, self._codes))

    def _are_long_codes(self) -> bool:
        """Whether the words are whole numbers that float64 would round, and seem to be classes."""
        found = [_WHOLE.fullmatch(word) for word in self._codes]
        exact = {int(whole[1]) for whole in found if whole}
        if not (self.may_be_codes and all(found)) or exact == (rounded := set(map(float, exact))):
            return False
        return self._must_be_exact or len(rounded) < len(exact) or 2 * len(exact) <= self.count

    def _labels_of_words(self, known: list[str]) -> list[str]:
        """Return each word's class, by the training data's spelling or else by its shortest."""
        by_length = sorted(self._codes, key=lambda word: (len(word), word))
        labels, trained = dict[str, str](), set(known)
        for word in [*known, *by_length]:
            labels.setdefault(level_of(word), word)
        return [word if word in trained else labels[level_of(word)] for word in self._codes]

    def settled(self, known: list[str] | None) -> tuple[list[str] | None, Iterator[np.ndarray]]:
        """The words, in the order of their numbers, with `known` ones first; and the targets."""
        if known and all(map(_WHOLE.fullmatch, known)):
            self.turn_to_words()
        labels, numbers = None, np.zeros(len(self._codes) + self._skipped)
        if self._codes and not known and self._has_only_numbers() and not self._are_long_codes():
            numbers[self._skipped :] = [float(word) for word in self._codes]
        elif self._codes:
            classes = self._labels_of_words(known or [])
            labels = [*(known or []), *sorted(set(classes) - set(known or []))]
            places = {word: place for place, word in enumerate(labels)}
            numbers[self._skipped :] = [places[word] for word in classes]
        elif known and not all(np.isnan(piece).all() for piece in self._pieces(numbers)):
            raise InputError("the targets are numbers, but the training data has words")
        return labels or known, self._pieces(numbers)

    def _pieces(self, numbers: np.ndarray) -> Iterator[np.ndarray]:
        ordered = (
            None
            if self.order is None
            else self._read(slice(0, int(self.order.max()) + 1))[self.order]
        )
        for span in spans(self.count, _ROWS_A_PIECE):
            values = self._read(span) if ordered is None else ordered[span]
            values = _looked_up(numbers, values) if self._codes else values
            if (np.isinf(values) if self.allows_gaps else ~np.isfinite(values)).any():
                raise InputError("a target is above 1.8e308")
            yield values
