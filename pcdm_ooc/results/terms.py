"""A model as a sum of terms, one for each of the table's columns or crosses that it uses.

The report, the JSON file and the SQL are all written from these.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pcdm_ooc.formats.derivations import DATES, DEGREE, EXPOSURE, SPLINE, Derivation, uncrossed
from pcdm_ooc.formats.encoding import DROP_ROWS, MEAN, ZERO, Encoding
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.matrices.pieces import joined
from pcdm_ooc.results.models import FittedModel


class Input(NamedTuple):
    """One of a table's own columns."""

    column: str
    part: str | None = None
    """Of a date: its trend, month, weekday or hour."""


@dataclasses.dataclass(frozen=True)
class Term:
    """The coefficient of a row's levels in `categories`, times the product of its `numbers`.

    A spline has one number, and `polynomials` in the place of that. Each array's last axis is that
    of the model's outputs.
    """

    name: str
    numbers: list[Input]
    categories: list[Input]
    levels: list[list[str]]
    """Each has a level of each category. Any other levels give 0."""
    coefficients: np.ndarray
    missing: np.ndarray | None
    """Its value where a number is missing; or, if it has no numbers, where a level is. None means
    that such a row has no prediction."""
    columns: np.ndarray
    """The problem's column for each coefficient, or -1 for one that was dropped."""
    missing_column: int | None = None
    """That of the level of a missing value, if the training data had one."""
    knots: list[float] = dataclasses.field(default_factory=list)
    polynomials: np.ndarray | None = None
    """For each knot but the last: the factors of the distance from it, to the powers 0 to 3."""


class Coefficients:
    """A model's nonzeros, as a table with a line for each column that has any."""

    def __init__(self, model: FittedModel) -> None:
        pieces = [joined(fit.pieces()) for fit in model.fits]
        self.numbers = np.unique(joined(pieces)[0])
        self._table = np.zeros((len(self.numbers) + 1, len(pieces)))
        for output, (numbers, values) in enumerate(pieces):
            self._table[self.numbers.searchsorted(numbers), output] = values

    def of(self, columns: np.ndarray) -> np.ndarray:
        """Return the lines of any columns."""
        places = self.numbers.searchsorted(columns)
        is_used = self.numbers.take(places, mode="clip") == columns if len(self.numbers) else False
        return self._table[np.where(is_used, places, -1)]


def obstacle_to_terms(recipe: Recipe) -> str | None:
    """Return the reason why some of a model's features are not terms of a table, if any are not."""
    known = recipe.known_encoding or Encoding()
    if known.hash:
        return "its levels are hashed, by --hash"
    if known.vectors:
        return "some of its columns hold vectors"
    if known.alleles is not None:
        return "its features are genotypes"
    if not (recipe.names or known.sources):
        return "its training data had no names for its columns"
    if recipe.names and not recipe.encoding and len(set(recipe.names)) < len(recipe.names):
        return "its training data had several columns of one name"
    return None


def offset_of(recipe: Recipe) -> tuple[str, bool] | None:
    """Return any column that the offset comes from, and whether it is that column's logarithm."""
    if not (known := recipe.known_encoding) or not (known.offset and recipe.has_offset):
        return None
    exposures = [rule.name for rule in known.derivations if rule.kind == EXPOSURE]
    return (exposures[0], True) if exposures else (known.offset, False)


class _Maker:
    def __init__(self, coefficients: Coefficients, known: Encoding) -> None:
        self._coefficients, self._known = coefficients, known
        self._rules = {name: rule for rule in known.derivations for name in rule.new_columns}
        self._places = {name: place for place, name in enumerate(known.numbers)}
        self._fills = np.array(known.means if known.missing == MEAN else [0.0] * len(known.numbers))

    def _input(self, name: str) -> Input:
        rule = self._rules.get(name)
        is_part = rule and rule.kind == DATES
        return Input(rule.name, name.rpartition(".")[2]) if rule and is_part else Input(name)

    def _rule_for(self, name: str, usual: Derivation) -> Derivation:
        rule = self._rules.get(name)
        return rule if rule and rule.kind != DATES else usual

    def _term(
        self, rule: Derivation, levels: list[list[str]], columns: np.ndarray, missing: np.ndarray
    ) -> Term:
        inputs = ([self._input(name) for name in names] for names in (rule.numbers, rule.words))
        filled = missing if self._known.missing in (MEAN, ZERO) else None
        return Term(
            rule.name,
            next(inputs),
            next(inputs),
            levels,
            self._coefficients.of(columns),
            filled,
            columns,
        )

    def of_numbers(self, wanted: np.ndarray) -> Iterator[Term]:
        """Yield the terms that any of these columns belong to."""
        done = set[int]()
        for place in (place for place in wanted.tolist() if place not in done):
            rule = self._rule_for(name := self._known.numbers[place], Derivation("", [name]))
            names = rule.new_numbers if rule.kind else []
            columns = np.array([self._places.get(each, -1) for each in names] or [place])
            done.update(columns.tolist())
            missing = self._fills[columns] @ self._coefficients.of(columns)
            term = self._term(rule, list(map(uncrossed, rule.levels)) or [[]], columns, missing)
            if rule.kind == SPLINE:
                basis, starts = rule.basis(), rule.knots[:-1]
                factors = [
                    basis(starts, power) / math.factorial(power) for power in range(DEGREE + 1)
                ]
                polynomials = np.stack(factors, axis=1) @ term.coefficients
                term = dataclasses.replace(
                    term, levels=[], knots=rule.knots, polynomials=polynomials
                )
            yield term

    def of_levels(self) -> Iterator[Term]:
        first = self._known.first_level
        for name, levels in () if self._known.hash else self._known.levels.items():
            rule = self._rule_for(name, Derivation("", [], [name]))
            split = [
                uncrossed(level) if rule.kind else [level] for level in levels if level is not None
            ]
            gap = np.array([first + len(split) if None in levels else -1])
            term = self._term(
                rule, split, first + np.arange(len(split)), self._coefficients.of(gap)[0]
            )
            yield dataclasses.replace(term, missing_column=int(gap[0]) if None in levels else None)
            first += len(levels)


def terms_of(coefficients: Coefficients, recipe: Recipe) -> Iterator[Term]:
    """Yield the terms of a table's numbers and levels that have an effect or can drop a row."""
    known = recipe.known_encoding or Encoding(recipe.names or [])
    if known.alleles is not None:
        return
    maker, used = _Maker(coefficients, known), coefficients.numbers
    needs_all = known.missing == DROP_ROWS
    yield from maker.of_numbers(
        np.arange(len(known.numbers)) if needs_all else used[used < len(known.numbers)]
    )
    for term in maker.of_levels():
        if needs_all or term.coefficients.any() or np.any(term.missing):
            yield term
