"""The kernels' exp and log against the C library's."""

import numpy as np
import pytest

from pcdm_ooc.machine import elementary
from pcdm_ooc.machine.jit import kernel

RANDOM = np.random.default_rng(0)
SIZES = np.concatenate([10.0 ** RANDOM.uniform(-300, 0, 5000), RANDOM.random(20_000)])
EXPONENTS = np.concatenate([SIZES, -SIZES, RANDOM.uniform(-708, 709, 20_000)])
POSITIVE = np.concatenate([SIZES, 1 / SIZES, 1 + SIZES])
ARGUMENTS = {
    "exp": [*EXPONENTS, -800, 800, 0, np.inf, -np.inf, np.nan],
    "expm1": [*EXPONENTS, -800, 800, 0, np.inf, -np.inf, np.nan],
    "log": [*POSITIVE, 1, 0, -1, np.inf, np.nan],
    "log1p": [*POSITIVE, *-SIZES, 0, -1, -2, np.inf, np.nan],
}


@pytest.mark.parametrize("name", ARGUMENTS)
def test_it_is_within_a_few_units_in_the_last_place(name):
    function, values = getattr(elementary, name), np.array(ARGUMENTS[name])

    @kernel
    def fill(values, out):
        for k in range(len(values)):
            out[k] = function(values[k])

    fill(values, found := np.empty_like(values))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, getattr(np, name)(values), rtol=4 * np.finfo(float).eps)
        assert function(0.3) == pytest.approx(getattr(np, name)(0.3), rel=1e-15)
