"""What the two classification experiments share: their data, and error rates epoch by epoch."""

import contextlib
import dataclasses
import json
import math
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.errors import InputError
from pcdm_ooc.experiments.curves import ConvergenceCurve
from pcdm_ooc.experiments.report import literal
from pcdm_ooc.experiments.study import Study
from pcdm_ooc.experiments.synthetic import CorpusShape, classification_problem
from pcdm_ooc.formats.importing import import_file
from pcdm_ooc.machine.files import replace_text
from pcdm_ooc.machine.threads import ThreadPool
from pcdm_ooc.matrices.pieces import Piece, joined
from pcdm_ooc.quantities import parse_count
from pcdm_ooc.storage.blocks import Block, BlockReader
from pcdm_ooc.storage.labels import read_classes
from pcdm_ooc.storage.manifest import MANIFEST, TARGETS
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.rows import Rows

_FEWEST_ROWS, _ROWS_A_TEST_ROW = 100, 10


class Examples:
    """A problem's rows, lined up with the training data's features and classes."""

    def __init__(self, problem: Problem, train: Problem, classes: list[float]) -> None:
        self.problem, self._shift = problem, _index_base(train) - _index_base(problem)
        with ThreadPool(1) as thread_pool:
            self._reader = BlockReader(problem, thread_pool)
        labels = problem.arrays[TARGETS].read(slice(0, problem.rows))
        if not (is_known := np.isin(labels, classes)).all():
            raise InputError(
                f"--test has the label {labels[is_known.argmin()]:g}, but --train has only "
                f"{classes[0]:g} and {classes[1]:g}"
            )
        self._is_positive = labels == classes[1]

    def error_rate(self, x: Piece) -> float:
        """A score of zero stands for the smaller label."""
        numbers, minus_scores = x[0] + self._shift, np.zeros(self.problem.rows)

        def subtract(block: Block) -> None:
            in_block = slice(*np.searchsorted(numbers, [block.span.start, block.span.stop]))
            chosen = numbers[in_block] - block.first
            block.columns.subtract(chosen, x[1][in_block], minus_scores, False)

        list(self._reader.sweep(subtract))
        return float(np.mean((minus_scores < 0) != self._is_positive))


def _index_base(problem: Problem) -> int:
    return problem.manifest.origin.get("index_base", 1) if problem.manifest else 1


@dataclasses.dataclass(frozen=True)
class Data:
    train: Examples
    test: Examples | None
    is_generated: bool
    description: str

    def curve(
        self, study: Study, name: str, tau: int, options: Mapping[str, object]
    ) -> ConvergenceCurve:
        """Solve, scoring x at every row of the log. The scoring is not timed."""
        name, options = f"{name}tau-{tau}", {**options, **study.processors(tau)}
        path = Path(f"{study.run_folder(name, options)}-errors.json")
        errors = json.loads(path.read_bytes()) if path.exists() else {}

        def score(checkpoint: Checkpoint) -> None:
            x = joined(checkpoint.users_x())
            rates = [
                examples.error_rate(x) if examples else None for examples in (self.train, self.test)
            ]
            errors[str(checkpoint.updates)] = rates
            replace_text(path, json.dumps(errors))

        log = study.solve(self.train.problem, name, options, score).history
        rates = np.array([errors.get(str(n), [math.nan] * 2) for n in log["updates"]], float)
        measures = {name: log[name] for name in ("objective", "duality_gap")}
        measures |= {"train_error": rates[:, 0], "test_error": rates[:, 1]}
        return ConvergenceCurve.of(tau, study.is_measured(tau), log, **measures)


@contextlib.contextmanager
def claimed_with_data(
    study: Study,
    experiment: str,
    shape: CorpusShape,
    train: str | None,
    test: str | None,
    rows: object,
) -> Iterator[Data]:
    """The user's files, or else generated data of that shape, or of so many rows."""
    if train is None and test is not None:
        raise InputError("--test needs --train")
    if train is not None and rows is not None:
        raise InputError("--rows is for generated data, so not for use with --train")
    if rows is not None:
        shape = shape.with_rows(parse_count("rows", rows, least=_FEWEST_ROWS))
    source = {"train": _identity(train), "rows": None if train else shape.rows}
    with study.claimed({"experiment": experiment, **source, "test": _identity(test)}):
        if train is None:
            study.say("no --train, so the data is generated: its figures are not the paper's")
            sizes = {"train": shape.rows, "test": shape.rows // _ROWS_A_TEST_ROW}
            problems = [
                classification_problem(
                    study.folder / f"{name}-{experiment}-{count}", shape, count, seed
                )
                for seed, (name, count) in enumerate(sizes.items())
            ]
        else:
            problems = [_imported(study, file) for file in (train, test) if file is not None]
        first = problems[0]
        first.require_targets()
        if len(classes := read_classes(Rows.of(first))) != 2:
            raise InputError(f"this experiment needs two classes, but {train} has {len(classes)}")
        examples, *others = (Examples(problem, first, classes) for problem in problems)
        origin = literal(Path(train).name) if train else "**Generated data**, not the paper's"
        tested = f"{problems[1].rows:,} test examples" if others else "no test examples"
        description = (
            f"{origin}: {first.rows:,} examples, {first.cols:,} features and {first.nnz:,} "
            f"nonzeros, with {tested}."
        )
        yield Data(examples, next(iter(others), None), train is None, description)


def _identity(file: str | None) -> str | None:
    if file is None:
        return None
    path = Path(file)
    if path.is_dir():
        return Problem.open(path).identity
    status = path.stat()
    return f"{path.name}, {status.st_size} bytes, changed at {status.st_mtime_ns}"


def _imported(study: Study, file: str) -> Problem:
    mark = zlib.crc32(ascii(_identity(file)).encode())
    folder = Path(file) if Path(file).is_dir() else study.folder / f"imported-{mark:08x}"
    if (folder / MANIFEST).exists():
        return Problem.open(folder)
    return import_file(file, folder, quiet=study.quiet)
