"""A polygenic score on a cohort beyond memory, with covariates and a validation set; and adelie."""

import argparse
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.cohorts import write_cohort
from benchmarks.harness import ROOT, print_table, run_pcdm
from benchmarks.peers import python_for
from pcdm_ooc.machine.files import require_disk
from pcdm_ooc.machine.resources import usable_cores
from pcdm_ooc.quantities import format_size, parse_count

_COMPONENTS, _CENTRES = 4, ["Bury", "Leeds", "Oxford", "Reading", "Stoke"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--size", default="100000x200000", help="people by variants; a tenth as many validate")
    add("--memory", default="2G")
    add("--min-ratio", default="0.035")
    add("--peer-tol", nargs="*", default=["1e-7"], help="adelie's tolerances; none leaves it out")
    add("--environments", type=Path, help="where to keep the peers installed (default: scratch)")


def _write_traits(folder: Path, genetic: np.ndarray, people: int) -> None:
    """Write them for us, and those of the first `people` as numbers for the peer."""
    rng, count = np.random.default_rng(1), len(genetic)
    table = pd.DataFrame(rng.normal(size=(count, _COMPONENTS))).add_prefix("PC")
    table = table.assign(age=rng.integers(40, 70, count), sex=rng.integers(1, 3, count))
    table["centre"] = rng.choice(_CENTRES, count)
    numbers = pd.get_dummies(table, drop_first=True).to_numpy(float)
    table["trait"] = genetic + numbers @ (rng.normal(size=numbers.shape[1]) / numbers.std(0) / 4)
    table.insert(0, "IID", [f"p{k}" for k in range(count)])
    table.to_csv(folder / "traits.txt", sep=" ", index=False)
    table.IID[people:].to_csv(folder / "validation.txt", index=False)
    np.save(folder / "covariates.npy", numbers[:people])
    table.trait[:people].to_numpy().tofile(folder / "y.bin")


def run(arguments: argparse.Namespace, scratch: Path) -> None:
    people, variants = (parse_count("size", side) for side in arguments.size.split("x"))
    require_disk(scratch, people * variants * 6 // 5)
    bed, train, held = scratch / "race.bed", scratch / "train", scratch / "held"
    _write_traits(scratch, write_cohort(bed, people + people // 10, variants, 0.01), people)
    os.sync()
    traits, budget = scratch / "traits.txt", ("--memory", arguments.memory)
    flags = "--target", f"{traits}:trait", "--covariates", traits, *budget
    listing = scratch / "validation.txt"
    steps = {"import": run_pcdm("import", bed, train, "--remove", listing, "--maf", 0.01, *flags)}
    steps["import --like"] = run_pcdm(
        "import", bed, held, "--keep", listing, "--like", train, *flags
    )
    path = "--n-lams", 50, "--min-ratio", arguments.min_ratio, "--intercept", "--validation", held
    steps["path"] = run_pcdm("path", train, "--out", scratch / "run", *path, *budget)
    report, rows = steps["path"].report, steps["path"].report["path"]
    lams = np.array([row["lam"] for row in rows])
    print(
        f"{report['status']} by {report['method']} in {report['passes']:.1f} passes, up to "
        f"{rows[-1]['nonzeros']:,} nonzeros. The best lambda is number "
        f"{list(lams).index(report['lam']) + 1} of {len(lams)}, with {report['nonzeros']:,}"
    )
    lines = [[n, f"{s.seconds:.0f}", format_size(s.peak_bytes), ""] for n, s in steps.items()]
    print_table(header := ["step", "seconds", "peak memory", "worst error"], lines)
    shutil.rmtree(train)
    lams.tofile(scratch / "lams.bin")
    optima, lines = np.array([row["objective"] - row["duality_gap"] for row in rows]), []
    for tol in arguments.peer_tol:
        python = python_for(arguments.environments or scratch, "adelie")
        command = [python, "-m", "benchmarks.snp_peer", str(scratch), tol, str(usable_cores())]
        environment = os.environ | {"PYTHONPATH": str(ROOT / "scripts")}
        *_, peak, seconds = subprocess.check_output(command, env=environment).split()
        error = (np.fromfile(scratch / "objectives.bin") / optima - 1).max()
        lines.append(
            [f"adelie at {tol}", f"{float(seconds):.0f}", format_size(int(peak)), f"{error:.0e}"]
        )
        print_table(header, lines[-1:])
