"""A user's file, made into a problem folder."""

import contextlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.incoming import Incoming, requesting
from pcdm_ooc.formats.layout import Layout
from pcdm_ooc.formats.reading import Request
from pcdm_ooc.formats.targets import Targets
from pcdm_ooc.formats.text import shown
from pcdm_ooc.machine.files import Place
from pcdm_ooc.machine.resources import PROCESS_BYTES, memory_budget, thread_count
from pcdm_ooc.machine.threads import ThreadPool
from pcdm_ooc.progress import Progress
from pcdm_ooc.storage.labels import as_events
from pcdm_ooc.storage.manifest import EVENTS, MORE_TARGETS, TARGETS
from pcdm_ooc.storage.problem import Problem, opened
from pcdm_ooc.storage.rearranging import write_zero_targets
from pcdm_ooc.storage.sorter import sorting
from pcdm_ooc.storage.writer import ArrayWriter, ProblemWriter, new_problem

_BYTES_A_THREAD = 64 << 20
_READING_SHARE = 0.7  # of the progress bar


def import_file(
    file: Place,
    path: Place,
    *,
    target: Place | None = None,
    event: Place | None = None,
    key: str | None = None,
    transpose: bool = False,
    like: Problem | Place | None = None,
    decimal: str | None = None,
    memory: int | str | None = None,
    threads: int | str | None = None,
    quiet: bool = False,
) -> Problem:
    """Convert a data file into a problem folder, and open it.

    The format is told from the content: LIBSVM, Matrix Market, CSV or TSV, NumPy, SciPy, MATLAB,
    AnnData, 10x or other HDF5. The file may be compressed, and may be larger than memory.

    Parameters
    ----------
    file : path
        The file to read, or "-" for standard input.
    path : path
        A new folder for the problem.
    target : str or path, optional
        Where the targets are: a column or an array of the file, or another file that holds a
        vector. A LIBSVM file has its own. Several targets are names with commas between them, or
        an array with a column for each.
    event : str or path, optional
        For survival data, whose targets are times: where the events are, given as `target` is.
        1 marks an event, and 0 a censored row.
    key : str, optional
        Which matrix to read, where the file has several.
    transpose : bool, default=False
        Whether the file has a column, rather than a row, for each example. Not for LIBSVM.
    like : Problem or path, optional
        A problem whose columns, index base and labels this one should have: for test data, the
        training data.
    decimal : {"point", "comma"}, optional
        The decimal mark of a table, needed only where a cell such as 1,500 is ambiguous.
    memory : int or str, optional
        A memory budget, in bytes or as text such as "8G". The default is what this job may use.
    threads : int, optional
        How many threads to run. The default is one for each usable core.
    quiet : bool, default=False
        Show no progress.

    Returns
    -------
    Problem
        The stored problem.

    Examples
    --------
    >>> from pathlib import Path
    >>> from pcdm_ooc import import_file
    >>> _ = Path("houses.csv").write_text("rooms,garden,price\\n3,1,250\\n2,0,140\\n")
    >>> problem = import_file("houses.csv", "houses", target="price", quiet=True)
    >>> problem.rows, problem.cols, problem.nnz
    (2, 2, 3)
    """
    source, spare = Path(file), memory_budget(memory) - PROCESS_BYTES
    workers = max(min(thread_count(threads), spare // (2 * _BYTES_A_THREAD)), 1)
    layout = None if like is None else Layout.of(opened(like))
    with contextlib.ExitStack() as stack:
        progress = stack.enter_context(Progress("import", quiet=quiet))
        writer = stack.enter_context(new_problem(Path(path)))
        thread_pool = stack.enter_context(ThreadPool(workers))
        sorter = stack.enter_context(
            sorting(writer, thread_pool, spare - workers * _BYTES_A_THREAD)
        )
        flags: Any = {"target": target, "event": event, "key": key, "decimal": decimal}
        request = stack.enter_context(
            requesting(source, thread_pool, writer.scratch, progress, **flags)
        )
        incoming = Incoming(request, transpose, layout)
        for cells in incoming.cells():
            sorter.add(cells)
            progress.show(_READING_SHARE * incoming.fraction_read)
        matrix, has_targets = incoming.matrix, incoming.has_targets
        rows, columns = incoming.settled(sorter.columns_seen() if matrix.cols is None else range(0))
        labels = _write_targets(request.targets, writer, layout) if has_targets else None
        _write_companions(request, writer, labels)
        sizes = sorter.write(
            rows, columns, lambda done: progress.show(_READING_SHARE + (1 - _READING_SHARE) * done)
        )
        if not has_targets:
            write_zero_targets(writer, rows)
        if sorter.dropped:
            request.note(f"{sorter.dropped:,} nonzeros are left out: --like lacks their columns")
        origin: dict[str, Any] = {"kind": "imported", "format": matrix.format, "file": source.name}
        origin |= {"index_base": columns.start} if matrix.cols is None else {}
        origin |= {"target": request.found_target} if request.found_target else {}
        origin |= {"event": request.found_event} if request.found_event else {}
        sizes |= {"target_count": incoming.target_count} if incoming.target_count > 1 else {}
        origin |= {"reading": incoming.report()}
        lacks_targets = not has_targets or None
        writer.finish(
            incoming.names, **sizes, origin=origin, labels=labels, lacks_targets=lacks_targets
        )
    return Problem.open(path)


def _write_targets(
    targets: Targets, writer: ProblemWriter, like: Layout | None
) -> list[str] | None:
    known = like.labels if like else None
    labels, pieces = targets.settled(known)
    if labels and known and len(labels) > len(known):
        raise InputError(f"the label {shown(labels[-1])} is not in the problem of --like")
    _write(writer.array(TARGETS, targets.count, np.float64), pieces)
    return labels


def _write_companions(request: Request, writer: ProblemWriter, labels: list[str] | None) -> None:
    more, events = request.more_targets, request.events
    if labels and (more.count or events.count):
        what = "each of several targets" if more.count else "the time of an event"
        raise InputError(f"{what} must be a number, not a word such as {shown(labels[0])}")
    if more.count:
        _write(writer.array(MORE_TARGETS, more.count, np.float64), more.numbers("a target"))
    if events.count:
        _write(writer.array(EVENTS, events.count, np.int8), events.numbers("an event"), as_events)


def _write(
    out: ArrayWriter,
    pieces: Iterable[np.ndarray],
    checked: Callable[[np.ndarray, int], np.ndarray] = lambda values, _: values,
) -> None:
    written = 0
    for values in pieces:
        out.write(written, checked(values, written))
        written += len(values)
