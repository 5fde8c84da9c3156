import bz2
import gzip
import lzma
import os
import threading
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from pcdm_ooc import InputError, import_file, verify
from pcdm_ooc.formats import streams, text
from pcdm_ooc.formats.numbers import read_grid
from pcdm_ooc.storage import sorter
from support import load, random_problem

CLEAN = "1 1:150 3:-0.45\n-1 2:9\n2.5 1:1 4:2\n"
SAME = {
    "clean": CLEAN.encode(),
    "mark and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "CR": CLEAN.replace("\n", "\r").encode(),
    "comments": b"# caf\xe9\n1 qid:20240101123456789 1:150 3:-0.45 # 9:9\n-1 2:9#\n2.5 1:1 4:2",
    "spellings": b"1.0 1:1.5D+02 3:-.45\n-1e0 2:+9.\n2.5 1:1.0000000000000000000000 4:2E0\n",
    "stored zeros": b"1 1:150 2:0 3:-0.45\n-1 2:9 4:0.0\n2.5 1:1 4:2\n",
    "blanks": b"\n+1\t1:150\t3:-0.45  \n\n -1  2:9\n2.5 1:1 4:2",
    "unsorted and repeated": b"1 3:-0.45 1:150\n-1 2:4 3:1 2:5 3:-1\n2.5 4:2 1:1\n",
    "from zero": b"1 0:150 2:-0.45\n-1 1:9\n2.5 0:1 3:2\n",
    **{name: CLEAN.encode(name) for name in ("utf-16", "utf-32")},
    "marked as big-endian": f"\ufeff{CLEAN}".encode("utf-16-be"),
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
}
REFUSED = {
    b"1 1:150\n-1 2:": "line 2: '2:' is cut short",
    b"": "is empty",
    b"1 1:150\r\n-1 99999999999999999:9\r\n": "line 2: the index",
    b"1,3 1:150\n2,1 1:9\n": "could be labels or decimals",
    b"1 1:150\n\n-1 2:nan\n": "line 3: '2:nan' is not a finite",
    b"1 1:1,5\n": "line 1: the value",
    b"1 1:1e999\n": "line 1: a number is above",
    b"1:2 3:4\n": "not with a label",
    b"1 -2:4\n": "index:value",
    b"1 1:2\n-1 2:1\nyes 1:3\n": "line 3: the label 'yes'",
    CLEAN.encode("utf-16-le"): "--encoding utf-16-le",
    b"\x7fELF\2\1\1\0\0": "not a text file",
    gzip.compress(CLEAN.encode())[:-9]: "cut short or damaged",
}


def imported(folder, content):
    (folder / "file").write_bytes(content)
    return load(import_file(folder / "file", folder / "problem").path)


@pytest.mark.parametrize("name", SAME)
@pytest.mark.parametrize("bytes_a_read", [9, 1 << 20])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, monkeypatch, name, bytes_a_read):
    monkeypatch.setattr(streams, "_BYTES_A_READ", bytes_a_read)
    A, b = imported(tmp_path, SAME[name])
    assert A.toarray().tolist() == [[150, 0, -0.45, 0], [0, 9, 0, 0], [1, 0, 0, 2]]
    assert A.nnz == 5 and b.tolist() == [1, -1, 2.5]


@pytest.mark.parametrize(("content", "cause"), REFUSED.items(), ids=REFUSED.values())
def test_a_bad_file_is_refused_and_leaves_nothing(pcdm, tmp_path, content, cause):
    (tmp_path / "bad.svm").write_bytes(content)
    pcdm("import", "bad.svm", "problem").assert_refused("bad.svm", cause)
    assert not (tmp_path / "problem").exists()


def test_a_line_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "LONGEST_LINE", 100)
    monkeypatch.setattr(streams, "_BYTES_A_READ", 32)
    with pytest.raises(InputError, match="line 2: longer than"):
        imported(tmp_path, b"1 1:1\n1" + b" 1:1" * 100)


def test_a_pipe_is_read(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=(tmp_path / "pipe").write_bytes, args=[SAME["gzip"]]).start()
    assert import_file(tmp_path / "pipe", tmp_path / "problem").nnz == 5


@given(
    st.lists(
        st.tuples(
            st.floats(allow_nan=False, min_value=-1e300, max_value=1e300),
            st.sampled_from(["r", ".3e", ".6f", ".15g", ".25g"]),
        ),
        min_size=1,
    )
)
def test_numbers_equal_pythons_bit_for_bit(tmp_path_factory, numbers):
    words = [repr(value) if style == "r" else format(value, style) for value, style in numbers]
    b = imported(tmp_path_factory.mktemp("numbers"), "".join(f"{w} 1:1\n" for w in words).encode())[
        1
    ]
    assert b.tobytes() == np.array([float(word) for word in words]).tobytes()


def test_hard_numbers_equal_pythons_bit_for_bit():
    """Any bits; and decimals on, just under and just over the middle between two doubles."""
    random = np.random.default_rng(0)
    values = random.integers(0, 0x7FEF << 48, 20_000).view(float)
    values = [*values.tolist(), *random.normal(size=20_000).tolist()]
    words = [format(v, style) for v in values for style in (".15e", ".16e", ".18e", ".24e")]
    for value in values[::10]:
        middle = (Decimal(value) + Decimal(np.nextafter(value, np.inf))) / 2
        words += [f"{middle:.{digits}e}" for digits in (17, 18, 19, 20, 27)]
    words += [str(2**power + k) for power in range(53, 70) for k in (1, 2, 3, 2 ** (power - 53))]
    words += ["0e999999999999999999999", "-0.0", "1e-400", "0." + "0" * 400 + "1e400", "4.9e-324"]
    ours = read_grid("\n".join([*words, ""]).encode(), 1)[0]
    assert ours.tobytes() == np.array([float(word) for word in words]).tobytes()


@settings(max_examples=150)
@given(
    place=st.integers(0, len(CLEAN)),
    cut=st.integers(0, 3),
    new=st.text(" \t\n\r#:qid.+-eD0159\0é", max_size=4),
)
def test_a_mutated_file_is_refused_or_sound(tmp_path_factory, place, cut, new):
    folder = tmp_path_factory.mktemp("mutated")
    try:
        imported(folder, (CLEAN[:place] + new + CLEAN[place + cut :]).encode())
    except InputError:
        assert not (folder / "problem").exists()
    else:
        assert verify(folder / "problem")["status"] == "ok"


def test_many_runs_on_disk_merge_to_the_same_matrix(tmp_path, monkeypatch):
    monkeypatch.setattr(sorter, "_MOST_ENTRIES", 700)
    monkeypatch.setattr(streams, "_BYTES_A_READ", 4000)
    A, b = random_problem(0, 900, 2000, 0.01)
    A = A.tolil()
    A[:, [5, -1]] = 1.5
    dump_svmlight_file(A.toarray(), b, str(tmp_path / "file"), zero_based=False)
    problem = import_file(tmp_path / "file", tmp_path / "problem")
    (ours, targets), (theirs, labels) = (
        load(problem.path),
        load_svmlight_file(tmp_path / "file", zero_based=False),
    )
    assert (ours != theirs).nnz == 0 and np.array_equal(targets, labels)
    assert verify(problem.path)["status"] == "ok"


def test_a_test_file_lines_up_with_training(pcdm, tmp_path):
    def imported_like(content, *flags):
        (tmp_path / "file").write_text(content)
        outcome = pcdm("import", "file", folder := str(len(list(tmp_path.iterdir()))), *flags)
        return load(folder)[0].toarray().tolist(), folder, outcome.err

    _, from_zero, _ = imported_like("1 0:1 2:3\n")
    _, from_one, _ = imported_like("1 1:1 3:3\n")
    assert imported_like("1 1:5\n", "--like", from_zero)[::2] == ([[0, 5, 0]], "")
    assert imported_like("1 1:5\n", "--like", from_one)[0] == [[5, 0, 0]]
    A, folder, note = imported_like("1 0:7 2:5 9:1\n1 4:1\n", "--like", from_one)
    assert A == [[0, 5, 0], [0, 0, 0]] and "3 nonzeros are left out" in note
    assert verify(folder)["status"] == "ok"
