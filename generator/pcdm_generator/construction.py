"""The primal-dual construction, in whole numbers so that nothing rounds.

x* solves the LASSO exactly when y* = b - A x* has a_i . y* = lam * sign(x*_i) on the support and
|a_i . y*| <= lam off it. So y* is chosen first, as signs from a hash; each column is drawn, then
nudged until it has the correlation chosen for it; and b = y* + A x*. A column depends only on the
seed and its number, so any thread can make any column.
"""

from typing import NamedTuple

import numpy as np

from pcdm_generator.profiles import Profile, place_in_band
from pcdm_ooc.machine.hashing import permuted, random_below, random_bits
from pcdm_ooc.machine.intrinsics import prefetch_far
from pcdm_ooc.machine.jit import helper, kernel
from pcdm_ooc.storage.optimum import CORRELATION_STEPS

_COLUMNS_AHEAD = 8  # columns drawn at random would each wait for their bit of the support


class Recipe(NamedTuple):
    support_bits: np.ndarray
    leader: int
    """One column of the support."""
    entry_step: float
    value_step: float
    column_stream: int
    sign_stream: int
    correlation_stream: int


class Made(NamedTuple):
    """Some columns, with each one's correlation with y* and its entry of x*."""

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray
    correlations: np.ndarray
    optimum: np.ndarray


@helper
def _residual_sign(recipe: Recipe, row: int) -> int:
    return random_bits(recipe.sign_stream, row) >> 63 | 1


@helper
def _correlation(recipe: Recipe, column: int, on_support: bool, lam_steps: int) -> int:
    """In steps: plus or minus lambda on the support, and anything between but 0 off it."""
    draw = random_below(recipe.correlation_stream, column, 2 * (lam_steps - 1))
    size = lam_steps if on_support else 1 + (draw >> 1)
    return size if draw & 1 else -size


@helper
def _fit(
    recipe: Recipe, indices: np.ndarray, steps: np.ndarray, signs: np.ndarray, correlation: int
) -> None:
    """Move the entries, as evenly as whole steps allow, until steps @ signs == correlation."""
    count = len(indices)
    shortfall = correlation
    for k in range(count):
        signs[k] = _residual_sign(recipe, indices[k])
        shortfall -= steps[k] * signs[k]
    share, left_over = divmod(shortfall, count)
    zeros = 0
    for k in range(count):
        steps[k] += (share + (k < left_over)) * signs[k]
        zeros += steps[k] == 0
    for k in range(count if zeros else 0):
        if steps[k] == 0:  # trade a step with a neighbour, in the direction that it can spare
            neighbour = (k + 1) % count
            away = 1 if steps[neighbour] > 0 else -1
            steps[neighbour] += away
            steps[k] = -away * signs[k] * signs[neighbour]


@kernel
def mark_support(stream: int, cols: int, support: int, bits: np.ndarray) -> int:
    """Set the bits of so many random columns. Return one of them, or -1."""
    column = -1
    for rank in range(support):
        column = permuted(stream, rank, cols)
        bits[column >> 3] |= 1 << (column & 7)
    return column


@helper
def _is_on_support(recipe: Recipe, column: int) -> bool:
    return recipe.support_bits[column >> 3] >> (column & 7) & 1 == 1


@kernel
def count_columns(profile: Profile, recipe: Recipe, first: int, stop: int) -> tuple[int, int]:
    """How many entries a range of columns has, and how many of them are on the support."""
    entries = on_support = 0
    for column in range(first, stop):
        entries += profile.length(recipe.column_stream, column)
        on_support += _is_on_support(recipe, column)
    return entries, on_support


@kernel
def count_entries(profile: Profile, recipe: Recipe, columns: np.ndarray) -> int:
    entries = 0
    for column in columns:
        entries += profile.length(recipe.column_stream, column)
    return entries


@helper
def make_column(
    profile: Profile, recipe: Recipe, column: int, made: Made, i: int, scratch: np.ndarray
) -> None:
    """Make the numbered column as column i of `made`, which has those before it."""
    indptr, indices, data, correlations, optimum = made
    lam_steps, start = 1 << profile.entry_bits, indptr[i]
    stop = indptr[i + 1] = start + profile.length(recipe.column_stream, column)
    rows, steps = indices[start:stop], scratch[: stop - start]
    on_support = _is_on_support(recipe, column)
    correlation = _correlation(recipe, column, on_support, lam_steps)
    profile.draw(recipe.column_stream, column, column == recipe.leader, rows, steps)
    _fit(recipe, rows, steps, scratch[stop - start :], correlation)
    entries = data[start:stop]
    for k in range(len(steps)):
        entries[k] = steps[k] * recipe.entry_step
    correlations[i] = correlation * (CORRELATION_STEPS >> profile.entry_bits)
    optimum[i] = 0.0
    if on_support:
        size = profile.magnitude(recipe.column_stream, column) * recipe.value_step
        optimum[i] = size if correlation > 0 else -size


@kernel
def make_columns(
    profile: Profile, recipe: Recipe, columns: np.ndarray, made: Made, scratch: np.ndarray
) -> None:
    """Make the numbered columns. `scratch` is twice as long as the longest."""
    made.indptr[0] = 0
    for i, column in enumerate(columns):
        prefetch_far(recipe.support_bits, columns[min(i + _COLUMNS_AHEAD, len(columns) - 1)] >> 3)
        make_column(profile, recipe, column, made, i, scratch)


@kernel
def draw_band(recipe: Recipe, band: int, width: int, first_column: int, out: np.ndarray) -> None:
    """Where in one band of rows some columns of a banded profile have their entries."""
    for k in range(len(out)):
        key = random_bits(recipe.column_stream, first_column + k)
        out[k] = place_in_band(random_bits(key, band), width)


@kernel
def make_residual(recipe: Recipe, first_row: int, magnitude: float, out: np.ndarray) -> None:
    for k in range(len(out)):
        out[k] = magnitude * _residual_sign(recipe, first_row + k)


@kernel
def add_product(made: Made, first_row: int, out: np.ndarray) -> None:
    """out += (A @ x*)[first_row : first_row + len(out)], for the columns made."""
    for i, weight in enumerate(made.optimum):
        for k in range(made.indptr[i], made.indptr[i + 1]):
            if 0 <= made.indices[k] - first_row < len(out):
                out[made.indices[k] - first_row] += made.data[k] * weight
