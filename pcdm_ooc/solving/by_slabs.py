"""A run's problem as the method `slabs` sees it, and that method's points as the user's fits."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.checkpointing.fits import Fit
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.matrices.pieces import Piece, dense_from, joined, nonzeros_of
from pcdm_ooc.matrices.products import EPSILON
from pcdm_ooc.objectives.centring import standard_scales
from pcdm_ooc.objectives.losses.multinomial import NO_CHANCE
from pcdm_ooc.objectives.losses.several_squares import SeveralSquares
from pcdm_ooc.objectives.penalties import SparsePenalty
from pcdm_ooc.solvers.slabs.hessian import Member, Task
from pcdm_ooc.solvers.slabs.memory import SlabMemory
from pcdm_ooc.solvers.slabs.method import Slabs
from pcdm_ooc.solvers.slabs.reading import NO_FOLD, Reading, Slab, Source
from pcdm_ooc.solvers.slabs.sampling import Sampling
from pcdm_ooc.solvers.slabs.survey import Fills, Survey, Training
from pcdm_ooc.solvers.slabs.terms import JointTerms, ScalarTerms, Terms
from pcdm_ooc.solving.formulations.copies import Resources, stored_copy
from pcdm_ooc.solving.formulations.primal import Primal
from pcdm_ooc.storage import rearranging
from pcdm_ooc.storage.folds import Draw
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.rows import Rows
from pcdm_ooc.storage.shifts import moved_intercept
from pcdm_ooc.storage.tiling import ColumnRanges, Tiling, checking_reader, stretched_tiling
from pcdm_ooc.storage.writer import ProblemWriter

BY_ROWS = "by-rows"
"""The name of the copy that a problem with many columns is read from."""
_WELL_DRAWN = 50  # rows of a column: with more, doubt would only hide the flat directions


class BySlabs:
    """Making one takes two passes: to check the files, and for the moments and the sample."""

    def __init__(
        self,
        problem: Problem,
        start: Checkpoint,
        form: Primal,
        resources: Resources,
        source_of: Callable[[Reading, Resources], Source],
        stack: contextlib.ExitStack,
    ) -> None:
        """`source_of` opens the slabs, here or on every rank. `stack` keeps any copy open."""
        self._problem, self._start, self._form = problem, start, form
        self._order = start.grouping.order if start.grouping else None
        plan, rows = resources.plan, start.rows_of(problem).checked()
        memory = SlabMemory.of(problem, start.outputs, plan.threads, plan.spare_bytes)
        tiling, ranges = self._tiling(memory, resources, stack)
        shifts = ranges.shifts(problem.rows) * bool(start.options.intercept)
        self._shifts, self._fills = self._ordered(shifts), self._fills_of(shifts, rows.has_gaps)
        gap_cols, taken = len(self._fills.stored), shifts if shifts.any() else None
        facts = start.rows_only(), self._folds()
        reading = Reading(tiling, problem, *facts, taken, gap_cols, memory.model_bytes)
        resources.readers.append(source := source_of(reading, resources))
        inverses = np.divide(1, ranges.squares, np.zeros(problem.cols), where=ranges.squares > 0)
        sampling = Sampling(
            memory.sample_rows,
            problem.rows,
            np.append(inverses * (shifts == 0), np.zeros(gap_cols)),
            form.classes,
            memory.sample_bytes // (memory.tiles.threads * source.processes),
            start.options.seed,
        )
        has_factors = start.class_factors and gap_cols
        factors = start.factors_of(np.array(form.classes)) if has_factors else None
        folds = start.fold_count, bool(rows.times)
        self._survey = source.gather(functools.partial(Survey, *folds, sampling, factors))
        self._survey.sample.close()
        self._trainings: dict[int, Training] = {}
        sample, leader = self._survey.sample.slabs, threading.get_ident()

        def heartbeat() -> None:
            is_leader = threading.get_ident() == leader
            (resources.heartbeat if is_leader else resources.thread_pool.check)()

        doubts = self._ordered(_doubts(sample, ranges.nonzeros))
        is_all, has_intercept = not doubts.any(), bool(start.options.intercept)
        rest = problem.rows, sample, is_all, doubts, heartbeat, resources.thread_pool
        self.method = Slabs(Task(self._terms(), has_intercept, source, *rest), memory.model_bytes)

    def _ordered(self, values: np.ndarray) -> np.ndarray:
        return values if self._order is None else values[self._order]

    def _tiling(
        self, memory: SlabMemory, resources: Resources, stack: contextlib.ExitStack
    ) -> tuple[Tiling, ColumnRanges]:
        problem, size, ranges = self._problem, memory.tiles, ColumnRanges(self._problem.cols)
        resources.readers.append(reader := checking_reader(problem, resources.thread_pool, size))
        # The rows' facts have been read for their checksums, and for any classes.
        readings = 1 + bool(self._form.classes) + bool(self._start.classes)
        reader.bytes_read += readings * problem.rows * Rows.of(problem).bytes_a_row
        if not size.needs_copy:
            return stretched_tiling(reader, size, resources.heartbeat, ranges.add), ranges
        found: list[ColumnRanges] = []

        def write(writer: ProblemWriter) -> dict[str, Any]:
            own, spare = ColumnRanges(problem.cols), resources.plan.spare_bytes
            how = spare, resources.heartbeat, None, True, own.add
            sizes = rearranging.write_transposed(reader, writer, *how)
            found.append(own)
            return sizes

        doing = "arranging the matrix by rows in"
        making = stored_copy(problem, BY_ROWS, doing, write, resources)
        copy = stack.enter_context(making) if problem.path else None
        for _ in () if found else reader.sweep(ranges.add):
            resources.heartbeat()
        copy = copy or rearranging.transposed_in_memory(problem)
        return Tiling(copy, size), found[-1] if found else ranges

    def _fills_of(self, shifts: np.ndarray, has_gaps: bool) -> Fills:
        """Return what the gaps hold, if any fit must fill them otherwise than the import did."""
        stored, start = Recipe.of(self._problem).means if has_gaps else None, self._start
        wanted = start.recipe.means if start.recipe else None
        if stored is None or wanted is None or not (start.fold_count or (stored != wanted).any()):
            return Fills(*np.empty((3, 0)))
        taken = shifts[: len(stored)]
        return Fills(stored - taken, wanted - taken, -taken)

    def _folds(self) -> Draw | np.ndarray | None:
        start = self._start
        if start.options.folds and not (start.series and "folds" in start.series.arrays):
            return Draw(start.options.folds, start.options.seed, self._form.classes)
        return (
            start.series.arrays["folds"]
            if start.options.folds and start.series
            else start.weights.fold_ids
        )

    def _terms(self) -> Terms:
        start, kind = self._start, self._start.options.loss_class
        if not start.is_joint:
            return ScalarTerms(start.options, bool(start.options.offset))
        joint: Any = kind if kind.is_joint else SeveralSquares
        return JointTerms(joint, start.outputs, self._form.classes)

    def member(self, fold: int | None, label: float | None) -> Member:
        """Return that fold's fit of that class against the rest. None stands for no such thing."""
        number, classes = NO_FOLD if fold is None else fold, self._form.classes
        if number not in self._trainings:
            self._trainings[number] = self._survey.training(number, self._order, self._fills)
        positive = classes[1] if classes else math.nan
        return Member(self._trainings[number], positive if label is None else label)

    def means(self, member: Member) -> np.ndarray:
        """Return the means of the columns as they are stored, in the order of x."""
        return member.training.means + self._shifts

    def penalty(self, member: Member, lam: float) -> SparsePenalty:
        """Return its penalty. The loss is a sum, so a fold's lambda shrinks with its weight."""
        training, scales = member.training, None
        if self._start.options.standardize:
            scales = standard_scales(self.means(member), training.norms / training.total)
        share = training.total / self.member(None, None).training.total
        return self._form.users_penalty(share * lam, self._form.factors_for(scales))

    def _moved(self, intercepts: Any, x: Piece, direction: float) -> np.ndarray:
        outputs = self._start.outputs
        intercepts = np.zeros(outputs) + intercepts
        if not self._shifts.any():
            return intercepts
        lines = dense_from([x], self.method.task.size).reshape(-1, outputs).T
        pairs = zip(intercepts.tolist(), lines, strict=True)
        return np.array([moved_intercept(a, direction * self._shifts, line) for a, line in pairs])

    def point_of(self, fit: Fit) -> Piece:
        """Return the method's point, from a fit whose x is in the order of the groups."""
        x, task = joined(fit.pieces()), self.method.task
        if not task.has_intercept:
            return x
        places = task.size + np.arange(task.terms.outputs)
        return joined([x, (places, self._moved(fit.intercept, x, 1.0))])

    def fit_at(self, point: Piece) -> Fit:
        """Return the opposite of `point_of`."""
        task, (numbers, values) = self.method.task, point
        size = int(numbers.searchsorted(task.size))
        places, nonzeros = nonzeros_of(values[:size])
        x = numbers[places], nonzeros
        pieces = [x].copy
        if not task.has_intercept:
            return Fit(pieces, 0.0, nonzeros=len(places))
        intercepts = self._moved(values[size:], x, -1.0)
        if task.terms.outputs > 1 and self._form.classes:
            intercepts -= intercepts.mean()
        return Fit(
            pieces,
            intercepts.tolist() if intercepts[1:].size else float(intercepts[0]),
            nonzeros=len(places),
        )

    def start_without_a_class(self, member: Member, point: Piece) -> Piece:
        """Return the point, unless the fold lacks a class, whose best intercept is infinite."""
        classes, task, totals = self._form.classes, self.method.task, member.training.class_totals
        if not (classes and task.has_intercept) or totals.all():
            return point
        outputs, (numbers, values) = task.terms.outputs, point
        if outputs > 1:
            is_absent = totals[numbers % outputs] == 0
            return numbers, np.where(is_absent, NO_CHANCE * (numbers >= task.size), values)
        positive = totals[classes.index(member.label)]
        if 0 < positive < totals.sum():
            return point
        return np.array([task.size]), np.array([-NO_CHANCE if positive else NO_CHANCE])

    def rounding_of_intercept(self, member: Member, point: Piece) -> float:
        """Return about how much F may rise when large means are put back in the intercept."""
        if not self._shifts.any():
            return 0.0
        error = EPSILON * float(np.abs(self.fit_at(point).intercept).max())
        return member.training.total * error * error


def _doubts(sample: list[Slab], nonzeros: np.ndarray) -> np.ndarray:
    """Return about twice the relative variance of each column's curvature in the sample."""
    drawn = np.zeros(len(nonzeros))
    for slab in sample:
        drawn += (slab.tile.array() != 0).sum(axis=0)[: len(drawn)]
    return 2 * (1 - drawn / nonzeros.clip(1)).clip(0) / ((1 + drawn) * (1 + drawn / _WELL_DRAWN))
