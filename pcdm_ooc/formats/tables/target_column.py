"""A table's column of targets: numbers, or labels, some of which may look like numbers."""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.reading import Request
from pcdm_ooc.formats.spelling import level_of
from pcdm_ooc.formats.tables.decimals import FOR_TARGET_GAPS
from pcdm_ooc.formats.tables.missing import MissingWords
from pcdm_ooc.formats.tables.sheet import WORDS, RowBatch, Sheet, Words
from pcdm_ooc.formats.tables.text_layout import is_numeric, is_text, is_word
from pcdm_ooc.formats.text import listed, shown

_MOST_NUMBERED_CLASSES = 50
_ANSWERS = {"yes": 1.0, "y": 1.0, "true": 1.0, "no": 0.0, "n": 0.0, "false": 0.0}


def holds_answers(sample: Sequence[str]) -> bool:
    """Return True if a column's first cells are words for yes and no."""
    words = {word.lower() for word in filter(is_word, sample)}
    return bool(words) and words <= _ANSWERS.keys()


def read_answers(batch: RowBatch, column: int, advice: str | None) -> np.ndarray:
    """Return 1 for yes and 0 for no. A missing one is NaN, or is refused with any `advice`."""
    found = batch.words(column).in_use()
    for place, word in enumerate(found.words):
        is_missing = found.missing.is_missing_number(word)
        if word.lower() not in _ANSWERS and (advice or not is_missing):
            cause = (
                f"the target is missing. {advice}"
                if is_missing
                else f"{shown(word)} is neither yes nor no"
            )
            raise InputError(f"{batch.where(found.first_row(place), column)}: {cause}")
    return np.array([_ANSWERS.get(word.lower(), np.nan) for word in found.words])[found.codes]


class TargetColumn:
    """A column that starts with a few whole numbers turns to labels at its first word."""

    def __init__(self, request: Request, sheet: Sheet, column: int) -> None:
        self._request, self._is_typed, sample = request, sheet.is_typed, sheet.sample[column]
        self._has_labels = is_text(sample) or any(map(is_numeric, request.known_labels))
        self._has_labels |= bool(request.known_labels) and not any(map(is_numeric, sample))
        self._has_labels |= sheet.kinds[column] == WORDS and not sheet.is_typed
        self._counts: Counter[str] | None = Counter()  # None once it cannot be labels
        self._first_word = ""
        self._trained = set(request.known_labels if request.choices.na_values is None else ())
        self._has_signs, self._lost_dashes = "+" in sample, False

    @property
    def holds_numbers(self) -> bool:
        """Whether that is certain by now."""
        return self._counts is None and not self._has_labels

    def _is_missing(self, missing: MissingWords, word: str) -> bool:
        """A dash is a missing target, unless it is the class opposite to a plus."""
        if word in self._trained or (word == "-" and self._has_signs and missing.given is None):
            return False
        return missing.is_missing_number(word)

    def _words(self, batch: RowBatch, column: int) -> tuple[Words, list[bool]]:
        """Return the column's words, and whether each is missing."""
        found = batch.words(column).in_use()
        self._has_signs |= "+" in found.words
        if self._has_signs and self._lost_dashes:
            where = batch.where(found.first_row(found.words.index("+")), column)
            raise InputError(
                f"{where}: '+' is a class, but each '-' above was taken as missing. If that is a "
                "class too, give --na-values without it"
            )
        are_missing = [self._is_missing(found.missing, word) for word in found.words]
        self._lost_dashes |= "-" in found.words and are_missing[found.words.index("-")]
        return found, are_missing

    def gaps(self, batch: RowBatch, column: int) -> np.ndarray:
        """Return whether each row lacks its target."""
        if batch.holds_numbers(column):
            return np.isnan(batch.numbers([column], None)[0])
        found, are_missing = self._words(batch, column)
        pointed = batch.decimals.with_points(found.words)
        are_missing = [
            is_missing or (text != word and text in found.missing)
            for is_missing, word, text in zip(are_missing, found.words, pointed, strict=True)
        ]
        return np.array(are_missing, bool)[found.codes]

    def add(self, batch: RowBatch, column: int) -> np.ndarray | None:
        """Keep the rows' targets, and return them if they are numbers."""
        targets = self._request.targets
        advice = None if targets.allows_gaps else FOR_TARGET_GAPS
        if not self._has_labels and batch.holds_numbers(column):
            self._counts = None
            targets.add_numbers(values := batch.numbers([column], advice)[0])
            return values
        found, are_missing = self._words(batch, column)
        words = list(found.words)

        def where(place: int) -> str:
            return batch.where(found.first_row(place), column)

        spelled = batch.decimals.with_points(words)
        texts = ["" if gap else text for text, gap in zip(spelled, are_missing, strict=True)]
        if not self._has_labels and self._counts is not None:
            self._look_for_words(self._counts, texts, where)
        if self._counts is not None and (self._first_word or not self._has_labels):
            for text, count in zip(texts, found.counts.tolist(), strict=True):
                self._counts[text] += count * bool(text)
        if self._has_labels:
            labels = [w if w in self._trained else t for w, t in zip(words, texts, strict=True)]
            targets.add(targets.codes_of(labels, where, {""}, f". {FOR_TARGET_GAPS}")[found.codes])
            return None
        if advice:
            values = batch.decimals.read(words, where, advice)[found.codes]
        else:
            values = batch.decimals.read_with_gaps(words, where)[found.codes]
        source = str(self._request.path) if self._is_typed else None
        targets.add_numbers(values, lambda: [texts[k] for k in found.codes.tolist()], source)
        return values

    def _look_for_words(
        self, counts: Counter[str], words: list[str], where: Callable[[int], str]
    ) -> None:
        numbers = counts.keys() - {""} | set(filter(is_numeric, words))
        digits = (level_of(number).removeprefix("-") for number in numbers)
        if len(numbers) > _MOST_NUMBERED_CLASSES or not all(
            n.isascii() and n.isdigit() for n in digits
        ):
            self._counts = None
        elif word := next(filter(is_word, words), None):
            self._has_labels, self._first_word = True, f"{where(words.index(word))}: {shown(word)}"
            self._request.targets.turn_to_words(list(filter(is_numeric, counts)))

    def finish(self) -> None:
        """Refuse a rare word among numbers, which is more likely a slip than a class."""
        if not (self._first_word and self._counts):
            return
        words = {word: count for word, count in self._counts.items() if is_word(word)}
        are_classes = all(count > 1 and word[0].isalpha() for word, count in words.items())
        is_heading = self._request.is_for_targets and len(words) == 1 == sum(words.values())
        if not are_classes and (2 * sum(words.values()) <= self._counts.total() or is_heading):
            raise InputError(f"{self._first_word} is not a number, though most targets are")
        self._request.note(f"the targets are taken as labels, because of {listed(list(words))}")
