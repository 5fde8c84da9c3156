"""The levels of categorical columns, each of which becomes a column of ones and zeros.

Their order is known only at the end, so rows are first given *codes*, in the order of coming.
"""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.encoding import ERROR, MEAN
from pcdm_ooc.formats.tables.decimals import FOR_GAPS
from pcdm_ooc.formats.tables.sheet import Words
from pcdm_ooc.formats.tables.text_layout import TRUTH
from pcdm_ooc.formats.text import shown
from pcdm_ooc.machine.jit import kernel, unsigned
from pcdm_ooc.machine.pages import read_only

NOTHING, FIRST_CODE = 0, 1
_WHOLE = re.compile(r"(-?\d+)\.0+", re.ASCII)
_NUMBER = re.compile(r"-?\d+(\.\d+)?(e[-+]\d+)?", re.ASCII)
_MOST_REMEMBERED, _EXAMPLES = 1 << 16, 3


def level_of(word: str) -> str:
    """One spelling: programs write 3 as 3.0 beside a gap, true in any case, and é two ways."""
    if whole := _WHOLE.fullmatch(word):
        return whole[1]
    return word.lower() if word.lower() in TRUTH else unicodedata.normalize("NFC", word)


@kernel
def look_up(codes: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(codes)):
        out[k] = table[unsigned(codes[k])]


class Levels:
    """Of one column. They are hashed, or `known` from training data, or else found."""

    def __init__(
        self, name: str, missing: str, known: Sequence[str | None] | None, buckets: int | None
    ) -> None:
        self.name, self._policy, self._buckets = name, missing, buckets
        self._is_known = known is not None
        self._codes = {level: code for code, level in enumerate(known or (), FIRST_CODE)}
        self._spellings: dict[str, int] = {}
        self.counts = np.zeros(FIRST_CODE + len(self._codes), np.int64)
        """Of the rows that have each code, unless it is hashed."""
        self.missing = self.unseen = 0
        self.unseen_examples: list[str] = []

    def __len__(self) -> int:
        return len(self._codes)

    def _code_of(self, level: str | None) -> int:
        if self._buckets:
            text = f"{self.name}={level or ''}".encode(errors="backslashreplace")
            digest = hashlib.blake2b(text, digest_size=8).digest()
            return FIRST_CODE + int.from_bytes(digest, "little") % self._buckets
        if self._is_known:
            return self._codes.get(level, NOTHING)
        return self._codes.setdefault(level, FIRST_CODE + len(self._codes))

    def _new_code(self, words: Words, place: int, where: Callable[[int], str]) -> int:
        word, count = words.words[place], int(words.counts[place])
        if word.lower() in words.missing:
            if self._policy == ERROR:
                cause = (
                    f"{shown(word)} stands for a missing value" if word else "the value is missing"
                )
                raise InputError(f"{where(words.first_row(place))}: {cause}. {FOR_GAPS}")
            self.missing += count
            return self._code_of(None) if self._policy == MEAN else NOTHING
        if (code := self._code_of(level := level_of(word))) == NOTHING:
            self.unseen += count
            if len(self.unseen_examples) < _EXAMPLES and level not in self.unseen_examples:
                self.unseen_examples.append(level)
        elif len(self._spellings) < _MOST_REMEMBERED or (level is word and not self._buckets):
            self._spellings[word] = code
        return code

    def codes(self, words: Words, where: Callable[[int], str]) -> np.ndarray:
        """For each row, in the narrowest type."""
        table = np.array([self._spellings.get(word, NOTHING) for word in words.words])
        for place in np.flatnonzero((table == NOTHING) & (words.counts > 0)).tolist():
            table[place] = self._new_code(words, place, where)
        if not self._buckets:
            if (lacking := FIRST_CODE + len(self) - len(self.counts)) > 0:
                self.counts = np.append(self.counts, np.zeros(lacking + len(self) // 4, np.int64))
            np.add.at(self.counts, table, words.counts)
        table = table.astype(np.min_scalar_type(self._buckets or len(self)))
        look_up(read_only(words.codes), table, codes := np.empty(len(words.codes), table.dtype))
        return codes

    def lookalikes(self) -> list[str]:
        """The levels found that differ from another only in case."""
        words = [] if self._is_known else list(filter(None, self._codes))
        counts = Counter(map(str.casefold, words))
        return sorted(word for word in words if counts[word.casefold()] > 1)

    def settled(self) -> tuple[list[str | None], np.ndarray]:
        """The levels in their order, and each code's place in that, or -1."""
        levels: list[str | None] = list(self._codes)
        if not self._is_known:
            words = sorted(level for level in levels if level is not None)
            if all(map(_NUMBER.fullmatch, words)):
                words.sort(key=float)
            levels = [*words, *[None] * (None in self._codes)]
        places = np.full(FIRST_CODE + len(levels), -1)
        places[[self._codes[level] for level in levels]] = np.arange(len(levels))
        return levels, places


def joined_buckets(codes: list[np.ndarray]) -> np.ndarray:
    """A line for each row, in which a bucket that two of its levels share stands once."""
    table = np.sort(np.column_stack(codes), axis=1)
    table[:, 1:][table[:, 1:] == table[:, :-1]] = NOTHING
    return table
