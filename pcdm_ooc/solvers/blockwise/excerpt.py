"""A copy on disk of the columns that may move, which passes read in the place of the problem."""

import shutil
import threading
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pcdm_ooc.machine.pages import read_only
from pcdm_ooc.machine.scratch import ScratchFile, scratch_folder
from pcdm_ooc.matrices import Matrix
from pcdm_ooc.matrices.pieces import Piece
from pcdm_ooc.solvers.passes import Passes
from pcdm_ooc.storage.blocks import Block
from pcdm_ooc.storage.compression import Coding, encoded
from pcdm_ooc.storage.read_ahead import Arrays, ReadAhead

MOST_AT_ONCE = 2
"""Excerpts on disk: the one that is being read, and the next."""
SHORTER = 0.9
"""The share of what a pass reads, above which an excerpt would not repay its writing."""
_BUFFERS = 2  # one in use, and one on its way


class Part(NamedTuple):
    """A block of the problem, or some of its columns."""

    block: int
    numbers: slice | np.ndarray
    columns: Matrix

    @classmethod
    def of(cls, block: Block) -> "Part":
        return cls(block.number, block.span, block.columns)

    def numbers_of(self, chosen: np.ndarray) -> np.ndarray:
        numbers = self.numbers
        return numbers.start + chosen if isinstance(numbers, slice) else numbers[chosen]


class _Array(NamedTuple):
    """Where an array lies in a record."""

    span: slice
    coding: Coding
    is_writeable: bool

    def within(self, record: np.ndarray) -> np.ndarray:
        array = self.coding.decoded(record[self.span])
        return array if self.is_writeable else read_only(array)


class _Record(NamedTuple):
    """Where a part lies in the file, and how its matrix is put together."""

    offset: int
    size: int
    layout: Any
    fields: list[Any]
    """The columns' numbers, and then the matrix's fields. An `_Array` stands for each array."""


class Excerpt:
    """Some columns of each block, compressed in a scratch file. Reading it counts in the passes."""

    def __init__(self, passes: Passes, near: Path | None) -> None:
        self._file, self._lock = ScratchFile(near, "the columns that may move"), threading.Lock()
        self._records: dict[int, _Record] = {}
        self._outputs, self._bits = passes.outputs, np.zeros(passes.problem.cols // 8 + 1, np.uint8)
        """One for each column of the problem, which is set if the column is here."""
        # Half of the disk is left for checkpoints, which the run cannot do without.
        room = shutil.disk_usage(scratch_folder(near)).free / (2 * MOST_AT_ONCE)
        self._most_bytes = min(SHORTER * passes.problem.nbytes, room)
        # So many copies fit in what the plan allows for blocks, beside the reader's buffers.
        self._turns = threading.Semaphore(passes.thread_pool.size // 2 + 2)
        self.nbytes = self.entries = 0
        self.is_spoilt = False
        """Whether it grew too large to be of use, or for the disk, and so lacks some columns."""

    def add(self, passes: Passes, part: Part, chosen: np.ndarray) -> None:
        """Copy the chosen columns of a part. They must include all the outputs of each."""
        if self.is_spoilt or not len(chosen):
            return
        firsts, source = chosen[:: self._outputs], passes.stored(part.columns)
        places, numbers = firsts // self._outputs, part.numbers_of(firsts) // self._outputs
        entries = int(source.lengths(places).sum())
        with self._turns:
            (store := passes.reader.no_columns.new_store(len(places), entries)).append(
                source, places
            )
            try:
                self._write(part.block, numbers, store.columns)
            except OSError:
                self.is_spoilt = True

    def _write(self, block: int, numbers: np.ndarray, columns: Any) -> None:
        contents, fields, size = {}, [], 0
        for field in numbers, *columns:
            if isinstance(field, np.ndarray):
                start = size + -size % 8
                contents[start], coding = encoded(field)
                size = start + len(contents[start])
                field = _Array(slice(start, size), coding, field.flags.writeable)
            fields.append(field)
        with self._lock:
            np.bitwise_or.at(self._bits, numbers >> 3, (1 << (numbers & 7)).astype(np.uint8))
            self._records[block] = record = _Record(self.nbytes, size, type(columns), fields)
            self.nbytes, self.entries = self.nbytes + size, self.entries + columns.size
            self.is_spoilt |= self.nbytes > self._most_bytes
        for start, content in () if self.is_spoilt else contents.items():
            self._file.write(content.data, record.offset + start)

    def covers(self, x: Iterable[Piece]) -> bool:
        """Return True if it has the column of each of these nonzeros."""
        columns = (numbers // self._outputs for numbers, _ in x)
        return all((self._bits[numbers >> 3] >> (numbers & 7) & 1).all() for numbers in columns)

    def parts(self, passes: Passes, blocks: Sequence[int]) -> Iterator[Part]:
        """Yield what it has of those blocks. Each part is valid until the next comes."""
        held = [block for block in blocks if block in self._records]
        longest = max((self._records[block].size for block in held), default=0)
        buffers = [[np.empty(longest, np.uint8)] for _ in range(_BUFFERS)]
        with ReadAhead(self._read, held, buffers) as ahead:
            for block in held:
                passes.heartbeat()
                with ahead.borrow(block) as (numbers, *fields):
                    record = self._records[block]
                    passes.reader.bytes_read += record.size
                    numbers = self._outputs * numbers[:, None] + np.arange(self._outputs)
                    yield Part(block, numbers.ravel(), passes.view(record.layout(*fields)))

    def _read(self, block: int, buffer: Arrays) -> Arrays:
        record = self._records[block]
        self._file.read(buffer[0][: record.size].data, record.offset)
        return [f.within(buffer[0]) if isinstance(f, _Array) else f for f in record.fields]
