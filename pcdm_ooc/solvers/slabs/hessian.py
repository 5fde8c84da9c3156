"""A fit's Hessian in some of its coordinates, as a sample of the rows shows it."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from pcdm_ooc.machine.threads import Heartbeat, ThreadPool
from pcdm_ooc.matrices.gram import mirror
from pcdm_ooc.matrices.pieces import Piece, dense_from
from pcdm_ooc.matrices.products import ROUNDING_OF_SUMS, dot
from pcdm_ooc.matrices.tiles import Coordinates, Tile
from pcdm_ooc.objectives.winsorising import NO_LIMITS, Limits
from pcdm_ooc.solvers.slabs.reading import Slab, Source, Tally
from pcdm_ooc.solvers.slabs.survey import Training
from pcdm_ooc.solvers.slabs.terms import Lanes, Terms

ROWS_A_NONZERO = 8
"""A sample with fewer says little about x."""
_BYTES_A_THREAD = 1 << 20  # of the sample, for each output: less would not repay waking it
_LEAST_AGREEMENT = 1e-8  # of a step's true curvature with the model's: less may be rounding


@dataclasses.dataclass(frozen=True)
class Task:
    """What all the fits of a job share."""

    terms: Terms
    has_intercept: bool
    source: Source
    rows: int
    sample: list[Slab]
    is_sample_all: bool
    """Whether the sample is taken for all the rows."""
    doubts: np.ndarray
    """For each column of x: the share of its curvature that is added, for what the sample lacks."""
    heartbeat: Heartbeat
    """Any thread may call it."""
    thread_pool: ThreadPool

    @property
    def size(self) -> int:
        """The number of items of x. The intercepts' coordinates follow them."""
        return len(self.doubts) * self.terms.outputs

    @functools.cached_property
    def sample_rows(self) -> int:
        return sum(slab.rows for slab in self.sample)

    def outgrows_sample(self, point: Piece) -> bool:
        """Return True if the sample has too few of the rows to say much about such a point."""
        nonzeros = max(int(np.count_nonzero(point[1])), len(point[0]) // 4)
        return not self.is_sample_all and ROWS_A_NONZERO * nonzeros > self.sample_rows


class Member(NamedTuple):
    """One fold and one class."""

    training: Training
    label: float
    """The class that counts as positive, or NaN if there is none."""

    def table_of(self, point: Piece, outputs: int) -> np.ndarray:
        """Return a tile's table for x and the intercepts."""
        lines = dense_from([point], (len(self.training.means) + 1) * outputs)
        return self.training.table_of(lines.reshape(-1, outputs))


def lanes_of(members: Sequence[Member], table: np.ndarray, limits: Sequence[Limits]) -> Lanes:
    """Return the lanes of the fits whose tables stand side by side in that one."""
    folds = np.array([member.training.fold for member in members], np.int16)
    labels = np.array([member.label for member in members], float)
    return Lanes(table[-1].copy(), folds, labels, *np.array(limits).T.copy())


class Damping(NamedTuple):
    """How far a model is distrusted."""

    rows: float
    """The least share of its Lipschitz constant that a row's weight has."""
    columns: float
    """The share of a column's usual curvature that is added to the diagonal."""


class Curvature(Tally):
    """A fit's second derivatives in some rows, as a Gram matrix if it is given its coordinates."""

    def __init__(
        self, terms: Terms, table: np.ndarray, lanes: Lanes, floor: float, items: np.ndarray | None
    ) -> None:
        """`items` are those of the table. No row's weight is less than `floor` of its bound."""
        self._terms, self._table, self._lanes, self._floor = terms, table, lanes, floor
        self.bends, self.weight = np.zeros(terms.outputs), 0.0
        self.rows: list[tuple[Tile, np.ndarray, np.ndarray | None]] = []
        self.gram = None if items is None else np.zeros((len(items),) * 2)
        self._pairs = (
            None if items is None else Coordinates.of(items, len(table) - 1, terms.outputs)
        )

    @property
    def nbytes(self) -> int:
        """With the product that is about to be added."""
        return 0 if self.gram is None else 2 * self.gram.nbytes

    def add(self, slab: Slab) -> None:
        scores = slab.scores(self._table)
        diagonal, tie = self._terms.hessians(slab.facts, scores, self._lanes, self._floor)
        self.bends += np.ones(slab.rows) @ (diagonal if tie is None else diagonal - tie * tie)
        self.weight += slab.facts.weights_without(self._lanes.folds[0]).sum()
        if self.gram is None or self._pairs is None:
            self.rows.append((slab.tile, diagonal, tie))
        else:
            slab.tile.add_hessian(self._pairs, diagonal, tie, self.gram)

    def merge(self, other: Self) -> None:
        self.bends, self.weight = self.bends + other.bends, self.weight + other.weight
        self.rows += other.rows
        if self.gram is not None and other.gram is not None:
            self.gram += other.gram


def _in_tiles(member: Member, numbers: np.ndarray, outputs: int) -> tuple[np.ndarray, Any]:
    """Return the items of a tile's table that the coordinates reach, and any map to them."""
    if (embedding := member.training.embedding) is None:
        return numbers, None
    part = embedding[:, numbers // outputs].tocoo()
    reached = part.row.astype(np.int64) * outputs + numbers[part.col] % outputs
    items, places = np.unique(reached, return_inverse=True)
    return items, type(embedding)((part.data, (places, part.col)))


def curvature_at(
    terms: Terms, member: Member, point: Piece, damping: Damping, is_gram: bool = True
) -> Callable[[], Curvature]:
    """Return what begins a tally of it, in the coordinates that the point lists."""
    table = member.table_of(point, terms.outputs)
    items = _in_tiles(member, point[0], terms.outputs)[0] if is_gram else None
    lanes = lanes_of([member], table, [NO_LIMITS])
    return functools.partial(Curvature, terms, table, lanes, damping.rows, items)


class SampledHessian:
    """It is a Gram matrix, or else is known by its products, each of which reads the sample."""

    def __init__(
        self,
        task: Task,
        member: Member,
        numbers: np.ndarray,
        damping: Damping,
        found: Curvature,
        is_exact: bool,
    ) -> None:
        """`found` is that of the sample or, if it `is_exact`, of all the rows."""
        self._task, self._member, self._numbers = task, member, numbers
        outputs, training = task.terms.outputs, member.training
        columns, own = np.divmod(self._numbers, outputs)
        is_x, columns = self._numbers < task.size, columns.clip(max=len(task.doubts) - 1)
        spreads, means = training.norms[columns], training.means[columns]
        norms = spreads if task.has_intercept else spreads + training.total * means**2
        usual = found.bends / found.weight if found.weight else np.ones(outputs)
        self.total = float(usual.sum()) * training.total
        """The curvature of a change of 1 in every score."""
        self.diagonal = usual[own] * np.where(is_x, norms, training.total)
        """About the true one, once any intercepts have been eliminated."""
        # A large mean is never in doubt, and its share would hide what sets the columns apart.
        added = task.doubts[columns] * (not is_exact) * spreads + damping.columns * norms
        self._ridges = usual[own] * added * is_x if found.weight else self.diagonal
        self._rows, self.gram = found.rows, found.gram
        self.along: dict[Secant, np.ndarray] = {}
        """Its products with the latest secants' steps, if they take a reading of the sample."""
        if self.gram is not None:
            mirror(self.gram)
            if (embedding := _in_tiles(member, numbers, outputs)[1]) is not None:
                self.gram = np.ascontiguousarray(embedding.T @ (embedding.T @ self.gram).T)
            diagonal = np.einsum("ii->i", self.gram)
            diagonal += self._ridges + 10 * ROUNDING_OF_SUMS * diagonal

    @property
    def nbytes(self) -> int:
        """The memory that it holds, apart from the sample."""
        arrays = self.gram, *(array for _, *own in self._rows for array in own)
        return sum(array.nbytes for array in arrays if array is not None)

    def times(self, vector: np.ndarray) -> np.ndarray:
        if self.gram is not None:
            return self.gram @ vector
        table = self._member.table_of((self._numbers, vector), self._task.terms.outputs)

        def add_up(share: int) -> np.ndarray:
            sums = np.zeros(table.shape)
            for tile, diagonal, tie in self._rows[share::shares]:
                tile.add_hessian_product(diagonal, tie, table, sums)
            return sums

        size = sum(tile.nbytes for tile, *_ in self._rows) * table.shape[1]
        shares = min(self._task.thread_pool.idle, size // max(_BYTES_A_THREAD, table.nbytes) + 1)
        products = functools.reduce(
            operator.iadd, self._task.thread_pool.map(add_up, range(shares))
        )
        self._task.heartbeat()
        found = self._member.training.correlations_of(products).ravel()[self._numbers]
        return found + self._ridges * vector


@dataclasses.dataclass(eq=False)
class Secant:
    """A step in some coordinates, and how much it truly lowered their correlations."""

    numbers: np.ndarray
    step: np.ndarray
    fall: np.ndarray

    def within(self, is_held: np.ndarray) -> "Secant | None":
        """Return it in only the marked coordinates, unless it has moved some other."""
        if self.step[~(is_kept := is_held[self.numbers])].any():
            return None
        return Secant(self.numbers[is_kept], self.step[is_kept], self.fall[is_kept])


class CorrectedHessian:
    """A sampled Hessian with BFGS's updates, so that it is right along the latest steps."""

    def __init__(
        self, base: SampledHessian, numbers: np.ndarray, secants: Sequence[Secant]
    ) -> None:
        """The coordinates, `numbers`, must include those of the secants."""
        self.base, self._count = base, 0
        self._lines, self._signs = np.empty((2 * len(secants), len(numbers))), np.empty(0)
        known, base.along = base.along, {}
        for secant in secants:
            places, step = numbers.searchsorted(secant.numbers), np.zeros(len(numbers))
            step[places] = secant.step
            product = known[secant] if secant in known else base.times(step)
            base.along |= {secant: product} if base.gram is None else {}
            foretold = product + self._correction(step)
            fall = foretold.copy()  # where nothing is known, the model stands
            fall[places] = secant.fall
            true, modelled = dot(step, fall), dot(step, foretold)
            if true > _LEAST_AGREEMENT * modelled > 0 and np.isfinite(fall).all():
                self._lines[self._count] = fall / np.sqrt(true)
                self._lines[self._count + 1] = foretold / np.sqrt(modelled)
                self._count, self._signs = self._count + 2, np.append(self._signs, (1.0, -1.0))

    def _correction(self, vector: np.ndarray) -> np.ndarray:
        lines = self._lines[: self._count]
        return (self._signs * (lines @ vector)) @ lines

    def times(self, vector: np.ndarray) -> np.ndarray:
        return self.base.times(vector) + self._correction(vector)

    def gram_less(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return the first rows and columns of the matrix, less left @ right.T."""
        assert self.base.gram is not None
        lines, size = self._lines[: self._count, : len(left)].T, len(left)
        gram = np.hstack([lines * self._signs, -left]) @ np.hstack([lines, right]).T
        gram += self.base.gram[:size, :size]
        return gram
