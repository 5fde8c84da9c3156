"""Strata, entry times and survival curves, from a file to predictions."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pcdm_ooc
from hazards import partial_loss, patients, terms_of
from pcdm_ooc.estimators import CoxRegression
from support import ROOT

ROLES = {"target": "stop", "event": "died", "strata": "centre", "entry": "start"}
FLAGS = [word for name, column in ROLES.items() for word in (f"--{name}", column)]
TIMES = [-1, 2.5, 7, 99]


def facts_of(data, ties="efron"):
    return *(data[name].to_numpy() for name in ("stop", "died", "w", "centre", "start")), ties


def curves_of(data, scores, ties):
    hazards = np.zeros((len(data), len(TIMES)))
    for stratum, time, weight, factors, _ in terms_of(*facts_of(data, ties)):
        rises = np.outer(data.centre == stratum, np.array(TIMES) >= time)
        hazards += rises * weight / (factors @ np.exp(scores))
    return np.exp(-hazards * np.exp(scores)[:, None])


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_commands_and_the_estimator_give_the_curves_of_the_terms(pcdm, ties):
    data = patients().assign(o=lambda frame: frame.pop("c") / 3, id=np.arange(150))
    data.to_csv("all.csv", index=False)
    pcdm("import", "all.csv", "p", *FLAGS, "--sample-weights", "w", "--offset", "o", "--drop", "id")
    assert (
        pcdm(
            "solve",
            "p",
            "--out",
            "run",
            "--loss",
            "cox",
            "--ties",
            ties,
            "--lam",
            2,
            "--tol",
            1e-12,
        ).code
        == 0
    )
    shutil.rmtree("p")
    data[["centre", "id", "b", "o", "a"]].to_parquet("new.parquet")
    assert (
        pcdm(
            "predict",
            "run",
            "new.parquet",
            "--times=-1,2.5,7,99",
            "--carry",
            "id",
            "--out",
            "s.csv",
        ).code
        == 0
    )
    found, X = pd.read_csv("s.csv"), data[["a", "b"]]
    assert list(found) == ["id", "prediction", *(f"survival_{time}" for time in TIMES)]
    wanted = curves_of(data, found.prediction.to_numpy(), ties)
    assert found.iloc[:, 2:].to_numpy() == pytest.approx(wanted, abs=1e-12)
    model, rows = (
        CoxRegression(2 / data.w.sum(), l1_ratio=1, ties=ties, tol=1e-12),
        {"strata": data.centre, "offset": data.o},
    )
    model = pickle.loads(
        pickle.dumps(model.fit(X, y := data[["start", "stop", "died"]], data.w, **rows))
    )
    assert model.predict_survival(X, TIMES, **rows) == pytest.approx(wanted, abs=1e-5)
    measured = pcdm_ooc.predict("run", "all.csv")
    assert model.score(X, y, data.w, **rows) == pytest.approx(measured["concordance"])
    loss = partial_loss(found.prediction.to_numpy(), *facts_of(data, ties))
    assert measured["deviance"] == pytest.approx(2 * loss / (data.w @ data.died))


def test_every_route_keeps_the_strata_and_the_entries(tmp_path):
    data = patients().drop(columns="w")
    arrays = pcdm_ooc.Problem.from_arrays(
        data[[*"abc"]], data.stop, data.died, data.centre, data.start
    )
    framed = pcdm_ooc.Problem.from_frame(data, **ROLES)
    pcdm_ooc.export_file(framed, tmp_path / "a.npz")
    routes = [arrays, framed, pickle.loads(pickle.dumps(arrays))]
    routes.append(pcdm_ooc.import_file(tmp_path / "a.npz", tmp_path / "p"))
    assert '"format_version": 3' in (tmp_path / "p/problem.json").read_text()
    for problem in routes:
        result = pcdm_ooc.solve(problem, loss="cox", lam=1, tol=1e-10)
        loss = partial_loss(
            data[[*"abc"]].to_numpy() @ (x := result.x.toarray()), *facts_of(data.assign(w=1.0))
        )
        assert result.objective == pytest.approx(loss + np.abs(x).sum())
    model = CoxRegression().fit(framed)
    by_arrays = model.predict_survival(data[[*"abc"]], TIMES, strata=data.centre)
    assert model.predict_survival(framed, TIMES) == pytest.approx(by_arrays)


def test_a_folds_deviance_is_what_its_rows_add_even_where_means_fill_gaps():
    data, folds = patients().assign(w=1.0), np.arange(150) % 2
    data.loc[::7, "a"] = np.nan
    problem = pcdm_ooc.Problem.from_frame(data, **ROLES, missing="mean", drop="w")
    found = pcdm_ooc.path(problem, loss="cox", lams=[2], fold_ids=folds, tol=1e-12).summary["path"]
    added = 0.0
    for train in (data.assign(w=1.0 * (folds != fold)) for fold in (0, 1)):
        X = data[[*"abc"]].fillna(data.a[train.w > 0].mean())
        model = CoxRegression(2 / 150, l1_ratio=1, tol=1e-12)
        scores = model.fit(X, data[["start", "stop", "died"]], train.w, strata=data.centre).predict(
            X
        )
        added += partial_loss(scores, *facts_of(data)) - partial_loss(scores, *facts_of(train))
    assert found[0]["validation_deviance"] == pytest.approx(2 * added / data.died.sum(), rel=1e-5)


def episodes():
    people = patients(300).assign(patient_id=np.arange(300), start=0).drop(columns="w")
    long = people[people.stop > 3]
    parts = [long.assign(stop=3, died=0), long.assign(start=3, c=long.c + 1)]
    return pd.concat([people.drop(long.index), *parts], ignore_index=True)


def test_a_persons_rows_stay_in_one_fold(tmp_path):
    result = pcdm_ooc.fit(episodes(), tmp_path / "model", **ROLES)
    assert "'patient_id' names the people" in str(result.summary["choices"])
    assert result.x.shape == (3,) and result.summary["held_out"]["concordance"]["model"] > 0.65
    new = pcdm_ooc.predict(tmp_path / "model", episodes()[["centre", *"abc"]], times=[1, 5])
    assert (np.diff(new["survival"]) < 0).all()
    with pytest.raises(pcdm_ooc.InputError, match=r"\(start, stop\] rows of the same people"):
        pcdm_ooc.fit(episodes(), tmp_path / "parted", drop="patient_id", **ROLES)


def test_several_columns_make_the_strata():
    data = patients().assign(sex=np.arange(150) % 2).drop(columns="w")
    joined = data.assign(centre=data.centre + data.pop("sex").astype(str))
    crossed = pcdm_ooc.Problem.from_frame(
        data.assign(sex=np.arange(150) % 2), **ROLES | {"strata": "centre,sex"}
    )
    problems = crossed, pcdm_ooc.Problem.from_frame(joined, **ROLES)
    first, second = (pcdm_ooc.solve(each, loss="cox", lam=1) for each in problems)
    assert first.objective == pytest.approx(second.objective)


@pytest.mark.parametrize(
    ("cells", "flags", "message"),
    [
        ({"start": 99}, [], "row 6 enters at 99, which is not before its time"),
        ({"start": 99}, ["--missing", "drop-rows"], "row 6 enters at 99"),
        ({"start": 3, "stop": 3}, [], "row 6 enters at 3"),
        ({"centre": ""}, [], "line 7"),
        ({}, ["--entry", "centre"], "--entry needs numbers"),
        ({}, ["--strata", "nowhere"], "--strata names 'nowhere'"),
        ({}, ["--format-version", 2], "cannot hold strata"),
    ],
)
def test_bad_rows_are_named(pcdm, cells, flags, message):
    data = patients()
    data.loc[5, [*cells]] = [*cells.values()]
    data.loc[1, "a"] = np.nan if "drop-rows" in flags else 0.0
    data.to_csv("bad.csv", index=False)
    pcdm("import", "bad.csv", "p", *FLAGS, *flags).assert_refused(message)
    assert not Path("p").exists()


def test_curves_are_refused_where_there_is_no_baseline(pcdm):
    (data := patients()).to_csv("all.csv", index=False)
    pcdm("import", "all.csv", "q", "--target", "stop", "--strata", "centre").assert_refused(
        "--event"
    )
    pcdm("import", "all.csv", "p", *FLAGS)
    pcdm("path", "p", "--out", "run", "--loss", "cox", "--lams", "9,1")
    data.drop(columns="centre").to_csv("plain.csv", index=False)
    data.assign(centre=data.centre.where(data.index != 4, "York")).to_csv("york.csv", index=False)
    for file, flags, message in [
        ("plain.csv", [], "has strata by 'centre'"),
        ("york.csv", [], "the stratum of row 5"),
        ("all.csv", ["--lam", 9], "chosen lambda alone"),
        ("all.csv", ["--times", "soon"], "as in 1,5,10"),
    ]:
        pcdm("predict", "run", file, "--out", "s.csv", "--times", 1, *flags).assert_refused(message)
    assert not Path("s.csv").exists()


def test_a_run_of_the_last_release_keeps_breslows_rule(tmp_path):
    sample = shutil.copytree(ROOT / "tests/samples/v2", tmp_path / "sample")
    job = sample / "survival", sample / "cox"
    with pytest.raises(pcdm_ooc.InputError, match=r"ties.*breslow"):
        pcdm_ooc.solve(*job, loss="cox", lam=0.5, ties="efron")
    result = pcdm_ooc.solve(*job, loss="cox", lam=0.5, tol=1e-9)
    anew = pcdm_ooc.solve(job[0], loss="cox", lam=0.5, ties="breslow")
    assert result.summary["options"]["ties"] == "breslow"
    assert result.objective == pytest.approx(anew.objective, rel=1e-6)
    assert pcdm_ooc.predict(job[1], job[0], times=1)["survival"].max() <= 1
