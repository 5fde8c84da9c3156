"""The columns of a virtual problem, made again whenever they are read."""

from typing import Any

import numpy as np

from pcdm_generator.construction import Made, count_entries, draw_rows, make_columns
from pcdm_generator.design import Design
from pcdm_generator.recipes import build
from pcdm_ooc.errors import InputError
from pcdm_ooc.machine.pages import Scratch


class ColumnMaker:
    """It gives out only columns, so a solver learns no more than it would from files."""

    def __init__(self, origin: dict[str, Any]) -> None:
        stated = {name: value for name, value in origin.items() if name != "kind"}
        if (design := Design.parse(**stated)).stated().keys() != stated.keys():
            raise InputError("a field is missing, or is not one of the generator's")
        self._profile, self._recipe = build(design)
        self._scratch = Scratch()

    def count(self, numbers: np.ndarray) -> int:
        """Return how many entries the numbered columns have."""
        return count_entries(self._profile, self._recipe, numbers)

    def fill(self, numbers: np.ndarray, indices: np.ndarray, data: np.ndarray | None) -> np.ndarray:
        """Make the columns in arrays as long as their `count`. Without `data`, make only the rows.

        With `data`, return their offsets, in this thread's memory until it next calls.
        """
        room = self._scratch
        scratch = room("steps", 2 * min(len(indices), self._profile.longest), np.int64)
        indptr = room("indptr", len(numbers) + 1, np.int64)
        if data is None:
            draw_rows(self._profile, self._recipe, numbers, indices, scratch)
        else:
            unread = room("correlations", len(numbers), np.int16), room("optimum", len(numbers))
            made = Made(indptr, indices, data, *unread)
            make_columns(self._profile, self._recipe, numbers, made, scratch)
        return indptr
