"""One solver in a process of its own: it reads tolerances, and answers with times and solutions.

Peers run in their own environment, so only the solver that is asked for gets imported.
"""

import json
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

PEERS = ("skglm", "adelie", "celer", "scikit-learn", "scikit-learn random")
_UNLIMITED = 10**6


def load_matrix(folder: Path) -> tuple[Any, np.ndarray]:
    indptr, indices, data, b = (
        np.load(folder / f"{n}.npy") for n in ("indptr", "indices", "data", "b")
    )
    arrays = data.astype(np.float64), indices, indptr.astype(np.int32)
    return sparse.csc_matrix(arrays, shape=(len(b), len(indptr) - 1)), b


def _ours(folder: Path, lam: float, threads: int) -> Fit:
    import pcdm_ooc

    return lambda tol: pcdm_ooc.solve(folder, lam=lam, tol=tol, threads=threads, quiet=True).x


def _adelie(A: Any, b: np.ndarray, alpha: float, threads: int) -> Fit:
    import adelie

    def fit(tol: float) -> Any:
        matrix = adelie.matrix.sparse(A, method="naive", n_threads=threads)
        return adelie.grpnet(
            matrix,
            adelie.glm.gaussian(b),
            lmda_path=np.array([alpha]),
            intercept=False,
            tol=tol,
            max_iters=_UNLIMITED,
            early_exit=False,
            progress_bar=False,
            n_threads=threads,
        ).betas[-1:]

    return fit


def prepare(name: str, folder: Path, lam: float, threads: int) -> Fit:
    """Peers get the matrix in memory, in their own layout, before the clock starts."""
    if name == "pcdm-ooc":
        return _ours(folder, lam, threads)
    A, b = load_matrix(folder)
    if name == "adelie":
        return _adelie(A, b, lam / len(b), threads)
    options = {"alpha": lam / len(b), "fit_intercept": False, "max_iter": _UNLIMITED}
    if name == "skglm":
        from skglm import Lasso

        options["max_iter"] = 1000
    elif name == "celer":
        from celer import Lasso

        options["max_iter"] = 1000
    else:
        from sklearn.linear_model import Lasso

        selection = "random" if name.endswith("random") else "cyclic"
        options |= {"copy_X": False, "selection": selection, "random_state": 0}  # type: ignore[dict-item]
    return lambda tol: Lasso(tol=tol, **options).fit(A, b).coef_


def _peak_bytes() -> int:
    words = Path("/proc/self/status").read_text().split()
    return int(words[words.index("VmHWM:") + 1]) * 1024


def serve(name: str, folder: Path, warm_up: Path, lam: float, threads: int, out: Path) -> None:
    warnings.simplefilter("ignore")
    answers, sys.stdout = sys.stdout, sys.stderr
    prepare(name, warm_up, 1.0, threads)(1e-8)
    fit = prepare(name, folder, lam, threads)
    print(json.dumps({"version": metadata.version(name.split()[0])}), file=answers, flush=True)
    for line in sys.stdin:
        Path("/proc/self/clear_refs").write_text("5")  # starts the peak afresh
        began = time.perf_counter()
        x = fit(float(line))
        seconds, peak = time.perf_counter() - began, _peak_bytes()
        np.save(out, np.ravel(x.toarray() if sparse.issparse(x) else x))
        print(json.dumps({"seconds": seconds, "peak_bytes": peak}), file=answers, flush=True)


if __name__ == "__main__":
    name, folder, warm_up, lam, threads, out = sys.argv[1:]
    serve(name, Path(folder), Path(warm_up), float(lam), int(threads), Path(out))
