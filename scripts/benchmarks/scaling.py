"""How the default method's time and memory grow from 1e7 to 1e8 columns (19 GB)."""

import argparse
import shutil
import statistics
from pathlib import Path

from benchmarks import yardsticks
from benchmarks.confirm import confirm_with_scipy
from benchmarks.harness import print_table, problem_files, run_pcdm
from pcdm_ooc.machine.resources import usable_cores
from pcdm_ooc.quantities import parse_count


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--cols", default="1e7", help="of the smaller problem")
    parser.add_argument("--repeats", type=int, default=3)


def _measure(scratch: Path, cols: int, repeats: int) -> list[float]:
    folder, run, samples = scratch / "problem", scratch / "run", []
    rows = run_pcdm("generate", folder, "--cols", cols).report["rows"]
    for _ in range(repeats):
        floor = yardsticks.gather_floor(yardsticks.filled_vector(rows), usable_cores())
        read = yardsticks.plain_read(problem_files(folder))
        finished = run_pcdm("solve", folder, "--out", run)
        confirm_with_scipy(folder, run)
        memory = finished.report["peak_memory_bytes"] / 1e6, finished.peak_unmapped_bytes / 1e6
        samples.append((finished.report["seconds"], floor * 1e9, read, *memory))
        shutil.rmtree(run)
    shutil.rmtree(folder)
    return [statistics.median(values) for values in zip(*samples, strict=True)]


def run(arguments: argparse.Namespace, scratch: Path) -> None:
    cols = parse_count("cols", arguments.cols)
    _measure(scratch, 10**5, 1)  # compiles
    small, large = (_measure(scratch, size, arguments.repeats) for size in (cols, 10 * cols))
    names = (
        "seconds",
        "gather floor, ns a read",
        "one plain read, s",
        "peak memory, MB",
        "mapped files aside, MB",
    )
    figures = zip(names, small, large, strict=True)
    rows = [
        (name, f"{less:,.2f}", f"{more:,.2f}", f"{more / less:.2f}") for name, less, more in figures
    ]
    print_table(("median", f"{cols:,} columns", f"{10 * cols:,} columns", "growth"), rows)
    allowed = small[0] * 10 * large[1] / small[1] + large[2]
    print(f"\nTen times the time, times the floor's growth, plus one read: {allowed:.1f} s")
