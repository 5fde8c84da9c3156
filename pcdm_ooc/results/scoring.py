"""Compute A x + intercept for new rows, whose entries may come in any order."""

import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from pcdm_ooc.checkpointing.fits import Fit
from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.incoming import Incoming
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.machine.blas import blas_threads
from pcdm_ooc.machine.jit import kernel
from pcdm_ooc.machine.resources import PROCESS_BYTES, memory_budget, thread_count
from pcdm_ooc.machine.threads import Heartbeat, ThreadPool, no_heartbeat, spans
from pcdm_ooc.matrices import Matrix
from pcdm_ooc.matrices.entries import nonzeros_by_column
from pcdm_ooc.matrices.pieces import joined
from pcdm_ooc.matrices.tiles import Tile
from pcdm_ooc.progress import Progress
from pcdm_ooc.quantities import format_size
from pcdm_ooc.results.new_rows import changes_of_fills, renumbering
from pcdm_ooc.results.quality import ScoredRows
from pcdm_ooc.results.score_table import ScoreTable
from pcdm_ooc.storage.blocks import BlockReader
from pcdm_ooc.storage.cells import Cells, extent
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.rows import Rows
from pcdm_ooc.storage.tiling import TileReader, TileSize, checking_reader, stretched_tiling

_BYTES_A_BLOCK, _CELLS_A_PIECE = 1 << 22, 1 << 18
_BYTES_A_THREAD = 64 << 20  # for parsing, as in an import
_BYTES_A_COEFFICIENT = 96  # while the table of coefficients is sorted
LEAST_ROOM = 16 << 20
"""The memory that scores need, however many there are."""


class Budget(NamedTuple):
    """The memory and the threads that scoring may use."""

    spare_bytes: int
    """What is left of the budget beside the process."""
    threads: int
    is_binding: bool = False
    """Whether the user gave a budget that can be kept, so that a greater need is refused."""

    @classmethod
    def of(cls, memory: object, threads: object) -> Self:
        """Return the budget of these --memory and --threads."""
        spare = memory_budget(memory) - PROCESS_BYTES
        workers = max(min(thread_count(threads), spare // (2 * _BYTES_A_THREAD)), 1)
        return cls(max(spare, 0), workers, memory is not None and spare > 0)


class _NonzerosByColumn(NamedTuple):
    """The nonzeros of several vectors, by column. Its size does not depend on the problem's."""

    numbers: np.ndarray
    vectors: np.ndarray
    values: np.ndarray
    shift: int
    starts: np.ndarray
    """Where each value of `number >> shift` begins."""


def _table_of(fits: Sequence[Fit], cols: int) -> _NonzerosByColumn:
    pieces = [joined(fit.pieces()) for fit in fits]
    numbers, values = joined(pieces)
    vectors = np.repeat(np.arange(len(fits)), [len(indices) for indices, _ in pieces])
    order = np.argsort(numbers, kind="stable")
    shift = (cols // (4 * len(numbers) + 1)).bit_length()
    starts = np.searchsorted(numbers[order] >> shift, np.arange((cols >> shift) + 2))
    return _NonzerosByColumn(numbers[order], vectors[order], values[order], shift, starts)


@kernel
def _add(
    table: _NonzerosByColumn,
    cells: Cells,
    shift: int,
    first_row: int,
    first_fit: int,
    scores: np.ndarray,
) -> None:
    """Add the terms of those cells that lie in a window of rows. `shift` renumbers the columns."""
    for k in range(len(cells.values)):
        row, column = np.int64(cells.places[k, 0]) - first_row, cells.places[k, 1] + shift
        bucket = column >> table.shift
        if row < 0 or row >= len(scores) or bucket < 0 or bucket >= len(table.starts) - 1:
            continue
        place, stop = table.starts[bucket], table.starts[bucket + 1]
        place += np.searchsorted(table.numbers[place:stop], column)
        while place < stop and table.numbers[place] == column:
            scores[row, first_fit + table.vectors[place]] += cells.values[k] * table.values[place]
            place += 1


def _add_under_each_shift(
    table: _NonzerosByColumn, shifts: list[int], cells: Cells, first_row: int, window: np.ndarray
) -> None:
    for guess, shift in enumerate(shifts):
        _add(table, cells, shift, first_row, guess * window.shape[1] // len(shifts), window)


def reading_bytes(problem: Problem) -> int:
    """Return the memory that reading a problem for its scores takes."""
    if problem.path is None:
        return 0
    with ThreadPool(1) as thread_pool:
        reader = small_block_reader(problem, thread_pool)
    return reader.buffer_bytes * (reader.usual_buffers + 1) + 8 * _BYTES_A_BLOCK


def small_block_reader(problem: Problem, thread_pool: ThreadPool) -> BlockReader:
    """Return a reader that takes little memory, however long a column is."""
    entries = problem.entries_in(_BYTES_A_BLOCK)
    return BlockReader(problem, thread_pool, mapped=False, entries=entries, splits=True)


class Scores:
    """The scores of several fits on the rows of one problem or file."""

    reader: BlockReader
    """The one that has read a problem."""

    def __init__(
        self, fits: Sequence[Fit], recipe: Recipe, budget: Budget, near: Path | None = None
    ) -> None:
        self._recipe, self._budget, self._near = recipe, budget, near
        self._table = _table_of(fits, recipe.cols)
        self._intercepts = np.array([fit.intercept for fit in fits])
        self._shifts, self._guess = [0], 0
        """What to add to a cell's column, under each guess at where a file's indices start."""

    @property
    def needed_columns(self) -> np.ndarray:
        """Return the columns for which any fit has a coefficient."""
        return np.unique(self._table.numbers)

    @property
    def spare_bytes(self) -> int:
        """Return the bytes of the budget that are left for measuring the complete scores."""
        return max(self._budget.spare_bytes - self._sums.nbytes, LEAST_ROOM)

    def _begin(self, table: _NonzerosByColumn, reading: int) -> None:
        """Make the table of sums, in the memory that reading leaves."""
        need = reading + _BYTES_A_COEFFICIENT * len(self._table.values)
        room = self._budget.spare_bytes - need
        if room < LEAST_ROOM and self._budget.is_binding:
            least = PROCESS_BYTES + need + LEAST_ROOM
            raise InputError(
                f"--memory {format_size(PROCESS_BYTES + self._budget.spare_bytes)} is too small: "
                f"reading these rows and holding the model take {format_size(need)}, and "
                f"predicting at least {format_size(least, True)} in all"
            )
        width = len(self._shifts) * len(self._intercepts)
        add = functools.partial(_add_under_each_shift, table, self._shifts)
        self._sums = ScoreTable(width, add, max(room, LEAST_ROOM), self._near)

    def _finish(self, rows: int) -> None:
        """A large table leaves memory, which the measures that rank all the rows may need."""
        self._sums.finish(rows, spill=8 * self._sums.nbytes > self._budget.spare_bytes + LEAST_ROOM)

    def add_file(self, incoming: Incoming, progress: Progress) -> int:
        """Score a file's rows, and return how many there are.

        Where only the whole file can tell whether it counts from 0 or 1, both are tried.
        """
        bases = [0, 1] if incoming.index_base is None else [incoming.index_base]
        self._shifts, least, most = [-base for base in bases], 1, 0
        self._begin(self._table, _BYTES_A_THREAD * self._budget.threads)
        for cells in (cells for cells in incoming.cells() if len(cells.values)):
            _, _, left, right = extent(cells.places)
            self._sums.add(Cells(cells.places.copy(), cells.values.copy()))
            least, most = min(least, left), max(most, right)
            progress.show(incoming.fraction_read)
        rows, columns = incoming.settled(range(least, most + 1))
        self._guess = bases.index(columns.start)
        if least < columns.start:
            progress.warn("note: index 0 is left out, since the training data counts from 1")
        self._finish(rows)
        return rows

    def add_problem(
        self,
        problem: Problem,
        thread_pool: ThreadPool,
        progress: Progress,
        heartbeat: Heartbeat = no_heartbeat,
    ) -> None:
        """Score a problem's rows, with the training data's means in any gaps."""
        renumbered = renumbering(self._recipe, problem, progress.warn)
        needed = np.append(self.needed_columns, np.iinfo(np.int64).max)
        # The cells are numbered by their places among the needed columns, which fit in 32 bits.
        self._begin(_renumbered(self._table, needed), reading_bytes(problem))
        size = TileSize.of(
            problem, thread_pool.size, max(self._budget.spare_bytes, LEAST_ROOM) // 2
        )
        is_narrow = not size.needs_copy and 16 * problem.cols * self._sums.width <= size.nbytes
        if is_narrow and self._sums.is_outgrown_by(problem.rows):
            self._add_slabs(problem, renumbered, thread_pool, size, progress, heartbeat)
            return
        reader = self.reader = small_block_reader(problem, thread_pool)
        self._sums.reserve(problem.rows)
        for block in reader.blocks(range(reader.count)):
            numbers = renumbered(np.arange(block.first, block.span.stop))
            chosen = np.flatnonzero(needed[places := needed.searchsorted(numbers)] == numbers)
            for cells in _cells_of(block.columns, chosen, places):
                self._sums.add(cells)
            progress.show(reader.bytes_read / problem.nbytes)
            heartbeat()
        if (changes := changes_of_fills(self._recipe, problem)) is not None:
            numbers = renumbered(np.arange(len(changes)))
            changes = changes * (needed[places := needed.searchsorted(numbers)] == numbers)
            for span in spans(problem.rows, _CELLS_A_PIECE // len(changes) + 1):
                bits = np.unpackbits(Rows.of(problem).read_gaps(span), axis=1, bitorder="little")
                rows, columns = np.nonzero(bits[:, : len(changes)])
                self._sums.add(Cells.of(span.start + rows, places[columns], changes[columns]))
        self._finish(problem.rows)

    def _add_slabs(
        self,
        problem: Problem,
        renumbered: Callable[[np.ndarray], np.ndarray],
        thread_pool: ThreadPool,
        size: TileSize,
        progress: Progress,
        heartbeat: Heartbeat,
    ) -> None:
        """Finish some rows at a time, so that each score goes to disk once."""
        needed, ours = self.needed_columns, self._table
        lines = np.zeros((len(needed) + 1, self._sums.width))
        lines[needed.searchsorted(ours.numbers), ours.vectors] = ours.values
        numbers = renumbered(np.arange(problem.cols))
        table = lines[np.where(np.isin(numbers, needed), needed.searchsorted(numbers), -1)]
        rows, changes = Rows.of(problem), changes_of_fills(self._recipe, problem)

        def visit(span: slice, tile: Tile) -> None:
            for part in spans(tile.rows, _CELLS_A_PIECE // table.shape[1] + 1):
                own = slice(span.start + part.start, span.start + part.stop)
                sums = np.empty((own.stop - own.start, table.shape[1]))
                tile.part(part).multiply(table, sums)
                if changes is not None:
                    bits = np.unpackbits(rows.read_gaps(own), 1, len(changes), "little")
                    sums += bits @ (changes[:, None] * table[: len(changes)])
                self._sums.store(own.start, sums)

        tiling = stretched_tiling(checking_reader(problem, thread_pool, size), size, heartbeat)
        with blas_threads(1), np.errstate(all="ignore"):
            self.reader = (tiles := TileReader(tiling, thread_pool)).blocks
            for _ in tiles.sweep(visit):
                progress.show(self.reader.bytes_read / problem.nbytes)
                heartbeat()

    def paired_with(self, rows: Rows, fits: slice = slice(None)) -> ScoredRows:
        """Return the rows that were scored, with the scores of some of the fits."""
        count, intercepts = len(self._intercepts), self._intercepts[fits]
        own_guess = slice(self._guess * count, (self._guess + 1) * count)

        def linear(span: slice) -> np.ndarray:
            sums = self._sums.read(slice(*span.indices(rows.count)))
            with np.errstate(all="ignore"):
                return sums[:, own_guess][:, fits] + intercepts

        return ScoredRows(rows.numbered_as(self._recipe.labels), linear, count * len(self._shifts))


def _renumbered(table: _NonzerosByColumn, needed: np.ndarray) -> _NonzerosByColumn:
    """Return the table whose columns go by their places among the needed ones."""
    numbers = needed.searchsorted(table.numbers)
    return table._replace(
        numbers=numbers, shift=0, starts=numbers.searchsorted(np.arange(len(needed)))
    )


def _cells_of(columns: Matrix, chosen: np.ndarray, numbers: np.ndarray) -> Iterator[Cells]:
    """Yield the nonzeros of the chosen columns in small pieces, under those numbers."""
    if columns.cols == len(chosen) == 1:  # it may be far longer than a block
        rows, values = columns.row_numbers(), columns.entry_values()
        for span in spans(len(rows), _CELLS_A_PIECE):
            yield Cells.of(rows[span], numbers, values[span])
    elif len(chosen):
        for owners, rows, values in nonzeros_by_column(columns.take(chosen), has_zeros=True):
            yield Cells.of(rows, numbers[chosen][owners], values)
