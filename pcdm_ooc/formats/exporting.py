"""A problem folder, written as LIBSVM text, Matrix Market or SciPy's .npz. Every value is exact."""

import bz2
import contextlib
import functools
import gzip
import itertools
import lzma
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

import numpy as np
from numpy.lib import format as npy

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.numpy_files import (
    ENTRY_NAME,
    EVENTS_NAME,
    OFFSET_NAME,
    STRATA_NAME,
    TARGETS_NAME,
    WEIGHTS_NAME,
)
from pcdm_ooc.machine.files import Place, make_folder, written_aside
from pcdm_ooc.machine.resources import PROCESS_BYTES, memory_budget, thread_count
from pcdm_ooc.machine.threads import ThreadPool, no_heartbeat, spans
from pcdm_ooc.matrices.entries import nonzeros_by_column
from pcdm_ooc.matrices.sparse import Sparse
from pcdm_ooc.progress import Progress
from pcdm_ooc.quantities import flag
from pcdm_ooc.storage.array_file import StoredArray
from pcdm_ooc.storage.blocks import Block, BlockReader
from pcdm_ooc.storage.manifest import TARGETS
from pcdm_ooc.storage.problem import Problem, opened
from pcdm_ooc.storage.rearranging import (
    as_sparse,
    write_sparse,
    write_transposed,
)
from pcdm_ooc.storage.rows import Rows
from pcdm_ooc.storage.writer import ProblemWriter, new_problem

_ELEMENTS_A_PIECE = 1 << 17
_COMPRESSORS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}


class ExportJob(NamedTuple):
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
        if not self.problem.path or self.problem.stored.description == Sparse.name:
            return contextlib.nullcontext(as_sparse(self.problem))
        return self.copy(lambda reader, writer: write_sparse(reader, writer, no_heartbeat))


def _numbers(values: np.ndarray) -> list[str]:
    """The shortest text that reads back as the same float64."""
    return [repr(value).removesuffix(".0") for value in values.tolist()]


def _write_libsvm(job: ExportJob, out: IO[bytes]) -> None:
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
    if not problem.has_zeros:
        return not problem.column_lengths(last).any()
    reader = BlockReader(problem, thread_pool, mapped=False, share=last)
    [[has_nonzeros]] = reader.sweep(lambda block: block.columns.entry_values().any())
    return not has_nonzeros


def _write_matrix_market(job: ExportJob, out: IO[bytes]) -> None:
    def text_of(block: Block) -> bytes:
        lines: list[str] = []
        for columns, rows, values in nonzeros_by_column(block.columns, job.problem.has_zeros):
            places = rows + np.int64(1), columns + block.first + 1
            lines += map("{} {} {}\n".format, *(axis.tolist() for axis in places), _numbers(values))
        return "".join(lines).encode()

    sizes = f"{job.problem.rows} {job.problem.cols} {job.problem.nnz}"
    out.write(f"%%MatrixMarket matrix coordinate real general\n{sizes}\n".encode())
    out.writelines(job.blocks(job.problem, text_of))


def _write_npz(job: ExportJob, out: IO[bytes]) -> None:
    with job.sparse() as plain:
        BlockReader(plain, job.thread_pool, mapped=False).require_checked(no_heartbeat)
        _write_arrays(job, {Path(n).stem: plain.arrays[n] for n in plain.stored.names}, out)


def _write_arrays(job: ExportJob, stored: dict[str, StoredArray], out: IO[bytes]) -> None:
    problem, rows = job.problem, Rows.of(job.problem)
    small = {"format": b"csc", "shape": (problem.rows, problem.cols), "_is_array": True}
    facts = {TARGETS_NAME: rows.targets, EVENTS_NAME: rows.events}
    facts |= {WEIGHTS_NAME: rows.weights, OFFSET_NAME: rows.offset}
    facts |= {STRATA_NAME: rows.strata, ENTRY_NAME: rows.entries}
    stored |= {name: array for name, array in facts.items() if array}
    if rows.more_targets:
        small[TARGETS_NAME] = rows.read().targets
        del stored[TARGETS_NAME]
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


def _write_vector(array: StoredArray, job: ExportJob, out: IO[bytes]) -> None:
    for span in spans(array.count, _ELEMENTS_A_PIECE):
        out.write("\n".join([*_numbers(array.read(span)), ""]).encode())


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
    vectors: Mapping[str, Place | None],
    force: bool,
    memory: int | str | None,
    threads: int | str | None,
    quiet: bool,
) -> None:
    """Write a problem. `vectors` names a file, or None, for its target, weights and offset."""
    source, target = opened(problem), vectors["target"]
    rows = Rows.of(source)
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
    outputs: list[tuple[Path, Callable[[ExportJob, IO[bytes]], None]]] = [(path, _WRITERS[kind])]
    if target is not None:
        source.require_targets()
    held = {"target": rows.targets, "sample_weights": rows.weights, "offset": rows.offset}
    for name, array in held.items():
        if (place := vectors[name]) is not None and array:
            outputs.append((Path(place), functools.partial(_write_vector, array)))
        elif place is not None:
            raise InputError(f"this problem has nothing for {flag(name)} to write")
        elif array and name != "target" and kind != ".npz":
            raise InputError(
                f"this problem has {flag(name)}, which {kind} has no place for: write them with "
                f"{flag(name)} FILE, or export it as .npz"
            )
    require_free([output for output, _ in outputs], force)
    rows.checked()
    spare = memory_budget(memory) - PROCESS_BYTES
    with (
        Progress("export", quiet=quiet) as progress,
        ThreadPool(thread_count(threads)) as thread_pool,
    ):
        for output, write in outputs:
            with contextlib.ExitStack() as stack:
                stack.enter_context(make_folder(output.parent))
                aside = stack.enter_context(written_aside(output))
                out = stack.enter_context(
                    _COMPRESSORS.get(output.suffix.lower(), open)(aside, "wb")
                )
                write(ExportJob(source, thread_pool, output.parent, spare, progress), out)
        if kind == ".mtx" and target is None and rows.targets:
            progress.say("Matrix Market has no place for the targets: --target FILE writes them")
        if rows.labels:
            progress.say("the labels are written as their numbers: `pcdm info` lists them from 0")


def require_free(paths: list[Path], force: bool) -> None:
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("--target, --sample-weights and --offset must each name another file")
    for path in paths:
        if path.exists() and not (force and path.is_file()):
            raise InputError(f"{path} exists: give another name, or --force to replace a file")
