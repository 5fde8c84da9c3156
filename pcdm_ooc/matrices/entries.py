"""Work on the entries of any layout that no solver's inner loop needs."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pcdm_ooc.machine.threads import Heartbeat, spans
from pcdm_ooc.matrices import Matrix
from pcdm_ooc.matrices.row_counts import RowCounts

_ENTRIES_UNPACKED = 1 << 20
_CELLS_AT_ONCE = 1 << 22


def small_spans(columns: Matrix) -> list[slice]:
    """Return spans of the columns in which an array with an item for each entry is small enough."""
    cols = columns.cols
    length = _ENTRIES_UNPACKED * cols // (columns.size + 1) if columns.is_packed else cols
    return spans(cols, max(length, 1))


def nonzeros_by_column(
    columns: Matrix, has_zeros: bool
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the columns, rows and values of the nonzeros, in order and in small pieces.

    Unless it `has_zeros`, every entry counts as a nonzero.
    """
    for span in small_spans(columns):
        part = columns.part(span)
        rows, values, ends = part.row_numbers(), part.entry_values(), np.cumsum(part.lengths())
        for piece in spans(len(rows), _ENTRIES_UNPACKED):
            counts = np.diff(ends.clip(piece.start, piece.stop), prepend=piece.start)
            numbers = np.arange(span.start, span.stop).repeat(counts)
            kept = values[piece] != 0 if has_zeros else slice(None)
            yield numbers[kept], rows[piece][kept], values[piece][kept]


def longest_row(columns: Matrix, rows: int, heartbeat: Heartbeat) -> int:
    """Return the most nonzeros in a row, or a bound on that: the paper's omega."""
    if columns.is_scattered():
        counts, numbers = RowCounts(rows, shared=False), columns.row_numbers()
        for span in spans(len(numbers), 8 * _CELLS_AT_ONCE):
            counts.add(numbers[span])
            heartbeat()
        return counts.longest()
    lengths = np.zeros(rows, np.int64)
    for span in spans(columns.cols, _CELLS_AT_ONCE // rows + 1):
        lengths += np.count_nonzero(columns.part(span).to_scipy(rows), axis=1)
        heartbeat()
    return int(lengths.max())


def without_empty_rows(columns: Any) -> tuple[Matrix, np.ndarray]:
    """Return the columns with their rows numbered afresh, and each row's old number."""
    if not columns.is_scattered():
        return columns, np.arange(int(columns.height))
    numbers, places = np.unique(columns.row_numbers(), return_inverse=True)
    indptr, _, data = columns.with_values()
    return columns.of(indptr, places.astype(numbers.dtype), data), numbers.astype(np.int64)
