"""What the estimators share: taking data from memory or from disk, solving, and scoring."""

import math
import numbers
import os
import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.layout import Layout
from pcdm_ooc.formats.weights import read_numbers
from pcdm_ooc.machine.resources import usable_cores
from pcdm_ooc.machine.team import Team
from pcdm_ooc.progress import Progress
from pcdm_ooc.runs.api import solve
from pcdm_ooc.runs.fits import fits_of
from pcdm_ooc.runs.result import Result
from pcdm_ooc.runs.scoring import Scores
from pcdm_ooc.storage.manifest import TARGETS
from pcdm_ooc.storage.problem import Problem, opened

_TINY_ENTRIES, _TINY_EPOCHS = 2000, 2000
_SPARSE = ["csc", "csr"]


def is_problem(X: Any) -> bool:
    return isinstance(X, Problem | str | os.PathLike)


def targets_of(problem: Problem) -> np.ndarray:
    """As the user knows them."""
    problem.require_targets()
    values, words = problem.arrays[TARGETS].read(slice(0, problem.rows)), Layout.of(problem).labels
    return np.array(words)[values.astype(int)] if words else values


def require_number(name: str, value: Any, most: float = math.inf) -> float:
    if not (isinstance(value, numbers.Real) and 0 <= float(value) <= most):
        raise InputError(f"{name} must be a number from 0 to {most:g}, not {value!r}")
    return float(value)


def mixed_penalty(lam: float, l1_ratio: Any) -> dict[str, Any]:
    """As `solve` takes it."""
    share = require_number("l1_ratio", l1_ratio, 1)
    if share in (0, 1):
        return {"penalty": "l1" if share else "l2", "lam": lam}
    return {"penalty": "elastic-net", "lam": lam, "l1_ratio": share}


class LinearModel(BaseEstimator):
    coef_: np.ndarray
    intercept_: Any

    def _store(self, arguments: dict[str, Any]) -> None:
        self.__dict__.update({name: value for name, value in arguments.items() if name != "self"})

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _take(self, X: Any, y: Any, **checks: Any) -> tuple[Any, Any]:
        """A checked matrix and its targets; or a `Problem`, which has its own."""
        if not is_problem(X):
            X, y = validate_data(self, X, y, accept_sparse=_SPARSE, **checks)
            self._layout = Layout(X.shape[1])
            return X, y
        if y is not None:
            raise InputError("a problem has its own targets: call fit(problem), without y")
        problem = opened(X)
        self._layout, self.n_features_in_ = Layout.of(problem), problem.cols
        self.__dict__.pop("feature_names_in_", None)
        if self._layout.names:
            self.feature_names_in_ = np.array(self._layout.names, object)
        return problem, targets_of(problem)

    @staticmethod
    def _weights(sample_weight: Any, rows: int) -> np.ndarray:
        if sample_weight is None or isinstance(sample_weight, numbers.Real):
            return np.full(rows, 1.0 if sample_weight is None else sample_weight, float)
        weights = read_numbers("sample_weights", sample_weight)
        if np.asarray(sample_weight).shape != (rows,):
            raise InputError(f"sample_weight must have one number for each of the {rows:,} rows")
        if not weights.any():
            raise InputError("sample_weight is all zero: at least one row needs a weight")
        return weights

    def _solve(self, problem: Problem, call: Callable[..., Result] = solve, **own: Any) -> Result:
        options = {
            "intercept": self.fit_intercept,
            "tol": require_number("tol", self.tol),
            "max_epochs": self.max_iter,
            "threads": self._threads(),
            "seed": self.random_state if isinstance(self.random_state, numbers.Integral) else 0,
            "memory": self.memory,
            "quiet": not getattr(self, "verbose", False),
        } | own
        if problem.nnz <= _TINY_ENTRIES and self.max_iter is None:
            # Every digit costs little here, and makes equal problems give equal coefficients.
            result = call(problem, **options | {"tol": 0, "max_epochs": _TINY_EPOCHS})
            if result.status in ("converged", "stalled"):
                return result
        result = call(problem, **options)
        if result.status == "diverged":
            raise InputError("the objective overflowed: scale the data down")
        if result.x is None:
            raise InputError(f"max_iter={self.max_iter} ran out before each class had a model")
        if result.status != "converged":
            message = f"the solver stopped short of tol={self.tol:g}: {result.status}"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return result

    def _threads(self) -> int | None:
        jobs = self.n_jobs
        return max(usable_cores() + 1 + jobs, 1) if jobs is not None and jobs < 0 else jobs

    def _guess(self, shape: tuple[int, ...]) -> np.ndarray | None:
        earlier = getattr(self, "coef_", None) if getattr(self, "warm_start", False) else None
        return earlier if earlier is not None and earlier.shape == shape else None

    def _scores_of(self, problem: Problem, x: Any, intercepts: Any) -> Scores:
        """`x` has a row for each model."""
        scores = Scores(fits_of(x, intercepts), self._layout)
        with Team(self._threads() or usable_cores()) as team:
            scores.add_problem(problem, team, Progress("", quiet=True))
        return scores

    def _scores(self, X: Any) -> np.ndarray:
        """With a column for each row of `coef_`."""
        check_is_fitted(self, "coef_")
        coefficients = np.atleast_2d(self.coef_)
        if is_problem(X):
            return self._scores_of(opened(X), sparse.csr_array(coefficients), self.intercept_)[:]
        X = validate_data(self, X, accept_sparse=_SPARSE, reset=False)
        return np.asarray(X @ coefficients.T + self.intercept_)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """X is an array, a sparse matrix or a frame; or, without y, a problem or its folder."""
        self._fit(X, y, sample_weight)
        return self

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """R squared, or accuracy. A problem needs no y."""
        y = targets_of(opened(X)) if y is None and is_problem(X) else y
        return float(self._metric(y, self.predict(X), sample_weight=sample_weight))
