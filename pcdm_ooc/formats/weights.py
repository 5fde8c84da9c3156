"""What users give for each row or column, from files or arrays: weights, offsets, bounds, folds."""

import contextlib
import os
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.groups import Grouping, read_items
from pcdm_ooc.quantities import flag

MOST_FOLDS = 10_000


class Weights(NamedTuple):
    """Each is named after its option. None stands for ones, or for none."""

    sample_weights: np.ndarray | None = None
    penalty_weights: np.ndarray | None = None
    """One for each column, in the user's order."""
    offset: np.ndarray | None = None
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    fold_ids: np.ndarray | None = None
    """Numbered from 0."""

    @property
    def has_free_columns(self) -> bool:
        return self.penalty_weights is not None and not self.penalty_weights.all()

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: array for name, array in self._asdict().items() if array is not None}

    def differences(self, other: Self) -> list[str]:
        pairs = zip(self._fields, self, other, strict=True)
        return [flag(name) for name, own, others in pairs if not np.array_equal(own, others)]  # type: ignore[arg-type]


def is_vector(given: Any) -> bool:
    return isinstance(given, list | tuple) or np.ndim(given) > 0


def read_numbers(name: str, given: Any, counts: dict[int, str] | None = None) -> np.ndarray:
    """A finite vector, which is never the caller's own array. `counts` are its allowed lengths."""
    if isinstance(given, str | os.PathLike):
        from pcdm_ooc.formats.incoming import read_vector  # the readers are slow to import

        return read_vector(Path(given), lambda count: _require_count(name, count, counts))
    if not np.isfinite(values := _as_vector(name, given)).all():
        raise InputError(f"{flag(name)} holds NaN or infinity")
    _require_count(name, len(values), counts)
    return values


def _as_floats(name: str, given: Any) -> np.ndarray:
    try:
        values = np.asarray(given.toarray() if hasattr(given, "toarray") else given)
        return values.astype(
            np.float64, casting="unsafe" if values.dtype == object else "same_kind"
        )
    except (TypeError, ValueError):
        raise InputError(f"{flag(name)} takes a file or an array of numbers") from None


def _as_vector(name: str, given: Any) -> np.ndarray:
    if (values := _as_floats(name, given)).size != max(values.shape, default=0):
        raise InputError(f"{flag(name)} must be a vector, but its shape is {values.shape}")
    return values.ravel()


def _require_count(name: str, found: int, counts: dict[int, str] | None) -> None:
    if counts and found not in counts:
        wanted = " or ".join(f"{count:,} {things}" for count, things in counts.items())
        raise InputError(f"{flag(name)} has {found:,} numbers, for {wanted}")


def read_offset(given: Any, rows: int, outputs: int) -> np.ndarray:
    """With a column for each of several classes or targets, or else a vector for all."""
    if outputs > 1:
        is_file = isinstance(given, str | os.PathLike)
        table = _read_table(Path(given), rows, outputs) if is_file else _as_floats("offset", given)
        if table is not None and table.shape == (rows, outputs):
            return read_numbers("offset", table.ravel()).reshape(table.shape)
    return read_numbers("offset", given, {rows: "rows"})


def _read_table(path: Path, rows: int, cols: int) -> np.ndarray | None:
    """Unless the file holds something other than so many numbers."""
    with contextlib.suppress(InputError, ValueError):
        return np.array(read_items(path, rows * cols)).astype(float).reshape(rows, cols)
    return None


def _read_bound(name: str, given: Any, cols: int, absent: float) -> np.ndarray:
    """Infinity stands for no bound, which the readers of data would refuse."""
    if isinstance(given, str | os.PathLike):
        items = read_items(Path(given), cols)
        has_heading = len(items) == cols + 1 and _is_word(items[0])
        try:
            given = np.array(items[has_heading:]).astype(float)
        except ValueError:
            raise InputError(f"{flag(name)} {given} must hold numbers, or {absent}") from None
    _require_count(name, len(values := _as_vector(name, given)), {cols: "columns"})
    if not (np.isfinite(values) | (values == absent)).all():
        raise InputError(f"{flag(name)} must hold numbers, or {absent} for no bound")
    return values


def _is_word(item: Any) -> bool:
    try:
        float(item)
    except ValueError:
        return True
    return False


def _read_fold_ids(given: Any, rows: int) -> np.ndarray:
    ids = read_numbers("fold_ids", given, {rows: "rows"})
    distinct, numbers = np.unique(ids, return_inverse=True)
    if not 2 <= len(distinct) <= MOST_FOLDS:
        raise InputError(f"--fold-ids must name 2 to {MOST_FOLDS:,} folds, not {len(distinct):,}")
    return numbers.astype(np.int16)


def _read_weights(name: str, given: Any, counts: dict[int, str]) -> np.ndarray | None:
    if given is None:
        return None
    weights = read_numbers(name, given, counts)
    if weights.min() < 0:
        place = int(weights.argmin())
        raise InputError(
            f"{flag(name)} must not be negative: number {place + 1:,} is {weights[place]:g}"
        )
    return None if (weights == 1).all() else weights + 0.0  # which makes -0.0 plain


def read_weights(given: Any, rows: int, cols: int, grouping: Grouping | None) -> Weights:
    """`given` maps the options' names to files or arrays. It reads all but the offset."""
    samples = _read_weights("sample_weights", given.get("sample_weights"), {rows: "rows"})
    if samples is not None and not samples.any():
        raise InputError("--sample-weights are all zero: at least one row needs a weight")
    counts = {cols: "columns"}
    if grouping and grouping.order is None:  # only then is the order of the groups plain
        counts = {len(grouping.bounds) - 1: "groups"} | counts
    penalties = _read_weights("penalty_weights", given.get("penalty_weights"), counts)
    if grouping and penalties is not None:
        widths = np.diff(grouping.bounds)
        penalties = penalties if len(penalties) == cols else np.repeat(penalties, widths)
        ordered = penalties if grouping.order is None else penalties[grouping.order]
        if (ordered != np.repeat(ordered[grouping.bounds[:-1]], widths)).any():
            raise InputError("--penalty-weights must be equal within each group")
    lower, upper = (
        None if given.get(name) is None else _read_bound(name, given[name], cols, absent)
        for name, absent in (("lower", -np.inf), ("upper", np.inf))
    )
    folds = None if given.get("fold_ids") is None else _read_fold_ids(given["fold_ids"], rows)
    return Weights(samples, penalties, None, lower, upper, folds)
