"""LIBSVM (SVMlight) text: a line for each row, `label index:value ...`."""

import re
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.label_lists import LabelLists, Lists, trained_labels, without_lists
from pcdm_ooc.formats.numbers import BadText, byte_at, read_digits, read_real, settle
from pcdm_ooc.formats.reading import FileMatrix, Request
from pcdm_ooc.formats.text import Lines, count_of, shown
from pcdm_ooc.machine.jit import helper, kernel
from pcdm_ooc.storage.cells import LARGEST_INDEX, Cells

_SPACE, _TAB, _NEWLINE, _HASH, _COLON, _Q, _I, _D = b" \t\n#:qid"
_SEVERAL = "a row has several labels or none, but each has one in the training data"
_TOKEN = re.compile(rb"[^ \t\n#]*")


@helper
def _ends_token(character: int) -> bool:
    return character in (_SPACE, _TAB, _NEWLINE, _HASH)


@helper
def _starts_query_id(text: np.ndarray, place: int) -> bool:
    return byte_at(text, place) == _Q and text[place + 1] == _I and text[place + 2] == _D


@kernel
def _tokenise(
    text: np.ndarray, cells: Cells, labels: np.ndarray, places: np.ndarray
) -> tuple[int, int, int]:
    """Fill the cells and the labels. `places` gets where each starts: the labels' after the rest.

    Return how many there are of each, and where the first bad token starts, or -1.
    """
    count, rows, place, has_label = 0, 0, 0, False
    while place < len(text):
        token = place
        if byte_at(text, place) == _HASH:
            while byte_at(text, place) != _NEWLINE:
                place += 1
        if _ends_token(byte_at(text, place)):
            has_label = has_label and byte_at(text, place) != _NEWLINE
            place += 1
            continue
        index, is_query_id = 0, has_label and _starts_query_id(text, place)
        if has_label:
            index, _, place = (0, 0, place + 3) if is_query_id else read_digits(text, place, 0)
            if place == token or byte_at(text, place) != _COLON or index > LARGEST_INDEX:
                return count, rows, token
            place += 1
        value, end = read_real(text, place)
        if end == place or not _ends_token(byte_at(text, end)):
            return count, rows, token
        if not has_label:
            labels[rows], places[len(cells.values) + rows] = value, place
            rows += 1
        elif not is_query_id:
            cells.places[count, 0], cells.places[count, 1] = rows - 1, index
            cells.values[count], places[count] = value, place
            count += 1
        place, has_label = end, True
    return count, rows, -1


def _explain(text: bytes, place: int) -> str:
    token = _TOKEN.match(text, place)[0].decode(errors="replace")  # type: ignore[index]
    quoted = shown(token)
    index, colon, value = token.partition(":")
    is_label = not text[text.rfind(b"\n", 0, place) + 1 : place].strip()
    if (value or index).lower().lstrip("+-") in ("nan", "inf", "infinity"):
        return f"{quoted} is not a finite number"
    if is_label and colon:
        return f"the line starts with {quoted}, not with a label"
    if is_label and re.fullmatch(r"[-+\d.]+(,[-+\d.]+)+", token):
        return f"{quoted} is not a list of labels, which are whole numbers. Decimals take a point"
    if is_label:
        return f"the label {quoted} is not a number. Is this LIBSVM text?"
    if colon and index.isascii() and index.isdigit():
        if float(index) > LARGEST_INDEX:
            return f"the index of {quoted} is above the limit of {LARGEST_INDEX:,}"
        return f"the value of {quoted} is not a number" if value else f"{quoted} is cut short"
    return f"{quoted} is not of the form index:value, with a whole index that is not negative"


class _Piece(NamedTuple):
    cells: Cells
    labels: np.ndarray
    lines: Lines
    starts: np.ndarray
    """Each label's place in the text."""
    skipped: int
    """How many of the lines are not rows."""
    lists: Lists | None = None
    """They stand for `labels`, if a row has several or none."""
    fault: BadText | None = None
    """What is then wrong, if the file is not multi-label."""


def _parse_single(lines: Lines) -> _Piece:
    text = np.frombuffer(lines.text, np.uint8)
    cells, labels = Cells.empty(count_of(lines.text, b":")), np.empty(count_of(lines.text, b"\n"))
    places = np.empty(len(cells.values) + len(labels), np.int64)
    count, rows, fault = _tokenise(text, cells, labels, places)
    if fault >= 0:
        raise BadText(fault, _explain(lines.text, fault))
    settle(lines.text, cells.values[:count], places)
    starts = places[len(cells.values) :][:rows].copy()
    settle(lines.text, labels[:rows], starts)
    return _Piece(cells.part(slice(count)), labels[:rows], lines, starts, len(labels) - rows)


def _parse(lines: Lines) -> _Piece:
    try:
        return _parse_single(lines)
    except BadText as fault:
        plain, lists = without_lists(lines)
        try:
            piece = _parse_single(plain)
        except BadText as other:
            if not lists.has_several:
                raise fault from None
            start = sum(
                map(len, lines.text.splitlines(True)[: plain.text.count(b"\n", 0, other.place)])
            )
            raise BadText(start, other.cause) from None
        if lists.count < len(piece.labels):  # some label is not a whole number
            raise
        return piece._replace(lines=lines, lists=lists, fault=fault)


def _tokens_at(text: bytes, starts: np.ndarray) -> list[str]:
    return [_TOKEN.match(text, start)[0].decode() for start in starts.tolist()]  # type: ignore[index]


def read(request: Request, text: Iterator[Lines]) -> FileMatrix:
    has_own_targets = not request.wants_target([])
    is_multilabel = has_own_targets and bool(trained_labels(request))

    def parts() -> Iterator[Cells]:
        has_entries, gathered = False, LabelLists(request) if is_multilabel else None
        for cells, labels, lines, starts, skipped, lists, fault in request.parsed(_parse, text):
            if lists and fault and not gathered:
                if not lists.has_several or (request.like and has_own_targets):
                    line = lines.number_at(fault.place)
                    cause = _SEVERAL if lists.has_several else fault.cause
                    raise InputError(f"{request.path}, line {line}: {cause}")
                gathered = LabelLists(request) if has_own_targets else None
            request.account.skip_comments(lines, b"#", skipped)
            cells.rows[:] += matrix.add_rows(len(labels))
            if has_own_targets and gathered:
                gathered.add(lists or Lists(np.arange(len(labels)), labels, len(labels)))
            elif has_own_targets:
                request.targets.add_numbers(labels, partial(_tokens_at, lines.text, starts))
            has_entries |= len(cells.values) > 0
            yield cells
        if has_own_targets and gathered:
            gathered.finish()
        if not has_entries:
            raise InputError(
                f"{request.path} is empty: no line from line 1 on has an index:value pair"
            )

    matrix = FileMatrix(request.path, "libsvm", 0, None, parts())
    return matrix
