"""Paths and cross-validation against R's glmnet, its arguments carried over as the manual says."""

from pathlib import Path

import numpy as np
import pytest

import pcdm_ooc
from families import fitted

LINES = (Path(__file__).parent / "answers.txt").read_text().splitlines()[1:]
R = {name: np.array(values, float) for name, *values in map(str.split, LINES)}
ROWS, COLS = len(R["weights"]), len(R["factors"])
NET = {"penalty": "elastic-net", "l1_ratio": 0.4}
LIMITS = np.where(np.arange(COLS) == 1, 0, np.inf)
MODELS = {
    "gaussian": {},
    "gaussian-net": NET,
    "gaussian-ridge": {"penalty": "l2"},
    "gaussian-net-offset": NET | {"offset": R["offset"]},
    "gaussian-net-origin": NET | {"intercept": False},
    "gaussian-excluded": {"lower": -LIMITS, "upper": LIMITS},
    "binomial": {"loss": "logistic"},
    "binomial-net": {"loss": "logistic", "penalty": "elastic-net", "l1_ratio": 0.4},
    "binomial-limits": {"loss": "logistic", "lower": [0, -0.03, -np.inf, 0, -np.inf, -1]},
    "multinomial": {"loss": "multinomial"},
    "multinomial-grouped": {"loss": "multinomial", "penalty": "group"},
    "poisson": {"loss": "poisson", "offset": R["offset"]},
    "cox": {"loss": "cox", "ties": "breslow", "event": R["status"], "intercept": False},
    "cox-unweighted": {"loss": "cox", "ties": "breslow", "event": R["status"], "intercept": False},
    "mgaussian": {"penalty": "group"},
}
MEASURES = {"class": "error", "C": "concordance"}
CURVES = [name for name in R if name.partition(".")[2] not in ("", "y", "lambda", "coef")]


def weights_of(case):
    return np.ones(ROWS) if case.endswith("unweighted") else R["weights"]


def unit_of(case):
    """Our lambda, where glmnet's is 1."""
    factors = np.where(LIMITS == 0, 1, R["factors"]) if "excluded" in case else R["factors"]
    return weights_of(case).sum() / factors.mean()


def scale_of(y, options):
    """What glmnet divides a gaussian target by."""
    y = y - options.get("offset", 0)
    y = y - options["intercept"] * np.average(y, weights=R["weights"])
    return np.sqrt(np.average(y**2, weights=R["weights"]))


def our_path(case, **more):
    y, lams = R[f"{case}.y"].reshape(-1, ROWS).T, unit_of(case) * R[f"{case}.lambda"]
    options = {"intercept": True, "standardize": True, **MODELS[case], **more}
    if case.startswith("gaussian-net"):  # glmnet's L2 term is for y over its scale
        total = 0.4 + 0.6 / scale_of(y[:, 0], options)
        lams, options["l1_ratio"] = lams * total, 0.4 / total
    elif case == "gaussian-ridge":
        lams = lams / scale_of(y[:, 0], options)
    weights = {"sample_weights": weights_of(case), "penalty_weights": R["factors"]}
    A = R["x"].reshape(COLS, ROWS).T
    result = fitted(A, y, pcdm_ooc.path, lams=lams, tol=1e-13, **weights, **options)
    assert result.status == "converged"
    return result


@pytest.mark.parametrize("case", MODELS)
def test_the_coefficients_along_a_path_are_glmnets(case):
    path = our_path(case).path
    ours = np.array([x.toarray().reshape(-1, COLS) for x in path.x])
    if not case.startswith("cox"):
        ours = np.concatenate([path.intercepts.reshape(len(ours), -1, 1), ours], axis=2)
    theirs = R[f"{case}.coef"].reshape(ours.shape)
    if case.startswith("multinomial"):  # a free column's mean over the classes is arbitrary
        theirs[..., 5] -= theirs[..., 5].mean(axis=1, keepdims=True)
    assert np.abs(ours - theirs).max() < 1e-5


@pytest.mark.parametrize("name", CURVES)
def test_the_same_folds_give_glmnets_curve_and_its_lambdas(name):
    case, theirs = name.split(".")
    measure = MEASURES.get(theirs, theirs)
    result = our_path(case, fold_ids=R["folds"], measure=measure, choose="1se")
    spread = "standard_error" if measure == "error" else f"{measure}_standard_error"
    ours = [row[key] for key in (f"validation_{measure}", spread) for row in result.summary["path"]]
    assert ours == pytest.approx(R[name][2:], rel=1e-5)
    assert [result.summary["lam_min"], result.lam] == pytest.approx(unit_of(case) * R[name][:2])
    assert result.summary["lam_1se"] == result.lam and result.summary["measure"] == measure
