"""The jobs that solve."""

import csv
import json
import shutil
from pathlib import Path
from typing import Any

import numpy as np

import pcdm_ooc
from benchmarks.confirm import confirm_with_scipy
from benchmarks.faults.answers import objectives
from benchmarks.faults.inputs import PROBLEM, Source
from benchmarks.faults.jobs import Job, command, names_in, require_same_bytes
from benchmarks.faults.lives import Life, Work
from benchmarks.promises import require, require_whole_log
from pcdm_ooc.checkpointing.checkpoint import open_checkpoint
from pcdm_ooc.checkpointing.history import HEADER, as_text
from pcdm_ooc.quantities import flag
from pcdm_ooc.results.folder import CHECKPOINT, LOG, PATH_MODELS, PATH_TABLE, RESULT, SOLUTION

_RUN = "runs/run"  # two new folders, whose names must both survive
_TOL, _VALIDATION_TOL = 1e-8, 2e-3
_SECONDS_BETWEEN_CHECKPOINTS = 0.002


class Fit(Job):
    """`solve`, or with `folds`, `path`. It must use the method `uses`, and make any `copy`."""

    def __init__(self, source: Source, uses: str, copy: str = "", **options: Any) -> None:
        self._source, self._method, self._copy = source, uses, copy
        self._options = options | {"checkpoint_every": _SECONDS_BETWEEN_CHECKPOINTS}
        self._verb = "path" if "folds" in options else "solve"

    def prepare(self, folder: Path) -> None:
        self._data, self._problem = self._source(folder), folder / PROBLEM
        if self._data:
            self._options.setdefault("tol", _TOL)
        self._flags: list[object] = []
        for name, value in self._options.items():
            if isinstance(value, np.ndarray):
                np.save(file := folder / f"{name}.npy", value)
                value = file
            self._flags += [flag(name)] if value is True else [flag(name), value]

    def begin(self, root: Path) -> None:
        root.mkdir()
        if self._copy:
            shutil.copytree(self._problem, root / PROBLEM)
        self._saved, self._logged = 0.0, ""

    def work(self, root: Path, threads: int, resumes: bool) -> Work:
        run, problem = root / _RUN, root / PROBLEM if self._copy else self._problem
        resumes = resumes and (run / CHECKPOINT).exists()
        if not problem.exists():
            return lambda: self._call_python(run, threads, resumes)
        words = ["resume", run] if resumes else [self._verb, problem, "--out", run, *self._flags]
        return command(*words, "--threads", threads)

    def _call_python(self, run: Path, threads: int, resumes: bool) -> int:
        assert self._data
        problem = pcdm_ooc.Problem.from_arrays(self._data.A, self._data.b)
        try:
            if resumes:
                pcdm_ooc.resume(run, problem=problem, threads=threads)
            else:
                getattr(pcdm_ooc, self._verb)(problem, run, threads=threads, **self._options)
        except pcdm_ooc.ResourceError as error:
            print(error)
            return 1
        return 0

    def has_problem_to_write(self, root: Path) -> bool:
        return bool(self._copy) and not any(root.glob(f"*/derived/{self._copy}*/problem.json"))

    def check_life(self, root: Path, life: Life) -> None:
        self._saved = life.saved or self._saved
        if not (root / _RUN / CHECKPOINT).exists():
            require(not self._saved, "a checkpoint was completed, and now there is none")
            return
        with open_checkpoint(root / _RUN / CHECKPOINT) as found:
            require(found.wall_seconds >= self._saved, "the last completed checkpoint is lost")
            require(
                as_text(found.history).startswith(self._logged), "saved rows of the log are lost"
            )
            self._logged = as_text(found.history[:-1])  # the last row may still get its gap

    def check_end(self, root: Path, reference: Path) -> None:
        run, undisturbed = root / _RUN, reference / _RUN
        differing = names_in(root) ^ names_in(reference)
        # A shifted copy only speeds the fit, so it is not made where there is no room for it.
        may_do_without = self.is_short_of_disk and self._copy == "shifted"
        if does_without := may_do_without and self.has_problem_to_write(root):
            differing -= {path for path in names_in(reference) if "derived" in Path(path).parts}
        require(not differing, f"{sorted(differing)} are missing or left over")
        result = json.loads((run / RESULT).read_text())
        require(result["status"] == "converged", f"it ended as {result['status']}")
        require(result["method"] == self._method, f"its method was {result['method']}")
        require_whole_log(run)
        is_kept = (run / LOG).read_text().startswith(HEADER + self._logged)
        require(is_kept, "the log lacks rows that were saved")
        if self._copy and not does_without:
            require(not self.has_problem_to_write(root), f"it made no {self._copy} copy")
            require_same_bytes(root / PROBLEM, reference / PROBLEM)
        if self._data is None:
            confirm_with_scipy(self._problem, run)
            return
        for name in (SOLUTION, PATH_MODELS) if self._verb == "path" else (SOLUTION,):
            found, wanted = (
                objectives(folder / name, self._data, self._options)
                for folder in (run, undisturbed)
            )
            _require_close(found, wanted, 2 * _TOL, f"the objective of {name}")
            if name == SOLUTION:
                _require_close(result["objective"], found[0], 2 * _TOL, "the reported objective")
        if self._verb == "path":
            found, wanted = map(_validation_errors, (run, undisturbed))
            _require_close(found, wanted, _VALIDATION_TOL, "the validation error")


def _validation_errors(run: Path) -> np.ndarray:
    with open(run / PATH_TABLE) as lines:
        rows = list(csv.DictReader(lines))
    return np.array([[row["validation_error"], row["standard_error"]] for row in rows], float)


def _require_close(found: Any, wanted: Any, share: float, what: str) -> None:
    is_close = np.shape(found) == np.shape(wanted) and np.allclose(found, wanted, share, 0.0)
    require(is_close and np.isfinite(found).all(), f"{what} is {found}, not {wanted}")
