"""A classifier with an L2 penalty, through its dual: a coordinate for each example.

The dual's rows are the features, weighted by the reciprocals of their penalties, and its slopes are
minus the user's solution w. The intercept is one more feature, of ones. A free feature, which has
no penalty, would be a constraint on the dual. It is instead tied to an anchor, which is moved to
its value again and again: the method of multipliers. Its strain is the constraint's violation.
"""

import contextlib
import dataclasses
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pcdm_ooc.errors import InputError, ResourceError
from pcdm_ooc.machine.team import Pulse
from pcdm_ooc.methods.base import Method
from pcdm_ooc.methods.choice import Sizes, choose
from pcdm_ooc.methods.pieces import nonzeros_of
from pcdm_ooc.methods.shrinking import Shrinking
from pcdm_ooc.methods.subproblems.extrapolation import slopes_of
from pcdm_ooc.methods.workspace import Workspace
from pcdm_ooc.objectives.centring import standard_scales
from pcdm_ooc.objectives.duals import dual_penalty
from pcdm_ooc.objectives.losses import CLASSIFIERS, SQUARE, Quadratic, Weighted, smoothness
from pcdm_ooc.objectives.penalties import Penalty
from pcdm_ooc.objectives.products import correlate, dot
from pcdm_ooc.runs.checkpoint import Checkpoint
from pcdm_ooc.runs.formulations.primal import Means, Primal, source_reader
from pcdm_ooc.runs.history import Row
from pcdm_ooc.runs.options import Options
from pcdm_ooc.storage import rearranging
from pcdm_ooc.storage.blocks import BlockReader
from pcdm_ooc.storage.derived import derived, find_derived
from pcdm_ooc.storage.manifest import DATA
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.writer import ProblemWriter

TRANSPOSED = "transposed"
_SAMPLES, _ENTRIES_A_SAMPLE = 16, 1 << 10
_MOST_DUAL_CONDITION = 4.0
_SLACK = 0.1  # a free feature adds so much to an example's curvature, against all the others


class Dual(Primal):
    is_dual = True

    def __init__(self, problem: Problem, start: Checkpoint) -> None:
        super().__init__(problem, start)
        self.blocks, self.may_fit_exactly = problem.rows, False
        self._loss: Quadratic = SQUARE
        self._free = np.empty(0, np.int64)

    @property
    def sizes(self) -> Sizes:
        sizes, has_ones = _dual_sizes(self._problem), bool(self._options.intercept)
        return sizes._replace(
            matrix_bytes=sizes.matrix_bytes + has_ones * self._problem.entry_bytes * self.blocks,
            held_bytes=sizes.held_bytes + self._given_bytes() + 48 * has_ones * self._problem.cols,
        )

    @contextlib.contextmanager
    def opened(self, means: Means) -> Iterator[Problem]:
        source, options, with_ones = self._problem, self._options, bool(self._options.intercept)
        self._read_classes(means)
        if with_ones or options.standardize or self._weights.penalty_weights is not None:
            self._weigh_features(*self._moments(means))
        if source.path is None:
            yield rearranging.transposed_in_memory(source, with_ones)
            return

        def write(writer: ProblemWriter) -> dict[str, Any]:
            means.say(f"transposing into {writer.folder}, for later runs too")
            reader, spare = source_reader(source, means)
            return rearranging.write_transposed(reader, writer, spare, means.pulse, with_ones)

        name = TRANSPOSED + "-with-ones" * with_ones
        with derived(source, name, means.run, write, means.pulse) as problem:
            yield problem

    def _weigh_features(self, means: np.ndarray, variances: np.ndarray) -> None:
        given = self._weights.penalty_weights
        penalties, squares = np.ones(len(means)) if given is None else given, variances + means**2
        if self._options.standardize:
            penalties = penalties * standard_scales(means, variances) ** 2
        if self._options.intercept:
            penalties, squares = np.append(penalties, 0.0), np.append(squares, 1.0)
        self._free = np.flatnonzero(penalties == 0)
        self._loss = Weighted(np.where(penalties > 0, 1 / penalties, 0.0))
        self._curvature = dot(self._loss.weights, squares)
        self._units = np.where(squares > 0, squares, 1.0)[self._free] ** -0.5
        """How much of each free feature changes a typical score by 1."""

    def workspace(
        self, reader: BlockReader, label: float | None, weights: np.ndarray | None, pulse: Pulse
    ) -> Workspace:
        self._examples = self._signs(label, weights, pulse)
        self._total_weight = self.blocks if weights is None else weights.sum()
        return Workspace(reader, self._loss, pulse)

    def penalty(self, lam: float) -> Penalty:
        return dual_penalty(self._options.loss, self._examples, lam)

    def has_gap(self, method: Method) -> bool:
        return not len(self._free)

    def begin(self, workspace: Workspace, start: Checkpoint) -> None:
        self._solution, self._intercept = start.solution, start.intercept
        if not len(self._free):
            return
        assert isinstance(self._loss, Weighted) and start.lam
        # Under a heavy penalty the strains are tiny, and the anchors must still get somewhere.
        give = max(_SLACK * self._curvature, start.lam / self._total_weight)
        self._gives = self._loss.weights[self._free] = give * self._units**2
        w = np.zeros(self._problem.cols + 1)
        w[-1] = start.intercept
        for numbers, values in start.solution():
            w[numbers] = values
        self._anchor(workspace, w[self._free])

    def _anchor(self, workspace: Workspace, anchors: np.ndarray) -> None:
        self._anchors = anchors
        workspace.move_targets(self._free, -anchors / self._gives)

    def _strains(self, workspace: Workspace) -> tuple[np.ndarray, np.ndarray, float]:
        """The free features' values, their strains, and what those could hide of the gap."""
        w = -workspace.residual[self._free] * self._gives
        strains = (w - self._anchors) / self._gives
        return w, strains, dot(np.abs(strains), np.abs(w) + self._units)

    def advance(self, method: Method, epoch_end: int, limit: float) -> None:
        if len(self._free):
            w, _, hidden = self._strains(method.workspace)
            if method.gap is None or method.gap <= hidden:
                self._anchor(method.workspace, w)
                method.gap = None
        method.advance(epoch_end, limit)

    def in_users_units(self, row: Row, workspace: Workspace, lam: float) -> Row:
        """Its objective is minus the dual value, so that the gap less it is F."""
        objective, gap = row.objective, row.duality_gap
        if len(self._free):
            w, strains, hidden = self._strains(workspace)
            objective += hidden - dot(w, w / (2 * self._gives) - strains)
            gap += hidden
        return row._replace(objective=lam * objective, duality_gap=lam * gap)

    def logged(self, row: Row, workspace: Workspace) -> Row:
        nonzeros = self._take_solution(workspace)
        return row._replace(objective=row.duality_gap - row.objective, nonzeros=nonzeros)

    def _take_solution(self, workspace: Workspace) -> int:
        """Keep a copy, for a stop that falls while the residual is being built afresh."""
        slopes = slopes_of(self._loss, workspace.residual)
        indices, values = nonzeros_of(slopes[: self._problem.cols])
        piece = indices, -values
        self._solution = lambda: [piece]
        self._intercept = 0.0 - float(slopes[-1]) if self._options.intercept else 0.0
        return len(indices)

    def with_solution(self, checkpoint: Checkpoint, workspace: Workspace) -> Checkpoint:
        if workspace.is_consistent:
            self._take_solution(workspace)
        return dataclasses.replace(checkpoint, solution=self._solution, intercept=self._intercept)

    def scores(self, workspace: Workspace) -> np.ndarray:
        slopes, pulls = workspace.slopes(), np.empty(self.blocks)
        list(workspace.sweep(lambda block: correlate(block.columns, slopes, pulls[block.span])))
        return -pulls


def _dual_sizes(problem: Problem) -> Sizes:
    matrix_bytes = problem.entry_bytes * problem.nnz + 8 * problem.rows
    held_bytes = 32 * problem.cols  # the residual, and its copy
    return Sizes(problem.cols, problem.rows, problem.nnz, matrix_bytes, held_bytes)


def prefers_dual(problem: Problem, options: Options, lam: float | None, run: Path | None) -> bool:
    """A smooth classifier is faster so, while the penalty is strong."""
    is_plain_l2 = options.penalty == "l2" and options.lower is None and options.upper is None
    if not options.is_plain or options.init:
        return False
    if not (lam and is_plain_l2 and options.loss in CLASSIFIERS and options.method_asked == "auto"):
        return False
    condition = smoothness(options.loss) * _mean_square(problem) * problem.nnz / problem.rows / lam
    if not condition <= _MOST_DUAL_CONDITION:
        return False
    is_short_of_disk = problem.path and shutil.disk_usage(problem.path).free < 4 * problem.nbytes
    if is_short_of_disk and not find_derived(problem, TRANSPOSED, run):
        return False
    try:
        return choose(_dual_sizes(problem), "auto", False, 1, options.memory).method is Shrinking
    except (InputError, ResourceError):
        return False


def _mean_square(problem: Problem) -> float:
    """Of a sample of the entries."""
    stride = max(problem.nnz // _SAMPLES, _ENTRIES_A_SAMPLE)
    windows = (
        slice(k, min(k + _ENTRIES_A_SAMPLE, problem.nnz)) for k in range(0, problem.nnz, stride)
    )
    sample = np.concatenate([np.empty(0), *map(problem.arrays[DATA].read, windows)])
    with np.errstate(all="ignore"):
        return float((sample * sample).sum() / max(len(sample), 1))
