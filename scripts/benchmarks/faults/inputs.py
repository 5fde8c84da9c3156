"""Small data for the jobs. Each function writes into the folder that it is given."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

import pcdm_generator
from benchmarks.cohorts import read_imputed, write_cohort
from pcdm_ooc import import_file

PROBLEM = "problem"
_PEOPLE, _VARIANTS = 600, 1200


class Data(NamedTuple):
    """As it was before the package saw it."""

    A: Any
    b: np.ndarray
    events: np.ndarray | None = None


Source = Callable[[Path], Data | None]
"""Writes the folder PROBLEM, unless the data is for Python. None stands for a known optimum."""


def _drawn(targets: str, rows: int, cols: int, density: float, values: str) -> Data:
    rng = np.random.default_rng(0)
    A = sparse.random_array((rows, cols), density=density, rng=rng, format="csc")
    A.data = np.ones(A.nnz) if values == "ones" else rng.normal(size=A.nnz).astype(np.float32)
    if values == "a large mean":
        A = sparse.hstack([A[:, 1:], 2.0**20 + rng.integers(8, size=(rows, 1))], format="csc")
    x = rng.normal(size=(cols, 3)) * (np.arange(cols) < 20)[:, None] / np.sqrt(20 * density)
    scores = A @ x + 0.5 * rng.normal(size=(rows, 3))
    first = scores[:, 0]
    b = {
        "numbers": first,
        "several": scores,
        "signs": np.sign(first),
        "classes": scores.argmax(axis=1),
        "counts": rng.poisson(np.exp(np.tanh(first))),
        "times": rng.exponential(np.exp(-np.tanh(first))),
    }[targets]
    events = rng.random(rows) < 0.7 if targets == "times" else None
    return Data(A.astype(np.float64), b.astype(np.float64), events)


def stored(
    targets: str, rows: int = 600, cols: int = 400, density: float = 0.1, values: str = "normal"
) -> Source:
    def write(folder: Path) -> Data:
        data = _drawn(targets, rows, cols, density, values)
        sparse.save_npz(folder / "A.npz", data.A, compressed=False)
        np.save(b := folder / "b.npy", data.b)
        events = None
        if data.events is not None:
            np.save(events := folder / "events.npy", data.events.astype(np.int8))
        import_file(folder / "A.npz", folder / PROBLEM, target=b, event=events, quiet=True)
        return data

    return write


def dense(order: str, rows: int, cols: int) -> Source:
    def draw(_: Path) -> Data:
        data = _drawn("numbers", rows, cols, 1.0, "normal")
        return Data(data.A.toarray(order), data.b)

    return draw


def generated(cols: int, **design: Any) -> Source:
    def write(folder: Path) -> None:
        pcdm_generator.generate(folder / PROBLEM, cols, quiet=True, **design)

    return write


def genotypes(folder: Path) -> Data:
    traits = write_cohort(bed := folder / "cohort.bed", _PEOPLE, _VARIANTS, 0.02)
    import_file(bed, folder / PROBLEM, quiet=True)
    return Data(read_imputed(bed, _PEOPLE, slice(None)).T, traits)


def plink_file(folder: Path) -> Path:
    write_cohort(bed := folder / "cohort.bed", _PEOPLE, _VARIANTS, 0.02)
    return bed


def libsvm_file(folder: Path) -> Path:
    A, b, _ = _drawn("signs", 3000, 500, 0.04, "normal")
    lines = (
        f"{label:g} " + " ".join(f"{k + 1}:{row[k]:.4g}" for k in np.flatnonzero(row)) + "\n"
        for label, row in zip(b, A.toarray(), strict=True)
    )
    (path := folder / "train.svm").write_text("".join(lines))
    return path


def dense_file(folder: Path) -> Path:
    A, b, _ = _drawn("numbers", 3000, 40, 1.0, "normal")
    np.savez(path := folder / "train.npz", A=A.toarray(), b=b)
    return path


def _sales(seed: int) -> dict[str, list[Any]]:
    rng, rows = np.random.default_rng(seed), 2000
    return {
        "price": [
            None if price < 1 else price for price in rng.uniform(0, 50, rows).round(2).tolist()
        ],
        "city": [f"city{k}" for k in rng.integers(40, size=rows)],
        "shop": [f"shop{k}" for k in rng.integers(300, size=rows)],
        "bought": rng.choice(["yes", "no"], rows).tolist(),
    }


def table_file(folder: Path) -> Path:
    columns = _sales(0)
    rows = [columns, *zip(*columns.values(), strict=True)]
    lines = (",".join(str(cell or "") for cell in row) + "\n" for row in rows)
    (path := folder / "sales.csv").write_text("".join(lines))
    return path


def parquet_parts(folder: Path) -> Path:
    import pyarrow.parquet  # it starts threads, which no other job's process should have

    (parts := folder / "sales").mkdir()
    for number in range(3):
        pyarrow.parquet.write_table(pyarrow.table(_sales(number)), parts / f"{number}.parquet")
    return parts
