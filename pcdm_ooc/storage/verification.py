"""Read and check a whole problem folder: its checksums, structure, and any stored optimum."""

import os
import threading
from typing import Any

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.machine.resources import thread_count
from pcdm_ooc.machine.threads import ThreadPool, spans
from pcdm_ooc.matrices import Matrix
from pcdm_ooc.matrices.entries import small_spans
from pcdm_ooc.matrices.row_counts import RowCounts
from pcdm_ooc.progress import Progress
from pcdm_ooc.storage.blocks import Block, BlockReader
from pcdm_ooc.storage.manifest import (
    COMPANIONS,
    ENCODING,
    MANIFEST,
    NAMES,
    ROW_NOTES,
    TARGETS,
    damaged,
)
from pcdm_ooc.storage.optimality import OptimalityCheck
from pcdm_ooc.storage.optimum import known_optimum
from pcdm_ooc.storage.problem import Problem

_ROWS_A_PIECE = 1 << 20


def verify(
    path: str | os.PathLike[str], *, threads: int | str | None = None, quiet: bool = False
) -> dict[str, Any]:
    """Read all of a problem folder, and check its checksums, structure and any stored optimum.

    Parameters
    ----------
    path : path
        The problem's folder.
    threads : int, optional
        How many threads to run. The default is one for each usable core.
    quiet : bool, default=False
        Show no progress.

    Returns
    -------
    dict
        What `pcdm verify` prints: a "status" of "ok", the "path", and what was "checked".

    Raises
    ------
    InputError
        At the first fault. The message names the file.

    Examples
    --------
    >>> import pcdm_generator, pcdm_ooc
    >>> _ = pcdm_generator.generate("problem", 1000, quiet=True)
    >>> pcdm_ooc.verify("problem", quiet=True)["checked"]
    ['checksums', 'structure', 'optimum']
    """
    problem = Problem.open(path)
    assert problem.path is not None and problem.manifest is not None
    for name in NAMES, ENCODING:
        problem.note(name)
    optimum, row_counts = known_optimum(problem), RowCounts(problem.rows)
    with (
        Progress("verify", quiet=quiet) as progress,
        ThreadPool(thread_count(threads)) as thread_pool,
    ):
        reader = BlockReader(problem, thread_pool, mapped=False, splits=not optimum)
        optimality = optimum and OptimalityCheck(problem, optimum)
        faults: list[InputError] = []
        lengths, lock = np.zeros(problem.rows * problem.layout.is_packed, int), threading.Lock()

        def count_packed(columns: Matrix) -> None:
            for span in small_spans(columns):
                in_span = np.count_nonzero(columns.part(span).to_scipy(problem.rows), axis=1)
                with lock:
                    np.add(lengths, in_span, out=lengths)

        def visit(block: Block) -> None:
            if problem.layout.is_packed:
                count_packed(block.columns)
            elif problem.has_zeros:
                row_counts.add(block.columns.row_numbers()[block.columns.entry_values() != 0])
            else:
                row_counts.add(block.columns.row_numbers())
            try:
                if optimality and not faults:
                    optimality.visit(block)
            except InputError as fault:
                faults.append(fault)  # a checksum may yet name the file at fault

        for _ in reader.sweep(visit):
            progress.show(reader.bytes_read / problem.nbytes)
    for targets in filter(None, map(problem.arrays.get, (TARGETS, *COMPANIONS, *ROW_NOTES))):
        targets.read_and_check()
        pieces = map(targets.read, spans(targets.count, _ROWS_A_PIECE))
        if not all(np.isfinite(piece).all() for piece in pieces):
            raise damaged(targets.path, "it holds NaN or infinity")
    if faults:
        raise faults[0]
    if (omega := int(lengths.max(initial=row_counts.longest()))) != problem.omega:
        raise damaged(problem.path / MANIFEST, f"omega is really {omega}")
    if optimality:
        optimality.finish(thread_count(threads))
    checks = ["checksums", "structure", *(["optimum"] if optimality else [])]
    return {"status": "ok", "path": str(problem.path), "checked": checks}
