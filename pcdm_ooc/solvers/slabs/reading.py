"""Passes over slabs of rows, each of which comes with its targets, weights, offsets and folds."""

import abc
import dataclasses
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from pcdm_ooc.machine.blas import blas_threads
from pcdm_ooc.machine.threads import Heartbeat, ThreadPool, spans
from pcdm_ooc.matrices.tiles import Tile
from pcdm_ooc.storage.array_file import ArrayInMemory, ScratchArray
from pcdm_ooc.storage.blocks import timed_batches
from pcdm_ooc.storage.folds import Draw, first_left_out, is_trained_on
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.rows import Rows
from pcdm_ooc.storage.tiling import ROW_ENTRIES, TileReader, Tiling

ITEMS_A_PART = 1 << 16
"""Of a table with a line for each row, so that it stays near the core."""
_FEW_LANES = 4  # take little more memory than the rows' facts, and would not repay sorting by rows
NO_FOLD = -2
"""The fold of a fit to all the rows. No row has it."""

SomeTally = TypeVar("SomeTally", bound="Tally")


class Facts(NamedTuple):
    """What is known of some rows. Each array has a line or an item for each."""

    targets: np.ndarray
    weights: np.ndarray
    offset: np.ndarray
    folds: np.ndarray
    first_left_out: np.ndarray
    """The folds from this one up to the row's own do not train on it."""

    def take(self, chosen: np.ndarray | slice) -> Self:
        return type(self)(*(array[chosen] for array in self))

    def weights_without(self, fold: int) -> np.ndarray:
        """Return the weights that a fold trains with."""
        if fold == NO_FOLD:
            return self.weights
        return self.weights * is_trained_on(self.folds, self.first_left_out, fold)


class Slab(NamedTuple):
    """Some rows. They have no tile in a pass that needs only their facts."""

    tile: Any
    facts: Facts
    chances: Any = None
    """In a sample: each row's chance of being drawn, which its weight has been divided by."""

    @property
    def rows(self) -> int:
        return len(self.facts.weights)

    @property
    def nbytes(self) -> int:
        arrays = self.tile, *self.facts, self.chances
        return sum(array.nbytes for array in arrays if array is not None)

    def _with_tile(self, tile: Tile | None, chosen: np.ndarray | slice) -> Self:
        chances = None if self.chances is None else self.chances[chosen]
        return type(self)(tile, self.facts.take(chosen), chances)

    def take(self, chosen: np.ndarray) -> Self:
        return self._with_tile(self.tile and self.tile.take(chosen), chosen)

    def reweighed(self, weights: np.ndarray) -> Self:
        return self._replace(facts=self.facts._replace(weights=weights))

    def parts(self, lanes: int, items: int = ITEMS_A_PART) -> Iterator[Self]:
        """Yield views of as many rows as a table with so many lanes should have at a time."""
        for span in spans(self.rows, 1 + (self.rows if lanes <= _FEW_LANES else items // lanes)):
            yield self._with_tile(self.tile and self.tile.part(span), span)

    def joined(self, others: Sequence[Self]) -> Self:
        """Return these rows, and then those of the other slabs of a sample."""
        arrays = zip(self.facts, *(slab.facts for slab in others), strict=True)
        tile = self.tile.joined([slab.tile for slab in others])
        chances = np.concatenate([slab.chances for slab in (self, *others)])
        return type(self)(tile, Facts(*map(np.concatenate, arrays)), chances)

    def scores(self, table: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return A @ table, without the table's last line, which holds the intercepts."""
        out = np.empty((self.rows, table.shape[1])) if out is None else out
        if self.tile:
            self.tile.multiply(table[:-1], out)
        else:
            out[:] = 0.0
        return out


class Tally(abc.ABC):
    """What one thread adds up over the slabs that it is given."""

    @property
    def nbytes(self) -> int:
        """The memory that it takes, if that may be too much for each thread to have one."""
        return 0

    @abc.abstractmethod
    def add(self, slab: Slab) -> None:
        """Take in a slab, whose memory will be used again."""

    @abc.abstractmethod
    def merge(self, other: Self) -> None:
        """Take in what another thread has added up."""


class Several(Tally):
    """Tallies that share a pass."""

    def __init__(self, begins: Sequence[Callable[[], Tally]]) -> None:
        self.tallies: list[Any] = [begin() for begin in begins]

    @property
    def nbytes(self) -> int:
        return sum(tally.nbytes for tally in self.tallies)

    def add(self, slab: Slab) -> None:
        for tally in self.tallies:
            tally.add(slab)

    def merge(self, other: Self) -> None:
        for ours, theirs in zip(self.tallies, other.tallies, strict=True):
            ours.merge(theirs)


def merged(tallies: Iterable[SomeTally]) -> SomeTally:
    first, *others = tallies
    for other in others:
        first.merge(other)
    return first


class Source(Protocol):
    """A problem's rows, which can be read again and again."""

    processes: int
    """How many share them."""

    @property
    def bytes_read(self) -> int: ...

    @property
    def share_done(self) -> float:
        """How far the latest pass has got."""

    def gather(self, begin: Callable[[], SomeTally], needs_tiles: bool = True) -> SomeTally:
        """Make a pass. `begin` makes each thread's tally, and must be fit to send to a rank."""


class _ThreadTallies:
    """Lends a tally to each thread that has a slab. Where few have room, the threads take turns."""

    def __init__(self, begin: Callable[[], Any], room: int, threads: int) -> None:
        self._begin, self._idle = begin, [first := begin()]
        at_once = min(max(room // max(first.nbytes, 1), 1), threads)
        self._turns, self._blas_threads = threading.Semaphore(at_once), threads // at_once

    def add(self, slab: Slab) -> None:
        with self._turns:
            try:
                tally = self._idle.pop()
            except IndexError:
                tally = self._begin()
            tally.add(slab)
            self._idle.append(tally)

    def total(self, sweep: Iterable[Any], heartbeat: Heartbeat) -> Any:
        with blas_threads(self._blas_threads):
            for _ in sweep:
                heartbeat()
        return merged(self._idle)


class SlabsInMemory:
    """A sample, whose passes are made as those of a `Source` are."""

    def __init__(
        self, slabs: list[Slab], thread_pool: ThreadPool, heartbeat: Heartbeat, room: int
    ) -> None:
        self.slabs, self._thread_pool, self._heartbeat = slabs, thread_pool, heartbeat
        self._room = room

    def gather(self, begin: Callable[[], SomeTally], needs_tiles: bool = True) -> SomeTally:
        tallies = _ThreadTallies(begin, self._room, (pool := self._thread_pool).size)
        slabs = [slab if needs_tiles else slab._replace(tile=None) for slab in self.slabs]
        batches = timed_batches(len(slabs), pool.size)
        return tallies.total((pool.map(tallies.add, slabs[s]) for s in batches), self._heartbeat)


@dataclasses.dataclass(frozen=True)
class Reading:
    """All that a process needs to read a job's slabs."""

    tiling: Tiling
    problem: Problem
    rows_of: Callable[[Problem], Rows]
    """Gives the problem's rows their weights and offsets."""
    folds: Draw | np.ndarray | None
    """How they are drawn, or each row's."""
    shifts: np.ndarray | None
    """What is taken off each column."""
    gap_cols: int
    """For so many columns, from the first, a tile has one more that marks the filled gaps."""
    room: int
    """The memory for the tallies of a pass."""


class SlabsOnDisk:
    """The `Source` of a problem's rows, or of one of several equal shares of them."""

    processes = 1

    def __init__(
        self,
        reading: Reading,
        thread_pool: ThreadPool,
        heartbeat: Heartbeat,
        near: Path | None,
        share: tuple[int, int] = (0, 1),
    ) -> None:
        """Any drawn folds go to a scratch file, `near` that folder if possible."""
        self._reading, self._thread_pool, self._heartbeat = reading, thread_pool, heartbeat
        self._tiles, self._lock = TileReader(reading.tiling, thread_pool, *share), threading.Lock()
        self.rows, self._facts = self._tiles.rows, reading.rows_of(reading.problem)
        self._fact_bytes = self._rows_done = 0
        self._folds: ArrayInMemory | ScratchArray | None = None
        if isinstance(folds := reading.folds, Draw):
            self._folds = ScratchArray("the folds", np.min_scalar_type(-folds.count), near)
            for numbers in folds.pieces(self._facts):
                self._folds.append(numbers)
                heartbeat()
            self._fact_bytes += self._facts.count * self._facts.bytes_a_row
        elif folds is not None:
            self._folds = ArrayInMemory("the folds", folds)

    @property
    def bytes_read(self) -> int:
        return self._fact_bytes + self._tiles.blocks.bytes_read

    @property
    def share_done(self) -> float:
        return self._rows_done / max(len(self._tiles.rows), 1)

    def _slab(self, span: slice, tile: Tile | None) -> Slab:
        rows, shifts, count = self._facts, self._reading.shifts, span.stop - span.start
        seen, offset = rows.read(span), rows.read_offset(span)
        folds = self._folds.read(span) if self._folds else np.zeros(count, np.int8)
        size = count * rows.bytes_a_row + folds.nbytes * isinstance(self._folds, ScratchArray)
        if tile and shifts is not None:
            tile = tile.shifted(shifts)
        if tile and (gap_cols := self._reading.gap_cols):
            size += (bits := rows.read_gaps(span)).nbytes
            tile = tile.beside(np.unpackbits(bits, 1, gap_cols, "little"))
        with self._lock:
            self._fact_bytes, self._rows_done = self._fact_bytes + size, self._rows_done + count
        offset = np.zeros(count) if offset is None else offset[:, 0]
        targets, weights, offset = (
            np.require(a, np.float64, ["C", "W"]) for a in (seen.targets, seen.weights, offset)
        )
        firsts = first_left_out(folds := folds.astype(np.int16), bool(rows.times))
        return Slab(tile, Facts(targets, weights, offset, folds, firsts))

    def _sweep_facts(self, visit: Callable[[slice, None], None]) -> Iterator[None]:
        rows, pool, size = self._tiles.rows, self._thread_pool, self._reading.tiling.size
        length, threads = size.entries, size.threads
        parts = [rows[s] for s in spans(len(rows), length // (4 * ROW_ENTRIES) + 1)]
        for batch in timed_batches(len(parts), pool.size):
            pool.map(lambda part: visit(slice(part.start, part.stop), None), parts[batch], threads)
            yield

    def gather(self, begin: Callable[[], SomeTally], needs_tiles: bool = True) -> SomeTally:
        tallies = _ThreadTallies(begin, self._reading.room, self._thread_pool.size)
        self._rows_done = 0
        sweep = self._tiles.sweep if needs_tiles else self._sweep_facts
        visits = sweep(lambda span, tile: tallies.add(self._slab(span, tile)))
        return tallies.total(visits, self._heartbeat)
