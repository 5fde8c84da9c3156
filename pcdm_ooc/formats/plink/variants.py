"""The variants that become columns: a file's own, or those of the training data, found in it."""

import itertools
from typing import NamedTuple

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.choices import VARIANT_FILTERS
from pcdm_ooc.formats.encoding import Encoding
from pcdm_ooc.formats.plink.chromosomes import on_x_and_y
from pcdm_ooc.formats.plink.files import CohortFiles
from pcdm_ooc.formats.plink.filters import chosen_variants
from pcdm_ooc.formats.plink.listings import ListedVariants
from pcdm_ooc.formats.plink.pairing import ABSENT, Pairing, locus_of, tells_strand, unclear_places
from pcdm_ooc.formats.plink.record import (
    Record,
    damaged_record,
    mask_of,
    packed_loci,
    unpacked_loci,
)
from pcdm_ooc.formats.reading import Request
from pcdm_ooc.formats.text import listed
from pcdm_ooc.quantities import flag


class Variants(NamedTuple):
    names: list[str]
    alleles: list[str]
    """The one that is counted, a blank, and the other."""
    places: np.ndarray
    """In the files, or ABSENT."""
    are_flipped: np.ndarray
    """Whether the file counts the other allele."""
    on_x: np.ndarray
    on_y: np.ndarray
    loci: list[str]
    """As a `Record` keeps them."""
    means: np.ndarray | None = None
    """The training data's."""


def lined_up(
    request: Request, files: CohortFiles, are_kept: np.ndarray, record: Record
) -> Variants:
    """Return the training data's variants if there are any, or else those that pass the filters."""
    known = request.known_encoding
    if not known or known.alleles is None:
        return _listed_variants(request, files.variants, chosen_variants(request, files, are_kept))
    if given := [flag(n) for n in VARIANT_FILTERS if getattr(request.choices, n) is not None]:
        request.note(f"it gets the training data's variants, so {given[0]} has no effect")
    return _training_variants(request, files.variants, known, record)


def _listed_variants(request: Request, found: ListedVariants, places: np.ndarray) -> Variants:
    names, alleles = ([cells[k] for k in places.tolist()] for cells in (found.names, found.alleles))
    # Without a record of them, new people's X and Y could not be counted otherwise than twice.
    is_recorded = request.version >= 3 and request.like is None
    on_x, on_y = (mask[places] & is_recorded for mask in on_x_and_y(found.chromosomes))
    loci = packed_loci(locus_of(found, places.item(k)) for k in unclear_places(names))
    return Variants(names, alleles, places, np.zeros(len(places), bool), on_x, on_y, loci)


def _settle_strands(
    request: Request, pairing: Pairing, names: list[str], alleles: list[str]
) -> None:
    """Once any variant is on the other strand, those whose alleles cannot tell are in doubt.

    One that is taken the wrong way round adds four times the squared error that its mean would. So
    they are kept as they stand only while at most a quarter of the others have changed strand.
    """
    if not (flipped := int(pairing.are_on_other_strand.sum())):
        return
    request.account.facts["other_strand"] = flipped
    request.note(f"{flipped:,} variants are on the other strand, and are flipped")
    tells = np.where(pairing.places == ABSENT, None, list(map(tells_strand, alleles)))  # type: ignore[call-overload]
    if len(unsure := np.flatnonzero(np.equal(tells, False))):
        is_likely = 4 * flipped > np.equal(tells, True).sum()
        pairing.places[unsure] = ABSENT if is_likely else pairing.places[unsure]
        request.account.facts["unknown_strand"] = len(unsure)
        request.note(
            f"{len(unsure):,} variants have the alleles A and T, or C and G, which do not tell "
            f"their strand. They {'take their means' if is_likely else 'are read as they stand'}: "
            + listed([names[k] for k in unsure.tolist()])
        )


def _training_variants(
    request: Request, found: ListedVariants, known: Encoding, record: Record
) -> Variants:
    """PLINK counts whichever allele is the rarer in each file, so some may need flipping."""
    assert known.alleles is not None
    names, loci = (request.known_names or [])[len(known.numbers) :], unpacked_loci(record.loci)
    unclear = unclear_places(names) if loci else []
    if len(loci) != len(unclear):
        raise damaged_record(f"it has {len(loci):,} loci, for {len(unclear):,} variants")
    pairing = Pairing(names, known.alleles, dict(zip(unclear, loci, strict=True)), found)
    in_doubt = np.flatnonzero(pairing.are_in_doubt)
    if request.needed_columns is not None:
        in_doubt = np.intersect1d(in_doubt, request.needed_columns - len(known.numbers))
    if len(in_doubt):
        raise InputError(
            f"{request.path} or the training data has several variants named "
            f"{listed([names[in_doubt[0]]])}, which their alleles and positions do not tell "
            "apart: give each its own name"
        )
    if absent := list(itertools.compress(names, (pairing.places == ABSENT).tolist())):
        if len(absent) == len(names):
            raise InputError(
                f"{request.path} has none of the training data's variants: {listed(absent)}"
            )
        request.note(
            f"{len(absent):,} variants of the training data are absent, or have other alleles, and "
            f"take their means: {listed(absent)}"
        )
        request.account.facts["absent_variants"] = len(absent)
    _settle_strands(request, pairing, names, known.alleles)
    if flips := int(pairing.are_flipped[pairing.places != ABSENT].sum()):
        request.account.facts["flipped_variants"] = flips
    on_x, on_y = (mask_of(runs, len(names)) for runs in (record.on_x, record.on_y))
    where = pairing.places, pairing.are_flipped, on_x, on_y
    return Variants(names, known.alleles, *where, record.loci, np.array(known.means))
