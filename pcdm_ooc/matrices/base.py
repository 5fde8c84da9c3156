"""The interface of a matrix layout."""

from collections.abc import Callable
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from pcdm_ooc.machine import pages
from pcdm_ooc.machine.threads import ThreadPool, spans
from pcdm_ooc.matrices import products
from pcdm_ooc.matrices.products import PLAIN, RowTerms, Sums

Room = Callable[[str, int, Any], np.ndarray]
"""Gives an array, from a name, a length and a dtype."""

Estimator = Callable[[Any, np.ndarray], np.ndarray | None]
"""Given some columns, it fills a table with about A.T @ vectors. It returns a table of bounds on
the errors, or None if there are only those of rounding."""

NO_MARKS, NO_VALUES = np.empty(0, bool), np.empty(0)
_ENTRIES_UNPACKED = 1 << 20


def fresh(_: str, count: int, dtype: Any) -> np.ndarray:
    """The `Room` that allocates anew."""
    return np.empty(count, dtype)


def returnable(_: str, count: int, dtype: Any) -> np.ndarray:
    """The `Room` for large copies of changing size, which the C library's heap would hold on to."""
    return pages.zeros(count, dtype) if count * 4 > pages.HUGE_PAGE else np.empty(count, dtype)


class ColumnStore(Protocol):
    """Room for columns of one matrix. The caller sees that they fit."""

    count: int

    @property
    def columns(self) -> Any:
        """A view, until the store next changes."""

    def append(self, source: Any, chosen: np.ndarray) -> None: ...

    def keep(self, chosen: np.ndarray) -> None:
        """Drop all but these ascending columns."""


class Matrix(Protocol):
    """Some columns. The entries of each have consecutive numbers.

    A layout is a named tuple that subclasses this protocol and is marked `with_kernel_methods`.
    A kernel walks down column i of any layout like this, and is compiled for each:

        start = columns.start_of(i)
        for k in range(start, columns.stop_of(i)):
            total += columns.entry(k) * vector[columns.row_of(k, start)]

    Entries and rows are unsigned, which spares Numba a test for an index from the end. The
    products at the end are such walks, unless a layout has a quicker way.
    """

    name: ClassVar[str]
    is_walkable: ClassVar[bool] = True
    """Whether a walk down a column is quick. If not, `walkable` makes a copy."""
    is_packed: ClassVar[bool] = False
    """Whether an entry takes less than a byte, so that any copy in another layout is far larger."""

    def start_of(self, i: int) -> Any:
        """The first entry of column i."""

    def stop_of(self, i: int) -> Any:
        """One more than its last."""

    def entry(self, k: Any) -> float:
        """The value of entry k."""

    def row_of(self, k: Any, start: int) -> int:
        """The row of entry k, in a column that begins at entry `start`."""

    def is_scattered(self) -> bool:
        """Whether rows come in no order that the processor could foresee.

        If so, `row_of` needs no `start`, each column starts where the one before it stops, and a
        kernel may look ahead into later columns. If not, each column has an entry in every row.
        """

    def prefetch_start(self, i: int) -> None:
        """Start to fetch what `start_of` will read."""

    def prefetch_entry(self, k: Any) -> None:
        """Start to fetch the cache lines that hold entry k."""

    def walk(self, i: int, work: Callable[..., Sums], arguments: tuple[Any, ...]) -> Sums:
        """work(columns, i, *arguments), which walks down column i.

        A layout may hand it simpler columns in its own place, whose loops are quicker: one kind
        of a joined matrix, or the stretches of a column, whose sums are added up.
        """
        return work(self, i, *arguments)

    @property
    def cols(self) -> int:
        """How many columns there are. From here on, the methods are for Python."""

    @property
    def size(self) -> int:
        """How many entries these columns have."""

    def lengths(self, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """How many entries each column has."""

    def block_lengths(self, bounds: np.ndarray) -> np.ndarray:
        """How many entries lie between each two of these column numbers."""

    def row_numbers(self) -> np.ndarray:
        """Each entry's row, one column after another."""

    def column_numbers(self) -> np.ndarray:
        """Each entry's column."""
        return np.repeat(np.arange(self.cols), self.lengths())

    def entry_values(self) -> np.ndarray:
        """Each entry's value."""

    def with_values(self, values: np.ndarray) -> "Matrix":
        """The same columns, with one new value for each entry."""

    def trimmed(self) -> Self:
        """The same columns, in arrays that hold no others."""

    def small_spans(self) -> list[slice]:
        """Of the columns, such that arrays with an item for each entry stay near their own size."""
        length = _ENTRIES_UNPACKED * self.cols // (self.size + 1) if self.is_packed else self.cols
        return spans(self.cols, max(length, 1))

    def longest_row(self, rows: int, heartbeat: Callable[[], None]) -> int:
        """The most nonzeros in a row, or a bound on that: the paper's omega."""

    def without_empty_rows(self) -> tuple[Self, np.ndarray]:
        """The columns with their rows numbered afresh, and each row's old number."""

    def to_scipy(self, rows: int) -> Any:
        """A SciPy sparse array or a NumPy array, which shares what memory it can."""

    def part(self, span: slice) -> Self:
        """A view of some consecutive columns."""

    def take(
        self, chosen: np.ndarray, room: Room = fresh, threads: ThreadPool | None = None
    ) -> Self:
        """The chosen columns: a view if the layout can make one, and else a copy."""

    def walkable(self, room: Room = fresh, threads: ThreadPool | None = None) -> "Matrix":
        """These columns, in a layout that `is_walkable`."""
        return self

    def new_store(self, cols: int, entries: int, room: Room = fresh) -> ColumnStore:
        """For up to so many of this matrix's columns, which are walkable there."""

    def fewest_cols(self, threads: int) -> int:
        """In each part, where so many threads share the columns."""
        return 1

    def fill_dots(
        self,
        vector: np.ndarray,
        out: np.ndarray,
        norms: np.ndarray,
        is_skipped: np.ndarray,
        threads: ThreadPool | None = None,
    ) -> None:
        """out = A.T @ vector, and the squared norms. `norms` and `is_skipped` may be empty.

        A layout that callers cannot split by columns may share its rows among the `threads`.
        """
        products.fill_dots(self, PLAIN, vector, is_skipped, out, norms)

    def correlate(
        self, vector: np.ndarray, out: np.ndarray, threads: ThreadPool | None = None
    ) -> None:
        """out = A.T @ vector"""
        self.fill_dots(vector, out, NO_VALUES, NO_MARKS, threads)

    def correlate_chosen(
        self,
        chosen: np.ndarray,
        vector: np.ndarray,
        out: np.ndarray,
        threads: ThreadPool | None = None,
    ) -> None:
        """out = A[:, chosen].T @ vector"""
        products.correlate_chosen(self, chosen, vector, out)

    def correlate_many(self, vectors: np.ndarray, out: np.ndarray) -> None:
        """out = A.T @ vectors, which come from `room_for_vectors`."""
        products.correlate_many(self, vectors.ravel(), out)

    def estimator(self, vectors: np.ndarray) -> Estimator:
        """For a pass with these vectors, which may be quicker if it need not be exact."""
        return lambda columns, out: columns.correlate_many(vectors, out)

    def room_for_vectors(self, flat: np.ndarray, count: int) -> np.ndarray:
        """A view with so many columns, in the order that suits `correlate_many`."""
        return flat.reshape(-1, count)

    def subtract(
        self, chosen: np.ndarray, weights: np.ndarray, residual: np.ndarray, shared: bool = False
    ) -> None:
        """residual -= A[:, chosen] @ weights, atomically if it is `shared` with other threads."""
        products.subtract_columns(self, chosen, weights, residual, shared)

    def fill_norms(self, loss: RowTerms, out: np.ndarray) -> None:
        """L_i: each column's squared norm, weighted by the rows' Lipschitz constants."""
        products.squared_norms(self, loss, out)

    def fill_moments(
        self, loss: RowTerms, total: float, means: np.ndarray, norms: np.ndarray
    ) -> None:
        """Each column's mean and its squared distance from that, weighted by `loss.lipschitz`.

        `total` is the sum of those. Entries are measured from the column's first, so a large mean
        costs no accuracy, and a constant column has a distance of exactly zero.
        """
        products.fill_moments(self, loss, total, means, norms)
