"""A finished fit frees its memory at once. Left to the collector, it would break the budget."""

import copy
import gc
import weakref

import numpy as np
import pytest

from pcdm_ooc import Problem, path
from pcdm_ooc.solvers.needs import METHODS

CASES = [{"method": name} for name in METHODS]
CASES += [{"loss": "hinge", "penalty": "l2", "method": name} for name in ("auto", "blockwise")]


@pytest.mark.parametrize("case", CASES, ids=lambda case: " ".join(case.values()))
def test_a_path_lets_go_of_its_data_without_a_collection(case):
    rng = np.random.default_rng(0)
    problem = Problem.from_arrays(rng.standard_normal((400, 10)), rng.choice([-1, 1], 400))
    options = {"lams": [20, 10], "folds": 2, "tol": 1e-3, "quiet": True, **case}
    path(copy.copy(problem), **options)  # the compiler keeps frames
    alive = weakref.ref(problem)
    gc.disable()
    try:
        path(problem, **options)
        del problem
        assert alive() is None
    finally:
        gc.enable()
