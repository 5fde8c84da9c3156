"""The SQL and the JSON of a model give what `predict` does."""

import json
import re
import sqlite3

import duckdb
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, softmax

import pcdm_ooc
from customers import CITY, INCOME, customers, with_target
from pcdm_ooc import InputError, export_file, fit, predict
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.results.sql.inputs import Inputs
from pcdm_ooc.results.sql.query import Query
from pcdm_ooc.results.terms import Input
from support import ROOT

TERMS = {
    "spline": "age",
    "cross": [f"{CITY}:kind", f"{INCOME}:kind", f"age:{INCOME}", "seen.weekday:kind"],
}
SHORT = {"n_lams": 3, "min_ratio": 0.001, "folds": 2, "quiet": True, "report": False}
MODELS = {
    "square": ("spent", {}),
    "logistic": ("bought", {}),
    "multinomial": ("plan", {}),
    "against the rest": ("plan", {"loss": "logistic"}),
    "poisson": ("claims", {"exposure": "years"}),
    "offset": ("spent", {"offset": "years", "missing": "zero"}),
    "dropped rows": ("bought", {"missing": "drop-rows", "drop": "seen.hour"}),
    "margins": ("plan", {"loss": "squared-hinge"}),
}


def by_duckdb(sql, data):
    return duckdb.connect().register("data", data).execute(sql).df()


def by_sqlite(sql, data):
    with sqlite3.connect(":memory:") as database:
        data.to_sql("data", database, index=False)
        return pd.read_sql(sql, database)


def assert_same(found, wanted):
    assert list(found) == list(wanted)
    for name in wanted:
        assert found[name].isna().tolist() == wanted[name].isna().tolist()
        values, expected = (table[name].dropna().tolist() for table in (found, wanted))
        is_number = wanted[name].dtype.kind in "fi"
        assert values == (pytest.approx(expected, rel=1e-9, abs=1e-9) if is_number else expected)


def new_rows(target):
    table = with_target(customers(300, seed=1), target)
    table.loc[:9, CITY] = "Nowhere"
    table.loc[10:13, "age"] = [-5, 200, 18, 90]
    return table


@pytest.fixture(scope="module", params=MODELS)
def exported(request, tmp_path_factory):
    """A folder with a model and its files, some new rows, and their predictions."""
    folder, (target, flags) = tmp_path_factory.mktemp("model"), MODELS[request.param]
    train = with_target(customers(2500), target)
    train.to_csv(folder / "train.csv", index=False)
    fit(folder / "train.csv", folder / "model", target=target, **TERMS, **SHORT, **flags)
    export_file(folder / "model", folder / "model.sql", carry="id")
    export_file(folder / "model", folder / "model.json")
    predict(
        folder / "model", data := new_rows(target), folder / "out.parquet", carry="id", quiet=True
    )
    return folder, data, pd.read_parquet(folder / "out.parquet")


@pytest.mark.parametrize("engine", [by_duckdb, by_sqlite])
@pytest.mark.parametrize("as_text", [False, True])
def test_the_sql_gives_the_predictions(exported, engine, as_text):
    folder, data, wanted = exported
    if as_text:
        data.to_csv(folder / "new.csv", index=False, na_rep="NA")
        data = pd.read_csv(folder / "new.csv", dtype=str, keep_default_na=False)
    sql = (folder / "model.sql").read_text()
    assert sql.startswith("SELECT")
    assert wanted["prediction"].nunique() > 1
    assert_same(engine(sql, data), wanted)


def test_the_manuals_few_lines_score_the_json(exported):
    folder, data, wanted = exported
    [code] = re.findall(r"```python\n(.*?)```", (ROOT / "docs/sharing.md").read_text(), re.DOTALL)
    exec(code, names := {})
    model = json.loads((folder / "model.json").read_text())
    kinds = [(len(t["numbers"]), len(t["categories"]), "knots" in t) for t in model["terms"]]
    assert {(1, 0, True), (0, 2, False), (1, 1, False)} <= {*kinds}
    scores, is_known = names["scores"](model, data), wanted["prediction"].notna().to_numpy()
    assert (~np.isnan(scores).any(axis=1)).tolist() == is_known.tolist()
    scores, wanted = scores[is_known], wanted[is_known]
    if not model["classes"]:
        found = np.exp(scores) if model["link"] == "log" else scores
        assert found[:, 0] == pytest.approx(wanted["prediction"].to_numpy(), rel=1e-9, abs=1e-9)
        return
    scores = np.hstack([-scores, scores]) if scores.shape[1] == 1 else scores
    assert (
        np.take(model["classes"], scores.argmax(axis=1)).tolist() == wanted["prediction"].tolist()
    )
    if model["link"] != "identity":
        found = softmax(scores if model["link"] == "softmax" else np.log(expit(scores)), axis=1)
        assert found == pytest.approx(wanted.iloc[:, 2:].to_numpy(), abs=1e-9)


def query_of(frame, tmp_path, **flags):
    fit(frame, tmp_path / "model", target="y", **SHORT | flags)
    export_file(tmp_path / "model", tmp_path / "model.sql")
    return (tmp_path / "model.sql").read_text()


@pytest.mark.parametrize("engine", [by_duckdb, by_sqlite])
def test_levels_match_whatever_type_holds_them(tmp_path, engine):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "code": rng.choice([1.0, 2.5, 30.0, 0.00001, np.nan], 400),
            "flag": rng.random(400) < 0.5,
            "day": pd.to_datetime(rng.choice(["2024-03-01 00:00", "2024-03-01 08:30"], 400)),
            "word": rng.choice(["NA", " padded ", "'); DROP TABLE data; --", "1.2.0", "1.2"], 400),
        }
    )
    y = sum(rng.normal(size=6)[pd.factorize(table[name])[0]] for name in table)
    sql = query_of(table.assign(y=y), tmp_path, categorical=list(table))
    wanted = predict(tmp_path / "model", table, quiet=True)["predictions"]
    assert wanted == pytest.approx(y, abs=0.2)
    assert engine(sql, table)["prediction"].to_numpy() == pytest.approx(wanted, abs=1e-9)


@pytest.mark.parametrize("engine", [by_duckdb, by_sqlite])
def test_many_columns_levels_and_classes_stay_within_the_engines_limits(tmp_path, engine):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(3000, 80))).add_prefix("x")
    table["shop"] = [f"s{k}" for k in rng.integers(0, 1200, 3000)]
    y = [f"class {k}" for k in table.iloc[:, :11].to_numpy().argmax(axis=1)]
    sql = query_of(
        table.assign(y=y), tmp_path, penalty="l2", lams=[300], n_lams=None, min_ratio=None
    )
    predict(tmp_path / "model", table[:50], tmp_path / "out.parquet", quiet=True)
    assert_same(engine(sql, table[:50]), pd.read_parquet(tmp_path / "out.parquet"))


def test_sql_never_guesses_at_a_word_among_numbers_or_an_absent_column(tmp_path):
    sql = query_of(pd.DataFrame({"x": np.arange(30) / 7, "y": np.arange(30) + 0.5}), tmp_path)
    for engine in by_duckdb, by_sqlite:
        found = engine(sql, pd.DataFrame({"x": ["1", "one", "1,5", ""]}))["prediction"]
        assert found.isna().tolist() == [False, True, True, False]
        with pytest.raises(Exception, match=r"\bx\b"):
            engine(sql, pd.DataFrame({"z": [1.0]}))


@given(
    st.lists(st.datetimes(pd.Timestamp("1700-01-02"), pd.Timestamp("2200-01-01")), min_size=1),
    st.sampled_from(["", "Z", "+01:00", "-0930", "+14"]),
)
def test_sql_reads_dates_as_pandas_does(instants, zone):
    edges = ["2000-02-29 23:30", "2100-03-01 00:00", "1900-02-28 23:59", "2023-12-31 23:00"]
    texts = [pd.Timestamp(instant).isoformat() + zone for instant in [*instants, *edges]]
    inputs, parts = Inputs(query := Query(), Recipe(cols=1)), ["trend", "month", "weekday", "hour"]
    sql = query.text([(inputs.number(Input("d", part)).value, part) for part in parts])
    times = pd.to_datetime(pd.Series(texts), utc=True, format="ISO8601").dt.as_unit("us")
    days = times.astype("int64") / 86_400e6
    wanted = np.column_stack([days, times.dt.month, times.dt.day_of_week + 1, times.dt.hour])
    for engine in by_duckdb, by_sqlite:
        assert engine(sql, pd.DataFrame({"d": texts})).to_numpy() == pytest.approx(wanted, abs=1e-9)


@pytest.mark.parametrize(
    ("change", "flags", "reason"),
    [
        ({}, {"hash": 8}, "hashed"),
        ({"X": np.arange(40) % 7 / 2}, {}, "cannot tell the column 'X' from 'x'"),
        ({"v": [[k % 3, 1.0] for k in range(40)]}, {}, "vectors"),
        ({}, {"offset": np.arange(40) / 40}, "offsets came from a file"),
        ({"w": ["a\0b", "c"] * 20}, {}, "no query may hold"),
    ],
)
def test_what_sql_cannot_express_is_refused_with_the_reason(tmp_path, change, flags, reason):
    table = pd.DataFrame({"x": np.sin(np.arange(40)), "w": ["a", "b"] * 20} | change)
    table["y"] = table["x"] + table.get("X", 0) + np.arange(40) % 2
    with pytest.raises(InputError, match=reason):
        query_of(table, tmp_path, **flags)
    assert not (tmp_path / "model.sql").exists()


def test_a_model_without_names_has_json_but_no_sql(tmp_path):
    problem = pcdm_ooc.Problem.from_arrays([[1, 0], [0, 2]], [3, 0.25])
    pcdm_ooc.solve(problem, tmp_path / "run", lam=1, quiet=True)
    with pytest.raises(InputError, match="no names"):
        export_file(tmp_path / "run", tmp_path / "model.sql")
    export_file(tmp_path / "run", tmp_path / "model.json")
    model = json.loads((tmp_path / "model.json").read_text())
    assert model["terms"] is None
    assert model["features"] == {"columns": [0], "names": [0], "coefficients": [[2.0]]}
