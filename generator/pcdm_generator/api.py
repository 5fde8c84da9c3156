"""The generator's one public function."""

import contextlib
import dataclasses
import os
from pathlib import Path
from typing import Any

from pcdm_generator.design import Design
from pcdm_generator.writing import write_problem
from pcdm_ooc.errors import InputError
from pcdm_ooc.machine.ranks import Leader, together
from pcdm_ooc.machine.resources import thread_count
from pcdm_ooc.progress import Progress
from pcdm_ooc.quantities import parse_switch
from pcdm_ooc.storage.optimum import known_optimum
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.writer import new_problem
from pcdm_ooc.version import VERSION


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
    distributed: bool = False,
    quiet: bool = False,
) -> Problem:
    """Write a LASSO problem with a known optimum to a new folder, and open it.

    The defaults are 2 * cols rows, 20 nonzeros a column and max(10, cols / 10000) nonzeros in x*.
    The same seed gives the same bytes on any number of threads or ranks.
    `lam` is rounded to float32.
    The same call again finishes a problem that was interrupted, and only opens a whole one.
    """
    given = {name: value for name, value in locals().items() if name != "distributed"}
    is_distributed = parse_switch("distributed", distributed)
    return together(is_distributed, lambda leader: generate_with(leader=leader, **given))


def generate_with(
    path: str | os.PathLike[str],
    leader: Leader | None = None,
    threads: int | str | None = None,
    quiet: bool = False,
    **given: Any,
) -> Problem:
    usual = {"rows": None, "col_nnz": None, "support": None, "lam": 1.0, "profile": "uniform"}
    given = usual | {"seed": 0} | given
    design, lam = Design.parse(**given), given["lam"]
    workers = None if threads is None else thread_count(threads)
    origin = {"kind": "generated", **dataclasses.asdict(design)}
    with Progress("generate", quiet=quiet) as progress:
        with contextlib.suppress(InputError):
            existing = Problem.open(path)
            if existing.manifest and existing.manifest.origin == origin and known_optimum(existing):
                progress.say(f"{path} already holds this problem")
                return existing
        if design.lam != float(lam):
            progress.say(f"lambda is {design.lam!r}: x* can be exact only for a float32 lambda")
        with new_problem(Path(path), origin | {"version": VERSION}) as writer:
            writer.finish(**write_problem(design, writer, workers, progress, leader), origin=origin)
    return Problem.open(path)
