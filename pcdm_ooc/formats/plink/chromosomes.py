"""Which variants lie on X and Y, and how their calls are counted, as by PLINK 1.9's --score.

A .bed gives everybody two copies of each variant. A man has one X and one Y, so his copies count
once, and a heterozygous call of his is missing. Nobody else has a Y.
"""

import functools

import numpy as np

from pcdm_ooc.formats.plink.bed import CODES, bits_of
from pcdm_ooc.formats.plink.listings import MALE

_NUMBERS = {"X": "23", "Y": "24", "XY": "25", "PAR1": "25", "PAR2": "25", "M": "26", "MT": "26"}
_LAST_HUMAN = 26
_TWO_FIRST, _NO_CALL, _ONE_EACH, _TWO_SECOND = range(4)  # the codes of a .bed
_SHIFTS = np.arange(0, 8, 2)


def _recoding(*codes: int) -> np.ndarray:
    """Return what each byte becomes, if the four codes of a .bed become these."""
    return np.asarray((np.array(codes)[CODES] << _SHIFTS).sum(axis=1), np.uint8)


# Each of these has an item for counting the first allele, and one for counting the second.
_HALVED = (
    _recoding(_ONE_EACH, _NO_CALL, _NO_CALL, _TWO_SECOND),
    _recoding(_TWO_FIRST, _NO_CALL, _NO_CALL, _ONE_EACH),
)
_NO_COPIES = np.uint8(0xFF), np.uint8(0)


def _spelling(chromosome: str) -> str:
    return chromosome.upper().removeprefix("CHR").lstrip("0") or "0"


@functools.lru_cache(maxsize=1 << 10)
def plain_chromosome(chromosome: str) -> str:
    """Return the one spelling of a chromosome that may be written as X, chrX or 23."""
    return _NUMBERS.get(spelling := _spelling(chromosome), spelling)


def on_x_and_y(chromosomes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return whether each variant is on X, and whether it is on Y.

    In a species that has chromosomes beyond a human's 26, the numbers 23 and 24 are autosomes.
    """
    spellings = {chromosome: _spelling(chromosome) for chromosome in set(chromosomes)}
    is_human = not any(
        text.isdecimal() and float(text) > _LAST_HUMAN for text in spellings.values()
    )

    def mask(letter: str) -> np.ndarray:
        wanted = (letter, _NUMBERS[letter]) if is_human else (letter,)
        if not (found := {name for name, text in spellings.items() if text in wanted}):
            return np.zeros(len(chromosomes), bool)
        return np.fromiter(map(found.__contains__, chromosomes), bool, len(chromosomes))

    return mask("X"), mask("Y")


class SexChromosomes:
    """Recodes the lines of a .bed that are on X or Y, for the people of one .fam."""

    def __init__(self, sexes: np.ndarray, kept: np.ndarray) -> None:
        are_kept_men = np.zeros(len(sexes), bool)
        are_kept_men[kept] = sexes[kept] == MALE
        self._men, self._count = bits_of(are_kept_men), int(are_kept_men.sum())

    def _men_with(self, code: int, line: np.ndarray) -> int:
        low, high = (line if code & bit else ~line for bit in (1, 2))
        return int(np.count_nonzero(np.unpackbits(low & high >> 1 & self._men & 0b01010101)))

    def recode(self, line: np.ndarray, is_flipped: bool, is_on_y: bool) -> int:
        """Change a line in place, and return how many heterozygous calls became missing."""
        lost = self._men_with(_ONE_EACH, line)
        others = _NO_COPIES[is_flipped] if is_on_y else line
        line[:] = _HALVED[is_flipped].take(line) & self._men | others & ~self._men
        return lost

    def mean_of_men(self, line: np.ndarray) -> float:
        """Return the mean of the men's calls, in a line that has been recoded."""
        called = self._count - self._men_with(_NO_CALL, line)
        return self._men_with(_ONE_EACH, line) / max(called, 1)
