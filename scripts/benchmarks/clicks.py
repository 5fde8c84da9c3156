"""Generated clicks: three numbers, five categories, and whether each advert was clicked."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.special import expit

NUMBERS = ("price", "position", "dwell")
LEVELS = {"site": 200, "advert": 150, "region": 50, "hour": 24, "device": 8}
TARGET = "clicked"
_ROWS_A_PART, _ROWS_A_GROUP = 3_000_000, 500_000


def table_of(rows: int, seed: int) -> pa.Table:
    """Levels follow Zipf's law, half have an effect, and some columns are related."""
    truth, random = np.random.default_rng(0), np.random.default_rng([1, seed])
    columns, scores, previous = {}, np.full(rows, -2.5), None
    for name, count in LEVELS.items():
        shares = np.cumsum(1 / np.arange(1, count + 1))
        codes = shares.searchsorted(shares[-1] * random.random(rows)).astype(np.int32)
        if previous is not None:
            codes = np.where(random.random(rows) < 0.3, previous % count, codes)
        scores += (truth.normal(0, 0.5, count) * (truth.random(count) < 0.5))[previous := codes]
        columns[name] = pa.DictionaryArray.from_arrays(codes, [f"{name}{k}" for k in range(count)])
    common = random.standard_normal(rows, np.float32)
    for name, effect in zip(NUMBERS, (-0.4, 0.25, 0.1), strict=True):
        columns[name] = 0.6 * common + 0.8 * random.standard_normal(rows, np.float32)
        scores += effect * columns[name]
    return pa.table(columns | {TARGET: (random.random(rows) < expit(scores)).astype(np.int8)})


def write_parts(folder: Path, rows: int, first_seed: int = 1) -> Path:
    """Write Parquet parts. Fewer rows are the first of more."""
    folder.mkdir()
    for seed, first in enumerate(range(0, rows, _ROWS_A_PART), first_seed):
        table = table_of(min(_ROWS_A_PART, rows - first), seed)
        pq.write_table(table, folder / f"part-{seed:05}.parquet", row_group_size=_ROWS_A_GROUP)
    return folder
