"""A run's objective at each lambda, from its stored coefficients and by NumPy alone."""

import json
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import special

from benchmarks import family_losses
from benchmarks.faults.inputs import Data

_EPSILON, _L1_RATIO = 0.1, 0.5  # the defaults; Huber's delta is 1


def _loss(name: str, scores: np.ndarray, data: Data) -> float:
    if name == "multinomial":
        return family_losses.multinomial(scores, data.b)
    if data.events is not None:
        return family_losses.cox(scores, data.b, data.events)
    b = data.b.reshape(len(scores), -1)
    if name == "poisson":
        return float(special.kl_div(b, np.exp(scores)).sum())
    if name in ("logistic", "hinge", "squared-hinge"):
        margins = scores * np.where(b == np.unique(b)[-scores.shape[1] :], 1, -1)
        short = np.maximum(1 - margins, 0)
        terms = {
            "logistic": np.logaddexp(0, -margins),
            "hinge": short,
            "squared-hinge": short**2 / 2,
        }
    else:
        beyond = np.maximum(np.abs(b - scores) - _EPSILON, 0)
        terms = {
            "square": (b - scores) ** 2 / 2,
            "huber": special.huber(1.0, b - scores),
            "epsilon-insensitive": beyond,
            "squared-epsilon-insensitive": beyond**2 / 2,
        }
    return float(terms[name].sum())


def _penalty(options: dict[str, Any], x: np.ndarray) -> float:
    if x.min() < options.get("lower", -np.inf) or x.max() > options.get("upper", np.inf):
        return np.inf
    groups = options.get("groups", np.arange(len(x)))
    l1, l2 = np.abs(x).sum(), (x**2).sum() / 2
    norms = np.sqrt(np.bincount(groups, (x**2).sum(axis=1))).sum()
    terms = {
        "l1": l1,
        "l2": l2,
        "elastic-net": _L1_RATIO * l1 + (1 - _L1_RATIO) * l2,
        "group": norms,
        "sparse-group": _L1_RATIO * l1 + (1 - _L1_RATIO) * norms,
        "box": 0.0,
        "none": 0.0,
    }
    return float(terms[options.get("penalty", "l1")])


def objectives(file: Path, data: Data, options: dict[str, Any]) -> np.ndarray:
    """Of solution.h5 or path.h5."""
    with h5py.File(file) as models:
        indices, values = models["indices"][()], models["values"][()]
        if "offsets" in models:
            offsets, lams, intercepts = (models[n][()] for n in ("offsets", "lams", "intercepts"))
        else:
            offsets, intercepts = [0, len(indices)], [models.attrs["intercept"]]
            lams = [json.loads(file.with_name("result.json").read_text())["lam"] or 0.0]
    vectors = np.zeros((len(offsets) - 1, data.A.shape[1]))
    vectors[np.repeat(np.arange(len(vectors)), np.diff(offsets)), indices] = values
    loss, found = options.get("loss", "square"), []
    for lam, intercept, x in zip(lams, intercepts, np.split(vectors, len(lams)), strict=True):
        found.append(_loss(loss, data.A @ x.T + intercept, data) + lam * _penalty(options, x.T))
    return np.array(found)
