"""Several targets, events, offsets and bounds, from files to predictions, through the command."""

import csv
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pcdm_ooc
from families import family_data
from pcdm_ooc import Problem
from pcdm_ooc.storage.manifest import DATA, INDICES, INDPTR
from support import flip

A, Y, _ = family_data("targets", density=1)
X = pd.DataFrame(A.toarray(), columns=[*"qrstuvwx"])
TIMES, EVENT = family_data("cox", density=1)[1], family_data("cox", density=1)[2]["event"]


def table_of(name):
    with open(name) as file:
        return list(csv.DictReader(file))


def held(problem):
    arrays = sorted((k, v) for k, v in problem.arrays.items() if k not in (DATA, INDICES, INDPTR))
    matrix = problem.columns.to_scipy(problem.rows)
    cells = matrix.toarray() if hasattr(matrix, "toarray") else matrix
    return [cells.tolist(), *(np.asarray(array.mapped).tolist() for _, array in arrays)]


def test_several_targets_come_from_columns_arrays_or_a_matrix(pcdm):
    X.assign(b=Y[:, 1], a=Y[:, 0], c=Y[:, 2]).to_csv("all.csv", index=False)
    np.savez("named.npz", X=X, a=Y[:, 0], b=Y[:, 1], c=Y[:, 2])
    np.savez("both.npz", X=X, Y=Y)
    np.save("X.npy", X), np.save("Y.npy", np.asfortranarray(Y))
    pcdm_ooc.export_file(problem := Problem.from_arrays(A, Y), "ours.npz")
    ways = [("all.csv", "a, b,c"), ("named.npz", "a,b,c"), ("both.npz", "Y"), ("X.npy", "Y.npy")]
    for place, words in enumerate(
        [*([file, "--target", target] for file, target in ways), ["ours.npz"]]
    ):
        assert pcdm("import", words[0], f"p{place}", *words[1:], "--json").json["targets"] == 3
        assert held(Problem.open(f"p{place}")) == held(problem)
    assert pickle.loads(pickle.dumps(problem)).identity == problem.identity
    assert problem.identity != Problem.from_arrays(A, Y[:, :2]).identity
    pcdm("import", "all.csv", "q", "--target", "a,d").assert_refused("'d'")
    pcdm("import", "all.csv", "q", "--target", "a,a").assert_refused("twice")
    pcdm("export", "p0", "p.svm").assert_refused("several targets", ".npz")
    flip(Path("p0/more_targets.npy"), -3)
    pcdm("verify", "p0").assert_refused("more_targets.npy", "damaged")
    pcdm("solve", "p0", "--out", "run", "--lam", 1).assert_refused("damaged")


def test_several_targets_keep_their_names_to_the_end(pcdm):
    X.assign(**{"=a": Y[:, 0], "b": Y[:, 1]}).to_csv("all.csv", index=False)
    pcdm("import", "all.csv", "p", "--target", "=a,b")
    assert (
        pcdm("path", "p", "--out", "run", "--penalty", "group", "--intercept", "--folds", 3).code
        == 0
    )
    result = pcdm_ooc.resume("run")
    expected = X.to_numpy() @ result.x.toarray().T + result.intercept
    for _ in range(2):  # its own predictions may be replaced
        report = pcdm("predict", "run", "all.csv", "--out", "out.csv", "--json").json
    assert pd.read_csv("out.csv")[["prediction_=a", "prediction_b"]].to_numpy() == pytest.approx(
        expected
    )
    assert report["mean_squared_error"] == pytest.approx(((expected - Y[:, :2]) ** 2).sum() / 60)
    pcdm("export", "run", "x.csv")
    assert {row["target"] for row in table_of("x.csv")} == {"'=a", "b"}
    pcdm("predict", "run", "all.csv", "--target", "b").assert_refused("1 targets, but 2")


def test_events_come_from_a_column_an_array_or_a_file(pcdm):
    X.assign(status=EVENT, time=TIMES).to_csv("all.csv", index=False)
    X.assign(time=TIMES).to_csv("times.csv", index=False)
    np.savez("all.npz", X=X, time=TIMES, status=EVENT)
    pd.Series(1 * EVENT, name="dead").to_csv("status.txt", index=False)
    ways = [("all.csv", "status"), ("all.npz", "status"), ("times.csv", "status.txt")]
    for place, (file, event) in enumerate(ways):
        assert pcdm("import", file, f"p{place}", "--target", "time", "--event", event).code == 0
        assert held(Problem.open(f"p{place}")) == held(Problem.from_arrays(A, TIMES, EVENT))
    assert pcdm("solve", "p0", "--out", "run", "--loss", "cox", "--lam", 1).code == 0
    from_file, stored = (pcdm("predict", "run", data, "--json").json for data in ("all.csv", "p0"))
    assert from_file == pytest.approx(stored) and stored["concordance"] > 0.6 < stored["deviance"]
    pcdm("predict", "run", "times.csv").assert_refused("--event")
    pcdm("import", "all.csv", "q", "--event", "status").assert_refused("--target")
    pcdm("import", "all.csv", "q", "--target", "time", "--event", "x").assert_refused("must be 1")
    pcdm("import", "all.csv", "q", "--target", "time", "--event", "gone").assert_refused(
        "not a file"
    )
    Path("status.txt").write_text("1\n0\n1\n")
    pcdm("import", "times.csv", "q", "--target", "time", "--event", "status.txt").assert_refused(
        "3 events"
    )
    assert not Path("q").exists()


def test_multinomial_predictions_are_the_softmax_in_the_users_words(pcdm):
    X.assign(y=np.array(["low", "mid", "top"])[Y.argmax(axis=1)]).to_csv("all.csv", index=False)
    pcdm("import", "all.csv", "p", "--target", "y")
    assert (
        pcdm("solve", "p", "--out", "run", "--loss", "multinomial", "--lam", 1, "--intercept").code
        == 0
    )
    result, report = pcdm_ooc.resume("run"), pcdm_ooc.predict("run", "all.csv")
    expected = special.softmax(X.to_numpy() @ result.x.toarray().T + result.intercept, axis=1)
    assert report["probabilities"] == pytest.approx(expected)
    assert report["deviance"] == pytest.approx(
        -2 * np.log(expected[range(60), Y.argmax(axis=1)]).mean()
    )
    pcdm("export", "run", "x.csv")
    assert {row["class"] for row in table_of("x.csv")} == {"low", "mid", "top"} == {*result.classes}


def test_offsets_and_bounds_come_from_files_and_stay_with_the_run(pcdm):
    counts, offset = family_data("poisson", density=1)[1], np.linspace(-1, 1, 60)
    X.assign(y=counts).to_csv("all.csv", index=False)
    np.savetxt("offset.txt", offset)
    Path("lower.txt").write_text("lower\n0\n-Inf\n-inf\n0\n0\n-0.01\n0\n-Inf\n")
    pcdm("import", "all.csv", "p", "--target", "y")
    words = "solve", "p", "--out", "run", "--loss", "poisson", "--lam", 1, "--lower", "lower.txt"
    assert pcdm(*words, "--offset", "offset.txt", "--max-epochs", 1).code != 2
    pcdm(*words).assert_refused("other --offset")
    lower = np.loadtxt("lower.txt", skiprows=1)
    Path("lower.txt").unlink()
    result = pcdm_ooc.resume("run", tol=1e-10)
    expected = pcdm_ooc.solve("p", loss="poisson", lam=1, lower=lower, offset=offset, tol=1e-10)
    assert (
        result.objective == pytest.approx(expected.objective)
        and (result.x.toarray() >= lower).all()
    )
    pcdm("predict", "run", "all.csv").assert_refused("--offset")
    assert pcdm("predict", "run", "p", "--offset", "offset.txt", "--out", "out.csv").code == 0
    means = np.exp(X.to_numpy() @ result.x.toarray() + offset)
    assert pd.read_csv("out.csv")["prediction"].to_numpy() == pytest.approx(means)
