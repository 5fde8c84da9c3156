"""The variants that become columns: a file's own, or those of the training data, found in it."""

import itertools
from typing import NamedTuple

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.encoding import Encoding
from pcdm_ooc.formats.plink.chromosomes import on_x_and_y
from pcdm_ooc.formats.plink.listings import ListedVariants
from pcdm_ooc.formats.plink.pairing import ABSENT, Pairing, locus_of, unclear_places
from pcdm_ooc.formats.plink.record import (
    Record,
    damaged_record,
    mask_of,
    packed_loci,
    unpacked_loci,
)
from pcdm_ooc.formats.reading import Request
from pcdm_ooc.formats.text import listed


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


def lined_up(request: Request, found: ListedVariants, record: Record) -> Variants:
    """Return the training data's variants if there are any, or else those of the .bim."""
    known = request.known_encoding
    if known and known.alleles is not None:
        return _training_variants(request, found, known, record)
    return _listed_variants(request, found)


def _listed_variants(request: Request, found: ListedVariants) -> Variants:
    """As in PLINK, a negative position marks a variant that is to be left out."""
    names, alleles = found.names, found.alleles
    places = np.flatnonzero(are_kept := found.positions >= 0)
    if not len(places):
        raise InputError(f"{request.path}: every variant has a negative position, so none is left")
    if len(places) < len(names):
        skipped = list(itertools.compress(names, ~are_kept))
        request.note(
            f"{len(skipped):,} variants have negative positions, and are left out: "
            f"{listed(skipped)}"
        )
        request.account.facts["variants_left_out"] = len(skipped)
        names, alleles = (list(itertools.compress(cells, are_kept)) for cells in (names, alleles))
    # Without a record of them, new people's X and Y could not be counted otherwise than twice.
    is_recorded = request.version >= 3 and request.like is None
    on_x, on_y = (mask[places] & is_recorded for mask in on_x_and_y(found.chromosomes))
    loci = packed_loci(locus_of(found, places.item(k)) for k in unclear_places(names))
    return Variants(names, alleles, places, np.zeros(len(places), bool), on_x, on_y, loci)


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
    if flips := int(pairing.are_flipped.sum()):
        request.account.facts["flipped_variants"] = flips
    on_x, on_y = (mask_of(runs, len(names)) for runs in (record.on_x, record.on_y))
    where = pairing.places, pairing.are_flipped, on_x, on_y
    return Variants(names, known.alleles, *where, record.loci, np.array(known.means))
