"""Estimate the quantiles of a column that comes in pieces, in bounded memory."""

import numpy as np

_MOST_VALUES = 1 << 18
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class EvenSample:
    """A sample that depends on the values' order, but not on how they were cut into pieces.

    A value is kept if its place times the golden ratio has a small fractional part. That spreads
    the sample evenly, and cannot keep step with a column that repeats itself.
    """

    def __init__(self) -> None:
        self._values, self._ranks = np.empty(0), np.empty(0, np.uint64)
        self._count, self._limit = 0, 2**64 - 1
        self.least, self.greatest = np.inf, -np.inf

    def add(self, values: np.ndarray) -> None:
        """Take in the next values. NaN is passed over."""
        values = values[~np.isnan(values)]
        self.least, self.greatest = (
            values.min(initial=self.least),
            values.max(initial=self.greatest),
        )
        ranks = np.arange(self._count, self._count + len(values), dtype=np.uint64) * _GOLDEN
        self._count, is_kept = self._count + len(values), ranks <= self._limit
        self._values = np.append(self._values, values[is_kept])
        self._ranks = np.append(self._ranks, ranks[is_kept])
        while len(self._values) > _MOST_VALUES:
            self._limit //= 2
            is_kept = self._ranks <= self._limit
            self._values, self._ranks = self._values[is_kept], self._ranks[is_kept]

    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the rising values, and the share of the sample that lies below each."""
        ends = [self.least, self.greatest] * (self._count > len(self._values))
        values, counts = np.unique(np.append(self._values, ends), return_counts=True)
        return values, (np.cumsum(counts) - counts) / max(counts.sum(), 1)

    def cuts(self, parts: int) -> np.ndarray:
        """Return the first value of each of so many parts of about equal size, none of them empty.

        Equal values are never parted, so fewer distinct values give fewer parts.
        """
        values, below = self.distinct()
        places, parts = [0], min(parts, len(values))
        for left in range(parts - 1, 0, -1):
            wanted = below[places[-1]] + (1 - below[places[-1]]) / (left + 1)
            nearest = int(np.abs(below - wanted).argmin())
            places.append(min(max(nearest, places[-1] + 1), len(values) - left))
        return values[places[:parts]]
