"""The generator's one public function."""

import dataclasses
import os
from pathlib import Path

from pcdm_generator.design import Design
from pcdm_generator.writing import write_problem
from pcdm_ooc.machine.resources import thread_count
from pcdm_ooc.progress import Progress
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.writer import new_problem


def generate(
    path: str | os.PathLike[str],
    cols: int | float | str,
    *,
    rows: int | float | str | None = None,
    col_nnz: int | str | None = None,
    support: int | float | str | None = None,
    lam: float | str = 1.0,
    profile: str = "uniform",
    seed: int | str = 0,
    threads: int | str | None = None,
    quiet: bool = False,
) -> Problem:
    """Write a LASSO problem with a known optimum to a new folder, and open it.

    The defaults are 2 * cols rows, 20 nonzeros a column and max(10, cols / 10000) nonzeros in x*.
    The same seed gives the same bytes on any number of threads. `lam` is rounded to float32.
    """
    design = Design.parse(
        cols=cols, rows=rows, col_nnz=col_nnz, support=support, lam=lam, profile=profile, seed=seed
    )
    workers = thread_count(threads)
    with Progress("generate", quiet=quiet) as progress, new_problem(Path(path)) as writer:
        if design.lam != float(lam):
            progress.say(f"lambda is {design.lam!r}: x* can be exact only for a float32 lambda")
        writer.finish(
            **write_problem(design, writer, workers, progress),
            origin={"kind": "generated", **dataclasses.asdict(design)},
        )
    return Problem.open(path)
