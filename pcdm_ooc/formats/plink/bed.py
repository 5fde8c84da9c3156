"""A .bed file: 3 bytes, and then a *line* for each variant, with 2 bits for each person."""

import os
from pathlib import Path

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.reading import Request
from pcdm_ooc.formats.streams import naming_faults
from pcdm_ooc.machine.files import read_at
from pcdm_ooc.matrices.genotypes import column_bytes

MAGIC = b"l\x1b\x01"
ALL_MISSING = 0b01010101
CODES = np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3
"""The four of each byte: two of the first allele, no call, one of each, or two of the second."""
COPIES = np.array([2, np.nan, 1, 0], np.float32)
"""Of the first allele, for each code."""


def bits_of(are_chosen: np.ndarray) -> np.ndarray:
    """Return a line in which both bits of each chosen person are set."""
    return np.packbits(np.repeat(are_chosen, 2), bitorder="little")


class BedFile:
    """One open file. Any thread may read it."""

    def __init__(
        self, request: Request, path: Path, content: Path, people: int, alleles: list[str]
    ) -> None:
        """`path` is the user's name for it, and `alleles` are those of its listed variants."""
        self._path, self._length = path, column_bytes(people)
        with naming_faults(path):
            self._descriptor = descriptor = os.open(content, os.O_RDONLY)
            request.stack.callback(os.close, descriptor)
            start, size = os.pread(descriptor, len(MAGIC), 0), os.fstat(descriptor).st_size
        if start == MAGIC[:2] + b"\0":
            raise InputError(f"{path} goes person by person: convert it with plink --make-bed")
        if not MAGIC.startswith(start):
            raise InputError(f"{path} does not start as a PLINK {path.suffix} file does")
        if size != (wanted := len(MAGIC) + len(alleles) * self._length):
            raise InputError(
                f"{path} is {'cut short' if size < wanted else 'too long'}: it has {size:,} bytes, "
                f"but {people:,} people and {len(alleles):,} variants take {wanted:,}"
            )

    def has_dosages(self, places: np.ndarray) -> bool:
        """Return True if any of those variants has a number of copies that is no plain call."""
        return False

    def read_lines(self, places: np.ndarray, out: np.ndarray) -> None:
        """Fill in those variants' lines. Those that follow each other take one read."""
        cuts = np.flatnonzero(np.diff(places) != 1) + 1
        for lines, first in zip(np.split(out, cuts), places[np.append(0, cuts)], strict=True):
            offset = len(MAGIC) + int(first) * self._length
            with naming_faults(self._path):
                if read_at(self._descriptor, lines.ravel().data, offset, lines.size) < lines.size:
                    raise EOFError("it was cut short while in use")

    def read_dosages(self, places: np.ndarray, out: np.ndarray) -> None:
        """Fill in everybody's copies of each variant's first allele, or NaN."""
        self.read_lines(places, lines := np.empty((len(places), self._length), np.uint8))
        out[:] = COPIES[CODES][lines].reshape(len(out), -1)[:, : out.shape[1]]
