"""What the solver is measured against: the memory, a plain loop, and the disk."""

import contextlib
import functools
import os
import time
from collections.abc import Iterable
from pathlib import Path

import numba
import numpy as np

from pcdm_ooc.machine import pages
from pcdm_ooc.machine.files import open_direct, read_at, reserve, write_at
from pcdm_ooc.machine.hashing import random_below
from pcdm_ooc.machine.intrinsics import prefetch, prefetch_far
from pcdm_ooc.machine.threads import ThreadPool, spans
from pcdm_ooc.storage.problem import Problem

_READS_AHEAD = 128
_BYTES_A_TRANSFER = 1 << 24
_TRANSFERS_AT_ONCE = 2


@numba.njit(nogil=True)
def _gather(vector: np.ndarray, reads: int, far: bool, key: int) -> float:
    coming = np.zeros(_READS_AHEAD, np.uint64)
    total = 0.0
    for k in range(reads):
        slot = k & _READS_AHEAD - 1
        total += vector[coming[slot]]
        coming[slot] = random_below(key, k, len(vector))
        if far:
            prefetch_far(vector, coming[slot])
        else:
            prefetch(vector, coming[slot])
    return total


def gather_floor(vector: np.ndarray, threads: int, reads: int = 10**8) -> float:
    """Seconds for each prefetched random read, with whichever kind of prefetch is faster here."""
    _gather(vector, 1, True, 0)
    times = []
    with ThreadPool(threads) as thread_pool:
        for far in (False, True):
            began = time.perf_counter()
            gather = functools.partial(_gather, vector, reads // threads, far)
            thread_pool.map(gather, range(threads))
            times.append(time.perf_counter() - began)
    return min(times) / reads


def filled_vector(rows: int) -> np.ndarray:
    vector = pages.zeros(rows)
    vector[:] = 1.0
    return vector


@numba.njit(nogil=True)
def _plain_loop(
    matrix: tuple[np.ndarray, ...], x: np.ndarray, residual: np.ndarray, lam: float, count: int
) -> None:
    indptr, indices, data = matrix
    for _ in range(count):
        i = np.random.randint(len(x))
        pull = norm = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            pull += data[k] * residual[indices[k]]
            norm += data[k] * data[k]
        point = x[i] + pull / norm
        after = np.sign(point) * max(abs(point) - lam / norm, 0.0)
        if after != x[i]:
            for k in range(indptr[i], indptr[i + 1]):
                residual[indices[k]] -= (after - x[i]) * data[k]
            x[i] = after


def plain_update(problem: Problem, threads: int) -> float:
    """Seconds for each update of a first epoch, as one would first write it in Numba."""
    assert problem.path is not None and problem.lam is not None
    names = ("indptr", "indices", "data")
    matrix = tuple(np.asarray(np.load(problem.path / f"{n}.npy", mmap_mode="r")) for n in names)
    for array in matrix:
        array[::512].sum()  # maps every page
    x, residual, lam = np.full(problem.cols, 0.0), np.load(problem.path / "b.npy"), problem.lam
    _plain_loop(matrix, x, residual, lam, 1)
    with ThreadPool(threads) as thread_pool:
        began = time.perf_counter()
        thread_pool.run(lambda: _plain_loop(matrix, x, residual, lam, problem.cols // threads))
        return (time.perf_counter() - began) / problem.cols


def _transfer(path: Path, size: int, writing: bool) -> None:
    flags = os.O_WRONLY if writing else os.O_RDONLY
    descriptor = open_direct(path, flags) or os.open(path, flags)
    buffers = [pages.zeros(_BYTES_A_TRANSFER, np.uint8) for _ in range(_TRANSFERS_AT_ONCE)]
    for buffer in buffers:
        buffer[:] = np.frombuffer(np.random.default_rng(0).bytes(len(buffer)), np.uint8)

    def move(span: slice) -> None:
        buffer = buffers.pop()
        if writing:
            write_at(descriptor, buffer.data, span.start)
        else:
            read_at(descriptor, buffer.data, span.start, span.stop - span.start)
        buffers.append(buffer)

    with contextlib.ExitStack() as stack:
        stack.callback(os.close, descriptor)
        if writing:
            reserve(descriptor, size)
        stack.enter_context(ThreadPool(_TRANSFERS_AT_ONCE)).map(
            move, spans(size, _BYTES_A_TRANSFER)
        )
        os.fsync(descriptor)


def plain_write(folder: Path, size: int) -> float:
    """Seconds to write so many bytes in order, uncached, and sync them."""
    path = folder / "plain-write"
    path.touch()
    began = time.perf_counter()
    _transfer(path, size, writing=True)
    seconds = time.perf_counter() - began
    path.unlink()
    return seconds


def plain_read(paths: Iterable[Path]) -> float:
    """Seconds to read the files in order, uncached."""
    began = time.perf_counter()
    for path in paths:
        _transfer(path, path.stat().st_size, writing=False)
    return time.perf_counter() - began
