"""The usual way from Parquet to an L1 logistic model: pandas, OneHotEncoder and LIBLINEAR."""

import json
import resource
import sys
import time

import numpy as np
import pandas
from scipy import sparse
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import OneHotEncoder


def main(folder: str, lam: float, tol: float) -> None:
    began = time.perf_counter()
    table = pandas.read_parquet(folder)
    labels, numbers = table.pop("clicked").to_numpy(), table.select_dtypes("number")
    levels = OneHotEncoder().fit_transform(table.drop(columns=numbers.columns))
    A = sparse.hstack([sparse.csr_array(numbers.to_numpy()), levels], "csr")
    del table, numbers, levels
    encoded = time.perf_counter()
    model = LogisticRegression(
        C=1 / lam, l1_ratio=1, solver="liblinear", fit_intercept=False, tol=tol, max_iter=1000
    )
    x = model.fit(A, labels).coef_[0]
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    objective = np.logaddexp(0, (1 - 2.0 * labels) * (A @ x)).sum() + lam * np.abs(x).sum()
    times = {"seconds": seconds, "encoding_seconds": encoded - began}
    print(json.dumps(times | {"peak_bytes": 1024 * peak, "objective": objective}))


if __name__ == "__main__":
    main(sys.argv[1], *map(float, sys.argv[2:]))
