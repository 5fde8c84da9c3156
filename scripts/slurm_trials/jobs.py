"""Jobs of solve.sbatch: submitting them, slowing them down and watching them."""

import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from benchmarks.harness import ROOT
from benchmarks.promises import require
from pcdm_ooc.checkpointing.history import read_log

_PATIENCE_SECONDS = 900
_USUAL_SHARE = 0.1  # of a core
_USUAL_PERIOD, _LEAST_QUOTA = 100_000, 1000  # microseconds
_ENDINGS = "COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "OUT_OF_MEMORY", "PREEMPTED", "NODE_FAIL"
_LAUNCHER = """#!/bin/sh
echo $$ >"{cgroup}/cgroup.procs"
exec "{python}" -m pcdm_ooc "$@"
"""


def slurm(*words: object, environment: dict[str, str] | None = None) -> str:
    done = subprocess.run(
        list(map(str, words)), env=environment, capture_output=True, text=True, check=False
    )
    require(done.returncode == 0, f"{words[0]} failed: {done.stderr.strip()}")
    return done.stdout.strip()


class Job:
    """The latest of the jobs that work on one run. Their `pcdm` gets only a share of a core."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.run, self.id = folder, folder / "run", ""
        self._cgroup = Path("/sys/fs/cgroup/cpu") / folder.name
        self._cgroup.mkdir()
        folder.mkdir()
        (folder / "pcdm").write_text(_LAUNCHER.format(cgroup=self._cgroup, python=sys.executable))
        (folder / "pcdm").chmod(0o755)
        self.limit_cpu(_USUAL_SHARE)

    def limit_cpu(self, share: float | None) -> None:
        period = max(_USUAL_PERIOD, round(_LEAST_QUOTA / (share or 1)))
        quota = round(share * period) if share else -1
        (self._cgroup / "cpu.cfs_period_us").write_text(str(period))
        (self._cgroup / "cpu.cfs_quota_us").write_text(str(quota))

    @property
    def solvers(self) -> list[int]:
        return [int(word) for word in (self._cgroup / "cgroup.procs").read_text().split()]

    def submit(
        self, problem: Path, *options: object, resources: Sequence[str] = (), is_path: bool = False
    ) -> None:
        path = f"{self.folder}{os.pathsep}{os.environ['PATH']}"
        self.id = slurm(
            *("sbatch", "--parsable", f"--output={self.folder}/%j.out"),
            *("--cpus-per-task=1", "--mem=1G", *resources),
            *(ROOT / "scripts/solve.sbatch", *["--path"] * is_path, problem, self.run, *options),
            environment=os.environ | {"PATH": path, "SLURM_MPI_TYPE": "pmi2"},
        )

    def field(self, name: str) -> str:
        return re.findall(rf"\b{name}=(\S*)", slurm("scontrol", "show", "job", self.id))[0]

    @property
    def starts(self) -> int:
        return int(self.field("Restarts")) + 1

    @property
    def output(self) -> str:
        path = self.folder / f"{self.id}.out"
        return path.read_text() if path.exists() else ""

    @property
    def result(self) -> dict[str, Any]:
        path = self.run / "result.json"
        return json.loads(path.read_text()) if path.exists() else {}

    @property
    def epochs(self) -> float:
        log = self.run / "log.csv"
        rows = read_log(log) if log.exists() else []
        return rows[-1].epoch if rows else 0

    def was_requeued(self, times: int) -> bool:
        """And the start before that has ended."""
        return self.starts > times and self.field("JobState") in ("PENDING", "RUNNING")

    def _has_ended(self) -> bool:
        return self.field("JobState") in _ENDINGS

    def wait_until(self, happened: Callable[[], object]) -> None:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while True:
            has_ended = self._has_ended()
            if happened():
                return
            require(not has_ended, f"it ended too soon, as {self.field('JobState')}")
            require(time.monotonic() < deadline, "it took too long")
            time.sleep(1)

    def wait_for_work(self) -> None:
        before = self.epochs
        self.wait_until(lambda: self.epochs >= before + 2)

    def wait_for_sigterm(self) -> None:
        self.wait_until(lambda: self.field("JobState") in ("COMPLETING", "PENDING"))

    def require_ending(self, wanted: str, most_starts: int = 1) -> None:
        self.wait_until(lambda: self._has_ended() or self.starts > most_starts)
        require(self.starts <= most_starts, f"it was started {self.starts} times")
        state = self.field("JobState")
        require(state == wanted, f"it ended as {state}, with {self.field('ExitCode')}")
