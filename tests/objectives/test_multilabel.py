"""Several yes-or-no targets: their files, their fit, and their predictions."""

from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import dump_svmlight_file, make_multilabel_classification
from sklearn.linear_model import LogisticRegression

import pcdm_ooc
from oracle import least_value, value_at
from pcdm_ooc import Problem, fit, import_file, predict

A, B = make_multilabel_classification(240, 9, n_classes=4, random_state=0)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("method", ["auto", "shrinking", "blockwise"])
@pytest.mark.parametrize("penalty", ["l1", "l2", "group", "none"])
@pytest.mark.parametrize("extras", [False, True])
def test_the_objective_is_the_least(penalty, method, extras):
    rng, model = np.random.default_rng(0), {"loss": "multilabel", "penalty": penalty}
    model |= {} if penalty == "none" else {"lam": 8}
    if extras:
        model |= {
            "intercept": True,
            "sample_weights": rng.integers(0, 3, 240),
            "offset": rng.normal(size=240),
        }
    result = pcdm_ooc.solve(Problem.from_arrays(A, B), method=method, quiet=True, **model)
    value = value_at(A, B, result.x.toarray().T, result.intercept, **model)
    assert result.status == "converged" and result.objective == pytest.approx(value)
    assert -1e-6 <= value - least_value(A, B, **model) <= result.duality_gap + 1e-6


def test_a_libsvm_file_gives_scikit_learns_models_and_predictions():
    assert not B.any(axis=1).all()
    dump_svmlight_file(A, B, "train.svm", multilabel=True, zero_based=False)
    problem = import_file("train.svm", "p", quiet=True)
    assert problem.read_targets().tolist() == B.tolist()
    pcdm_ooc.solve(
        problem, "run", loss="logistic", penalty="l2", lam=2, intercept=True, tol=1e-13, quiet=True
    )
    peers = (LogisticRegression(C=0.5, solver="newton-cholesky", tol=1e-12).fit(A, b) for b in B.T)
    wanted = np.column_stack([peer.predict_proba(A)[:, 1] for peer in peers])
    found = predict("run", "train.svm", quiet=True)
    assert found["probabilities"] == pytest.approx(wanted, abs=1e-6)
    assert found["predictions"].tolist() == (wanted > 0.5).tolist()
    assert found["errors"] == ((wanted > 0.5) != B).sum()
    Path("new.svm").write_text("2 1:1\n7 2:1\n")
    assert import_file("new.svm", "q", like="p", quiet=True).read_targets().tolist() == [
        [0, 0, 1, 0],
        [0] * 4,
    ]


def test_the_first_list_may_come_late_in_a_long_file():
    Path("t.svm").write_text("5 1:1 2:0.25\n" * 400_000 + "3,5 2:1\n 1:1\n")
    found = import_file("t.svm", "p", quiet=True).read_targets()
    assert found[-3:].tolist() == [[0, 1], [1, 1], [0, 0]] and found.sum() == 400_002


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,05 1:1\n", ["line 1", "Decimals take a point"]),
        ("1,2 1:1\n0.5 1:1\n", ["line 1", "whole numbers"]),
        ("1,2 1:1\n3 1:x\n", ["line 2", "'1:x'"]),
        ("1 1:1\n1:2\n", ["line 2", "not with a label"]),
    ],
)
def test_other_labels_are_refused(pcdm, text, words):
    Path("t.svm").write_text(text)
    pcdm("import", "t.svm", "p").assert_refused(*words)


@pytest.mark.parametrize("file", ["t.csv", "t.parquet"])
def test_fit_takes_words_for_yes_and_no_and_a_label_that_a_fold_never_sees(file):
    table = (
        pd.DataFrame(A)
        .add_prefix("x")
        .assign(a=np.where(B[:, 0], "Yes", "No"), b=np.where(B[:, 1], "yes", "no"))
    )
    table = table.assign(rare=["yes"] + ["no"] * 239)
    table.loc[5, "b"] = None
    table.to_csv(file, index=False) if file == "t.csv" else table.to_parquet(file)
    result = fit(file, "m", target="a,b,rare", n_lams=5, min_ratio=0.01, quiet=True)
    measured = result.summary["held_out"]["deviance"]
    assert result.status == "converged" and measured["model"] < 0.9 * measured["no_features"]
    assert result.summary["rows"] == 239 and "Calibration" in Path("m/report.html").read_text()
    predict("m", file, "out.parquet", quiet=True)
    pcdm_ooc.export_file("m", "m.sql")
    wanted = pd.read_parquet("out.parquet")
    found = duckdb.connect().register("data", table).execute(Path("m.sql").read_text()).df()
    assert list(found) == list(wanted) and list(found)[2:4] == ["prediction_rare", "probability_a"]
    assert found.to_numpy() == pytest.approx(wanted.to_numpy(), abs=1e-9)
