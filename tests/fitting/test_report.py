"""report.html says what is true, and keeps the user's words as text."""

import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.metrics import log_loss, mean_poisson_deviance, mean_squared_error

import pcdm_ooc
from customers import customers, with_target
from pcdm_ooc import fit


class Page(HTMLParser):
    """Its tags, its attributes, and the cells of each table under the heading above it."""

    def __init__(self, run):
        super().__init__()
        self.tags, self.attributes, self.tables, self._open = set(), [], {}, None
        self.feed(Path(run, "report.html").read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes
        self._open = tag
        if tag == "tr":
            self.tables.setdefault(self._heading, []).append([])

    def handle_endtag(self, tag):
        self._open = None

    def handle_data(self, text):
        if self._open in ("h2", "h3"):
            self._heading = text.strip()
        elif self._open == "td":
            self.tables[self._heading][-1].append(text)

    def rows(self, heading):
        return {row[0]: row[1:] for row in self.tables[heading] if row}


def number(cell):
    return float(cell.replace(",", "").rstrip("%"))


def test_effects_are_in_the_datas_units_and_names_stay_text(tmp_path):
    rng, attack = np.random.default_rng(0), "<script>alert(1)</script>{{ 7 * 7 }}$x^2$ 東京"
    table = pd.DataFrame({attack: rng.uniform(0, 6, 4000), "grams": rng.normal(5000, 1000, 4000)})
    table["shop"] = rng.choice(["<img src=//example.org>", "b"], 4000, p=[0.25, 0.75])
    table["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 700, 4000), "D")
    y = 0.002 * table["grams"] + 4 * (table["shop"] == "b") + np.sin(table[attack])
    y += 7 * (table["day"].dt.day_of_week == 6) + rng.normal(0, 0.01, 4000)
    fit(
        table.assign(**{"</title><b>": y}),
        tmp_path,
        target="</title><b>",
        spline=[attack],
        quiet=True,
    )
    page = Page(tmp_path)
    assert page.tags.isdisjoint({"script", "img", "b", "a", "link", "iframe", "image"})
    assert all(
        value.startswith("#") for name, value in page.attributes if re.search("href|src", name)
    )
    assert "http:" not in (tmp_path / "report.html").read_text()
    assert number(page.rows("grams")["1 more"][0]) == pytest.approx(0.002, rel=0.01)
    share, effect = map(number, page.rows("shop")["<img src=//example.org>"])
    assert (share, effect) == pytest.approx((25, -3), rel=0.05)
    assert number(page.rows("day.weekday")["Sunday"][1]) == pytest.approx(6, rel=0.03)
    curve = {number(label[3:]): number(cells[0]) for label, cells in page.rows(attack).items()}
    assert [*curve.values()] == pytest.approx(
        np.sin([*curve]) - np.sin(table[attack]).mean(), abs=0.05
    )
    sizes = page.rows("What it has learnt")
    assert list(sizes)[:4] == ["day.weekday", "grams", "shop", attack]
    assert number(sizes["grams"][0]) == pytest.approx(2, rel=0.03)
    assert page.rows("What was done with each column").keys() >= {"</title><b>", *table}


@pytest.mark.parametrize("method", ["auto", "slabs"])
@pytest.mark.parametrize("target", ["spent", "bought", "plan", "claims"])
def test_the_model_without_features_is_scikit_learns_dummy(tmp_path, target, method):
    table, folds = with_target(customers(900), target), np.arange(900) % 7 % 3
    flags = {"exposure": "years"} if target == "claims" else {}
    found = fit(
        table,
        tmp_path,
        target=target,
        fold_ids=folds,
        n_lams=3,
        min_ratio=0.03,
        method=method,
        quiet=True,
        **flags,
    )
    y, total = table[target], 0.0
    for is_out in (folds == fold for fold in range(3)):
        train, test = table[~is_out], table[is_out]
        if target == "spent":
            value = mean_squared_error(
                y[is_out], DummyRegressor().fit(train, y[~is_out]).predict(test)
            )
        elif target == "claims":
            value = mean_poisson_deviance(
                y[is_out], test["years"] * y[~is_out].sum() / train["years"].sum()
            )
        else:
            value = 2 * log_loss(
                y[is_out], DummyClassifier().fit(train, y[~is_out]).predict_proba(test)
            )
        total += value * is_out.mean()
    name = found.summary["measure"].replace("error", "mse")
    measured = found.summary["held_out"][name]
    assert measured["no_features"] == pytest.approx(total) and measured["model"] < total
    title = "Mean squared error" if target == "spent" else "Deviance"
    cells = Page(tmp_path).rows("How well it predicts")[title][:2]
    assert [*map(number, cells)] == pytest.approx([*measured.values()], rel=1e-3)


@pytest.mark.parametrize(
    "flags", [{}, {"method": "slabs"}, {"target": "plan"}, {"target": "plan", "loss": "logistic"}]
)
@pytest.mark.parametrize("lam", [3, 500])
def test_calibration_shows_when_probabilities_are_shrunk(tmp_path, flags, lam):
    flags = {"target": "bought"} | flags
    fit(
        with_target(customers(6000), flags["target"]),
        tmp_path,
        penalty="l2",
        lams=[lam * lam / 50],
        quiet=True,
        **flags,
    )
    rows, predicted, observed = np.array(
        [[*map(number, row)] for row in Page(tmp_path).tables["Calibration"] if row]
    ).T
    assert rows.sum() == pytest.approx(6000) and (np.diff(predicted) >= 0).all()  # as rounded
    slope = np.polyfit(predicted, observed, 1)[0]
    assert 0.85 < slope < 1.35 if lam == 3 else slope > 2


def test_a_lost_report_is_written_again_and_a_path_can_have_one(tmp_path):
    rng = np.random.default_rng(0)
    problem = pcdm_ooc.Problem.from_arrays(A := rng.normal(size=(90, 300)), A[:, :60].sum(axis=1))
    pcdm_ooc.path(problem, tmp_path, folds=3, report=True, penalty="l2", lams=[9], quiet=True)
    page = (tmp_path / "report.html").read_bytes()
    assert b"Another 260 have smaller effects" in page
    (tmp_path / "report.html").unlink()
    pcdm_ooc.resume(tmp_path, quiet=True)
    assert (tmp_path / "report.html").read_bytes() == page
