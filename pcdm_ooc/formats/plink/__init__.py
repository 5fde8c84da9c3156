"""PLINK's genotypes, in a .bed or a .pgen, with lists of its variants and people, and traits."""

GENOTYPES = ".bed", ".pgen"
SUFFIXES = *GENOTYPES, ".bim", ".fam", ".pvar", ".psam"
