"""Scores that outgrow their memory are the same, and the needs that budgets count on are true."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pcdm_ooc
from pcdm_ooc.objectives.registry import loss_class
from pcdm_ooc.options.declared import Options
from pcdm_ooc.results import quality, scoring
from pcdm_ooc.results.score_table import ScoreTable
from pcdm_ooc.storage.cells import Cells
from pcdm_ooc.storage.rows import Rows
from support import random_problem, stored


def add_in_place(cells, first_row, window):
    rows = cells.rows.astype(int) - first_row
    is_inside = (rows >= 0) & (rows < len(window))
    np.add.at(window, (rows[is_inside], cells.columns[is_inside]), cells.values[is_inside])


@given(st.integers(0, 10**6), st.integers(1, 3000), st.booleans(), st.booleans())
def test_a_table_adds_up_cells_in_any_order_in_any_memory(seed, room, is_sorted, spill):
    random, expected = np.random.default_rng(seed), np.zeros((60, 3))
    rows, columns, values = (random.integers(0, most, 200) for most in (50, 3, 9))
    rows = np.sort(rows) if is_sorted else rows
    np.add.at(expected, (rows, columns), values)
    table = ScoreTable(3, add_in_place, room, None)
    for part in np.array_split(np.arange(200), random.integers(1, 30)):
        table.add(Cells.of(rows[part], columns[part], values[part]))
        assert table.nbytes <= max(room // 2, 24)
    table.finish(60, spill)
    assert np.array_equal(table.read(slice(0, 60)), expected)
    assert np.array_equal(table.read(slice(17, 41)), expected[17:41])


def test_predictions_and_validation_in_little_memory_are_the_same(pcdm, tmp_path, monkeypatch):
    A, noise = random_problem(0, 3000, 6, 0.5)
    problem = stored(tmp_path, A, np.digitize(A[:, 0].toarray() + noise, [-0.5, 0.5]))
    pcdm_ooc.export_file(problem, "rows.svm")
    options = {"loss": "multinomial", "lams": [30, 3], "validation": problem}
    errors = pcdm_ooc.path(problem, "run", **options).path.validation_errors
    expected = pcdm("predict", "run", problem.path, "--out", "whole.csv", "--json").json
    monkeypatch.setattr(scoring, "ScoreTable", lambda *given: ScoreTable(*given[:2], 9000, None))
    assert pcdm_ooc.path(problem, **options).path.validation_errors == pytest.approx(errors)
    for data in problem.path, "rows.svm":
        found = pcdm("predict", "run", data, "--out", "paged.csv", "--memory", "1G", "--json").json
        assert found | {"out": 0} == pytest.approx(expected | {"out": 0})
        lines = (np.loadtxt(Path(n), delimiter=",", skiprows=1) for n in ("whole.csv", "paged.csv"))
        assert next(lines) == pytest.approx(next(lines))


def test_predict_names_the_budget_that_it_needs(pcdm, tmp_path):
    problem = stored(tmp_path, *random_problem(0, 30, 3, 0.5))
    pcdm_ooc.solve(problem, "run", lam=1)
    refused = pcdm("predict", "run", problem.path, "--memory", "260M")
    refused.assert_refused("too small", "at least")
    need = refused.err.split("at least ")[1].split(" in all")[0].replace(" ", "")
    assert pcdm("predict", "run", problem.path, "--memory", need).code == 0


@pytest.mark.parametrize(
    ("loss", "name"), [("logistic", "auc"), ("cox", "concordance"), ("cox", "deviance")]
)
def test_a_measure_of_all_rows_takes_no_more_than_is_set_aside(loss, name):
    random, count = np.random.default_rng(0), 400_000
    targets = random.random(count) if loss == "cox" else random.integers(0, 2, count) * 1.0
    rows = Rows(count).replaced(targets=targets, events=np.ones(count, np.int8))
    scored, kind = quality.ScoredRows.of(rows, random.normal(size=count)), loss_class(loss)
    quality.measures([name], Options(loss=loss), scored, [0, 1])
    tracemalloc.start()
    quality.measures([name], Options(loss=loss), scored, [0, 1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    read_from_disk = 9 * count
    set_aside = quality.bytes_to_measure(name, kind, count, rows) or quality.BYTES_TO_RANK * count
    assert peak + read_from_disk <= set_aside <= 2 * peak
