"""The families of parsers, by name."""

from fuzzing.targets import libsvm, matrix_market, plink, small, tables

TARGETS = {
    "libsvm": libsvm.TARGET,
    "matrix-market": matrix_market.TARGET,
    "tables": tables.TARGET,
    "plink": plink.TARGET,
    "small": small.TARGET,
}
