"""Finding each of the training data's variants in another cohort's .bim."""

import functools
from collections import Counter
from collections.abc import Callable, Hashable, Iterable

import numpy as np

from pcdm_ooc.formats.plink.chromosomes import plain_chromosome
from pcdm_ooc.formats.plink.listings import ListedVariants
from pcdm_ooc.formats.plink.record import Locus

ABSENT = -1
UNNAMED = "."
_UNSEEN = "0", "."  # an allele that nobody in the file has
_AGREEMENTS = range(6)  # from the best down. In each odd one, the alleles have changed places
_SAME, _SAME_IF_SEEN, _OTHER_STRAND = _AGREEMENTS[::2]
_PARTNERS = {"A": "T", "C": "G", "G": "C", "T": "A"}
_MOST_COMPARISONS = 10_000  # among variants that share a name or a locus


def unclear_places(names: list[str]) -> list[int]:
    """Return the places of the variants that have no name, or share theirs with another."""
    if len(distinct := set(names)) == len(names) and UNNAMED not in distinct:
        return []
    counts = Counter(names)
    return [place for place, name in enumerate(names) if name == UNNAMED or counts[name] > 1]


def locus_of(listed: ListedVariants, place: int) -> Locus:
    """Return where a variant of the .bim lies."""
    return plain_chromosome(listed.chromosomes[place]), listed.positions.item(place)


def _agreement(wanted: str, found: str) -> int | None:
    """Return how two pairs of alleles agree, or None if they are of different variants."""
    if wanted == found:
        return _SAME
    ours, theirs = wanted.upper().split(), found.upper().split()
    for is_swapped, alleles in enumerate((theirs, theirs[::-1])):
        pairs = [(a, b) for a, b in zip(ours, alleles, strict=True) if not {a, b} & {*_UNSEEN}]
        if pairs and all(a == b for a, b in pairs):
            return (_SAME if len(pairs) == 2 else _SAME_IF_SEEN) + is_swapped
    partners = list(map(_PARTNERS.get, theirs))
    return {tuple(partners): _OTHER_STRAND, tuple(partners[::-1]): _OTHER_STRAND + 1}.get((*ours,))


@functools.lru_cache(maxsize=1 << 10)
def tells_strand(alleles: str) -> bool | None:
    """Return False for A and T, or C and G, which read alike on both strands; None if not bases."""
    first, second = alleles.upper().split()
    return _PARTNERS[first] != second if {first, second} <= _PARTNERS.keys() else None


class Pairing:
    """Each wanted variant's place in a .bim, found by its name, its alleles and any locus."""

    def __init__(
        self, names: list[str], alleles: list[str], loci: dict[int, Locus], listed: ListedVariants
    ) -> None:
        """`loci` has those of the wanted variants whose names are unclear, if they are known."""
        self._names, self._alleles, self._loci, self._listed = names, alleles, loci, listed
        self.places = np.full(len(names), ABSENT)
        self.are_flipped = np.zeros(len(names), bool)
        self.are_on_other_strand = np.zeros(len(names), bool)
        self.are_in_doubt = np.zeros(len(names), bool)
        """Whether a variant is absent only because it cannot be told from another."""
        self._are_free = listed.positions >= 0
        is_same_list = names == listed.names
        if is_same_list:
            self._pair_in_place(lambda agreement: agreement == _SAME)
        self._pair_by_locus()
        self._pair_by_name()
        if is_same_list:
            self._pair_in_place(lambda agreement: agreement is not None)
        self.are_in_doubt &= self.places == ABSENT

    def _absent(self) -> list[int]:
        return list(np.flatnonzero(self.places == ABSENT).tolist())

    def _free(self) -> list[int]:
        return list(np.flatnonzero(self._are_free).tolist())

    def _agreement(self, column: int, place: int) -> int | None:
        return _agreement(self._alleles[column], self._listed.alleles[place])

    def _pair(self, column: int, place: int) -> None:
        self.places[column], self._are_free[place] = place, False
        if agreement := self._agreement(column, place):
            self.are_flipped[column] = agreement % 2
            self.are_on_other_strand[column] = agreement >= _OTHER_STRAND

    def _pair_in_place(self, will_do: Callable[[int | None], bool]) -> None:
        """Pair the variants that have not moved, where both lists have the same names."""
        for column in np.flatnonzero((self.places == ABSENT) & self._are_free).tolist():
            locus = self._loci.get(column)
            is_there = locus is None or locus == locus_of(self._listed, column)
            if is_there and will_do(self._agreement(column, column)):
                self._pair(column, column)

    def _pair_by_locus(self) -> None:
        """Pair the variants with unclear names. The other cohort may have named an unnamed one."""
        columns = [c for c in self._absent() if c in self._loci and self._loci[c][1] > 0]
        if not columns:
            return
        names, found = set(self._names), self._listed.names
        self._pair_groups(
            ((c, (self._names[c], self._loci[c])) for c in columns),
            (
                (k, (found[k] if found[k] in names else UNNAMED, locus_of(self._listed, k)))
                for k in self._free()
            ),
        )

    def _pair_by_name(self) -> None:
        """Pair the named variants, whose positions may be those of another build of the genome."""
        columns = [column for column in self._absent() if self._names[column] != UNNAMED]
        if not columns:
            return
        located = {self._names[column] for column in self._loci}
        names, chromosomes = self._listed.names, self._listed.chromosomes
        self._pair_groups(
            (
                (c, (self._names[c], self._loci[c][0]) if c in self._loci else self._names[c])
                for c in columns
            ),
            (
                (k, (name, plain_chromosome(chromosomes[k])) if name in located else name)
                for k in self._free()
                for name in [names[k]]
            ),
        )

    def _pair_groups(
        self, columns: Iterable[tuple[int, Hashable]], places: Iterable[tuple[int, Hashable]]
    ) -> None:
        """Pair columns with places that have the same key."""
        groups: dict[Hashable, tuple[list[int], list[int]]] = {}
        for column, key in columns:
            groups.setdefault(key, ([], []))[0].append(column)
        for place, key in places:
            if group := groups.get(key):
                group[1].append(place)
        for wanted, found in groups.values():
            if len(wanted) == len(found) == 1:
                if self._agreement(wanted[0], found[0]) is not None:
                    self._pair(wanted[0], found[0])
            elif len(wanted) * len(found) > _MOST_COMPARISONS:
                self.are_in_doubt[wanted] = True
            elif found:
                self._pair_by_alleles(wanted, found)

    def _pair_by_alleles(self, columns: list[int], places: list[int]) -> None:
        """Pair those that agree best first. Copies of one variant are paired in their order."""
        for level in _AGREEMENTS:
            free = [place for place in places if self._are_free[place]]
            rivals: dict[tuple[int, ...], list[int]] = {}
            for column in columns:
                if matches := tuple(k for k in free if self._agreement(column, k) == level):
                    rivals.setdefault(matches, []).append(column)
            for matches, wanted in rivals.items():
                columns = [column for column in columns if column not in wanted]
                is_one_locus = len({self._loci.get(column) for column in wanted}) == 1
                is_one_locus &= len({locus_of(self._listed, place) for place in matches}) == 1
                if not is_one_locus or len(matches) not in (1, len(wanted)):
                    self.are_in_doubt[wanted] = True
                    continue
                for number, column in enumerate(wanted):
                    self._pair(column, matches[number % len(matches)])
