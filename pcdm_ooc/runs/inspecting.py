"""The function `info`: a problem with what a job on it would cost, or the state of runs."""

import contextlib
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pcdm_ooc.errors import InputError, ResourceError
from pcdm_ooc.machine.files import Place
from pcdm_ooc.options.declared import DECLARED, with_grid
from pcdm_ooc.quantities import flag
from pcdm_ooc.results.describe import describe_problem, describe_run
from pcdm_ooc.results.folder import is_run
from pcdm_ooc.results.labels import labels_of
from pcdm_ooc.runs.intake import checked_job, require_a_method
from pcdm_ooc.solving.forecast import forecast
from pcdm_ooc.solving.planning import planned, with_formulation
from pcdm_ooc.storage.manifest import MANIFEST
from pcdm_ooc.storage.problem import Problem, opened

_USUAL_LAM_RATIO = 0.01


def info(path: Place | Iterable[Place], **options: Any) -> dict[str, Any]:
    """Describe a stored problem and what a job on it would cost, or the state of runs.

    Parameters
    ----------
    path : path or iterable of paths
        The folder of a problem or of a run, or the folders of several runs, which may be running.
    **options
        For a problem: the options of `solve` or `path` whose cost is wanted. Any that only `path`
        takes makes the job a path.

    Returns
    -------
    dict
        What `pcdm info` prints. Its "kind" is "problem" or "run". A problem has its shape, its
        size, the memory that each method needs, the predicted speedup, and a "forecast" of the
        job's method, memory, scratch disk and passes. A run has its "status" and its latest
        measures, and once it has ended, all that result.json holds. For several, the "kind" is
        "runs", and "runs" lists them, each with a "label" that gives the options in which they
        differ.

    Examples
    --------
    >>> import pcdm_generator, pcdm_ooc
    >>> _ = pcdm_generator.generate("problem", 1000, quiet=True)
    >>> facts = pcdm_ooc.info("problem", memory="1G")
    >>> facts["kind"], facts["nnz"], facts["forecast"]["method"]
    ('problem', 20000, 'working-set')
    """
    for unknown in options.keys() - DECLARED.keys():
        raise TypeError(f"info() got an unexpected keyword argument {unknown!r}")
    given = {name: value for name, value in options.items() if value is not None}
    is_one = isinstance(path, str | os.PathLike)
    folders = [Path(place) for place in ([path] if is_one else path)]  # type: ignore[arg-type,union-attr]
    if is_one and (not is_run(folders[0]) or (folders[0] / MANIFEST).exists()):
        report = describe_problem(problem := Problem.open(folders[0]))
        # Without options, it is no fault of the user's if least squares does not suit the data.
        with contextlib.suppress(*(() if given else (InputError, ResourceError))):
            report["forecast"] = _forecast(problem, given)
        return report
    if given:
        raise InputError(f"{flag(next(iter(given)))} is for a problem's folder, not for a run")
    if is_one:
        return describe_run(folders[0])
    pairs = zip(labels_of(folders), folders, strict=True)
    return {"kind": "runs", "runs": [{"label": name} | describe_run(run) for name, run in pairs]}


def _forecast(problem: Problem, given: Mapping[str, Any]) -> dict[str, Any]:
    if any("solve" not in DECLARED[name].commands for name in given):
        given = with_grid(given)
    elif problem.lam is None and not given.keys() & {"lam", "lam_ratio", "penalty"}:
        given = {**given, "lam_ratio": _USUAL_LAM_RATIO}
    start, given = checked_job(problem, given)
    start = with_formulation(problem, start, None)
    require_a_method(start, is_distributed=False)
    validation = opened(given["validation"]) if start.options.validation else None
    sizes, _, plan = planned(problem, start, validation)
    return forecast(problem, start, sizes, plan, None).report()
