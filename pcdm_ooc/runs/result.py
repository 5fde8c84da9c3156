"""How a run ended: as result.json has it, and as Python callers get it."""

import dataclasses
import math
import platform
from collections.abc import Mapping
from typing import Any, Self

import numba
import numpy as np

from pcdm_ooc.machine.resources import describe_hardware, peak_memory
from pcdm_ooc.methods.choice import Plan
from pcdm_ooc.methods.pieces import joined
from pcdm_ooc.runs.checkpoint import FORMAT_VERSION, Checkpoint
from pcdm_ooc.runs.history import as_table
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.version import VERSION

_MEASURES = ("objective", "suboptimality", "duality_gap", "nonzeros")


def measures_at(checkpoint: Checkpoint) -> dict[str, Any]:
    """None stands for what was not computed for the checkpoint's x."""
    current = [
        row._asdict() for row in checkpoint.history[-1:] if row.updates == checkpoint.updates
    ]
    values = current[0] if current else dict.fromkeys(_MEASURES, math.nan)
    return {name: values[name] if math.isfinite(values[name]) else None for name in _MEASURES}


def summarise(
    status: str,
    checkpoint: Checkpoint,
    problem: Problem,
    plan: Plan,
    settled: Mapping[str, object],
    findings: Mapping[str, object],
) -> dict[str, Any]:
    """`settled` has the options as they were worked out; `findings`, the run's other figures."""
    return {
        "format_version": FORMAT_VERSION,
        "status": status,
        "method": plan.method.name,
        "method_reason": plan.reason,
        **measures_at(checkpoint),
        **findings,
        "updates": checkpoint.updates,
        "passes": checkpoint.bytes_read / problem.nbytes,
        "seconds": checkpoint.seconds,
        "wall_seconds": checkpoint.wall_seconds,
        "peak_memory_bytes": peak_memory(),
        "lam": checkpoint.lam if checkpoint.options.has_lam else None,
        "options": {
            **vars(checkpoint.options),
            **settled,
            "threads": plan.threads,
            "memory": plan.budget,
        },
        "problem": {
            "path": problem.path and str(problem.path),
            "rows": problem.rows,
            "cols": problem.cols,
            "nnz": problem.nnz,
        },
        "versions": {
            "pcdm-ooc": VERSION,
            "python": platform.python_version(),
            "numpy": np.__version__,
            "numba": numba.__version__,
        },
        "hardware": describe_hardware(),
    }


@dataclasses.dataclass(frozen=True, eq=False)
class Result:
    """The end of a solve. A measure that was not computed is None.

    `status` is "converged", "max-epochs", "max-time", "stalled" or "diverged".
    """

    status: str
    method: str
    objective: float | None
    suboptimality: float | None
    duality_gap: float | None
    optimality: float | None
    """What --tol bounds, where the objective has no duality gap."""
    nonzeros: int | None
    epochs: float
    seconds: float
    wall_seconds: float
    lam: float | None
    x: Any = dataclasses.field(repr=False)
    """A 1-D SciPy sparse array."""
    history: np.ndarray = dataclasses.field(repr=False)
    """The log, as a structured array: history["objective"]. NaN marks what was not computed."""
    summary: dict[str, Any] = dataclasses.field(repr=False)
    """All that result.json holds."""

    @classmethod
    def _of(cls, ending: Checkpoint) -> Self:
        from scipy import sparse  # slow to import, and the commands do without it

        summary = ending.result
        assert summary is not None
        indices, values = joined(ending.users_x())
        x = sparse.coo_array((values, (indices,)), shape=(summary["problem"]["cols"],))
        shown: dict[str, Any] = {
            field.name: summary.get(field.name) for field in dataclasses.fields(cls) if field.repr
        }
        return cls(**shown, x=x, history=as_table(ending.history), summary=summary)
