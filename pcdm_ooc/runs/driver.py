"""The one loop that every method runs under: it measures, logs, saves and stops."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator

import numpy as np

from pcdm_ooc.machine.signals import StopRequest
from pcdm_ooc.machine.team import Team
from pcdm_ooc.methods.base import Method, Outgrown, Setup, Start
from pcdm_ooc.methods.choice import choose
from pcdm_ooc.methods.workspace import Workspace
from pcdm_ooc.objectives.gap import Objective
from pcdm_ooc.progress import Progress
from pcdm_ooc.runs.checkpoint import Checkpoint
from pcdm_ooc.runs.clock import Clock
from pcdm_ooc.runs.folder import RunFolder
from pcdm_ooc.runs.formulations import Dual, Means, Primal
from pcdm_ooc.runs.history import Row
from pcdm_ooc.runs.measures import measure
from pcdm_ooc.runs.result import summarise
from pcdm_ooc.runs.stopping import StoppingRule, Trend
from pcdm_ooc.storage.blocks import BlockReader
from pcdm_ooc.storage.optimum import known_optimum
from pcdm_ooc.storage.problem import Problem

_CHECKPOINT_SECONDS = 60.0
_SOLVING_PER_CHECKPOINT = 50  # by default, checkpoints take at most 2% of the time
_EPOCHS_ALL_LOGGED = 100  # after these, a row comes each time the epochs grow by 1%
_QUICK_MEASURE_SECONDS = 1.5


@dataclasses.dataclass(frozen=True)
class Surroundings:
    folder: RunFolder | None
    progress: Progress
    stop: StopRequest
    started: float
    """When this invocation began, by `time.monotonic`."""
    watch: Callable[[Checkpoint], None] | None = None
    """Called off the clock, at each row of the log."""


class _Halt(Exception):
    """Unwinds a method's work from a pulse. Its argument is the run's status."""


class Driver:
    """Takes a run from one checkpoint to the one that ends it."""

    def __init__(self, problem: Problem, start: Checkpoint, surroundings: Surroundings) -> None:
        self._problem, self._start, self._options = problem, start, start.options
        self._around, self._progress = surroundings, surroundings.progress
        asked = start.options
        self._form = form = (Dual if start.is_dual else Primal)(problem, start)
        is_own = asked.is_lasso and start.lam == problem.lam
        self._optimum = known_optimum(problem) if is_own else None
        self._rule = StoppingRule(asked, self._optimum.support.count if self._optimum else None)
        self._trend = Trend(self._rule)
        plan = choose(form.sizes, asked.method_asked, asked.is_sparse, asked.threads, asked.memory)
        self._plan, self._outgrown = plan.after_outgrowing(start.outgrown), start.outgrown
        self._clock = Clock(surroundings.started, start.seconds, start.wall_seconds)
        self._lam, self._history = start.lam, list(start.history)
        self._method: Method | None = None
        self._workspace: Workspace | None = None
        self._optimality: dict[int, float] = {}
        self._saved_at = surroundings.started
        self._shown = 0.0, ""
        epochs = self._options.max_epochs
        self._limit = math.inf if epochs is None else math.ceil(min(epochs * form.blocks, 2**62))

    @contextlib.contextmanager
    def run(self) -> Iterator[Checkpoint]:
        """Yield the checkpoint that ends the run, whose x can be read inside the block."""
        for warning in self._plan.warnings:
            self._progress.warn(f"warning: {warning}")
        if folder := self._around.folder:
            self._announce()
            with self._clock.bookkeeping("checkpoint"):
                if not self._start.updates:
                    folder.save(self._start)
                folder.write_log(self._history)
        with Team(self._plan.threads) as team, contextlib.ExitStack() as stack:
            try:
                with np.errstate(all="ignore"):  # overflow shows as divergence
                    status = self._solve_within_memory(stack.enter_context(self._opened(team)))
            except _Halt as halt:
                status = halt.args[0]
                self._log_unfinished_round()
            try:
                yield self._end(status)
            finally:
                # They refer back to us, so their memory would otherwise wait for a collection.
                self._method = self._workspace = None

    @contextlib.contextmanager
    def _opened(self, team: Team) -> Iterator[Workspace]:
        plan, folder = self._plan, self._around.folder
        self._pulse()
        means = Means(team, plan, folder.path if folder else None, self._pulse, self._progress.say)
        with self._form.opened(means) as problem:
            reader = BlockReader(
                problem,
                team,
                mapped=plan.mapped,
                entries=plan.block_entries,
                cuts=self._form.bounds,
            )
            self._workspace = Workspace(reader, self._form.loss, self._pulse)
            yield self._workspace

    @property
    def has_advanced(self) -> bool:
        return self._method is not None and self._method.updates > 0

    def _announce(self) -> None:
        plan = self._plan
        name = plan.method.name + (", on the dual" if self._form.is_dual else "")
        self._progress.say(f"method {name}, --threads {plan.threads}: {plan.reason}")

    def _solve_within_memory(self, workspace: Workspace) -> str:
        if self._lam is None:
            unit, ratio = self._form.penalty(1.0), self._options.lam_ratio or 1.0
            largest = workspace.largest_pull_at_zero(unit) / unit.threshold
            self._lam = ratio * (largest or 1.0)  # where nothing pulls, any lambda gives zero
        objective = Objective(workspace.loss, self._form.penalty(self._lam))
        try:
            return self._solve(self._begin(workspace, objective))
        except Outgrown:
            pass  # the exception holds on to the method's memory
        self._outgrown = self._plan.budget
        self._plan = self._plan.after_outgrowing(self._outgrown)
        if self._method:
            self._start = self._handed_over()
        self._method, workspace.is_consistent = None, False
        workspace.residual_changed()
        self._announce()
        return self._solve(self._begin(workspace, objective))

    def _handed_over(self) -> Checkpoint:
        """The method's x, without the method."""
        checkpoint = self._checkpoint()
        pieces, bytes_read = list(checkpoint.pieces()), self._start.bytes_read
        return dataclasses.replace(
            checkpoint, pieces=lambda: pieces, notes={}, bytes_read=bytes_read
        )

    def _begin(self, workspace: Workspace, objective: Objective) -> Method:
        plan, start, folder = self._plan, self._start, self._around.folder
        setup = Setup(
            objective=objective,
            seed=self._options.seed,
            rules=self._options.rules_for(plan.method, self._form.blocks),
            spare_bytes=plan.spare_bytes,
            gap_wanted=self._rule.gap_wanted,
            needs_certificate=self._rule.tol is not None,
            scratch_folder=folder.path if folder else None,
        )
        notes = start.notes if start.method == plan.method.name else {}
        pieces = start.pieces() if start.updates else self._form.first_x()
        self._method = plan.method(workspace, setup, Start(pieces, start.updates, notes))
        self._method.prepare()
        return self._method

    def _solve(self, method: Method) -> str:
        epoch, logged = self._form.blocks, self._history[-1].updates if self._history else None
        # A checkpoint can fall between the end of an epoch and its row.
        is_new = logged is None or (method.updates % epoch == 0 and method.updates != logged)
        while True:
            row, status = self._assess(method)
            if status or is_new:
                self._log(row, method)
            if status:
                return status
            self._pulse()
            epochs = method.updates // epoch
            method.advance((epochs + max(epochs // _EPOCHS_ALL_LOGGED, 1)) * epoch, self._limit)
            is_new = True

    def _assess(self, method: Method) -> tuple[Row, str | None]:
        row = self._measure(method)
        self._rule.first_objective = (self._history or [row])[0].objective
        if self._trend.has_diverged(row):
            return row, "diverged"
        at_limit = method.updates >= self._limit
        is_idle = self._trend.idle_rounds >= method.patience
        is_last, is_cheap = at_limit or is_idle, method.workspace.reader.mapped
        # A dual run knows the user's objective only with its gap.
        is_wanted = (is_last or is_cheap) if self._form.is_dual else (is_last and is_cheap)
        if method.gap is None and (is_wanted or self._trend.gap_is_due(row)):
            try:
                method.certify()
            except _Halt:
                self._log(row, method)
                raise
            row = self._measure(method)
        self._trend.note(row)
        self._show(row)
        if self._rule.is_met(row) and not at_limit and self._rule.waits_for_support(row):
            return row, None
        if self._rule.is_met(row) or self._trend.idle_rounds > method.patience:
            # Either verdict could be the work of a damaged file.
            method.workspace.require_checked()
            if self._optimum:
                with self._clock.bookkeeping("optimum"):
                    self._optimum.require_checksums(self._halt_if_due)
            return row, "converged" if self._rule.is_met(row) else "stalled"
        return row, "max-epochs" if at_limit else None

    def _measure(self, method: Method) -> Row:
        with self._clock.bookkeeping("measure"):
            objective, suboptimality, nonzeros = measure(method, self._optimum)
        gap = math.nan if method.gap is None else method.gap
        epoch, times = method.updates / self._form.blocks, self._clock.read()
        row = Row(epoch, method.updates, *times, objective, suboptimality, gap, nonzeros)
        return self._form.in_users_units(row, self._lam or 0.0)

    def _log(self, row: Row, method: Method) -> None:
        row = self._form.logged(row, method.workspace)
        if not method.setup.objective.penalty.has_gap:
            optimality = row.duality_gap / (row.objective or 1.0)
            self._optimality = {row.updates: optimality} if math.isfinite(optimality) else {}
            row = row._replace(duality_gap=math.nan)
        if self._history and self._history[-1].updates == row.updates:
            self._history.pop()
        self._history.append(row)
        self._try_writing("log", lambda folder: folder.write_log(self._history))
        if self._around.watch:
            with self._clock.bookkeeping("watch"):
                self._around.watch(self._checkpoint())

    def _log_unfinished_round(self) -> None:
        method = self._method
        if method is None or not method.workspace.is_consistent:
            return
        is_logged = bool(self._history) and self._history[-1].updates == method.updates
        is_slow = self._clock.latest.get("measure", 0.0) > _QUICK_MEASURE_SECONDS
        if not is_logged and not (is_slow and self._around.stop.number):
            self._log(self._measure(method), method)

    def _show(self, row: Row) -> None:
        fraction = self._rule.fraction_done((self._history or [row])[0], row)
        shown = {"F - F*": row.suboptimality, "gap": row.duality_gap}
        parts = [f"{name} {value:.2e}" for name, value in shown.items() if not math.isnan(value)]
        detail = ", ".join([*(parts or [f"F {row.objective:.9g}"]), f"{row.nonzeros:,} nonzeros"])
        self._shown = max(fraction, self._shown[0]), ", " + detail

    def _halt_if_due(self) -> None:
        if self._around.stop.number:
            raise _Halt("interrupted")
        if self._options.max_time is not None:
            latest = self._clock.latest
            # The solution is written too, and x may have grown since the last checkpoint.
            reserve = 3 * latest.get("checkpoint", 0.0) + latest.get("measure", 0.0)
            if time.monotonic() - self._around.started + reserve >= self._options.max_time:
                raise _Halt("max-time")

    def _pulse(self) -> None:
        self._halt_if_due()
        interval = self._options.checkpoint_every or max(
            _CHECKPOINT_SECONDS, _SOLVING_PER_CHECKPOINT * self._clock.latest.get("checkpoint", 0.0)
        )
        if self._method and time.monotonic() - self._saved_at >= interval:
            checkpoint = self._checkpoint()
            self._try_writing("checkpoint", lambda folder: folder.save(checkpoint))
            self._saved_at = time.monotonic()
        epoch = (self._method or self._start).updates / self._form.blocks
        passes = self._bytes_read() / self._problem.nbytes
        self._progress.show(self._shown[0], f"epoch {epoch:.2f}, pass {passes:.2f}{self._shown[1]}")

    def _bytes_read(self) -> int:
        return self._workspace.reader.bytes_read if self._workspace else 0

    def _try_writing(self, kind: str, write: Callable[[RunFolder], None]) -> None:
        if self._around.folder is None:
            return
        with self._clock.bookkeeping(kind):
            try:
                write(self._around.folder)
            except OSError as error:
                self._progress.warn_now_and_then(f"warning: {error}; solving on, to try again")

    def _checkpoint(self) -> Checkpoint:
        seconds, wall_seconds = self._clock.read()
        checkpoint = dataclasses.replace(
            self._start,
            lam=self._lam,
            outgrown=self._outgrown,
            bytes_read=self._start.bytes_read + self._bytes_read(),
            seconds=seconds,
            wall_seconds=wall_seconds,
            history=self._history,
        )
        if method := self._method:
            return dataclasses.replace(
                self._form.with_solution(checkpoint, method.workspace),
                method=method.name,
                updates=method.updates,
                notes=method.notes(),
                pieces=method.pieces,
            )
        if not checkpoint.updates:
            return dataclasses.replace(checkpoint, pieces=self._form.first_x, solution=tuple)
        return checkpoint

    def _end(self, status: str) -> Checkpoint:
        checkpoint = self._checkpoint()
        rules = self._options.rules_for(self._plan.method, self._form.blocks)
        settled = {"tol": self._rule.tol, "target": self._rule.target, **vars(rules)}
        findings = {
            "optimality": self._optimality.get(checkpoint.updates),
            "classes": self._form.classes,
            "dual": self._form.is_dual,
            "epochs": checkpoint.updates / self._form.blocks,
            **(self._method.report() if self._method else {}),
        }
        result = summarise(status, checkpoint, self._problem, self._plan, settled, findings)
        checkpoint = dataclasses.replace(checkpoint, result=result)
        if folder := self._around.folder:
            if status == "diverged":  # the checkpoint from before it is worth more
                folder.write_result(result)
            else:
                folder.save(checkpoint)
                folder.write_outcome(checkpoint)
        return checkpoint
