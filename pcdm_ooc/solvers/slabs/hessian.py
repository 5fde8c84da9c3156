"""A fit's Hessian in some of its coordinates, as a sample of the rows shows it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pcdm_ooc.machine.threads import Heartbeat
from pcdm_ooc.matrices.gram import mirror
from pcdm_ooc.matrices.pieces import Piece, dense_from
from pcdm_ooc.matrices.products import ROUNDING_OF_SUMS, dot
from pcdm_ooc.matrices.tiles import Coordinates
from pcdm_ooc.objectives.winsorising import NO_LIMITS, Limits
from pcdm_ooc.solvers.slabs.reading import Slab
from pcdm_ooc.solvers.slabs.survey import Training
from pcdm_ooc.solvers.slabs.terms import Lanes, Terms

_LEAST_AGREEMENT = 1e-8  # of a step's true curvature with the model's: less may be rounding


@dataclasses.dataclass(frozen=True)
class Task:
    """What all the fits of a job share."""

    terms: Terms
    has_intercept: bool
    sample: list[Slab]
    doubts: np.ndarray
    """For each column of x: the share of its curvature that the sample may have missed."""
    heartbeat: Heartbeat
    """Any thread may call it."""

    @property
    def size(self) -> int:
        """The number of items of x. The intercepts' coordinates follow them."""
        return len(self.doubts) * self.terms.outputs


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


class SampledHessian:
    """It is a Gram matrix, or else is known by its products, each of which reads the sample."""

    def __init__(
        self, task: Task, member: Member, point: Piece, damping: Damping, is_gram: bool
    ) -> None:
        """Its coordinates are those that the point lists, whose values may be 0."""
        self._task, self._member, self._numbers = task, member, point[0]
        outputs, training = task.terms.outputs, member.training
        table = member.table_of(point, outputs)
        lanes, self._rows = lanes_of([member], table, [NO_LIMITS]), []
        bends, weight = np.zeros(outputs), 0.0
        for slab in task.sample:
            diagonal, tie = task.terms.hessians(slab.facts, slab.scores(table), lanes, damping.rows)
            self._rows.append((slab.tile, diagonal, tie))
            bends += np.ones(slab.rows) @ (diagonal if tie is None else diagonal - tie * tie)
            weight += slab.facts.weights_without(training.fold).sum()
        columns, own = np.divmod(self._numbers, outputs)
        is_x, columns = self._numbers < task.size, columns.clip(max=len(task.doubts) - 1)
        norms = training.norms[columns]
        norms += 0.0 if task.has_intercept else training.total * training.means[columns] ** 2
        usual = bends / weight if weight else np.ones(outputs)
        self.total = float(usual.sum()) * training.total
        """The curvature of a change of 1 in every score."""
        self.diagonal = usual[own] * np.where(is_x, norms, training.total)
        """About the true one, once any intercepts have been eliminated."""
        doubts = np.where(is_x, task.doubts[columns] + damping.columns, 0.0) if weight else 1.0
        self._ridges = self.diagonal * doubts
        self.gram = self._gather(len(table) - 1) if is_gram else None

    def _gather(self, cols: int) -> np.ndarray:
        outputs, (numbers, embedding) = self._task.terms.outputs, self._in_tiles()
        gram = np.zeros((len(numbers), len(numbers)))
        if any(tie is not None for _, _, tie in self._rows):
            self._add(gram, Coordinates.of(numbers, cols, outputs), lambda _, tie: tie)
            np.negative(gram, out=gram)
        for output in range(outputs):
            places = np.flatnonzero(numbers % outputs == output)
            block = gram if outputs == 1 else np.zeros((len(places), len(places)))
            if len(places):
                pairs = Coordinates.of(numbers[places] // outputs, cols, 1)
                self._add(block, pairs, lambda u, _, k=output: np.sqrt(u[:, k : k + 1]))  # type: ignore[misc]
            if block is not gram:
                gram[np.ix_(places, places)] += block
        self._rows = []
        mirror(gram)
        if embedding is not None:
            gram = np.ascontiguousarray(embedding.T @ (embedding.T @ gram).T)
        diagonal = np.einsum("ii->i", gram)
        diagonal += self._ridges + 10 * ROUNDING_OF_SUMS * diagonal
        return gram

    def _add(self, gram: np.ndarray, pairs: Coordinates, factors_of: Callable[..., Any]) -> None:
        for tile, *tables in self._rows:
            tile.add_gram(pairs, factors_of(*tables), gram)
            self._task.heartbeat()

    def _in_tiles(self) -> tuple[np.ndarray, Any]:
        """Return the items of a tile's table that the coordinates reach, and any map to them."""
        if (embedding := self._member.training.embedding) is None:
            return self._numbers, None
        outputs = self._task.terms.outputs
        part = embedding[:, self._numbers // outputs].tocoo()
        items = part.row.astype(np.int64) * outputs + self._numbers[part.col] % outputs
        numbers, places = np.unique(items, return_inverse=True)
        return numbers, type(embedding)((part.data, (places, part.col)))

    def times(self, vector: np.ndarray) -> np.ndarray:
        if self.gram is not None:
            return self.gram @ vector
        table = self._member.table_of((self._numbers, vector), self._task.terms.outputs)
        products = np.zeros(table.shape)
        for tile, diagonal, tie in self._rows:
            tile.multiply(table[:-1], change := np.empty(diagonal.shape))
            change += table[-1]
            pulls = 0.0 if tie is None else tie * np.einsum("ij,ij->i", tie, change)[:, None]
            change *= -diagonal
            change += pulls
            tile.subtract_products(change, products[:-1])
            products[-1] -= np.ones(tile.rows) @ change
        self._task.heartbeat()
        found = self._member.training.correlations_of(products).ravel()[self._numbers]
        return found + self._ridges * vector


class Secant(NamedTuple):
    """A step in some coordinates, and how much it truly lowered their correlations."""

    numbers: np.ndarray
    step: np.ndarray
    fall: np.ndarray


class CorrectedHessian:
    """A sampled Hessian with BFGS's updates, so that it is right along the latest steps."""

    def __init__(
        self, base: SampledHessian, numbers: np.ndarray, secants: Sequence[Secant]
    ) -> None:
        """The coordinates, `numbers`, must include those of the secants."""
        self.base, self._count = base, 0
        self._lines, self._signs = np.empty((2 * len(secants), len(numbers))), np.empty(0)
        for secant in secants:
            places, step = numbers.searchsorted(secant.numbers), np.zeros(len(numbers))
            step[places] = secant.step
            fall = (foretold := self.times(step)).copy()  # where nothing is known, the model stands
            fall[places] = secant.fall
            true, modelled = dot(step, fall), dot(step, foretold)
            if true > _LEAST_AGREEMENT * modelled > 0 and np.isfinite(fall).all():
                self._lines[self._count] = fall / np.sqrt(true)
                self._lines[self._count + 1] = foretold / np.sqrt(modelled)
                self._count, self._signs = self._count + 2, np.append(self._signs, (1.0, -1.0))

    def times(self, vector: np.ndarray) -> np.ndarray:
        lines = self._lines[: self._count]
        return self.base.times(vector) + (self._signs * (lines @ vector)) @ lines

    def gram_less(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return the first rows and columns of the matrix, less left @ right.T."""
        assert self.base.gram is not None
        lines, size = self._lines[: self._count, : len(left)].T, len(left)
        gram = np.hstack([lines * self._signs, -left]) @ np.hstack([lines, right]).T
        gram += self.base.gram[:size, :size]
        return gram
