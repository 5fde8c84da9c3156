"""Linear classifiers, one class against the rest. The loss is a sum, so lambda is 1 / C."""

import math
import warnings
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from pcdm_ooc.errors import InputError
from pcdm_ooc.estimators.base import LinearModel, Solved, mixed_penalty, sizes_of
from pcdm_ooc.estimators.parameters import FRACTION, RULES, one_of, or_none, with_shared_text
from pcdm_ooc.matrices.sparse import float32_holds
from pcdm_ooc.results.predicting import log_probabilities, winners
from pcdm_ooc.storage.problem import Problem

# Stands for minus infinity, which scikit-learn's metrics refuse as a score.
_SCORE_OF_NO_CHANCE = -1e30


def _beside(X: Any, column: np.ndarray) -> Any:
    if sparse.issparse(X):
        return sparse.hstack([sparse.csc_array(X), sparse.csc_array(column)], "csc")
    is_narrow = X.dtype == np.float32 and float32_holds(column[:1])
    return np.hstack([X, column], dtype=np.float32 if is_narrow else np.float64)


class _Classifier(ClassifierMixin, LinearModel):
    _metric = staticmethod(accuracy_score)
    score = LinearModel.score

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> list[Solved]:
        objective, (X, y) = self._objective(), self._take(X, y)
        check_classification_targets(y)
        labels, places = np.unique(y, return_inverse=True)
        weights = self._weights(sample_weight, len(y))
        weights = weights * self._class_weights(labels, y, weights)[places]
        weighted = np.flatnonzero(np.bincount(places, weights))
        if len(weighted) < 2:
            raise InputError(
                "at least two classes are needed, but one class or none has any weight"
            )
        shape = len(labels) if len(labels) > 2 else 1, self.n_features_in_
        # The rows of coef_ that the solver fits: of two classes, it fits only the second.
        rows = [0] if len(labels) == 2 else weighted[1:] if len(weighted) == 2 else weighted
        init = self._guess(shape)
        has_column = self.fit_intercept and self._is_like_liblinear() and not isinstance(X, Problem)
        if has_column:
            if not self.intercept_scaling:
                raise InputError("intercept_scaling must be above 0, or fit_intercept False")
            ones = np.full((len(y), 1), float(self.intercept_scaling))
            X = _beside(X, ones)
            if init is not None:
                earlier = np.where(self.intercept_ > _SCORE_OF_NO_CHANCE, self.intercept_, 0.0)
                init = np.column_stack([init, earlier / ones[0]])
            objective["intercept"] = False
        problem = self._problem_of(X, places)
        init = None if init is None else init[rows]
        result, n_iter = solved = self._solve(
            problem, **objective, sample_weights=weights, init=init
        )
        x = result.x.toarray().reshape(len(rows), -1)
        coef, intercept = np.zeros(shape), np.full(shape[0], _SCORE_OF_NO_CHANCE)
        coef[rows] = x[:, : shape[1]]
        intercept[rows] = x[:, -1] * self.intercept_scaling if has_column else result.intercept
        if len(labels) > len(weighted) == 2:
            coef[weighted[0]], intercept[weighted[0]] = -coef[weighted[1]], -intercept[weighted[1]]
        self.coef_, self.intercept_ = coef, intercept
        self.classes_, self.n_iter_ = labels, self._iterations(n_iter)
        return [solved]

    def _class_weights(self, labels: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if self.class_weight is None:
            return np.ones(len(labels))
        with np.errstate(divide="ignore"):  # "balanced" divides by each class's total weight
            own = compute_class_weight(
                self.class_weight, classes=labels, y=y, sample_weight=weights
            )
        is_balanced = isinstance(self.class_weight, str)
        return sizes_of("class_weight", np.nan_to_num(own, posinf=0.0) if is_balanced else own)

    def decision_function(self, X: Any) -> np.ndarray:
        """Score each row for each class.

        Parameters
        ----------
        X : array, sparse matrix, data frame, Problem or path
            The data, with the columns that `fit` saw.

        Returns
        -------
        ndarray of shape (n_samples, n_classes) or (n_samples,)
            The scores. With two classes there is one, which is positive for the second.
        """
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        """Predict the class of each row.

        Parameters
        ----------
        X : array, sparse matrix, data frame, Problem or path
            The data, with the columns that `fit` saw.

        Returns
        -------
        ndarray of shape (n_samples,)
            The label that has the highest score.
        """
        places = winners(self._scores(X))
        return self.classes_[places]


@with_shared_text
class LogisticRegression(_Classifier):
    """Logistic regression with an L2, L1 or elastic-net penalty.

    With labels y of +1 and -1, it minimises::

        C * sum(log(1 + exp(-y * (Xw + intercept))))
            + l1_ratio * ||w||_1 + (1 - l1_ratio) * ||w||^2 / 2

    With more than two classes, each is fitted against the rest.

    Parameters
    ----------
    penalty : {"l1", "l2", "elasticnet", None}, default="deprecated"
        The default, which is scikit-learn's, leaves the choice to `l1_ratio`, as "elasticnet"
        does. "l1", "l2" and None, for no penalty, overrule `l1_ratio`, with a warning if it
        was set to something else.
    C : float, default=1.0
        The weight of the loss against the penalty. `numpy.inf` removes the penalty.
    l1_ratio : float, default=0.0
        The share of L1 in the penalty: 0 is L2, and 1 is L1, which makes w sparse.
    $fit_intercept
    $class_parameters
    $warm_start
    $solver_parameters
    $verbose
    solver : str, default="lbfgs"
        Any of scikit-learn's names. "liblinear" penalises the intercept, as that solver does,
        unless X is a problem. The others have no effect, and each takes any penalty.
    dual : bool, default=False
        Accepted as in scikit-learn, and has no effect.

    Attributes
    ----------
    $classifier_attributes
    n_iter_ : ndarray of shape (1,)
        The most epochs that a class's fit took.
    $input_attributes

    Examples
    --------
    >>> from pcdm_ooc.estimators import LogisticRegression
    >>> X, y = [[0, 1], [1, 0], [2, 0], [3, 1]], ["no", "no", "yes", "yes"]
    >>> model = LogisticRegression(C=2, l1_ratio=1).fit(X, y)
    >>> model.coef_.round(1)
    array([[1.7, 0. ]])
    >>> model.predict([[2.5, 0]]).tolist()
    ['yes']
    """

    _rules = RULES | {
        "penalty": one_of("l1", "l2", "elasticnet", None, "none", "deprecated"),
        "l1_ratio": or_none(FRACTION),
        "solver": one_of("lbfgs", "liblinear", "newton-cg", "newton-cholesky", "sag", "saga"),
    }

    def __init__(
        self,
        penalty: str | None = "deprecated",
        *,
        C: float = 1.0,
        l1_ratio: float | None = 0.0,
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Any = None,
        warm_start: bool = False,
        tol: float = 1e-6,
        max_iter: int | None = None,
        random_state: Any = None,
        n_jobs: int | None = None,
        memory: int | str | None = None,
        verbose: int = 0,
        solver: str = "lbfgs",
        dual: bool = False,
    ) -> None:
        self._store(locals())

    def _objective(self) -> dict[str, Any]:
        ratio = self.l1_ratio or 0
        if self.penalty == "elasticnet" and self.l1_ratio is None:
            raise InputError('penalty="elasticnet" needs an l1_ratio from 0 to 1')
        is_unpenalised = self.penalty in (None, "none")
        share = 0 if is_unpenalised else {"l1": 1, "l2": 0}.get(self.penalty, ratio)
        is_overruled = {
            "l1_ratio": ratio not in (0, share),
            "C": is_unpenalised and self.C not in (1, math.inf),
        }
        for name in filter(is_overruled.get, is_overruled):
            message = f"penalty={self.penalty!r} overrules {name}={getattr(self, name)}"
            warnings.warn(f"{message}: give only one of them", stacklevel=4)
        return {"loss": "logistic", **mixed_penalty(0.0 if is_unpenalised else 1 / self.C, share)}

    def _is_like_liblinear(self) -> bool:
        return bool(self.solver == "liblinear")

    @staticmethod
    def _iterations(count: int) -> np.ndarray:
        return np.array([count])

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """Estimate the logarithm of each class's probability.

        Parameters
        ----------
        X : array, sparse matrix, data frame, Problem or path
            The data, with the columns that `fit` saw.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            The logarithms, in the order of `classes_`.
        """
        return log_probabilities(self._scores(X))

    def predict_proba(self, X: Any) -> np.ndarray:
        """Estimate the probability of each class.

        Parameters
        ----------
        X : array, sparse matrix, data frame, Problem or path
            The data, with the columns that `fit` saw.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            In the order of `classes_`. Each row is scaled to add up to 1.
        """
        return np.exp(self.predict_log_proba(X))


@with_shared_text
class LinearSVC(_Classifier):
    """A linear support vector classifier.

    With labels y of +1 and -1, and by default, it minimises::

        C * sum(max(0, 1 - y * (Xw + intercept))^2) + ||w||^2 / 2

    As in scikit-learn the intercept is penalised too, unless X is a problem. With more than two
    classes, each is fitted against the rest.

    Parameters
    ----------
    penalty : {"l2", "l1"}, default="l2"
        "l1" puts ||w||_1 in place of ||w||^2 / 2, which makes w sparse.
    loss : {"squared_hinge", "hinge"}, default="squared_hinge"
        "hinge" leaves out the square, and needs the L2 penalty.
    C : float, default=1.0
        The weight of the loss against the penalty.
    $fit_intercept
    $class_parameters
    $solver_parameters
    $verbose
    dual : "auto" or bool, default="auto"
        Accepted as in scikit-learn, and has no effect.
    multi_class : {"ovr"}, default="ovr"
        One class against the rest, which is the only scheme.

    Attributes
    ----------
    $classifier_attributes
    n_iter_ : int
        The most epochs that a class's fit took.
    $input_attributes

    Examples
    --------
    >>> from pcdm_ooc.estimators import LinearSVC
    >>> model = LinearSVC().fit([[-2], [-1], [1], [2]], [0, 0, 1, 1])
    >>> model.coef_.round(2)
    array([[0.8]])
    >>> model.predict([[-0.5], [3]])
    array([0, 1])
    """

    _iterations = int
    _rules = RULES | {
        "penalty": one_of("l1", "l2"),
        "loss": one_of("hinge", "squared_hinge"),
        "multi_class": one_of("ovr"),
    }

    def __init__(
        self,
        penalty: str = "l2",
        loss: str = "squared_hinge",
        *,
        C: float = 1.0,
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Any = None,
        tol: float = 1e-6,
        max_iter: int | None = None,
        random_state: Any = None,
        n_jobs: int | None = None,
        memory: int | str | None = None,
        verbose: int = 0,
        dual: Any = "auto",
        multi_class: str = "ovr",
    ) -> None:
        self._store(locals())

    def _objective(self) -> dict[str, Any]:
        if self.loss == "squared_hinge":
            return {"loss": "squared-hinge", "penalty": self.penalty, "lam": 0.5 / self.C}
        if self.penalty != "l2" or math.isinf(self.C):
            raise InputError('loss="hinge" needs penalty="l2" and a finite C: use "squared_hinge"')
        return {"loss": "hinge", "penalty": "l2", "lam": 1 / self.C}

    def _is_like_liblinear(self) -> bool:
        return True
