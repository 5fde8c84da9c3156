"""A penalty spelt out column by column, for the methods that hold all of x at once."""

from typing import Any, NamedTuple, Self

import numpy as np


class Parts(NamedTuple):
    """The penalty sum(norm_weights * ||scales * x||) + l2 @ x ** 2 / 2, within bounds.

    Each norm is that of a block. A sparse group adds l1 @ |scales * x|. Every array has
    an item for each column.
    """

    blocks: np.ndarray
    """The number of each column's block. The numbers rise from 0."""
    norm_weights: np.ndarray
    scales: np.ndarray
    l2: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    l1: np.ndarray

    @classmethod
    def of(cls, blocks: np.ndarray, *others: np.ndarray | float, l1: Any = 0.0) -> Self:
        return cls(blocks, *(np.broadcast_to(part, blocks.shape) for part in (*others, l1)))

    def with_intercept(self) -> Self:
        """Return these parts with one more column, which is free."""
        last = self.blocks[-1] + 1, 0.0, 1.0, 0.0, -np.inf, np.inf, 0.0
        return type(self)(*map(np.append, self, last))

    def prox(self, point: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
        """Return the x that minimises the penalty plus curvatures @ (x - point) ** 2 / 2.

        Within a block, the curvatures must go as the squares of the scales.
        """
        steps = self.scales**2 / (curvatures + self.l2)
        pulls = point * curvatures * steps / self.scales
        pulls -= pulls.clip(-self.l1 * steps, self.l1 * steps)
        is_single = self.blocks[-1] + 1 == len(pulls)
        lengths = (
            abs(pulls) if is_single else np.sqrt(np.bincount(self.blocks, pulls**2))[self.blocks]
        )
        kept = np.fmax(lengths - self.norm_weights * steps, 0.0) / np.where(lengths > 0, lengths, 1)
        return (kept * pulls / self.scales).clip(self.lower, self.upper)

    @property
    def is_free(self) -> np.ndarray:
        return (self.norm_weights == 0) & (self.l1 == 0) & (self.l2 == 0)

    @property
    def singles(self) -> Self:
        """These parts with each column as a block, whose norm has the weight of the l1 term."""
        return self._replace(blocks=np.arange(len(self.blocks)), norm_weights=self.l1)
