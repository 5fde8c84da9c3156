"""checkpoint.h5: all that a run needs to go on. Its random state is the seed and `updates`."""

import contextlib
import dataclasses
import json
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.groups import Grouping
from pcdm_ooc.methods.pieces import Piece, joined
from pcdm_ooc.runs.history import Row, as_rows, as_table
from pcdm_ooc.runs.options import Options
from pcdm_ooc.runs.sealed import read_nonzeros, reading_sealed, write_nonzeros, writing_sealed

FORMAT_VERSION = 1


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    problem_identity: str
    problem_paths: list[str]
    """Where to look for the problem: as it was, then relative to the run."""
    options: Options
    lam: float | None
    """None until a --lam-ratio has been worked out."""
    is_dual: bool = False
    grouping: Grouping | None = None
    method: str | None = None
    outgrown: int = 0
    """The memory budget that the working set outgrew, if it did."""
    updates: int = 0
    bytes_read: int = 0
    seconds: float = 0.0
    wall_seconds: float = 0.0
    result: dict[str, Any] | None = None
    """What result.json holds, if the run ended here."""
    history: list[Row] = dataclasses.field(default_factory=list)
    notes: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    pieces: Callable[[], Iterable[Piece]] = tuple
    """The method's x: in the order of the groups, or the dual's."""
    solution: Callable[[], Iterable[Piece]] = tuple
    """Of a dual run only: the user's x."""

    def users_x(self) -> Iterable[Piece]:
        if self.is_dual:
            return self.solution()
        if self.grouping is None or self.grouping.order is None:
            return self.pieces()
        places, values = joined(self.pieces())
        numbers = self.grouping.order[places]
        ranks = np.argsort(numbers, kind="stable")
        return [(numbers[ranks], values[ranks])]


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    state: dict[str, Any] = vars(checkpoint) | {"options": vars(checkpoint.options)}
    with writing_sealed(path) as file:
        file.attrs["format_version"] = FORMAT_VERSION
        write_nonzeros(file, state.pop("pieces")())
        solution, grouping = state.pop("solution"), state.pop("grouping")
        if checkpoint.is_dual:
            write_nonzeros(file.create_group("solution"), solution())
        if grouping:
            file.create_group("groups").update(grouping.arrays())
        file["history"] = as_table(state.pop("history"))
        file.create_group("notes").update(state.pop("notes"))
        file["state"] = json.dumps(state)


@contextlib.contextmanager
def open_checkpoint(path: Path) -> Iterator[Checkpoint]:
    """Its `pieces` are read on demand, while it is open."""
    with reading_sealed(path) as file:
        if (version := file.attrs["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, but this release reads only up to "
                f"{FORMAT_VERSION}: upgrade pcdm-ooc"
            )
        if "state" not in file:
            raise InputError(f"{path} is not a checkpoint")
        state = json.loads(file["state"][()])
        groups = {name: dataset[()] for name, dataset in file.get("groups", {}).items()}
        yield Checkpoint(
            **state | {"options": Options(**state["options"])},
            history=as_rows(file["history"][()]),
            notes={name: dataset[()] for name, dataset in file["notes"].items()},
            pieces=lambda: read_nonzeros(file),
            solution=lambda: read_nonzeros(file["solution"]),
            grouping=Grouping(groups["bounds"], groups.get("order")) if groups else None,
        )
