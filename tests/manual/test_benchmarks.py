"""A benchmark that reaches below the public interface must keep working as that changes."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_the_race_with_sgd_runs_and_our_last_model_is_the_best(tmp_path):
    words = "text", "--nnz", "4e6", "--memory", "10M", "--scratch", tmp_path
    paths = os.pathsep.join(map(str, [ROOT, ROOT / "scripts"]))
    command, environment = [sys.executable, "-m", "benchmarks", *words], {"PYTHONPATH": paths}
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    rows = [line.strip("| ").split(" | ") for line in done.stdout.splitlines()]
    for loss in ("hinge", "logistic"):
        ours, theirs = (
            [float(row[3]) for row in rows if row[:2] == [loss, solver]]
            for solver in ("pcdm", "SGDClassifier, one pass")
        )
        assert ours[-1] < min(theirs)
