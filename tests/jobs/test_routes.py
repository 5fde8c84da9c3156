"""By every route, a weight of 2 is a repeated row, 0 an absent row, and no order matters."""

import functools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pcdm_ooc
from pcdm_ooc import Problem, estimators

MODELS = {
    "square": {"loss": "square"},
    "huber": {"loss": "huber"},
    "epsilon-insensitive": {"loss": "epsilon-insensitive"},
    "squared-epsilon-insensitive": {"loss": "squared-epsilon-insensitive"},
    "poisson": {"loss": "poisson"},
    "tweedie": {"loss": "tweedie", "power": 1.7},
    "logistic": {"loss": "logistic", "measure": "auc"},
    "against the rest": {"loss": "logistic", "class_weights": "balanced"},
    "squared-hinge": {"loss": "squared-hinge"},
    "multinomial": {"loss": "multinomial"},
    "targets": {"loss": "square"},
    "cox": {"loss": "cox", "ties": "breslow"},  # only so is a weight a repeated row
}
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))]
NOT_MEASURES = {"rows", "out", "predictions", "probabilities", "lam"}
close = functools.partial(pytest.approx, rel=2e-4, abs=2e-4)


def table(model, seed, rows=70):
    """Named rows, with gaps, a category, weights of 0, 1 and 2, offsets and folds."""
    random = np.random.default_rng(seed)
    folds = np.arange(rows) % 3
    X = random.normal(size=(rows, 3)) + 0.5 * folds[:, None]
    city, offset = random.integers(0, 3, rows), 0.3 * random.normal(size=rows)
    scores = X @ [0.8, -0.6, 0] + 0.5 * city + offset
    noisy = scores + random.normal(size=rows)
    ranks = noisy.argsort().argsort()
    targets = {"y": noisy}
    if model == "poisson":
        targets = {"y": random.poisson(np.exp(scores / 2))}
    elif model == "tweedie":
        targets = {"y": random.gamma(random.poisson(np.exp(scores / 2)))}
    elif model in ("logistic", "squared-hinge"):
        targets = {"y": np.where(ranks < rows // 2, "no", "yes")}
    elif model in ("multinomial", "against the rest"):
        targets = {"y": np.array(["low", "middle", "high"])[3 * ranks // rows]}
    elif model == "targets":
        targets["z"] = X[:, 2] - noisy
    elif model == "cox":
        targets = {"y": np.ceil(4 * np.exp(-noisy / 2)), "event": 1 * (random.random(rows) < 0.8)}
    X[random.random(X.shape) < 0.15] = np.nan
    columns = dict(zip("abc", X.T, strict=True)) | {"city": np.array(["x", "y", "z"])[city]}
    facts = {"w": random.choice([0.0, 1, 1, 2], rows), "o": offset, "fold": folds}
    return pd.DataFrame(columns | targets | facts, [f"row {k}" for k in range(rows)])


def repeated(frame):
    return frame.loc[frame.index.repeat(frame.w)].drop(columns="w").reset_index(drop=True)


def shuffled(frame, seed):
    return frame.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)


def reading(frame, **more):
    flags = {"target": "y,z" if "z" in frame else "y", "categorical": "city", "missing": "mean"}
    flags |= {"event": "event"} if "event" in frame else {}
    return flags | {"offset": "o", "drop": "fold"} | more


def fitting(model):
    penalty = {} if model == "epsilon-insensitive" else {"penalty": "elastic-net"}
    grid = {"n_lams": 3, "min_ratio": 0.05} if penalty else {"lams": "30,10,3"}
    usual = {"intercept": model != "cox", "standardize": True, "tol": 1e-11}
    return MODELS[model] | penalty | grid | usual


def as_words(options):
    pairs = ((f"--{name.replace('_', '-')}", value) for name, value in options.items() if value)
    return [word for flag, value in pairs for word in ([flag] if value is True else [flag, value])]


def outcome(summaries, report, predictions):
    """All the numbers of a cross-validated path, a validated one, and the predictions."""
    found = {name: value for name, value in report.items() if name not in NOT_MEASURES}
    for way, summary in summaries.items():
        for name in summary["path"][0].keys() - {"duality_gap", "optimality", "nonzeros"}:
            found[f"{way} {name}"] = [row[name] or 0 for row in summary["path"]]
    return found | {"predictions": predictions}


def numbers_in(report):
    return report.get("probabilities", report["predictions"])


def by_frames(model, train, test, pcdm):
    """The folds are a Series in another order, where the rows have names."""
    weights = {"sample_weights": "w"} if "w" in train else {}
    problem = Problem.from_frame(train, **reading(train, **weights))
    folds = train.fold.iloc[::-1] if weights else train.fold
    ways = {
        "folds": {"fold_ids": folds},
        "held": {"validation": Problem.from_frame(test, like=problem)},
    }
    runs = {way: pcdm_ooc.path(problem, way, **fitting(model), **how) for way, how in ways.items()}
    report = pcdm_ooc.predict("folds", test)
    return {way: run.summary for way, run in runs.items()}, report, numbers_in(report)


def by_commands(model, train, test, pcdm):
    train.to_csv("train.csv")
    test.to_csv("test.csv")
    train[["fold"]].iloc[::-1].to_csv("folds.csv")
    assert not pcdm(
        "import", "train.csv", "train", *as_words(reading(train, sample_weights="w"))
    ).code
    assert not pcdm("import", "test.csv", "test", "--like", "train").code
    ways = {"folds": ["--fold-ids", "folds.csv"], "held": ["--validation", "test"]}
    words = *as_words(fitting(model)), "--json"
    runs = {
        way: pcdm("path", "train", "--out", way, *how, *words).json for way, how in ways.items()
    }
    report = pcdm("predict", "folds", "test.csv", "--out", "out.csv", "--json").json
    lines = pd.read_csv("out.csv")
    chances = lines.filter(like="probability")
    return runs, report, (lines if chances.empty else chances).to_numpy().squeeze()


def by_folders(model, train, test, pcdm):
    """The fit's weights and offsets are files, and the test rows are imported on their own."""
    train.to_parquet("train.parquet")
    test.to_parquet("test.parquet")
    apart = reading(train, offset=None, drop="fold,w,o")
    pcdm_ooc.import_file("train.parquet", "train", **apart)
    pcdm_ooc.import_file("test.parquet", "test", **reading(test, sample_weights="w"))
    for column in "w", "o", "fold":
        train[[column]].sample(frac=1, random_state=0).to_csv(f"{column}.csv")
    options = fitting(model) | {"sample_weights": "w.csv", "offset": "o.csv", "memory": "400M"}
    ways = {"folds": {"fold_ids": "fold.csv"}, "held": {"validation": "test"}}
    runs = {way: pcdm_ooc.path("train", way, **options, **how) for way, how in ways.items()}
    report = pcdm_ooc.predict("folds", "test")
    return {way: run.summary for way, run in runs.items()}, report, numbers_in(report)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("model", MODELS)
def test_paths_validation_and_predictions_agree_by_every_route(pcdm, monkeypatch, model, seed):
    train, test = table(model, seed), table(model, seed + 100, rows=40)
    runs, report, numbers = by_frames(model, repeated(train), repeated(test), pcdm)
    expected, top = outcome(runs, report, numbers), Path.cwd()
    assert all(run["status"] == "converged" for run in runs.values())
    for route in by_frames, by_commands, by_folders:
        (top / route.__name__).mkdir()
        monkeypatch.chdir(top / route.__name__)
        new = shuffled(test, seed + 1)
        runs, report, numbers = route(model, shuffled(train, seed), new, pcdm)
        order = new.index.get_indexer(test.index.repeat(test.w))
        found = outcome(runs, report, numbers[order])
        assert found.keys() == expected.keys()
        for name, value in expected.items():
            is_words = name == "predictions" and value.dtype.kind == "U"
            assert np.all(found[name] == (value if is_words else close(value))), (route, name)


@pytest.mark.parametrize("form", ["npz", "svm", "mtx"])
@pytest.mark.parametrize("seed", SEEDS)
def test_an_export_is_the_same_problem(pcdm, form, seed):
    train, options = table("poisson", seed), {"loss": "poisson", "lam": 1, "tol": 1e-10}
    expected = pcdm_ooc.solve(Problem.from_frame(repeated(train), **reading(train)), **options)
    problem = Problem.from_frame(shuffled(train, seed), **reading(train, sample_weights="w"))
    files = {} if form == "npz" else {"sample_weights": "w.txt", "offset": "o.txt"}
    target = {"target": "y.txt"} if form == "mtx" else {}
    if files:
        with pytest.raises(pcdm_ooc.InputError, match="no place for"):
            pcdm_ooc.export_file(problem, f"all.{form}", **target)
    pcdm_ooc.export_file(problem, f"all.{form}", **files, **target)
    again = pcdm_ooc.import_file(f"all.{form}", "again", **target)
    assert pcdm_ooc.solve(again, **options, **files).objective == close(expected.objective)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("model", "name", "parameters"),
    [
        ("square", "Lasso", {"alpha": 0.05}),
        ("square", "Ridge", {}),
        ("square", "ElasticNetCV", {"alphas": 4, "eps": 0.05}),
        ("square", "LinearSVR", {"loss": "squared_epsilon_insensitive"}),
        ("targets", "MultiTaskLasso", {"alpha": 0.05}),
        ("poisson", "PoissonRegressor", {"alpha": 0.1}),
        ("tweedie", "TweedieRegressor", {"alpha": 0.1, "power": 1.5}),
        ("multinomial", "LogisticRegression", {"class_weight": "balanced"}),
        ("logistic", "LogisticRegressionCV", {"Cs": [0.1, 3], "scoring": "neg_log_loss"}),
        ("against the rest", "LinearSVC", {}),
        ("cox", "CoxRegression", {"alpha": 0.05, "ties": "breslow"}),
    ],
)
def test_estimators_agree_with_repeated_rows(pcdm, model, name, parameters, seed):
    train, test = table(model, seed), table(model, seed + 100, rows=40)

    def outcome_of(train, test, **weights):
        folds = train.fold.to_numpy()
        splits = [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(3)]
        cv = {"cv": splits} if name.endswith("CV") else {}
        problem = Problem.from_frame(train, **reading(train, **weights))
        fitted = getattr(estimators, name)(**parameters, **cv, tol=1e-11).fit(problem)
        new = Problem.from_frame(test, like=problem)
        scores = getattr(fitted, "decision_function", fitted.predict)(new)
        return scores, fitted.score(new), getattr(fitted, "mse_path_", 0)

    scores, *others = outcome_of(repeated(train), repeated(test))
    new = shuffled(test, seed + 1)
    found, *found_others = outcome_of(shuffled(train, seed), new, sample_weights="w")
    assert found[new.index.get_indexer(test.index.repeat(test.w))] == close(scores)
    assert all(a == close(b) for a, b in zip(found_others, others, strict=True))
