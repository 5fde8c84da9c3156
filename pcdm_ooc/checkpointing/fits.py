"""Hold finished fits, and the series of them that a run makes over classes, lambdas and folds."""

import dataclasses
import functools
import threading
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pcdm_ooc.machine.scratch import ScratchFile
from pcdm_ooc.matrices.pieces import Piece, joined

Pieces = Callable[[], Iterable[Piece]]
_STORE_BYTES, _BYTES_A_PIECE = 1 << 23, 300


@dataclasses.dataclass(frozen=True)
class Fit:
    pieces: Pieces
    """The user's x. A fold keeps none."""
    intercept: Any
    """As in a checkpoint."""
    step: int = 0
    """Which of the lambdas."""
    label: float | None = None
    """The class that stands against the rest, where there are more than two."""
    fold: int | None = None
    status: str | None = None
    objective: float | None = None
    duality_gap: float | None = None
    optimality: float | None = None
    nonzeros: int | None = None
    validation_error: float | None = None
    """With several classes, only the last one's fit has it."""
    validation_deviance: float | None = None
    """Likewise, for a loss that is judged by its deviance."""
    epochs: float | None = None
    validation_measure: float | None = None
    """That of --measure."""
    validation_weights: dict[str, float] | None = None
    """How much the fold counts beside the others in its error, deviance and measure. None is 1."""
    validation_for_report: dict[str, Any] | None = None
    """Further measures by their names, under --report."""


def fits_of(x: Any, intercepts: Any = 0.0) -> list[Fit]:
    """Return a fit for each row of a canonical CSR matrix of coefficients."""
    cuts = np.searchsorted(x.tocoo().row, np.arange(1, x.shape[0]))
    pieces = zip(np.split(x.indices.astype(np.int64), cuts), np.split(x.data, cuts), strict=True)
    pairs = zip(pieces, np.broadcast_to(intercepts, x.shape[:1]).tolist(), strict=True)
    return [Fit(functools.partial(list, [piece]), intercept) for piece, intercept in pairs]


def split_fit(fit: Fit, outputs: int, classes: list[float] | None) -> list[Fit]:
    """Split a joint fit into one fit for each output. The first keeps the joint fit's measures."""

    def pieces_of(output: int) -> Iterator[Piece]:
        for numbers, values in fit.pieces():
            if len(numbers) and numbers[-1] - numbers[0] == len(numbers) - 1:  # a dense stretch
                own: Any = slice((output - numbers[0]) % outputs, None, outputs)
            else:
                own = numbers % outputs == output
            yield numbers[own] // outputs, values[own].copy()

    measures = ("objective", "duality_gap", "nonzeros")
    zeros: Any = {name: 0 for name in measures if getattr(fit, name) is not None}
    return [
        dataclasses.replace(
            fit,
            pieces=functools.partial(pieces_of, output),
            intercept=intercept,
            label=classes[output] if classes else None,
            **(zeros if output else {}),
        )
        for output, intercept in enumerate(np.broadcast_to(fit.intercept, outputs).tolist())
    ]


def joint_pieces(fits: list[Fit]) -> list[Piece]:
    """Return the x of a joint fit, put together from one fit for each output."""
    nonzeros = (joined(fit.pieces()) for fit in fits)
    numbers, values = joined((n * len(fits) + k, v) for k, (n, v) in enumerate(nonzeros))
    ranks = np.argsort(numbers)
    return [(numbers[ranks], values[ranks])]


@dataclasses.dataclass
class Series:
    lams: list[float] = dataclasses.field(default_factory=list)
    fits: list[Fit] = dataclasses.field(default_factory=list)
    guesses: list[Fit] = dataclasses.field(default_factory=list)
    """Where fits still to come should start."""
    ahead: list[Fit] = dataclasses.field(default_factory=list)
    """Fits solved before their turn. A fold's has its test rows' scores in the place of x."""
    pending: list[Fit] = dataclasses.field(default_factory=list)
    """The fits of `slabs` that are open, or have a status but are not yet due or measured. Their x
    is in the order of the groups."""
    leg: list[Any] | None = None
    """The fold and the label that the checkpoint's x belongs to."""
    arrays: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    """What cross-validation keeps."""
    latest_stretch: int = 0
    """The first of the lambdas that were added last, where a path has gone on."""
    has_ended: bool = False
    """Whether lambdas were dropped, so that none may be added."""
    findings: dict[str, Any] | None = None
    """What a report says of the training data, once the series is finished."""

    def models(self, width: int) -> list[list[Fit]]:
        """Return the fits to all rows, grouped by lambda, where all `width` classes are fitted."""
        models: list[list[Fit]] = [[] for _ in self.lams]
        for fit in self.fits:
            if fit.fold is None:
                models[fit.step].append(fit)
        return [model for model in models if len(model) == width]

    def end_before(self, step: int) -> None:
        """Drop the lambdas from number `step` on."""
        del self.lams[step:]
        self.has_ended = True
        self.fits = [fit for fit in self.fits if fit.step < step]
        self.ahead = [fit for fit in self.ahead if fit.step < step]

    def finished_folds(self) -> list[list[Fit]]:
        """Return each fold that has been measured at every lambda, as a fit for each lambda."""
        folds: dict[int | None, list[Fit]] = {}
        for fit in self.fits:
            if fit.validation_error is not None:
                folds.setdefault(fit.fold, []).append(fit)
        return [fits for fits in folds.values() if len(fits) == len(self.lams)]

    def validation(self, field: str) -> np.ndarray | None:
        """Tabulate a field of the fits, with a row for each lambda and a column per finished fold.

        Return None if no fold is finished, or if one of them lacks the measure.
        """
        table = [[getattr(fit, field) for fit in fits] for fits in self.finished_folds()]
        return np.array(table).T if table and not any(None in line for line in table) else None


class SolutionStore:
    """A store that keeps its first few megabytes of vectors in memory, and the rest on disk.

    Its file has no name.
    """

    def __init__(self, near: Path | None) -> None:
        self._file = ScratchFile(near, "the solutions so far")
        self._room, self._end, self._lock = _STORE_BYTES, 0, threading.Lock()

    def keep(self, pieces: Iterable[Piece]) -> Pieces:
        held, places = list[Piece](), []
        for indices, values in pieces:
            self._room -= 16 * len(indices) + _BYTES_A_PIECE
            if self._room >= 0:
                held.append((indices.copy(), values.copy()))
                continue
            with self._lock:
                self._file.write(memoryview(indices.tobytes() + values.tobytes()), self._end)
                places.append((self._end, len(indices)))
                self._end += 16 * len(indices)

        def read() -> Iterator[Piece]:
            yield from ((indices.copy(), values.copy()) for indices, values in held)
            for start, count in places:
                self._file.read((words := np.empty(2 * count, np.int64)).data, start)
                yield words[:count], words[count:].view(np.float64)

        return read
