"""A model of nanoseconds, for choosing between sweeps and a Gram matrix.

It counts work, and reads no clock, so that a run can be repeated. The figures were timed on one
machine, but only their ratios matter, and a choice that is off by two loses little.
"""

from typing import NamedTuple

from pcdm_ooc.matrices.gram import gathering_cost

_A_DENSE_ENTRY, _A_SPARSE_ENTRY, _A_PACKED_ENTRY, _A_ROW, _A_PASS = 0.5, 1.2, 0.15, 1.0, 4e4
_A_MODEL, _A_PAIR, _A_TRIPLE = 2e5, 20.0, 0.03  # of columns: factoring, and the sweeps after it
_A_WARM_PAIR = 10.0  # the same, from the factor of a model that was much alike
_THE_ROUNDS = 1e6  # the Python around a fit's subproblems
SAMPLED_ROWS_A_COLUMN = 200.0
_LARGEST_SAMPLE, _PASSES_TO_SAMPLE = 0.3, 8.0  # of the rows; with the further steps that it needs


class Shape(NamedTuple):
    """Of some columns, and the threads that would work on them."""

    rows: int
    cols: int
    entries: int
    threads: int
    is_packed: bool = False

    @property
    def pass_cost(self) -> float:
        an_entry = _A_DENSE_ENTRY if self.entries == self.rows * self.cols else _A_SPARSE_ENTRY
        an_entry = _A_PACKED_ENTRY if self.is_packed else an_entry
        return an_entry * self.entries / self.threads + _A_ROW * self.rows + _A_PASS

    @property
    def passes_to_gather(self) -> float:
        """The Gram matrix."""
        return gathering_cost(self.rows, self.cols, self.entries) / self.threads / self.pass_cost

    def repays_a_sample(self, rows_a_column: float) -> bool:
        """Of sparse rows, for the Gram matrix."""
        is_small = rows_a_column * self.cols <= _LARGEST_SAMPLE * self.rows
        return is_small and self.passes_to_gather > _PASSES_TO_SAMPLE

    @property
    def passes_to_minimise(self) -> float:
        """A model, given its Gram matrix."""
        return (_A_MODEL + self.cols**2 * (_A_PAIR + _A_TRIPLE * self.cols)) / self.pass_cost

    @property
    def passes_to_follow(self) -> float:
        """The same model to the next lambda."""
        return self.cols**2 * _A_WARM_PAIR / self.pass_cost

    @property
    def passes_for_rounds(self) -> float:
        """What the working set or shrinking spends on any fit, however small."""
        return _THE_ROUNDS / self.pass_cost
