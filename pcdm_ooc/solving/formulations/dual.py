"""A loss with an L2 penalty, through its dual: a coordinate for each example.

The dual's rows are the features, weighted by the reciprocals of their penalties, and its
derivatives are minus the user's solution w. The intercept is one more feature, of ones.

A free feature, which has no penalty, would be a constraint on the dual. It gets a proximal term
(w_i - centre) ** 2 / (2 * step) instead, whose centre is moved to w_i again and again: the method
of multipliers. (w_i - centre) / step is then the constraint's violation.

A feature far larger than the others would make all examples look alike, and the sweeps crawl. Its
penalty barely holds it, so it gets a proximal term too: the proximal point method.
"""

import contextlib
import dataclasses
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.checkpointing.history import Row
from pcdm_ooc.errors import InputError, ResourceError
from pcdm_ooc.machine.resources import memory_budget
from pcdm_ooc.machine.threads import Heartbeat
from pcdm_ooc.matrices.pieces import dense_from, nonzeros_of
from pcdm_ooc.matrices.products import EPSILON, dot
from pcdm_ooc.objectives.losses import SQUARE, Loss, WeightedSquare
from pcdm_ooc.objectives.losses.sums import total_loss, weighted
from pcdm_ooc.objectives.penalties import Penalty, total_penalty
from pcdm_ooc.objectives.winsorising import NO_LIMITS, residual_limits
from pcdm_ooc.options.declared import Options
from pcdm_ooc.solvers.base import Method
from pcdm_ooc.solvers.blockwise.method import Blockwise
from pcdm_ooc.solvers.choice import choose
from pcdm_ooc.solvers.needs import Sizes
from pcdm_ooc.solvers.second_order.certificate import Proof
from pcdm_ooc.solvers.second_order.task import PosedFit
from pcdm_ooc.solvers.shrinking import Shrinking
from pcdm_ooc.solvers.stream import Stream
from pcdm_ooc.solvers.workspace import Workspace
from pcdm_ooc.solving.formulations.copies import Resources, source_reader, stored_copy
from pcdm_ooc.solving.formulations.primal import Primal
from pcdm_ooc.storage import rearranging
from pcdm_ooc.storage.blocks import BlockReader
from pcdm_ooc.storage.derived import find_derived
from pcdm_ooc.storage.manifest import DATA
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.shifts import moved_intercept
from pcdm_ooc.storage.writer import ProblemWriter

TRANSPOSED = "transposed"
_SAMPLES, _ENTRIES_A_SAMPLE = 16, 1 << 10
_MOST_SAMPLED = 1 << 20  # entries: on more, a guess at the features' sizes is not worth a pass
_MOST_DUAL_CONDITION = 4.0
# A free feature adds so much to an example's curvature, against all the others. It ties all the
# examples together, so where there are enough for many threads to share, it adds less.
_MOST_SLACK, _LEAST_SLACK, _SLACK_IN_ALL = 0.1, 0.03, 1e4
_TOWERING = 1e3  # a feature's mean square, against the square of a typical entry


class Dual(Primal):
    is_dual = True

    def __init__(self, problem: Problem, start: Checkpoint) -> None:
        super().__init__(problem, start)
        self.blocks = problem.rows
        self._loss: Loss = SQUARE
        is_classifier = start.options.loss_class.is_classifier
        self._has_plain_labels = is_classifier and start.weights.offset is None
        self.may_fit_exactly |= not is_classifier
        self._proximal = np.empty(0, np.int64)

    @property
    def sizes(self) -> Sizes:
        sizes, has_ones = _dual_sizes(self._problem), bool(self._options.intercept)
        # Its weight, its derivative and its shift, and the moments that several fits share.
        a_feature = 0 if self._options.is_plain else 24 + 16 * self._keeps_moments
        return sizes._replace(
            matrix_bytes=sizes.matrix_bytes
            + has_ones * self._problem.sparse_entry_bytes * self.blocks,
            held_bytes=sizes.held_bytes
            + self._given_bytes()
            + a_feature * self._problem.cols
            + self._bounds_bytes,
        )

    @property
    def _bounds_bytes(self) -> int:
        """For each example's target and bounds, unless its label gives them."""
        return 48 * self._problem.rows * (not self._has_plain_labels)

    @property
    def bytes_a_fit(self) -> int:
        a_row = 1 if self._options.is_plain else 16
        a_column = 8 if self._options.is_plain else 56
        return a_row * self._problem.rows + a_column * self._problem.cols + self._bounds_bytes

    @contextlib.contextmanager
    def opened(self, resources: Resources) -> Iterator[Problem]:
        source, self._heartbeat = self._problem, resources.heartbeat
        self.read_classes(resources.heartbeat)
        self._reader, spare = source_reader(source, resources)
        shifts = self._design.shifts if self._options.intercept else None
        if source.path is None:
            yield rearranging.transposed_in_memory(source, shifts)
            return

        def write(writer: ProblemWriter) -> dict[str, Any]:
            return rearranging.write_transposed(
                self._reader, writer, spare, resources.heartbeat, shifts, may_be_pattern=True
            )

        kind = "" if shifts is None else "-shifted" if shifts.any() else "-with-ones"
        with stored_copy(
            source, TRANSPOSED + kind, "transposing into", write, resources
        ) as problem:
            yield problem

    def _weigh_features(self, means: np.ndarray, variances: np.ndarray) -> None:
        source, (weights, scales, _) = self._problem, self._factors
        penalties = np.ones(source.cols) * weights * scales**2
        squares = variances + (means - self._design.shifts) ** 2
        loads = np.where(penalties > 0, squares / penalties, 0.0)
        lengths = source.column_lengths(slice(0, source.cols))
        entries = (loads * source.rows / lengths)[loads > 0]
        is_proximal = penalties == 0
        if len(entries):
            is_proximal |= loads > _TOWERING * np.quantile(entries, 0.5, method="lower")
        self._curvature = float(loads[~is_proximal].sum())
        if self._options.intercept:
            penalties, squares = np.append(penalties, 0.0), np.append(squares, 1.0)
            is_proximal = np.append(is_proximal, True)
        self._proximal, self._loss = np.flatnonzero(is_proximal), SQUARE
        if len(self._proximal) or (penalties != 1).any():
            self._loss = WeightedSquare(np.where(penalties > 0, 1 / penalties, 0.0))
        self._own_penalties = penalties[self._proximal]
        self._units = np.where(squares > 0, squares, 1.0)[self._proximal] ** -0.5
        """How much of each proximal feature changes a typical score by 1."""

    def _new_workspace(
        self,
        reader: BlockReader,
        label: float | None,
        weights: np.ndarray | None,
        heartbeat: Heartbeat,
    ) -> Workspace:
        self._factors = self._factors_for(self._reader, weights, heartbeat)
        if not self._options.loss_class.is_smooth:
            rows = weights if self._options.standardize else self._weights.sample_weights
            if self._options.is_plain and self._problem.entries > _MOST_SAMPLED:
                self._weigh_features(np.zeros(1), _sampled_squares(reader))
            else:
                self._weigh_features(*self._moments(self._reader, rows, heartbeat))
        self._users_loss = self._loss_for(label, weights, heartbeat)
        self._examples = self._users_loss.weights
        self._own_targets = None if self._has_plain_labels else self._targets(self._users_loss)
        if self._own_targets is not None and not self._options.loss_class.is_smooth:
            sizes = np.abs(self._own_targets * self._examples)
            self.kink_rounding = EPSILON * len(sizes) * float(np.median(sizes))  # none is wild
        return Workspace(reader, self._loss, heartbeat)

    def penalty(self, lam: float) -> Penalty:
        return self._users_loss.dual_penalty(lam, self._own_targets)

    def has_gap(self, penalty: Penalty) -> bool:
        return not len(self._proximal)

    def begin(self, workspace: Workspace, start: Checkpoint) -> None:
        self._solution, self._intercept, self._lam = start.solution, start.intercept, start.lam
        if not len(self._proximal):
            return
        assert start.lam
        # Under a heavy penalty the violations are tiny, and the centres must still get somewhere.
        slack = min(max(_SLACK_IN_ALL / self.blocks, _LEAST_SLACK), _MOST_SLACK)
        step = max(slack * self._curvature, start.lam / self.total_weight)
        self._steps = step * self._units**2
        self._row_weights = 1 / (self._own_penalties + 1 / self._steps)
        self._loss.weights[self._proximal] = self._row_weights
        w = dense_from(start.solution(), self._problem.cols + 1)
        w[-1] = moved_intercept(start.intercept, self._design.shifts, w[:-1])
        if not (self.classes or w.any()):  # the centres would be long in getting to large targets
            w[-1] = np.median(self._targets(self._users_loss)[self._examples != 0])
        self._move_centres(workspace, w[self._proximal])

    def _move_centres(self, workspace: Workspace, centres: np.ndarray) -> None:
        self._centres = centres
        workspace.move_targets(self._proximal, -centres / self._steps)

    def _violations(self, workspace: Workspace) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the proximal features' values and violations, and what those could hide."""
        w = -workspace.residual[self._proximal] * self._row_weights
        violations = (w - self._centres) / self._steps
        return w, violations, dot(np.abs(violations), np.abs(w) + self._units)

    def advance(self, method: Method, epoch_end: int, limit: float) -> None:
        if len(self._proximal):
            w, _, hidden = self._violations(method.workspace)
            if method.gap is None or method.gap <= hidden:
                self._move_centres(method.workspace, w)
                method.gap = None
        method.advance(epoch_end, limit)

    def in_users_units(self, row: Row, workspace: Workspace, lam: float) -> Row:
        """Return a row whose objective is minus the dual value, so that the gap less it is F."""
        objective, gap = row.objective, row.duality_gap
        if len(self._proximal):
            w, violations, hidden = self._violations(workspace)
            objective += hidden - dot(w, w / (2 * self._steps) - violations)
            gap += hidden
        return row._replace(objective=lam * objective, duality_gap=lam * gap)

    def logged(self, row: Row, workspace: Workspace) -> Row:
        nonzeros = self._take_solution(workspace)
        return row._replace(objective=row.duality_gap - row.objective, nonzeros=nonzeros)

    def _take_solution(self, workspace: Workspace) -> int:
        """Keep a copy, for a stop that falls while the residual is being built afresh."""
        derivatives = weighted(self._loss, workspace.residual)
        indices, values = nonzeros_of(derivatives[: self._problem.cols])
        piece = indices, -values
        self._solution = lambda: [piece]
        if self._options.intercept:  # the derivatives are minus w, and the columns are shifted
            self._intercept = moved_intercept(
                0.0 - derivatives[-1], self._design.shifts, derivatives[:-1]
            )
        return len(indices)

    def with_solution(self, checkpoint: Checkpoint, method: Method) -> Checkpoint:
        if method.workspace.is_consistent:
            self._take_solution(method.workspace)
        return dataclasses.replace(checkpoint, solution=self._solution, intercept=self._intercept)

    def task(self, method: Method, lam: float) -> PosedFit:
        targets = self._targets(self._users_loss)
        return PosedFit(self._design, self._users_loss, self.users_penalty(lam), targets)

    def guess(self, method: Method, lam: float) -> tuple[np.ndarray, float, np.ndarray]:
        self._take_solution(method.workspace)
        w = dense_from(self._solution(), self._problem.cols)
        return w, self._intercept, lam * dense_from(method.pieces(), self.blocks)

    def state_at(self, proof: Proof, lam: float) -> dict[str, Any]:
        most = (
            1 / lam * np.abs(self._examples) if not self._options.loss_class.is_smooth else np.inf
        )
        w, u = nonzeros_of(proof.x), nonzeros_of(np.clip(proof.dual / lam, -most, most))
        return {"pieces": lambda: [u], "solution": lambda: [w], "intercept": proof.intercept}

    def loss_at_zero(self, workspace: Workspace) -> tuple[float, float]:
        """Return those of a kinked loss. A classifier's intercept gives up the lighter class."""
        if self._own_targets is not None:
            shift = np.median(self._own_targets) * bool(self._options.intercept)
            centred, plain = (
                total_loss(self._users_loss, self._own_targets - level, 0) for level in (shift, 0.0)
            )
            return min(centred, plain), plain
        total, excess = self.total_weight, abs(self._examples.sum(dtype=float))
        return total - excess * bool(self._options.intercept), total

    def winsorised(self, workspace: Workspace) -> tuple[float, Penalty] | None:
        """Return F and the dual's penalty with the wild targets brought in, if there are any.

        It takes a pass.
        """
        if self._own_targets is None:
            return None
        lam, scores = self._lam or 0.0, self.scores(workspace)
        residual = self._own_targets - scores
        if (limits := residual_limits(self._users_loss, residual, self._own_targets)) == NO_LIMITS:
            return None
        residual.clip(*limits, out=residual)
        w, loss = -workspace.derivatives()[: self._problem.cols], self._users_loss
        objective = total_loss(loss, residual, 0) + total_penalty(self.users_penalty(lam), w)
        return objective, loss.dual_penalty(lam, np.add(scores, residual, out=scores))

    def scores(self, workspace: Workspace) -> np.ndarray:
        derivatives, correlations = workspace.derivatives(), np.empty(self.blocks)
        list(
            workspace.sweep(
                lambda block: block.columns.correlate(derivatives, correlations[block.span])
            )
        )
        return -correlations


def _sampled_squares(examples: BlockReader) -> np.ndarray:
    """Return each feature's mean square, in some evenly spaced blocks of the transposed matrix."""
    problem, count = examples.problem, 0
    squares, stride = np.zeros(problem.rows), 4 * problem.entries // _MOST_SAMPLED + 1
    for block in examples.blocks(range(0, examples.count, stride)):
        values = block.columns.entry_values().astype(float)
        np.add.at(squares, block.columns.row_numbers().astype(np.intp), values * values)
        count += block.columns.cols
    return squares / count


def _dual_sizes(problem: Problem) -> Sizes:
    matrix_bytes = problem.sparse_bytes - 8 * problem.cols
    held_bytes = 24 * problem.cols  # the residual, and the solution's nonzeros
    return Sizes(problem.cols, problem.rows, problem.entries, matrix_bytes, held_bytes)


def prefers_dual(problem: Problem, options: Options, lam: float | None, run: Path | None) -> bool:
    """Return True for a smooth classifier whose penalty is so strong that its dual is quicker."""
    is_plain_l2 = options.penalty == "l2" and options.lower is None and options.upper is None
    if not options.is_plain or options.init:
        return False
    if not (
        lam and is_plain_l2 and options.loss_class.is_classifier and options.method_asked == "auto"
    ):
        return False
    if problem.layout.is_packed:  # no transpose is packed
        return False
    curvature = options.loss_class.curvature
    condition = curvature * _mean_square(problem) * problem.entries / problem.rows / lam
    shape = Sizes.of(problem).shape(1)
    by_gram = shape.gathering + shape.minimising  # Newton takes as many steps as the dual rounds
    if not condition <= _MOST_DUAL_CONDITION or by_gram < 4 * (1 + condition) * shape.one_pass:
        return False
    is_short_of_disk = (
        problem.path and shutil.disk_usage(problem.path).free < 4 * problem.sparse_bytes
    )
    if is_short_of_disk and not find_derived(problem, TRANSPOSED, run):
        return False
    try:
        budget = memory_budget(options.memory)
        primal, dual = (
            choose(sizes, "auto", False, 1, budget).method
            for sizes in (Sizes.of(problem, 9 * problem.rows), _dual_sizes(problem))
        )
    except (InputError, ResourceError):
        return False
    return dual is Shrinking or (dual is Blockwise and primal in (Blockwise, Stream))


def _mean_square(problem: Problem) -> float:
    """Return the mean square of a sample of the entries. Those with no stored value are 1."""
    values = problem.arrays[DATA]
    stride = max(values.count // _SAMPLES, _ENTRIES_A_SAMPLE)
    starts = range(0, values.count, stride)
    windows = (slice(k, min(k + _ENTRIES_A_SAMPLE, values.count)) for k in starts)
    sample = np.concatenate([np.empty(0), *map(values.read, windows)])
    share = values.count / max(problem.entries, 1)
    with np.errstate(all="ignore"):
        return share * float((sample * sample).sum() / max(len(sample), 1)) + 1 - share
