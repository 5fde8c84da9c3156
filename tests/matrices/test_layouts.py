"""Patterns and genotypes, alone and joined, against the same matrices as plain arrays."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import pcdm_ooc
from pcdm_ooc import Problem, import_file
from pcdm_ooc.matrices.genotypes import Genotypes, column_bytes
from pcdm_ooc.matrices.pattern import Pattern
from pcdm_ooc.objectives.losses import WeightedSquare
from support import contents, flip, load, random_calls, stored, write_bed

SEEDS = st.integers(0, 10_000)
KINDS = ["pattern", "sparse + pattern", "genotypes", "dense + genotypes"]


def in_memory(kind, rng, rows, cols):
    plain = rng.integers(1, cols) if "+" in kind else 0
    if "pattern" in kind:
        A = (rng.random((rows, cols)) < 0.4) * 1.0
        A[:, :plain] *= rng.standard_normal((rows, plain))
        own = sparse.csc_array(A)
        values = own.data[: own.indptr[plain]]
        return Pattern.of(own.indptr.astype(np.int64), own.indices, values), A
    calls = np.zeros((cols - plain, 4 * column_bytes(rows)), np.uint8)
    calls[:, :rows] = rng.integers(0, 4, (cols - plain, rows))
    packed = sum(own << 2 * k for k, own in enumerate(np.split(calls, 4, axis=1)))
    data, means = rng.standard_normal((plain, rows)), rng.random(cols - plain)
    A = np.vstack([data, np.where(calls == 3, means[:, None], calls)[:, :rows]]).T
    return Genotypes.of(rows, data.ravel(), packed.astype(np.uint8).ravel(), means), A


def as_array(columns, rows):
    found = columns.to_scipy(rows)
    return found.toarray() if sparse.issparse(found) else found


@pytest.mark.parametrize("kind", KINDS)
@given(SEEDS, st.sampled_from([1, 2, 5, 8, 67, 2050]), st.integers(2, 9))
def test_products_are_numpys(kind, seed, rows, cols):
    rng = np.random.default_rng(seed)
    (columns, A), weights = in_memory(kind, rng, rows, cols), rng.random(rows)
    assert np.array_equal(as_array(columns, rows), A)
    (dots, means, norms), vector = np.empty((3, cols)), rng.standard_normal(rows)
    columns.correlate(vector, dots)
    assert np.allclose(dots, A.T @ vector)
    vectors, table = (
        np.array(rng.random((rows, 5)), order=columns.vector_order),
        np.empty((cols, 5)),
    )
    columns.correlate_many(vectors, table)
    assert np.allclose(table, A.T @ vectors)
    chosen, residual = rng.permutation(cols)[:3], vector.copy()
    columns.subtract(chosen, dots[chosen], residual)
    assert np.allclose(residual, vector - A[:, chosen] @ dots[chosen])
    columns.fill_moments(WeightedSquare(weights), weights.sum(), means, norms)
    assert np.allclose(means, weights @ A / weights.sum())
    assert np.allclose(norms, weights @ (A - means) ** 2)


@pytest.mark.parametrize("kind", KINDS)
@given(SEEDS)
def test_a_store_holds_columns_in_any_order(kind, seed):
    rng = np.random.default_rng(seed)
    columns, A = in_memory(kind, rng, 11, 12)
    store, held = columns.new_store(12, columns.size), np.empty(0, np.int64)
    for _ in range(4):
        new = rng.permutation(np.setdiff1d(np.arange(12), held))[:4]
        store.append(columns, new)
        kept = np.flatnonzero(rng.random(len(held) + len(new)) < 0.7)
        store.keep(kept)
        held = np.append(held, new)[kept]
        assert np.array_equal(as_array(store.columns, 11), A[:, held])
        assert np.array_equal(as_array(store.columns.with_values(), 11), A[:, held])


@given(SEEDS, st.integers(0, 20), st.integers(1, 10))
def test_a_slab_of_genotypes_may_start_at_any_row(seed, top, height):
    columns, A = in_memory("dense + genotypes", np.random.default_rng(seed), 30, 5)
    slab = columns.slab(slice(top, top + height))
    assert np.array_equal(slab.to_scipy(height), A[top : top + height])
    entries = [slab.entry(slab.start_of(4) + np.uint64(row)) for row in range(height)]
    assert entries == A[top : top + height, 4].tolist()


@given(SEEDS, st.sampled_from([1, 7, 130, 2500]), st.integers(1, 10), st.booleans())
def test_estimates_are_within_their_bounds(seed, rows, count, is_extreme):
    rng = np.random.default_rng(seed)
    columns, A = in_memory("dense + genotypes", rng, rows, 6)
    vectors = np.asfortranarray(rng.standard_normal((rows, count)) * np.logspace(-200, 200, count))
    if is_extreme:  # the largest sums that the integers must hold
        columns, vectors = columns._replace(calls=columns.calls & 0 | 0b10101010), vectors * 0 - 3
        columns.calls.flags.writeable = False
        A = columns.to_scipy(rows)
    errors = columns.estimator(vectors)(columns, found := np.empty((6, count)))
    assert (abs(found - A.T @ vectors) <= errors).all()
    assert (errors[-1] <= 1e-3 * rows * abs(vectors).max(axis=0)).all()


def imported(folder, kind, rows=203, cols=60):
    """With its matrix, and targets that serve as classes too."""
    rng = np.random.default_rng(1)
    plain = rng.standard_normal((rows, 3 * ("+" in kind))) + 1
    if kind.startswith("sparse"):
        plain *= rng.random(plain.shape) < 0.3
    if "pattern" in kind:
        A = np.hstack([plain, rng.random((rows, cols)) < 0.2])
        b = 1.0 + (A[:, :8] @ rng.standard_normal(8) + rng.standard_normal(rows) > 0)
        return stored(folder, A, b), A, b
    calls = random_calls(rng, rows, cols)
    A = np.hstack([plain, np.where(np.isnan(calls), np.nanmean(calls, axis=0), calls)])
    scores = A[:, :8] @ rng.standard_normal(8) + rng.standard_normal(rows)
    b = 1.0 + (scores > np.median(scores))
    lines = (f"f p{k} " + " ".join(map(repr, own)) for k, own in enumerate(plain.tolist()))
    (folder / "covariates").write_text("\n".join(lines))
    covariates = folder / "covariates" if "+" in kind else None
    bed = write_bed(folder / "cohort", calls, phenotypes=b)
    return import_file(bed, folder / "stored", covariates=covariates, quiet=True), A, b


@pytest.mark.parametrize("kind", [*KINDS, "dense + pattern"])
def test_import_picks_the_layout_and_every_export_is_plain(pcdm, tmp_path, kind):
    problem, A, b = imported(tmp_path, kind)
    facts = pcdm("info", problem.path, "--json").json
    assert (facts["layout"], facts["nnz"]) == (kind, np.count_nonzero(A))
    assert facts["omega"] == np.count_nonzero(A, axis=1).max()
    assert pcdm("verify", problem.path).code == 0
    assert np.allclose((exact := load(problem.path)[0]).toarray(), A, rtol=1e-15, atol=0)
    for name in ("out.svm", "out.mtx", "out.npz"):
        target = ["--target", "b.txt"] * (name == "out.mtx")
        assert pcdm("export", problem.path, name, *target).code == 0
        assert pcdm("import", name, f"{name}.d", *target, "--format-version", 1).code == 0
        assert pcdm("info", f"{name}.d", "--json").json["layout"] == "sparse"
        assert b'"format_version": 1' in contents(f"{name}.d")["problem.json"]
        assert (load(f"{name}.d")[0] != exact).nnz == 0
        assert np.array_equal(load(f"{name}.d")[1], b)


@pytest.mark.parametrize(
    ("last", "lines"), [(0, "0.5 1:1 2:0\n1.5 1:2\n"), (1, "0.5 1:1 2:1\n1.5 1:2 2:1\n")]
)
def test_libsvm_text_of_genotypes_tells_their_width(pcdm, tmp_path, last, lines):
    write_bed("cohort", np.array([[1, last], [2, last]]), phenotypes=[0.5, 1.5])
    pcdm("import", "cohort.bed", "problem")
    assert pcdm("export", "problem", "out.svm").code == 0
    assert (tmp_path / "out.svm").read_text() == lines


def test_a_pattern_takes_half_the_bytes(tmp_path):
    problem, _, _ = imported(tmp_path, "pattern", 5000, 300)
    flags = {"target": tmp_path / "b.npy", "format_version": 1}
    assert problem.nbytes < 0.52 * import_file(tmp_path / "A.npz", tmp_path / "v1", **flags).nbytes


@pytest.mark.parametrize("name", ["genotypes.npy", "means.npy", "data.npy"])
def test_damage_to_genotypes_is_found(pcdm, tmp_path, name):
    problem, _, _ = imported(tmp_path, "dense + genotypes")
    flip(problem.path / name, 200)
    pcdm("verify", problem.path).assert_refused(name, "damaged")
    pcdm("solve", problem.path, "--out", "run", "--lam", 1).assert_refused(name, "damaged")


FITS = {
    "auto": {},
    "logistic": {"loss": "logistic", "intercept": True, "standardize": True},
    **{name: {"method": name} for name in ("working-set", "async", "sync", "stream", "shrinking")},
    "gram": {"method": "gram", "intercept": True},
    "blockwise": {"method": "blockwise", "penalty": "l2"},
    "dual": {"loss": "hinge"},
    "multinomial": {"loss": "multinomial", "intercept": True},
    "groups": {"penalty": "group", "groups": [0, 1, 2, *(3 + np.arange(60) % 20)]},
}


@pytest.mark.parametrize("kind", KINDS[1::2])
@pytest.mark.parametrize(
    "fit", [*list(FITS)[:2], *(pytest.param(own, marks=pytest.mark.slow) for own in list(FITS)[2:])]
)
def test_each_method_gives_what_it_does_on_plain_columns(tmp_path, monkeypatch, kind, fit):
    problem, A, b = imported(tmp_path, kind)
    options = FITS[fit] | {"lam": 3, "tol": 1e-9, "penalty_weights": np.ones(63), "quiet": True}
    wanted = pcdm_ooc.solve(Problem.from_arrays(sparse.csc_array(A), b), **options)
    found = [pcdm_ooc.solve(problem, **options)]
    monkeypatch.setattr("pcdm_ooc.solvers.choice._MAPPED_SHARE", 0)
    monkeypatch.setattr("pcdm_ooc.solvers.choice.usual_block_entries", lambda *_: 700)
    monkeypatch.setattr("pcdm_ooc.solving.placement._LARGEST_DENSE_BLOCK", 100)
    monkeypatch.setattr("pcdm_ooc.storage.slabs._MOST_ENTRIES", 900)
    found.append(pcdm_ooc.solve(problem, **options))
    assert [own.status for own in found] == ["converged"] * 2
    assert [own.objective for own in found] == pytest.approx([wanted.objective] * 2, rel=3e-9)


@pytest.mark.parametrize("kind", KINDS[::2])
@pytest.mark.parametrize("penalty", [{}, {"lower": 0}, {"penalty": "group", "groups": 4}])
def test_a_path_from_disk_gives_what_it_does_in_memory(tmp_path, monkeypatch, kind, penalty):
    monkeypatch.setattr("pcdm_ooc.solvers.working_set.pool.LARGEST_WHOLE", 10_000)
    monkeypatch.setattr("pcdm_ooc.matrices.rounded_vectors._ROUNDING", 100)  # so many are in doubt
    problem, A, b = imported(tmp_path, kind, 203, 400)
    options = {"n_lams": 6, "min_ratio": 0.2, "folds": 2, "intercept": True, "tol": 1e-10} | penalty
    wanted = pcdm_ooc.path(Problem.from_arrays(A, b), **options, quiet=True)
    monkeypatch.setattr("pcdm_ooc.solvers.choice._MAPPED_SHARE", 0)
    found = pcdm_ooc.path(problem, tmp_path / "run", **options, quiet=True)
    assert found.lam == pytest.approx(wanted.lam)
    predictions = pcdm_ooc.predict(tmp_path / "run", problem, quiet=True)["predictions"]
    assert np.allclose(predictions, A @ wanted.x.toarray().ravel() + wanted.intercept, atol=1e-4)
