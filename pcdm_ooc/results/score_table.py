"""Add up scores in a table with a line for each row, which goes to disk if it outgrows memory."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from pcdm_ooc.machine.scratch import ScratchFile
from pcdm_ooc.storage.cells import Cells, extent

Add = Callable[[Cells, int, np.ndarray], None]
"""Adds the terms of some cells to a window of the table, given the window's first row."""
_BYTES_A_CELL = 16


class ScoreTable:
    """A table of sums, whose terms may be added in any order.

    A third of the memory holds a window of rows, which is copied as it grows. Cells outside it wait
    in a quarter, so that each window is read and written once for many. The heap keeps the rest.
    """

    def __init__(self, width: int, add: Add, room: int, near: Path | None) -> None:
        self._add, self.width = add, width
        self._most_rows = max(room // (3 * 8 * width), 1)
        self._most_cells = room // (4 * _BYTES_A_CELL)
        self._window, self._first = np.zeros((0, width)), 0
        self._file, self._is_paged = ScratchFile(near, "the predictions so far"), False
        self._waiting: list[tuple[Cells, int, int]] = []
        self._waiting_cells = 0

    @property
    def nbytes(self) -> int:
        """Return the bytes of memory that the table holds."""
        return self._window.nbytes

    def reserve(self, rows: int) -> None:
        """Make room for `rows` rows."""
        self._is_paged |= self.is_outgrown_by(rows)
        if len(self._window) < min(rows, self._most_rows):
            length = min(max(rows, 2 * len(self._window)), self._most_rows)
            longer = np.zeros((length, self.width))
            longer[: len(self._window)] = self._window
            self._window = longer

    def add(self, cells: Cells) -> None:
        """Add the terms of these cells, now or later. They must not be changed afterwards."""
        if not len(cells.values):
            return
        top, bottom, _, _ = extent(cells.places)
        self.reserve(bottom + 1)
        if self._first <= top and bottom < self._first + len(self._window):
            self._add(cells, self._first, self._window)
            return
        self._waiting.append((cells, top // self._most_rows, bottom // self._most_rows))
        self._waiting_cells += len(cells.values)
        if self._waiting_cells >= self._most_cells:
            self._flush()

    def is_outgrown_by(self, rows: int) -> bool:
        """Return True if so many rows would not fit in memory."""
        return rows > self._most_rows

    def store(self, first: int, lines: np.ndarray) -> None:
        """Put finished rows on disk, in the place of `add` and `finish`. Any thread may call it."""
        self._is_paged = True
        self._file.write(lines.data, 8 * self.width * first)

    def _flush(self) -> None:
        reached = {number for _, top, bottom in self._waiting for number in range(top, bottom + 1)}
        for number in sorted(reached):
            if (first := number * self._most_rows) != self._first:
                self._store_window()
                self._window[:], self._first = 0.0, first
                self._file.read(self._window.data, 8 * self.width * first)
            for cells, top, bottom in self._waiting:
                if top <= number <= bottom:
                    self._add(cells, self._first, self._window)
        self._waiting, self._waiting_cells = [], 0

    def _store_window(self) -> None:
        self._file.write(self._window.data, 8 * self.width * self._first)

    def finish(self, rows: int, spill: bool = False) -> None:
        """Complete a table of `rows` rows. With `spill`, move it to disk even if it fits."""
        self.reserve(rows)
        self._flush()
        if self._is_paged or spill:
            self._store_window()
            self._window, self._is_paged = np.zeros((0, self.width)), True

    def read(self, span: slice) -> np.ndarray:
        """Return some rows of a finished table."""
        if not self._is_paged:
            return self._window[span]
        lines = np.zeros((span.stop - span.start, self.width))
        self._file.read(lines.data, 8 * self.width * span.start)
        return lines
