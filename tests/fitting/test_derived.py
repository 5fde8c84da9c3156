"""Crosses, splines, dates and exposures, beside what pandas and scikit-learn make."""

import os
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline
from sklearn.linear_model import PoissonRegressor
from sklearn.preprocessing import SplineTransformer

import pcdm_ooc
from customers import CITY, INCOME, customers, with_target
from pcdm_ooc import InputError, Problem, import_file
from pcdm_ooc.formats.derivations import crossed, uncrossed
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.storage.quantiles import EvenSample
from support import PCDM, load
from tables import names_in, stored_arrays

FLAGS = {
    "target": "claims",
    "categorical": "auto",
    "drop": "id",
    "missing": "mean",
    "spline": "age",
    "dates": "seen",
    "exposure": "years",
    "cross": [f"{CITY}:kind", f"kind:{INCOME}", f"age:{INCOME}"],
    "quiet": True,
}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def matrix_of(folder):
    return pd.DataFrame(load(folder)[0].toarray(), columns=names_in(folder))


def imported(table, folder="p", **flags):
    table.to_csv(f"{folder}.csv", index=False)
    return import_file(f"{folder}.csv", folder, **FLAGS | flags)


def test_each_column_is_what_other_libraries_make():
    problem = imported(table := with_target(customers(900), "claims"))
    found, known = matrix_of("p"), table["age"].notna()
    [knots] = [rule.knots for rule in Recipe.of(problem).known_encoding.derivations if rule.knots]
    assert knots == pytest.approx(table["age"].quantile(np.linspace(0, 1, 5)).tolist(), abs=0.3)
    padded = np.pad(knots, 3, "edge")
    basis = BSpline.design_matrix(table["age"][known], padded, 3).toarray()
    ours = found.filter(like="spline(age)").to_numpy()
    assert ours[known] == pytest.approx(basis) and "age" not in found
    assert ours[~known] == pytest.approx(np.tile(basis.mean(axis=0), ((~known).sum(), 1)))
    theirs = SplineTransformer(knots=np.array(knots)[:, None]).fit_transform(table[["age"]][known])
    assert ours[known] @ np.linalg.lstsq(ours[known], theirs)[0] == pytest.approx(theirs, abs=1e-9)

    def filled(values):
        return pytest.approx(values.fillna(values.mean()).to_numpy())

    assert found[f"age:{INCOME}"].to_numpy() == filled(table["age"] * table[INCOME])
    assert found[f"{INCOME}:kind=old"].to_numpy() == filled(
        table[INCOME] * (table["kind"] == "old")
    )
    is_both = (table[CITY] == "<b>a & b</b>") & (table["kind"] == "new")
    assert found[f"{CITY}:kind=<b>a \\& b</b> & new"].tolist() == is_both.tolist()
    assert found[f"{CITY}:kind=(missing)"].tolist() == table[CITY].isna().tolist()
    seen = table["seen"]
    assert found["seen.trend"].to_numpy() == filled((seen - pd.Timestamp(0)) / pd.Timedelta(days=1))
    for part, values in (
        ("month", seen.dt.month),
        ("weekday", seen.dt.day_of_week + 1),
        ("hour", seen.dt.hour),
    ):
        for value in values.dropna().unique():
            assert found[f"seen.{part}={value:.0f}"].tolist() == (values == value).tolist()
    assert np.load("p/offset.npy") == pytest.approx(np.log(table["years"]).to_numpy())


@pytest.mark.parametrize(
    "way", ["parquet", "parts", "xlsx", "zones", "day first", "semicolons", "total"]
)
def test_a_table_gives_the_same_columns_however_it_was_saved(way):
    imported(table := with_target(customers(400), "claims"))
    file = {"parquet": "t.parquet", "parts": "t", "xlsx": "t.xlsx"}.get(way, "t.csv")
    if way == "parts":
        os.mkdir(file)
        table[:150].to_parquet("t/1.parquet")
        table[150:].iloc[:, ::-1].to_csv("t/2.csv", index=False)
    elif way == "parquet":
        table.assign(
            seen=table["seen"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
        ).to_parquet(file)
    elif way == "xlsx":
        with pd.ExcelWriter(
            file, "xlsxwriter", engine_kwargs={"options": {"strings_to_formulas": False}}
        ) as book:
            table.to_excel(book, index=False)
    elif way == "zones":
        table.assign(seen=table["seen"].dt.tz_localize("UTC").dt.tz_convert("Europe/Oslo")).to_csv(
            file, index=False
        )
    elif way == "total":
        total = table.select_dtypes("number").sum().to_frame().T.assign(id="Total")
        pd.concat([table, total]).to_csv(file, index=False)
    else:
        style = (
            {"date_format": "%d/%m/%Y %H:%M:%S"}
            if way == "day first"
            else {"sep": ";", "decimal": ","}
        )
        table.to_csv(file, index=False, **style)
    import_file(file, "q", **FLAGS)
    ours, theirs = (stored_arrays(folder) for folder in "pq")
    assert [name for name in ours if ours[name] != theirs[name]] == ["encoding.json"] * (
        way == "day first"
    )


def test_new_rows_get_the_training_datas_knots_and_levels():
    table = with_target(customers(500), "claims")
    imported(table)
    table[100:130].iloc[:, ::-1].to_parquet("some.parquet")
    import_file("some.parquet", "q", like="p", quiet=True)
    assert matrix_of("q").to_numpy() == pytest.approx(matrix_of("p")[100:130].to_numpy())
    assert np.load("q/offset.npy").tolist() == np.load("p/offset.npy")[100:130].tolist()
    table[:2].assign(age=[table["age"].max(), 500]).to_csv("old.csv", index=False)
    import_file("old.csv", "r", like="p", quiet=True)
    assert matrix_of("r").filter(like="spline(").to_numpy().tolist() == [[0] * 6 + [1]] * 2


def test_a_spline_is_one_group():
    problem = imported(
        with_target(customers(900), "claims"), cross=None, dates=None, drop="id,seen"
    )
    names, counts = np.array(names_in("p")), set()
    for x in pcdm_ooc.path(
        problem, loss="poisson", penalty="group", intercept=True, quiet=True
    ).path.x:
        counts.add(sum(name.startswith("spline") for name in names[x.toarray() != 0]))
    assert counts == {0, 7}


def test_an_exposure_fits_the_rates_that_scikit_learn_does():
    table = customers(900, gaps=0)[["claims", "years", INCOME, "owns"]]
    problem = Problem.from_frame(table, "claims", exposure="years", quiet=True)
    pcdm_ooc.solve(
        problem, "run", loss="poisson", penalty="none", intercept=True, tol=1e-12, quiet=True
    )
    features, peer = (
        table[[INCOME, "owns"]],
        PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12),
    )
    peer.fit(features, table["claims"] / table["years"], table["years"])
    wanted = pytest.approx(peer.predict(features) * table["years"].to_numpy(), rel=1e-5)
    assert pcdm_ooc.predict("run", table, quiet=True)["predictions"] == wanted
    renamed = table.rename(columns={"years": "term"})
    assert pcdm_ooc.predict("run", renamed, exposure="term", quiet=True)["predictions"] == wanted
    with pytest.raises(InputError, match="exposure 'years', so these rows need theirs"):
        pcdm_ooc.predict("run", renamed, quiet=True)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--exposure e --drop d,w", ["line 3, column 'e'", "above 0"]),
        ("--dates d --drop w", ["'d'", "--date-format '%d/%m/%Y' or --date-format '%m/%d/%Y'"]),
        ("--dates w --drop d", ["line 2, column 'w'", "'a' is not a date"]),
        ("--spline w", ["--spline needs numbers", "'w'"]),
        ("--spline c --drop d,w", ["varies", "'c'"]),
        ("--spline z", ["--spline names 'z'"]),
        ("--cross e", ["two columns or more"]),
        ("--cross e:y --drop d,w", ["'y' is what the model predicts"]),
        ("--cross d:w --dates d --date-format %d/%m/%Y", ["'d.month'"]),
        ("--exposure e --offset c", ["not both"]),
        ("--knots 4", ["--knots is for --spline"]),
        ("--spline e --drop d,w --format-version 2", ["cannot hold derived columns"]),
    ],
)
def test_bad_terms_are_refused_with_the_cause(pcdm, tmp_path, flags, words):
    (tmp_path / "t.csv").write_text("y,e,c,d,w\n1,2,5,01/02/2024,a\n2,0,5,03/02/2024,b\n")
    pcdm("import", "t.csv", "p", "--target", "y", *flags.split()).assert_refused(*words)
    assert not (tmp_path / "p").exists()


def test_a_format_settles_ambiguous_dates_and_is_kept(tmp_path):
    (tmp_path / "t.csv").write_text("y,d\n1,01/02/2024\n2,03/04/2024\n")
    import_file("t.csv", "p", target="y", dates="d", date_format="%m/%d/%Y", quiet=True)
    assert matrix_of("p")["d.trend"].tolist() == [19724, 19786]
    (tmp_path / "new.csv").write_text("y,d\n1,01/03/2024\n1,2024-01-04\n")
    import_file("new.csv", "q", like="p", quiet=True)
    assert matrix_of("q")["d.trend"].tolist() == [19725, 19726]


def test_a_spline_through_a_pipe_is_refused_by_import_but_not_by_fit():
    text = with_target(customers(200), "spent").to_csv(index=False)
    flags = "--target", "spent", "--spline", "age"
    done = subprocess.run(
        [*PCDM, "import", "-", "p", *flags], input=text, text=True, capture_output=True
    )
    assert done.returncode == 2 and "cannot come through a pipe" in done.stderr
    done = subprocess.run(
        [*PCDM, "fit", "-", "--out", "m", *flags, "--n-lams", "2", "--min-ratio", ".1"],
        input=text,
        text=True,
        capture_output=True,
    )
    assert done.returncode == 0 and "a cubic spline" in done.stdout


@given(st.lists(st.text("a &\\:", min_size=1), min_size=2, max_size=4))
def test_the_levels_of_a_cross_can_be_told_apart_again(levels):
    assert uncrossed(crossed(levels)) == levels


@given(st.integers(1, 10**6), st.integers(2, 9))
def test_quantiles_of_a_long_sorted_column_do_not_depend_on_its_pieces(length, parts):
    values, whole, pieces = np.arange(600_000.0) // 24, EvenSample(), EvenSample()
    whole.add(values)
    for piece in np.array_split(values, 600_000 // max(length, 20_000) + 1):
        pieces.add(piece)
    assert whole.cuts(parts).tolist() == pieces.cuts(parts).tolist()
    assert whole.cuts(parts) == pytest.approx(np.arange(parts) * 25_000 / parts, abs=5)
