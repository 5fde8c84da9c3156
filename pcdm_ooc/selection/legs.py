"""One fold and one class on its way down the lambdas, whether it leads a batch or follows."""

import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.checkpointing.fits import Fit, Pieces, Series, SolutionStore
from pcdm_ooc.checkpointing.history import Row
from pcdm_ooc.machine.blas import blas_threads
from pcdm_ooc.machine.threads import Heartbeat, spans
from pcdm_ooc.matrices.entries import small_spans
from pcdm_ooc.matrices.pieces import Piece, joined, nonzeros_of
from pcdm_ooc.selection.validation import Fold
from pcdm_ooc.solvers.base import Method, Optimum, Setup, SomeMethod, Start
from pcdm_ooc.solvers.workspace import Workspace
from pcdm_ooc.solving.driver import Driver
from pcdm_ooc.solving.finishing import intercept_blurs
from pcdm_ooc.solving.fit_loop import FitLoop, Supervision
from pcdm_ooc.solving.formulations.primal import Primal
from pcdm_ooc.solving.starts import extrapolated, rescaled_dual
from pcdm_ooc.storage.blocks import Block, BlockReader


class Job(NamedTuple):
    """One fold and one class. Its fold is made only when it is needed."""

    fold: int | None
    label: float | None
    make_fold: Callable[[], Fold | None]


class Answer(NamedTuple):
    """A fit that has ended. A fold's has the scores of its test rows in the place of x."""

    fit: Fit
    row: Row
    """Its row for the log, which counts only its own updates."""
    state: dict[str, Any]
    """What a checkpoint holds of it."""


class Leg:
    """The `Participant` of a batch. It knows where each of its fits should start."""

    def __init__(
        self,
        driver: Driver,
        job: Job,
        store: SolutionStore,
        sharing: tuple[BlockReader, Heartbeat] | None = None,
    ) -> None:
        """Unless it is given what to read by, it uses the driver's formulation and workspace."""
        self._driver, self.job, self._store, self.fold = driver, job, store, job.make_fold()
        self.weights = self.fold.weights if self.fold else driver.start.weights.sample_weights
        self._rule, self._form = (
            copy.copy(driver.rule),
            driver.form.copy_for(sharing[0]) if sharing else None,
        )
        self._known: dict[int, Pieces] = {}
        """The sparse x of its latest steps."""
        self.latest: tuple[float | None, Pieces] = None, tuple
        """Its latest lambda and x, where they are not among those."""
        self.saved: Mapping[str, np.ndarray] = {}
        """The notes of the checkpoint that the run began from."""
        self.state: dict[str, Any] = {}
        """What its next fit starts from, in the place of the driver's checkpoint's fields."""
        if sharing:
            self._workspace = self.form.workspace(sharing[0], job.label, self.weights, sharing[1])
            self._workspace.scratch = driver.workspace.scratch

    @property
    def form(self) -> Primal:
        return self._form or self._driver.form

    @property
    def workspace(self) -> Workspace:
        return self._workspace if self._form else self._driver.workspace

    @property
    def _lams(self) -> list[float]:
        return cast(Series, self._driver.start.series).lams

    def lam(self, step: int) -> float:
        """Return its lambda. The loss is a sum, so a fold's shrinks with its share of the rows."""
        return self._lams[step] * (self.fold.share if self.fold else 1.0)

    def name(self, step: int) -> str:
        return f"fold {self.job.fold}, class {self.job.label}, lambda {step}"

    def setup(self, step: int) -> Setup:
        return self._driver.setup(self.lam(step), self.form, self.workspace, self._rule)

    def start(self, step: int) -> Iterable[Piece]:
        run, known, (lam, pieces) = self._driver.start, self._known, self.latest
        if (values := self.saved.get(f"{self.name(step)} x")) is not None:
            return [(self.saved[f"{self.name(step)} places"], values)]
        if run.is_dual:
            return rescaled_dual(pieces, lam or self.lam(step), self.lam(step), self.weights)
        if step in known or step - 1 not in known:
            return known.get(step, pieces)()
        latest, lams = known[step - 1], [self.lam(max(step - back, 0)) for back in (2, 1, 0)]
        if step - 2 not in known or not lams[0] > lams[1] > lams[2]:
            return latest()
        reach = min((lams[1] - lams[2]) / (lams[0] - lams[1]), 1.0)
        return extrapolated(known[step - 2](), latest(), reach, run.box_of)

    def remember(self, step: int, pieces: Pieces, is_small: bool) -> None:
        """Keep x as a guess for that step and the next: in memory, if it `is_small`."""
        if is_small:
            self._known[step] = pieces = functools.partial(list, [joined(pieces())])
        elif self._driver.start.options.is_sparse and step + 1 < len(self._lams):
            self._known[step] = pieces = self._store.keep(pieces())
        self.latest = self.lam(step), pieces

    def forget_before(self, step: int) -> None:
        self._known = {k: piece for k, piece in self._known.items() if k >= step}

    def begin(self, step: int, kind: type[SomeMethod], **changes: Any) -> SomeMethod:
        self._start = dataclasses.replace(self._driver.start, lam=self.lam(step), **self.state)
        self.form.begin(self.workspace, self._start)
        setup = dataclasses.replace(self.setup(step), **changes)
        return kind(self.workspace, setup, Start(self.start(step)))

    def settle(
        self, step: int, method: Method, may_advance: bool
    ) -> tuple[Answer | None, np.ndarray]:
        driver = self._driver
        limit = driver.updates_left if may_advance else method.updates
        run = Supervision(
            driver.journal, limit, may_use_newton=may_advance and driver.may_use_newton
        )
        status = (loop := FitLoop(self.form, method, self._start, self._rule, run)).run()
        self.remember(step, method.pieces, method.keeps_support)
        dual = loop.proof.dual if loop.proof else self.workspace.derivatives()
        if status != "converged":
            return None, dual
        driver.note_message(status, loop.message)
        end = self.form.with_solution(
            dataclasses.replace(self._start, pieces=self.latest[1]), method
        )
        if self._form and end.is_dual:
            self.state = {"solution": end.solution, "intercept": end.intercept}
        return self.answer(step, status, loop, end), dual

    def answer(self, step: int, status: str, loop: FitLoop, end: Checkpoint) -> Answer:
        """Return the answer of a fit that has just ended, so, and with that checkpoint."""
        scores = None
        if self.fold:
            scores = loop.proof.scores if loop.proof else None
            scores = (self.form.scores(self.workspace) if scores is None else scores)[
                self.fold.rows
            ]
        return self._answer(step, status, cast(Row, loop.row), end, scores, loop.certificate)

    def _answer(
        self,
        step: int,
        status: str,
        row: Row,
        end: Checkpoint,
        scores: np.ndarray | None,
        certificate: Mapping[str, Any],
    ) -> Answer:
        kept = end.users_x() if scores is None else [(np.arange(scores.size), scores.ravel())]
        fields = self._store.keep(kept), end.intercept, step, self.job.label, self.job.fold, status
        measures: Any = {"objective": row.objective, "nonzeros": row.nonzeros, "epochs": row.epoch}
        state = {"lam": self.lam(step), "pieces": end.pieces, "intercept": end.intercept}
        return Answer(Fit(*fields, **measures, **certificate), row, state)  # type: ignore[misc]

    def answers_from(self, first_step: int, optima: Sequence[Optimum]) -> Iterator[Answer]:
        """Yield the answers at some steps in a row, each of which counts as an epoch."""
        for step, optimum, scores in zip(itertools.count(first_step), optima, self._scores(optima)):
            pieces: Pieces = functools.partial(list, [piece := nonzeros_of(optimum.x)])
            intercept = self.form.users_intercept(optimum.intercept, pieces)
            is_blurred = intercept_blurs(intercept, self.workspace, self._rule, optimum.objective)
            if is_blurred or step >= len(self._lams):  # the path may have ended meanwhile
                return
            self.latest = self.lam(step), pieces
            end = dataclasses.replace(self._driver.start, pieces=pieces, intercept=intercept)
            measures = optimum.objective, math.nan, optimum.gap, len(piece[0])
            row = Row(1.0, self.form.blocks, 0.0, 0.0, *measures)
            yield self._answer(step, "converged", row, end, scores, {"duality_gap": optimum.gap})

    def _scores(self, optima: Sequence[Optimum]) -> Iterator[np.ndarray | None]:
        """Yield the scores of a fold's test rows, with a pass for as many optima as have room."""
        if not self.fold:
            yield from [None] * len(optima)
            return
        workspace, rows = self.workspace, self.fold.rows
        each = 32 * (len(rows) + 1) * (workspace.thread_pool.size + 1)
        for span in spans(len(optima), self._driver.plan.spare_bytes // each + 1):
            products = _products(workspace, np.array([x for x, *_ in optima[span]]), rows)
            yield from products + np.array([[intercept] for _, intercept, *_ in optima[span]])


def _products(workspace: Workspace, xs: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return xs @ A[rows].T, from one pass."""

    def of_block(block: Block) -> np.ndarray:
        columns, x, height = block.columns, xs[:, block.span], workspace.problem.rows
        parts = small_spans(columns)
        return np.asarray(sum(columns.part(s).to_scipy(height)[rows] @ x[:, s].T for s in parts))

    total, reader = np.zeros((len(rows), len(xs))), workspace.reader
    with blas_threads(1):
        for span in spans(reader.count, workspace.thread_pool.size):  # in order, to be repeatable
            for part in workspace.sweep(of_block, range(reader.count)[span]):
                total += part
    return total.T
