"""Turn scores into predictions in the user's labels, as arrays or as a CSV file."""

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
from pcdm_ooc.formats.spreadsheets import cell_of
from pcdm_ooc.machine.files import make_folder, written_aside
from pcdm_ooc.machine.threads import ThreadPool, spans
from pcdm_ooc.progress import Progress
from pcdm_ooc.results.quality import ScoredRows, winners
from pcdm_ooc.storage.manifest import MANIFEST

_HEADING, _PROBABILITY = "prediction", "probability_"
_LONGEST_HEADING = 1 << 20


class Predictions:
    """The predictions of one run's model for each row."""

    def __init__(self, saved: Checkpoint, recipe: Recipe) -> None:
        self._loss = saved.options.loss_class
        self._labels = list(map(recipe.label_of, saved.classes or []))
        self._targets = [] if saved.classes else recipe.target_names(saved.outputs)
        names = [_HEADING]
        if len(self._targets) > 1:
            names = [f"{_HEADING}_{name}" for name in self._targets]
        elif self._loss.is_log_likelihood:
            names += [f"{_PROBABILITY}{label}" for label in self._labels]
        self._heading, self._width = ",".join(map(cell_of, names)) + "\n", len(names)

    def _numbers(self, scores: np.ndarray) -> np.ndarray:
        """Return the classes' probabilities, if the loss gives any, or the targets' predictions."""
        if self._loss.is_log_likelihood:
            return np.exp(self._loss.log_probabilities(scores))
        with np.errstate(over="ignore"):
            numbers = self._loss.predictions(scores)[:, : len(self._targets)]
        if not np.isfinite(numbers).all():
            raise InputError("a prediction overflows: the data holds huge values")
        return numbers

    def arrays(self, scored: ScoredRows) -> dict[str, np.ndarray]:
        """Return all the predictions, and any probabilities."""
        numbers = self._numbers(scores := scored.read())
        if not self._labels:
            return {"predictions": numbers if self._targets[1:] else numbers[:, 0]}
        chances = {"probabilities": numbers} if self._loss.is_log_likelihood else {}
        return {"predictions": np.array(self._labels)[winners(scores)], **chances}

    @contextlib.contextmanager
    def writing(self, path: Path, inputs: Iterable[Any], force: bool) -> Iterator[BinaryIO]:
        """Open the file for `write`, unless that would replace an input or a file of the user's."""
        if path.exists() and any(_reads(given, path) for given in inputs):
            raise InputError(f"{path} is part of the input: give --out another name")
        if path.exists() and not (path.is_file() and (force or self._holds_predictions(path))):
            raise InputError(f"{path} exists: give another name, or --force to replace a file")
        with (
            make_folder(path.parent),
            written_aside(path) as aside,
            open(aside, "wb") as file,
        ):
            yield file

    def _holds_predictions(self, path: Path) -> bool:
        """Whether its heading is this model's, or that of any model with one target."""
        with open(path, encoding="utf-8", errors="replace", newline="") as file:
            heading = file.readline(_LONGEST_HEADING)
        if heading == self._heading or not heading.startswith(_HEADING):
            return heading == self._heading
        first, *others = next(csv.reader([heading.removesuffix("\n").replace("\r", "?")]))
        return first == _HEADING and all(name.startswith(_PROBABILITY) for name in others)

    def write(
        self, file: BinaryIO, scored: ScoredRows, thread_pool: ThreadPool, progress: Progress
    ) -> None:
        """Write a line for each of the data's rows. One that was dropped gets empty cells."""
        file.write(_encoded(self._heading))
        left_out, slabs = scored.rows.read_left_out(), scored.slabs()
        before = left_out - np.arange(len(left_out))  # how many rows were kept before each

        def text_of(span: slice) -> Any:
            stop = span.stop + (span.stop == scored.rows.count)
            gaps = before[slice(*before.searchsorted([span.start, stop]))] - span.start
            return self._text(scored.read(span), gaps)

        for batch in spans(len(slabs), thread_pool.size):
            file.writelines(thread_pool.map(text_of, slabs[batch]))
            progress.show(batch.stop / len(slabs), "writing")

    def _text(self, scores: np.ndarray, gaps: np.ndarray) -> Any:
        """Return the bytes of these rows' lines, with a blank one before each row in `gaps`."""
        import pyarrow as pa  # slow to import
        from pyarrow import compute

        columns = [pa.array(c).cast("string").cast("binary") for c in self._numbers(scores).T]
        if self._labels:
            cells = pa.array([_encoded(cell_of(label)) for label in self._labels])
            columns.insert(0, cells.take(winners(scores)))
        lines = compute.binary_join_element_wise(*columns, b",")
        if len(gaps):
            lines = pa.concat_arrays([lines, pa.array([b",".join([b'""'] * self._width)])])
            lines = lines.take(np.insert(np.arange(len(scores)), gaps, len(scores)))
        lines = pa.concat_arrays([lines, pa.array([b""])])
        whole = pa.ListArray.from_arrays([0, len(lines)], lines)
        return compute.binary_join(whole, b"\n")[0].as_buffer()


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
