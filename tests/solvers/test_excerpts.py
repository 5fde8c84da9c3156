"""Passes over a copy of the columns that may move: the same answers, for less reading."""

import errno

import numpy as np
import pytest
from scipy import sparse

import pcdm_ooc
from oracle import least_value
from pcdm_ooc import Problem, import_file, solve
from pcdm_ooc.machine.scratch import ScratchFile
from pcdm_ooc.matrices.pieces import dense_from, nonzeros_of
from pcdm_ooc.solvers.blockwise.excerpt import Excerpt
from pcdm_ooc.solving.starts import extrapolated
from support import random_problem, stored, write_bed

BEYOND = {"method": "blockwise", "memory": "1M", "tol": 1e-8, "quiet": True}
PATH = {"n_lams": 8, "min_ratio": 0.1}
MODELS = {
    "lasso with folds": {"folds": 2},
    "elastic net": {"penalty": "elastic-net", "intercept": True, "standardize": True},
    "groups": {"penalty": "group", "groups": 4},
    "a box": {"lower": -0.1, "upper": 0.2},
    "free columns": {"penalty_weights": np.arange(1200) % 300 > 0},
    "classes": {"loss": "logistic", "intercept": True},
    "multinomial": {"loss": "multinomial", "intercept": True},
}


def data(classes=0):
    A, noise = random_problem(0, 500, 1200, 0.3)
    b = A[:, :20].sum(axis=1) + noise
    return A, np.searchsorted(np.quantile(b, [0.3, 0.6]), b).astype(float) if classes else b


def forbid_excerpts(monkeypatch):
    monkeypatch.setattr("pcdm_ooc.solvers.blockwise.excerpt.SHORTER", 0)


def objectives(result):
    return [fit["objective"] for fit in result.summary["path"]]


def assert_same_path(result, whole):
    assert (result.status, result.method) == ("converged", "blockwise")
    assert objectives(result) == pytest.approx(objectives(whole), rel=2e-8)


@pytest.mark.parametrize("name", MODELS)
def test_a_path_reads_little_but_its_certificates(tmp_path, monkeypatch, name):
    A, b = data("loss" in MODELS[name])
    problem, options = stored(tmp_path, A, b), PATH | MODELS[name]
    result = pcdm_ooc.path(problem, **options, **BEYOND)
    assert_same_path(result, pcdm_ooc.path(Problem.from_arrays(A, b), **options, tol=1e-9))
    forbid_excerpts(monkeypatch)
    without = pcdm_ooc.path(problem, **options, **BEYOND)
    # Few groups are far from the threshold, and the proofs of free columns read the problem.
    share = 0.85 if name in ("groups", "free columns") else 0.7
    assert result.summary["passes"] < share * without.summary["passes"]


@pytest.mark.parametrize("layout", ["dense", "pattern", "sparse + pattern", "genotypes"])
def test_every_layout_has_excerpts(tmp_path, monkeypatch, layout):
    random = np.random.default_rng(0)
    A = random.integers(3, size=(300, 4000 if layout == "genotypes" else 900)).astype(float)
    if "pattern" in layout:
        A[:, 20 * ("+" in layout) :] %= 2
        A[:, : 10 * ("+" in layout)] += 0.5
    b = A[:, ::45] @ random.normal(size=A[0, ::45].size) + random.normal(size=300)
    if layout == "genotypes":
        problem = import_file(write_bed(tmp_path / "calls", A, phenotypes=b), tmp_path / "stored")
    else:
        problem = stored(tmp_path, A := A + 0.25 * (layout == "dense"), b)
    assert problem.stored.description == layout
    read, parts = [], Excerpt.parts
    monkeypatch.setattr(Excerpt, "parts", lambda *given: read.append(1) or parts(*given))
    options = {"n_lams": 4, "min_ratio": 0.4, "intercept": True}
    result = pcdm_ooc.path(problem, **options, **BEYOND | {"memory": "300K"})
    assert read
    assert_same_path(result, pcdm_ooc.path(Problem.from_arrays(A, b), **options, tol=1e-9))


def test_a_certificate_brings_back_the_columns_that_were_wrongly_left_out(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "pcdm_ooc.solvers.blockwise.rider.near_columns",
        lambda penalty, x, correlations, _: (x != 0) | (abs(correlations) > penalty.threshold),
    )
    A, b = data()
    result = pcdm_ooc.path(stored(tmp_path, A, b), lams=[100, 15], **BEYOND)
    assert result.status == "converged"
    assert objectives(result)[-1] == pytest.approx(least_value(A, b, lam=15), rel=1e-7)


@pytest.mark.parametrize("writes", [0, 50, 300])
def test_a_full_disk_costs_only_passes(tmp_path, monkeypatch, writes):
    left, write = iter(range(writes)), ScratchFile.write

    def failing(file, content, offset):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(file, content, offset)

    problem = stored(tmp_path, *data())
    monkeypatch.setattr(ScratchFile, "write", failing)
    result = pcdm_ooc.path(problem, **PATH, **BEYOND)
    assert next(left, None) is None
    assert_same_path(result, pcdm_ooc.path(Problem.from_arrays(*data()), **PATH, tol=1e-9))


def test_reading_an_excerpt_counts_in_the_passes(tmp_path, monkeypatch):
    sizes, read = [], ScratchFile.read
    monkeypatch.setattr(
        ScratchFile, "read", lambda file, out, at: sizes.append(out.nbytes) or read(file, out, at)
    )
    problem, options = stored(tmp_path, *data()), BEYOND | {"lam": 15, "threads": 1}
    counted = solve(problem, **options).summary["passes"]
    in_excerpts, parts = sum(sizes) / problem.nbytes, Excerpt.parts

    def uncounted(excerpt, passes, blocks):
        before = passes.reader.bytes_read
        yield from parts(excerpt, passes, blocks)
        passes.reader.bytes_read = before

    monkeypatch.setattr(Excerpt, "parts", uncounted)
    assert in_excerpts > 0.5
    assert counted - solve(problem, **options).summary["passes"] == pytest.approx(in_excerpts)


@pytest.mark.parametrize("lengths", [(7, 100), (100, 7), (1, 1), (13, 5)])
def test_a_start_is_extrapolated_however_x_is_cut(lengths):
    older, latest = sparse.random_array((2, 100), density=0.5, rng=0).toarray() * 2
    older, latest = older - (older > 0), latest - (latest > 0)
    pieces = [
        [nonzeros_of(x[first : first + length], first) for first in range(0, 100, length)]
        for x, length in zip((older, latest), lengths, strict=True)
    ]
    ahead = dense_from(extrapolated(*pieces, 0.5, lambda _: (-0.7, 0.9)), 100)
    line = latest + 0.5 * (latest - older)
    assert ahead == pytest.approx(np.where(line * latest > 0, line, 0).clip(-0.7, 0.9))
