"""Roughly the minimum of Newton's model of a joint loss, plus the penalty.

Sweeps find the coordinates that leave the penalty's kinks. Once they slow down, conjugate gradients
take over on those. Where both have cost more than each output's Gram matrix would, they use those;
and where even that costs more than the whole Hessian, that is used instead.
"""

import contextlib
import dataclasses
import functools
import math

import numpy as np

from pcdm_ooc.machine.blas import blas_threads
from pcdm_ooc.matrices.gram import Moments as GramMoments
from pcdm_ooc.matrices.products import dot
from pcdm_ooc.objectives.penalties import SparsePenalty, total_penalty_difference
from pcdm_ooc.solvers.base import Setup, Tally
from pcdm_ooc.solvers.inner.gram_steps import BYTES_A_PAIR
from pcdm_ooc.solvers.inner.normal_equations import NormalEquations
from pcdm_ooc.solvers.joint import kernels
from pcdm_ooc.solvers.joint.coordinates import Coordinates, Moments
from pcdm_ooc.solvers.joint.curvature import (
    MOST_IN_A_GRAM,
    Curvature,
    conjugate_gradients,
    pseudo_inverse,
    row_hessians,
)
from pcdm_ooc.solvers.joint.output_grams import OutputGrams
from pcdm_ooc.solvers.joint.sweeps import Sweeps

_MOST_SWEEPS, _SLOW_SWEEP, _SAFETY = 40, 0.5, 0.3
_FEWEST_ITERATIONS, _MOST_ITERATIONS = 5, 300
_STEP_FRACTIONS = (1.0, 0.5, 0.15)
_PATIENCE = 2.0  # in prices of the Gram matrices, which the next model may then have
_SMALL_GRAM = 32 << 20


@dataclasses.dataclass
class Effort:
    """What one model hands on to the next."""

    setup: Setup
    tally: Tally
    limit: float = math.inf
    damping: float = 1e-8
    iterations: int = 4 * _FEWEST_ITERATIONS
    """Of conjugate gradients, on a face that has kinks."""
    passes: float = 0.0
    """How many the latest model needed."""
    plain_passes: float = 0.0
    """The same, for the latest that had no Gram matrices."""
    shuns_gram: bool = False
    """Set once its rounding has spoilt a step."""

    def count(self, updates: int) -> None:
        self.tally.updates = int(min(self.tally.updates + updates, self.limit))


class Model:
    """Around the workspace's scores, which must be those of x."""

    def __init__(
        self, coordinates: Coordinates, penalty: SparsePenalty, x: np.ndarray, effort: Effort
    ) -> None:
        self._all, self._penalty, self._start, self._effort = coordinates, penalty, x, effort
        self._workspace = workspace = coordinates.workspace
        self._hessians = row_hessians(workspace, effort.damping)
        self._moments, self._face_work = coordinates.moments(self._hessians), 0.0
        self.x, self.shifts = x.copy(), np.zeros(workspace.outputs)
        self.change: np.ndarray | None = None
        """Of the scores, unless x has moved since that was worked out."""
        self.first_move, self.used_gram = 0.0, False
        """How far a first sweep moved x, squared, in the norm of the columns."""

    def minimise(self, correlations: np.ndarray, gain: float) -> np.ndarray:
        """Until about `gain` of the model's fall is left. Return the change in the scores."""
        effort, count = self._effort, self._all.count
        fits = BYTES_A_PAIR * count**2 <= max(effort.setup.spare_bytes // 4, _SMALL_GRAM)
        fits &= 0 < count + len(self.shifts) * self._workspace.has_intercept <= MOST_IN_A_GRAM
        if fits and count and effort.passes >= count and not effort.shuns_gram:
            self._by_gram(correlations)
            return self._refresh()
        self._grams = grams = OutputGrams(self._all, self._moments, effort.setup.spare_bytes // 4)
        is_smooth = (
            self._penalty.bounds is None and np.isinf(self._penalty.smooth_range(self.x)).all()
        )
        price = math.inf if effort.shuns_gram else grams.price
        self._most_passes = math.inf if price <= effort.plain_passes else _PATIENCE * price
        with contextlib.ExitStack() as stack:
            if price <= effort.plain_passes:
                effort.setup.say("each output's Gram matrix is used where sweeps alone cost more")
                stack.enter_context(blas_threads(1))
                grams.gather(self._hessians)
                self.used_gram = True
            if is_smooth or not count:
                self._by_gradients(correlations, gain)
            else:
                self._by_sweeps(gain)
        effort.passes = self._passes
        effort.plain_passes = effort.plain_passes if grams.blocks else effort.passes
        return self._refresh()

    @property
    def _passes(self) -> float:
        return self._all.work + self._face_work

    def _refresh(self) -> np.ndarray:
        if self.change is None:
            lines = self._flat_lines(self._all, self._penalty, self.x)
            point = _centred(lines, np.append(self.x, self.shifts))
            self.x, self.shifts = np.split(point, [len(self.x)])
            self.change = self._all.scores_of(np.concatenate([self.x - self._start, self.shifts]))
        return self.change

    def _flat_lines(self, own: Coordinates, penalty: SparsePenalty, x: np.ndarray) -> np.ndarray:
        """The places in a point of each column, and the intercepts, whose best mean is zero.

        The loss is flat along a mean over tied outputs. Steps would be slow to find the best, and
        their rounding could carry it far away.
        """
        outputs = self._workspace.outputs
        if not self._workspace.joint_loss.ties_outputs:
            return np.empty((0, outputs), np.int64)
        smooth = np.flatnonzero(np.isinf(penalty.smooth_range(x)).all(axis=0))
        _, counts = np.unique(own.column_numbers[smooth], return_counts=True)
        whole = smooth[np.repeat(counts == outputs, counts)]
        return np.append(whole, len(x) + np.arange(outputs)).reshape(-1, outputs)

    def _by_gram(self, correlations: np.ndarray) -> None:
        count, curvature = (
            self._all.count,
            Curvature(self._all, self._moments, self._effort.damping),
        )
        self._effort.setup.say("models are solved by their whole Hessian where sweeps cost more")
        gram, (own, totals) = curvature.gram(), np.split(curvature.centred(correlations), [count])
        for line in self._flat_lines(self._all, self._penalty, self.x):
            gram[np.ix_(line, line)] += gram[line, line].mean() / len(line)  # holds its mean still
        with blas_threads(1):
            inverse, across = pseudo_inverse(gram[count:, count:]), gram[count:, :count]
            reduced = gram[:count, :count] - across.T @ inverse @ across
            moments = GramMoments((reduced + reduced.T) / 2, np.zeros(count), 1.0)
            equations, own = (
                NormalEquations(self._workspace, moments),
                own - totals @ inverse @ across,
            )
            self.first_move = equations.minimise(own, self._penalty, self.x, self._effort.setup)
            self.first_move += totals @ inverse @ totals
            step = self.x - self._start
            shifts = inverse @ (totals - across @ step)
        self.shifts, self.used_gram = curvature.uncentred(np.append(step, shifts))[count:], True
        self._effort.count(self._penalty.block_count(count))

    def _by_gradients(self, correlations: np.ndarray, gain: float) -> None:
        curvature = Curvature(self._all, self._moments, self._effort.damping)
        everything = np.arange(len(self.x))
        step, self.first_move = self._newton_step(
            curvature, everything, correlations, _MOST_ITERATIONS, gain
        )
        self.x += step[: len(self.x)]
        self.shifts += step[len(self.x) :]
        self._effort.count(len(self.x))

    def _newton_step(
        self,
        curvature: Curvature,
        chosen: np.ndarray,
        correlations: np.ndarray,
        most: int,
        gain: float,
    ) -> tuple[np.ndarray, float]:
        """On coordinates where the penalty is smooth. With the first direction's squared length."""
        penalty, x, count = self._penalty.for_columns(chosen), self.x[chosen], len(chosen)
        refine = functools.partial(self._grams.inverse, chosen) if self._grams.blocks else None
        inverse = curvature.preconditioner(penalty.hessian_diagonal(x), refine)
        most = int(min(most, self._most_passes / 2 + 1))
        lines = self._flat_lines(curvature.coordinates, penalty, x)

        def product(direction: np.ndarray) -> np.ndarray:
            image = curvature.product(direction)
            image[:count] += penalty.hessian_product(x, direction[:count])
            return image

        def precondition(vector: np.ndarray) -> np.ndarray:
            return _centred(lines, inverse(_centred(lines, vector)))

        descent = correlations.copy()
        descent[:count] -= penalty.gradient(x)
        size = dot(descent, precondition(descent))
        return conjugate_gradients(product, precondition, descent, most, gain), size

    def _by_sweeps(self, gain: float) -> None:
        self._pulls, moves = self._workspace.expansion.derivatives.copy(), list[float]()
        sweeps = Sweeps(self._all, self._penalty, self._moments, self._effort.setup)
        for _ in range(_MOST_SWEEPS):
            moves.append(self._sweep(sweeps))
            self.first_move, earlier, latest = moves[0], moves[-min(len(moves), 2)], moves[-1]
            coming = latest * min(latest / earlier, 1.0) if earlier else 0.0
            if not coming > gain * moves[0] or self._effort.tally.updates >= self._effort.limit:
                return
            if self._passes > self._most_passes:
                return
            if len(moves) > 1 and latest > _SLOW_SWEEP * earlier:
                if self._step_on_face(_SAFETY * gain * moves[0] / latest):
                    return
            elif self._grams.blocks and self._workspace.joint_loss.ties_rows:
                self._renew_pulls()  # that sweep was exact, but only for a bound on the Hessian

    def _renew_pulls(self) -> None:
        expansion = self._workspace.expansion
        self._pulls = expansion.product(self._refresh(), self._effort.damping)
        np.subtract(expansion.derivatives, self._pulls, out=self._pulls)
        self._hessians.mixed[:] = 0.0

    def _sweep(self, sweeps: Sweeps) -> float:
        state, self.change = kernels.State(self._hessians, self._pulls, self.x, self.shifts), None
        self._effort.count(self._penalty.block_count(len(self.x)))
        if self._grams.blocks and self._penalty.bounds is None and self._all.is_in_memory:
            return sweeps.over_outputs(state, self._grams.blocks)
        return sweeps.over_blocks(state, self._effort.tally.updates)

    def _step_on_face(self, gain: float) -> bool:
        """Newton's, stopping coordinates at kinks. Say if it leaves nothing for sweeps to do."""
        self._renew_pulls()
        effort, (least, most) = self._effort, self._penalty.smooth_range(self.x)
        chosen = np.flatnonzero((least < self.x) & (self.x < most) & (self._moments.norms > 0))
        if not len(chosen):
            return False
        face = Coordinates(self._workspace, self._all.numbers[chosen])
        penalty, x = self._penalty.for_columns(chosen), self.x[chosen]
        moments = Moments(*(own[chosen] for own in self._moments[:3]), self._moments.totals)  # type: ignore[call-arg]
        curvature, correlations = (
            Curvature(face, moments, effort.damping),
            face.correlate(self._pulls),
        )
        step, _ = self._newton_step(curvature, chosen, correlations, effort.iterations, gain)
        is_cut_short, taken = face.work > 2 * effort.iterations, 0.0
        for fraction in _STEP_FRACTIONS:
            after = np.clip(unstopped := x + fraction * step[: len(x)], least[chosen], most[chosen])
            back = curvature.uncentred(np.append(after - unstopped, 0.0 * self.shifts))
            move = np.append(after - x, (fraction * step + back)[len(x) :])
            change = face.scores_of(move)
            image = self._workspace.expansion.product(change, effort.damping)
            rise = dot(change.ravel(), image.ravel()) / 2 - dot(move, correlations)
            if -math.inf < rise + total_penalty_difference(penalty, x, after - x) < 0:
                self.x[chosen], taken = after, fraction
                self.shifts += move[len(x) :]
                self._pulls -= image
                self.change = np.add(change, self._refresh(), out=change)
                break
        growth = 0.6 if taken < 1 else 1.5 if is_cut_short else 1.0
        effort.iterations = int(
            np.clip(effort.iterations * growth, _FEWEST_ITERATIONS, _MOST_ITERATIONS)
        )
        self._face_work += face.work
        return taken == 1 and not (is_cut_short or back.any())


def _centred(lines: np.ndarray, point: np.ndarray) -> np.ndarray:
    point = point.copy()
    point[lines] -= point[lines].mean(axis=1, keepdims=True)
    return point
