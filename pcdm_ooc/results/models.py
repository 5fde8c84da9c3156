"""The models that a checkpoint holds: one for each lambda, each with a fit for each class."""

import math
from typing import Any, NamedTuple

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.checkpointing.fits import Fit
from pcdm_ooc.errors import InputError

_LAM_DIGITS = 1e-3  # a lambda copied from a table is rounded


class Model(NamedTuple):
    lam: float | None
    fits: list[Fit]

    @property
    def intercept(self) -> float | list[float]:
        intercepts = [fit.intercept for fit in self.fits]
        return intercepts if len(intercepts) > 1 else intercepts[0]

    def measures(self) -> dict[str, Any]:
        """Over all classes. None stands for what was not computed."""
        measures = {}
        for name in ("objective", "duality_gap", "optimality", "nonzeros"):
            values = [getattr(fit, name) for fit in self.fits]
            measures[name] = (
                None if None in values else (max if name == "optimality" else sum)(values)
            )
        return measures


def labels_to_fit(classes: list[float] | None) -> list[float | None]:
    return [*classes] if classes and len(classes) > 2 else [None]


def models_of(checkpoint: Checkpoint) -> list[Model]:
    if (series := checkpoint.series) is None:
        return (
            []
            if checkpoint.options.is_path
            else [Model(checkpoint.lam, [Fit(checkpoint.users_x, checkpoint.intercept)])]
        )
    return list(map(Model, series.lams, series.models(len(labels_to_fit(checkpoint.classes)))))


def validation_errors(checkpoint: Checkpoint) -> np.ndarray | None:
    """A row for each lambda, and a column for each fold that is done, if any is."""
    return checkpoint.series.validation("validation_error") if checkpoint.series else None


def _validation_deviances(checkpoint: Checkpoint) -> np.ndarray | None:
    return checkpoint.series.validation("validation_deviance") if checkpoint.series else None


def chosen_model(checkpoint: Checkpoint) -> Model | None:
    """The one with the least validation deviance; or else the least error; or else the last."""
    if not (models := models_of(checkpoint)):
        return None
    for measures in (_validation_deviances(checkpoint), validation_errors(checkpoint)):
        if measures is not None:
            return models[int(measures.mean(axis=1).argmin())]
    return models[-1]


def require_model(checkpoint: Checkpoint, run: object, lam: float | None = None) -> Model:
    """The chosen model, or the one at that lambda."""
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
    """The rows of path.csv."""
    errors, deviances, rows = validation_errors(checkpoint), _validation_deviances(checkpoint), []
    for step, model in enumerate(models_of(checkpoint)):
        row = {"lam": model.lam, **model.measures()}
        row["intercept"] = model.intercept if len(model.fits) == 1 else None
        row["validation_error"] = row["standard_error"] = None
        if errors is not None:
            row["validation_error"], row["standard_error"] = _mean_and_error(errors[step])
        if deviances is not None:
            mean, error = _mean_and_error(deviances[step])
            row |= {"validation_deviance": mean, "deviance_standard_error": error}
        rows.append(row)
    return rows


def _mean_and_error(values: np.ndarray) -> tuple[float, float | None]:
    """Over the folds. One fold has no standard error."""
    error = float(values.std(ddof=1) / math.sqrt(len(values))) if len(values) > 1 else None
    return float(values.mean()), error
