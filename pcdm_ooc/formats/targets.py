"""The targets of an import, numbers or words, gathered on disk."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import BinaryIO

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.machine.team import spans
from pcdm_ooc.storage.cells import Cells

MISSING = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "null", "?", "-"])
MOST_LABELS = 1 << 16
_ROWS_A_PIECE = 1 << 20
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


class Targets:
    def __init__(self, spill: BinaryIO) -> None:
        self._spill, self._skipped, self.count = spill, 0, 0
        self._codes: dict[str, int] = {}

    def add(self, values: np.ndarray) -> None:
        self._spill.write(np.ascontiguousarray(values, np.float64).data)
        self.count += len(values)

    def add_words(self, words: Sequence[str], where: Callable[[int], str]) -> None:
        """`where` describes the place of a word, for a message."""
        for word in (word for word in dict.fromkeys(words) if word not in self._codes):
            if word.strip().lower() in MISSING:
                raise InputError(f"{where(words.index(word))}: the target is missing")
            if len(self._codes) == MOST_LABELS:
                raise InputError(f"{where(0)}: more labels than the limit of {MOST_LABELS:,}")
            self._codes[word] = len(self._codes)
        self.add(np.array([self._codes[word] for word in words]))

    def add_vector(self, count: int, parts: Iterable[Cells]) -> None:
        """From a matrix of one row or one column."""
        self._spill.truncate(8 * count)
        for cells in (cells for cells in parts if len(cells.values)):
            np.add.at(np.memmap(self._spill, np.float64), cells.rows + cells.columns, cells.values)
        self.count = count

    def _read(self, span: slice) -> np.ndarray:
        self._spill.seek(8 * (span.start + self._skipped))
        return np.frombuffer(self._spill.read(8 * (span.stop - span.start)))

    def drop_heading(self, rows: int) -> None:
        """Over a column of words, only their count tells a heading: one too many, and unique."""
        if self._codes and self.count == rows + 1:
            rest = (slice(s.start + 1, s.stop + 1) for s in spans(rows, _ROWS_A_PIECE))
            if all(self._read(span).all() for span in rest):
                del self._codes[next(iter(self._codes))]
                self._skipped, self.count = 1, rows

    def settled(self, known: list[str] | None) -> tuple[list[str] | None, Iterator[np.ndarray]]:
        """The words, in the order of their numbers, with `known` ones first; and the targets."""
        labels, numbers = None, np.zeros(len(self._codes) + self._skipped)
        if self._codes and not known and all(map(_NUMBER.fullmatch, self._codes)):
            numbers[self._skipped :] = [float(word) for word in self._codes]
        elif self._codes:
            labels = [*(known or []), *sorted(self._codes.keys() - set(known or []))]
            places = {word: place for place, word in enumerate(labels)}
            numbers[self._skipped :] = [places[word] for word in self._codes]
        elif known:
            raise InputError("the targets are numbers, but the training data has words")
        return labels, self._pieces(numbers)

    def _pieces(self, numbers: np.ndarray) -> Iterator[np.ndarray]:
        for span in spans(self.count, _ROWS_A_PIECE):
            values = numbers[self._read(span).astype(int)] if self._codes else self._read(span)
            if not np.isfinite(values).all():
                raise InputError("a target is above 1.8e308")
            yield values
