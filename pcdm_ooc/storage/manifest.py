"""Read and write problem.json, which lists a problem's files and, written last, marks it whole."""

import dataclasses
import json
import math
from pathlib import Path
from typing import Any

from pcdm_ooc.errors import InputError
from pcdm_ooc.machine.files import replace_text
from pcdm_ooc.storage.checksums import checksum_of
from pcdm_ooc.storage.fields import fits, misfit_of

FORMAT_VERSION = 3
"""A problem is written as the earliest version that can hold it."""
MANIFEST, DERIVED = "problem.json", "derived"
NAMES, ENCODING = "names.json", "encoding.json"
INDPTR, INDICES, DATA, TARGETS = "indptr.npy", "indices.npy", "data.npy", "b.npy"
ARRAYS = (INDPTR, INDICES, DATA, TARGETS)
MORE_TARGETS, EVENTS = "more_targets.npy", "events.npy"
"""Each row's targets after the first, row by row; and 1 where its target is an event's time."""
WEIGHTS, OFFSET = "sample_weights.npy", "offset.npy"
GROUPS, TIMES = FOLD_KEYS = "fold_groups.npy", "fold_times.npy"
"""A number that rows share if they must stay in one fold; or each row's time."""
STRATA, ENTRIES = "strata.npy", "entries.npy"
SURVIVAL = EVENTS, STRATA, ENTRIES
_LATER_COMPANIONS = *FOLD_KEYS, STRATA, ENTRIES
COMPANIONS = (MORE_TARGETS, EVENTS, WEIGHTS, OFFSET, *_LATER_COMPANIONS)
LEFT_OUT, ROW_NAMES, GAPS = "left_out.npy", "row_names.npy", "gaps.npy"
ROW_NOTES = {LEFT_OUT: "int64", ROW_NAMES: "uint8", GAPS: "uint8"}
"""The arrays that tie the rows to the user's file, with their types. No solver reads them."""
CALLS, MEANS = "genotypes.npy", "means.npy"
DIFFICULTY = ("condition", "margin", "range")
"""The generator's controls, as `origin` names them."""
_LARGEST_SIZE = 1 << 62
_ORIGIN_TYPES = {"index_base": int, "target": str, "event": str, "format": str, "fold_column": str}
_OBJECTIVE_TYPES = {"loss": str, "penalty": str, "huber_delta": float, "groups": int}


@dataclasses.dataclass(frozen=True)
class Manifest:
    rows: int
    cols: int
    nnz: int
    omega: int
    checksums: dict[str, str]
    origin: dict[str, Any]
    lam: float | None = None
    f_star: float | None = None
    optimum: dict[str, Any] | None = None
    lacks_targets: bool | None = None
    """b is then all zeros."""
    labels: list[str] | None = None
    """Where the targets were words: b holds places in this list."""
    virtual: bool | None = None
    """The generator makes the rows and values from `origin`, and they have no files."""
    target_count: int | None = None
    """Where there are several."""
    value_count: int | None = None
    """The length of data.npy, in a layout whose other entries need no floats."""
    dense_cols: int | None = None
    """How many columns, from the first, have a value for every row and no row numbers."""
    stored_zeros: int | None = None
    """How many of those values are zero."""
    lengths: dict[str, int] | None = None
    """The length of each of the `ROW_NOTES` that the problem has."""
    recipe: dict[str, Any] | None = None
    """The flags that the file was read with, where new rows must be read with them too."""
    encoding_version: int | None = None
    """The format version that the fields of encoding.json need, if that is after 2."""
    objective: dict[str, Any] | None = None
    """The options under which `optimum` is optimal, unless they are the LASSO's."""

    @property
    def entries(self) -> int:
        """The nonzeros, and the zeros of any dense columns."""
        return self.nnz + (self.stored_zeros or 0)

    @property
    def version(self) -> int:
        is_hard_to_make = self.virtual and self.origin.keys() & DIFFICULTY
        has_notes = self.lengths or self.recipe or self.encoding_version or self.objective
        has_later_arrays = self.dense_cols or self.checksums.keys() & _LATER_COMPANIONS
        if has_notes or has_later_arrays or is_hard_to_make:
            return 3
        has_layout = self.value_count is not None
        return 2 if has_layout or self.virtual or self.checksums.keys() & COMPANIONS else 1


def seal(fields: dict[str, Any]) -> str:
    return checksum_of(json.dumps(fields, sort_keys=True).encode())


def write_manifest(folder: Path, manifest: Manifest) -> None:
    known = {name: value for name, value in vars(manifest).items() if value is not None}
    fields = {"format_version": manifest.version, **known}
    sealed = fields | {"own_checksum": seal(fields)}
    replace_text(folder / MANIFEST, json.dumps(sealed, indent=2) + "\n")


def _explain_absence(folder: Path) -> str:
    if not folder.exists():
        return f"{folder} does not exist: make a problem with `pcdm generate` or `pcdm import`"
    if not folder.is_dir():
        return f"{folder} is a file, not a problem folder: convert it with `pcdm import`"
    if any((folder / name).exists() for name in ARRAYS):
        return f"{folder} is incomplete: it has no {MANIFEST}. Generate or import it again"
    return f"{folder} is not a problem folder: it has no {MANIFEST}"


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    try:
        content = path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(_explain_absence(folder)) from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    fields = _parsed(path, content)
    if not isinstance(fields, dict) or not isinstance(fields.get("format_version"), int):
        raise damaged(path, "it has no format_version")
    if fields["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {fields['format_version']}, but this release reads only up "
            f"to {FORMAT_VERSION}: upgrade pcdm-ooc"
        )
    if fields.pop("own_checksum", None) != seal(fields):
        raise damaged(path, "its fields do not match its checksum")
    del fields["format_version"]
    if cause := misfit_of(fields, Manifest) or _contradiction_in(Manifest(**fields)):
        raise damaged(path, cause)
    return Manifest(**fields)


def _parsed(path: Path, content: bytes) -> Any:
    try:
        return json.loads(content)
    except (ValueError, RecursionError):
        raise damaged(path, "it is not valid JSON") from None


def _contradiction_in(manifest: Manifest) -> str | None:
    """Its checksum shows only that it is as it was written, perhaps by another program."""
    rows, cols, origin, optimum = manifest.rows, manifest.cols, manifest.origin, manifest.optimum
    has_calls, dense = CALLS in manifest.checksums, rows * (manifest.dense_cols or 0)
    ranges = {
        "rows": (1, _LARGEST_SIZE),
        "cols": (1, _LARGEST_SIZE),
        "nnz": (0, rows * cols),
        "omega": (min(manifest.nnz, 1), cols),
        "target_count": (2, _LARGEST_SIZE),
        "value_count": (dense, rows * (cols - 1) if has_calls else manifest.entries),
        "dense_cols": (1, 0 if has_calls else min(cols, manifest.entries // max(rows, 1))),
        "stored_zeros": (0, dense),
        "lam": (0, math.inf),
    }
    for name, (least, most) in ranges.items():
        if (value := getattr(manifest, name)) is not None and not least <= value <= most:
            return f"its {name} is out of range"
    is_dense = manifest.dense_cols == cols
    if is_dense and INDICES in manifest.checksums:
        return f"all its columns are dense, but it has a checksum for {INDICES}"
    needed = [DATA, TARGETS] + [MEANS] * has_calls if has_calls or is_dense else list(ARRAYS)
    if (lengths := manifest.lengths or {}).keys() - ROW_NOTES.keys():
        return "it gives the length of an unknown file"
    for name in needed + [MORE_TARGETS] * bool(manifest.target_count) + list(lengths):
        if name not in manifest.checksums:
            return f"it has no checksum for {name}"
    for name, kind in _ORIGIN_TYPES.items():
        if name in origin and not fits(origin[name], kind):
            return f"the {name} of its origin is of the wrong type"
    if origin.get("index_base", 0) not in (0, 1):
        return "the index_base of its origin is neither 0 nor 1"
    if (manifest.virtual or optimum) and (has_calls or dense or manifest.value_count is not None):
        return "its layout is not one that the generator makes"
    if manifest.virtual and (origin.get("rows"), origin.get("cols")) != (rows, cols):
        return "it is virtual, but its origin has another shape"
    if optimum:
        numbers = [manifest.lam, manifest.f_star, optimum.get("residual_magnitude")]
        numbers.append(optimum.get("error", 0.0))
        if not (fits(numbers, list[float]) and fits(optimum.get("support"), int)):
            return "its optimum is incomplete"
    for name, value in (manifest.objective or {}).items():
        if name not in _OBJECTIVE_TYPES or not fits(value, _OBJECTIVE_TYPES[name]):
            return f"the {name} of its objective is not one that the generator makes"
    return None


def read_note(folder: Path, manifest: Manifest, name: str) -> Any:
    """Return the contents of names.json or encoding.json, or None if there is no such file."""
    if name not in manifest.checksums:
        return None
    try:
        content = (folder / name).read_bytes()
    except OSError as error:
        raise InputError(f"{folder / name} cannot be read: {error.strerror}") from None
    if checksum_of(content) != manifest.checksums[name]:
        raise damaged(folder / name, f"it does not match its checksum in {MANIFEST}")
    note = _parsed(folder / name, content)
    if name == NAMES and not (fits(note, list[str]) and len(note) == manifest.cols):
        raise damaged(folder / name, f"it does not list {manifest.cols:,} names")
    return note


def damaged(path: Path | str, cause: str) -> InputError:
    remedy = "Restore it, or generate or import it again"
    if (folder := Path(path).parent).parent.name == DERIVED:
        remedy = f"Delete {folder}, and the next solve makes it again"
    return InputError(f"{path} is damaged: {cause}. {remedy}")
