"""What a user has said of the columns of a table, or of the people in a file of genotypes."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any, Self

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.encoding import DROP_ROWS, ERROR, MISSING_POLICIES
from pcdm_ooc.formats.text import checked_encoding
from pcdm_ooc.quantities import flag, parse_choice, parse_count, parse_real

ColumnNames = str | Sequence[str]
"""A list, or text with commas between them."""
AUTO = "auto"
MOST_BUCKETS = 1 << 28
USUAL_KNOTS, _MOST_KNOTS = 5, 100
VARIANT_FILTERS = "extract", "exclude", "maf", "geno"
FOR_PLINK = "covariates", "keep", "remove", *VARIANT_FILTERS
_PURPOSES = dict.fromkeys(FOR_PLINK, "PLINK files")
_PURPOSES |= dict.fromkeys(("strata", "entry"), "tables and PLINK files")
_PURPOSES |= {"header": "tables of text", "index_base": "LIBSVM text"}
_LISTS = "categorical", "drop", "cross", "spline", "dates", "carry", "strata"


@dataclasses.dataclass(frozen=True)
class Choices:
    """Each is named after its flag, and is None if that was not given."""

    categorical: ColumnNames | None = None
    hash: int | None = None
    drop: ColumnNames | None = None
    missing: str | None = None
    header: str | None = None
    sample_weights: str | None = None
    offset: str | None = None
    covariates: str | None = None
    encoding: str | None = None
    na_values: list[str] | None = None
    index_base: int | None = None
    missing_targets: str | None = None
    cross: ColumnNames | None = None
    spline: ColumnNames | None = None
    knots: int | None = None
    dates: ColumnNames | None = None
    date_format: str | None = None
    exposure: str | None = None
    fold_ids: str | None = None
    time_folds: str | None = None
    carry: ColumnNames | None = None
    strata: ColumnNames | None = None
    entry: str | None = None
    keep: str | None = None
    remove: str | None = None
    extract: str | None = None
    exclude: str | None = None
    maf: float | None = None
    geno: float | None = None

    def __post_init__(self) -> None:
        for first, second in ("offset", "exposure"), ("fold_ids", "time_folds"):
            if getattr(self, first) and getattr(self, second):
                raise InputError(f"give {flag(first)} or {flag(second)}, not both")
        if self.knots and not self.spline:
            raise InputError("--knots is for --spline")

    @classmethod
    def of(cls, given: dict[str, Any]) -> Self:
        """It takes its own out of `given`."""
        found = {field.name: given.pop(field.name, None) for field in dataclasses.fields(cls)}
        return cls(
            **{name: _parsed(name, value) for name, value in found.items() if value is not None}
        )

    def require_only(self, source: object, kind: str, *allowed: str) -> None:
        for name, value in vars(self).items():
            if value is not None and name not in (*allowed, "encoding"):
                purpose = _PURPOSES.get(name, "tables")
                raise InputError(f"{flag(name)} is for {purpose}, but {source} is {kind}")


def _parsed(name: str, value: Any) -> Any:
    if name == "hash":
        return parse_count(name, value, 1, MOST_BUCKETS)
    if name == "knots":
        return parse_count(name, value, 2, _MOST_KNOTS)
    if name in ("maf", "geno"):
        most = 0.5 if name == "maf" else 1
        if (share := parse_real(name, value, zero_allowed=True)) > most:
            raise InputError(f"{flag(name)} must be from 0 to {most}, not {share:g}")
        return share
    if name == "missing_targets":
        return parse_choice(name, value, (ERROR, DROP_ROWS))
    if name == "index_base":
        return parse_count(name, value, 0, 1)
    if name == "na_values":
        words = value.split(",") if isinstance(value, str) else value
        return [str(word).strip() for word in (words if hasattr(words, "__iter__") else [words])]
    if name == "encoding":
        return checked_encoding(str(value))
    if name == "missing":
        return parse_choice(name, value, MISSING_POLICIES)
    if name == "header":
        word = {True: "yes", False: "no"}[value] if isinstance(value, bool) else value
        return None if parse_choice(name, word, ("yes", "no", AUTO)) == AUTO else word
    if isinstance(value, str | os.PathLike | int):
        return str(value)
    if name in _LISTS and hasattr(value, "__iter__"):
        return [str(item) for item in value]
    raise InputError(f"{flag(name)} takes a name, not {type(value).__name__}")
