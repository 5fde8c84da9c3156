"""Compute a path's validation curves, and find the model that they choose."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.checkpointing.fits import Fit
from pcdm_ooc.errors import InputError
from pcdm_ooc.options.declared import Options
from pcdm_ooc.results.models import FittedModel, models_of
from pcdm_ooc.results.quality import RANKINGS, validation_measures

_LAM_DIGITS = 1e-3  # a lambda copied from a table is rounded


class ValidationCurve(NamedTuple):
    """A validation measure at each lambda, over the finished folds."""

    name: str
    means: np.ndarray
    errors: np.ndarray | None
    """Standard errors. One fold has none."""

    @property
    def columns(self) -> tuple[str, str]:
        """Return the names in path.csv of the mean and of its standard error."""
        spread = "standard_error" if self.name == "error" else f"{self.name}_standard_error"
        return f"validation_{self.name}", spread

    @property
    def costs(self) -> np.ndarray:
        """Return the means as costs, for which less is better and 0 is perfect."""
        return 1 - self.means if self.name in RANKINGS else self.means

    def step_by(self, rule: str) -> int:
        """Return the best lambda's place, or for "1se" the first within a standard error of it."""
        best = int((costs := self.costs).argmin())
        if rule == "min" or self.errors is None:
            return best
        return int(np.argmax(costs <= costs[best] + np.nan_to_num(self.errors[best])))


def validation_errors(checkpoint: Checkpoint) -> np.ndarray | None:
    """Return the errors by lambda (rows) and finished fold (columns), or None without any."""
    return checkpoint.series.validation("validation_error") if checkpoint.series else None


def curves_of(checkpoint: Checkpoint) -> list[ValidationCurve]:
    """Return the curves that any fold defines. The one that chooses lambda comes last."""
    if (series := checkpoint.series) is None:
        return []
    curves: dict[str, ValidationCurve] = {}
    says = [fits[0].validation_weights or {} for fits in series.finished_folds()]
    if not any(any(say.values()) for say in says):
        says = [{}] * len(says)
    asked = checkpoint.options.measure
    for name, field in ("error", "error"), ("deviance", "deviance"), (asked, "measure"):
        weights, values = (
            np.array([say.get(field, 1.0) for say in says]),
            series.validation(f"validation_{field}"),
        )
        if name is None or values is None or not weights.any():
            continue
        values, weights = values[:, weights > 0], weights[weights > 0]
        with np.errstate(all="ignore"):
            means = np.average(values, axis=1, weights=weights)
            variances = np.average((values - means[:, None]) ** 2, axis=1, weights=weights)
        errors = np.sqrt(variances / (len(weights) - 1)) if len(weights) > 1 else None
        curves.pop(name, None)
        curves[name] = ValidationCurve(name, means, errors)
    return list(curves.values())


def held_out_measures(options: Options, fits: list[Fit]) -> dict[str, float]:
    """Return each measure's mean over these fits, which are of different folds at one lambda."""
    terms = defaultdict[str, list[tuple[float, float]]](list)
    for fit in fits:
        says = fit.validation_weights or {}
        for field, name in validation_measures(options).items():
            if (value := getattr(fit, f"validation_{field}")) is not None and says.get(field):
                is_turned = field == "error" and name in RANKINGS
                terms[name].append((1 - value if is_turned else value, says[field]))
        for name, value in (fit.validation_for_report or {}).items():
            if isinstance(value, float) and says.get("error"):
                terms[name].append((value, says["error"]))
    tables = {name: np.array(pairs).T for name, pairs in terms.items()}
    return {name: float(np.average(table[0], weights=table[1])) for name, table in tables.items()}


def chosen_model(checkpoint: Checkpoint) -> FittedModel | None:
    """Return the model that validation chooses, or else the last model."""
    if not (models := models_of(checkpoint)):
        return None
    curves, rule = curves_of(checkpoint), checkpoint.options.value_of("choose")
    return models[curves[-1].step_by(rule) if curves else -1]


def chosen_folds(checkpoint: Checkpoint) -> list[Fit]:
    """Return each finished fold's fit at the chosen lambda."""
    if not (checkpoint.series and (curves := curves_of(checkpoint))):
        return []
    step = curves[-1].step_by(checkpoint.options.value_of("choose"))
    return [fits[step] for fits in checkpoint.series.finished_folds()]


def held_out_table(checkpoint: Checkpoint) -> dict[str, dict[str, float | None]]:
    """Return the chosen model's held-out measures beside those of no features, for a report."""
    if not (findings := checkpoint.series and checkpoint.series.findings):
        return {}
    ours = held_out_measures(checkpoint.options, chosen_folds(checkpoint))
    return {n: {"model": v, "no_features": findings["baseline"].get(n)} for n, v in ours.items()}


def lams_by_rule(checkpoint: Checkpoint) -> dict[str, Any]:
    """Return the name of the measure that chose lambda, and the lambda that each rule picks."""
    if not (checkpoint.series and (curves := curves_of(checkpoint))):
        return {}
    lams, rules = checkpoint.series.lams, ("min", "1se")[: 1 + (curves[-1].errors is not None)]
    chosen = {f"lam_{rule}": lams[curves[-1].step_by(rule)] for rule in rules}
    held_out = held_out_table(checkpoint)
    return {"measure": curves[-1].name, **chosen} | ({"held_out": held_out} if held_out else {})


def require_model(checkpoint: Checkpoint, run: object, lam: float | None = None) -> FittedModel:
    """Return the chosen model, or the one at `lam`. Raise an `InputError` if there is none."""
    lacks_classes = checkpoint.options.loss_class.is_classifier and not checkpoint.classes
    if (chosen := chosen_model(checkpoint)) is None or chosen.lam is None or lacks_classes:
        raise InputError(f"{run} has no model yet: continue it with `pcdm resume`")
    if lam is None:
        return chosen
    nearest = min(models_of(checkpoint), key=lambda model: abs((model.lam or 0.0) - lam))
    if not math.isclose(nearest.lam or 0.0, lam, rel_tol=_LAM_DIGITS):
        raise InputError(f"{run} has no model at --lam {lam:g}: the nearest is {nearest.lam:.6g}")
    return nearest


def path_table(checkpoint: Checkpoint) -> list[dict[str, Any]]:
    """Return the rows of path.csv."""
    curves, rows = curves_of(checkpoint), []
    for step, model in enumerate(models_of(checkpoint)):
        row = {"lam": model.lam, **model.measures()}
        row["intercept"] = model.intercept if len(model.fits) == 1 else None
        row["validation_error"] = row["standard_error"] = None
        for curve in curves:
            error = None if curve.errors is None else float(curve.errors[step])
            row |= zip(curve.columns, (float(curve.means[step]), error), strict=True)
        rows.append(row)
    return rows
