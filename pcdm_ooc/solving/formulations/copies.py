"""Copies of a problem that suit the methods better. Those on disk are kept for later runs."""

import contextlib
import hashlib
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pcdm_ooc.formats.groups import Grouping
from pcdm_ooc.machine.threads import Heartbeat, ThreadPool
from pcdm_ooc.solvers.choice import Plan
from pcdm_ooc.storage import rearranging
from pcdm_ooc.storage.blocks import BlockReader
from pcdm_ooc.storage.derived import Write, derived, find_derived
from pcdm_ooc.storage.manifest import DATA
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.shifts import column_shifts
from pcdm_ooc.storage.writer import ProblemWriter

_SHIFTED = "shifted"


class Resources(NamedTuple):
    """What a formulation may use to make its problem."""

    thread_pool: ThreadPool
    plan: Plan
    run: Path | None
    heartbeat: Heartbeat
    say: Callable[[str], None]
    readers: list[Any]
    """Where to list each reader that it opens, so that the run counts its bytes."""


def source_reader(source: Problem, resources: Resources) -> tuple[BlockReader, int]:
    """Return a reader for rearranging, and the memory that it may fill: the whole budget."""
    plan = resources.plan
    spare = plan.spare_bytes + plan.mapped * source.nbytes
    reader = BlockReader(
        source, resources.thread_pool, mapped=4 * source.nbytes <= spare, entries=plan.block_entries
    )
    reader.keeps_buffers = False  # the method will need that memory
    resources.readers.append(reader)
    return reader, spare


def stored_copy(
    source: Problem, name: str, doing: str, write: Write, resources: Resources
) -> contextlib.AbstractContextManager[Problem]:
    return derived(source, name, resources.run, write, resources.heartbeat, resources.say, doing)


@contextlib.contextmanager
def regrouped(
    source: Problem, grouping: Grouping | None, resources: Resources
) -> Iterator[Problem]:
    order = grouping.order if grouping else None
    if order is None or source.path is None:
        yield source if order is None else rearranging.reordered_in_memory(source, order)
        return

    def write(writer: ProblemWriter) -> dict[str, Any]:
        reader, spare = source_reader(source, resources)
        return rearranging.write_reordered(reader, order, writer, spare, resources.heartbeat)

    name = f"grouped-{hashlib.sha256(order.data).hexdigest()[:16]}"
    with stored_copy(source, name, "bringing each group together in", write, resources) as problem:
        yield problem


@contextlib.contextmanager
def without_large_means(
    source: Problem, resources: Resources
) -> Iterator[tuple[Problem, np.ndarray | None]]:
    """Yield the problem and its shifts, if the method needs a copy and there is room for one."""
    shifts, narrowest = column_shifts(source_reader(source, resources)[0], resources.heartbeat)

    def write(writer: ProblemWriter) -> dict[str, Any]:
        return rearranging.write_sparse(
            source_reader(source, resources)[0], writer, resources.heartbeat, shifts
        )

    if narrowest >= resources.plan.method.narrowest_column or not _has_room(source, resources):
        yield source, None
    elif source.path is None:
        yield rearranging.shifted_in_memory(source, shifts), shifts
    else:
        doing = "taking large means off the columns in"
        with stored_copy(source, _SHIFTED, doing, write, resources) as problem:
            yield problem, shifts


def _has_room(source: Problem, resources: Resources) -> bool:
    if source.path is None:
        return 2 * source.entries * source.arrays[DATA].dtype.itemsize <= resources.plan.spare_bytes
    has_disk = shutil.disk_usage(source.path).free > 2 * source.sparse_bytes
    return has_disk or find_derived(source, _SHIFTED, resources.run) is not None
