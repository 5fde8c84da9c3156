"""The one loop that every method runs under: measure, log, judge, and advance again."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.checkpointing.history import Row
from pcdm_ooc.solvers.base import Method
from pcdm_ooc.solvers.second_order.certificate import Proof
from pcdm_ooc.solving.finishing import Finisher
from pcdm_ooc.solving.formulations.primal import Primal
from pcdm_ooc.solving.journal import Halt, Journal
from pcdm_ooc.solving.measures import measure, suboptimality_at
from pcdm_ooc.solving.outliers import Outliers
from pcdm_ooc.solving.stopping import HOPELESS_EPOCHS, StoppingRule, Trend
from pcdm_ooc.storage.optimum import KnownOptimum

_EPOCHS_ALL_LOGGED = 100  # after these, a row comes each time the epochs grow by 1%


@dataclasses.dataclass(frozen=True)
class Supervision:
    """What a fit's loop needs of its run."""

    journal: Journal
    limit: float
    """The most that the method's updates may reach."""
    log: Callable[["FitLoop", Row], None] = lambda *_: None
    optimum: KnownOptimum | None = None
    passes_are_cheap: bool = False
    may_use_newton: bool = False


class FitLoop:
    """Runs one method at one lambda. Its attributes tell how the fit stands."""

    def __init__(
        self, form: Primal, method: Method, start: Checkpoint, rule: StoppingRule, run: Supervision
    ) -> None:
        self._form, self._method, self._rule, self._run = form, method, rule, run
        self._lam, self._journal = start.lam or 0.0, run.journal
        self._trend, rule.caution = Trend(rule), 1.0
        self._finisher = Finisher(form, method, start, rule, self._trend)
        self._outliers = Outliers(form, method, rule, self._lam)
        self.row: Row | None = None
        """The latest row of its log, with the gap of any proof."""
        self.certificate: dict[str, float] = {}
        """That row's `duality_gap` or `optimality`, if it is known."""
        self.proof: Proof | None = None
        """A proof of the answer, if the method's own gap was not enough."""
        self.message: str | None = None
        self.newton_steps, self.has_newtons_answer = 0, False

    def run(self) -> str:
        """Advance the method until the fit ends, and return its status."""
        method, epoch, history = self._method, self._form.blocks, self._journal.history
        # A checkpoint can fall between the end of an epoch and its row.
        is_new = not history or (
            method.updates % epoch == 0 and method.updates != history[-1].updates
        )
        if not self._form.is_dual:
            self._outliers.rescale_loss(may_read=False)
        while True:
            row, status = self._assess()
            if status or is_new:
                self._log(row)
            if status in (None, "stalled", "diverged") and self._is_newtons_turn(status):
                status = "stalled" if method.setup.pool else self._solve_by_newton(status)
            if status:
                self.message = self._finisher.message(status, self.proof)
                return status
            method.workspace.heartbeat()
            epochs, is_new = method.updates // epoch, True
            epoch_end = (epochs + max(epochs // _EPOCHS_ALL_LOGGED, 1)) * epoch
            self._form.advance(method, epoch_end, self._run.limit)

    def _assess(self) -> tuple[Row, str | None]:
        """Return a row of the log, and the fit's status if it has ended."""
        method, rule, trend, row = self._method, self._rule, self._trend, self._measure()
        if self._form.may_fit_exactly:
            rule.exact_fit = self._finisher.exact_fit(*self._form.losses_at_zero)
        if trend.has_diverged(row):
            return row, "diverged"
        at_limit, is_hopeless = method.updates >= self._run.limit, self._is_hopeless()
        is_last = at_limit or is_hopeless or trend.idle_rounds >= method.patience
        # A dual run knows the user's objective only with its gap.
        is_wanted = (any if self._form.is_dual else all)((is_last, self._run.passes_are_cheap))
        if method.gap is None and (
            is_wanted
            or trend.gap_is_due(
                row, self._outliers.height(row), method.predicts_gap, method.pass_share
            )
        ):
            try:
                method.certify()
            except Halt:
                self._log(row)
                raise
            row = self._measure()
        trend.note(row, self._outliers.height(row))
        first = (self._journal.history or [row])[0]
        self._journal.note(row, method.fraction_done or rule.fraction_done(first, row))
        if (is_met := rule.is_met(row)) and not at_limit and rule.waits_for_support(row):
            return row, None
        has_stalled = is_hopeless or trend.idle_rounds > method.patience
        if (is_met or has_stalled) and self._outliers.rescale(row):
            trend.start_afresh()
            return self._assess()
        if has_stalled or (is_met and self._finisher.doubts(row)):
            is_met, self.proof = self._finisher.review(self._outliers.with_true_gap(row), is_met)
        if not (is_met or has_stalled):
            self.proof = None
            return row, "max-epochs" if at_limit else None
        if not method.setup.pool:  # either verdict could be the work of a damaged file
            method.workspace.require_checked()
        if self._run.optimum:
            with self._journal.clock.bookkeeping("optimum"):
                self._run.optimum.require_checksums(self._journal.halt_if_due)
        return row, "converged" if is_met else "stalled"

    @property
    def _has_gap(self) -> bool:
        return self._form.has_gap(self._method.setup.objective.penalty)

    def _is_hopeless(self) -> bool:
        epochs_left = (self._run.limit - self._method.updates) / self._form.blocks
        # The method of multipliers idles for thousands of epochs, and then ends in a burst.
        is_bursty = self._form.is_dual and not self._has_gap
        is_early = is_bursty and self._trend.epochs < HOPELESS_EPOCHS / 10
        return min(self._trend.epochs_to_go, epochs_left) > HOPELESS_EPOCHS and not is_early

    def _is_newtons_turn(self, status: str | None) -> bool:
        return self._run.may_use_newton and self._finisher.newton_is_due(has_stalled=bool(status))

    def _solve_by_newton(self, status: str | None) -> str | None:
        """Take its answer if that is proved, or at least better. Return the fit's status."""
        self._method.setup.say("the sweeps are slow on this problem: turning to Newton's method")
        last = self._outliers.with_true_gap(self._measure())
        proof, self.newton_steps = self._finisher.newton()
        is_proved = proof is not None and proof.gap <= self._rule.gap_allowed(proof.objective)
        if not (proof and (is_proved or proof.gap < self._finisher.known_gap(last, self.proof))):
            return status
        blocks, optimum = self._form.blocks, self._run.optimum
        updates = max(int(min(last.updates + self.newton_steps * blocks, self._run.limit)), 1)
        workspace = self._method.workspace
        suboptimality = suboptimality_at(proof.x, workspace, optimum) if optimum else math.nan
        measures = proof.objective, suboptimality, proof.gap, int(np.count_nonzero(proof.x))
        self.proof, self.has_newtons_answer = proof, True
        self._log(Row._make((updates / blocks, updates, *self._journal.clock.read(), *measures)))
        return "converged" if is_proved else "stalled"

    def _measure(self) -> Row:
        with self._journal.clock.bookkeeping("measure"):
            objective, suboptimality, nonzeros = measure(self._method, self._run.optimum)
        gap = math.nan if self._method.gap is None else self._method.gap
        epoch, times = self._method.updates / self._form.blocks, self._journal.clock.read()
        row = Row(epoch, self._method.updates, *times, objective, suboptimality, gap, nonzeros)
        row = self._form.in_users_units(row, self._method.workspace, self._lam)
        return self._outliers.in_full(row)

    def log_now(self) -> None:
        """Log the current x, in the middle of a round."""
        self._log(self._measure())

    def _log(self, row: Row) -> None:
        if not self.has_newtons_answer:
            row = self._form.logged(self._outliers.with_true_gap(row), self._method.workspace)
        if self.proof:
            row = row._replace(objective=self.proof.objective, duality_gap=self.proof.gap)
        found = {"duality_gap": row.duality_gap} if self._has_gap or self.proof else {}
        if not self._has_gap:
            found["optimality"] = row.duality_gap / (row.objective or 1.0)
            if self.proof and (at_zero := self._form.losses_at_zero[0]):
                found["optimality"] = min(found["optimality"], math.sqrt(row.objective / at_zero))
        self.certificate = found if math.isfinite(row.duality_gap) else {}
        self.row = row if "duality_gap" in found else row._replace(duality_gap=math.nan)
        self._run.log(self, self.row)
