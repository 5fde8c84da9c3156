"""The theory of parallel coordinate descent: samplings, step sizes and iteration bounds."""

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
