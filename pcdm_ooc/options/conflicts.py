"""Options that are each valid, but make no sense together."""

from pcdm_ooc.errors import InputError
from pcdm_ooc.objectives.registry import GROUP, LOSSES, loss_class
from pcdm_ooc.options.declared import ASYNC_SAMPLINGS, RULES, Options
from pcdm_ooc.quantities import flag
from pcdm_ooc.solvers.choice import METHODS


def refuse_conflicts(options: Options) -> None:
    """Raise an `InputError` that names the first."""
    for fault in (
        _loss_fault,
        _penalty_fault,
        _bounds_fault,
        _lam_fault,
        _path_fault,
        _method_fault,
    ):
        if message := fault(options):
            raise InputError(message)


def _loss_fault(options: Options) -> str | None:
    for loss in LOSSES:
        for name in set(loss_class(loss).parameters()) - set(options.loss_class.parameters()):
            if getattr(options, name) is not None:
                return f"{flag(name)} is for --loss {loss}, not {options.loss}"
    return None


def _penalty_fault(options: Options) -> str | None:
    if not options.loss_class.is_smooth and options.penalty != "l2":
        return (
            "--loss hinge is not smooth, so it is solved through its dual, which needs "
            f"--penalty l2. With --penalty {options.penalty}, use --loss squared-hinge"
        )
    if options.l1_ratio is not None and options.penalty != "elastic-net":
        return f"--l1-ratio is for --penalty elastic-net, not {options.penalty}"
    if options.l1_ratio is not None and options.l1_ratio > 1:
        return f"--l1-ratio must be from 0 to 1, not {options.l1_ratio:g}"
    if options.penalty == GROUP and options.groups is None:
        return "--penalty group needs --groups: a file with a label for each column, or a size"
    if options.penalty != GROUP and (options.groups is not None or options.block_norm):
        name = "groups" if options.groups is not None else "block_norm"
        return f"{flag(name)} is for --penalty group, not {options.penalty}"
    return None


def _bounds_fault(options: Options) -> str | None:
    if not options.has_bounds:
        return "--penalty box needs --lower, --upper or both" if options.penalty == "box" else None
    if not options.loss_class.is_smooth:
        return "--lower and --upper are not for --loss hinge, whose dual has no place for them"
    if options.penalty in (GROUP, "none"):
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
    if options.lam == 0 and (not options.loss_class.is_smooth or options.penalty == GROUP):
        return "--lam must be above 0 for --loss hinge and for --penalty group"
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


def _method_fault(options: Options) -> str | None:
    method = options.method_asked
    if method == "auto":
        return None
    if method == "working-set" and not options.is_sparse:
        return (
            "--method working-set is for penalties that make x sparse: l1, elastic-net and "
            "group, with a lambda above 0. Use --method auto"
        )
    for name in RULES:
        if getattr(options, name) and getattr(METHODS[method].default_rules, name) is None:
            users = [n for n, m in METHODS.items() if getattr(m.default_rules, name) is not None]
            hint = ", where --threads is tau" if (name, method) == ("tau", "async") else ""
            return f"{flag(name)} is for --method {' or '.join(users)}, not {method}{hint}"
    if method == "async" and options.sampling not in (None, *ASYNC_SAMPLINGS):
        return (
            f"--method async takes --sampling {' or '.join(ASYNC_SAMPLINGS)}. For others, use sync"
        )
    if method == "sync" and options.sampling == "shuffled":
        return "--sampling shuffled is for --method async, not sync"
    if options.step_rule == "rows" and options.penalty == GROUP:
        return "--step-rule rows is for single coordinates, not for --penalty group"
    return None
