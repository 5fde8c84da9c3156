"""Read a problem's matrix as tiles, in bounded memory however many rows it has.

With few columns, each tile is put together from a stretch of every column. With many, the stretches
would be too short to read, so the tiles are the blocks of a transposed copy.
"""

import dataclasses
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import numpy as np

from pcdm_ooc.machine.jit import kernel
from pcdm_ooc.machine.threads import Heartbeat, ThreadPool
from pcdm_ooc.matrices import Matrix
from pcdm_ooc.matrices.sparse import Sparse
from pcdm_ooc.matrices.sparse_tiles import SparseTile, SparseTileByColumns
from pcdm_ooc.matrices.tiles import DenseTile, Tile
from pcdm_ooc.storage.blocks import Block, BlockReader, timed_batches
from pcdm_ooc.storage.manifest import DATA
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.read_ahead import READS_IN_FLIGHT
from pcdm_ooc.storage.slabs import SlabPlan, SlabReader, plan_bytes, plan_slabs

BYTES_AN_ENTRY = 32
"""For each thread: an entry as it is read, in its tile, and in one more copy."""
ROW_ENTRIES = 4
"""What is known and worked out of a row takes as much memory as so many entries."""
_USUAL_ENTRIES, _FEWEST_ENTRIES = 1 << 21, 1 << 13
_ENTRIES_A_THREAD = 1 << 16  # smaller tiles are mostly Python, which only one thread can run
_USUAL_STRETCH, _SHORTEST_STRETCH = 1 << 11, 1 << 7  # entries of one column in one tile

Visit = Callable[[slice, Tile], None]
"""Is given some rows' numbers, and their tile."""


@kernel
def _fill_ranges(columns: Matrix, out: np.ndarray) -> None:
    for i in range(len(out)):
        count, squares, least, most = 0, 0.0, np.inf, -np.inf
        for k in range(columns.start_of(i), columns.stop_of(i)):
            value = np.float64(columns.entry(k))
            count, squares = count + (value != 0.0), squares + value * value
            least, most = value if value < least else least, value if value > most else most
        out[i, 0], out[i, 1], out[i, 2], out[i, 3] = count, squares, least, most


class ColumnRanges:
    """Each column's count of nonzeros, sum of squares, and least and largest entries."""

    def __init__(self, cols: int) -> None:
        self.nonzeros, self.squares = np.zeros((2, cols))
        self._least, self._most = np.full(cols, np.inf), np.full(cols, -np.inf)
        self._lock = threading.Lock()

    def add(self, block: Block) -> None:
        """Take in a block, which may be a part of a column."""
        span, table = block.span, np.empty((block.columns.cols, 4))
        _fill_ranges(block.columns, table)
        with self._lock:
            self.nonzeros[span] += table[:, 0]
            self.squares[span] += table[:, 1]
            np.minimum(self._least[span], table[:, 2], out=self._least[span])
            np.maximum(self._most[span], table[:, 3], out=self._most[span])

    def shifts(self, rows: int) -> np.ndarray:
        """Return a large mean's part that can be taken off each full column exactly, or 0."""
        least, most = self._least, self._most
        is_narrow = np.where(least > 0, most < 2 * least, least > 2 * most)
        return np.where((self.nonzeros == rows) & is_narrow, least, 0.0)


class TileSize(NamedTuple):
    """How large the tiles of a problem should be."""

    entries: int
    needs_copy: bool
    nbytes: int
    """The memory that reading them takes."""
    threads: int
    """How many may have a tile at once."""

    @classmethod
    def of(cls, problem: Problem, threads: int, room: int) -> "TileSize":
        """Return the size for up to so many threads, which have that much memory between them."""
        threads = max(min(threads, room // (BYTES_AN_ENTRY * _ENTRIES_A_THREAD)), 1)
        fitting = max(room // (BYTES_AN_ENTRY * threads), _FEWEST_ENTRIES)
        usual = min(_USUAL_ENTRIES, max(problem.entries // (8 * threads), _FEWEST_ENTRIES))
        entries = min(max(usual, _USUAL_STRETCH * problem.cols), fitting)
        marks = plan_bytes(problem, entries, ROW_ENTRIES)
        is_stretched = entries >= _SHORTEST_STRETCH * problem.cols and marks <= room
        if problem.path and is_stretched and not (problem.layout.is_packed or problem.is_virtual):
            return cls(entries, False, BYTES_AN_ENTRY * threads * entries + marks // 4, threads)
        each = _bytes_an_entry_of_copy(problem, threads)
        entries = min(usual // 2, max(int(room / each), _FEWEST_ENTRIES // 2))
        return cls(entries, True, int(each * entries), threads)


@dataclasses.dataclass(frozen=True)
class Tiling:
    """How a checked problem is cut into tiles. It can be sent to another process."""

    source: Problem
    """The problem, or without a plan its transpose."""
    size: TileSize
    plan: SlabPlan | None = None


def _buffers_for(threads: int) -> int:
    return threads + min(threads, READS_IN_FLIGHT)


def _bytes_an_entry_of_copy(problem: Problem, threads: int) -> float:
    """Return the memory of all the threads, for each entry of a block of the transposed copy."""
    has_values = problem.layout.is_packed or problem.arrays[DATA].count > 0
    rows = min(problem.rows / max(problem.nnz, 1), 1.0)
    read = 1.5 * ((12 if has_values else 4) + 8 * rows)  # a block may be half as long again
    worked_out = BYTES_AN_ENTRY * (0.75 * has_values + ROW_ENTRIES * rows)
    return read * _buffers_for(threads) + threads * worked_out


def _limit_threads(reader: BlockReader, threads: int) -> None:
    reader.most_threads = threads = min(threads, reader.thread_pool.size)
    reader.usual_buffers = min(reader.usual_buffers, _buffers_for(threads))


def checking_reader(problem: Problem, thread_pool: ThreadPool, size: TileSize) -> BlockReader:
    """Return a reader of columns that needs no more memory than the tiles do."""
    entries = min(max(size.entries // 4, _FEWEST_ENTRIES), _USUAL_ENTRIES)
    reader = BlockReader(problem, thread_pool, mapped=False, entries=entries, splits=True)
    reader.keeps_buffers = False
    _limit_threads(reader, size.threads)
    return reader


def stretched_tiling(
    reader: BlockReader,
    size: TileSize,
    heartbeat: Heartbeat,
    visit: Callable[[Block], None] = lambda _: None,
) -> Tiling:
    """Return the tiling that needs no copy, from a pass that shows each block to `visit`."""
    plan = plan_slabs(reader, size.entries, ROW_ENTRIES, heartbeat, visit)
    return Tiling(reader.problem, size, plan)


def tile_of_rows(by_rows: Matrix, cols: int) -> Tile:
    """Return the tile whose rows are these columns of a transposed matrix."""
    if by_rows.is_scattered():
        return SparseTile(cast(Sparse, by_rows), cols)
    return DenseTile(by_rows.to_scipy(cols).T)


def tile_of_columns(columns: Matrix, rows: int) -> Tile:
    """Return the tile of some columns that have so many rows."""
    if not columns.is_scattered():
        return DenseTile(columns.to_scipy(rows))
    return SparseTileByColumns(cast(Sparse, columns), rows)


class TileReader:
    """A reader of all the tiles, or of one of several equal shares."""

    def __init__(
        self, tiling: Tiling, thread_pool: ThreadPool, share: int = 0, shares: int = 1
    ) -> None:
        entries = tiling.size.entries
        self.blocks = BlockReader(tiling.source, thread_pool, mapped=False, entries=entries)
        _limit_threads(self.blocks, tiling.size.threads)
        self._slabs = SlabReader(self.blocks, tiling.plan) if tiling.plan else None
        cuts = tiling.plan.rows if tiling.plan else self.blocks.firsts
        self._numbers = range(*(k * (len(cuts) - 1) // shares for k in (share, share + 1)))
        self.rows = range(cuts[self._numbers.start], cuts[self._numbers.stop])

    def sweep(self, visit: Visit) -> Iterator[None]:
        """Visit the tiles on all threads, and yield now and then, when no visit is under way."""
        slabs, thread_pool, cols = self._slabs, self.blocks.thread_pool, self.blocks.problem.rows

        def visit_block(block: Block) -> None:
            visit(block.span, tile_of_rows(block.columns, cols))

        def visit_slab(number: int) -> None:
            assert slabs
            rows, columns = slabs.read(number)
            visit(rows, tile_of_columns(columns, rows.stop - rows.start))

        if not slabs:
            yield from (None for _ in self.blocks.sweep(visit_block, self._numbers))
            return
        for batch in timed_batches(len(self._numbers), thread_pool.size):
            thread_pool.map(visit_slab, self._numbers[batch], self.blocks.most_threads)
            yield
