"""What the driver asks of a method, and what a method may ask of the fits that wait."""

import abc
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar, cast

import numpy as np

from pcdm_ooc.machine.threads import spans
from pcdm_ooc.matrices.pieces import Piece
from pcdm_ooc.objectives.centring import CENTRED_NARROWEST
from pcdm_ooc.objectives.gap import Objective
from pcdm_ooc.objectives.penalties import SparsePenalty
from pcdm_ooc.solvers.workspace import Workspace

SomeMethod = TypeVar("SomeMethod", bound="Method")


@dataclasses.dataclass(frozen=True)
class Rules:
    """How blocks are drawn and stepped. None stands where the method has no such choice."""

    sampling: str | None = None
    tau: int | None = None
    pcdm2: bool | None = None
    step_rule: str | None = None
    block_norm: str | None = None
    beta: float | None = None
    """0 stands for the theory's."""


@dataclasses.dataclass
class Tally:
    """A count of updates that the parts of a method share."""

    updates: int


@dataclasses.dataclass(frozen=True)
class Setup:
    """What a method is told of its fit."""

    objective: Objective
    seed: int
    rules: Rules
    spare_bytes: int
    """Memory that the method may fill, beyond the workspace."""
    gap_wanted: Callable[[float], float]
    """Gives the duality gap that would end the fit, from the objective's value."""
    needs_certificate: bool
    """Whether only a gap can end the fit."""
    run_folder: Path | None
    """The first choice of a place for what does not fit in memory. A rank may not see it."""
    pool: Any = None
    """A `Pool` that the working set must keep to. Its gap is then that of those columns alone."""
    batch: "Batch | None" = None
    """The fits that wait, if the method may advance them beside its own."""
    is_x_on_disk: bool = False
    say: Callable[[str], None] = lambda _: None
    """Tells the user of a choice, once in a run."""

    @property
    def sparse_penalty(self) -> SparsePenalty:
        """The penalty, for the methods that are never given a dual."""
        return cast(SparsePenalty, self.objective.penalty)


class Outgrown(Exception):
    """The method cannot go on within its memory. Its x is still good."""


@dataclasses.dataclass(frozen=True)
class Start:
    """Where a method begins: at zero, at a checkpoint, or where another method left off."""

    pieces: Iterable[Piece] = ()
    updates: int = 0
    notes: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)


class Optimum(NamedTuple):
    """An answer that was found and proved without a method."""

    x: np.ndarray
    intercept: float
    objective: float
    gap: float


class Participant(Protocol):
    """One fold and one class of a batch. A *step* is the number of a lambda."""

    @property
    def workspace(self) -> Workspace: ...

    def name(self, step: int) -> str:
        """Return what the notes of a checkpoint call its fit at that step."""

    def setup(self, step: int) -> Setup:
        """Return what a method would be told at that step."""

    def start(self, step: int) -> Iterable[Piece]:
        """Return the best guess at x for that step."""

    def begin(self, step: int, kind: type[SomeMethod], **changes: Any) -> SomeMethod:
        """Make a method for that step, with those changes to its setup."""

    def settle(self, step: int, method: "Method", may_advance: bool) -> tuple[Any, np.ndarray]:
        """Return the method's answer, or None unless it converges; and its dual point."""

    def answers_from(self, first_step: int, optima: Sequence[Optimum]) -> Iterable[Any]:
        """Yield the answers at some steps in a row, up to any that it cannot accept."""


class Batch(Protocol):
    """The fits that wait: each member's, at each step. They all have the same matrix.

    A method that can advance several for less than the sum of their costs may do so. Any fit that
    it leaves is solved alone, in its turn.
    """

    @property
    def lead(self) -> Participant:
        """The member whose turn it is."""

    @property
    def spare_bytes(self) -> int:
        """The memory that they may fill between them."""

    @property
    def classes(self) -> int:
        """How many classes the members have among them."""

    def steps(self) -> range:
        """Return the next steps that the lead must solve, as far as the run's limit allows."""

    def enlist(self, spare_bytes: int, more_each: int) -> tuple[list[Participant], int]:
        """Return as many of the other members as have room, and the memory that is left."""

    def dismiss(self) -> None:
        """Let the other members' memory go."""

    def accept(self, answers: Iterable[Any]) -> None:
        """Keep answers that hold for the whole problem."""


class Traits:
    """What the options and the planning of a run know of a method."""

    name: ClassVar[str]
    patience: ClassVar[int]
    """How many calls of `advance` may bring nothing before the fit counts as stalled."""
    default_rules: ClassVar[Rules] = Rules(block_norm="gram")
    narrowest_column: ClassVar[float] = CENTRED_NARROWEST
    """The least range of a column, against its mean, that it copes with beside an intercept."""
    maps_matrix: ClassVar[bool] = False
    """Whether it reads columns at random, and so needs them all in memory."""
    regenerates: ClassVar[bool] = False
    """Whether it can make a virtual problem's single columns as it needs them, instead."""
    vector_bytes: ClassVar[tuple[int, int]] = 0, 0
    """The memory that it cannot do without, beyond the workspace: for each row, and each column."""
    block_entry_bytes: ClassVar[int] = 48
    """The most memory for each entry of a block that a thread reads and works on."""
    predicts_gap: ClassVar[bool] = False
    """Whether it knows better than the driver when a certificate is worth its pass."""
    needs_lipschitz: ClassVar[bool] = False
    """Whether it steps on the loss itself, by a bound on its curvature, and not on models of it."""
    takes_joint_losses: ClassVar[bool] = False
    keeps_support: ClassVar[bool] = False
    """Whether it holds x's nonzeros in memory, so that a path can guess its next x from them."""


class Method(Traits, abc.ABC):
    """An algorithm that advances x.

    Long work calls `workspace.heartbeat`, which may save the method or raise to stop it. So
    `pieces`, `updates` and `notes` must describe a state fit to resume from at every heartbeat.
    """

    def __init__(self, workspace: Workspace, setup: Setup, start: Start) -> None:
        self.workspace, self.setup = workspace, setup
        self.tally = Tally(start.updates)
        workspace.experience.begin_fit()
        self.gap: float | None = None
        """The duality gap of the current x, where it is known."""
        self.fraction_done: float | None = None
        """For the progress line, from a method that knows more than its gaps show."""

    @classmethod
    def solve_batch(cls, batch: Batch) -> bool:
        """Solve what waiting fits it can together. Return False if it should not be asked again."""
        return False

    @property
    def updates(self) -> int:
        """How many blocks of x it has visited. An epoch is as many as x has."""
        return self.tally.updates

    @property
    def pass_share(self) -> float:
        """How much one call of `advance` reads, against a certificate."""
        return 1.0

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
        """Return some nonzeros of x. Pieces are small, in order, and of whole blocks."""

    def pieces(self) -> Iterator[Piece]:
        thread_pool, numbers = self.workspace.thread_pool, range(self.piece_count())
        for batch in spans(len(numbers), 2 * min(thread_pool.size, 4)):
            yield from thread_pool.map(self.piece, numbers[batch])

    def where_x_is(self, work: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Return `work(method, *arguments)` from each process that holds some of x."""
        return [work(self, *arguments)]

    def notes(self) -> dict[str, np.ndarray]:
        """Return what else a checkpoint should keep, to come back as `Start.notes`."""
        return {}

    def report(self) -> dict[str, float]:
        """Return what else the result should tell."""
        return {}


UNCENTRED_NARROWEST = 0.2
"""The `narrowest_column` of a method whose steps do not centre the columns."""
ITEMS_A_PIECE = 1 << 17
"""Of x, wherever it is taken a part at a time so as to need no second copy."""
