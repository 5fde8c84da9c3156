"""Data as users have it: dense, tall, one-hot, correlated or raw. Every solver starts in memory."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from benchmarks.contestant import Objective

Data = tuple[Any, np.ndarray]
ACCURACY = 1e-6


def _correlated(rng: np.random.Generator, rows: int, cols: int, neighbours: float) -> np.ndarray:
    A = rng.standard_normal((cols, rows))
    for i in range(1, cols):
        A[i] = neighbours * A[i - 1] + np.sqrt(1 - neighbours**2) * A[i]
    return A.T


def _scores(rng: np.random.Generator, A: Any, support: int) -> np.ndarray:
    """Of a sparse model, with a mean of 0 and a deviation of 1."""
    x = np.zeros(A.shape[1])
    x[rng.choice(len(x), support, replace=False)] = rng.standard_normal(support)
    scores: np.ndarray = A @ x
    return (scores - scores.mean()) / scores.std()


def _with_targets(rng: np.random.Generator, A: Any, support: int) -> Data:
    return A, _scores(rng, A, support) + 0.5 * rng.standard_normal(A.shape[0])


def tall(rng: np.random.Generator) -> Data:
    return _with_targets(rng, _correlated(rng, 300_000, 200, 0.9), 50)


def wide(rng: np.random.Generator) -> Data:
    return _with_targets(rng, _correlated(rng, 2000, 20_000, 0.6), 100)


def genotypes(rng: np.random.Generator) -> Data:
    """Counts of 0, 1 or 2, from two haplotypes that are correlated within blocks of 50."""
    rows, cols, block = 5000, 30_000, 50
    A = np.zeros((rows, cols), order="F")
    for first in range(0, cols, block):
        cuts = special.ndtri(rng.uniform(0.05, 0.5, block))
        for _ in range(2):
            A[:, first : first + block] += _correlated(rng, rows, block, 0.95) < cuts
    return _with_targets(rng, A, 200)


def clicks(rng: np.random.Generator) -> Data:
    """Fourteen one-hot fields. Levels follow a power law, and often follow the field before."""
    rows, fields = 10**6, []
    ranks = rng.random(rows)
    for levels in np.geomspace(2, 300_000, 14).round().astype(int):
        ranks = np.where(rng.random(rows) < 0.6, ranks, rng.random(rows))
        own = ((levels + 1) ** ranks - 1).astype(int)
        fields.append(sparse.csc_matrix((np.ones(rows), (np.arange(rows), own)), (rows, levels)))
    A = sparse.hstack(fields, format="csc")
    return A, 1.5 * _scores(rng, A, A.shape[1] // 5) + rng.logistic(size=rows) - 2


def products(A: Any, b: np.ndarray, degree: int = 6) -> Data:
    """Every product of up to so many of a file's columns."""
    table, factors = A.toarray(), range(A.shape[1])
    terms = (itertools.combinations_with_replacement(factors, k) for k in range(1, degree + 1))
    return np.array([table[:, own].prod(axis=1) for own in itertools.chain(*terms)]).T, b


class Case(NamedTuple):
    options: Objective
    peers: tuple[str, ...]


def _lasso(*peers: str, **lams: Any) -> Case:
    return Case({"loss": "square", "penalty": "l1", "intercept": True, **lams}, peers)


def _logistic(penalty: str, lam: float, *peers: str) -> Case:
    return Case({"loss": "logistic", "penalty": penalty, "intercept": True, "lam": lam}, peers)


_SPARSE_L2 = "liblinear-multicore 0", "scikit-learn lbfgs"
_WIDE = "celer", "adelie", "skglm"
CASES = {
    "tall": [
        _lasso("scikit-learn gram", "adelie", "glum", lam_ratio=0.001),
        _lasso("scikit-learn gram", "adelie", n_lams=50, min_ratio=0.001),
        _logistic("l1", 100.0, "glum", "adelie"),
        _logistic("l2", 1.0, "scikit-learn newton-cholesky", "scikit-learn lbfgs", "glum"),
    ],
    "wide": [_lasso(*_WIDE, lam_ratio=0.01), _lasso("adelie", n_lams=50, min_ratio=0.01)],
    "genotypes": [_lasso("adelie", n_lams=30, min_ratio=0.1)],
    "clicks": [
        _logistic("l1", 3.0, "adelie", "liblinear-multicore 6"),
        _logistic("l2", 1.0, *_SPARSE_L2),
    ],
    "products": [_lasso(*_WIDE, lam_ratio=0.001)],
    "categories": [
        _logistic("l1", 1.0, "glum", "adelie", "liblinear-multicore 6"),
        _logistic("l2", 1.0, "glum", "scikit-learn newton-cholesky", *_SPARSE_L2),
    ],
    "counts": [_logistic("l2", 1.0, *_SPARSE_L2)],
}
"""With each, the peers that can hold the data and have a method for it, the likeliest first."""

GENERATED: dict[str, Callable[[np.random.Generator], Data]] = {
    own.__name__: own for own in (tall, wide, genotypes, clicks)
}


def in_two_classes(b: np.ndarray) -> np.ndarray:
    """Scores by their sign, and labels by halves."""
    labels = np.unique(b)
    return np.where(b > (0 if len(labels) > 100 else np.median(labels)), 1.0, -1.0)


def save(folder: Path, A: Any, b: np.ndarray) -> None:
    """As `contestant.load_matrix` reads it."""
    folder.mkdir(exist_ok=True)
    is_sparse = sparse.issparse(A)
    arrays = {n: getattr(A, n) for n in ("indptr", "indices", "data")} if is_sparse else {"A": A}
    for name, array in (arrays | {"b": b}).items():
        np.save(folder / f"{name}.npy", array)
