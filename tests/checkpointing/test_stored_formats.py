"""What each released format version stored must open, whole, for ever. Never remake a sample."""

import json
import shutil

import numpy as np
import pytest

import pcdm_ooc
from families import value_of
from oracle import least_value, value_at
from pcdm_ooc.checkpointing import checkpoint
from pcdm_ooc.storage import manifest
from support import METHODS, ROOT, assert_optimal, contents, load, log_of

SAMPLES = ROOT / "tests" / "samples"


@pytest.fixture(params=["v1"])
def sample(request, tmp_path):
    return shutil.copytree(SAMPLES / request.param, tmp_path / "sample")


def test_the_current_versions_have_a_sample():
    assert (SAMPLES / f"v{max(manifest.FORMAT_VERSION, checkpoint.FORMAT_VERSION)}").is_dir()


def test_a_stored_virtual_problem_makes_the_same_columns():
    for profile in ("uniform", "scaled", "powerlaw"):
        assert "checksums" in pcdm_ooc.verify(SAMPLES / "v2" / profile)["checked"]


@pytest.mark.parametrize("name", ["hard", "counts"])
def test_a_stored_problem_keeps_its_own_objective_and_optimum(name):
    assert "optimum" in pcdm_ooc.verify(SAMPLES / "v3" / name)["checked"]
    assert pcdm_ooc.solve(SAMPLES / "v3" / name, target=1e-9).status == "converged"


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("encoded", [[1.5, 1, 0, 0], [2, 0, 1, 0], [2.5, 1, 0, 0], [2, 0, 0, 1]]),
        ("genotypes", [[30, 0, 2], [40, 1, 1.25], [50, 2, 0], [60, 0, 1], [70, 1, 2]]),
    ],
)
def test_stored_layouts_open_and_their_runs_encode_new_rows(tmp_path, name, rows):
    sample = shutil.copytree(SAMPLES / "v2", tmp_path / "sample")
    assert pcdm_ooc.verify(sample / name)["status"] == "ok"
    assert pcdm_ooc.Problem.open(sample / name).cols == len(rows[0])
    assert load(sample / name)[0].toarray().tolist() == rows
    x = pcdm_ooc.resume(sample / f"{name}-run").x.toarray()
    new = {"data": sample / "sources" / "table.csv"}
    if name == "genotypes":
        new = {"data": sample / "sources" / "cohort.bed", "covariates": sample / "sources" / "ages"}
    found = pcdm_ooc.predict(sample / f"{name}-run", **new)["predictions"]
    assert found == pytest.approx(rows @ x + [0, 1, 0, 1] if name == "encoded" else rows @ x)


def test_stored_problems_open(sample):
    assert pcdm_ooc.verify(sample / "generated")["checked"] == ["checksums", "structure", "optimum"]
    assert pcdm_ooc.verify(sample / "imported")["status"] == "ok"
    assert load(sample / "imported")[0].toarray().tolist() == [[150, 0, -0.45], [0, 9, 0]]


@pytest.mark.parametrize("method", METHODS)
def test_stored_runs_resume_with_their_logs(sample, method):
    before = log_of(sample / method)
    assert_optimal(sample / "generated", pcdm_ooc.resume(sample / method).x.toarray())
    assert log_of(sample / method)[: len(before) - 1] == before[:-1]


@pytest.mark.parametrize(
    ("run", "objective"),
    [
        ("dual", {"loss": "hinge", "penalty": "l2", "lam": 1}),
        ("sync", {"loss": "logistic", "penalty": "elastic-net", "lam": 1, "lower": -0.2}),
        ("grouped", {"loss": "squared-hinge", "penalty": "group", "lam": 2, "groups": [*"abacb"]}),
    ],
)
def test_stored_runs_of_other_objectives_resume(sample, run, objective):
    before, data = log_of(sample / run), load(sample / "labelled")
    value = value_at(*data, pcdm_ooc.resume(sample / run).x.toarray(), **objective)
    assert value == pytest.approx(least_value(*data, **objective), rel=1e-6)
    assert log_of(sample / run)[: len(before) - 1] == before[:-1]


@pytest.mark.parametrize(
    ("run", "problem", "objective"),
    [
        ("multi-task", "several-targets", {"penalty": "group", "lam": 2, "intercept": True}),
        ("cox", "survival", {"loss": "cox", "lam": 0.5, "ties": "breslow"}),
    ],
)
def test_stored_runs_of_joint_losses_resume(tmp_path, run, problem, objective):
    sample = shutil.copytree(SAMPLES / "v2", tmp_path / "sample")
    assert pcdm_ooc.verify(sample / problem)["status"] == "ok"
    A, b = load(sample / problem)
    if run == "cox":
        objective = objective | {"event": np.load(sample / problem / "events.npy") == 1}
    else:
        b = np.column_stack([b, np.load(sample / problem / "more_targets.npy").reshape(len(b), -1)])
    before, result = log_of(sample / run), pcdm_ooc.resume(sample / run)
    value = value_of(A, b, result, **objective)
    assert value == pytest.approx(least_value(A, b, **objective), rel=1e-6)
    assert log_of(sample / run)[: len(before) - 1] == before[:-1]


def test_stored_paths_resume_and_predict(sample):
    before = contents(sample / "finished-path")
    stored = pcdm_ooc.resume(sample / "finished-path")
    assert contents(sample / "finished-path") == before
    resumed = pcdm_ooc.resume(sample / "path")
    assert resumed.objective == pytest.approx(stored.objective, rel=1e-5)
    # Version 1 standardised a fold with its test rows too, which shows at the largest lambda.
    assert resumed.path.validation_errors[1:] == pytest.approx(stored.path.validation_errors[1:])
    for run in ("path", "finished-path"):
        report = pcdm_ooc.predict(sample / run, sample / "named")
        assert set(report["predictions"]) == {"low", "middle", "high"} and report["accuracy"] > 0.7
    assert pcdm_ooc.predict(sample / "dual", sample / "labelled")["accuracy"] > 0.5


@pytest.mark.parametrize(
    ("run", "deviances"),
    [
        ("folds", [2.12294, 1.42514, 2.65206, 3.38347]),
        ("validated", [2.20287, 1.58755, 1.53338, 1.53524]),
    ],
)
def test_stored_paths_end_with_the_curves_that_their_release_gave(tmp_path, run, deviances):
    sample = shutil.copytree(SAMPLES / "v2", tmp_path / "sample")
    table = pcdm_ooc.resume(sample / run).summary["path"]
    assert [row["validation_deviance"] for row in table] == pytest.approx(deviances, rel=1e-3)


def test_a_stored_path_fills_the_gaps_of_each_fold_as_a_new_one_does(tmp_path):
    sample = shutil.copytree(SAMPLES / "v3", tmp_path / "sample")
    assert pcdm_ooc.verify(sample / "filled")["status"] == "ok"
    reading = {"categorical": "city", "sample_weights": "w", "missing": "mean"}
    reading |= {"target": "y", "encoding": "cp1252", "na_values": "unknown"}
    problem = pcdm_ooc.import_file(sample / "sales.csv", tmp_path / "problem", **reading)
    new = pcdm_ooc.path(problem, intercept=True, folds=3, lams=[4, 1, 0.25])
    resumed = pcdm_ooc.resume(sample / "folds")
    assert resumed.path.validation_errors == pytest.approx(new.path.validation_errors, rel=1e-4)


def test_stored_dense_columns_open_and_a_path_by_slabs_goes_on(tmp_path):
    sample = shutil.copytree(SAMPLES / "v3", tmp_path / "sample")
    table = np.loadtxt(sample / "clicks.csv", delimiter=",", skiprows=1)
    levels = table[:, 2:3] == np.arange(3)
    for name, wanted in ("dense", table[:, :2]), ("mixed", np.hstack([table[:, :2], levels])):
        assert pcdm_ooc.verify(sample / name)["status"] == "ok"
        assert np.array_equal(load(sample / name)[0].toarray(), wanted)
    new = pcdm_ooc.path(sample / "mixed", folds=2, lams=[4, 1, 0.25])
    resumed = pcdm_ooc.resume(sample / "slabs")
    assert (resumed.status, resumed.method) == ("converged", "slabs")
    assert resumed.path.validation_errors == pytest.approx(new.path.validation_errors, rel=1e-3)


def test_a_stored_recipe_reads_new_rows_and_stored_rows_keep_their_lines(tmp_path):
    sample = shutil.copytree(SAMPLES / "v3", tmp_path / "sample")
    assert pcdm_ooc.verify(sample / "dropped")["status"] == "ok"
    result = pcdm_ooc.resume(sample / "hashed")
    wanted = load(sample / "dropped")[0] @ result.x.toarray() + result.intercept
    for data in ("sales.csv", "dropped"):
        found = pcdm_ooc.predict(sample / "hashed", sample / data)
        assert found["predictions"] == pytest.approx(wanted)
        assert found["left_out"].tolist() == [1, 3, 8]


def test_stored_derived_columns_folds_strata_and_a_baseline_open(tmp_path):
    sample = shutil.copytree(SAMPLES / "v3", tmp_path / "sample")
    table, roles = sample / "spells.csv", {"target": "stop", "event": "died", "entry": "start"}
    roles |= {"strata": "centre", "spline": "a", "knots": 2, "cross": "b:c", "fold_ids": "id"}
    assert pcdm_ooc.verify(sample / "spells")["status"] == "ok"
    assert pcdm_ooc.Problem.open(sample / "spells").identity == (
        pcdm_ooc.import_file(table, tmp_path / "problem", **roles).identity
    )
    pcdm_ooc.fit(table, tmp_path / "new", lams=[4, 1], folds=2, **roles)
    old, new = (
        pcdm_ooc.predict(run, table, times=[5, 9]) for run in (sample / "fitted", tmp_path / "new")
    )
    assert old["survival"] == pytest.approx(new["survival"], abs=1e-3)
    pcdm_ooc.export_file(sample / "fitted", tmp_path / "model.json")
    assert (tmp_path / "model.json").read_text() == (sample / "fitted.json").read_text()


def test_the_command_of_a_stored_path_is_still_the_same_job(tmp_path):
    sample = shutil.copytree(SAMPLES / "v2", tmp_path / "sample")
    options = {"loss": "logistic", "intercept": True, "n_lams": 4, "folds": 3}
    with pytest.raises(pcdm_ooc.InputError, match="seed"):
        pcdm_ooc.path(sample / "classes", sample / "folds", seed=1, **options)
    assert pcdm_ooc.path(sample / "classes", sample / "folds", **options).lam == pytest.approx(
        1.080583
    )


@pytest.mark.parametrize(("factor", "is_damaged"), [(1 + 3e-16, False), (1 + 1e-9, True)])
def test_a_table_that_was_rounded_otherwise_is_not_taken_for_damaged(sample, factor, is_damaged):
    table = sample / "finished-path/path.csv"
    whole = table.read_text()
    rest, _, last = whole.rpartition(",")
    table.write_text(changed := f"{rest},{float(last) * factor!r}\n")
    pcdm_ooc.resume(sample / "finished-path")
    assert changed != whole and table.read_text() == (whole if is_damaged else changed)


def test_a_stored_experiment_goes_on(sample, pcdm):
    out, before = sample / "experiment", contents(sample / "experiment/runs")
    words = "--train", sample / "labelled", "--epochs", 1, "--threads", 1
    assert pcdm("reproduce", "logistic", "--out", out, *words).code == 0
    assert before.items() < contents(out / "runs").items()


def test_a_stored_finished_run_gives_its_result(sample):
    before = contents(sample / "finished")
    result = pcdm_ooc.resume(sample / "finished")
    assert (
        result.summary == json.loads(before["result.json"])
        and contents(sample / "finished") == before
    )
    assert_optimal(sample / "generated", result.x.toarray())


def test_newer_formats_ask_for_an_upgrade(pcdm, small_copy, small, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "FORMAT_VERSION", 99)
        pcdm("solve", small, "--out", "run")
    pcdm("resume", "run").assert_refused("upgrade")
    (small_copy / "problem.json").write_text('{"format_version": 99}')
    pcdm("info", small_copy).assert_refused("upgrade")
