"""The known optimum of a generated problem. Only the log, --target and `verify` may read it."""

import math
from pathlib import Path

import numpy as np

from pcdm_ooc.machine.team import spans
from pcdm_ooc.storage.array_file import ArrayFile
from pcdm_ooc.storage.manifest import Manifest
from pcdm_ooc.storage.problem import Problem

FOLDER = "optimum"
SUPPORT = f"{FOLDER}/indices.npy"
VALUES = f"{FOLDER}/values.npy"
RESIDUAL_SIGNS = f"{FOLDER}/residual_signs.npy"
CORRELATIONS = f"{FOLDER}/correlations.npy"

CORRELATION_STEPS = 2048
"""Correlations are stored as whole multiples of lam / CORRELATION_STEPS."""

_CHECKSUM_PIECE = 1 << 20


class KnownOptimum:
    """x*, the residual y* = b - A x*, and the correlations A.T @ y*.

    Every entry of y* has the same magnitude, so one bit a row stores it: set where negative.
    """

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        assert manifest.optimum and manifest.lam is not None and manifest.f_star is not None
        self.lam, self.f_star = manifest.lam, manifest.f_star
        self.residual_magnitude: float = manifest.optimum["residual_magnitude"]

        def open_array(name: str, count: int, dtype: type) -> ArrayFile:
            return ArrayFile(folder / name, count, [dtype], manifest.checksums[name])

        self.support = open_array(SUPPORT, manifest.optimum["support"], np.int64)
        self.values = open_array(VALUES, manifest.optimum["support"], np.float64)
        self.residual_signs = open_array(RESIDUAL_SIGNS, math.ceil(manifest.rows / 8), np.uint8)
        self.correlations = open_array(CORRELATIONS, manifest.cols, np.int16)

    def require_checksums(self) -> None:
        for array in (self.support, self.values, self.residual_signs, self.correlations):
            checksum = array.start_checksum()
            for span in spans(array.count, _CHECKSUM_PIECE):
                checksum.add(array.offset_of(span.start), array.read(span))
            array.require_checksum(checksum)

    def sign_bits(self, rows: slice) -> np.ndarray:
        """The bytes that cover some rows, the first of which is a multiple of 8."""
        return self.residual_signs.read(slice(rows.start // 8, math.ceil(rows.stop / 8)))


def known_optimum(problem: Problem) -> KnownOptimum | None:
    folder, manifest = problem.path, problem.manifest
    if folder and manifest and manifest.optimum and (folder / FOLDER).exists():
        return KnownOptimum(folder, manifest)
    return None
