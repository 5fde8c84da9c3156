"""A cohort's covariates as columns of numbers. One of words becomes a column for each level."""

from typing import NamedTuple

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.choices import AUTO
from pcdm_ooc.formats.plink.record import Record
from pcdm_ooc.formats.plink.traits import Traits
from pcdm_ooc.formats.reading import Request, find, names_in
from pcdm_ooc.formats.text import listed, shown

_MOST_LEVELS = 1000


class Covariates(NamedTuple):
    """Those of the people who are kept."""

    names: list[str]
    table: np.ndarray
    """A line for each name."""
    levels: dict[str, list[str]]
    """As a `Record` keeps them."""


def read_columns(request: Request, traits: Traits, record: Record) -> list[np.ndarray]:
    """Return each trait for everybody: numbers with NaN for a gap, or levels with "" for one."""
    categorical = set(record.levels)
    for name in names_in(request.choices.categorical, traits.names) * (not request.like):
        if (place := find(name, traits.names)) is not None:
            categorical.add(traits.names[place])
        elif name != AUTO:
            has = f"the covariates are {listed(traits.names)}"
            raise InputError(f"--categorical names {shown(name)}, but {has}")
    return [
        traits.levels(place, record.levels.get(name, ()))
        if name in categorical or (not request.like and traits.words(place))
        else traits.numbers(place)
        for place, name in enumerate(traits.names)
    ]


def encoded(
    request: Request, names: list[str], columns: list[np.ndarray], rows: int, record: Record
) -> Covariates:
    """Encode columns without gaps. The commonest level has no column, since none is penalised."""
    lines, levels = dict[str, np.ndarray](), dict[str, list[str]]()
    for name, column in zip(names, columns, strict=True):
        if column.dtype == float:
            lines[name] = column
            continue
        found, counts = np.unique(column, return_counts=True)
        if name not in record.levels and len(found) > _MOST_LEVELS:
            raise InputError(
                f"the covariate {shown(name)} has {len(found):,} different words, over the limit "
                f"of {_MOST_LEVELS:,}: choose other columns, as in FILE:age,sex"
            )
        usual = [found[counts.argmax()], *np.delete(found, counts.argmax())]
        levels[name] = known = record.levels.get(name) or list(map(str, usual))
        lines |= {f"{name}={level}": 1.0 * (column == level) for level in known[1:]}
        if unseen := np.setdiff1d(found, known).tolist():
            count = request.account.facts.setdefault("unseen_levels", {})[name] = int(
                np.isin(column, unseen).sum()
            )
            request.note(
                f"{count:,} people have levels of {shown(name)} that the training data lacks, "
                f"which count as {shown(known[0])}: {listed(unseen)}"
            )
    if levels and request.version < 3:
        raise InputError(f"--format-version {request.version} cannot hold covariates of words")
    return Covariates(list(lines), np.reshape(list(lines.values()), (len(lines), rows)), levels)
