"""What the driver asks of a method."""

import abc
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, ClassVar, cast

import numpy as np

from pcdm_ooc.machine.threads import spans
from pcdm_ooc.matrices.pieces import Piece
from pcdm_ooc.objectives.gap import Objective
from pcdm_ooc.objectives.penalties import SparsePenalty
from pcdm_ooc.solvers.working_set.pool import Pool
from pcdm_ooc.solvers.workspace import Workspace


@dataclasses.dataclass(frozen=True)
class Rules:
    """How blocks are drawn and stepped. None stands where the method has no such choice."""

    sampling: str | None = None
    tau: int | None = None
    pcdm2: bool | None = None
    step_rule: str | None = None
    block_norm: str | None = None


@dataclasses.dataclass
class Tally:
    """A count that the parts of a method share."""

    updates: int


@dataclasses.dataclass(frozen=True)
class Setup:
    objective: Objective
    seed: int
    rules: Rules
    spare_bytes: int
    """Memory that the method may fill, beyond the workspace."""
    gap_wanted: Callable[[float], float]
    """The duality gap that would end the run, given the objective's value."""
    needs_certificate: bool
    """Whether only a gap can end the run."""
    run_folder: Path | None
    """The first choice for what does not fit in memory. A rank may not see it."""
    pool: Pool | None = None
    """For the working set: the columns to keep to. Its gap is then that of those alone."""
    followers: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    """For `blockwise`: other fits to serve with the same passes, as methods, by name."""
    is_crowded: bool = False
    """Whether the followers hold so much memory that a slow fit had better go on without them."""
    is_x_on_disk: bool = False
    """For a follower that has no room for it."""
    say: Callable[[str], None] = lambda _: None
    """Tells the user of a choice, once in a run."""

    @property
    def sparse_penalty(self) -> SparsePenalty:
        """The penalty, for the methods that are never given a dual."""
        return cast(SparsePenalty, self.objective.penalty)


class Outgrown(Exception):
    """The method cannot go on within its memory. Its x is still good."""


class Crowded(Exception):
    """The method should begin again, with its followers' memory. Its x is still good."""


@dataclasses.dataclass(frozen=True)
class Start:
    """Where a method begins: at zero, at a checkpoint, or where another method left off."""

    pieces: Iterable[Piece] = ()
    updates: int = 0
    notes: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)


class Method(abc.ABC):
    """Long work calls `workspace.heartbeat`, which may save the method or raise to stop it.

    So `pieces`, `updates` and `notes` must describe a state fit to resume from at every heartbeat.
    """

    name: ClassVar[str]
    patience: ClassVar[int]
    """How many calls of `advance` may bring nothing before the run counts as stalled."""
    default_rules: ClassVar[Rules]
    narrowest_column: ClassVar[float] = 0.2
    """The least range of a column, against its mean, that it copes with beside an intercept."""
    maps_matrix: ClassVar[bool] = False
    """Whether it reads columns at random, and so needs them all in memory."""
    regenerates: ClassVar[bool] = False
    """Whether it can make a virtual problem's single columns as it needs them, instead."""
    vector_bytes: ClassVar[tuple[int, int]] = 0, 0
    """What it cannot do without, beyond the workspace: for each row, and for each column."""
    block_entry_bytes: ClassVar[int] = 48
    """At the most, for a block that a thread reads and for that thread's own arrays."""
    foresees_gap: ClassVar[bool] = False
    """Whether it knows better than the driver when a certificate is worth its pass."""
    needs_lipschitz: ClassVar[bool] = False
    """Whether it steps on the loss itself, by a bound on its curvature, and not on models of it."""
    keeps_support: ClassVar[bool] = False
    """Whether it holds x's nonzeros in memory, so that a path can guess its next x from them."""

    def __init__(self, workspace: Workspace, setup: Setup, start: Start) -> None:
        self.workspace, self.setup = workspace, setup
        self.tally = Tally(start.updates)
        self.gap: float | None = None
        """The duality gap of the current x, where it is known."""
        self.fraction_done: float | None = None
        """For the progress line, from a method that knows more than its gaps show."""
        self.runs_away = False
        """Whether it has found that the best x is infinite."""

    @property
    def updates(self) -> int:
        """Blocks of x visited so far. An epoch is as many as x has."""
        return self.tally.updates

    @abc.abstractmethod
    def prepare(self) -> None:
        """Build the residual."""

    @abc.abstractmethod
    def advance(self, epoch_end: int, limit: float) -> None:
        """Work until there is something to log: usually `epoch_end` updates, at most `limit`."""

    @abc.abstractmethod
    def certify(self) -> None:
        """Set `gap`, from a residual built afresh."""

    @abc.abstractmethod
    def piece_count(self) -> int: ...

    @abc.abstractmethod
    def piece(self, number: int) -> Piece:
        """The nonzeros of x come in order, in small pieces of whole blocks. Any thread may ask."""

    def pieces(self) -> Iterator[Piece]:
        thread_pool, numbers = self.workspace.thread_pool, range(self.piece_count())
        for batch in spans(len(numbers), 2 * min(thread_pool.size, 4)):
            yield from thread_pool.map(self.piece, numbers[batch])

    def where_x_is(self, work: Callable[..., Any], *arguments: Any) -> list[Any]:
        """`work(method, *arguments)` in each process that holds some of x."""
        return [work(self, *arguments)]

    def notes(self) -> dict[str, np.ndarray]:
        """What else a checkpoint should keep, to come back as `Start.notes`."""
        return {}

    def report(self) -> dict[str, float]:
        """What else the result should tell."""
        return {}
