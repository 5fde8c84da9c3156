"""Check that new rows suit a model, and line their columns up with the training data's."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.encoding import MEAN, Encoding
from pcdm_ooc.formats.incoming import guessed_base
from pcdm_ooc.formats.plink.record import Record, mask_of
from pcdm_ooc.formats.reading import TABLE_FORMATS
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.formats.text import listed, shown
from pcdm_ooc.matrices.pieces import joined
from pcdm_ooc.results.models import FittedModel
from pcdm_ooc.results.terms import offset_of
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.rows import Rows


def require_offsets(recipe: Recipe, rows: Rows, model: object) -> None:
    """Refuse rows without offsets, if the model was fitted with some."""
    if recipe.has_offset and not rows.offset:
        column, is_exposure = offset_of(recipe) or ("", False)
        given = f"--exposure {shown(column)}" if is_exposure else "--offset"
        raise InputError(f"{model} was fitted with {given}, so these rows need theirs too")


def require_strata(recipe: Recipe, rows: Rows) -> None:
    """Refuse rows without strata, if the model was fitted with some."""
    if recipe.has_strata and not rows.strata:
        columns = f" by {listed(recipe.strata)}" if recipe.strata else ""
        raise InputError(f"the model has strata{columns}, so these rows need their --strata")


def require_like_targets(rows: Rows, saved: Checkpoint) -> None:
    """Refuse targets of another kind than those that the run was fitted to."""
    assert saved.recipe
    loss = saved.options.loss_class
    if bool(rows.labels) != bool(saved.recipe.labels):
        kinds = ("words", "numbers")[:: 1 if rows.labels else -1]
        raise InputError(f"the targets are {kinds[0]}, but the training data has {kinds[1]}")
    if rows.target_count != (count := 1 if loss.is_classifier else saved.outputs):
        raise InputError(
            f"each row has {rows.target_count} targets, but {count} in the training data"
        )
    if loss.is_survival and not rows.events:
        raise InputError("the rows have times but no events: give --event")
    require_strata(saved.recipe, rows)


def require_most_variants(
    recipe: Recipe, model: FittedModel, genotypes: dict[str, Any] | None, source: object
) -> None:
    """Refuse a cohort that lacks over half of a model's weight, given its `Record`'s fields.

    A variant weighs its coefficient's size times the spread that its frequency implies.
    """
    if not (genotypes and genotypes.get("absent") and (known := recipe.known_encoding)):
        return
    record = Record.of(dataclasses.replace(recipe, genotypes=genotypes))
    numbers, values = joined(piece for fit in model.fits for piece in fit.pieces())
    variants = (numbers := numbers - len(known.numbers))[numbers >= 0]
    means = np.take(known.means or [], variants)
    weights = np.abs(values[numbers >= 0]) * np.sqrt(np.abs(means * (2 - means)))
    is_absent = mask_of(record.absent, len(known.alleles or ()))[variants]
    if 2 * (lost := weights[is_absent].sum()) > weights.sum():
        heaviest = variants[is_absent][np.argsort(-weights[is_absent])] + len(known.numbers)
        names = list(dict.fromkeys(str(recipe.namer()(k)) for k in heaviest.tolist()))
        raise InputError(
            f"{source} lacks variants that have {lost / weights.sum():.0%} of the model's weight, "
            f"so its scores would mean little: {listed(names)}. Give all of its chromosomes, or "
            "fit again with --extract and the variants that it has"
        )


def _is_filled_alike(ours: Encoding, theirs: Encoding, rows: Rows) -> bool:
    """Whether the rows' gaps hold the training data's means, or can be given them."""
    if theirs.missing != MEAN or ours.means == theirs.means:
        return True
    if theirs.alleles is not None:
        return ours.alleles is None
    has_means = ours.means is not None and set(theirs.numbers) >= set(ours.numbers)
    return bool(rows.gaps) and (has_means or not rows.has_gaps)


def renumbering(
    ours: Recipe, problem: Problem, warn: Callable[[str], None]
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the map from the numbers of a problem's columns to those of the training data's."""
    theirs, source = Recipe.of(problem), problem.path or Path("the problem")
    known, found = (recipe.known_encoding or Encoding() for recipe in (ours, theirs))
    is_alike = all(
        getattr(known, name) == getattr(found, name)
        for name in ("levels", "hash", "alleles", "derived")
    )
    if ours.encoding and theirs.encoding and not is_alike:
        raise InputError(
            f"{source} is encoded otherwise than the training data: import it with --like"
        )
    if not _is_filled_alike(known, found, Rows.of(problem)):
        raise InputError(
            f"{source} fills its gaps with its own means, not with the training data's: import it "
            "with --like"
        )
    is_table = theirs.format in TABLE_FORMATS
    context = source, is_table, lambda message: warn(f"note: {source}: {message}")
    if (places := ours.places_of(theirs.names, *context)) is not None:
        return lambda columns: places[columns]
    shift = 0
    if theirs.index_base is None:
        ours.check_width(theirs.cols, *context)
    elif ours.index_base is None:
        guessed_base(range(theirs.index_base, theirs.index_base + theirs.cols), ours, source)
    else:
        shift = theirs.index_base - ours.index_base
    return lambda columns: columns + shift


def changes_of_fills(ours: Recipe, problem: Problem) -> np.ndarray | None:
    """Return what each column's gaps must gain to hold the training data's mean, if any must."""
    theirs, means = Recipe.of(problem), ours.means
    if means is None or theirs.means is None or not Rows.of(problem).has_gaps:
        return None
    wanted = dict(zip((ours.known_encoding or Encoding()).numbers, means.tolist(), strict=True))
    pairs = zip((theirs.known_encoding or Encoding()).numbers, theirs.means.tolist(), strict=True)
    changes = np.array([wanted.get(name, mean) - mean for name, mean in pairs])
    return changes if changes.any() else None
