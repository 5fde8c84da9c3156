"""Decide whether two commands are the same job, so that neither gets the other's answer.

That is the content of every input, and every option that shapes the answer or the log. It leaves
out only what `resume` may change: the method, threads, ranks, memory and stopping rules.
"""

import dataclasses
from pathlib import Path
from typing import Any, Self

from pcdm_ooc.checkpointing.checkpoint import Checkpoint, digest_of
from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.options.declared import DECLARED, RULES, Options, as_typed
from pcdm_ooc.quantities import flag
from pcdm_ooc.solvers.needs import METHODS
from pcdm_ooc.storage.problem import Problem

_OPEN_TO_RESUME = {name for name, option in DECLARED.items() if "resume" in option.commands}
_DATA = "sample_weights", "penalty_weights", "offset", "fold_ids", "groups", "init", "validation"
_LAMBDAS = "lam", "lam_ratio"


def _meanings(recipe: Recipe) -> dict[str, Any]:
    """Return what a recipe says of the columns and the labels, which the matrix does not show."""
    encoding = recipe.encoding and recipe.encoding | {"means": None}  # a run may weigh its own
    return {"names": recipe.names, "labels": recipe.labels, "encoding": encoding}


def digest_of_problem(problem: Problem) -> str:
    """Return a digest of a problem's numbers and of what they mean."""
    return digest_of([problem.identity, _meanings(Recipe.of(problem))])


def require_same_problem(saved: Checkpoint, problem: Problem, run: Path) -> None:
    """Refuse a problem that differs from the run's in its numbers, or in what they mean."""
    source = problem.path or "memory"
    if saved.problem_identity != problem.identity:
        raise InputError(
            f"{run} was made for a different problem from the one in {source}: "
            "give that problem, or use another run folder"
        )
    if saved.recipe is None:
        return
    recipes = saved.recipe, Recipe.of(problem)
    old, new = map(_meanings, recipes)
    others = [name for name in old if old[name] != new[name]]
    if problem.manifest is None:  # arrays can stand in for the file that they came from
        others = [name for name in others if old[name] and new[name]]
    if saved.digests is None and not saved.recipe.encoding:  # version 1 kept no encoding
        others = [name for name in others if name != "encoding"]
    for name in "index_base", "target", "event", "key":
        if len({getattr(recipe, name) for recipe in recipes} - {None}) > 1:
            others.append(name.replace("_", " "))
    if others:
        raise InputError(
            f"{run} was made for a different problem from the one in {source}, which has the same "
            f"numbers but differs in its {' and '.join(others)}: use another run folder"
        )


@dataclasses.dataclass(frozen=True)
class Identity:
    """All that identifies a job, beside its problem. It is worked out from a checkpoint."""

    inputs: dict[str, str | None]
    """A digest of each file or array, by its option. One that cannot be known is absent."""
    objective: str
    settings: dict[str, Any]
    """Every other option, by its name."""

    @classmethod
    def of(cls, job: Checkpoint) -> Self:
        """Return the identity of the run that this checkpoint starts or continues."""
        options, arrays = job.options, job.weights._asdict()
        inputs = {name: None if v is None else digest_of([v]) for name, v in arrays.items()}
        inputs["groups"] = digest_of(job.grouping.arrays().values()) if job.grouping else None
        inputs |= {name: None for name in ("init", "validation") if not getattr(options, name)}
        objective = options.objective_flags()
        if options.has_lam and not options.is_path:
            ratio = options.lam_ratio
            objective += f" --lam-ratio {ratio}" if ratio else f" --lam {job.lam}"
        covered = {*_OPEN_TO_RESUME, *_DATA, *_LAMBDAS}
        settings = {
            name: _in_effect(options, name)
            for name, option in DECLARED.items()
            if name not in covered and not option.defines_objective
        }
        return cls(inputs | (job.digests or {}), objective, settings)


def _in_effect(options: Options, name: str) -> Any:
    """Return an option's value, or the default of the method that was asked for."""
    method = METHODS.get(options.method_asked)
    if getattr(options, name) is None and method and name in RULES and name != "block_norm":
        return getattr(method.default_rules, name) if name != "beta" else None
    return getattr(options, name)


def require_same_job(saved: Checkpoint, wanted: Checkpoint, run: Path, is_finished: bool) -> None:
    """Refuse a command that differs from the run's in more than `resume` may change."""
    options = saved.options
    ratios = options.min_ratio, wanted.options.min_ratio
    if saved.digests is None and ratios == (DECLARED["min_ratio"].usual, None):
        # Earlier versions stored the default as if it had been given.
        options = dataclasses.replace(options, min_ratio=None)
    old, new = Identity.of(dataclasses.replace(saved, options=options)), Identity.of(wanted)
    others = [n for n in old.inputs if n in new.inputs and old.inputs[n] != new.inputs[n]]
    for name in old.inputs.keys() ^ new.inputs.keys():
        if bool(getattr(options, name)) != bool(getattr(wanted.options, name)):
            others.append(name)
    if "validation" not in old.inputs and options.validation != wanted.options.validation:
        others = list(dict.fromkeys([*others, "validation"]))
    if "groups" in others and options.penalty == wanted.options.penalty:
        groups = options.groups or "none"
        raise InputError(f"{run} was made for other groups ({groups}): use another run folder")
    others = [name for name in others if name != "groups"]  # the objective tells the difference
    if others:
        flags = " and ".join(map(flag, others))
        raise InputError(f"{run} was made with other {flags}: use another run folder")
    if old.objective != new.objective:
        raise InputError(
            f"{run} was made for another objective ({old.objective}): use another run folder"
        )
    changed = [name for name, value in old.settings.items() if value != new.settings[name]]
    if options.method_asked != wanted.options.method_asked:
        # Another method brings its own rules, but a finished run has no log of them to give.
        changed = [
            name
            for name in changed
            if name not in RULES or (is_finished and getattr(wanted.options, name) is not None)
        ]
    if changed:
        values = [as_typed(name, old.settings[name]) for name in changed]
        raise InputError(
            f"{run} was made with other settings ({', '.join(values)}): use another run folder, "
            "or `pcdm resume` to go on with its own"
        )
