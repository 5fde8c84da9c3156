"""The objective as it stands, with any groups brought together."""

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, Self, cast

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.checkpointing.fits import Pieces
from pcdm_ooc.checkpointing.history import Row
from pcdm_ooc.errors import InputError
from pcdm_ooc.machine.threads import Heartbeat
from pcdm_ooc.matrices.pieces import dense_from, joined, nonzeros_of
from pcdm_ooc.matrices.row_samples import passes_to_sample
from pcdm_ooc.objectives.centring import standard_scales
from pcdm_ooc.objectives.losses import Loss, WeightedSquare
from pcdm_ooc.objectives.penalties import Penalty, SparsePenalty
from pcdm_ooc.objectives.penalties.factors import Factors, factors_of
from pcdm_ooc.objectives.penalties.group import Group
from pcdm_ooc.objectives.penalties.separable import Separable
from pcdm_ooc.objectives.penalties.sparse_group import SparseGroup
from pcdm_ooc.objectives.registry import GROUP
from pcdm_ooc.solvers.base import Method
from pcdm_ooc.solvers.blockwise.method import MODEL_BYTES
from pcdm_ooc.solvers.needs import METHODS, Sizes
from pcdm_ooc.solvers.second_order.certificate import Proof, Prover
from pcdm_ooc.solvers.second_order.design import Design
from pcdm_ooc.solvers.second_order.task import PosedFit
from pcdm_ooc.solvers.workspace import Workspace
from pcdm_ooc.solving.formulations.copies import Resources, regrouped, without_large_means
from pcdm_ooc.storage.blocks import Block, BlockReader
from pcdm_ooc.storage.labels import read_classes, read_signs
from pcdm_ooc.storage.manifest import TARGETS
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.shifts import moved_intercept

_LARGE_RATIO = 0.1  # of the largest lambda: above it, few columns are used
_FOLD_BYTES = 40  # for each row, while the folds are drawn or a fit is scored


class Primal:
    """Turns a run's options into workspaces and penalties, and the methods' x into the user's."""

    is_dual = False
    has_interior_point = True
    """Whether it has a `task` for that method."""

    def __init__(self, problem: Problem, start: Checkpoint) -> None:
        self._problem, self._options, self._grouping = problem, start.options, start.grouping
        self._weights, self._box, self._rows_of = start.weights, start.box, start.rows_only()
        self.bounds = start.grouping.bounds if start.grouping else None
        self._groups = self.bounds
        """The same for the penalty, which counts the items of x."""
        self.blocks = problem.cols if self.bounds is None else len(self.bounds) - 1
        """Updates in an epoch."""
        self.classes = start.classes
        is_unpenalised = not start.options.has_lam or start.options.lam == 0
        self.may_fit_exactly = is_unpenalised or start.weights.has_free_columns
        self.losses_at_zero = 0.0, 0.0
        """Those of the latest workspace, with the best intercept and with none."""
        self.kink_rounding = 0.0
        """How much the rounding of the scores can add to a loss that has a kink."""
        self._shifts: np.ndarray | None = None
        self._known_moments: tuple[np.ndarray | None, np.ndarray] | None = None

    @property
    def sizes(self) -> Sizes:
        options, problem, loss = self._options, self._problem, self._options.loss_class
        groups = sum(a.nbytes for a in self._grouping.arrays().values()) if self._grouping else 0
        sizes = Sizes.of(
            problem, self._derivative_bytes * problem.rows + groups + self._given_bytes()
        )
        unable = (m for m in METHODS.values() if m.needs_lipschitz and not loss.has_lipschitz)
        sizes = sizes._replace(
            is_regenerable=sizes.is_regenerable and not self._grouping, unable=frozenset(unable)
        )
        if self._is_quadratic:
            return sizes._replace(fits_a_gram=len(options.lams or ()) or options.n_lams or 1)
        starts_sparse = options.is_path or (options.lam_ratio or 0) >= _LARGE_RATIO
        return sizes._replace(
            model_bytes=MODEL_BYTES * sizes.rows,
            passes_to_sample=passes_to_sample(problem.no_columns) * (not starts_sparse),
        )

    @property
    def _is_quadratic(self) -> bool:
        return self._options.loss_class.is_quadratic

    @property
    def _is_weighted(self) -> bool:
        return self._weights.sample_weights is not None or self._options.has_folds

    @property
    def _derivative_bytes(self) -> int:
        """For each row. Plain least squares has the residual for its derivatives."""
        return 8 * (self._is_weighted or not self._is_quadratic)

    @property
    def bytes_a_fit(self) -> int:
        """What one more fold or class holds, apart from its x."""
        options, problem = self._options, self._problem
        a_row = 8 + self._derivative_bytes + options.loss_class.bytes_a_row
        a_row += 8 + 8 * bool(self.classes) if self._is_weighted else 1
        return a_row * problem.rows + 32 * bool(options.standardize) * problem.cols

    def _given_bytes(self) -> int:
        """Return the memory for labels, weights, scales, folds, offsets and bounds."""
        options, (samples, penalties, offset, *bounds, _) = self._options, self._weights
        a_row = (
            (not self._is_quadratic)
            + 2 * max(8 * (samples is not None), options.loss_class.bytes_a_row)
            + _FOLD_BYTES * options.has_folds
        )
        a_column = 48 if options.standardize else 32 * (penalties is not None)
        others = sum(array.nbytes for array in (offset, *bounds) if array is not None)
        return a_row * self._problem.rows + a_column * self._problem.cols + others

    @contextlib.contextmanager
    def opened(self, resources: Resources) -> Iterator[Problem]:
        """Yield the problem that the methods work on."""
        self.read_classes(resources.heartbeat)
        with contextlib.ExitStack() as stack:
            problem = stack.enter_context(regrouped(self._problem, self._grouping, resources))
            if self._is_centred:
                problem, self._shifts = stack.enter_context(without_large_means(problem, resources))
            yield problem

    @property
    def _is_centred(self) -> bool:
        """Whether a constant taken off a column changes no fit."""
        return bool(self._options.intercept or self._options.loss_class.is_survival)

    def copy_for(self, reader: BlockReader) -> Self:
        """Return a formulation for another fold or class, which will use that reader's threads."""
        other = copy.copy(self)
        if reader.thread_pool is not self._reader.thread_pool:
            other._reader = self._reader.on_threads(reader.thread_pool)
            vars(other).pop("_design", None)
        return other

    def close(self) -> None:
        """Let go of what refers back to the run."""
        for name in ("_reader", "_heartbeat", "_design"):
            vars(self).pop(name, None)

    def read_classes(self, heartbeat: Heartbeat) -> None:
        """Find a classifier's `classes`."""
        if self._options.loss_class.is_classifier:
            self.classes = read_classes(self._rows_of(self._problem), heartbeat)

    @property
    def _keeps_moments(self) -> bool:
        """Whether they will be asked for again."""
        return bool(
            self._options.standardize or self._options.is_path or len(self.classes or ()) > 2
        )

    def _moments(
        self, reader: BlockReader, weights: np.ndarray | None, heartbeat: Heartbeat
    ) -> np.ndarray:
        """Return each column's mean and variance. Classes share them, but folds do not."""
        if self._known_moments is None or self._known_moments[0] is not weights:
            if not self._keeps_moments:
                return _moments_of(reader, weights, heartbeat)
            self._known_moments = weights, _moments_of(reader, weights, heartbeat)
        return self._known_moments[1]

    def _factors_for(
        self, reader: BlockReader, weights: np.ndarray | None, heartbeat: Heartbeat
    ) -> Factors:
        if not self._options.standardize:
            return self.factors_for()
        return self.factors_for(standard_scales(*self._moments(reader, weights, heartbeat)))

    def factors_for(self, scales: np.ndarray | None = None) -> Factors:
        """Return the penalty's factors for each item of x, given any scale for each column."""
        given = self._weights.penalty_weights
        if given is not None and self._grouping and self._grouping.order is not None:
            given = given[self._grouping.order]
        return factors_of(given, scales)

    def _loss_for(
        self, label: float | None, weights: np.ndarray | None, heartbeat: Heartbeat
    ) -> Loss:
        """Return the user's loss, for that class and those weights."""
        kind = cast(type[Loss], self._options.loss_class)
        weights = kind.weights_for(weights, self._problem.read_targets, self._options)
        if self.classes:
            positive = self.classes[1] if label is None else label
            weights = read_signs(self._problem, positive, weights, heartbeat)
        return kind.build(weights, self._problem.rows, self._options)

    def workspace(
        self,
        reader: BlockReader,
        label: float | None,
        weights: np.ndarray | None,
        heartbeat: Heartbeat,
    ) -> Workspace:
        """Begin one class against the rest, if a label is given, on rows with these weights."""
        self._heartbeat, workspace = (
            heartbeat,
            self._new_workspace(reader, label, weights, heartbeat),
        )
        self.total_weight = float(self._problem.rows if weights is None else weights.sum())
        if self.may_fit_exactly:
            self.losses_at_zero = self.loss_at_zero(workspace)
        return workspace

    def _new_workspace(
        self,
        reader: BlockReader,
        label: float | None,
        weights: np.ndarray | None,
        heartbeat: Heartbeat,
    ) -> Workspace:
        self._reader = reader
        self._factors = self._factors_for(reader, weights, heartbeat)
        loss = self._loss_for(label, weights, heartbeat)
        workspace = Workspace(reader, loss, heartbeat, bool(self._options.intercept))
        workspace.may_postpone, workspace.offset = True, self._weights.offset
        return workspace

    def penalty(self, lam: float) -> Penalty:
        """Return the penalty that the methods see."""
        return self.users_penalty(lam)

    def users_penalty(self, lam: float, factors: Factors | None = None) -> SparsePenalty:
        """Return the user's penalty, by default with the factors of the latest workspace."""
        factors = factors or self._factors
        if self._groups is None:
            l1, l2 = self._options.shares_of_lam
            return Separable(l1 * lam, l2 * lam, *self._box, factors)
        if self._options.penalty == GROUP:
            return Group(lam, self._groups, factors)  # type: ignore[abstract]
        l1 = self._options.value_of("l1_ratio") * lam
        return SparseGroup(lam - l1, self._groups, factors, l1)  # type: ignore[abstract]

    def has_gap(self, penalty: Penalty) -> bool:
        return penalty.has_gap

    def begin(self, workspace: Workspace, start: Checkpoint) -> None:
        """Make the workspace ready for a method that starts from there."""
        workspace.intercept = self._moved(start.intercept, start.pieces, 1.0)

    def intercept_of(self, method: Method) -> float:
        return self.users_intercept(method.workspace.intercept, method.pieces)

    def users_intercept(self, intercept: float, pieces: Pieces) -> float:
        """Return the user's intercept, which is not the method's if the columns are shifted."""
        return self._moved(intercept, pieces, -1.0)

    def _moved(self, intercept: float, pieces: Pieces, direction: float) -> float:
        if self._shifts is None:
            return intercept
        x = dense_from(pieces(), self._problem.cols)
        return moved_intercept(intercept, direction * self._shifts, x)

    def advance(self, method: Method, epoch_end: int, limit: float) -> None:
        """Advance the method, and fit the intercept unless it leaves a gap, and so has done so."""
        if not self._options.intercept:
            method.advance(epoch_end, limit)
            return
        while method.updates < min(epoch_end, limit):
            method.advance((method.updates // self.blocks + 1) * self.blocks, limit)
            if method.gap is not None:
                return
            method.workspace.fit_intercept()
            method.workspace.heartbeat()

    def in_users_units(self, row: Row, workspace: Workspace, lam: float) -> Row:
        """Return the row that steers the run."""
        return row

    def logged(self, row: Row, workspace: Workspace) -> Row:
        """Return the row that steers the run, as the log shows it."""
        return row

    def with_solution(self, checkpoint: Checkpoint, method: Method) -> Checkpoint:
        return dataclasses.replace(checkpoint, intercept=self.intercept_of(method))

    @functools.cached_property
    def _design(self) -> Design:
        return Design(self._reader, bool(self._options.intercept), self._heartbeat, self._shifts)

    def _design_for(self, method: Method) -> Design:
        """Return the design of the method's fit. One on a pool has only its columns."""
        workspace, pool, taken = method.workspace, method.setup.pool, self._shifts
        if pool is None and workspace.outputs == 1:
            return self._design
        reader, has_intercept = workspace.reader, bool(self._options.intercept)
        if pool is not None:
            columns, no_targets = workspace.stored(pool.columns), np.empty(reader.problem.rows)
            reader = BlockReader(Problem._of_columns(columns, no_targets), workspace.thread_pool)
            numbers = pool.numbers[:: workspace.outputs] // workspace.outputs
            taken = None if taken is None else taken[numbers]
        return Design(reader, has_intercept, self._heartbeat, taken, workspace.view)

    def task(self, method: Method, lam: float) -> PosedFit:
        """Return the method's fit as the user posed it."""
        loss, pool = method.workspace.loss, method.setup.pool
        penalty = pool.penalty if pool else self.users_penalty(lam)
        return PosedFit(self._design_for(method), loss, penalty, self._targets(loss))

    def guess(self, method: Method, lam: float) -> tuple[np.ndarray, float, np.ndarray]:
        """Return the method's x, intercept and dual point, for its `task`."""
        workspace, pool = method.workspace, method.setup.pool
        x = pool.x.copy() if pool else dense_from(method.pieces(), self._problem.cols)
        return x, self.intercept_of(method), workspace.derivatives()

    def prove(
        self, method: Method, lam: float, wanted: float, spare_bytes: int, steps: int
    ) -> Proof:
        """Return a proof for the method's x, for which a gap of `wanted` is good enough."""
        prover = Prover(self.task(method, lam), spare_bytes)
        return prover.prove(*self.guess(method, lam), wanted, steps)

    def state_at(self, proof: Proof, lam: float) -> dict[str, Any]:
        """Return what a checkpoint holds of that answer."""
        piece = nonzeros_of(proof.x)
        return {"pieces": lambda: [piece], "intercept": proof.intercept}

    def loss_at_zero(self, workspace: Workspace) -> tuple[float, float]:
        """Return the loss at x = 0, with the best intercept and with none."""
        workspace.go_to_zero()
        value = workspace.loss_value()
        return value, value + workspace.total_lipschitz * np.square(workspace.intercept) / 2

    def _targets(self, loss: Loss) -> np.ndarray:
        """Return b, less any offset."""
        if self.classes:
            targets = np.copysign(1.0, loss.weights, dtype=float)
        else:
            targets = np.array(self._problem.arrays[TARGETS].read(slice(0, self._problem.rows)))
            loss.apply_link(targets)
        return targets if self._weights.offset is None else targets - self._weights.offset

    def derivatives_at(self, workspace: Workspace, start: Checkpoint) -> np.ndarray:
        """Return minus the loss's gradient in the scores at that x, with a line for each output."""
        self.begin(workspace, start)
        workspace.move_to(joined(start.pieces()))
        return workspace.derivatives().reshape(workspace.outputs, -1)

    def scores(self, workspace: Workspace) -> np.ndarray:
        """Return A x + intercept, for every row, whatever its weight."""
        workspace.catch_up()
        return self._targets(workspace.loss) - workspace.residual


def _moments_of(
    reader: BlockReader, weights: np.ndarray | None, heartbeat: Heartbeat
) -> np.ndarray:
    loss, moments = WeightedSquare.build(weights), np.empty((2, reader.problem.cols))
    total = loss.total_lipschitz(reader.problem.rows)

    def fill(block: Block) -> None:
        block.columns.fill_moments(loss, total, moments[0, block.span], moments[1, block.span])

    for _ in reader.sweep(fill):
        heartbeat()
    moments[1] /= total
    if not np.isfinite(moments).all():
        raise InputError("a column's variance overflows: scale values above 1e150 down")
    return moments
