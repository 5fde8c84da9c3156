"""The problems that the trials solve, and how slowly their jobs must run."""

import dataclasses
import os
import resource
import shutil
from pathlib import Path
from typing import Any, Self

from benchmarks.harness import problem_files, run_pcdm
from pcdm_ooc.machine.files import drop_from_cache

ASYNC = "--method", "async"
STREAM = "--method", "stream"
PATH = "--n-lams", 4, "--min-ratio", 0.5, *ASYNC


@dataclasses.dataclass(frozen=True)
class Problems:
    small: Path
    large: Path
    """Larger than the memory of the jobs that solve it."""
    cpu_seconds: float
    """What `async` takes on the large one."""
    path: list[dict[str, Any]]
    """The fits of an unbroken path on the small one."""

    @classmethod
    def prepare(cls, scratch: Path) -> Self:
        small, large = scratch / "small", scratch / "large"
        run_pcdm("generate", small, "--cols", "4e5")
        run_pcdm("generate", large, "--cols", "3e6")
        # These compile, which would take a slowed job too long.
        run_pcdm("solve", small, "--out", scratch / "async", *ASYNC)
        run_pcdm("solve", small, "--out", scratch / "blocks", "--memory", "330M")
        run_pcdm("solve", small, "--out", scratch / "ranks", *STREAM, ranks=2)
        path = run_pcdm("path", small, "--out", scratch / "path", *PATH).report["path"]
        before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
        run_pcdm("solve", large, "--out", scratch / "timed", *ASYNC, "--threads", 1)
        seconds = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - before
        return cls(small, large, seconds, path)

    def uncached_large(self, folder: Path) -> Path:
        """A copy. Pages that are cached already would not count against a job's memory."""
        shutil.copytree(self.large, folder)
        for path in problem_files(folder):
            with path.open("rb") as file:
                os.fsync(file.fileno())
                drop_from_cache(file.fileno())
        return folder
