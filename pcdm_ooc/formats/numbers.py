"""Decimal numbers in text, read to the same bits as Python's `float`."""

import numpy as np

from pcdm_ooc.machine.jit import helper

_POWERS_OF_TEN = np.array([float(10**power) for power in range(23)])
_LARGEST_EXACT = 1 << 53
_PLUS, _MINUS, _POINT, _ZERO = b"+-.0"
_LOWER_CASE, _E, _D = 0x20, ord("e"), ord("d")


@helper
def read_digits(text: np.ndarray, place: int, number: int) -> tuple[int, int]:
    """Append digits to `number`, which stops growing past 2 ** 53. Also return where they end."""
    while 0 <= np.int64(text[place]) - _ZERO <= 9:
        if number <= _LARGEST_EXACT:
            number = number * 10 + (np.int64(text[place]) - _ZERO)  # type: ignore[assignment]
        place += 1
    return number, place


@helper
def _read_sign(text: np.ndarray, place: int) -> tuple[int, int]:
    if text[place] == _MINUS:
        return -1, place + 1
    return 1, place + (text[place] == _PLUS)


@helper
def read_real(text: np.ndarray, start: int) -> tuple[float, int]:
    """A number and where it ends, which is `start` if there is none. The text must go on after.

    One multiplication or division of two exact doubles rounds correctly (Clinger's rule). A number
    that needs more comes back as NaN, for `exact_real`.
    """
    sign, first = _read_sign(text, start)
    digits, place = read_digits(text, first, 0)
    count, exponent = place - first, 0
    if text[place] == _POINT:
        digits, end = read_digits(text, place + 1, digits)
        exponent, place = place + 1 - end, end
    if count - exponent == 0:
        return 0.0, start
    if text[place] | _LOWER_CASE == _E or text[place] | _LOWER_CASE == _D:
        direction, first = _read_sign(text, place + 1)
        power, place = read_digits(text, first, 0)
        if place == first:
            return 0.0, start
        exponent += direction * power
    if digits > _LARGEST_EXACT or abs(exponent) >= len(_POWERS_OF_TEN):
        return np.nan, place
    scale = _POWERS_OF_TEN[abs(exponent)]
    return sign * (digits * scale if exponent >= 0 else digits / scale), place


def exact_real(token: bytes) -> float:
    """Fortran writes D for E."""
    return float(token.lower().replace(b"d", b"e"))
