"""Predictions, measures and forecasts for rows that memory does not hold."""

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

import pcdm_ooc
from pcdm_ooc.options.declared import Options
from pcdm_ooc.results import quality, scoring
from pcdm_ooc.storage.rows import Rows
from support import stored


@pytest.mark.parametrize("density", [0.3, 1.0])
def test_scores_beyond_memory_are_made_a_slab_at_a_time(tmp_path, monkeypatch, density):
    rng, slabs = np.random.default_rng(0), []
    A = rng.normal(size=(30_000, 6)) * (rng.random((30_000, 6)) < density)
    b = (A[:, :3] + rng.normal(size=(len(A), 3))).argmax(axis=1)
    problem, run = stored(tmp_path, A, b), tmp_path / "run"
    model = pcdm_ooc.solve(problem, run, loss="multinomial", lam=300, intercept=True, quiet=True)
    store = scoring.ScoreTable.store
    monkeypatch.setattr(scoring.ScoreTable, "store", lambda *a: slabs.append(store(*a)))
    monkeypatch.setattr(scoring, "LEAST_ROOM", 1 << 16)
    found = pcdm_ooc.predict(run, problem, memory="1M", quiet=True)
    odds = np.exp(A @ model.x.toarray().T + model.intercept)
    np.testing.assert_allclose(found["probabilities"], odds / odds.sum(axis=1, keepdims=True))
    assert len(slabs) > 5


def test_slabs_of_new_rows_have_the_training_means_in_their_gaps(tmp_path, monkeypatch):
    rng, reading = np.random.default_rng(0), {"target": "y", "missing": "mean", "quiet": True}
    for name, mean in ("old", 0), ("new", 5):
        A = rng.normal(mean, size=(20_000, 2))
        b, A[rng.random(A.shape) < 0.2] = A @ [1, -2], np.nan
        file = tmp_path / f"{name}.csv"
        np.savetxt(file, np.c_[A, b], delimiter=",", header="p,q,y", comments="")
        problem = pcdm_ooc.import_file(file, tmp_path / name, **reading)
    pcdm_ooc.solve(tmp_path / "old", tmp_path / "run", lam=1, quiet=True)
    from_file = pcdm_ooc.predict(tmp_path / "run", file, quiet=True)["predictions"]
    monkeypatch.setattr(scoring, "LEAST_ROOM", 1 << 16)
    by_slab = pcdm_ooc.predict(tmp_path / "run", problem, memory="1M", quiet=True)["predictions"]
    np.testing.assert_allclose(by_slab, from_file, atol=1e-12)


@pytest.mark.parametrize("decimals", [1, 15])
def test_an_auc_from_bins_is_nearly_exact(decimals):
    rng = np.random.default_rng(0)
    scores, weights = rng.standard_cauchy(500_000).round(decimals), rng.random(500_000)
    labels = 1.0 * (scores + 3 * rng.normal(size=len(scores)) > 4)
    rows = Rows(len(scores)).replaced(targets=labels, weights=weights)
    scored, options = quality.ScoredRows.of(rows, scores), Options(loss="logistic")
    found = quality.measures(["auc"], options, scored, [0, 1], spare_bytes=0)["auc"].value
    assert found == pytest.approx(roc_auc_score(labels, scores, sample_weight=weights), abs=1e-6)


def test_info_and_the_start_of_a_run_tell_the_cost(pcdm, tmp_path):
    rng = np.random.default_rng(0)
    stored(tmp_path, rng.normal(size=(50_000, 4)), rng.integers(2, size=50_000))
    flags = "--loss", "logistic", "--lams", "9,3", "--folds", 2, "--memory", "300K"
    foretold = pcdm("info", "stored", *flags, "--json").json["forecast"]
    range_of_passes = "{} to {}".format(*foretold["passes"])
    assert foretold["scratch_bytes"] >= 50_000  # each row's fold
    assert range_of_passes in pcdm("info", "stored", *flags).out
    run = pcdm("path", "stored", "--out", "run", *flags, "--json")
    assert f"expect {range_of_passes} passes" in run.err
    assert run.json["method"] == foretold["method"] == "slabs"
    assert pcdm("info", "stored", "--json").json["forecast"]["passes"] is None
    pcdm("info", "stored", "--loss", "cox").assert_refused("time and event")
    pcdm("info", "run", "--folds", 3).assert_refused("--folds", "not for a run")
    with pytest.raises(TypeError, match="fold"):
        pcdm_ooc.info("stored", fold=3)


@pytest.mark.parametrize("method", ["auto", "slabs"])
def test_equal_scores_tie_in_the_auc_of_a_fold(method):
    rng, folds = np.random.default_rng(0), np.arange(900) % 3
    A = 1.0 * (rng.random((900, 2)) < 0.3)
    b = A @ [2, 1] + rng.logistic(size=900) > 0.3
    options = {"loss": "logistic", "intercept": True, "measure": "auc", "method": method}
    problem = pcdm_ooc.Problem.from_arrays(A, b)
    path = pcdm_ooc.path(problem, lams=[900, 300, 1], fold_ids=folds, **options, quiet=True)
    ranked = np.mean([roc_auc_score(b[folds == k], A[folds == k] @ [2, 1]) for k in range(3)])
    found = [line["validation_auc"] for line in path.summary["path"]]
    assert found == pytest.approx([0.5, 0.5, ranked], abs=1e-12)
