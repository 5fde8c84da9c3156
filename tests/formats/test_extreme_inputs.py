"""Small files and values that are extreme in some way must cost little, and end in a message."""

import io
import shutil
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import feather, parquet

from pcdm_ooc import InputError
from pcdm_ooc.formats.groups import read_items
from pcdm_ooc.quantities import parse_duration, parse_size
from pcdm_ooc.storage.array_file import npy_header

LONG = 100_000  # a pattern that backtracks takes about a minute on so many characters
SOLVE = "solve", "train", "--out", "run", "--lam", 0.1


@pytest.fixture
def train(pcdm):
    Path("a.svm").write_text("1 1:0.5 3:-2\n-1 2:1 4:7\n1 1:1 2:2\n")
    assert pcdm("import", "a.svm", "train").code == 0


@pytest.fixture
def soon():
    started = time.process_time()
    yield
    assert time.process_time() - started < 20  # with time to compile


def npy(values):
    np.save(content := io.BytesIO(), values)
    return content.getvalue()


@pytest.mark.parametrize(
    "text, cause",
    [
        ("a,y\n1" + " " * LONG + "x1,2\nb,3\n", None),
        ("a,y\n1," + "1" * LONG + "x\n2,b\n", None),
        ("a;y\n1;2\n1;2\n1;2\n1," + "1" * LONG + " x;3\n", "is not a number"),
    ],
    ids=["row name", "label", "decimal comma"],
)
def test_a_long_cell_takes_linear_time(pcdm, soon, text, cause):
    Path("a.csv").write_text(text.replace("\n", ";7\n" if ";" in text else ",7\n"))
    outcome = pcdm("import", "a.csv", "problem", "--target", "y", "--header", "yes")
    if cause:
        outcome.assert_refused("a.csv, line 5", cause)
    else:
        assert outcome.code == 0


@pytest.mark.parametrize("parse", [parse_duration, parse_size])
@pytest.mark.parametrize(
    "text", ["1" * LONG + "!", "1" + " " * LONG + "!", "1" * 5000 + ":00"], ids=list("abc")
)
def test_a_long_value_is_refused_at_once(soon, parse, text):
    with pytest.raises(InputError, match="limit takes a"):
        parse("limit", text)


def test_the_largest_libsvm_index_needs_only_disk(pcdm, monkeypatch):
    usage = shutil.disk_usage(".")._replace(free=1 << 30)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    Path("a.svm").write_text("1 4294967295:2\n")
    pcdm("import", "a.svm", "problem").assert_refused("32.0 GiB of disk", code=1)
    assert not Path("problem").exists()


@pytest.mark.parametrize(
    "body, words, cause",
    [
        ("array real symmetric\n{0} {0}\n1\n", ("import", "v", "problem"), "cut short after 1"),
        ("coordinate real general\n{0} 1 0\n", (*SOLVE, "--offset", "v"), "for 3 rows"),
        ("coordinate real general\n1 {0} 0\n", (*SOLVE, "--penalty-weights", "v"), "4 columns"),
    ],
)
def test_promised_sizes_take_no_memory(pcdm, train, body, words, cause):
    def refuse(size):
        Path("v").write_text("%%MatrixMarket matrix " + body.format(size))
        pcdm(*words).assert_refused(cause)

    refuse(9)  # so that imports and compiling are not counted
    tracemalloc.start()
    try:
        refuse(20_000_000)
        assert tracemalloc.get_traced_memory()[1] < 40e6
    finally:
        tracemalloc.stop()


def test_a_phenotype_too_long_to_split_is_refused_by_its_line(pcdm):
    Path("a.bed").write_bytes(b"l\x1b\x01\x02")
    Path("a.bim").write_text("1 rs1 0 100 A G\n")
    Path("a.fam").write_text("f p 0 0 1 1\n")
    Path("traits").write_text("FID,IID,y\nf,p," + "1" * 2 * LONG)
    pcdm("import", "a.bed", "problem", "--target", "traits").assert_refused("traits, line 2")


@pytest.mark.parametrize(
    "content, cause",
    [
        (npy(np.ones(4)).replace(b"}", b"("), ""),
        (npy(np.ones(4)).replace(b"(4,), ", b"(-4,),"), "its shape is (-4,)"),
        (npy_header(10**17, float), "cut short"),
        (npy(np.ones(4, complex)), "not real numbers"),
        (npy(np.zeros(4, "f8,f8")), "not real numbers"),
        (npy(np.array([None] * 4)), "pickled"),
    ],
    ids=["header", "negative", "huge", "complex", "records", "objects"],
)
@pytest.mark.parametrize("flags", [("--upper", "v"), ("--penalty", "group", "--groups", "v")])
def test_a_bad_npy_of_bounds_or_groups_is_named(pcdm, train, content, cause, flags):
    Path("v").write_bytes(content)
    pcdm(*SOLVE, *flags).assert_refused("v cannot be read", cause)


@pytest.mark.parametrize("order", "CF")
def test_items_of_a_npy_come_row_by_row(tmp_path, order):
    np.save(tmp_path / "v.npy", np.array([[1, 2, 3], [4, 5, 6]], order=order))
    assert read_items(tmp_path / "v.npy", 6).tolist() == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize("lams", ["1e290,1e-10", "1.7e308,1e-300"])
def test_a_path_with_a_huge_lambda_is_drawn(pcdm, train, lams):
    assert pcdm("path", "train", "--out", "run", "--lams", lams, "--max-epochs", 50).code in (0, 3)
    assert Path("run/path.png").exists()


@pytest.mark.parametrize("flag", ["--event", "--sample-weights", "--offset"])
def test_a_column_of_vectors_is_refused_where_numbers_are_needed(pcdm, flag):
    parquet.write_table(pa.table({"y": [1, 2], "a": [3, 4], "v": [[1.0], [0.0]]}), "a.parquet")
    outcome = pcdm("import", "a.parquet", "problem", "--target", "y", flag, "v")
    outcome.assert_refused("a.parquet, row 1, column 'v': it holds vectors")


@pytest.mark.parametrize(
    ("write", "name"), [(parquet.write_table, "Parquet"), (feather.write_feather, "Feather")]
)
def test_a_damaged_table_is_refused_with_the_name_of_its_format(pcdm, write, name):
    write(pa.table({"y": [1, 2], "a": [3, 4]}), "data")
    Path("data").write_bytes(Path("data").read_bytes()[:-20])
    pcdm("import", "data", "problem").assert_refused(name, "cut short or damaged")


@pytest.mark.parametrize("flags", [("--penalty", "group", "--groups"), ("--offset",)])
def test_a_name_too_long_for_any_file_is_bad_input(pcdm, train, flags):
    pcdm(*SOLVE, *flags, "x" * 5000).assert_refused("too long")


def test_a_sampling_that_would_never_draw_a_block_is_refused(pcdm, train):
    pcdm(*SOLVE, "--sampling", "binomial:5e-20").assert_refused("would never end")
