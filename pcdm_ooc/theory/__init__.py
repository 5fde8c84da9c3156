"""The theory of parallel coordinate descent: samplings, step sizes and iteration bounds.

The results are those of Richtárik and Takáč (2016). A *block* is a coordinate, or a group of them.
The functions that take a problem map its whole matrix into memory, and copy it for groups that are
not consecutive.

Examples
--------
With 24 of a million coordinates updated at once, and at most 35 nonzeros in a row:

>>> from pcdm_ooc import theory
>>> round(theory.Sampling("nice", blocks=10**6, tau=24).predicted_speedup(omega=35), 2)
23.98
"""

from pcdm_ooc.theory.api import Sampling, StepSizes, lipschitz, omega, step_sizes, sum_step_sizes
from pcdm_ooc.theory.bounds import iterations_convex, iterations_strongly_convex

__all__ = [
    "Sampling",
    "StepSizes",
    "iterations_convex",
    "iterations_strongly_convex",
    "lipschitz",
    "omega",
    "step_sizes",
    "sum_step_sizes",
]
