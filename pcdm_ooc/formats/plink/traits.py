"""Files of phenotypes or covariates, which have a line for each person, in any order."""

import csv
import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.plink.listings import UNKNOWN_SEX, People, sex_of
from pcdm_ooc.formats.reading import find
from pcdm_ooc.formats.spelling import level_of
from pcdm_ooc.formats.tables.text_layout import is_text, is_word
from pcdm_ooc.formats.targets import MISSING
from pcdm_ooc.formats.text import decode, listed, read_lines, shown

SEX = "SEX"
_FAMILY, _PERSON = "fid", "iid"
_NOT_TRAITS = "", "SID", "PAT", "MAT"
_FAM_PHENOTYPE = "4"  # as the columns after the identifiers are numbered
_NO_VALUE, _NO_CATEGORY = -9.0, "NONE"
_NO_WORDS = MISSING | {".", "-9"}
_HEADING = re.compile(rb'[ \t"]*#[ \t]*[FI]ID\b', re.IGNORECASE)
_WORD = re.compile(r'"([^"]*)"(?!\S)|(\S+)')

_Line = tuple[int, str]
"""A line's number, and its text."""


class Traits(NamedTuple):
    """Some columns of a file, in the order of the people of the .fam."""

    source: Path
    names: list[str]
    cells: list[list[str]]
    """A column for each name. The cell of a person whom the file lacks is empty."""

    def words(self, place: int, known: Collection[str] = ()) -> list[str] | None:
        """Return a column of categories, with "" for a missing one; or None if it has numbers.

        The `known` categories are never missing.
        """
        distinct = set(cells := self.cells[place])
        gaps = set(filter(is_missing, distinct)) - {*known} - ({"-"} if "+" in distinct else set())
        present = [cell for cell in cells if cell not in gaps]
        if not (is_text(present) or (known and present and {*present} <= {*known})):
            return None
        return ["" if cell in gaps else cell for cell in cells]

    def levels(self, place: int, known: Collection[str] = ()) -> np.ndarray:
        """Return any column as levels, with "" for a missing one. The `known` ones never are."""
        cells = self.cells[place]
        spelt = {c: "" if is_missing(c) and c not in known else level_of(c) for c in set(cells)}
        return np.array(list(map(spelt.get, cells)))

    def numbers(self, place: int) -> np.ndarray:
        """Return a column of numbers, with NaN for a missing one."""
        values = np.empty(len(self.cells[place]))
        for row, cell in enumerate(self.cells[place]):
            try:
                values[row] = float(cell.replace("_", "?"))  # Python would read 1_0 as 10
            except ValueError:
                if not is_missing(cell):
                    raise InputError(
                        f"{self.source}, column {shown(self.names[place])}: {shown(cell)} is not a "
                        "number. Code it as numbers, or choose other columns, as in FILE:age,sex"
                    ) from None
                values[row] = np.nan
        if np.isinf(values).any():
            raise InputError(f"{self.source}, column {shown(self.names[place])} holds infinity")
        return np.where(values == _NO_VALUE, np.nan, values)


def is_missing(cell: str) -> bool:
    """Return whether a cell stands for no value. A category such as "none" is a value."""
    return cell.lower() in _NO_WORDS or cell == _NO_CATEGORY


def file_and_names(given: str) -> tuple[Path, list[str]]:
    """Split FILE or FILE:a,b."""
    file, _, names = (given, "", "") if os.path.exists(given) else given.rpartition(":")
    return Path(file or given), [name.strip() for name in names.split(",") if file and names]


def read_traits(
    given: str,
    people: People,
    encoding: str | None,
    usual: Sequence[str] | None = None,
    unwanted: Collection[str] = (),
) -> Traits:
    """Read FILE or FILE:a,b.

    Without names, it takes the `usual` columns if the file has them. Failing that, it takes all
    the traits, but for the `unwanted` ones where there are others.
    """
    path, wanted = file_and_names(given)
    numbers, rows = _table(path, people, encoding)
    has_heading = _has_heading(rows, people)
    keys = _key_columns(path, rows, has_heading, people)
    places = [place for place in range(len(rows[0])) if place not in keys]
    heading = [rows[0][place] if has_heading else str(k) for k, place in enumerate(places, 1)]
    if not wanted and path.suffix == ".fam" and not has_heading:
        wanted = [_FAM_PHENOTYPE]
    if not wanted and usual and {*usual} <= {*heading}:
        wanted = list(usual)
    if wanted:
        chosen = [k for name in wanted if (k := find(name, heading)) is not None]
    else:
        chosen = [k for k, name in enumerate(heading) if name not in _NOT_TRAITS]
        chosen = [k for k in chosen if heading[k] not in unwanted] or chosen
    if len(chosen) < max(len(wanted), 1):
        raise InputError(
            f"{path} has the columns {listed(heading) or 'of identifiers alone'}, not "
            f"{listed(wanted or ['a value'])}"
        )
    matched = _matched(path, numbers[has_heading:], rows[has_heading:], people, keys)
    columns = [[row[places[k]] if row else "" for row in matched] for k in chosen]
    names = [heading[k] for k in chosen]
    if path.suffix == ".psam" and SEX in names:
        sexes = map(sex_of, column := columns[names.index(SEX)])
        column[:] = ["" if sex == UNKNOWN_SEX else str(sex) for sex in sexes]
    return Traits(path, names, columns)


def are_listed(path: Path, people: People, encoding: str | None) -> np.ndarray:
    """Return whether each person is in a file whose lines start with FID and IID, or with IID."""
    _, rows = _table(path, people, encoding)
    heading = list(map(_bare, rows[0]))
    keys = [heading.index(name) for name in (_FAMILY, _PERSON) if name in heading]
    keys = _needed_keys(keys if _PERSON in heading else [0, 1][: len(heading)], people)
    wanted = {tuple(map(row.__getitem__, keys)) for row in rows}
    if not (found := np.array([key in wanted for key in _identifiers(people, keys)])).any():
        raise _nobody(path, people, keys)
    return found


def _needed_keys(keys: list[int], people: People) -> list[int]:
    """Leave the family out where the cohort has none, which PLINK 2 writes as 0."""
    return keys[-1:] if set(people.families) == {"0"} else keys


def _identifiers(people: People, keys: list[int]) -> list[tuple[str, ...]]:
    return list(zip(*[people.families, people.names][-len(keys) :], strict=True))


def _nobody(path: Path, people: People, keys: list[int]) -> InputError:
    kind, first = "FID and IID" if len(keys) == 2 else "IID", _identifiers(people, keys)[0]
    return InputError(
        f"{path} has none of the people of the {people.source.suffix}, by {kind}, such as "
        f"{shown(' '.join(first))}"
    )


def _lines(path: Path, people: People, encoding: str | None) -> list[_Line]:
    """Return the lines that are not blank or comments.

    A line that starts with # may be the heading, or belong to a person whose name starts so.
    """
    marked = tuple(
        name.encode() for name in {*people.families, *people.names} if name.startswith("#")
    )
    lines, comment = list[_Line](), None
    for piece in read_lines(path, encoding):
        for number, line in enumerate(piece.text.split(b"\n"), piece.first_number):
            start = line.lstrip()
            if not start.startswith(b"#") or start.startswith(marked) or _HEADING.match(line):
                lines += [(number, text)] if (text := decode(line, path)).strip(" \t,;") else []
            elif not lines and not start.startswith(b"##"):
                comment = number, line
    if not lines:
        raise InputError(f"{path} is empty")
    if comment and _is_heading_of(comment[1], lines[0][1]):
        lines.insert(0, (comment[0], decode(comment[1], path)))
    return lines


def _is_heading_of(comment: bytes, line: str) -> bool:
    """Return whether a line such as "#id height" names the cells of a line of values below it."""
    words, cells = re.findall(rb"[^\s,;#]+", comment), re.findall(r"[^\s,;]+", line)
    is_named = not {_FAMILY, _PERSON}.isdisjoint(map(_bare, cells))
    return len(words) == len(cells) and not is_named and not all(map(is_word, cells))


def _bare(name: str) -> str:
    return name.strip('#" ').lower()


def _at_blanks(line: str) -> list[str]:
    if '"' not in line:
        return line.split()
    return [quoted or plain for quoted, plain in _WORD.findall(line)]


def _at_mark(mark: str) -> Callable[[str], list[str]]:
    def split(line: str) -> list[str]:
        cells = next(csv.reader([line], delimiter=mark, skipinitialspace=True))
        return [cell.strip() for cell in cells]

    return split


def _table(path: Path, people: People, encoding: str | None) -> tuple[list[int], list[list[str]]]:
    """Return the lines' numbers and cells, by the first separator that makes all lines as wide.

    PLINK takes any run of blanks and tabs for one separator. Where that leaves some lines short,
    each tab may end a cell, so that cells can be empty.
    """
    lines = _lines(path, people, encoding)
    lines[0] = lines[0][0], re.sub(r"^\s*#\s+", "#", lines[0][1])
    first = lines[0][1]
    marks = sorted((mark for mark in ",;" if mark in first), key=first.index)[:1]
    splitters = [_at_blanks, *map(_at_mark, ["\t"] * ("\t" in first))]
    if marks:
        is_early = marks[0] in first.split()[0] or f" {marks[0]}" in first
        splitters.insert(0 if is_early else len(splitters), _at_mark(marks[0]))
    faults = list[InputError]()
    for split in splitters:
        try:
            rows = _split(path, lines, split)
        except InputError as fault:
            faults.append(fault)
            continue
        # A mark must not leave two identifiers in one cell, as in "f1 p1<tab>1.5".
        starts = {row[0] for row in rows if " " in row[0]}
        if not faults or (len(rows[0]) > 1 and starts <= {rows[0][0]}):
            return [number for number, _ in lines], rows
    raise faults[0]


def _split(path: Path, lines: list[_Line], split: Callable[[str], list[str]]) -> list[list[str]]:
    """Return the cells of each line, without the columns at the end that are always empty."""
    rows = list[list[str]]()
    for number, line in lines:
        try:
            rows.append(split(line))
        except csv.Error as error:
            cause = f"it cannot be split into cells ({error})"
            raise InputError(f"{path}, line {number}: {cause}") from None
    width = len(rows[0])
    while width > 1 and not any(row[width - 1] for row in rows if len(row) >= width):
        width -= 1
    for (number, _), row in zip(lines, rows, strict=True):
        if len(row) < width or any(row[width:]):
            raise InputError(f"{path}, line {number}: it has {len(row):,} cells, not {width:,}")
        del row[width:]
    return rows


def _has_heading(rows: list[list[str]], people: People) -> bool:
    first = rows[0]
    if not {_FAMILY, _PERSON}.isdisjoint(map(_bare, first)):
        return True
    is_person = not set(first[:2]).isdisjoint(people.names)
    is_value = is_missing(first[-1]) or any(row[-1] == first[-1] for row in rows[1:])
    return not is_person and not is_value and is_word(first[-1])


def _key_columns(path: Path, rows: list[list[str]], has_heading: bool, people: People) -> list[int]:
    """Return the places of the family's identifier, if there is one, and of the person's."""
    heading = list(map(_bare, rows[0])) if has_heading else []
    if _PERSON in heading and (_FAMILY in heading or heading.index(_PERSON) != 1):
        return [heading.index(name) for name in (_FAMILY, _PERSON) if name in heading]
    if len(rows[0]) < 3 and _PERSON not in heading:
        if _FAMILY in heading:
            raise InputError(f"{path} has FID, but no IID after it")
        return [0]
    if not has_heading or heading[0] == _FAMILY:
        return [0, 1]
    # The heading has other names for them, so the people tell which columns identify them.
    pairs = [(row[0], row[1]) for row in rows[1:]]
    in_pairs = len({*pairs} & {*zip(people.families, people.names, strict=True)})
    if heading[1] == _PERSON:
        return [0, 1] if in_pairs else [1]
    alone = len({first for first, _ in pairs} & {*people.names})
    return [0, 1] if in_pairs >= max(alone, 1) or all(a == b for a, b in pairs) else [0]


def _matched(
    path: Path, numbers: list[int], rows: list[list[str]], people: People, keys: list[int]
) -> list[list[str] | None]:
    """Return each person's row, if there is one. Other people's rows are ignored."""
    ours = _identifiers(people, keys := _needed_keys(keys, people))
    by_key: dict[tuple[str, ...], list[str] | None] = dict.fromkeys(ours)
    if len(by_key) < len(ours):
        shared = next(key for key, count in Counter(ours).items() if count > 1)
        remedy = ": give it FID and IID" * (len(keys) == 1)
        raise InputError(
            f"people of the {people.source.suffix} share the identifier "
            f"{shown(' '.join(shared))}, so {path} cannot be matched{remedy}"
        )
    for number, row in zip(numbers, rows, strict=True):
        if (key := tuple(map(row.__getitem__, keys))) in by_key:
            if by_key[key]:
                raise InputError(f"{path}, line {number}: {shown(' '.join(key))} is there twice")
            by_key[key] = row
    if not any(by_key.values()):
        raise _nobody(path, people, keys)
    return list(by_key.values())
