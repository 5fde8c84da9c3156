"""Plot a path's coefficients, and any measure that chose among them, against lambda."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.checkpointing.fits import Fit
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.results.curves import chosen_model, curves_of
from pcdm_ooc.results.models import models_of
from pcdm_ooc.results.quality import MEASURE_TITLES, validation_measures

_NAMED, _DRAWN, _LONGEST_NAME = 10, 200, 24
_LARGEST_LAM = 1e150  # the ticks of a logarithmic axis reach further, and must not overflow


def draw_path(checkpoint: Checkpoint) -> Figure:
    curves, chosen = curves_of(checkpoint), chosen_model(checkpoint)
    lams = [min(model.lam or 0.0, _LARGEST_LAM) for model in models_of(checkpoint)]
    is_validated = bool(curves)
    figure = Figure((7.0 + 4.5 * is_validated, 4.4), layout="constrained")
    panels: Any = figure.subplots(1, 1 + is_validated, squeeze=False)[0]
    for panel in panels:
        panel.set(xscale="log", xlabel="λ")
        if lams[0] == lams[-1] > 0:  # one lambda gives the axis no range
            panel.set_xlim(lams[0] / 2, 2 * lams[0])
    _draw_coefficients(panels[0], checkpoint, lams)
    if is_validated and chosen:
        name, means, spreads = curves[-1]
        if name == "error":
            name = MEASURE_TITLES[validation_measures(checkpoint.options)["error"]].lower()
        label = "held-out rows" if spreads is None else "mean of the folds, ± its standard error"
        panels[1].errorbar(lams, means, spreads, marker="o", markersize=3.5, capsize=2, label=label)
        for panel in panels:
            place = min(chosen.lam or 0.0, _LARGEST_LAM)
            line = panel.axvline(place, color="black", linestyle="--", linewidth=1)
        line.set_label(f"chosen: λ = {chosen.lam:.4g}")
        panels[1].set_ylabel(f"validation {name}")
        panels[1].legend(fontsize="small")
    for panel in panels:
        panel.invert_xaxis()
        panel.grid(alpha=0.3)
    return figure


def _draw_coefficients(panel: Any, checkpoint: Checkpoint, lams: list[float]) -> None:
    """Those that are largest along the path as a whole, of any class or target."""
    recipe, lines = checkpoint.recipe, []
    assert recipe is not None
    models = models_of(checkpoint)
    outputs = models[0].output_names(recipe) if models[0].fits[1:] else [None]
    for output, *fits in zip(outputs, *(model.fits for model in models), strict=True):
        numbers = np.unique(np.concatenate([_largest(fit) for fit in fits]))
        values = np.array([_values_at(fit, numbers) for fit in fits]).T
        lines += [
            (coefficients, number, output)
            for coefficients, number in zip(values, numbers, strict=True)
        ]
        lines = sorted(lines, key=lambda line: -np.abs(line[0]).sum())[:_DRAWN]
    for coefficients, _, _ in lines[_NAMED:]:
        panel.plot(lams, coefficients, color="0.75", linewidth=0.6)
    named = [
        panel.plot(lams, coefficients, linewidth=1.4)[0] for coefficients, _, _ in lines[:_NAMED]
    ]
    if names := [_name(recipe, number, label) for _, number, label in lines[:_NAMED]]:
        legend = panel.legend(
            named, names, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1)
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    panel.set_ylabel("coefficient" + f" (the {_DRAWN} largest)" * (len(lines) == _DRAWN))


def _largest(fit: Fit) -> np.ndarray:
    numbers, sizes = np.empty(0, np.int64), np.empty(0)
    for indices, values in fit.pieces():
        numbers, sizes = np.append(numbers, indices), np.append(sizes, np.abs(values))
        best = np.argsort(-sizes)[:_DRAWN]
        numbers, sizes = numbers[best], sizes[best]
    return numbers


def _values_at(fit: Fit, numbers: np.ndarray) -> np.ndarray:
    found = np.zeros(len(numbers))
    for indices, values in fit.pieces():
        _, places, sources = np.intersect1d(
            numbers, indices, assume_unique=True, return_indices=True
        )
        found[places] = values[sources]
    return found


def _name(recipe: Recipe, number: int, label: object) -> str:
    name = column if isinstance(column := recipe.namer()(number), str) else f"feature {column}"
    name = name[:_LONGEST_NAME]
    return name if label is None else f"{name} ({str(label)[:_LONGEST_NAME]})"
