"""Folds and classes that share the passes of an earlier fit, and so are solved before their turn.

Their answers wait in the series until then. A fit that cannot follow, or does not finish, is
simply solved in its turn.
"""

import copy
import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pcdm_ooc.checkpointing.fits import Fit, Series, SolutionStore
from pcdm_ooc.checkpointing.history import Row
from pcdm_ooc.matrices.pieces import Piece
from pcdm_ooc.objectives.gap import Objective
from pcdm_ooc.selection.validation import Fold
from pcdm_ooc.solvers.base import Setup, Start
from pcdm_ooc.solvers.blockwise.method import Blockwise
from pcdm_ooc.solving.driver import Driver
from pcdm_ooc.solving.finishing import doubts
from pcdm_ooc.solving.measures import measure
from pcdm_ooc.solving.starts import feasible_x, rescaled_dual

_MEMORY_SHARE = 0.75  # of the spare memory, at most: the cache needs the rest
_X_SHARE = 0.25  # of what is then left; more of the followers' x goes to disk


class Job(NamedTuple):
    """One fold and one class, at every lambda."""

    fold: int | None
    label: float | None
    make_fold: Callable[[], Fold | None]


class _Follower:
    method: Blockwise | None = None

    def __init__(self, driver: Driver, job: Job) -> None:
        self.job, self.fold, self.form = job, job.make_fold(), copy.copy(driver.form)
        self.weights = self.fold.weights if self.fold else driver.start.weights.sample_weights
        lead = driver.workspace
        self.workspace = self.form.workspace(lead.reader, job.label, self.weights, lead.heartbeat)
        self.workspace.scratch = lead.scratch
        self.lam = 0.0


class Followers:
    """Those of one leading job, from lambda to lambda."""

    def __init__(
        self,
        driver: Driver,
        series: Series,
        store: SolutionStore,
        later: Sequence[Job],
        saved: Mapping[str, np.ndarray],
    ) -> None:
        """`saved` are the notes of the checkpoint that the run began from."""
        self._saved = saved
        self._driver, self._series, self._store, self._later = driver, series, store, later
        self._members: dict[Job, _Follower] = {}
        self._step = 0

    def waiting(self, job: Job, step: int) -> Fit | None:
        """The job's answer at that lambda, if it is known already."""
        key = job.fold, job.label, step
        return next((f for f in self._series.ahead if (f.fold, f.label, f.step) == key), None)

    def enlist(self, step: int, label: float | None, setup: Setup) -> Setup:
        """Make the followers for a lambda. Return the leader's setup, less their memory."""
        driver, problem = self._driver, self._driver.workspace.problem
        each, self._step = driver.form.bytes_a_fit, step
        jobs = [job for job in self._later if not self.waiting(job, step)]
        if not driver.form.has_gap(setup.objective.penalty):  # each would need a proof of its own
            return setup
        jobs = jobs[: int(_MEMORY_SHARE * setup.spare_bytes) // each]
        spare, x_bytes = setup.spare_bytes - len(jobs) * each, 8 * problem.cols * len(jobs)
        is_x_on_disk = x_bytes > _X_SHARE * spare
        self._members = {job: self._members.get(job) or _Follower(driver, job) for job in jobs}
        for job, own in self._members.items():
            lam = self._series.lams[step] * (own.fold.share if own.fold else 1.0)
            objective = Objective(own.workspace.loss, own.form.penalty(lam))
            own_setup = dataclasses.replace(setup, objective=objective, is_x_on_disk=is_x_on_disk)
            pieces = self._start_for(own, lam, job.label == label)
            own.form.begin(own.workspace, dataclasses.replace(driver.start, lam=lam))
            own.method, own.lam = Blockwise(own.workspace, own_setup, Start(pieces)), lam
        methods = {self._name_of(job): own.method for job, own in self._members.items()}
        spare -= x_bytes * (not is_x_on_disk)
        return dataclasses.replace(setup, spare_bytes=spare, followers=methods)

    def _start_for(self, own: _Follower, lam: float, is_alike: bool) -> Iterable[Piece]:
        start, saved = self._driver.start, self._saved.get(f"{self._name_of(own.job)} x")
        if saved is not None:
            return [(self._saved[f"{self._name_of(own.job)} places"], saved)]
        if own.method and start.is_dual:
            earlier = dataclasses.replace(start, lam=own.lam, pieces=own.method.pieces)
            return rescaled_dual(earlier, lam, own.weights)
        if own.method:
            return own.method.pieces()
        if is_alike and not start.is_dual:
            return start.pieces()
        return feasible_x(start, self._driver.problem.cols)

    def collect(self) -> None:
        """Put the answers that are certified in the series."""
        for own in self._members.values():
            if own.method and own.method.gap is not None and (fit := self._answer(own, own.method)):
                self._series.ahead.append(fit)

    def _answer(self, own: _Follower, method: Blockwise) -> Fit | None:
        objective, _, nonzeros = measure(method, None)
        row = Row(0, 0, 0, 0, objective, math.nan, method.gap or 0.0, nonzeros)
        row = own.form.in_users_units(row, own.workspace, own.lam)
        if not self._driver.rule.is_met(row) or doubts(own.form, method, self._driver.rule, row):
            return None
        row = own.form.logged(row, own.workspace)
        end = dataclasses.replace(self._driver.start, pieces=method.pieces)
        end = own.form.with_solution(end, method)
        kept = end.users_x()
        if own.fold:
            kept = [(np.arange(len(own.fold.rows)), own.form.scores(own.workspace)[own.fold.rows])]
        return Fit(
            self._store.keep(kept),
            end.intercept,
            self._step,
            own.job.label,
            own.job.fold,
            "converged",
            row.objective,
            row.duality_gap,
            nonzeros=row.nonzeros,
        )

    def _name_of(self, job: Job) -> str:
        return f"fold {job.fold}, class {job.label}, lambda {self._step}"
