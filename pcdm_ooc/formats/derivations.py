"""Columns that are made from a table's own: crosses, splines, parts of dates, and exposures."""

import dataclasses
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

CROSS, SPLINE, DATES, EXPOSURE = "cross", "spline", "dates", "exposure"
GROUP, TIME = FOLD_KINDS = "group", "time"
"""These tell a training row's fold, so new rows need neither."""
STRATA, ENTRY = "strata", "entry"
ROW_FACTS = *FOLD_KINDS, STRATA, ENTRY
"""No feature depends on these, so an `Encoding` does not keep them."""
TREND, DATE_LEVELS = "trend", ("month", "weekday", "hour")
DEGREE = 3
_BETWEEN_LEVELS = " & "


@dataclasses.dataclass(frozen=True)
class Derivation:
    """The rule for some new columns. An `Encoding` stores its fields by name."""

    kind: str
    numbers: list[str] = dataclasses.field(default_factory=list)
    """The columns that it reads as numbers."""
    words: list[str] = dataclasses.field(default_factory=list)
    """Those that it reads as levels or as dates."""
    knots: list[float] = dataclasses.field(default_factory=list)
    """A spline's, rising from the least value to the greatest."""
    levels: list[str] = dataclasses.field(default_factory=list)
    """Where numbers are crossed with categories: those that each have a slope."""
    date_format: str | None = None
    """As for `strptime`, where the dates are not in ISO 8601."""

    @property
    def sources(self) -> list[str]:
        return [*self.numbers, *self.words]

    @property
    def name(self) -> str:
        """What the user would call all of its columns."""
        return ":".join(self.sources)

    @property
    def new_numbers(self) -> list[str]:
        """The names of the columns of numbers that it makes."""
        name = self.name
        if self.kind == SPLINE:
            return [f"spline({name})[{k}]" for k in range(len(self.knots) + DEGREE - 1)]
        if self.kind == CROSS and self.words:
            return [f"{name}={level}" for level in self.levels]
        usual = f"{self.kind}({name})"
        return [
            {CROSS: name, DATES: f"{name}.{TREND}", EXPOSURE: f"log({name})"}.get(self.kind, usual)
        ]

    @property
    def new_categories(self) -> list[str]:
        """The names of the categorical columns that it makes."""
        if self.kind == DATES:
            return [f"{self.name}.{part}" for part in DATE_LEVELS]
        return [self.name] if self.kind == CROSS and not self.numbers else []

    @property
    def new_columns(self) -> list[str]:
        return [*self.new_numbers, *self.new_categories]

    @property
    def description(self) -> str:
        """What became of its sources, for the user to read."""
        if self.kind == SPLINE:
            return f"a cubic spline with knots at {', '.join(f'{k:.6g}' for k in self.knots)}"
        if self.kind == CROSS and self.numbers:
            return f"a slope for each of {len(self.levels)} levels" if self.words else "a product"
        spelt = f" in the format {self.date_format}" * bool(self.date_format)
        return {
            CROSS: "a cross of categories",
            DATES: f"dates{spelt}, as a trend, a month, a weekday and an hour",
            EXPOSURE: "the exposures, whose logarithms are the offsets",
            GROUP: "groups whose rows stay in one fold",
            STRATA: "the strata, each with a baseline hazard of its own",
            ENTRY: "the times after which the rows are at risk",
            TIME: "the times by which folds validate on later rows",
        }[self.kind]

    def basis(self) -> Any:
        """Return a spline's cubic B-splines, as one function with a value for each."""
        from scipy.interpolate import BSpline  # slow to import

        return BSpline(np.pad(self.knots, DEGREE, "edge"), np.eye(len(self.new_numbers)), DEGREE)

    def is_well_formed(self) -> bool:
        """Return True if stored fields describe a rule that can be applied."""
        shape = len(self.numbers), len(self.words)
        if self.kind == SPLINE:
            return shape == (1, 0) and len(self.knots) > 1 and bool((np.diff(self.knots) > 0).all())
        if self.kind == CROSS:
            return sum(shape) > 1
        return (self.kind, shape) in ((DATES, (0, 1)), (EXPOSURE, (1, 0)))


def crossed(levels: Iterable[str]) -> str:
    """Return the level of a cross, from those of its columns."""
    return _BETWEEN_LEVELS.join(re.sub(r"([\\&])", r"\\\1", level) for level in levels)


def uncrossed(level: str) -> list[str]:
    """Return the opposite of `crossed`."""
    return [re.sub(r"\\([\\&])", r"\1", part) for part in level.split(_BETWEEN_LEVELS)]
