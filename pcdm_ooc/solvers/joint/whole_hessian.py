"""Newton's steps for a joint loss by its whole Hessian, where the rows are short or few.

Such a step costs the same however nearly dependent the columns are.
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from pcdm_ooc.machine.intrinsics import add_run
from pcdm_ooc.machine.jit import kernel, unsigned
from pcdm_ooc.machine.threads import spans
from pcdm_ooc.matrices.by_rows import compressed_rows
from pcdm_ooc.matrices.gram import Moments
from pcdm_ooc.matrices.products import ONE, ROUNDING_OF_SUMS
from pcdm_ooc.objectives.losses.joint import Expansion
from pcdm_ooc.objectives.penalties import Penalty
from pcdm_ooc.solvers import costs
from pcdm_ooc.solvers.inner.conjugate_gradients import inverse_of_diagonal
from pcdm_ooc.solvers.inner.gram_sampling import BYTES_A_PAIR
from pcdm_ooc.solvers.inner.gram_steps import ModelStep
from pcdm_ooc.solvers.inner.matrix import CompactMatrix
from pcdm_ooc.solvers.inner.model import InnerState, Move
from pcdm_ooc.solvers.inner.normal_equations import NormalEquations
from pcdm_ooc.solvers.joint.outputs import Outputs

_A_PAIR, _A_PRODUCT = 1.0, 0.15  # nanoseconds for two entries, and for each two outputs of those
_A_CELL = 4.0  # nanoseconds for one row and column, in a product with the Hessian
_BYTES_AN_ENTRY = 32  # while the copy by rows is made


def minimise_by_hessian(
    matrix: CompactMatrix,
    hessian: np.ndarray,
    descent: np.ndarray,
    penalty: Penalty,
    x: np.ndarray,
    state: InnerState,
) -> tuple[float, np.ndarray]:
    """Move x to a model's minimum. The coordinates after those of x are free intercepts.

    Return the squared length of a first sweep's steps, and a table that turns the step in x, with
    a 1 after it, into the intercepts' best step.
    """
    count = len(x)
    gram, correlations, shifts = hessian, descent, np.empty((0, count + 1))
    if len(descent) > count:
        units = np.sqrt(inverse_of_diagonal(hessian.diagonal()[count:].copy()))
        units, cross = np.outer(units, units), hessian[count:, :count]
        inverse = units * np.linalg.pinv(units * hessian[count:, count:], 10 * ROUNDING_OF_SUMS)
        gram = hessian[:count, :count] - cross.T @ inverse @ cross
        # What is left of a column that the intercepts explain is rounding.
        is_flat = gram.diagonal() <= 10 * ROUNDING_OF_SUMS * hessian.diagonal()[:count]
        gram[is_flat], gram[:, is_flat] = 0.0, 0.0
        correlations = descent[:count] - descent[count:] @ inverse @ cross
        shifts = inverse @ np.column_stack([-cross, descent[count:]])
    equations = NormalEquations(matrix.workspace, Moments(gram, 0 * x, 1.0))
    first_move = equations.minimise(correlations, penalty, x, state.setup)
    state.count(penalty.block_count(count))
    return first_move, shifts


@kernel
def _add_rows(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    diagonal: np.ndarray,
    tie: np.ndarray,
    first: int,
    stop: int,
    cols: int,
    bends: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add to the lower triangle of the columns, for the lower triangle of the outputs.

    The last of the `cols` stands for the intercepts. `tie` is empty if no outputs are tied.
    `bends` is room for one row's pairs of outputs.
    """
    count, size, zero = unsigned(len(bends)), unsigned(cols), unsigned(0)
    last = (size - ONE) * size
    for row in range(first, stop):
        place, total = 0, 0.0
        for k in range(len(diagonal)):
            for other in range(k + 1):
                shared = tie[k, row] * tie[other, row] if len(tie) else 0.0
                bends[place] = (diagonal[k, row] if other == k else 0.0) - shared
                place += 1
            total += diagonal[k, row]
        if total == 0.0:  # as in the rows of a fold
            continue
        add_run(out, (last + size - ONE) * count, bends, zero, count, 1.0)
        begin = unsigned(starts[row])
        for a in range(begin, unsigned(starts[row + 1])):
            column, value = unsigned(columns[a]), values[a]
            add_run(out, (last + column) * count, bends, zero, count, value)
            for b in range(begin, a + ONE):
                cell = (column * size + unsigned(columns[b])) * count
                add_run(out, cell, bends, zero, count, value * values[b])


class WholeHessianSteps(abc.ABC):
    """Takes such steps for one set of coordinates."""

    def __init__(
        self, matrix: CompactMatrix, penalty: Penalty, state: InnerState, room: int
    ) -> None:
        self._matrix, self._penalty, self._state = matrix, penalty, state
        self._outputs, self._shifts = matrix.workspace.outputs, cast(np.ndarray | None, None)
        self._has_intercepts = matrix.has_intercept and self._outputs > 1
        self.cost = math.inf
        """That of a step."""
        if penalty.has_gap and penalty.has_newton_model and matrix.cols:
            room -= 2 * BYTES_A_PAIR * matrix.cols**2
            self.cost = self._gathering_cost(room) + matrix.shape.minimising

    @abc.abstractmethod
    def _gathering_cost(self, room: int) -> float:
        """Return the cost of the Hessian, which is infinite if it needs more room."""

    @abc.abstractmethod
    def _gathered(self, expansion: Expansion, damping: float) -> np.ndarray:
        """Return the Hessian in x, and in any intercepts that change the loss."""

    def step(
        self, expansion: Expansion, x: np.ndarray, is_solved: Callable[[np.ndarray], bool]
    ) -> ModelStep | None:
        """Minimise Newton's model at x. Return None if x `is_solved`, given its correlations."""
        matrix, state, after = self._matrix, self._state, x.copy()
        descent = matrix.correlate(None, expansion.derivatives.ravel())
        pulls = expansion.derivatives.sum(axis=1)[: self._outputs * self._has_intercepts]
        if self._shifts is not None and is_solved(descent + pulls @ self._shifts[:, :-1]):
            return None
        state.setup.say("subproblems are solved by their Gram matrix where sweeps cost more")
        hessian = self._gathered(expansion, state.damping / self._outputs)
        hessian = hessian if np.isfinite(hessian).all() else np.nan_to_num(hessian)
        model = hessian, np.append(descent, pulls), self._penalty
        first_move, self._shifts = minimise_by_hessian(matrix, *model, after, state)
        shift = np.resize(self._shifts @ np.append(step := after - x, 1.0), self._outputs)
        matrix.note_work(matrix.entries)
        return ModelStep(after, Move(matrix.change_for(step, shift), shift), first_move, True)


class ByProducts(WholeHessianSteps):
    """For a loss that ties the rows. Its Hessian multiplies a dense copy of the columns."""

    def _gathering_cost(self, room: int) -> float:
        shape = self._matrix.shape
        cells = shape.rows * shape.cols
        cost = _A_CELL * cells + 2 * shape._replace(entries=cells, threads=1).gathering
        return cost if 24 * cells <= room and cost <= costs.LONGEST_WAIT else math.inf

    @functools.cached_property
    def _lines(self) -> np.ndarray:
        table = self._matrix.columns.to_scipy(self._matrix.rows)
        lines = np.array(
            table.T if isinstance(table, np.ndarray) else table.T.toarray(), float, order="C"
        )
        weights = cast(Any, self._matrix.workspace).joint_loss.weights
        lines -= (lines @ weights / weights.sum())[:, None]  # this changes only the rounding
        return lines

    def _gathered(self, expansion: Expansion, damping: float) -> np.ndarray:
        hessian = self._lines @ expansion.product(self._lines, damping).T
        return np.asarray(hessian + hessian.T) / 2


class ByRows(WholeHessianSteps):
    """For several outputs. Each pair of a row's entries meets each pair of outputs, in one walk."""

    def _gathering_cost(self, room: int) -> float:
        self._pairs, workspace = cast(Outputs, self._matrix.columns), self._matrix.workspace
        self._width = 8 * math.ceil(self._outputs * (self._outputs + 1) / 16)
        """The pairs of outputs, rounded up to whole vectors."""
        columns, rows, threads = (
            self._pairs.columns,
            workspace.problem.rows,
            workspace.thread_pool.size,
        )
        need = 8 * self._width * (columns.cols + 1) ** 2 * (threads + 1)
        need += _BYTES_AN_ENTRY * columns.size
        meetings = rows * (columns.size / rows + 2) ** 2 / 2
        self._gathering = meetings * (_A_PAIR + _A_PRODUCT * self._width) + need / 8
        return self._gathering / threads if need <= room else math.inf

    @functools.cached_property
    def _by_rows(self) -> Any:
        return compressed_rows(self._pairs.columns, self._matrix.workspace.problem.rows)

    def _gathered(self, expansion: Expansion, damping: float) -> np.ndarray:
        workspace, outputs, cols = (
            self._matrix.workspace,
            self._outputs,
            self._pairs.columns.cols + 1,
        )
        (diagonal, tie), pool = expansion.row_hessians(damping), workspace.thread_pool
        arrays: Any = *self._by_rows, diagonal, np.empty((0, 0)) if tie is None else tie
        rows, threads = diagonal.shape[1], costs.threads_for(self._gathering, pool.size)
        tables = np.zeros((threads, cols * cols * self._width))
        parts = spans(rows, -(-rows // max(threads, int(self._gathering // costs.LONGEST_WAIT))))

        def add(task: tuple[slice, np.ndarray]) -> None:
            own: Any = task[0].start, task[0].stop, cols, np.zeros(self._width), task[1]
            _add_rows(*arrays, *own)

        for batch in spans(len(parts), threads):
            pool.map(add, list(zip(parts[batch], tables, strict=False)))
            workspace.heartbeat()
        intercepts = (cols - 1) * outputs + np.arange(outputs * workspace.has_intercept)
        places, own = np.divmod(np.append(self._pairs.numbers, intercepts), outputs)
        later, earlier = np.maximum.outer(own, own), np.minimum.outer(own, own)
        cells = np.maximum.outer(places, places) * cols + np.minimum.outer(places, places)
        return np.asarray(
            tables.sum(axis=0)[cells * self._width + later * (later + 1) // 2 + earlier]
        )
