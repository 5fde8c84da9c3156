"""What users give for each row or column, from files or arrays: weights, offsets, bounds, folds."""

import contextlib
import math
import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.groups import Grouping, read_items
from pcdm_ooc.formats.row_names import Names, is_count, pairing
from pcdm_ooc.machine.scratch import scratch_folder
from pcdm_ooc.machine.threads import ThreadPool
from pcdm_ooc.progress import Progress
from pcdm_ooc.quantities import flag
from pcdm_ooc.storage.rows import Rows

MOST_FOLDS = 10_000
_FILE = re.compile(r"/|\.(txt|[ct]sv|npy)$")
_NO_PLACES = np.empty(0, np.int64)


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


def is_vector(given: Any) -> bool:
    return isinstance(given, list | tuple) or np.ndim(given) > 0


def is_column(given: Any) -> bool:
    """Return True if it is given by a column's name, and not as a file or an array."""
    return isinstance(given, str) and not (os.path.exists(given) or _FILE.search(given))


class Axis(NamedTuple):
    """The rows or the columns that a user gives one number each."""

    things: str
    length: int
    names: Names | None = None
    """Those of all that the user's file had."""
    left_out: np.ndarray = _NO_PLACES
    """The places in the user's file of those that were dropped."""

    @classmethod
    def of_rows(cls, rows: Rows) -> Self:
        return cls(
            "rows", rows.count, rows.read_names if rows.names else None, rows.read_left_out()
        )

    @property
    def counts(self) -> dict[int, str]:
        """The lengths that a vector may have: with the dropped rows, or without them."""
        whole = self.length + len(self.left_out)
        return {whole: f"{self.things} of the file", self.length: self.things}

    def lined_up(self, values: Any, names: Names | None, source: object) -> Any:
        """Put values in this order, by name where both have names, and drop those left out."""
        has_all = len(values) > self.length
        if names and self.names:
            ours = self.names if has_all else self._kept_names
            order = pairing(ours, names, ("the data", source))[0]
            values = values if order is None else values[order]
        return np.delete(values, self.left_out, axis=0) if has_all else values

    def _kept_names(self) -> Iterator[str]:
        assert self.names
        dropped = set(self.left_out.tolist())
        return (name for place, name in enumerate(self.names()) if place not in dropped)

    def arranged(self, name: str, values: np.ndarray, given: Any) -> np.ndarray:
        """Line up an array. A pandas index names it, if it shares a name and is no plain count."""
        _require_count(name, len(values), self.counts)
        index = getattr(given, "index", None)
        names = list(map(str, index)) if self.names and hasattr(index, "dtype") else []  # type: ignore[arg-type]
        is_named = self.names and not is_count(names) and not set(names).isdisjoint(self.names())
        return self.lined_up(values, names.copy if is_named else None, flag(name))


def read_numbers(name: str, given: Any, axis: Axis | None = None, groups: int = 0) -> np.ndarray:
    """Return a finite vector from a file or an array, lined up with any axis.

    It is never the caller's own array. It may instead have one number for each of `groups`.
    """
    if isinstance(given, str | os.PathLike):
        return _read_file(name, Path(given), axis, groups)
    values = _as_vector(name, given)
    if axis and not (len(values) == groups != axis.length):
        _require_count(name, len(values), _counts(axis, groups))
        values = axis.arranged(name, values, given)
    if not np.isfinite(values).all():
        raise InputError(f"{flag(name)} holds NaN or infinity")
    return values


def _counts(axis: Axis | None, groups: int) -> dict[int, str]:
    return ({groups: "groups"} if groups else {}) | (axis.counts if axis else {})


@contextlib.contextmanager
def _vector_file(path: Path) -> Iterator[tuple[int, Names | None, Iterable[np.ndarray]]]:
    """Open any file that --target takes, and yield its length, any names, and its pieces.

    A small sparse file may stand for billions of numbers, so check the length first.
    """
    from pcdm_ooc.formats.incoming import requesting  # the readers are slow to import
    from pcdm_ooc.formats.target_files import read_target_file

    with (
        tempfile.TemporaryDirectory(dir=scratch_folder()) as scratch,
        ThreadPool(1) as thread_pool,
        requesting(path, thread_pool, Path(scratch), Progress("", quiet=True)) as request,
    ):
        names = read_target_file(request, path).names
        labels, pieces = request.targets.settled(None)
        request.require_vector(path, count := request.targets.count)
        if labels:
            raise InputError(f"{path} must hold numbers alone, under at most one heading")
        yield count, names, pieces


def _read_file(name: str, path: Path, axis: Axis | None, groups: int) -> np.ndarray:
    with _vector_file(path) as (count, names, pieces):
        _require_count(name, count, _counts(axis, groups))
        values = np.concatenate([np.empty(0), *pieces])
        return axis.lined_up(values, names, path) if axis and count in axis.counts else values


def read_nonzeros(given: Any, cols: int) -> Any:
    """Return x, from a file or an array, as a sparse vector. A file is never held whole."""
    from scipy import sparse  # slow to import

    def require(count: int, source: object) -> None:
        if count != cols:
            raise InputError(f"{source} has {count:,} numbers, for {cols:,} columns")

    if isinstance(given, str | os.PathLike):
        with _vector_file(Path(given)) as (count, _, pieces):
            require(count, given)
            return sparse.hstack([sparse.coo_array(piece[None]) for piece in pieces])
    try:
        x = sparse.coo_array(given if sparse.issparse(given) else np.atleast_2d(given), dtype=float)
    except (TypeError, ValueError):
        raise InputError("x must be a vector of numbers, or a file that holds one") from None
    if math.prod(x.shape) != max(x.shape):
        raise InputError(f"x must be a vector, but its shape is {x.shape}")
    require(max(x.shape), "x")
    if not np.isfinite(x.data).all():
        raise InputError("x holds NaN or infinity")
    return x.reshape(1, cols)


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


def read_offset(given: Any, rows: Axis, outputs: int) -> np.ndarray:
    """Return a table with a column for each of several outputs, or else a vector for all."""
    for count in rows.counts if outputs > 1 else ():
        is_file = isinstance(given, str | os.PathLike)
        table = _read_table(Path(given), count, outputs) if is_file else _as_floats("offset", given)
        if table is not None and table.shape == (count, outputs):
            table = rows.arranged("offset", table, None if is_file else given)
            return read_numbers("offset", table.ravel()).reshape(table.shape)
    return read_numbers("offset", given, rows)


def _read_table(path: Path, rows: int, cols: int) -> np.ndarray | None:
    """Unless the file holds something other than so many numbers."""
    with contextlib.suppress(InputError, ValueError):
        return np.array(read_items(path, rows * cols)).astype(float).reshape(rows, cols)
    return None


def _read_bound(name: str, given: Any, columns: Axis, absent: float) -> np.ndarray:
    """Infinity stands for no bound, which the readers of data would refuse."""
    if isinstance(given, str | os.PathLike):
        items = read_items(Path(given), columns.length)
        has_heading = len(items) == columns.length + 1 and _is_word(items[0])
        try:
            given = np.array(items[has_heading:]).astype(float)
        except ValueError:
            raise InputError(f"{flag(name)} {given} must hold numbers, or {absent}") from None
    values = columns.arranged(name, _as_vector(name, given), given)
    if not (np.isfinite(values) | (values == absent)).all():
        raise InputError(f"{flag(name)} must hold numbers, or {absent} for no bound")
    return values


def _is_word(item: Any) -> bool:
    try:
        float(item)
    except ValueError:
        return True
    return False


def _read_fold_ids(given: Any, rows: Axis) -> np.ndarray:
    ids = read_numbers("fold_ids", given, rows)
    distinct = np.unique(ids)
    if not 2 <= len(distinct) <= MOST_FOLDS:
        raise InputError(f"--fold-ids must name 2 to {MOST_FOLDS:,} folds, not {len(distinct):,}")
    return distinct.searchsorted(ids).astype(np.int16)


def read_factors(name: str, given: Any, axis: Axis, groups: int = 0) -> np.ndarray | None:
    """Return weights that are not negative, or None if they are all 1."""
    if given is None:
        return None
    weights = read_numbers(name, given, axis, groups)
    if weights.min() < 0:
        place = int(weights.argmin())
        raise InputError(
            f"{flag(name)} must not be negative: number {place + 1:,} is {weights[place]:g}"
        )
    return None if (weights == 1).all() else np.abs(weights, out=weights)  # -0.0 becomes plain


def read_weights(given: Any, rows: Axis, columns: Axis, grouping: Grouping | None) -> Weights:
    """Read all but the offset. `given` maps the options' names to files or arrays."""
    samples, cols = (
        read_factors("sample_weights", given.get("sample_weights"), rows),
        columns.length,
    )
    if samples is not None and not samples.any():
        raise InputError("--sample-weights are all zero: at least one row needs a weight")
    # Only where the groups are consecutive is their order plain.
    groups = len(grouping.bounds) - 1 if grouping and grouping.order is None else 0
    penalties = read_factors("penalty_weights", given.get("penalty_weights"), columns, groups)
    if grouping and penalties is not None:
        widths = np.diff(grouping.bounds)
        penalties = penalties if len(penalties) == cols else np.repeat(penalties, widths)
        ordered = penalties if grouping.order is None else penalties[grouping.order]
        if (ordered != np.repeat(ordered[grouping.bounds[:-1]], widths)).any():
            raise InputError("--penalty-weights must be equal within each group")
    lower, upper = (
        None if given.get(name) is None else _read_bound(name, given[name], columns, absent)
        for name, absent in (("lower", -np.inf), ("upper", np.inf))
    )
    folds = None if given.get("fold_ids") is None else _read_fold_ids(given["fold_ids"], rows)
    return Weights(samples, penalties, None, lower, upper, folds)
