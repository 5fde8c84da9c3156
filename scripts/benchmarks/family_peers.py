"""Other solvers' paths for several classes, counts and survival times. Each starts in memory."""

import ctypes
import signal
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

LOSSES = ("multinomial", "poisson", "cox")
_UNLIMITED = 10**6
_SET_PARENT_DEATH_SIGNAL = 1


class Task(NamedTuple):
    A: Any
    b: np.ndarray
    event: np.ndarray | None
    offset: np.ndarray | None
    loss: str
    penalty: str
    lams: np.ndarray
    folder: Path
    threads: int
    strata: np.ndarray | None
    ties: str

    @property
    def alphas(self) -> np.ndarray:
        return self.lams / len(self.b)


Fit = Callable[[float], Any]
"""From a tolerance to the coefficients: for each lambda, each class's in turn."""


def r_version() -> str:
    words = ["Rscript", "-e", 'cat(format(packageVersion("glmnet")))']
    return subprocess.check_output(words, text=True)


def _glmnet(task: Task) -> Fit:
    A, folder = task.A, Path(tempfile.mkdtemp(dir=task.folder))
    doubles = {"b": task.b, "event": task.event, "offset": task.offset, "lams": task.lams}
    doubles["strata"] = task.strata
    doubles["data"] = A.data if sparse.issparse(A) else A.ravel("F")
    for name, values in doubles.items():
        if values is not None:
            values.astype(float).tofile(folder / name)
    for name in ("indptr", "indices") * sparse.issparse(A):
        getattr(A, name).astype(np.int32).tofile(folder / name)
    kind = "grouped" if task.penalty == "group" else "ungrouped"
    process: Any = subprocess.Popen(
        ["Rscript", Path(__file__).with_name("glmnet.R"), folder, task.loss, kind, task.ties],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL),
    )
    process.stdout.readline()
    width = A.shape[1] * (len(np.unique(task.b)) if task.loss == "multinomial" else 1)

    def fit(tol: float) -> Any:
        print(tol, file=process.stdin, flush=True)
        count = int(process.stdout.readline())
        places, steps, values = np.fromfile(folder / "x").reshape(3, -1)
        return sparse.csr_array((values, (steps.astype(int), places.astype(int))), (count, width))

    return fit


def _adelie(task: Task) -> Fit:
    import adelie

    A, b, outputs = task.A if sparse.issparse(task.A) else np.asfortranarray(task.A), task.b, 1
    if task.loss == "multinomial":  # it always groups the classes, and divides the loss by them
        outputs = (b := 1.0 * (b[:, None] == np.unique(b))).shape[1]

    def fit(tol: float) -> Any:
        layout = adelie.matrix.sparse if sparse.issparse(A) else adelie.matrix.dense
        if task.event is None:
            loss = getattr(adelie.glm, task.loss)(b)
        else:
            loss = adelie.glm.cox(
                0 * b, b, 1.0 * task.event, strata=task.strata, tie_method=task.ties
            )
        x = adelie.grpnet(
            layout(A, method="naive", n_threads=task.threads),
            loss,
            penalty=np.ones(A.shape[1]),
            lmda_path=task.alphas / outputs,
            intercept=task.event is None,
            offsets=task.offset,
            tol=tol,
            irls_tol=tol,
            max_iters=_UNLIMITED,
            early_exit=False,
            progress_bar=False,
            n_threads=task.threads,
        ).betas[-len(task.lams) :]
        return x[:, np.arange(x.shape[1]).reshape(-1, outputs).T.ravel()]

    return fit


def _glum(task: Task) -> Fit:
    from glum import GeneralizedLinearRegressor as Model

    options = {"alpha": task.alphas.tolist(), "alpha_search": True, "l1_ratio": 1, "max_iter": 1000}
    return lambda tol: (
        Model(family="poisson", gradient_tol=tol, **options)
        .fit(task.A, task.b, offset=task.offset)
        .coef_path_
    )


def _skglm(task: Task) -> Fit:
    """By its solver, since none of its estimators starts a Cox fit warm."""
    from skglm import datafits, penalties, solvers

    has_intercept, A = task.event is None, task.A.astype(np.float64)
    y = task.b if task.event is None else np.asfortranarray(np.column_stack([task.b, task.event]))
    A = A if sparse.issparse(A) else np.asfortranarray(A)

    def fit(tol: float) -> Any:
        solver = solvers.ProxNewton(tol=tol, max_iter=1000, fit_intercept=has_intercept)
        loss, path = datafits.Poisson() if has_intercept else datafits.Cox(task.ties == "efron"), []
        x, scores = np.zeros(A.shape[1] + has_intercept), np.zeros(len(y))
        for alpha in task.alphas:
            x = solver.solve(A, y, loss, penalties.L1(alpha), x, scores)[0]  # scores follow x
            path.append(sparse.csr_array(x[None, : A.shape[1]]))
        return path

    return fit


def _coxnet(task: Task) -> Fit:
    """It has only Breslow's rule, and no strata."""
    from sksurv.linear_model import CoxnetSurvivalAnalysis as Model

    y, A = np.rec.fromarrays([task.event, task.b]), np.asfortranarray(task.A, float)  # type: ignore[list-item]
    options = {"alphas": task.alphas, "l1_ratio": 1.0, "max_iter": _UNLIMITED, "copy_X": False}
    return lambda tol: Model(tol=tol, **options).fit(A, y).coef_.T


def _saga(task: Task) -> Fit:
    from sklearn.linear_model import LogisticRegression

    A = task.A.tocsr() if sparse.issparse(task.A) else np.ascontiguousarray(task.A)

    def fit(tol: float) -> Any:
        model = LogisticRegression(
            l1_ratio=1, solver="saga", tol=tol, max_iter=_UNLIMITED, warm_start=True
        )
        fits = (model.set_params(C=1 / lam).fit(A, task.b) for lam in task.lams)
        return [sparse.csr_array(fitted.coef_.reshape(1, -1)) for fitted in fits]

    return fit


PEERS: dict[str, Callable[[Task], Fit]] = {
    "glmnet": _glmnet,
    "adelie": _adelie,
    "glum": _glum,
    "skglm": _skglm,
    "scikit-learn": _saga,
    "scikit-survival": _coxnet,
}
