"""Choose the variants of a cohort, as PLINK 2's --extract, --exclude, --geno and --maf do."""

import functools
import itertools
from pathlib import Path

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.plink.bed import ALL_MISSING, CODES, COPIES, bits_of
from pcdm_ooc.formats.plink.chromosomes import on_x_and_y
from pcdm_ooc.formats.plink.files import CohortFiles
from pcdm_ooc.formats.plink.listings import MALE
from pcdm_ooc.formats.reading import Request
from pcdm_ooc.formats.text import decode, listed, read_lines, shown
from pcdm_ooc.machine.jit import kernel, unsigned
from pcdm_ooc.quantities import flag

_SLACK = 2.0**-44  # so that a share which equals its limit passes, however it is rounded
_TALLIES = (np.nansum(COPIES[CODES], 1).astype(np.int64) << 32) + (CODES != 1).sum(axis=1)


@kernel
def _fill_tallies(lines: np.ndarray, people: np.ndarray, out: np.ndarray) -> None:
    """Fill in, for each line, those people's copies of the first allele, and their calls."""
    for i in range(len(lines)):
        line, total = lines[i], 0
        for k in range(unsigned(len(line))):
            total += _TALLIES[np.uint8(line[k] & people[k] | ALL_MISSING & ~people[k])]
        out[0, i], out[1, i] = total >> 32, total & 0xFFFFFFFF


def _tallies(lines: np.ndarray, are_chosen: np.ndarray) -> np.ndarray:
    """Return the copies and the calls, from lines of a .bed or from dosages."""
    if lines.dtype != np.uint8:
        chosen = lines[:, are_chosen]
        return np.array([np.nansum(chosen, 1, np.float64), (chosen == chosen).sum(axis=1)])
    _fill_tallies(lines, bits_of(are_chosen), out := np.empty((2, len(lines))))
    return out


def _are_in(request: Request, option: str, names: list[str]) -> np.ndarray:
    path, wanted = Path(getattr(request.choices, option)), set[str]()
    for piece in read_lines(path, request.text_encoding):
        wanted.update(decode(piece.text, path).replace('"', " ").split())
    if not (found := np.fromiter(map(wanted.__contains__, names), bool, len(names))).any():
        cause = f"names none of the variants of {request.path}, such as {shown(names[0])}"
        if wanted or option == "extract":
            raise InputError(f"{flag(option)} {path} {cause}")
    return found


def _pass_by_calls(
    request: Request, files: CohortFiles, places: np.ndarray, are_kept: np.ndarray
) -> np.ndarray:
    """Return whether each variant passes --geno, and whether it passes --maf.

    Frequencies are those of the founders. A man has one X, and nobody else has a Y.
    """
    choices, are_men = request.choices, files.people.sexes == MALE
    founders, (on_x, on_y) = files.people.are_founders, on_x_and_y(files.variants.chromosomes)
    if choices.maf and not (founders := founders & are_kept).any():
        raise InputError(
            f"--maf counts the founders, but all in {files.people.source} have parents"
        )
    has_dosages = bool(choices.maf) and files.has_dosages(places)

    def shares(lines: np.ndarray, people: np.ndarray, own: np.ndarray, of_x: float) -> np.ndarray:
        tallies = _tallies(lines, people)
        if len(sexed := np.flatnonzero(on_x[own] | on_y[own])):
            men = _tallies(lines[sexed], people & are_men)
            tallies[:, sexed] = np.where(on_y[own[sexed]], men, tallies[:, sexed] - of_x * men)
        return tallies

    def judge(span: slice) -> np.ndarray:
        own, passes = places[span], np.ones((2, span.stop - span.start), bool)
        lines = functools.cache(lambda: files.lines(own))
        if choices.geno is not None:
            counts = np.where(on_y[own], (are_kept & are_men).sum(), are_kept.sum())
            gaps = counts - shares(lines(), are_kept, own, 0.0)[1]
            passes[0] = gaps <= choices.geno * (1 + _SLACK) * counts
        if choices.maf:
            table = files.dosages(own) if has_dosages else lines()
            copies, calls = shares(table, founders, own, 0.5)
            rarer = np.minimum(copies, 2 * calls - copies)
            passes[1] = rarer >= choices.maf * (1 - _SLACK) * 2 * calls
        return passes

    pieces = files.pieces(len(places), has_dosages)
    return np.hstack(request.thread_pool.map(judge, pieces))


def chosen_variants(request: Request, files: CohortFiles, are_kept: np.ndarray) -> np.ndarray:
    """Return the places of the variants that become columns, given the people who are kept."""
    choices, found, counts = request.choices, files.variants, dict[str, int]()
    places = np.arange(len(found.names))

    def narrow(cause: str, are_left: np.ndarray) -> np.ndarray:
        if not are_left.any():
            raise InputError(f"{request.path}: no variant is left after {cause}")
        counts[cause] = int(np.count_nonzero(~are_left))
        return np.asarray(places[are_left])

    if not (are_placed := found.positions >= 0).any():
        raise InputError(f"{request.path}: every variant has a negative position, so none is left")
    if skipped := list(itertools.compress(found.names, ~are_placed)):
        request.note(
            f"{len(skipped):,} variants have negative positions, and are left out: "
            f"{listed(skipped)}"
        )
        places = places[are_placed]
    if choices.extract:
        places = narrow("--extract", _are_in(request, "extract", found.names)[places])
    if choices.exclude:
        places = narrow("--exclude", ~_are_in(request, "exclude", found.names)[places])
    if several := [k for k in places.tolist() if "," in found.alleles[k]]:
        raise InputError(
            f"{files.list_of(several[0])} has variants with more than two alleles, "
            f"{len(several):,} in all: {listed([found.names[k] for k in several])}. Give their "
            "names to --exclude; or leave them out with plink2 --max-alleles 2 --make-pgen"
        )
    if choices.maf or choices.geno is not None:
        by_gaps, by_frequency = _pass_by_calls(request, files, places, are_kept)
        places = narrow("--geno", by_gaps)
        places = narrow("--maf", by_frequency[by_gaps])
    if lost := len(found.names) - len(places):
        request.account.facts["variants_left_out"] = lost
    if causes := [f"{count:,} by {cause}" for cause, count in counts.items() if count]:
        request.note(f"variants are left out: {', '.join(causes)}")
    return places
