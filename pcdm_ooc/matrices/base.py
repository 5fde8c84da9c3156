"""The interface of a matrix layout."""

from collections.abc import Callable
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from pcdm_ooc.machine import pages
from pcdm_ooc.machine.threads import ThreadPool, spans
from pcdm_ooc.matrices import lanes, products
from pcdm_ooc.matrices.products import PLAIN, RowTerms
from pcdm_ooc.matrices.walks import Entries

Room = Callable[[str, int, Any], np.ndarray]
"""Gives an array, from a name, a length and a dtype."""

Estimator = Callable[[Any, np.ndarray], np.ndarray | None]
"""Given some columns, it fills a table with about A.T @ vectors. It returns a table of bounds on
the errors, or None if there are only those of rounding."""

_ITEMS_A_SLAB, _ROWS_A_TILE = 1 << 20, 1 << 10  # for the last cache, and for the core's own

NO_MARKS, NO_VALUES = np.empty(0, bool), np.empty(0)


def fresh(_: str, count: int, dtype: Any) -> np.ndarray:
    """Allocate anew, as a `Room`."""
    return np.empty(count, dtype)


def returnable(_: str, count: int, dtype: Any) -> np.ndarray:
    """Allocate a large copy of changing size outside the heap, which would hold on to it."""
    return pages.zeros(count, dtype) if count * 4 > pages.HUGE_PAGE else np.empty(count, dtype)


def share_out(
    work: Callable[[slice], None], count: int, most: int, threads: ThreadPool | None
) -> None:
    """Share so many items evenly among any idle threads, in spans of at most `most`."""
    parts = (idle := threads.idle if threads else 1) * -(-count // (idle * most))
    list((threads.map if threads else map)(work, spans(count, -(-count // parts))))


class ColumnStore(Protocol):
    """Room for columns of one matrix. The caller sees that they fit."""

    count: int

    @property
    def columns(self) -> Any:
        """A view, until the store next changes."""

    def append(self, source: Any, chosen: np.ndarray) -> None: ...

    def keep(self, chosen: np.ndarray) -> None:
        """Drop all but these ascending columns."""


class Matrix(Entries, Protocol):
    """Some columns of A, and the products that solvers need of them.

    A layout is a named tuple that subclasses this protocol and is marked `with_kernel_methods`.
    The products walk down its `Entries`, unless it has a quicker way.
    """

    name: ClassVar[str]
    is_walkable: ClassVar[bool] = True
    """Whether a walk down a column is quick. If not, `walkable` makes a copy."""
    is_packed: ClassVar[bool] = False
    """Whether an entry takes less than a byte, so that any copy in another layout is far larger."""
    entry_cost: ClassVar[float] = 1.2
    """About how many nanoseconds a product takes over one entry."""
    vector_order: ClassVar[Any] = "C"
    """The order in memory of the vectors that `correlate_many` is given."""

    @property
    def cols(self) -> int:
        """How many columns there are."""

    @property
    def size(self) -> int:
        """How many entries these columns have."""

    def lengths(self, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return how many entries each of the chosen columns has."""

    def row_numbers(self) -> np.ndarray:
        """Return each entry's row, one column after another."""

    def entry_values(self) -> np.ndarray:
        """Return each entry's value, one column after another."""

    def with_values(self, values: np.ndarray | None = None) -> "Matrix":
        """Return the columns in arrays that hold no others, with any new value for each entry."""

    def to_scipy(self, rows: int) -> Any:
        """Return a SciPy sparse array or a NumPy array, which shares what memory it can."""

    def part(self, span: slice) -> Self:
        """Return a view of some consecutive columns."""

    def take(
        self, chosen: np.ndarray, room: Room = fresh, threads: ThreadPool | None = None
    ) -> Self:
        """Return the chosen columns: a view if the layout can make one, and else a copy."""

    def walkable(self, room: Room = fresh, threads: ThreadPool | None = None) -> "Matrix":
        """Return these columns in a layout that `is_walkable`."""
        return self

    def new_store(self, cols: int, entries: int, room: Room = fresh) -> ColumnStore:
        """Return room for up to so many of this matrix's columns, which are walkable there."""

    def fewest_cols(self, threads: int) -> int:
        """Return the fewest columns that a part should have, where so many threads share them."""
        return 1

    def correlate(
        self,
        vector: np.ndarray,
        out: np.ndarray,
        threads: ThreadPool | None = None,
        norms: np.ndarray = NO_VALUES,
        is_skipped: np.ndarray = NO_MARKS,
    ) -> None:
        """Fill `out` with A.T @ vector, and any `norms` with the squared norms.

        A layout that callers cannot split by columns may share its rows among the `threads`.
        """
        products.fill_dots(self, PLAIN, vector, is_skipped, out, norms)

    def correlate_chosen(
        self,
        chosen: np.ndarray,
        vector: np.ndarray,
        out: np.ndarray,
        threads: ThreadPool | None = None,
    ) -> None:
        """Fill `out` with A[:, chosen].T @ vector."""
        products.correlate_chosen(self, chosen, vector, out)

    def correlate_many(
        self, vectors: np.ndarray, out: np.ndarray, threads: ThreadPool | None = None
    ) -> None:
        """Fill `out` with A.T @ vectors, with one read of each column."""
        lanes.correlate_many(self, vectors.ravel(), out)

    def estimator(self, vectors: np.ndarray) -> Estimator:
        """Return the same product for a whole pass, which may be quicker for not being exact."""
        return lambda columns, out: columns.correlate_many(vectors, out)

    def subtract(
        self, chosen: np.ndarray, weights: np.ndarray, residual: np.ndarray, shared: bool = False
    ) -> None:
        """Take A[:, chosen] @ weights off the residual, which may be `shared` among threads."""
        products.subtract_columns(self, chosen, weights, residual, shared)

    def subtract_many(
        self, weights: np.ndarray, lines: np.ndarray, threads: ThreadPool | None = None
    ) -> None:
        """Take (A @ weights).T off a table. Each thread has some rows, turned into a slab."""

        weights = np.ascontiguousarray(weights)

        def subtract(rows: slice) -> None:
            slab = np.zeros((rows.stop - rows.start, len(lines)))
            lanes.subtract_many(self, weights, slab.ravel(), rows.start, rows.stop)
            for tile in spans(len(slab), _ROWS_A_TILE):
                lines[:, rows][:, tile] += slab[tile].T

        share_out(subtract, lines.shape[1], max(_ITEMS_A_SLAB // len(lines), self.cols), threads)

    def subtract_by_rows(
        self, chosen: np.ndarray, weights: np.ndarray, residual: np.ndarray, threads: ThreadPool
    ) -> bool:
        """Subtract with some of the rows for each thread, or return False if the layout cannot."""
        return False

    def fill_norms(self, loss: RowTerms, out: np.ndarray) -> None:
        """Fill `out` with the squared norms, weighted by the rows' Lipschitz constants."""
        products.squared_norms(self, loss, out)

    def fill_moments(
        self, loss: RowTerms, total: float, means: np.ndarray, norms: np.ndarray
    ) -> None:
        """Fill in each column's mean and its squared distance from that, weighted in the same way.

        `total` is the sum of the weights. Entries are measured from the column's first, so a large
        mean costs no accuracy, and a constant column has a distance of exactly zero.
        """
        products.fill_moments(self, loss, total, means, norms)
