"""A table's column of targets: numbers, or labels, some of which may look like numbers."""

from collections import Counter
from collections.abc import Callable, Sequence

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.decimals import Decimals
from pcdm_ooc.formats.reading import Request, listed
from pcdm_ooc.formats.table_layout import is_numeric, is_text, is_word
from pcdm_ooc.formats.text import shown

_MOST_NUMBERED_CLASSES = 50


class TargetColumn:
    """A column that starts with a few whole numbers turns to labels at its first word."""

    def __init__(self, request: Request, decimals: Decimals, sample: Sequence[str]) -> None:
        self._request, self._decimals = request, decimals
        self._has_labels = is_text(sample) or request.has_known_labels
        self._counts: Counter[str] | None = Counter()  # None once it cannot be labels
        self._first_word = ""

    def add(self, cells: list[str], where: Callable[[int], str]) -> None:
        if not self._has_labels and self._counts is not None:
            self._look_for_words(self._counts, list(map(str.strip, cells)), where)
        if self._has_labels:
            self._request.targets.add_words(words := list(map(str.strip, cells)), where)
            if self._first_word and self._counts is not None:
                self._counts.update(words)
        else:
            self._request.targets.add(self._decimals.read(cells, where))

    def _look_for_words(
        self, counts: Counter[str], cells: list[str], where: Callable[[int], str]
    ) -> None:
        distinct = dict.fromkeys(cells)
        numbers = counts.keys() | set(filter(is_numeric, distinct))
        are_whole = all(n.isascii() and n.removeprefix("-").isdigit() for n in numbers)
        if len(numbers) > _MOST_NUMBERED_CLASSES or not are_whole:
            self._counts = None
        elif word := next(filter(is_word, distinct), None):
            self._has_labels, self._first_word = True, f"{where(cells.index(word))}: {shown(word)}"
            self._request.targets.turn_to_words(list(counts))
        elif len(numbers) >= len(distinct):
            counts.update(cells)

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
