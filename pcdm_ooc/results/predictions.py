"""Turn scores into predictions in the user's labels: as arrays, or as a CSV or Parquet file."""

import contextlib
import csv
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.formats.spreadsheets import cell_of, cells_of
from pcdm_ooc.formats.text import listed
from pcdm_ooc.machine.files import make_folder, written_aside
from pcdm_ooc.machine.threads import ThreadPool, spans
from pcdm_ooc.progress import Progress
from pcdm_ooc.results.baseline import Curves
from pcdm_ooc.results.quality import TIE, ScoredRows, winners
from pcdm_ooc.storage.manifest import MANIFEST

_HEADING, _PROBABILITY, _SURVIVAL = "prediction", "probability_", "survival_"
_LONGEST_HEADING = 1 << 20
_PARQUET, _OUR_MARK = (".parquet", ".pq"), {b"pcdm": b"predictions"}


def prediction_names(saved: Checkpoint, recipe: Recipe) -> list[str]:
    """Return the names of the columns that a run's model predicts."""
    loss = saved.options.loss_class
    if saved.classes:
        labels = map(recipe.label_of, saved.classes * loss.is_log_likelihood)
        return [_HEADING, *(f"{_PROBABILITY}{label}" for label in labels)]
    targets = recipe.target_names(saved.outputs)
    names = [f"{_HEADING}_{name}" for name in targets] if targets[1:] else [_HEADING]
    return names + [f"{_PROBABILITY}{name}" for name in targets if loss.is_multilabel]


class Predictions:
    """The predictions of one run's model for each row."""

    def __init__(self, saved: Checkpoint, recipe: Recipe, curves: Curves | None = None) -> None:
        """With a Cox model's `curves`, the probabilities are those of surviving to their times."""
        self._loss, self._names = saved.options.loss_class, prediction_names(saved, recipe)
        self._curves, self._has_strata = curves, recipe.has_strata
        for time in curves.times.tolist() if curves else ():
            self._names.append(f"{_SURVIVAL}{time}".removesuffix(".0"))
        self._labels = list(map(recipe.label_of, saved.classes or []))

    def _parts(self, scored: ScoredRows, span: slice) -> tuple[np.ndarray, np.ndarray | None]:
        """Return a table of predictions, with classes by their places, and any probabilities."""
        scores = scored.read(span)
        if self._curves:
            strata = scored.rows.read_strata(span) if self._has_strata else None
            return scores, self._curves.survival(scores, strata, span.start)
        if self._labels:
            logs = self._loss.log_probabilities(scores) if self._loss.is_log_likelihood else None
            return winners(scores)[:, None], None if logs is None else np.exp(logs)
        with np.errstate(over="ignore"):
            numbers = self._loss.predictions(scores)
        if not np.isfinite(numbers).all():
            raise InputError("a prediction overflows: the data holds huge values")
        return (
            ((scores > TIE).astype(np.int8), numbers)
            if self._loss.is_multilabel
            else (numbers, None)
        )

    def arrays(self, scored: ScoredRows) -> dict[str, np.ndarray]:
        """Return all the predictions, and any probabilities."""
        table, chances = self._parts(scored, slice(0, scored.rows.count))
        table = np.array(self._labels)[table] if self._labels else table
        arrays = {"predictions": table if table.shape[1] > 1 else table[:, 0]}
        name = "survival" if self._curves else "probabilities"
        return arrays | ({} if chances is None else {name: chances})

    @contextlib.contextmanager
    def writing(
        self, path: Path, inputs: Iterable[Any], force: bool, carried: list[str]
    ) -> Iterator[BinaryIO]:
        """Open the file for `write`, unless that would replace an input or a file of the user's."""
        if path.exists() and any(_reads(given, path) for given in inputs):
            raise InputError(f"{path} is part of the input: give --out another name")
        self._is_parquet = path.suffix.lower() in _PARQUET
        if path.exists() and not (
            path.is_file() and (force or self._holds_predictions(path, carried))
        ):
            raise InputError(f"{path} exists: give another name, or --force to replace a file")
        with make_folder(path.parent), written_aside(path) as aside, open(aside, "wb") as file:
            yield file

    def _holds_predictions(self, path: Path, carried: list[str]) -> bool:
        """Whether we marked it, or it has this heading, or that of any model with one target."""
        if self._is_parquet:
            from pyarrow import parquet  # slow to import

            with contextlib.suppress(ValueError, OSError):
                return bool(_OUR_MARK.items() <= (parquet.read_schema(path).metadata or {}).items())
            return False
        with open(path, encoding="utf-8", errors="replace", newline="") as file:
            heading = file.readline(_LONGEST_HEADING)
        if heading.casefold() == _heading_of([*carried, *self._names]).casefold():
            return True
        if not heading.startswith(_HEADING):
            return False
        first, *others = next(csv.reader([heading.removesuffix("\n").replace("\r", "?")]))
        return first == _HEADING and all(n.startswith((_PROBABILITY, _SURVIVAL)) for n in others)

    def write(
        self,
        file: BinaryIO,
        scored: ScoredRows,
        carried: Any,
        thread_pool: ThreadPool,
        progress: Progress,
    ) -> None:
        """Write each of the data's rows, after any `Carried` cells. A dropped one has no values."""
        import pyarrow as pa  # slow to import
        from pyarrow import parquet

        names = [*(carried.names if carried else ()), *self._names]
        if len(set(names)) < len(names):
            raise InputError(f"--carry cannot take {listed(self._names)}, which are the output's")
        left_out, slabs = scored.rows.read_left_out(), scored.slabs()
        before = left_out - np.arange(len(left_out))  # how many rows were kept before each
        firsts = [span.start + int(before.searchsorted(span.start)) for span in slabs]
        lengths = np.diff([*firsts, scored.rows.count + len(left_out)]).tolist()
        cells = carried.pieces(lengths) if carried else None

        def piece_of(task: tuple[slice, list[Any]]) -> Any:
            span, copied = task
            stop = span.stop + (span.stop == scored.rows.count)
            gaps = before[slice(*before.searchsorted([span.start, stop]))] - span.start
            columns = self._columns(*self._parts(scored, span), gaps)
            if self._is_parquet:
                return pa.table([*copied, *columns], names, metadata=_OUR_MARK)
            return _lines([*map(cells_of, copied)], columns)

        with contextlib.ExitStack() as stack:
            writer = None
            file.write(b"" if self._is_parquet else _encoded(_heading_of(names)))
            for batch in spans(len(slabs), thread_pool.size):
                tasks = [(span, next(cells).columns if cells else []) for span in slabs[batch]]
                for piece in thread_pool.map(piece_of, tasks):
                    if self._is_parquet:
                        writer = writer or stack.enter_context(
                            parquet.ParquetWriter(file, piece.schema)
                        )
                    (writer or file).write(piece)
                progress.show(batch.stop / len(slabs), "writing")

    def _columns(
        self, table: np.ndarray, chances: np.ndarray | None, gaps: np.ndarray
    ) -> list[Any]:
        """Return Arrow arrays, with a null before each row in `gaps`."""
        import pyarrow as pa  # slow to import

        columns = [
            pa.array(line) for part in (table, chances) if part is not None for line in part.T
        ]
        if self._labels:
            shown = self._labels if self._is_parquet else list(map(cell_of, self._labels))
            labels = [_encoded(label) if isinstance(label, str) else label for label in shown]
            columns[0] = pa.array(labels, pa.string() if isinstance(shown[0], str) else None).take(
                columns[0]
            )
        if not len(gaps):
            return columns
        places = np.insert(np.arange(len(table)), gaps, -1)
        return [column.take(pa.array(places, mask=places < 0)) for column in columns]


def _heading_of(names: list[str]) -> str:
    return ",".join(map(cell_of, names)) + "\n"


def _lines(copied: list[Any], predicted: list[Any]) -> Any:
    """Return the bytes of some CSV lines. A null is a pair of quotes, so no line is blank."""
    import pyarrow as pa  # slow to import
    from pyarrow import compute

    columns = [*copied, *(column.cast("string").fill_null('""') for column in predicted)]
    lines = pa.concat_arrays([compute.binary_join_element_wise(*columns, ","), pa.array([""])])
    whole = pa.ListArray.from_arrays([0, len(lines)], lines)
    return compute.binary_join(whole, "\n")[0].as_buffer()


def _encoded(text: str) -> bytes:
    return text.encode(errors="backslashreplace")


def _reads(given: Any, path: Path) -> bool:
    """Whether an argument of `predict` names that file, or a folder of parts that holds it."""
    if not isinstance(given, str | os.PathLike):
        return False
    if os.fspath(given) == "-":
        return os.path.samestat(os.fstat(0), path.stat())
    for place in os.fspath(given), os.fspath(given).rpartition(":")[0]:  # as in traits.txt:height
        if os.path.isfile(place) and path.samefile(place):
            return True
    is_folder = os.path.isdir(given) and not Path(given, MANIFEST).exists()
    return is_folder and path.resolve().is_relative_to(Path(given).resolve())
