"""Choose a run's formulation, method and place, before anything as long as the rows is read."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.errors import InputError
from pcdm_ooc.machine.ranks import Leader
from pcdm_ooc.solvers.choice import Plan
from pcdm_ooc.solvers.needs import Sizes, SlabSizes
from pcdm_ooc.solvers.slabs.method import Slabs
from pcdm_ooc.solving.formulations.dual import Dual, prefers_dual
from pcdm_ooc.solving.formulations.joint import Joint
from pcdm_ooc.solving.formulations.primal import Primal
from pcdm_ooc.solving.placement import Distributed, Local
from pcdm_ooc.solving.side_memory import side_bytes, validation_bytes
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.rows import Rows


class Planned(NamedTuple):
    sizes: Sizes
    place: Local
    plan: Plan


def formulation_of(start: Checkpoint) -> type[Primal]:
    return Dual if start.is_dual else Joint if start.is_joint else Primal


def with_formulation(
    problem: Problem, start: Checkpoint, run: Path | None, is_distributed: bool = False
) -> Checkpoint:
    """Return a new run's first checkpoint, once it is known whether it solves the dual."""
    options = start.options
    is_quicker = not is_distributed and prefers_dual(problem, options, start.lam, run)
    if options.loss_class.is_smooth and not is_quicker:
        return start
    return dataclasses.replace(start.with_rows_in_memory(problem), is_dual=True)


def planned(
    problem: Problem,
    start: Checkpoint,
    validation: Problem | None = None,
    leader: Leader | None = None,
    may_use_slabs: bool = True,
) -> Planned:
    """Return the run's first plan, or refuse a budget or a method that cannot work."""
    options, stand_in = start.options, np.broadcast_to(1.0, problem.rows)  # it has only a size
    weights = start.weights._replace(**dict.fromkeys(start.read_by_slab, stand_in))
    form = formulation_of(start)(problem, dataclasses.replace(start, weights=weights))
    sizes = form.sizes
    sizes = sizes._replace(held_bytes=sizes.held_bytes + side_bytes(start, problem, validation))
    fault = (
        _slabs_fault(form, start, Rows.of(problem)) if may_use_slabs else "is not for an estimator"
    )
    if options.method_asked == Slabs.name and fault:
        raise InputError(f"--method {Slabs.name} {fault}: use --method auto")
    is_usual = problem.path and not (problem.manifest and problem.manifest.optimum)
    if options.method_asked == Slabs.name or (is_usual and not (fault or problem.layout.is_packed)):
        sizes = sizes._replace(by_slabs=_slab_sizes(problem, start, validation))
    place = Distributed(sizes, options, leader) if leader else Local(sizes, options)
    if problem.is_virtual:
        return Planned(sizes, place, place.plan.remarking("its columns are regenerated, not read"))
    return Planned(sizes, place, place.plan)


def _slabs_fault(form: Primal, start: Checkpoint, rows: Rows) -> str | None:
    options = start.options
    if start.is_dual:
        return "is not for a run that solves a dual"
    if options.loss_class.is_survival:
        return f"needs a loss that is a sum over the rows, which --loss {options.loss} is not"
    if options.loss_class.is_multilabel:
        return f"is not for --loss {options.loss}"
    if start.is_joint and options.offset:
        return "takes no offset for several classes or targets"
    if start.balances_each_fold(rows):
        return "cannot balance the classes within folds that go by a group or by time"
    if options.target is not None:
        return "does not measure F - F*, and so takes no --target"
    if not form.users_penalty(1.0 if start.lam is None else start.lam, form.factors_for()).has_gap:
        return "cannot prove a fit with columns that nothing penalises or bounds"
    return None


def _slab_sizes(problem: Problem, start: Checkpoint, validation: Problem | None) -> SlabSizes:
    options, given = start.options, start.weights.arrays()
    held = sum(array.nbytes for name, array in given.items() if name not in start.read_by_slab)
    held += sum(array.nbytes for array in start.series.arrays.values()) if start.series else 0
    held += validation_bytes(start, validation) if validation else 0
    fits = options.lam_count * (start.fold_count + 1) * len(start.labels_to_fit(start.classes))
    bends_smoothly = options.loss_class.link != "identity"
    return SlabSizes(held, problem.cols, start.fold_count, fits, bends_smoothly)
