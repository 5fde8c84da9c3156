"""Newton's model of a joint loss: a least-squares model for each output, and their coupling.

Within one output the Hessian is diagonal in the rows, or at most that. So a sweep takes the outputs
in turn, and for each it sweeps an ordinary model of least squares, or solves that by its Gram
matrix. Conjugate gradients use the whole Hessian, with the intercepts as extra coordinates.
"""

import functools
import threading
from typing import Any, cast

import numpy as np

from pcdm_ooc.machine.jit import kernel
from pcdm_ooc.objectives.losses import WeightedSquare
from pcdm_ooc.objectives.losses.joint import Expansion
from pcdm_ooc.objectives.penalties import Penalty
from pcdm_ooc.solvers.inner.conjugate_gradients import inverse_of_diagonal
from pcdm_ooc.solvers.inner.gram_steps import ModelStep
from pcdm_ooc.solvers.inner.least_squares_model import LeastSquaresModel, factor_of
from pcdm_ooc.solvers.inner.matrix import CompactMatrix
from pcdm_ooc.solvers.inner.model import InnerState, Move, Preconditioner, QuadraticModel
from pcdm_ooc.solvers.joint.group_sweeps import GroupSweeps
from pcdm_ooc.solvers.joint.parts import Parts
from pcdm_ooc.solvers.joint.whole_hessian import minimise_by_hessian
from pcdm_ooc.solvers.joint.workspace import JointWorkspace


@kernel
def _level(vector: np.ndarray, firsts: np.ndarray, count: int) -> None:
    """Take the mean off each run of so many items, from each of those places."""
    for first in firsts:
        total = 0.0
        for k in range(first, first + count):
            total += vector[k]
        for k in range(first, first + count):
            vector[k] -= total / count


@kernel
def _add_means(
    outputs: np.ndarray, means: np.ndarray, out: np.ndarray, chosen: np.ndarray, step: np.ndarray
) -> None:
    """Add to each output's item of `out` the mean of the scores that a step gives it."""
    for k in range(len(chosen)):
        out[outputs[chosen[k]]] += means[chosen[k]] * step[k]


@kernel
def _centre(
    outputs: np.ndarray, means: np.ndarray, totals: np.ndarray, chosen: np.ndarray, out: np.ndarray
) -> None:
    """Make correlations those of centred columns, given each output's sum of derivatives."""
    for k in range(len(chosen)):
        out[k] -= means[chosen[k]] * totals[outputs[chosen[k]]]


class JointModel(QuadraticModel):
    """The model around x, which it changes in place."""

    def __init__(
        self,
        matrix: CompactMatrix,
        parts: Parts,
        expansion: Expansion,
        penalty: Penalty,
        x: np.ndarray,
        state: InnerState,
        uses_grams: bool,
    ) -> None:
        super().__init__(matrix, penalty, x, state)
        self._parts, self._expansion, self._uses_grams = parts, expansion, uses_grams
        self._damping = state.damping / len(parts)  # the outputs share a row's curvature
        self._start, self._workspace = self.vectors.copy(x), cast(JointWorkspace, matrix.workspace)
        self._weights = expansion.diagonal(self._damping)
        self._losses: list[Any] = [WeightedSquare(line) for line in self._weights]
        self._change, self.shift = self.vectors.zeros(self._weights.shape), np.zeros(len(parts))
        self._derivatives: np.ndarray | None = expansion.derivatives.ravel()
        self._ties: np.ndarray | None = None
        self._means, self._curvatures = self.vectors.zeros(len(x)), self.vectors.empty(len(x))
        self._totals, self._lock = np.zeros(len(parts)), threading.Lock()
        self._models: dict[tuple[int, int], LeastSquaresModel] = {}
        """One for each output and thread. Those of a thread take turns with its residual."""
        self._flat = parts.flat_sets if expansion.ties_outputs else np.empty(0, np.int64)
        self._has_swept = False
        parts.each(self._measure)
        self._level_x()

    def _measure(self, output: int) -> None:
        (members, columns, *_), loss = self._parts[output], self._losses[output]
        self._curvatures[members] = columns.curvatures(loss)
        if self.matrix.has_intercept:
            self._means[members], _, self._totals[output], _ = columns.centring(loss)

    @property
    def curvatures(self) -> np.ndarray:
        return self._curvatures

    def _level(self, vector: np.ndarray, firsts: np.ndarray) -> None:
        self.vectors.split(lambda some: _level(vector, some, len(self._parts)), firsts)

    def _level_x(self) -> None:
        """Take the mean over the outputs off each such column, which changes only the penalty.

        The loss is flat that way, so steps would be slow to find the best mean, which is zero, and
        their rounding could carry it far away.
        """
        self._level(self.x, self._flat)

    def derivatives(self) -> np.ndarray:
        if self._derivatives is None:
            self._derivatives = self.bend(self._change)
            self.vectors.add(self._derivatives, 1.0, self._expansion.derivatives.ravel())
        return self._derivatives

    def bend(self, change: np.ndarray) -> np.ndarray:
        return self._expansion.product(change.reshape(self._change.shape), self._damping).ravel()

    def correlate(self, chosen: np.ndarray | None, derivatives: np.ndarray) -> np.ndarray:
        if not self.matrix.has_intercept:
            return self.matrix.correlate(chosen, derivatives)
        chosen = self.matrix.everything if chosen is None else chosen
        out = self.vectors.empty(len(chosen) + len(self._parts))
        out[len(chosen) :] = totals = self._workspace.totals(derivatives)
        centre = functools.partial(_centre, self._parts.outputs, self._means, totals)
        self.vectors.split(
            centre, chosen, self.matrix.correlate(chosen, derivatives, out[: len(chosen)])
        )
        return out

    def move_of(self, chosen: np.ndarray, step: np.ndarray) -> Move:
        in_x, extra = step[: len(chosen)], step[len(chosen) :]
        shifts = np.zeros(len(self._parts))

        def means_of(*part: np.ndarray) -> np.ndarray:
            _add_means(self._parts.outputs, self._means, out := np.zeros(len(self._parts)), *part)
            return out

        if self.matrix.has_intercept:
            shifts = (extra if len(extra) else 0.0) - sum(
                self.vectors.split(means_of, chosen, in_x), shifts
            )
        return Move(self.matrix.residual_change(chosen, in_x, shifts), shifts)

    def take(self, move: Move) -> None:
        self.vectors.add(self._change.ravel(), 1.0, move.residual)
        self.shift += move.intercept
        self._derivatives = self._ties = None

    def finish(self) -> Move:
        """Return the move from the start to x. A sweep's record of it is not exact."""
        if not self._has_swept:
            return Move(self._change.ravel(), self.shift)
        del self._change, self._derivatives
        return Move(self.matrix.change_for(self.x - self._start, self.shift), self.shift)

    def minimise_exactly(self) -> float:
        """Go to the minimum by the whole Hessian, which takes a product for each coordinate.

        Return the squared length of the steps that a first sweep would have made.
        """
        descent, everything = self.correlate(None, self.derivatives()), np.arange(len(self.x))
        hessian, before = np.eye(len(descent)), self.x.copy()
        for line in hessian:
            line[:] = -self.correlate(None, self.bend(self.move_of(everything, line).residual))
        hessian, rest = np.nan_to_num(hessian + hessian.T) / 2, (self.penalty, self.x, self.state)
        first_move, shifts = minimise_by_hessian(self.matrix, hessian, descent, *rest)
        self._level_x()
        step = self.x - before
        self.take(self.move_of(everything, np.append(step, shifts @ np.append(step, 1.0))))
        return first_move

    def magnitude(self) -> float:
        return 2 * self._expansion.value

    def preconditioner(self, chosen: np.ndarray, more: np.ndarray) -> Preconditioner:
        ranks, count = self.matrix.everything, len(self._parts)
        if len(chosen) < len(self.x):
            ranks = np.full(len(self.x), -1)
            ranks[chosen] = np.arange(len(chosen))
        factored = functools.partial(self._factored_block, ranks, more)
        blocks = list(filter(None, self._parts.each(factored))) if self._uses_grams else []
        totals = self._totals[: count * self.matrix.has_intercept]
        scales = self.vectors.empty(len(chosen) + len(totals))
        self.vectors.split(inverse_of_diagonal, self._diagonal(chosen, more), scales[: len(chosen)])
        inverse_of_diagonal(totals, scales[len(chosen) :])
        flat = ranks[self._flat]
        flat = flat[(flat >= 0) & (ranks[self._flat + count - 1] == flat + count - 1)]
        if self._expansion.ties_outputs and len(totals):
            flat = np.append(flat, len(chosen))

        def precondition(vector: np.ndarray) -> np.ndarray:
            self._level(vector, flat)  # the caller's has no use for that part either
            out = self.vectors.apply(np.multiply, scales, vector)
            for places, inverse in blocks:
                out[places] = inverse(vector[places])
            self._level(out, flat)
            return out

        return precondition

    def _factored_block(
        self, ranks: np.ndarray, more: np.ndarray, output: int
    ) -> tuple[np.ndarray, Preconditioner] | None:
        """Return an output's places among the ranked coordinates, and its inverse there."""
        if not (ranks[(part := self._parts[output]).members] >= 0).any():
            return None
        equations = part.gram.equations_for(self._losses[output].weights)
        kept = np.flatnonzero((ranks[part.members] >= 0) & ~equations.is_flat)
        places = ranks[part.members[kept]]
        inverse = len(kept) and factor_of(
            equations.gram, kept, equations.curvatures[kept] + more[places]
        )
        return (places, inverse) if inverse else None

    def sweep(self) -> float:
        is_across = self.penalty.group_starts is not None and len(self._parts) > 1
        if self._ties is None and not is_across:
            self._ties = self._expansion.ties(self._change)
        moved = self._sweep_groups() if is_across else sum(self._parts.each(self._sweep_output))
        self.matrix.note_work(self.matrix.entries)
        self._has_swept, self._derivatives = True, None
        self._level_x()
        return moved

    def _sweep_output(self, output: int) -> float:
        part, weights = self._parts[output], self._losses[output].weights
        changes = self._change[output], cast(np.ndarray, self._ties)
        derivatives = self._expansion.line(output, *changes, self._damping)
        if self._uses_grams and len(part.members):
            step = cast(ModelStep, part.gram.step(weights, derivatives, self.x[part.members]))
        else:
            step = self._swept(output, derivatives)
        with self._lock:
            self._expansion.follow(output, step.move.residual, *changes)
        self.x[part.members] = step.x
        self.shift[output] += step.move.intercept
        return step.first_move

    def _swept(self, output: int, derivatives: np.ndarray) -> ModelStep:
        """Sweep one output's model, from those derivatives, which it overwrites."""
        (members, matrix, penalty, _), loss = self._parts[output], self._losses[output]
        if (key := (output, threading.get_ident())) not in self._models:
            iterate = self.x[members], self._workspace.scratch("line", matrix.rows)
            self._models[key] = LeastSquaresModel(matrix, loss, penalty, *iterate, self.state)
        model, weights = self._models[key], loss.weights
        before = np.divide(derivatives, weights, out=derivatives, where=weights != 0)
        model.residual[:], model.x[:], model.shift = before, self.x[members], 0.0
        model.fit_intercept()
        moved = model.sweep() if len(model.x) else 0.0
        change = np.subtract(model.residual, before, out=before)
        return ModelStep(model.x, Move(change, model.shift), moved)

    @functools.cached_property
    def _groups(self) -> GroupSweeps:
        norms = self._means, self._curvatures, self._totals
        return GroupSweeps(
            self.matrix, self.penalty, self._weights, *norms, self._expansion.coupling
        )

    def _sweep_groups(self) -> float:
        derivatives = self.derivatives().reshape(self._change.shape)
        moved, move = self._groups.run(self.x, derivatives, self.state)
        self.take(move)
        return moved
