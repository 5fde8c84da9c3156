"""LIBSVM (SVMlight) text: a line for each row, `label index:value ...`."""

import math
import re
from pathlib import Path

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.numbers import exact_real, read_digits, read_real
from pcdm_ooc.formats.text import Lines
from pcdm_ooc.machine.jit import helper, kernel
from pcdm_ooc.storage.transpose import LARGEST_INDEX, Rows

_SPACE, _TAB, _NEWLINE, _HASH, _COLON, _Q, _I, _D = b" \t\n#:qid"
_LABEL = -1
_TOKEN = re.compile(rb"[^ \t\n#]*")


@helper
def _ends_token(character: int) -> bool:
    return character in (_SPACE, _TAB, _NEWLINE, _HASH)


@helper
def _starts_query_id(text: np.ndarray, place: int) -> bool:
    return text[place] == _Q and text[place + 1] == _I and text[place + 2] == _D


@kernel
def _tokenise(
    text: np.ndarray, indices: np.ndarray, values: np.ndarray, places: np.ndarray
) -> tuple[int, int]:
    """List labels and entries as they come, with where each value starts.

    Return how many there are, and where the first bad token starts, or -1.
    """
    count, place, has_label = 0, 0, False
    while place < len(text):
        token = place
        if text[place] == _HASH:
            while text[place] != _NEWLINE:
                place += 1
        if _ends_token(text[place]):
            has_label = has_label and text[place] != _NEWLINE
            place += 1
            continue
        index, is_query_id = _LABEL, has_label and _starts_query_id(text, place)
        if has_label:
            index, place = (0, place + 3) if is_query_id else read_digits(text, place, 0)
            if place == token or text[place] != _COLON or index > LARGEST_INDEX:
                return count, token
            place += 1
        value, end = read_real(text, place)
        if end == place or not _ends_token(text[end]):
            return count, token
        if not is_query_id:
            indices[count], values[count], places[count] = index, value, place
            count += 1
        place, has_label = end, True
    return count, -1


def _token_at(text: bytes, place: int) -> bytes:
    match = _TOKEN.match(text, place)
    assert match is not None
    return match[0]


def _explain(text: bytes, place: int) -> str:
    token = _token_at(text, place).decode(errors="replace")
    shown = repr(token if len(token) <= 40 else token[:40] + "...")
    index, colon, value = token.partition(":")
    is_label = not text[text.rfind(b"\n", 0, place) + 1 : place].strip()
    if (value or index).lower().lstrip("+-") in ("nan", "inf", "infinity"):
        return f"{shown} is not a finite number"
    if is_label and colon:
        return f"the line starts with {shown}, not with a label"
    if is_label and re.fullmatch(r"[-+\d.]+(,[-+\d.]+)+", token):
        return f"{shown} is not one label: a row cannot have several, and decimals take a point"
    if is_label:
        return f"the label {shown} is not a number. Is this LIBSVM text?"
    if colon and index.isascii() and index.isdigit():
        if float(index) > LARGEST_INDEX:
            return f"the index of {shown} is above the limit of {LARGEST_INDEX:,}"
        return f"the value of {shown} is not a number" if value else f"{shown} is cut short"
    return f"{shown} is not of the form index:value, with a whole index that is not negative"


def parse_rows(path: Path, lines: Lines) -> Rows:
    text = lines.text
    room = text.count(b":") + text.count(b"\n")
    indices, values, places = np.empty(room, np.int64), np.empty(room), np.empty(room, np.int64)
    count, fault = _tokenise(np.frombuffer(text, np.uint8), indices, values, places)
    if fault >= 0:
        raise InputError(f"{path}, line {lines.number_at(fault)}: {_explain(text, fault)}")
    indices, values = indices[:count], values[:count]
    for k in np.flatnonzero(np.isnan(values)).tolist():
        values[k] = value = exact_real(_token_at(text, places[k]))
        if math.isinf(value):
            raise InputError(
                f"{path}, line {lines.number_at(places[k])}: a number is above 1.8e308"
            )
    is_label = indices == _LABEL
    rows = np.cumsum(is_label)[~is_label] - 1
    return Rows(values[is_label], rows, indices[~is_label].astype(np.uint32), values[~is_label])
