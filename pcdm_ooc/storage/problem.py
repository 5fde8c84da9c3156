"""A matrix A in compressed columns and its targets b, in a folder or in memory."""

import functools
import os
from pathlib import Path
from typing import Any, Self, cast

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.machine.files import Place
from pcdm_ooc.machine.threads import no_heartbeat
from pcdm_ooc.matrices import Matrix
from pcdm_ooc.matrices.dense import Dense
from pcdm_ooc.matrices.sparse import Sparse, index_type
from pcdm_ooc.storage.array_file import ArrayFile, ArrayInMemory, StoredArray
from pcdm_ooc.storage.checksums import checksum_of
from pcdm_ooc.storage.manifest import (
    ARRAYS,
    COMPANIONS,
    DATA,
    EVENTS,
    INDICES,
    INDPTR,
    MORE_TARGETS,
    TARGETS,
    Manifest,
    damaged,
    read_manifest,
)
from pcdm_ooc.storage.virtual import VirtualArray, virtual_arrays

_MATRIX = INDPTR, INDICES, DATA


class Problem:
    """The data to fit: a matrix A, with a row for each example, and its targets b.

    Make one with `Problem.open` or `Problem.from_arrays`. Those two and the attributes below are
    its interface. Its other members serve the solvers.

    Attributes
    ----------
    rows, cols : int
        The shape of A.
    nnz : int
        The number of nonzeros in A.
    omega : int
        The number of nonzeros in the longest row. The smaller it is, the more coordinates can
        safely be updated at once.
    lam : float or None
        The lambda that a generated problem was made for.
    path : pathlib.Path or None
        The problem's folder, or None if it was made from arrays.

    Examples
    --------
    >>> from pcdm_ooc import Problem
    >>> Problem.from_arrays([[1, 0, 2], [0, 3, 0]], [1, -1])
    <Problem 2 x 3, 3 nonzeros, in memory>
    """

    def __init__(
        self,
        arrays: dict[str, StoredArray],
        path: Path | None = None,
        manifest: Manifest | None = None,
        table: Dense | None = None,
    ) -> None:
        self.arrays, self.path, self.manifest = arrays, path, manifest
        self.rows = arrays[TARGETS].count
        self.cols = arrays[INDPTR].count - 1
        more = arrays.get(MORE_TARGETS)
        self.target_count = 1 + (more.count // self.rows if more else 0)
        self._table = table
        self.entries = table.size if table else arrays[DATA].count
        """As stored, so a dense matrix's zeros count."""
        self.layout: type[Sparse | Dense] = type(table) if table else Sparse
        self.lam = manifest.lam if manifest else None
        self.is_virtual = bool(manifest and manifest.virtual)

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Self:
        """Open a problem's folder, which may be far larger than memory.

        Only headers are read. The contents are checked when they are first used.

        Parameters
        ----------
        path : path
            A folder written by `import_file` or `pcdm_generator.generate`, or by their commands.

        Returns
        -------
        Problem
            The problem, whose data stays on disk.

        Raises
        ------
        InputError
            If the folder is missing, incomplete or damaged.

        Examples
        --------
        >>> import pcdm_generator, pcdm_ooc
        >>> _ = pcdm_generator.generate("problem", 1000, quiet=True)
        >>> problem = pcdm_ooc.Problem.open("problem")
        >>> problem.rows, problem.cols, problem.lam
        (2000, 1000, 1.0)
        """
        folder = Path(path)
        manifest = read_manifest(folder)
        layout: dict[str, tuple[int, list[Any]]] = {
            INDPTR: (manifest.cols + 1, [np.int64]),
            INDICES: (manifest.nnz, [index_type(manifest.rows)]),
            DATA: (manifest.nnz, [np.float32, np.float64]),
            TARGETS: (manifest.rows, [np.float64]),
        }
        if manifest.target_count:
            layout[MORE_TARGETS] = manifest.rows * (manifest.target_count - 1), [np.float64]
        if EVENTS in manifest.checksums:
            layout[EVENTS] = manifest.rows, [np.int8]
        files = {
            name: ArrayFile(folder / name, count, dtypes, manifest.checksums[name])
            for name, (count, dtypes) in layout.items()
            if not (manifest.virtual and name in (INDICES, DATA))
        }
        if manifest.virtual:
            files |= virtual_arrays(folder, manifest, files[INDPTR])
        problem = cls(dict(files), folder.absolute(), manifest)
        if (problem.first_entry(0), problem.first_entry(problem.cols)) != (0, problem.nnz):
            raise damaged(folder / INDPTR, f"it does not run from 0 to {problem.nnz:,}")
        return problem

    @classmethod
    def from_arrays(cls, A: Any, b: Any, event: Any = None) -> Self:
        """Make a problem in memory, from a matrix and its targets. Neither is ever changed.

        A NumPy array that is at least a fifth nonzeros, judged from a sample, is kept dense,
        without indices. Any other matrix is kept as compressed sparse columns.

        Arrays that already have the right layout are shared, not copied, so leave them alone
        while solving. For a dense matrix, that is float32 or float64, in C's or Fortran's order.

        Parameters
        ----------
        A : array-like or SciPy sparse matrix of shape (rows, cols)
            Finite real numbers. Repeated cells of a sparse matrix add up.
        b : array-like of shape (rows,) or (rows, n_targets)
            The targets: numbers to predict, or for a classifier the labels, as numbers.
        event : array-like of shape (rows,), optional
            For survival data, whose b holds times: 1 for an event, and 0 for a censored row.

        Returns
        -------
        Problem
            A problem that has no folder.

        Raises
        ------
        InputError
            If the shapes disagree, or if a value is not a finite real number.

        Examples
        --------
        >>> from scipy import sparse
        >>> from pcdm_ooc import Problem
        >>> Problem.from_arrays(sparse.eye_array(3), [1, 2, 3]).nnz
        3
        """
        from pcdm_ooc.storage.conversion import checked_matrix, checked_targets  # SciPy is slow

        columns, rows, nonzeros = checked_matrix(A)
        problem = cls._of_columns(columns, *checked_targets(b, event, rows))
        problem.nnz = nonzeros
        return problem

    @classmethod
    def _of_columns(
        cls, columns: Any, targets: np.ndarray, companions: dict[str, np.ndarray] | None = None
    ) -> Self:
        """A view of columns that are known to be sound."""
        if is_sparse := columns.is_scattered():
            indptr, indices, data = columns.trimmed()
            arrays = {INDPTR: indptr.view(np.int64), INDICES: indices.view(f"i{indices.itemsize}")}
        else:
            arrays, data = {INDPTR: np.arange(columns.cols + 1) * len(targets)}, columns.data
        named = (arrays | {DATA: data, TARGETS: targets} | (companions or {})).items()
        stored: dict[str, StoredArray] = {name: ArrayInMemory(name, own) for name, own in named}
        return cls(stored, table=None if is_sparse else columns)

    def __reduce__(self) -> tuple[Any, ...]:
        """A stored problem goes to another process as its path."""
        if self._table:
            table = self._table.to_scipy(self.rows)
            return Problem.from_arrays, (table, self.read_targets(), self.read_events())
        return (_reopened, (self.path, self.identity)) if self.path else (Problem, (self.arrays,))

    def __repr__(self) -> str:
        place = self.path or "memory"
        return f"<Problem {self.rows:,} x {self.cols:,}, {self.nnz:,} nonzeros, in {place}>"

    @functools.cached_property
    def nnz(self) -> int:
        """The number of nonzeros."""
        return (
            int(np.count_nonzero(self._table.to_scipy(self.rows))) if self._table else self.entries
        )

    @functools.cached_property
    def omega(self) -> int:
        """The number of nonzeros in the longest row."""
        if self.manifest:
            return self.manifest.omega
        return self.columns.longest_row(self.rows, no_heartbeat)

    @functools.cached_property
    def identity(self) -> str:
        """Equal for equal problems in any two folders, or in memory in any two layouts."""
        if self.manifest:
            checksums = [self.manifest.checksums[name] for name in ARRAYS]
        elif self.layout is Sparse:
            checksums = [checksum_of(self.arrays[name].mapped) for name in ARRAYS]
        else:
            from pcdm_ooc.storage.conversion import sparse_checksums

            checksums = sparse_checksums(self.columns.to_scipy(self.rows))
            checksums.append(checksum_of(self.arrays[TARGETS].mapped))
        for name in filter(self.arrays.__contains__, COMPANIONS):
            stored = self.manifest and self.manifest.checksums[name]
            checksums.append(stored or checksum_of(self.arrays[name].mapped))
        return " ".join([f"{self.rows}x{self.cols}", str(self.nnz), *checksums])

    @functools.cached_property
    def columns(self) -> Matrix:
        """The whole matrix, mapped. No kernel may use it before a `BlockReader` has checked it."""
        return self._table or Sparse.of(*(self.arrays[name].mapped for name in _MATRIX))

    @property
    def no_columns(self) -> Matrix:
        """An empty matrix of the same layout and types."""
        if self._table:
            return self._table.part(slice(0))
        return Sparse.of(*(np.zeros(1, self.arrays[name].dtype) for name in _MATRIX))

    def regenerate(self, numbers: np.ndarray) -> Matrix:
        """These columns of a virtual problem, until this thread next asks for any."""
        return cast(VirtualArray, self.arrays[DATA]).entries.columns_at(numbers)

    def column_lengths(self, span: slice) -> np.ndarray:
        """How many entries each of these columns has."""
        return np.diff(self.arrays[INDPTR].read(slice(span.start, span.stop + 1)))

    def lengths_of(self, numbers: np.ndarray) -> np.ndarray:
        """The same, for these ascending columns."""
        offsets = self.arrays[INDPTR]
        return offsets.take(numbers + 1) - offsets.take(numbers)

    @functools.cached_property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays.values())

    @property
    def entry_bytes(self) -> int:
        return sum(self.arrays[name].dtype.itemsize for name in _MATRIX[1:] if name in self.arrays)

    @property
    def has_events(self) -> bool:
        return EVENTS in self.arrays

    def _read_whole(self, name: str) -> np.ndarray:
        (array := self.arrays[name]).read_and_check()
        return array.read(slice(0, array.count))

    def read_targets(self) -> np.ndarray:
        """Checked, with a column for each. It may be a view that cannot be changed."""
        first = self._read_whole(TARGETS)[:, None]
        if self.target_count == 1:
            return first
        return np.hstack([first, self._read_whole(MORE_TARGETS).reshape(self.rows, -1)])

    def read_events(self) -> np.ndarray | None:
        return self._read_whole(EVENTS) != 0 if self.has_events else None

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
