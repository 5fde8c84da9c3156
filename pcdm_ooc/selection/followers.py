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
from pcdm_ooc.matrices.pieces import Piece, joined
from pcdm_ooc.objectives.gap import Objective
from pcdm_ooc.selection.validation import Fold
from pcdm_ooc.solvers.base import Method, Setup, Start
from pcdm_ooc.solvers.blockwise.method import Blockwise
from pcdm_ooc.solvers.working_set.method import WorkingSet
from pcdm_ooc.solvers.working_set.screening import Screen
from pcdm_ooc.solving.driver import Driver
from pcdm_ooc.solving.finishing import doubts
from pcdm_ooc.solving.measures import measure
from pcdm_ooc.solving.starts import feasible_x, rescaled_dual

# Of the spare memory, at most: the columns need the rest. Under a sparse penalty each class wants
# columns of its own there, and is several times slower once they crowd each other out.
_MEMORY_SHARE, _CROWDED_SHARE = 0.85, 0.5
_ROOMY_SHARE = 0.8  # if they leave so much, no fit would gain by going on without them
_MOST_ROUNDS = 20  # on a pool. A fit that needs more is solved in its turn, which can do more
_X_SHARE = 0.25  # of what is then left; more of the followers' x goes to disk


class Job(NamedTuple):
    """One fold and one class, at every lambda."""

    fold: int | None
    label: float | None
    make_fold: Callable[[], Fold | None]


class _Follower:
    method: Method | None = None

    def __init__(self, driver: Driver, job: Job) -> None:
        self.job, self.fold, self.form = job, job.make_fold(), copy.copy(driver.form)
        self.weights = self.fold.weights if self.fold else driver.start.weights.sample_weights
        lead = driver.workspace
        self.workspace = self.form.workspace(lead.reader, job.label, self.weights, lead.heartbeat)
        self.workspace.scratch = lead.scratch
        self.lam = 0.0

    def setup_at(self, lam: float, leaders: Setup) -> Setup:
        """`lam` is that of all the rows."""
        self.lam = lam * (self.fold.share if self.fold else 1.0)
        objective = Objective(self.workspace.loss, self.form.penalty(self.lam))
        return dataclasses.replace(leaders, objective=objective)


class Trial(NamedTuple):
    """The followers' work at one lambda on a pool, which a pass has still to confirm."""

    fits: list[Fit]
    xs: dict[Job, Piece]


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
        self._step, self._xs = 0, dict[Job, Piece]()

    def waiting(self, job: Job, step: int) -> Fit | None:
        """The job's answer at that lambda, if it is known already."""
        key = job.fold, job.label, step
        return next((f for f in self._series.ahead if (f.fold, f.label, f.step) == key), None)

    def _choose(self, step: int, spare_bytes: int, each: int) -> int:
        """Make as many followers as have room at `each` bytes. Return the memory that they take."""
        driver = self._driver
        jobs = [job for job in self._later if not self.waiting(job, step)]
        # Without a gap, each would need a proof of its own.
        if driver.plan.mapped or not driver.form.has_gap(driver.form.penalty(1.0)):
            jobs = []
        share = _CROWDED_SHARE if self._want_other_columns(jobs) else _MEMORY_SHARE
        rounds = math.ceil((len(jobs) + 1) / (int(share * spare_bytes) // each + 1))
        jobs = jobs[: len(jobs) // rounds]  # rounds of equal size leave the most for the columns
        self._members = {job: self._members.get(job) or _Follower(driver, job) for job in jobs}
        return len(jobs) * each

    def _want_other_columns(self, jobs: Iterable[Job]) -> bool:
        return self._driver.start.options.is_sparse and len({job.label for job in jobs}) > 1

    def screen_for(self, step: int) -> Screen:
        """One whose passes serve the leader and its followers, from that lambda on."""
        driver, spare = self._driver, self._driver.plan.spare_bytes
        each, self._xs = driver.form.bytes_a_fit, {}
        self._choose(step, spare, each + 8 * driver.problem.rows)  # with its place in the screen
        count, unit = len(self._members), driver.form.users_penalty(1.0)
        return Screen(driver.workspace, unit, spare - count * each, count + 1)

    def try_on(self, screen: Screen, step: int, label: float | None) -> Trial:
        """Solve on the screen's pool, where the leader has just done so."""
        driver, trial, self._step = self._driver, Trial([], {}), step
        leaders = driver.setup(1.0, screen)
        for job, own in self._members.items():
            start = [self._xs[job]] if job in self._xs else self._first_start(job.label == label)
            setup = own.setup_at(self._series.lams[step], leaders)
            own.form.begin(own.workspace, dataclasses.replace(driver.start, lam=own.lam))
            method = WorkingSet(own.workspace, setup, Start(start))
            method.solve_on_pool(_MOST_ROUNDS)
            screen.note(setup.sparse_penalty, own.workspace.derivatives())
            trial.xs[job] = self._xs[job] = joined(method.pieces())
            if not self.waiting(job, step) and (fit := self._answer(own, method)):
                trial.fits.append(fit)
        return trial

    def confirm(self, trials: Sequence[Trial], right: int) -> None:
        """So many of the trials, from the first, have passed the screen's check."""
        self._series.ahead += [fit for trial in trials[:right] for fit in trial.fits]
        self._xs = dict(trials[min(right, len(trials) - 1)].xs)

    def dismiss(self) -> None:
        """Let their memory go."""
        self._members = {}

    def enlist(self, step: int, label: float | None, setup: Setup) -> Setup:
        """Make the followers for a lambda. Return the leader's setup, less their memory."""
        driver, self._step = self._driver, step
        spare = setup.spare_bytes - self._choose(step, setup.spare_bytes, driver.form.bytes_a_fit)
        x_bytes = 8 * driver.workspace.problem.cols * len(self._members)
        is_x_on_disk = x_bytes > _X_SHARE * spare
        for job, own in self._members.items():
            earlier_lam, leaders = own.lam, dataclasses.replace(setup, is_x_on_disk=is_x_on_disk)
            own_setup = own.setup_at(self._series.lams[step], leaders)
            pieces = self._start_for(own, earlier_lam, job.label == label)
            own.form.begin(own.workspace, dataclasses.replace(driver.start, lam=own.lam))
            own.method = Blockwise(own.workspace, own_setup, Start(pieces))
        methods = {self._name_of(job): own.method for job, own in self._members.items()}
        spare -= x_bytes * (not is_x_on_disk)
        is_crowded = (
            self._want_other_columns(self._members) and spare < _ROOMY_SHARE * setup.spare_bytes
        )
        return dataclasses.replace(
            setup, spare_bytes=spare, followers=methods, is_crowded=is_crowded
        )

    def _start_for(self, own: _Follower, earlier_lam: float, is_alike: bool) -> Iterable[Piece]:
        start, saved = self._driver.start, self._saved.get(f"{self._name_of(own.job)} x")
        if saved is not None:
            return [(self._saved[f"{self._name_of(own.job)} places"], saved)]
        if own.method and start.is_dual:
            earlier = dataclasses.replace(start, lam=earlier_lam, pieces=own.method.pieces)
            return rescaled_dual(earlier, own.lam, own.weights)
        return own.method.pieces() if own.method else self._first_start(is_alike)

    def _first_start(self, is_alike: bool) -> Iterable[Piece]:
        start = self._driver.start
        if is_alike and not start.is_dual:
            return start.pieces()
        return feasible_x(start, self._driver.problem.cols)

    def collect(self) -> None:
        """Put the answers that are certified in the series."""
        for own in self._members.values():
            if own.method and own.method.gap is not None and (fit := self._answer(own, own.method)):
                self._series.ahead.append(fit)

    def _answer(self, own: _Follower, method: Method) -> Fit | None:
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
