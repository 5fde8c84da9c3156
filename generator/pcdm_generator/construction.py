"""The primal-dual construction, in whole numbers so that nothing rounds.

Let y* be minus the loss's gradient in the scores. x* is optimal exactly when the correlations
a_i . y* are a subgradient of the penalty: for the LASSO, lam * sign(x*_i) on the support, and at
most lam in size off it. So y* is chosen first, from a hash; each column is drawn, then nudged until
it has the correlation chosen for it; and the targets are made to give y*. A column depends only on
the seed and its number, so any thread can make any column.
"""

from typing import NamedTuple

import numpy as np

from pcdm_generator.duals import OUTLIERS, dual_sign, kind_of
from pcdm_generator.profiles import Profile, place_in_band
from pcdm_ooc.machine.hashing import permuted, random_below, random_bits
from pcdm_ooc.machine.intrinsics import prefetch_far
from pcdm_ooc.machine.jit import helper, kernel
from pcdm_ooc.storage.optimum import CORRELATION_STEPS

_COLUMNS_AHEAD = 8  # columns drawn at random would each wait for their bit of the support


class Recipe(NamedTuple):
    """A *block* is a group, or a single column. Correlations are in the steps of the entries."""

    support_bits: np.ndarray
    """One for each block."""
    leader: int
    trailer: int
    """Two blocks of the support, which get the largest and the smallest of any `magnitudes`."""
    entry_step: float
    value_step: float
    column_stream: int
    sign_stream: int
    correlation_stream: int
    threshold_steps: int
    """The correlation at which a block leaves zero. Below lambda, an L2 term holds the rest."""
    loosest: int
    """The largest correlation off the support."""
    magnitudes: np.ndarray
    """The rising sizes that a block of x* may have, or none to leave them to the profile."""
    direction: np.ndarray
    """The sizes of a group's members, whose length is 2 ** direction_bits."""
    direction_bits: int
    has_outliers: bool


class Made(NamedTuple):
    """Some columns, with each one's correlation with y* and its entry of x*."""

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray
    correlations: np.ndarray
    optimum: np.ndarray


@helper
def _block_of(recipe: Recipe, column: int) -> int:
    return column if len(recipe.direction) == 1 else column // len(recipe.direction)


@helper
def _is_on_support(recipe: Recipe, block: int) -> bool:
    return recipe.support_bits[block >> 3] >> (block & 7) & 1 == 1


@helper
def _magnitude(profile: Profile, recipe: Recipe, block: int) -> int:
    if not len(recipe.magnitudes):
        return profile.magnitude(recipe.column_stream, block)
    if block == recipe.leader or block == recipe.trailer:
        return recipe.magnitudes[-1 if block == recipe.leader else 0]
    return recipe.magnitudes[
        random_below(recipe.correlation_stream + 1, block, len(recipe.magnitudes))
    ]


@helper
def _answer(profile: Profile, recipe: Recipe, column: int) -> tuple[int, int]:
    """Return a column's correlation and its entry of x*, each in its steps."""
    block, choices = _block_of(recipe, column), 2 * max(recipe.loosest, 1)
    draw = random_below(recipe.correlation_stream, block, choices)
    size, value = min(1 + (draw >> 1), recipe.loosest), 0
    if _is_on_support(recipe, block):
        size, value = recipe.threshold_steps, _magnitude(profile, recipe, block)
        size += value * (size < 1 << profile.entry_bits)
    if len(recipe.direction) > 1:
        share = recipe.direction[(column + draw) % len(recipe.direction)]
        size, value = size * share >> recipe.direction_bits, value * share
        draw = random_bits(recipe.correlation_stream + 2, column)
    return (size, value) if draw & 1 else (-size, -value)


@helper
def _fit(
    recipe: Recipe, indices: np.ndarray, steps: np.ndarray, signs: np.ndarray, correlation: int
) -> None:
    """Move the entries, as evenly as whole steps allow, until steps @ signs == correlation."""
    count = len(indices)
    shortfall = correlation
    for k in range(count):
        signs[k] = dual_sign(recipe.sign_stream, indices[k])
        shortfall -= steps[k] * signs[k]
    share, left_over = divmod(shortfall, count)
    zeros = 0
    for k in range(count):
        steps[k] += (share + (k < left_over)) * signs[k]
        zeros += steps[k] == 0
    for k in range(count if zeros and count > 1 else 0):
        if steps[k] == 0:  # trade a step with a neighbour, in the direction that it can spare
            neighbour = (k + 1) % count
            away = 1 if steps[neighbour] > 0 else -1
            steps[neighbour] += away
            steps[k] = -away * signs[k] * signs[neighbour]


@kernel
def mark_support(stream: int, blocks: int, support: int, bits: np.ndarray) -> int:
    """Set the bits of so many random blocks. Return one of them, or -1."""
    block = -1
    for rank in range(support):
        block = permuted(stream, rank, blocks)
        bits[block >> 3] |= 1 << (block & 7)
    return block


@kernel
def count_columns(profile: Profile, recipe: Recipe, first: int, stop: int) -> tuple[int, int]:
    """How many entries a range of columns has, and how many of them are on the support."""
    entries = on_support = 0
    for column in range(first, stop):
        entries += profile.length(recipe.column_stream, column)
        on_support += _is_on_support(recipe, _block_of(recipe, column))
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
    start = indptr[i]
    stop = indptr[i + 1] = start + profile.length(recipe.column_stream, column)
    rows, steps, entries = indices[start:stop], scratch[: stop - start], data[start:stop]
    correlation, value = _answer(profile, recipe, column)
    leads = column == recipe.leader * len(recipe.direction)
    profile.draw(recipe.column_stream, column, leads, rows, steps)
    # An outlier's entry of y* is twice as large, so its entry of A is fitted in half steps.
    for k in range(len(steps) * recipe.has_outliers):
        steps[k] *= 1 + (kind_of(recipe.sign_stream, rows[k]) < OUTLIERS)
    _fit(recipe, rows, steps, scratch[stop - start :], correlation)
    for k in range(len(steps)):
        entries[k] = steps[k] * recipe.entry_step
    for k in range(len(steps) * recipe.has_outliers):
        entries[k] /= 1 + (kind_of(recipe.sign_stream, rows[k]) < OUTLIERS)
    correlations[i] = correlation * (CORRELATION_STEPS >> profile.entry_bits)
    optimum[i] = value * recipe.value_step


@kernel
def make_columns(
    profile: Profile, recipe: Recipe, columns: np.ndarray, made: Made, scratch: np.ndarray
) -> None:
    """Make the numbered columns. `scratch` is twice as long as the longest."""
    made.indptr[0] = 0
    for i, column in enumerate(columns):
        coming = columns[min(i + _COLUMNS_AHEAD, len(columns) - 1)]
        prefetch_far(recipe.support_bits, _block_of(recipe, coming) >> 3)
        make_column(profile, recipe, column, made, i, scratch)


@kernel
def draw_rows(
    profile: Profile, recipe: Recipe, columns: np.ndarray, indices: np.ndarray, scratch: np.ndarray
) -> None:
    """Make only the numbered columns' rows, end to end. `scratch` is as long as the longest."""
    stop = 0
    for column in columns:
        start, stop = stop, stop + profile.length(recipe.column_stream, column)
        profile.draw(
            recipe.column_stream, column, False, indices[start:stop], scratch[: stop - start]
        )


@kernel
def draw_band(recipe: Recipe, band: int, width: int, first_column: int, out: np.ndarray) -> None:
    """Where in one band of rows some columns of a banded profile have their entries."""
    for k in range(len(out)):
        key = random_bits(recipe.column_stream, first_column + k)
        out[k] = place_in_band(random_bits(key, band), width)


@kernel
def add_product(made: Made, first_row: int, out: np.ndarray) -> None:
    """out += (A @ x*)[first_row : first_row + len(out)], for the columns made."""
    for i, weight in enumerate(made.optimum):
        for k in range(made.indptr[i], made.indptr[i + 1]):
            if 0 <= made.indices[k] - first_row < len(out):
                out[made.indices[k] - first_row] += made.data[k] * weight
