"""Decimal numbers in text, read to the same bits as Python's `float`."""

import math
import re
from fractions import Fraction

import numpy as np

from pcdm_ooc.formats.text import shown
from pcdm_ooc.machine.intrinsics import leading_zeros, multiply_high
from pcdm_ooc.machine.jit import helper, kernel

_POWERS_OF_TEN = np.array([float(10**power) for power in range(23)])
_LARGEST_EXACT = 1 << 53
_MOST_BEFORE_A_DIGIT = (2**63 - 10) // 10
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
def read_digits(text: np.ndarray, place: int, number: int) -> tuple[int, int, int]:
    """Append digits to `number` while they fit. Also return how many did not, and their end."""
    dropped = 0
    while 0 <= np.int64(text[place]) - _ZERO <= 9:
        if number <= _MOST_BEFORE_A_DIGIT:
            number = number * 10 + (np.int64(text[place]) - _ZERO)  # type: ignore[assignment]
        else:
            dropped += 1
        place += 1
    return number, dropped, place


@helper
def _read_sign(text: np.ndarray, place: int) -> tuple[int, int]:
    if text[place] == _MINUS:
        return -1, place + 1
    return 1, place + (text[place] == _PLUS)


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
    if text[place] == _POINT:
        digits, more, end = read_digits(text, place + 1, digits)
        length, place = end - place - 1, end
        count, exponent, dropped = count + length, exponent - length + more, dropped + more
    if count == 0:
        return 0.0, start
    if text[place] | _LOWER_CASE == _E or text[place] | _LOWER_CASE == _D:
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
        if text[place] == comment:
            while text[place] != _NEWLINE:
                place += 1
        if text[place] == _NEWLINE:
            if in_line not in (0, width):
                return count, place
            in_line, place = 0, place + 1
        elif text[place] in (_SPACE, _TAB):
            place += 1
        else:
            value, end = read_real(text, place)
            if end == place or text[end] not in (_SPACE, _TAB, _NEWLINE):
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
    hint = ": decimals take a point" if re.fullmatch(rb"[-+]?\d*,\d+\S*", token) else ""
    return f"{shown(token)} is not a number{hint}"
