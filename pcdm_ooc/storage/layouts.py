"""Define which arrays hold each layout of a stored matrix, and where its columns lie in them."""

import functools
from collections.abc import Mapping
from typing import Any, ClassVar, Protocol

import numpy as np

from pcdm_ooc.machine.pages import read_only
from pcdm_ooc.matrices import Matrix
from pcdm_ooc.matrices.dense import Dense
from pcdm_ooc.matrices.genotypes import CALLS_A_BYTE, Genotypes, column_bytes
from pcdm_ooc.matrices.pattern import Pattern
from pcdm_ooc.matrices.sparse import (
    Sparse,
    are_finite,
    count_rows,
    index_type,
    is_ascending,
    rows_are_valid,
)
from pcdm_ooc.storage.array_file import StoredArray
from pcdm_ooc.storage.manifest import CALLS, DATA, INDICES, INDPTR, MEANS, Manifest, damaged
from pcdm_ooc.storage.read_ahead import Arrays

Shapes = dict[str, tuple[int, list[Any]]]
"""For each file, its length and the types that it may have."""


class StoredLayout(Protocol):
    names: ClassVar[tuple[str, ...]]
    """Of the arrays that a block has a span of."""
    kind: type[Matrix]
    description: str
    entry_bytes: float
    """What a copy of some columns takes for an entry."""

    def spans(self, columns: slice, entries: slice) -> list[slice]:
        """Return the span of each array that holds these consecutive columns."""

    def mapped(self) -> Arrays:
        """Return the whole arrays, without reading more of them than it must."""

    def whole(self) -> Matrix:
        """Return the matrix that the whole arrays hold."""

    def block(self, arrays: Arrays, entries: slice) -> Matrix:
        """Return the matrix that copied spans of the arrays hold. The copies may be changed.

        The entries may be only a part of one column.
        """

    def empty(self) -> Matrix:
        """Return a matrix of no columns, whose store can take those of any block."""

    def require_sound(self, arrays: Arrays, entries: slice, columns: Matrix) -> None:
        """Refuse a block's spans, and their columns, if a kernel could not trust them."""


def _require_finite(array: StoredArray, values: np.ndarray) -> None:
    if not are_finite(read_only(values)):
        raise damaged(array.path, "it holds NaN or infinity")


class CompressedColumns:
    """The layout of compressed sparse columns, with a value for every entry or as a `Pattern`.

    The first columns may be dense. Their row numbers are not stored, but made as they are read.
    """

    names: ClassVar[tuple[str, ...]] = INDPTR, INDICES, DATA

    def __init__(self, arrays: Mapping[str, StoredArray], rows: int, entries: int) -> None:
        self._arrays, self._rows, values = arrays, rows, arrays[DATA].count
        self.dense_entries, is_pattern = entries - arrays[INDICES].count, values < entries
        self.kind: Any = Pattern if is_pattern else Sparse
        has_sparse = is_pattern and values > self.dense_entries
        self.description = "dense + " * bool(self.dense_entries) + "sparse + " * has_sparse
        self.description += self.kind.name
        sizes = arrays[INDICES].dtype.itemsize, arrays[DATA].dtype.itemsize
        self.entry_bytes: float = sizes[0] + sizes[1] * (values > 0 or not is_pattern)

    @staticmethod
    def shapes(manifest: Manifest) -> Shapes:
        values = manifest.entries if manifest.value_count is None else manifest.value_count
        indices = manifest.entries - manifest.rows * (manifest.dense_cols or 0)
        return {
            INDPTR: (manifest.cols + 1, [np.int64]),
            INDICES: (indices, [index_type(manifest.rows)]),
            DATA: (values, [np.float32, np.float64]),
        }

    def spans(self, columns: slice, entries: slice) -> list[slice]:
        count, ends = self._arrays[DATA].count, (entries.start, entries.stop)
        indices = slice(*(max(end - self.dense_entries, 0) for end in ends))
        return [
            slice(columns.start, columns.stop + 1),
            indices,
            slice(*(min(e, count) for e in ends)),
        ]

    def _numbered(self, entries: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return an array with the dense entries' rows in it, and the rest of it, to be filled."""
        rows = np.empty(entries.stop - entries.start, self._arrays[INDICES].dtype)
        dense = max(min(entries.stop, self.dense_entries) - entries.start, 0)
        count_rows(rows[:dense], entries.start % self._rows, self._rows)
        return rows, rows[dense:]

    def rows_of(self, entries: slice) -> np.ndarray:
        """Read the row numbers of some consecutive entries."""
        rows, stored = self._numbered(entries)
        self._arrays[INDICES].read(self.spans(entries, entries)[1], stored)
        return rows

    @functools.cached_property
    def _all_rows(self) -> np.ndarray:
        indices, dense = self._arrays[INDICES], self.dense_entries
        return self.rows_of(slice(0, dense + indices.count)) if dense else indices.mapped

    def mapped(self) -> Arrays:
        indptr, data = self._arrays[INDPTR].mapped, self._arrays[DATA].mapped
        return [indptr, self._all_rows[self.dense_entries :], data]

    def whole(self) -> Matrix:
        return self.kind.of(self._arrays[INDPTR].mapped, self._all_rows, self._arrays[DATA].mapped)

    def block(self, arrays: Arrays, entries: slice) -> Matrix:
        indptr, rows, values = arrays
        if len(indptr) == 2:
            indptr[:] = entries.start, entries.stop
        indptr -= entries.start
        if entries.start < self.dense_entries:
            rows, stored = self._numbered(entries)
            stored[:] = arrays[1]
        return self.kind.of(indptr, rows, values)

    def empty(self) -> Matrix:
        files = (self._arrays[name] for name in self.names)
        return self.kind.of(*(np.zeros(min(file.count, 1), file.dtype) for file in files))

    def require_sound(self, arrays: Arrays, entries: slice, columns: Any) -> None:
        files, span = self._arrays, columns.entries
        if span.stop - span.start != entries.stop - entries.start or not (
            span.start in (0, entries.start) and is_ascending(columns.indptr)
        ):
            raise damaged(files[INDPTR].path, "its offsets do not rise")
        if not rows_are_valid(Sparse(*columns), self._rows):
            cause = f"a column's rows do not rise within 0 to {self._rows - 1:,}"
            raise damaged(files[INDICES].path, f"{cause} (or {INDPTR} misplaces that column)")
        _require_finite(files[DATA], columns.data[span])


class DenseColumns:
    """The layout of a matrix that has only its values, one whole column after another."""

    names: ClassVar[tuple[str, ...]] = (DATA,)
    description = Dense.name

    def __init__(self, arrays: Mapping[str, StoredArray], rows: int, entries: int) -> None:
        self._data, self._rows, self.dense_entries = arrays[DATA], rows, entries
        self.kind: Any = Dense
        self.entry_bytes: float = self._data.dtype.itemsize

    @staticmethod
    def shapes(manifest: Manifest) -> Shapes:
        return {DATA: (manifest.rows * manifest.cols, [np.float32, np.float64])}

    def spans(self, columns: slice, entries: slice) -> list[slice]:
        return [entries]

    def rows_of(self, entries: slice) -> np.ndarray:
        """Return the row numbers of some consecutive entries."""
        rows = np.empty(entries.stop - entries.start, index_type(self._rows))
        count_rows(rows, entries.start % self._rows, self._rows)
        return rows

    def mapped(self) -> Arrays:
        return [self._data.mapped]

    def whole(self) -> Matrix:
        return self.block(self.mapped(), slice(0, self._data.count))

    def block(self, arrays: Arrays, entries: slice) -> Matrix:
        if 0 < len(values := arrays[0]) < self._rows:
            return Sparse.of(np.array([0, len(values)]), self.rows_of(entries), values)
        return Dense.of_table(values.reshape(-1, self._rows).T)

    def empty(self) -> Matrix:
        return self.block([np.empty(0, self._data.dtype)], slice(0, 0))

    def require_sound(self, arrays: Arrays, entries: slice, columns: Matrix) -> None:
        _require_finite(self._data, arrays[0])


class PackedGenotypes:
    """The layout of packed genotypes. Any covariates come first, one whole column after another."""

    names: ClassVar[tuple[str, ...]] = DATA, CALLS, MEANS
    entry_bytes = 1 / CALLS_A_BYTE

    def __init__(self, arrays: Mapping[str, StoredArray], rows: int, entries: int) -> None:
        self._arrays, self._rows, self.covariates = arrays, rows, arrays[DATA].count // rows
        self.kind: Any = Genotypes
        self.description = "dense + " * (self.covariates > 0) + self.kind.name

    @staticmethod
    def shapes(manifest: Manifest) -> Shapes:
        covariates = (manifest.value_count or 0) // manifest.rows
        variants = manifest.cols - covariates
        return {
            DATA: (covariates * manifest.rows, [np.float64]),
            CALLS: (variants * column_bytes(manifest.rows), [np.uint8]),
            MEANS: (variants, [np.float64]),
        }

    def spans(self, columns: slice, entries: slice) -> list[slice]:
        ends = columns.start, columns.stop
        values = (min(end, self.covariates) * self._rows for end in ends)
        first, stop = (max(end - self.covariates, 0) for end in ends)
        length = column_bytes(self._rows)
        return [slice(*values), slice(first * length, stop * length), slice(first, stop)]

    def mapped(self) -> Arrays:
        return [self._arrays[name].mapped for name in self.names]

    def whole(self) -> Matrix:
        return Genotypes.of(self._rows, *self.mapped())

    def block(self, arrays: Arrays, entries: slice) -> Matrix:
        return Genotypes.of(self._rows, *arrays)

    def empty(self) -> Matrix:
        return self.whole().part(slice(0, 0))

    def require_sound(self, arrays: Arrays, entries: slice, columns: Matrix) -> None:
        for name, values in (DATA, arrays[0]), (MEANS, arrays[2]):
            _require_finite(self._arrays[name], values)


def layout_of(names: Mapping[str, Any]) -> Any:
    """Return the layout class of a problem that has files of these names."""
    if CALLS in names:
        return PackedGenotypes
    return CompressedColumns if INDICES in names else DenseColumns
