"""A .bed file: 3 bytes, and then 2 bits for each person, one variant after another."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.encoding import MEAN, Encoding
from pcdm_ooc.formats.plink.cohort import read_cohort
from pcdm_ooc.formats.plink.listings import People, read_listing
from pcdm_ooc.formats.plink.variants import ABSENT, lined_up
from pcdm_ooc.formats.reading import FileMatrix, Request, Show
from pcdm_ooc.formats.streams import naming_faults
from pcdm_ooc.machine.files import read_at, require_disk
from pcdm_ooc.machine.jit import helper, kernel, unsigned
from pcdm_ooc.machine.pages import Scratch
from pcdm_ooc.machine.threads import spans
from pcdm_ooc.matrices.genotypes import CALLS_A_BYTE, MISSING, Genotypes, column_bytes
from pcdm_ooc.storage.cells import Cells
from pcdm_ooc.storage.manifest import CALLS, DATA, MEANS
from pcdm_ooc.storage.rearranging import nonzeros_by_column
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


class _Beds:
    """Files of the same people, such as one for each chromosome, side by side."""

    def __init__(self, request: Request, files: list[tuple[Path, Path]]) -> None:
        """Each is the user's path, and that of its content."""
        request.choices.require_only(request.path, "a PLINK file", "covariates")
        if request.is_transposed or request.is_for_targets:
            raise InputError(f"{request.path} is a PLINK file, whose rows can only be its people")
        self._request, self._files = request, list[tuple[Path, int, int]]()
        names, alleles, self._scratch = list[str](), list[str](), Scratch()
        fam = _beside(files[0][0], ".fam")
        people = People(*read_listing(fam, files[0][0], [0, 1, 5]))
        self._length = column_bytes(len(people.names))
        for path, content in files:
            other = _beside(path, ".fam")
            if other != fam and tuple(read_listing(other, path, [0, 1])) != people[:2]:
                raise InputError(f"{other} does not agree with {fam}: it lists other people")
            own, *pairs = read_listing(_beside(path, ".bim"), path, [1, 4, 5])
            descriptor = self._opened(path, content, len(people.names), len(own))
            self._files.append((path, descriptor, len(names)))
            names += own
            alleles += map(sys.intern, map(" ".join, zip(*pairs, strict=True)))
        self._cohort = read_cohort(request, people, fam)
        self._variants = lined_up(request, names, alleles)
        self._rows, count = len(self._cohort.kept), len(self._variants.names)
        known = self._variants.means
        self._means = np.full(count, np.nan) if known is None else known
        self._lengths = np.count_nonzero(self._cohort.covariates, axis=0)
        self._gaps, names = 0, self._cohort.covariate_names + self._variants.names
        self.matrix = FileMatrix(
            request.path, "plink", self._rows, len(names), self._cells(), names
        )
        self.matrix.is_lined_up = known is not None
        if self._rows < len(people.names):
            self.matrix.left_out = np.delete(np.arange(len(people.names)), self._cohort.kept)
        self.matrix.by_columns = lambda _: self if request.may_pack else None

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

    def _converted(self, chosen: np.ndarray, flat: np.ndarray) -> tuple[np.ndarray, int]:
        """Fill `flat`. Return each row's count of nonzeros, and the count of missing calls."""
        words, lengths = np.empty(self._length, np.uint32), np.zeros(self._rows, np.int32)
        kept_calls = np.zeros(CALLS_A_BYTE * column_bytes(self._rows), np.uint8)
        room, means = (words, words.view(np.uint8), kept_calls), self._means[chosen]
        source = self._read(self._variants.places[chosen]), self._variants.are_flipped[chosen]
        gaps = _convert(
            *source, self._cohort.kept, room, flat.reshape(len(chosen), -1), means, lengths
        )
        self._means[chosen] = means
        return lengths, gaps

    def _finish(self) -> None:
        cohort, variants = self._cohort, self._variants
        self._request.account.facts["missing_calls"] = f"{self._gaps:,}, each as its variant's mean"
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
            for columns, rows, values in nonzeros_by_column(piece):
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
