"""A problem's matrix written again in another arrangement, within a memory budget."""

import itertools
from typing import Any

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.machine.files import require_disk
from pcdm_ooc.machine.team import Pulse, spans
from pcdm_ooc.storage.array_file import ArrayInMemory
from pcdm_ooc.storage.blocks import Block, BlockReader
from pcdm_ooc.storage.cells import LARGEST_INDEX, Cells
from pcdm_ooc.storage.columns import Columns, copy_columns, index_type, owners_of, take_columns
from pcdm_ooc.storage.manifest import ARRAYS, DATA, INDICES, INDPTR, TARGETS
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.shifts import shifted_copy, subtract_shifts
from pcdm_ooc.storage.sorter import sorting
from pcdm_ooc.storage.writer import ProblemWriter

_FEWEST_ENTRIES = 1 << 16
_LARGEST_AT_ONCE = 1 << 27  # entries: SciPy would keep a signal waiting for seconds on more
_ROWS_A_PIECE = 1 << 20


def as_scipy(problem: Problem) -> Any:
    """The files must have been checked."""
    from scipy import sparse  # slow to import

    arrays = [problem.arrays[name].mapped for name in (DATA, INDICES, INDPTR)]
    if problem.nnz < 2**31 and arrays[1].dtype == np.int32:
        arrays[2] = arrays[2].astype(np.int32)  # or SciPy would widen the indices
    return sparse.csc_array(tuple(arrays), shape=(problem.rows, problem.cols))


def transposed_in_memory(problem: Problem, shifts: np.ndarray | None = None) -> Problem:
    """A.T, with zeros for targets. With `shifts`: (A - shifts).T, and a last row of ones."""
    from scipy import sparse

    A = as_scipy(problem)
    if shifts is not None:
        A = sparse.hstack([A, sparse.csc_array(np.ones((problem.rows, 1), A.dtype))], "csc")
        subtract_shifts(A.indptr, A.data, shifts)
    return Problem.from_arrays(A.tocsr().T, np.zeros(A.shape[1]))


def reordered_in_memory(problem: Problem, order: np.ndarray) -> Problem:
    return Problem.from_arrays(as_scipy(problem)[:, order], problem.arrays[TARGETS].mapped)


def shifted_in_memory(problem: Problem, shifts: np.ndarray) -> Problem:
    """Only the values are copied."""
    data = problem.arrays[DATA].mapped.copy()
    subtract_shifts(problem.columns.indptr, data, shifts)
    return Problem({**problem.arrays, DATA: ArrayInMemory(DATA, data)})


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
    pulse: Pulse,
    shifts: np.ndarray | None = None,
) -> dict[str, Any]:
    with_ones = shifts is not None
    problem, rows = reader.problem, reader.problem.cols + with_ones
    is_roomy = (3 + 2 * with_ones) * problem.nbytes <= spare_bytes
    if reader.mapped and problem.nnz <= _LARGEST_AT_ONCE and is_roomy:
        reader.require_checked(pulse)
        return write_whole(transposed_in_memory(problem, shifts), writer)
    if max(problem.rows, rows) > LARGEST_INDEX:
        raise InputError(f"a matrix with a side above {LARGEST_INDEX:,} cannot be transposed")

    def swapped(block: Block) -> Cells:
        (_, indices, data), span = block.columns, block.columns.entries
        owners = block.first + owners_of(block.columns)
        values = data[span] if shifts is None else data[span] - shifts[owners]
        return Cells.of(owners, indices[span], values)

    with sorting(writer, reader.team, spare_bytes // 2) as sorter:
        for number in range(reader.count):
            [[cells]] = reader.sweep(swapped, [number])
            sorter.add(cells)
            pulse()
        for span in spans(problem.rows * with_ones, _FEWEST_ENTRIES):
            ones = np.ones(span.stop - span.start)
            sorter.add(Cells.of(problem.cols * ones, np.arange(span.start, span.stop), ones))
        sizes = sorter.write(rows, range(problem.rows), lambda _: pulse())
    write_zero_targets(writer, rows)
    return sizes


def write_zero_targets(writer: ProblemWriter, rows: int) -> None:
    targets = writer.array(TARGETS, rows, np.float64)
    for span in spans(rows, _ROWS_A_PIECE):
        targets.write(span.start, np.zeros(span.stop - span.start))


def write_reordered(
    reader: BlockReader, order: np.ndarray, writer: ProblemWriter, spare_bytes: int, pulse: Pulse
) -> dict[str, Any]:
    """A[:, order], in one pass for each part of it that the budget can hold."""
    problem = reader.problem
    require_disk(writer.folder, problem.nbytes)
    reader.require_checked(pulse)
    lengths = np.diff(problem.arrays[INDPTR].read(slice(0, problem.cols + 1)))
    indptr = np.concatenate([[0], np.cumsum(lengths[order])])
    del lengths
    writer.array(INDPTR, len(indptr), np.int64).write(0, indptr)
    outputs = [writer.array(n, problem.nnz, problem.arrays[n].dtype) for n in (INDICES, DATA)]
    entries = max(spare_bytes // (4 * problem.entry_bytes), _FEWEST_ENTRIES)
    cuts = np.searchsorted(indptr, range(entries, problem.nnz, entries)).tolist()
    for first, stop in itertools.pairwise(sorted({0, *cuts, problem.cols})):
        for output, part in zip(
            outputs,
            _gather(reader, order[first:stop], indptr[stop] - indptr[first], pulse),
            strict=True,
        ):
            output.write(int(indptr[first]), part)
    _copy_array(problem, TARGETS, writer, pulse)
    return _sizes(problem)


def write_shifted(
    reader: BlockReader, shifts: np.ndarray, writer: ProblemWriter, pulse: Pulse
) -> dict[str, Any]:
    problem = reader.problem
    require_disk(writer.folder, problem.nbytes)
    outputs = [writer.array(n, problem.nnz, problem.arrays[n].dtype) for n in (INDICES, DATA)]

    def shifted(block: Block) -> Columns:
        return shifted_copy(block.columns, np.arange(block.columns.cols), shifts[block.span])

    for number in range(reader.count):
        [[(_, indices, data)]] = reader.sweep(shifted, [number])
        outputs[0].write(reader.offsets[number], indices.view(problem.arrays[INDICES].dtype))
        outputs[1].write(reader.offsets[number], data)
        pulse()
    for name in (INDPTR, TARGETS):
        _copy_array(problem, name, writer, pulse)
    return _sizes(problem)


def _copy_array(problem: Problem, name: str, writer: ProblemWriter, pulse: Pulse) -> None:
    source = problem.arrays[name]
    source.read_and_check(pulse)
    output = writer.array(name, source.count, source.dtype)
    for span in spans(source.count, _ROWS_A_PIECE):
        output.write(span.start, source.read(span))


def _gather(
    reader: BlockReader, numbers: np.ndarray, entries: int, pulse: Pulse
) -> tuple[np.ndarray, np.ndarray]:
    """The indices and data of A[:, numbers]."""
    problem, ranks = reader.problem, np.argsort(numbers, kind="stable")
    bounds = np.searchsorted(numbers[ranks], reader.firsts)
    types = index_type(problem.rows), problem.arrays[DATA].dtype
    offsets = np.zeros(len(numbers) + 1, np.int64)
    indices, data = (np.empty(entries, dtype) for dtype in types)
    for number in np.flatnonzero(np.diff(bounds)).tolist():

        def copy(block: Block) -> None:
            start, stop = bounds[block.number : block.number + 2]
            chosen = numbers[ranks[start:stop]] - block.first
            copy_columns(block.columns, chosen, offsets[start : stop + 1], indices, data)

        list(reader.sweep(copy, [number]))
        pulse()
    places = np.empty_like(ranks)
    places[ranks] = np.arange(len(ranks))
    ordered = take_columns(
        Columns.of(offsets, indices, data), places, lambda _, n, t: np.empty(n, t)
    )
    return ordered.indices, ordered.data
