"""Say what each of a model's terms does to a score, in the data's own units."""

import calendar
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pcdm_ooc.formats.derivations import TREND
from pcdm_ooc.formats.encoding import Encoding
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.results.terms import Coefficients, Input, Term, terms_of

MOST_TERMS, _MOST_LEVELS, _POINTS_A_PIECE = 40, 24, 24
_DAYS_A_YEAR = 365.25
_CALENDAR = {"month": calendar.month_name[1:], "weekday": calendar.day_name[:]}


class Line(NamedTuple):
    """One line of an effect's table."""

    label: str
    share: float | None
    """Of the rows, for a level."""
    values: np.ndarray
    """What it adds to each score."""


class Effect(NamedTuple):
    """A term, for a reader."""

    name: str
    kind: str
    """"number", "levels", "slopes" or "curve"."""
    size: float
    """The standard deviation of its part of a score over the rows, for the score it moves most."""
    lines: list[Line]
    lines_left_out: int = 0
    curve: tuple[np.ndarray, np.ndarray] | None = None
    """Values of the column, and a line of what each adds to the scores."""


def _label(level: list[str], categories: list[Input]) -> str:
    pairs = zip(level, categories, strict=True)
    return " & ".join(_CALENDAR[c.part][int(w) - 1] if c.part in _CALENDAR else w for w, c in pairs)


class Effects:
    """Makes them from the columns' `moments`: their numbers, means and standard deviations."""

    def __init__(self, coefficients: Coefficients, recipe: Recipe, moments: np.ndarray) -> None:
        self._coefficients, self._recipe, self._moments = coefficients, recipe, moments

    def _of(self, columns: np.ndarray) -> np.ndarray:
        """Return these columns' means and deviations, or NaN for one that was not measured."""
        numbers, places = self._moments[0], self._moments[0].searchsorted(columns)
        table = np.hstack([self._moments, np.full((3, 1), np.nan)])
        return table[1:, np.where(table[0, places] == columns, places, len(numbers))]

    def largest(self) -> tuple[list[Effect], int]:
        """Return the effects that move the scores most, and how many there are in all."""
        known = self._recipe.known_encoding or Encoding()
        used = self._coefficients.numbers
        sizes = np.abs(self._coefficients.of(used)).max(axis=1) * self._of(used)[1]
        is_plain = np.isin(used, self._columns_of_larger_terms(known), invert=True)
        largest = used[is_plain][np.argsort(-sizes[is_plain], kind="stable")[:MOST_TERMS]]
        effects = [*map(self._of_column, largest.tolist())]
        larger = [e for e in self._of_larger_terms(known) if e.size > 0]
        effects = sorted(effects + larger, key=lambda effect: -effect.size)
        return effects[:MOST_TERMS], int(is_plain.sum()) + len(larger)

    def _columns_of_larger_terms(self, known: Encoding) -> np.ndarray:
        names = [
            n for rule in known.derivations if rule.knots or rule.levels for n in rule.new_numbers
        ]
        levels = np.arange(known.first_level, known.cols if known.levels and not known.hash else 0)
        return np.append(np.flatnonzero(np.isin(known.numbers, names)), levels)

    def _of_larger_terms(self, known: Encoding) -> Iterator[Effect]:
        for term in (
            terms_of(self._coefficients, self._recipe) if known.levels or known.derived else ()
        ):
            if term.polynomials is not None:
                yield self._of_spline(term, term.polynomials)
            elif term.categories:
                yield self._of_slopes(term) if term.numbers else self._of_levels(term)

    def _of_column(self, number: int) -> Effect:
        values, spread = (
            self._coefficients.of(np.array([number]))[0],
            self._of(np.array([number]))[1, 0],
        )
        name = self._recipe.namer()(number)
        name, unit = (
            name if isinstance(name, str) else f"feature {name}",
            Line("1 more", None, values),
        )
        rules = known.derivations if (known := self._recipe.known_encoding) else []
        if name.endswith(f".{TREND}") and any(name in rule.new_numbers for rule in rules):
            lines = [
                Line("1 day later", None, values),
                Line("1 year later", None, _DAYS_A_YEAR * values),
            ]
        else:
            lines = [
                unit,
                Line(f"{spread:.4g} more, its standard deviation", None, spread * values),
            ]
        return Effect(name, "number", float(np.abs(values).max() * spread), lines)

    def _of_levels(self, term: Term) -> Effect:
        """Each level is set against the average row."""
        labels = [_label(level, term.categories) for level in term.levels]
        values, shares = term.coefficients, self._of(term.columns)[0]
        if term.missing_column is not None and term.missing is not None:
            labels, values = [*labels, "(missing)"], np.vstack([values, term.missing])
            shares = np.append(shares, self._of(np.array([term.missing_column]))[0])
        mean = np.nan_to_num(shares) @ values
        size = np.sqrt((np.nan_to_num(shares) @ values**2 - mean**2).clip(0).max())
        weights = np.abs(values).max(axis=1) * np.sqrt(np.nan_to_num(shares))
        shown = np.sort(np.lexsort([-np.nan_to_num(shares), -weights])[:_MOST_LEVELS]).tolist()
        lines = [
            Line(labels[k], None if np.isnan(shares[k]) else shares[k], values[k] - mean)
            for k in shown
        ]
        return Effect(term.name, "levels", float(size), lines, len(labels) - len(lines))

    def _of_slopes(self, term: Term) -> Effect:
        (means, spreads), values = np.nan_to_num(self._of(term.columns)), term.coefficients
        size = np.sqrt(((spreads**2 + means**2) @ values**2 - (means @ values) ** 2).clip(0).max())
        weights = np.abs(values).max(axis=1) * spreads
        shown = np.sort(
            np.argsort(-weights, kind="stable")[: min(_MOST_LEVELS, np.count_nonzero(weights))]
        )
        lines = [
            Line(_label(term.levels[k], term.categories), None, values[k]) for k in shown.tolist()
        ]
        return Effect(
            term.name, "slopes", float(size), lines, int(np.count_nonzero(weights)) - len(lines)
        )

    def _of_spline(self, term: Term, polynomials: np.ndarray) -> Effect:
        """The knots are quantiles, so points that lie evenly between them stand for the rows."""
        knots = np.array(term.knots)
        steps = np.diff(knots)[:, None] * np.linspace(0, 1, _POINTS_A_PIECE)
        values = (steps[..., None] ** np.arange(polynomials.shape[1]) @ polynomials).reshape(
            steps.size, -1
        )
        values -= np.nan_to_num(self._of(term.columns)[0]) @ term.coefficients
        curve = (knots[:-1, None] + steps).ravel(), values
        places = [*range(0, steps.size, _POINTS_A_PIECE), -1]
        lines = [Line(f"at {curve[0][k]:.6g}", None, values[k]) for k in places]
        return Effect(term.name, "curve", float(values.std(axis=0).max()), lines, curve=curve)
