"""A virtual problem is the stored one, bit for bit, without its columns' files."""

import shutil

import numpy as np
import pytest

import pcdm_ooc
from pcdm_generator import generate
from pcdm_generator.virtual import ColumnMaker
from pcdm_ooc import InputError
from support import ALL_METHODS, assert_optimal, flip


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pair")
    return [
        generate(folder / str(is_virtual), 6000, virtual=is_virtual) for is_virtual in (False, True)
    ]


@pytest.mark.parametrize("profile", ["uniform", "scaled", "powerlaw"])
@pytest.mark.parametrize("threads", [1, 24])
def test_the_entries_are_the_stored_ones(tmp_path, profile, threads):
    stored = generate(tmp_path / "stored", 60_000, profile=profile)
    virtual = generate(tmp_path / "virtual", 60_000, profile=profile, threads=threads, virtual=True)
    assert not (virtual.path / "data.npy").exists()
    assert (virtual.identity, virtual.omega) == (stored.identity, stored.omega)
    for name in ("indices.npy", "data.npy"):
        entries = np.load(stored.path / name)
        assert np.array_equal(virtual.arrays[name].read(slice(77, 90_001)), entries[77:90_001])
        assert np.array_equal(virtual.arrays[name].mapped, entries)
    assert pcdm_ooc.verify(virtual.path, threads=threads)["status"] == "ok"


@pytest.mark.parametrize(
    ("method", "memory"), [*((name, None) for name in ALL_METHODS), ("working-set", "900K")]
)
def test_one_thread_gives_the_same_log(pair, method, memory):
    stored, virtual = (
        pcdm_ooc.solve(problem, method=method, memory=memory, threads=1) for problem in pair
    )
    assert_optimal(pair[0].path, virtual.x.toarray())
    assert np.array_equal(stored.history["suboptimality"], virtual.history["suboptimality"])
    assert "regenerated" in virtual.summary["method_reason"]
    assert virtual.summary["problem"]["virtual"] and not stored.summary["problem"]["virtual"]


@pytest.mark.parametrize("profile", ["scaled", "powerlaw"])
@pytest.mark.parametrize("method", ["auto", "async"])
def test_the_other_profiles_give_the_same_log_too(tmp_path, profile, method):
    problems = (
        generate(tmp_path / str(is_virtual), 6000, profile=profile, virtual=is_virtual)
        for is_virtual in (False, True)
    )
    stored, virtual = (
        pcdm_ooc.solve(problem, method=method, threads=1, max_epochs=12) for problem in problems
    )
    assert len(virtual.history["suboptimality"]) > 1
    assert np.array_equal(stored.history["suboptimality"], virtual.history["suboptimality"])


@pytest.mark.parametrize("profile", ["uniform", "scaled", "powerlaw"])
def test_async_makes_only_the_columns_that_it_draws(tmp_path, profile):
    stored, virtual = (
        generate(tmp_path / str(is_virtual), 6000, profile=profile, virtual=is_virtual)
        for is_virtual in (False, True)
    )
    options = {"method": "async", "threads": 1, "max_epochs": 12}
    mapped = pcdm_ooc.solve(stored, **options)
    drawn = pcdm_ooc.solve(virtual, **options, memory="900K")
    assert np.array_equal(mapped.x.toarray(), drawn.x.toarray())
    expected, logged = (result.history["suboptimality"] for result in (mapped, drawn))
    assert np.array_equal(expected[:-1], logged[:-1])
    assert logged[-1] == pytest.approx(expected[-1], rel=1e-13)  # it differs by rounding
    assert "whole" not in vars(virtual.arrays["data.npy"].entries)


def test_many_threads_solve_on_the_columns_that_they_draw(pair):
    result = pcdm_ooc.solve(pair[1].path, method="async", threads=24, memory="900K")
    assert_optimal(pair[0].path, result.x.toarray())


def test_a_run_goes_on_with_the_other_form_and_both_export_alike(pair, tmp_path):
    pcdm_ooc.solve(pair[0], tmp_path / "run", method="stream", max_epochs=1)
    assert pcdm_ooc.resume(tmp_path / "run", problem=pair[1], memory="900K").status == "converged"
    for name, problem in zip(("a.svm", "b.svm"), pair, strict=True):
        pcdm_ooc.export_file(problem, tmp_path / name)
    assert (tmp_path / "a.svm").read_bytes() == (tmp_path / "b.svm").read_bytes()


@pytest.mark.parametrize("place", [128 + 8 * 3000, 128 + 8 * 3000 + 5])
@pytest.mark.parametrize("memory", [None, "900K"])
def test_damaged_offsets_are_refused(pair, tmp_path, place, memory):
    folder = shutil.copytree(pair[1].path, tmp_path / "own")
    flip(folder / "indptr.npy", place)
    with pytest.raises(InputError, match=r"indptr\.npy"):
        pcdm_ooc.solve(folder, memory=memory)


def test_too_little_disk_suggests_the_flag(pcdm):
    pcdm("generate", "vast", "--cols", "1e12").assert_refused("With --virtual it needs", code=1)


@pytest.mark.parametrize("shape", [{}, {"profile": "scaled"}, {"condition": 100, "col_nnz": 16}])
def test_later_scans_make_only_the_rows_and_take_the_same_route(tmp_path, monkeypatch, shape):
    filled, fill = [], ColumnMaker.fill

    def note_and_fill(maker, numbers, indices, data):
        filled.append((len(numbers), data is None))
        return fill(maker, numbers, indices, data)

    monkeypatch.setattr(ColumnMaker, "fill", note_and_fill)
    stored, virtual = (
        pcdm_ooc.solve(
            generate(tmp_path / str(is_virtual), 200_000, support=40, virtual=is_virtual, **shape),
            memory="24M",
            threads=1,
        )
        for is_virtual in (False, True)
    )
    assert_optimal(tmp_path / "False", virtual.x.toarray())
    assert np.array_equal(stored.history["suboptimality"], virtual.history["suboptimality"])
    assert sum(count for count, is_skimmed in filled if is_skimmed) >= 200_000
    assert sum(count for count, is_skimmed in filled if not is_skimmed) < 1.5 * 200_000
