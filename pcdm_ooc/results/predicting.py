"""A run's model applied to new rows: predictions in the user's labels, and how good they are."""

import contextlib
import csv
import math
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.incoming import Incoming, is_place, requesting
from pcdm_ooc.formats.layout import Layout
from pcdm_ooc.formats.spreadsheets import cell_of
from pcdm_ooc.formats.weights import read_offset
from pcdm_ooc.machine.files import Place, make_folder, written_aside
from pcdm_ooc.machine.resources import thread_count, usable_memory
from pcdm_ooc.machine.scratch import scratch_folder
from pcdm_ooc.machine.threads import ThreadPool, spans
from pcdm_ooc.objectives.registry import MEASURES
from pcdm_ooc.progress import Progress
from pcdm_ooc.results.published import opened_model
from pcdm_ooc.results.quality import RANKINGS, measured, row_measures, winners
from pcdm_ooc.results.scoring import Scores
from pcdm_ooc.results.truth import Truth, truth_of_file, truth_of_problem
from pcdm_ooc.storage.manifest import ARRAYS, MANIFEST, OFFSET
from pcdm_ooc.storage.problem import Problem, opened

_FACTS = "rows_left_out", "unseen_levels", "flipped_variants"
_FILE = re.compile(r"/|\.(txt|[ct]sv|npy)$")
_NO_ROWS = np.empty(0, np.int64)
_HEADING = "prediction"
_SCORES_A_PIECE = 1 << 17
_BYTES_TO_RANK = 200  # for each row, with room to spare
_REPORTED = {"mse": "mean_squared_error", "mae": "mean_absolute_error"}


def predict(
    run: Place,
    data: Any,
    out: Place | None = None,
    *,
    lam: float | str | None = None,
    target: Place | None = None,
    event: Place | None = None,
    offset: Any = None,
    key: str | None = None,
    transpose: bool = False,
    decimal: str | None = None,
    header: str | bool | None = None,
    missing: str | None = None,
    covariates: Place | None = None,
    force: bool = False,
    threads: int | str | None = None,
    quiet: bool = False,
) -> dict[str, Any]:
    """Apply a run's model to other rows, and measure how well it predicts their targets.

    Parameters
    ----------
    run : path
        The folder that was given to `solve` or `path` as `out`.
    data : Problem, path, list of path, or frame
        A problem, its folder, a frame, or anything that `import_file` reads. A file is read as a
        stream, and its columns are lined up with those of the training data, and encoded alike.
    out : path, optional
        A CSV file for the predictions. Without it, they are returned.
    lam : float, optional
        Which model of a path to apply. The default is the one that the run chose.
    target : str or path, optional
        Where the targets are: a column or an array of the file, or another file that holds a
        vector. A LIBSVM file has its own.
    event : str or path, optional
        For survival data: where the events are, given as `target` is.
    offset : path or array-like, optional
        These rows' offsets, which a run that had offsets needs, or the name of their column.
    key : str, optional
        Which matrix to read, where the file has several.
    transpose : bool, default=False
        Whether the file has a column, rather than a row, for each example. Not for LIBSVM.
    decimal : {"point", "comma"}, optional
        The decimal mark of a table, needed only where a cell such as 1,500 is ambiguous.
    header : {"auto", "yes", "no"}, default="auto"
        Whether the first row of a text table names its columns.
    missing : {"error", "zero", "mean", "drop-rows"}, optional
        What becomes of a table's missing values. The default is what the training data had.
    covariates : path, optional
        For PLINK: these people's covariates, if the training data had any.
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
        the measures that suit the loss, of "accuracy", "errors", "auc", "deviance",
        "mean_squared_error", "mean_absolute_error" and "concordance". Without `out`, also the
        arrays "predictions" and, for the logistic and multinomial losses, "probabilities".
        Any "unseen_levels" counts, for each column, the rows whose level counted as zero. Any
        "rows_left_out" have empty lines in `out`; the arrays lack them, and "left_out" lists them.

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
    data: Any,
    out: Place | None = None,
    *,
    lam: float | str | None = None,
    offset: Any = None,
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
        scores, facts, left_out = Scores(model.fits, layout, folder), {}, _NO_ROWS
        data = data[0] if isinstance(data, list) and len(data) == 1 else data
        if _is_problem(data):
            if given := [name for name, value in reading.items() if value]:
                raise InputError(f"--{given[0]} is for files, not for a problem's folder")
            own = (problem := opened(data)).read_companion(OFFSET)
            _require_offset(saved, run, offset is not None or own is not None)
            scores.add_problem(problem, thread_pool, progress)
            truth = truth_of_problem(problem, layout)
        else:
            temporary = tempfile.TemporaryDirectory(".pcdm", dir=scratch_folder(folder))
            scratch = Path(stack.enter_context(temporary))
            transpose = reading.pop("transpose", False)
            if isinstance(offset, str) and not (os.path.exists(offset) or _FILE.search(offset)):
                reading["offset"], offset = offset, None
            is_named = "offset" in reading or (layout.encoding or {}).get("offset")
            _require_offset(saved, run, offset is not None or is_named)
            request = stack.enter_context(
                requesting(data, thread_pool, scratch, progress, **reading)
            )
            request.needed_columns = scores.needed_columns
            scores.add_file(incoming := Incoming(request, transpose, layout), progress)
            truth = truth_of_file(incoming, request, layout)
            facts = {n: v for n, v in request.account.facts.items() if n in _FACTS}
            left_out = _NO_ROWS if incoming.matrix.left_out is None else incoming.matrix.left_out
            pieces = list(request.offsets.numbers("an offset"))
            own = np.concatenate(pieces) if pieces else None
        if offset is not None:
            whole = read_offset(offset, scores.rows + len(left_out), saved.outputs)
            own = np.delete(whole, left_out, axis=0)
        _require_offset(saved, run, own is not None)
        if own is not None:
            scores.add_offset(own)
        if truth:
            truth.require_like(saved, layout)
        if not (truth or file or keeps_arrays):
            name = data if is_place(data) else "the data"
            raise InputError(f"{name} has no targets to compare with: give --out FILE, or --target")
        predictor = _Predictor(saved, layout, scores)
        lam = model.lam if saved.options.has_lam else None
        report: dict[str, Any] = {"rows": scores.rows, "lam": lam}
        report |= predictor.quality(truth, progress) if truth else {}
        if file:
            predictor.write(file, progress, left_out)
        report |= facts | ({"left_out": left_out} if keeps_arrays and len(left_out) else {})
        return report | {"out": out and str(out)} | (predictor.arrays() if keeps_arrays else {})


def _is_problem(data: Any) -> bool:
    """Or the folder of one, even if it is incomplete."""
    if not is_place(data):
        is_source = isinstance(data, list | tuple) or hasattr(type(data), "columns")
        return isinstance(data, Problem) or not is_source
    return any(Path(data, name).exists() for name in (MANIFEST, *ARRAYS))


def _require_offset(saved: Checkpoint, run: Place, is_there: object) -> None:
    if saved.weights.offset is not None and not is_there:
        raise InputError(f"{run} was fitted with --offset, so these rows need theirs too")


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
        heading = file.readline(1 << 20)
    is_several = b"," in heading and all(
        cell.startswith("prediction_") for cell in next(csv.reader([heading.decode("latin-1")]))
    )
    return is_several or heading.startswith((b"prediction\n", b"prediction,probability_"))


class _Predictor:
    def __init__(self, saved: Checkpoint, layout: Layout, scores: Scores) -> None:
        self._scores, self._classes, self._loss = scores, saved.classes, saved.options.loss_class
        self._labels = list(map(layout.label_of, saved.classes or []))
        self._targets = [] if saved.classes else layout.target_names(saved.outputs)
        self._length = max(_SCORES_A_PIECE // max(len(self._labels), saved.outputs), 1)

    def _measures(self) -> list[str]:
        """Those of the loss that tell something of their own."""
        names = set(self._loss.measures)
        if self._labels:
            names -= {"mse", "mae"} | ({"auc"} if len(self._labels) > 2 else set())
        elif self._loss.measures[0] != "deviance":
            names.remove("deviance")
        if _BYTES_TO_RANK * self._scores.rows > usable_memory():
            names -= {*RANKINGS, *["deviance"] * self._loss.is_survival}
        return [name for name in MEASURES if name in names]

    def quality(self, truth: Truth, progress: Progress) -> dict[str, Any]:
        rows, names, first, strangers = self._scores.rows, self._measures(), 0, 0
        at_once = [name for name in names if name in RANKINGS or self._loss.is_survival]
        totals, found = {name: 0.0 for name in names if name not in at_once}, {}
        if at_once:
            seen = truth.whole(self._classes)
            found = {name: measured(name, self._loss, self._scores[:], seen) for name in at_once}
        for piece in [seen.targets] if at_once else truth.pieces:
            for span in spans(len(piece), self._length):
                own = self._scores[first + span.start : first + span.stop], piece[span]
                for name in totals:
                    totals[name] += float(row_measures(name, self._loss, *own, self._classes).sum())
            strangers += (
                int(np.isin(piece, self._classes, invert=True).sum()) if self._classes else 0
            )
            first += len(piece)
        if strangers:
            progress.warn(
                f"warning: {strangers:,} of the {rows:,} rows have labels that the training data "
                "lacks, and count as wrong"
            )
        report: dict[str, Any] = {}
        if (errors := totals.pop("error", None)) is not None:
            report = {"accuracy": (rows - errors) / rows, "errors": int(errors)}
        for name, total in totals.items():
            report[_REPORTED.get(name, name)] = total / rows if math.isfinite(total) else None
        return report | found

    def _numbers(self, scores: np.ndarray) -> np.ndarray:
        """The probabilities of the classes, if the loss gives any; or the targets' predictions."""
        if self._loss.is_log_likelihood:
            return np.exp(self._loss.log_probabilities(scores))
        with np.errstate(over="ignore"):
            numbers = self._loss.predictions(scores)[:, : len(self._targets)]
        if not np.isfinite(numbers).all():
            raise InputError("a prediction overflows: the data holds huge values")
        return numbers

    def arrays(self) -> dict[str, np.ndarray]:
        numbers = self._numbers(scores := self._scores[:])
        if not self._labels:
            return {"predictions": numbers if self._targets[1:] else numbers[:, 0]}
        chances = {"probabilities": numbers} if self._loss.is_log_likelihood else {}
        return {"predictions": np.array(self._labels)[winners(scores)], **chances}

    def write(self, file: TextIO, progress: Progress, left_out: np.ndarray) -> None:
        """A row that was `left_out` gets empty cells, so that the lines pair with the file's."""
        names = [f"probability_{label}" for label in self._labels] * self._loss.is_log_likelihood
        several = [f"{_HEADING}_{name}" for name in self._targets] if self._targets[1:] else None
        file.write(",".join(map(cell_of, several or [_HEADING, *names])) + "\n")
        cells = np.array([cell_of(label) for label in self._labels], object)
        blank = ",".join(['""'] * len(several or [_HEADING, *names]))
        before = left_out - np.arange(len(left_out))  # how many rows were kept before each
        for span in spans(self._scores.rows, self._length):
            scores = self._scores[span]
            columns: list[Any] = [cells[winners(scores)]] if self._labels else []
            columns += [map(repr, column) for column in self._numbers(scores).T.tolist()]
            lines = np.array([*map(",".join, zip(*columns, strict=True))], object)
            stop = span.stop + (span.stop == self._scores.rows)
            gaps = before[slice(*before.searchsorted([span.start, stop]))] - span.start
            file.write("\n".join([*np.insert(lines, gaps, blank), ""]))
            progress.show(span.stop / self._scores.rows, "writing")
