"""Users' SciPy and NumPy arrays, checked and brought to the layout of a problem."""

from typing import Any

import numpy as np
from scipy import sparse

from pcdm_ooc.errors import InputError
from pcdm_ooc.storage.columns import float32_holds, index_type


def _real_array(name: str, values: Any) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is not an array: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def _require_finite(name: str, values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds NaN or infinity: remove or replace those values")


def _require_within(indices: np.ndarray, bound: int) -> None:
    if indices.size and not 0 <= indices.min() <= indices.max() < bound:
        raise InputError(f"A has an index outside 0 to {bound - 1:,}")


def _require_sound_structure(A: Any) -> None:
    """SciPy's conversions trust the indices, and crash on bad ones."""
    if A.format == "coo":
        _require_within(A.row, A.shape[0])
        _require_within(A.col, A.shape[1])
        return
    major, minor = A.shape if A.format == "csr" else A.shape[::-1]
    offsets = A.indptr
    if (
        len(offsets) != major + 1
        or offsets[0] != 0
        or offsets[-1] > min(len(A.indices), len(A.data))
        or (offsets[1:] < offsets[:-1]).any()
    ):
        raise InputError("A has an indptr that does not rise from 0 to its count of entries")
    _require_within(A.indices[: offsets[-1]], minor)


def _canonical_matrix(A: Any) -> Any:
    if not sparse.issparse(A):
        A = _real_array("A", A)
    if A.ndim != 2 or 0 in A.shape:
        raise InputError(f"A must be a matrix with rows and columns, but its shape is {A.shape}")
    if not sparse.issparse(A):
        return sparse.csc_array(A.astype(np.float64, copy=False))
    if A.format not in ("csc", "csr", "coo"):
        A = A.tocoo()
    _require_sound_structure(A)
    values = _real_array("A", A.data)
    if A.format == "csc":
        # A new object, so that SciPy works the order out afresh and notes it there.
        shared = sparse.csc_array((values, A.indices, A.indptr), shape=A.shape)
        if shared.has_canonical_format:
            return shared
    # Repeated cells add up in float64, whatever type they came in.
    A = A.copy()
    A.data = A.data.astype(np.float64)
    A = A.tocsc()
    A.has_sorted_indices = A.has_canonical_format = False
    A.sum_duplicates()
    return A


def canonical_arrays(A: Any, b: Any) -> tuple[np.ndarray, ...]:
    """indptr, indices, data and b, with the types and order that a problem folder has."""
    A = _canonical_matrix(A)
    rows, nnz = A.shape[0], int(A.indptr[-1])
    targets = _real_array("b", b.toarray() if sparse.issparse(b) else b)
    if targets.shape not in ((rows,), (rows, 1)):
        raise InputError(f"b must hold one value for each of A's {rows:,} rows: {targets.shape=}")
    values = A.data[:nnz]
    _require_finite("A", values)
    _require_finite("b", targets)
    return (
        np.ascontiguousarray(A.indptr, np.int64),
        np.ascontiguousarray(A.indices[:nnz], index_type(rows)),
        np.ascontiguousarray(values, np.float32 if float32_holds(values) else np.float64),
        np.ascontiguousarray(targets.ravel(), np.float64),
    )
