"""A table's chunks, kept on disk until its levels and means are known."""

import itertools
from collections.abc import Iterator
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from pcdm_ooc.formats.reading import Request
from pcdm_ooc.formats.tables.encoder import Chunk
from pcdm_ooc.formats.tables.levels import NOTHING
from pcdm_ooc.machine.files import read_at, write_at
from pcdm_ooc.machine.jit import kernel
from pcdm_ooc.machine.threads import Executor
from pcdm_ooc.storage.cells import Cells

_FEWEST_CELLS = 1 << 20  # in a stored chunk, so that a column's piece of it is worth a read


class Piece(NamedTuple):
    """An array in the file."""

    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def line(self, number: int) -> "Piece":
        length = self.shape[1] * self.dtype.itemsize
        return Piece(self.offset + number * length, self.shape[1:], self.dtype)


class StoredChunk(NamedTuple):
    first_row: int
    numbers: Piece
    codes: list[Piece]
    vectors: list[Piece]


def _joined(chunks: list[Chunk]) -> Chunk:
    if len(chunks) == 1:
        return chunks[0]
    for chunk, first in zip(chunks, itertools.accumulate(own.rows for own in chunks), strict=True):
        chunk.vectors.rows[:] += first - chunk.rows
    numbers, codes, vectors = zip(*chunks, strict=True)
    return Chunk(
        np.concatenate(numbers, axis=1),
        [np.concatenate(own) for own in zip(*codes, strict=True)],
        Cells(*map(np.concatenate, zip(*vectors, strict=True))),
    )


class Gathered:
    def __init__(self, request: Request, chunks: Iterator[Chunk], survey: "Survey | None") -> None:
        """It reads them all. Each is stored, and shown to any `survey`, while the next comes."""
        file = request.stack.enter_context(open(request.scratch / "chunks", "w+b"))  # noqa: SIM115
        self._descriptor, self._end, self._rows = file.fileno(), 0, 0
        self.chunks: list[StoredChunk] = []
        self._survey = survey
        with Executor(1, "pcdm-spill") as behind:
            waiting, cells, writing = list[Chunk](), 0, list[Future[None]]()
            for chunk in itertools.chain(chunks, [None]):
                if chunk:
                    waiting.append(chunk)
                    cells += sum(own.size for own in (chunk.numbers, *chunk.codes, *chunk.vectors))
                if waiting and (cells >= _FEWEST_CELLS or not chunk):
                    if writing:
                        writing.pop().result()
                    writing.append(behind.submit(self._store, waiting))
                    waiting, cells = [], 0
            if writing:
                writing.pop().result()

    def _store(self, chunks: list[Chunk]) -> None:
        numbers, codes, vectors = chunk = _joined(chunks)
        if self._survey and self._survey.add(chunk):
            numbers = numbers.astype(np.float32)
        pieces = (
            self._write(numbers),
            list(map(self._write, codes)),
            list(map(self._write, vectors)),
        )
        self.chunks.append(StoredChunk(self._rows, *pieces))
        self._rows += chunk.rows

    def _write(self, array: np.ndarray) -> Piece:
        piece = Piece(self._end, array.shape, array.dtype)
        write_at(self._descriptor, array.ravel().view(np.uint8).data, self._end)
        self._end += array.nbytes
        return piece

    def read(self, piece: Piece) -> np.ndarray:
        out = np.empty(piece.shape, piece.dtype)
        read_at(self._descriptor, out.ravel().view(np.uint8).data, piece.offset, out.nbytes)
        return out

    def __iter__(self) -> Iterator[Chunk]:
        for _, numbers, codes, vectors in self.chunks:
            yield Chunk(
                self.read(numbers), list(map(self.read, codes)), Cells(*map(self.read, vectors))
            )


class Survey:
    """What must be known of a table's columns before the first is written."""

    def __init__(self, numbers: int, counts_gaps: bool, buckets: int | None) -> None:
        self._counts_gaps = counts_gaps
        self.nonzeros, self.not_ones = np.zeros((2, numbers), np.int64)
        """Of each column of numbers, apart from its missing values."""
        self.bucket_counts = np.zeros(buckets + 1 if buckets else 0, np.int64)
        self.float32_holds, self.omega = True, 0

    def add(self, chunk: Chunk) -> bool:
        """Say if float32 holds its numbers."""
        lengths = np.zeros(chunk.rows, np.int32)
        wide = _count_numbers(
            chunk.numbers, self._counts_gaps, self.nonzeros, self.not_ones, lengths
        )
        for codes in chunk.codes:
            _count_codes(codes, self.bucket_counts, lengths)
        self.float32_holds, self.omega = (
            self.float32_holds and not wide,
            max(self.omega, int(lengths.max())),
        )
        return not wide


@kernel
def _count_numbers(
    numbers: np.ndarray,
    counts_gaps: bool,
    nonzeros: np.ndarray,
    not_ones: np.ndarray,
    lengths: np.ndarray,
) -> int:
    """Return how many need float64."""
    wide = 0
    for i in range(len(numbers)):
        line, count, ones = numbers[i], 0, 0
        for k in range(len(line)):
            value = line[k]
            is_nonzero = abs(value) > 0.0
            count, ones = count + is_nonzero, ones + (value == 1.0)
            wide += is_nonzero & (np.float64(np.float32(value)) != value)
            lengths[k] += is_nonzero | (counts_gaps & (value != value))
        nonzeros[i], not_ones[i] = nonzeros[i] + count, not_ones[i] + count - ones
    return wide


@kernel
def _count_codes(codes: np.ndarray, counts: np.ndarray, lengths: np.ndarray) -> None:
    """`counts` may be empty."""
    if not len(counts):
        for k in range(len(codes)):
            lengths[k] += codes[k, 0] != NOTHING
        return
    for k in range(len(codes)):
        for code in codes[k]:
            lengths[k] += code != NOTHING
            counts[code] += 1
