"""Public files import to what their own libraries read."""

import json
import re

import h5py
import numpy as np
import pytest
import scipy.io
from scipy import sparse
from sklearn.datasets import load_svmlight_file

from pcdm_ooc import InputError, import_file, solve
from support import load, public_data


def assert_imports_as(folder, name, matrix, targets=None, **options):
    ours, b = load(import_file(public_data(name), folder, **options).path)
    assert ours.shape == matrix.shape and (ours != sparse.csc_array(matrix)).nnz == 0
    assert targets is None or np.array_equal(b, np.ravel(targets))


def names_in(folder):
    return json.loads((folder / "names.json").read_text())


@pytest.mark.parametrize(
    "name",
    [
        *("a9a", "a9a.t", "agaricus.train", "agaricus.test", "dorothea_train.svm.gz"),
        *("heart_scale", "housing_scale", "mq2008_fold1_vali.qid.txt", "news20.t"),
        *("news20.train.svm.gz", "rcv1_first100.svm"),
        *("rcv1_rebuilt_train.svm.bz2", "rcv1_rebuilt_test.svm.bz2"),
    ],
)
def test_libsvm(tmp_path, name):
    assert_imports_as(tmp_path, name, *load_svmlight_file(public_data(name)))


@pytest.mark.parametrize(
    "name",
    [
        *("../lund_a", "../jgl009", "array_symmetric", "matrix_array_real_general"),
        *("matrix_coordinate_pattern_symmetric", "matrix_coordinate_real_skew-symmetric"),
        *("matrix_int8", "nist_ex1_more_freeformat"),
    ],
)
def test_matrix_market(tmp_path, name):
    name = f"matrix_market/{name}.mtx"
    assert_imports_as(tmp_path, name, scipy.io.mmread(public_data(name)))


def test_a_matrix_market_vector(tmp_path):
    assert_imports_as(tmp_path, "matrix_market/vector_array.mtx", np.c_[[101, 202, 0, 404]])


def test_least_squares_with_its_right_side(tmp_path):
    target = public_data("well1850_rhs1.mtx.gz")
    theirs = scipy.io.mmread(public_data("well1850.mtx.gz")), scipy.io.mmread(target)
    assert_imports_as(tmp_path, "well1850.mtx.gz", *theirs, target=target)
    result = solve(tmp_path, penalty="none")
    assert result.status == "converged"
    assert result.objective == pytest.approx(0.8168200944, rel=1e-8)


@pytest.mark.parametrize(
    ("name", "separator", "target", "place"),
    [("diabetes_x2.csv", ",", "y", 0), ("prostate-train.tsv", "\t", "lpsa", 8)],
)
def test_tables(tmp_path, name, separator, target, place):
    table = np.loadtxt(public_data(name), delimiter=separator, skiprows=1)
    assert_imports_as(tmp_path, name, np.delete(table, place, 1), table[:, place], target=target)
    assert names_in(tmp_path)[0] in ("x2.age", "lcavol")


def test_scipy_on_python_2(tmp_path):
    assert_imports_as(tmp_path, "csc_py2.npz", sparse.load_npz(public_data("csc_py2.npz")))


def test_matlab(tmp_path):
    theirs = scipy.io.loadmat(public_data("rcv1_first100.mat"))
    assert_imports_as(tmp_path, "rcv1_first100.mat", theirs["x"], theirs["y"], target="y")


def test_matlab_in_hdf5(tmp_path):
    name = "matjl_sparse_v7.3.mat"
    with h5py.File(public_data(name)) as file:
        random = sparse.csc_array(tuple(file["sparse_random"][n][()] for n in ("data", "ir", "jc")))
    known = {"eye": np.eye(20), "logical": np.eye(5), "zeros": np.zeros((20, 20)), "random": random}
    for key, matrix in known.items():
        assert_imports_as(tmp_path / key, name, matrix, key=f"sparse_{key}")


def test_10x_has_a_row_for_each_cell(tmp_path):
    name = "10x_v3_filtered_feature_bc_matrix.h5"
    with h5py.File(public_data(name)) as file:
        parts = tuple(file["matrix"][n][()] for n in ("data", "indices", "indptr"))
        genes = file["matrix/features/name"].asstr()[()].tolist()
    assert_imports_as(tmp_path, name, sparse.csr_array(parts, (1107, 507)))
    assert names_in(tmp_path) == genes


@pytest.mark.parametrize(
    ("name", "key", "target"),
    [
        ("anndataR_example.h5ad", "X", "total_counts"),
        ("anndataR_example.h5ad", "layers/csc_counts", "Int"),
        ("anndataR_example.h5ad", "layers/dense_counts", "Float"),
        ("anndata_v0.7.8.h5ad", "X", "uint8"),
        ("anndata_v0.7.8.h5ad", "raw/X", "float64"),
    ],
)
def test_anndata(tmp_path, name, key, target):
    with h5py.File(public_data(name)) as file:
        node, b = file[key], file["obs"][target][()]
        if isinstance(node, h5py.Dataset):
            matrix = node[()]
        else:
            make = sparse.csc_array if "csc" in key else sparse.csr_array
            matrix = make((node["data"], node["indices"], node["indptr"]), node.attrs["shape"])
        genes = file["raw/var/_index" if "raw" in key else "var/_index"].asstr()[()].tolist()
    assert_imports_as(tmp_path, name, matrix, b, key=key.removeprefix("layers/"), target=target)
    assert names_in(tmp_path) == genes


def test_old_anndata_categories(tmp_path):
    with h5py.File(path := public_data("anndata_v0.7.8.h5ad")) as file:
        words = file["obs/__categories/obs_cat"].asstr()[()][file["obs/obs_cat"][()]]
    labels = import_file(path, tmp_path, target="obs_cat").manifest.labels
    assert [labels[int(code)] for code in load(tmp_path)[1]] == words.tolist()


@pytest.mark.parametrize(
    ("name", "key", "words"),
    [
        ("matrix_market/matrix_coordinate_complex_hermitian.mtx", None, "complex"),
        ("anndata_v0.11.4_noX.h5ad", None, "no matrix"),
        ("matjl_sparse_v7.3.mat", None, "--key"),
        ("matjl_sparse_v7.3.mat", "sparse_complex", "complex"),
        ("matjl_sparse_v7.3.mat", "sparse_empty", "empty"),
    ],
)
def test_what_cannot_be_a_problem_is_refused(tmp_path, name, key, words):
    with pytest.raises(InputError) as refusal:
        import_file(public_data(name), tmp_path, key=key)
    assert re.search(words, refusal.value.with_flags())
