"""Which method runs, and how it divides the memory budget."""

import dataclasses
from typing import Self

from pcdm_ooc.errors import InputError, ResourceError
from pcdm_ooc.machine.resources import PROCESS_BYTES, memory_budget, thread_count, usable_memory
from pcdm_ooc.machine.team import Team
from pcdm_ooc.methods.asynchronous import DEFAULT_SAMPLING, Asynchronous
from pcdm_ooc.methods.base import Method
from pcdm_ooc.methods.stream import Stream
from pcdm_ooc.methods.working_set.method import WorkingSet
from pcdm_ooc.quantities import format_size
from pcdm_ooc.storage.blocks import BlockReader, usual_block_entries
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.read_ahead import READS_IN_FLIGHT

METHODS: dict[str, type[Method]] = {m.name: m for m in (Asynchronous, WorkingSet, Stream)}

_LEAST_SPARE = 32 << 20
_TINY_BUDGET = PROCESS_BYTES + 2 * _LEAST_SPARE
_MAPPED_SHARE = 0.75  # of the spare memory; the method needs the rest
_BUFFER_SHARE = 0.25
_FEWEST_BLOCK_ENTRIES = 1 << 13
_BYTES_A_BLOCK_ENTRY = 48  # at the most, for a thread's own arrays and the block that it reads


@dataclasses.dataclass(frozen=True)
class Plan:
    method: type[Method]
    reason: str
    sampling: str | None
    threads: int
    budget: int
    mapped: bool
    block_entries: int
    spare_bytes: int
    """What the method may fill: the budget less the process, the residual and the matrix."""
    warnings: list[str]

    def reader(self, problem: Problem, team: Team) -> BlockReader:
        return BlockReader(problem, team, mapped=self.mapped, entries=self.block_entries)

    def streaming(self) -> Self:
        reason = f"the working set outgrew the memory budget of {format_size(self.budget)}"
        return dataclasses.replace(self, method=Stream, reason=reason)


def _row_bytes(problem: Problem) -> int:
    """The residual, and a bit for each row."""
    return 8 * problem.rows + problem.rows // 8


def _matrix_bytes(problem: Problem) -> int:
    """What mapping it would add. A caller's arrays are in memory already."""
    return problem.nbytes - 8 * problem.rows if problem.path else 0


def memory_needs(problem: Problem) -> dict[str, int]:
    """The least budget for each method. The last two use more where they get it."""
    least = PROCESS_BYTES + _row_bytes(problem) + _LEAST_SPARE
    whole = least + _matrix_bytes(problem) + 8 * problem.cols
    return {Asynchronous.name: whole, WorkingSet.name: least, Stream.name: least}


def _spare_bytes(problem: Problem, memory: int | None, budget: int, warnings: list[str]) -> int:
    rows, least = _row_bytes(problem), memory_needs(problem)[Stream.name]
    needs = (
        f"the residual of {problem.rows:,} rows takes {format_size(rows)}, and the solver at "
        f"least {format_size(least)} in all"
    )
    if rows + _LEAST_SPARE > usable_memory():
        raise ResourceError(
            f"too little memory: {needs}, but {format_size(usable_memory())} is free"
        )
    if memory is None or budget >= least:
        return max(budget - PROCESS_BYTES - rows, _LEAST_SPARE)
    if budget > _TINY_BUDGET or rows >= budget:
        raise InputError(f"--memory {format_size(budget)} is too small: {needs}")
    warnings.append(
        f"--memory {format_size(budget)} is held for the data only: Python and its libraries "
        f"take up to {format_size(PROCESS_BYTES)} more"
    )
    return min(budget - rows, _LEAST_SPARE)


def _method_for(asked: str, sampling: str | None, mapped: bool) -> tuple[type[Method], str]:
    if asked != "auto":
        return METHODS[asked], "as asked"
    if sampling is not None:
        return Asynchronous, "--sampling was given"
    place = "fits in memory" if mapped else "is larger than the memory budget, so is read in blocks"
    return WorkingSet, f"the L1 penalty makes x sparse, so few passes do; the matrix {place}"


def choose(
    problem: Problem, asked: str, sampling: str | None, threads: int | None, memory: int | None
) -> Plan:
    budget, workers, warnings = memory_budget(memory), thread_count(threads), list[str]()
    spare, matrix = _spare_bytes(problem, memory, budget, warnings), _matrix_bytes(problem)
    mapped = matrix <= _MAPPED_SHARE * spare
    method, reason = _method_for(asked, sampling, mapped)
    if method is Asynchronous:
        mapped, sampling = True, sampling or DEFAULT_SAMPLING
        warnings += _async_warnings(problem, budget, spare)
    holders = workers + READS_IN_FLIGHT
    fitting = int(_BUFFER_SHARE * spare) // (holders * _BYTES_A_BLOCK_ENTRY)
    entries = usual_block_entries(problem, workers)
    if method is not Asynchronous:
        entries = min(entries, max(fitting, _FEWEST_BLOCK_ENTRIES))
    blocks = min(holders * entries * _BYTES_A_BLOCK_ENTRY, int(_BUFFER_SHARE * spare))
    spare = max(spare - matrix * mapped - blocks, 0)
    return Plan(method, reason, sampling, workers, budget, mapped, entries, spare, warnings)


def _async_warnings(problem: Problem, budget: int, spare: int) -> list[str]:
    if _matrix_bytes(problem) + 8 * problem.cols <= spare:
        return []
    needed = format_size(memory_needs(problem)[Asynchronous.name])
    if _row_bytes(problem) + 8 * problem.cols > usable_memory():
        raise ResourceError(
            f"too little memory: --method async needs {needed}. Use --method working-set or stream"
        )
    return [
        f"--method async needs {needed} and will not keep to the budget of {format_size(budget)}; "
        "from disk it is hundreds of times slower. Use --method working-set or stream"
    ]
