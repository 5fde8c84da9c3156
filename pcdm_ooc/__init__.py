"""Parallel coordinate descent for huge sparse convex problems, in memory or beyond it."""

import importlib
from typing import TYPE_CHECKING

from pcdm_ooc.errors import InputError, ResourceError
from pcdm_ooc.version import VERSION

if TYPE_CHECKING:
    from pcdm_ooc import theory
    from pcdm_ooc.api import fit, path, resume, solve
    from pcdm_ooc.experiments.convergence import plot
    from pcdm_ooc.formats.importing import import_file
    from pcdm_ooc.results.predicting import predict
    from pcdm_ooc.results.published import export_file
    from pcdm_ooc.results.result import Result
    from pcdm_ooc.runs.inspecting import info
    from pcdm_ooc.runs.scoring import score
    from pcdm_ooc.storage.problem import Problem
    from pcdm_ooc.storage.verification import verify

__version__ = VERSION
__all__ = [
    "InputError",
    "Problem",
    "ResourceError",
    "Result",
    "export_file",
    "fit",
    "import_file",
    "info",
    "path",
    "plot",
    "predict",
    "resume",
    "score",
    "solve",
    "theory",
    "verify",
]

# Imported on first use, so that `pcdm --help` does not wait for Numba.
_HOMES = {
    "Problem": "storage.problem",
    "Result": "results.result",
    "export_file": "results.published",
    "fit": "api",
    "import_file": "formats.importing",
    "info": "runs.inspecting",
    "plot": "experiments.convergence",
    "path": "api",
    "predict": "results.predicting",
    "resume": "api",
    "score": "runs.scoring",
    "solve": "api",
    "verify": "storage.verification",
}


def __getattr__(name: str) -> object:
    if name == "theory":
        return importlib.import_module(f"{__name__}.theory")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
