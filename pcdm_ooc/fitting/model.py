"""Choose the options with which `fit` fits a path: its loss, its scaling and its folds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pcdm_ooc.fitting.columns import Choice
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.formats.text import listed
from pcdm_ooc.options.declared import Options, with_grid
from pcdm_ooc.results.terms import offset_of
from pcdm_ooc.storage.folds import usual_fold_count
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.rows import Rows

_LARGEST_MEAN_COUNT = 10.0  # larger counts are nearly normal, and are as likely to be measurements
_RIDGE_LAMS = np.geomspace(1e2, 1e-6, 17)  # for each unit of weight, with columns of variance 1


class _Targets:
    """What the targets of the rows that have a weight are like."""

    def __init__(self, rows: Rows) -> None:
        self.values, self.weight, self._sum = np.empty(0), 0.0, 0.0
        """The least few of the distinct values."""
        self._are_whole, self.label_counts = True, np.zeros(len(rows.labels or ()), np.int64)
        for seen in map(rows.read, rows.slabs()):
            targets = seen.targets[seen.weights > 0]
            self.values = np.union1d(self.values, targets[~np.isin(targets, self.values)])[:4]
            if rows.labels:
                self.label_counts += np.bincount(targets[:, 0].astype(int), None, len(rows.labels))
            self._are_whole &= bool((targets == np.floor(targets)).all())
            self.weight += float(seen.weights.sum())
            self._sum += float(seen.weights @ seen.targets[:, 0])

    @property
    def are_small_counts(self) -> bool:
        has_zeros = len(self.values) > 2 and self.values[0] == 0
        return has_zeros and self._are_whole and self._sum < _LARGEST_MEAN_COUNT * self.weight


def _loss_for(problem: Problem, targets: _Targets) -> tuple[str, str]:
    """Return the loss that suits the targets, and what they are."""
    recipe, values = Recipe.of(problem), targets.values.tolist()
    if problem.has_events:
        return "cox", "times to an event"
    if problem.target_count > 1:
        is_binary = values in ([0, 1], [-1, 1])
        return (
            ("multilabel", "several of yes or no") if is_binary else ("square", "several numbers")
        )
    if recipe.labels:
        what = f"{len(recipe.labels):,} classes"
        if lone := [recipe.labels[k] for k in np.flatnonzero(targets.label_counts == 1)]:
            what += f", though only one row has {listed(lone)}, which may be a slip"
        return "logistic" if len(values) <= 2 else "multinomial", what
    if (offset := offset_of(recipe)) and offset[1]:
        return "poisson", "numbers with an exposure"
    if len(values) == 2:
        return "logistic", "two values"
    return ("poisson", "small counts") if targets.are_small_counts else ("square", "numbers")


def path_options(problem: Problem, given: Mapping[str, Any]) -> tuple[dict[str, Any], list[Choice]]:
    """Return the options of the path, and the choices among them."""
    problem.require_targets()
    flags, choices, rows = dict(given), list[Choice](), Rows.of(problem).checked()
    targets = _Targets(rows)

    def choose(name: str, value: Any, choice: str, flag: str) -> None:
        if flags.get(name) is None:
            flags[name] = value
            choices.append(Choice(choice, flag))

    loss, what = _loss_for(problem, targets)
    choose("loss", loss, f"the loss is {loss}, since the targets are {what}", "--loss NAME")
    options = Options().changed(flags)
    choose("penalty", options.penalty, f"the penalty is {options.penalty}", "--penalty NAME")
    if options.loss_class.is_survival:
        choose("ties", options.value_of("ties"), "tied times follow Efron's rule", "--ties breslow")
    else:
        choose("intercept", True, "there is an intercept", "--no-intercept")
    choose("standardize", True, "the columns are standardised", "--no-standardize")
    if options.has_lam and not (options.is_sparse or options.n_lams or options.min_ratio):
        lams = targets.weight * _RIDGE_LAMS
        choose("lams", lams, f"lambda runs from {lams[0]:.3g} to {lams[-1]:.3g}", "--lams X,Y,...")
    if not (options.fold_ids or options.validation):
        count, how = usual_fold_count(rows), "drawn at random"
        others = "--folds K, --fold-ids NAME or --time-folds NAME"
        if rows.times or rows.groups:
            how, others = "by time" if rows.times else "of whole groups", "--folds K"
        choose("folds", count, f"lambda is chosen by {count} folds, {how}", others)
    return with_grid({"report": True} | flags), choices
