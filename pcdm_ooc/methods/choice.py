"""Which method runs, and how it may use memory."""

import dataclasses

from pcdm_ooc.machine.resources import thread_count, usable_memory
from pcdm_ooc.machine.team import Team
from pcdm_ooc.methods.asynchronous import Asynchronous
from pcdm_ooc.methods.base import Method
from pcdm_ooc.progress import Progress
from pcdm_ooc.storage.blocks import BlockReader
from pcdm_ooc.storage.problem import Problem

METHODS: dict[str, type[Method]] = {method.name: method for method in (Asynchronous,)}


@dataclasses.dataclass(frozen=True)
class Plan:
    method: type[Method]
    reason: str
    sampling: str | None
    threads: int
    budget: int
    spare_bytes: int

    def announce(self, progress: Progress) -> None:
        progress.say(f"method {self.method.name}, --threads {self.threads}: {self.reason}")

    def reader(self, problem: Problem, team: Team) -> BlockReader:
        return BlockReader(problem, team)


def choose(
    problem: Problem, method: str, sampling: str | None, threads: int | None, memory: int | None
) -> Plan:
    budget = memory or usable_memory()
    sampling = sampling or "independent"
    return Plan(Asynchronous, "as asked", sampling, thread_count(threads), budget, budget)


def memory_needs(problem: Problem) -> dict[str, int]:
    return {"async": problem.nbytes + 8 * (problem.rows + problem.cols)}
