"""`pcdm fit`, from a raw table to predictions: its choices, its folder, and going on."""

import json
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import pcdm_ooc
from customers import CITY, INCOME, customers, with_target
from pcdm_ooc import InputError, fit, predict
from support import PCDM, contents, write_text_classes

SHORT = "--n-lams", 3, "--min-ratio", 0.01, "--folds", 2
QUICK = {"n_lams": 2, "min_ratio": 0.1, "report": False, "quiet": True}
FINISHED = {"checkpoint.h5", "checkpoint.previous.h5", "log.csv", "result.json", "solution.h5"}
FINISHED |= {"path.csv", "path.h5", "path.png", "report.html"}


@pytest.fixture(autouse=True)
def sales(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = with_target(customers(600), "bought")
    table.loc[::50, "bought"] = None
    table.to_csv("sales.csv", index=False)
    return table


def encoding_of(run):
    pcdm_ooc.export_file(run, "model.json", force=True)
    return json.loads(Path("model.json").read_text())["recipe"]["encoding"]


def test_one_command_gives_a_model_that_needs_no_training_data(pcdm, sales):
    printed = pcdm("fit", "sales.csv", "--target", "bought", "--out", "model").out
    for words in (
        "'id' is left out as an identifier, since nearly every row has another value  "
        "[--categorical id or --numeric id]",
        "taken as dates: 'seen'",
        "the loss is logistic, since the targets are 2 classes  [--loss NAME]",
        *(
            "[--no-intercept]",
            "[--no-standardize]",
            "[--missing ",
            "[--folds K",
            "[--penalty NAME]",
        ),
        "rows left out       12",
        "model/report.html",
    ):
        assert words in printed
    assert set(os.listdir("model")) == FINISHED
    os.remove("sales.csv")
    shutil.move("model", "elsewhere")
    assert pcdm("info", "elsewhere", "--json").json["status"] == "converged"
    assert pcdm("export", "elsewhere", "x.csv").code == pcdm("resume", "elsewhere").code == 0
    pcdm("resume", "elsewhere", "--tol", 1e-9).assert_refused("give `pcdm fit` again")

    test, train = with_target(customers(4000, seed=1), "bought"), sales.dropna(subset="bought")
    ours = predict("elsewhere", test, quiet=True)["probabilities"]
    train, test = (
        t.assign(day=t["seen"].dt.day_of_week, t=(t["seen"] - pd.Timestamp(0)).dt.days)
        for t in (train, test)
    )
    encoder = make_column_transformer(
        (make_pipeline(SimpleImputer(), StandardScaler()), ["age", INCOME, "years", "t"]),
        (OneHotEncoder(handle_unknown="ignore"), [CITY, "kind", "owns", "day"]),
    )
    model = LogisticRegressionCV(scoring="neg_log_loss", l1_ratios=[0], use_legacy_attributes=False)
    theirs = make_pipeline(encoder, model).fit(train, train["bought"]).predict_proba(test)
    assert log_loss(test["bought"], ours) < 1.03 * log_loss(test["bought"], theirs)


def test_it_is_an_import_and_a_path_with_the_flags_that_it_prints(pcdm):
    ours = pcdm("fit", "sales.csv", "--target", "bought", "--out", "model", "--json").json
    flags = "--drop id --dates seen --categorical auto --missing mean --missing-targets drop-rows"
    assert pcdm("import", "sales.csv", "p", "--target", "bought", *flags.split()).code == 0
    flags = "--loss logistic --intercept --standardize --folds 5 --json"
    theirs = pcdm("path", "p", "--out", "run", *flags.split()).json
    assert (ours["lam"], ours["objective"]) == pytest.approx((theirs["lam"], theirs["objective"]))
    assert not Path("run/report.html").exists()


@pytest.mark.parametrize(
    ("values", "flags", "loss"),
    [
        ([0.5, 1.5, 4], {}, "square"),
        ([3, 4, 5, 6], {}, "square"),
        ([0, 40, 75], {}, "square"),
        ([-1, 0, 1], {}, "square"),
        ([0, 1, 2, 7], {}, "poisson"),
        ([0, 1], {"exposure": "e"}, "poisson"),
        ([0, 50.5, 900], {"exposure": "e"}, "poisson"),
        ([2.5, 7], {}, "logistic"),
        ([True, False], {}, "logistic"),
        (["a", "b"], {}, "logistic"),
        (["a", "b", "c"], {}, "multinomial"),
        ([1, 2, 3], {"event": "seen"}, "cox"),
        ([0, 1], {"target": "y,seen"}, "multilabel"),
        ([0, 1.5], {"target": "y,seen"}, "square"),
        ([0, 1, 2], {"loss": "multinomial"}, "multinomial"),
        (["a", "b"], {"loss": "hinge", "n_lams": None, "min_ratio": None}, "hinge"),
    ],
)
def test_the_loss_follows_the_target(values, flags, loss):
    rng = np.random.default_rng(0)
    table = {"x": rng.normal(size=60), "e": rng.uniform(1, 2, 60), "seen": rng.integers(0, 2, 60)}
    result = fit(
        pd.DataFrame(table | {"y": rng.choice(values, 60)}), "m", **{"target": "y"} | QUICK | flags
    )
    assert (result.status, result.summary["options"]["loss"]) == ("converged", loss)


@pytest.mark.parametrize("file", ["t.csv", "t.parquet"])
def test_each_kind_of_column_is_told_by_its_values(file):
    rng, k = np.random.default_rng(0), np.arange(400)
    table = pd.DataFrame(
        {
            "row": k + 1,
            "OrderId": rng.permutation(400) * 7,
            "email": [f"p{n}@example.org" for n in k],
            "store_id": rng.integers(100, 105, 400),
            "zip": rng.choice(["00501", "10001", "94103"], 400),
            "rooms": rng.choice(["1", "2", "3", "4+"], 400),
            "late": [None] * 300 + ["a", "b"] * 50,
            "ymd": rng.choice([20240105, 20240230 - 2, 20231231], 400),
            "day": rng.choice(["13 Mar 2024", "2 Apr 2024"], 400),
            "price": rng.permutation(400) * 1000,
            "paid": rng.integers(0, 3, 400),
            "y": rng.normal(size=400),
        }
    )
    table.to_csv(file, index=False) if file == "t.csv" else table.to_parquet(file)
    fit(file, "m", target="y", **QUICK)
    found = encoding_of("m")
    assert found["numbers"] == ["price", "paid", "ymd.trend", "day.trend"]
    assert [name for name in found["levels"] if "." not in name] == [
        "store_id",
        "zip",
        "rooms",
        "late",
    ]
    fit(
        file,
        "n",
        target="y",
        numeric="row,store_id",
        categorical="paid,email",
        drop="late",
        **QUICK,
    )
    found = encoding_of("n")
    assert found["numbers"][:2] == ["row", "store_id"] and {"paid", "email"} < {*found["levels"]}


@pytest.mark.parametrize(
    ("cell", "words"),
    [
        (lambda k: f"${k}.50", ["'x' holds amounts with a unit", "'$0.50'"]),
        (lambda k: "unknown" if k % 9 == 8 else k / 7, ["line 10, column 'x'", "'unknown'"]),
        (lambda k: f"0{k % 9 + 1}/02/2024", ["could be read in two ways", "--date-format"]),
    ],
)
def test_an_ambiguous_column_is_refused_and_nothing_is_left(pcdm, cell, words):
    Path("t.csv").write_text("x,y\n" + "".join(f"{cell(k)},{k % 5}\n" for k in range(60)))
    pcdm("fit", "t.csv", "--target", "y", "--out", "m").assert_refused(*words)
    assert not Path("m").exists()


def test_bad_usage_is_named_and_no_file_is_lost(pcdm):
    words = "fit", "sales.csv", "--out", "m"
    pcdm(*words).assert_refused("give --target", "'bought'")
    pcdm(*words, "--target", "sold").assert_refused("'sold'")
    pcdm(*words, "--target", "bought", "--fold-ids", "shop").assert_refused(
        "--fold-ids names 'shop'"
    )
    pcdm(*words, "--target", "bought", "--loss", "poisson").assert_refused("the targets are words")
    pcdm(*words, "--target", "bought", "--tol", "x").assert_refused("--tol")
    with pytest.raises(TypeError, match="'lamda'"):
        fit("sales.csv", "m", target="bought", lamda=1)
    assert not Path("m").exists()
    os.mkdir("m")
    Path("m/report.html").write_text("mine")
    pcdm(*words, "--target", "bought").assert_refused("report.html exists")
    assert contents("m") == {"report.html": b"mine"}


def test_the_same_command_goes_on_without_importing_again(pcdm, sales):
    words = "fit", "sales.csv", "--target", "bought", *SHORT, "--json", "--out"
    whole = pcdm(*words, "whole").json
    assert pcdm(*words, "m", "--max-epochs", 3).code == 3
    [stored] = Path("m").glob("_training-*/problem/data.npy")
    written = stored.stat().st_mtime_ns
    assert pcdm(*words, "m", "--max-epochs", 4).code == 3 and stored.stat().st_mtime_ns == written

    sales[:-1].to_csv("other.csv", index=False)
    pcdm("fit", "other.csv", *words[2:], "m").assert_refused("a different problem")
    pcdm(*words, "m", "--no-intercept").assert_refused("another objective")
    assert list(Path("m").glob("_training-*/problem/data.npy")) == [stored]
    shutil.copytree("m", "copy")

    for run, command in ("m", [*words, "m"]), ("copy", ["resume", "copy", "--json"]):
        for _ in range(2):
            found = pcdm(*command).json
            assert found["objective"] == pytest.approx(whole["objective"], rel=1e-6)
            assert set(os.listdir(run)) == FINISHED
    assert pcdm(*words, "m", "--tol", 1e-11).json["duality_gap"] < 1e-11 * whole["objective"]


@pytest.mark.slow
@pytest.mark.parametrize("when", ["_training-*", "checkpoint.h5"])
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_it_finishes_after_a_signal_while_importing_or_solving(when, number):
    with_target(customers(60_000), "spent").to_parquet("big.parquet")
    words = [*PCDM, "fit", "big.parquet", "--target", "spent", "--out", "m", "--json"]
    with subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while not list(Path("m").glob(when)) and process.poll() is None:
            time.sleep(0.002)
        process.send_signal(number)
    assert process.returncode == (-number if number == signal.SIGKILL else 128 + number)
    assert json.loads(subprocess.check_output(words))["status"] == "converged"
    assert set(os.listdir("m")) == FINISHED


def test_a_model_may_lie_in_the_folder_of_its_parts(pcdm, sales):
    os.mkdir("parts")
    shutil.move("sales.csv", "parts")
    for _ in range(2):
        assert (
            pcdm("fit", "parts", "--target", "bought", *SHORT, "--out", "parts/m", "--json").json[
                "rows"
            ]
            == 588
        )


def test_weights_folds_and_validation_may_be_files(pcdm, sales):
    words = "fit", "sales.csv", "--target", "bought", *SHORT[:4], "--json", "--drop", "years"
    np.save("w.npy", sales["years"])
    by_file = pcdm(*words, "--out", "a", "--sample-weights", "w.npy").json
    by_name = pcdm(*words[:-2], "--out", "b", "--sample-weights", "years").json
    assert by_file["objective"] == pytest.approx(by_name["objective"], rel=1e-6)
    np.save("f.npy", np.arange(600) % 3)
    assert pcdm(*words, "--out", "c", "--fold-ids", "f.npy").json["options"]["fold_ids"] == "f.npy"
    with_target(customers(300, seed=1), "bought").to_parquet("later.parquet")
    for _ in range(2):
        found = pcdm(*words, "--out", "d", "--validation", "later.parquet").json["held_out"]
        measured = predict("d", "later.parquet", quiet=True)
        assert found["auc"]["model"] == pytest.approx(measured["auc"])
        assert set(os.listdir("d")) == FINISHED


def test_other_formats_are_fitted_as_they_are(pcdm, tmp_path):
    write_text_classes(tmp_path)
    assert pcdm("fit", "train.svm", "--out", "m", *SHORT).code == 0
    assert predict("m", "test.svm", quiet=True)["accuracy"] > 0.6
    assert "feature " in Path("m/report.html").read_text()
    with pytest.raises(InputError, match="spline is for tables"):
        fit("train.svm", "n", spline="1")


@pytest.mark.parametrize("target", ["spent", "plan"])
def test_next_months_fit_starts_from_coefficients_of_the_same_names(target):
    old, new = (with_target(customers(800, seed), target).drop(columns="seen") for seed in (0, 1))
    new[CITY] = new[CITY].replace("O'Fallon", "Aachen")
    if target == "plan":
        new.loc[:80, target] = "a new plan"
    flags = {"target": target, "lams": [5], "report": False, "quiet": True}
    fit(old, "old", **flags)
    problem = pcdm_ooc.Problem.from_frame(
        new.iloc[:, ::-1], target, categorical=[CITY, "kind"], drop="id", missing="mean", quiet=True
    )
    model = {"loss": "square" if target == "spent" else "multinomial", "lam": 5, "intercept": True}
    pcdm_ooc.solve(problem, "start", init="old", max_epochs=0, quiet=True, **model)
    tables = []
    for run in "old", "start":
        pcdm_ooc.export_file(run, f"{run}.csv")
        table = pd.read_csv(f"{run}.csv").dropna(subset="column").drop(columns="column")
        tables.append(table.set_index(list(table)[:-1])["coefficient"].to_dict())
    assert len(tables[1]) > 4
    assert tables[1] == {key: value for key, value in tables[0].items() if "Fallon" not in str(key)}
    warm, cold = fit(new, "warm", init="old", **flags), fit(new, "cold", **flags)
    assert warm.objective == pytest.approx(cold.objective, rel=2e-6)


def test_a_label_that_only_one_row_has_is_named(tmp_path):
    table = pd.DataFrame({"x": np.arange(41) % 7, "y": ["ill", "well"] * 20 + ["ill."]})
    result = pcdm_ooc.fit(table, tmp_path, target="y", lams=[1], report=False, quiet=True)
    assert "3 classes, though only one row has 'ill.'" in str(result.summary["choices"])
