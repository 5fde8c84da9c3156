"""A few columns, with the rows that they do not touch left out, and products with them."""

import functools
import itertools
from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np

from pcdm_ooc.machine.threads import spans
from pcdm_ooc.matrices import Matrix
from pcdm_ooc.matrices.by_rows import RowCopy
from pcdm_ooc.matrices.full import ROWS_A_THREAD, FullColumns
from pcdm_ooc.matrices.products import CACHED_ROWS
from pcdm_ooc.matrices.row_counts import RowCounts
from pcdm_ooc.objectives.centring import Centring, intercept_sums
from pcdm_ooc.objectives.losses import SQUARE, Loss
from pcdm_ooc.solvers.kernels.row_steps import fill_overlaps
from pcdm_ooc.solvers.workspace import Workspace

Outcome = TypeVar("Outcome")

_ENTRIES_A_THREAD = 300_000  # fewer do not repay the waking of a thread
_ITEMS_A_THREAD = 1 << 17  # of a vector, for the same reason
_ENTRIES_A_PART = 1 << 22
_ENTRIES_A_START = 4  # what a column costs besides
_PRODUCTS_A_COPY, _SHORTEST_ROW, _LEAST_FACE = 10, 12, 0.5  # from where a copy by rows is quicker
_FLOAT32_DIGITS = 50  # in the exponent of a squared norm, well within its range
_SAMPLED_COLS = 1 << 13  # they show every row whose length would shorten a step, on 100 threads
_ROWS_KEPT_WHOLE = 1 << 16  # so few are quicker to carry along than to sort out


class CompactMatrix:
    def __init__(
        self,
        columns: Matrix,
        workspace: Workspace,
        rows: int,
        has_intercept: bool,
        gram: np.ndarray | None = None,
        room: int = 0,
    ) -> None:
        """`room` is the memory that a copy by rows may take."""
        self._room, self._products, self._row_copy = room, 0, cast(RowCopy | None, None)
        self.workspace, self.has_intercept = workspace, has_intercept
        self.entries, self.rows = columns.size, rows
        self.gram = gram
        """A.T @ A, where that is known."""
        self.row_numbers: np.ndarray | None = None
        """Each row's number in the problem, unless all rows are kept, as an intercept needs."""
        if self.rows > max(self.entries, _ROWS_KEPT_WHOLE) and not self.has_intercept:
            columns, self.row_numbers = columns.without_empty_rows()
            self.rows = len(self.row_numbers)
        self.columns = columns
        self.threads = self._threads_for(self.entries)
        self._plain_norms: np.ndarray | None = None
        self._overlaps: np.ndarray | None = None
        self._centred: tuple[Loss, Centring] | None = None
        self._counted: tuple[np.ndarray | None, int] = None, 0
        self._ends: tuple[np.ndarray | None, np.ndarray | None] = None, None
        self.work = 0.0
        """Entries read so far."""

    @functools.cached_property
    def longest_row(self) -> int:
        return self.columns.longest_row(self.rows, self.workspace.heartbeat)

    def overlaps(self, loss: Loss) -> np.ndarray:
        """As in `row_steps`. Those for the first of Newton's models serve the later ones too."""
        if self._overlaps is None:
            shares, out = self._sampled_row_shares(), np.empty(self.columns.cols)
            self._share(lambda s: fill_overlaps(self.columns.part(s), loss, shares, out[s]), None)
            self._overlaps = out
        return self._overlaps

    def _sampled_row_shares(self) -> np.ndarray:
        cols, counts = self.columns.cols, RowCounts(self.rows)
        sample = np.arange(cols)
        if cols > _SAMPLED_COLS:
            sample = np.sort(np.random.default_rng(0).choice(cols, _SAMPLED_COLS, replace=False))
        entries = self._entries_of(sample)

        def count(part: slice) -> None:
            own = self.columns.take(sample[part]) if len(sample) < cols else self.columns.part(part)
            counts.add(own.row_numbers())

        self.in_parts(count, len(sample), self._threads_for(entries), entries)
        return counts.into_shares(len(sample))

    def row_copy_for(self, loss: Loss, chosen: np.ndarray, products: int) -> RowCopy | None:
        """For so many products with the Hessian of these columns, if they repay its making."""
        columns, workspace = self.columns, self.workspace
        is_tall = columns.cols <= self.rows or not columns.is_scattered()
        if (
            not (is_tall or not workspace.loss.is_quadratic)
            or self.entries < _SHORTEST_ROW * self.rows
            or columns.is_packed
        ):
            return None
        is_cached = (
            columns.cols <= CACHED_ROWS or not columns.is_scattered()
        )  # as its vectors must be
        if not is_cached or self._entries_of(chosen) < _LEAST_FACE * self.entries:
            return None
        # Least squares has no light rows to skip, so each sparse product saves less.
        self._products += products // (
            3 if workspace.loss.is_quadratic and columns.is_scattered() else 1
        )
        is_due = self._products >= _PRODUCTS_A_COPY and self._row_copy is None
        if is_due and RowCopy.bytes_for(columns, self.rows, self.threads) <= self._room:
            norms = self.curvatures(loss)
            if ((norms == 0) | (abs(np.log10(norms)) < _FLOAT32_DIGITS)).all():
                self._row_copy = RowCopy(
                    columns, self.rows, workspace.thread_pool, workspace.heartbeat
                )
        return self._row_copy

    def _note_work(self, entries: int) -> None:
        self.work += entries
        if entries + self.rows > _ENTRIES_A_THREAD:  # less can wait for the next sweep's heartbeat
            self.workspace.heartbeat()

    def in_parts(
        self,
        work: Callable[[slice], Outcome],
        count: int,
        threads: int,
        entries: int,
        ends: np.ndarray | None = None,
    ) -> list[Outcome]:
        """Share `count` columns, of so many entries in all, among threads, with heartbeats.

        `ends` add up their costs, unless they come in a random order.
        """
        self._note_work(entries)
        fewest = self.columns.fewest_cols(threads)
        if (threads == 1 and entries <= _ENTRIES_A_PART) or count <= fewest:
            return [work(slice(0, count))]
        each = max(
            entries // (threads * _ENTRIES_A_PART) + 1,
            min(entries // _ENTRIES_A_THREAD, 8) // threads,
        )
        each = min(each, max(count // (threads * fewest), 1))
        cuts = [k * count // (each * threads) for k in range(each * threads + 1)]
        if ends is not None:
            cuts[1:-1] = np.searchsorted(ends, np.array(cuts[1:-1]) * (ends[-1] / count)).tolist()
        parts = list(itertools.starmap(slice, itertools.pairwise(cuts)))
        outcomes = []
        for batch in spans(len(parts), 4 * threads):
            if batch.start:
                self.workspace.heartbeat()
            outcomes += self.workspace.thread_pool.map(work, parts[batch], threads)
        return outcomes

    def over(self, count: int, work: Callable[[slice], Outcome]) -> list[Outcome]:
        """Share light work on so many rows or columns."""
        threads = min(self.threads, count // _ITEMS_A_THREAD)
        if threads <= 1:
            return [work(slice(0, count))]
        return self.workspace.thread_pool.map(work, spans(count, -(-count // threads)))

    def _share(self, work: Callable[[slice], None], chosen: np.ndarray | None) -> None:
        count = self.columns.cols if chosen is None else len(chosen)
        entries = self._entries_of(chosen)
        self.in_parts(work, count, self._threads_for(entries), entries, self._ends_of(chosen))

    def _entries_of(self, chosen: np.ndarray | None) -> int:
        if chosen is None or len(chosen) == self.columns.cols:
            return self.entries
        if self._counted[0] is not chosen:  # conjugate gradients ask again and again
            self._counted = chosen, int(self.columns.lengths(chosen).sum())
        return self._counted[1]

    def _ends_of(self, chosen: np.ndarray | None) -> np.ndarray | None:
        """For `in_parts`: real data has its long ones side by side."""
        if self.threads == 1 or not self.columns.is_scattered():
            return None
        if self._ends[0] is not chosen or self._ends[1] is None:
            lengths = self.columns.lengths(slice(None) if chosen is None else chosen)
            self._ends = chosen, np.cumsum(lengths + _ENTRIES_A_START)
        return self._ends[1]

    def _threads_for(self, entries: int) -> int:
        return min(self.workspace.thread_pool.size, max(entries // _ENTRIES_A_THREAD, 1))

    def squared_norms(self, loss: Loss = SQUARE) -> np.ndarray:
        if loss.derivative_is_residual and self._plain_norms is not None:
            return self._plain_norms
        out = np.empty(self.columns.cols)
        self._share(lambda part: self.columns.part(part).fill_norms(loss, out[part]), None)
        if loss.derivative_is_residual:
            self._plain_norms = out
        return out

    def centring(self, loss: Loss) -> Centring:
        if self._centred and self._centred[0] is loss:
            return self._centred[1]
        (means, norms), total = np.empty((2, self.columns.cols)), loss.total_lipschitz(self.rows)
        self._share(
            lambda part: self.columns.part(part).fill_moments(
                loss, total, means[part], norms[part]
            ),
            None,
        )
        self._centred = loss, Centring(means, norms, total, np.zeros(1))
        return self._centred[1]

    def curvatures(self, loss: Loss) -> np.ndarray:
        """L_i, of columns that are centred if there is an intercept."""
        is_centred = self.has_intercept
        return self.centring(loss).norms if is_centred else self.squared_norms(loss)

    def take_mean(self, loss: Loss, vector: np.ndarray) -> float:
        """Where there is an intercept, take the weighted mean off a vector, and return it."""
        if not self.has_intercept:
            return 0.0
        sums = self.over(self.rows, lambda s: intercept_sums(loss, vector[s], 0.0, s.start))
        correlation, total = np.sum(sums, axis=0)
        mean = float(correlation / total)
        self.over(self.rows, lambda s: np.subtract(vector[s], mean, out=vector[s]))
        return mean

    def correlate(self, chosen: np.ndarray | None, derivatives: np.ndarray) -> np.ndarray:
        """A[:, chosen].T @ derivatives. None stands for all columns."""
        places = np.arange(self.columns.cols) if chosen is None else chosen
        out, pool = np.empty(len(places)), self.workspace.thread_pool
        self._share(
            lambda part: self.columns.correlate_chosen(places[part], derivatives, out[part], pool),
            chosen,
        )
        return out

    def residual_change(self, chosen: np.ndarray, step: np.ndarray) -> np.ndarray:
        """-A[:, chosen] @ step"""
        entries = self._entries_of(chosen)
        threads = self._threads_for(entries)
        out = np.zeros(self.rows)
        if not self.columns.is_scattered() and self.rows >= ROWS_A_THREAD * threads:
            self._note_work(entries)
            cast(FullColumns, self.columns).subtract_by_rows(
                chosen, step, out, self.workspace.thread_pool
            )
            return out
        # Where rows are few, atomics would fight over them: each thread then has its own sum.
        is_shared = threads > 1 and self.rows * threads * 4 > entries
        is_shared &= self.columns.is_scattered()
        own_sums: list[np.ndarray] = []

        def subtract(part: slice) -> None:
            if threads == 1 or is_shared:
                self.columns.subtract(chosen[part], step[part], out, is_shared)
                return
            try:
                own = own_sums.pop()
            except IndexError:
                own = np.zeros(self.rows)
            self.columns.subtract(chosen[part], step[part], own, False)
            own_sums.append(own)

        self.in_parts(subtract, len(chosen), threads, entries, self._ends_of(chosen))

        def add_up(rows: slice) -> None:
            for own in own_sums:
                out[rows] += own[rows]

        if own_sums:
            self.over(self.rows, add_up)
        return out
