"""The asynchronous solver and the generator, against the memory, a plain loop and the disk."""

import argparse
import shutil
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

import pcdm_generator
from benchmarks import yardsticks
from benchmarks.confirm import confirm_with_scipy
from benchmarks.harness import print_table, run_pcdm, spread
from pcdm_ooc.checkpointing.history import read_log
from pcdm_ooc.machine.resources import usable_cores
from pcdm_ooc.quantities import parse_count
from pcdm_ooc.storage.problem import Problem

Figures = dict[str, list[float]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--cols", default="1e7")
    parser.add_argument("--repeats", type=int, default=3)


def _measure_generating(folder: Path, cols: int, figures: Figures) -> Problem:
    shutil.rmtree(folder, ignore_errors=True)
    command = run_pcdm("generate", folder, "--cols", cols)
    figures["generator's memory, MB"].append(command.peak_unmapped_bytes / 1e6)
    shutil.rmtree(folder)
    began = time.perf_counter()
    problem = pcdm_generator.generate(folder, cols, quiet=True)
    seconds = time.perf_counter() - began
    size = sum(path.stat().st_size for path in folder.rglob("*.npy"))
    plain = yardsticks.plain_write(folder.parent, size)
    figures["disk's write rate, GB/s"].append(size / plain / 1e9)
    figures["generating, % of the disk's rate"].append(100 * plain / seconds)
    figures["the same from the shell, start-up included"].append(100 * plain / command.seconds)
    return problem


def _measure_solve(
    problem: Problem, run: Path, threads: int, sampling: str, figures: Figures
) -> float:
    """A whole solve, between two measurements of the floor. Return its seconds."""
    assert problem.path is not None
    vector, reads = yardsticks.filled_vector(problem.rows), problem.nnz / problem.cols
    before = yardsticks.gather_floor(vector, threads)
    finished = run_pcdm(
        "solve", problem.path, "--out", run, "--sampling", sampling, "--threads", threads
    )
    floor = reads * (before + yardsticks.gather_floor(vector, threads)) / 2
    # The last row's time includes the certificate.
    epochs = np.diff([row.seconds for row in read_log(run / "log.csv")[:-1]]) / problem.cols
    report, name = finished.report, f"{sampling}, --threads {threads}"
    figures[f"{name}: gather floor, ns"].append(floor * 1e9)
    figures[f"{name}: update over a whole solve, ns"].append(epochs.mean() * 1e9)
    figures[f"{name}: that against the floor"].append(epochs.mean() / floor)
    figures[f"{name}: first epoch against the floor"].append(epochs[0] / floor)
    figures[f"{name}: epochs"].append(report["epochs"])
    figures[f"{name}: seconds"].append(report["seconds"])
    figures[f"{name}: log and checkpoints, %"].append(
        100 - 100 * report["seconds"] / report["wall_seconds"]
    )
    figures["solver's memory, mapped files aside, MB"].append(finished.peak_unmapped_bytes / 1e6)
    if sampling == "independent":
        plain = yardsticks.plain_update(problem, threads)
        figures[f"{name}: a plain loop's first epoch against ours"].append(plain / epochs[0])
    print(f"{name}: {confirm_with_scipy(problem.path, run)}", file=sys.stderr)
    shutil.rmtree(run)
    return float(report["seconds"])


def _measure_starting(scratch: Path, figures: Figures) -> None:
    commands = {"--help": ["--help"], "a tiny solve": ["solve", "tiny", "--out", "tiny-run"]}
    for name, words in commands.items():
        began = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "pcdm_ooc", *words], cwd=scratch, check=True, capture_output=True
        )
        figures[f"{name}, seconds"].append(time.perf_counter() - began)
    shutil.rmtree(scratch / "tiny-run")


def run(arguments: argparse.Namespace, scratch: Path) -> None:
    cols, cores = parse_count("cols", arguments.cols), usable_cores()
    figures: Figures = defaultdict(list)
    pcdm_generator.generate(scratch / "tiny", 1000)
    for name in ("independent", "shuffled"):
        run_pcdm("solve", scratch / "tiny", "--out", scratch / name, "--sampling", name)
    _measure_starting(scratch, defaultdict(list))  # compiles
    for _ in range(arguments.repeats):
        _measure_starting(scratch, figures)
        problem = _measure_generating(scratch / "problem", cols, figures)
        run_pcdm(
            "solve",
            problem.path,
            "--out",
            scratch / "load",
            "--method",
            "async",
            "--max-epochs",
            0,
            expect=[3],
        )
        shutil.rmtree(scratch / "load")  # that read the files into memory, for the first solve too
        for sampling in ("independent", "shuffled"):
            one, every = (
                _measure_solve(problem, scratch / "run", t, sampling, figures) for t in (1, cores)
            )
            figures[f"{sampling}: speedup of {cores} threads over a whole solve"].append(
                one / every
            )
    print_table(
        ("measure", "median (range)"), ((name, spread(values)) for name, values in figures.items())
    )
