"""Small sets of rows and of columns, which tell a scan the few columns that may now matter.

A set may seem to hold more than it was given, which only costs some columns an exact product.
"""

import math
import threading
from typing import Any, NamedTuple

import numpy as np

from pcdm_ooc.machine import pages
from pcdm_ooc.machine.intrinsics import multiply_high, prefetch_far
from pcdm_ooc.machine.jit import kernel, with_kernel_methods
from pcdm_ooc.matrices import Matrix
from pcdm_ooc.matrices.products import CACHED_ROWS, ENTRIES_AHEAD, ONE
from pcdm_ooc.solvers.costs import CACHED_ITEMS

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # the multiplier of Fibonacci hashing
_BIT, _WORD_SHIFT = np.uint64(63), np.uint64(6)  # of a row's number, in words of 64 bits
_BLOOM_SHIFTS = tuple(np.uint64(shift) for shift in (8, 14, 20, 26))
# With k rows in a word, about k ** 2 / 5000 of the others seem marked. This holds the columns that
# are taken for nothing to 2%, once it is divided by the root of their length.
_ROWS_A_WORD, _MOST_ROWS_A_WORD = 10.0, 2.0


@with_kernel_methods
class Bitmap(NamedTuple):
    """A bit for each row."""

    words: np.ndarray

    def word_of(self, row: Any) -> Any:
        return np.uint64(row) >> _WORD_SHIFT

    def bits_of(self, row: Any) -> Any:
        return ONE << (np.uint64(row) & _BIT)


@with_kernel_methods
class Bloom(NamedTuple):
    """A Bloom filter, whose four bits for a row lie in one word."""

    words: np.ndarray

    def word_of(self, row: Any) -> Any:
        return multiply_high(np.uint64(row) * _GOLDEN, len(self.words))

    def bits_of(self, row: Any) -> Any:
        hashed, (a, b, c, d) = np.uint64(row) * _GOLDEN, _BLOOM_SHIFTS
        low = ONE << (hashed >> a & _BIT) | ONE << (hashed >> b & _BIT)
        return low | ONE << (hashed >> c & _BIT) | ONE << (hashed >> d & _BIT)


Marks = Bitmap | Bloom


@kernel
def _mark(marks: Marks, rows: np.ndarray) -> None:
    for row in rows:
        marks.words[marks.word_of(row)] |= marks.bits_of(row)


def marks_of(marked: list[np.ndarray], rows: int, mean_length: float) -> Marks:
    """Return the set, for columns of that mean length. It takes at most a bit for each row."""
    load = min(_ROWS_A_WORD / math.sqrt(mean_length + 1), _MOST_ROWS_A_WORD)
    exact, hashed = rows // 64 + 1, int(sum(map(len, marked)) / load) + 1
    kind, words = (Bloom, hashed) if exact > max(2 * hashed, CACHED_ROWS) else (Bitmap, exact)
    marks = kind(pages.zeros(words, np.uint64))
    for numbers in marked:
        _mark(marks, numbers)
    return marks


@kernel
def find_marked_columns(columns: Matrix, marks: Marks, out: np.ndarray) -> None:
    """Find whether each column may have an entry in a marked row."""
    words = marks.words
    for i in range(len(out)):
        found, start, stop = False, columns.start_of(i), columns.stop_of(i)
        if 2 * len(words) > CACHED_ITEMS:
            last = columns.stop_of(len(out) - 1) - ONE
            for k in range(start, stop):
                coming = columns.row_of(min(k + ENTRIES_AHEAD, last), start)
                prefetch_far(words, marks.word_of(coming))
        for k in range(start, stop):
            row = columns.row_of(k, start)
            found |= marks.bits_of(row) & ~words[marks.word_of(row)] == 0
        out[i] = found


class Suspects:
    """A set of columns, in at most a bit for each row. It may take other columns for them too."""

    def __init__(self, cols: int, rows: int) -> None:
        self._bits, self._lock = pages.zeros(min(cols, rows) // 8 + 1, np.uint8), threading.Lock()
        self.share = 0.0
        """About the share of the columns that it holds, or of their entries if that is more."""

    def add(self, numbers: np.ndarray, share_of_entries: float = 0.0) -> None:
        """Add the numbered columns. Any thread may."""
        with self._lock:
            places, bits = (numbers >> 3) % len(self._bits), (128 >> (numbers & 7)).astype(np.uint8)
            np.bitwise_or.at(self._bits, places, bits)
            self.share += max(len(numbers) / (8 * len(self._bits)), share_of_entries)

    def among(self, span: slice) -> np.ndarray:
        """Return whether each of these consecutive columns may be in the set."""
        places = np.arange(span.start >> 3, span.stop + 7 >> 3) % len(self._bits)
        return np.unpackbits(self._bits[places])[span.start & 7 :][: span.stop - span.start] > 0
