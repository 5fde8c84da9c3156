"""What the estimators share: taking data from memory or from disk, solving, and scoring."""

import dataclasses
import math
import numbers
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data

from pcdm_ooc.api import solve_with_limit_per_fit
from pcdm_ooc.checkpointing.fits import fits_of
from pcdm_ooc.errors import InputError
from pcdm_ooc.estimators.data import (
    Dataset,
    dense,
    in_order_of_targets,
    in_training_order,
    is_problem,
)
from pcdm_ooc.estimators.parameters import RULES, Rule, check_parameters
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.machine.resources import usable_cores
from pcdm_ooc.machine.threads import ThreadPool
from pcdm_ooc.progress import Progress
from pcdm_ooc.results.result import Result
from pcdm_ooc.results.scoring import Budget, Scores
from pcdm_ooc.selection.validation import Split
from pcdm_ooc.storage.problem import Problem, opened
from pcdm_ooc.storage.rows import Rows

_SPARSE = ["csc", "csr"]
PICKLE_VERSION = 2
"""The format of a pickled estimator. Version 1 did not state its number."""


class Coefficients(NamedTuple):
    """A fitted model, with a row of `coef` for each class or target."""

    coef: Any
    intercept: Any
    offset_factors: Any
    """What each score multiplies a row's offset by."""


class Solved(NamedTuple):
    """A solve's result, and at each lambda the most epochs that any class took."""

    result: Result
    n_iters: dict[float | None, int]
    recipe: Recipe
    """The recipe, with the means that filled any gaps in this solve."""
    others: Sequence[Any] = ()
    """The solves that this one was chosen among, whose warnings count too."""

    @property
    def n_iter(self) -> int:
        """The number of epochs at the chosen lambda."""
        return self.n_iters[self.result.lam]


def _are_plain_arrays(X: Any, y: Any) -> bool:
    """Return True if scikit-learn's checks, which are slow beside a small fit, can be skipped."""
    if not (type(X) is type(y) is np.ndarray and X.ndim == 2 and y.shape == X.shape[:1]):
        return False
    return bool(X.size and X.dtype.kind == "f" and y.dtype.kind in "biuf" and np.isfinite(y).all())


def mixed_penalty(l1_ratio: float) -> dict[str, Any]:
    """Return the options of `solve` for that mix of the L1 and L2 penalties."""
    if l1_ratio in (0, 1):
        return {"penalty": "l1" if l1_ratio else "l2"}
    return {"penalty": "elastic-net", "l1_ratio": l1_ratio}


def _warning_of(result: Result, max_iter: int | None, tol: float) -> str | None:
    reasons = [result.summary.get("message")]
    if result.status == "max-epochs":
        reasons.insert(0, f"max_iter={max_iter} ran out before tol={tol:g} was met: raise it")
    elif result.status != "converged":
        reasons.insert(0, f"the solver stopped short of tol={tol:g}: {result.status}")
    return "; ".join(filter(None, reasons)) or None


def _require_offsets(recipe: Recipe, has_offsets: bool) -> None:
    if recipe.has_offset and not has_offsets:
        raise InputError(
            "this estimator was fitted with offsets, but these rows have none: give a problem "
            "made by import_file or Problem.from_frame with --offset"
        )


class LinearModel(BaseEstimator):
    """The estimators' base.

    A subclass has `_metric`, and `_fit`, which returns the solves that gave the model.
    """

    _rules: ClassVar[Mapping[str, Rule]] = RULES
    _offset_factors: Any = 1.0
    _recipe = Recipe(cols=0)  # for coefficients that were set by hand
    coef_: Any
    intercept_: Any

    def _store(self, arguments: dict[str, Any]) -> None:
        self.__dict__.update({name: value for name, value in arguments.items() if name != "self"})

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle. The recipe is plain data, which any release can unpickle."""
        state = super().__getstate__() | {"_format_version": PICKLE_VERSION}
        return state | ({"_recipe": dict(vars(state["_recipe"]))} if "_recipe" in state else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle of this format or an earlier one, and refuse a later one."""
        state = dict(state)
        if (version := state.pop("_format_version", 1)) > PICKLE_VERSION:
            raise InputError(
                f"this pickled {type(self).__name__} has format version {version}, but this "
                f"release reads only up to {PICKLE_VERSION}: upgrade pcdm-ooc"
            )
        if recipe := state.pop("_layout", None) or state.pop("_recipe", None):
            state["_recipe"] = Recipe(**(recipe if version > 1 else vars(recipe)))
        super().__setstate__(state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _take(
        self, X: Any, y: Any, sample_weight: Any, events: np.ndarray | None = None, **checks: Any
    ) -> Dataset:
        """Check the arguments of `fit`, and note the columns that they have."""
        self.__dict__.pop("feature_names_in_", None)
        if _are_plain_arrays(X, y):  # `as_problem` looks for NaN, in a pass that it needs anyway
            self.n_features_in_ = X.shape[1]
        elif not is_problem(X):
            X, y = validate_data(self, X, y, accept_sparse=_SPARSE, **checks)
        elif y is not None:
            raise InputError("a problem has its own targets: call fit(problem), without y")
        else:
            X = opened(X)
            self.n_features_in_ = X.cols
            if names := Recipe.of(X).names:
                self.feature_names_in_ = np.array(names, object)
        self._dtype = np.float32 if getattr(X, "dtype", None) == np.float32 else np.float64
        return Dataset.of(X, y, sample_weight, events)

    def _solve(
        self,
        data: Dataset,
        splits: Sequence[Split] = (),
        *,
        class_factors: np.ndarray | None = None,
        label: float | None = None,
        **objective: Any,
    ) -> Solved:
        """Solve under the data's weights, times any factor of each row's class.

        The classes' factors have no part in the means that fill gaps. With a `label`, only that
        class is fitted against the rest.
        """
        options = {
            "intercept": self.fit_intercept,
            "tol": self.tol,
            "threads": self._threads(),
            "seed": self._seed(),
            "memory": self.memory,
            **objective,
            "sample_weights": data.weights
            if class_factors is None
            else data.weights * class_factors,
        }
        quiet = not getattr(self, "verbose", False)
        filling = None if class_factors is None else data.recipe()
        result, epochs, recipe = solve_with_limit_per_fit(
            data.X, options, self.max_iter, splits, quiet, filling, label
        )
        if result.status == "diverged":
            raise InputError("the objective overflowed: scale the data down")
        return Solved(result, {lam: max(math.ceil(n), 1) for lam, n in epochs.items()}, recipe)

    def _seed(self) -> int:
        if self.random_state is None or isinstance(self.random_state, numbers.Integral):
            return int(self.random_state or 0)
        if isinstance(self.random_state, np.random.Generator):
            return int(self.random_state.integers(2**31))
        return int(check_random_state(self.random_state).randint(2**31))

    def _threads(self) -> int | None:
        jobs = self.n_jobs
        return max(usable_cores() + 1 + jobs, 1) if jobs is not None and jobs < 0 else jobs

    def _guess(self, shape: tuple[int, ...]) -> np.ndarray | None:
        earlier = getattr(self, "coef_", None) if getattr(self, "warm_start", False) else None
        return dense(earlier) if earlier is not None and earlier.shape == shape else None

    def _scores_of(self, problem: Problem, model: Coefficients, recipe: Recipe) -> np.ndarray:
        """Return a model's scores on a problem's rows, with their offsets."""
        rows, budget = Rows.of(problem).checked(), Budget.of(self.memory, self._threads())
        _require_offsets(recipe, bool(rows.offset))
        if rows.offset and np.any(model.offset_factors != 1):
            rows = rows.replaced(offset=rows.read_offset() * model.offset_factors)
        fits = fits_of(sparse.csr_array(model.coef, dtype=np.float64), model.intercept)
        scores = Scores(fits, recipe, budget)
        with ThreadPool(budget.threads) as thread_pool:
            scores.add_problem(problem, thread_pool, Progress("", quiet=True))
        return scores.paired_with(rows).read()

    def _scores(self, X: Any, adds_offsets: bool = False) -> np.ndarray:
        """Return a table with a column for each row of `coef_`. The caller may add offsets."""
        check_is_fitted(self, "coef_")
        coef, recipe = self.coef_.reshape(-1, self.coef_.shape[-1]), self._recipe
        if is_problem(X):
            if hasattr(self, "feature_names_in_"):  # only a problem's names are in its recipe
                recipe = dataclasses.replace(recipe, names=self.feature_names_in_.tolist())
            model = Coefficients(coef, self.intercept_, self._offset_factors)
            return self._scores_of(opened(X), model, recipe)
        _require_offsets(recipe, adds_offsets)
        X = validate_data(self, in_training_order(X, recipe), accept_sparse=_SPARSE, reset=False)
        return np.asarray(dense(X @ coef.T) + self.intercept_)

    def sparsify(self) -> Self:
        """Make `coef_` a sparse array, which is smaller where most coefficients are 0.

        Returns
        -------
        self
            The estimator, which predicts as before.
        """
        check_is_fitted(self, "coef_")
        self.coef_ = sparse.csr_array(self.coef_)
        return self

    def densify(self) -> Self:
        """Make `coef_` a NumPy array again, as `fit` leaves it.

        Returns
        -------
        self
            The estimator, which predicts as before.
        """
        check_is_fitted(self, "coef_")
        self.coef_ = dense(self.coef_)
        return self

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array, sparse matrix, data frame, Problem or path
            The data, with a row for each example. A path names a problem's folder, which may be
            larger than memory.
        y : array of shape (n_samples,), default=None
            The targets. Leave them out for a problem, which has its own. `Lasso`, `ElasticNet`,
            `Ridge`, `GroupLasso` and `MultiTaskLasso` take a column for each of several targets.
        sample_weight : float or array of shape (n_samples,), default=None
            A factor for each row's loss: 2 repeats the row, and 0 drops it. None stands for a
            problem's imported weights, or else ones.

        Returns
        -------
        self
            The fitted estimator.

        Warns
        -----
        ConvergenceWarning
            If a fit stopped short of `tol`, or if the solver found a reason to doubt the model,
            such as classes that can be separated with no penalty to hold the coefficients.
        """
        return self._fitted(X, y, sample_weight)

    def _fitted(self, *arguments: Any) -> Self:
        check_parameters(vars(self), self._rules)
        with Progress("", quiet=False):  # it shows nothing but a wait for the compiler
            solves = self._fit(*arguments)
        recipe, cols = solves[0].recipe, self.n_features_in_  # a column may stand for the intercept
        self._recipe = recipe if recipe.cols == cols else Recipe(cols=cols)
        self.coef_ = self.coef_.astype(self._dtype, copy=False)
        self.intercept_ = np.asarray(self.intercept_, self._dtype)[()]
        self._warn_of([each for solved in solves for each in (solved, *solved.others)])
        return self

    def _warn_of(self, solves: Sequence[Solved]) -> None:
        messages = (_warning_of(solved.result, self.max_iter, self.tol) for solved in solves)
        for message in dict.fromkeys(filter(None, messages)):
            warnings.warn(message, ConvergenceWarning, stacklevel=4)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Measure how well the model predicts y.

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`.

        Returns
        -------
        float
            R squared for a regressor, and accuracy for a classifier. The Poisson, Gamma and
            Tweedie regressors give D squared: the share of the deviance that the model explains.
        """
        data = Dataset.of(X, y, sample_weight)
        predictions, targets = self.predict(data.X), data.y
        if y is None:
            targets = in_order_of_targets(targets, Recipe.of(data.X), self._recipe)
        elif targets.shape == (*predictions.shape, 1):
            targets = targets[:, 0]
        return float(self._metric(targets, predictions, sample_weight=data.weights))
