"""adelie's path on its own format for genotypes. It prints its peak memory, and the path's seconds.

The rows are the first people of race.bed, as many as y.bin has targets.
"""

import resource
import sys
import time
from pathlib import Path
from typing import Any

import adelie
import numpy as np

from benchmarks.cohorts import read_codes

_CALLS_A_FILE, _VARIANTS_AT_ONCE = 1 << 30, 500
_COPIES = np.array([2, -9, 1, 0], np.int8)


def _matrices(folder: Path, rows: int, threads: int) -> list[Any]:
    """It converts the file once, in parts."""
    people, count = (len((folder / f"race.{s}").read_text().splitlines()) for s in ("fam", "bim"))
    matrices = []
    for first in range(0, count, width := _CALLS_A_FILE // rows):
        file = adelie.io.snp_unphased(str(path := folder / f"race-{first}.snpdat"))
        if not path.exists():
            calls = np.empty((min(width, count - first), rows), np.int8)
            for start in range(0, len(calls), _VARIANTS_AT_ONCE):
                part = calls[start : start + _VARIANTS_AT_ONCE]
                span = slice(first + start, first + start + len(part))
                part[:] = read_codes(folder / "race.bed", people, span, _COPIES)[:, :rows]
            file.write(calls.T, n_threads=threads)
        file.read()
        matrices.append(adelie.matrix.snp_unphased(file, n_threads=threads))
    return matrices


def main(folder: Path, tol: float, threads: int) -> None:
    traits, lams = np.fromfile(folder / "y.bin"), np.fromfile(folder / "lams.bin")
    parts = _matrices(folder, len(traits), threads)
    factors = np.ones(sum(part.cols() for part in parts))
    if (folder / "covariates.npy").exists():
        covariates = np.asfortranarray(np.load(folder / "covariates.npy"))
        parts.insert(0, adelie.matrix.dense(covariates, n_threads=threads))
        factors = np.append(np.zeros(covariates.shape[1]), factors)
    A = adelie.matrix.concatenate(parts, axis=1, n_threads=threads) if parts[1:] else parts[0]
    began = time.perf_counter()
    state = adelie.grpnet(
        A,
        adelie.glm.gaussian(traits),
        penalty=factors,
        lmda_path=lams / len(traits),
        tol=tol,
        early_exit=False,
        progress_bar=False,
        n_threads=threads,
    )
    seconds, x = time.perf_counter() - began, state.betas[-len(lams) :]
    x.toarray().tofile(folder / "x.bin")
    residuals = traits - adelie.diagnostic.predict(A, x, np.zeros(len(lams)))
    objectives = len(traits) * residuals.var(axis=1) / 2 + lams * (abs(x) @ factors)
    objectives.tofile(folder / "objectives.bin")
    print(1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, seconds)


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3]))
