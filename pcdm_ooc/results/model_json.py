"""Write a model as JSON, for programs that score rows without this package."""

import json
from typing import Any

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.results.models import FittedModel
from pcdm_ooc.results.terms import Coefficients, Term, obstacle_to_terms, offset_of, terms_of

_FORMAT_VERSION = 1


def _fields_of(term: Term) -> dict[str, Any]:
    fields: dict[str, Any] = {
        "name": term.name,
        "numbers": [each._asdict() for each in term.numbers],
        "categories": [each._asdict() for each in term.categories],
        "missing": None if term.missing is None else term.missing.tolist(),
    }
    if term.polynomials is not None:
        return fields | {"knots": term.knots, "polynomials": term.polynomials.tolist()}
    return fields | {"levels": term.levels, "coefficients": term.coefficients.tolist()}


def as_json(saved: Checkpoint, recipe: Recipe, model: FittedModel) -> str:
    """Return the text of the file."""
    coefficients, offset, name_of = Coefficients(model), offset_of(recipe), recipe.namer()
    terms = None if obstacle_to_terms(recipe) else terms_of(coefficients, recipe)
    fields = {
        "format_version": _FORMAT_VERSION,
        "loss": saved.options.loss,
        "link": saved.options.loss_class.link,
        "lam": model.lam,
        "classes": list(map(recipe.label_of, saved.classes or ())) or None,
        "targets": None if saved.classes else recipe.target_names(len(model.fits)),
        "intercept": np.ravel(model.intercept).tolist(),
        "offset": None,
        "terms": terms and list(map(_fields_of, terms)),
        "features": {
            "columns": coefficients.numbers.tolist(),
            "names": list(map(name_of, coefficients.numbers.tolist())),
            "coefficients": coefficients.of(coefficients.numbers).tolist(),
        },
        "recipe": vars(recipe),
    }
    if recipe.has_offset:
        column, is_logarithm = offset or (None, False)
        fields["offset"] = {"column": column, "log": is_logarithm}
    if saved.baseline:
        fields["baseline"] = {name: array.tolist() for name, array in saved.baseline.items()}
    return json.dumps(fields, indent=1) + "\n"
