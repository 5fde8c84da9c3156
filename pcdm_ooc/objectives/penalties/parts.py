"""A penalty spelt out column by column, for the methods that hold all of x at once."""

from typing import NamedTuple, Self

import numpy as np


class Parts(NamedTuple):
    """The penalty sum(norm_weights * ||scales * x||) + l2 @ x ** 2 / 2, within bounds.

    Each norm is that of a block. Every array has an item for each column.
    """

    blocks: np.ndarray
    """The number of the column's block. They rise from 0."""
    norm_weights: np.ndarray
    scales: np.ndarray
    l2: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, blocks: np.ndarray, *others: np.ndarray | float) -> Self:
        return cls(blocks, *(np.broadcast_to(own, blocks.shape) for own in others))

    def with_intercept(self) -> Self:
        """One more column, which is free."""
        last = self.blocks[-1] + 1, 0.0, 1.0, 0.0, -np.inf, np.inf
        return type(self)(*map(np.append, self, last))

    @property
    def is_free(self) -> np.ndarray:
        return (self.norm_weights == 0) & (self.l2 == 0)
