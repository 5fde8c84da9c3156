"""How the method divides its memory among reading, the sample and the fits."""

from typing import NamedTuple, Self

from pcdm_ooc.storage.manifest import DATA
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.tiling import TileSize

LEAST_MODEL_BYTES = 32 << 20
"""For the fits and their models, beside the rows that are in memory."""
_READING_SHARE, _SAMPLE_SHARE = 0.3, 0.7  # of the memory for rows
_MOST_SAMPLE_SHARE = 0.4  # of all the memory
_ROWS_AN_ITEM = 200, 2000  # of x: a Newton step then leaves 7% of the error, or 2%
_USUAL_SHARE, _FEWEST_ROWS = 1 / 30, 20_000  # the fits' Gram matrices then cost about half a pass


def fewest_sample_rows(size: int) -> int:
    """Return how many rows a good sample has, where x has so many items."""
    return max(_ROWS_AN_ITEM[0] * size, _FEWEST_ROWS)


class SlabMemory(NamedTuple):
    tiles: TileSize
    sample_rows: float
    sample_bytes: int
    model_bytes: int

    @classmethod
    def of(cls, problem: Problem, outputs: int, threads: int, spare: int) -> Self:
        for_rows = max(spare - LEAST_MODEL_BYTES, 0)
        tiles = TileSize.of(problem, threads, int(_READING_SHARE * for_rows))
        usual = min(_USUAL_SHARE * problem.rows, _ROWS_AN_ITEM[1] * problem.cols * outputs)
        wanted = max(usual, fewest_sample_rows(problem.cols * outputs))
        has_values = problem.arrays[DATA].count > 0
        an_entry = (
            8
            if not problem.no_columns.is_scattered()
            else 4 + has_values * problem.arrays[DATA].dtype.itemsize
        )
        a_row = an_entry * problem.entries / problem.rows + 30 + 8 * problem.target_count
        room = min(_SAMPLE_SHARE * for_rows, _MOST_SAMPLE_SHARE * spare)
        # Each thread's Hessian has two numbers for each row and output.
        rows = min(wanted, room / (a_row + 16 * outputs * threads))
        with_hessians = int(min(rows, problem.rows) * (1.2 * a_row + 16 * outputs * threads))
        model_bytes = max(spare - tiles.nbytes - with_hessians, LEAST_MODEL_BYTES)
        return cls(tiles, rows, int(1.2 * rows * a_row), model_bytes)
