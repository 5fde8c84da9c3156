"""What a reader found of each row, written as the arrays that `Rows` reads."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.incoming import Incoming
from pcdm_ooc.formats.reading import Request
from pcdm_ooc.formats.row_names import as_lines
from pcdm_ooc.formats.text import shown
from pcdm_ooc.machine.files import naming_failures
from pcdm_ooc.storage.array_file import ArrayFile
from pcdm_ooc.storage.manifest import (
    ENTRIES,
    EVENTS,
    GAPS,
    GROUPS,
    LEFT_OUT,
    MORE_TARGETS,
    OFFSET,
    ROW_NAMES,
    STRATA,
    TARGETS,
    TIMES,
    WEIGHTS,
)
from pcdm_ooc.storage.rows import Rows
from pcdm_ooc.storage.survival import require_entries_first
from pcdm_ooc.storage.target_checks import as_events
from pcdm_ooc.storage.writer import ArrayWriter

NewArray = Callable[[str, int, DTypeLike], ArrayWriter]
"""Makes the file of that name, length and type."""
_BYTES_A_PIECE = 1 << 22


def write_row_facts(incoming: Incoming, request: Request, new: NewArray) -> list[str] | None:
    """Write the targets and all the other facts of the rows. Return any labels that are words."""
    more, events, labels = request.more_targets, request.events, None
    if incoming.has_targets:
        labels, pieces = request.targets.settled(request.known_labels or None)
        _write(new(TARGETS, request.targets.count, np.float64), pieces)
    if labels and (more.count or events.count):
        what = "each of several targets" if more.count else "the time of an event"
        raise InputError(f"{what} must be a number, not a word such as {shown(labels[0])}")
    if more.count:
        _write(new(MORE_TARGETS, more.count, np.float64), more.numbers("a target"))
    if events.count:
        _write(new(EVENTS, events.count, np.int8), events.numbers("an event"), as_events)
    if (strata := request.strata).count:
        _write(new(STRATA, strata.count, np.float64), strata.numbers("a stratum"))
    if (entries := request.entries).count:
        times, left_out = request.targets.numbers("a time"), incoming.matrix.left_out

        def as_entries(values: np.ndarray, first_row: int) -> np.ndarray:
            require_entries_first(values, next(times, values * np.nan), first_row, left_out)
            return values

        _write(new(ENTRIES, entries.count, np.float64), entries.numbers("an entry"), as_entries)
    if (weights := request.sample_weights).count:
        _write(new(WEIGHTS, weights.count, np.float64), weights.numbers("a weight"), _as_weights)
    if (offsets := request.offsets).count:
        _write(new(OFFSET, offsets.count, np.float64), offsets.numbers("an offset"))
    if (keys := request.fold_keys).count:
        name = TIMES if request.choices.time_folds else GROUPS
        _write(new(name, keys.count, np.float64), keys.numbers("a time"))
    return labels


def write_row_notes(incoming: Incoming, scratch: Path, new: NewArray) -> dict[str, int]:
    """Write what ties the rows to their file, and return the length of each array."""
    matrix, lengths = incoming.matrix, {}
    if matrix.left_out is not None:
        lengths[LEFT_OUT] = len(matrix.left_out)
        _write(new(LEFT_OUT, len(matrix.left_out), np.int64), [matrix.left_out])
    spills = {GAPS: matrix.gaps} if matrix.gaps else {}
    if names := incoming.row_names:
        spills[ROW_NAMES] = scratch / "names of the rows"
        with open(spills[ROW_NAMES], "w", encoding="ascii") as file:
            file.writelines(as_lines(names))
    for name, spill in spills.items():
        lengths[name] = spill.stat().st_size
        _write(new(name, lengths[name], np.uint8), _bytes_of(spill))
    return lengths


def scratch_rows(incoming: Incoming, request: Request, count: int) -> Rows:
    """Return the rows of a file that has been read to its end, from files in scratch space."""
    writers: dict[str, ArrayWriter] = {}
    with contextlib.ExitStack() as stack, naming_failures(request.scratch):

        def new(name: str, length: int, dtype: DTypeLike) -> ArrayWriter:
            writers[name] = ArrayWriter(request.scratch / name, length, dtype)
            return stack.enter_context(contextlib.closing(writers[name]))

        labels = write_row_facts(incoming, request, new)
        write_row_notes(incoming, request.scratch, new)
    arrays = {
        name: ArrayFile(request.scratch / name, out.count, [out.dtype], out.checksum.text())
        for name, out in writers.items()
    }
    return Rows.of_arrays(count, arrays, labels)


def _as_weights(values: np.ndarray, first_row: int) -> np.ndarray:
    if len(wrong := np.flatnonzero(values < 0)):
        raise InputError(f"the weight of row {first_row + wrong[0] + 1:,} is negative")
    return values


def _bytes_of(path: Path) -> Iterator[np.ndarray]:
    with open(path, "rb") as file:
        while content := file.read(_BYTES_A_PIECE):
            yield np.frombuffer(content, np.uint8)


def _write(
    out: ArrayWriter,
    pieces: Iterable[np.ndarray],
    checked: Callable[[np.ndarray, int], np.ndarray] = lambda values, _: values,
) -> None:
    written = 0
    for values in pieces:
        out.write(written, checked(values, written))
        written += len(values)
