"""The races on real data, which docs/performance.md describes and credits.

A folder holds each set as NAME.npz (SciPy's) or NAME.npy, NAME.target.npy and any NAME.offset.npy.
A survival target has two columns: the time, and whether it ended in an event.
"""

import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks import shapes

JUDGES_TOL = 1e-8
LONG_SECONDS = 15.0

Model = tuple[dict[str, Any], tuple[str, ...]]
"""`solve`'s or `path`'s keywords, and the peers that have the model, the likeliest first."""


def _path(loss: str, min_ratio: float, n_lams: int, *peers: str) -> Model:
    lams = {"min_ratio": min_ratio, "n_lams": n_lams}
    return {"loss": loss, "penalty": "l1", **lams, **_intercept(loss)}, peers


def _single(loss: str, penalty: str, lam: float, *peers: str) -> Model:
    return {"loss": loss, "penalty": penalty, "lam": lam, **_intercept(loss)}, peers


def _intercept(loss: str) -> dict[str, bool]:
    return {} if loss in ("logistic", "cox") else {"intercept": True}


_COX = _path("cox", 0.05, 20)[0]
CASES: dict[str, dict[str, Model]] = {
    "flights": {
        "path": _path("square", 1e-3, 20, "adelie", "glmnet"),
        "l2": _single("square", "l2", 10.0, "scikit-learn sparse_cg", "scikit-learn lsqr"),
    },
    "claims": {"path": _path("poisson", 1e-2, 20, "adelie", "glmnet")},
    "mice": {"path": _path("square", 1e-2, 30, "adelie", "glmnet")},
    "lymphoma": {
        "path": (_COX, ("glmnet", "adelie")),
        "breslow": (_COX | {"ties": "breslow"}, ("glmnet", "adelie", "scikit-survival")),
    },
    "fashion": {
        "l2": _single("multinomial", "l2", 100.0, "scikit-learn newton-cg"),
        "path": _path("multinomial", 1e-2, 10, "glmnet"),
    },
    "glosses": {
        "path": _path("multinomial", 1e-2, 10, "glmnet"),
        "l2": _single("multinomial", "l2", 1.0, "scikit-learn newton-cg"),
    },
    "letters": {
        "l2": _single("logistic", "l2", 1.0, "liblinear-multicore 0"),
        "l1": _single("logistic", "l1", 3.0, "liblinear-multicore 6"),
    },
}


def saved_cases(case: str, folder: Path) -> Iterator[tuple[str, dict[str, Any], tuple[str, ...]]]:
    """Save the set that NAME=FOLDER or NAME:MODEL=FOLDER names, and yield each of its races."""
    words, _, source = case.partition("=")
    name, _, wanted = words.partition(":")
    stem = Path(source) / name
    is_sparse = stem.with_suffix(".npz").exists()
    A = sparse.load_npz(f"{stem}.npz").tocsc() if is_sparse else np.load(f"{stem}.npy")
    b = np.load(f"{stem}.target.npy")
    shapes.save(folder, A, *((b[:, 0], b[:, 1] > 0) if b.ndim == 2 else (b,)))
    del A
    if Path(f"{stem}.offset.npy").exists():
        shutil.copy(f"{stem}.offset.npy", folder / "offset.npy")
    for model in [wanted] if wanted else CASES[name]:
        options, peers = CASES[name][model]
        yield f"{name}: {options['loss']}, {model}", options, peers
