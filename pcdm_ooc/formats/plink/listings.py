"""The two lists beside genotypes: variants in a .bim or .pvar, and people in a .fam or .psam."""

import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.text import count_of, decode, read_lines

MALE, FEMALE, UNKNOWN_SEX = 1, 2, 0
_SEXES = {"1": MALE, "m": MALE, "2": FEMALE, "f": FEMALE}
_FIELDS = 6
_PERSON_COLUMNS = "FID", "IID", "SID", "PAT", "MAT", "SEX"
_VARIANT_COLUMNS = "ID", "POS", "ALT", "REF"
_END = "\0"  # which no text file holds
_BIM_COMMENT = re.compile(rb"^[ \t]*#.*", re.MULTILINE)
# A family's name may start with #, so a line with a sex in its fifth field is no comment.
_FAM_COMMENT = re.compile(
    rb"^[ \t]*(?:#(?!\S*(?:[ \t]+\S+){3}[ \t]+(?:[012MF]|-9|NA)[ \t]+\S)|FID[ \t]+IID[ \t]).*",
    re.MULTILINE,
)


class People(NamedTuple):
    """The columns of a .fam or a .psam."""

    families: list[str]
    names: list[str]
    sexes: np.ndarray
    phenotypes: list[str]
    """Those of a .psam are missing, unless it has just one."""
    are_founders: np.ndarray
    source: Path


class ListedVariants(NamedTuple):
    """The columns of one or more .bim or .pvar files."""

    chromosomes: list[str]
    names: list[str]
    positions: np.ndarray
    alleles: list[str]
    """The first allele, a blank, and the second."""


def sex_of(cell: str) -> int:
    """Return the code of a sex as a .fam or a .psam spells it."""
    return _SEXES.get(cell.lower(), UNKNOWN_SEX)


def listings_of(path: Path) -> tuple[Path, Path]:
    """Return the lists of a file's variants and people. Any of the three may be compressed."""
    kinds = [(".bim", ".pvar"), (".fam", ".psam")]
    stem = re.sub(r"\.(bed|pgen)(\.\w+)?$", "", path.name, count=1)
    stem, is_pgen = (path.stem if stem == path.name else stem), ".pgen" in path.suffixes[-2:]
    found = []
    for suffixes in kinds:
        names = [stem + suffix for suffix in (suffixes[::-1] if is_pgen else suffixes)]
        choices = [
            path.with_name(name + end) for name in names for end in ("", path.suffix, ".zst")
        ]
        if not (existing := list(filter(Path.exists, choices))):
            raise InputError(f"{path} needs {names[0]} beside it, which is missing")
        found.append(existing[0])
    return found[0], found[1]


def _heading(path: Path, firsts: tuple[bytes, ...], encoding: str | None) -> list[str]:
    """Return the names in the line that starts so, among the comments at the top of a list."""
    for piece in read_lines(path, encoding) if {".pvar", ".psam"} & {*path.suffixes} else ():
        for line in filter(bytes.strip, piece.text.split(b"\n")):
            if not line.startswith(b"#"):
                return []
            if line.split()[0] in firsts:
                return decode(line[1:], path).split()
    return []


def _columns(
    path: Path, comment: re.Pattern[bytes], least_width: int, encoding: str | None, width: int = 0
) -> Iterator[list[list[str]]]:
    """Yield the columns of each piece of a list, whose lines must all have as many fields."""
    is_empty = True
    for piece in read_lines(path, encoding):
        may_comment = b"#" in piece.text or piece.first_number == 1
        content = comment.sub(b"", piece.text) if may_comment else piece.text
        if not (text := decode(content, path)).strip():
            continue
        is_empty = False
        if not width:
            width = len(text.lstrip().partition("\n")[0].split())
            width = width if width >= least_width else _FIELDS
        cells, count = text.replace("\n", f" {_END} ").split(), count_of(content, b"\n")
        if len(cells) != count * (width + 1) or cells[width :: width + 1] != [_END] * count:
            cells = []
            for number, line in enumerate(text.split("\n"), piece.first_number):
                if (found := len(fields := line.split())) not in (0, width):
                    raise InputError(f"{path}, line {number}: it has {found} fields, not {width}")
                cells += [*fields, _END] if fields else []
        yield [cells[place :: width + 1] for place in range(width)]
    if is_empty:
        raise InputError(f"{path} is empty")


def read_people(genotypes: Path, encoding: str | None) -> People:
    """Read the people of that file. Any fields after the sixth of a .fam are ignored."""
    path = listings_of(genotypes)[1]
    heading = _heading(path, (b"#FID", b"#IID"), encoding)
    names = heading or ["FID", "IID", "PAT", "MAT", "SEX", ""]
    if "IID" not in names:
        raise InputError(f"{path} has FID, but no IID")
    traits = [name for name in names if name not in _PERSON_COLUMNS]
    columns = {name: list[str]() for name in names if name in _PERSON_COLUMNS or traits == [name]}
    comment = _BIM_COMMENT if heading else _FAM_COMMENT
    for piece in _columns(path, comment, _FIELDS, encoding, len(heading)):
        for name, column in columns.items():
            column += piece[names.index(name)]
    count = len(columns["IID"])
    families, fathers, mothers, sexes = (
        columns.get(name, ["0"] * count) for name in ("FID", "PAT", "MAT", "SEX")
    )
    codes = {cell: sex_of(cell) for cell in set(sexes)}
    return People(
        families,
        columns["IID"],
        np.fromiter(map(codes.get, sexes), np.int8),
        columns[traits[0]] if len(traits) == 1 else ["NA"] * count,
        np.array([pair == ("0", "0") for pair in zip(fathers, mothers, strict=True)]),
        path,
    )


def _position(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return 0.0


def _positions(cells: list[str]) -> np.ndarray:
    """Return the positions, with 0 for any that is unknown."""
    try:
        values = np.fromiter(map(float, cells), float, len(cells))
    except ValueError:
        values = np.fromiter(map(_position, cells), float, len(cells))
    return np.where(np.abs(values) < 2**53, values, 0).astype(np.int64)


def read_variants(files: Sequence[Path], encoding: str | None) -> tuple[ListedVariants, list[int]]:
    """Read the variants of those files of genotypes. Return each one's count too.

    As in PLINK, a .bim may lack its third column, of centimorgans.
    """
    chromosomes, names, alleles = list[str](), list[str](), list[str]()
    positions, counts = list[np.ndarray](), list[int]()
    for path in (listings_of(file)[0] for file in files):
        before, places = len(names), [1, -3, -2, -1]
        if heading := _heading(path, (b"#CHROM",), encoding):
            if absent := [name for name in _VARIANT_COLUMNS if name not in heading]:
                raise InputError(f"{path} has no column {absent[0]}")
            places = list(map(heading.index, _VARIANT_COLUMNS))
        for piece in _columns(path, _BIM_COMMENT, _FIELDS - 1, encoding, len(heading)):
            own, where, *pair = ((piece if heading else piece[:_FIELDS])[k] for k in places)
            chromosomes += map(sys.intern, piece[0])
            names += own
            positions.append(_positions(where))
            alleles += map(sys.intern, map(" ".join, zip(*pair, strict=True)))
        counts.append(len(names) - before)
    return ListedVariants(chromosomes, names, np.concatenate(positions), alleles), counts
