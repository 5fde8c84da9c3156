"""One solver in a process of its own: it reads tolerances, and answers with times and solutions.

Peers run in their own environment, so only the solver that is asked for gets imported.
"""

import json
import os
import sys
import time
import warnings
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

Fit = Callable[[float], Any]
Objective = dict[str, Any]
"""`solve`'s keywords: loss, penalty, lam or a path's lams, and perhaps the size of the groups."""

OURS = "pcdm-ooc"
PEERS = {
    ("square", "l1"): ("skglm", "adelie", "celer", "scikit-learn", "scikit-learn random"),
    ("square", "group"): ("adelie", "skglm"),
    ("logistic", "l1"): ("liblinear-multicore 6", "liblinear-official 6", "snapml primal"),
    ("logistic", "l2"): (
        "liblinear-official 7",
        "liblinear-multicore 0",
        "liblinear-official 0",
        "snapml dual",
        "snapml primal",
    ),
    ("hinge", "l2"): ("liblinear-multicore 3", "liblinear-official 3", "snapml dual"),
}
"""Each is a package, and then any variant: for LIBLINEAR, the number of its solver."""

PATH_PEERS = ("adelie", "celer", "scikit-learn", "scikit-learn random")

_UNLIMITED = 10**6
_COMPILING = (OURS, "skglm")  # the tuning is warm-up enough for the others


def load_matrix(folder: Path) -> tuple[Any, np.ndarray]:
    indptr, indices, data, b = (
        np.load(folder / f"{n}.npy") for n in ("indptr", "indices", "data", "b")
    )
    arrays = data.astype(np.float64), indices, indptr.astype(np.int32)
    return sparse.csc_matrix(arrays, shape=(len(b), len(indptr) - 1)), b


def lams_of(objective: Objective) -> np.ndarray:
    return np.array(objective.get("lams") or [objective["lam"]])


def _adelie(A: Any, b: np.ndarray, objective: Objective, _: str, threads: int) -> Fit:
    import adelie

    starts = np.arange(0, A.shape[1], objective.get("groups", 1))

    def fit(tol: float) -> Any:
        matrix = adelie.matrix.sparse(A, method="naive", n_threads=threads)
        return adelie.grpnet(
            matrix,
            adelie.glm.gaussian(b),
            groups=starts,
            penalty=np.ones(len(starts)),
            lmda_path=lams_of(objective) / len(b),
            intercept=False,
            tol=tol,
            max_iters=_UNLIMITED,
            early_exit=False,
            progress_bar=False,
            n_threads=threads,
        ).betas[-len(lams_of(objective)) :]

    return fit


def _liblinear(A: Any, b: np.ndarray, objective: Objective, solver: str, threads: int) -> Fit:
    from liblinear import liblinearutil

    problem = liblinearutil.problem(b, A.tocsr())
    flags = f"-q -s {solver} -c {1 / objective['lam']!r}"
    flags += f" -m {threads}" if hasattr(liblinearutil.parameter(), "nr_thread") else ""

    def fit(tol: float) -> Any:
        model = liblinearutil.train(problem, f"{flags} -e {tol!r}")
        weights = np.ctypeslib.as_array(model.w, (A.shape[1],))
        return weights * (1 if model.label[0] == b.max() else -1)

    return fit


def _snapml(A: Any, b: np.ndarray, objective: Objective, form: str, threads: int) -> Fit:
    import snapml

    A = (A.tocsr() if form == "dual" else A).astype(np.float32)
    options = {"regularizer": objective["lam"], "max_iter": _UNLIMITED, "n_jobs": threads}
    model = snapml.SupportVectorMachine
    if objective["loss"] == "logistic":
        model = snapml.LogisticRegression
        options |= {"penalty": objective["penalty"], "dual": form == "dual"}
    return lambda tol: model(tol=tol, fit_intercept=False, **options).fit(A, b).coef_


def _estimator(A: Any, b: np.ndarray, objective: Objective, name: str) -> Fit:
    options = {"alpha": objective["lam"] / len(b), "fit_intercept": False, "max_iter": 1000}
    if "groups" in objective:
        from skglm import GroupLasso as Model

        options["groups"] = objective["groups"]
    elif name == "skglm":
        from skglm import Lasso as Model
    elif name == "celer":
        from celer import Lasso as Model
    else:
        from sklearn.linear_model import Lasso as Model

        order = "random" if name.endswith("random") else "cyclic"
        options |= {"copy_X": False, "selection": order, "random_state": 0, "max_iter": _UNLIMITED}
    return lambda tol: Model(tol=tol, **options).fit(A, b).coef_


def _path(A: Any, b: np.ndarray, objective: Objective, name: str) -> Fit:
    alphas = lams_of(objective) / len(b)
    if name == "celer":
        from celer import celer_path

        return lambda tol: celer_path(A, b, "lasso", alphas=alphas, tol=tol, max_iter=1000)[1].T
    from sklearn.linear_model import lasso_path

    order = "random" if name.endswith("random") else "cyclic"
    options = {"copy_X": False, "selection": order, "random_state": 0, "max_iter": _UNLIMITED}
    return lambda tol: lasso_path(A, b, alphas=alphas, tol=tol, **options)[1].T


def solve_ours(folder: Path, objective: Objective, **options: Any) -> Any:
    """x, or a list of them."""
    import pcdm_ooc

    if "lams" not in objective:
        return pcdm_ooc.solve(folder, **objective, **options, quiet=True).x
    found = pcdm_ooc.path(folder, **objective, **options, quiet=True).path
    return found and found.x


def as_dense(x: Any) -> np.ndarray:
    parts = x if isinstance(x, list) else [x]
    return np.concatenate([np.ravel(p.toarray() if sparse.issparse(p) else p) for p in parts])


def prepare(name: str, folder: Path, objective: Objective, threads: int) -> Fit:
    """Peers get the matrix in memory, in their own layout, before the clock starts."""
    if name == OURS:
        return lambda tol: solve_ours(folder, objective, tol=tol, threads=threads)
    (A, b), (package, _, variant) = load_matrix(folder), name.partition(" ")
    others = {"adelie": _adelie, "liblinear": _liblinear, "snapml": _snapml}
    if other := others.get(package.partition("-")[0]):
        return other(A, b, objective, variant, threads)
    return (_path if "lams" in objective else _estimator)(A, b, objective, name)


def _peak_bytes() -> int:
    words = Path("/proc/self/status").read_text().split()
    return int(words[words.index("VmHWM:") + 1]) * 1024


def serve(
    name: str, folder: Path, warm_up: Path, objective: Objective, threads: int, out: Path
) -> None:
    warnings.simplefilter("ignore")
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # compiled code prints too
    if name in _COMPILING:
        small = {"lams": [2.0, 1.0]} if "lams" in objective else {"lam": 1.0}
        prepare(name, warm_up, objective | small, threads)(1e-8)
    fit = prepare(name, folder, objective, threads)
    print(json.dumps({"version": metadata.version(name.split()[0])}), file=answers, flush=True)
    for line in sys.stdin:
        Path("/proc/self/clear_refs").write_text("5")  # starts the peak afresh
        began = time.perf_counter()
        x = fit(float(line))
        seconds, peak = time.perf_counter() - began, _peak_bytes()
        np.save(out, as_dense(x))
        print(json.dumps({"seconds": seconds, "peak_bytes": peak}), file=answers, flush=True)


if __name__ == "__main__":
    name, folder, warm_up, objective, threads, out = sys.argv[1:]
    serve(name, Path(folder), Path(warm_up), json.loads(objective), int(threads), Path(out))
