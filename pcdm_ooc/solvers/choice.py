"""Which method runs, and how it divides the memory budget."""

import dataclasses

from pcdm_ooc.errors import InputError, ResourceError
from pcdm_ooc.machine.resources import PROCESS_BYTES, memory_budget, thread_count, usable_memory
from pcdm_ooc.quantities import format_size
from pcdm_ooc.solvers import costs
from pcdm_ooc.solvers.base import Method
from pcdm_ooc.solvers.blockwise.method import Blockwise
from pcdm_ooc.solvers.costs import CACHED_ITEMS
from pcdm_ooc.solvers.gram import Gram
from pcdm_ooc.solvers.inner.gram_sampling import MOST_COLS, sampled_share
from pcdm_ooc.solvers.inner.subproblem import BYTES_A_ROW
from pcdm_ooc.solvers.needs import LEAST_ROWS_A_COLUMN, LEAST_SPARE, METHODS, Sizes, memory_needs
from pcdm_ooc.solvers.shrinking import Shrinking
from pcdm_ooc.solvers.slabs.iterate import NUDGES
from pcdm_ooc.solvers.slabs.memory import LEAST_MODEL_BYTES, fewest_sample_rows
from pcdm_ooc.solvers.slabs.method import Slabs
from pcdm_ooc.solvers.stream import Stream
from pcdm_ooc.solvers.working_set.method import WorkingSet
from pcdm_ooc.storage.blocks import usual_block_entries
from pcdm_ooc.storage.read_ahead import READS_IN_FLIGHT

_MAPPED_SHARE = 0.75  # of the spare memory, for the matrix; the method needs the rest
_VECTOR_SHARE = 0.75  # of the spare memory, for vectors; the columns in a cache need the rest
_FEWEST_BLOCK_ENTRIES = 1 << 13  # a smaller block is all Python
_PASSES_A_MODEL = 3  # the most that the Gram matrix of a sample may cost
_PASSES_A_LAMBDA = 25  # a round of sweeps, with the passes before and after it


@dataclasses.dataclass(frozen=True)
class Plan:
    """A method, and the resources that it may use."""

    method: type[Method]
    reason: str
    threads: int
    budget: int
    mapped: bool
    block_entries: int
    spare_bytes: int
    """What the method may fill: the budget less the process, the residual and the matrix."""
    warnings: list[str]
    fallback: "Plan | None" = None
    """For a working set that outgrows the budget."""

    @property
    def is_by_slabs(self) -> bool:
        return self.method.name == Slabs.name

    def after_outgrowing(self, budget: int) -> "Plan":
        """Return the plan for a run whose working set has outgrown that budget."""
        is_as_much = self.budget <= 1.25 * budget  # the default varies from start to start
        return self.fallback if self.fallback and is_as_much else self

    def remarking(self, remark: str) -> "Plan":
        """Return the plan with that remark after its reason, and after its fallback's."""
        fallback = self.fallback and self.fallback.remarking(remark)
        return dataclasses.replace(self, reason=f"{self.reason}; {remark}", fallback=fallback)


def _least_budget(sizes: Sizes) -> int:
    """Return the least budget that `auto` can keep to."""
    least = memory_needs(sizes)[Stream.name]
    if Stream not in sizes.unable:
        return least
    method = _for_any_solution(sizes, sizes.needed_by(Blockwise))[0]
    vectors = int((sizes.needed_by(method) - sizes.table_bytes) / _VECTOR_SHARE)
    return least + vectors + sizes.model_bytes * (method is Blockwise)


def _spare_bytes(sizes: Sizes, memory: int | None, budget: int, warnings: list[str]) -> int:
    held, least = sizes.held_bytes, _least_budget(sizes)
    vectors = "the scores and derivatives" if sizes.table_bytes else "the residual"
    needs = (
        f"{vectors} of {sizes.rows:,} rows, with all else that is kept of them, take "
        f"{format_size(held + sizes.table_bytes)}, and the solver at least "
        f"{format_size(least, True)} in all"
    )
    if held + sizes.table_bytes + LEAST_SPARE > usable_memory():
        free = format_size(usable_memory())
        raise ResourceError(f"too little memory: {needs}, but {free} is free")
    if memory is None or budget >= least:
        return max(budget - PROCESS_BYTES - held, LEAST_SPARE)
    if budget > PROCESS_BYTES + 2 * LEAST_SPARE or held >= budget:
        raise InputError(f"--memory {format_size(budget)} is too small: {needs}")
    warnings.append(
        f"--memory {format_size(budget)} is held for the data only: Python and its libraries "
        f"take up to {format_size(PROCESS_BYTES)} more"
    )
    return min(budget - held, LEAST_SPARE)


def _has_room_for_gram(sizes: Sizes, spare: int) -> bool:
    return Gram not in sizes.unable and sizes.needed_by(Gram) <= _VECTOR_SHARE * spare


def _for_any_solution(sizes: Sizes, spare: int) -> tuple[type[Method], str]:
    """Return the method that needs the fewest passes, of those whose vectors fit, and why."""
    # A nanosecond reads about a byte, and gathering may take ten times as long as its reading.
    is_quick = sizes.shape(1).gathering <= 70 * sizes.nnz and not sizes.layout.is_packed
    if sizes.is_tall and is_quick and _has_room_for_gram(sizes, spare):
        return Gram, "the matrix is tall, so one pass gathers a whole Newton step"
    vectors = sizes.needed_by(Blockwise)
    fits = vectors <= _VECTOR_SHARE * spare and vectors + sizes.model_bytes <= spare + LEAST_SPARE
    if fits or Stream in sizes.unable:
        return Blockwise, "each memory-full of columns is solved on while it is there"
    return Stream, "the budget has no room for all of x"


def _gram_is_quickest(sizes: Sizes, spare: int, threads: int) -> bool:
    """Return True if least squares costs less by one Gram matrix than sweeps ever could."""
    is_modest = sizes.is_tall or sizes.needed_by(Gram) <= LEAST_SPARE
    if not (sizes.fits_a_gram and is_modest and _has_room_for_gram(sizes, spare)):
        return False
    shape = sizes.shape(threads)
    once = shape.gathering + shape.minimising
    if sizes.fits_a_gram == 1:
        return once <= costs.ROUND
    by_sweeps = _PASSES_A_LAMBDA * shape.one_pass + costs.ROUND
    return once / sizes.fits_a_gram + shape.following <= by_sweeps


def _sampled_gram_is_quickest(sizes: Sizes, spare: int) -> bool:
    """Return True if a working set would miss the cache, or be cramped, and samples are cheap."""
    if not (
        sizes.passes_to_sample and sizes.cols <= MOST_COLS and _has_room_for_gram(sizes, spare)
    ):
        return False
    is_cramped = spare - sizes.matrix_bytes < 32 * sizes.nnz  # a pool, and a subproblem of most
    is_slow = sizes.rows >= CACHED_ITEMS * (0.5 if is_cramped else 2)
    return is_slow and sampled_share(sizes.shape(1), sizes.passes_to_sample) < 0.3


def _fastest(
    sizes: Sizes, is_sparse: bool, spare: int, mapped: bool, threads: int
) -> tuple[type[Method], str]:
    if mapped and _gram_is_quickest(sizes, spare - sizes.matrix_bytes, threads):
        return Gram, "the columns are few, so one Gram matrix serves every lambda"
    if _sampled_gram_is_quickest(sizes, spare):
        return Gram, "the matrix is so tall that a sample of its rows gives each Newton step"
    fits, beyond = "fits in memory", "is larger than the memory budget"
    method, reason = _for_any_solution(sizes, spare)
    if is_sparse and (mapped or method is not Gram):
        place = fits if mapped else f"{beyond}, so is read in blocks"
        return WorkingSet, f"the penalty makes x sparse, so few passes do; the matrix {place}"
    if mapped and sizes.needed_by(Shrinking) <= spare:
        return Shrinking, f"x may be dense, and the problem {fits}"
    return method, f"the problem {beyond}; {reason}"


def least_budget(sizes: Sizes) -> int:
    """Return the least budget that `auto` can keep to, by any method."""
    by_columns = _least_budget(sizes)
    return min(by_columns, memory_needs(sizes).get(Slabs.name, by_columns))


def _slab_plan(sizes: Sizes, reason: str, threads: int | None, memory: int | None) -> Plan:
    assert sizes.by_slabs
    budget = memory_budget(memory, workers := thread_count(threads))
    least, held, warnings = memory_needs(sizes)[Slabs.name], sizes.by_slabs.held_bytes, []
    spare = max(budget, least) - PROCESS_BYTES - held
    models = least - PROCESS_BYTES - LEAST_SPARE - held
    needs = (
        f"the coefficients, with any files that were given for the rows, take "
        f"{format_size(models + held)}, and the solver at least {format_size(least, True)} in all"
    )
    if least - PROCESS_BYTES > usable_memory():
        raise ResourceError(
            f"too little memory: {needs}, but {format_size(usable_memory())} is free"
        )
    if memory is not None and budget < least:
        if budget > PROCESS_BYTES + 2 * LEAST_SPARE or held >= budget:
            raise InputError(f"--memory {format_size(budget)} is too small: {needs}")
        for_rows = min(budget - held, budget if budget <= PROCESS_BYTES else LEAST_SPARE)
        spare = for_rows + LEAST_MODEL_BYTES
        warnings.append(
            f"--memory {format_size(budget)} is held for the data only: Python and its libraries "
            f"take up to {format_size(PROCESS_BYTES)} more, and the models {format_size(models)}"
        )
    return Plan(METHODS[Slabs.name], reason, workers, budget, False, 0, spare, warnings)


def _sample_is_quickest(sizes: Sizes) -> bool:
    """Return True if a few passes over slabs would beat the methods that hold all the rows.

    A good sample must be a small share of the rows, and the work enough to repay drawing it.
    """
    assert sizes.by_slabs
    share, shape = fewest_sample_rows(sizes.cols) / sizes.rows, sizes.shape(1)
    is_cheap = NUDGES * share <= 1 and share * shape.gathering <= _PASSES_A_MODEL * shape.one_pass
    is_long = sizes.rows * sizes.by_slabs.fits >= CACHED_ITEMS or bool(sizes.table_bytes)
    return sizes.by_slabs.bends_smoothly and sizes.cols <= MOST_COLS and is_cheap and is_long


def _slabs_are_quickest(sizes: Sizes, plan: Plan, is_sparse: bool) -> bool:
    """Return True if they would take fewer passes than that plan, which is another method's."""
    assert sizes.by_slabs
    is_tall = sizes.rows >= LEAST_ROWS_A_COLUMN * sizes.by_slabs.stored_cols
    if plan.mapped and sizes.needed_by(plan.method) <= plan.budget:
        return False
    if not is_tall:  # then only where the rows leave no room for x
        is_streamed = (plan.fallback or plan).method is Stream
        return is_streamed and sizes.rows >= sizes.cols
    if plan.method is Gram:
        return sizes.by_slabs.fits > 1 and not sizes.fits_a_gram
    is_many = sizes.by_slabs.fits > 1 or plan.method is not WorkingSet or bool(sizes.table_bytes)
    return is_many and (is_sparse or sizes.cols <= MOST_COLS or plan.method is Stream)


def choose(
    sizes: Sizes, asked: str, is_sparse: bool, threads: int | None, memory: int | None
) -> Plan:
    """Return the plan for the method that was asked for, which may be `auto`."""
    if asked == Slabs.name:
        return _slab_plan(sizes, "as asked", threads, memory)
    if not sizes.by_slabs or asked != "auto":
        return _plan_by_columns(sizes, asked, is_sparse, threads, memory)
    reason = "the rows are too many to keep anything of each, so every pass reads them by slab"
    try:
        plan = _plan_by_columns(sizes, asked, is_sparse, threads, memory)
    except (InputError, ResourceError):
        if memory_needs(sizes)[Slabs.name] >= _least_budget(sizes) and not sizes.is_tall:
            raise
        return _slab_plan(sizes, reason, threads, memory)
    if memory is None and least_budget(sizes) <= plan.budget < _least_budget(sizes):
        return _slab_plan(sizes, reason, threads, memory)
    if _slabs_are_quickest(sizes, plan, is_sparse):
        reason = "the matrix is tall and beyond memory, so each pass serves every fit that is open"
    elif _sample_is_quickest(sizes):
        reason = "the matrix is so tall that a sample guides every fit, and a few passes prove them"
    else:
        return plan
    try:
        return _slab_plan(sizes, reason, threads, memory)
    except (InputError, ResourceError):
        return plan


def _plan_by_columns(
    sizes: Sizes, asked: str, is_sparse: bool, threads: int | None, memory: int | None
) -> Plan:
    warnings = list[str]()
    if asked == "auto" and memory is None and sizes.are_tiny:
        workers, spare = thread_count(threads or 1), 4 * LEAST_SPARE
        budget = PROCESS_BYTES + spare
    else:
        workers = thread_count(threads)
        budget = memory_budget(memory, workers)
        spare = _spare_bytes(sizes, memory, budget, warnings)
    vectors = sizes.table_bytes or BYTES_A_ROW * sizes.rows * sizes.is_tall
    mapped = sizes.matrix_bytes <= _MAPPED_SHARE * max(spare - vectors, 0)
    method, reason = (
        _fastest(sizes, is_sparse, spare, mapped, workers)
        if asked == "auto"
        else (METHODS[asked], "as asked")
    )
    warnings += _shortage_warnings(sizes, method, budget, spare)
    holders, buffers = workers + READS_IN_FLIGHT, (spare - sizes.table_bytes) // 4
    entries = usual_block_entries(sizes.nnz, sizes.cols, workers)
    if sizes.are_mapped_by(method):
        mapped = True
    else:
        fitting = buffers // (holders * Method.block_entry_bytes)
        entries = min(entries, max(fitting, _FEWEST_BLOCK_ENTRIES))

    def plan_for(kind: type[Method], reason: str) -> Plan:
        mapping = sizes.matrix_bytes * (mapped and not sizes.are_mapped_by(kind))
        blocks = min(holders * entries * kind.block_entry_bytes, buffers)
        left = max(spare - sizes.needed_by(kind) - mapping - blocks, 0)
        # Once a joint loss's tables have broken the budget, columns are still worth some memory.
        left = spare // 2 if sizes.table_bytes > spare else left
        return Plan(kind, reason, workers, budget, mapped, entries, left, warnings)

    if method is not WorkingSet:
        return plan_for(method, reason)
    then, _ = _for_any_solution(sizes, spare - sizes.matrix_bytes * mapped)
    fallback = plan_for(then, f"the working set outgrew the memory budget of {format_size(budget)}")
    return dataclasses.replace(plan_for(method, reason), fallback=fallback)


def _shortage_warnings(sizes: Sizes, method: type[Method], budget: int, spare: int) -> list[str]:
    if (needed := sizes.needed_by(method)) <= spare:
        return []
    least = format_size(PROCESS_BYTES + sizes.held_bytes + LEAST_SPARE + needed)
    needs = f"--method {method.name} needs {least}"
    advice = ". Use --method working-set" + " or stream" * (Stream not in sizes.unable)
    if sizes.table_bytes and not method.maps_matrix:
        needs = f"this loss needs {least}"
        advice = (
            ". For each class or target, it keeps vectors as long as the rows; and as long as "
            "the columns too, unless the penalty makes x sparse"
        )
    mapping = sizes.matrix_bytes * sizes.are_mapped_by(method)
    if sizes.held_bytes + needed - mapping > usable_memory():
        raise ResourceError(f"too little memory: {needs}{advice}")
    slower = "; from disk it is hundreds of times slower" * sizes.are_mapped_by(method)
    return [f"{needs} and will not keep to the budget of {format_size(budget)}{slower}{advice}"]
