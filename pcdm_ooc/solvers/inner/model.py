"""The interface of a quadratic model, and what one subproblem hands on to the next."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pcdm_ooc.objectives.penalties import Penalty
from pcdm_ooc.solvers.base import Setup, Tally
from pcdm_ooc.solvers.inner.hessians import RowHessian
from pcdm_ooc.solvers.inner.matrix import CompactMatrix

_FIRST_DAMPING, _LEAST_DAMPING = 1e-4, 1e-16  # less is lost in the rounding of a weight
# With more columns than rows, most directions have only the penalty's curvature, and the loss's
# whole diagonal would spread that one eigenvalue out (Hsia et al. 2018).
_SHARE_IF_WIDE = 0.01
_FIRST_CAUTION = 0.02  # once a step has overshot. A score that moves by 50 has left any curve
_MOST_SLOW_STEPS = 20  # Newton's method should have ended by then
WHOLE = 0.6
"""A step counts as whole if the line search takes so much: its model was good enough."""
MODEL_GAIN = 0.02
"""In a sweep's squared move, for one model. The next model undoes more precise work."""
MOST_ITERATIONS = 200
"""Of conjugate gradients in one step, so that the face is looked at again in good time."""

Preconditioner = Callable[[np.ndarray], np.ndarray]


@dataclasses.dataclass
class Stiffness:
    """How near a fit of least squares is to giving up its descents for the central path."""

    patience: float = 0.15
    """The share of that path's cost which descents may take first."""
    spent: float = 0.0
    """What they have taken, since it was last followed or they last gained a digit."""
    relative_gap: float = 1.0
    """The gap over F, when they last gained one."""
    passes: float = 600.0
    """About how many passes over a subproblem it would cost."""
    wants_columns: bool = False
    """Whether it is due, and waits for a subproblem with every column that may matter."""
    uses_blocks: bool = False
    """Whether it has been due."""

    def cost_left(self, cost: float) -> float:
        return self.patience * cost - self.spent

    def note_gap(self, relative_gap: float) -> None:
        """Give descents more time for as long as they keep cutting the gap tenfold."""
        if relative_gap < self.relative_gap / 10:
            self.relative_gap, self.spent, self.wants_columns = relative_gap, 0.0, False


@dataclasses.dataclass
class InnerState:
    """What the subproblems of one fit have learnt about it."""

    setup: Setup
    tally: Tally
    limit: float = math.inf
    """The value of `tally.updates` at which work must stop."""
    damping: float = _FIRST_DAMPING
    """The least share of its Lipschitz constant that a row's weight has in Newton's model."""
    caution: float = 0.0
    """About the reciprocal of the furthest that Newton's model may ask a score to move."""
    forcing: float = 1.0
    """What the tolerance of a model's minimum is multiplied by."""
    best_gap: float = math.inf
    slow_steps: int = 0
    """How many of Newton's steps have been taken since `best_gap` was last halved."""
    has_overshot: bool = False
    """Whether a line search has had to cut a step short."""
    iterations: int = 8
    """How many iterations of conjugate gradients the next step on a face may take."""
    most_iterations: int = MOST_ITERATIONS
    products: int = 8
    """How many the latest step did take."""
    failed_steps: int = 0
    """How many steps by conjugate gradients have not lowered F at all."""
    idle_gram_steps: int = 0
    """How many steps by a Gram matrix have gained next to nothing."""
    sample_growth: float = 1.0
    """How many times its usual size a sample of the rows for a Gram matrix must have."""
    stiffness: Stiffness = dataclasses.field(default_factory=Stiffness)
    uncounted: float = 0.0
    """The updates that products with the columns have been worth, since the last count."""

    def count(self, updates: int) -> None:
        """Add updates to the tally, up to the limit."""
        updates, self.uncounted = updates + int(self.uncounted), self.uncounted % 1
        self.tally.updates = int(min(self.tally.updates + updates, self.limit))

    def note_product(self, blocks: float) -> None:
        """Note a product with so many blocks of columns. An update makes two such products."""
        self.uncounted += blocks / 2

    def note_step(self, fraction: float) -> None:
        """Trust the model more after a step that the line search took whole, and else less."""
        growth = 0.2 if fraction > WHOLE else 10 if fraction > WHOLE / 10 else 1000
        self.has_overshot |= fraction <= WHOLE
        self.slow_steps += 1
        is_whole, caution = fraction > WHOLE, self.caution
        self.caution = 0.3 * caution if is_whole else min(max(10 * caution, _FIRST_CAUTION), 1.0)
        self.damping = min(max(self.damping * growth, _LEAST_DAMPING), 1.0)

    def note_gap(self, gap: float) -> None:
        """Ask more of each model if the gap has stopped falling, since rough steps can zigzag."""
        if gap < self.best_gap / 2:
            self.best_gap, self.slow_steps = gap, 0
        elif self.slow_steps > _MOST_SLOW_STEPS:
            self.forcing, self.slow_steps = self.forcing / 100, 0

    @property
    def wants_exact_products(self) -> bool:
        """Whether to avoid a `RowCopy`: each failure may be its fault, or shows that it was not."""
        return self.failed_steps % 2 == 1

    @property
    def is_spent(self) -> bool:
        return self.tally.updates >= self.limit


class Move(NamedTuple):
    """What a step in x does to the residual and to the intercept."""

    residual: np.ndarray
    intercept: Any


class QuadraticModel(abc.ABC):
    """A quadratic loss on some columns, plus a penalty, and an x that moves towards its minimum.

    With an intercept, the columns count as centred: each move of x moves the intercept too. Where
    that leaves the intercepts short of their best, they are *extra coordinates*. Correlations then
    have an item for each at the end, and a step may have too.
    """

    def __init__(
        self, matrix: CompactMatrix, penalty: Penalty, x: np.ndarray, state: InnerState
    ) -> None:
        self.matrix, self.penalty, self.x, self.state = matrix, penalty, x, state
        self.vectors = matrix.workspace.vectors
        self.shift: Any = 0.0
        """How far the intercept has moved."""

    @property
    @abc.abstractmethod
    def curvatures(self) -> np.ndarray:
        """The Hessian's diagonal, for the coordinates of x."""

    @abc.abstractmethod
    def sweep(self) -> float:
        """Update each block of x once. Return the squared length of the steps, by `curvatures`."""

    @abc.abstractmethod
    def derivatives(self) -> np.ndarray:
        """Return the quadratic's gradient in the residual, at x."""

    @abc.abstractmethod
    def bend(self, change: np.ndarray) -> np.ndarray:
        """Return how that change in the residual would change the derivatives."""

    @abc.abstractmethod
    def move_of(self, chosen: np.ndarray, step: np.ndarray) -> Move:
        """Return what a step in the chosen coordinates would do."""

    @abc.abstractmethod
    def take(self, move: Move) -> None:
        """Follow a step that the caller has added to x."""

    @abc.abstractmethod
    def preconditioner(self, chosen: np.ndarray, more: np.ndarray) -> Preconditioner:
        """Return about the inverse of the Hessian's chosen block, plus a diagonal of `more`."""

    def _diagonal(self, chosen: np.ndarray, more: np.ndarray) -> np.ndarray:
        """Return the diagonal to precondition with, where there is no Gram matrix."""
        share = _SHARE_IF_WIDE if len(chosen) > self.matrix.rows else 1.0
        out = self.vectors.copy(more)
        self.vectors.add(out, share, self.vectors.take(self.curvatures, chosen))
        return out

    @abc.abstractmethod
    def magnitude(self) -> float:
        """Return the squared length of the residual, on the scale of a sweep's steps."""

    def correlate(self, chosen: np.ndarray | None, derivatives: np.ndarray) -> np.ndarray:
        """Return the chosen columns' products with the derivatives. None stands for all."""
        return self.matrix.correlate(chosen, derivatives)

    def rise(self, change: np.ndarray) -> float:
        """Return how much that change in the residual would raise the quadratic."""
        pulls = self.derivatives(), self.bend(change)
        slope, curvature = (self.vectors.dot(change, pull) for pull in pulls)
        return slope + curvature / 2

    def quick_hessian(self, chosen: np.ndarray, products: int) -> RowHessian | None:
        """Return a rough Hessian of the chosen columns, if so many products would repay it."""
        return None
