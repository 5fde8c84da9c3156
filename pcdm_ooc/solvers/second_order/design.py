"""The design matrix: A without its large means, and then any intercept's column of ones."""

from collections.abc import Callable

import numpy as np

from pcdm_ooc.machine.threads import Heartbeat
from pcdm_ooc.matrices import Matrix
from pcdm_ooc.matrices.sparse import Sparse
from pcdm_ooc.objectives.losses import WeightedSquare
from pcdm_ooc.storage.blocks import Block, BlockReader
from pcdm_ooc.storage.shifts import column_shifts, shifted


class Design:
    """`chosen` always holds ascending numbers of columns. Only their blocks are read."""

    def __init__(
        self,
        reader: BlockReader,
        has_intercept: bool,
        heartbeat: Heartbeat,
        taken: np.ndarray | None = None,
    ) -> None:
        """`taken` are the shifts that the reader's columns have lost already."""
        self._reader, self.has_intercept, self.heartbeat = reader, has_intercept, heartbeat
        self.rows, self.features = reader.problem.rows, reader.problem.cols
        self.cols, self.threads = self.features + has_intercept, reader.thread_pool.size
        is_due = has_intercept and taken is None
        self._due = column_shifts(reader, heartbeat)[0] if is_due else np.zeros(self.features)
        self.shifts = self._due if taken is None else taken

    def _visit(self, chosen: np.ndarray, work: Callable[[Matrix, slice], None]) -> None:
        """`work` gets some of the chosen columns, and their places among the chosen."""
        cuts = np.searchsorted(chosen, self._reader.firsts)

        def visit(block: Block) -> None:
            places, columns = slice(*cuts[block.number : block.number + 2]), block.columns
            own, shifts = chosen[places] - block.first, self._due[chosen[places]]
            if len(own) < columns.cols or shifts.any():
                columns = columns.take(own)
                columns = shifted(columns, shifts) if shifts.any() else columns
            for span in columns.small_spans():
                work(columns.part(span), slice(places.start + span.start, places.start + span.stop))

        for _ in self._reader.sweep(visit, np.flatnonzero(np.diff(cuts)).tolist()):
            self.heartbeat()
        if cuts[-1] < len(chosen):
            ones = np.array([0, self.rows]), np.arange(self.rows), np.ones(self.rows)
            work(Sparse.of(*ones), slice(cuts[-1], None))

    def times(self, chosen: np.ndarray, x: np.ndarray, absolute: bool = False) -> np.ndarray:
        """design[:, chosen] @ x, or that of their absolute values."""
        product, weights = np.zeros(self.rows), -(np.abs(x) if absolute else x)

        def add(columns: Matrix, places: slice) -> None:
            if absolute:
                columns = columns.with_values(np.abs(columns.entry_values()))
            own = np.arange(columns.cols)
            columns.subtract(own, weights[places], product, self.threads > 1)

        self._visit(chosen, add)
        return product

    def correlate(self, chosen: np.ndarray, dual: np.ndarray) -> np.ndarray:
        """design[:, chosen].T @ dual"""
        out = np.empty(len(chosen))
        self._visit(chosen, lambda columns, places: columns.correlate(dual, out[places]))
        return out

    def norms(self, chosen: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each column's weighted sum of squares, and how many entries it has."""
        squares, lengths = np.empty((2, len(chosen)))

        def fill(columns: Matrix, places: slice) -> None:
            columns.fill_norms(WeightedSquare(weights), squares[places])
            lengths[places] = columns.lengths()

        self._visit(chosen, fill)
        return squares, lengths

    def dense(self, chosen: np.ndarray) -> np.ndarray:
        matrix = np.zeros((self.rows, len(chosen)), order="F")

        def fill(columns: Matrix, places: slice) -> None:
            matrix[columns.row_numbers(), places.start + columns.column_numbers()] = (
                columns.entry_values()
            )

        self._visit(chosen, fill)
        return matrix
