"""scripts/solve.sbatch, with SLURM's signals and commands played. check-slurm has real ones."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import pcdm_ooc
from support import ROOT, assert_continuous, assert_optimal, solution_of, wait_for_rows

SCONTROL = """
case $1 in
show) echo "JobId=42 JobState=COMPLETING Reason=${REASON:-None} PreemptTime=${PREEMPTED:-None}" ;;
*) [ -z "$REFUSE" ] && echo "$@" >>requeues ;;
esac
"""
SAVE = 'mkdir -p "a run"; cp next.json "a run/result.json"'
UNTIL_SIGNALLED = "touch ready; while :; do sleep 0.01; done"
REQUEUE = "requeue Incomplete 42"


class Cluster:
    def __init__(self, folder):
        self.folder, self.run = folder, folder / "a run"
        self.play("scontrol", SCONTROL)

    def play(self, program, script):
        (self.folder / program).write_text(f"#!/bin/sh\n{script}\n")
        (self.folder / program).chmod(0o755)

    def will_save(self, epochs, passes, status="max-time"):
        result = {"status": status, "epochs": epochs, "passes": passes, "path": [{"epochs": 0}]}
        (self.folder / "next.json").write_text(json.dumps(result, indent=2))

    def start(self, *options, before=("problem",), **variables):
        (self.folder / "ready").unlink(missing_ok=True)
        path = os.pathsep.join(
            map(str, [self.folder, Path(sys.executable).parent, os.environ["PATH"]])
        )
        return subprocess.Popen(
            ["bash", ROOT / "scripts/solve.sbatch", *before, "a run", *options],
            cwd=self.folder,
            env=os.environ | {"PATH": path, "SLURM_JOB_ID": "42"} | variables,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )

    def finish(self, *options, **variables):
        return self.code_of(self.start(*options, **variables))

    def code_of(self, job):
        self.errors = job.communicate(timeout=300)[1]
        return job.returncode

    def wait_for(self, name, job):
        while not (self.folder / name).exists():
            assert job.poll() is None, job.communicate()
            time.sleep(0.005)
        return job

    def lines(self, name):
        path = self.folder / name
        return path.read_text().splitlines() if path.exists() else []

    @property
    def requeues(self):
        return self.lines("requeues")


@pytest.fixture
def cluster(tmp_path):
    return Cluster(tmp_path)


@pytest.mark.slow
def test_a_real_solve_is_requeued_until_done(cluster, medium):
    def job(*options):
        return cluster.start("--method", "async", "--threads", "1", *options, before=[medium])

    warned = job()
    wait_for_rows(cluster.run, 3, warned)
    warned.send_signal(signal.SIGUSR1)  # the warning reaches the batch shell alone
    assert cluster.code_of(warned) == 0 and cluster.requeues == [REQUEUE]
    assert pcdm_ooc.info(cluster.run)["status"] == "interrupted"
    assert not list(cluster.run.glob("fruitless*"))
    rows, cancelled = len(cluster.lines("a run/log.csv")), job()
    wait_for_rows(cluster.run, rows, cancelled)
    os.killpg(cancelled.pid, signal.SIGTERM)
    assert cluster.code_of(cancelled) == 143 and len(cluster.requeues) == 1
    assert cluster.code_of(job("--max-time", "0.01")) == 0 and len(cluster.requeues) == 2
    assert cluster.code_of(job("--lam", "2")) == 2
    assert cluster.code_of(job()) == 0 and len(cluster.requeues) == 2
    assert_optimal(medium, solution_of(cluster.run))
    assert_continuous(cluster.run)


def test_warnings_before_the_solver_has_handlers_do_not_requeue_for_ever(cluster):
    cluster.play("pcdm", UNTIL_SIGNALLED)
    codes = []
    for _ in range(3):
        job = cluster.wait_for("ready", cluster.start())
        job.send_signal(signal.SIGUSR1)
        codes.append(cluster.code_of(job))
    assert codes == [0, 0, 3] and cluster.requeues == [REQUEUE] * 2
    assert "longer --time" in cluster.errors and not list(cluster.run.iterdir())


@pytest.mark.parametrize(
    ("saves", "codes"),
    [
        ([(1, 2), (2, 4), (3, 6), (4, 8)], [0, 0, 0, 0]),
        ([(0.3, 0.5), (0.6, 1), (0.9, 1.5)], [0, 0, 3]),  # never a whole pass
        ([(0, 2), (0, 4), (0, 6)], [0, 0, 3]),  # only reading
        ([(0, 0), (0, 0), (1e-05, 2), (1e-05, 2), (1e-05, 2), (1e-05, 2)], [0, 0, 0, 0, 0, 3]),
    ],
)
def test_only_fruitless_starts_in_a_row_end_the_job(cluster, saves, codes):
    cluster.play("pcdm", f"{SAVE}; exit 3")
    for save, code in zip(saves, codes, strict=True):
        cluster.will_save(*save)
        assert cluster.finish() == code
    assert len(cluster.requeues) == codes.count(0)


def test_the_restarts_are_bounded(cluster):
    cluster.play("pcdm", f"{SAVE}; exit 3")
    cluster.will_save(1, 2)
    assert cluster.finish(SLURM_RESTART_COUNT="100") == 3 and not cluster.requeues
    assert "PCDM_MOST_RESTARTS" in cluster.errors
    assert cluster.finish(SLURM_RESTART_COUNT="100", PCDM_MOST_RESTARTS="101") == 0


@pytest.mark.parametrize("is_warned", [False, True])
def test_the_time_limit_requeues_before_the_save_is_done(cluster, is_warned):
    cluster.play("pcdm", f"trap '' TERM; trap 'touch warned' USR1; {UNTIL_SIGNALLED}")
    job = cluster.wait_for("ready", cluster.start(REASON="TimeLimit"))
    if is_warned:
        job.send_signal(signal.SIGUSR1)
        cluster.wait_for("warned", job)
    os.killpg(job.pid, signal.SIGTERM)
    while not cluster.requeues:
        cluster.wait_for("requeues", job)
    os.killpg(job.pid, signal.SIGKILL)
    assert cluster.code_of(job) == -signal.SIGKILL and cluster.requeues == ["requeue 42"]


def test_a_cancel_during_the_save_is_not_undone(cluster):
    cluster.play("pcdm", f"trap 'exit 138' TERM; trap 'touch warned' USR1; {UNTIL_SIGNALLED}")
    job = cluster.wait_for("ready", cluster.start())
    job.send_signal(signal.SIGUSR1)
    cluster.wait_for("warned", job).terminate()
    assert cluster.code_of(job) == 138 and not cluster.requeues


@pytest.mark.parametrize(
    ("ending", "code"), [("exit 0", 0), ("exit 1", 1), ("exit 2", 2), ("kill -KILL $$", 137)]
)
def test_other_endings_keep_their_code_despite_a_stale_result(cluster, ending, code):
    cluster.will_save(1, 2)
    subprocess.run(SAVE, shell=True, cwd=cluster.folder, check=True)
    cluster.play("pcdm", ending)
    assert cluster.finish() == code and not cluster.requeues
    assert ("larger --mem" in cluster.errors) == (code == 137)


@pytest.mark.parametrize("status", ["max-epochs", "stalled", "diverged"])
def test_more_time_is_not_given_where_it_would_not_help(cluster, status):
    cluster.play("pcdm", f"{SAVE}; exit 3")
    cluster.will_save(1, 2, status)
    assert cluster.finish() == 3 and not cluster.requeues


def test_a_task_of_an_array_requeues_only_itself(cluster):
    cluster.play("pcdm", "exit 138")
    assert cluster.finish(SLURM_ARRAY_JOB_ID="42", SLURM_ARRAY_TASK_ID="7") == 0
    assert cluster.requeues == [f"{REQUEUE}_7"]


def test_a_refused_requeue_is_not_a_success(cluster):
    cluster.play("pcdm", "exit 138")
    assert cluster.finish(REFUSE="yes") == 3


def test_a_path_on_several_tasks_goes_through_srun(cluster):
    cluster.play("srun", 'printf "%s\\n" "$@" >words')
    code = cluster.finish("--distributed", before=["--path", "path"], SLURM_CPUS_PER_TASK="6")
    words = cluster.lines("words")
    assert code == 0 and "--cpus-per-task=6" in words
    assert words[-6:] == ["pcdm", "path", "path", "--out", "a run", "--distributed"]


def test_srun_is_never_sent_the_signal_that_kills_its_ranks(cluster):
    cluster.play("srun", f"trap 'touch saved; exit 138' USR1; {UNTIL_SIGNALLED}")
    job = cluster.wait_for("ready", cluster.start("--distributed"))
    job.terminate()
    assert cluster.code_of(job) == 138 and not cluster.requeues
    assert (cluster.folder / "saved").exists()


def test_terminated_ranks_are_requeued_only_if_preempted(cluster):
    cluster.play("srun", "exit 143")
    assert cluster.finish("--distributed") == 143 and not cluster.requeues
    assert cluster.finish("--distributed", PREEMPTED="2030-01-01T00:00:00") == 0
    assert cluster.requeues == [REQUEUE]


def test_a_missing_folder_is_bad_usage(cluster):
    assert cluster.finish(before=[]) == 2 and "usage" in cluster.errors
