"""A .bed file: 3 bytes, and then 2 bits for each person, one variant after another."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.encoding import MEAN, Encoding
from pcdm_ooc.formats.plink.chromosomes import SexChromosomes
from pcdm_ooc.formats.plink.cohort import read_cohort, takes_fam_phenotype
from pcdm_ooc.formats.plink.listings import UNKNOWN_SEX, People, read_people, read_variants
from pcdm_ooc.formats.plink.pairing import ABSENT
from pcdm_ooc.formats.plink.record import Record, runs_of
from pcdm_ooc.formats.plink.traits import is_missing
from pcdm_ooc.formats.plink.variants import lined_up
from pcdm_ooc.formats.reading import FileMatrix, Request, Show
from pcdm_ooc.formats.streams import naming_faults
from pcdm_ooc.machine.files import read_at, require_disk
from pcdm_ooc.machine.jit import helper, kernel, unsigned
from pcdm_ooc.machine.pages import Scratch
from pcdm_ooc.machine.threads import spans
from pcdm_ooc.matrices.entries import nonzeros_by_column
from pcdm_ooc.matrices.genotypes import CALLS_A_BYTE, MISSING, Genotypes, column_bytes
from pcdm_ooc.storage.cells import Cells
from pcdm_ooc.storage.manifest import CALLS, DATA, MEANS
from pcdm_ooc.storage.writer import ProblemWriter

_MAGIC = b"l\x1b\x01"
_BYTES_A_PIECE = 1 << 22
_ALL_MISSING = 0b01010101
_CODES = np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3
# The four calls of each byte, as copies of the first allele of the .bim, and of the second.
_CALLS = (
    np.array([[2, MISSING, 1, 0], [0, MISSING, 1, 2]], np.uint8)[:, _CODES]
    .copy()
    .view("u4")[..., 0]
)


@helper
def _pack(calls: np.ndarray, out: np.ndarray) -> None:
    length = unsigned(len(out))
    for k in range(length):
        low = calls[k] | calls[k + length] << 2
        out[k] = low | calls[k + unsigned(2) * length] << 4 | calls[k + unsigned(3) * length] << 6


@kernel
def _convert(
    source: np.ndarray,
    are_flipped: np.ndarray,
    kept: np.ndarray,
    room: tuple[np.ndarray, np.ndarray, np.ndarray],
    out: np.ndarray,
    means: np.ndarray,
    lengths: np.ndarray,
) -> int:
    """Each variant's calls, for the people kept; and its mean, unless that is given.

    `room` is for all the people's calls, as words and as bytes, and for those kept, padded with
    zeros. It adds each row's nonzeros to `lengths`, and returns how many calls are missing.
    """
    (words, everyone, calls), rows, all_gaps = room, unsigned(len(kept)), 0
    for i in range(len(source)):
        table, line = _CALLS[np.int64(are_flipped[i])], source[i]
        for k in range(unsigned(len(line))):
            words[k] = table[line[k]]
        if kept[-1] + 1 == len(kept):
            for k in range(rows):
                calls[k] = everyone[k]
        else:
            for k in range(rows):
                calls[k] = everyone[unsigned(kept[k])]
        total = gaps = 0
        for k in range(rows):
            total, gaps = total + calls[k], gaps + (calls[k] == MISSING)
        if means[i] != means[i]:
            means[i] = (total - MISSING * gaps) / max(len(kept) - gaps, 1)
        empty, all_gaps = np.uint8(MISSING if means[i] == 0.0 else 0), all_gaps + gaps
        for k in range(rows):
            lengths[k] += (calls[k] != 0) & (calls[k] != empty)
        _pack(calls, out[i])
    return all_gaps


def _beside(path: Path, suffix: str) -> Path:
    """The file that goes with a .bed, either of which may be compressed."""
    stem = path.name.rpartition(".bed")[0] or path.stem
    plain = path.with_name(stem + suffix)
    packed = path.with_name(plain.name + path.suffix)
    return packed if packed.exists() and not plain.exists() else plain


def _shared_people(request: Request, beds: list[Path]) -> People:
    """Return the people that every .fam lists. One file may know a sex that another does not."""
    first = _beside(beds[0], ".fam")
    people = read_people(first, beds[0], request.text_encoding)
    for bed in beds[1:]:
        others = read_people(fam := _beside(bed, ".fam"), bed, request.text_encoding)
        if others[:2] != people[:2]:
            raise InputError(f"{fam} does not agree with {first}: it lists other people")
        np.copyto(people.sexes, others.sexes, where=people.sexes == UNKNOWN_SEX)
        if ((others.sexes != UNKNOWN_SEX) & (others.sexes != people.sexes)).any():
            raise InputError(f"{fam} does not agree with {first}: it gives people other sexes")
        if takes_fam_phenotype(request) and others.phenotypes != people.phenotypes:
            for place, cell in enumerate(others.phenotypes):
                if is_missing(people.phenotypes[place]):
                    people.phenotypes[place] = cell
                elif cell != people.phenotypes[place] and not is_missing(cell):
                    raise InputError(
                        f"{fam} does not agree with {first}: it has other phenotypes. Choose one "
                        f"file, as in --target {first}"
                    )
    return people


class _Beds:
    """Files of the same people, such as one for each chromosome, side by side."""

    def __init__(self, request: Request, files: list[tuple[Path, Path]]) -> None:
        """Each is the user's path, and that of its content."""
        request.choices.require_only(request.path, "a PLINK file", "covariates")
        if request.is_transposed or request.is_for_targets:
            raise InputError(f"{request.path} is a PLINK file, whose rows can only be its people")
        self._request, self._files = request, list[tuple[Path, int, int]]()
        self._scratch, beds = Scratch(), [path for path, _ in files]
        people, record = _shared_people(request, beds), Record.of(request.like)
        self._length = column_bytes(len(people.names))
        bims = [(_beside(bed, ".bim"), bed) for bed in beds]
        listed, counts = read_variants(bims, request.text_encoding)
        for number, (path, content) in enumerate(files):
            descriptor = self._opened(path, content, len(people.names), counts[number])
            self._files.append((path, descriptor, sum(counts[:number])))
        self._cohort = read_cohort(request, people, _beside(beds[0], ".fam"), record)
        self._variants = lined_up(request, listed, record)
        self._sex_chromosomes = SexChromosomes(people.sexes, self._cohort.kept)
        self._unknown_sexes = np.count_nonzero(people.sexes[self._cohort.kept] == UNKNOWN_SEX)
        self._lost_calls = list[int]()
        """For each variant read from X or Y, how many men were heterozygous."""
        self._rows, count = len(self._cohort.kept), len(self._variants.names)
        known = self._variants.means
        self._means = np.full(count, np.nan) if known is None else known
        self._lengths = np.count_nonzero(self._cohort.covariates, axis=0)
        self._gaps, names = 0, self._cohort.covariate_names + self._variants.names
        self.matrix = FileMatrix(
            request.path, "plink", self._rows, len(names), self._cells(), names
        )
        self.matrix.is_lined_up = known is not None
        self.matrix.row_names = people.names.copy
        if request.like is None:
            on_x, on_y = runs_of(self._variants.on_x), runs_of(self._variants.on_y)
            record = Record(on_x, on_y, self._variants.loci, self._cohort.zero_is_missing)
        self.matrix.genotypes = record.stored()
        if self._rows < len(people.names):
            self.matrix.left_out = np.delete(np.arange(len(people.names)), self._cohort.kept)
        self.matrix.by_columns = lambda _: self if request.version > 1 else None

    def _opened(self, path: Path, content: Path, people: int, variants: int) -> int:
        with naming_faults(path):
            descriptor = os.open(content, os.O_RDONLY)
            self._request.stack.callback(os.close, descriptor)
            start, size = os.pread(descriptor, len(_MAGIC), 0), os.fstat(descriptor).st_size
        if start == _MAGIC[:2] + b"\0":
            raise InputError(f"{path} goes person by person: convert it with plink --make-bed")
        if not _MAGIC.startswith(start):
            raise InputError(f"{path} does not start as a PLINK .bed file does")
        if size != (wanted := len(_MAGIC) + variants * self._length):
            raise InputError(
                f"{path} is {'cut short' if size < wanted else 'too long'}: it has {size:,} bytes, "
                f"but {people:,} people and {variants:,} variants take {wanted:,}"
            )
        return descriptor

    def _read(self, places: np.ndarray) -> np.ndarray:
        """A line for each variant. Those that follow each other in a file take one read."""
        table = self._scratch("bed", len(places) * self._length, np.uint8).reshape(len(places), -1)
        owners = np.searchsorted([first for *_, first in self._files], places, side="right") - 1
        cuts = np.flatnonzero((np.diff(places) != 1) | (np.diff(owners) != 0)) + 1
        for lines, first in zip(np.split(table, cuts), [0, *cuts.tolist()], strict=True):
            if places[first] == ABSENT:
                lines[:] = _ALL_MISSING
                continue
            path, descriptor, base = self._files[owners[first]]
            offset = len(_MAGIC) + (int(places[first]) - base) * self._length
            with naming_faults(path):
                if read_at(descriptor, lines.ravel().data, offset, lines.size) < lines.size:
                    raise EOFError("it was cut short while in use")
        return table

    def _recode_x_and_y(self, chosen: np.ndarray, lines: np.ndarray, means: np.ndarray) -> None:
        """Recode the lines that are on X or Y. A gap on Y takes the mean of the men alone."""
        on_y, are_flipped = self._variants.on_y[chosen], self._variants.are_flipped[chosen]
        for k in np.flatnonzero(self._variants.on_x[chosen] | on_y).tolist():
            lost = self._sex_chromosomes.recode(lines[k], are_flipped.item(k), on_y.item(k))
            self._lost_calls.append(lost)
            if on_y[k] and np.isnan(means[k]):
                means[k] = self._sex_chromosomes.mean_of_men(lines[k])

    def _report_x_and_y(self) -> None:
        request = self._request
        request.account.facts["variants_on_x_or_y"] = f"{len(self._lost_calls):,}, once in men"
        if lost := sum(self._lost_calls):
            request.note(f"{lost:,} calls of men on X or Y are heterozygous, and so are missing")
        if self._unknown_sexes:
            request.note(
                f"the .fam gives no sex for {self._unknown_sexes:,} people, so their X counts "
                "twice and their Y not at all, as in PLINK"
            )

    def _converted(self, chosen: np.ndarray, flat: np.ndarray) -> tuple[np.ndarray, int]:
        """Fill `flat`. Return each row's count of nonzeros, and the count of missing calls."""
        words, lengths = np.empty(self._length, np.uint32), np.zeros(self._rows, np.int32)
        kept_calls = np.zeros(CALLS_A_BYTE * column_bytes(self._rows), np.uint8)
        room, means = (words, words.view(np.uint8), kept_calls), self._means[chosen]
        source = self._read(self._variants.places[chosen]), self._variants.are_flipped[chosen]
        self._recode_x_and_y(chosen, source[0], means)
        gaps = _convert(
            *source, self._cohort.kept, room, flat.reshape(len(chosen), -1), means, lengths
        )
        self._means[chosen] = means
        return lengths, gaps

    def _finish(self) -> None:
        cohort, variants = self._cohort, self._variants
        self._request.account.facts["missing_calls"] = f"{self._gaps:,}, each as its variant's mean"
        if self._lost_calls:
            self._report_x_and_y()
        self.matrix.encoding = Encoding(
            cohort.covariate_names,
            missing=MEAN,
            means=self._means.tolist(),
            alleles=variants.alleles,
        )

    def _cells(self) -> Iterator[Cells]:
        covariates, needed = self._cohort.covariates, self._request.needed_columns
        columns, rows = np.nonzero(covariates)
        yield Cells.of(rows, columns, covariates[columns, rows])
        numbers = np.arange(len(self._means))
        if needed is not None and self.matrix.is_lined_up:
            numbers = needed[needed >= len(covariates)] - len(covariates)
        for span in spans(len(numbers), _BYTES_A_PIECE // self._length + 1):
            calls = np.empty((span.stop - span.start) * column_bytes(self._rows), np.uint8)
            self._gaps += self._converted(chosen := numbers[span], calls)[1]
            piece = Genotypes.of(self._rows, np.empty(0), calls, self._means[chosen])
            for columns, rows, values in nonzeros_by_column(piece, has_zeros=True):
                yield Cells.of(rows, len(covariates) + chosen[columns], values)
            self.matrix.fraction_read = span.stop / len(numbers)
        self._finish()

    def write(self, writer: ProblemWriter, show: Show) -> dict[str, Any]:
        covariates, count = self._cohort.covariates.ravel(), len(self._means)
        length = column_bytes(self._rows)
        require_disk(writer.folder, count * (length + 8) + covariates.nbytes + 8 * self._rows)
        writer.array(DATA, len(covariates), np.float64).write(0, covariates)
        out, pool = writer.array(CALLS, count * length, np.uint8), self._request.thread_pool

        def write(span: slice) -> tuple[np.ndarray, int]:
            place = slice(span.start * length, span.stop * length)
            calls = out.staging_in(self._scratch, "calls", place)
            counts = self._converted(np.arange(span.start, span.stop), calls)
            out.write(place.start, calls)
            return counts

        pieces = spans(count, _BYTES_A_PIECE // self._length + 1)
        for batch in spans(len(pieces), 8 * pool.size):
            for lengths, gaps in pool.map(write, pieces[batch]):
                self._lengths, self._gaps = self._lengths + lengths, self._gaps + gaps
            show(batch.stop / len(pieces))
        writer.array(MEANS, count, np.float64).write(0, self._means)
        self._finish()
        sizes = {"rows": self._rows, "cols": self.matrix.cols, "value_count": len(covariates)}
        return sizes | {"nnz": int(self._lengths.sum()), "omega": int(self._lengths.max())}


def read_several(request: Request, files: list[tuple[Path, Path]]) -> FileMatrix:
    return _Beds(request, files).matrix


def read_one(request: Request, file: Path) -> FileMatrix:
    return read_several(request, [(request.path, file)])
