"""Folds by group and by time give the error that new data then shows."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Lasso

import pcdm_ooc
from pcdm_ooc import InputError, Problem, fit, predict
from pcdm_ooc.checkpointing.checkpoint import open_checkpoint
from pcdm_ooc.storage.folds import Draw
from pcdm_ooc.storage.rows import Rows

METHODS = ["auto", "slabs"]


def visits(seed, customers=300):
    """Each customer has one random target, and a postcode that tells who they are."""
    rng, who = np.random.default_rng(seed), np.arange(8 * customers) // 8
    names = np.array([f"c{seed}-{k}" for k in range(customers)])[who]
    table = {"customer": names, "postcode": np.char.add("p", names), "x": rng.normal(size=len(who))}
    return pd.DataFrame(table | {"y": rng.normal(size=customers)[who]}).sample(
        frac=1, random_state=0
    )


def errors(train, test, folder, **flags):
    """Return the mean squared error that the folds foretell, and the one that new data shows."""
    summary = fit(train.reset_index(drop=True), folder, target="y", quiet=True, **flags).summary
    return summary["held_out"]["mse"]["model"], predict(folder, test, quiet=True)[
        "mean_squared_error"
    ]


@pytest.mark.parametrize("method", METHODS)
def test_one_random_value_for_each_customer_fools_only_drawn_folds(tmp_path, method):
    data, flags = (visits(0), visits(1, 3000)), {"method": method, "min_ratio": 0.01, "n_lams": 6}
    foretold, shown = errors(*data, tmp_path / "drawn", **flags)
    assert foretold < 0.05 * shown
    foretold, shown = errors(*data, tmp_path / "grouped", fold_ids="customer", **flags)
    assert foretold == pytest.approx(shown, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_random_walk_fools_only_drawn_folds(tmp_path, method):
    """One walk's future is a single draw, so the errors are added up over several."""
    days, totals = pd.date_range("2020-01-01", periods=700), np.zeros((2, 2))
    flags = {"method": method, "min_ratio": 0.01, "n_lams": 4}
    for seed in range(8):
        walk = np.random.default_rng(seed).normal(size=700).cumsum()
        table = pd.DataFrame({"day": days, "week": [f"w{k // 7}" for k in range(700)], "y": walk})
        data = table[:600].sample(frac=1, random_state=0), table[600:]
        totals[0] += errors(*data, tmp_path / f"drawn{seed}", **flags)
        totals[1] += errors(*data, tmp_path / f"timed{seed}", time_folds="day", **flags)
    assert totals[0, 0] < 0.1 * totals[0, 1]
    assert 0.5 < totals[1, 0] / totals[1, 1] < 2


def timed_table(rows=300):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(rows, 3)), columns=[*"abc"]).assign(
        t=rng.permutation(rows) // 3
    )
    return table.assign(y=table["a"] + table["t"] / 50 + rng.normal(size=rows))


@pytest.mark.parametrize("method", [*METHODS, "working-set"])
def test_each_time_fold_is_scikit_learns_fit_to_the_earlier_rows(method):
    table = timed_table()
    table.loc[::7, "b"] = np.nan
    problem = Problem.from_frame(table, "y", time_folds="t", missing="mean", quiet=True)
    found = pcdm_ooc.path(
        problem,
        lams=[9],
        time_folds="t",
        folds=3,
        intercept=True,
        tol=1e-12,
        method=method,
        quiet=True,
    )
    wanted, features = [], table.drop(columns="y")
    for start in 25, 50, 75:
        is_past, is_next = table["t"] < start, table["t"].between(start, start + 24)
        filled = features.fillna(features[is_past].mean())
        peer = Lasso(9 / 300, tol=1e-14).fit(filled[is_past], table["y"][is_past])
        wanted.append(np.mean((peer.predict(filled[is_next]) - table["y"][is_next]) ** 2))
    assert found.path.validation_errors[0] == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize(
    ("method", "flags"),
    [
        *itertools.product(METHODS, [{}, {"loss": "logistic"}]),
        ("auto", {"loss": "logistic", "class_weights": "balanced"}),
    ],
)
def test_the_last_rows_targets_reach_no_earlier_fold(tmp_path, method, flags):
    table, found = timed_table(), []
    table.loc[::7, "a"] = np.nan
    table["y"] = table["y"] > 1 if flags else table["y"]
    for name, y in (
        ("as it is", table["y"]),
        ("changed", table["y"].where(table["t"] < 75, table["y"].min())),
    ):
        options = {"lams": [2], "folds": 3, "tol": 1e-12, "method": method, "quiet": True}
        fit(table.assign(y=y), tmp_path / name, target="y", time_folds="t", **options, **flags)
        found.append(deviances_of(tmp_path / name))
    assert found[0][:2] == pytest.approx(found[1][:2], rel=1e-5)
    assert found[0][2] != pytest.approx(found[1][2], rel=1e-2)


def deviances_of(run):
    with open_checkpoint(run / "checkpoint.h5") as saved:
        fits = [fits[0] for fits in saved.series.finished_folds()]
    return [each.validation_deviance or each.validation_error for each in fits]


def test_a_cox_fold_is_measured_without_the_rows_after_it(tmp_path):
    table, found = timed_table().assign(y=lambda t: np.exp(t["y"]), seen=1), []
    for y in table["y"], table["y"].where(table["t"] < 75, 1.0):
        problem = Problem.from_frame(
            table.assign(y=y), "y", event="seen", time_folds="t", quiet=True
        )
        pcdm_ooc.path(
            problem,
            run := tmp_path / f"{len(found)}",
            loss="cox",
            lams=[2],
            folds=3,
            tol=1e-12,
            quiet=True,
        )
        found.append(deviances_of(run))
    assert found[0][:2] == pytest.approx(found[1][:2], rel=1e-5)


@given(st.integers(0, 10**6), st.sampled_from([3, 12, 200, 9000]), st.integers(2, 3))
def test_groups_stay_whole_and_times_stay_in_order(seed, distinct, count):
    keys = np.random.default_rng(seed).integers(0, distinct + 1, 12_000).astype(float)
    rows = Rows(len(keys)).replaced(targets=keys)
    for role in "groups", "times":
        folds = np.concatenate(list(Draw(count, seed, None).pieces(rows.replaced(**{role: keys}))))
        assert pd.Series(folds).groupby(keys).nunique().max() == 1
        sizes = np.bincount(folds + (role == "times"))
        assert len(sizes) == count + (role == "times") and sizes.max() < 2.3 * sizes.min()
    assert (np.diff(folds[keys.argsort()]) >= 0).all()


def test_a_path_keeps_to_the_column_that_was_imported(pcdm):
    visits(0, 8).to_csv("t.csv", index=False)
    words = "import", "t.csv", "--target", "y", "--categorical", "postcode"
    assert pcdm(*words[:2], "p", *words[2:], "--fold-ids", "customer").code == 0
    by_name = pcdm("path", "p", "--out", "a", "--fold-ids", "customer", "--json").json
    by_count = pcdm("path", "p", "--out", "b", "--folds", 8, "--json").json
    assert by_name["options"]["folds"] == 8 and by_name["path"] == by_count["path"]
    pcdm("path", "p", "--out", "c", "--folds", 9).assert_refused("need as many groups", 8)
    pcdm("path", "p", "--out", "c", "--time-folds", "x").assert_refused(
        "go by --fold-ids 'customer'"
    )
    assert pcdm(*words[:2], "q", *words[2:], "--drop", "customer").code == 0
    pcdm("path", "q", "--out", "c", "--fold-ids", "customer").assert_refused("pcdm import")


def test_few_times_give_few_folds(tmp_path):
    table = timed_table().assign(t=lambda t: 2020 + t["t"] % 3)
    assert (
        fit(table, tmp_path / "a", target="y", time_folds="t", quiet=True).summary["options"][
            "folds"
        ]
        == 2
    )
    with pytest.raises(InputError, match="need 4 different times, but the rows have 3"):
        fit(table, tmp_path / "b", target="y", time_folds="t", folds=3, quiet=True)
    assert not (tmp_path / "b").exists()
