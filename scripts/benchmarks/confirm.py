"""A run's solution checked from the files with NumPy and SciPy alone, at any size."""

import json
import mmap
from pathlib import Path

import h5py
import numpy as np
from scipy import sparse

from pcdm_ooc.storage.problem import Problem

TARGET = 1e-13


def _mapped(path: Path) -> np.ndarray:
    array: np.ndarray = np.load(path, mmap_mode="r")
    if isinstance(array.base, mmap.mmap):
        array.base.madvise(mmap.MADV_RANDOM)  # or each entry would read megabytes around it
    return array


def _columns(problem: Path, chosen: np.ndarray) -> tuple[np.ndarray, ...]:
    if not (problem / "data.npy").exists():  # only the generator has a virtual problem's columns
        return tuple(Problem.open(problem).maker.columns_at(chosen))
    indptr, indices, data = (_mapped(problem / f"{n}.npy") for n in ("indptr", "indices", "data"))
    starts, stops = indptr[chosen], indptr[chosen + 1]
    entries = np.concatenate([np.arange(*span) for span in zip(starts, stops, strict=True)])
    return np.concatenate([[0], np.cumsum(stops - starts)]), indices[entries], data[entries]


def confirm_with_scipy(problem: Path, run: Path, known: Path | None = None) -> str:
    """With the same signs as x*, F(x) - F* is ||A (x - x*)|| ** 2 / 2.

    That x* is optimal is checked on its own columns here, and on all by `pcdm verify`. `known`
    is where the problem's `optimum/` was moved to, if it was.
    """
    known = known or problem / "optimum"
    support, optimum = (np.load(known / f"{name}.npy") for name in ("indices", "values"))
    b = _mapped(problem / "b.npy")
    with h5py.File(run / "solution.h5") as solution:
        found, x = solution["indices"][()], solution["values"][()]
    if not (np.array_equal(found, support) and np.array_equal(np.sign(x), np.sign(optimum))):
        raise SystemExit(
            f"{run} has {len(found):,} nonzeros, which are not the {len(support):,} of x*"
        )
    offsets, indices, data = _columns(problem, support)
    rows, places = np.unique(indices, return_inverse=True)
    A = sparse.csc_array((data.astype(np.float64), places, offsets.astype(np.int64)))
    lam = json.loads((problem / "problem.json").read_text())["lam"]
    if not np.array_equal(A.T @ (b[rows] - A @ optimum), lam * np.sign(optimum)):
        raise SystemExit(f"{problem} does not hold an exact optimum")
    suboptimality = ((A @ (x - optimum)) ** 2).sum() / 2
    if suboptimality > TARGET:
        raise SystemExit(f"{run} has F - F* = {suboptimality:.1e}")
    return (
        f"F - F* = {suboptimality:.1e} by SciPy, with exactly the {len(support):,} nonzeros of x*"
    )
