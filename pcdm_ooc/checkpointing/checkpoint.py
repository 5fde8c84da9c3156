"""Read and write checkpoint.h5, which holds all that a run needs to continue.

The random state is the seed and the count `updates`.
"""

import contextlib
import dataclasses
import functools
import hashlib
import json
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, Self, cast

import h5py
import numpy as np

from pcdm_ooc.checkpointing.fits import Fit, Pieces, Series
from pcdm_ooc.checkpointing.history import Row, as_rows, as_table
from pcdm_ooc.checkpointing.sealed import (
    read_nonzeros,
    reading_sealed,
    write_nonzeros,
    write_vectors,
    writing_sealed,
)
from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.groups import Grouping
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.formats.weights import Weights
from pcdm_ooc.machine.jit import item_of
from pcdm_ooc.matrices.pieces import Piece, joined, renumbered
from pcdm_ooc.options.declared import Options
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.rows import Rows, factors_of

FORMAT_VERSION = 3
"""Each version adds fields whose defaults suit the earlier ones. Renamed fields are migrated."""
_NO_WEIGHTS = Weights()
_LISTS_OF_FITS = ("fits", "guesses", "ahead", "pending")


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
    weights: Weights = _NO_WEIGHTS
    read_by_slab: tuple[str, ...] = ()
    """Those of the `weights` that follow from the problem and any `class_factors`, and so are
    neither stored nor, until a method needs them, in memory."""
    recipe: Recipe | None = None
    digests: dict[str, str] | None = None
    """Those of the inputs whose contents are not kept, such as --init. None before version 3."""
    validation_paths: list[str] | None = None
    """Where to look for the problem of --validation, as in `problem_paths`."""
    class_factors: list[list[float]] | None = None
    """The labels, and what --class-weights has multiplied the weights of each by."""
    classes: list[float] | None = None
    series: Series | None = None
    """With one, `lam` and x are those of the fit that is under way."""
    outputs: int = 1
    """The classes or targets that one fit has together. x has so many items for each column."""
    intercept: Any = 0.0
    """A number, or a list with one for each of several outputs."""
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
    baseline: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    """The fields of the chosen model's `Baseline`, once a Cox run has ended."""
    pieces: Pieces = tuple
    """The method's x: in the order of the groups, or the dual's."""
    solution: Pieces = tuple
    """Of a dual run only: the user's x."""

    @property
    def is_joint(self) -> bool:
        """Return True if the loss is a `JointLoss`."""
        return self.options.loss_class.is_joint or self.outputs > 1

    @property
    def box(self) -> tuple[Any, Any]:
        """Return the lower and upper bounds on the coefficients, each a number or one a column."""
        given, common = (self.weights.lower, self.weights.upper), self.options.bounds
        return tuple(a if bound is None else bound for bound, a in zip(given, common, strict=True))  # type: ignore[return-value]

    def box_of(self, numbers: np.ndarray) -> tuple[Any, Any]:
        """Return the lower and upper bounds on the numbered items of x."""
        lower, upper = (item_of(bound, numbers // self.outputs) for bound in self.box)
        return lower, upper

    @property
    def fold_count(self) -> int:
        """Return the number of folds that are drawn or given, which may be 0."""
        ids = self.weights.fold_ids
        return self.options.folds or 0 if ids is None else int(ids.max()) + 1

    def balances_each_fold(self, rows: Rows) -> bool:
        """Return True if each fold must weigh the classes by its own training rows.

        Drawn folds all have the same shares of them, but folds by group or by time do not.
        """
        return bool(self.class_factors and self.options.folds and (rows.groups or rows.times))

    def rows_of(self, problem: Problem) -> Rows:
        """Return the problem's rows, with the weights and offsets that this run gives them."""
        rows, given = Rows.of(problem), self.weights
        if given.offset is not None or "offset" not in self.read_by_slab:
            rows = rows.replaced(offset=given.offset)
        if given.sample_weights is not None or "sample_weights" not in self.read_by_slab:
            return rows.replaced(weights=given.sample_weights)
        return rows.weighed(self.class_factors) if self.class_factors else rows

    def rows_only(self) -> Callable[[Problem], Rows]:
        """Return `rows_of`, in a form that can be sent to another process."""
        kept = {name: getattr(self, name) for name in ("weights", "read_by_slab", "class_factors")}
        return Checkpoint("", [], self.options, None, **kept).rows_of

    def with_rows_in_memory(self, problem: Problem) -> Self:
        """Return the same checkpoint with all its `weights`, for a method that holds them."""
        rows, weights = self.rows_of(problem), self.weights
        if "sample_weights" in self.read_by_slab:
            weights = weights._replace(sample_weights=np.abs(cast(np.ndarray, rows.read_weights())))
        if "offset" in self.read_by_slab:
            weights = weights._replace(offset=np.array(cast(np.ndarray, rows.read_offset())[:, 0]))
        return dataclasses.replace(self, weights=weights)

    def factors_of(self, targets: np.ndarray) -> np.ndarray:
        """Return the factor of --class-weights for each target, or 1 for an unknown class."""
        return factors_of(targets, self.class_factors or [])

    def labels_to_fit(self, classes: list[float] | None) -> list[float | None]:
        """Return the labels to fit one against the rest, or [None] if a single fit is enough."""
        return [*classes] if classes and len(classes) > 2 and self.outputs == 1 else [None]

    def users_x(self) -> Iterable[Piece]:
        return self.solution() if self.is_dual else self.in_users_order(self.pieces)

    def in_users_order(self, pieces: Pieces) -> Iterable[Piece]:
        """Return the pieces of x, renumbered from the order of the groups to the user's order."""
        if self.grouping is None or self.grouping.order is None:
            return pieces()
        return [renumbered(joined(pieces()), self.grouping.order, self.outputs)]


def digest_of(parts: Iterable[Any]) -> str:
    """Return a digest of arrays, and of values that JSON can hold."""
    digest = hashlib.blake2b(digest_size=16)
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(np.ascontiguousarray(part).data)
        else:
            digest.update(json.dumps(part, sort_keys=True).encode())
    return digest.hexdigest()


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    state: dict[str, Any] = vars(checkpoint) | {"options": vars(checkpoint.options)}
    with writing_sealed(path) as file:
        file.attrs["format_version"] = FORMAT_VERSION
        write_nonzeros(file, state.pop("pieces")())
        solution, grouping = state.pop("solution"), state.pop("grouping")
        if checkpoint.is_dual:
            write_nonzeros(file.create_group("solution"), solution())
        file.create_group("weights").update(
            state.pop("weights")._replace(**dict.fromkeys(checkpoint.read_by_slab)).arrays()
        )
        if recipe := state.pop("recipe"):
            file["recipe"] = json.dumps(vars(recipe))
        if series := state.pop("series"):
            _write_series(file.create_group("series"), series)
        if grouping:
            file.create_group("groups").update(grouping.arrays())
        file["history"] = as_table(state.pop("history"))
        file.create_group("notes").update(state.pop("notes"))
        if baseline := state.pop("baseline"):
            file.create_group("baseline").update(baseline)
        file["state"] = json.dumps(state)


@contextlib.contextmanager
def open_checkpoint(path: Path) -> Iterator[Checkpoint]:
    """Open a checkpoint. Its `pieces` are read on demand, and only inside the block."""
    with reading_sealed(path) as file:
        if (version := file.attrs["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, but this release reads only up to "
                f"{FORMAT_VERSION}: upgrade pcdm-ooc"
            )
        if "state" not in file:
            raise InputError(f"{path} is not a checkpoint")
        state = json.loads(file["state"][()])
        state["read_by_slab"] = tuple(state.get("read_by_slab", ()))
        if state["options"].get("loss") == "cox":  # earlier versions had only this rule
            state["options"].setdefault("ties", "breslow")
        groups, weights = _arrays(file, "groups"), Weights(**_arrays(file, "weights"))
        recipe = None
        if (fields := file.get("recipe" if version >= 3 else "layout")) is not None:
            recipe = Recipe(**{"has_offset": weights.offset is not None} | json.loads(fields[()]))
        yield Checkpoint(
            **state | {"options": Options(**state["options"])},
            history=as_rows(file["history"][()]),
            notes=_arrays(file, "notes"),
            baseline=_arrays(file, "baseline"),
            weights=weights,
            recipe=recipe,
            series=_read_series(file["series"]) if "series" in file else None,
            pieces=lambda: read_nonzeros(file),
            solution=lambda: read_nonzeros(file["solution"]),
            grouping=Grouping(groups["bounds"], groups.get("order")) if groups else None,
        )


def _arrays(file: h5py.Group, group: str) -> dict[str, np.ndarray]:
    return {name: dataset[()] for name, dataset in file.get(group, {}).items()}


def _write_series(file: h5py.Group, series: Series) -> None:
    state = dict(vars(series))
    file.create_group("arrays").update(state.pop("arrays"))
    for name in _LISTS_OF_FITS:
        write_vectors(file.create_group(name), (fit.pieces() for fit in state[name]))
        state[name] = [{n: v for n, v in vars(fit).items() if n != "pieces"} for fit in state[name]]
    file["state"] = json.dumps(state)


def _migrated(fit: dict[str, Any]) -> dict[str, Any]:
    """Version 2 gave a fold one weight in all the measures."""
    if (weight := fit.pop("validation_weight", None)) is not None:
        fit["validation_weights"] = dict.fromkeys(("error", "deviance", "measure"), weight)
    return fit


def _read_series(file: h5py.Group) -> Series:
    state = json.loads(file["state"][()])
    for name in _LISTS_OF_FITS:
        state[name] = [
            Fit(functools.partial(read_nonzeros, file[name], place), **_migrated(fields))
            for place, fields in enumerate(state.get(name, ()))
        ]
    return Series(**state, arrays=_arrays(file, "arrays"))
