import shutil

import numpy as np
import pytest

from pcdm_generator import generate
from pcdm_ooc import Problem, info, resume, solve
from pcdm_ooc.machine import resources
from pcdm_ooc.solvers import choice
from pcdm_ooc.solvers.working_set.scans import Scanner
from pcdm_ooc.solving.driver import Driver
from pcdm_ooc.storage.array_file import ArrayFile
from pcdm_ooc.storage.blocks import BlockReader
from support import (
    assert_continuous,
    assert_optimal,
    duality_gap,
    load,
    log_of,
    random_problem,
    solution_of,
)


@pytest.mark.parametrize("profile", ["uniform", "scaled", "powerlaw"])
@pytest.mark.parametrize("method", ["auto", "stream"])
def test_a_tiny_budget_maps_nothing_and_gets_the_optimum(tmp_path, monkeypatch, profile, method):
    problem = generate(tmp_path / "problem", 50_000, profile=profile)
    monkeypatch.setattr(ArrayFile, "mapped", None)
    result = solve(problem, method=method, memory="4M")
    assert result.status == "converged"
    assert_optimal(problem.path, result.x.toarray())


def test_a_sparse_solution_takes_few_passes(medium):
    result = solve(medium, memory="16M")
    assert (result.method, result.status) == ("working-set", "converged")
    assert result.summary["passes"] <= 3.1 and "larger than" in result.summary["method_reason"]


@pytest.mark.parametrize("profile", ["uniform", "scaled", "powerlaw"])
def test_the_solver_needs_no_known_optimum(tmp_path, profile):
    generate(tmp_path / "known", 50_000, profile=profile)
    shutil.copytree(tmp_path / "known", tmp_path / "bare", ignore=shutil.ignore_patterns("optimum"))
    known, bare = (
        solve(tmp_path / name, tol=1e-10, memory="40M", threads=1) for name in ("known", "bare")
    )
    assert bare.status == "converged" and bare.suboptimality is None
    assert np.array_equal(known.x.toarray(), bare.x.toarray())
    assert known.suboptimality <= known.duality_gap + 1e-13


@pytest.mark.parametrize("is_quantised", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_skipping_and_evicting_never_hide_a_column(monkeypatch, seed, is_quantised):
    """After every scan, each block's slack must be true of all its columns outside the pool."""
    random = np.random.default_rng(seed)
    A, b = random_problem(
        seed, int(random.choice([300, 70_000])), 20_000, 1e-3 if seed % 2 else 1e-4
    )
    b *= 1 + 5 * (random.random(len(b)) < 0.01)
    norms, run, scans = np.sqrt((A * A).sum(axis=0)), Scanner.run, []

    def run_and_check(scanner, scan, changed_rows):
        run(scanner, scan, changed_rows)
        with np.errstate(divide="ignore"):
            slack = (scanner._penalty.l1 - abs(A.T @ scanner._workspace.residual)) / norms
        slack[scanner._pool.numbers] = np.inf
        assert (
            np.minimum.reduceat(slack, scanner._workspace.firsts[:-1]) >= scanner._margin - 1e-9
        ).all()
        scans.append(scan)

    monkeypatch.setattr(Scanner, "run", run_and_check)
    if is_quantised:
        monkeypatch.setattr("pcdm_ooc.solvers.working_set.quantised.CACHED_ITEMS", 0)
        monkeypatch.setattr("pcdm_ooc.solvers.working_set.scans.repays", lambda *_: True)
    monkeypatch.setattr("pcdm_ooc.solvers.working_set.method.is_own_pool", lambda *_: False)
    memory = 8 * len(b) + int(random.choice([500_000, 4_000_000]))
    result = solve(
        Problem.from_arrays(A, b), lam_ratio=random.uniform(0.2, 0.6), tol=1e-9, memory=memory
    )
    assert scans and result.status == "converged" and result.nonzeros
    assert duality_gap(A, b, result.lam, result.x.toarray()) <= 1.1e-9 * result.objective


def test_later_scans_skip_blocks_that_cannot_matter(tmp_path, monkeypatch):
    generate(tmp_path, 50_000, rows=5000, profile="powerlaw")
    run, read = Scanner.run, []

    def run_and_count(scanner, scan, changed_rows):
        run(scanner, scan, changed_rows)
        read.append(scan.updates)

    monkeypatch.setattr(Scanner, "run", run_and_count)
    result = solve(tmp_path, lam=3, tol=0, memory="6M", threads=1)
    assert result.nonzeros and read[0] == 50_000 and read[-1] < 5000


def test_a_dense_solution_carries_on_by_streaming_with_x_partly_on_disk(pcdm, tmp_path):
    generate("dense", 12_000, rows=24_000, support=3000, col_nnz=8)
    words = "solve", "dense", "--out", "run", "--memory", "280K", "--json"
    stopped = pcdm(*words, "--max-epochs", 6)
    assert (stopped.code, stopped.json["method"]) == (3, "stream") and "outgrew" in stopped.err
    finished = pcdm(*words)
    assert finished.code == 0 and "method working-set" not in finished.err
    assert_optimal("dense", solution_of("run"))
    assert_continuous("run", every_epoch=False)


def test_a_saved_pool_that_does_not_fit_is_scanned_for_again(tmp_path, monkeypatch):
    problem, heartbeat = generate(tmp_path / "problem", 50_000, support=100), Driver.heartbeat

    def stop_with_a_large_pool(driver):
        if driver.method and len(driver.method.notes().get("pool", ())) > 12_000:
            driver.context.stop.number = 15
        heartbeat(driver)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr("pcdm_ooc.solvers.working_set.method.is_own_pool", lambda *_: False)
        patch.setattr(Driver, "heartbeat", stop_with_a_large_pool)
        solve(problem, tmp_path / "run", memory="64M", threads=1)
    result = resume(tmp_path / "run", memory="7M")
    assert result.summary["method"] == "working-set"
    assert_optimal(problem.path, result.x.toarray())


@pytest.mark.parametrize("method", ["working-set", "stream"])
def test_a_run_resumes_within_a_pass(medium, tmp_path, monkeypatch, method):
    heartbeat, visited = Driver.heartbeat, []

    def stop_at_half(driver):
        if driver._bytes_read() > driver.problem.nbytes / 2:
            driver.context.stop.number = 15
        heartbeat(driver)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Driver, "heartbeat", stop_at_half)
        solve(medium, tmp_path, method=method, memory="8M", threads=1)
    assert info(tmp_path)["passes"] < 0.9
    if method == "stream":
        done = log_of(tmp_path)[-1]["epoch"]
        before = info(tmp_path)["passes"]
        assert 0 < done < 1 and resume(tmp_path, max_epochs=1).summary["passes"] < before + 1.6
    else:
        visit = Scanner.visit

        def noting(scanner, scan, score, held, blocks, skims):
            visited.extend(scanner._workspace.firsts[blocks])
            visit(scanner, scan, score, held, blocks, skims)

        monkeypatch.setattr(Scanner, "visit", noting)
    assert_optimal(medium, resume(tmp_path, threads=2, memory="12M").x.toarray())
    assert method == "stream" or visited[0] > 60_000


def test_stream_sweeps_again_while_the_disk_is_behind(medium, monkeypatch):
    suboptimality = {}
    for is_behind in (False, True):
        monkeypatch.setattr(BlockReader, "is_waiting_for_disk", lambda _, answer=is_behind: answer)
        suboptimality[is_behind] = solve(
            medium, method="stream", max_epochs=1, threads=1
        ).suboptimality
    assert suboptimality[True] < suboptimality[False]


def test_budgets_that_cannot_work_are_explained(pcdm, medium, monkeypatch):
    pcdm("solve", medium, "--out", "run", "--memory", "2M").assert_refused("3.1 MiB", "too small")
    warned = pcdm(
        "solve", medium, "--out", "run", "--memory", "8M", "--method", "async", "--max-epochs", 1
    )
    assert warned.code == 3 and "working-set" in warned.err
    needs = pcdm("info", medium, "--json").json["memory_bytes"]
    assert needs["async"] > needs["stream"] + 32e6 and needs["working-set"] > 3.2e6
    monkeypatch.setattr(choice, "usable_memory", lambda: 10**6)
    pcdm("solve", medium, "--out", "other").assert_refused("too little memory", code=1)


@pytest.mark.parametrize(
    ("line", "files"),
    [
        (
            "0::/job/step",
            {
                "job/memory.max": "500000000",
                "job/step/memory.max": "max",
                "job/cpu.max": "50000 100000",
            },
        ),
        (
            "3:cpu,cpuacct:/job\n4:memory:/job",
            {
                "memory/job/memory.limit_in_bytes": "500000000",
                "cpu/job/cpu.cfs_quota_us": "100000",
                "cpu/job/cpu.cfs_period_us": "100000",
            },
        ),
    ],
)
def test_defaults_follow_the_cgroup(tmp_path, monkeypatch, small, line, files):
    for name, text in {"own": line, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(resources, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "_OWN_CGROUPS", tmp_path / "own")
    options = solve(small).summary["options"]
    assert options["threads"] == 1 and options["memory"] < 500e6 + resources.PROCESS_BYTES


def with_holes(path, values, skipped):
    array = np.lib.format.open_memmap(path, "w+", values.dtype, (skipped + len(values),))
    array[skipped:] = values
    array.flush()
    return ArrayFile(path, len(array), [values.dtype], "")


@pytest.mark.parametrize("memory", [None, "2M"])
@pytest.mark.parametrize("method", ["async", "working-set", "stream"])
@pytest.mark.parametrize("index_type", [np.int32, np.int64])
def test_columns_that_start_past_entry_2_to_the_32(
    small_copy, monkeypatch, method, memory, index_type
):
    """Real entries before them would take 32 GB, so the columns start after a hole."""
    problem, (A, _), skipped = Problem.open(small_copy), load(small_copy), 2**32 - 1000
    problem.arrays["indptr.npy"] = with_holes(
        small_copy / "far.npy", A.indptr.astype(np.int64) + skipped, 0
    )
    problem.arrays["indices.npy"] = with_holes(
        small_copy / "rows.npy", A.indices.astype(index_type), skipped
    )
    problem.arrays["data.npy"] = with_holes(
        small_copy / "values.npy", A.data.astype(np.float32), skipped
    )
    monkeypatch.setattr(
        "pcdm_ooc.storage.blocks._plan",
        lambda *_: ([0, 40, 3000], [skipped + 20 * n for n in (0, 40, 3000)]),
    )
    monkeypatch.setattr("pcdm_ooc.storage.checksums.Checksum.text", lambda _: "")
    monkeypatch.setattr(ArrayFile, "require_checksum", lambda *_: None)
    monkeypatch.setattr(Problem, "nbytes", 10**7)
    assert_optimal(small_copy, solve(problem, method=method, memory=memory).x.toarray())
