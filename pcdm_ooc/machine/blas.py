"""Hold the BLAS libraries of NumPy and SciPy to the threads that a run may use."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from pcdm_ooc.machine.address_space import require_address_space

_BUFFER_BYTES = 34 << 20  # OpenBLAS reserves one at its first large product


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """Let BLAS use at most ``count`` threads inside the block.

    Parameters
    ----------
    count : int
        The most threads. A lower limit that is already in force stays.
    """
    libraries = _blas_libraries()
    require_address_space(len(libraries) * _BUFFER_BYTES, "BLAS")
    in_force = [library.num_threads for library in libraries.lib_controllers]
    with libraries.limit(limits=min([count, *in_force])):
        yield


@functools.cache
def _blas_libraries() -> ThreadpoolController:
    """The loaded BLAS libraries. Finding them takes milliseconds, so it is done once."""
    return ThreadpoolController().select(user_api="blas")
