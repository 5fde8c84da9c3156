"""Memory in huge pages, which make random reads of a long vector much cheaper."""

import contextlib
import mmap
import threading

import numpy as np
from numpy.typing import DTypeLike

from pcdm_ooc.errors import ResourceError
from pcdm_ooc.quantities import format_size

HUGE_PAGE = 2 << 20


def advise_huge_pages(mapping: mmap.mmap) -> None:
    with contextlib.suppress(AttributeError, OSError):
        mapping.madvise(mmap.MADV_HUGEPAGE)


def zeros(count: int, dtype: DTypeLike = np.float64) -> np.ndarray:
    """A page-aligned array that costs memory only where it is written, until it is dropped."""
    size = max(count * np.dtype(dtype).itemsize, 1)
    if size > HUGE_PAGE:
        size += -size % HUGE_PAGE  # Linux aligns only whole numbers of huge pages
    private = {"flags": mmap.MAP_PRIVATE} if hasattr(mmap, "MAP_PRIVATE") else {}
    try:
        mapping = mmap.mmap(-1, size, **private)
    except (OSError, OverflowError) as error:
        raise ResourceError(f"out of memory: could not get {format_size(size)} more") from error
    advise_huge_pages(mapping)
    return np.frombuffer(mapping, dtype, count)


def read_only(array: np.ndarray) -> np.ndarray:
    """A view that kernels type like a mapped file, so that one compilation serves both."""
    view = array.view()
    view.flags.writeable = False
    return view


class Room:
    """Named arrays that are used again: fresh pages are slow."""

    def __call__(self, name: str, count: int, dtype: DTypeLike = np.float64) -> np.ndarray:
        arrays = vars(self)
        if name not in arrays or len(arrays[name]) < count:
            arrays.pop(name, None)
            arrays[name] = np.empty(count * 3, dtype)  # what is never written costs nothing
        return arrays[name][:count]


class Scratch(threading.local, Room):
    """Each thread has its own."""
