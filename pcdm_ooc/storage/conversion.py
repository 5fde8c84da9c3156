"""Check users' SciPy and NumPy arrays, and convert them to the layout of a problem."""

from typing import Any

import numpy as np
from scipy import sparse

from pcdm_ooc.errors import InputError
from pcdm_ooc.machine.jit import kernel
from pcdm_ooc.machine.pages import read_only
from pcdm_ooc.machine.threads import spans
from pcdm_ooc.matrices.dense import Dense
from pcdm_ooc.matrices.row_major import LARGEST_SIDE, RowMajor
from pcdm_ooc.matrices.sparse import Sparse, float32_holds, index_type
from pcdm_ooc.storage.checksums import Checksum, checksum_of
from pcdm_ooc.storage.manifest import ENTRIES, EVENTS, MORE_TARGETS, STRATA
from pcdm_ooc.storage.survival import require_entries_first, stratum_numbers
from pcdm_ooc.storage.target_checks import as_events, require_few_targets

_LEAST_DENSE_SHARE = 0.2  # a dense loop vectorises, and so takes about a fifth as long an entry
_SAMPLED_A_SIDE = 200
_CELLS_AT_ONCE = 1 << 20
_LARGEST_REARRANGED = 1 << 19  # cells: so few are copied to Fortran's order, which suits sweeps


def _real_array(name: str, values: Any) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is not an array: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    return array


@kernel
def _survey(values: np.ndarray) -> tuple[int, int]:
    """How many are not zero, and how many are not finite."""
    nonzeros = others = 0
    for k in range(len(values)):
        nonzeros += values[k] != 0.0
        others += not abs(values[k]) < np.inf
    return nonzeros, others


def _finite_nonzeros(name: str, values: np.ndarray) -> int:
    nonzeros, others = _survey(read_only(values))
    if others:
        raise InputError(f"{name} holds NaN or infinity: remove or replace those values")
    return nonzeros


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


def _dense_columns(A: np.ndarray) -> Dense:
    if not (A.flags.forc and A.flags.aligned and A.dtype in (np.float32, np.float64)):
        A = _narrowed(A.ravel("F")).reshape(A.shape, order="F")
    is_worth_sharing = A.size > _LARGEST_REARRANGED and max(A.shape) <= LARGEST_SIDE
    return (RowMajor if is_worth_sharing and not A.flags.f_contiguous else Dense).of_table(A)


def _sparse_columns(A: Any) -> Sparse:
    nnz = int(A.indptr[-1])
    indices = np.ascontiguousarray(A.indices[:nnz], index_type(A.shape[0]))
    return Sparse.of(np.ascontiguousarray(A.indptr, np.int64), indices, _narrowed(A.data[:nnz]))


def checked_matrix(A: Any) -> tuple[Sparse | Dense, int, int]:
    """Check a matrix, and return its columns and its counts of rows and of nonzeros.

    The stored zeros of a sparse matrix count as nonzeros.
    """
    if not (is_sparse := sparse.issparse(A)):
        A = _real_array("A", A)
    if A.ndim != 2 or 0 in A.shape:
        raise InputError(f"A must be a matrix with rows and columns, but its shape is {A.shape}")
    columns: Sparse | Dense
    if is_sparse:
        columns = _sparse_columns(_canonical_matrix(A))
    elif _is_mostly_zeros(A):
        columns = _sparse_columns(sparse.csc_array(A.astype(np.float64, copy=False)))
    else:
        columns = _dense_columns(A)
    nonzeros = _finite_nonzeros("A", columns.data)
    return columns, A.shape[0], columns.size if is_sparse else nonzeros


def checked_targets(
    b: Any, event: Any, strata: Any, entry: Any, rows: int
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Check the targets. Return the first, and the arrays for any others or for survival."""
    targets, companions = _real_array("b", b.toarray() if sparse.issparse(b) else b), {}
    if targets.shape[:1] != (rows,) or targets.ndim > 2 or not targets.size:
        raise InputError(f"b must hold one value for each of A's {rows:,} rows: {targets.shape=}")
    table = np.ascontiguousarray(targets.reshape(rows, -1), np.float64)
    _finite_nonzeros("b", table.ravel())
    require_few_targets(table.shape[1], event is not None)
    if table.shape[1] > 1:
        companions[MORE_TARGETS] = table[:, 1:].ravel()
    if event is not None:
        companions[EVENTS] = as_events(_vector("event", event, rows))
    elif strata is not None or entry is not None:
        raise InputError("strata and entry are for survival data: give event too")
    if strata is not None:
        companions[STRATA] = stratum_numbers(strata, rows)
    if entry is not None:
        companions[ENTRIES] = _vector("entry", entry, rows)
        require_entries_first(companions[ENTRIES], table[:, 0])
    return np.ascontiguousarray(table[:, 0]), companions


def _vector(name: str, given: Any, rows: int) -> np.ndarray:
    if (values := _real_array(name, given)).shape not in ((rows,), (rows, 1)):
        raise InputError(f"{name} must hold one value for each of A's {rows:,} rows")
    _finite_nonzeros(name, values := values.astype(np.float64).ravel())
    return values


def sparse_checksums(A: np.ndarray) -> list[str]:
    """Return the checksums that a dense matrix's offsets, indices and values would have as CSC."""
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
