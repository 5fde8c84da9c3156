"""The fits that wait, while one fold and class takes its turn down the lambdas.

The method is offered them all, and solves what it can together. A fit that it leaves is solved
alone, by the driver. The answers of later folds and classes wait in the series for their turn.
"""

import collections
import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import cast

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.checkpointing.fits import Fit, Pieces, Series, SolutionStore
from pcdm_ooc.machine.threads import Heartbeat
from pcdm_ooc.matrices.pieces import Piece, joined
from pcdm_ooc.selection.lanes import lane_count, run_side_by_side
from pcdm_ooc.selection.legs import Answer, Job, Leg
from pcdm_ooc.selection.limits import ends_path
from pcdm_ooc.solvers.base import Participant
from pcdm_ooc.solving.driver import Driver
from pcdm_ooc.solving.fit_loop import FitLoop
from pcdm_ooc.solving.journal import Halt
from pcdm_ooc.solving.starts import feasible_x
from pcdm_ooc.storage.blocks import BlockReader

# Of the spare memory, at most: the columns need the rest. Under a sparse penalty each class wants
# columns of its own there, and is several times slower once they crowd each other out.
_MEMORY_SHARE, _CROWDED_SHARE = 0.85, 0.5


class SeriesBatch:
    """The `Batch` of one leading job and the later ones."""

    def __init__(
        self,
        driver: Driver,
        series: Series,
        store: SolutionStore,
        jobs: Sequence[Job],
        saved: Mapping[str, np.ndarray],
    ) -> None:
        """`jobs` start with the leading one. `saved` are the notes of the run's last checkpoint."""
        self._driver, self._series, self._store, self._saved = driver, series, store, saved
        self.lead, self._later, self._name = (
            Leg(driver, jobs[0], store),
            jobs[1:],
            list(jobs[0][:2]),
        )
        self._others: dict[Job, Leg] = {}
        self._done = sum([fit.fold, fit.label] == self._name for fit in series.fits)

    @property
    def spare_bytes(self) -> int:
        return self._driver.plan.spare_bytes

    @property
    def classes(self) -> int:
        return len({job.label for job in (self.lead.job, *self._others)})

    def _waiting(self, job: Job, step: int) -> Fit | None:
        """Return the job's answer at that step, if it is known already."""
        key = job.fold, job.label, step
        return next((f for f in self._series.ahead if (f.fold, f.label, f.step) == key), None)

    def steps(self) -> range:
        epochs = self._driver.updates_left / self._driver.form.blocks
        most = len(self._series.lams)
        if self._driver.epochs_per_fit is None or epochs < 1:
            most = int(min(most, self._done + epochs))
        waiting = (fit.step for fit in self._series.ahead if [fit.fold, fit.label] == self._name)
        return range(self._done, min([most, *waiting]))

    def enlist(self, spare_bytes: int, more_each: int) -> tuple[list[Participant], int]:
        driver, lead, each = self._driver, self.lead, self._driver.form.bytes_a_fit + more_each
        jobs = [job for job in self._later if not self._waiting(job, self._done)]
        jobs = [] if driver.plan.mapped else jobs  # passes in memory are not worth sharing
        competes = driver.start.options.is_sparse and len({job.label for job in jobs}) > 1
        room = int((_CROWDED_SHARE if competes else _MEMORY_SHARE) * spare_bytes)
        rounds = math.ceil((len(jobs) + 1) / (room // each + 1))
        jobs = jobs[: len(jobs) // rounds]  # rounds of equal size leave the most for the columns
        sharing = lead.workspace.reader, lead.workspace.heartbeat
        self._others = {
            job: self._others.get(job) or self._follower(driver.start, job, *sharing)
            for job in jobs
        }
        return list(self._others.values()), spare_bytes - len(jobs) * each

    def _follower(
        self, run: Checkpoint, job: Job, reader: BlockReader, heartbeat: Heartbeat
    ) -> Leg:
        """Return a leg that starts where the leading job stood in that checkpoint, if it can."""
        leg = Leg(self._driver, job, self._store, (reader, heartbeat))
        is_alike = job.label == self.lead.job.label and (job is self.lead.job or not run.is_dual)
        x = (
            run.pieces
            if is_alike
            else functools.partial(feasible_x, run, self._driver.problem.cols)
        )
        leg.state = (
            {} if job.label == self.lead.job.label else {"solution": tuple, "intercept": 0.0}
        )
        leg.latest, leg.saved = (run.lam if job is self.lead.job else None, x), self._saved
        return leg

    def dismiss(self) -> None:
        self._others = {}

    def accept(self, answers: Iterable[Answer]) -> None:
        driver, last = self._driver, None
        for fit, row, state in answers:
            if [fit.fold, fit.label] != self._name:
                job = Job(fit.fold, fit.label, lambda: None)
                if fit.step < len(self._series.lams) and not self._waiting(job, fit.step):
                    self._series.ahead.append(fit)
                    self._show_stage()
            elif fit.step == self._done < len(self._series.lams):
                self._record(fit)
                driver.log_elsewhere(row, fit.optimality)
                last = state
        if last:
            driver.restart(updates=driver.journal.history[-1].updates, **last)
            driver.heartbeat()

    def run(self, stage: int, may_part: bool) -> bool:
        """Take the leading job to the last lambda. `stage` is how many fits the run has in all.

        If it `may_part`, the jobs may run side by side. Return whether that is still to be tried.
        """
        driver, series, self._stage = self._driver, self._series, stage
        if not self._has_steps_left():
            return may_part
        # A resumed job first solves one lambda alone, which can be saved at any point. So even the
        # shortest time limit lets it get on.
        is_offered, may_share = series.leg != self._name, driver.place.shares_passes
        self._take_turn()
        while self._has_steps_left():
            done = self._done
            if is_offered and may_share and may_part:
                may_part = False
                self._solve_side_by_side()
            if is_offered and may_share and self.steps():
                may_share = driver.plan.method.solve_batch(self)
            if self._done == done < len(series.lams):  # the batch may have ended the path
                self._solve_alone()
            is_offered = True
        return may_part

    def _solve_side_by_side(self) -> None:
        """Solve this job and the later ones, if threads and memory allow several at once."""
        driver, series = self._driver, self._series
        done = collections.Counter((fit.fold, fit.label) for fit in series.fits + series.ahead)
        later = ((job, range(done[job[:2]], len(series.lams))) for job in self._later)
        jobs = [(job, steps) for job, steps in [(self.lead.job, self.steps()), *later] if steps]
        if len(jobs) > 1 and (lanes := lane_count(driver, len(jobs))) > 1:
            make_leg = functools.partial(self._follower, driver.start)
            run_side_by_side(driver, jobs, lanes, make_leg, self._accept_from_lane)
            self.lead.latest = driver.start.lam, driver.start.pieces

    def _accept_from_lane(self, answer: Answer) -> None:
        """Log a later job's fit too, since its work is not part of the leading job's."""
        if [answer.fit.fold, answer.fit.label] != self._name:
            self._driver.log_elsewhere(answer.row, answer.fit.optimality)
            self._driver.restart(updates=self._driver.journal.history[-1].updates)
        self.accept([answer])

    def _take_turn(self) -> None:
        """Give the driver this job's rows, and its first x."""
        driver, series, (fold, label) = self._driver, self._series, self._name
        if series.leg == self._name:
            driver.restart()
        else:
            place = driver.start.labels_to_fit(driver.form.classes).index(label)
            guess = series.guesses[place].pieces if series.guesses and fold is None else tuple
            before = None, label, self._done - 1  # the fit to all the rows, at the lambda before
            near = (fit.pieces for fit in series.fits if (fit.fold, fit.label, fit.step) == before)
            x = functools.partial(feasible_x, driver.start, driver.problem.cols, next(near, guess))
            driver.restart(lam=self.lead.lam(self._done), pieces=x, solution=tuple, intercept=0.0)
            series.leg = self._name
            if len(series.lams) > 1:
                driver.forget_outgrowing()
        driver.set_up_fit(label, self.lead.weights)
        self.lead.latest = driver.start.lam, driver.start.pieces

    def _has_steps_left(self) -> bool:
        """Record any answers that have waited for their turn, and return True if more are due."""
        while fit := self._waiting(self.lead.job, self._done):
            self._series.ahead.remove(fit)
            self._record(fit)
        self._show_stage()
        return self._done < len(self._series.lams)

    def _solve_alone(self) -> None:
        driver, lead, step = self._driver, self.lead, self._done
        start = self._store_x(lead.start(step))
        driver.restart(lam=lead.lam(step), pieces=start)
        before, status = (
            driver.start.updates,
            driver.fit(self if driver.place.shares_passes else None),
        )
        is_cut_short = status == "max-epochs" and driver.epochs_per_fit is not None
        if status not in ("converged", "stalled") and not is_cut_short:
            raise Halt(status)
        end, loop = driver.checkpoint(), cast(FitLoop, driver.loop)
        fit = lead.answer(step, status, loop, end).fit
        del loop
        epochs = (end.updates - before) / driver.form.blocks
        del end
        driver.restart()
        lead.remember(step, driver.start.pieces, driver.plan.method.keeps_support)
        self._record(dataclasses.replace(fit, epochs=epochs))

    def _show_stage(self) -> None:
        done = len(self._series.fits) + len(self._series.ahead)
        self._driver.journal.stage = min(done, self._stage - 1), self._stage

    def _store_x(self, pieces: Iterable[Piece]) -> Pieces:
        return SolutionStore(self._driver.run_folder).keep(pieces)

    def _record(self, fit: Fit) -> None:
        """Add the leading job's next fit to the series."""
        if ends_path(self._series, fit, self._driver.start.options):
            return
        if fold := self.lead.fold:
            scores = joined(fit.pieces())[1].reshape(len(fold.rows), -1)
            fit = fold.assessed(dataclasses.replace(fit, pieces=tuple), scores)
        self._series.fits.append(fit)
        self._done += 1
        self._show_stage()
        for leg in self.lead, *self._others.values():
            leg.forget_before(self._done - 2)
