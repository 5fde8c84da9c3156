"""Cross-validation. A fold's rows get a weight of zero, so no copy of the data is made."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.checkpointing.fits import Fit, Series
from pcdm_ooc.errors import InputError
from pcdm_ooc.options.declared import Options
from pcdm_ooc.results.calibration import CALIBRATION, calibration_sums, filled_bins
from pcdm_ooc.results.quality import (
    LEAST_LOG_PROBABILITY,
    RANKINGS,
    Measure,
    ScoredRows,
    cox_deviance,
    measures,
    measures_to_take,
    validation_measures,
)
from pcdm_ooc.results.rankings import with_ties_restored
from pcdm_ooc.storage.folds import Draw, first_left_out, is_trained_on
from pcdm_ooc.storage.labels import class_places
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.rows import Rows

Split = tuple[np.ndarray, np.ndarray]
"""The rows to train on and the rows to test on, each as numbers or as a mask."""

_NO_SKILL = 0.5  # of a ranking, where a fold has no pair of rows to compare


def draw_folds(problem: Problem, start: Checkpoint) -> np.ndarray:
    """Draw each row's fold, with classes or events spread evenly; or -1 without weight."""
    draw = Draw(start.options.folds or 1, start.options.seed, start.classes)
    return np.concatenate(list(draw.pieces(start.rows_of(problem))))


def drawn_split(problem: Problem, start: Checkpoint, series: Series, number: int) -> Split:
    """Return a split of --folds or --fold-ids. The series keeps a draw, for a resumed run."""
    if (folds := start.weights.fold_ids) is None:
        if "folds" not in series.arrays:
            series.arrays["folds"] = draw_folds(problem, start)
        folds = series.arrays["folds"]
    firsts = first_left_out(folds, bool(Rows.of(problem).times))
    return is_trained_on(folds, firsts, number), folds == number


def validation_fields(
    options: Options, found: Mapping[str, Measure], by_weight: bool
) -> dict[str, Any]:
    """Return those of a `Fit`. Rows on which a measure is undefined have no say in its mean.

    Folds count alike unless they go `by_weight`. Cox's deviance always goes by the events.
    """
    loss, fields, says = options.loss_class, dict[str, Any](), {}
    for field, name in validation_measures(options).items():
        if name not in found:
            continue
        value, weight = found[name]
        is_weighed = by_weight or (loss.is_survival and name == "deviance")
        says[field] = 0.0 if value is None else weight if is_weighed else 1.0
        value = _NO_SKILL * (name in RANKINGS) if value is None else value
        is_turned = field == "error" and loss.is_survival
        fields[f"validation_{field}"] = 1 - value if is_turned else value
    if options.report:
        more = found.keys() - validation_measures(options).values()
        fields["validation_for_report"] = {name: found[name].value for name in sorted(more)}
    return fields | {"validation_weights": says}


class Fold:
    """One split: the weights that its fits train with, and how they do on the rows left out."""

    def __init__(
        self, number: int, split: Split, problem: Problem, start: Checkpoint, series: Series
    ) -> None:
        self.number, self._series, self._options = number, series, start.options
        self._classes, self._loss = start.classes, start.options.loss_class
        (train, test), self._all = split, start.rows_of(problem).checked()
        self._test = np.flatnonzero(test) if test.dtype == bool else test
        self._held_out = self._all.take(self._test)
        self.rows = np.arange(problem.rows) if self._loss.is_survival else self._test
        """Those whose scores it needs: the ones left out, unless the loss ties all together."""
        repeats = train if train.dtype == bool else np.bincount(train, minlength=problem.rows)
        given = self._all.read_weights()
        self.weights = repeats * (1.0 if given is None else given)
        self.share = float(self.weights.sum() / (problem.rows if given is None else given.sum()))
        """The loss is a sum, so lambda shrinks with it."""
        if not self.share:
            raise InputError(f"fold {number + 1} has no row with a weight to train on")
        if start.balances_each_fold(self._all):
            self._balance_classes(start, repeats)

    def _balance_classes(self, start: Checkpoint, repeats: np.ndarray) -> None:
        """Weigh the classes by the training rows alone, and those of the test rows by their own."""
        seen, classes = self._all.read(), self._classes or []
        plain = seen.weights / start.factors_of(seen.targets[:, 0])
        places = class_places(seen.targets, classes)

        def balanced(weights: np.ndarray, places: np.ndarray) -> np.ndarray:
            totals = np.bincount(places, weights)
            factors = np.divide(
                totals.sum(), totals * np.count_nonzero(totals), where=totals > 0, out=0 * totals
            )
            return np.asarray(weights * factors[places])

        self.weights = balanced(repeats * plain, places)
        self.share = float(self.weights.sum() / plain.sum())
        self._held_out = self._held_out.replaced(
            weights=balanced(plain[self._test], places[self._test])
        )

    def assessed(self, fit: Fit, scores: np.ndarray) -> Fit:
        """Return the fit with its measures. `scores` are those of `rows`, without offsets."""
        names = measures_to_take(self._options, self._classes)
        if self._loss.is_survival:
            scored = ScoredRows.of(self._held_out, scores[self._test])
            found = measures(names - {"deviance"}, self._options, scored, None)
            found["deviance"] = self._added_deviance(ScoredRows.of(self._all, scores).read())
        elif fit.label is None:
            scores = with_ties_restored(scores) if "auc" in names and len(scores) else scores
            found = measures(
                names, self._options, ScoredRows.of(self._held_out, scores), self._classes
            )
        else:
            table = ScoredRows.of(self._held_out, scores).read()
            kept = self._accumulated(table, fit.step, fit.label)
            if fit.label != (self._classes or [])[-1]:
                return fit
            found = self._against_rest(kept)
        fields = validation_fields(self._options, found, bool(self._options.fold_ids))
        return dataclasses.replace(fit, **fields)

    def _added_deviance(self, risks: np.ndarray) -> Measure:
        """Return what the test rows add to the others' deviance, for each of their events.

        Few of them would be at risk among themselves alone.
        """
        held_out = self._held_out.read()
        if not (events := float(held_out.weights[held_out.events].sum())):
            return Measure(None, 0.0)
        whole = self._all.read()
        (together := self.weights.copy())[self._test] = held_out.weights
        with_them = cox_deviance(risks, whole._replace(weights=together), self._options)
        without = cox_deviance(risks, whole._replace(weights=self.weights), self._options)
        return Measure((with_them - without) / events, events)

    def _against_rest(self, kept: dict[str, np.ndarray]) -> dict[str, Measure]:
        """Measure several classes' fits together. Version 1 kept nothing for the deviance."""
        seen = self._held_out.read()
        values = {"error": np.array(self._classes)[kept["winners"]] != seen.targets[:, 0]}
        if "log_totals" in kept:
            logs = kept["true_logs"] - kept["log_totals"]
            values["deviance"] = -2 * logs.clip(LEAST_LOG_PROBABILITY, 0.0)
        elif "squared_hinges" in kept:
            values["deviance"] = kept["squared_hinges"]
        weight = float(seen.weights.sum())
        found = {
            name: Measure(float(seen.weights @ rows) / weight if weight else None, weight)
            for name, rows in values.items()
        }
        if self._options.report and "log_totals" in kept:
            chances = np.exp(-np.logaddexp(0, -kept["scores"]) - kept["log_totals"])
            sums = calibration_sums(chances, ~values["error"], seen.weights)
            found[CALIBRATION] = Measure(filled_bins(sums), weight)
        return found

    def _accumulated(self, table: np.ndarray, step: int, label: float) -> dict[str, np.ndarray]:
        """Add one class's scores to what each row keeps of the classes so far, at this lambda."""
        assert self._classes
        arrays, place, scores = self._series.arrays, self._classes.index(label), table[:, 0]
        step -= self._series.latest_stretch
        if place == step == 0:
            shape = len(self._series.lams) - self._series.latest_stretch, len(self.rows)
            for name in arrays.keys() - {"folds"}:
                del arrays[name]
            arrays["scores"] = np.full(shape, -np.inf, np.float32)
            arrays["winners"] = np.zeros(shape, np.int16)
            if self._loss.is_log_likelihood:
                arrays["true_logs"] = np.zeros(shape, np.float32)
                arrays["log_totals"] = np.full(shape, -np.inf, np.float32)
            elif "deviance" in self._loss.measures:
                arrays["squared_hinges"] = np.zeros(shape, np.float32)
        kept = {name: array[step] for name, array in arrays.items() if array.ndim == 2}
        is_better = scores.astype(np.float32) > kept["scores"]
        is_true = self._held_out.read().targets == label
        kept["scores"][is_better], kept["winners"][is_better] = scores[is_better], place
        if "log_totals" in kept:  # the classes' probabilities are divided by their total
            logs = -np.logaddexp(0, -scores)
            np.copyto(kept["true_logs"], logs, where=is_true[:, 0])
            kept["log_totals"][:] = np.logaddexp(kept["log_totals"], logs)
        if "squared_hinges" in kept:
            kept["squared_hinges"] += self._loss.deviances(table, 2.0 * is_true - 1, self._options)
        return kept
