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
from pcdm_ooc.estimators.base import LinearModel, Solved, mixed_penalty, sizes_of
from pcdm_ooc.estimators.parameters import COUNT, check_parameters, with_shared_text
from pcdm_ooc.formats.groups import labels_of
from pcdm_ooc.storage.problem import Problem


class _Regressor(RegressorMixin, LinearModel):
    _metric = staticmethod(r2_score)
    _takes_many_targets = True
    score = LinearModel.score

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self._takes_many_targets
        return tags

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> list[Solved]:
        X, y = self._take(X, y, y_numeric=True, multi_output=self._takes_many_targets)
        y = y.toarray() if sparse.issparse(y) else y
        if y.dtype.kind not in "biuf":
            raise InputError("the targets must be numbers: for classes, use a classifier")
        weights, columns = self._weights(sample_weight, len(y)), y.reshape(len(y), -1).T
        shape = (len(columns), self.n_features_in_)[len(columns) == 1 :]
        guesses, solves = self._guess(shape), []
        for place, targets in enumerate(columns):
            problem = self._problem_of(X, targets)
            init = None if guesses is None else np.atleast_2d(guesses)[place]
            options = {"sample_weights": weights, "init": init, **self._bounds()}
            solves.append(self._fit_target(problem, targets, weights.sum(), options))
        results = [own.result for own in solves]
        pick: Any = 0 if len(columns) == 1 else slice(None)
        gaps = [math.nan if own.duality_gap is None else own.duality_gap for own in results]
        self.coef_ = np.array([own.x.toarray() for own in results])[pick]
        self.intercept_ = np.array([own.intercept for own in results])[pick]
        self.dual_gap_ = np.array(gaps)[pick] / weights.sum()
        self.n_iter_ = [own.n_iter for own in solves][pick]
        return solves

    def _fit_target(
        self, problem: Problem, y: np.ndarray, total_weight: float, options: dict[str, Any]
    ) -> Solved:
        return self._solve(problem, **self._penalty(problem, self.alpha * total_weight), **options)

    def _bounds(self) -> dict[str, Any]:
        return {"lower": 0.0} if getattr(self, "positive", False) else {}

    def _penalty(self, problem: Problem, lam: float) -> dict[str, Any]:
        return mixed_penalty(lam, getattr(self, "l1_ratio", 1))

    @property
    def sparse_coef_(self) -> Any:
        """The nonzeros of `coef_`, with a row for each target."""
        return sparse.csr_array(np.atleast_2d(self.coef_))

    def predict(self, X: Any) -> np.ndarray:
        """Predict the target of each row.

        Parameters
        ----------
        X : array, sparse matrix, data frame, Problem or path
            The data, with the columns that `fit` saw.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_targets)
            Xw plus the intercept.
        """
        scores = self._scores(X)
        return scores[:, 0] if self.coef_.ndim == 1 else scores


@with_shared_text
class Lasso(_Regressor):
    """Least squares with an L1 penalty, which sets many coefficients to 0.

    It minimises::

        ||y - Xw - intercept||^2 / (2 * n_samples) + alpha * ||w||_1

    Parameters
    ----------
    alpha : float, default=1.0
        The weight of the penalty. 0 gives plain least squares.
    $fit_intercept
    $positive
    $warm_start
    $solver_parameters
    precompute : bool, default=False
        Accepted as in scikit-learn, and has no effect.
    $unused_parameters

    Attributes
    ----------
    $regressor_attributes
    $input_attributes

    Examples
    --------
    >>> from pcdm_ooc.estimators import Lasso
    >>> model = Lasso(alpha=0.5).fit([[1, 1], [1, -1], [-1, 1], [-1, -1]], [3.2, 2.8, -0.8, -1.2])
    >>> model.coef_.round(2)
    array([1.5, 0. ])
    >>> model.predict([[2, 0]]).round(2)
    array([4.])
    """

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


@with_shared_text
class ElasticNet(_Regressor):
    """Least squares with both an L1 and an L2 penalty, which suits correlated columns.

    It minimises::

        ||y - Xw - intercept||^2 / (2 * n_samples)
            + alpha * (l1_ratio * ||w||_1 + (1 - l1_ratio) * ||w||^2 / 2)

    Parameters
    ----------
    alpha : float, default=1.0
        The weight of the penalty. 0 gives plain least squares.
    l1_ratio : float, default=0.5
        The share of L1 in the penalty: 1 is `Lasso`, and 0 is ridge regression.
    $fit_intercept
    $positive
    $warm_start
    $solver_parameters
    precompute : bool, default=False
        Accepted as in scikit-learn, and has no effect.
    $unused_parameters

    Attributes
    ----------
    $regressor_attributes
    $input_attributes

    Examples
    --------
    Equal columns share their coefficient:

    >>> from pcdm_ooc.estimators import ElasticNet
    >>> ElasticNet().fit([[1, 1], [-1, -1]], [3, -3]).coef_.round(2)
    array([1., 1.])
    """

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


@with_shared_text
class GroupLasso(_Regressor):
    """Least squares with a penalty that keeps or drops whole groups of columns.

    With w_g for the coefficients of group g, it minimises::

        ||y - Xw - intercept||^2 / (2 * n_samples) + alpha * sum(weights[g] * ||w_g||_2)

    Parameters
    ----------
    groups : int, array of shape (n_features,) or list of lists, default=1
        The size of consecutive groups, a label for each column, or the columns of each group.
    alpha : float, default=1.0
        The weight of the penalty. 0 gives plain least squares.
    weights : array of shape (n_groups,), default=None
        A factor for each group's penalty, in the order of the lists or of the sorted labels.
        None gives each group 1.
    $fit_intercept
    $warm_start
    $solver_parameters

    Attributes
    ----------
    $regressor_attributes
    $input_attributes

    Examples
    --------
    >>> from pcdm_ooc.estimators import GroupLasso
    >>> X = [[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]
    >>> GroupLasso(groups=[[0, 1], [2]]).fit(X, [7.5, -1.5, 0.5, -6.5]).coef_.round(2)
    array([2.4, 3.2, 0. ])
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

    def _penalty(self, problem: Problem, lam: float) -> dict[str, Any]:
        plain = super()._penalty(problem, lam)
        penalty = plain | {"penalty": "group", "groups": self.groups} if self.alpha else plain
        if self.weights is None:
            return penalty
        labels, places = np.unique(labels_of(self.groups, problem.cols), return_inverse=True)
        if len(own := sizes_of("weights", self.weights)) != len(labels):
            raise InputError(f"weights has {len(own):,} numbers, for {len(labels):,} groups")
        return penalty | {"penalty_weights": own[places]}


@with_shared_text
class LassoCV(_Regressor):
    """`Lasso`, with the alpha that has the least squared error in cross-validation.

    The rows that a fold leaves out get a weight of 0, so the data is never copied.

    Parameters
    ----------
    eps : float, default=1e-3
        The smallest alpha of the grid over the largest, which is the least that makes w zero.
    alphas : int or array, default=100
        How many alphas the grid has, evenly spaced in logarithms; or the alphas themselves.
    n_alphas : int, default=None
        Another name for the size of the grid, which overrules a number in `alphas`.
    cv : int, splitter or iterable, default=None
        The number of folds, a scikit-learn splitter, or pairs of training and test rows. None
        gives 5 folds of consecutive rows.
    $fit_intercept
    $positive
    $solver_parameters
    $verbose
    precompute : "auto" or bool, default="auto"
        Accepted as in scikit-learn, and has no effect.
    $unused_parameters

    Attributes
    ----------
    alpha_ : float
        The chosen alpha. The model is the fit to all the rows at this alpha.
    alphas_ : ndarray of shape (n_alphas,)
        The alphas that were tried, from the largest down.
    mse_path_ : ndarray of shape (n_alphas, n_folds)
        The mean squared error on the rows that each fold left out.
    $regressor_attributes
    $input_attributes

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from pcdm_ooc.estimators import LassoCV
    >>> model = LassoCV(alphas=[1, 0.1, 10], cv=3).fit(*load_diabetes(return_X_y=True))
    >>> model.alpha_, model.mse_path_.shape
    (0.1, (3, 3))
    """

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
        verbose: int = 0,
        precompute: Any = "auto",
        copy_X: bool = True,
        selection: str = "cyclic",
    ) -> None:
        self._store(locals())

    def _fit_target(
        self, problem: Problem, y: np.ndarray, total_weight: float, options: dict[str, Any]
    ) -> Solved:
        rows = np.arange(problem.rows)
        pairs = check_cv(self.cv).split(np.empty((problem.rows, 0)), y)
        if not (splits := [(rows[train], rows[test]) for train, test in pairs]):
            raise InputError("cv gave no splits: a generator is used up by one fit, so give a list")
        alphas = self._alphas(problem, total_weight, options)
        lams = np.maximum(alphas * total_weight, np.finfo(float).tiny)  # a path takes no 0
        solved = self._solve(problem, splits, lams=lams, **options)
        path = solved.result.path
        assert path is not None and path.validation_errors is not None
        self.alphas_ = alphas
        self.mse_path_ = path.validation_errors[np.searchsorted(-path.lams, -lams)]
        self.alpha_ = float(alphas[lams == solved.result.lam][0])
        return solved

    def _alphas(self, problem: Problem, total_weight: float, options: dict[str, Any]) -> np.ndarray:
        # The words are the defaults of scikit-learn 1.8.
        alphas = 100 if self.alphas is None or _is_word(self.alphas, "warn") else self.alphas
        if not isinstance(alphas, numbers.Integral):
            if not len(given := sizes_of("alphas", alphas)):
                raise InputError("alphas is empty")
            return np.sort(given)[::-1]
        is_unset = self.n_alphas is None or _is_word(self.n_alphas, "deprecated")
        name, count = ("alphas", alphas) if is_unset else ("n_alphas", self.n_alphas)
        check_parameters({name: count}, {name: COUNT})
        largest = self._solve(problem, lam_ratio=1, **options).result.lam or 0.0
        return largest / total_weight * np.geomspace(1, self.eps, int(count))


def _is_word(value: Any, word: str) -> bool:
    return isinstance(value, str) and value == word
