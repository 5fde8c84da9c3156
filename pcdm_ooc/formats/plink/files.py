"""A cohort's files, such as one for each chromosome, as one list of variants."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.plink.bed import ALL_MISSING, MAGIC, BedFile
from pcdm_ooc.formats.plink.cohort import takes_fam_phenotype
from pcdm_ooc.formats.plink.listings import (
    UNKNOWN_SEX,
    People,
    listings_of,
    read_people,
    read_variants,
)
from pcdm_ooc.formats.plink.pairing import ABSENT
from pcdm_ooc.formats.plink.pgen import PgenFile
from pcdm_ooc.formats.plink.traits import is_missing
from pcdm_ooc.formats.reading import Request
from pcdm_ooc.formats.streams import naming_faults
from pcdm_ooc.machine.pages import Scratch
from pcdm_ooc.machine.threads import spans
from pcdm_ooc.matrices.genotypes import column_bytes

_BYTES_A_PIECE = 1 << 22


def _shared_people(request: Request, paths: list[Path]) -> People:
    """Return the people that every file lists. One may know a sex that another does not."""
    people = read_people(paths[0], request.text_encoding)
    for path in paths[1:]:
        others = read_people(path, request.text_encoding)
        refusal = f"{others.source} does not agree with {people.source}"
        if others[:2] != people[:2]:
            raise InputError(f"{refusal}: it lists other people")
        np.copyto(people.sexes, others.sexes, where=people.sexes == UNKNOWN_SEX)
        if ((others.sexes != UNKNOWN_SEX) & (others.sexes != people.sexes)).any():
            raise InputError(f"{refusal}: it gives people other sexes")
        if takes_fam_phenotype(request) and others.phenotypes != people.phenotypes:
            for place, cell in enumerate(others.phenotypes):
                if is_missing(people.phenotypes[place]):
                    people.phenotypes[place] = cell
                elif cell != people.phenotypes[place] and not is_missing(cell):
                    raise InputError(
                        f"{refusal}: it has other phenotypes. Choose one file, as in "
                        f"--target {people.source}"
                    )
    return people


def _is_pgen(path: Path, content: Path) -> bool:
    with naming_faults(path), open(content, "rb") as file:
        start = file.read(len(MAGIC))
    return start[:2] == MAGIC[:2] and start[2:] > MAGIC[2:]


class CohortFiles:
    """Files of the same people. A variant goes by its place among those of all the files."""

    def __init__(self, request: Request, files: list[tuple[Path, Path]]) -> None:
        """Each is the user's path, and that of its content."""
        paths, self._scratch = [path for path, _ in files], Scratch()
        self.people = _shared_people(request, paths)
        self.variants, counts = read_variants(paths, request.text_encoding)
        self._count, self._firsts = len(self.people.names), np.cumsum([0, *counts])
        self._files = [
            (PgenFile if _is_pgen(*file) else BedFile)(
                request, *file, self._count, self.variants.alleles[first : first + count]
            )
            for file, first, count in zip(files, self._firsts, counts, strict=False)
        ]
        self.lists = [listings_of(path)[0] for path in paths]

    def list_of(self, place: int) -> Path:
        """Return the .bim or the .pvar that has a variant."""
        return self.lists[self._firsts.searchsorted(place, "right") - 1]

    def pieces(self, count: int, are_dosages: bool) -> list[slice]:
        """Divide so many variants into pieces that take little memory."""
        each = 8 * self._count if are_dosages else column_bytes(self._count)
        return spans(count, _BYTES_A_PIECE // each + 1)

    def _runs(self, places: np.ndarray) -> Iterator[tuple[BedFile | PgenFile, slice, np.ndarray]]:
        """Yield each file that has a run of those variants, with the run and its own places."""
        owners = self._firsts.searchsorted(places, "right") - 1
        starts = np.flatnonzero(np.diff(owners, prepend=-2)).tolist()
        for run in map(slice, starts, [*starts[1:], len(places)]):
            if places[run.start] != ABSENT:
                owner = owners[run.start]
                yield self._files[owner], run, places[run] - self._firsts[owner]

    def has_dosages(self, places: np.ndarray) -> bool:
        """Return True if any of those variants has a number of copies that is no plain call."""
        return any(file.has_dosages(own) for file, _, own in self._runs(places))

    def lines(self, places: np.ndarray) -> np.ndarray:
        """Return those variants' calls as a .bed has them, until this thread asks again."""
        table = self._scratch("lines", len(places) * column_bytes(self._count), np.uint8)
        (table := table.reshape(len(places), -1))[places == ABSENT] = ALL_MISSING
        for file, run, own in self._runs(places):
            file.read_lines(own, table[run])
        return table

    def dosages(self, places: np.ndarray) -> np.ndarray:
        """Return a line for each variant, with everybody's copies of its first allele, or NaN."""
        table = np.full((len(places), self._count), np.nan, np.float32)
        for file, run, own in self._runs(places):
            file.read_dosages(own, table[run])
        return table
