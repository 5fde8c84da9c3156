"""A problem folder, written as LIBSVM text, Matrix Market or SciPy's .npz. Every value is exact."""

import bz2
import contextlib
import gzip
import itertools
import lzma
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

import numpy as np
from numpy.lib import format as npy

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.numpy_files import EVENTS_NAME, TARGETS_NAME
from pcdm_ooc.machine.files import Place, make_folder, written_aside
from pcdm_ooc.machine.resources import PROCESS_BYTES, memory_budget, thread_count
from pcdm_ooc.machine.threads import ThreadPool, no_heartbeat, spans
from pcdm_ooc.matrices.sparse import Sparse
from pcdm_ooc.progress import Progress
from pcdm_ooc.storage.array_file import StoredArray
from pcdm_ooc.storage.blocks import Block, BlockReader
from pcdm_ooc.storage.manifest import EVENTS, TARGETS
from pcdm_ooc.storage.problem import Problem, opened
from pcdm_ooc.storage.rearranging import (
    as_sparse,
    nonzeros_by_column,
    write_sparse,
    write_transposed,
)
from pcdm_ooc.storage.writer import ProblemWriter, new_problem

_ELEMENTS_A_PIECE = 1 << 17
_COMPRESSORS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}


class Job(NamedTuple):
    problem: Problem
    thread_pool: ThreadPool
    folder: Path
    spare_bytes: int
    progress: Progress

    def blocks(self, problem: Problem, text_of: Callable[[Block], bytes]) -> Iterator[bytes]:
        reader = BlockReader(problem, self.thread_pool, mapped=False, entries=_ELEMENTS_A_PIECE)
        for texts in reader.sweep(text_of):
            yield from texts
            self.progress.show(reader.bytes_read / problem.nbytes)

    @contextlib.contextmanager
    def copy(self, write: Callable[[BlockReader, ProblemWriter], Any]) -> Iterator[Problem]:
        """A rearranged problem, in a temporary folder."""
        with tempfile.TemporaryDirectory(dir=self.folder, prefix=".pcdm-") as scratch:
            with new_problem(Path(scratch)) as writer:
                reader = BlockReader(
                    self.problem, self.thread_pool, mapped=False, entries=_ELEMENTS_A_PIECE
                )
                writer.finish(**write(reader, writer), origin={})
            yield Problem.open(scratch)

    def sparse(self) -> contextlib.AbstractContextManager[Problem]:
        """The matrix, with a row and a value for each nonzero."""
        if self.problem.layout is Sparse or not self.problem.path:
            return contextlib.nullcontext(as_sparse(self.problem))
        return self.copy(lambda reader, writer: write_sparse(reader, writer, no_heartbeat))


def _numbers(values: np.ndarray) -> list[str]:
    """The shortest text that reads back as the same float64."""
    return [repr(value).removesuffix(".0") for value in values.tolist()]


def _write_libsvm(job: Job, out: IO[bytes]) -> None:
    problem = job.problem
    problem.require_targets()

    def text_of(block: Block) -> bytes:
        indptr, indices, data = columns = cast(Sparse, block.columns)
        span = columns.entries
        pairs = list(
            map("{}:{}".format, (indices[span] + np.int64(1)).tolist(), _numbers(data[span]))
        )
        labels = _numbers(problem.arrays[TARGETS].read(block.span))
        bounds = itertools.pairwise((indptr - indptr[0]).tolist())
        lines = [" ".join([y, *pairs[a:b]]) for y, (a, b) in zip(labels, bounds, strict=True)]
        if is_last_empty and block.number == 0:
            lines[0] += f" {problem.cols}:0"  # nothing else would tell how wide the matrix is
        return "\n".join([*lines, ""]).encode()

    def transpose(reader: BlockReader, writer: ProblemWriter) -> dict[str, Any]:
        return write_transposed(reader, writer, job.spare_bytes, no_heartbeat)

    source = problem if problem.path else as_sparse(problem)
    is_last_empty = _is_last_column_empty(source, job.thread_pool)
    with job._replace(problem=source).copy(transpose) as transposed:
        out.writelines(job.blocks(transposed, text_of))


def _is_last_column_empty(problem: Problem, thread_pool: ThreadPool) -> bool:
    last = slice(problem.cols - 1, problem.cols)
    if problem.no_columns.is_scattered():
        return not problem.column_lengths(last).any()
    reader = BlockReader(problem, thread_pool, mapped=False, share=last)
    [[has_nonzeros]] = reader.sweep(lambda block: block.columns.entry_values().any())
    return not has_nonzeros


def _write_matrix_market(job: Job, out: IO[bytes]) -> None:
    def text_of(block: Block) -> bytes:
        lines: list[str] = []
        for columns, rows, values in nonzeros_by_column(block.columns):
            places = rows + np.int64(1), columns + block.first + 1
            lines += map("{} {} {}\n".format, *(own.tolist() for own in places), _numbers(values))
        return "".join(lines).encode()

    sizes = f"{job.problem.rows} {job.problem.cols} {job.problem.nnz}"
    out.write(f"%%MatrixMarket matrix coordinate real general\n{sizes}\n".encode())
    out.writelines(job.blocks(job.problem, text_of))


def _write_npz(job: Job, out: IO[bytes]) -> None:
    with job.sparse() as plain:
        BlockReader(plain, job.thread_pool, mapped=False).require_checked(no_heartbeat)
        _write_arrays(job, {Path(n).stem: plain.arrays[n] for n in plain.stored.names}, out)


def _write_arrays(job: Job, stored: dict[str, StoredArray], out: IO[bytes]) -> None:
    problem = job.problem
    small = {"format": b"csc", "shape": (problem.rows, problem.cols), "_is_array": True}
    if problem.target_count > 1:
        small[TARGETS_NAME] = problem.read_targets()
    elif _has_targets(problem):
        stored[TARGETS_NAME] = problem.arrays[TARGETS]
    if problem.has_events:
        problem.arrays[EVENTS].read_and_check()
        stored[EVENTS_NAME] = problem.arrays[EVENTS]
    with zipfile.ZipFile(out, "w") as archive:
        for name, value in small.items():
            with archive.open(f"{name}.npy", "w", force_zip64=name == TARGETS_NAME) as member:
                np.save(member, np.array(value))
        for name, array in stored.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": array.dtype.str, "fortran_order": False, "shape": (array.count,)}
                npy.write_array_header_1_0(member, header)
                for span in spans(array.count, _ELEMENTS_A_PIECE):
                    member.write(array.read(span).view(np.uint8).data)
                    job.progress.show(span.stop / array.count, name)


def _write_targets(job: Job, out: IO[bytes]) -> None:
    labels = job.problem.manifest and job.problem.manifest.labels
    for span in spans(job.problem.rows, _ELEMENTS_A_PIECE):
        values = job.problem.arrays[TARGETS].read(span)
        out.write("\n".join([*_numbers(values), ""]).encode())
    if labels:
        job.progress.say("the labels are written as their numbers: `pcdm info` lists them from 0")


def _has_targets(problem: Problem) -> bool:
    return not (problem.manifest and problem.manifest.lacks_targets)


_WRITERS = {
    ".svm": _write_libsvm,
    ".libsvm": _write_libsvm,
    ".txt": _write_libsvm,
    ".mtx": _write_matrix_market,
    ".npz": _write_npz,
}


def export_problem(
    problem: Problem | Place,
    path: Path,
    target: Place | None,
    force: bool,
    memory: int | str | None,
    threads: int | str | None,
    quiet: bool,
) -> None:
    source = opened(problem)
    suffix = path.suffix.lower()
    kind = Path(path.stem).suffix.lower() if suffix in _COMPRESSORS else suffix
    if kind not in _WRITERS or (kind == ".npz" and suffix != kind):
        raise InputError(
            f"{path} must end in {', '.join(_WRITERS)}; text may add {', '.join(_COMPRESSORS)}"
        )
    wants_vector = target is not None or _WRITERS[kind] is _write_libsvm
    if wants_vector and (source.target_count > 1 or source.has_events):
        what = "events" if source.has_events else "several targets"
        raise InputError(f"this problem has {what}, which only .npz can hold, without --target")
    outputs = [(path, _WRITERS[kind])]
    if target is not None:
        source.require_targets()
        outputs.append((Path(target), _write_targets))
    require_free([own for own, _ in outputs], force)
    source.arrays[TARGETS].read_and_check()
    spare = memory_budget(memory) - PROCESS_BYTES
    with (
        Progress("export", quiet=quiet) as progress,
        ThreadPool(thread_count(threads)) as thread_pool,
    ):
        for own, write in outputs:
            with contextlib.ExitStack() as stack:
                stack.enter_context(make_folder(own.parent))
                aside = stack.enter_context(written_aside(own))
                out = stack.enter_context(_COMPRESSORS.get(own.suffix.lower(), open)(aside, "wb"))
                write(Job(source, thread_pool, own.parent, spare, progress), out)
        if kind == ".mtx" and target is None and _has_targets(source):
            progress.say("Matrix Market has no place for the targets: --target FILE writes them")


def require_free(paths: list[Path], force: bool) -> None:
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("--target must name another file than the matrix's")
    for path in paths:
        if path.exists() and not (force and path.is_file()):
            raise InputError(f"{path} exists: give another name, or --force to replace a file")
