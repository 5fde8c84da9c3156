"""Compressed arrays come back exactly, and in the room that their digits need."""

import numpy as np
import pytest

from pcdm_ooc.storage.compression import encoded

RANDOM = np.random.default_rng(0)
DECIMALS = np.array([float(f"{value:.6f}") for value in RANDOM.uniform(-0.2, 0.2, 5000)])
ODD = np.nextafter(0.1, 1), 1e300, 5e-324, np.inf, -np.inf, np.nan, 2.0**50, -(2.0**50)
ROWS = np.concatenate([np.sort(RANDOM.choice(20_000, 1000, replace=False)) for _ in range(5)])
CASES = {
    "six decimals": (DECIMALS, 2.6),
    "a few with more digits": (np.insert(DECIMALS, np.arange(0, 4000, 500), ODD), 2.7),
    "counts": (RANDOM.integers(1, 8, 5001).astype(np.float32), 0.6),
    "halves in float32": (RANDOM.integers(-9, 9, 5000).astype(np.float32) / 2, 1.1),
    "zeros": (np.zeros(5000), 0.1),
    "all digits": (RANDOM.normal(size=5000), 8),
    "all digits in float32": (RANDOM.normal(size=5000).astype(np.float32), 4),
    "large whole numbers": (RANDOM.integers(1 << 44, size=5000).astype(float), 5.7),
    "row numbers": (ROWS.astype(np.uint32), 1.1),
    "offsets": (np.cumsum(ROWS % 100).astype(np.uint64) + np.uint64(1 << 40), 1.1),
    "one vast difference": (np.append(np.arange(99), 1 << 62), 8),
    "bytes": (RANDOM.integers(256, size=5000).astype(np.uint8), 1),
}


@pytest.mark.parametrize("name", CASES)
def test_an_array_comes_back_exactly_from_few_bytes(name):
    values, bytes_each = CASES[name]
    assert len(encoded(values)[0]) <= bytes_each * len(values)
    for length in (0, 1, 31, 32, 33, 64, 97, len(values)):
        content, coding = encoded(values[:length])
        decoded = coding.decoded(content.copy())
        assert decoded.dtype == values.dtype
        assert decoded.tobytes() == values[:length].tobytes()
