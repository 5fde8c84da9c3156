"""A classifier with an L2 penalty, through its dual: a coordinate for each example.

The dual's rows are the features, weighted by the reciprocals of their penalties, and its slopes are
minus the user's solution w. The intercept is one more feature, of ones. A free feature, which has
no penalty, would be a constraint on the dual. It is instead tied to an anchor, which is moved to
its value again and again: the method of multipliers. Its strain is the constraint's violation.

A feature far larger than the others would make all examples look alike, and the sweeps crawl. Its
penalty barely holds it, so it gets an anchor too: the proximal point method.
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
from pcdm_ooc.methods.pieces import dense_from, nonzeros_of
from pcdm_ooc.methods.second_order.certificate import Proof
from pcdm_ooc.methods.second_order.task import Task
from pcdm_ooc.methods.shrinking import Shrinking
from pcdm_ooc.methods.subproblems.extrapolation import slopes_of
from pcdm_ooc.methods.workspace import Workspace
from pcdm_ooc.objectives.duals import dual_penalty
from pcdm_ooc.objectives.losses import (
    CLASSIFIERS,
    HINGE,
    SQUARE,
    Hinge,
    Quadratic,
    Weighted,
    smoothness,
)
from pcdm_ooc.objectives.penalties import Penalty
from pcdm_ooc.objectives.products import correlate, dot
from pcdm_ooc.runs.checkpoint import Checkpoint
from pcdm_ooc.runs.formulations.copies import Means, source_reader
from pcdm_ooc.runs.formulations.primal import Primal
from pcdm_ooc.runs.history import Row
from pcdm_ooc.runs.options import Options
from pcdm_ooc.storage import rearranging
from pcdm_ooc.storage.blocks import BlockReader
from pcdm_ooc.storage.derived import derived, find_derived
from pcdm_ooc.storage.manifest import DATA, INDPTR
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.shifts import moved_intercept
from pcdm_ooc.storage.writer import ProblemWriter

TRANSPOSED = "transposed"
_SAMPLES, _ENTRIES_A_SAMPLE = 16, 1 << 10
_MOST_DUAL_CONDITION = 4.0
_SLACK = 0.1  # a free feature adds so much to an example's curvature, against all the others
_TOWERING = 1e3  # a feature's mean square, against the square of a typical entry


class Dual(Primal):
    is_dual = True

    def __init__(self, problem: Problem, start: Checkpoint) -> None:
        super().__init__(problem, start)
        self.blocks = problem.rows
        self._loss: Quadratic = SQUARE
        self._anchored = np.empty(0, np.int64)

    @property
    def sizes(self) -> Sizes:
        sizes, has_ones = _dual_sizes(self._problem), bool(self._options.intercept)
        a_feature = 64 * (self._options.loss == HINGE)
        return sizes._replace(
            matrix_bytes=sizes.matrix_bytes + has_ones * self._problem.entry_bytes * self.blocks,
            held_bytes=sizes.held_bytes + self._given_bytes() + a_feature * self._problem.cols,
        )

    @contextlib.contextmanager
    def opened(self, means: Means) -> Iterator[Problem]:
        source, self._pulse = self._problem, means.pulse
        self._read_classes(means)
        self._reader, spare = source_reader(source, means)
        shifts = self._design.shifts if self._options.intercept else None
        if source.path is None:
            yield rearranging.transposed_in_memory(source, shifts)
            return

        def write(writer: ProblemWriter) -> dict[str, Any]:
            means.say(f"transposing into {writer.folder}, for later runs too")
            return rearranging.write_transposed(self._reader, writer, spare, means.pulse, shifts)

        kind = "" if shifts is None else "-shifted" if shifts.any() else "-with-ones"
        with derived(source, TRANSPOSED + kind, means.run, write, means.pulse) as problem:
            yield problem

    def _weigh_features(self, means: np.ndarray, variances: np.ndarray) -> None:
        source, (weights, scales, _) = self._problem, self._factors
        penalties = np.ones(source.cols) * weights * scales**2
        squares = variances + (means - self._design.shifts) ** 2
        loads = np.where(penalties > 0, squares / penalties, 0.0)
        lengths = np.diff(source.arrays[INDPTR].read(slice(0, source.cols + 1)))
        entries = (loads * source.rows / lengths)[loads > 0]
        is_anchored = penalties == 0
        if len(entries):
            is_anchored |= loads > _TOWERING * np.quantile(entries, 0.5, method="lower")
        self._curvature = float(loads[~is_anchored].sum())
        if self._options.intercept:
            penalties, squares = np.append(penalties, 0.0), np.append(squares, 1.0)
            is_anchored = np.append(is_anchored, True)
        self._anchored, self._loss = np.flatnonzero(is_anchored), SQUARE
        if len(self._anchored) or (penalties != 1).any():
            self._loss = Weighted(np.where(penalties > 0, 1 / penalties, 0.0))
        self._own_penalties = penalties[self._anchored]
        self._units = np.where(squares > 0, squares, 1.0)[self._anchored] ** -0.5
        """How much of each anchored feature changes a typical score by 1."""

    def workspace(
        self, reader: BlockReader, label: float | None, weights: np.ndarray | None, pulse: Pulse
    ) -> Workspace:
        self._factors = self._factors_for(self._reader, weights, pulse)
        if self._options.loss == HINGE:
            rows = weights if self._options.standardize else self._weights.sample_weights
            self._weigh_features(*self._moments(self._reader, rows, pulse))
        self._examples = self._signs(label, weights, pulse)
        self._total_weight = self.blocks if weights is None else weights.sum()
        return Workspace(reader, self._loss, pulse)

    def penalty(self, lam: float) -> Penalty:
        return dual_penalty(self._options.loss, self._examples, lam)

    def has_gap(self, method: Method) -> bool:
        return not len(self._anchored)

    def begin(self, workspace: Workspace, start: Checkpoint) -> None:
        self._solution, self._intercept = start.solution, start.intercept
        if not len(self._anchored):
            return
        assert isinstance(self._loss, Weighted) and start.lam
        # Under a heavy penalty the strains are tiny, and the anchors must still get somewhere.
        give = max(_SLACK * self._curvature, start.lam / self._total_weight)
        self._gives = give * self._units**2
        self._eases = 1 / (self._own_penalties + 1 / self._gives)
        self._loss.weights[self._anchored] = self._eases
        w = dense_from(start.solution(), self._problem.cols + 1)
        w[-1] = moved_intercept(start.intercept, self._design.shifts, w[:-1])
        self._anchor(workspace, w[self._anchored])

    def _anchor(self, workspace: Workspace, anchors: np.ndarray) -> None:
        self._anchors = anchors
        workspace.move_targets(self._anchored, -anchors / self._gives)

    def _strains(self, workspace: Workspace) -> tuple[np.ndarray, np.ndarray, float]:
        """The anchored features' values, their strains, and what those could hide of the gap."""
        w = -workspace.residual[self._anchored] * self._eases
        strains = (w - self._anchors) / self._gives
        return w, strains, dot(np.abs(strains), np.abs(w) + self._units)

    def advance(self, method: Method, epoch_end: int, limit: float) -> None:
        if len(self._anchored):
            w, _, hidden = self._strains(method.workspace)
            if method.gap is None or method.gap <= hidden:
                self._anchor(method.workspace, w)
                method.gap = None
        method.advance(epoch_end, limit)

    def in_users_units(self, row: Row, workspace: Workspace, lam: float) -> Row:
        """Its objective is minus the dual value, so that the gap less it is F."""
        objective, gap = row.objective, row.duality_gap
        if len(self._anchored):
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
        if self._options.intercept:  # the slopes are minus w, and the columns are shifted
            self._intercept = moved_intercept(0.0 - slopes[-1], self._design.shifts, slopes[:-1])
        return len(indices)

    def with_solution(self, checkpoint: Checkpoint, method: Method) -> Checkpoint:
        if method.workspace.is_consistent:
            self._take_solution(method.workspace)
        return dataclasses.replace(checkpoint, solution=self._solution, intercept=self._intercept)

    def task(self, method: Method, lam: float) -> Task:
        signs = self._examples
        loss = (
            Hinge(signs) if self._options.loss == HINGE else CLASSIFIERS[self._options.loss](signs)
        )
        return Task(self._design, loss, self._users_penalty(lam), np.copysign(np.ones(1), signs))

    def guess(self, method: Method, lam: float) -> tuple[np.ndarray, float, np.ndarray]:
        self._take_solution(method.workspace)
        w = dense_from(self._solution(), self._problem.cols)
        return w, self._intercept, lam * dense_from(method.pieces(), self.blocks)

    def state_at(self, proof: Proof, lam: float) -> dict[str, Any]:
        most = 1 / lam * np.abs(self._examples) if self._options.loss == HINGE else np.inf
        w, u = nonzeros_of(proof.x), nonzeros_of(np.clip(proof.dual / lam, -most, most))
        return {"pieces": lambda: [u], "solution": lambda: [w], "intercept": proof.intercept}

    def loss_at_zero(self, workspace: Workspace) -> tuple[float, float]:
        """Only the hinge has free features here. An intercept gives up on the lighter class."""
        total, excess = self._total_weight, abs(self._examples.sum(dtype=float))
        return total - excess * bool(self._options.intercept), total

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
