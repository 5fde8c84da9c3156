"""Users' groups of columns: a size, a label for each column, or lists of columns."""

import dataclasses
import os
import re
from pathlib import Path
from typing import Any, Self

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.text import read_lines
from pcdm_ooc.quantities import parse_count

_SEPARATORS = re.compile(rb"[\s,;]+")
_NPY_MAGIC = b"\x93NUMPY"


@dataclasses.dataclass(frozen=True)
class Grouping:
    """Group i is the columns order[bounds[i] : bounds[i + 1]], by their first columns."""

    bounds: np.ndarray
    order: np.ndarray | None
    """None where the groups are consecutive already."""

    @classmethod
    def of_labels(cls, labels: np.ndarray) -> Self:
        _, firsts, numbers = np.unique(labels, return_index=True, return_inverse=True)
        leaders = firsts[numbers]
        is_consecutive = (leaders[1:] >= leaders[:-1]).all()
        order = None if is_consecutive else np.argsort(leaders, kind="stable")
        leaders = leaders if order is None else leaders[order]
        return cls(np.flatnonzero(np.diff(leaders, prepend=-1, append=-1)), order)

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: array for name, array in vars(self).items() if array is not None}


def _is_size(groups: Any) -> bool:
    is_digits = isinstance(groups, str) and groups.isdigit() and not os.path.isfile(groups)
    return is_digits or isinstance(groups, int | np.integer)


def read_groups(groups: Any, cols: int) -> Grouping:
    if _is_size(groups):
        return Grouping(np.append(np.arange(0, cols, parse_count("groups", groups)), cols), None)
    return Grouping.of_labels(labels_of(groups, cols))


def labels_of(groups: Any, cols: int) -> np.ndarray:
    if _is_size(groups):
        return np.arange(cols) // parse_count("groups", groups)
    is_path = isinstance(groups, str | os.PathLike)
    labels = _read_labels(Path(groups), cols) if is_path else _as_labels(groups, cols)
    if labels.shape != (cols,):
        raise InputError(
            f"--groups needs one label for each of the {cols:,} columns, but "
            f"{groups if is_path else 'it'} has {' x '.join(map(str, labels.shape)) or 1}"
        )
    if labels.dtype.kind == "f" and np.isnan(labels).any():
        raise InputError("--groups holds NaN: give every column a group")
    return labels


def _as_labels(groups: Any, cols: int) -> np.ndarray:
    try:
        is_nested = np.ndim(next(iter(groups), 0)) > 0
        members = [np.asarray(group) for group in groups if len(group)] if is_nested else []
        flat = np.concatenate(members) if is_nested else np.asarray(groups)
    except (TypeError, ValueError):
        raise InputError("groups must be a size, a file, labels, or lists of columns") from None
    if not is_nested:
        return flat.astype(str) if flat.dtype == object else flat
    if flat.dtype.kind not in "iu" or not np.array_equal(np.sort(flat), np.arange(cols)):
        raise InputError(f"the groups must hold each column from 0 to {cols - 1:,} exactly once")
    labels = np.empty(cols, np.int64)
    labels[flat] = np.repeat(np.arange(len(members)), [len(group) for group in members])
    return labels


def _read_labels(path: Path, cols: int) -> np.ndarray:
    if isinstance(labels := read_items(path, cols), np.ndarray):
        return labels
    numbers: dict[bytes, int] = {}
    return np.array([numbers.setdefault(label, len(numbers)) for label in labels], np.int64)


def read_items(path: Path, cols: int) -> np.ndarray | list[bytes]:
    """From .npy, or text: an item on each line, or items between blanks, commas or semicolons."""
    if path.is_file() and _starts_as_npy(path):
        from pcdm_ooc.formats.numpy_files import read_whole  # the readers are slow to import

        return read_whole(path).ravel()
    lines = (line.strip() for part in read_lines(path) for line in part.text.split(b"\n"))
    labels = [line for line in lines if line and not line.startswith(b"#")]
    if len(labels) != cols:
        words = [word for line in labels for word in _SEPARATORS.split(line) if word]
        labels = words if len(words) == cols or len(labels) == 1 else labels
    return labels


def _starts_as_npy(path: Path) -> bool:
    with open(path, "rb") as stream:
        return stream.read(len(_NPY_MAGIC)) == _NPY_MAGIC
