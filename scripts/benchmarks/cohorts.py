"""Simulated people, as PLINK files. Neighbouring variants are alike, as they are in a genome."""

from pathlib import Path

import numpy as np

_COPIES = np.array([2, np.nan, 1, 0])
_LOW = np.uint64(0x5555555555555555)
_POOL_WORDS, _FREQUENCIES = 1 << 19, np.linspace(0.05, 0.5, 10)
_BLOCK, _COPIED = 20, 0.8  # variants in a block, and the share of alleles that the next one keeps
_CAUSAL_SHARE, _HERITABILITY = 1 / 400, 0.5


def read_codes(
    bed: Path, people: int, variants: np.ndarray | slice, values: np.ndarray
) -> np.ndarray:
    """A line for each variant, with these values for the four codes of a .bed."""
    packed = np.memmap(bed, np.uint8, "r", 3).reshape(-1, -(-people // 4))[variants]
    table = values[np.arange(256)[:, None] >> np.arange(0, 8, 2) & 3]
    return np.asarray(table.take(packed, axis=0).reshape(len(packed), -1)[:, :people])


def read_imputed(bed: Path, people: int, variants: np.ndarray | slice) -> np.ndarray:
    calls = read_codes(bed, people, variants, _COPIES)
    return np.where(np.isnan(calls), np.nanmean(calls, axis=1, keepdims=True), calls)


def write_cohort(bed: Path, people: int, variants: int, missing: float) -> np.ndarray:
    """Return the phenotypes, which are in the .fam too."""
    rng, words = np.random.default_rng(0), -(-people // 32)
    chances = [*_FREQUENCIES, _COPIED, missing]
    pools = [np.packbits(rng.random(64 * (_POOL_WORDS + words), np.float32) < p) for p in chances]

    def bits(pool: int) -> np.ndarray:
        """Two for each person."""
        return pools[pool].view(np.uint64)[rng.integers(_POOL_WORDS) :][:words]

    with open(bed, "wb") as file:
        file.write(b"l\x1b\x01")
        for variant in range(variants):
            if variant % _BLOCK == 0:
                alleles = bits(frequency := int(rng.integers(len(_FREQUENCIES))))
            alleles = (kept := bits(-2)) & alleles | ~kept & bits(frequency)
            first, second, gaps = alleles & _LOW, alleles >> 1 & _LOW, bits(-1) & _LOW
            codes = (~(first & second) & ~gaps & _LOW) << 1 | ~(first | second) & _LOW | gaps
            file.write(codes.view(np.uint8)[: -(-people // 4)].data)
    causal = np.sort(rng.choice(variants, int(_CAUSAL_SHARE * variants) + 1, replace=False))
    scores = rng.standard_normal(len(causal)) @ read_imputed(bed, people, causal)
    noise = np.sqrt(1 / _HERITABILITY - 1) * rng.standard_normal(people)
    traits = (scores - scores.mean()) / scores.std() + noise
    bed.with_suffix(".bim").write_text("".join(f"1 rs{k} 0 {k + 1} A G\n" for k in range(variants)))
    lines = (f"f{k} p{k} 0 0 0 {trait!r}\n" for k, trait in enumerate(traits.tolist()))
    bed.with_suffix(".fam").write_text("".join(lines))
    return traits
