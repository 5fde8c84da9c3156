"""All that a problem knows of its rows and columns reaches each fit, prediction and score."""

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from scipy import special
from sklearn import linear_model, metrics
from sklearn.base import clone
from sklearn.model_selection import LeaveOneGroupOut

from oracle import least_value, value_at
from pcdm_ooc import InputError, Problem, estimators, import_file, solve
from support import random_calls, write_bed

pytestmark = pytest.mark.filterwarnings(
    "error::sklearn.exceptions.ConvergenceWarning", "ignore::FutureWarning"
)
ROWS = 60
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(ROWS, 3)), columns=[*"abc"])
SIGNAL = (X @ [1, -0.7, 0]).to_numpy() + 0.5 * RNG.normal(size=ROWS)
WEIGHTS, OFFSET = RNG.integers(0, 4, ROWS), RNG.normal(size=ROWS)
FOLDS = np.arange(ROWS) % 3
WORDS = np.array(["low", "middle", "high"])[np.digitize(SIGNAL, [-0.8, 0.3])]
TARGETS = {
    "number": {"y": SIGNAL},
    "several": {"y": SIGNAL, "z": X["c"] - SIGNAL},
    "count": {"y": RNG.poisson(np.exp(SIGNAL / 2))},
    "two": {"y": np.where(SIGNAL > 0.4, "up", "down")},
    "three": {"y": WORDS},
    "time": {"y": np.exp(-SIGNAL), "e": RNG.random(ROWS) < 0.7},
}
EXACT = {"tol": 1e-11}
MODELS = [
    (estimators.Lasso(0.1), "number"),
    (estimators.Lasso(0.1), "several"),
    (estimators.ElasticNet(0.1), "number"),
    (estimators.Ridge(5), "several"),
    (estimators.GroupLasso(2, 0.1), "number"),
    (estimators.MultiTaskLasso(0.1), "several"),
    (estimators.LassoCV(alphas=4), "number"),
    (estimators.ElasticNetCV(alphas=4, l1_ratio=[0.3, 1]), "number"),
    (estimators.PoissonRegressor(alpha=0.1), "count"),
    (estimators.LinearSVR(fit_intercept=False, loss="squared_epsilon_insensitive"), "number"),
    (estimators.CoxRegression(0.05, ties="breslow"), "time"),
    (estimators.LogisticRegression(class_weight="balanced"), "two"),
    (estimators.LogisticRegression(class_weight="balanced"), "three"),
    (estimators.LogisticRegression(multi_class="ovr"), "three"),
    (estimators.LinearSVC(class_weight="balanced", fit_intercept=False), "three"),
    (estimators.LogisticRegressionCV(Cs=[0.1, 3], scoring="neg_log_loss"), "two"),
    (estimators.LogisticRegressionCV(Cs=[0.1, 3], class_weight="balanced", refit=False), "three"),
]
each_model = pytest.mark.parametrize(
    ("model", "kind"), MODELS, ids=[f"{type(model).__name__}-{kind}" for model, kind in MODELS]
)


def problem_of(kind, rows=slice(None), features=X, weights=None, offset=None, **flags):
    facts = {"sample_weights": weights, "offset": offset}
    facts = {name: values for name, values in facts.items() if values is not None}
    frame = features.assign(**TARGETS[kind], **facts).iloc[rows].reset_index(drop=True)
    flags |= {name: name for name in facts} | ({"event": "e"} if kind == "time" else {})
    return Problem.from_frame(frame, "y,z" if kind == "several" else "y", quiet=True, **flags)


def y_of(kind):
    columns = list(TARGETS[kind].values())
    return np.column_stack(columns) if columns[1:] else columns[0]


def exact(model, rows=slice(None)):
    """Return a copy with a tight tolerance, and with the folds of those rows."""
    folds = FOLDS[rows]
    splits = [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(3)]
    return clone(model).set_params(**EXACT, **({"cv": splits} if hasattr(model, "cv") else {}))


def scores_of(model, data):
    return getattr(model, "decision_function", model.predict)(data)


def assert_alike(ours, expected):
    for name in {"coef_", "intercept_", "alphas_", "mse_path_", "C_"} & set(vars(expected)):
        assert getattr(ours, name) == pytest.approx(getattr(expected, name), abs=1e-4), name
    for label, scores in getattr(expected, "scores_", {}).items():
        assert ours.scores_[label] == pytest.approx(scores, abs=1e-4)


@each_model
def test_an_imported_weight_is_so_many_rows_of_an_array(model, kind):
    problem, repeated = problem_of(kind, weights=WEIGHTS), np.repeat(np.arange(ROWS), WEIGHTS)
    arrays = X.iloc[repeated], y_of(kind)[repeated]
    ours, expected = exact(model).fit(problem), exact(model, repeated).fit(*arrays)
    assert_alike(ours, expected)
    assert ours.score(problem) == pytest.approx(expected.score(*arrays), abs=1e-4)


@each_model
def test_a_weight_is_so_many_rows_beside_offsets_and_gaps(model, kind):
    facts = {"features": X.mask(X > 1), "offset": OFFSET, "missing": "mean"}
    problem = problem_of(kind, weights=np.arange(ROWS), **facts)
    repeated = problem_of(kind, rows := np.repeat(np.arange(ROWS), WEIGHTS), **facts)
    ours = exact(model).fit(problem, sample_weight=WEIGHTS)
    assert_alike(ours, expected := exact(model, rows).fit(repeated))
    assert scores_of(ours, problem)[rows] == pytest.approx(scores_of(expected, repeated), abs=1e-3)
    score = ours.score(problem, sample_weight=WEIGHTS)
    assert score == pytest.approx(expected.score(repeated), abs=1e-4)


@each_model
def test_predictions_add_offsets_and_refuse_rows_without_them(model, kind):
    model = exact(model).fit(problem := problem_of(kind, offset=OFFSET))
    expected = X.to_numpy() @ np.atleast_2d(model.coef_).T + model.intercept_ + OFFSET[:, None]
    expected = np.exp(expected) if kind == "count" else expected
    assert scores_of(model, problem) == pytest.approx(expected.squeeze())
    for rows in problem_of(kind), X, X.to_numpy():
        with pytest.raises(InputError, match="fitted with offsets, but these rows have none"):
            model.predict(rows)
    assert len(model.fit(X, y_of(kind)).predict(X)) == ROWS


@pytest.mark.parametrize("name", ["Lasso", "LassoCV"])
def test_an_offset_in_least_squares_is_taken_from_the_target(name):
    options = {"alpha": 0.1} if name == "Lasso" else {"alphas": 5}
    problem = problem_of("number", weights=WEIGHTS, offset=OFFSET)
    ours = exact(getattr(estimators, name)(**options)).fit(problem)
    theirs = exact(getattr(linear_model, name)(**options)).fit(X, SIGNAL - OFFSET, WEIGHTS)
    assert_alike(ours, theirs)
    expected = metrics.r2_score(SIGNAL, theirs.predict(X) + OFFSET, sample_weight=WEIGHTS)
    assert ours.score(problem) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("kind", ["number", "several"])
def test_a_path_takes_weights_and_offsets(kind):
    rows, y = np.repeat(np.arange(ROWS), WEIGHTS), (y_of(kind).T - OFFSET).T
    theirs = linear_model.lasso_path(X.to_numpy()[rows], y[rows], alphas=4, **EXACT)
    problem = problem_of(kind, weights=WEIGHTS, offset=OFFSET)
    ours = estimators.lasso_path(problem, alphas=4, **EXACT)
    assert ours[0] == pytest.approx(theirs[0]) and ours[1] == pytest.approx(theirs[1], abs=1e-5)


def test_logistic_regression_is_optimal_under_weights_and_offsets():
    problem = problem_of("two", weights=WEIGHTS, offset=OFFSET)
    model = estimators.LogisticRegression(**EXACT).fit(problem)
    chances = special.expit(X.to_numpy() @ model.coef_[0] + model.intercept_ + OFFSET)
    assert model.predict_proba(problem)[:, 1] == pytest.approx(chances)
    misses = WEIGHTS * ((y_of("two") == "up") - chances)
    assert [*misses @ X, misses.sum()] == pytest.approx([*model.coef_[0], 0], abs=1e-4)


@pytest.mark.parametrize("multi_class", ["multinomial", "ovr"])
def test_a_class_of_no_weight_is_absent_beside_offsets(multi_class):
    model = estimators.LogisticRegression(multi_class=multi_class, class_weight="balanced", **EXACT)
    kept = np.flatnonzero(is_kept := WORDS != "low")
    without = problem_of("three", kept, offset=OFFSET)
    expected = model.fit(without).predict_proba(without)
    model.fit(problem_of("three", weights=is_kept * 1.0, offset=OFFSET))
    assert model.predict_proba(without)[:, [0, 2]] == pytest.approx(expected, abs=1e-5)


def test_each_fold_fills_gaps_from_its_training_rows_whatever_the_classes_weigh():
    gappy, y, factors = X.mask(X > 0.7), y_of("two"), {"up": 4, "down": 1}
    options = {"Cs": [2.0], "scoring": "neg_log_loss", "class_weight": factors}
    problem = problem_of("two", features=gappy, missing="mean")
    ours = exact(estimators.LogisticRegressionCV(**options)).fit(problem)
    theirs = linear_model.LogisticRegression(C=2, class_weight=factors, **EXACT)
    for fold, (train, test) in enumerate(ours.cv):
        filled = gappy.fillna(gappy.iloc[train].mean())
        chances = theirs.fit(filled.iloc[train], y[train]).predict_proba(filled.iloc[test])
        expected = -metrics.log_loss(y[test], chances)
        assert ours.scores_["up"][fold, 0] == pytest.approx(expected, abs=1e-5)
    theirs.fit(filled := gappy.fillna(gappy.mean()), y)
    assert ours.predict_proba(problem) == pytest.approx(theirs.predict_proba(filled), abs=1e-5)


def test_weights_and_groups_may_count_the_rows_that_were_dropped():
    kept = (X <= 1.5).all(axis=1).to_numpy()
    problem = problem_of("number", features=X.mask(X > 1.5), missing="drop-rows")
    model = estimators.LassoCV(alphas=3, cv=LeaveOneGroupOut(), **EXACT)
    expected = clone(model).fit(X[kept], SIGNAL[kept], WEIGHTS[kept], FOLDS[kept])
    assert problem.rows < ROWS
    assert_alike(model.fit(problem, sample_weight=WEIGHTS, groups=FOLDS), expected)
    score = expected.score(X[kept], SIGNAL[kept], WEIGHTS[kept])
    assert model.score(problem, sample_weight=WEIGHTS) == pytest.approx(score)
    with pytest.raises(InputError, match="sample_weight has 3 numbers, for 60 rows of the file"):
        model.fit(problem, sample_weight=[1, 2, 3])


@pytest.mark.parametrize("frame_of", [pd.DataFrame, polars.DataFrame, pyarrow.table])
def test_frames_and_problems_line_up_by_name(frame_of):
    model, shuffled = estimators.Lasso(0.01), X[[*"cab"]]
    expected = model.fit(X, SIGNAL).predict(X)
    assert model.predict(problem_of("number", features=shuffled)) == pytest.approx(expected)
    with pytest.raises(InputError, match="lacks columns"):
        model.predict(problem_of("number", features=X.rename(columns={"a": "d"})))
    model.fit(problem_of("number"))
    wider = frame_of(shuffled.assign(y=SIGNAL).to_dict("list"))
    assert model.predict(wider) == pytest.approx(expected, abs=1e-5)
    with pytest.raises(InputError, match="lacks columns"):
        model.predict(frame_of(X[[*"ab"]].to_dict("list")))


def test_a_problem_is_scored_by_its_own_labels_however_it_numbers_them():
    model, rows = estimators.LogisticRegression().fit(problem_of("three")), WORDS != "high"
    expected = np.mean(model.predict(X[rows]) == WORDS[rows])
    assert model.score(problem_of("three", np.flatnonzero(rows))) == expected > 0.5


def test_several_targets_are_scored_by_their_names():
    model = estimators.Ridge().fit(problem_of("several"))
    swapped = Problem.from_frame(X.assign(**TARGETS["several"]), "z,y", quiet=True)
    assert model.score(swapped) == pytest.approx(model.score(X, y_of("several")))


def test_a_categorical_columns_levels_are_a_group_only_for_the_group_lasso():
    features, levels = X.assign(city=WORDS), pd.get_dummies(WORDS, dtype=float)
    table = np.hstack([X, levels])
    model = estimators.GroupLasso(alpha=0.1, **EXACT)
    model.fit(problem_of("number", features=features, categorical="city"))
    objective = {"penalty": "group", "groups": [0, 1, 2, 3, 3, 3], "lam": 6, "intercept": True}
    value = value_at(table, SIGNAL, model.coef_, model.intercept_, **objective)
    assert model.coef_[3:].all() and value == pytest.approx(least_value(table, SIGNAL, **objective))
    problem = problem_of("several", features=features, categorical="city")
    theirs = linear_model.MultiTaskLasso(0.1, **EXACT).fit(table, y_of("several"))
    assert_alike(estimators.MultiTaskLasso(0.1, **EXACT).fit(problem), theirs)


def test_the_covariates_of_genotypes_are_free_of_the_penalty(tmp_path):
    people = [f"p{row}" for row in range(ROWS)]
    write_bed(tmp_path / "g", random_calls(RNG, ROWS, 8), people=people, phenotypes=SIGNAL)
    X[["a"]].assign(IID=people)[["IID", "a"]].to_csv(tmp_path / "c.tsv", sep="\t", index=False)
    flags = {"covariates": tmp_path / "c.tsv", "quiet": True}
    problem = import_file(tmp_path / "g.bed", tmp_path / "g", **flags)
    slope = np.polyfit(X["a"], SIGNAL, 1)[0]
    for model in estimators.Lasso(100), estimators.GroupLasso(alpha=100):
        assert exact(model).fit(problem).coef_ == pytest.approx([slope, *[0] * 8], abs=1e-5)
    largest = solve(problem, lam_ratio=1, intercept=True, quiet=True).lam
    assert estimators.LassoCV(alphas=2).fit(problem).alphas_[0] == pytest.approx(largest / ROWS)
