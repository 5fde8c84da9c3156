"""Run solve.sbatch through each event that SLURM can bring, side by side, and print a table."""

import argparse
import os
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.harness import print_table
from benchmarks.promises import Broken
from slurm_trials.jobs import Job, slurm
from slurm_trials.problems import Problems
from slurm_trials.trials import TRIALS


def _attempt(name: str, problems: Problems, scratch: Path) -> tuple[str, str, str]:
    job = Job(scratch / f"trial-{name}")
    try:
        row = name, "passed", TRIALS[name](job, problems)
    except (Broken, SystemExit) as failure:  # the benchmarks' checks exit
        row = name, "FAILED", str(failure)
        print(f"The last job of {name} wrote:\n{job.output}", file=sys.stderr)
        if job.id:
            slurm("scancel", "--quiet", job.id)
    print(*row, sep=": ", file=sys.stderr)
    return row


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/check-slurm", description=__doc__)
    parser.add_argument("trials", nargs="*", help=f"any of {', '.join(TRIALS)}; by default, all")
    names = list(dict.fromkeys(parser.parse_args().trials or TRIALS))
    if unknown := [name for name in names if name not in TRIALS]:
        parser.error(f"there is no trial {unknown[0]}")
    # In the private SLURM's folder, which is removed even if we are killed.
    scratch = Path(tempfile.mkdtemp(dir=Path(os.environ["SLURM_CONF"]).parent))
    problems = Problems.prepare(scratch)
    with ThreadPoolExecutor(len(names)) as pool:
        rows = list(pool.map(lambda name: _attempt(name, problems, scratch), names))
    print(f"\n{slurm('sbatch', '--version')}")
    print_table(("Trial", "Verdict", "What happened"), rows)
    return any(verdict != "passed" for _, verdict, _ in rows)


if __name__ == "__main__":
    sys.exit(main())
