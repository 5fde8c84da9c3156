"""A user's file, made into a problem folder."""

import functools
import itertools
import os
from pathlib import Path

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.libsvm import parse_rows
from pcdm_ooc.formats.text import read_lines
from pcdm_ooc.machine.resources import PROCESS_BYTES, memory_budget, thread_count
from pcdm_ooc.machine.team import Team
from pcdm_ooc.progress import Progress
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.transpose import BYTES_AN_ENTRY, transposing
from pcdm_ooc.storage.writer import new_problem

_FEWEST_ENTRIES, _MOST_ENTRIES = 1 << 16, 1 << 23
_BYTES_A_THREAD = 64 << 20
_READING_SHARE = 0.7  # of the progress bar


def import_file(
    file: str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    memory: int | str | None = None,
    threads: int | str | None = None,
    quiet: bool = False,
) -> Problem:
    """Convert LIBSVM text, plain or compressed, into a new problem folder, and open it."""
    source, spare = Path(file), memory_budget(memory) - PROCESS_BYTES
    workers = max(min(thread_count(threads), spare // (2 * _BYTES_A_THREAD)), 1)
    entries = min(max(spare // (2 * BYTES_AN_ENTRY), _FEWEST_ENTRIES), _MOST_ENTRIES)
    with (
        Progress("import", quiet=quiet) as progress,
        new_problem(Path(path)) as writer,
        Team(workers) as team,
        transposing(writer, entries) as transposer,
    ):
        text = read_lines(source)
        while batch := list(itertools.islice(text, workers)):
            for rows in team.map(functools.partial(parse_rows, source), batch):
                transposer.add(rows)
            progress.show(_READING_SHARE * batch[-1].fraction_read)
        if transposer.largest_index < 0:
            raise InputError(f"{source} is empty: no line from line 1 on has an index:value pair")
        base = min(transposer.least_index, 1)
        sizes = transposer.write(
            base, lambda done: progress.show(_READING_SHARE + (1 - _READING_SHARE) * done)
        )
        origin = {"kind": "imported", "format": "libsvm", "file": source.name, "index_base": base}
        writer.finish(**sizes, origin=origin)
    return Problem.open(path)
