"""Fill the report's template from a checkpoint. Every name and level in it is escaped."""

import math
from collections.abc import Iterator
from importlib import resources
from typing import Any

import jinja2

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.formats.encoding import Encoding
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.results.calibration import CALIBRATION, calibration_table
from pcdm_ooc.results.curves import chosen_folds, held_out_table, require_model
from pcdm_ooc.results.path_plots import draw_path
from pcdm_ooc.results.quality import MEASURE_TITLES, RANKINGS
from pcdm_ooc.results.report.effects import Effects
from pcdm_ooc.results.report.figures import draw_calibration, draw_curve, inline
from pcdm_ooc.results.terms import Coefficients

_MOST_OUTPUTS, _MOST_COLUMNS = 10, 300
_ORDER_OF_MEASURES = "error", "auc", "concordance", "mse", "mae", "deviance"


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value + 0.0:.4g}"


def _factor(value: float) -> str:
    return _rounded(math.exp(value)) if value < 700 else "over 1e300"


def _treatments(recipe: Recipe, reading: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield what became of each of the file's columns, and of each that was made from them."""
    known = recipe.known_encoding or Encoding(recipe.names or [])
    told = {each["column"]: each["became"] for each in reading.get("columns", [])}
    made = {name for rule in known.derivations for name in rule.new_numbers}
    if recipe.target:
        yield recipe.target, "the target"
    if recipe.event:
        yield recipe.event, "whether the event was seen"
    for name in (name for name in known.numbers if name not in made):
        yield name, "; ".join(filter(None, ["a number", told.pop(name, "")]))
    yield from told.items()


def _meaning_of_scores(saved: Checkpoint, classes: list[str]) -> tuple[str, str | None]:
    """Return what a score is, and what its exponential multiplies, if anything."""
    loss = saved.options.loss_class
    if loss.is_survival:
        return "the logarithm of the relative risk", "risk"
    if loss.link == "logit":
        return f"the log odds of {classes[1] if len(classes) == 2 else 'a yes'}", "odds"
    if loss.link == "softmax":
        return "the logarithm of a class's probability, apart from a constant", None
    if loss.link == "log":
        return "the logarithm of the prediction", "prediction"
    return "the margin by which a class is chosen" if classes else "the prediction", None


def report_of(saved: Checkpoint) -> str:
    """Return the page of a run whose series has its `findings`."""
    series, recipe, result = saved.series, saved.recipe, saved.result
    assert series and series.findings and recipe and result
    model, findings = require_model(saved, "the run"), series.findings
    classes = [str(recipe.label_of(label)) for label in saved.classes or ()]
    outputs = list(map(str, model.output_names(recipe)))[:_MOST_OUTPUTS]
    effects, count = Effects(Coefficients(model), recipe, series.arrays["moments"]).largest()
    reports = (fit.validation_for_report or {} for fit in chosen_folds(saved))
    bins = [line for each in reports for line in each.get(CALIBRATION) or ()]
    calibration, measured = calibration_table(bins) if bins else None, held_out_table(saved)
    treatments = list(_treatments(recipe, findings["reading"] or {}))
    score, multiplied = _meaning_of_scores(saved, classes)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"rounded": _rounded, "factor": _factor, "count": "{:,}".format}
    template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    return environment.from_string(template).render(
        target=recipe.target or "the target",
        options=saved.options,
        result=result,
        findings=findings,
        folds=saved.fold_count,
        classes=classes,
        outputs=outputs,
        all_outputs=len(model.fits),
        intercepts=[fit.intercept for fit in model.fits][:_MOST_OUTPUTS],
        score=score,
        multiplied=multiplied if len(model.fits) == 1 else None,
        measures=[
            (MEASURE_TITLES[name], name in RANKINGS, *measured[name].values())
            for name in _ORDER_OF_MEASURES
            if name in measured
        ],
        calibration=calibration,
        calibration_figure=calibration and inline(draw_calibration(calibration), "calibration"),
        path_figure=inline(draw_path(saved), "path"),
        effects=effects,
        effects_left_out=count - len(effects),
        curves=[
            effect.curve and inline(draw_curve(effect.name, *effect.curve, outputs), f"curve {k}")
            for k, effect in enumerate(effects)
        ],
        treatments=treatments[:_MOST_COLUMNS],
        treatments_left_out=len(treatments[_MOST_COLUMNS:]),
    )
