"""Generate a LASSO, solve it asynchronously on one thread and on all, and plot F - F*."""

import argparse
import itertools
import sys
import tempfile
from pathlib import Path

import pcdm_generator
import pcdm_ooc
from pcdm_ooc.machine.resources import usable_cores


def print_table(results: dict[str, pcdm_ooc.Result]) -> None:
    print("\n     " + "".join(f"{name:>22}" for name in results))
    print("epoch" + f"{'F - F*':>13}{'seconds':>9}" * len(results))
    for rows in itertools.zip_longest(*(result.history for result in results.values())):
        epoch = next(row["epoch"] for row in rows if row is not None)
        cells = (
            " " * 22 if row is None else f"{row['suboptimality']:13.2e}{row['seconds']:9.2f}"
            for row in rows
        )
        print(f"{epoch:5.0f}" + "".join(cells).rstrip())


def demonstrate(cols: str, scratch: Path, figure: Path) -> None:
    print("Compiling the kernels, once.", flush=True)
    tiny = pcdm_generator.generate(scratch / "tiny", 1000)
    for method in ("async", "auto"):
        pcdm_ooc.solve(tiny, method=method)
    problem = pcdm_generator.generate(scratch / "problem", cols)
    print(f"Generated {problem.rows:,} x {problem.cols:,}, {problem.nnz:,} nonzeros.", flush=True)
    results = {}
    for threads in sorted({1, usable_cores()}):
        name = f"{threads} thread{'s' * (threads > 1)}"
        results[name] = pcdm_ooc.solve(problem, scratch / name, method="async", threads=threads)
    fastest = pcdm_ooc.solve(problem, scratch / "default method")
    print_table(results)
    pcdm_ooc.plot([scratch / name for name in (*results, "default method")], figure)
    print(
        f"\nThe default method, {fastest.method}, reached F - F* = {fastest.suboptimality:.1e} "
        f"in {fastest.seconds:.2f} s.\nThe plot is in {figure}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/demo", description=__doc__)
    parser.add_argument("--cols", default="2e6", help="variables (default 2e6)")
    parser.add_argument("--out", type=Path, default=Path("demo-output"), help="the plot's folder")
    arguments = parser.parse_args()
    try:
        arguments.out.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=arguments.out) as scratch:
            demonstrate(arguments.cols, Path(scratch), arguments.out / "convergence.png")
    except (pcdm_ooc.InputError, OSError) as error:
        sys.exit(f"scripts/demo: {error}")


if __name__ == "__main__":
    main()
