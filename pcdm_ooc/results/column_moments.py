"""Find the means and spreads of a model's columns, by which a report weighs their effects."""

import numpy as np

from pcdm_ooc.machine.threads import Heartbeat
from pcdm_ooc.matrices.entries import nonzeros_by_column
from pcdm_ooc.storage.blocks import BlockReader


def column_moments(reader: BlockReader, numbers: np.ndarray, heartbeat: Heartbeat) -> np.ndarray:
    """Return three lines: these rising numbers, and their columns' means and standard deviations.

    Every row counts alike.
    """
    sums = np.zeros((2, len(numbers)))
    for block in reader.blocks(range(reader.count)):
        inside = slice(*numbers.searchsorted([block.first, block.span.stop]))
        chosen, columns = numbers[inside] - block.first, block.columns
        if columns.cols == len(chosen) == 1:  # it may be a piece of a long column
            values = np.asarray(columns.entry_values(), float)
            sums[:, inside.start] += values.sum(), values @ values
        elif len(chosen):
            for owners, _, values in nonzeros_by_column(columns.take(chosen), has_zeros=True):
                powers = values, np.square(values, dtype=float)
                sums[:, inside] += [np.bincount(owners, power, len(chosen)) for power in powers]
        heartbeat()
    means, squares = sums / reader.problem.rows
    return np.array([numbers, means, np.sqrt((squares - means**2).clip(0))])
