"""PLINK 1: a .bed file of genotypes, with lists of its variants and people, and their traits."""
