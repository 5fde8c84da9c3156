"""Estimators for scikit-learn, with its names and its scaling of the objectives."""

import importlib.util

if importlib.util.find_spec("sklearn") is None:
    raise ModuleNotFoundError(
        "pcdm_ooc.estimators needs scikit-learn: install it, or the project with its extra, "
        "pcdm-ooc[sklearn]",
        name="sklearn",
    )

from pcdm_ooc.estimators.classifiers import LinearSVC, LogisticRegression
from pcdm_ooc.estimators.regressors import ElasticNet, GroupLasso, Lasso, LassoCV

__all__ = ["ElasticNet", "GroupLasso", "Lasso", "LassoCV", "LinearSVC", "LogisticRegression"]
