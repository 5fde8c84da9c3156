"""All of a job's fits under the method `slabs`: every lambda, fold and class shares each pass.

As many fits are open as have room, from the largest lambda down. The x of an open fit, and of one
that has ended but is not yet due, waits in the series, where a checkpoint finds it.
"""

import collections
import dataclasses
import math
from typing import cast

from pcdm_ooc.checkpointing.fits import Fit, Series, SolutionStore
from pcdm_ooc.checkpointing.history import Row
from pcdm_ooc.selection.limits import ends_path
from pcdm_ooc.selection.slab_starts import ENDED, GUESSED, Key, SlabStarts
from pcdm_ooc.selection.slab_validation import measured_folds
from pcdm_ooc.solvers.slabs.iterate import Iterate, Standing
from pcdm_ooc.solvers.slabs.method import USUAL_PASSES
from pcdm_ooc.solving.by_slabs import BySlabs
from pcdm_ooc.solving.driver import Driver
from pcdm_ooc.solving.journal import Halt

_USUAL_GAIN = 20.0  # in the gap, for each pass


class SlabBatch:
    """Takes the fits of one run to their ends."""

    def __init__(self, driver: Driver) -> None:
        self._driver, self._slabs = driver, cast(BySlabs, driver.slabs)
        self._method, self._store = self._slabs.method, SolutionStore(driver.run_folder)
        self._labels = driver.start.labels_to_fit(driver.form.classes)
        self._open: dict[Key, Iterate] = {}
        self._known: dict[Key, Fit] = {}
        self._waiting, self._evaluations = collections.deque[Key](), 0
        self._starts = SlabStarts(driver, self._open, self._known)

    def largest_lam(self) -> float:
        """Return the least lambda that leaves every class's x at zero."""
        return self._starts.largest_lam(self._labels)

    def solve_one(self) -> str:
        """Make the run's only fit, with a row of the log for each pass. Return its status."""
        driver, key = self._driver, Key(0, None, None)
        if driver.start.lam is None:
            driver.restart(
                lam=(driver.start.options.lam_ratio or 1.0) * (self.largest_lam() or 1.0)
            )
        self._starts.turn_to([cast(float, (start := driver.start).lam)])
        if start.updates or start.options.init:
            self._known[key] = Fit(
                start.pieces, start.intercept, status=None if start.updates else GUESSED
            )
        self._open[key] = fit = cast(Iterate, self._starts.begin(key))
        while True:
            answer = self._slabs.fit_at(fit.best)
            driver.restart(pieces=answer.pieces, intercept=answer.intercept)
            if fit.passes:
                self._log(fit, answer, 1)
            if status := fit.passes and self._status_of(fit):
                return status
            if driver.updates_left <= 0:
                return "max-epochs"
            self._advance()

    def solve_jobs(self, series: Series) -> None:
        """Take each fold and each class down to the series' last lambda."""
        driver = self._driver
        self._starts.turn_to(series.lams)
        measured = {(f.step, f.fold) for f in series.fits if f.validation_error is not None}
        series.fits = [f for f in series.fits if f.fold is None or (f.step, f.fold) in measured]
        series.ahead, series.leg = [], None  # another method's fits that were half way are lost
        self._known.clear()
        self._known |= {Key.of(fit): fit for fit in series.pending}
        if driver.start.options.init:
            guesses = series.guesses or [Fit(driver.start.pieces, 0.0)]
            for label, guess in zip(self._labels, guesses, strict=True):
                given = dataclasses.replace(
                    self._starts.feasible(guess), label=label, status=GUESSED
                )
                self._known.setdefault(Key(0, None, label), given)
        done = set(map(Key.of, series.fits))
        folds = [None, *range(driver.start.fold_count)]
        keys = (Key(s, f, k) for s in range(len(series.lams)) for f in folds for k in self._labels)
        self._waiting = collections.deque(
            key for key in keys if key not in done and not self._has_ended(key)
        )
        self._total = len(series.lams) * len(folds) * len(self._labels)
        while True:
            self._record(series)
            self._admit(series)
            if not self._open:
                break
            self._advance()
            self._take_ended()
        ended = [fit for key, fit in self._known.items() if key.step < len(series.lams)]
        series.fits += measured_folds(driver, sorted(ended, key=lambda fit: fit.step))
        series.pending = []

    def _has_ended(self, key: Key) -> bool:
        return key in self._known and self._known[key].status in ENDED

    def _admit(self, series: Series) -> None:
        """Open the next fits, for as long as they have room and are likely to be wanted."""
        driver, most = self._driver, self._driver.start.options.max_nonzeros
        epochs_left = driver.updates_left / driver.form.blocks - sum(
            f.passes for f in self._open.values()
        )
        if epochs_left < len(self._open) or (epochs_left < 1 and self._waiting and not self._open):
            driver.restart(updates=driver.start.updates + int(driver.updates_left))
            raise Halt("max-epochs")
        while self._waiting and (key := self._waiting[0]).step < len(series.lams):
            sizes = (len(fit.best[0]) for other, fit in self._open.items() if other.step < key.step)
            if len(self._open) + 1 > epochs_left / USUAL_PASSES and self._open:
                break
            if most is not None and max(sizes, default=0) > 2 * most:
                break
            if not (fit := self._starts.begin(key)):
                break
            if not self._method.has_room_for([*self._open.values(), fit]):
                break
            self._open[self._waiting.popleft()] = fit
        self._keep_open_fits(series)

    def _is_solved(self, fit: Iterate, standing: Standing) -> bool:
        rounding = self._slabs.rounding_of_intercept(fit.member, fit.trial)
        return standing.gap + rounding <= self._driver.rule.gap_wanted(standing.scale) < math.inf

    def _status_of(self, fit: Iterate) -> str | None:
        if fit.is_solved:
            return "converged"
        return (
            ("stalled" if math.isfinite(fit.standing.objective) else "diverged")
            if fit.has_stalled
            else None
        )

    def _advance(self) -> None:
        fits, journal = list(self._open.values()), self._driver.journal
        to_come = sum(map(self._passes_to_come, fits)) + USUAL_PASSES * len(self._waiting)
        before, count, source = self._evaluations, len(fits), self._method.source
        journal.estimate = lambda: (before + count * source.share_done) / (before + to_come)
        self._method.advance(fits, self._is_solved)
        self._evaluations += len(fits)

    def _passes_to_come(self, fit: Iterate) -> float:
        gap, wanted = fit.standing.gap, self._driver.rule.gap_wanted(fit.standing.scale)
        if not 0 < wanted < gap < math.inf:
            return USUAL_PASSES
        return math.ceil(math.log(gap / wanted, _USUAL_GAIN))

    def _log(self, fit: Iterate, answer: Fit, epochs: int) -> None:
        driver, (objective, gap, _) = self._driver, fit.standing
        measures = objective, math.nan, gap, answer.nonzeros or 0
        driver.log_elsewhere(
            row := Row(0.0, epochs * driver.form.blocks, 0.0, 0.0, *measures), None
        )
        driver.journal.note(row, 0.0)
        driver.restart(updates=driver.journal.history[-1].updates, method=self._method.name)

    def _named(self, key: Key, fit: Iterate) -> Fit:
        return dataclasses.replace(self._slabs.fit_at(fit.best), **key._asdict())

    def _take_ended(self) -> None:
        for key, fit in list(self._open.items()):
            if (status := self._status_of(fit)) == "diverged":
                raise Halt(status)
            if status:
                self._log(fit, answer := self._named(key, self._open.pop(key)), fit.passes)
                self._known[key] = dataclasses.replace(
                    answer,
                    pieces=self._store.keep(answer.pieces()),
                    status=status,
                    objective=fit.standing.objective,
                    duality_gap=fit.standing.gap,
                    epochs=float(fit.passes),
                )

    def _keep_open_fits(self, series: Series) -> None:
        self._known |= {key: self._named(key, fit) for key, fit in self._open.items()}
        series.pending = [fit for fit in self._known.values() if fit.status != GUESSED]
        done = self._total - len(self._open) - len(self._waiting)
        self._driver.journal.stage = min(done, self._total - 1), self._total

    def _record(self, series: Series) -> None:
        """Add to the series the fits to all the rows that have ended and are due."""
        start, counts = (
            self._driver.start,
            collections.Counter(f.label for f in series.fits if f.fold is None),
        )
        for key in (Key(step, None, k) for step in range(len(series.lams)) for k in self._labels):
            if key.step < counts[key.label]:
                continue
            if not self._has_ended(key) or ends_path(
                series, fit := self._known[key], start.options
            ):
                break
            del self._known[key]
            pieces = (
                self._store.keep(start.in_users_order(fit.pieces)) if start.grouping else fit.pieces
            )
            series.fits.append(dataclasses.replace(fit, pieces=pieces))
        for key in [key for key in self._open if key.step >= len(series.lams)]:
            del self._open[key]
        series.pending = [fit for fit in self._known.values() if fit.status != GUESSED]
