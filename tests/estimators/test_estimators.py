"""The estimators, against scikit-learn's checks and answers."""

import contextlib
import functools
import pickle
import subprocess
import sys
from unittest import SkipTest

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import linear_model, svm
from sklearn.base import is_classifier
from sklearn.datasets import load_svmlight_file
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import estimator_checks_generator

from oracle import least_value, value_at
from pcdm_ooc import estimators, import_file
from pcdm_ooc.estimators import (
    ElasticNet,
    GroupLasso,
    Lasso,
    LassoCV,
    LinearSVC,
    LogisticRegression,
)
from support import public_data, random_problem


@functools.cache
def shared(name):
    X, y = load_svmlight_file(public_data(name))
    return sparse.csr_array((X.data, X.indices.astype("i4"), X.indptr.astype("i4")), X.shape), y


@pytest.mark.parametrize(
    "estimator",
    [
        Lasso(),
        LassoCV(alphas=4),
        ElasticNet(),
        GroupLasso(2),
        LogisticRegression(),
        LinearSVC(),
        estimators.Ridge(),
        estimators.MultiTaskLasso(),
        estimators.PoissonRegressor(),
        estimators.GammaRegressor(),
        estimators.TweedieRegressor(),
        estimators.TweedieRegressor(power=1.5),
        estimators.CoxRegression(ties="breslow"),  # the checks take a weight for repeated rows
        *(
            pytest.param(model, marks=pytest.mark.slow)
            for model in (
                LogisticRegression(multi_class="ovr"),
                estimators.ElasticNetCV(alphas=4),
                estimators.LogisticRegressionCV(Cs=3, cv=3),
                estimators.LinearSVR(),
            )
        ),
    ],
    ids=repr,
)
def test_scikit_learns_checks_pass(estimator):
    checks = list(estimator_checks_generator(estimator))
    for model, check in checks:
        with contextlib.suppress(SkipTest):
            check(model)
    assert len(checks) > 40


@pytest.mark.parametrize(
    ("name", "file", "options"),
    [
        ("Lasso", "housing_scale", {"alpha": 0.05}),
        ("Lasso", "housing_scale", {"alpha": 0.05, "positive": True, "fit_intercept": False}),
        ("Lasso", "dorothea_train.svm.gz", {"alpha": 0.01}),
        ("ElasticNet", "a9a", {"alpha": 0.01, "l1_ratio": 0.3}),
        ("LassoCV", "housing_scale", {"alphas": 12}),
        ("LassoCV", "housing_scale", {"alphas": [0.1, 1, 0.01], "cv": TimeSeriesSplit(3)}),
        ("LogisticRegression", "heart_scale", {"class_weight": "balanced", "solver": "newton-cg"}),
        ("LogisticRegression", "agaricus.train", {"C": 0.1, "solver": "newton-cg"}),
        ("LogisticRegression", "heart_scale", {"l1_ratio": 1, "solver": "liblinear"}),
        ("LogisticRegression", "heart_scale", {"l1_ratio": 0.5, "solver": "saga", "C": 0.3}),
        ("LogisticRegression", "heart_scale", {"C": np.inf, "solver": "newton-cg"}),
        ("LinearSVC", "a9a", {"C": 0.1}),
        ("LinearSVC", "heart_scale", {"loss": "hinge", "intercept_scaling": 3}),
        ("LinearSVC", "heart_scale", {"penalty": "l1", "C": 0.1}),
        ("LinearSVC", "news20.t", {"C": 0.001}),
    ],
)
def test_the_answers_are_scikit_learns(name, file, options):
    X, y = shared(file)
    weights, module = 1.0 + np.arange(len(y)) % 3, svm if name == "LinearSVC" else linear_model
    theirs = getattr(module, name)(**options, tol=1e-10, max_iter=10**7).fit(X, y, weights)
    ours = getattr(estimators, name)(**options, tol=1e-11).fit(X, y, weights)
    for attribute in ("coef_", "intercept_", "alpha_", "alphas_", "mse_path_", "classes_"):
        if hasattr(theirs, attribute):
            expected = getattr(theirs, attribute)
            assert np.shape(getattr(ours, attribute)) == np.shape(expected)
            np.testing.assert_allclose(getattr(ours, attribute), expected, rtol=1e-4, atol=1e-4)
    assert ours.score(X, y) == pytest.approx(theirs.score(X, y), abs=3e-4)


def test_several_classes_may_be_one_against_the_rest():
    X, y = shared("housing_scale")
    y = np.array(["low", "middle", "high"])[np.digitize(y, [18, 25])]
    theirs = OneVsRestClassifier(linear_model.LogisticRegression(solver="newton-cg", tol=1e-10))
    ours = LogisticRegression(multi_class="ovr", tol=1e-12).fit(X, y)
    assert ours.predict_proba(X) == pytest.approx(theirs.fit(X, y).predict_proba(X), abs=1e-5)


def test_group_weights_go_by_the_order_of_the_lists():
    A, b = random_problem(0, 50, 5, 0.8)
    model = GroupLasso([[4, 1], [0], [2, 3]], 0.03, weights=[2, 0.5, 1]).fit(A, b)
    objective = {"penalty": "group", "groups": [1, 0, 2, 2, 0], "lam": 1.5, "intercept": True}
    objective["penalty_weights"] = np.array([0.5, 2, 1, 1, 2])
    value = value_at(A, b, model.coef_, model.intercept_, **objective)
    assert model.coef_.any() and value == pytest.approx(least_value(A, b, **objective), rel=1e-8)


@pytest.mark.parametrize("name", [name for name in estimators.__all__ if name[0].isupper()])
def test_pipelines_searches_and_pickles(name):
    A, noise = random_problem(0, 90, 5, 0.8)
    X, model = pd.DataFrame(A.toarray(), columns=[*"abcde"]), getattr(estimators, name)()
    y, key = (
        X["a"] + 0.1 * noise,
        next(n for n in ("alpha", "C", "eps", "tol") if hasattr(model, n)),
    )
    model = model.set_params(alphas=3) if key == "eps" else model
    model = model.set_params(Cs=[1, 10]) if hasattr(model, "Cs") else model
    others = {"MultiTaskLasso": np.column_stack([y, -y])}
    others |= dict.fromkeys(["PoissonRegressor", "GammaRegressor"], np.exp(y))
    grid = {f"{name.lower()}__{key}": [0.01, 0.9]}
    search = GridSearchCV(make_pipeline(StandardScaler(), model), grid, cv=3, error_score="raise")
    search.fit(X, y > 0.3 if is_classifier(model) else others.get(name, y))
    assert search.best_score_ > 0.85
    assert (pickle.loads(pickle.dumps(search)).predict(X) == search.predict(X)).all()


@pytest.mark.parametrize("model", [Lasso(0.01), LassoCV(alphas=3), LogisticRegression()], ids=repr)
def test_frames_wide_indices_and_folders_give_one_answer(tmp_path, model):
    A, noise = random_problem(0, 60, 4, 0.7)
    frame, y = pd.DataFrame(A.toarray(), columns=[*"abcd"]), A[:, 0].toarray() + noise
    y = np.where(y > 0, "up", "down") if hasattr(model, "C") else y
    frame.assign(y=y).to_csv(tmp_path / "data.csv", index=False)
    folder = import_file(tmp_path / "data.csv", tmp_path / "data", target="y").path
    A.indices, A.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    expected, score = model.fit(A, y).coef_, model.score(A, y)
    assert model.fit(frame, y).coef_ == pytest.approx(expected)
    assert model.fit(folder).coef_ == pytest.approx(expected)
    assert [model.score(folder), model.score(frame, y)] == pytest.approx([score, score])


def test_limits_warn_and_warm_starts_go_on():
    A, b = random_problem(0, 200, 300, 0.1)
    with pytest.warns(ConvergenceWarning):
        model = Lasso(1e-3, max_iter=2, warm_start=True).fit(A, b)
    assert model.set_params(max_iter=None).fit(A, b).n_iter_ > 2 and model.fit(A, b).n_iter_ == 1


def test_a_missing_extra_is_named():
    program = "import sys; sys.modules['sklearn'] = None; import pcdm_ooc.estimators"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "pcdm-ooc[sklearn]" in done.stderr
