"""Least squares with a penalty. The loss is a mean over the rows, so lambda is alpha times them."""

import math
import numbers
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.model_selection import check_cv

from pcdm_ooc.errors import InputError
from pcdm_ooc.estimators.base import LinearModel, mixed_penalty, require_number
from pcdm_ooc.formats.groups import labels_of
from pcdm_ooc.formats.weights import read_numbers
from pcdm_ooc.machine.team import spans
from pcdm_ooc.runs.api import path
from pcdm_ooc.storage.problem import Problem

_ROWS_A_PIECE = 1 << 14


class _Regressor(RegressorMixin, LinearModel):
    _metric = staticmethod(r2_score)
    _takes_many_targets = True
    score = LinearModel.score

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self._takes_many_targets
        return tags

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> None:
        X, y = self._take(X, y, y_numeric=True, multi_output=self._takes_many_targets)
        y = y.toarray() if sparse.issparse(y) else y
        if y.dtype.kind not in "biuf":
            raise InputError("the targets must be numbers: for classes, use a classifier")
        weights, columns = self._weights(sample_weight, len(y)), y.reshape(len(y), -1).T
        shape = (len(columns), self.n_features_in_)[len(columns) == 1 :]
        guesses, results = self._guess(shape), []
        for place, targets in enumerate(columns):
            problem = X if isinstance(X, Problem) else Problem.from_arrays(X, targets)
            init = None if guesses is None else np.atleast_2d(guesses)[place]
            penalty = self._penalty(problem, targets, weights) | self._bounds()
            results.append(self._solve(problem, **penalty, sample_weights=weights, init=init))
        pick: Any = 0 if len(columns) == 1 else slice(None)
        gaps = [math.nan if own.duality_gap is None else own.duality_gap for own in results]
        self.coef_ = np.array([own.x.toarray() for own in results])[pick]
        self.intercept_ = np.array([own.intercept for own in results])[pick]
        self.dual_gap_ = np.array(gaps)[pick] / weights.sum()
        self.n_iter_ = [max(math.ceil(own.epochs), 1) for own in results][pick]

    def _bounds(self) -> dict[str, Any]:
        return {"lower": 0.0} if getattr(self, "positive", False) else {}

    def _penalty(self, problem: Problem, y: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
        lam = require_number("alpha", self.alpha) * weights.sum()
        return mixed_penalty(lam, getattr(self, "l1_ratio", 1))

    @property
    def sparse_coef_(self) -> Any:
        return sparse.csr_array(np.atleast_2d(self.coef_))

    def predict(self, X: Any) -> np.ndarray:
        scores = self._scores(X)
        return scores[:, 0] if self.coef_.ndim == 1 else scores


class Lasso(_Regressor):
    """Minimises ||y - Xw||^2 / (2 rows) + alpha ||w||_1."""

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        positive: bool = False,
        warm_start: bool = False,
        tol: float = 1e-6,
        max_iter: int | None = None,
        random_state: Any = None,
        n_jobs: int | None = None,
        memory: int | str | None = None,
        precompute: Any = False,
        copy_X: bool = True,
        selection: str = "cyclic",
    ) -> None:
        self._store(locals())


class ElasticNet(_Regressor):
    """As `Lasso`, with the penalty alpha (l1_ratio ||w||_1 + (1 - l1_ratio) ||w||^2 / 2)."""

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        positive: bool = False,
        warm_start: bool = False,
        tol: float = 1e-6,
        max_iter: int | None = None,
        random_state: Any = None,
        n_jobs: int | None = None,
        memory: int | str | None = None,
        precompute: Any = False,
        copy_X: bool = True,
        selection: str = "cyclic",
    ) -> None:
        self._store(locals())


class GroupLasso(_Regressor):
    """As `Lasso`, with the penalty alpha times the sum of the groups' weighted norms.

    `groups` is a size, a label for each column, or lists of columns. `weights` has a number for
    each group, in the order of the lists or of the sorted labels.
    """

    def __init__(
        self,
        groups: Any = 1,
        alpha: float = 1.0,
        *,
        weights: Any = None,
        fit_intercept: bool = True,
        warm_start: bool = False,
        tol: float = 1e-6,
        max_iter: int | None = None,
        random_state: Any = None,
        n_jobs: int | None = None,
        memory: int | str | None = None,
    ) -> None:
        self._store(locals())

    def _penalty(self, problem: Problem, y: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
        plain = super()._penalty(problem, y, weights)
        penalty = plain | {"penalty": "group", "groups": self.groups} if self.alpha else plain
        if self.weights is None:
            return penalty
        labels, places = np.unique(labels_of(self.groups, problem.cols), return_inverse=True)
        if len(own := read_numbers("weights", self.weights)) != len(labels):
            raise InputError(f"weights has {len(own):,} numbers, for {len(labels):,} groups")
        return penalty | {"penalty_weights": own[places]}


class LassoCV(_Regressor):
    """`Lasso`, with the alpha that has the least error in cross-validation."""

    _takes_many_targets = False

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: Any = 100,
        n_alphas: int | None = None,
        cv: Any = None,
        fit_intercept: bool = True,
        positive: bool = False,
        tol: float = 1e-6,
        max_iter: int | None = None,
        random_state: Any = None,
        n_jobs: int | None = None,
        memory: int | str | None = None,
        verbose: bool | int = False,
        precompute: Any = "auto",
        copy_X: bool = True,
        selection: str = "cyclic",
    ) -> None:
        self._store(locals())

    def _penalty(self, problem: Problem, y: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
        splits = list(check_cv(self.cv).split(np.empty((problem.rows, 0)), y))
        self.alphas_ = self._grid(problem, weights)
        errors = [self._errors(problem, y, weights, *split) for split in splits]
        self.mse_path_ = np.transpose(errors)
        self.alpha_ = float(self.alphas_[self.mse_path_.mean(axis=1).argmin()])
        return {"lam": self.alpha_ * weights.sum()}

    def _grid(self, problem: Problem, weights: np.ndarray) -> np.ndarray:
        if not (self.alphas is None or isinstance(self.alphas, numbers.Integral)):
            return np.sort(read_numbers("alphas", self.alphas))[::-1]
        first = self._solve(problem, lam_ratio=1, sample_weights=weights, **self._bounds())
        count = self.n_alphas or (100 if self.alphas is None else int(self.alphas))
        ratios = np.geomspace(1, require_number("eps", self.eps, 1), count)
        return ratios * (first.lam or 0.0) / weights.sum()

    def _errors(
        self, problem: Problem, y: np.ndarray, weights: np.ndarray, train: Any, test: Any
    ) -> np.ndarray:
        """The rows left out get no weight, so the data is not copied."""
        rows = np.arange(problem.rows)
        own, test = weights * np.bincount(rows[train], minlength=len(rows)), rows[test]
        # A path takes no lambda of 0.
        lams = np.maximum(self.alphas_ * own.sum(), np.finfo(float).tiny)
        options = {"sample_weights": own, "max_epochs": None, **self._bounds()}
        found = self._solve(problem, path, lams=lams, **options).path
        assert found is not None
        models = sparse.vstack([x.reshape(1, -1) for x in found.x], "csr")
        scores, total = self._scores_of(problem, models, found.intercepts), np.zeros(len(found.x))
        for part in (test[span] for span in spans(len(test), _ROWS_A_PIECE)):
            total += weights[part] @ (scores[part] - y[part, None]) ** 2
        return total[np.searchsorted(-found.lams, -lams)] / (weights[test].sum() or 1.0)
