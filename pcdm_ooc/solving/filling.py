"""The problem that each fit of a run solves, where means fill a table's missing values."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.machine.scratch import scratch_folder
from pcdm_ooc.machine.threads import Heartbeat
from pcdm_ooc.storage.gaps import Gaps
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.rows import Rows
from pcdm_ooc.storage.writer import new_problem

_IN_A_RUN = ".pcdm-refilled"


class Filling:
    """Each fit's gaps hold the means of the rows that it trains on, under their weights."""

    def __init__(
        self, problem: Problem, start: Checkpoint, run: Path | None, is_distributed: bool
    ) -> None:
        self._problem, self._start, self._run = problem, start, run
        self._is_distributed = is_distributed
        stored = Recipe.of(problem).means if Rows.of(problem).has_gaps else None
        self.has_gaps = stored is not None
        self._stored = np.empty(0) if stored is None else stored
        self._gaps = Gaps(problem, self._stored)
        self.run_means = start.recipe.means if self.has_gaps and start.recipe else None
        """Those of the fit to all the rows, or None if there are no gaps to fill."""

    def means_under(self, weights: np.ndarray | None, heartbeat: Heartbeat) -> np.ndarray | None:
        """Return the means for the fit that has these weights. Those of classes do not count."""
        if not self.has_gaps or weights is None or weights is self._start.weights.sample_weights:
            return self.run_means
        if self._start.balances_each_fold(Rows.of(self._problem)):
            weights = self._start.rows_of(self._problem).read().weights * (weights > 0)
        if self._start.class_factors:
            weights = weights / self._start.factors_of(self._problem.read_targets()[:, 0])
        return self._gaps.means(weights, heartbeat)

    @contextlib.contextmanager
    def filled(self, means: np.ndarray, heartbeat: Heartbeat) -> Iterator[Problem]:
        """Yield the problem with those means in its gaps. Its pages are let go with it."""
        if np.array_equal(means, self._stored):
            yield Problem.open(self._problem.path) if self._problem.path else self._problem
            return
        with self._folder() as folder:
            with new_problem(Path(folder)) as writer:
                fields = self._gaps.write_refilled(means, writer, heartbeat)
                writer.finish(**fields, origin={"kind": "derived", "name": "refilled"})
            yield Problem.open(folder)

    @contextlib.contextmanager
    def _folder(self) -> Iterator[str | Path]:
        """Yield a place for one copy. In a run, the next start removes what a kill left there."""
        source = self._problem.path
        is_shared = self._is_distributed and source and os.access(source, os.W_OK)
        home = source if is_shared else scratch_folder(self._run)  # every rank can read the source
        if home is None or home != self._run:
            with tempfile.TemporaryDirectory(prefix=".pcdm-", dir=home) as folder:
                yield folder
            return
        shutil.rmtree(home / _IN_A_RUN, ignore_errors=True)
        try:
            yield home / _IN_A_RUN
        finally:
            shutil.rmtree(home / _IN_A_RUN, ignore_errors=True)
