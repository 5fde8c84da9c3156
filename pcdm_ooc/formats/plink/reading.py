"""A cohort as a matrix: a row for each person, and columns for covariates and then variants."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.choices import FOR_PLINK
from pcdm_ooc.formats.encoding import MEAN, Encoding
from pcdm_ooc.formats.plink.bed import CODES
from pcdm_ooc.formats.plink.chromosomes import SexChromosomes
from pcdm_ooc.formats.plink.cohort import carried_names, chosen_people, read_cohort
from pcdm_ooc.formats.plink.files import CohortFiles
from pcdm_ooc.formats.plink.listings import MALE, UNKNOWN_SEX
from pcdm_ooc.formats.plink.pairing import ABSENT
from pcdm_ooc.formats.plink.record import Record, runs_of
from pcdm_ooc.formats.plink.variants import lined_up
from pcdm_ooc.formats.reading import FileMatrix, Request, Show
from pcdm_ooc.machine.files import require_disk
from pcdm_ooc.machine.jit import helper, kernel, unsigned
from pcdm_ooc.machine.pages import Scratch
from pcdm_ooc.machine.threads import spans
from pcdm_ooc.matrices.entries import nonzeros_by_column
from pcdm_ooc.matrices.genotypes import CALLS_A_BYTE, MISSING, Genotypes, column_bytes
from pcdm_ooc.matrices.sparse import float32_holds
from pcdm_ooc.storage.cells import Cells
from pcdm_ooc.storage.manifest import CALLS, DATA, MEANS
from pcdm_ooc.storage.writer import ProblemWriter

_FLAGS = *FOR_PLINK, "categorical", "strata", "entry", "carry"
# The four calls of each byte, as copies of the first allele of the .bim, and of the second.
_CALLS = (
    np.array([[2, MISSING, 1, 0], [0, MISSING, 1, 2]], np.uint8)[:, CODES].copy().view("u4")[..., 0]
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


class _CohortReader:
    def __init__(self, request: Request, files: list[tuple[Path, Path]]) -> None:
        """Each is the user's path, and that of its content."""
        request.choices.require_only(request.path, "a PLINK file", *_FLAGS)
        if request.is_transposed or request.is_for_targets:
            raise InputError(f"{request.path} is a PLINK file, whose rows can only be its people")
        self._request, self._files, self._scratch = request, CohortFiles(request, files), Scratch()
        people, record = self._files.people, Record.of(request.like)
        are_chosen = chosen_people(request, people)
        self._cohort = cohort = read_cohort(request, people, are_chosen, record)
        self._variants = variants = lined_up(request, self._files, are_chosen, record)
        self._sex_chromosomes = SexChromosomes(people.sexes, cohort.kept)
        self._sexes, self._covariates = people.sexes[cohort.kept], cohort.covariates.table
        self._lost_calls = list[int]()
        """For each variant read from X or Y, how many men were heterozygous."""
        self._rows, known = len(cohort.kept), variants.means
        self._means = np.full(len(variants.names), np.nan) if known is None else known
        self._lengths = np.count_nonzero(self._covariates, axis=0)
        self._gaps, names = 0, cohort.covariates.names + variants.names
        self.matrix = matrix = FileMatrix(
            request.path, "plink", self._rows, len(names), self._cells(), names
        )
        matrix.is_lined_up, matrix.row_names = known is not None, people.names.copy
        matrix.strata, matrix.entry = cohort.strata, cohort.entry
        matrix.carried = carried_names(request, people)
        if request.like is None:
            where = runs_of(variants.on_x), runs_of(variants.on_y), variants.loci
            levels = cohort.covariates.levels
            record = Record(*where, cohort.zero_is_missing, cohort.sources * bool(levels), levels)
        absent = runs_of(variants.places == ABSENT)
        matrix.genotypes = dataclasses.replace(record, absent=absent).stored()
        if self._rows < len(people.names):
            matrix.left_out = np.delete(np.arange(len(people.names)), cohort.kept)
        matrix.by_columns = lambda _: self if request.version > 1 + self._has_dosages else None

    @functools.cached_property
    def _wanted(self) -> np.ndarray:
        """The numbers of the variants that must be read."""
        needed, first = self._request.needed_columns, len(self._covariates)
        if needed is None or not self.matrix.is_lined_up:
            return np.arange(len(self._means))
        return np.asarray(needed[needed >= first] - first)

    @functools.cached_property
    def _has_dosages(self) -> bool:
        return self._files.has_dosages(self._variants.places[self._wanted])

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
        if unknown := np.count_nonzero(self._sexes == UNKNOWN_SEX):
            request.note(
                f"the {self._files.people.source.suffix} gives no sex for {unknown:,} people, so "
                "their X counts twice and their Y not at all, as in PLINK"
            )

    def _converted(self, chosen: np.ndarray, flat: np.ndarray) -> tuple[np.ndarray, int]:
        """Fill `flat`. Return each row's count of nonzeros, and the count of missing calls."""
        lines = self._files.lines(self._variants.places[chosen])
        words, lengths = np.empty(lines.shape[1], np.uint32), np.zeros(self._rows, np.int32)
        kept_calls = np.zeros(CALLS_A_BYTE * column_bytes(self._rows), np.uint8)
        room, means = (words, words.view(np.uint8), kept_calls), self._means[chosen]
        source = lines, self._variants.are_flipped[chosen]
        self._recode_x_and_y(chosen, source[0], means)
        gaps = _convert(
            *source, self._cohort.kept, room, flat.reshape(len(chosen), -1), means, lengths
        )
        self._means[chosen] = means
        return lengths, gaps

    def _dosages(self, chosen: np.ndarray) -> tuple[np.ndarray, int]:
        """Return a line for each variant, with its gaps filled, and the count of those."""
        variants, are_men, means = self._variants, self._sexes == MALE, self._means[chosen]
        table = self._files.dosages(variants.places[chosen]).take(self._cohort.kept, axis=1)
        np.subtract(2, table, out=table, where=variants.are_flipped[chosen, None])
        on_y, is_gap = variants.on_y[chosen, None], np.isnan(table)
        if (are_sexed := variants.on_x[chosen, None] | on_y).any():
            table[are_sexed & are_men] /= 2
            table[on_y & ~are_men], is_gap[on_y & ~are_men] = 0, False
            self._lost_calls += [0] * int(are_sexed.sum())
        table[is_gap] = 0
        counts = np.where(on_y[:, 0], are_men.sum(), self._rows) - is_gap.sum(axis=1)
        own = (table.sum(axis=1, dtype=float) / counts.clip(1)).astype(np.float32)
        self._means[chosen] = means = np.where(np.isnan(means), own, means)
        return np.where(is_gap, means[:, None], table), int(is_gap.sum())

    def _finish(self) -> None:
        self._request.account.facts["missing_calls"] = f"{self._gaps:,}, each as its variant's mean"
        if self._lost_calls:
            self._report_x_and_y()
        self.matrix.encoding = Encoding(
            self._cohort.covariates.names,
            missing=MEAN,
            means=self._means.tolist(),
            alleles=self._variants.alleles,
        )

    def _cells(self) -> Iterator[Cells]:
        covariates, numbers = self._covariates, self._wanted
        columns, rows = np.nonzero(covariates)
        yield Cells.of(rows, columns, covariates[columns, rows])
        for span in self._files.pieces(len(numbers), self._has_dosages):
            chosen = numbers[span]
            if self._has_dosages:
                table, gaps = self._dosages(chosen)
                parts: Any = [(*(places := np.nonzero(table)), table[places])]
            else:
                calls = np.empty(len(chosen) * column_bytes(self._rows), np.uint8)
                gaps = self._converted(chosen, calls)[1]
                piece = Genotypes.of(self._rows, np.empty(0), calls, self._means[chosen])
                parts = nonzeros_by_column(piece, has_zeros=True)
            for columns, rows, values in parts:
                yield Cells.of(rows, len(covariates) + chosen[columns], values)
            self._gaps, self.matrix.fraction_read = self._gaps + gaps, span.stop / len(numbers)
        self._finish()

    def _calls_writer(self, writer: ProblemWriter) -> Callable[[slice], tuple[np.ndarray, int]]:
        """Begin a problem of genotypes, and return what writes a span of its variants."""
        covariates, count, length = self._covariates, len(self._means), column_bytes(self._rows)
        require_disk(writer.folder, count * (length + 8) + covariates.nbytes + 8 * self._rows)
        writer.array(DATA, covariates.size, np.float64).write(0, covariates.ravel())
        out = writer.array(CALLS, count * length, np.uint8)

        def write(span: slice) -> tuple[np.ndarray, int]:
            place = slice(span.start * length, span.stop * length)
            calls = out.staging_in(self._scratch, "calls", place)
            counts = self._converted(np.arange(span.start, span.stop), calls)
            out.write(place.start, calls)
            return counts

        return write

    def _dosages_writer(self, writer: ProblemWriter) -> Callable[[slice], tuple[np.ndarray, int]]:
        """Likewise, for a problem of dense columns."""
        covariates, count = self._covariates.ravel(), self._rows * (self.matrix.cols or 0)
        is_narrow = float32_holds(covariates) and float32_holds(np.nan_to_num(self._means))
        dtype = np.dtype(np.float32 if is_narrow else np.float64)
        require_disk(writer.folder, count * dtype.itemsize + 8 * self._rows)
        (out := writer.array(DATA, count, dtype)).write(0, covariates.astype(dtype))

        def write(span: slice) -> tuple[np.ndarray, int]:
            table, gaps = self._dosages(np.arange(span.start, span.stop))
            out.write(len(covariates) + span.start * self._rows, table.astype(dtype).ravel())
            return np.count_nonzero(table, axis=0), gaps

        return write

    def write(self, writer: ProblemWriter, show: Show) -> dict[str, Any]:
        write = (self._dosages_writer if self._has_dosages else self._calls_writer)(writer)
        count, cols, pool = len(self._means), self.matrix.cols or 0, self._request.thread_pool
        pieces = self._files.pieces(count, self._has_dosages)
        for batch in spans(len(pieces), 8 * pool.size):
            for lengths, gaps in pool.map(write, pieces[batch]):
                self._lengths, self._gaps = self._lengths + lengths, self._gaps + gaps
            show(batch.stop / len(pieces))
        self._finish()
        nnz = int(self._lengths.sum())
        sizes = {"rows": self._rows, "cols": cols, "nnz": nnz, "omega": int(self._lengths.max())}
        if self._has_dosages:
            return sizes | {"dense_cols": cols, "stored_zeros": self._rows * cols - nnz}
        writer.array(MEANS, count, np.float64).write(0, self._means)
        return sizes | {"value_count": self._covariates.size}


def read_several(request: Request, files: list[tuple[Path, Path]]) -> FileMatrix:
    return _CohortReader(request, files).matrix


def read_one(request: Request, file: Path) -> FileMatrix:
    return read_several(request, [(request.path, file)])
