"""How far a path goes when it is choosing a model and was given no last lambda.

It goes on a decade at a time while a better model may lie beyond its end: while its last lambda is
the best and the curve is still falling, or while the penalty keeps out a column that would
plainly improve the fit. That happens to a column whose units are far smaller than the others'.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.checkpointing.fits import Fit, Series
from pcdm_ooc.matrices.pieces import joined
from pcdm_ooc.objectives.losses import WeightedSquare
from pcdm_ooc.options.declared import DECLARED
from pcdm_ooc.results.curves import curves_of
from pcdm_ooc.solvers.slabs.points import Point
from pcdm_ooc.solving.by_slabs import BySlabs
from pcdm_ooc.solving.driver import Driver
from pcdm_ooc.solving.starts import feasible_x
from pcdm_ooc.storage.blocks import Block

_LEAST_GAIN = 1e-3  # of the best model's validation cost
_NOTHING = 1e-6  # of the cost of the model without features
_LEAST_RATIO = 1e-15  # below it, a lambda is lost in the rounding of the largest
_LEAST_SHARE = 0.01  # of what the fit leaves unexplained, for a column that is kept out
_CHANCE = 10.0  # added to 2 log(columns), it puts the odds of a false alarm near 1 in 1,000
_LEAST_SPREAD = 1e-12  # of a column against its mean, for it to be more than a constant


def further_lams(driver: Driver, series: Series) -> list[float]:
    """Return the next decade of lambdas, as closely spaced as the others, or none."""
    options, lams = driver.start.options, series.lams
    if options.lams or options.min_ratio or series.has_ended or lams[-1] < _LEAST_RATIO * lams[0]:
        return []
    if any(fit.status != "converged" for fit in series.fits):
        return []
    if not (curves := curves_of(driver.checkpoint())):
        return []
    costs = curves[-1].costs
    best, nothing = float(costs.min()), _NOTHING * float(costs[0])
    gain = costs[: series.latest_stretch].min(initial=math.inf) - best
    step = DECLARED["min_ratio"].usual ** (1 / max((options.n_lams or 1) - 1, 1))
    count = math.ceil(math.log(0.1) / math.log(step) - 1e-9)
    if series.latest_stretch:  # a curve that has flattened will gain no more than at its end
        gain = min(gain, count * float(costs[-2] - costs[-1]))
    is_gaining = costs.argmin() == len(lams) - 1 and gain > max(_LEAST_GAIN * best, nothing)
    if not (is_gaining or (best > nothing and _keeps_out_a_column(driver, series))):
        return []
    return (lams[-1] * step ** np.arange(1.0, count + 1)).tolist()


def _keeps_out_a_column(driver: Driver, series: Series) -> bool:
    if driver.start.options.standardize:  # no column is held back by its units
        return False
    last = [fit for fit in series.fits if fit.fold is None and fit.step == len(series.lams) - 1]
    if driver.slabs:
        return _any_lacks_a_column_by_slabs(driver, driver.slabs, last)
    return any(_lacks_a_column(driver, fit) for fit in last)


class _Test(NamedTuple):
    """Whether a coefficient at zero has a column that correlates with a fit's derivatives.

    The squared correlation is about the share of the remaining loss that the column would remove.
    """

    start: Checkpoint
    support: np.ndarray
    total: float
    """The rows' weight."""
    least_squares: np.ndarray
    """For each output: the least squared correlation that counts, for a column of unit spread."""

    @classmethod
    def of(cls, driver: Driver, support: np.ndarray, total: float, squares: Any) -> Self:
        """`squares` are each output's squared derivatives, each over its row's weight, added up."""
        rows = driver.start.rows_of(driver.problem)
        weighed = (np.count_nonzero(rows.read(span).weights) for span in rows.slabs())
        counted = max(total, sum(weighed)) if rows.weights else rows.count
        by_chance = (2 * math.log(driver.problem.cols * len(squares)) + _CHANCE) / counted
        least = min(max(by_chance, _LEAST_SHARE), 0.5)
        return cls(driver.start, support, total, least * np.asarray(squares))

    def finds(
        self, first: int, means: np.ndarray, spreads: np.ndarray, lines: Iterable[Any]
    ) -> bool:
        """Test the items of x from the `first` on, given each output's line of correlations."""
        if not (self.start.options.intercept or self.start.options.loss_class.is_survival):
            spreads = spreads + self.total * means**2
        is_varied = spreads > self.total * (_LEAST_SPREAD * means) ** 2
        for output, (correlations, least) in enumerate(zip(lines, self.least_squares, strict=True)):
            places = np.flatnonzero(is_varied & (correlations**2 > least * spreads))
            numbers = first + places * len(self.least_squares) + output
            lower, upper = self.start.box_of(numbers)
            can_move = np.where(correlations[places] > 0, upper > 0, lower < 0)
            if (can_move & ~np.isin(numbers, self.support)).any():
                return True
        return False


def _any_lacks_a_column_by_slabs(driver: Driver, slabs: BySlabs, fits: list[Fit]) -> bool:
    start, cols, points = driver.start, driver.problem.cols, []
    for fit in fits:
        ordered = Fit(functools.partial(feasible_x, start, cols, fit.pieces), fit.intercept)
        points.append(Point(slabs.member(None, fit.label), slabs.point_of(ordered)))
    for (member, piece), found in zip(points, slabs.method.evaluate(points), strict=True):
        training = member.training
        lines = found.centred(training, slabs.method.task.has_intercept).reshape(cols, -1).T
        test = _Test.of(driver, piece[0], training.total, found.sums.squares)
        if test.finds(0, slabs.means(member), training.norms, lines):
            return True
    return False


def _lacks_a_column(driver: Driver, fit: Fit) -> bool:
    weights, problem = driver.start.weights.sample_weights, driver.problem
    driver.release()
    driver.set_up_fit(fit.label, weights)
    x = functools.partial(feasible_x, driver.start, problem.cols, fit.pieces)
    at = dataclasses.replace(driver.start, pieces=x, intercept=fit.intercept)
    workspace, loss = driver.workspace, WeightedSquare.build(weights)
    derivatives, total = (
        driver.form.derivatives_at(workspace, at),
        loss.total_lipschitz(problem.rows),
    )
    inverses = (
        1.0 if weights is None else np.divide(1, weights, np.zeros(len(weights)), where=weights > 0)
    )
    squares = [float((line * inverses) @ line) for line in derivatives]
    test = _Test.of(driver, joined(x())[0], total, squares)

    def is_lacked(block: Block) -> bool:
        columns = workspace.stored(block.columns)
        means, spreads, correlations = np.empty((3, columns.cols))
        columns.fill_moments(loss, total, means, spreads)

        def correlate(line: np.ndarray) -> np.ndarray:
            columns.correlate(line, correlations, workspace.thread_pool)
            return correlations

        return test.finds(block.first, means, spreads, map(correlate, derivatives))

    return any(list(workspace.sweep(is_lacked)))
