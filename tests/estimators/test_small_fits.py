"""A small fit pays for no machinery that it does not use."""

import builtins
import tempfile
import threading

import numpy as np
import pytest
from sklearn import datasets

from pcdm_ooc.estimators import Lasso, LassoCV, LinearSVC
from pcdm_ooc.machine import resources

X, Y = datasets.load_diabetes(return_X_y=True)


@pytest.mark.parametrize("model", [Lasso(0.1), LassoCV(alphas=10), LinearSVC()], ids=repr)
def test_it_starts_no_thread_and_opens_no_file(monkeypatch, model):
    targets, used = np.digitize(Y, [100, 200]) if isinstance(model, LinearSVC) else Y, []
    expected = model.fit(X, targets).coef_  # the kernels come from files
    with monkeypatch.context() as patch:
        patch.setattr(resources, "_FIRST_PEAK", -1)  # as in any process that has grown
        for owner, name in (
            (builtins, "open"),
            (tempfile, "TemporaryFile"),
            (threading.Thread, "start"),
        ):
            patch.setattr(owner, name, lambda *given, **_: used.append(given))
        model.fit(X, targets)
    assert not used and np.array_equal(model.coef_, expected)


def test_a_gap_in_a_plain_array_is_named_as_scikit_learn_names_it():
    with pytest.raises(ValueError, match="Input X contains NaN"):
        Lasso().fit(np.where(X > 0.1, np.nan, X), Y)
