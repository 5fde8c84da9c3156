"""The one loop that every method runs under: it measures, logs, saves and stops."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.checkpointing.fits import SolutionStore
from pcdm_ooc.checkpointing.history import Row
from pcdm_ooc.machine.threads import ThreadPool
from pcdm_ooc.objectives.gap import Objective
from pcdm_ooc.results.result import summarise
from pcdm_ooc.solvers.base import Method, Outgrown, Setup, Start
from pcdm_ooc.solvers.blockwise.method import Blockwise
from pcdm_ooc.solvers.second_order.certificate import Proof
from pcdm_ooc.solvers.working_set.method import WorkingSet
from pcdm_ooc.solvers.working_set.screening import Screen
from pcdm_ooc.solvers.workspace import Workspace
from pcdm_ooc.solving.finishing import STALLED, Finisher
from pcdm_ooc.solving.formulations.copies import Resources
from pcdm_ooc.solving.formulations.dual import Dual
from pcdm_ooc.solving.formulations.primal import Primal
from pcdm_ooc.solving.journal import Halt, Journal, RunContext
from pcdm_ooc.solving.measures import measure
from pcdm_ooc.solving.placement import Distributed, Local
from pcdm_ooc.solving.stopping import HOPELESS_EPOCHS, StoppingRule, Trend
from pcdm_ooc.storage.blocks import BlockReader
from pcdm_ooc.storage.optimum import known_optimum
from pcdm_ooc.storage.problem import Problem

_EPOCHS_ALL_LOGGED = 100  # after these, a row comes each time the epochs grow by 1%
_QUICK_MEASURE_SECONDS = 1.5

Enlist = Callable[[Setup], Setup]
"""Adds the fits that will share a fit's passes."""


class Driver:
    """Takes a run from one checkpoint to the one that ends it, through one fit or many."""

    workspace: Workspace

    def __init__(self, problem: Problem, start: Checkpoint, context: RunContext) -> None:
        self.problem, self.start, self._options = problem, start, start.options
        """`start` is where the current fit began."""
        self._context, self._progress = context, context.progress
        self.scratch_folder = context.folder.path if context.folder else None
        asked = start.options
        self.form = form = (Dual if start.is_dual else Primal)(problem, start)
        is_own = asked.is_lasso and start.lam == problem.lam
        self._optimum = known_optimum(problem) if is_own else None
        support = self._optimum.support.count if self._optimum else None
        self.rule = StoppingRule(asked, support)
        leader, sizes = context.leader, form.sizes
        self.place = Distributed(sizes, asked, leader) if leader else Local(sizes, asked)
        self.plan = self.place.plan.after_outgrowing(start.outgrown)
        self.journal = Journal(start, context)
        self._clock, self._history = self.journal.clock, self.journal.history
        self._method: Method | None = None
        self._reader: BlockReader | None = None
        self._readers: list[BlockReader] = []
        """With those that made rearranged copies, whose bytes count too."""
        self._earlier_bytes, self._losses_at_zero = start.bytes_read, (0.0, 0.0)
        self._newton_steps, self._messages = 0, dict[str, str]()
        self.proof: Proof | None = None
        """Of the last fit, if the method's own gap was not enough."""
        self._certificates: dict[int, dict[str, float]] = {}
        epochs = self._options.max_epochs
        self._limit = math.inf if epochs is None else math.ceil(min(epochs * form.blocks, 2**62))

    @contextlib.contextmanager
    def run(self, work: Callable[[Self], str]) -> Iterator[Checkpoint]:
        """Yield the checkpoint that ends the run, whose x can be read inside the block.

        `work` calls `set_up_fit` and `fit`, and returns the run's status.
        """
        for warning in self.plan.warnings:
            self._progress.warn(f"warning: {warning}")
        if folder := self._context.folder:
            self._announce()
            with self._clock.bookkeeping("checkpoint"):
                if not self.start.updates:
                    folder.save(self.start)
                folder.write_log(self._history)
        with ThreadPool(self.plan.threads) as thread_pool, contextlib.ExitStack() as stack:
            try:
                with np.errstate(all="ignore"):  # overflow shows as divergence
                    stack.enter_context(self._opened(thread_pool))
                    status = work(self)
            except Halt as halt:
                status = halt.args[0]
                self._log_unfinished_round()
            try:
                yield self._end(status)
            finally:
                # They refer back to us, so their memory would otherwise wait for a collection.
                self._method = self._reader = None
                self._readers.clear()
                self.form.close()
                for name in ("workspace", "_finisher"):
                    vars(self).pop(name, None)

    @contextlib.contextmanager
    def _opened(self, thread_pool: ThreadPool) -> Iterator[None]:
        plan = self.plan
        self._heartbeat()
        resources = Resources(
            thread_pool,
            plan,
            self.scratch_folder,
            self._heartbeat,
            self._progress.say,
            self._readers,
        )
        with self.form.opened(resources) as problem:
            self._reader = self.place.open(problem, thread_pool, self.form.bounds)
            self._readers.append(self._reader)
            yield

    @property
    def has_advanced(self) -> bool:
        return (self._method or self.start).updates > 0

    def _announce(self) -> None:
        name = self.place.name_of(self.plan) + (", on the dual" if self.form.is_dual else "")
        self._progress.say(f"method {name}, --threads {self.plan.threads}: {self.plan.reason}")

    def restart(self, **changes: Any) -> None:
        """Let the method go. The next fit starts from its x, unless that is among the changes."""
        start = self.checkpoint()
        if self._method and "pieces" not in changes:
            changes["pieces"] = SolutionStore(self.scratch_folder).keep(start.pieces())
        if self._method:
            self.workspace.is_consistent = False
        self.start, self._method = dataclasses.replace(start, notes={}, **changes), None
        vars(self).pop("_finisher", None)

    def set_up_fit(self, label: float | None, weights: np.ndarray | None) -> None:
        """At one class against the rest, if a label is given, on rows with these weights."""
        assert self._reader and not self._method
        vars(self).pop("workspace", None)
        self.workspace = self.form.workspace(self._reader, label, weights, self._heartbeat)
        if self.form.may_fit_exactly:
            self._losses_at_zero = self.form.loss_at_zero(self.workspace)

    def prefer_shared_passes(self) -> None:
        """For many fits beyond memory: a working set reads less for one, but reads for each."""
        then = self.plan.fallback
        is_free = self._options.method_asked == "auto" and not self.plan.mapped
        if is_free and then and then.method is Blockwise:
            self.plan = dataclasses.replace(then, reason="the classes can share its passes")
            self._announce()

    def limit_next_fit(self, epochs: float | None) -> None:
        """Give it so many epochs of its own, in place of the run's limit. None changes nothing."""
        if epochs is not None:
            self._limit = self.start.updates + math.ceil(min(epochs * self.form.blocks, 2**61))

    def largest_lam(self) -> float:
        setup = self._setup(1.0, None)
        rules = self._options.rules_for(WorkingSet, self.form.blocks)
        return self.place.largest_lam(self.workspace, dataclasses.replace(setup, rules=rules))

    def fit(self, screen: Screen | None = None, enlist: Enlist | None = None) -> str:
        """Solve, from `start` and at its lambda. On a screen's pool, this may raise `Outgrown`."""
        try:
            return self._solve(self._begin(screen, enlist))
        except Outgrown:  # it holds on to the method's memory, so the work goes on outside
            if screen:
                raise
        self.restart(outgrown=self.plan.budget)
        self.plan = self.plan.after_outgrowing(self.plan.budget)
        self.workspace.residual_changed()
        self._announce()
        return self._solve(self._begin(None, enlist))

    def _setup(self, lam: float, screen: Screen | None) -> Setup:
        return Setup(
            objective=Objective(self.workspace.loss, self.form.penalty(lam)),
            seed=self._options.seed,
            rules=self._options.rules_for(self.plan.method, self.form.blocks),
            spare_bytes=(screen or self.plan).spare_bytes,
            gap_wanted=self.rule.gap_wanted,
            needs_certificate=self.rule.tol is not None,
            scratch_folder=self.scratch_folder,
            pool=screen.pool if screen else None,
        )

    def _begin(self, screen: Screen | None, enlist: Enlist | None) -> Method:
        start = self.start
        assert start.lam is not None
        notes = start.notes if start.method == self.place.name_of(self.plan) else {}
        self._trend, self.rule.caution, self.proof = Trend(self.rule), 1.0, None
        self.form.begin(self.workspace, start)
        setup, origin = self._setup(start.lam, screen), Start(start.pieces(), start.updates, notes)
        if enlist and self.plan.method is Blockwise and not self.plan.mapped:
            setup = enlist(setup)
        self._method = self.place.make(self.plan, self.workspace, setup, origin)
        self._finisher = Finisher(self.form, self._method, start, self.rule, self._trend)
        self._method.prepare()
        return self._method

    def _solve(self, method: Method) -> str:
        epoch, logged = self.form.blocks, self._history[-1].updates if self._history else None
        # A checkpoint can fall between the end of an epoch and its row.
        is_new = logged is None or (method.updates % epoch == 0 and method.updates != logged)
        while True:
            row, status = self._assess(method)
            if status or is_new:
                self._log(row, method)
            if status in (None, "stalled", "diverged") and self._is_newtons_turn(status):
                status = self._solve_by_newton(method, status)
            if status:
                if message := self._finisher.message(status, self.proof):
                    self._messages.setdefault(status, message)
                return status
            self._heartbeat()
            epochs = method.updates // epoch
            self.form.advance(
                method, (epochs + max(epochs // _EPOCHS_ALL_LOGGED, 1)) * epoch, self._limit
            )
            is_new = True

    def _assess(self, method: Method) -> tuple[Row, str | None]:
        row = self._measure(method)
        if self.form.may_fit_exactly:
            self.rule.exact_fit = self._finisher.exact_fit(*self._losses_at_zero)
        if self._trend.has_diverged(row):
            return row, "diverged"
        at_limit = method.updates >= self._limit
        is_hopeless = self._is_hopeless(method)
        is_idle = is_hopeless or self._trend.idle_rounds >= method.patience
        is_last, is_cheap = at_limit or is_idle, self.place.passes_are_cheap
        # A dual run knows the user's objective only with its gap.
        is_wanted = (is_last or is_cheap) if self.form.is_dual else (is_last and is_cheap)
        if method.gap is None and (is_wanted or self._trend.gap_is_due(row, method.foresees_gap)):
            try:
                method.certify()
            except Halt:
                self._log(row, method)
                raise
            row = self._measure(method)
        self._trend.note(row)
        self.journal.note(row, self.rule.fraction_done((self._history or [row])[0], row))
        if self.rule.is_met(row) and not at_limit and self.rule.waits_for_support(row):
            return row, None
        is_met = self.rule.is_met(row)
        has_stalled = is_hopeless or self._trend.idle_rounds > method.patience
        if has_stalled or (is_met and self._finisher.doubts(row)):
            is_met, self.proof = self._finisher.review(row, is_met)
        if is_met or has_stalled:
            # Either verdict could be the work of a damaged file.
            method.workspace.require_checked()
            if self._optimum:
                with self._clock.bookkeeping("optimum"):
                    self._optimum.require_checksums(self.journal.halt_if_due)
            return row, "converged" if is_met else "stalled"
        self.proof = None
        return row, "max-epochs" if at_limit else None

    def _is_hopeless(self, method: Method) -> bool:
        epochs_left = (self._limit - method.updates) / self.form.blocks
        # The method of multipliers idles for thousands of epochs, and then ends in a burst.
        is_bursty = self.form.is_dual and not self.form.has_gap(method.setup.objective.penalty)
        is_early = is_bursty and self._trend.epochs < HOPELESS_EPOCHS / 10
        return min(self._trend.epochs_to_go, epochs_left) > HOPELESS_EPOCHS and not is_early

    def _is_newtons_turn(self, status: str | None) -> bool:
        is_free_to = self._options.method_asked == "auto" and not self._context.leader
        return is_free_to and self._finisher.newton_is_due(has_stalled=bool(status))

    def _solve_by_newton(self, method: Method, status: str | None) -> str | None:
        """Take its answer if that is proved, or at least better. Return the fit's status."""
        if method.setup.pool:
            raise Outgrown
        self._progress.say("the sweeps are slow on this problem: turning to Newton's method")
        finisher, last = self._finisher, self._measure(method)
        proof, steps = finisher.newton()
        self._newton_steps += steps
        is_proved = proof is not None and proof.gap <= self.rule.gap_allowed(proof.objective)
        if proof is None or not (is_proved or proof.gap < finisher.known_gap(last, self.proof)):
            return status
        updates = max(int(min(method.updates + steps * self.form.blocks, self._limit)), 1)
        self.restart(updates=updates, **self.form.state_at(proof, self.start.lam or 0.0))
        self._finisher, self.proof, epoch = finisher, proof, updates / self.form.blocks
        nonzeros = int(np.count_nonzero(proof.x))
        row = Row(
            epoch, updates, *self._clock.read(), proof.objective, math.nan, proof.gap, nonzeros
        )
        if self._optimum:
            row = row._replace(suboptimality=max(proof.objective - self._optimum.f_star, 0.0))
        self._log(row, method)
        return "converged" if is_proved else "stalled"

    def _measure(self, method: Method) -> Row:
        with self._clock.bookkeeping("measure"):
            objective, suboptimality, nonzeros = measure(method, self._optimum)
        gap = math.nan if method.gap is None else method.gap
        epoch, times = method.updates / self.form.blocks, self._clock.read()
        row = Row(epoch, method.updates, *times, objective, suboptimality, gap, nonzeros)
        return self.form.in_users_units(row, self.workspace, self.start.lam or 0.0)

    def _log(self, row: Row, method: Method) -> None:
        if self._method:
            row = self.form.logged(row, self.workspace)
        has_gap, found = self.form.has_gap(method.setup.objective.penalty), {}
        if self.proof:
            row = row._replace(objective=self.proof.objective, duality_gap=self.proof.gap)
        if has_gap or self.proof:
            found["duality_gap"] = row.duality_gap
        if not has_gap:
            found["optimality"] = row.duality_gap / (row.objective or 1.0)
            if self.proof and self._losses_at_zero[0]:
                left = math.sqrt(row.objective / self._losses_at_zero[0])
                found["optimality"] = min(found["optimality"], left)
        self._certificates = {row.updates: found} if math.isfinite(row.duality_gap) else {}
        is_proved = "duality_gap" in found and method.setup.pool is None
        self.journal.add(row if is_proved else row._replace(duality_gap=math.nan))
        if self._context.watch:
            with self._clock.bookkeeping("watch"):
                self._context.watch(self.checkpoint())

    def certificate(self) -> dict[str, float]:
        """The current x's `duality_gap` or `optimality`, if that is known."""
        return self._certificates.get((self._method or self.start).updates, {})

    def scores(self) -> np.ndarray:
        """A x + intercept for every row, once a fit has ended."""
        return self.proof.scores if self.proof else self.form.scores(self.workspace)

    def _log_unfinished_round(self) -> None:
        method = self._method
        if method is None or not method.workspace.is_consistent:
            return
        is_logged = bool(self._history) and self._history[-1].updates == method.updates
        is_slow = self._clock.latest.get("measure", 0.0) > _QUICK_MEASURE_SECONDS
        if not is_logged and not (is_slow and self._context.stop.number):
            self._log(self._measure(method), method)

    def _heartbeat(self) -> None:
        self.journal.halt_if_due()
        if self._method or self.start.series:
            self.journal.save_if_due(self.checkpoint)
        epoch = (self._method or self.start).updates / self.form.blocks
        self.journal.show(epoch, self._bytes_read() / self.problem.nbytes)

    def _bytes_read(self) -> int:
        return sum(reader.bytes_read for reader in self._readers)

    def checkpoint(self) -> Checkpoint:
        seconds, wall_seconds = self._clock.read()
        checkpoint = dataclasses.replace(
            self.start,
            classes=self.form.classes,
            bytes_read=self._earlier_bytes + self._bytes_read(),
            seconds=seconds,
            wall_seconds=wall_seconds,
            history=self._history,
        )
        if (method := self._method) is None:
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
        rules = self._options.rules_for(self.plan.method, self.form.blocks)
        settled = {"tol": self.rule.tol, "target": self.rule.target, **vars(rules)}
        findings = {
            "optimality": self.certificate().get("optimality"),
            "method": self.place.name_of(self.plan),
            "message": self._messages.get(status, STALLED if status == "stalled" else None),
            "newton_steps": self._newton_steps,
            **placed,
            "dual": self.form.is_dual,
            "epochs": checkpoint.updates / self.form.blocks,
            **(self._method.report() if self._method else {}),
        }
        if separable := self._messages.get("converged"):
            self._progress.warn(f"warning: {separable}")
        result = summarise(status, checkpoint, self.problem, self.plan, settled, findings)
        checkpoint = dataclasses.replace(checkpoint, result=result)
        if folder := self._context.folder:
            if status == "diverged":  # the checkpoint from before it is worth more
                folder.write_result(result)
            else:
                folder.save(checkpoint)
                folder.write_outcome(checkpoint)
        return checkpoint
