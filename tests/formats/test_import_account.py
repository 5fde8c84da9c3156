"""Every line of a file becomes a row or is named, and every refusal gives its true cause."""

import bz2
import lzma
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import io, sparse

from pcdm_ooc import InputError, import_file
from support import load

MATRIX = [[1.0, 2.0], [0.0, 4.0], [5.0, 0.0]]


def read(folder, content=None, **options):
    """The matrix and the targets, with labels as words. Without content, "file" exists."""
    if content is not None:
        (folder / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
    problem = import_file(folder / "file", folder / "problem", **options)
    (A, b), labels = load(problem.path), problem.manifest.labels
    targets = None if b is None else [labels[int(k)] for k in b] if labels else b.tolist()
    return A.toarray().tolist(), targets


TABLES = {
    "times name the rows": ",u,v,y\n"
    "2025-06-01 08:00:00,1,2,7\n2025-06-01 09:00:00,0,4,8\n2025-06-01 10:00:00,5,0,9\n",
    "a separator ends each row of data": "u,v,y\n1,2,7,\n0,4,8,\n5,0,9,\n",
    "numpy.savetxt": "# y u v\n7 1 2\n8 0 4\n9 5 0\n",
    "numpy.savetxt with numbers for names": "# 400,410,y\n1,2,7\n0,4,8\n5,0,9\n",
    "a heading of wavelengths": "400,410,y\n1,2,7\n0,4,8\n5,0,9\n",
    "R with a number for a name": "y,400,410\nr1,7,1,2\nr2,8,0,4\nr3,9,5,0\n",
}


@pytest.mark.parametrize("name", TABLES)
def test_an_ordinary_table_is_read(tmp_path, name):
    assert read(tmp_path, TABLES[name], target="y") == (MATRIX, [7, 8, 9])


@pytest.mark.parametrize("labels", [["T", "8", "T"], ["a|b", "c|d", "a|b"], ["3", "3", "x", "x"]])
def test_labels_may_hold_digits_and_separators(tmp_path, labels):
    rows = "".join(f"{k},1,{label}\n" for k, label in enumerate(labels))
    assert read(tmp_path, "u,v,y\n" + rows, target="y")[1] == labels


TARGETS = {
    "in another order": ",y\nr3,9\nr1,7\nr2,8\n",
    "an unnamed Series": ",0\nr1,7\nr2,8\nr3,9\n",
    "with no heading": "r2 8\nr3 9\nr1 7\n",
}


@pytest.mark.parametrize("name", TARGETS)
def test_targets_follow_the_names_of_their_rows(tmp_path, name):
    (tmp_path / "y").write_text(TARGETS[name])
    table = ",u,v\nr1,1,2\nr2,0,4\nr3,5,0\n"
    assert read(tmp_path, table, target=tmp_path / "y") == (MATRIX, [7, 8, 9])


@pytest.mark.parametrize("separator", ", ")
def test_a_named_row_whose_label_is_rare_is_no_heading(tmp_path, separator):
    (tmp_path / "y").write_text("r3,elm\nr1,oak\nr2,oak\n".replace(",", separator))
    table = ",u,v\nr1,1,2\nr2,0,4\nr3,5,0\n"
    assert read(tmp_path, table, target=tmp_path / "y")[1] == ["oak", "oak", "elm"]


REFUSED = {
    "a slip in the first row": ("1,2.o,3\n4,5,6\n7,8,9\n3,2,1\n", 3, "line 1"),
    "a short first row": ("a,1\nb,1,2,3\na,4,5,6\nb,7,8,9\n", 1, "line 1"),
    "numbers over labels": ("kind,400,410\n" + "oak,1,2\nelm,2,3\n" * 4, 1, "heading"),
    "units": ("u,v,y\nkg,cm,s\n1,2,3\n4,5,6\n", "y", "units"),
    "dashes for units": ("u,v,y\n-,-,-\n1,2,3\n4,5,6\n", "y", "units"),
    "an empty column": ("u,v,y\n1,,3\n4,,6\n", "y", "column 'v'.*empty"),
    "an empty file": ("", "y", "empty"),
    "SQLite": (b"SQLite format 3\0" + bytes(200), None, "SQLite"),
    "an old workbook": (bytes.fromhex("d0cf11e0a1b11ae1") + bytes(600), None, "Excel"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_its_cause(tmp_path, name):
    content, target, cause = REFUSED[name]
    with pytest.raises(InputError, match=cause) as refusal:
        read(tmp_path, content, target=target)
    assert "Write 0" not in str(refusal.value) and "damaged" not in str(refusal.value)


def test_import_prints_how_it_read_a_table(pcdm):
    Path("t").write_text("Trial 4\n\n;u;v;y\nr1;1;2;Yes\n# moved\nr2;0;4;yes\nr3;5;0;no\n")
    done = pcdm("import", "t", "p", "--target", "y")
    for words in ("semicolon", "line 3", "lines 1-2, 5", "'y'", "rows' names", "only in case"):
        assert words in done.out + done.err


def lines(first, stop):
    return "".join(f"{k} 2:1\n" for k in range(first, stop)).encode()


@pytest.mark.parametrize(("module", "padding"), [(lzma, 0), (lzma, 8), (bz2, 0)])
def test_every_stream_of_a_compressed_file_is_read(tmp_path, module, padding):
    content = bytes(padding).join(module.compress(lines(k, k + 30)) for k in (0, 30, 60))
    assert read(tmp_path, content)[1] == list(range(90))


@pytest.mark.parametrize("module", [lzma, bz2])
@pytest.mark.parametrize("place", [0, 25, -3])
def test_damage_to_a_later_stream_is_refused(tmp_path, module, place):
    later = bytearray(module.compress(lines(30, 60)))
    later[place] ^= 0x55
    with pytest.raises(InputError, match="damaged"):
        read(tmp_path, module.compress(lines(0, 30)) + later)


@pytest.mark.parametrize("size", [512, 4096])
def test_hdf5_is_found_behind_a_user_block(tmp_path, size):
    with h5py.File(tmp_path / "file", "w", userblock_size=size) as file:
        file["A"], file["b"] = MATRIX, [7, 8, 9]
    assert read(tmp_path, target="b") == (MATRIX, [7, 8, 9])


def test_a_matlab_struct_is_searched(tmp_path):
    struct = {"title": "toy", "A": sparse.csc_matrix(MATRIX), "b": [[7.0], [8.0], [9.0]]}
    io.savemat(tmp_path / "file", {"Problem": struct}, appendmat=False)
    assert read(tmp_path, target="Problem.b") == (MATRIX, [7, 8, 9])


@pytest.mark.parametrize("layout", [sparse.csr_array, sparse.csc_array])
def test_the_length_of_indptr_tells_an_npz_files_layout(tmp_path, layout):
    A = layout(MATRIX)
    with open(tmp_path / "file", "wb") as file:
        np.savez(file, b=[7, 8, 9], data=A.data, indices=A.indices, indptr=A.indptr, shape=A.shape)
    assert read(tmp_path, target="b") == (MATRIX, [7, 8, 9])


def test_an_early_h5ad_keeps_its_categories_apart(tmp_path):
    with h5py.File(tmp_path / "file", "w") as file:
        file["X"], file["uns/state_categories"] = MATRIX, np.array([b"+", b"-"])
        cells = [(b"a", 1), (b"b", 1), (b"c", 0)]
        file["obs"] = np.array(cells, [("index", "S1"), ("state", "i1")])
        file["var"] = np.array([(b"u",), (b"v",)], [("index", "S1")])
    assert read(tmp_path, target="state") == (MATRIX, ["-", "-", "+"])


def test_genes_that_share_a_symbol_go_by_identifier(tmp_path):
    def write(order):
        counts = sparse.csr_matrix(np.array(MATRIX)[:, order])
        with h5py.File(tmp_path / "file", "w") as file:
            group = file.create_group("matrix")
            group.update(data=counts.data, indices=counts.indices, indptr=counts.indptr)
            group.update(shape=[2, 3], barcodes=[b"A", b"C", b"G"])
            group["features/id"] = np.array([b"E1", b"E2"])[order]
            group["features/name"] = [b"SAME", b"SAME"]

    write([0, 1])
    import_file(tmp_path / "file", tmp_path / "train")
    write([1, 0])
    assert read(tmp_path, like=tmp_path / "train")[0] == MATRIX


def test_predict_leaves_out_columns_that_the_model_lacks(pcdm):
    Path("train").write_text("u,v,y\n1,0,2\n0,1,3\n1,1,5\n")
    Path("new").write_text("v,who,u\n1,Ann,0\n0,Bo,1\n")
    pcdm("import", "train", "p", "--target", "y")
    pcdm("solve", "p", "--out", "run", "--penalty", "none")
    assert "'who'" in pcdm("predict", "run", "new", "--out", "out.csv").err
    assert np.loadtxt("out.csv", delimiter=",", skiprows=1) == pytest.approx([3, 2])
