"""Under a real mpiexec, on loopback."""

import json
import os
import sys

import numpy as np
import pytest

import pcdm_generator
import pcdm_ooc
from mpi_support import ended, launch
from pcdm_ooc.machine.numa import nodes_of
from pcdm_ooc.machine.resources import own_cores
from pcdm_ooc.storage.shares import share_of
from support import (
    PCDM,
    assert_continuous,
    assert_optimal,
    contents,
    flip,
    log_of,
    objectives_of,
    random_calls,
    random_problem,
    solution_of,
    stored,
    write_bed,
)
from tables import messy_table

LOGISTIC = {"loss": "logistic", "penalty": "l2", "lam": 2.0}


def pcdm_on(ranks, *words):
    return launch(ranks, *PCDM, *words, "--distributed", "--json")


def report_on(ranks, *words, code=0):
    done = ended(pcdm_on(ranks, *words))
    assert done.returncode == code, done.stderr
    return json.loads(done.stdout)


def run_program(ranks, program, *words):
    done = ended(launch(ranks, sys.executable, "-c", program, *words))
    assert done.returncode == 0, done.stderr


def calls_on(ranks, *calls, prelude=""):
    """Each is a function's full name, its arguments and its keywords. One launch makes them all."""
    program = (
        f"import json, sys, pcdm_generator, pcdm_ooc\n{prelude}\n"
        "for name, words, options in json.loads(sys.argv[1]):\n"
        "    eval(name)(*words, **options, distributed=True, quiet=True)"
    )
    run_program(ranks, program, json.dumps(calls, default=str))


@pytest.fixture(scope="module")
def classes(tmp_path_factory):
    A, noise = random_problem(3, 400, 150, 0.05)
    labels = np.where(A @ (np.arange(150) % 7 == 0) + 0.5 * noise > 0, 5.0, 2.0)
    return stored(tmp_path_factory.mktemp("classes"), A, labels).path


@pytest.mark.parametrize("ranks", [1, 2, 4])
def test_ranks_reach_the_optimum_of_one_process(medium, classes, tmp_path, ranks):
    lasso = report_on(ranks, "solve", medium, "--out", tmp_path / "lasso")
    assert lasso["method"] == "distributed" and len(lasso["ranks"]) == ranks
    assert_optimal(medium, solution_of(tmp_path / "lasso"))
    flags = [f"--{name}={value}" for name, value in LOGISTIC.items()]
    dense = report_on(ranks, "solve", classes, "--out", tmp_path / "dense", *flags, "--tol=1e-12")
    alone = pcdm_ooc.solve(classes, **LOGISTIC, tol=1e-13)
    assert dense["objective"] == pytest.approx(alone.objective, rel=2e-12)
    assert np.allclose(solution_of(tmp_path / "dense"), alone.x.toarray(), atol=1e-4)
    objectives = [row["objective"] for row in log_of(tmp_path / "dense")]
    assert (np.diff(objectives) <= 1e-12 * objectives[0]).all()


@pytest.mark.slow
def test_other_models_agree_too_with_messages_in_many_pieces(classes, tmp_path):
    random = np.random.default_rng(0)
    weights, factors = random.uniform(0, 2, 400).tolist(), (np.arange(150) % 40).tolist()
    sparse = {"lam_ratio": 0.05}
    models = [
        sparse | {"intercept": True, "standardize": True},
        sparse | {"loss": "logistic", "intercept": True, "sample_weights": weights},
        sparse | {"loss": "logistic", "memory": "400K", "threads": 2},
        sparse | {"penalty_weights": factors},
        sparse | {"penalty": "group", "groups": 4},
        sparse | {"penalty": "group", "groups": (np.arange(150) % 31).tolist(), "method": "stream"},
        {"penalty": "l2", "lam": 3, "intercept": True, "lower": 0, "threads": 2},
        {"loss": "hinge", "lam": 10},
        {"loss": "hinge", "lam": 10, "intercept": True},
        sparse | {"loss": "poisson", "intercept": True, "offset": weights},
        sparse | {"loss": "poisson", "sample_weights": weights},
        sparse | {"loss": "logistic", "offset": weights},
        sparse | {"loss": "huber", "intercept": True},
        sparse | {"penalty": "sparse-group", "groups": 4},
        {"penalty": "l2", "lam": 3, "offset": weights},
        {"loss": "epsilon-insensitive", "penalty": "l2", "lam": 3},
    ]
    calls_on(
        3,
        *(
            ("pcdm_ooc.solve", [classes, tmp_path / str(number)], model | {"tol": 1e-9})
            for number, model in enumerate(models)
        ),
        ("pcdm_ooc.path", [classes, tmp_path / "path"], {"n_lams": 4, "folds": 2, "tol": 1e-10}),
        prelude="import pcdm_ooc.machine.messages as messages; messages.PIECE_BYTES = 1000",
    )
    for number, model in enumerate(models):
        ours, alone = (
            pcdm_ooc.info(tmp_path / str(number)),
            pcdm_ooc.solve(classes, **model, tol=1e-9),
        )
        assert ours["status"] == "converged" and ours["nonzeros"] > 0, model
        assert ours["objective"] == pytest.approx(alone.objective, rel=1e-8), model
    alone = pcdm_ooc.path(classes, n_lams=4, folds=2, tol=1e-10).summary["path"]
    for ours, row in zip(pcdm_ooc.info(tmp_path / "path")["path"], alone, strict=True):
        assert ours["validation_error"] == pytest.approx(row["validation_error"], rel=1e-4)


SHARING_ALL = """
import atexit, collections, os, numpy as np
from pcdm_ooc.solvers.distributed import sparse
from pcdm_ooc.solvers.working_set import quantised as codes, scans
sparse.CACHED_ITEMS = sparse._ENTRIES_A_ROW_SENT = 0
codes.CACHED_ITEMS, scans.repays = 0, lambda *_: True
shared_look, quantised, counts = sparse._RanksScanner.look, scans.quantised, collections.Counter()
def look(scanner, is_held, rows):
    alone = scans.Scanner.look(scanner, is_held, rows), scanner._pool.scores.copy()
    scanner._pool.scores[:] = np.nan
    largest = shared_look(scanner, is_held, rows)
    assert np.isclose(largest, alone[0]) and np.allclose(scanner._pool.scores, alone[1])
    counts["columns"] += sum(int((own >= 0).sum()) for own in scanner._copies or ())
    return largest
def count(workspace, shared):
    counts["shared" if shared else "own"] += 1
    return quantised(workspace, shared)
sparse._RanksScanner.look, scans.quantised = look, count
atexit.register(lambda: json.dump(counts, open(f"{FOLDER}/rank-{os.environ['PMI_RANK']}", "w")))
"""


def test_ranks_score_the_pool_between_them_and_share_a_one_byte_residual(tmp_path):
    A, b = random_problem(5, 3000, 6000, 0.002)
    problem = stored(tmp_path, A, 1.0 * (b > 0)).path
    models = [
        {"lam_ratio": 0.3},
        {"lam_ratio": 0.3, "memory": "1M"},
        {"lam_ratio": 0.4, "intercept": True},
        {"lam_ratio": 0.4, "loss": "logistic"},
        {"lam_ratio": 0.4, "penalty": "group", "groups": 3},
    ]
    calls = [
        ("pcdm_ooc.solve", [problem, tmp_path / str(number)], model | {"tol": 1e-9})
        for number, model in enumerate(models)
    ]
    calls_on(3, *calls, prelude=f"FOLDER = {str(tmp_path)!r}{SHARING_ALL}")
    for number, model in enumerate(models):
        ours = pcdm_ooc.info(tmp_path / str(number))
        alone = pcdm_ooc.solve(problem, **model, tol=1e-9)
        assert ours["objective"] == pytest.approx(alone.objective, rel=1e-8), model
    counts = [json.loads((tmp_path / f"rank-{rank}").read_text()) for rank in range(3)]
    assert counts[0]["columns"] > 1000
    if hasattr(os, "memfd_create") and len(nodes_of(frozenset(own_cores()))) <= 1:
        assert all(tally["shared"] and "own" not in tally for tally in counts)


def test_ranks_share_patterns_and_genotypes(tmp_path):
    rng, lam = np.random.default_rng(0), 6
    calls, b = random_calls(rng, 70, 200), rng.standard_normal(70)
    messy_table(90).to_csv(tmp_path / "t.csv", index=False)
    (tmp_path / "ages").write_text("".join(f"f p{k} {k % 7}\n" for k in range(70)))
    flags = {"target": "y", "categorical": "city,zone", "missing": "mean"}
    bed = write_bed(tmp_path / "cohort", calls, phenotypes=b)
    problems = [
        pcdm_ooc.import_file(tmp_path / "t.csv", tmp_path / "table", **flags),
        pcdm_ooc.import_file(bed, tmp_path / "people", covariates=tmp_path / "ages"),
    ]
    options = {"lam": lam, "tol": 1e-9}
    calls_on(
        2,
        *(
            ("pcdm_ooc.solve", [problem.path, problem.path / "run"], options)
            for problem in problems
        ),
    )
    for problem in problems:
        report = pcdm_ooc.info(problem.path / "run")
        assert (report["status"], report["method"]) == ("converged", "distributed")
        assert report["objective"] == pytest.approx(pcdm_ooc.solve(problem, **options).objective)


def test_more_ranks_than_columns(tmp_path):
    problem = stored(tmp_path, np.diag([1.0, 2.0]), np.array([3.0, 4.0])).path
    calls_on(
        4,
        ("pcdm_ooc.solve", [problem, tmp_path / "l1"], {"lam": 1}),
        ("pcdm_ooc.solve", [problem, tmp_path / "l2"], {"lam": 1, "penalty": "l2", "tol": 1e-14}),
        ("pcdm_generator.generate", [tmp_path / "ranks", 2], {"rows": 40, "support": 1}),
    )
    assert solution_of(tmp_path / "l1") == pytest.approx([2, 7 / 4])
    assert solution_of(tmp_path / "l2") == pytest.approx([3 / 2, 8 / 5])
    pcdm_generator.generate(tmp_path / "alone", 2, rows=40, support=1)
    assert contents(tmp_path / "ranks") == contents(tmp_path / "alone")


def test_ranks_generate_the_bytes_of_one_process(tmp_path):
    profiles = "uniform", "scaled", "powerlaw"
    calls_on(
        3,
        *(("pcdm_generator.generate", [tmp_path / p, 100_001], {"profile": p}) for p in profiles),
    )
    for profile in profiles:
        alone = pcdm_generator.generate(tmp_path / "alone" / profile, 100_001, profile=profile)
        assert contents(tmp_path / profile) == contents(alone.path)


def test_no_page_of_a_generated_file_has_two_writers(tmp_path):
    prelude = f"""
import os
def pwrite(descriptor, content, offset, write=os.pwrite):
    name = os.readlink(f"/proc/self/fd/{{descriptor}}")
    with open("{tmp_path}/writes-" + os.environ["PMI_RANK"], "a") as log:
        for page in range(offset >> 16, (offset + len(content) - 1 >> 16) + 1):
            log.write(f"{{name}} {{page}}\\n")
    return write(descriptor, content, offset)
os.pwrite = pwrite
"""
    sizes = {"rows": 9_000_001, "support": 30_000}
    calls_on(3, ("pcdm_generator.generate", [tmp_path / "ranks", 150_001], sizes), prelude=prelude)
    pages = [set((tmp_path / f"writes-{rank}").read_text().splitlines()) for rank in range(3)]
    assert min(map(len, pages)) > 100 and len(set.union(*pages)) == sum(map(len, pages))
    alone = pcdm_generator.generate(tmp_path / "alone", 150_001, **sizes)
    assert contents(tmp_path / "ranks") == contents(alone.path)


def test_unrelated_columns_need_few_more_epochs_on_ranks(medium, tmp_path):
    ridge = {"penalty": "l2", "lam": 10, "method": "stream", "threads": 1, "max_epochs": 6}
    calls_on(4, ("pcdm_ooc.solve", [medium, tmp_path], ridge | {"tol": 1e-15, "max_epochs": 12}))
    alone = pcdm_ooc.solve(medium, **ridge, tol=1e-15)
    assert pcdm_ooc.info(tmp_path)["objective"] < alone.objective


@pytest.mark.parametrize("seed", range(2))
def test_ranks_whose_columns_are_nearly_the_same_do_not_overshoot(tmp_path, seed):
    A, b = random_problem(seed, 200, 30, 0.2)
    A = np.tile(A.toarray(), 4) * np.random.default_rng(seed).normal(1, 0.05, (200, 120))
    problem = stored(tmp_path, A, b).path
    options = {"penalty": "l2", "lam": 2, "tol": 1e-12}
    calls_on(4, ("pcdm_ooc.solve", [problem, tmp_path / "run"], options))
    best = np.linalg.solve(A.T @ A + 2 * np.eye(120), A.T @ b)
    assert solution_of(tmp_path / "run") == pytest.approx(best, abs=1e-5)
    objectives = [row["objective"] for row in log_of(tmp_path / "run")]
    assert (np.diff(objectives) > 1e-12 * objectives[0]).sum() <= 2


@pytest.mark.parametrize(
    ("flags", "name"),
    [
        (("--loss", "multinomial"), "--loss multinomial"),
        (("--loss", "poisson", "--penalty", "l2"), "--loss poisson, unless"),
        (("--method", "blockwise"), "blockwise"),
        (("--method", "gram"), "gram"),
    ],
)
def test_what_ranks_cannot_do_is_refused_by_name(classes, tmp_path, flags, name):
    report = report_on(2, "solve", classes, "--out", tmp_path / "run", "--lam=1", *flags, code=2)
    assert "--distributed" in report["error"] and name in report["error"]
    assert not (tmp_path / "run").exists()


def test_a_poisson_working_set_that_does_not_fit_says_what_to_do(tmp_path):
    A, noise = random_problem(0, 2000, 3000, 0.01)
    problem, run = stored(tmp_path, A, np.floor(3 * abs(noise))).path, tmp_path / "run"
    flags = "--loss=poisson", "--lam-ratio=0.01", "--memory=400K"
    report = report_on(2, "solve", problem, "--out", run, *flags, code=1)
    assert "more --memory, or as one process" in report["error"]
    assert pcdm_ooc.resume(run, memory="1G").status == "converged"


def test_shares_are_balanced_by_nonzeros(tmp_path):
    A = np.triu(np.ones((400, 400)))
    problem = stored(tmp_path, A, np.ones(400))
    shares = [share_of(problem, rank, 4, None) for rank in range(4)]
    assert [share.start for share in shares] == [0, *(share.stop for share in shares[:-1])]
    assert shares[-1].stop == 400
    assert [A[:, share].sum() / A.sum() for share in shares] == pytest.approx([0.25] * 4, abs=0.01)


def test_a_rank_reads_its_share_and_traffic_does_not_follow_the_rows(tmp_path):
    problem = pcdm_generator.generate(tmp_path / "tall", 200_000, rows=4_000_000)
    report = report_on(4, "solve", problem.path, "--out", tmp_path / "run")
    targets = 8 * problem.rows
    for rank in report["ranks"]:
        assert rank["read_bytes"] <= 3 * (problem.nbytes - targets) / 4 + 2 * targets
        assert 0 < rank["sent_bytes"] < targets / 50


def test_a_run_resumes_on_any_number_of_ranks_or_none(pcdm, small):
    assert pcdm("solve", small, "--out", "run", "--method=stream", "--max-epochs=1").code == 3
    for epochs, ranks in enumerate([3, 2], start=2):
        assert report_on(ranks, "resume", "run", "--max-epochs", epochs, code=3)["epochs"] == epochs
    assert pcdm("resume", "run").code == 0
    assert_optimal(small, solution_of("run"))
    assert_continuous("run")
    assert (np.diff([row["suboptimality"] for row in log_of("run")[:5]]) < 0).all()


@pytest.mark.slow
def test_a_scan_stopped_at_any_moment_resumes_elsewhere(small, tmp_path):
    program = """
import signal, sys, pcdm_ooc
from pcdm_ooc.solving.driver import Driver
heartbeat = Driver.heartbeat
def interrupt(driver):
    left[0] -= 1
    if left[0] == -1:
        signal.raise_signal(signal.SIGINT)
    heartbeat(driver)
Driver.heartbeat = interrupt
for heartbeats in range(24):
    left = [heartbeats * 3]
    try:
        pcdm_ooc.solve(sys.argv[1], f"{sys.argv[2]}/{heartbeats}", memory="600K", distributed=True)
    except KeyboardInterrupt:
        pass
"""
    run_program(2, program, small, tmp_path)
    runs = [tmp_path / str(heartbeats) for heartbeats in range(24)]
    assert sum(pcdm_ooc.info(run)["status"] == "interrupted" for run in runs) > 5
    calls_on(3, *(("pcdm_ooc.resume", [run], {}) for run in runs[::2]))
    for run in runs:
        assert_optimal(small, pcdm_ooc.resume(run).x.toarray())


@pytest.mark.parametrize(
    ("fault", "words"),
    [("index", "rank 2: "), ("value", "checksum"), ("flag", "--no-such"), ("method", "async")],
)
def test_a_failure_ends_all_ranks_with_one_message(small_copy, tmp_path, fault, words):
    if fault in ("index", "value"):
        flip(
            small_copy / ("indices.npy" if fault == "index" else "data.npy"),
            -1 if fault == "index" else -4,
        )
    flags = {"flag": ["--no-such"], "method": ["--method", "async"]}.get(fault, [])
    done = ended(pcdm_on(3, "solve", small_copy, "--out", tmp_path / "run", *flags), 100)
    assert done.returncode == 2 and words in json.loads(done.stdout)["error"]
    assert done.stderr.count("error") == 1 and "Traceback" not in done.stderr


def test_the_error_says_what_to_install(pcdm, small, monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    pcdm("solve", small, "--out", "run", "--distributed").assert_refused("pcdm-ooc[mpi]", "mpich")


def test_ranks_share_the_slabs_of_a_cross_validated_path(tmp_path):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(40_000, 8)) * (rng.random((40_000, 8)) < 0.4)
    problem = stored(tmp_path, A, (A[:, :3] + rng.normal(size=(len(A), 3))).argmax(axis=1))
    options = {"loss": "multinomial", "lams": "900,90", "folds": 3, "measure": "deviance"}
    flags = [word for name, value in options.items() for word in (f"--{name}", value)]
    report = report_on(3, "path", problem.path, "--out", tmp_path / "run", *flags, "--method=slabs")
    found, known = pcdm_ooc.resume(tmp_path / "run"), pcdm_ooc.path(problem, **options)
    np.testing.assert_allclose(objectives_of(found), objectives_of(known), rtol=2e-6)
    np.testing.assert_allclose(found.path.validation_errors, known.path.validation_errors, 1e-4)
    shares = [rank["rows"] for rank in report["ranks"]]
    assert sum(shares) == len(A) < 5 * min(shares)
