"""Some coordinates of x, with any intercepts after them, and the matrix's products with those."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pcdm_ooc.matrices import Matrix
from pcdm_ooc.solvers.joint import kernels
from pcdm_ooc.solvers.joint.held import IN_MEMORY
from pcdm_ooc.solvers.joint.workspace import JointWorkspace

_ENTRIES_A_THREAD = 150_000  # fewer do not repay the waking of a thread
_ENTRIES_A_START = 8  # what a coordinate costs besides
_ENTRIES_A_HEARTBEAT = 1 << 26


class Moments(NamedTuple):
    """Under the weights of a Hessian's diagonal."""

    means: np.ndarray
    """All 0 without an intercept."""
    norms: np.ndarray
    """Squared, once the means are taken off."""
    lengths: np.ndarray
    totals: np.ndarray
    """Of each output's weights."""


class Coordinates:
    """A *point* has an item for each, and then one for each output's intercept."""

    def __init__(self, workspace: JointWorkspace, numbers: np.ndarray) -> None:
        """Their numbers ascend, and their columns must be those that the workspace holds."""
        assert workspace.held
        self.workspace, self._held, self.numbers = workspace, workspace.held, numbers
        self.count, (self.column_numbers, outputs) = (
            len(numbers),
            divmod(numbers, workspace.outputs),
        )
        self.homes, places = self._held.locate(self.column_numbers)
        self.places, self.outputs = kernels.Places(places, outputs), outputs
        # One output after another, so that its line of a table stays in the cache.
        order = np.argsort(outputs.astype(np.int16), kind="stable")
        self.members = members_by_home(self.homes, order)
        self._shares: dict[int, list[np.ndarray]] = {}
        self.work = 0
        """How many times the columns have been read."""

    def visit(self, reads: int = 1) -> Iterator[tuple[int, Matrix]]:
        """For work that goes down each column so many times."""
        self.work += reads
        return self._held.visit(list(self.members))

    @functools.cached_property
    def lengths(self) -> np.ndarray:
        """How many entries each one's column has."""
        return self.workspace.problem.lengths_of(self.column_numbers)

    @functools.cached_property
    def entries(self) -> int:
        return int(self.lengths.sum())

    @property
    def is_in_memory(self) -> bool:
        return self.members.keys() <= {IN_MEMORY}

    def _shares_of(self, home: int, columns: Matrix) -> list[np.ndarray]:
        """Runs of about equal cost, in batches of one for each thread."""
        if home not in self._shares:
            members, threads = self.members[home], self.workspace.thread_pool.size
            ends = np.cumsum(columns.lengths(self.places.columns[members]) + _ENTRIES_A_START)
            count = min(ends[-1] // _ENTRIES_A_THREAD, threads) or 1
            count *= ends[-1] // (count * _ENTRIES_A_HEARTBEAT) + 1
            cuts = np.searchsorted(ends, np.arange(1, count) * (ends[-1] / count))
            self._shares[home] = [own for own in np.split(members, cuts) if len(own)]
        return self._shares[home]

    def _batches(self) -> Iterator[tuple[Matrix, list[np.ndarray]]]:
        threads = self.workspace.thread_pool.size
        for home, columns in self.visit():
            shares = self._shares_of(home, columns)
            for first in range(0, len(shares), threads):
                if len(shares) > 1:
                    self.workspace.heartbeat()
                yield columns, shares[first : first + threads]

    def between_heartbeats(self, order: np.ndarray) -> Iterator[np.ndarray]:
        """Parts of an order that are short enough for one thread."""
        for part in np.array_split(order, self.entries // _ENTRIES_A_HEARTBEAT + 1):
            yield part
            if self.entries > _ENTRIES_A_THREAD:
                self.workspace.heartbeat()

    def _fill(self, fill: Callable[..., None], *arguments: object) -> None:
        for columns, shares in self._batches():
            work = functools.partial(fill, columns, self.places)
            self.workspace.thread_pool.map(lambda own, work=work: work(own, *arguments), shares)  # type: ignore[misc]

    def correlate(self, table: np.ndarray) -> np.ndarray:
        """A point: the products of the columns, and of ones, with the table's lines."""
        out = np.zeros(self.count + len(table))
        self._fill(kernels.fill_correlations, table, out)
        if self.workspace.has_intercept:
            table.sum(axis=1, out=out[self.count :])
        return out

    def scores_of(self, point: np.ndarray) -> np.ndarray:
        """The table of A x + intercept."""
        table = np.empty(self.workspace.shape)
        table[:] = point[self.count :, None]
        for columns, shares in self._batches():
            add = functools.partial(self._add_scores, columns, point, table)
            outputs = self.outputs[[own[0] for own in shares]].tolist()
            tasks = zip(shares, [None, *outputs[1:]], strict=True)
            for output, line in zip(
                outputs, self.workspace.thread_pool.map(add, tasks), strict=True
            ):
                if line is not None:
                    table[output] += line
        return table

    def _add_scores(
        self,
        columns: Matrix,
        point: np.ndarray,
        table: np.ndarray,
        task: tuple[np.ndarray, int | None],
    ) -> np.ndarray | None:
        """Another thread may have part of the first output, so that is returned and not added."""
        (members, output), line = task, None
        if output is not None:
            own, members = np.split(members, [self.outputs[members].searchsorted(output, "right")])
            line = np.zeros((1, table.shape[1]))
            kernels.add_scores(columns, self._on_one_line, own, point, line)
        kernels.add_scores(columns, self.places, members, point, table)
        return None if line is None else line[0]

    @functools.cached_property
    def _on_one_line(self) -> kernels.Places:
        return self.places._replace(outputs=np.zeros(self.count, np.int64))

    def totals(self, hessians: kernels.RowHessians) -> np.ndarray:
        """The curvature of each output's intercept."""
        kernels.fill_totals(hessians, out := np.empty(self.workspace.outputs))
        return out

    def moments(self, hessians: kernels.RowHessians) -> Moments:
        totals, out = self.totals(hessians), np.empty((3, self.count))
        self._fill(kernels.fill_moments, hessians, totals, out)
        if not self.workspace.has_intercept:
            out[1] += totals[self.outputs] * out[0] ** 2
            out[0] = totals[:] = 0.0
        return Moments(out[0], out[1], out[2], totals)


def members_by_home(homes: np.ndarray, order: np.ndarray) -> dict[int, np.ndarray]:
    """The items of `order` that each home has, in that order."""
    if not len(order) or homes.max() == IN_MEMORY:
        return {IN_MEMORY: order} if len(order) else {}
    order = order[np.argsort(homes[order], kind="stable")]
    cuts = np.flatnonzero(np.diff(homes[order], prepend=-2, append=-2)).tolist()
    return {int(homes[order[a]]): order[a:b] for a, b in itertools.pairwise(cuts)}
