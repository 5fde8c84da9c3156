"""Describe a problem or a run, for `pcdm info`."""

import contextlib
import math
from pathlib import Path
from typing import Any

from pcdm_ooc.checkpointing.history import read_log
from pcdm_ooc.errors import InputError
from pcdm_ooc.machine.locks import has_writer
from pcdm_ooc.progress import tell
from pcdm_ooc.results.folder import LOG, RunFolder
from pcdm_ooc.solvers.needs import Sizes, SlabSizes, memory_needs
from pcdm_ooc.storage.manifest import DATA, DIFFICULTY, ENTRIES, INDICES, OFFSET, STRATA, WEIGHTS
from pcdm_ooc.storage.optimum import known_optimum
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.theory.samplings import nice_beta

_CORES = (2, 4, 8, 16, 32, 64)


def describe_problem(problem: Problem) -> dict[str, Any]:
    assert problem.manifest is not None
    optimum = known_optimum(problem)
    sizes = Sizes.of(problem)._replace(by_slabs=SlabSizes(0, problem.cols, 0, 1))
    return {
        "kind": "problem",
        "path": str(problem.path),
        "rows": problem.rows,
        "cols": problem.cols,
        "nnz": problem.nnz,
        "omega": problem.omega,
        "bytes": problem.nbytes,
        "virtual": problem.is_virtual or None,
        "layout": problem.stored.description,
        "index_type": str(problem.arrays[INDICES].dtype) if INDICES in problem.arrays else None,
        "value_type": str(problem.arrays[DATA].dtype),
        "has_targets": not problem.manifest.lacks_targets,
        "targets": problem.target_count if problem.target_count > 1 else None,
        "has_events": problem.has_events or None,
        "has_strata": STRATA in problem.arrays or None,
        "has_entries": ENTRIES in problem.arrays or None,
        "has_sample_weights": WEIGHTS in problem.arrays or None,
        "has_offset": OFFSET in problem.arrays or None,
        "labels": problem.manifest.labels,
        "objective": problem.manifest.objective,
        "lam": problem.lam,
        "f_star": optimum and optimum.f_star,
        "support": optimum and optimum.support.count,
        "optimum_error": (optimum and optimum.error) or None,
        **{name: problem.manifest.origin.get(name) for name in DIFFICULTY},
        "memory_bytes": memory_needs(sizes),
        "parallel": [_speedup(problem, cores) for cores in _CORES],
        "origin": problem.manifest.origin,
    }


def _speedup(problem: Problem, cores: int) -> dict[str, float]:
    """What the theory predicts for the paper's method, with a coordinate on each core."""
    beta = nice_beta(problem.omega, cores, problem.cols)
    return {"cores": cores, "beta": beta, "predicted_speedup": min(cores, problem.cols) / beta}


def describe_run(folder: Path) -> dict[str, Any]:
    is_live = has_writer(folder)
    with RunFolder(folder, tell).newest_checkpoint() as saved:
        known = {"kind": "run", "path": str(folder.absolute())}
        if saved.result and not is_live:
            return known | saved.result
    rows = saved.history
    with contextlib.suppress(InputError):
        rows = read_log(folder / LOG)
    latest = rows[-1]._asdict() if rows else {"epoch": 0}
    return known | {
        "status": "running" if is_live else "unfinished",
        "method": saved.method,
        "epochs": latest.pop("epoch"),
        **{name: value if math.isfinite(value) else None for name, value in latest.items()},
        "checkpoint_updates": saved.updates,
        "lam": saved.lam,
        "options": vars(saved.options),
        "problem": {"path": next(iter(saved.problem_paths), None)},
    }
