"""Answers worked out without the package, and other things that tests share."""

import csv
import itertools
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import sparse

from pcdm_ooc import import_file

ROOT = Path(__file__).parents[1]
SAMPLINGS = [
    "serial",
    "nice",
    "independent",
    "binomial:0.4",
    "doubly-uniform:0.5,0,0.2,0.3",
    "tau-uniform",
    "nonoverlapping",
    "full",
    "0.25*serial+0.75*nice:5",
    "0.5*nonoverlapping:2+0.3*independent+0.2*full",
]
METHODS = ("async", "working-set", "stream")
ALL_METHODS = (*METHODS, "sync", "shrinking", "blockwise")
PCDM = (sys.executable, "-m", "pcdm_ooc")


def public_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public data set {name} is not beside this checkout")
    return path


def load(folder):
    """As docs/formats.md describes the files."""
    names = ("indptr", "indices", "data", "b", "genotypes", "means")
    arrays = {path.stem: np.load(path) for path in Path(folder).glob("*.npy") if path.stem in names}
    data, b = arrays["data"].astype(float), arrays["b"]
    if "genotypes" in arrays:
        packed = arrays["genotypes"].reshape(len(arrays["means"]), -1)
        calls = np.hstack([packed >> shift & 3 for shift in (0, 2, 4, 6)])[:, : len(b)]
        variants = np.where(calls == 3, arrays["means"][:, None], calls)
        return sparse.csc_array(np.vstack([data.reshape(-1, len(b)), variants]).T), b
    if "indptr" not in arrays:
        return sparse.csc_array(data.reshape(-1, len(b)).T), b
    indptr, indices = arrays["indptr"], arrays["indices"]
    dense = indptr[-1] - len(indices)
    indices = np.concatenate([np.arange(dense, dtype=indices.dtype) % len(b), indices])
    data = np.concatenate([data, np.ones(len(indices) - len(data))])
    A = sparse.csc_array((data, indices, indptr), (len(b), len(indptr) - 1))
    if dense:
        A.eliminate_zeros()
    return A, b


def _dense(indices, values, cols):
    x = np.zeros(cols)
    x[indices] = values
    return x


def optimum_of(folder):
    indices, values = (
        np.load(Path(folder) / "optimum" / f"{n}.npy") for n in ("indices", "values")
    )
    return _dense(indices, values, len(np.load(Path(folder) / "indptr.npy")) - 1)


def solution_of(run):
    with h5py.File(Path(run) / "solution.h5") as file:
        return _dense(file["indices"][()], file["values"][()], file.attrs["cols"])


def objectives_of(result):
    return [line["objective"] for line in result.summary["path"]]


def objective(A, b, lam, x):
    return ((A @ x - b) ** 2).sum() / 2 + lam * np.abs(x).sum()


def duality_gap(A, b, lam, x):
    residual = b - A @ x
    dual = residual * lam / max(np.abs(A.T @ residual).max(), lam)
    return objective(A, b, lam, x) - (dual @ b - dual @ dual / 2)


def best_by_enumeration(A, b, lam):
    """The least objective over the stationary points of every pattern of signs."""
    best = b @ b / 2
    for pattern in itertools.product((-1, 0, 1), repeat=A.shape[1]):
        signs = np.array(pattern)
        part = A[:, signs != 0]
        x = np.linalg.pinv(part.T @ part) @ (part.T @ b - lam * signs[signs != 0])
        best = min(best, objective(part, b, lam, x))
    return best


def random_problem(seed, rows, cols, density):
    random = np.random.default_rng(seed)
    A = sparse.random_array((rows, cols), density=density, rng=random, format="csc")
    A.data = random.normal(size=A.nnz)
    return A, random.normal(size=rows)


def stored(folder, A, b):
    """As a problem on disk."""
    sparse.save_npz(folder / "A.npz", sparse.csc_array(A))
    np.save(folder / "b.npy", b)
    return import_file(folder / "A.npz", folder / "stored", target=folder / "b.npy")


def write_bed(prefix, calls, names=None, alleles=None, people=None, phenotypes=None):
    """`calls` has a row for each person: copies of the first allele, or NaN."""
    rows, cols = calls.shape
    codes = np.zeros((cols, rows + -rows % 4), np.uint8)
    codes[:, :rows] = np.array([3, 2, 0, 1])[np.nan_to_num(calls.T, nan=3).astype(int)]
    packed = sum(codes[:, k::4] << 2 * k for k in range(4))
    Path(f"{prefix}.bed").write_bytes(b"l\x1b\x01" + packed.astype(np.uint8).tobytes())
    names, alleles = names or [f"rs{k}" for k in range(cols)], alleles or ["A G"] * cols
    lines = (f"1\t{name}\t0\t{k + 1}\t{alleles[k]}\n" for k, name in enumerate(names))
    Path(f"{prefix}.bim").write_text("".join(lines))
    people = people or [f"p{k}" for k in range(rows)]
    traits = [-9] * rows if phenotypes is None else np.asarray(phenotypes).tolist()
    lines = (f"f {name} 0 0 0 {trait}\n" for name, trait in zip(people, traits, strict=True))
    Path(f"{prefix}.fam").write_text("".join(lines))
    return Path(f"{prefix}.bed")


def random_calls(rng, rows, cols):
    calls = rng.binomial(2, rng.uniform(0.05, 0.5, cols), (rows, cols)).astype(float)
    return np.where(rng.random((rows, cols)) < 0.04, np.nan, calls)


def write_text_classes(folder):
    """train.svm and test.svm."""
    A, noise = random_problem(0, 400, 12, 0.5)
    labels = np.where(A @ (np.arange(12) < 4) + 0.1 * noise > 0, 1, -1)
    lines = [
        " ".join([str(label), *(f"{k + 1}:{value}" for k, value in enumerate(row) if value)]) + "\n"
        for label, row in zip(labels, A.toarray(), strict=True)
    ]
    (folder / "train.svm").write_text("".join(lines[:300]))
    (folder / "test.svm").write_text("".join(lines[300:]))


def assert_optimal(folder, x):
    best = optimum_of(folder)
    assert np.array_equal(np.sign(x), np.sign(best))
    assert ((load(folder)[0] @ (x - best)) ** 2).sum() / 2 <= 1.01e-13


def log_of(run):
    with open(Path(run) / "log.csv") as lines:
        return [
            {k: float(v) if v else None for k, v in row.items()} for row in csv.DictReader(lines)
        ]


def assert_continuous(run, every_epoch=True):
    rows = log_of(run)
    for earlier, later in itertools.pairwise(rows):
        assert earlier["updates"] < later["updates"]
        assert earlier["seconds"] <= later["seconds"] <= later["wall_seconds"]
    if every_epoch:
        assert {row["epoch"] for row in rows} >= set(range(min(int(rows[-1]["epoch"]), 100) + 1))


def contents(folder):
    files = (path for path in sorted(Path(folder).rglob("*")) if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def flip(path, place):
    content = bytearray(path.read_bytes())
    content[place] ^= 0x10
    path.write_bytes(content)


def start(*words, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    return subprocess.Popen([*PCDM, *map(str, words)], **options)


def finish(*words, **options):
    with start(*words, **options) as process:
        out, err = process.communicate(timeout=300)
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def wait_for_rows(run, count, process):
    log = Path(run) / "log.csv"
    while not (log.exists() and log.read_text().count("\n") > count):
        assert process.poll() is None, process.communicate()
        time.sleep(0.005)
