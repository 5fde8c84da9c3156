"""Linear classifiers, one class against the rest. The loss is a sum, so lambda is 1 / C."""

import math
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from pcdm_ooc.errors import InputError
from pcdm_ooc.estimators.base import LinearModel, mixed_penalty, require_number
from pcdm_ooc.quantities import parse_choice
from pcdm_ooc.runs.predicting import log_probabilities, winners
from pcdm_ooc.storage.problem import Problem


class _Classifier(ClassifierMixin, LinearModel):
    _metric = staticmethod(accuracy_score)
    score = LinearModel.score

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> None:
        if not require_number("C", self.C):
            raise InputError("C must be above 0")
        objective, (X, y) = self._objective(), self._take(X, y)
        check_classification_targets(y)
        labels, places = np.unique(y, return_inverse=True)
        weights = self._weights(sample_weight, len(y))
        if self.class_weight is not None:
            own = compute_class_weight(
                self.class_weight, classes=labels, y=y, sample_weight=weights
            )
            weights = weights * np.nan_to_num(own, posinf=0.0)[places]
        labels = labels[np.bincount(places, weights) != 0]
        if len(labels) < 2:
            raise InputError(
                "at least two classes are needed, but one class or none has any weight"
            )
        shape = len(labels) if len(labels) > 2 else 1, self.n_features_in_
        init = self._guess(shape)
        has_column = self.fit_intercept and self._is_like_liblinear() and not isinstance(X, Problem)
        if has_column:
            ones = np.full((len(y), 1), require_number("intercept_scaling", self.intercept_scaling))
            X = sparse.hstack([sparse.csc_array(X), sparse.csc_array(ones)], "csc")
            init = None if init is None else np.column_stack([init, self.intercept_ / ones[0]])
            objective["intercept"] = False
        problem = X if isinstance(X, Problem) else Problem.from_arrays(X, places)
        result = self._solve(problem, **objective, sample_weights=weights, init=init)
        x = result.x.toarray().reshape(shape[0], -1)
        intercepts = x[:, -1] * self.intercept_scaling if has_column else result.intercept
        self.coef_, self.intercept_ = x[:, : shape[1]].copy(), np.atleast_1d(intercepts)
        self.classes_, self.n_iter_ = labels, self._iterations(max(math.ceil(result.epochs), 1))

    def decision_function(self, X: Any) -> np.ndarray:
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        places = winners(self._scores(X))
        return self.classes_[places]


class LogisticRegression(_Classifier):
    """Minimises C times the logistic loss, plus the penalty that `penalty` or `l1_ratio` names.

    `solver="liblinear"` penalises the intercept, as that solver does. Others change nothing.
    """

    def __init__(
        self,
        penalty: str | None = "l2",
        *,
        C: float = 1.0,
        l1_ratio: float | None = None,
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
        shares = {"l1": 1, "l2": self.l1_ratio or 0, "elasticnet": self.l1_ratio, "none": 0}
        name = parse_choice("penalty", self.penalty or "none", list(shares))
        lam = 0.0 if name == "none" else 1 / self.C
        return {"loss": "logistic", **mixed_penalty(lam, shares[name])}

    def _is_like_liblinear(self) -> bool:
        return bool(self.solver == "liblinear")

    @staticmethod
    def _iterations(count: int) -> np.ndarray:
        return np.array([count])

    def predict_log_proba(self, X: Any) -> np.ndarray:
        return log_probabilities(self._scores(X))

    def predict_proba(self, X: Any) -> np.ndarray:
        return np.exp(self.predict_log_proba(X))


class LinearSVC(_Classifier):
    """Minimises C times the hinge loss or its square, plus ||w||^2 / 2 or ||w||_1.

    As in scikit-learn the intercept is penalised too, except for a problem on disk.
    """

    _iterations = int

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
        parse_choice("multi_class", self.multi_class, ["ovr"])
        penalty = parse_choice("penalty", self.penalty, ["l1", "l2"])
        is_squared = parse_choice("loss", self.loss, ["hinge", "squared_hinge"]) != "hinge"
        loss, lam = ("squared-hinge", 0.5 / self.C) if is_squared else ("hinge", 1 / self.C)
        return {"loss": loss, "penalty": penalty, "lam": lam}

    def _is_like_liblinear(self) -> bool:
        return True
