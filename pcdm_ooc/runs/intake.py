"""A run's first checkpoint, from its options and its problem. What cannot work is refused here."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.encoding import Encoding, stored_encoding
from pcdm_ooc.formats.groups import read_groups
from pcdm_ooc.formats.reading import find
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.formats.text import listed, shown
from pcdm_ooc.formats.weights import Axis, is_column, read_offset, read_weights
from pcdm_ooc.options.conflicts import refuse_conflicts
from pcdm_ooc.options.declared import Options
from pcdm_ooc.quantities import flag
from pcdm_ooc.solvers.needs import METHODS
from pcdm_ooc.solvers.slabs.method import Slabs
from pcdm_ooc.storage.folds import are_episodes, usual_fold_count
from pcdm_ooc.storage.gaps import Gaps
from pcdm_ooc.storage.labels import class_places, read_classes
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.rows import Rows


def own_objective(problem: Problem, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the loss and the penalty that a problem was made for, where the user named none."""
    if not (own := problem.manifest and problem.manifest.objective):
        return {}
    stated = {name: value for name, value in given.items() if value is not None}
    loss, penalty = (stated.get(name, own.get(name)) for name in ("loss", "penalty"))
    applies = {
        "penalty": Options().changed({"loss": loss}).loss_class.is_smooth,
        "huber_delta": loss == own.get("loss"),
        "groups": Options().changed({"penalty": penalty}).is_grouped,
    }
    return {n: value for n, value in own.items() if n not in stated and applies.get(n, True)}


def imported_options(problem: Problem, options: Options) -> dict[str, Any]:
    """Return the weights, offsets and groups that came with the problem, if the user gave none.

    The rows' weights and offsets stay in their files, which stand for them here.
    """
    rows = Rows.of(problem)
    imported: dict[str, Any] = {"sample_weights": rows.weights, "offset": rows.offset}
    if encoding := Encoding.of(stored_encoding(problem)):
        imported["groups"] = encoding.group_labels() if options.is_grouped else None
        imported["penalty_weights"] = encoding.penalty_weights() if options.has_lam else None
    return {n: v for n, v in imported.items() if v is not None and getattr(options, n) is None}


def _with_folds_by_column(problem: Problem, given: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return what is given, with --folds in the place of the name of the problem's own column."""
    rows, column = Rows.of(problem), problem.manifest and problem.manifest.origin.get("fold_column")
    own = "time_folds" if rows.times else "fold_ids"
    for option in "time_folds", "fold_ids":
        if (name := given.get(option)) is None:
            continue
        is_name = option == "time_folds" or is_column(name)
        if column and option == own and isinstance(name, str) and find(name, [column]) is not None:
            given = {**given, option: None, "folds": given.get("folds") or usual_fold_count(rows)}
        elif is_name or rows.times:
            has = (
                f"its folds go by {flag(own)} {shown(column)}"
                if column
                else "it keeps no such column"
            )
            raise InputError(
                f"{flag(option)} {shown(str(name))} does not suit the problem, since {has}: give "
                "the flag to `pcdm import` too, or use `pcdm fit`"
            )
    return given


def checked_job(problem: Problem, given: Mapping[str, Any]) -> tuple[Checkpoint, Mapping[str, Any]]:
    """Return the first checkpoint, and all that is given by the user or comes with the problem."""
    if given.get("loss") == "logistic" and problem.target_count > 1:
        given = {**given, "loss": "multilabel"}
    options = Options().changed(given := _with_folds_by_column(problem, given))
    if own := own_objective(problem, given):
        given, options = {**given, **own}, options.changed(own)
    refuse_conflicts(options)
    if imported := imported_options(problem, options):
        given, options = {**given, **imported}, options.changed(imported)
    return first_checkpoint(problem, options, given), given


def first_checkpoint(problem: Problem, options: Options, given: Mapping[str, Any]) -> Checkpoint:
    """Check the options against the problem, and return a checkpoint with no identity or x yet.

    `given` has the files and arrays that `options` only name.
    """
    problem.require_targets()
    recipe, rows = Recipe.of(problem), Rows.of(problem)
    _require_suitable_targets(problem, recipe, options)
    lam, loss = _lam_of(problem, options), options.loss_class
    grouping = None if options.groups is None else read_groups(given["groups"], problem.cols)
    scalars = {
        name: None for name in ("lower", "upper") if not isinstance(vars(options)[name], str)
    }
    if options.sample_weights or options.offset or options.fold_ids or rows.groups or rows.times:
        rows.checked()
    own = {"sample_weights": rows.weights, "offset": rows.offset}
    by_slab = [name for name, array in own.items() if given.get(name) is array]
    given = {**given, **scalars, **dict.fromkeys(by_slab)}
    is_given = any(given.get(name) is not None for name in (*own, "fold_ids"))
    row_axis = Axis.of_rows(rows) if is_given else Axis("rows", rows.count)
    column_axis = Axis("columns", problem.cols, recipe.names.copy if recipe.names else None)
    weights = read_weights(given, row_axis, column_axis, grouping)
    if "sample_weights" not in by_slab:
        recipe = _with_means_under(weights.sample_weights, problem, recipe)
        rows = rows.replaced(weights=weights.sample_weights)
    elif not (_has_uneven_weights(rows) or options.class_weights):
        by_slab.remove("sample_weights")
    classes, factors = None, None
    classes_of_rows = functools.cache(functools.partial(read_classes, rows))
    if loss.is_classifier and (options.class_weights or options.measure or options.has_folds):
        classes = classes_of_rows()
    outputs = loss.output_count(problem.target_count, classes_of_rows)
    if given.get("offset") is not None:
        weights = weights._replace(offset=read_offset(given["offset"], row_axis, outputs))
    if classes and options.class_weights:
        factors = _balancing_factors(rows, classes)
        if "sample_weights" not in by_slab:
            weights = weights._replace(sample_weights=rows.weighed(factors).read_weights())
    start = Checkpoint(
        "",
        [],
        options,
        lam,
        grouping=grouping,
        weights=weights,
        read_by_slab=tuple(name for name in by_slab if name != "offset" or options.offset),
        recipe=dataclasses.replace(recipe, has_offset=bool(options.offset)),
        digests={},
        class_factors=factors,
        classes=classes if options.has_folds else None,
        outputs=outputs,
    )
    for fault in _shape_fault(start, classes), _bounds_fault(start), _events_fault(problem, start):
        if fault:
            raise InputError(fault)
    loss.check_training_rows(start.rows_of(problem), options)
    return start


def _with_means_under(weights: np.ndarray | None, problem: Problem, recipe: Recipe) -> Recipe:
    """Return the recipe whose means are taken under the run's weights, not the imported ones."""
    rows = Rows.of(problem)
    if not rows.gaps or recipe.means is None:
        return recipe
    used, imported = (
        np.ones(rows.count) if given is None else given for given in (weights, rows.read_weights())
    )
    if np.array_equal(used, imported):
        return recipe
    return recipe.with_means(Gaps(problem, recipe.means).means(used))


def require_a_method(start: Checkpoint, is_distributed: bool) -> None:
    """Refuse a method or a placement that cannot fit the model. Both may change at each start."""
    options = start.options
    has_targets = start.outputs > 1 and not options.loss_class.is_classifier
    model = "several targets" if has_targets else f"--loss {options.loss}"
    if start.is_joint:
        able = ["auto", *(name for name, kind in METHODS.items() if kind.takes_joint_losses)]
        if options.block_norm:
            raise InputError(f"--block-norm is not for {model}: leave it out")
        if options.method_asked not in able:
            asked = f"--method {options.method_asked}"
            raise InputError(f"{asked} is not for {model}, which takes --method {', '.join(able)}")
        unless = ""
    elif not (options.loss_class.has_lipschitz or options.is_sparse):
        unless = ", unless the penalty makes x sparse"
    else:
        return
    if is_distributed and options.method_asked != Slabs.name:
        lacks_slabs = options.loss_class.is_survival or options.loss_class.is_multilabel
        other = "" if lacks_slabs else f", or give --method {Slabs.name}"
        raise InputError(
            f"--distributed is not for {model}{unless}: run it as one process, whose --memory "
            f"may be far smaller than the data{other}"
        )


def _lam_of(problem: Problem, options: Options) -> float | None:
    if not options.has_lam:
        return 0.0
    if options.lam is not None or options.lam_ratio is not None or options.is_path:
        return options.lam
    if problem.lam is None:
        flags = "--lam or --lam-ratio" if options.is_sparse else "--lam"
        raise InputError(f"this problem has no lambda of its own: give {flags}")
    return problem.lam


def _require_suitable_targets(problem: Problem, recipe: Recipe, options: Options) -> None:
    name = f"--loss {options.loss}"
    if recipe.labels and not options.loss_class.is_classifier:
        raise InputError(
            f"the targets are words, such as {listed(recipe.labels[:3])}, but {name} predicts "
            "numbers: use --loss multinomial or --loss logistic"
        )
    if options.loss_class.is_survival and not problem.has_events:
        raise InputError(
            f"{name} needs each row's time and event: import the data with --target and "
            "--event, or give `event` to Problem.from_arrays"
        )
    if problem.has_events and not options.loss_class.is_survival:
        raise InputError(
            f"this problem holds survival times, whose censoring {name} would ignore: use --loss "
            "cox, or import it without --event"
        )
    if problem.target_count > options.loss_class.most_targets:
        raise InputError(
            f"this problem has {problem.target_count:,} targets for each row, but {name} takes "
            "one: use --loss square or multilabel, or import each target on its own"
        )


def _has_uneven_weights(rows: Rows) -> bool:
    """Return True if the rows have weights other than ones. Refuse them if all are zero."""
    slabs = rows.slabs() if rows.weights else []
    if slabs and not any(rows.read(span).weights.any() for span in slabs):
        raise InputError("--sample-weights are all zero: at least one row needs a weight")
    return any((rows.read(span).weights != 1).any() for span in slabs)


def _balancing_factors(rows: Rows, classes: list[float]) -> list[list[float]]:
    """Return the labels, and the factors that share the total weight equally among them."""
    totals = np.zeros(len(classes))
    for seen in map(rows.read, rows.slabs()):
        totals += np.bincount(class_places(seen.targets, classes), seen.weights, len(classes))
    return [classes, (totals.sum() / len(totals) / totals).tolist()]


def _shape_fault(start: Checkpoint, classes: list[float] | None) -> str | None:
    options = start.options
    if options.is_grouped and not start.grouping and start.outputs == 1:
        return (
            f"--penalty {options.penalty} needs --groups: a file with a label for each column, or "
            "a size"
        )
    is_against_rest = len(start.labels_to_fit(classes)) > 1
    if is_against_rest and options.measure not in (None, "error", "deviance"):
        advice = "" if options.measure == "auc" else ", or --loss multinomial"
        return f"--measure {options.measure} is for two classes: use error or deviance{advice}"
    return None


def _bounds_fault(start: Checkpoint) -> str | None:
    if start.weights.lower is None and start.weights.upper is None:
        return None
    lower, upper = np.broadcast_arrays(*start.box)
    if len(wrong := np.flatnonzero(lower > upper)):
        place = wrong[0]
        return (
            f"number {place + 1:,} of --lower is above --upper: {lower[place]:g} > {upper[place]:g}"
        )
    if start.options.shares_of_lam[0] > 0 and len(
        wrong := np.flatnonzero((lower > 0) | (upper < 0))
    ):
        return (
            f"--penalty {start.options.penalty} pulls x to 0, so --lower and --upper must allow 0, "
            f"but number {wrong[0] + 1:,} does not"
        )
    return None


def _events_fault(problem: Problem, start: Checkpoint) -> str | None:
    if not problem.has_events:
        return None
    seen = (rows := start.rows_of(problem).checked()).read()
    if not seen.weights[seen.events].any():
        which = " with a weight" * bool(rows.weights)
        return (
            f"there are no events: every row{which} is censored, so any x fits as well as another"
        )
    if start.options.folds and not (rows.groups or rows.times) and are_episodes(seen):
        return (
            "the rows that enter late go on from censored ones, so they seem to be (start, stop] "
            "rows of the same people, which drawn folds would part: give --fold-ids with the "
            "column that names each person, to `pcdm fit` or `pcdm import`"
        )
    return None
