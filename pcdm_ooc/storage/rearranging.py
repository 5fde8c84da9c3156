"""Write a problem's matrix again in another arrangement, within a memory budget."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.machine.files import require_disk
from pcdm_ooc.machine.threads import Heartbeat, spans
from pcdm_ooc.matrices import Matrix
from pcdm_ooc.matrices.dense import Dense
from pcdm_ooc.matrices.entries import nonzeros_by_column
from pcdm_ooc.matrices.genotypes import column_bytes
from pcdm_ooc.matrices.sparse import Sparse, index_type
from pcdm_ooc.storage.blocks import Block, BlockReader
from pcdm_ooc.storage.cells import LARGEST_INDEX, Cells
from pcdm_ooc.storage.manifest import ARRAYS, CALLS, DATA, INDICES, INDPTR, MEANS, TARGETS
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.shifts import shifted
from pcdm_ooc.storage.sorter import sorting
from pcdm_ooc.storage.writer import ProblemWriter

_FEWEST_ENTRIES = 1 << 16
_LARGEST_AT_ONCE = 1 << 27  # entries: SciPy would keep a signal waiting for seconds on more
_ROWS_A_PIECE = 1 << 20


def as_sparse(problem: Problem) -> Problem:
    """Return a problem in memory in the sparse layout, with a row and a value for each nonzero."""
    from scipy import sparse  # slow to import

    if problem.layout is Sparse and not problem.unstored_bytes:
        return problem
    A = sparse.csc_array(problem.columns.to_scipy(problem.rows), copy=problem.has_zeros)
    if problem.has_zeros:
        A.eliminate_zeros()
    return Problem.from_arrays(A, problem.read_targets(), *problem.read_survival())


def transposed_in_memory(problem: Problem, shifts: np.ndarray | None = None) -> Problem:
    """Return A.T with zero targets; or with `shifts`, (A - shifts).T and a last row of ones.

    Any files must have been checked.
    """
    from scipy import sparse

    is_shifted = shifts is not None and shifts.any()
    A = (shifted(problem.columns, shifts) if is_shifted else problem.columns).to_scipy(problem.rows)  # type: ignore[arg-type]
    ones = np.ones((problem.rows, int(shifts is not None)), A.dtype)
    if sparse.issparse(A):
        A = (sparse.hstack([A, sparse.csc_array(ones)], "csc") if ones.size else A).tocsr()
        return Problem.from_arrays(A.T, np.zeros(A.shape[1]))
    if not ones.size:  # an array in C's order is then shared
        return Problem._of_columns(Dense.of_table(A.T), np.zeros(A.shape[1]))
    table = np.concatenate([A, ones], 1, np.empty((len(A), A.shape[1] + ones.shape[1]), A.dtype))
    return Problem._of_columns(Dense.of_table(table.T), np.zeros(table.shape[1]))


def reordered_in_memory(problem: Problem, order: np.ndarray) -> Problem:
    return Problem._of_columns(problem.columns.take(order), problem.arrays[TARGETS].mapped)


def shifted_in_memory(problem: Problem, shifts: np.ndarray) -> Problem:
    return Problem._of_columns(shifted(problem.columns, shifts), problem.arrays[TARGETS].mapped)


def write_whole(problem: Problem, writer: ProblemWriter) -> dict[str, Any]:
    """Store a problem that is in memory. Return the manifest's sizes, as the other writers do."""
    require_disk(writer.folder, problem.nbytes)
    for name in ARRAYS:
        array = problem.arrays[name].mapped
        writer.array(name, len(array), array.dtype).write(0, array)
    return _sizes(problem)


def _sizes(problem: Problem) -> dict[str, Any]:
    return {"rows": problem.rows, "cols": problem.cols, "nnz": problem.nnz, "omega": problem.omega}


def write_transposed(
    reader: BlockReader,
    writer: ProblemWriter,
    spare_bytes: int,
    heartbeat: Heartbeat,
    shifts: np.ndarray | None = None,
    may_be_pattern: bool = False,
    visit: Callable[[Block], None] = lambda _: None,
) -> dict[str, Any]:
    """Write what `transposed_in_memory` returns. A reader that is not mapped has it `visit` too."""
    with_ones = shifts is not None
    problem, rows = reader.problem, reader.problem.cols + with_ones
    is_roomy = (3 + 2 * with_ones) * problem.sparse_bytes <= spare_bytes
    is_roomy &= not problem.layout.is_packed
    if reader.mapped and problem.nnz <= _LARGEST_AT_ONCE and is_roomy:
        reader.require_checked(heartbeat)
        return write_whole(as_sparse(transposed_in_memory(problem, shifts)), writer)
    if max(problem.rows, rows) > LARGEST_INDEX:
        raise InputError(f"a matrix with a side above {LARGEST_INDEX:,} cannot be transposed")

    omega, latest, length = problem.rows * with_ones, -1, 0  # a column may come in several parts
    with sorting(writer, reader.thread_pool, spare_bytes // 2) as sorter:
        for block in reader.blocks(range(reader.count)):
            for places, numbers, values in nonzeros_by_column(block.columns, problem.has_zeros):
                owners = places + block.first
                values = values if shifts is None else values - shifts[owners]
                if len(counted := owners[values != 0]):
                    lengths = np.diff(counted.searchsorted(np.arange(counted[0], counted[-1] + 2)))
                    lengths[0] += length * (counted[0] == latest)
                    omega, latest, length = max(omega, int(lengths.max())), counted[-1], lengths[-1]
                sorter.add(Cells.of(owners, numbers, values))
            visit(block)
            heartbeat()
        for span in spans(problem.rows * with_ones, _FEWEST_ENTRIES):
            ones = np.ones(span.stop - span.start)
            sorter.add(Cells.of(problem.cols * ones, np.arange(span.start, span.stop), ones))
        version = 1 + may_be_pattern
        sizes = sorter.write(rows, range(problem.rows), lambda _: heartbeat(), version, omega)
        reader.bytes_read += sorter.bytes_read
    write_zero_targets(writer, rows)
    return sizes


def write_zero_targets(writer: ProblemWriter, rows: int) -> None:
    targets = writer.array(TARGETS, rows, np.float64)
    for span in spans(rows, _ROWS_A_PIECE):
        targets.write(span.start, np.zeros(span.stop - span.start))


def write_reordered(
    reader: BlockReader,
    order: np.ndarray,
    writer: ProblemWriter,
    spare_bytes: int,
    heartbeat: Heartbeat,
) -> dict[str, Any]:
    """Write A[:, order], in one pass for each part of it that the budget can hold."""
    problem = reader.problem
    reader.require_checked(heartbeat)
    if problem.layout.is_packed:
        return _write_reordered_genotypes(problem, order, writer, heartbeat)
    require_disk(writer.folder, max(problem.sparse_bytes, problem.bytes_of(problem.entries)))
    lengths = np.diff(problem.arrays[INDPTR].read(slice(0, problem.cols + 1)))
    indptr = np.concatenate([[0], np.cumsum(lengths[order])])
    del lengths
    names = [name for name in (DATA, INDICES) if name in problem.arrays]
    outputs = [writer.array(name, problem.entries, problem.arrays[name].dtype) for name in names]
    if is_sparse := INDICES in names:
        writer.array(INDPTR, len(indptr), np.int64).write(0, indptr)
    entries = max(spare_bytes // (4 * problem.sparse_entry_bytes), _FEWEST_ENTRIES)
    cuts = np.searchsorted(indptr, range(entries, problem.entries, entries)).tolist()
    for first, stop in itertools.pairwise(sorted({0, *cuts, problem.cols})):
        part = _gather(reader, order[first:stop], int(indptr[stop] - indptr[first]), heartbeat)
        for output, read in zip(outputs, (part.entry_values, part.row_numbers), strict=False):
            output.write(int(indptr[first]), read())
        del part, read
    copy_array(problem, TARGETS, writer, heartbeat)
    zeros = {"dense_cols": problem.cols, "stored_zeros": problem.entries - problem.nnz}
    return _sizes(problem) | ({"nnz": problem.entries} if is_sparse else zeros)


def _write_reordered_genotypes(
    problem: Problem, order: np.ndarray, writer: ProblemWriter, heartbeat: Heartbeat
) -> dict[str, Any]:
    values = problem.arrays[DATA].count
    covariates = values // problem.rows
    if (order[:covariates] >= covariates).any():
        raise InputError("--groups must not put a covariate in one group with variants")
    require_disk(writer.folder, problem.nbytes)
    variants = order[covariates:] - covariates
    copies = (DATA, order[:covariates], problem.rows), (CALLS, variants, column_bytes(problem.rows))
    for name, numbers, length in copies:
        source = problem.arrays[name]
        output = writer.array(name, source.count, source.dtype)
        for span in spans(len(numbers), _ROWS_A_PIECE // length + 1):
            parts = [source.read(slice(k, k + length)) for k in (length * numbers[span]).tolist()]
            output.write(length * span.start, np.concatenate(parts))
            heartbeat()
    means = problem.arrays[MEANS].read(slice(0, len(variants)))
    writer.array(MEANS, len(means), means.dtype).write(0, means[variants])
    copy_array(problem, TARGETS, writer, heartbeat)
    return _sizes(problem) | {"value_count": values}


def write_sparse(
    reader: BlockReader,
    writer: ProblemWriter,
    heartbeat: Heartbeat,
    shifts: np.ndarray | None = None,
) -> dict[str, Any]:
    """Write the matrix with a row and a value for each nonzero, less any shift of its column."""
    problem, written = reader.problem, 0
    require_disk(writer.folder, problem.sparse_bytes)
    indptr = writer.array(INDPTR, problem.cols + 1, np.int64)
    indices = writer.array(INDICES, problem.nnz, index_type(problem.rows))
    data = writer.array(DATA, problem.nnz, problem.arrays[DATA].dtype)
    indptr.write(0, np.zeros(1))
    for block in reader.blocks(range(reader.count)):
        lengths, before = np.zeros(block.columns.cols, np.int64), written
        for owners, rows, values in nonzeros_by_column(block.columns, problem.has_zeros):
            lengths += np.bincount(owners, minlength=len(lengths))
            indices.write(written, rows)
            data.write(written, values if shifts is None else values - shifts[block.span][owners])
            written += len(rows)
        indptr.write(block.first + 1, before + np.cumsum(lengths))
        heartbeat()
    copy_array(problem, TARGETS, writer, heartbeat)
    return _sizes(problem)


def copy_array(problem: Problem, name: str, writer: ProblemWriter, heartbeat: Heartbeat) -> None:
    source = problem.arrays[name]
    source.read_and_check(heartbeat)
    output = writer.array(name, source.count, source.dtype)
    for span in spans(source.count, _ROWS_A_PIECE):
        output.write(span.start, source.read(span))


def _gather(reader: BlockReader, numbers: np.ndarray, entries: int, heartbeat: Heartbeat) -> Matrix:
    """Return A[:, numbers]."""
    problem, ranks = reader.problem, np.argsort(numbers, kind="stable")
    bounds = np.searchsorted(numbers[ranks], reader.firsts)
    store = problem.no_columns.new_store(len(numbers), entries)
    for number in np.flatnonzero(np.diff(bounds)).tolist():

        def copy(block: Block) -> None:
            start, stop = bounds[block.number : block.number + 2]
            chosen = numbers[ranks[start:stop]] - block.first
            store.append(block.columns, chosen)

        list(reader.sweep(copy, [number]))
        heartbeat()
    places = np.empty_like(ranks)
    places[ranks] = np.arange(len(ranks))
    return store.columns.take(places)
