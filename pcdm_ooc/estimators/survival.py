"""Regression for survival times, some of which are censored."""

import math
from typing import Any, ClassVar, Self

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.estimators.base import Coefficients, LinearModel, Solved, mixed_penalty
from pcdm_ooc.estimators.data import Dataset, is_problem
from pcdm_ooc.estimators.parameters import RULES, one_of, with_shared_text
from pcdm_ooc.formats.weights import Axis, read_numbers
from pcdm_ooc.options.declared import Options
from pcdm_ooc.results.baseline import Baseline, parse_times
from pcdm_ooc.results.new_rows import require_strata
from pcdm_ooc.results.quality import ScoredRows, measures
from pcdm_ooc.storage.problem import opened
from pcdm_ooc.storage.rows import Rows
from pcdm_ooc.storage.survival import require_entries_first, stratum_numbers
from pcdm_ooc.storage.target_checks import as_events


def _outcomes_in(y: Any) -> tuple[Any, np.ndarray | None, np.ndarray | None]:
    """Return the times, the events and any entry times."""
    if y is None:
        return None, None, None
    table = np.asarray(y)
    if names := table.dtype.names:
        is_event = [table.dtype[name].kind == "b" for name in names]
        if sorted(is_event) != [False, True]:
            raise InputError("a structured y needs two fields: a boolean event, and a time")
        return table[names[is_event.index(False)]], table[names[is_event.index(True)]], None
    if table.ndim == 2 and table.shape[1] in (2, 3):
        entries = read_numbers("y", table[:, 0]) if table.shape[1] == 3 else None
        return table[:, -2], as_events(read_numbers("y", table[:, -1])) != 0, entries
    return table, np.ones(table.shape[:1], bool), None


def _rows_of(X: Any, count: int, strata: Any) -> Rows:
    """Return a problem's rows, or so many others, with any strata that are given."""
    rows = Rows.of(opened(X)).checked() if is_problem(X) else Rows(count)
    return rows if strata is None else rows.replaced(strata=stratum_numbers(strata, count))


def _observed(data: Dataset, strata: Any, entries: np.ndarray | None) -> Rows:
    """Return all that the loss needs to know of the rows, apart from their scores."""
    facts = {"targets": read_numbers("y", data.y), "weights": data.weights, "events": data.events}
    if entries is not None:
        require_entries_first(entries, facts["targets"])  # type: ignore[arg-type]
        facts["entries"] = entries
    return _rows_of(data.X, len(data.weights), strata).replaced(offset=None, **facts)


@with_shared_text
class CoxRegression(LinearModel):
    """Cox's proportional hazards, with an elastic-net penalty.

    It minimises::

        -log(partial likelihood) / n_samples
            + alpha * (l1_ratio * ||w||_1 + (1 - l1_ratio) * ||w||^2 / 2)

    y has two columns, as in glmnet: each row's time, and then 1 for an event or 0 if the row was
    censored. It may also be scikit-survival's structured array, or times alone if none is censored.
    With three columns, the first has the time after which each row is at risk.

    Parameters
    ----------
    alpha : float, default=0.01
        The weight of the penalty, which 0 removes.
    l1_ratio : float, default=0.5
        The share of L1 in the penalty.
    ties : {"efron", "breslow"}, default="efron"
        The rule for events at the same time.
    $warm_start
    $solver_parameters
    $verbose

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The coefficients w: the logarithms of hazard ratios.
    intercept_ : float
        Always 0, since no constant changes the model.
    dual_gap_ : float
        A bound on how far the objective is above its minimum.
    n_iter_ : int
        The epochs that the fit took.
    $input_attributes

    Examples
    --------
    >>> from pcdm_ooc.estimators import CoxRegression
    >>> X, y = [[1], [1], [0], [1], [0]], [[1, 1], [2, 1], [3, 1], [4, 0], [5, 1]]
    >>> model = CoxRegression(alpha=0).fit(X, y)
    >>> model.coef_.round(2), round(model.score(X, y), 2)
    (array([0.82]), 0.67)
    """

    fit_intercept = False
    ties = "breslow"  # for a pickle from before there was a choice
    _rules: ClassVar = {**RULES, "ties": one_of("efron", "breslow")}

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        l1_ratio: float = 0.5,
        ties: str = "efron",
        warm_start: bool = False,
        tol: float = 1e-6,
        max_iter: int | None = None,
        random_state: Any = None,
        n_jobs: int | None = None,
        memory: int | str | None = None,
        verbose: int = 0,
    ) -> None:
        self._store(locals())

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        strata: Any = None,
        offset: Any = None,
    ) -> Self:
        """Fit the model, and its baseline hazard.

        Parameters
        ----------
        X : array, sparse matrix, data frame, Problem or path
            The data. A problem has its own times, events, entries, strata and offsets.
        y : array of shape (n_samples, 2) or (n_samples, 3), default=None
            Any entry times, the times, and the events.
        sample_weight : float or array of shape (n_samples,), default=None
            The rows' weights, as in R's coxph. None stands for a problem's own, or else ones.
        strata : array of shape (n_samples,), default=None
            A word or a number for each row. Each stratum has a baseline hazard of its own.
        offset : array of shape (n_samples,), default=None
            A known term of each row's score.

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fitted(X, y, sample_weight, strata, offset)

    def _fit(self, X: Any, y: Any, sample_weight: Any, strata: Any, offset: Any) -> list[Solved]:
        if is_problem(X) and (strata is not None or offset is not None):
            raise InputError("a problem has its own strata and offsets: give them to its import")
        times, events, entries = _outcomes_in(y)
        data = self._take(X, times, sample_weight, events, y_numeric=True)
        objective = {"lam": self.alpha * data.total_weight, **mixed_penalty(self.l1_ratio)}
        objective |= {"ties": self.ties, "init": self._guess((self.n_features_in_,))}
        problem = data.as_problem(data.y, strata, entries)
        solved = self._solve(problem, loss="cox", offset=offset, **objective)
        gap = solved.result.duality_gap
        self.coef_, self.intercept_, self.n_iter_ = solved.result.x.toarray(), 0.0, solved.n_iter
        self.dual_gap_ = math.nan if gap is None else gap / data.total_weight
        if is_problem(data.X):
            model = Coefficients(self.coef_[None], 0.0, 1.0)
            scores = self._scores_of(data.X, model, solved.recipe)[:, 0]
        else:
            scores = data.X @ self.coef_ + (
                0.0 if offset is None else read_numbers("offset", offset)
            )
        seen = _observed(data, strata, entries).read()
        self._baseline = Baseline.of(seen, scores, Options(ties=self.ties))._asdict()
        return [solved]

    def predict(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """Score each row's risk.

        Parameters
        ----------
        X : array, sparse matrix, data frame, Problem or path
            The data, with the columns that `fit` saw.
        offset : array of shape (n_samples,), default=None
            These rows' offsets, if the model had any and X is no problem.

        Returns
        -------
        ndarray of shape (n_samples,)
            Xw, the logarithm of the relative hazard. The higher it is, the sooner the event.
        """
        if offset is None:
            return self._scores(X)[:, 0]
        if is_problem(X):
            raise InputError("a problem has its own offsets: give them to its import")
        scores = self._scores(X, adds_offsets=True)[:, 0]
        return np.asarray(scores + read_numbers("offset", offset, Axis("rows", len(scores))))

    def predict_survival(
        self, X: Any, times: Any, *, strata: Any = None, offset: Any = None
    ) -> np.ndarray:
        """Estimate the probability of surviving to each of some times.

        Parameters
        ----------
        X : array, sparse matrix, data frame, Problem or path
            The data, with the columns that `fit` saw.
        times : array of shape (n_times,)
            The times, on the clock of the training data.
        strata, offset : array of shape (n_samples,), default=None
            As for `fit`.

        Returns
        -------
        ndarray of shape (n_samples, n_times)
            The probabilities, as R's survfit gives them.
        """
        scores = self.predict(X, offset=offset)
        if not hasattr(self, "_baseline"):
            raise InputError("an earlier release fitted this model, with no baseline: fit it again")
        require_strata(self._recipe, rows := _rows_of(X, len(scores), strata))
        own = rows.read_strata(slice(None)) if self._recipe.has_strata else None
        return Baseline(**self._baseline).at(parse_times(times)).survival(scores, own)

    def score(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        strata: Any = None,
        offset: Any = None,
    ) -> float:
        """Measure how well the risks order the times.

        Parameters
        ----------
        X, y, sample_weight, strata, offset
            As for `fit`.

        Returns
        -------
        float
            Harrell's concordance, among rows that are at risk together: 1 is perfect, and 0.5 is
            chance. NaN if no pair can be compared.
        """
        times, events, entries = _outcomes_in(y)
        data = Dataset.of(X, times, sample_weight, events)
        scores = self.predict(data.X, offset=offset)
        if data.events is None or len(data.events) != len(scores):
            raise InputError(f"y must have a time and an event for each of {len(scores):,} rows")
        require_strata(self._recipe, rows := _observed(data, strata, entries))
        scored = ScoredRows.of(rows, scores)
        [found] = measures(["concordance"], Options(loss="cox"), scored, None).values()
        return math.nan if found.value is None else found.value
