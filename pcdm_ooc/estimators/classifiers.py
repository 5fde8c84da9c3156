"""Linear classifiers. The loss is a sum, so lambda is 1 / C."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from pcdm_ooc.errors import InputError
from pcdm_ooc.estimators.base import LinearModel, Solved, mixed_penalty, sizes_of, with_constant
from pcdm_ooc.estimators.parameters import FRACTION, RULES, one_of, or_none, with_shared_text
from pcdm_ooc.objectives.registry import loss_class
from pcdm_ooc.results.quality import winners
from pcdm_ooc.storage.problem import Problem

# Stands for minus infinity, which scikit-learn's metrics refuse as a score.
_SCORE_OF_NO_CHANCE = -1e30


class Labelled(NamedTuple):
    """A classifier's data."""

    problem: Problem
    labels: np.ndarray
    places: np.ndarray
    """Of each row's label."""
    weights: np.ndarray
    """Each row's own, times its class's."""


class Classifier(ClassifierMixin, LinearModel):
    """The classifiers' base. A subclass has `_objective`, which gives the options of `solve`."""

    _metric = staticmethod(accuracy_score)
    score = LinearModel.score
    multi_class = "ovr"  # for a model that was pickled without it

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> list[Solved]:
        objective, data = self._objective(), self._labelled(*self._take(X, y), sample_weight)
        [(self.coef_, self.intercept_)], solved = self._models(data, objective)
        self.classes_, self.n_iter_ = data.labels, self._iterations(solved.n_iter)
        return [solved]

    def _labelled(self, X: Any, y: Any, sample_weight: Any) -> Labelled:
        check_classification_targets(y)
        labels, places = np.unique(y, return_inverse=True)
        weights = self._weights(sample_weight, len(y))
        weights = weights * self._class_weights(labels, y, weights)[places]
        if self.fit_intercept and self._is_like_liblinear() and not isinstance(X, Problem):
            X = with_constant(X, self.intercept_scaling)
        return Labelled(self._problem_of(X, places), labels, places, weights)

    def _models(
        self, data: Labelled, objective: dict[str, Any]
    ) -> tuple[list[tuple[np.ndarray, np.ndarray]], Solved]:
        """`coef_` and `intercept_` at each lambda."""
        weighted, classes = np.flatnonzero(np.bincount(data.places, data.weights)), len(data.labels)
        if len(weighted) < 2:
            raise InputError(
                "at least two classes are needed, but one class or none has any weight"
            )
        shape = classes if classes > 2 else 1, self.n_features_in_
        is_joint = self.multi_class == "multinomial" and classes > 2
        is_mirrored = classes > len(weighted) == 2 and not is_joint
        # The rows of coef_ that the solver fits: of two classes, it fits only the second.
        rows = [0] if classes == 2 else weighted[1:] if is_mirrored else weighted
        has_column, init = data.problem.cols > shape[1], self._guess(shape)
        if has_column and init is not None:
            earlier = np.where(self.intercept_ > _SCORE_OF_NO_CHANCE / 2, self.intercept_, 0.0)
            init = np.column_stack([init, earlier / self.intercept_scaling])
        options = {**objective, "init": init if init is None else init[rows]}
        options |= {"intercept": False} if has_column else {}
        options |= {"loss": "multinomial"} if is_joint else {}
        solved, models = self._solve(data.problem, sample_weights=data.weights, **options), []
        result = solved.result
        xs, constants = result.path[1:3] if result.path else ([result.x], [result.intercept])
        for nonzeros, constant in zip(xs, constants, strict=True):
            x = nonzeros.toarray().reshape(len(rows), -1)
            coef, intercept = np.zeros(shape), np.full(shape[0], _SCORE_OF_NO_CHANCE)
            coef[rows] = x[:, : shape[1]]
            intercept[rows] = x[:, -1] * self.intercept_scaling if has_column else constant
            if is_mirrored:
                coef[weighted[0]], intercept[weighted[0]] = -coef[rows[0]], -intercept[rows[0]]
            models.append((coef, intercept))
        return models, solved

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


class LogisticClassifier(Classifier):
    """What `LogisticRegression` shares with its cross-validated form."""

    _rules = RULES | {
        "multi_class": one_of("ovr", "multinomial"),
        "penalty": one_of("l1", "l2", "elasticnet", None, "none", "deprecated"),
        "l1_ratio": or_none(FRACTION),
        "solver": one_of("lbfgs", "liblinear", "newton-cg", "newton-cholesky", "sag", "saga"),
    }

    def _is_like_liblinear(self) -> bool:
        return bool(self.solver == "liblinear")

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
        scores = self._scores(X)
        is_joint = self.multi_class == "multinomial" and scores.shape[1] > 1
        return loss_class("multinomial" if is_joint else "logistic").log_probabilities(scores)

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
class LogisticRegression(LogisticClassifier):
    """Logistic regression, which by default fits each of several classes against the rest.

    scikit-learn's fits them together: for that, give `multi_class="multinomial"`.

    The penalty is L2, L1 or the elastic net. With labels y of +1 and -1, it minimises::

        C * sum(log(1 + exp(-y * (Xw + intercept))))
            + l1_ratio * ||w||_1 + (1 - l1_ratio) * ||w||^2 / 2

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
    multi_class : {"ovr", "multinomial"}, default="ovr"
        For more than two classes: each against the rest, or all under one softmax.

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
        multi_class: str = "ovr",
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
            warnings.warn(f"{message}: give only one of them", stacklevel=5)
        return {
            "loss": "logistic",
            "lam": 0.0 if is_unpenalised else 1 / self.C,
            **mixed_penalty(share),
        }

    @staticmethod
    def _iterations(count: int) -> np.ndarray:
        return np.array([count])


@with_shared_text
class LinearSVC(Classifier):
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
