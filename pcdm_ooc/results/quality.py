"""Measure how well scores predict their rows' targets, with the measures that glmnet has.

`scores` have a row for each example, and a column for each class or target. Two classes may share
one column, which is positive for the second.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.machine.threads import spans
from pcdm_ooc.objectives.losses.cox import Cox
from pcdm_ooc.objectives.losses.logistic import log_sigmoid
from pcdm_ooc.objectives.losses.risk_sets import BYTES_FOR_AN_ENTRY
from pcdm_ooc.objectives.losses.traits import LossTraits
from pcdm_ooc.options.declared import Options
from pcdm_ooc.results.calibration import CALIBRATION, calibration_sums, filled_bins
from pcdm_ooc.results.rankings import BinnedAuc, bin_edges, concordance, on_one_clock, risks_of
from pcdm_ooc.storage.labels import class_places
from pcdm_ooc.storage.rows import Observations, Rows

RANKINGS = ("auc", "concordance")
"""The measures of which more is better."""
TIE = 1e-13
"""Scores that differ by less are taken as equal, since they may differ only by rounding."""
LEAST_LOG_PROBABILITY = math.log(1e-5)
"""In choosing a model, as in glmnet, so that one surprising row cannot outweigh all the others."""
MEASURE_TITLES = {
    "deviance": "Deviance",
    "error": "Error rate",
    "auc": "Area under the ROC curve",
    "mse": "Mean squared error",
    "mae": "Mean absolute error",
    "concordance": "Concordance",
}
_SCORES_A_SLAB = 1 << 17
BYTES_TO_RANK, _BYTES_FOR_RISK_SETS = 56, 160  # for each row
_BINS = 1 << 16


class ScoredRows(NamedTuple):
    """Rows with one model's scores. Measures and predictions are made from this alone."""

    rows: Rows
    linear: Callable[[slice], np.ndarray]
    """Returns a slab of A x + intercept, without the offsets."""
    width: int
    """How many numbers are read for each row, which sets the length of a slab."""

    @classmethod
    def of(cls, rows: Rows, linear: np.ndarray) -> "ScoredRows":
        """Pair rows with a table or a vector of A x + intercept that is in memory."""
        table = linear.reshape(rows.count, -1) if rows.count else linear
        return cls(rows, lambda span: table[span], table.shape[-1])

    def slabs(self) -> list[slice]:
        """Divide the rows into slabs whose scores take little memory."""
        return spans(self.rows.count, max(_SCORES_A_SLAB // max(self.width, 1), 1))

    def read(self, span: slice = slice(None)) -> np.ndarray:
        """Return a slab of scores, with any offsets."""
        scores, offset = self.linear(span), self.rows.read_offset(span)
        with np.errstate(all="ignore"):
            return finite_scores(scores if offset is None else scores + offset)


def finite_scores(scores: np.ndarray) -> np.ndarray:
    """Return the scores, or refuse them if any has overflowed."""
    if not np.isfinite(scores).all():
        raise InputError("a prediction overflows: the data holds huge values")
    return scores


class Measure(NamedTuple):
    """A weighted mean and its total weight. The mean is None if there is nothing to average."""

    value: Any
    """A number; or for the calibration, its `filled_bins`."""
    weight: float
    """That of the rows, or of the events for Cox's deviance."""


def winners(scores: np.ndarray) -> np.ndarray:
    """Return the number of each row's predicted class: the first of any that tie but for rounding.

    A model without features ties all classes if they weigh alike.
    """
    if scores.shape[1] == 1:
        return (scores[:, 0] > TIE).astype(np.intp)
    return (scores >= scores.max(axis=1, keepdims=True) - TIE).argmax(axis=1)


class _Truth(NamedTuple):
    """Some rows' targets."""

    targets: np.ndarray
    classes: list[float] | None
    places: Any
    """The number of each row's class, or -1 if its target is none of them."""
    signs: Any
    """1 for the second class, and -1 for any other."""

    @classmethod
    def of(cls, targets: np.ndarray, classes: list[float] | None) -> Self:
        if not classes:
            return cls(targets, None, None, None)
        places = class_places(targets, classes)
        places[np.take(classes, places) != targets[:, 0]] = -1
        return cls(targets, classes, places, np.where(places == 1, 1.0, -1.0))


def _row_measures(
    name: str, options: Options, scores: np.ndarray, truth: _Truth, least_log: float
) -> np.ndarray:
    """Each row's error, deviance, mse or mae. The last three are sums over its outputs."""
    loss, (targets, classes, places, _) = options.loss_class, truth
    with np.errstate(over="ignore"):
        if loss.is_multilabel:
            if name == "deviance":
                logs = log_sigmoid(np.where(targets > 0, scores, -scores))
                return -2 * logs.clip(least_log, 0.0).sum(axis=1)
            if name == "error":
                return ((scores > TIE) != (targets > 0)).mean(axis=1)
            misses = loss.predictions(scores) - (targets > 0)
        elif not classes:
            if name == "deviance":
                return loss.deviances(scores, targets, options)
            misses = loss.predictions(scores) - targets
        elif name == "error":
            return winners(scores) != places
        elif not loss.is_log_likelihood:
            signs = 2.0 * (targets == classes[-scores.shape[1] :]) - 1
            return loss.deviances(scores, signs, options)
        elif name == "deviance":
            if scores.shape[1] == 1:
                logs = log_sigmoid(truth.signs * scores[:, 0])
            else:
                logs = np.take_along_axis(loss.log_probabilities(scores), places[:, None], 1)[:, 0]
            logs[places < 0] = least_log
            return -2 * logs.clip(least_log, 0.0, out=logs)
        else:
            misses = np.exp(loss.log_probabilities(scores)) - (targets == classes)
        return (misses * misses if name == "mse" else np.abs(misses)).sum(axis=1)


def validation_measures(options: Options) -> dict[str, str]:
    """Return the measure that a path keeps in each field of a fit: error, deviance and measure."""
    loss = options.loss_class
    names: dict[str, str] = {
        "error": next(n for n in ("concordance", "error", "mse") if n in loss.measures)
    }
    if "deviance" in (options.measure, loss.measures[0]):
        names["deviance"] = "deviance"
    return names | ({"measure": options.measure} if options.measure else {})


def measures_to_take(options: Options, classes: list[float] | None) -> set[str]:
    """Return those that a path takes on held-out rows, with any more that its report shows."""
    names, loss = set(validation_measures(options).values()), options.loss_class
    if not options.report or loss.is_survival:
        return names
    names |= {CALIBRATION} if loss.is_log_likelihood or loss.is_multilabel else set()
    if not classes:
        return names | ({"mae"} if not loss.is_multilabel else set())
    return names | ({"auc"} if len(classes) == 2 and "auc" in loss.measures else set())


def _calibration(
    options: Options, scores: np.ndarray, truth: _Truth, weights: np.ndarray
) -> np.ndarray:
    """Those of a yes, or of the second of two classes, or of the likeliest of several."""
    if scores.shape[1] == 1 or not truth.classes:
        is_yes = truth.places == 1 if truth.classes else truth.targets > 0
        chances = np.exp(log_sigmoid(scores)).ravel()
        return calibration_sums(chances, is_yes.ravel(), weights.repeat(scores.shape[1]))
    chances = np.exp(options.loss_class.log_probabilities(scores).max(axis=1))
    return calibration_sums(chances, winners(scores) == truth.places, weights)


def bytes_to_measure(name: str, loss: type[LossTraits], rows: int, facts: Rows) -> int:
    """Return the memory that a measure takes, which is none if it can go slab by slab."""
    if name == "concordance":
        return BYTES_TO_RANK * rows * (3 if facts.strata or facts.entries else 1)
    return (
        (_BYTES_FOR_RISK_SETS + BYTES_FOR_AN_ENTRY * bool(facts.entries)) * rows * loss.is_survival
    )


class MeasureSums:
    """Some models' measures, added up over slabs of the same rows."""

    def __init__(
        self,
        names: Iterable[str],
        options: Options,
        classes: list[float] | None,
        edges: Sequence[np.ndarray | None] = (None,),
        least_log: float = LEAST_LOG_PROBABILITY,
    ) -> None:
        """For each model, `edges` has those of the bins for its AUC, if that is among the names."""
        self._options, self._classes, self._least_log = options, classes, least_log
        self._totals: dict[str, list[Any]] = {n: [0.0] * len(edges) for n in names if n != "auc"}
        self._aucs = [None if each is None else BinnedAuc(each) for each in edges]
        self._weight = 0.0

    def add(self, tables: Iterable[np.ndarray], seen: Observations) -> None:
        """Take in some rows, with each model's table of scores for them."""
        self._weight += float(seen.weights.sum())
        has_weight, truth = seen.weights > 0, _Truth.of(seen.targets, self._classes)
        is_each_weighed = has_weight.all()
        for model, (scores, auc) in enumerate(zip(tables, self._aucs, strict=True)):
            for name, totals in self._totals.items():
                if name == CALIBRATION:
                    totals[model] += _calibration(self._options, scores, truth, seen.weights)
                    continue
                values = _row_measures(name, self._options, scores, truth, self._least_log)
                totals[model] += seen.weights @ (
                    values if is_each_weighed else np.where(has_weight, values, 0.0)
                )
            if auc:
                auc.add(risks_of(scores), truth.places == 1, seen.weights)

    def merge(self, other: Self) -> None:
        """Take in the same models' sums over other rows."""
        self._weight += other._weight
        for name, totals in self._totals.items():
            totals[:] = map(np.add, totals, other._totals[name])
        for ours, theirs in zip(self._aucs, other._aucs, strict=True):
            if ours and theirs:
                ours.merge(theirs)

    def measures(self) -> Iterator[dict[str, Measure]]:
        """Yield each model's."""
        for model, auc in enumerate(self._aucs):
            weight, found = self._weight, dict[str, Any].fromkeys(self._totals)
            for name, totals in self._totals.items() if weight else ():
                total = totals[model]
                found[name] = filled_bins(total) if name == CALIBRATION else float(total) / weight
            found |= {"auc": auc.value()} if auc else {}
            yield {name: Measure(value, weight) for name, value in found.items()}


def measures(
    names: Iterable[str],
    options: Options,
    scored: ScoredRows,
    classes: list[float] | None,
    least_log: float = LEAST_LOG_PROBABILITY,
    spare_bytes: float = math.inf,
) -> dict[str, Measure]:
    """Take each of these measures of the options' loss, under the rows' weights.

    The logarithm of a class's probability counts as at least `least_log`. If the rows cannot be
    ranked in `spare_bytes`, the AUC comes from bins.
    """
    names, count, edges = set(names), scored.rows.count, None
    at_once = {name for name in names if bytes_to_measure(name, options.loss_class, 1, scored.rows)}
    if "auc" in names and BYTES_TO_RANK * count <= spare_bytes:
        at_once.add("auc")
    elif "auc" in names:
        stride = count // (4 * _BINS) + 1
        sample = [risks_of(scored.read(span))[::stride].copy() for span in scored.slabs()]
        edges = bin_edges(np.concatenate(sample), _BINS)
    sums = MeasureSums(names - at_once, options, classes, [edges], least_log)
    for span in scored.slabs() if names - at_once else ():
        sums.add([scored.read(span)], scored.rows.read(span))
    found = next(sums.measures())
    for name in at_once:
        seen = scored.rows.read(classes=classes)
        if name in RANKINGS:
            found[name] = Measure(_ranking(name, scored, seen), float(seen.weights.sum()))
        else:
            events = float(seen.weights[seen.events].sum())
            value = cox_deviance(_risks(scored), seen, options) / events if events else None
            found[name] = Measure(value, events)
        del seen
    return found


def _risks(scored: ScoredRows) -> np.ndarray:
    risks = np.empty(scored.rows.count)
    for span in scored.slabs():
        risks[span] = risks_of(scored.read(span))
    return risks


def cox_deviance(risks: np.ndarray, seen: Observations, options: Options) -> float:
    """Return twice Cox's loss, over all the rows together."""
    return 2 * Cox.of(seen, options).expansion(risks.reshape(1, -1)).value


def _ranking(name: str, scored: ScoredRows, seen: Observations) -> float | None:
    """The AUC is the concordance where the second class has its events before the other ends."""
    times, events = seen.targets[:, 0], seen.events
    if name == "auc":
        assert seen.classes
        events = times == seen.classes[1]
        times = ~events
    assert events is not None
    times, entries = on_one_clock(times, seen.strata, seen.entries)
    return concordance(_risks(scored), times, events, seen.weights, entries)
