"""Paths of lambdas, passes shared among them, and cross-validation."""

import csv
import re
import signal

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import sem
from sklearn.linear_model import Lasso
from sklearn.metrics import log_loss
from sklearn.preprocessing import label_binarize, normalize

from oracle import value_at
from pcdm_ooc import InputError, Problem, info, path, resume, solve
from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.options.declared import Options
from pcdm_ooc.selection.validation import draw_folds
from pcdm_ooc.solving.driver import Driver
from pcdm_ooc.storage.array_file import ArrayFile
from support import contents, duality_gap, public_data, random_problem, stored

ROWS, COLS = 90, 30


def data(classes=0):
    A, noise = random_problem(2, ROWS, COLS, 0.5)
    b = A @ (np.arange(COLS) < 4) + noise + 1
    return A, np.digitize(b, [1, 2.2][: classes - 1]) if classes else b


def test_the_diabetes_path_gains_and_drops_columns_at_the_listed_lambdas():
    table = np.genfromtxt(public_data("diabetes_x2.csv"), delimiter=",", names=True)
    A = np.column_stack([table[name] for name in table.dtype.names if name != "y"][:10])
    with open(public_data("diabetes_lasso_knots.csv")) as lines:
        knots = list(csv.DictReader(lines))
    lams = [float(knot["lambda"]) * side for knot in knots for side in (1.0001, 0.9999)]
    result = path(
        Problem.from_arrays(A, table["y"] - table["y"].mean()),
        lams=[*filter(None, lams)],
        tol=1e-12,
    )
    supports = [set(x.coords[0].tolist()) for x in result.path.x]
    assert len(supports) >= 24
    for knot, before, after in zip(knots, supports[::2], supports[1::2], strict=False):
        assert after - before == set(map(int, knot["added"].split()))
        assert before - after == set(map(int, knot["dropped"].split()))


@pytest.mark.parametrize(
    "objective",
    [
        {},
        {"loss": "logistic", "intercept": True, "standardize": True},
        {"penalty": "group", "groups": np.arange(COLS) % 7},
        {"penalty": "elastic-net", "method": "stream"},
        {"lower": 0, "method": "async", "intercept": True},
        {"loss": "hinge", "penalty": "l2"},
    ],
)
def test_each_lambda_has_its_own_optimum(objective):
    A, b = data(2 * ("loss" in objective))
    problem, grid = Problem.from_arrays(A, b), {"n_lams": 4, "min_ratio": 0.05}
    grid = {"lams": [1, 30, 5, 0.5]} if objective.get("loss") == "hinge" else grid
    found = path(problem, **grid, **objective, tol=1e-9).path
    assert len(found.lams) == 4 and (np.diff(found.lams) < 0).all()
    plain = {name: value for name, value in objective.items() if name != "method"}
    for lam, x, intercept in zip(found.lams, found.x, found.intercepts, strict=True):
        best = solve(problem, lam=lam, **plain, tol=1e-9).objective
        assert value_at(A, b, x.toarray(), intercept, lam=lam, **plain) == pytest.approx(
            best, rel=1e-8
        )


def test_lambdas_share_passes_beyond_memory(tmp_path, monkeypatch):
    A, noise = random_problem(0, 2000, 100_000, 0.005)
    b = A @ (np.arange(100_000) % 4000 == 0) * 3 + 0.1 * noise
    problem = stored(tmp_path, A, b)
    monkeypatch.setattr(ArrayFile, "mapped", None)
    result = path(problem, n_lams=24, min_ratio=0.05, memory="8M")
    assert result.status == "converged" and result.summary["passes"] < 12
    for row, x in zip(result.summary["path"], result.path.x, strict=True):
        assert duality_gap(A, b, row["lam"], x.toarray()) <= 1e-6 * row["objective"]


@pytest.mark.parametrize(
    "objective",
    [
        {"loss": "logistic", "intercept": True},
        {"penalty": "group", "groups": 3},
        {"penalty_weights": np.arange(30_000) > 2},
    ],
)
def test_shared_passes_serve_every_sparse_objective(tmp_path, objective):
    A, noise = random_problem(0, 1000, 30_000, 0.01)
    problem = stored(tmp_path, A, A @ (np.arange(30_000) % 300 == 0) + 0.1 * noise > 0)
    whole, shared = (
        path(problem, n_lams=8, min_ratio=0.3, **objective, memory=m) for m in (None, "4M")
    )
    values = [[row["objective"] for row in own.summary["path"]] for own in (whole, shared)]
    assert shared.status == "converged" and values[1] == pytest.approx(values[0], rel=2e-6)


def folds_of(problem, classes=None):
    return draw_folds(
        problem, Checkpoint("", [], Options(folds=3, n_lams=1), None, classes=classes)
    )


def test_validation_errors_are_those_of_models_that_never_saw_the_rows():
    (A, b), weights = data(), 1.0 + np.arange(ROWS) % 2
    problem, A = Problem.from_arrays(A, b), A.toarray()
    result = path(problem, n_lams=6, folds=3, intercept=True, sample_weights=weights, tol=1e-12)
    for (step, fold), error in np.ndenumerate(result.path.validation_errors):
        out = folds_of(problem) == fold
        model = Lasso(result.path.lams[step] / weights.sum(), tol=1e-12, max_iter=10**5)
        misses = model.fit(A[~out], b[~out], weights[~out]).predict(A[out]) - b[out]
        assert error == pytest.approx(np.average(misses**2, weights=weights[out]), rel=1e-5)
    best = result.path.validation_errors.mean(axis=1).argmin()
    assert 0 < best < 5 and result.lam == result.path.lams[best]
    assert result.x.toarray().tolist() == result.path.x[best].toarray().tolist()


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_a_classifiers_validation_error_is_its_error_rate(classes, loss):
    A, b = data(classes)
    problem, options = Problem.from_arrays(A, b), {"loss": loss, "intercept": True, "tol": 1e-10}
    errors = path(problem, lams=[3, 0.3], folds=3, **options).path.validation_errors
    out = folds_of(problem, list(range(classes))) == 1
    model = solve(Problem.from_arrays(A[~out], b[~out]), lam=0.3 * (~out).mean(), **options)
    scores = A[out] @ model.x.toarray().T + model.intercept
    assert errors[1, 1] == pytest.approx(
        ((scores > 0 if classes == 2 else scores.argmax(1)) != b[out]).mean()
    )


def deviances_of(result):
    return [row.get("validation_deviance", 0) for row in result.summary["path"]]


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("loss", ["logistic", "squared-hinge"])
def test_smooth_classifiers_are_chosen_by_their_deviance(classes, loss):
    (A, b), weights = data(classes), 1.0 + np.arange(ROWS) % 2
    problem, options = Problem.from_arrays(A, b), {"loss": loss, "intercept": True, "tol": 1e-10}
    result = path(problem, lams=[30, 4, 1], folds=3, sample_weights=weights, **options)
    expected = []
    for out in folds_of(problem, list(range(classes))) == np.arange(3)[:, None]:
        own = {"lam": 4 * weights[~out].sum() / weights.sum(), "sample_weights": weights[~out]}
        model = solve(Problem.from_arrays(A[~out], b[~out]), **own, **options)
        scores = A[out] @ np.atleast_2d(model.x.toarray()).T + model.intercept
        if loss == "logistic":
            chances = expit(scores) if classes == 2 else normalize(expit(scores), "l1")
            expected.append(2 * log_loss(b[out], chances, sample_weight=weights[out]))
        else:
            margins = scores * label_binarize(b[out], classes=range(classes), neg_label=-1)
            expected.append(np.average(((1 - margins).clip(0) ** 2).sum(1), weights=weights[out]))
    row = result.summary["path"][1]
    assert row["validation_deviance"] == pytest.approx(np.mean(expected), rel=1e-4)
    assert row["deviance_standard_error"] == pytest.approx(sem(expected), rel=1e-3)
    assert result.lam == result.path.lams[np.argmin(deviances_of(result))]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("loss", ["logistic", "squared-hinge"])
def test_a_rare_class_keeps_its_telling_columns(seed, loss):
    random = np.random.default_rng(seed)
    A = random.normal(size=(2000, 20))
    b = random.random(2000) < expit(0.8 * (A[:, 0] + A[:, 1]) - 4.5)
    result = path(Problem.from_arrays(A, b), loss=loss, intercept=True, folds=5, n_lams=8)
    assert (result.x.toarray()[:2] > 0).all()


def test_one_mislabelled_outlier_does_not_empty_the_model():
    A = np.random.default_rng(0).normal(size=(200, 1))
    b = A[:, 0] > 0
    A[0], b[0] = 40.0, False
    result = path(Problem.from_arrays(A, b), loss="logistic", folds=5, n_lams=5, min_ratio=0.01)
    assert result.nonzeros == 1


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "logistic", "n_lams": 3, "min_ratio": 0.1},
        {"loss": "hinge", "lams": [9, 3]},
        {"n_lams": 5, "min_ratio": 0.3, "memory": "200K"},
    ],
)
@pytest.mark.slow
def test_a_path_stopped_at_any_moment_goes_on(tmp_path, monkeypatch, options):
    A, b = random_problem(0, 90, 3000, 0.1) if "memory" in options else data(3)
    problem, heartbeat, heartbeats = stored(tmp_path, A, b), Driver.heartbeat, []
    options = options | {"folds": 2, "intercept": True, "tol": 1e-10, "threads": 1}
    monkeypatch.setattr(
        Driver, "heartbeat", lambda driver: heartbeats.append(0) or heartbeat(driver)
    )
    whole, count = path(problem, **options), len(heartbeats)
    for stop in range(1, count, count // 9):
        heartbeats.clear()

        def interrupt(driver, stop=stop):
            heartbeats.append(0)
            if len(heartbeats) == stop:
                signal.raise_signal(signal.SIGINT)
            heartbeat(driver)

        monkeypatch.setattr(Driver, "heartbeat", interrupt)
        monkeypatch.setattr("pcdm_ooc.results.folder.RunFolder._write_path", lambda *_: None)
        with pytest.raises(KeyboardInterrupt):
            path(problem, tmp_path / str(stop), **options)
        assert info(tmp_path / str(stop))["status"] == "interrupted"
        result = resume(tmp_path / str(stop))
        assert result.status == "converged" and result.objective == pytest.approx(whole.objective)
        assert result.path.validation_errors == pytest.approx(
            whole.path.validation_errors, rel=1e-4
        )
        assert deviances_of(result) == pytest.approx(deviances_of(whole), rel=1e-4)


def test_the_command_writes_restores_and_tightens_a_path(pcdm, tmp_path):
    words = "path", stored(tmp_path, *data()).path, "--out", "run", "--n-lams", 5, "--folds", 3
    assert pcdm(*words, "--max-epochs", 3).code == 3
    first, before = pcdm(*words), contents("run")
    assert first.code == 0 and "validation error" in first.out
    table = np.genfromtxt("run/path.csv", delimiter=",", names=True)
    assert table["lam"][0] / table["lam"][-1] == pytest.approx(1e3) and table["nonzeros"][0] == 0
    assert before["path.png"].startswith(b"\x89PNG")
    for name in ("path.csv", "path.png"):
        (tmp_path / "run" / name).unlink()
    assert pcdm(*words).out == first.out and contents("run")["path.csv"] == before["path.csv"]
    pcdm(*words[:-1], 4).assert_refused("another objective")
    tight = pcdm("resume", "run", "--tol", 1e-12, "--json").json["path"]
    assert len(tight) == 5 and all(row["duality_gap"] <= 1e-12 * row["objective"] for row in tight)


def test_the_command_shows_the_deviance_beside_the_error_rate(pcdm, tmp_path):
    flags = [
        "--out",
        "run",
        "--loss",
        "logistic",
        "--n-lams",
        "3",
        "--min-ratio",
        "0.1",
        "--folds",
        "2",
    ]
    assert "validation deviance" in pcdm("path", stored(tmp_path, *data(2)).path, *flags).out
    table = np.genfromtxt("run/path.csv", delimiter=",", names=True)
    assert (table["validation_deviance"] > table["validation_error"]).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"penalty": "l2"}, "give --lams"),
        ({"penalty": "none"}, "no path"),
        ({"min_ratio": 2}, "below 1"),
        ({"folds": 1}, "--folds"),
        ({"folds": 91}, "as many rows"),
        ({"lams": [1], "n_lams": 3}, "not both"),
    ],
)
def test_bad_paths_are_refused(tmp_path, options, cause):
    with pytest.raises(InputError) as refusal:
        path(Problem.from_arrays(*data()), tmp_path / "run", **options)
    assert re.search(cause, refusal.value.with_flags())
    assert not (tmp_path / "run").exists()
