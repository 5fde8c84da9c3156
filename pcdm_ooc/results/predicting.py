"""A run's model applied to new rows: predictions in the user's labels, and how good they are."""

import contextlib
import math
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.incoming import Incoming, requesting
from pcdm_ooc.formats.layout import Layout
from pcdm_ooc.formats.spreadsheets import cell_of
from pcdm_ooc.machine.files import Place, make_folder, written_aside
from pcdm_ooc.machine.resources import thread_count
from pcdm_ooc.machine.threads import ThreadPool, spans
from pcdm_ooc.progress import Progress
from pcdm_ooc.results.published import opened_model
from pcdm_ooc.results.scoring import Scores
from pcdm_ooc.storage.manifest import TARGETS
from pcdm_ooc.storage.problem import Problem, opened

_HEADING = "prediction"
_SCORES_A_PIECE = 1 << 17
Truth = Iterator[np.ndarray] | None
"""The targets, in pieces, numbered as the training data's are."""


def predict(
    run: Place,
    data: Problem | Place,
    out: Place | None = None,
    *,
    lam: float | str | None = None,
    target: Place | None = None,
    key: str | None = None,
    transpose: bool = False,
    decimal: str | None = None,
    force: bool = False,
    threads: int | str | None = None,
    quiet: bool = False,
) -> dict[str, Any]:
    """Apply a run's model to other rows, and measure how well it predicts their targets.

    Parameters
    ----------
    run : path
        The folder that was given to `solve` or `path` as `out`.
    data : Problem or path
        A problem, its folder, or any file that `import_file` reads. A file is read as a stream,
        and its columns are lined up with those of the training data.
    out : path, optional
        A CSV file for the predictions. Without it, they are returned.
    lam : float, optional
        Which model of a path to apply. The default is the one that the run chose.
    target : str or path, optional
        Where the targets are: a column or an array of the file, or another file that holds a
        vector. A LIBSVM file has its own.
    key : str, optional
        Which matrix to read, where the file has several.
    transpose : bool, default=False
        Whether the file has a column, rather than a row, for each example. Not for LIBSVM.
    decimal : {"point", "comma"}, optional
        The decimal mark of a table, needed only where a cell such as 1,500 is ambiguous.
    force : bool, default=False
        Replace `out` even if it holds something other than predictions.
    threads : int, optional
        How many threads to run. The default is one for each usable core.
    quiet : bool, default=False
        Show no progress.

    Returns
    -------
    dict
        What `pcdm predict` prints: "rows", "lam" and "out". If the data has targets, also
        "accuracy" and "errors", or "mean_squared_error". Without `out`, also the arrays
        "predictions" and, for the logistic loss, "probabilities".

    Examples
    --------
    >>> from pcdm_ooc import Problem, predict, solve
    >>> train = Problem.from_arrays([[-2], [-1], [1], [2]], [0, 0, 1, 1])
    >>> _ = solve(train, "run", loss="logistic", lam=0.1, quiet=True)
    >>> predict("run", Problem.from_arrays([[-3], [0.5]], [0, 1]), quiet=True)["accuracy"]
    1.0
    """
    return report_on(**locals(), keeps_arrays=out is None)


def report_on(
    run: Place,
    data: Problem | Place,
    out: Place | None = None,
    *,
    lam: float | str | None = None,
    force: bool = False,
    threads: int | str | None = None,
    quiet: bool = False,
    keeps_arrays: bool = False,
    **reading: Any,
) -> dict[str, Any]:
    with contextlib.ExitStack() as stack:
        saved, layout, model = stack.enter_context(opened_model(run, lam))
        progress = stack.enter_context(Progress("predict", quiet=quiet))
        thread_pool = stack.enter_context(ThreadPool(thread_count(threads)))
        file = None if out is None else stack.enter_context(_writing(Path(out), force))
        folder = None if out is None else Path(out).parent
        scores = Scores(model.fits, layout, folder)
        if isinstance(data, str | Path) and not Path(data).is_dir():
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(".pcdm", dir=folder)))
            transpose = reading.pop("transpose", False)
            request = stack.enter_context(
                requesting(Path(data), thread_pool, scratch, progress, **reading)
            )
            scores.add_file(incoming := Incoming(request, transpose, layout), progress)
            has_targets = incoming.has_targets
            words, truth = request.targets.settled(layout.labels) if has_targets else (None, None)
        else:
            if given := [name for name, value in reading.items() if value]:
                raise InputError(f"--{given[0]} is for files, not for a problem's folder")
            scores.add_problem(problem := opened(data), thread_pool, progress)
            words, truth = _targets_of(problem, layout)
        if truth and bool(words) != bool(layout.labels):
            kinds = ("words", "numbers")[:: 1 if words else -1]
            raise InputError(f"the targets are {kinds[0]}, but the training data has {kinds[1]}")
        if not (truth or file or keeps_arrays):
            raise InputError(f"{data} has no targets to compare with: give --out FILE, or --target")
        predictor = _Predictor(saved, layout, scores)
        report = {"rows": scores.rows, "lam": model.lam if saved.options.has_lam else None}
        report |= predictor.quality(truth, progress) if truth else {}
        if file:
            predictor.write(file, progress)
        return report | {"out": out and str(out)} | (predictor.arrays() if keeps_arrays else {})


@contextlib.contextmanager
def _writing(path: Path, force: bool) -> Iterator[TextIO]:
    if path.exists() and not (path.is_file() and (force or _holds_predictions(path))):
        raise InputError(f"{path} exists: give another name, or --force to replace a file")
    with (
        make_folder(path.parent),
        written_aside(path) as aside,
        open(aside, "w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        yield file


def _holds_predictions(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(64).startswith((b"prediction\n", b"prediction,probability_"))


def _targets_of(problem: Problem, layout: Layout) -> tuple[list[str] | None, Truth]:
    if problem.manifest and problem.manifest.lacks_targets:
        return None, None
    (stored := problem.arrays[TARGETS]).read_and_check()
    pieces = map(stored.read, spans(problem.rows, _SCORES_A_PIECE))
    if not (words := problem.manifest.labels if problem.manifest else None):
        return None, pieces
    places = {word: place for place, word in enumerate(layout.labels or [])}
    numbers = np.array([places.get(word, -1.0) for word in words])
    return words, (numbers[piece.astype(int)] for piece in pieces)


def winners(scores: np.ndarray) -> np.ndarray:
    """Each row's class, by its place."""
    return scores.argmax(axis=1) if scores.shape[1] > 1 else (scores[:, 0] > 0).astype(np.intp)


def log_probabilities(scores: np.ndarray) -> np.ndarray:
    """Of each class, under the logistic loss. Those against the rest are scaled to add up to 1."""
    logs = -np.logaddexp(0, -(scores if scores.shape[1] > 1 else np.hstack([-scores, scores])))
    return logs - np.logaddexp.reduce(logs, axis=1, keepdims=True)


class _Predictor:
    def __init__(self, saved: Checkpoint, layout: Layout, scores: Scores) -> None:
        self._scores, self._classes = scores, np.array(saved.classes or [])
        self._labels = list(map(layout.label_of, saved.classes or []))
        self._is_logistic = saved.options.loss_class.is_log_likelihood
        self._length = max(_SCORES_A_PIECE // max(len(self._labels), 1), 1)

    def _compared(self, truth: Iterator[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        first = 0
        for piece in truth:
            for span in spans(len(piece), self._length):
                yield self._scores[first + span.start : first + span.stop], piece[span]
            first += len(piece)

    def quality(self, truth: Iterator[np.ndarray], progress: Progress) -> dict[str, Any]:
        rows, total, strangers = self._scores.rows, 0.0, 0
        for scores, targets in self._compared(truth):
            if self._labels:
                total += np.count_nonzero(self._classes[winners(scores)] == targets)
                strangers += int(np.isin(targets, self._classes, invert=True).sum())
            else:
                with np.errstate(over="ignore"):
                    total += ((scores[:, 0] - targets) ** 2).sum()
        if strangers:
            progress.warn(
                f"warning: {strangers:,} of the {rows:,} rows have labels that the training data "
                "lacks, and count as wrong"
            )
        if self._labels:
            return {"accuracy": float(total / rows), "errors": rows - int(total)}
        return {"mean_squared_error": float(total / rows) if math.isfinite(total) else None}

    def arrays(self) -> dict[str, np.ndarray]:
        scores = self._scores[:]
        if not self._labels:
            return {"predictions": scores[:, 0]}
        chances = {"probabilities": np.exp(log_probabilities(scores))} if self._is_logistic else {}
        return {"predictions": np.array(self._labels)[winners(scores)], **chances}

    def write(self, file: TextIO, progress: Progress) -> None:
        names = [f"probability_{label}" for label in self._labels] * self._is_logistic
        file.write(",".join(map(cell_of, [_HEADING, *names])) + "\n")
        cells = np.array([cell_of(label) for label in self._labels], object)
        for span in spans(self._scores.rows, self._length):
            scores = self._scores[span]
            numbers = np.exp(log_probabilities(scores)) if self._is_logistic else scores
            columns: list[Any] = [cells[winners(scores)]] if self._labels else []
            if self._is_logistic or not self._labels:
                columns += [map(repr, column) for column in numbers.T.tolist()]
            file.write("\n".join([*map(",".join, zip(*columns, strict=True)), ""]))
            progress.show(span.stop / self._scores.rows, "writing")
