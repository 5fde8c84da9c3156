"""Users' SciPy and NumPy arrays, checked and brought to the layout of a problem."""

from typing import Any

import numpy as np
from scipy import sparse

from pcdm_ooc.errors import InputError
from pcdm_ooc.machine.threads import spans
from pcdm_ooc.matrices.sparse import float32_holds, index_type
from pcdm_ooc.storage.checksums import Checksum, checksum_of
from pcdm_ooc.storage.manifest import DATA, INDICES, INDPTR, TARGETS

_LEAST_DENSE_SHARE = 0.2  # a dense loop vectorises, and so takes about a fifth as long an entry
_SAMPLED_A_SIDE = 200
_CELLS_AT_ONCE = 1 << 20


def _real_array(name: str, values: Any) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is not an array: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def _require_finite(name: str, values: np.ndarray) -> None:
    parts = (values[span] for span in spans(len(values), _CELLS_AT_ONCE))
    if not all(np.isfinite(part).all() for part in parts):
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
    """Of a SciPy sparse matrix."""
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


def _is_mostly_zeros(A: np.ndarray) -> bool:
    steps = [max(side // _SAMPLED_A_SIDE, 1) | 1 for side in A.shape]  # odd, against even patterns
    sample = A[:: steps[0], :: steps[1]]
    return int(np.count_nonzero(sample)) < _LEAST_DENSE_SHARE * sample.size


def _narrowed(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, np.float32 if float32_holds(values) else np.float64)


def _dense_arrays(A: np.ndarray) -> dict[str, np.ndarray]:
    values = A.ravel("F")
    if not (A.flags.f_contiguous and A.dtype in (np.float32, np.float64)):
        values = _narrowed(values)
    return {INDPTR: np.arange(A.shape[1] + 1) * A.shape[0], DATA: values}


def _sparse_arrays(A: Any) -> dict[str, np.ndarray]:
    nnz = int(A.indptr[-1])
    return {
        INDPTR: np.ascontiguousarray(A.indptr, np.int64),
        INDICES: np.ascontiguousarray(A.indices[:nnz], index_type(A.shape[0])),
        DATA: _narrowed(A.data[:nnz]),
    }


def canonical_arrays(A: Any, b: Any) -> dict[str, np.ndarray]:
    """A problem's arrays, by the names of their files. A dense matrix has no indices."""
    if not sparse.issparse(A):
        A = _real_array("A", A)
    if A.ndim != 2 or 0 in A.shape:
        raise InputError(f"A must be a matrix with rows and columns, but its shape is {A.shape}")
    if sparse.issparse(A):
        arrays = _sparse_arrays(_canonical_matrix(A))
    elif _is_mostly_zeros(A):
        arrays = _sparse_arrays(sparse.csc_array(A.astype(np.float64, copy=False)))
    else:
        arrays = _dense_arrays(A)
    rows, targets = A.shape[0], _real_array("b", b.toarray() if sparse.issparse(b) else b)
    if targets.shape not in ((rows,), (rows, 1)):
        raise InputError(f"b must hold one value for each of A's {rows:,} rows: {targets.shape=}")
    _require_finite("A", arrays[DATA])
    _require_finite("b", targets)
    return arrays | {TARGETS: np.ascontiguousarray(targets.ravel(), np.float64)}


def sparse_checksums(A: np.ndarray) -> list[str]:
    """Those that a dense matrix's offsets, indices and values would have, were it sparse."""
    value_type = np.float32 if float32_holds(A.ravel("K")) else np.float64
    counts, indices, values, written = [np.zeros(1, np.int64)], Checksum(), Checksum(), 0
    for span in spans(A.shape[1], _CELLS_AT_ONCE // len(A) + 1):
        owners, rows = np.nonzero(part := A[:, span].T)
        counts.append(np.bincount(owners, minlength=len(part)))
        arrays = rows.astype(index_type(len(A))), part[owners, rows].astype(value_type)
        for checksum, array in zip((indices, values), arrays, strict=True):
            checksum.add(written * array.itemsize, array)
        written += len(rows)
    return [checksum_of(np.cumsum(np.concatenate(counts))), indices.text(), values.text()]
