"""A x + intercept for new rows, whose entries may come in any order."""

import tempfile
import threading
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcdm_ooc.checkpointing.fits import Fit
from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.encoding import MEAN, Encoding
from pcdm_ooc.formats.incoming import Incoming
from pcdm_ooc.formats.layout import Layout
from pcdm_ooc.formats.reading import TABLE_FORMATS
from pcdm_ooc.machine.files import naming_failures, reserve
from pcdm_ooc.machine.jit import kernel
from pcdm_ooc.machine.scratch import scratch_folder
from pcdm_ooc.machine.threads import Heartbeat, ThreadPool, no_heartbeat
from pcdm_ooc.matrices.pieces import joined
from pcdm_ooc.progress import Progress
from pcdm_ooc.storage.blocks import Block, BlockReader
from pcdm_ooc.storage.cells import extent
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.rearranging import nonzeros_by_column

_BYTES_A_BLOCK = 1 << 22


class _Table(NamedTuple):
    """The nonzeros of several vectors, by column. Its size does not depend on the problem's."""

    numbers: np.ndarray
    vectors: np.ndarray
    values: np.ndarray
    shift: int
    starts: np.ndarray
    """Where each value of `number >> shift` begins."""


def _table_of(fits: Sequence[Fit], cols: int) -> _Table:
    pieces = [joined(fit.pieces()) for fit in fits]
    numbers, values = joined(pieces)
    vectors = np.repeat(np.arange(len(fits)), [len(own) for own, _ in pieces])
    order = np.argsort(numbers, kind="stable")
    shift = (cols // (4 * len(numbers) + 1)).bit_length()
    starts = np.searchsorted(numbers[order] >> shift, np.arange((cols >> shift) + 2))
    return _Table(numbers[order], vectors[order], values[order], shift, starts)


@kernel
def _add(
    table: _Table, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, scores: np.ndarray
) -> None:
    for k, column in enumerate(columns):
        bucket = column >> table.shift
        if bucket < 0 or bucket >= len(table.starts) - 1:
            continue
        place, stop = table.starts[bucket], table.starts[bucket + 1]
        place += np.searchsorted(table.numbers[place:stop], column)
        while place < stop and table.numbers[place] == column:
            scores[rows[k], table.vectors[place]] += values[k] * table.values[place]
            place += 1


class Scores:
    """A row for each example and a column for each fit, in a file without a name."""

    def __init__(self, fits: Sequence[Fit], layout: Layout, near: Path | None = None) -> None:
        self._layout, self._table = layout, _table_of(fits, layout.cols)
        self._intercepts = np.array([fit.intercept for fit in fits])
        self._folder = scratch_folder(near)
        self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self.rows, self._sums, self._guess = 0, np.empty((0, 1, len(fits))), 0

    @property
    def needed_columns(self) -> np.ndarray:
        """Those that any fit has a coefficient for."""
        return np.unique(self._table.numbers)

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        return self.of_fits(slice(None), rows)

    def of_fits(self, fits: slice, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        with np.errstate(all="ignore"):
            scores = self._sums[: self.rows][rows, self._guess, fits] + self._intercepts[fits]
        if not np.isfinite(scores).all():
            raise InputError("a prediction overflows: the data holds huge values")
        return np.asarray(scores)

    def add_offset(self, offset: np.ndarray) -> None:
        """Once all rows have come."""
        self._sums[: self.rows, self._guess] += offset.reshape(self.rows, -1)

    def _make_room(self, rows: int, guesses: int = 1) -> None:
        self.rows = max(self.rows, rows)
        if rows > len(self._sums):
            shape = max(rows, 2 * len(self._sums)), guesses, len(self._intercepts)
            with naming_failures(self._folder / "(the predictions so far)"):
                reserve(self._file.fileno(), 8 * int(np.prod(shape)))
            self._sums = np.asarray(np.memmap(self._file, np.float64, shape=shape))

    def add_file(self, incoming: Incoming, progress: Progress) -> None:
        """Where only the whole file can tell whether it counts from 0 or 1, both are tried."""
        known = self._layout.index_base if incoming.matrix.cols is None else 0
        bases, least = [0, 1] if known is None else [known], 1
        for cells in (cells for cells in incoming.cells() if len(cells.values)):
            _, bottom, left, _ = extent(cells.places)
            self._make_room(bottom + 1, len(bases))
            for guess, base in enumerate(bases):
                columns = cells.columns - np.int64(base)
                _add(self._table, cells.rows, columns, cells.values, self._sums[:, guess])
            least = min(least, left)
            progress.show(incoming.fraction_read)
        rows, columns = incoming.settled(range(least, least + 1))
        self._make_room(rows, len(bases))
        self._guess = bases.index(columns.start)
        if least < columns.start:
            progress.warn("note: index 0 is left out, since the training data counts from 1")

    def add_problem(
        self,
        problem: Problem,
        thread_pool: ThreadPool,
        progress: Progress,
        heartbeat: Heartbeat = no_heartbeat,
    ) -> None:
        renumbered, lock = renumbering(self._layout, problem, progress.warn), threading.Lock()
        reader = BlockReader(
            problem, thread_pool, mapped=False, entries=problem.entries_in(_BYTES_A_BLOCK)
        )
        self._make_room(problem.rows)

        needed = np.append(self.needed_columns, np.iinfo(np.int64).max)

        def add(block: Block) -> None:
            numbers = renumbered(np.arange(block.first, block.span.stop))
            chosen = np.flatnonzero(needed[needed.searchsorted(numbers)] == numbers)
            numbers = numbers[chosen]
            for columns, rows, values in nonzeros_by_column(block.columns.take(chosen)):
                with lock:
                    _add(self._table, rows, numbers[columns], values, self._sums[:, 0])

        for _ in reader.sweep(add):
            progress.show(reader.bytes_read / problem.nbytes)
            heartbeat()


def _encoded(layout: Layout) -> list[object]:
    """What decides the values of its columns."""
    own = layout.known_encoding or Encoding()
    return [own.levels, own.hash, own.alleles, own.means if own.missing == MEAN else None]


def renumbering(
    ours: Layout, problem: Problem, warn: Callable[[str], None]
) -> Callable[[np.ndarray], np.ndarray]:
    """From the numbers of another problem's columns to those of the training data's."""
    theirs, source = Layout.of(problem), problem.path or Path("the problem")
    is_table = bool(problem.manifest and problem.manifest.origin.get("format") in TABLE_FORMATS)
    if ours.encoding and theirs.encoding and _encoded(ours) != _encoded(theirs):
        raise InputError(
            f"{source} is encoded otherwise than the training data: import it with --like"
        )
    context = source, is_table, lambda message: warn(f"note: {source}: {message}")
    if (places := ours.places_of(theirs.names, *context)) is not None:
        return places.__getitem__
    if theirs.index_base is None:
        ours.check_width(theirs.cols, *context)
    bases = ours.index_base, theirs.index_base
    shift = 0 if bases[0] is None or bases[1] is None else bases[1] - bases[0]
    return lambda columns: columns + shift
