"""The strata and the entry times of survival data, as a problem stores them."""

import contextlib
import hashlib
from typing import Any

import numpy as np

from pcdm_ooc.errors import InputError

_HASH_BITS = 52


def stratum_number(level: str) -> float:
    """Return the number that stands for a stratum: the one that it spells, or else its hash."""
    with contextlib.suppress(ValueError, OverflowError):
        number = float(level)
        if abs(number) < 2**_HASH_BITS and level in (repr(number), str(int(number))):
            return number + 0.0
    digest = hashlib.blake2b(level.encode(errors="backslashreplace"), digest_size=8).digest()
    return float(2**_HASH_BITS + int.from_bytes(digest, "little") % 2**_HASH_BITS)


def stratum_numbers(given: Any, rows: int) -> np.ndarray:
    """Return each row's number, from an array of words or numbers."""
    if (labels := np.asarray(given)).shape not in ((rows,), (rows, 1)):
        raise InputError(f"strata must hold one value for each of {rows:,} rows")
    labels = (labels.astype(str) if labels.dtype == object else labels).ravel()
    if labels.dtype == np.float64 and np.isfinite(labels).all():  # such as numbers that we gave
        return np.asarray(labels + 0.0)
    codes = (distinct := np.unique(labels)).searchsorted(labels)
    levels = [str(label) for label in distinct]
    if gaps := [k for k, level in enumerate(levels) if level in ("", "nan", "None", "<NA>")]:
        raise InputError(f"the stratum of row {np.isin(codes, gaps).argmax() + 1:,} is missing")
    return np.array(list(map(stratum_number, levels)))[codes]


def require_entries_first(
    entries: np.ndarray, times: np.ndarray, first_row: int = 0, left_out: np.ndarray | None = None
) -> None:
    """Refuse a row that is never at risk. It is named by its place among any `left_out` too."""
    if len(wrong := np.flatnonzero(entries >= times)):
        row = first_row + wrong[0]
        if left_out is not None:
            row += (left_out - np.arange(len(left_out))).searchsorted(row, "right")
        raise InputError(
            f"row {row + 1:,} enters at {entries[wrong[0]]:g}, which is not before its time of "
            f"{times[wrong[0]]:g}: a row is at risk after its entry, and up to its time"
        )
