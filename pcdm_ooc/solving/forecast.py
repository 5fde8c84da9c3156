"""What a job is likely to cost, from its sizes and its plan alone."""

import math
from pathlib import Path
from typing import Any, NamedTuple

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.machine.resources import PROCESS_BYTES
from pcdm_ooc.quantities import format_size
from pcdm_ooc.solvers.blockwise.excerpt import MOST_AT_ONCE
from pcdm_ooc.solvers.blockwise.method import Blockwise
from pcdm_ooc.solvers.choice import Plan, least_budget
from pcdm_ooc.solvers.gram import Gram
from pcdm_ooc.solvers.inner.gram_sampling import MOST_COLS
from pcdm_ooc.solvers.needs import Sizes, memory_needs
from pcdm_ooc.solvers.slabs.hessian import ROWS_A_NONZERO
from pcdm_ooc.solvers.slabs.iterate import BYTES_A_PAIR, NUDGES
from pcdm_ooc.solvers.slabs.memory import SlabMemory
from pcdm_ooc.solvers.slabs.method import MOST_LANES, least_bytes
from pcdm_ooc.solvers.slabs.models import fit_bytes
from pcdm_ooc.solvers.stream import Stream
from pcdm_ooc.solvers.working_set.method import WorkingSet
from pcdm_ooc.solving.by_slabs import BY_ROWS
from pcdm_ooc.solving.formulations.dual import TRANSPOSED
from pcdm_ooc.storage.derived import find_derived
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.rows import Rows

# The fewest and the most passes that fits to 1e-6 have been seen to take.
_BY_SLABS, _BY_GRAM, _BY_WORKING_SET = (3, 14), (2, 15), (2, 12)
_WITH_NUDGES = 10  # the most by slabs, where the sample is small enough to prove a fit
_BY_BLOCKS, _BY_STREAM = (6, 60), (20, 1000)
_WARM_SHARE = 1 / 3  # of the most, for a fit that starts from the lambda before
_WITH_RIDERS = 2  # times the passes, where other fits share those of `blockwise`
_PASSES_WITH_EXCERPTS = 1.5  # for each lambda's proof, beside what the hardest fit takes alone
_PASSES_TO_SET_UP, _PASSES_TO_COPY = 4, 3
_PASSES_BEYOND_SAMPLE = 11  # for each fit that outgrows it, and so waits for the one before
_STRETCHES = 3  # a path that chooses its smallest lambda goes further, perhaps twice
_BYTES_AN_ENTRY = 64  # in all the copies that a method could find a use for
_BYTES_A_NONZERO = 16


class Forecast(NamedTuple):
    """A job's plan and its costs."""

    method: str
    reason: str
    least_memory_bytes: int
    """The least budget under which any method could do the job."""
    memory_bytes: int
    """The most that this plan should take."""
    scratch_bytes: int
    passes: tuple[int, int] | None
    """The likely fewest and most, unless the matrix is in memory."""

    def report(self) -> dict[str, Any]:
        return self._asdict() | {"passes": self.passes and list(self.passes)}

    def __str__(self) -> str:
        passes = "{:,} to {:,} passes, ".format(*self.passes) if self.passes else ""
        return (
            f"expect {passes}up to {format_size(self.memory_bytes, True)} of memory (the least "
            f"--memory is {format_size(self.least_memory_bytes, True)}), and up to "
            f"{format_size(self.scratch_bytes, True)} of scratch disk"
        )


class _Job(NamedTuple):
    lams: int
    fits_a_lam: int
    stretches: int
    """How many lists of lambdas it may go through."""

    @classmethod
    def of(cls, start: Checkpoint) -> "_Job":
        options = start.options
        fits = (start.fold_count + 1) * len(start.labels_to_fit(start.classes))
        may_extend = options.n_lams and (options.has_folds or options.validation)
        return cls(options.lam_count, fits, _STRETCHES if may_extend else 1)


def forecast(
    problem: Problem, start: Checkpoint, sizes: Sizes, plan: Plan, run: Path | None
) -> Forecast:
    """Return the costs of the whole job, from its beginning."""
    job, copies = _Job.of(start), int(start.is_dual and not _has_copy(problem, TRANSPOSED, run))
    need = max(memory_needs(sizes)[plan.method.name], least_budget(sizes))
    ceiling = plan.budget + need * (plan.budget < need)  # a smaller budget bounds only the data
    nonzeros = problem.rows * start.outputs if start.options.is_sparse else sizes.cols
    scratch = _BYTES_A_NONZERO * min(nonzeros, sizes.cols) * job.lams * job.fits_a_lam
    passes: tuple[int, int] | None = None
    if plan.is_by_slabs:
        slabs = SlabMemory.of(problem, start.outputs, plan.threads, plan.spare_bytes)
        copies = int(slabs.tiles.needs_copy and not _has_copy(problem, BY_ROWS, run))
        passes, memory = _by_slabs(job, start, sizes, slabs, plan)
        scratch += problem.rows * bool(start.options.folds)
    else:
        copies += bool(start.grouping and start.grouping.order is not None)
        copies += start.options.has_folds and Rows.of(problem).has_gaps
        passes = None if plan.mapped else _by_columns(job, plan, start.options.is_sparse)
        memory = need + PROCESS_BYTES + _BYTES_AN_ENTRY * (sizes.nnz + sizes.rows * job.fits_a_lam)
        scratch += 8 * sizes.cols * ((plan.fallback or plan).method is Stream)
        if passes and start.options.is_sparse and (plan.fallback or plan).method is Blockwise:
            scratch = 2 * scratch + MOST_AT_ONCE * problem.nbytes  # guesses, and excerpts
    copies *= problem.path is not None
    if passes:
        passes = passes[0] + copies, passes[1] + _PASSES_TO_COPY * copies
    # While a copy is sorted, its entries are on disk twice, the second time with their columns.
    scratch += copies * (2 * problem.sparse_bytes + 8 * (problem.entries + 2 * problem.rows))
    costs = least_budget(sizes), min(memory, ceiling), scratch
    return Forecast(plan.method.name, plan.reason, *costs, passes)


def _has_copy(problem: Problem, name: str, run: Path | None) -> bool:
    return problem.path is not None and find_derived(problem, name, run) is not None


def _by_slabs(
    job: _Job, start: Checkpoint, sizes: Sizes, slabs: SlabMemory, plan: Plan
) -> tuple[tuple[int, int], int]:
    """Return the range of passes, and the memory."""
    fits, size = job.lams * job.fits_a_lam, sizes.cols
    coordinates = min(size, MOST_COLS) if start.options.is_sparse else size
    a_fit = fit_bytes(size, coordinates, plan.threads)
    at_once = max(min(MOST_LANES // start.outputs, slabs.model_bytes // (2 * a_fit), fits), 1)
    each = _WITH_NUDGES if NUDGES * slabs.sample_rows <= sizes.rows else _BY_SLABS[1]
    least, most = (math.ceil(fits / at_once) * passes for passes in (_BY_SLABS[0], each))
    if slabs.sample_rows < min(ROWS_A_NONZERO * size, sizes.rows):
        # Along a path, the nonzeros are taken to grow geometrically until they are all of x.
        served = math.log(max(slabs.sample_rows / ROWS_A_NONZERO, 1), size + 1)
        late = math.ceil(fits * (1 - served * start.options.is_sparse))
        most = max(most, each + max(_PASSES_BEYOND_SAMPLE * late, 2 * _BY_SLABS[1]))
    pairs = min(size + start.outputs, MOST_COLS) ** 2
    models = at_once * (a_fit + 8 * pairs) + plan.threads * BYTES_A_PAIR * pairs
    models += least_bytes(size, size // start.outputs, start.fold_count)
    memory = memory_needs(sizes)[plan.method.name] + plan.spare_bytes - slabs.model_bytes + models
    return (2 + least, _PASSES_TO_SET_UP + job.stretches * most), memory


def _by_columns(job: _Job, plan: Plan, is_sparse: bool) -> tuple[int, int]:
    """Return the range of passes: from that of the first method to that of any fallback."""
    ranges = {WorkingSet: _BY_WORKING_SET, Gram: _BY_GRAM, Blockwise: _BY_BLOCKS}
    last = (plan.fallback or plan).method
    least, most = ranges.get(plan.method, _BY_STREAM)[0], ranges.get(last, _BY_STREAM)[1]
    in_turn = min(job.fits_a_lam, _WITH_RIDERS if last is Blockwise else math.inf)
    has_excerpts = is_sparse and last is Blockwise
    each = _PASSES_WITH_EXCERPTS * job.stretches if has_excerpts else _WARM_SHARE * most
    return least, math.ceil((most + each * (job.lams - 1)) * in_turn)
