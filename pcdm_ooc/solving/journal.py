"""A run's dealings with the world while it solves: its log, checkpoints, progress and stops."""

import dataclasses
import datetime
import math
import time
from collections.abc import Callable

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.checkpointing.history import Row
from pcdm_ooc.machine.jit import compiling_seconds
from pcdm_ooc.machine.ranks import Leader
from pcdm_ooc.machine.signals import StopRequest
from pcdm_ooc.progress import Progress
from pcdm_ooc.quantities import format_size
from pcdm_ooc.results.folder import RunFolder
from pcdm_ooc.solving.clock import Clock
from pcdm_ooc.storage.problem import Problem

_CHECKPOINT_SECONDS = 60.0
_SOLVING_PER_CHECKPOINT = 50  # by default, checkpoints take at most 2% of the time

Callback = Callable[[Row], object]
"""The user's. It is called off the clock with each row of the log, and True stops the run."""


@dataclasses.dataclass(frozen=True)
class RunContext:
    folder: RunFolder | None
    progress: Progress
    stop: StopRequest
    started: float
    """When this invocation began, by `time.monotonic`."""
    leader: Leader | None = None
    watch: Callable[[Checkpoint], None] | None = None
    """Called off the clock, at each row of the log."""
    validation: Problem | None = None
    """That of --validation."""
    callback: Callback | None = None
    compiled: float = dataclasses.field(default_factory=compiling_seconds)
    """The process's wait for kernels, before this invocation."""


class Halt(Exception):
    """Unwinds a method's work from a heartbeat. Its argument is the run's status."""


class Journal:
    def __init__(self, start: Checkpoint, context: RunContext) -> None:
        self._options, self._context = start.options, context
        self.clock = Clock(context.started, context.compiled, start.seconds, start.wall_seconds)
        self.history = list(start.history)
        self._saved_at, self._is_stopped = context.started, False
        self._fraction, self._detail = 0.0, ""
        self._first_progress: tuple[float, float] | None = None
        """The seconds and the fraction from which the pace is measured."""
        self.stage: tuple[int, int] | None = None
        """In a series: the fits done, and how many there are."""
        self.estimate: Callable[[], float] | None = None
        """Gives the fraction of the whole job that is done, where its fits are not made in turn."""

    def add(self, row: Row) -> None:
        if self.history and self.history[-1].updates == row.updates:
            self.history.pop()
        self.history.append(row)
        self._try_writing("log", lambda folder: folder.write_log(self.history))
        if self._context.callback and not self._is_stopped:
            with self.clock.bookkeeping("callback"):
                self._is_stopped = bool(self._context.callback(row))

    def note(self, row: Row, fraction: float) -> None:
        """Keep the latest row and the fraction done, for the next showing of progress."""
        shown = {"F - F*": row.suboptimality, "gap": row.duality_gap}
        parts = [f"{name} {value:.2e}" for name, value in shown.items() if not math.isnan(value)]
        detail = ", ".join([*(parts or [f"F {row.objective:.9g}"]), f"{row.nonzeros:,} nonzeros"])
        self._fraction, self._detail = max(fraction, self._fraction), ", " + detail

    def show(self, epoch: float, passes: float, bytes_read: int) -> None:
        """Show the progress. `bytes_read` are those since this invocation began."""
        fraction, seconds = self._fraction, time.monotonic() - self._context.started
        if self.estimate:
            fraction = self.estimate()
        elif self.stage:
            fraction = self.stage[0] / self.stage[1]
        if not self._first_progress or fraction < self._first_progress[1]:
            self._first_progress = (seconds, fraction) if fraction else None
        if not self._context.progress.is_due:  # heartbeats are too many to put each into words
            return
        detail = f"epoch {epoch:.2f}, pass {passes:.2f} at {format_size(bytes_read / seconds)}/s"
        if self.stage:
            detail = f"fit {self.stage[0] + 1} of {self.stage[1]}, {detail}"
        if self._first_progress and fraction > self._first_progress[1]:
            since, before = self._first_progress
            left = (seconds - since) * (1 - fraction) / (fraction - before)
            detail += f", about {datetime.timedelta(seconds=round(min(left, 1e9)))} left"
        self._context.progress.show(fraction, detail + self._detail)

    def halt_if_due(self) -> None:
        if self._context.stop.number:
            raise Halt("interrupted")
        if self._is_stopped:
            raise Halt("stopped")
        if self._options.max_time is not None:
            latest = self.clock.latest
            # The solution is written too, and x may have grown since the last checkpoint.
            reserve = 3 * latest.get("checkpoint", 0.0) + latest.get("measure", 0.0)
            if time.monotonic() - self._context.started + reserve >= self._options.max_time:
                raise Halt("max-time")

    def save_if_due(self, take: Callable[[], Checkpoint]) -> None:
        interval = self._options.checkpoint_every or max(
            _CHECKPOINT_SECONDS, _SOLVING_PER_CHECKPOINT * self.clock.latest.get("checkpoint", 0.0)
        )
        if time.monotonic() - self._saved_at >= interval:
            self._try_writing("checkpoint", lambda folder: folder.save(take()))
            self._saved_at = time.monotonic()

    def _try_writing(self, kind: str, write: Callable[[RunFolder], None]) -> None:
        if self._context.folder is None:
            return
        with self.clock.bookkeeping(kind):
            try:
                write(self._context.folder)
            except OSError as error:
                self._context.progress.warn_now_and_then(
                    f"warning: {error}; solving on, to try again"
                )
