"""Open and check one .npy file of a problem, then map it or read it a piece at a time."""

import functools
import io
import mmap
import os
import warnings
import weakref
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.lib import format as npy
from numpy.typing import DTypeLike

from pcdm_ooc.errors import InputError
from pcdm_ooc.machine import pages
from pcdm_ooc.machine.files import DIRECT_ALIGNMENT, open_direct, read_at, without_read_ahead
from pcdm_ooc.machine.intrinsics import read_into
from pcdm_ooc.machine.jit import kernel
from pcdm_ooc.machine.scratch import ScratchFile
from pcdm_ooc.machine.threads import Heartbeat, no_heartbeat, spans
from pcdm_ooc.storage.checksums import Checksum
from pcdm_ooc.storage.manifest import damaged

_BYTES_A_WINDOW = 1 << 18
_ELEMENTS_A_CHECK = 1 << 20


def aligned_buffer(count: int, dtype: DTypeLike) -> np.ndarray:
    """Return a buffer large enough to move `count` elements uncached, at any place in a file."""
    return pages.zeros(count * np.dtype(dtype).itemsize + 2 * DIRECT_ALIGNMENT, np.uint8)


def npy_header(count: int, dtype: DTypeLike) -> bytes:
    """Return the header of a .npy file that holds a vector."""
    header = io.BytesIO()
    fields = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": (int(count),)}
    npy.write_array_header_1_0(header, fields)
    return header.getvalue()


@kernel
def _read_spans(descriptor: int, offsets: np.ndarray, bounds: np.ndarray, out: np.ndarray) -> int:
    """Return how many were read whole, before any that was not. Other threads run meanwhile."""
    for k in range(len(offsets)):
        count = bounds[k + 1] - bounds[k]
        if count and read_into(out, bounds[k], descriptor, count, offsets[k]) < count:
            return k
    return len(offsets)


class ArrayFile:
    def __init__(self, path: Path, count: int, dtypes: Sequence[DTypeLike], checksum: str) -> None:
        self.path, self.count, self._expected_checksum = path, count, checksum
        try:
            # Reading ahead, once begun in small pages, would go on so for a whole mapping.
            with (
                open(path, "rb") as stream,
                without_read_ahead(stream.fileno()),
                warnings.catch_warnings(action="ignore"),
            ):
                try:
                    npy.read_magic(stream)
                    shape, _, dtype = npy.read_array_header_1_0(stream)
                except Exception:  # NumPy's parser raises many kinds
                    raise damaged(path, "it does not start as a .npy file does") from None
                self._descriptor = os.dup(stream.fileno())
                weakref.finalize(self, os.close, self._descriptor)
                self._header = os.pread(self._descriptor, stream.tell(), 0)
        except FileNotFoundError:
            raise InputError(f"{path} is missing. Restore it, or make the problem again") from None
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}") from None
        self.dtype: np.dtype = dtype
        if dtype not in dtypes or len(self._header) % dtype.itemsize:
            raise damaged(path, f"it holds {dtype}, not {np.dtype(dtypes[0])}")
        if shape != (count,):
            raise damaged(path, f"its shape is {shape}, but problem.json calls for ({count},)")
        self.require_whole()

    @property
    def nbytes(self) -> int:
        return self.offset_of(self.count)

    def offset_of(self, element: int) -> int:
        return len(self._header) + element * self.dtype.itemsize

    def require_whole(self) -> None:
        """Refuse a file of the wrong size, since a read past a mapping's end kills the process."""
        size = os.fstat(self._descriptor).st_size
        if size != self.nbytes:
            fault = "truncated" if size < self.nbytes else "too long"
            raise damaged(self.path, f"it is {fault}, with {size:,} bytes for {self.nbytes:,}")

    @functools.cached_property
    def mapped(self) -> np.ndarray:
        mapping = mmap.mmap(self._descriptor, self.nbytes, access=mmap.ACCESS_READ)
        pages.advise_huge_pages(mapping)
        return np.frombuffer(mapping, self.dtype, self.count, len(self._header))

    @functools.cached_property
    def _direct_descriptor(self) -> int | None:
        descriptor = open_direct(self.path, os.O_RDONLY)
        if descriptor is None:
            return None
        weakref.finalize(self, os.close, descriptor)
        return descriptor if os.path.sameopenfile(descriptor, self._descriptor) else None

    def read(self, span: slice, out: np.ndarray | None = None) -> np.ndarray:
        """Copy some elements out through the page cache, leaving no page mapped."""
        out = np.empty(span.stop - span.start, self.dtype) if out is None else out
        self._fill(self._descriptor, out.view(np.uint8), self.offset_of(span.start), out.nbytes)
        return out

    def read_spans(self, starts: np.ndarray, ends: np.ndarray, out: np.ndarray) -> None:
        """Fill out[ends[k] : ends[k + 1]] from element starts[k] on."""
        size, room = self.dtype.itemsize, out.view(np.uint8)
        offsets, bounds = len(self._header) + size * starts, size * ends
        for k in range(_read_spans(self._descriptor, offsets, bounds, room), len(starts)):
            rest = room[bounds[k] : bounds[k + 1]]  # this read will name what went wrong
            self._fill(self._descriptor, rest, int(offsets[k]), len(rest))

    def take(self, places: np.ndarray) -> np.ndarray:
        """Return array[places] for ascending places, with one read for all that lie close."""
        parts, width = [np.empty(0, self.dtype)], _BYTES_A_WINDOW // self.dtype.itemsize
        while len(places):
            near, places = np.split(places, [np.searchsorted(places, places[0] + width)])
            parts.append(self.read(slice(int(near[0]), int(near[-1]) + 1)).take(near - near[0]))
        return np.concatenate(parts)

    def read_uncached(self, span: slice, buffer: np.ndarray) -> np.ndarray:
        """Read some elements from the disk straight into part of an `aligned_buffer`."""
        start, stop = self.offset_of(span.start), self.offset_of(span.stop)
        lead = start % DIRECT_ALIGNMENT
        wanted = lead + stop - start
        elements = buffer[lead:wanted].view(self.dtype)
        if self._direct_descriptor is not None:
            whole_pages = buffer[: wanted + -wanted % DIRECT_ALIGNMENT]
            try:
                self._fill(self._direct_descriptor, whole_pages, start - lead, wanted)
                return elements
            except OSError:
                self._direct_descriptor = None  # some file systems refuse only now
        return self.read(span, elements)

    def _fill(self, descriptor: int, target: np.ndarray, offset: int, wanted: int) -> None:
        if read_at(descriptor, target.data, offset, wanted) < wanted:
            raise damaged(self.path, "it was truncated while in use")

    def read_and_check(self, heartbeat: Heartbeat = no_heartbeat) -> None:
        checksum = self.start_checksum()
        for span in spans(self.count, _ELEMENTS_A_CHECK):
            checksum.add(self.offset_of(span.start), self.read(span))
            heartbeat()
        self.require_checksum(checksum)

    def start_checksum(self) -> Checksum:
        checksum = Checksum()
        checksum.add(0, self._header)
        return checksum

    def require_checksum(self, checksum: Checksum) -> None:
        if checksum.text() != self._expected_checksum:
            raise damaged(self.path, "it does not match its checksum in problem.json")


class ArrayInMemory:
    """A caller's array behind the interface of `ArrayFile`. It has no stored checksum to meet."""

    def __init__(self, name: str, array: np.ndarray) -> None:
        self.path, self.mapped = name, pages.read_only(array)
        self.count, self.dtype, self.nbytes = len(array), array.dtype, array.nbytes

    def read(self, span: slice, out: np.ndarray | None = None) -> np.ndarray:
        if out is None:
            return self.mapped[span]
        out[:] = self.mapped[span]
        return out

    def read_spans(self, starts: np.ndarray, ends: np.ndarray, out: np.ndarray) -> None:
        for start, first, stop in zip(
            starts.tolist(), ends.tolist(), ends[1:].tolist(), strict=True
        ):
            out[first:stop] = self.mapped[start : start + stop - first]

    def take(self, places: np.ndarray) -> np.ndarray:
        return self.mapped[places]

    def read_and_check(self, heartbeat: Heartbeat = no_heartbeat) -> None:
        pass


class ScratchArray:
    """An array that is written in pieces to a file without a name, and read as a stored one is."""

    def __init__(self, name: str, dtype: DTypeLike, near: Path | None) -> None:
        self.path, self.dtype, self.count = name, np.dtype(dtype), 0
        self._file = ScratchFile(near, name)

    def append(self, values: np.ndarray) -> None:
        self._file.write(values.astype(self.dtype).data, self.count * self.dtype.itemsize)
        self.count += len(values)

    def read(self, span: slice) -> np.ndarray:
        out = np.empty(span.stop - span.start, self.dtype)
        self._file.read(out.data, span.start * self.dtype.itemsize)
        return out


StoredArray = ArrayFile | ArrayInMemory
