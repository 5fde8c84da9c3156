"""How a file's columns became a problem's, so that new rows can be given the same ones."""

import dataclasses
import functools
import itertools
from typing import Any, Self

import numpy as np

from pcdm_ooc.formats.derivations import EXPOSURE, Derivation
from pcdm_ooc.formats.spelling import FIRST_SPELLING, SPELLING
from pcdm_ooc.storage.fields import misfit_of
from pcdm_ooc.storage.manifest import ENCODING, NAMES, damaged
from pcdm_ooc.storage.problem import Problem

ERROR, ZERO, MEAN, DROP_ROWS = MISSING_POLICIES = "error", "zero", "mean", "drop-rows"
_HASHING_FIELDS = "spelling", "na_levels"
VERSION_3_FIELDS = *_HASHING_FIELDS, "derived"
_MISSING_LEVEL = "(missing)"
_MOST_NAMED_ITEMS = 1 << 16


@dataclasses.dataclass(frozen=True)
class Encoding:
    """The problem has the numbers first, then the vectors, and then the levels or the variants."""

    numbers: list[str] = dataclasses.field(default_factory=list)
    vectors: dict[str, int] = dataclasses.field(default_factory=dict)
    """The length of each."""
    levels: dict[str, list[str | None]] = dataclasses.field(default_factory=dict)
    """Of each categorical column. None is the level of a missing value."""
    hash: int | None = None
    """All the categorical columns then share so many, and list no levels."""
    missing: str = ERROR
    means: list[float] | None = None
    """Of the numbers; or of the variants, where there are any."""
    dropped: list[str] = dataclasses.field(default_factory=list)
    sample_weights: str | None = None
    offset: str | None = None
    alleles: list[str] | None = None
    """For each variant: the one that is counted, a blank, and the other."""
    spelling: int = FIRST_SPELLING
    """The version of the spellings that levels were hashed in."""
    na_levels: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    """The levels of each hashed column, such as NA, that text would have for a missing value."""
    derived: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    """The fields of each `Derivation`. Its columns are among the numbers, levels or offset."""

    @classmethod
    def of(cls, fields: dict[str, Any] | None) -> Self | None:
        return None if fields is None else cls(**fields)

    def fields(self) -> dict[str, Any] | None:
        """For JSON. None where the names of the columns tell it all."""
        if self == Encoding(self.numbers):
            return None
        unknown = _HASHING_FIELDS * (self.spelling == FIRST_SPELLING) + ("derived",) * (
            not self.derived
        )
        names = (field.name for field in dataclasses.fields(self) if field.name not in unknown)
        return {name: getattr(self, name) for name in names}

    @property
    def sources(self) -> list[str]:
        """The columns that the features are made from, whether a table's own or derived."""
        return [*self.numbers, *self.vectors, *self.levels]

    @functools.cached_property
    def derivations(self) -> list[Derivation]:
        return [Derivation(**fields) for fields in self.derived]

    @property
    def file_columns(self) -> list[str]:
        """The columns that a table must have."""
        rules = [rule for rule in self.derivations if rule.kind != EXPOSURE]
        made = {name for rule in rules for name in rule.new_columns}
        names = [*self.sources, *(name for rule in rules for name in rule.sources)]
        return [name for name in dict.fromkeys(names) if name not in made]

    @property
    def first_level(self) -> int:
        return len(self.numbers) + sum(self.vectors.values())

    @property
    def cols(self) -> int:
        levels = self.hash or sum(map(len, self.levels.values()))
        return self.first_level + levels + len(self.alleles or ())

    @functools.cached_property
    def _level_names(self) -> list[str]:
        return [
            f"{name}={_MISSING_LEVEL if level is None else level}"
            for name, levels in self.levels.items()
            for level in levels
        ]

    def names(self) -> list[str] | None:
        """Of a table's columns, unless so many would only be numbered."""
        if (self.hash or 0) + sum(self.vectors.values()) > _MOST_NAMED_ITEMS:
            return None
        return [self.name_of(column) for column in range(self.cols)]

    def name_of(self, column: int) -> str:
        if column < len(self.numbers):
            return self.numbers[column]
        column -= len(self.numbers)
        for name, length in self.vectors.items():
            if column < length:
                return f"{name}[{column}]"
            column -= length
        return f"hash={column}" if self.hash else self._level_names[column]

    def group_labels(self) -> np.ndarray | None:
        """A category's levels are one group, as a spline's columns are. Any other is its own."""
        if self.hash or not (self.levels or self.derived):
            return None
        widths = [*itertools.repeat(1, self.first_level), *map(len, self.levels.values())]
        labels = np.repeat(np.arange(len(widths)), widths)
        for rule in self.derivations:
            places = np.flatnonzero(np.isin(self.numbers, rule.new_numbers))
            labels[places] = places[:1]
        return labels

    def penalty_weights(self) -> np.ndarray | None:
        """Zero for the covariates of genotypes."""
        if self.alleles is None or not self.numbers:
            return None
        return np.repeat([0.0, 1.0], [len(self.numbers), len(self.alleles)])


def stored_encoding(problem: Problem) -> dict[str, Any] | None:
    """The fields of a problem's encoding, if it has one, checked against its columns."""
    if (fields := problem.note(ENCODING)) is None or problem.path is None:
        return fields
    if cause := misfit_of(fields, Encoding) or _contradiction_in(Encoding(**fields), problem):
        raise damaged(problem.path / ENCODING, cause)
    return fields


def _contradiction_in(encoding: Encoding, problem: Problem) -> str | None:
    alleles, means = encoding.alleles, encoding.means
    if encoding.missing not in MISSING_POLICIES:
        return f"its missing is not one of {', '.join(MISSING_POLICIES)}"
    if not FIRST_SPELLING <= encoding.spelling <= SPELLING:
        return "its spelling is not one that this release knows"
    lengths = [*encoding.vectors.values(), 1 if encoding.hash is None else encoding.hash]
    if min(lengths) < 0 or lengths[-1] == 0 or encoding.cols != problem.cols:
        return f"it does not describe {problem.cols:,} columns"
    if means is None and (encoding.missing == MEAN or alleles is not None):
        return "it has no means"
    if means is not None and len(means) != len(encoding.numbers if alleles is None else alleles):
        return "it has too few means, or too many"
    for fields in encoding.derived:
        if misfit_of(fields, Derivation) or not Derivation(**fields).is_well_formed():
            return "one of its derived columns has no rule that this release knows"
    if any(len(set(levels)) < len(levels) for levels in encoding.levels.values()):
        return "it lists a level twice"
    if alleles is None:
        return None
    if encoding.vectors or encoding.levels or encoding.hash or not problem.note(NAMES):
        return "it has alleles, but its columns are not named covariates and variants"
    if any(len(pair.split()) != 2 for pair in set(alleles)):
        return "its alleles are not in pairs"
    return None
