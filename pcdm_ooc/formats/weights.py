"""Users' weights for rows and for penalties, from files or arrays."""

import os
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.groups import Grouping
from pcdm_ooc.quantities import flag


class Weights(NamedTuple):
    """None stands for ones."""

    sample_weights: np.ndarray | None = None
    penalty_weights: np.ndarray | None = None
    """One for each column, in the user's order."""

    @property
    def has_free_columns(self) -> bool:
        return self.penalty_weights is not None and not self.penalty_weights.all()

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: array for name, array in self._asdict().items() if array is not None}

    def differences(self, other: Self) -> list[str]:
        pairs = zip(self._fields, self, other, strict=True)
        return [flag(name) for name, own, others in pairs if not np.array_equal(own, others)]  # type: ignore[arg-type]


def read_numbers(name: str, given: Any) -> np.ndarray:
    """A finite vector, which is never the caller's own array."""
    if isinstance(given, str | os.PathLike):
        from pcdm_ooc.formats.incoming import read_vector  # the readers are slow to import

        return read_vector(Path(given))
    try:
        values = np.asarray(given.toarray() if hasattr(given, "toarray") else given)
        values = values.astype(
            np.float64, casting="unsafe" if values.dtype == object else "same_kind"
        )
    except (TypeError, ValueError):
        raise InputError(f"{flag(name)} takes a file or an array of numbers") from None
    if values.size != max(values.shape, default=0):
        raise InputError(f"{flag(name)} must be a vector, but its shape is {values.shape}")
    if not np.isfinite(values).all():
        raise InputError(f"{flag(name)} holds NaN or infinity")
    return values.ravel()


def _read_weights(name: str, given: Any, counts: dict[int, str]) -> np.ndarray | None:
    if given is None:
        return None
    weights = read_numbers(name, given)
    if len(weights) not in counts:
        wanted = " or ".join(f"{count:,} {things}" for count, things in counts.items())
        raise InputError(f"{flag(name)} has {len(weights):,} numbers, for {wanted}")
    if weights.min() < 0:
        place = int(weights.argmin())
        raise InputError(
            f"{flag(name)} must not be negative: number {place + 1:,} is {weights[place]:g}"
        )
    return None if (weights == 1).all() else weights + 0.0  # which makes -0.0 plain


def read_weights(given: Any, rows: int, cols: int, grouping: Grouping | None) -> Weights:
    """`given` maps the options' names to files or arrays."""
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
    return Weights(samples, penalties)
