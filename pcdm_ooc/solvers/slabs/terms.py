"""A loss's terms in some rows, for many fits at once.

Their scores are a table with a line for each row, and a *lane* for each fit and output. A fit's
outputs are neighbours.
"""

import abc
import math
from typing import Any, NamedTuple, cast

import numpy as np

from pcdm_ooc.machine.jit import helper, kernel, unsigned
from pcdm_ooc.objectives.losses import Loss
from pcdm_ooc.objectives.losses.joint import Expansion, JointLoss
from pcdm_ooc.objectives.losses.sums import fill_model
from pcdm_ooc.objectives.winsorising import NO_LIMITS, Limits, usual_limits
from pcdm_ooc.solvers.slabs.reading import Facts
from pcdm_ooc.storage.rows import Observations

_ITEMS_A_RUN = 256  # a few rows' lanes, as one vectorised loop in the nearest cache


class Lanes(NamedTuple):
    """An item for each fit, but `intercepts` has one for each lane."""

    intercepts: np.ndarray
    folds: np.ndarray
    """The fold whose rows it leaves out, or `NO_FOLD`."""
    labels: np.ndarray
    """The class that counts as positive, or NaN in a regression."""
    least: np.ndarray
    most: np.ndarray
    """The limits of its winsorised residuals."""


class Sums(NamedTuple):
    """Sums over the rows. The last axis of each array is that of the fits."""

    value: np.ndarray
    """The winsorised loss."""
    excess: np.ndarray
    """The rest of the loss."""
    pearson: np.ndarray
    squares: np.ndarray
    """For each output: the squared derivatives, each over its row's weight."""
    sides: np.ndarray
    """For each side and output: the derivatives. A side is a sign, or for a softmax a class."""


class Terms(abc.ABC):
    """A loss that is a sum over the rows."""

    outputs: int
    sides: int
    may_be_wild = False
    """Whether a row can lie so far out that its loss must be winsorised."""
    loss: Any
    """The loss of no rows, for its constants and its bounds."""

    def no_sums(self, fits: int) -> Sums:
        shapes = (), (), (), (self.outputs,), (self.sides, self.outputs)
        return Sums(*(np.zeros((*shape, fits)) for shape in shapes))

    @abc.abstractmethod
    def differentiate(self, facts: Facts, scores: np.ndarray, lanes: Lanes, sums: Sums) -> None:
        """Add to the sums, and replace the scores by the derivatives that `Loss` describes."""

    @abc.abstractmethod
    def hessians(
        self, facts: Facts, scores: np.ndarray, lanes: Lanes, damping: float
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return one fit's `Expansion.row_hessians`, but with a line for each row."""

    def limits(self, facts: Facts, scores: np.ndarray, lanes: Lanes) -> Limits:
        """Return the limits for one fit's residuals, from a sample of its rows."""
        return NO_LIMITS

    def least_share(self, sides: np.ndarray) -> float:
        """Scale each side's derivatives by at most 1, to add up to 0. Return the least factor."""
        sizes = np.abs(sides)
        larger = sizes.max(axis=0)
        return float(
            np.min(sizes.min(axis=0) / np.where(larger > 0, larger, 1), where=larger > 0, initial=1)
        )


@helper
def _set_up(loss: Loss, rows: Facts, lanes: Lanes, extent: Any, arrays: Any) -> None:
    """Fill in the signed weights, the residuals and the inverse weights of one run."""
    (first, stop, width), (inverses, run, residuals, reciprocals) = extent, arrays
    for j in range(first, stop):
        place, target, weight = (j - first) * width, rows.targets[j, 0], rows.weights[j]
        fold, offset, inverse = rows.folds[j], rows.offset[j], inverses[j]
        earliest = rows.first_left_out[j]
        for k in range(width):
            is_trained = (lanes.folds[k] < earliest) | (lanes.folds[k] > fold)
            is_class = lanes.labels[k] == lanes.labels[k]
            sign = -1.0 if is_class & (target != lanes.labels[k]) else 1.0
            loss.weights[place + k] = sign * (weight if is_trained else 0.0)
            shift = offset + lanes.intercepts[k] + run[place + k]
            residuals[place + k] = (sign if is_class else target) - shift
            reciprocals[place + k] = inverse


@kernel
def _differentiate(
    loss: Loss,
    rows: Facts,
    inverses: np.ndarray,
    lanes: Lanes,
    scores: np.ndarray,
    work: np.ndarray,
    sums: np.ndarray,
) -> None:
    """The loss's weights are room for those of one run, which are made from those of `rows`."""
    count, width = unsigned(len(rows.weights)), unsigned(len(lanes.folds))
    residuals, reciprocals, least, most = work[0], work[1], work[2], work[3]
    for first in range(unsigned(0), count, unsigned(len(residuals)) // width):
        stop = min(first + unsigned(len(residuals)) // width, count)
        run = scores[first * width : stop * width]
        arrays = inverses, run, residuals, reciprocals
        if width == 1:  # the compiler then drops the loop over the lanes, which is mostly checks
            _set_up(loss, rows, lanes, (first, stop, unsigned(1)), arrays)
        else:
            _set_up(loss, rows, lanes, (first, stop, width), arrays)
        for k in range(unsigned(len(run))):
            whole = residuals[k]
            residual = least[k] if whole < least[k] else most[k] if whole > most[k] else whole
            slope, bend = loss.derivative(residual, k), loss.second_derivative(residual, k)
            run[k], residuals[k] = slope, loss.value(residual, k)
            work[4, k], work[5, k] = slope * (whole - residual), slope / bend if slope else 0.0
        for k in range(unsigned(len(run))):
            sums[0, k] += residuals[k]
            sums[1, k] += work[4, k]
            sums[2, k] += run[k] * work[5, k]
        for k in range(unsigned(len(run))):
            sums[3, k] += run[k] * run[k] * reciprocals[k]
            sums[4, k] += run[k] if run[k] > 0.0 else 0.0
            sums[5, k] += 0.0 if run[k] > 0.0 else run[k]


def _inverses(weights: np.ndarray) -> np.ndarray:
    return 1 / (weights if weights.all() else np.where(weights > 0, weights, math.inf))


class ScalarTerms(Terms):
    """Those of a `Loss`."""

    outputs, sides = 1, 2

    def __init__(self, options: Any, has_offset: bool) -> None:
        self._options, self._kind = options, cast(type[Loss], options.loss_class)
        self.loss = self._kind.build(np.empty(0), 0, options)
        self.may_be_wild = any(self.loss.straight_tails) and (
            has_offset or not self._kind.is_classifier
        )

    def _linked(self, facts: Facts) -> Facts:
        """Return the facts with the loss's own targets and weights."""
        kind, targets = self._kind, facts.targets.copy()
        weights = kind.weights_for(facts.weights, lambda: facts.targets, self._options)
        kind.apply_link(targets[:, 0])
        return facts._replace(targets=targets, weights=cast(np.ndarray, weights))

    def differentiate(self, facts: Facts, scores: np.ndarray, lanes: Lanes, sums: Sums) -> None:
        fits = len(lanes.folds)
        rows = max(_ITEMS_A_RUN // fits, 1)
        work, totals = np.empty((6, rows, fits)), np.zeros((6, rows, fits))
        work[2], work[3] = lanes.least, lanes.most
        loss = self.loss._replace(weights=np.empty(rows * fits))
        arrays = scores.ravel(), work.reshape(6, -1), totals.reshape(6, -1)
        _differentiate(loss, self._linked(facts), _inverses(facts.weights), lanes, *arrays)
        lines = totals.sum(axis=1)
        for total, part in zip(sums, (*lines[:4], lines[4:, None]), strict=True):
            total += part

    def _of_one_fit(self, facts: Facts, scores: np.ndarray, lanes: Lanes) -> tuple[Loss, Any]:
        """Return its loss and its residual."""
        facts = self._linked(facts)
        weights, targets = facts.weights_without(lanes.folds[0]), facts.targets[:, 0]
        if self._kind.is_classifier:
            targets = np.where(targets == lanes.labels[0], 1.0, -1.0)
            weights = weights * targets
        residual = targets - facts.offset - lanes.intercepts[0] - scores[:, 0]
        return self.loss._replace(weights=weights), residual

    def hessians(
        self, facts: Facts, scores: np.ndarray, lanes: Lanes, damping: float
    ) -> tuple[np.ndarray, None]:
        (loss, residual), out = self._of_one_fit(facts, scores, lanes), np.empty((2, len(scores)))
        fill_model(loss, residual, damping, 0.0, out[0], out[1], 0)
        return out[0][:, None], None

    def limits(self, facts: Facts, scores: np.ndarray, lanes: Lanes) -> Limits:
        return usual_limits(*self._of_one_fit(facts, scores, lanes))


class JointTerms(Terms):
    """Those of a `JointLoss` that does not tie its rows together."""

    def __init__(self, kind: type[JointLoss], outputs: int, classes: list[float] | None) -> None:
        self._kind, self._classes = kind, classes
        self.outputs, self.sides = outputs, outputs if classes else 2
        self.loss = kind(Observations(np.empty((0, 1)), np.empty(0), None, classes), _no_rows)

    def _expansion(self, facts: Facts, scores: np.ndarray, lanes: Lanes, fit: int) -> Expansion:
        own, rows = slice(fit * self.outputs, (fit + 1) * self.outputs), slice(0, len(scores))
        weights = facts.weights_without(lanes.folds[fit])
        seen = Observations(facts.targets, weights, None, self._classes)
        table = np.add(scores[:, own].T, lanes.intercepts[own, None], order="C")
        return self._kind(seen, lambda work: [work(rows)]).expansion(table)

    def differentiate(self, facts: Facts, scores: np.ndarray, lanes: Lanes, sums: Sums) -> None:
        inverses = _inverses(facts.weights)
        is_in = np.array(self._classes or [])[:, None] == facts.targets.T if self._classes else None
        for fit in range(len(lanes.folds)):
            expansion = self._expansion(facts, scores, lanes, fit)
            lines = expansion.derivatives
            scores[:, fit * self.outputs : (fit + 1) * self.outputs] = lines.T
            sums.value[fit] += expansion.value
            sums.pearson[fit] += expansion.reach() ** 2
            sums.squares[:, fit] += np.square(lines) @ inverses
            if is_in is None:
                sums.sides[..., fit] += lines.clip(min=0).sum(axis=1), lines.clip(max=0).sum(axis=1)
            else:
                sums.sides[..., fit] += is_in @ lines.T

    def hessians(
        self, facts: Facts, scores: np.ndarray, lanes: Lanes, damping: float
    ) -> tuple[np.ndarray, np.ndarray | None]:
        diagonal, tie = self._expansion(facts, scores, lanes, 0).row_hessians(damping)
        return diagonal.T.copy(), None if tie is None else tie.T.copy()

    def least_share(self, sides: np.ndarray) -> float:
        """Return the least factor. Those of classes are a Markov chain's stationary chances."""
        if not self._classes:
            return super().least_share(sides)
        if not np.isfinite(sides).all():
            return 0.0
        sizes = np.abs(sides).max(axis=1)
        if not (is_seen := sizes > 0).any():
            return 1.0
        flows, totals = sides[is_seen].T / sizes[is_seen], sides.sum(axis=0)
        changes = np.linalg.lstsq(flows, -totals, rcond=1e-12)[0]
        if np.abs(flows @ changes + totals).max() > 1e-12 * sizes.max():
            return 0.0
        factors = 1 + changes / sizes[is_seen]
        return max(float(factors.min() / factors.max()), 0.0) if factors.max() > 0 else 0.0


def _no_rows(work: Any) -> list[Any]:
    return []
