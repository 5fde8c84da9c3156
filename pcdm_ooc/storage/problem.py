"""A matrix A in compressed columns and its targets b, in a folder or in memory."""

import functools
import os
from pathlib import Path
from typing import Any, Self

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.machine.files import Place
from pcdm_ooc.storage.array_file import ArrayFile, ArrayInMemory, StoredArray
from pcdm_ooc.storage.checksums import checksum_of
from pcdm_ooc.storage.columns import Columns, index_type
from pcdm_ooc.storage.manifest import (
    ARRAYS,
    DATA,
    INDICES,
    INDPTR,
    TARGETS,
    Manifest,
    damaged,
    read_manifest,
)
from pcdm_ooc.storage.row_counts import RowCounts


class Problem:
    """The data of a problem. Make one with `Problem.open` or `Problem.from_arrays`.

    Its public attributes are `rows`, `cols`, `nnz`, `omega` (the length of the longest row),
    `lam` (the lambda it was generated for, or None) and `path` (its folder, or None).
    """

    def __init__(
        self,
        arrays: dict[str, StoredArray],
        path: Path | None = None,
        manifest: Manifest | None = None,
    ) -> None:
        self.arrays, self.path, self.manifest = arrays, path, manifest
        self.rows = arrays[TARGETS].count
        self.cols = arrays[INDPTR].count - 1
        self.nnz = arrays[INDICES].count
        self.lam = manifest.lam if manifest else None

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Self:
        """Open a problem folder. Only headers are read: contents are checked when first used."""
        folder = Path(path)
        manifest = read_manifest(folder)
        layout: dict[str, tuple[int, list[Any]]] = {
            INDPTR: (manifest.cols + 1, [np.int64]),
            INDICES: (manifest.nnz, [index_type(manifest.rows)]),
            DATA: (manifest.nnz, [np.float32, np.float64]),
            TARGETS: (manifest.rows, [np.float64]),
        }
        arrays: dict[str, StoredArray] = {
            name: ArrayFile(folder / name, count, dtypes, manifest.checksums[name])
            for name, (count, dtypes) in layout.items()
        }
        problem = cls(arrays, folder.absolute(), manifest)
        if (problem.first_entry(0), problem.first_entry(problem.cols)) != (0, problem.nnz):
            raise damaged(folder / INDPTR, f"it does not run from 0 to {problem.nnz:,}")
        return problem

    @classmethod
    def from_arrays(cls, A: Any, b: Any) -> Self:
        """Take a SciPy sparse or NumPy matrix and a vector. Neither is ever changed.

        Arrays already in the right layout are shared, not copied: leave them alone while solving.
        """
        from pcdm_ooc.storage.conversion import canonical_arrays  # SciPy is slow to import

        arrays = zip(ARRAYS, canonical_arrays(A, b), strict=True)
        return cls({name: ArrayInMemory(name, array) for name, array in arrays})

    def __reduce__(self) -> tuple[Any, ...]:
        """A stored problem goes to another process as its path."""
        return (_reopened, (self.path, self.identity)) if self.path else (Problem, (self.arrays,))

    def __repr__(self) -> str:
        place = self.path or "memory"
        return f"<Problem {self.rows:,} x {self.cols:,}, {self.nnz:,} nonzeros, in {place}>"

    @functools.cached_property
    def omega(self) -> int:
        if self.manifest:
            return self.manifest.omega
        counts = RowCounts(self.rows)
        counts.add(self.columns.indices)
        return counts.longest()

    @functools.cached_property
    def identity(self) -> str:
        """Equal for equal arrays, wherever they were moved."""
        if self.manifest:
            checksums = [self.manifest.checksums[name] for name in ARRAYS]
        else:
            checksums = [checksum_of(self.arrays[name].mapped) for name in ARRAYS]
        return " ".join([f"{self.rows}x{self.cols}", str(self.nnz), *checksums])

    @functools.cached_property
    def columns(self) -> Columns:
        """The whole matrix, mapped. No kernel may use it before a `BlockReader` has checked it."""
        return Columns.of(*(self.arrays[name].mapped for name in (INDPTR, INDICES, DATA)))

    @functools.cached_property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays.values())

    @property
    def entry_bytes(self) -> int:
        return self.arrays[INDICES].dtype.itemsize + self.arrays[DATA].dtype.itemsize

    def require_targets(self) -> None:
        if self.manifest and self.manifest.lacks_targets:
            raise InputError(f"{self.path} has no targets: import its file again, with --target")

    def first_entry(self, column: int) -> int:
        return int(self.arrays[INDPTR].read(slice(column, column + 1))[0])


def _reopened(path: Path, identity: str) -> Problem:
    if (problem := Problem.open(path)).identity != identity:
        raise InputError(f"{path} holds another problem than the one that was opened")
    return problem


def opened(problem: Problem | Place) -> Problem:
    if isinstance(problem, Problem):
        return problem
    if not isinstance(problem, str | os.PathLike):
        raise InputError(
            f"expected a Problem or its folder, not {type(problem).__name__}: "
            "wrap a matrix with Problem.from_arrays(A, b)"
        )
    return Problem.open(problem)
