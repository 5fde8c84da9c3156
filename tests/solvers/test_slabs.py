"""The method `slabs`, against CVXPY and against the methods that hold the rows in memory."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import pcdm_ooc
from oracle import least_value, value_at
from pcdm_ooc.matrices.tiles import DenseTile
from pcdm_ooc.solvers.slabs import iterate, memory, method, models
from pcdm_ooc.solvers.slabs.reading import Facts, Slab, merged
from pcdm_ooc.solvers.slabs.sampling import Sample, Sampling
from support import objectives_of, stored

ROWS, COLS = 1500, 12
BY_SLABS = {"method": "slabs", "quiet": True}


def tall(loss, rows=ROWS, cols=COLS, density=0.4, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rows, cols)) * (rng.random((rows, cols)) < density)
    scores = A[:, :6] @ rng.normal(size=(6, 3)) + rng.normal(size=(rows, 3)) + 0.5
    targets = {
        "logistic": np.sign(scores[:, 0]),
        "squared-hinge": np.sign(scores[:, 0]),
        "multinomial": scores.argmax(axis=1),
        "poisson": rng.poisson(np.exp(np.tanh(scores[:, 0]))),
        "tweedie": rng.poisson(np.exp(np.tanh(scores[:, 0]))) * rng.exponential(size=rows),
        "several": scores,
    }
    return A, targets.get(loss, scores[:, 0]).astype(float)


@pytest.fixture
def sample_rows(monkeypatch):
    """Set the size of the sample, which would otherwise be all of so few rows."""

    def set_to(rows):
        monkeypatch.setattr(memory, "_FEWEST_ROWS", rows)
        monkeypatch.setattr(memory, "_ROWS_AN_ITEM", (0, 0))

    set_to(400)
    return set_to


def assert_certified(result, A, b, objective):
    least = least_value(sparse.csc_array(A), b, **objective)
    value = value_at(sparse.csc_array(A), b, result.x.toarray().T, result.intercept, **objective)
    assert (result.status, result.method) == ("converged", "slabs")
    assert result.objective == pytest.approx(value, rel=1e-9)
    assert value - least <= result.duality_gap + 2e-8 * least
    assert result.duality_gap <= 1e-6 * value


FACTORS = np.random.default_rng(1).uniform(0, 2, (2, ROWS)) * (np.arange(ROWS) % 7 > 0)
OBJECTIVES = [
    {"loss": "square", "lam": 20},
    {"loss": "square", "penalty": "box", "lower": -0.1, "upper": 0.3, "intercept": True},
    {"loss": "huber", "penalty": "elastic-net", "lam": 9, "intercept": True, "offset": FACTORS[0]},
    {"loss": "logistic", "lam": 5, "intercept": True, "sample_weights": FACTORS[1]},
    {"loss": "logistic", "penalty": "l2", "lam": 0.1, "standardize": True, "intercept": True},
    {"loss": "squared-hinge", "penalty": "group", "groups": np.arange(COLS) % 4, "lam": 30},
    {"loss": "squared-epsilon-insensitive", "lam": 10, "lower": 0},
    {"loss": "poisson", "lam": 10, "intercept": True, "offset": FACTORS[0] - 1},
    {"loss": "tweedie", "penalty": "l2", "lam": 3, "intercept": True},
    {"loss": "multinomial", "lam": 8, "intercept": True, "sample_weights": FACTORS[1]},
    {"loss": "several", "penalty": "group", "lam": 60, "intercept": True},
]


@pytest.mark.parametrize("objective", OBJECTIVES, ids=lambda objective: objective["loss"])
def test_the_gap_is_a_true_bound(tmp_path, sample_rows, objective):
    A, b = tall(objective["loss"])
    objective = objective | {"loss": objective["loss"].replace("several", "square")}
    result = pcdm_ooc.solve(stored(tmp_path, A, b), **objective, **BY_SLABS, memory="300K")
    assert_certified(result, A, b, objective)


@pytest.mark.parametrize("objective", OBJECTIVES, ids=lambda objective: objective["loss"])
def test_nudges_save_passes_and_their_gap_is_a_true_bound(
    tmp_path, sample_rows, monkeypatch, objective
):
    A, b = tall(objective["loss"])
    objective = objective | {"loss": objective["loss"].replace("several", "square")}
    problem, how = stored(tmp_path, A, b), objective | BY_SLABS | {"threads": 1}
    plain = pcdm_ooc.solve(problem, **how)
    monkeypatch.setattr(iterate, "NUDGES", 1)
    assert_certified(nudged := pcdm_ooc.solve(problem, **how), A, b, objective)
    assert nudged.epochs < plain.epochs


@pytest.mark.parametrize("objective", OBJECTIVES, ids=lambda objective: objective["loss"])
def test_nudging_all_the_rows_proves_the_true_error_and_no_less(tmp_path, monkeypatch, objective):
    A, b = tall(objective["loss"])
    objective = objective | {"loss": objective["loss"].replace("several", "square")}
    problem, least = stored(tmp_path, A, b), least_value(sparse.csc_array(A), b, **objective)
    init = 0.97 * pcdm_ooc.solve(problem, **objective, quiet=True).x.toarray()
    how = objective | BY_SLABS | {"init": init, "max_epochs": 1}
    monkeypatch.setattr(iterate, "NUDGES", 1)
    error = 1 - least / pcdm_ooc.solve(problem, **how).objective
    assert pcdm_ooc.solve(problem, **how, tol=1.2 * error).status == "converged"
    assert pcdm_ooc.solve(problem, **how, tol=0.99 * error).status == "max-epochs"


@pytest.mark.parametrize("epochs", [1, 2, 3])
@pytest.mark.parametrize("loss", ["logistic", "multinomial", "poisson"])
def test_the_gap_is_a_true_bound_far_from_the_solution_too(tmp_path, sample_rows, loss, epochs):
    (A, b), objective = tall(loss, 600), {"loss": loss, "lam": 4, "intercept": True}
    sample_rows(100)
    result = pcdm_ooc.solve(stored(tmp_path, A, b), **objective, **BY_SLABS, max_epochs=epochs)
    least = least_value(sparse.csc_array(A), b, **objective)
    assert (result.status, result.epochs) == ("max-epochs", epochs)
    assert 0 < result.objective - least <= result.duality_gap


@pytest.mark.parametrize(
    ("cols", "density", "rows", "layout"),
    [
        (COLS, 1.0, 400, "dense"),
        (COLS, 0.4, 0, "sparse"),  # every Gram matrix takes a pass
        (400, 0.03, 400, "sparse"),  # the tiles come from a copy
    ],
)
def test_any_layout_and_any_sample_give_the_solution(
    tmp_path, sample_rows, cols, density, rows, layout
):
    (A, b), objective = tall("logistic", cols=cols, density=density), OBJECTIVES[3]
    sample_rows(rows)
    problem = stored(tmp_path, A, b)
    assert pcdm_ooc.info(problem.path)["layout"] == layout
    result = pcdm_ooc.solve(problem, **objective, **BY_SLABS, memory="300K")
    assert_certified(result, A, b, objective)
    assert (problem.path / "derived" / "by-rows").exists() == (cols > COLS)


def test_a_model_too_large_for_a_gram_matrix_is_minimised_by_products(
    tmp_path, sample_rows, monkeypatch
):
    (A, b), objective = tall("logistic"), OBJECTIVES[3]
    monkeypatch.setattr(models, "MOST_COLS", 3)
    result = pcdm_ooc.solve(stored(tmp_path, A, b), **objective, **BY_SLABS)
    assert_certified(result, A, b, objective)


def test_large_means_and_wild_targets_do_no_harm(tmp_path, sample_rows):
    (A, b), objective = tall("huber", density=1.0), {"loss": "huber", "lam": 9, "intercept": True}
    b[0] = 1e4
    plain = pcdm_ooc.solve(pcdm_ooc.Problem.from_arrays(A, b), **objective, tol=1e-11, quiet=True)
    A[:, 0] += 1e6
    b[0] = 1e13
    result = pcdm_ooc.solve(stored(tmp_path, A, b), **objective, **BY_SLABS)
    assert result.status == "converged"
    np.testing.assert_allclose(result.x.toarray(), plain.x.toarray(), atol=1e-3)


@pytest.mark.parametrize("outlier", [150, 5000])  # at the second, the first loss overflows
@pytest.mark.parametrize("loss", ["poisson", "tweedie"])
def test_a_row_that_the_sample_lacks_may_make_the_first_loss_explode(
    tmp_path, sample_rows, loss, outlier
):
    random, objective = np.random.default_rng(0), {"loss": loss, "lam": 1, "intercept": True}
    A = random.normal(size=(6000, 3))
    b = random.poisson(np.exp(A[:, 0])).astype(float)
    A[17, 0], b[17] = outlier, 1
    problem = stored(tmp_path, A + 1e4, b)
    known = pcdm_ooc.solve(problem, **objective, tol=1e-9, quiet=True)
    stopped = pcdm_ooc.solve(problem, tmp_path / "run", **objective, **BY_SLABS, max_epochs=1)
    assert stopped.status == "max-epochs"
    found = pcdm_ooc.resume(tmp_path / "run", max_epochs=60, quiet=True)
    assert found.status == "converged"
    assert found.objective == pytest.approx(known.objective, rel=1e-6)


def test_large_means_without_an_intercept_take_few_passes(tmp_path, sample_rows):
    (A, b), objective = tall("logistic", density=1.0), {"loss": "logistic", "lam": 1}
    problem = stored(tmp_path, A + 1e4, b)
    known = pcdm_ooc.solve(problem, **objective, penalty="l2", tol=1e-9, quiet=True)
    found = pcdm_ooc.solve(problem, **objective, penalty="l2", **BY_SLABS, max_epochs=30)
    assert found.status == "converged"
    assert found.objective == pytest.approx(known.objective, rel=1e-6)


def test_a_fit_that_its_sample_misleads_turns_to_the_hessian_of_all_the_rows(tmp_path, sample_rows):
    random, rows = np.random.default_rng(0), np.arange(6000)
    levels = random.zipf(1.7, len(rows)).clip(max=40)
    A = sparse.csc_array((np.ones(len(rows)), (rows, levels - 1)))
    b = np.sign(3 * random.normal(size=41)[levels] + random.normal(size=len(rows)))
    objective = {"loss": "logistic", "penalty": "l2", "lam": 0.1, "intercept": True}
    objective |= {"standardize": True}
    sample_rows(400)
    found = pcdm_ooc.solve(stored(tmp_path, A.toarray(), b), **objective, **BY_SLABS, max_epochs=35)
    assert_certified(found, A, b, objective)


def assert_same_path(found, known, rtol=1e-4):
    assert (found.status, found.method) == ("converged", "slabs")
    np.testing.assert_allclose(found.path.lams, known.path.lams, rtol=1e-7)
    np.testing.assert_allclose(objectives_of(found), objectives_of(known), rtol=2e-6)
    np.testing.assert_allclose(found.path.validation_errors, known.path.validation_errors, rtol)
    name = "validation_" + known.summary["measure"].replace("mse", "error")
    curves = ([line[name] for line in run.summary["path"]] for run in (found, known))
    np.testing.assert_allclose(*curves, min(rtol, 5e-4))


@pytest.mark.parametrize(
    ("data", "options"),
    [
        ("square", {"standardize": True, "fold_ids": np.arange(ROWS) % 3}),
        ("logistic", {"loss": "logistic", "measure": "deviance", "class_weights": "balanced"}),
        ("logistic", {"loss": "logistic", "measure": "auc", "lams": [90, 30, 9]}),
        ("multinomial", {"loss": "logistic", "measure": "deviance"}),
        ("multinomial", {"loss": "multinomial", "measure": "deviance", "penalty": "group"}),
        ("poisson", {"loss": "poisson", "offset": FACTORS[0] - 1, "sample_weights": FACTORS[1]}),
    ],
)
def test_a_path_with_folds_is_that_of_the_other_methods(tmp_path, sample_rows, data, options):
    problem = stored(tmp_path, *tall(data))
    options = options | {"intercept": True}
    options |= {} if "lams" in options else {"n_lams": 5, "min_ratio": 0.02}
    options |= {} if "fold_ids" in options else {"folds": 3}
    known = pcdm_ooc.path(problem, **options, tol=1e-9, quiet=True)
    assert_same_path(pcdm_ooc.path(problem, **options, **BY_SLABS, memory="300K"), known, 1e-3)


def table_with_gaps(folder, rows=ROWS):
    A, b = tall("square", rows, density=1.0)
    rng = np.random.default_rng(2)
    cells = np.where(rng.random((rows, 3)) < 0.2, "", (A[:, :3] + 3).astype(str))
    lines = zip(*cells.T, rng.choice(list("uvw"), rows), rng.integers(3, size=rows), b, strict=True)
    text = "p,q,r,kind,w,y\n" + "".join(",".join(map(str, line)) + "\n" for line in lines)
    (folder / "table.csv").write_text(text)
    reading = {"target": "y", "categorical": "kind", "sample_weights": "w", "missing": "mean"}
    return pcdm_ooc.import_file(folder / "table.csv", folder / "table", **reading, quiet=True)


def test_each_fold_fills_its_gaps_from_its_own_rows(tmp_path, sample_rows):
    problem, options = table_with_gaps(tmp_path), {"lams": [90, 9], "folds": 3, "intercept": True}
    known = pcdm_ooc.path(problem, **options, tol=1e-11, quiet=True)
    assert_same_path(pcdm_ooc.path(problem, **options, **BY_SLABS, tol=1e-11), known, 1e-7)


PATH = {"loss": "logistic", "intercept": True, "lams": np.geomspace(90, 2, 12), "folds": 4}
PATH |= {"measure": "deviance"}


def test_rows_beyond_the_budget_are_read_by_slab_and_all_fits_share_the_passes(tmp_path):
    problem = stored(tmp_path, *tall("logistic", 60_000, density=0.2))
    foretold = pcdm_ooc.info(problem.path, **PATH, memory="450K")["forecast"]
    found = pcdm_ooc.path(problem, **PATH, memory="450K", quiet=True)
    assert_same_path(found, pcdm_ooc.path(problem, **PATH, quiet=True), 1e-3)
    (least, most), passes = foretold["passes"], found.summary["passes"]
    assert foretold["method"] == "slabs"
    assert least <= passes <= most <= 3 * passes
    assert passes < 20 < 100 < found.epochs


@pytest.mark.parametrize("folds", [{"fold_ids": "kind"}, {"time_folds": "day"}, {}])
def test_folds_follow_the_fit_to_all_the_rows_and_then_need_fewer_passes(
    tmp_path, sample_rows, monkeypatch, folds
):
    (A, b), random = tall("logistic", 40_000, 6, density=1.0), np.random.default_rng(3)
    frame = pd.DataFrame(np.where(random.random(A.shape) < 0.05, np.nan, A), columns=[*"pqrstu"])
    frame = frame.assign(y=b, kind=random.integers(4, size=len(b)), day=np.arange(len(b)) // 100)
    frame.to_parquet(tmp_path / "table.parquet")
    reading = {"target": "y", "missing": "mean", "quiet": True, **folds}
    problem = pcdm_ooc.import_file(tmp_path / "table.parquet", tmp_path / "table", **reading)
    sample_rows(3000)
    found, known = (pcdm_ooc.path(problem, **PATH, **how) for how in (BY_SLABS, {"quiet": True}))
    assert_same_path(found, known, 5e-3)
    no_leader = property(lambda _: None, lambda *_: None)
    monkeypatch.setattr(iterate.Iterate, "leader", no_leader, raising=False)
    assert found.epochs < 0.85 * pcdm_ooc.path(problem, **PATH, **BY_SLABS).epochs


def test_fits_that_have_no_room_wait_their_turn(tmp_path, sample_rows, monkeypatch):
    problem = stored(tmp_path, *tall("logistic"))
    monkeypatch.setattr(method, "MOST_LANES", 7)
    known = pcdm_ooc.path(problem, **PATH, quiet=True)
    assert_same_path(pcdm_ooc.path(problem, **PATH, **BY_SLABS), known)


@pytest.mark.parametrize("methods", [("slabs", "slabs"), ("slabs", "auto"), ("auto", "slabs")])
def test_a_stopped_path_goes_on_under_any_method(tmp_path, sample_rows, methods):
    problem, rows = stored(tmp_path, *tall("logistic")), []

    def stop_half_way(row):
        rows.append(row)
        return len(rows) == 25

    how = {"method": methods[0], "callback": stop_half_way, "quiet": True}
    assert pcdm_ooc.path(problem, tmp_path / "run", **PATH, **how).status == "stopped"
    found = pcdm_ooc.resume(tmp_path / "run", method=methods[1], quiet=True)
    known = pcdm_ooc.path(problem, **PATH, quiet=True)
    assert (found.status, found.method == "slabs") == ("converged", methods[1] == "slabs")
    np.testing.assert_allclose(objectives_of(found), objectives_of(known), rtol=2e-6)
    np.testing.assert_allclose(found.path.validation_errors, known.path.validation_errors, 1e-3)


def test_imported_weights_are_not_copied_into_the_checkpoint(tmp_path):
    problem, run = table_with_gaps(tmp_path, 20_000), tmp_path / "run"
    first = pcdm_ooc.solve(problem, run, lam=9, **BY_SLABS, tol=1e-2)
    assert (run / "checkpoint.h5").stat().st_size < 4 * problem.rows
    then = pcdm_ooc.resume(run, method="auto", tol=1e-10, quiet=True)
    assert then.objective == pytest.approx(pcdm_ooc.solve(problem, lam=9, quiet=True).objective)
    assert first.objective - then.objective <= first.duality_gap + 1e-9 * then.objective


def test_a_path_ends_at_its_most_nonzeros_and_takes_a_validation_problem(tmp_path, sample_rows):
    problem = stored(tmp_path, *tall("square"))
    validation = pcdm_ooc.Problem.from_arrays(*(array[:300] for array in tall("square")))
    options = {"n_lams": 12, "max_nonzeros": 4, "validation": validation}
    known = pcdm_ooc.path(problem, **options, quiet=True)
    assert len(known.path.lams) < 12
    assert_same_path(pcdm_ooc.path(problem, **options, **BY_SLABS), known, 1e-3)


def test_a_path_keeps_to_its_epochs_and_a_fit_starts_where_it_is_told(tmp_path, sample_rows):
    problem, run = stored(tmp_path, *tall("logistic")), tmp_path / "run"
    stopped = pcdm_ooc.path(problem, run, **PATH, **BY_SLABS, max_epochs=40)
    assert (stopped.status, stopped.epochs) == ("max-epochs", 40)
    assert (whole := pcdm_ooc.resume(run, quiet=True)).status == "converged"
    options = {"loss": "logistic", "lam": 9, **BY_SLABS}
    cold = pcdm_ooc.solve(problem, **options, tol=1e-12)
    assert pcdm_ooc.solve(problem, **options, init=cold.x).epochs == 1 < cold.epochs < whole.epochs


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"loss": "hinge", "lam": 1}, "dual"),
        ({"penalty": "none"}, "nothing penalises"),
        ({"lam": 1, "penalty_weights": np.arange(COLS)}, "nothing penalises"),
    ],
)
def test_what_it_cannot_prove_is_refused(options, cause):
    with pytest.raises(pcdm_ooc.InputError, match=cause):
        pcdm_ooc.solve(pcdm_ooc.Problem.from_arrays(*tall("logistic")), **options, **BY_SLABS)


@pytest.mark.parametrize(
    ("loss", "job", "is_by_slabs"),
    [
        ("logistic", {"n_lams": 20}, True),
        ("poisson", {"n_lams": 5, "folds": 3}, True),
        ("multinomial", {"n_lams": 2}, True),
        ("logistic", {"n_lams": 2}, False),  # too little work to repay a sample
        ("huber", {"n_lams": 20}, False),
        ("square", {"n_lams": 20}, False),
    ],
)
def test_auto_takes_long_jobs_on_very_tall_data_by_slabs_even_in_memory(
    tmp_path, loss, job, is_by_slabs
):
    problem = stored(tmp_path, *tall(loss, 120_000))
    options = job | {"loss": loss, "intercept": True, "min_ratio": 0.01, "quiet": True}
    found = pcdm_ooc.path(problem, **options)
    known = pcdm_ooc.path(problem, **options, method="working-set")
    assert (found.status, found.method == "slabs") == ("converged", is_by_slabs)
    np.testing.assert_allclose(objectives_of(found), objectives_of(known), rtol=2e-6)


def test_the_samples_of_several_threads_are_all_kept():
    A, b = tall("square", 4000)
    facts = Facts(b[:, None], np.ones(len(b)), 0 * b, *np.zeros((2, len(b)), np.int16))
    slab = Slab(DenseTile(A), facts)
    sampling = Sampling(1e9, len(b), np.zeros(COLS), None, slab.nbytes // 3, 0)
    samples = [Sample(sampling) for _ in range(4)]
    for sample, part in zip(samples, slab.parts(100, 99_900), strict=True):
        sample.add(part)
    (whole := merged(samples)).close()
    assert sum(slab.rows for slab in whole.slabs) == len(b)


def test_a_sample_has_the_few_rows_that_carry_the_weight():
    (A, b), weights = tall("square", 4000), np.where(np.arange(4000) % 400, 1.0, 1e4)
    facts = Facts(b[:, None], weights, 0 * b, *np.zeros((2, len(b)), np.int16))
    (sample := Sample(Sampling(200, len(b), np.zeros(COLS), None, 1 << 20, 0))).add(
        Slab(DenseTile(A), facts)
    )
    sample.close()
    (drawn,) = sample.slabs
    assert drawn.rows < 200
    assert np.count_nonzero(drawn.facts.weights == 1e4) == 10
    assert drawn.facts.weights.sum() == pytest.approx(weights.sum(), rel=0.02)


def test_a_copy_by_rows_of_long_columns_is_sound_and_sorted_in_one_merge(tmp_path):
    rng = np.random.default_rng(0)
    A = sparse.random_array((90_000, 900), density=0.002, rng=rng)
    A = sparse.hstack([rng.random((90_000, 2)) < [0.5, 0.4], A], "csc")
    problem = stored(tmp_path, A, A @ rng.normal(size=902))
    found = pcdm_ooc.solve(problem, lam_ratio=1, memory="500K", **BY_SLABS)
    copy = pcdm_ooc.Problem.open(problem.path / "derived" / "by-rows")
    assert pcdm_ooc.verify(copy.path)["status"] == "ok"
    assert copy.omega == np.diff(A.indptr).max()
    assert found.summary["passes"] < 7.5
