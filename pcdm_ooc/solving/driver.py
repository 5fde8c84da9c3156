"""A run from end to end: it opens the problem, makes each fit's method, saves, and sums up."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.checkpointing.fits import SolutionStore
from pcdm_ooc.checkpointing.history import Row
from pcdm_ooc.machine.jit import compiling_seconds
from pcdm_ooc.machine.threads import ThreadPool
from pcdm_ooc.objectives.gap import Objective
from pcdm_ooc.results.result import summarise
from pcdm_ooc.solvers.base import Batch, Method, Outgrown, Rules, Setup, Start
from pcdm_ooc.solvers.working_set.method import WorkingSet
from pcdm_ooc.solvers.workspace import Workspace
from pcdm_ooc.solving.by_slabs import BySlabs
from pcdm_ooc.solving.filling import Filling
from pcdm_ooc.solving.finishing import STALLED
from pcdm_ooc.solving.fit_loop import FitLoop, Supervision
from pcdm_ooc.solving.forecast import forecast
from pcdm_ooc.solving.formulations.copies import Resources
from pcdm_ooc.solving.formulations.primal import Primal
from pcdm_ooc.solving.journal import Halt, Journal, RunContext
from pcdm_ooc.solving.measures import optimum_for
from pcdm_ooc.solving.planning import formulation_of, planned
from pcdm_ooc.solving.stopping import StoppingRule
from pcdm_ooc.storage.blocks import BlockReader
from pcdm_ooc.storage.problem import Problem

_QUICK_MEASURE_SECONDS = 1.5  # a signal must be answered within 5 s


class Driver:
    """Takes a run from one checkpoint to the one that ends it, through one fit or many."""

    workspace: Workspace
    thread_pool: ThreadPool

    def __init__(
        self, problem: Problem, start: Checkpoint, context: RunContext, may_use_slabs: bool = True
    ) -> None:
        asked, leader = start.options, context.leader
        self._sizes, self.place, self._first_plan = planned(
            problem, start, context.validation, leader, may_use_slabs
        )
        self.plan = self._first_plan.after_outgrowing(start.outgrown)
        if not self.plan.is_by_slabs:
            start = start.with_rows_in_memory(problem)
        self.problem, self.start, self._options = problem, start, start.options
        """`start` is where the current fit began."""
        self.context = context
        self.run_folder = context.folder.path if context.folder else None
        self._formulation = formulation_of(start)
        self.form = form = self._formulation(problem, start)
        self.filling = Filling(problem, start, self.run_folder, bool(leader))
        self._open_problem = contextlib.ExitStack()
        self.optimum = None if self.plan.is_by_slabs else optimum_for(problem, start)
        support = self.optimum.support.count if self.optimum else None
        self.rule = StoppingRule(asked, support, form.is_dual)
        self.slabs: BySlabs | None = None
        """It stands in for the method and the workspace, if the plan `is_by_slabs`."""
        self.journal = Journal(start, context)
        self.method: Method | None = None
        self._reader: BlockReader | None = None
        self._readers: list[Any] = []
        """With those that made rearranged copies, whose bytes count too."""
        self._closed_bytes = 0
        """What the readers that have been closed read."""
        self._earlier_bytes, self._newton_steps = start.bytes_read, 0
        self._messages: dict[str, str] = {}
        """The first for each status."""
        self._optimality: dict[int, float | None] = {}
        """That of the log's last row, by its updates."""
        self.loop: FitLoop | None = None
        self.may_use_newton = asked.method_asked == "auto" and not leader
        self.epochs_per_fit: float | None = None
        """A limit for each fit, in the place of the run's. No checkpoint holds it."""
        epochs = self._options.max_epochs
        self._limit = math.inf if epochs is None else math.ceil(min(epochs * form.blocks, 2**62))

    @contextlib.contextmanager
    def run(self, work: Callable[[Self], str]) -> Iterator[Checkpoint]:
        """Yield the checkpoint that ends the run, whose x can be read inside the block.

        `work` calls `set_up_fit` and `fit`, and returns the run's status.
        """
        for warning in self.plan.warnings:
            self.context.progress.warn(f"warning: {warning}")
        if folder := self.context.folder:
            self._announce()
            job = self.problem, self.start, self._sizes, self.plan, self.run_folder
            self.context.progress.say(str(forecast(*job)))
            with self.journal.clock.bookkeeping("checkpoint"):
                if not self.start.updates:
                    folder.save(self.start)
                folder.write_log(self.journal.history)
        with ThreadPool(self.plan.threads) as self.thread_pool, self._open_problem:
            try:
                with np.errstate(all="ignore"):  # overflow shows as divergence
                    self._open(self.filling.run_means)
                    status = work(self)
            except Halt as halt:
                status = halt.args[0]
                self._log_unfinished_round()
            try:
                yield self._end(status)
            finally:
                # They refer back to us, so their memory would otherwise wait for a collection.
                self.method = self.loop = self.journal.estimate = None
                self._close()

    def _close(self) -> None:
        self._closed_bytes, self._reader, self.slabs = self._bytes_read(), None, None
        self._readers.clear()
        self.form.close()
        vars(self).pop("workspace", None)
        self._open_problem.close()

    def _open(self, means: np.ndarray | None) -> None:
        """Open the problem that the methods work on, with any such means in its gaps."""
        plan, thread_pool, self._means = self.plan, self.thread_pool, means
        self.heartbeat()
        if means is not None and not plan.is_by_slabs:
            filled = self._open_problem.enter_context(self.filling.filled(means, self.heartbeat))
            self.form = self._formulation(filled, self.checkpoint())
        resources = Resources(
            thread_pool,
            plan,
            self.run_folder,
            self.heartbeat,
            self.context.progress.say,
            self._readers,
        )
        if plan.is_by_slabs:
            self.form.read_classes(self.heartbeat)
            job = self.problem, self.start, self.form, resources
            self.slabs = BySlabs(*job, self.place.open_slabs, self._open_problem)
            return
        problem = self._open_problem.enter_context(self.form.opened(resources))
        self._reader = self.place.open(problem, thread_pool, self.form.bounds)
        self._readers.append(self._reader)

    @property
    def has_advanced(self) -> bool:
        return (self.method or self.start).updates > 0

    def _announce(self) -> None:
        name = self.place.name_of(self.plan)
        if self.form.is_dual:
            is_forced = not self._options.loss_class.is_smooth
            why = "the loss has a kink" if is_forced else "it is better conditioned"
            name += f", on the dual since {why}"
        self.context.progress.say(
            f"method {name}, --threads {self.plan.threads}: {self.plan.reason}"
        )

    def restart(self, **changes: Any) -> None:
        """Let the method go. The next fit starts from its x, unless that is among the changes."""
        start = self.checkpoint()
        if self.method and "pieces" not in changes:
            changes["pieces"] = SolutionStore(self.run_folder).keep(start.pieces())
        if self.method:
            self.workspace.is_consistent = False
        self.start, self.method = dataclasses.replace(start, notes={}, **changes), None
        self.loop = None

    def release(self) -> None:
        """Let the method and its workspace go, for work between fits that needs their memory."""
        self.restart()
        vars(self).pop("workspace", None)

    def set_up_fit(self, label: float | None, weights: np.ndarray | None) -> None:
        """Turn to one class against the rest, if a label is given, on rows with these weights."""
        assert not self.method
        vars(self).pop("workspace", None)
        means = self.filling.means_under(weights, self.heartbeat)
        if means is not None and not np.array_equal(means, self._means):  # type: ignore[arg-type]
            self._close()
            self._open(means)
        assert self._reader
        self.workspace = self.form.workspace(self._reader, label, weights, self.heartbeat)

    @property
    def updates_left(self) -> float:
        """How many updates the next fit may make."""
        if self.epochs_per_fit is None:
            return self._limit - self.start.updates
        return math.ceil(min(self.epochs_per_fit * self.form.blocks, 2**61))

    def largest_lam(self) -> float:
        setup = self.setup(1.0, self.form, self.workspace, self.rule)
        rules = self._options.rules_for(WorkingSet, self.form.blocks)
        return self.place.largest_lam(self.workspace, dataclasses.replace(setup, rules=rules))

    def setup(self, lam: float, form: Primal, workspace: Workspace, rule: StoppingRule) -> Setup:
        """Return what a method is told of a fit at that lambda."""
        return Setup(
            objective=Objective(workspace.loss, form.penalty(lam)),
            seed=self._options.seed,
            rules=self._rules,
            spare_bytes=self.plan.spare_bytes,
            gap_wanted=rule.gap_wanted,
            needs_certificate=rule.tol is not None,
            run_folder=self.run_folder,
            say=self.context.progress.say_once,
        )

    @property
    def _rules(self) -> Rules:
        return self._options.rules_for(self.plan.method, self.form.blocks)

    def fit(self, batch: Batch | None = None) -> str:
        """Solve from `start`, at its lambda, and return the status. Others may ride along."""
        limit = self.start.updates + self.updates_left
        with contextlib.suppress(Outgrown):  # it holds on to the method's memory
            return self._run_method(batch, limit)
        self.restart(outgrown=self.plan.budget)
        self.plan = self.plan.after_outgrowing(self.plan.budget)
        self.workspace.residual_changed()
        self._announce()
        return self._run_method(batch, limit)

    def forget_outgrowing(self) -> None:
        """Go back to the first plan, for a fit whose x will be far sparser than the last."""
        if self.plan is not self._first_plan:
            self.restart(outgrown=0)
            self.plan = self._first_plan

    def _run_method(self, batch: Batch | None, limit: float) -> str:
        start, form, workspace = self.start, self.form, self.workspace
        assert start.lam is not None
        notes = start.notes if start.method == self.place.name_of(self.plan) else {}
        form.begin(workspace, start)
        setup = dataclasses.replace(self.setup(start.lam, form, workspace, self.rule), batch=batch)
        origin = Start(start.pieces(), start.updates, notes)
        self.method = self.place.make(self.plan, workspace, setup, origin)
        abilities = self.place.passes_are_cheap, self.may_use_newton
        run = Supervision(self.journal, limit, self._log, self.optimum, *abilities)
        self.loop = loop = FitLoop(form, self.method, start, self.rule, run)
        self.method.prepare()
        status = loop.run()
        self._newton_steps += loop.newton_steps
        self.note_message(status, loop.message)
        return status

    def note_message(self, status: str, message: str | None) -> None:
        if message:
            self._messages.setdefault(status, message)

    def _log(self, loop: FitLoop, row: Row) -> None:
        if loop.has_newtons_answer and loop.proof:
            state = self.form.state_at(loop.proof, self.start.lam or 0.0)
            self.restart(updates=row.updates, **state)
            self.loop = loop
        self._optimality = {row.updates: loop.certificate.get("optimality")}
        self.journal.add(row)
        if self.context.watch:
            with self.journal.clock.bookkeeping("watch"):
                self.context.watch(self.checkpoint())

    def log_elsewhere(self, row: Row, optimality: float | None) -> None:
        """Log a fit that a batch has solved, from a row that counts only its own updates."""
        logged = self.journal.history[-1].updates if self.journal.history else 0
        updates = max(logged, self.start.updates) + max(row.updates, 1)
        updates = updates if self.epochs_per_fit else int(min(updates, self._limit))
        times = self.journal.clock.read()
        self.journal.add(Row._make((updates / self.form.blocks, updates, *times, *row[4:])))
        self._optimality = {updates: optimality}

    def _log_unfinished_round(self) -> None:
        if not (self.loop and self.method and self.workspace.is_consistent):
            return
        history, clock = self.journal.history, self.journal.clock
        is_logged = bool(history) and history[-1].updates == self.method.updates
        is_slow = clock.latest.get("measure", 0.0) > _QUICK_MEASURE_SECONDS
        if not is_logged and not (is_slow and self.context.stop.number):
            self.loop.log_now()

    def heartbeat(self) -> None:
        self.journal.halt_if_due()
        if self.method or self.slabs or self.start.series:
            self.journal.save_if_due(self.checkpoint)
        epoch = (self.method or self.start).updates / self.form.blocks
        read = self._bytes_read()
        self.journal.show(epoch, (self._earlier_bytes + read) / self.problem.nbytes, read)

    def count_reads_of(self, reader: BlockReader) -> None:
        """Add what another reader of the problem reads to the run's passes."""
        self._readers.append(reader)

    def _bytes_read(self) -> int:
        scratch = self._reader.scratch_bytes_read if self._reader else 0
        return self._closed_bytes + scratch + sum(reader.bytes_read for reader in self._readers)

    def checkpoint(self) -> Checkpoint:
        seconds, wall_seconds = self.journal.clock.read()
        checkpoint = dataclasses.replace(
            self.start,
            classes=self.form.classes,
            bytes_read=self._earlier_bytes + self._bytes_read(),
            seconds=seconds,
            wall_seconds=wall_seconds,
            history=self.journal.history,
        )
        if (method := self.method) is None:
            return checkpoint
        return dataclasses.replace(
            self.form.with_solution(checkpoint, method),
            method=method.name,
            updates=method.updates,
            notes=method.notes(),
            pieces=method.pieces,
        )

    def _end(self, status: str) -> Checkpoint:
        placed, checkpoint = self.place.report(), self.checkpoint()
        settled = {"tol": self.rule.tol, "target": self.rule.target, **vars(self._rules)}
        settled["beta"] = self._options.beta
        findings = {
            "optimality": self._optimality.get(checkpoint.updates),
            "method": self.place.name_of(self.plan),
            "message": self._messages.get(status, STALLED if status == "stalled" else None),
            "newton_steps": self._newton_steps,
            "compile_seconds": round(compiling_seconds() - self.context.compiled, 6),
            **placed,
            "dual": self.form.is_dual,
            "epochs": checkpoint.updates / self.form.blocks,
            **(self.method.report() if self.method else {}),
        }
        if separable := self._messages.get("converged"):
            self.context.progress.warn(f"warning: {separable}")
        result = summarise(status, checkpoint, self.problem, self.plan, settled, findings)
        checkpoint = dataclasses.replace(checkpoint, result=result)
        if folder := self.context.folder:
            if status == "diverged":  # the checkpoint from before it is worth more
                folder.write_result(result)
            else:
                folder.save(checkpoint)
                folder.write_outcome(checkpoint)
        return checkpoint
