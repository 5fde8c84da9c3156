"""What the user asked for, checked, and turned into the numbers that the construction needs."""

import dataclasses
import math
from typing import Self

import numpy as np

from pcdm_generator.construction import Recipe, mark_support
from pcdm_generator.profiles import PROFILES, VALUE_BITS, Profile
from pcdm_ooc.errors import InputError
from pcdm_ooc.machine.hashing import stream_key
from pcdm_ooc.quantities import parse_choice, parse_count, parse_real

MAX_DIMENSION = 10**12
MAX_COL_NNZ = 10**6
LAM_RANGE = (1e-20, 1e20)


@dataclasses.dataclass(frozen=True)
class Design:
    cols: int
    rows: int
    col_nnz: int
    support: int
    lam: float
    profile: str
    seed: int

    @classmethod
    def parse(
        cls,
        *,
        cols: object,
        rows: object,
        col_nnz: object,
        support: object,
        lam: object,
        profile: object,
        seed: object,
    ) -> Self:
        n = parse_count("cols", cols, most=MAX_DIMENSION)
        m = 2 * n if rows is None else parse_count("rows", rows, most=MAX_DIMENSION)
        kind = parse_choice("profile", profile, PROFILES)
        length = min(20, m) if col_nnz is None else parse_count("col_nnz", col_nnz, 1, MAX_COL_NNZ)
        if length > m:
            raise InputError(f"--col-nnz {length:,} is more than the {m:,} rows")
        if kind == "scaled" and length < 2:
            raise InputError("--profile scaled needs --col-nnz of at least 2")
        nonzeros = min(max(10, n // 10_000), n, m)
        if support is not None:
            nonzeros = parse_count("support", support, least=0)
        if nonzeros > min(n, m):
            limit = f"{n:,} columns" if n <= m else f"{m:,} rows, so x* would not be unique"
            raise InputError(f"--support {nonzeros:,} is more than the {limit}")
        weight = parse_real("lam", lam)
        if not LAM_RANGE[0] <= weight <= LAM_RANGE[1]:
            raise InputError(f"--lam must be between {LAM_RANGE[0]:g} and {LAM_RANGE[1]:g}")
        # With 24 bits in lambda, b = y* + A x* still fits a float64 exactly.
        weight = float(np.float32(weight))
        return cls(n, m, length, nonzeros, weight, kind, parse_count("seed", seed, 0, 2**64 - 1))

    @property
    def _scale(self) -> float:
        """The power of two nearest lambda. A is scaled up by it and x* down, so F is unchanged."""
        return 2.0 ** round(math.log2(self.lam))

    @property
    def residual_magnitude(self) -> float:
        return self.lam / self._scale

    def build(self) -> tuple[Profile, Recipe]:
        profile = PROFILES[self.profile].build(self.rows, self.col_nnz)
        steps = self._scale * 2.0**-profile.entry_bits, 2.0**-VALUE_BITS / self._scale
        streams = (stream_key(self.seed, name) for name in ("columns", "signs", "correlations"))
        bits = np.zeros(self.cols // 8 + 1, np.uint8)
        leader = mark_support(stream_key(self.seed, "support"), self.cols, self.support, bits)
        return profile, Recipe(bits, leader, *steps, *streams)
