"""Write a model's terms, its link and its choice of a class as SQL."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.machine.threads import spans
from pcdm_ooc.results.models import FittedModel
from pcdm_ooc.results.predictions import prediction_names
from pcdm_ooc.results.quality import TIE
from pcdm_ooc.results.sql.inputs import Inputs, Value, spellings
from pcdm_ooc.results.sql.query import Query, literal, total
from pcdm_ooc.results.terms import (
    Coefficients,
    Input,
    Term,
    obstacle_to_terms,
    offset_of,
    terms_of,
)

_RIVALS = 8  # the engines share no function for the greatest of several, so they are compared


class _Read(NamedTuple):
    """A term, with the expressions of its inputs."""

    term: Term
    numbers: list[Value]
    categories: list[Value]
    levels: list[set[str]]
    """Those of each category."""

    @classmethod
    def of(cls, term: Term, inputs: Inputs) -> "_Read":
        levels = [{level[k] for level in term.levels} for k in range(len(term.categories))]
        categories = list(map(inputs.level, term.categories, levels))
        return cls(term, list(map(inputs.number, term.numbers)), categories, levels)

    def value(self, output: int) -> str:
        """Return its part of one score."""
        term = self.term
        if term.polynomials is not None:
            value = _spline(self.numbers[0].value, term.knots, term.polynomials[..., output])
        else:
            pairs = zip(term.levels, term.coefficients[:, output].tolist(), strict=True)
            factor = self._lookup([pair for pair in pairs if pair[1]], 0)
            value = " * ".join([factor, *(number.value for number in self.numbers)])
        is_missing = " OR ".join(each.is_missing for each in self.numbers or self.categories)
        filled = "NULL" if term.missing is None else literal(term.missing[output])
        return f"CASE WHEN {is_missing} THEN {filled} ELSE {value} END"

    def _lookup(self, pairs: list[tuple[list[str], float]], depth: int) -> str:
        if not pairs or depth == len(self.categories):
            return literal(pairs[0][1] if pairs else 0.0)
        branches: dict[str, list[tuple[list[str], float]]] = {}
        for pair in pairs:
            branches.setdefault(pair[0][depth], []).append(pair)
        cases = [
            f"WHEN {literal(word)} THEN {value}"
            for level, own in branches.items()
            for value in [self._lookup(own, depth + 1)]
            for word in spellings(level, self.levels[depth])
        ]
        return f"CASE {self.categories[depth].value} {' '.join(cases)} ELSE 0e0 END"


def _spline(x: str, knots: list[float], polynomials: np.ndarray) -> str:
    cases = [f"WHEN {x} <= {literal(knots[0])} THEN {literal(polynomials[0, 0])}"]
    for start, stop, factors in zip(knots, knots[1:], polynomials, strict=False):
        value = literal(factors[-1])
        for factor in factors[-2::-1]:
            value = f"{literal(factor)} + ({x} - {literal(start)}) * ({value})"
        cases.append(f"WHEN {x} < {literal(stop)} THEN {value}")
    last = float(np.polyval(polynomials[-1, ::-1], knots[-1] - knots[-2]))
    return f"CASE {' '.join(cases)} WHEN {x} >= {literal(knots[-1])} THEN {literal(last)} END"


def _greatest(query: Query, values: Sequence[str]) -> str:
    while len(values) > 1:
        step = query.next_step
        values = [
            query.define(step, "top", _best_of(values[s])) for s in spans(len(values), _RIVALS)
        ]
    return values[0]


def _best_of(rivals: Sequence[str]) -> str:
    cases = (
        f"WHEN {' AND '.join(f'{one} >= {other}' for other in rivals[k:])} THEN {one}"
        for k, one in enumerate(rivals)
    )
    return f"CASE {' '.join(cases)} END"


def _sigmoid(score: str) -> str:
    return f"CASE WHEN {score} < 0 THEN EXP({score}) ELSE 1e0 END / (1 + EXP(-ABS({score})))"


def _classified(query: Query, scores: list[str], labels: list[str], link: str) -> list[str]:
    """Return the predicted class, and then any probability of each."""
    tie = literal(TIE)
    if len(scores) == 1:
        [score], [no, yes] = scores, labels
        label = f"CASE WHEN {score} > {tie} THEN {yes} WHEN {score} <= {tie} THEN {no} END"
        return [label, *map(_sigmoid, [f"(-{score})", score] * (link == "logit"))]
    top = _greatest(query, scores)
    cases = (
        f"WHEN {s} >= {top} - {tie} THEN {label}" for s, label in zip(scores, labels, strict=True)
    )
    label, step = f"CASE {' '.join(cases)} END", query.next_step
    if link == "identity":
        return [label]
    # Fits against the rest are divided by the greatest of their chances, which may be tiny.
    lead = f"CASE WHEN {top} < 0 THEN {top} ELSE 0e0 END"
    forms = (
        f"EXP({s} - {top})"
        if link == "softmax"
        else f"EXP(CASE WHEN {s} < 0 THEN {s} ELSE 0e0 END - {lead}) / (1 + EXP(-ABS({s})))"
        for s in scores
    )
    shares = [query.define(step, "share", form) for form in forms]
    whole = query.define(step + 1, "total", total(shares))
    return [label, *(f"{share} / {whole}" for share in shares)]


def _offset(recipe: Recipe, inputs: Inputs) -> list[str]:
    if not recipe.has_offset:
        return []
    if not (source := offset_of(recipe)):
        raise InputError(
            "SQL cannot express this model: its offsets came from a file, not a column"
        )
    value, is_missing = inputs.number(Input(source[0]))
    if source[1]:
        return [f"CASE WHEN NOT {is_missing} AND {value} > 0 THEN LN({value}) END"]
    return [f"CASE WHEN NOT {is_missing} THEN {value} END"]


def as_sql(saved: Checkpoint, recipe: Recipe, model: FittedModel, carry: Sequence[str]) -> str:
    """Return the query. It gives the columns of `carry`, and then those that `predict` writes."""
    if obstacle := obstacle_to_terms(recipe):
        raise InputError(f"SQL cannot express this model: {obstacle}. Export a .json or a .csv")
    inputs, loss = Inputs(query := Query(), recipe), saved.options.loss_class
    carried = [(query.define(0, "carried", query.column(word)), word) for word in carry]
    terms = [_Read.of(term, inputs) for term in terms_of(Coefficients(model), recipe)]
    offset, step, scores = _offset(recipe, inputs), query.next_step, []
    for output, fit in enumerate(model.fits):
        parts = [literal(float(fit.intercept)), *offset, *(term.value(output) for term in terms)]
        scores.append(query.define(step, "score", total(parts, "\n      + ")))
    if saved.classes:
        labels = [literal(recipe.label_of(label)) for label in saved.classes]
        values = _classified(query, scores, labels, loss.link)
    elif loss.is_multilabel:
        values = [f"CAST({score} > {literal(TIE)} AS INTEGER)" for score in scores]
        values += map(_sigmoid, scores)
    else:
        values = [f"EXP({score})" if loss.link == "log" else score for score in scores]
    return query.text([*carried, *zip(values, prediction_names(saved, recipe), strict=True)])
