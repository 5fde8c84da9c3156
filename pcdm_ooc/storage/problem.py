"""Hold a matrix A and its targets b, in a folder or in memory."""

import functools
import math
import os
import pkgutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self, cast

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.machine.files import Place
from pcdm_ooc.machine.threads import no_heartbeat
from pcdm_ooc.matrices import Matrix
from pcdm_ooc.matrices.entries import longest_row
from pcdm_ooc.matrices.sparse import index_type
from pcdm_ooc.storage.array_file import ArrayFile, ArrayInMemory, StoredArray
from pcdm_ooc.storage.checksums import checksum_of
from pcdm_ooc.storage.layouts import PackedGenotypes, StoredLayout, layout_of
from pcdm_ooc.storage.manifest import (
    ARRAYS,
    COMPANIONS,
    DATA,
    EVENTS,
    FOLD_KEYS,
    INDICES,
    INDPTR,
    MORE_TARGETS,
    NAMES,
    OFFSET,
    ROW_NOTES,
    SURVIVAL,
    TARGETS,
    WEIGHTS,
    Manifest,
    damaged,
    read_manifest,
    read_note,
)
from pcdm_ooc.storage.virtual import Entries, VirtualArray, virtual_arrays

# By name, since the readers of tables are built on this package.
_FRAME_READER = "pcdm_ooc.formats.frames:problem_of_frame"


class Problem:
    """The data to fit: a matrix A, with a row for each example, and its targets b.

    Make one with `Problem.open`, `Problem.from_arrays` or `Problem.from_frame`. Those and the
    attributes below are its interface. Its other members serve the solvers.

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
        The problem's folder, or None if it is in memory.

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
        table: Any = None,
        notes: dict[str, Any] | None = None,
    ) -> None:
        self.manifest, self.path, self.rows = manifest, path, arrays[TARGETS].count
        self._table, self._notes = table, notes or {}
        if INDPTR not in arrays:  # every column is full
            cols = manifest.cols if manifest else table.cols
            arrays = arrays | {INDPTR: ArrayInMemory(INDPTR, np.arange(cols + 1) * self.rows)}
        self.arrays, self.cols = arrays, arrays[INDPTR].count - 1
        more = arrays.get(MORE_TARGETS)
        self.target_count = 1 + (more.count // self.rows if more else 0)
        self.entries = self.rows * self.cols
        """As stored, so the zeros of full columns count."""
        if INDICES in arrays:
            self.entries = manifest.entries if manifest else arrays[INDICES].count
        self.layout: type[Matrix] = type(table) if table else self.stored.kind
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
        layout = layout_of(manifest.checksums).shapes(manifest)
        for name in TARGETS, WEIGHTS, OFFSET, *SURVIVAL, *FOLD_KEYS:
            if name in manifest.checksums:
                layout[name] = manifest.rows, [np.int8 if name == EVENTS else float]
        if manifest.target_count:
            layout[MORE_TARGETS] = manifest.rows * (manifest.target_count - 1), [np.float64]
        layout |= {name: (n, [ROW_NOTES[name]]) for name, n in (manifest.lengths or {}).items()}
        files = {
            name: ArrayFile(folder / name, count, dtypes, manifest.checksums[name])
            for name, (count, dtypes) in layout.items()
            if not (manifest.virtual and name in (INDICES, DATA))
        }
        if manifest.virtual:
            files |= virtual_arrays(folder, manifest, files[INDPTR])
        problem = cls(dict(files), folder.absolute(), manifest)
        if (problem.first_entry(0), problem.first_entry(problem.cols)) != (0, problem.entries):
            raise damaged(folder / INDPTR, f"it does not run from 0 to {problem.entries:,}")
        return problem

    @classmethod
    def from_arrays(
        cls, A: Any, b: Any, event: Any = None, strata: Any = None, entry: Any = None
    ) -> Self:
        """Make a problem in memory, from a matrix and its targets. Neither is ever changed.

        A NumPy array that is at least a fifth nonzeros, judged from a sample, is kept dense,
        without indices. Any other matrix is kept as compressed sparse columns.

        Arrays that already have the right layout are shared, not copied, so leave them alone
        while solving. For a dense matrix, that is float32 or float64, in C's or Fortran's order.

        Parameters
        ----------
        A : array-like or SciPy sparse matrix of shape (rows, cols)
            Finite real numbers. Repeated cells of a sparse matrix add up. A frame's columns keep
            their names, by which `predict` finds them in new rows.
        b : array-like of shape (rows,) or (rows, n_targets)
            The targets: numbers to predict, or for a classifier the labels, as numbers.
        event : array-like of shape (rows,), optional
            For survival data, whose b holds times: 1 for an event, and 0 for a censored row.
        strata : array-like of shape (rows,), optional
            For survival data: a word or a number for each row. Each stratum has its own baseline.
        entry : array-like of shape (rows,), optional
            For survival data: the time after which each row is at risk.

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
        problem = cls._of_columns(columns, *checked_targets(b, event, strata, entry, rows))
        problem.nnz, names = nonzeros, list(getattr(A, "columns", ()))
        if names and all(isinstance(name, str) for name in names):
            problem._notes[NAMES] = names
        return problem

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        target: str | None = None,
        *,
        categorical: str | Sequence[str] | None = None,
        missing: str | None = None,
        quiet: bool = False,
        **more: Any,
    ) -> "Problem":
        """Make a problem in memory from a table, encoded as `import_file` would encode its file.

        Parameters
        ----------
        frame : pandas or Polars DataFrame, or pyarrow Table
            It is never changed. A pandas index is not a column.
        target : str, optional
            The column of the targets, or several with commas between them.
        categorical : str or list of str, optional
            The columns that become one column for each level. "auto" is all that hold words.
        missing : {"error", "zero", "mean", "drop-rows"}, default="error"
            What becomes of a missing value.
        quiet : bool, default=False
            Show no progress.
        **more
            The other keywords of `import_file` for tables, such as `drop`, `spline` or `like`.

        Returns
        -------
        Problem
            A problem that has no folder. A run keeps its encoding, for `predict`.

        Examples
        --------
        >>> import pyarrow
        >>> from pcdm_ooc import Problem
        >>> frame = pyarrow.table({"city": ["Oslo", "Rome", "Oslo"], "price": [3, 2, 4]})
        >>> Problem.from_frame(frame, "price", categorical="auto", quiet=True)
        <Problem 3 x 2, 3 nonzeros, in memory>
        """
        flags = {"target": target, "categorical": categorical, "missing": missing, "quiet": quiet}
        return pkgutil.resolve_name(_FRAME_READER)(frame, **flags, **more)

    @classmethod
    def _of_columns(
        cls, columns: Any, targets: np.ndarray, companions: dict[str, np.ndarray] | None = None
    ) -> Self:
        """A view of columns that are known to be sound."""
        if is_sparse := columns.is_scattered():
            indptr, indices, data = columns.with_values()
            arrays = {INDPTR: indptr.view(np.int64), INDICES: indices.view(f"i{indices.itemsize}")}
        else:
            arrays, data = {}, columns.data
        named = (arrays | {DATA: data, TARGETS: targets} | (companions or {})).items()
        stored: dict[str, StoredArray] = {name: ArrayInMemory(name, array) for name, array in named}
        return cls(stored, table=None if is_sparse else columns)

    def __reduce__(self) -> tuple[Any, ...]:
        """A stored problem goes to another process as its path."""
        if self._table:
            table = self._table.to_scipy(self.rows)
            arguments = table, self.read_targets(), *self.read_survival()
            return Problem.from_arrays, arguments, {"_notes": self._notes}
        if self.path:
            return _reopened, (self.path, self.identity)
        return Problem, (self.arrays, None, self.manifest, None, self._notes)

    def __repr__(self) -> str:
        place = self.path or "memory"
        return f"<Problem {self.rows:,} x {self.cols:,}, {self.nnz:,} nonzeros, in {place}>"

    @functools.cached_property
    def nnz(self) -> int:
        """Return the number of nonzeros."""
        if self._table:
            return int(np.count_nonzero(self._table.to_scipy(self.rows)))
        return self.manifest.nnz if self.manifest else self.entries

    @functools.cached_property
    def omega(self) -> int:
        """Return the number of nonzeros in the longest row."""
        if self.manifest:
            return self.manifest.omega
        return longest_row(self.columns, self.rows, no_heartbeat)

    @functools.cached_property
    def identity(self) -> str:
        """Return a text that is the same for equal problems, in any folder or layout in memory."""
        if self.manifest:
            checksums = [self.manifest.checksums[name] for name in (*self.stored.names, TARGETS)]
        elif not self._table:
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
        """Return the whole matrix, mapped. No kernel may use it until a `BlockReader` checks it."""
        return self._table or self.stored.whole()

    @functools.cached_property
    def stored(self) -> StoredLayout:
        """Return the layout of the stored arrays. A caller's dense array has none."""
        return layout_of(self.arrays)(self.arrays, self.rows, self.entries)

    @functools.cached_property
    def no_columns(self) -> Matrix:
        """Return an empty matrix of the same layout and types."""
        return self._table.part(slice(0, 0)) if self._table else self.stored.empty()

    def note(self, name: str) -> Any:
        """Return the contents of names.json or encoding.json, or None if there is no such file."""
        if self.path and self.manifest and name not in self._notes:
            self._notes[name] = read_note(self.path, self.manifest, name)
        return self._notes.get(name)

    @property
    def maker(self) -> Entries:
        """What makes the columns of a virtual problem."""
        return cast(VirtualArray, self.arrays[DATA]).entries

    def column_lengths(self, span: slice) -> np.ndarray:
        """Return the number of entries in each column of a span."""
        return np.diff(self.arrays[INDPTR].read(slice(span.start, span.stop + 1)))

    @functools.cached_property
    def nbytes(self) -> int:
        """Return the size in bytes of the arrays that a solve reads."""
        return sum(array.nbytes for name, array in self.arrays.items() if name not in ROW_NOTES)

    @property
    def unstored_bytes(self) -> int:
        """Return the size in memory of the row numbers of dense columns beside sparse ones."""
        indices = self.arrays.get(INDICES)
        return (self.entries - indices.count) * indices.dtype.itemsize if indices else 0

    @functools.cached_property
    def entry_bytes(self) -> float:
        """Return the bytes that an entry takes in a copy of some columns."""
        if self._table and not self.layout.is_packed:
            return self._table.data.itemsize
        return PackedGenotypes.entry_bytes if self._table else self.stored.entry_bytes

    @property
    def most_copied_bytes(self) -> float:
        """The most that a solver's optional copies should take: a dense array may fill memory."""
        return max(self.nbytes // 10, 32 << 20) if self._table else math.inf

    @property
    def resident_bytes(self) -> int:
        """What a pass holds throughout: the covariates and the means of genotypes."""
        return (self.arrays[DATA].nbytes + 24 * self.cols) * self.layout.is_packed

    def bytes_of(self, entries: float) -> int:
        return int(entries * self.entry_bytes)

    def entries_in(self, size: int) -> int:
        return int(size // self.entry_bytes)

    @property
    def sparse_entry_bytes(self) -> int:
        """Return the bytes that an entry takes in a rearranged copy, with its row and its value.

        A caller's dense array stays dense, and so needs no row.
        """
        has_rows = not self._table or self.layout.is_packed
        return self.arrays[DATA].dtype.itemsize + index_type(self.rows).itemsize * has_rows

    @property
    def sparse_bytes(self) -> int:
        """Return the size in bytes of a rearranged copy of the problem."""
        return 8 * (self.rows + self.cols) + self.sparse_entry_bytes * (
            self.entries if self._table else self.nnz
        )

    @property
    def has_zeros(self) -> bool:
        """Return True if some entries are zeros, which `nnz` does not count."""
        return self.entries > self.nnz

    @property
    def has_events(self) -> bool:
        return EVENTS in self.arrays

    def _read_whole(self, name: str) -> np.ndarray:
        (array := self.arrays[name]).read_and_check()
        return array.read(slice(0, array.count))

    def read_targets(self) -> np.ndarray:
        """Return the checked targets, with a column for each, possibly as a read-only view."""
        first = self._read_whole(TARGETS)[:, None]
        if self.target_count == 1:
            return first
        return np.hstack([first, self._read_whole(MORE_TARGETS).reshape(self.rows, -1)])

    def read_survival(self) -> list[np.ndarray | None]:
        """Return any events, strata and entry times, as `from_arrays` takes them."""
        return [self._read_whole(name) if name in self.arrays else None for name in SURVIVAL]

    def require_targets(self) -> None:
        if self.manifest and self.manifest.lacks_targets:
            name = self.path or "the problem"
            raise InputError(f"{name} has no targets: import its data again, with --target")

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
