"""A whole job as a user of scikit-learn or glum writes it: read, encode, tune by 5 folds, predict.

It runs alone, so that its libraries may live in another environment.
"""

import json
import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegressionCV, PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV, KFold, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer, StandardScaler

_SPLINES = ["ageph", "bm", "power", "agec"]
_FOLDS = KFold(5, shuffle=True, random_state=0)


def _read(file: str, dates: list[str]) -> pd.DataFrame:
    frame = pd.read_csv(file)
    for name in dates:
        times = pd.to_datetime(frame.pop(name), utc=True)
        frame[f"{name}.trend"] = (times - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
        for part in "month", "day_of_week", "hour":
            frame[f"{name}.{part}"] = getattr(times.dt, part).astype(str)
    return frame


def _tuned(loss: str) -> Any:
    if loss == "square":
        grid = {"alpha": np.geomspace(1e-2, 1e4, 10)}
        return GridSearchCV(Ridge(), grid, cv=_FOLDS, scoring="neg_mean_squared_error", n_jobs=-1)
    if loss == "poisson":
        model, grid = PoissonRegressor(max_iter=1000), {"alpha": np.geomspace(1e-6, 1, 10)}
        return GridSearchCV(model, grid, cv=_FOLDS, scoring="neg_mean_poisson_deviance", n_jobs=-1)
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    return LogisticRegressionCV(cv=folds, scoring="neg_log_loss", max_iter=1000, n_jobs=-1)


def by_scikit_learn(train: pd.DataFrame, test: pd.DataFrame, y: pd.Series, loss: str) -> Any:
    numbers = list(train.select_dtypes("number"))
    encoder = make_column_transformer(
        (make_pipeline(SimpleImputer(), StandardScaler()), numbers),
        (OneHotEncoder(handle_unknown="ignore"), [name for name in train if name not in numbers]),
    )
    model = make_pipeline(encoder, _tuned(loss)).fit(train, y)
    if loss in ("square", "poisson"):
        return pd.DataFrame({"prediction": model.predict(test)})
    return pd.DataFrame(model.predict_proba(test), columns="probability_" + model.classes_)


def by_glum(train: pd.DataFrame, test: pd.DataFrame, y: pd.Series) -> Any:
    """The claims, with the benchmark's splines and cross, under glum's cross-validated L1 path."""
    from glum import GeneralizedLinearRegressorCV

    train, test = (frame.assign(cross=frame.coverage + frame.fuel) for frame in (train, test))
    encoder = make_column_transformer(
        (SplineTransformer(n_knots=5, knots="quantile"), _SPLINES),
        (OneHotEncoder(), ["coverage", "sex", "fuel", "use", "fleet", "cross"]),
        sparse_threshold=0,
    )
    model = GeneralizedLinearRegressorCV(
        family="poisson", l1_ratio=1, n_alphas=20, cv=_FOLDS, scale_predictors=True
    ).fit(encoder.fit_transform(train), y, offset=np.log(train.expo))
    means = model.predict(encoder.transform(test), offset=np.log(test.expo))
    return pd.DataFrame({"prediction": means})


def main() -> None:
    warnings.simplefilter("ignore")
    task = json.loads(sys.argv[4])
    train, test = (_read(file, task["dates"]) for file in sys.argv[1:3])
    y = (train := train.dropna(subset=task["target"])).pop(task["target"])
    found = (
        by_glum(train, test, y) if task["glum"] else by_scikit_learn(train, test, y, task["loss"])
    )
    found.to_csv(sys.argv[3], index=False)


if __name__ == "__main__":
    main()
