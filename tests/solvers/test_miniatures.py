"""Small problems that take the branches of huge ones, since every size threshold is lowered.

So work is split into many pieces, shared among threads, sampled and quantised. SciPy judges the
answers. Constants that kernels read cannot be lowered: `test_large_inputs` reaches those.
"""

import functools
import itertools
import sys

import numpy as np
import pytest
from scipy import sparse

import optimality
import pcdm_ooc.api
from families import JOINT, family_data
from support import random_calls, stored, write_bed

ROWS, COLS, WIDTH = 900, 240, 4
THRESHOLDS = {
    "matrices.entries": {"_ENTRIES_UNPACKED": 5000, "_CELLS_AT_ONCE": 900},
    "matrices.by_rows": {
        "_ENTRIES_A_SLAB": 2000,
        "_ENTRIES_A_COLUMN": 4,
        "_ENTRIES_A_THREAD": 1000,
        "_ENTRIES_A_HEARTBEAT": 2000,
    },
    "matrices.full": {
        "_ENTRIES_A_THREAD": 3000,
        "_CACHED_ROWS": 200,
        "ROWS_A_THREAD": 64,
    },
    "matrices.gram": {
        "_A_TASK": 1e3,
        "_A_HEARTBEAT": 1e5,
        "_CELLS_A_SLAB": 9000,
        "_ENTRIES_A_SLAB": 2000,
        "_FEWEST_SLAB_ROWS": 64,
    },
    "matrices.pieces": {"_FEW": 8},
    "matrices.row_major": {"_ENTRIES_A_THREAD": 3000, "_STREAMED_COLS": 32},
    "matrices.sparse": {"_ENTRIES_A_COPY": 700},
    "objectives.winsorising": {"_SAMPLED_ROWS": 50},
    "solvers.choice": {"_FEWEST_BLOCK_ENTRIES": 3000},
    "solvers.needs": {"_TINY_CELLS": 0},
    "solvers.costs": {
        "ROW": 10,
        "CACHED_ITEMS": 2000,
        "WAKING": 2000,
        "LONGEST_PART": 4000,
        "items_a_part": lambda _: 128,
    },
    "solvers.inner.active_set": {"_LAPACK_CELLS": 100},
    "solvers.inner.gram_sampling": {"ROWS_A_COLUMN": 4},
    "solvers.inner.subproblem": {"CACHED_ROWS": 0},
    "solvers.inner.sweeps": {"SHARED_ROWS": 100},
    "solvers.second_order.projection": {"_MOST_FACTORING": 0},
    "solvers.working_set.active": {"_FEWEST_NEWCOMERS": 8},
    "solvers.working_set.marks": {"CACHED_ROWS": 0},
    "solvers.working_set.pool": {"LARGEST_WHOLE": 6000},
    "solvers.working_set.quantised": {"CACHED_ITEMS": 0},
    "solvers.working_set.scans": {"repays": lambda *_: True},
    "solvers.working_set.shared_scans": {"LARGEST_WHOLE": 0},
    "solving.formulations.dual": {"_MOST_SAMPLED": 5000, "_ENTRIES_A_SAMPLE": 50},
    "storage.slabs": {"_FEWEST_ENTRIES": 300, "_MOST_ENTRIES": 9000, "_CACHED_ROWS": 100},
    "storage.blocks": {"_ROWS_A_PIECE": 512},
    "storage.conversion": {"_LARGEST_REARRANGED": 0, "_CELLS_AT_ONCE": 9000},
    "storage.labels": {"_ROWS_A_PIECE": 200},
    "storage.rearranging": {"_FEWEST_ENTRIES": 500, "_LARGEST_AT_ONCE": 0, "_ROWS_A_PIECE": 200},
    "theory.block_norms": {"_CELLS_AT_ONCE": 200},
    "theory.draws": {"_CACHED_COLS": 50, "_FEWEST_RUNS": 16},
}
MODELS = {
    "lasso": ("square", {"penalty": "l1", "lam_ratio": 0.1}),
    "ridge": ("square", {"penalty": "l2", "lam": 30.0, "intercept": True}),
    "group": ("huber", {"penalty": "group", "groups": WIDTH, "lam_ratio": 0.2, "intercept": True}),
    "free": ("huber", {"penalty": "none", "intercept": True}),
    "box": ("poisson", {"penalty": "box", "lower": 0.001, "upper": 0.05}),
    "logistic": ("logistic", {"penalty": "elastic-net", "lam_ratio": 0.1, "intercept": True}),
    "smooth dual": ("squared-hinge", {"penalty": "l2", "lam": 300.0}),
    "svm": ("hinge", {"penalty": "l2", "lam": 100.0}),
    "svr": ("epsilon-insensitive", {"penalty": "l2", "lam": 100.0, "intercept": True}),
    "multinomial": ("multinomial", {"penalty": "l1", "lam_ratio": 0.2, "intercept": True}),
    "targets": ("targets", {"penalty": "sparse-group", "groups": WIDTH, "lam_ratio": 0.2}),
    "cox": ("cox", {"penalty": "l2", "lam": 30.0}),
}
LAYOUTS = ("sparse", "pattern", "C", "F", "genotypes", "streamed")


@pytest.fixture(autouse=True)
def lowered_thresholds(monkeypatch):
    for module, constants in THRESHOLDS.items():
        for name, value in constants.items():
            monkeypatch.setattr(f"pcdm_ooc.{module}.{name}", value)
    for name, module in list(sys.modules.items()):  # many import these by name
        for shared, value in ("ITEMS_A_PIECE", 50), ("SAMPLE", 16):
            if name.startswith("pcdm_ooc.solv") and hasattr(module, shared):
                monkeypatch.setattr(module, shared, value)
    monkeypatch.setattr("pcdm_ooc.solvers.choice.usual_block_entries", lambda *_: 3000)


@functools.cache
def data(family):
    return family_data(family, rows=ROWS, cols=COLS, density=0.1)


def problem_of(layout, A, b, events, folder, monkeypatch):
    """Return the problem, and its matrix for SciPy."""
    if layout == "genotypes":
        calls = random_calls(np.random.default_rng(0), ROWS, COLS)
        bed = write_bed(folder / "cohort", calls, phenotypes=b + 10 * (b.min() < 0))
        problem = pcdm_ooc.import_file(bed, folder / "problem", quiet=True)
        return problem, sparse.csc_array(np.where(np.isnan(calls), np.nanmean(calls, 0), calls))
    if layout == "streamed":
        monkeypatch.setattr("pcdm_ooc.solvers.choice._MAPPED_SHARE", 0)
        pcdm_ooc.export_file(pcdm_ooc.Problem.from_arrays(A, b, events), folder / "A.npz")
        return pcdm_ooc.import_file(folder / "A.npz", folder / "problem", quiet=True), A
    if layout == "pattern":
        A = 1.0 * (A != 0)
        return stored(folder, A, b), A
    if layout != "sparse":
        A = sparse.csc_array(A.toarray() + np.random.default_rng(0).normal(0, 0.1, A.shape))
    matrix = A if layout == "sparse" else A.toarray(layout)
    return pcdm_ooc.Problem.from_arrays(matrix, b, events), A


def assert_optimal(model, layout, folder, monkeypatch, **how):
    family, objective = MODELS[model]
    A, b, named = data(family)
    problem, A = problem_of(layout, A, b, named.get("event"), folder, monkeypatch)
    objective = objective | {"loss": named["loss"]}
    # With a pattern's large means, a gap of 1e-6 allows a longer gradient than `are_small` does.
    result = pcdm_ooc.solve(problem, **objective, **how, tol=1e-7, quiet=True)
    b = problem.read_targets().reshape(b.shape)
    found = optimality.errors(A, b, named.get("event"), result, **objective)
    assert result.status == "converged" and found.are_small


@pytest.mark.parametrize("threads", [3, 7])
@pytest.mark.parametrize(
    ("model", "layout"),
    [
        pytest.param(model, layout, marks=[pytest.mark.slow] * (layout not in ("sparse", "C")))
        for model, layout in itertools.product(MODELS, LAYOUTS)
        if MODELS[model][0] not in JOINT or layout not in ("pattern", "genotypes")
    ],
)
def test_the_default_method_on_each_layout(tmp_path, monkeypatch, model, layout, threads):
    assert_optimal(model, layout, tmp_path, monkeypatch, threads=threads)


@pytest.mark.parametrize("method", ["async", "sync", "shrinking", "blockwise", "gram", "stream"])
@pytest.mark.parametrize("model", ["lasso", "group", "logistic", "svm"])
@pytest.mark.parametrize(
    "layout", ["sparse", *(pytest.param(name, marks=pytest.mark.slow) for name in ("C", "F"))]
)
def test_each_named_method(tmp_path, monkeypatch, layout, model, method):
    assert_optimal(model, layout, tmp_path, monkeypatch, method=method, threads=3)


@pytest.mark.parametrize("layout", ["sparse", "C", "streamed"])
@pytest.mark.parametrize("model", ["lasso", "group", "logistic", "multinomial"])
def test_a_path_ends_at_an_optimum(tmp_path, monkeypatch, model, layout):
    family, objective = MODELS[model]
    A, b, named = data(family)
    problem, A = problem_of(layout, A, b, None, tmp_path, monkeypatch)
    objective = {name: value for name, value in objective.items() if name != "lam_ratio"} | named
    result = pcdm_ooc.path(problem, **objective, n_lams=5, min_ratio=0.1, threads=3, quiet=True)
    assert result.status == "converged" and result.nonzeros
    assert optimality.errors(A, b, None, result, **objective).are_small
