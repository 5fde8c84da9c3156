"""Where a run's work is done: in this process, or across MPI ranks."""

import dataclasses
from typing import Any

import numpy as np

from pcdm_ooc.errors import InputError, ResourceError
from pcdm_ooc.machine.binding import binding_warnings
from pcdm_ooc.machine.ranks import Leader
from pcdm_ooc.machine.threads import ThreadPool
from pcdm_ooc.options.declared import Options
from pcdm_ooc.solvers.base import Method, Setup, Start
from pcdm_ooc.solvers.choice import Plan, choose
from pcdm_ooc.solvers.distributed.dense import DistributedStream
from pcdm_ooc.solvers.distributed.ranks import Ranks
from pcdm_ooc.solvers.distributed.share import plan_for
from pcdm_ooc.solvers.distributed.sparse import DistributedWorkingSet
from pcdm_ooc.solvers.needs import Sizes
from pcdm_ooc.solvers.slabs.method import Slabs
from pcdm_ooc.solvers.slabs.ranks import SlabsOnRanks
from pcdm_ooc.solvers.slabs.reading import Reading, SlabsOnDisk, Source
from pcdm_ooc.solvers.stream import Stream
from pcdm_ooc.solvers.working_set.method import WorkingSet, largest_lam
from pcdm_ooc.solvers.workspace import Workspace
from pcdm_ooc.solving.formulations.copies import Resources
from pcdm_ooc.storage.blocks import BlockReader
from pcdm_ooc.storage.problem import Problem

_BLOCKS_A_THREAD, _LARGEST_DENSE_BLOCK = 4, 1 << 23  # dense ones are even, and quickly read
_BYTES_A_CELL = 32  # of a dense block: a method may copy it, and needs other memory too
_PACKED_CELLS = 4  # count as one, with all their buffers


class Local:
    """A run in one process."""

    shares_passes = True
    """Whether a method may solve several fits of a series together."""

    def __init__(self, sizes: Sizes, options: Options) -> None:
        self.plan = choose(
            sizes, options.method_asked, options.is_sparse, options.threads, options.memory
        )
        self.passes_are_cheap = self.plan.mapped

    def name_of(self, plan: Plan) -> str:
        return plan.method.name

    def open(
        self, problem: Problem, thread_pool: ThreadPool, cuts: np.ndarray | None
    ) -> BlockReader:
        plan, entries = self.plan, self.plan.block_entries
        if not problem.no_columns.is_scattered():
            packing = _PACKED_CELLS if problem.layout.is_packed else 1
            cells = problem.entries // (_BLOCKS_A_THREAD * plan.threads)
            cells = min(cells, _LARGEST_DENSE_BLOCK * packing)
            fewest = problem.columns.fewest_cols(plan.threads)
            wide = (problem.rows + 1) * fewest * -(-cells // (problem.rows * fewest))
            fitting = packing * plan.spare_bytes // (_BYTES_A_CELL * plan.threads)
            entries = max(entries, min(wide, fitting))
        return BlockReader(problem, thread_pool, mapped=plan.mapped, entries=entries, cuts=cuts)

    def make(self, plan: Plan, workspace: Workspace, setup: Setup, start: Start) -> Method:
        return plan.method(workspace, setup, start)

    def open_slabs(self, reading: Reading, resources: Resources) -> Source:
        return SlabsOnDisk(reading, resources.thread_pool, resources.heartbeat, resources.run)

    def largest_lam(self, workspace: Workspace, setup: Setup) -> float:
        return largest_lam(workspace, setup)

    def report(self) -> dict[str, Any]:
        return {}


def _require_folder(problem: Problem) -> None:
    if problem.path is None:
        raise InputError("--distributed needs a problem in a folder that every rank can read")


class Distributed(Local):
    """A run across MPI ranks."""

    shares_passes = False

    def __init__(self, sizes: Sizes, options: Options, leader: Leader) -> None:
        asked = options.method_asked
        if asked == "auto":
            alone = sizes.by_slabs and plan_for(
                leader, sizes, asked, options.threads, options.memory
            )
            asked = (WorkingSet if options.is_sparse else Stream).name
            asked = Slabs.name if alone and alone.is_by_slabs else asked
        elif asked not in (WorkingSet.name, Stream.name, Slabs.name):
            raise InputError(
                f"--distributed takes --method auto, working-set, slabs or stream, not {asked}, "
                "which runs as one process"
            )
        self._leader, self._planning = leader, (sizes, asked, options.threads, options.memory)
        self._ranks: Ranks | None = None
        self._slabs: SlabsOnRanks | None = None
        self._threads = options.threads
        plan = plan_for(leader, *self._planning)
        reason = f"{asked} on {leader.size} rank{'s' * (leader.size > 1)}"
        warnings = plan.warnings + binding_warnings(leader, options.threads)
        # The leader maps at most its own share, which has a plan of its own.
        self.plan = dataclasses.replace(
            plan, mapped=False, reason=reason, fallback=None, warnings=warnings
        )
        if plan.fallback:
            then = dataclasses.replace(self.plan, method=Stream, reason=plan.fallback.reason)
            self.plan = dataclasses.replace(self.plan, fallback=then)
        self.passes_are_cheap = plan.mapped

    def name_of(self, plan: Plan) -> str:
        return DistributedStream.name

    def open(
        self, problem: Problem, thread_pool: ThreadPool, cuts: np.ndarray | None
    ) -> BlockReader:
        _require_folder(problem)
        reader = super().open(problem, thread_pool, cuts)
        self._ranks = Ranks(self._leader, reader, cuts, *self._planning)
        return reader

    def open_slabs(self, reading: Reading, resources: Resources) -> Source:
        _require_folder(reading.problem)
        self._slabs = SlabsOnRanks(self._leader, reading, self._threads, resources.heartbeat)
        return self._slabs

    def make(self, plan: Plan, workspace: Workspace, setup: Setup, start: Start) -> Method:
        assert self._ranks
        if plan.method.needs_lipschitz and not workspace.loss.has_lipschitz:
            raise ResourceError(
                f"{plan.reason} on rank 0, and --distributed has no other method for this loss: "
                "resume with more --memory, or as one process"
            )
        method = DistributedWorkingSet if plan.method is WorkingSet else DistributedStream
        return method(self._ranks, workspace, setup, start)

    def largest_lam(self, workspace: Workspace, setup: Setup) -> float:
        unit = setup.sparse_penalty
        assert self._ranks
        if not unit.has_gap:
            return super().largest_lam(workspace, setup)
        self._ranks.set_up_fit(workspace)
        return self._ranks.largest_dual_norm(unit) / unit.threshold

    def report(self) -> dict[str, Any]:
        ranks = self._ranks or self._slabs
        return {"ranks": ranks.report()} if ranks else {}
