"""Lossless compression of an array, which is quick enough to undo in every pass.

Integers are kept as their differences, and decimal fractions as whole numbers of their last
digit. Either kind is then packed in runs, each with as many bits a number as its largest needs.
A few *exceptions*, which have more digits than the rest, are kept apart.
"""

from typing import NamedTuple

import numpy as np

from pcdm_ooc.machine.jit import helper, kernel, unsigned
from pcdm_ooc.machine.pages import read_only

_RUN, _WIDTH_BITS = 32, 6
_LARGEST = 1 << 50  # a float64 holds every whole number up to here, with bits to spare
_SCALES = [10.0**digits for digits in range(16)]
_DIFFERENCES = 0.0  # in the place of a scale
_LEAST_SAVING = 0.25  # of the bytes: less would not repay the unpacking


@helper
def _whole_number(values: np.ndarray, k: int, scale: float) -> int:
    """Return what stands for item k, or `_LARGEST` if nothing does exactly."""
    if scale == _DIFFERENCES:
        number = np.int64(values[k]) - (np.int64(values[k - 1]) if k else 0)
        return int(number) if -_LARGEST < number < _LARGEST else _LARGEST
    scaled = np.rint(np.float64(values[k]) * scale)
    return int(scaled) if abs(scaled) < _LARGEST and scaled / scale == values[k] else _LARGEST


@helper
def _put(words: np.ndarray, bit: int, number: int) -> None:
    word, shift = unsigned(bit >> 6), unsigned(bit & 63)
    words[word] |= unsigned(number) << shift
    words[word + unsigned(1)] = unsigned(number) >> unsigned(1) >> unsigned(63) - shift


@helper
def _get(words: np.ndarray, bit: int, width: int) -> np.int64:
    word, shift = unsigned(bit >> 6), unsigned(bit & 63)
    bits = words[word] >> shift | words[word + unsigned(1)] << unsigned(1) << unsigned(63) - shift
    return np.int64(bits) & (1 << width) - 1


@kernel
def _pack(
    values: np.ndarray, scale: float, run: np.ndarray, words: np.ndarray, exceptions: np.ndarray
) -> tuple[int, int]:
    """Return how many words and exceptions' places it has written, or zeros if they do not fit."""
    bit = excepted = words[0] = 0
    for start in range(0, len(values), _RUN):
        count, all_bits, width = min(_RUN, len(values) - start), 0, 0
        for k in range(count):
            number = _whole_number(values, start + k, scale)
            if number == _LARGEST:
                exceptions[min(excepted, len(exceptions) - 1)], number = start + k, 0
                excepted += 1
            run[k] = number << 1 ^ number >> 63  # the sign goes in the lowest bit
            all_bits |= run[k]
        while all_bits >> width:
            width += 1
        is_full = (bit + _WIDTH_BITS + count * width >> 6) + 2 + 2 * excepted > len(words)
        if is_full or excepted >= len(exceptions):
            return 0, 0
        _put(words, bit, width)
        bit += _WIDTH_BITS
        for k in range(count):
            _put(words, bit, run[k])
            bit += width
    return (bit >> 6) + 2, excepted


@kernel
def _unpack(words: np.ndarray, scale: float, out: np.ndarray) -> None:
    bit, total = 0, np.int64(0)
    for start in range(0, len(out), _RUN):
        width = int(_get(words, bit, _WIDTH_BITS))
        bit += _WIDTH_BITS
        for k in range(unsigned(start), unsigned(min(start + _RUN, len(out)))):
            bits = _get(words, bit, width)
            number = bits >> 1 ^ -(bits & 1)
            bit, total = bit + width, total + number
            if scale == _DIFFERENCES:
                out[k] = total
            else:
                out[k] = number / scale


class Coding(NamedTuple):
    """How an array has been turned into bytes."""

    length: int
    dtype: np.dtype
    scale: float | None = None
    """A power of ten for fractions, and None for an array that is left as it was."""
    exceptions: int = 0

    def decoded(self, content: np.ndarray) -> np.ndarray:
        """Return the array of those bytes, which may be a view of them."""
        if self.scale is None:
            return content.view(self.dtype)
        words, count = content.view(np.uint64), self.exceptions
        _unpack(words[2 * count :], self.scale, out := np.empty(self.length, self.dtype))
        if count:
            out[words[:count]] = words[count : 2 * count].view(np.float64)
        return out


def encoded(values: np.ndarray) -> tuple[np.ndarray, Coding]:
    """Return bytes for a contiguous array of numbers, and how to get it back from them."""
    is_float, length = values.dtype.kind == "f", len(values)
    if length >= _RUN and values.itemsize > 1:
        words = np.empty(int((1 - _LEAST_SAVING) * values.nbytes) // 8, np.uint64)
        # An exception among differences would spoil every sum after it.
        run, places = np.empty(_RUN, np.int64), np.empty(is_float * length // _RUN + 1, np.uint64)
        for scale in _SCALES if is_float else [_DIFFERENCES]:
            used, count = _pack(read_only(values), scale, run, words, places)
            if used:
                exact = values[places[:count]].astype(np.float64).view(np.uint64)
                content = np.concatenate([places[:count], exact, words[:used]])
                return content.view(np.uint8), Coding(length, values.dtype, scale, count)
    return values.view(np.uint8), Coding(length, values.dtype)
