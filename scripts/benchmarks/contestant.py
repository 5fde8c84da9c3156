"""One solver in a process of its own: it reads tolerances, and answers with times and solutions.

Peers run in their own environment, so only the solver that is asked for gets imported.
"""

import functools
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

from benchmarks import family_peers

Fit = Callable[[float], Any]
Objective = dict[str, Any]
"""`solve`'s keywords: loss, penalty, lam or lams, and perhaps an intercept or the groups' size."""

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


def is_stored(folder: Path) -> bool:
    """Whether it is a problem of ours, and not just arrays."""
    return (folder / "problem.json").exists()


def load_matrix(folder: Path) -> tuple[Any, np.ndarray]:
    if (folder / "A.npy").exists():
        return np.load(folder / "A.npy"), np.load(folder / "b.npy")
    indptr, indices, data, b = (
        np.load(folder / f"{n}.npy") for n in ("indptr", "indices", "data", "b")
    )
    ones = np.ones(len(indices) - len(data))  # a pattern leaves them out
    arrays = np.concatenate([data, ones]), indices, indptr.astype(np.int32)
    return sparse.csc_matrix(arrays, shape=(len(b), len(indptr) - 1)), b


def load_events(folder: Path) -> np.ndarray | None:
    return np.load(folder / "event.npy") if (folder / "event.npy").exists() else None


def load_strata(folder: Path) -> np.ndarray | None:
    return np.load(folder / "strata.npy") if (folder / "strata.npy").exists() else None


def load_offset(folder: Path) -> np.ndarray | None:
    is_given = (folder / "offset.npy").exists() and not is_stored(folder)
    return np.load(folder / "offset.npy") if is_given else None


def lams_of(objective: Objective) -> np.ndarray:
    return np.array(objective.get("lams") or [objective["lam"]])


def _adelie(A: Any, b: np.ndarray, objective: Objective, _: str, threads: int) -> Fit:
    import adelie

    starts = np.arange(0, A.shape[1], objective.get("groups", 1))
    A = A if sparse.issparse(A) else np.asfortranarray(A)

    def fit(tol: float) -> Any:
        layout = adelie.matrix.sparse if sparse.issparse(A) else adelie.matrix.dense
        is_square = objective["loss"] == "square"
        return adelie.grpnet(
            layout(A, method="naive", n_threads=threads),
            adelie.glm.gaussian(b) if is_square else adelie.glm.binomial(1.0 * (b == b.max())),
            groups=starts,
            penalty=np.ones(len(starts)),
            lmda_path=lams_of(objective) / len(b),
            intercept="intercept" in objective,
            tol=tol,
            **({} if is_square else {"irls_tol": tol}),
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
    flags += " -B 1 -R" if "intercept" in objective else ""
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


def _glum(A: Any, b: np.ndarray, objective: Objective, _: str, __: int) -> Fit:
    from glum import GeneralizedLinearRegressor as Model

    is_square = objective["loss"] == "square"
    options = {
        "family": "normal" if is_square else "binomial",
        "alpha": objective["lam"] / len(b),
        "l1_ratio": float(objective["penalty"] == "l1"),
        "fit_intercept": "intercept" in objective,
        "max_iter": 1000,
    }
    y = b if is_square else 1.0 * (b == b.max())
    return lambda tol: Model(gradient_tol=tol, **options).fit(A, y).coef_


def _logistic(A: Any, b: np.ndarray, objective: Objective, solver: str) -> Fit:
    from sklearn.linear_model import LogisticRegression as Model

    A = A.tocsr() if sparse.issparse(A) else np.ascontiguousarray(A)
    options = {"C": 1 / objective["lam"], "fit_intercept": "intercept" in objective}
    return lambda tol: Model(solver=solver, tol=tol, max_iter=_UNLIMITED, **options).fit(A, b).coef_


def _ridge(A: Any, b: np.ndarray, objective: Objective, solver: str) -> Fit:
    from sklearn.linear_model import Ridge

    A, options = A.tocsr(), {"solver": solver, "fit_intercept": "intercept" in objective}
    return lambda tol: (
        Ridge(objective["lam"], tol=tol, max_iter=_UNLIMITED, **options).fit(A, b).coef_
    )


def _by_gram(A: np.ndarray, b: np.ndarray, objective: Objective) -> Fit:
    """scikit-learn's quickest way on tall data. `lasso_path` leaves the centring to its caller.

    That is done in place, which is quickest, and takes as long each time.
    """
    from sklearn.linear_model import lasso_path

    options = {"alphas": lams_of(objective) / len(b), "copy_X": False, "max_iter": _UNLIMITED}
    A = np.asfortranarray(A)

    def fit(tol: float) -> Any:
        np.subtract(A, A.mean(axis=0), out=A)
        return lasso_path(A, b - b.mean(), tol=tol, **options)[1].T

    return fit


def _estimator(A: Any, b: np.ndarray, objective: Objective, name: str) -> Fit:
    options = {"alpha": objective["lam"] / len(b), "max_iter": 1000}
    options["fit_intercept"] = "intercept" in objective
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


def problem_in(folder: Path) -> Callable[[], Any]:
    """Gives our problem. Arrays are loaded now, and checked and converted each time."""
    import pcdm_ooc

    if is_stored(folder):
        return lambda: folder
    return functools.partial(
        pcdm_ooc.Problem.from_arrays, *load_matrix(folder), load_events(folder), load_strata(folder)
    )


def solve_ours(problem: Any, objective: Objective, **options: Any) -> Any:
    """x, or a list of them."""
    import pcdm_ooc

    if "lams" not in objective:
        return pcdm_ooc.solve(problem, **objective, **options, quiet=True).x
    found = pcdm_ooc.path(problem, **objective, **options, quiet=True).path
    return found and found.x


def as_dense(x: Any) -> np.ndarray:
    parts = x if isinstance(x, list) else [x]
    return np.concatenate([np.ravel(p.toarray() if sparse.issparse(p) else p) for p in parts])


def prepare(name: str, folder: Path, objective: Objective, threads: int) -> Fit:
    """Peers get the matrix in memory, in their own layout, before the clock starts."""
    if name == OURS:
        problem, options = problem_in(folder), {"offset": load_offset(folder), "threads": threads}
        return lambda tol: solve_ours(problem(), objective, tol=tol, **options)
    (A, b), (package, _, variant) = load_matrix(folder), name.partition(" ")
    loss = objective["loss"]
    if (loss, objective["penalty"]) == ("multinomial", "l2"):
        return _logistic(A, b, objective, variant)
    if loss in family_peers.LOSSES or name == "glmnet":
        model = loss, objective["penalty"], lams_of(objective)
        task = family_peers.Task(
            A,
            b,
            load_events(folder),
            load_offset(folder),
            *model,
            folder,
            threads,
            load_strata(folder),
            objective.get("ties", "efron"),
        )
        return family_peers.PEERS[name](task)
    others = {"adelie": _adelie, "liblinear": _liblinear, "snapml": _snapml, "glum": _glum}
    if other := others.get(package.partition("-")[0]):
        return other(A, b, objective, variant, threads)
    if objective["loss"] == "logistic":
        return _logistic(A, b, objective, variant)
    if objective["penalty"] == "l2":
        return _ridge(A, b, objective, variant)
    if variant == "gram":
        return _by_gram(A, b, objective)
    return (_path if "lams" in objective else _estimator)(A, b, objective, name)


def peak_bytes() -> int:
    """Of the process that solves, which may be a child."""
    children = Path(f"/proc/self/task/{os.getpid()}/children").read_text().split()
    statuses = (Path(f"/proc/{pid}/status").read_text().split() for pid in ["self", *children])
    return 1024 * max(
        int(words[words.index("VmHWM:") + 1]) for words in statuses if "VmHWM:" in words
    )


def serve(
    name: str, folder: Path, warm_up: Path, objective: Objective, threads: int, out: Path
) -> None:
    warnings.simplefilter("ignore")
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # compiled code prints too
    if name in _COMPILING and warm_up.exists():
        small = {"lams": [2.0, 1.0]} if "lams" in objective else {"lam": 1.0}
        is_same = warm_up == folder  # a peer could then take any time over a fine tolerance
        fit = prepare(name, warm_up, objective | ({} if is_same else small), threads)
        fit(1e-2 if is_same and name != OURS else 1e-8)
    fit = prepare(name, folder, objective, threads)
    version = family_peers.r_version() if name == "glmnet" else metadata.version(name.split()[0])
    print(json.dumps({"version": version}), file=answers, flush=True)
    for line in sys.stdin:
        Path("/proc/self/clear_refs").write_text("5")  # starts the peak afresh
        began = time.perf_counter()
        x = fit(float(line))
        seconds, peak = time.perf_counter() - began, peak_bytes()
        np.save(out, as_dense(x))
        print(json.dumps({"seconds": seconds, "peak_bytes": peak}), file=answers, flush=True)


if __name__ == "__main__":
    name, folder, warm_up, objective, threads, out = sys.argv[1:]
    serve(name, Path(folder), Path(warm_up), json.loads(objective), int(threads), Path(out))
