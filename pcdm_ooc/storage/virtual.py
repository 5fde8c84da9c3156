"""Have the generator make a virtual problem's rows and values again at each reading.

They stand in for the two files that such a problem lacks, and have the same checksums. So the
first pass proves that the columns are those that were generated.
"""

import bisect
import functools
import pkgutil
import threading
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from pcdm_ooc.errors import InputError, ResourceError
from pcdm_ooc.machine import pages
from pcdm_ooc.machine.resources import usable_memory
from pcdm_ooc.machine.threads import spans
from pcdm_ooc.matrices.sparse import Sparse, index_type
from pcdm_ooc.quantities import format_size
from pcdm_ooc.storage.array_file import ArrayFile, npy_header
from pcdm_ooc.storage.checksums import Checksum
from pcdm_ooc.storage.manifest import DATA, INDICES, MANIFEST, Manifest, damaged

# By name, since the generator is built on this package.
_MAKER = "pcdm_generator.virtual:ColumnMaker"
_ENTRIES_AT_ONCE = 1 << 21


class Entries:
    """A maker of rows and values together, since a column's values depend on its rows."""

    def __init__(self, manifest: Manifest, offsets: ArrayFile) -> None:
        self._manifest, self._offsets = manifest, offsets
        self._latest, self._lock, self._room = threading.local(), threading.Lock(), pages.Scratch()
        self._known_maker: Any = None

    def _offset_of(self, column: int) -> int:
        return int(self._offsets.read(slice(column, column + 1))[0])

    @property
    def _maker(self) -> Any:
        with self._lock:
            try:
                maker = self._known_maker or pkgutil.resolve_name(_MAKER)(self._manifest.origin)
            except (InputError, TypeError):
                path = self._offsets.path.with_name(MANIFEST)
                raise damaged(path, "its origin is not one that the generator writes") from None
            self._known_maker = maker
        return maker

    def _arrays(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        self._latest.span, kind = None, index_type(self._manifest.rows)
        return self._room("rows", count, kind), self._room("values", count, np.float32)

    def columns_at(self, numbers: np.ndarray) -> Sparse:
        """Make any columns, in any order. They are valid until this thread asks for others."""
        arrays = self._arrays(self._maker.count(numbers))
        return Sparse.of(self._maker.fill(numbers, *arrays), *arrays)

    def fill(self, columns: slice, rows: np.ndarray, values: np.ndarray | None) -> None:
        """Make consecutive columns in arrays as long as their entries, or make only their rows."""
        numbers = np.arange(columns.start, columns.stop)
        if self._maker.count(numbers) != len(rows):
            raise self._wrong_offsets()
        self._maker.fill(numbers, rows, values)

    def _wrong_offsets(self) -> InputError:
        return damaged(self._offsets.path, "its offsets are not the generator's")

    def __getitem__(self, span: slice) -> list[np.ndarray]:
        """Valid until this thread asks for others."""
        if getattr(self._latest, "span", None) == span:
            return self._latest.arrays
        numbers = range(self._manifest.cols + 1)
        first = bisect.bisect_right(numbers, span.start, key=self._offset_of) - 1
        stop = bisect.bisect_left(numbers, span.stop, first, key=self._offset_of)
        start = self._offset_of(first)
        if not 0 <= (count := self._offset_of(stop) - start) <= self._manifest.nnz:
            raise self._wrong_offsets()
        self.fill(slice(first, stop), *(made := self._arrays(count)))
        self._latest.arrays = [array[span.start - start : span.stop - start] for array in made]
        self._latest.span = span
        return self._latest.arrays

    @functools.cached_property
    def whole(self) -> list[np.ndarray]:
        count, types = self._manifest.nnz, (index_type(self._manifest.rows), np.dtype(np.float32))
        if (size := count * sum(dtype.itemsize for dtype in types)) > usable_memory():
            raise ResourceError(
                f"this method needs all the columns of a virtual problem in memory, which takes "
                f"{format_size(size)}: use --method auto"
            )
        arrays = [pages.zeros(count, dtype) for dtype in types]
        for span in spans(count, _ENTRIES_AT_ONCE):
            for array, part in zip(arrays, self[span], strict=True):
                array[span] = part
        return [pages.read_only(array) for array in arrays]


class VirtualArray(ArrayFile):
    """A virtual problem's rows or values, behind the interface of `ArrayFile`."""

    def __init__(
        self, path: Path, manifest: Manifest, dtype: DTypeLike, entries: Entries, place: int
    ) -> None:
        self.path, self.count, self.dtype = path, manifest.nnz, np.dtype(dtype)
        self._expected_checksum = manifest.checksums[path.name]
        self._header, self.entries, self._place = npy_header(self.count, dtype), entries, place

    def require_whole(self) -> None:
        pass

    @functools.cached_property
    def mapped(self) -> np.ndarray:
        return self.entries.whole[self._place]

    def read(self, span: slice, out: np.ndarray | None = None) -> np.ndarray:
        out = np.empty(span.stop - span.start, self.dtype) if out is None else out
        out[:] = self.entries[span][self._place]
        return out

    def read_spans(self, starts: np.ndarray, ends: np.ndarray, out: np.ndarray) -> None:
        for start, first, stop in zip(
            starts.tolist(), ends.tolist(), ends[1:].tolist(), strict=False
        ):
            if first < stop:
                self.read(slice(start, start + stop - first), out[first:stop])

    def require_checksum(self, checksum: Checksum) -> None:
        if checksum.text() != self._expected_checksum:
            raise InputError(
                f"the columns made for {self.path.parent} are not those that were generated, "
                "perhaps on another kind of machine: generate it again"
            )


def virtual_arrays(folder: Path, manifest: Manifest, offsets: ArrayFile) -> dict[str, ArrayFile]:
    """Return the virtual arrays, by the names of the files that they stand in for."""
    entries = Entries(manifest, offsets)
    return {
        INDICES: VirtualArray(folder / INDICES, manifest, index_type(manifest.rows), entries, 0),
        DATA: VirtualArray(folder / DATA, manifest, np.float32, entries, 1),
    }
