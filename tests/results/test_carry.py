"""`predict --carry`, and predictions as Parquet."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pcdm_ooc import predict
from pcdm_ooc.results import quality
from tables import fitted


@pytest.fixture(autouse=True)
def doubling(tmp_path, monkeypatch):
    """A run that predicts 2 x, and drops a row without x."""
    monkeypatch.chdir(tmp_path)
    Path("train.csv").write_text("x,y\n1,2\n2,4\n")
    fitted("train.csv", missing="drop-rows")


def test_text_is_copied_as_it_stands_but_never_as_a_formula(pcdm):
    Path("new.csv").write_text('x,id,note\n1.50,007,"a,""b"""\n,-1.0,=1+1\n3,,NA\n,9,\n')
    for _ in range(2):
        assert (
            pcdm("predict", "run", "new.csv", "--carry", "note,id,x", "--out", "out.csv").code == 0
        )
    found = pd.read_csv("out.csv", dtype=str, keep_default_na=False)
    assert list(found) == ["note", "id", "x", "prediction"]
    wanted = [['a,"b"', "007", "1.50"], ["'=1+1", "-1.0", ""], ["NA", "", "3"], ["", "9", ""]]
    assert found.iloc[:, :3].values.tolist() == wanted
    assert pd.read_csv("out.csv")["prediction"].tolist() == pytest.approx(
        [3, np.nan, 6, np.nan], nan_ok=True
    )
    assert predict("run", "new.csv", carry="id", quiet=True)["carried"]["id"].to_pylist() == [
        "007",
        "",
    ]


def test_parquet_keeps_types_and_order_over_many_parts_and_slabs(monkeypatch):
    monkeypatch.setattr(quality, "_SCORES_A_SLAB", 700)
    k = np.arange(9000)
    table = pa.table(
        {
            "id": k + 2**60,
            "x": np.where(k % 700 < 3, np.nan, k),
            "when": pa.array(k, pa.timestamp("ms", "Asia/Tokyo")),
            "tags": [["=a"], None, []] * 3000,
        }
    )
    Path("parts").mkdir()
    for part in range(3):
        pq.write_table(table[3000 * part :][:3000], f"parts/{part}.parquet", row_group_size=1000)
    for _ in range(2):
        predict("run", "parts", "out.parquet", carry="id,when,tags", quiet=True)
    found = pq.read_table("out.parquet")
    assert found.drop_columns("prediction").equals(pq.read_table("parts").drop_columns("x"))
    assert found["prediction"].to_numpy() == pytest.approx(2 * table["x"].to_numpy(), nan_ok=True)


def test_plain_text_keeps_the_spelling_of_numbers_that_are_features_too():
    Path("new.csv").write_text("x\n" + "".join(f"{k}.500\n" for k in range(400_000)))
    predict("run", "new.csv", "out.parquet", carry="x", decimal="point", quiet=True)
    assert pq.read_table("out.parquet")["x"].to_pylist() == [f"{k}.500" for k in range(400_000)]


def test_mistakes_are_refused_and_no_file_is_lost(pcdm):
    pd.DataFrame({"x": [1.0], "prediction": [5], "tags": [[1, 2]]}).to_parquet("new.parquet")
    words = "predict", "run", "new.parquet", "--out", "out.csv", "--carry"
    pcdm(*words, "name").assert_refused("--carry names 'name'")
    pcdm(*words, "prediction").assert_refused("which are the output's")
    pcdm(*words, "tags").assert_refused("give --out a .parquet")
    pcdm(*words[:3], "--carry", "x").assert_refused("give --out")
    pcdm("predict", "run", "run-problem", *words[3:], "x").assert_refused("--carry is for files")
    pcdm("predict", "run", "train.csv", "--out", "new.parquet").assert_refused("exists")
    assert not Path("out.csv").exists() and len(pd.read_parquet("new.parquet").columns) == 3
