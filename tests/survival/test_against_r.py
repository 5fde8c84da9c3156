"""Cox's model on the real data of R's `survival`, against its coxph and survfit, and glmnet."""

import itertools
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pcdm_ooc
from hazards import partial_loss
from pcdm_ooc.estimators import CoxRegression

CASES = pytest.mark.parametrize(
    ("strata", "entry", "weights"), list(itertools.product([0, 1], repeat=3))
)


@pytest.fixture(scope="module")
def answers(tmp_path_factory):
    check = ["Rscript", "-e", "library(survival); library(glmnet)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        pytest.skip("R with survival and glmnet is not installed")
    folder = tmp_path_factory.mktemp("answers")
    subprocess.run(["Rscript", Path(__file__).with_name("coxph.R"), folder], check=True)
    return folder


@CASES
@pytest.mark.parametrize("name", ["cgd", "mgus"])
@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.slow
def test_a_whole_job_gives_coxph_and_survfit(answers, tmp_path, name, strata, entry, weights, ties):
    roles = {"strata": "stratum", "entry": "entry", "sample_weights": "weight"}
    used = dict(itertools.compress(roles.items(), (strata, entry, weights)))
    drop, file = [*{*roles.values()} - {*used.values()}], answers / f"{name}.csv"
    pcdm_ooc.import_file(file, tmp_path / "p", target="time", event="event", drop=drop, **used)
    result = pcdm_ooc.solve(
        tmp_path / "p", tmp_path / "run", loss="cox", ties=ties, penalty="none", tol=1e-12
    )
    found = pcdm_ooc.predict(tmp_path / "run", file, times=np.loadtxt(answers / f"{name} times"))
    wanted = np.loadtxt(answers / f"{name} {strata} {entry} {weights} {ties}")
    assert result.status == "converged"
    assert result.x.toarray() == pytest.approx(wanted[:4], rel=1e-5, abs=1e-7)
    assert found["concordance"] == pytest.approx(wanted[4], abs=1e-5)
    assert found["survival"][29:180:30].ravel() == pytest.approx(wanted[5:], abs=1e-5)


@CASES
@pytest.mark.slow
def test_the_lasso_is_as_good_as_glmnets(answers, strata, entry, weights):
    data = pd.read_csv(answers / "cgd.csv")
    X, w = data[[*"abcd"]].to_numpy(float), data.weight.to_numpy() ** weights
    groups, starts = (
        data.stratum.to_numpy() if strata else None,
        data.entry.to_numpy() if entry else None,
    )
    model = CoxRegression(0.02, l1_ratio=1, ties="breslow", tol=1e-10)
    model.fit(X, data[["entry", "time", "event"][1 - entry :]], w, strata=groups)
    facts = data.time.to_numpy(), data.event.to_numpy(), w, groups, starts, "breslow"
    ours, theirs = (
        partial_loss(X @ x, *facts) + 0.02 * w.sum() * np.abs(x).sum()
        for x in (model.coef_, np.loadtxt(answers / f"cgd {strata} {entry} {weights} glmnet"))
    )
    assert theirs * (1 - 1e-6) <= ours <= theirs * (1 + 1e-10)
