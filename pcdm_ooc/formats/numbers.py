"""Decimal numbers in text, read to the same bits as Python's `float`."""

import math
import re
from fractions import Fraction
from typing import Any

import numpy as np

from pcdm_ooc.formats.text import shown
from pcdm_ooc.machine.intrinsics import leading_zeros, load_word, multiply_high, trailing_zeros
from pcdm_ooc.machine.jit import helper, kernel

_POWERS_OF_TEN = np.array([float(10**power) for power in range(23)])
_LARGEST_EXACT = 1 << 53
_MOST_BEFORE_A_DIGIT = (2**63 - 10) // 10
_WHOLE_POWERS = 10 ** np.arange(9)
_EACH_BYTE = 0x0101010101010101
_ZEROS, _PAST_NINE, _TOP_BITS = (np.uint64(byte * _EACH_BYTE) for byte in (0x30, 0x76, 0x80))
_REACH = 280  # of powers of ten: no product is then subnormal, or overflows
_POWERS = [Fraction(10) ** power for power in range(-_REACH, _REACH + 1)]
_SHIFTS = np.array([math.frexp(power)[1] for power in _POWERS])
_MANTISSAS = np.array(
    [int(p * Fraction(2) ** (64 - s)) for p, s in zip(_POWERS, _SHIFTS.tolist(), strict=True)],
    np.uint64,
)
_PLUS, _MINUS, _POINT, _ZERO, _SPACE, _TAB, _NEWLINE = b"+-.0 \t\n"
_LOWER_CASE, _E, _D = 0x20, ord("e"), ord("d")
_NUMBER = re.compile(rb"[-+.\deEdD]*")
_TOKEN = re.compile(rb"[^ \t\n]*")


class BadText(Exception):
    def __init__(self, place: int, cause: str) -> None:
        self.place, self.cause = place, cause


@helper
def byte_at(text: np.ndarray, place: int) -> Any:
    """An unsigned subscript spares Numba's test for an index from the end."""
    return np.int64(text[np.uint64(place)])


@helper
def _joined(word: Any, bits: int, scale: int, mask: int) -> Any:
    """Each pair of neighbouring fields of so many bits, as one number. The first is the higher."""
    return word * np.uint64(scale) + (word >> np.uint64(bits)) & np.uint64(mask)


@helper
def _leading_digits(word: Any) -> tuple[int, int]:
    """The number that 8 bytes start with, and its length. A loop's end would be mispredicted."""
    word ^= _ZEROS
    count = np.int64(trailing_zeros((word + _PAST_NINE | word) & _TOP_BITS)) >> 3
    half = np.uint64(32 - 4 * count)  # a shift by all 64 bits is undefined
    word = _joined(word << half << half, 8, 10, 0x00FF00FF00FF00FF)
    word = _joined(_joined(word, 16, 100, 0x0000FFFF0000FFFF), 32, 10_000, 0xFFFFFFFF)
    return np.int64(word), count  # type: ignore[return-value]


@helper
def read_digits(text: np.ndarray, place: int, number: int) -> tuple[int, int, int]:
    """Append digits to `number` while they fit. Also return how many did not, and their end."""
    dropped = 0
    while 0 <= byte_at(text, place) - _ZERO <= 9:
        if number <= _MOST_BEFORE_A_DIGIT:
            number = number * 10 + (byte_at(text, place) - _ZERO)
        else:
            dropped += 1
        place += 1
    return number, dropped, place


@helper
def _read_fraction(text: np.ndarray, place: int, number: int) -> tuple[int, int, int]:
    """As `read_digits`, but two words at once: the lengths of fractions are hard to predict."""
    if place + 16 < len(text) and number < 100:
        high, count = _leading_digits(load_word(text, place))
        low, more = _leading_digits(load_word(text, place + 8))
        is_long = count >> 3
        number = (number * _WHOLE_POWERS[count] + high) * _WHOLE_POWERS[more * is_long]
        number, place = number + low * is_long, place + count + more * is_long
    return read_digits(text, place, number)


@helper
def _read_sign(text: np.ndarray, place: int) -> tuple[int, int]:
    if byte_at(text, place) == _MINUS:
        return -1, place + 1
    return 1, place + (byte_at(text, place) == _PLUS)


@helper
def _scaled(digits: int, exponent: int, is_cut: bool) -> float:
    """digits * 10 ** exponent, or NaN where its rounding is in doubt."""
    if digits <= _LARGEST_EXACT and abs(exponent) < len(_POWERS_OF_TEN):
        scale = _POWERS_OF_TEN[abs(exponent)]  # both are exact, so one rounding is all (Clinger)
        return digits * scale if exponent >= 0 else digits / scale
    if digits == 0 or abs(exponent) > _REACH:
        return np.nan if digits else 0.0
    # The top 62 bits of the product, and a bound on all that was cut off (Eisel and Lemire).
    shift = leading_zeros(np.uint64(digits))
    high = multiply_high(np.uint64(digits) << shift, _MANTISSAS[exponent + _REACH])
    least = np.int64(high >> np.uint64(2))
    if float(least) != float(least + (7 if is_cut else 2)):
        return np.nan
    return math.ldexp(float(least), _SHIFTS[exponent + _REACH] + 2 - np.int64(shift))


@helper
def read_real(text: np.ndarray, start: int) -> tuple[float, int]:
    """A number and where it ends, which is `start` if there is none. The text must go on after.

    The few numbers that need more care come back as NaN, for `settle`.
    """
    sign, first = _read_sign(text, start)
    digits, exponent, place = read_digits(text, first, 0)
    count, dropped = place - first, exponent
    if byte_at(text, place) == _POINT:
        digits, more, end = _read_fraction(text, place + 1, digits)
        length, place = end - place - 1, end
        count, exponent, dropped = count + length, exponent - length + more, dropped + more
    if count == 0:
        return 0.0, start
    if byte_at(text, place) | _LOWER_CASE == _E or byte_at(text, place) | _LOWER_CASE == _D:
        direction, first = _read_sign(text, place + 1)
        power, _, place = read_digits(text, first, 0)
        if place == first:
            return 0.0, start
        exponent += direction * min(power, _LARGEST_EXACT)
    return sign * _scaled(digits, exponent, dropped > 0), place


def settle(text: bytes, values: np.ndarray, places: np.ndarray) -> None:
    """Read again each value that is NaN, from its place in the text. Fortran writes D for E."""
    for k in np.flatnonzero(np.isnan(values)).tolist():
        token = _NUMBER.match(text, places[k])[0]  # type: ignore[index]
        values[k] = value = float(token.lower().replace(b"d", b"e"))
        if math.isinf(value):
            raise BadText(places[k], "a number is above 1.8e308")


@kernel
def _read_grid(
    text: np.ndarray, width: int, comment: int, values: np.ndarray, places: np.ndarray
) -> tuple[int, int]:
    """Return how many numbers there are, and the place of a fault, or -1."""
    count = place = in_line = 0
    while place < len(text):
        if byte_at(text, place) == comment:
            while byte_at(text, place) != _NEWLINE:
                place += 1
        if byte_at(text, place) == _NEWLINE:
            if in_line not in (0, width):
                return count, place
            in_line, place = 0, place + 1
        elif byte_at(text, place) in (_SPACE, _TAB):
            place += 1
        else:
            value, end = read_real(text, place)
            if end == place or byte_at(text, end) not in (_SPACE, _TAB, _NEWLINE):
                return count, place
            values[count], places[count] = value, place
            count, in_line, place = count + 1, in_line + 1, end
    return count, -1


def read_grid(text: bytes, width: int, comment: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Lines of `width` numbers between blanks, and where each line's first number starts."""
    values, places = np.empty(len(text) // 2), np.empty(len(text) // 2, np.int64)
    count, fault = _read_grid(np.frombuffer(text, np.uint8), width, comment, values, places)
    if fault >= 0:
        token = _TOKEN.match(text, fault)[0]  # type: ignore[index]
        wanted = "one number" if width == 1 else f"{width} numbers"
        raise BadText(fault, explain_number(token) if token else f"expected {wanted}")
    settle(text, values[:count], places)
    return values[:count].reshape(-1, width), places[:count:width]


def explain_number(token: bytes) -> str:
    if token.lower().lstrip(b"+-") in (b"nan", b"inf", b"infinity"):
        return f"{shown(token)} is not a finite number"
    hint = ": decimals take a point" if re.fullmatch(rb"[-+]?\d*,\d\S*", token) else ""
    return f"{shown(token)} is not a number{hint}"
