"""A user's objective as the methods see it: the primal, with any groups together, or the dual."""

import contextlib
import dataclasses
import hashlib
import shutil
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pcdm_ooc.errors import InputError, ResourceError
from pcdm_ooc.formats.groups import Grouping
from pcdm_ooc.machine.team import Pulse, Team, spans
from pcdm_ooc.methods.choice import Plan, Sizes, choose
from pcdm_ooc.methods.pieces import Piece, nonzeros_of
from pcdm_ooc.methods.shrinking import Shrinking
from pcdm_ooc.methods.workspace import Workspace
from pcdm_ooc.objectives.duals import dual_penalty
from pcdm_ooc.objectives.groups import Group
from pcdm_ooc.objectives.losses import CLASSIFIERS, HINGE, SQUARE, Loss, smoothness
from pcdm_ooc.objectives.penalties import Penalty
from pcdm_ooc.runs.checkpoint import Checkpoint
from pcdm_ooc.runs.history import Row
from pcdm_ooc.runs.options import Options
from pcdm_ooc.storage import rearranging
from pcdm_ooc.storage.blocks import BlockReader
from pcdm_ooc.storage.derived import derived, find_derived
from pcdm_ooc.storage.labels import read_signs
from pcdm_ooc.storage.manifest import DATA
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.writer import ProblemWriter

TRANSPOSED = "transposed"
_COLS_A_PIECE = 1 << 20
_SAMPLES, _ENTRIES_A_SAMPLE = 16, 1 << 10
_MOST_DUAL_CONDITION = 4.0


class Means(NamedTuple):
    """What a formulation may use to make its problem."""

    team: Team
    plan: Plan
    run: Path | None
    pulse: Pulse
    say: Callable[[str], None]


class Primal:
    is_dual = False

    def __init__(self, problem: Problem, start: Checkpoint) -> None:
        self._problem, self._options, self._grouping = problem, start.options, start.grouping
        self.bounds = start.grouping.bounds if start.grouping else None
        self.blocks = problem.cols if self.bounds is None else len(self.bounds) - 1
        """Updates in an epoch."""
        self.loss: Loss = SQUARE
        self.classes: list[float] | None = None

    @property
    def sizes(self) -> Sizes:
        labels = 9 * self._problem.rows if self._options.loss in CLASSIFIERS else 0
        groups = sum(a.nbytes for a in self._grouping.arrays().values()) if self._grouping else 0
        return Sizes.of(self._problem, labels + groups)

    @contextlib.contextmanager
    def opened(self, means: Means) -> Iterator[Problem]:
        """The problem that the methods work on. This also sets `loss`."""
        if self._options.loss in CLASSIFIERS:
            signs, self.classes = read_signs(self._problem, means.pulse)
            self.loss = CLASSIFIERS[self._options.loss](signs)
        with _regrouped(self._problem, self._grouping, means) as problem:
            yield problem

    def penalty(self, lam: float) -> Penalty:
        return self._options.separable(lam) if self.bounds is None else Group(lam, self.bounds)

    def first_x(self) -> Iterator[Piece]:
        """The point nearest zero that the bounds allow."""
        if value := max(self._options.lower or 0.0, 0.0) + min(self._options.upper or 0.0, 0.0):
            for span in spans(self._problem.cols, _COLS_A_PIECE):
                yield np.arange(span.start, span.stop), np.full(span.stop - span.start, value)

    def in_users_units(self, row: Row, lam: float) -> Row:
        """The row that steers the run."""
        return row

    def logged(self, row: Row, workspace: Workspace) -> Row:
        """That row, as the log shows it."""
        return row

    def with_solution(self, checkpoint: Checkpoint, workspace: Workspace) -> Checkpoint:
        return checkpoint


class Dual(Primal):
    """Its x has a coordinate for each example, and its residual is minus the user's solution."""

    is_dual = True

    def __init__(self, problem: Problem, start: Checkpoint) -> None:
        super().__init__(problem, start)
        self.blocks = problem.rows
        self._solution: Callable[[], Iterable[Piece]] = start.solution

    @property
    def sizes(self) -> Sizes:
        return _dual_sizes(self._problem)

    @contextlib.contextmanager
    def opened(self, means: Means) -> Iterator[Problem]:
        source = self._problem
        self._signs, self.classes = read_signs(source, means.pulse)
        if source.path is None:
            yield rearranging.transposed_in_memory(source)
            return

        def write(writer: ProblemWriter) -> dict[str, Any]:
            means.say(f"transposing into {writer.folder}, for later runs too")
            reader, spare = _source_reader(source, means)
            return rearranging.write_transposed(reader, writer, spare, means.pulse)

        with derived(source, TRANSPOSED, means.run, write, means.pulse) as problem:
            yield problem

    def penalty(self, lam: float) -> Penalty:
        return dual_penalty(self._options.loss, self._signs, lam)

    def in_users_units(self, row: Row, lam: float) -> Row:
        """Its objective is minus the dual value."""
        return row._replace(objective=lam * row.objective, duality_gap=lam * row.duality_gap)

    def logged(self, row: Row, workspace: Workspace) -> Row:
        nonzeros = self._take_solution(workspace)
        return row._replace(objective=row.duality_gap - row.objective, nonzeros=nonzeros)

    def _take_solution(self, workspace: Workspace) -> int:
        """Keep a copy, for a stop that falls while the residual is being built afresh."""
        indices, values = nonzeros_of(workspace.residual)
        piece = indices, -values
        self._solution = lambda: [piece]
        return len(indices)

    def with_solution(self, checkpoint: Checkpoint, workspace: Workspace) -> Checkpoint:
        if workspace.is_consistent:
            self._take_solution(workspace)
        return dataclasses.replace(checkpoint, solution=self._solution)


def _dual_sizes(problem: Problem) -> Sizes:
    matrix_bytes = problem.entry_bytes * problem.nnz + 8 * problem.rows
    held_bytes = 32 * problem.cols + problem.rows  # the residual, its copy, and the signs
    return Sizes(problem.cols, problem.rows, problem.nnz, matrix_bytes, held_bytes)


def _source_reader(source: Problem, means: Means) -> tuple[BlockReader, int]:
    """For rearranging, which has the budget to itself. With the memory that it may fill."""
    plan = means.plan
    spare = plan.spare_bytes + plan.mapped * source.nbytes
    reader = BlockReader(
        source, means.team, mapped=4 * source.nbytes <= spare, entries=plan.block_entries
    )
    return reader, spare


@contextlib.contextmanager
def _regrouped(source: Problem, grouping: Grouping | None, means: Means) -> Iterator[Problem]:
    order = grouping.order if grouping else None
    if order is None or source.path is None:
        yield source if order is None else rearranging.reordered_in_memory(source, order)
        return

    def write(writer: ProblemWriter) -> dict[str, Any]:
        means.say(f"bringing each group together in {writer.folder}, for later runs too")
        reader, spare = _source_reader(source, means)
        return rearranging.write_reordered(reader, order, writer, spare, means.pulse)

    name = f"grouped-{hashlib.sha256(order.data).hexdigest()[:16]}"
    with derived(source, name, means.run, write, means.pulse) as problem:
        yield problem


def prefers_dual(problem: Problem, options: Options, lam: float | None, run: Path | None) -> bool:
    """The hinge has no other way. Other classifiers are faster so, while the penalty is strong."""
    if options.loss == HINGE:
        return True
    is_plain_l2 = options.penalty == "l2" and options.lower is None and options.upper is None
    if not (lam and is_plain_l2 and options.loss in CLASSIFIERS and options.method_asked == "auto"):
        return False
    condition = smoothness(options.loss) * _mean_square(problem) * problem.nnz / problem.rows / lam
    if not condition <= _MOST_DUAL_CONDITION:
        return False
    is_short_of_disk = problem.path and shutil.disk_usage(problem.path).free < 4 * problem.nbytes
    if is_short_of_disk and not find_derived(problem, TRANSPOSED, run):
        return False
    try:
        return choose(_dual_sizes(problem), "auto", False, 1, options.memory).method is Shrinking
    except (InputError, ResourceError):
        return False


def _mean_square(problem: Problem) -> float:
    """Of a sample of the entries."""
    stride = max(problem.nnz // _SAMPLES, _ENTRIES_A_SAMPLE)
    windows = (
        slice(k, min(k + _ENTRIES_A_SAMPLE, problem.nnz)) for k in range(0, problem.nnz, stride)
    )
    sample = np.concatenate([np.empty(0), *map(problem.arrays[DATA].read, windows)])
    with np.errstate(all="ignore"):
        return float((sample * sample).sum() / max(len(sample), 1))
