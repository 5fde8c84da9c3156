"""Columns that are stored without their row numbers."""

import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import pcdm_ooc
from pcdm_ooc.machine.threads import ALONE
from pcdm_ooc.storage.blocks import BlockReader
from support import flip, load


def imported(folder, A, **options):
    np.save(folder / "b.npy", np.arange(len(A)) % 2)
    np.save(folder / "A.npy", A)
    options |= {"target": folder / "b.npy", "quiet": True}
    return pcdm_ooc.import_file(folder / "A.npy", folder / "problem", **options)


def table(shares, rows=3000, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(rows, len(shares))) * (rng.random((rows, len(shares))) < shares)


def test_a_table_without_zeros_takes_little_more_than_its_values(tmp_path):
    problem = imported(tmp_path, A := table([1.0] * 60))
    assert sum(file.stat().st_size for file in problem.path.iterdir()) <= 1.05 * A.nbytes


@given(st.lists(st.sampled_from([0.0, 0.1, 0.6, 0.9, 1.0]), min_size=1, max_size=7), st.booleans())
def test_no_layout_is_larger_than_plain_columns_and_all_give_the_table_back(
    tmp_path_factory, shares, is_single
):
    A = table([*shares, 0.5], 400).astype(np.float32 if is_single else float)
    plain = imported(tmp_path_factory.mktemp("plain"), A, format_version=1)
    problem = imported(tmp_path_factory.mktemp("packed"), A)
    arrays = (np.load(plain.path / f"{name}.npy") for name in ("data", "indices", "indptr"))
    assert np.array_equal(sparse.csc_array(tuple(arrays), shape=A.shape).toarray(), A)
    assert np.array_equal(load(problem.path)[0].toarray(), A)
    assert problem.nbytes <= plain.nbytes
    assert (problem.nnz, problem.omega) == (plain.nnz, plain.omega)
    assert pcdm_ooc.verify(problem.path, quiet=True)["status"] == "ok"


@pytest.mark.parametrize("shares", [[1, 0.9, 1], [1, 0.9, 0.1, 0.2]], ids=["dense", "mixed"])
def test_long_columns_are_read_in_parts_and_damage_is_still_found(tmp_path, shares):
    problem, found = imported(tmp_path, A := table(shares)), np.zeros((3000, len(shares)))

    def read():
        reader = BlockReader(pcdm_ooc.Problem.open(problem.path), ALONE, **how)
        for block in reader.blocks(range(reader.count)):
            assert block.columns.size <= 2 * how["entries"]
            found[:, block.span] += sparse.csc_array(block.columns.to_scipy(len(A))).toarray()

    how = {"mapped": False, "entries": 256, "splits": True}
    read()
    assert np.array_equal(found, A)
    flip(problem.path / "data.npy", 9000)
    with pytest.raises(pcdm_ooc.InputError, match="damaged"):
        read()


@pytest.mark.parametrize("shares", [[1, 0.9, 1, 1], [1, 0.9, 0.1, 0.2]], ids=["dense", "mixed"])
@pytest.mark.parametrize("memory", [None, "100K"])
@pytest.mark.parametrize(
    "options",
    [
        {"method": "working-set", "intercept": True},
        {"method": "stream", "penalty": "group", "groups": [0, 1, 0, 1]},
        {"method": "gram", "loss": "logistic"},
        {"loss": "hinge"},
    ],
    ids=str,
)
def test_the_methods_solve_it_as_they_solve_plain_columns(tmp_path, shares, memory, options):
    problem, b = imported(tmp_path, A := table(shares)), np.arange(3000) % 2
    options = options | {"lam": 5, "quiet": True}
    known = pcdm_ooc.solve(pcdm_ooc.Problem.from_arrays(sparse.csc_array(A), b), **options)
    found = pcdm_ooc.solve(problem, **options, memory=memory)
    assert found.objective == pytest.approx(known.objective, rel=2e-6)


def test_targets_get_their_disk_before_they_are_mapped(tmp_path, monkeypatch):
    memmap, has_blocks = np.memmap.__new__, []

    def mapped(kind, file, *words, **options):
        if hasattr(file, "fileno"):
            found = os.fstat(file.fileno())
            has_blocks.append(512 * found.st_blocks >= found.st_size)
        return memmap(kind, file, *words, **options)

    monkeypatch.setattr(np.memmap, "__new__", mapped)
    np.savez(tmp_path / "data.npz", A=table([1, 1]), b=np.arange(3000.0))
    pcdm_ooc.import_file(tmp_path / "data.npz", tmp_path / "problem", target="b", quiet=True)
    assert has_blocks
    assert all(has_blocks)
