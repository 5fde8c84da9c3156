"""Options that are each valid, but make no sense together."""

from pcdm_ooc.errors import InputError
from pcdm_ooc.objectives.registry import LOSSES, SPARSE_GROUP, loss_class
from pcdm_ooc.options.declared import ASYNC_SAMPLINGS, RULES, Options
from pcdm_ooc.quantities import flag
from pcdm_ooc.solvers.needs import METHODS


def refuse_conflicts(options: Options) -> None:
    """Raise an `InputError` that describes the first conflict among the options, if any."""
    for fault in (
        _loss_fault,
        _penalty_fault,
        _bounds_fault,
        _lam_fault,
        _path_fault,
        _selection_fault,
        _method_fault,
    ):
        if message := fault(options):
            raise InputError(message)


def _loss_fault(options: Options) -> str | None:
    for loss in LOSSES:
        for name in set(loss_class(loss).parameters()) - set(options.loss_class.parameters()):
            if getattr(options, name) is not None:
                return f"{flag(name)} is for --loss {loss}, not {options.loss}"
    if options.class_weights and not options.loss_class.is_classifier:
        return f"--class-weights is for classifiers, not for --loss {options.loss}"
    if options.intercept and options.loss_class.is_survival:
        return f"--loss {options.loss} has no intercept, since no constant changes it: leave it out"
    return None


def _penalty_fault(options: Options) -> str | None:
    if not options.loss_class.is_smooth and options.penalty != "l2":
        return (
            f"--loss {options.loss} is not smooth, so it is solved through its dual, which needs "
            f"--penalty l2. With --penalty {options.penalty}, use --loss squared-{options.loss}"
        )
    if options.l1_ratio is not None and options.penalty not in ("elastic-net", SPARSE_GROUP):
        return f"--l1-ratio is for --penalty elastic-net or sparse-group, not {options.penalty}"
    if options.l1_ratio is not None and options.l1_ratio > 1:
        return f"--l1-ratio must be from 0 to 1, not {options.l1_ratio:g}"
    if not options.is_grouped and (options.groups is not None or options.block_norm):
        name = "groups" if options.groups is not None else "block_norm"
        return f"{flag(name)} is for --penalty group or sparse-group, not {options.penalty}"
    if options.penalty == SPARSE_GROUP and options.block_norm == "gram":
        return "--block-norm gram is not for --penalty sparse-group: use identity or diagonal"
    return None


def _bounds_fault(options: Options) -> str | None:
    if not options.has_bounds:
        return "--penalty box needs --lower, --upper or both" if options.penalty == "box" else None
    if not options.loss_class.is_smooth:
        return (
            f"--lower and --upper are not for --loss {options.loss}, whose dual has no place for "
            f"them: use --loss squared-{options.loss}"
        )
    if options.is_grouped or options.penalty == "none":
        return f"--lower and --upper are not for --penalty {options.penalty}: use --penalty box"
    l1, (lower, upper) = options.shares_of_lam[0], options.bounds
    if lower > upper:
        return f"--lower {lower:g} is above --upper {upper:g}"
    if l1 > 0 and not lower <= 0 <= upper:
        return f"--penalty {options.penalty} pulls x to 0, so --lower and --upper must allow 0"
    return None


def _lam_fault(options: Options) -> str | None:
    if options.lam is not None and options.lam_ratio is not None:
        return "give --lam or --lam-ratio, not both"
    if not options.has_lam and (options.lam or options.lam_ratio):
        return f"--penalty {options.penalty} has no lambda: leave out --lam and --lam-ratio"
    if not options.has_lam and options.penalty_weights:
        return f"--penalty {options.penalty} has no lambda for --penalty-weights to multiply"
    if options.lam_ratio and not options.is_sparse:
        return "--lam-ratio is for penalties that can make x zero, which L2 cannot: give --lam"
    if options.lam == 0 and (not options.loss_class.is_smooth or options.is_grouped):
        cause = f"--penalty {options.penalty}" if options.is_grouped else f"--loss {options.loss}"
        return f"--lam must be above 0 for {cause}"
    return None


def _path_fault(options: Options) -> str | None:
    if not options.is_path:
        return None
    if not options.has_lam:
        return f"--penalty {options.penalty} has no lambda, and so no path: use `pcdm solve`"
    if options.lams and (options.n_lams or options.min_ratio):
        return "give --lams, or --n-lams and --min-ratio, not both"
    if not (options.lams or options.is_sparse):
        return "L2 never makes x zero, so its path has no largest lambda: give --lams 10,1,0.1"
    if options.min_ratio and options.min_ratio >= 1:
        return f"--min-ratio must be below 1, not {options.min_ratio:g}"
    return None


def _selection_fault(options: Options) -> str | None:
    ways = [flag(name) for name in ("folds", "fold_ids", "validation") if getattr(options, name)]
    if len(ways) > 1:
        return f"give {ways[0]} or {ways[1]}, not both"
    if options.measure and not ways:
        return "--measure needs rows to measure on: give --folds, --fold-ids or --validation"
    if options.measure and options.measure not in (known := options.loss_class.measures):
        return f"--loss {options.loss} takes --measure {', '.join(known)}, not {options.measure}"
    if options.report and not ways:
        return "--report needs rows to measure on: give --folds, --fold-ids or --validation"
    if options.choose == "1se" and not options.has_folds:
        return "--choose 1se needs the spread among folds: give --folds or --fold-ids"
    return None


def _method_fault(options: Options) -> str | None:
    method = options.method_asked
    if method == "auto":
        return None
    if METHODS[method].needs_lipschitz and not options.loss_class.has_lipschitz:
        return (
            f"--method {method} takes its steps from a bound on the loss's curvature, and --loss "
            f"{options.loss} has none: use --method auto"
        )
    if method == "working-set" and not options.is_sparse:
        return (
            "--method working-set is for penalties that make x sparse: l1, elastic-net, group "
            "and sparse-group, with a lambda above 0. Use --method auto"
        )
    for name in RULES:
        if getattr(options, name) and getattr(METHODS[method].default_rules, name) is None:
            users = [n for n, m in METHODS.items() if getattr(m.default_rules, name) is not None]
            hint = ", where --threads is tau" if (name, method) == ("tau", "async") else ""
            return f"{flag(name)} is for --method {' or '.join(users)}, not {method}{hint}"
    if method == "async" and options.sampling not in (None, *ASYNC_SAMPLINGS):
        return f"--method async takes --sampling {', '.join(ASYNC_SAMPLINGS)}. For others, use sync"
    if method != "async" and options.sampling == "shuffled":
        return f"--sampling shuffled is for --method async, not {method}"
    if options.sampling == "importance" and (method == "approx" or options.step_rule):
        other = "--method approx" if method == "approx" else "--step-rule"
        return f"{other} needs all blocks to be equally likely, so not --sampling importance"
    if options.step_rule == "rows" and options.is_grouped:
        return f"--step-rule rows is for single coordinates, not for --penalty {options.penalty}"
    return None
