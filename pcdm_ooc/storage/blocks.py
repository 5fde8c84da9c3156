"""Read a problem in blocks of consecutive columns, and check each before it is used.

The first pass also adds up the files' checksums, so damage is found without a pass of its own.
"""

import contextlib
import copy
import functools
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from pcdm_ooc.machine.pages import read_only
from pcdm_ooc.machine.threads import Heartbeat, ThreadPool, aligned_spans, no_heartbeat, spans
from pcdm_ooc.matrices import Matrix
from pcdm_ooc.matrices.sparse import are_finite
from pcdm_ooc.storage.array_file import ArrayFile, aligned_buffer
from pcdm_ooc.storage.checksums import Checksum
from pcdm_ooc.storage.manifest import INDICES, INDPTR, TARGETS, damaged
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.read_ahead import READS_IN_FLIGHT, Arrays, ReadAhead

Outcome = TypeVar("Outcome")

_BATCH_SECONDS = 0.5
_FIRST_BATCH, _LARGEST_BATCH = 4, 32  # blocks for each thread
_ROOM_AN_ENTRY, _LEAST_ROOM = 48, 64 << 20  # bytes for buffers, as a plan allows them
_ROWS_A_PIECE = 1 << 18
_LONGEST_BLOCK = 1 << 21  # entries, unless one column has more


class Block(NamedTuple):
    number: int
    first: int
    """The problem's number for column 0 of `columns`."""
    columns: Matrix

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.columns.cols)


def usual_block_entries(nnz: int, cols: int, threads: int) -> int:
    """Return the usual number of entries in a block.

    That gives many blocks to share among threads, each long enough for a disk to read at speed.
    """
    return int(np.clip((nnz + cols) // (32 * threads), 1 << 18, _LONGEST_BLOCK))


def _plan(
    problem: Problem, entries: int, mapped: bool, cuts: np.ndarray | None, share: slice
) -> tuple[list[int], list[int]]:
    """Each block's first column and first entry, and the ends, from a few samples of indptr."""
    stride = max(entries * problem.cols // (problem.entries + problem.cols), 1)
    first_entry = problem.arrays[INDPTR].mapped.item if mapped else problem.first_entry
    first, width = share.start, share.stop - share.start
    firsts, offsets = [first], [first_entry(first)]
    block_spans = aligned_spans(width, stride, cuts - first if first and cuts is not None else cuts)
    ends = [first + span.stop for span in reversed(block_spans)]
    while ends:
        offset = first_entry(ends[-1])
        if not 0 <= offsets[-1] <= offset <= problem.entries:
            raise damaged(problem.arrays[INDPTR].path, "its offsets do not rise")
        middle = (firsts[-1] + ends[-1]) // 2
        if cuts is not None:
            middle = int(cuts[np.searchsorted(cuts, middle)])
        if offset - offsets[-1] > 1.5 * entries and firsts[-1] < middle < ends[-1]:
            ends.append(middle)
        else:
            firsts.append(ends.pop())
            offsets.append(offset)
    return firsts, offsets


def _split(firsts: list[int], offsets: list[int], entries: int) -> tuple[list[int], list[int]]:
    """Return a plan in which each long column is several blocks, which all have its number."""
    blocks = zip(firsts, offsets, offsets[1:], strict=False)
    parts = [
        (first, start + k * (stop - start) // count)
        for first, start, stop in blocks
        for count in [math.ceil((stop - start) / entries) if stop - start > 1.5 * entries else 1]
        for k in range(count)
    ]
    new_firsts, new_offsets = zip(*parts, (firsts[-1], offsets[-1]), strict=True)
    return list(new_firsts), list(new_offsets)


def long_column_bytes(problem: Problem) -> int:
    """Return the size of the longest stored column, if it is longer than any block need be."""
    if problem.path is None or problem.rows <= _LONGEST_BLOCK:
        return 0
    offsets = _plan(problem, _LONGEST_BLOCK, False, None, slice(0, problem.cols))[1]
    longest = int(np.diff(offsets).max())
    made = min(problem.unstored_bytes, 2 * problem.bytes_of(longest))
    return problem.bytes_of(longest) + made if longest > 1.5 * _LONGEST_BLOCK else 0


def timed_batches(count: int, threads: int) -> Iterator[slice]:
    """As long as can be done in a fraction of a second, however slow the disk is."""
    start, each = 0, _FIRST_BATCH
    while start < count:
        began, stop = time.perf_counter(), min(start + each * threads, count)
        yield slice(start, stop)
        fitting = int(each * _BATCH_SECONDS / (time.perf_counter() - began))
        start, each = stop, min(max(fitting, 1), _LARGEST_BATCH)


class BlockReader:
    """A reader that hands blocks to a pool's threads, as mapped views or as copies read ahead."""

    def __init__(
        self,
        problem: Problem,
        thread_pool: ThreadPool,
        *,
        mapped: bool = True,
        entries: int | None = None,
        cuts: np.ndarray | None = None,
        share: slice | None = None,
        splits: bool = False,
    ) -> None:
        """With `cuts`, blocks start only at those columns.

        With a `share` of the columns, it reads no others, and leaves its checksums to be joined.
        If it `splits`, a long column that is not mapped comes as several blocks of one column each.
        """
        self.problem, self.thread_pool = problem, thread_pool
        self.mapped = mapped or problem.path is None
        self.caches_targets = self.mapped
        """Whether b is read through the page cache."""
        self.entries = entries or usual_block_entries(
            problem.entries, problem.cols, thread_pool.size
        )
        self._files = {n: a for n, a in problem.arrays.items() if isinstance(a, ArrayFile)}
        self._names = problem.stored.names if self._files else ()
        self.require_whole()
        self.firsts, self.offsets = _plan(
            problem, self.entries, self.mapped, cuts, share or slice(0, problem.cols)
        )
        if splits and not (self.mapped or problem.is_virtual or problem.layout.is_packed):
            self.firsts, self.offsets = _split(self.firsts, self.offsets, self.entries)
        self.count = len(self.firsts) - 1
        self.widest = int(np.diff(self.firsts).max(initial=0))
        self.bytes_read = self.scratch_bytes_read = 0
        self.checksums = {name: file.start_checksum() for name, file in self._files.items()}
        self._unchecked = set(range(self.count)) if self._files else set()
        self._awaits_verdict = share is None and bool(self._unchecked)
        self._buffers: list[Arrays] = []
        self.keeps_buffers = True
        """Whether it holds on to its buffers between passes, since fresh pages are slow."""
        self._ahead: ReadAhead | None = None
        self.buffer_bytes = max(map(self._bytes_of, range(self.count)), default=1)
        self.usual_buffers = usual = thread_pool.size + READS_IN_FLIGHT
        if not (self.mapped or problem.is_virtual):  # one column may be far longer than a block
            room = max(usual * self.entries * _ROOM_AN_ENTRY, _LEAST_ROOM)
            self.usual_buffers = min(max(room // self.buffer_bytes, 1), usual)
        self.most_threads = usual
        """How many may visit blocks at once."""
        self.slabs: Any = None
        """A `SlabReader` of the same problem, once some method has needed one."""

    def on_threads(self, thread_pool: ThreadPool) -> "BlockReader":
        """Return a reader of the same blocks, for other threads to use while this one is in use."""
        self.require_checked(no_heartbeat)
        other = copy.copy(self)
        other.thread_pool, other.bytes_read, other.slabs = thread_pool, 0, None
        other._buffers = []
        return other

    def require_whole(self) -> None:
        for file in self._files.values():
            file.require_whole()

    @property
    def all_checked(self) -> bool:
        return not self._unchecked

    @property
    def can_skim(self) -> bool:
        """Whether a pass can go without the values, since any column can be made again alone."""
        return self.problem.is_virtual and self.all_checked and not self.mapped

    def require_checked(self, heartbeat: Heartbeat) -> None:
        """Make sure that the files match their checksums, reading only what no pass has seen."""
        for _ in self.sweep(lambda _: None, sorted(self._unchecked)):
            heartbeat()
        self._note_reading([])  # a visit may have failed in the batch that saw the last block

    def _require_checksums(self, checksums: dict[str, Checksum]) -> None:
        for name in self._names:
            self._files[name].require_checksum(checksums[name])

    def accept_checksums(self, shares: Sequence[dict[str, Checksum]]) -> None:
        """Verify the checksums from readers that have checked all the columns between them."""
        self._require_checksums(
            {n: Checksum.joined(share[n] for share in shares) for n in self._names}
        )
        self._unchecked.clear()
        self._awaits_verdict = False

    def span_of(self, number: int) -> slice:
        return slice(first := self.firsts[number], max(self.firsts[number + 1], first + 1))

    def _entries_of(self, number: int) -> slice:
        return slice(self.offsets[number], self.offsets[number + 1])

    def _spans(self, number: int) -> list[slice]:
        return self.problem.stored.spans(self.span_of(number), self._entries_of(number))

    @property
    def no_columns(self) -> Matrix:
        """An empty matrix, whose store can take the columns of this reader's blocks."""
        return self.problem.columns.part(slice(0, 0)) if self.mapped else self.problem.no_columns

    def sweep(
        self,
        visit: Callable[[Block], Outcome],
        numbers: Sequence[int] | None = None,
        skims: bool = False,
    ) -> Iterator[list[Outcome]]:
        """Visit the blocks, or those numbered, on all threads. Yield the outcomes in order.

        They come in batches; between two batches no visit is under way. A block's arrays are
        valid only during its visit. If it `skims`, as `can_skim` allows, their values are not set.
        """
        numbers = range(self.count) if numbers is None else numbers
        with self._supply(numbers, skims=skims) as borrow:

            def visit_number(number: int) -> Outcome:
                with borrow(number) as arrays:
                    return visit(self._block(number, arrays))

            threads = min(self.most_threads, self.usual_buffers)
            for span in timed_batches(len(numbers), self.thread_pool.size):
                self.require_whole()
                outcomes = self.thread_pool.map(visit_number, numbers[span], threads)
                self._note_reading(numbers[span])
                yield outcomes

    def blocks(self, numbers: Sequence[int], more_buffers: int = 0) -> Iterator[Block]:
        """Yield the numbered blocks on this thread. Each is valid until the next is yielded."""
        with self._supply(numbers, more_buffers) as borrow:
            for number in numbers:
                self.require_whole()
                with borrow(number) as arrays:
                    block = self._block(number, arrays)
                    self._note_reading([number])
                    yield block

    def _note_reading(self, numbers: Sequence[int]) -> None:
        if self.all_checked and self._awaits_verdict:
            self._require_checksums(self.checksums)
            self._awaits_verdict = False
        self.bytes_read += sum(map(self._bytes_of, numbers))

    def _bytes_of(self, number: int) -> int:
        if not self._files:
            width = self.firsts[number + 1] - self.firsts[number]
            entries = self.offsets[number + 1] - self.offsets[number]
            return 8 * (width + 1) + self.problem.bytes_of(entries)
        parts = zip(self._names, self._spans(number), strict=True)
        return sum((span.stop - span.start) * self._files[n].dtype.itemsize for n, span in parts)

    def read_targets(self, out: np.ndarray) -> Iterator[None]:
        """Copy b into `out`, checked, yielding now and then."""
        targets, file = self.problem.arrays[TARGETS], self._files.get(TARGETS)
        checksum = self.checksums.pop(TARGETS, None)

        def read(span: slice) -> None:
            if file and not self.caches_targets:
                out[span] = file.read_uncached(span, aligned_buffer(_ROWS_A_PIECE, np.float64))
            else:
                targets.read(span, out[span])
            if file and checksum:
                checksum.add(file.offset_of(span.start), out[span])
                if not are_finite(read_only(out[span])):
                    raise damaged(file.path, "it holds NaN or infinity")

        pieces = spans(len(out), _ROWS_A_PIECE)
        for batch in timed_batches(len(pieces), self.thread_pool.size):
            self.thread_pool.map(read, pieces[batch])
            yield
        if file and checksum:
            file.require_checksum(checksum)
        self.bytes_read += out.nbytes

    def _block(self, number: int, arrays: Arrays) -> Block:
        """From a block's spans of the stored arrays."""
        unchecked = number in self._unchecked
        if self.mapped and not unchecked:
            return Block(
                number, self.firsts[number], self.problem.columns.part(self.span_of(number))
            )
        if unchecked:
            for name, span, array in zip(self._names, self._spans(number), arrays, strict=True):
                # The last offset is also the next block's first.
                is_shared = name == INDPTR and self.span_of(number).stop < self.problem.cols
                unshared = array[: len(array) - is_shared]
                self.checksums[name].add(self._files[name].offset_of(span.start), unshared)
        if self.mapped:
            columns = self.problem.columns.part(self.span_of(number))
        else:
            columns = self.problem.stored.block(arrays, self._entries_of(number))
        if unchecked:
            self.problem.stored.require_sound(arrays, self._entries_of(number), columns)
            self._require_rising_into(number)
            self._unchecked.remove(number)
        return Block(number, self.firsts[number], columns)

    def _require_rising_into(self, number: int) -> None:
        """Refuse a block that goes on with a column, but not from a later row."""
        if number and self.firsts[number] == self.firsts[number - 1]:
            start, layout = self.offsets[number], cast(Any, self.problem.stored)
            before, after = layout.rows_of(slice(start - 1, start + 1))
            if after <= before:
                raise damaged(self._files[INDICES].path, "a column's rows do not rise")

    def is_waiting_for_disk(self) -> bool:
        return self._ahead is not None and self._ahead.is_behind()

    @functools.cached_property
    def _buffer_lengths(self) -> list[int]:
        table = zip(*map(self._spans, range(self.count)), strict=True)
        return [max(span.stop - span.start for span in array_spans) for array_spans in table]

    def _read(self, number: int, buffer: Arrays) -> Arrays:
        parts = zip(self._names, self._spans(number), buffer, strict=True)
        return [self._files[name].read_uncached(span, room) for name, span, room in parts]

    def _make(self, number: int, buffer: Arrays, skims: bool) -> Arrays:
        offsets, entries, _ = self._spans(number)
        rows, values = (
            room.view(self._files[name].dtype)[: entries.stop - entries.start]
            for name, room in zip(self._names[1:], buffer[1:], strict=True)
        )
        self.problem.maker.fill(self.span_of(number), rows, None if skims else values)
        return [self._files[INDPTR].read_uncached(offsets, buffer[0]), rows, values]

    def _view(self, number: int) -> contextlib.AbstractContextManager[Arrays]:
        if number not in self._unchecked:
            return contextlib.nullcontext([])
        parts = zip(self.problem.stored.mapped(), self._spans(number), strict=True)
        return contextlib.nullcontext([array[span] for array, span in parts])

    @contextlib.contextmanager
    def _supply(
        self, numbers: Sequence[int], more_buffers: int = 0, skims: bool = False
    ) -> Iterator[Callable[[int], contextlib.AbstractContextManager[Arrays]]]:
        if self.mapped:
            _ = self.problem.columns  # made here, or each thread might make its own
            yield self._view
            return
        parts = list(zip(self._names, self._buffer_lengths, strict=False))
        if self.problem.is_virtual:  # making columns is work for the threads, not a wait

            def make(number: int) -> contextlib.AbstractContextManager[Arrays]:
                if not hasattr(per_thread, "buffer"):
                    per_thread.buffer = [
                        aligned_buffer(count, self._files[n].dtype) for n, count in parts
                    ]
                return contextlib.nullcontext(self._make(number, per_thread.buffer, skims))

            per_thread = threading.local()
            yield make
            return
        # Taken, not shared: a sweep may start while another is paused between batches.
        buffers, self._buffers = self._buffers, []
        while len(buffers) < min(self.usual_buffers + more_buffers, len(numbers)):
            buffers.append([aligned_buffer(count, self._files[n].dtype) for n, count in parts])
        paused = self._ahead
        try:
            with ReadAhead(self._read, numbers, buffers) as self._ahead:
                yield self._ahead.borrow
        finally:
            self._ahead, self._buffers = paused, buffers[: self.usual_buffers * self.keeps_buffers]
