"""What a recipe keeps of a cohort, so that new people are read as the training data's were."""

import dataclasses
import itertools
import re
from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.storage.fields import misfit_of

Locus = tuple[str, int]
"""A chromosome, and a position on it."""
_LOCI = re.compile(r"\S*(?: -?\d{1,18})++", re.ASCII)


@dataclasses.dataclass(frozen=True)
class Record:
    """The fields of `ReadingFlags.genotypes`. The defaults suit the releases that had none."""

    on_x: list[list[int]] = dataclasses.field(default_factory=list)
    """The start and the stop of each run of variants that were counted as X is."""
    on_y: list[list[int]] = dataclasses.field(default_factory=list)
    loci: list[str] = dataclasses.field(default_factory=list)
    """Those of the variants whose names do not tell them apart, as `packed_loci` gives them."""
    zero_is_missing: list[bool] = dataclasses.field(default_factory=list)
    """For each phenotype, whether it had controls and cases as 1 and 2."""
    covariates: list[str] = dataclasses.field(default_factory=list)
    """Their columns in the user's file, where any holds words."""
    levels: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    """Of each such covariate. The first has no column."""
    absent: list[list[int]] = dataclasses.field(default_factory=list)
    """The runs of the training data's variants that new people lack."""

    @classmethod
    def of(cls, recipe: Recipe | None) -> Self:
        """Return the record that a recipe holds, once it is checked."""
        if recipe is None or recipe.genotypes is None:
            return cls()
        if cause := misfit_of(recipe.genotypes, cls):
            raise damaged_record(cause)
        record, known = cls(**recipe.genotypes), recipe.known_encoding
        count = len(known.alleles or ()) if known else 0
        for run in record.on_x + record.on_y + record.absent:
            if len(run) != 2 or not 0 <= run[0] < run[1] <= count:
                raise damaged_record(f"its runs of variants are not among {count:,} variants")
        if not all(record.levels.values()):
            raise damaged_record("a covariate of words has no levels")
        if not all(map(_LOCI.fullmatch, record.loci)):
            raise damaged_record("its loci are not chromosomes with positions")
        return record

    def stored(self) -> dict[str, Any] | None:
        """Return the fields that hold anything."""
        return {name: value for name, value in vars(self).items() if value} or None


def damaged_record(cause: str) -> InputError:
    """Return the error for a record that cannot be right."""
    return InputError(f"the training data's record of its genotypes is damaged: {cause}")


def runs_of(mask: np.ndarray) -> list[list[int]]:
    """Return the start and the stop of each run of true values."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return [[start, stop] for start, stop in edges.reshape(-1, 2).tolist()]


def mask_of(runs: list[list[int]], count: int) -> np.ndarray:
    """Undo `runs_of`."""
    mask = np.zeros(count, bool)
    for start, stop in runs:
        mask[start:stop] = True
    return mask


def packed_loci(loci: Iterable[Locus]) -> list[str]:
    """Return a text for each run of loci: the chromosome, and the steps between the positions."""
    texts = []
    for chromosome, run in itertools.groupby(loci, lambda locus: locus[0]):
        steps = np.diff([position for _, position in run], prepend=0)
        texts.append(" ".join([chromosome, *map(str, steps.tolist())]))
    return texts


def unpacked_loci(texts: list[str]) -> list[Locus]:
    """Undo `packed_loci`."""
    return [
        (chromosome, position)
        for chromosome, *steps in (text.split(" ") for text in texts)
        for position in itertools.accumulate(map(int, steps))
    ]
