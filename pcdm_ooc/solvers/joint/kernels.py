"""Loops over a list of coordinates, each of which meets one line of a table."""

from typing import Any, NamedTuple

import numpy as np

from pcdm_ooc.machine.jit import helper, kernel, unsigned, with_kernel_methods
from pcdm_ooc.matrices import Matrix
from pcdm_ooc.matrices.products import (
    NO_SUMS,
    PLAIN,
    Sums,
    column_dot,
    column_moments,
    subtract_column,
)
from pcdm_ooc.solvers.kernels.partitions import take_group_prox
from pcdm_ooc.solvers.kernels.row_steps import OVERSHOOT

_NO_ENTRY: Any = np.uint64(0)
_MOST_TRIES = 30


class Places(NamedTuple):
    """For each coordinate."""

    columns: np.ndarray
    """Its column's number, in the matrix of its home."""
    outputs: np.ndarray


@with_kernel_methods
class Line(NamedTuple):
    """One output's part of a Hessian, as the `RowTerms` of a product."""

    shares: np.ndarray
    weights: np.ndarray
    mixed: np.ndarray
    damping: float

    def derivative(self, residual: float, row: int) -> float:
        return residual + self.shares[row] * self.mixed[row] if len(self.mixed) else residual

    def lipschitz(self, row: int) -> float:
        share = self.shares[row]
        if not len(self.mixed):
            return share
        return self.weights[row] * (share * (1.0 - share) + self.damping)

    def prefetch_row(self, row: int) -> None:
        pass

    def note_change(self, pulls: np.ndarray, row: int, change: float) -> None:
        """Of a row's score."""
        if not len(self.mixed):
            pulls[row] -= change * self.shares[row]
            return
        weighted = self.weights[row] * change
        pulls[row] -= weighted * (self.shares[row] + self.damping)
        self.mixed[row] += weighted * self.shares[row]


@with_kernel_methods
class RowHessians(NamedTuple):
    """The blocks that an `Expansion`'s shares stand for."""

    shares: np.ndarray
    """Unless outputs are tied, they have the weights and the damping in them already."""
    weights: np.ndarray
    mixed: np.ndarray
    """Where outputs are tied: each row's weight times shares @ its change. Otherwise empty."""
    damping: float

    def line_of(self, output: int) -> Line:
        return Line(self.shares[output], self.weights, self.mixed, self.damping)

    def weights_of(self, output: int) -> np.ndarray:
        """For Python: that line of the diagonal."""
        return self.line_of(output).lipschitz(slice(None))  # type: ignore[arg-type, return-value]


@kernel
def fill_correlations(
    columns: Matrix, places: Places, members: np.ndarray, table: np.ndarray, out: np.ndarray
) -> None:
    for place in range(len(members)):
        i, soon = members[place], places.columns[members[min(place + 2, len(members) - 1)]]
        ahead, stop, line = columns.start_of(soon), columns.stop_of(soon), table[places.outputs[i]]
        out[i] = column_dot(columns, places.columns[i], PLAIN, line, ahead, stop)[0]


@kernel
def add_scores(
    columns: Matrix, places: Places, members: np.ndarray, x: np.ndarray, table: np.ndarray
) -> None:
    for i in members:
        if x[i] != 0.0:
            subtract_column(columns, places.columns[i], -x[i], table[places.outputs[i]], False)


@kernel
def fill_totals(hessians: RowHessians, out: np.ndarray) -> None:
    """The curvature of each output's intercept."""
    for output in range(len(out)):
        line, total = hessians.line_of(output), 0.0
        for row in range(unsigned(len(line.weights))):
            total += line.lipschitz(row)
        out[output] = total


@kernel
def fill_moments(
    columns: Matrix,
    places: Places,
    members: np.ndarray,
    hessians: RowHessians,
    totals: np.ndarray,
    out: np.ndarray,
) -> None:
    """Each coordinate's mean, its squared distance from that, and its count of entries."""
    for i in members:
        column, output = places.columns[i], places.outputs[i]
        mean, norm = column_moments(columns, column, hessians.line_of(output), totals[output])
        out[0, i], out[1, i] = mean if totals[output] > 0.0 else 0.0, norm
        out[2, i] = columns.stop_of(column) - columns.start_of(column)


class State(NamedTuple):
    """A quadratic model, and the point that a sweep moves."""

    hessians: RowHessians
    pulls: np.ndarray
    """The model's derivatives, apart from what `mixed` holds."""
    x: np.ndarray
    shifts: np.ndarray
    """Of the intercepts."""


class Sweep(NamedTuple):
    """With the fields of a `State` among its own."""

    places: Places
    hessians: RowHessians
    pulls: np.ndarray
    x: np.ndarray
    shifts: np.ndarray
    means: np.ndarray
    """What is taken off each column, at the intercept's cost."""
    curvatures: np.ndarray
    totals: np.ndarray
    pending: np.ndarray
    """The intercepts' moves that `pulls` lack so far. Of tied outputs, only one may have any."""


@helper
def _total_pull(line: Line, pulls: np.ndarray) -> float:
    total = 0.0
    for row in range(unsigned(len(pulls))):
        total += line.derivative(pulls[row], row)
    return total


@helper
def _shift(sweep: Sweep, output: int, move: float) -> None:
    line, pulls = sweep.hessians.line_of(output), sweep.pulls[output]
    sweep.shifts[output] += move
    for row in range(unsigned(len(pulls))):
        line.note_change(pulls, row, move)


@helper
def _correlation(columns: Matrix, sweep: Sweep, i: int) -> float:
    output = sweep.places.outputs[i]
    line, pulls = sweep.hessians.line_of(output), sweep.pulls[output]
    total = column_dot(columns, sweep.places.columns[i], line, pulls, _NO_ENTRY, _NO_ENTRY)[0]
    total -= sweep.pending[output] * sweep.totals[output] * sweep.means[i]
    return total if sweep.curvatures[i] > 0.0 else 0.0


@helper
def _note_move(columns: Matrix, i: int, line: Line, pulls: np.ndarray, move: float) -> Sums:
    start = columns.start_of(i)
    for k in range(start, columns.stop_of(i)):
        line.note_change(pulls, columns.row_of(k, start), move * columns.entry(k))
    return NO_SUMS


@helper
def _move_to(columns: Matrix, sweep: Sweep, i: int, after: float) -> None:
    column, output, move = sweep.places.columns[i], sweep.places.outputs[i], after - sweep.x[i]
    if move == 0.0:
        return
    sweep.x[i] = after
    columns.walk(column, _note_move, (sweep.hessians.line_of(output), sweep.pulls[output], move))
    sweep.pending[output] -= move * sweep.means[i]


@kernel
def fill_pulls(columns: Matrix, sweep: Sweep, members: np.ndarray, out: np.ndarray) -> float:
    """The correlations of some coordinates of one output. Return that of its intercept."""
    for place in range(len(members)):
        out[place] = _correlation(columns, sweep, members[place])
    output = sweep.places.outputs[members[0]]
    return _total_pull(sweep.hessians.line_of(output), sweep.pulls[output])


@kernel
def move_all(
    columns: Matrix, sweep: Sweep, members: np.ndarray, after: np.ndarray, shift: float
) -> None:
    """Those coordinates and that intercept."""
    for place in range(len(members)):
        _move_to(columns, sweep, members[place], after[place])
    _shift(sweep, sweep.places.outputs[members[0]], shift)


@kernel
def sweep_intercepts(sweep: Sweep, first: int, stop: int) -> float:
    """Of these outputs. Like the next two, it returns the sum of the squared steps."""
    moved, totals = 0.0, sweep.totals
    for output in range(first, stop):
        if totals[output] > 0.0:
            move = _total_pull(sweep.hessians.line_of(output), sweep.pulls[output]) / totals[output]
            _shift(sweep, output, move)
            moved += totals[output] * (move - sweep.pending[output]) ** 2
        sweep.pending[output] = 0.0
    return moved


@kernel
def sweep_singles(columns: Matrix, sweep: Sweep, penalty: Any, order: np.ndarray) -> float:
    moved = 0.0
    for i in order:
        before, curvature = sweep.x[i], sweep.curvatures[i]
        after = penalty.prox(i, before, _correlation(columns, sweep, i), curvature)
        _move_to(columns, sweep, i, after)
        moved += curvature * (after - before) ** 2
    return moved


@kernel
def sweep_groups(
    columns: Matrix,
    sweep: Sweep,
    penalty: Any,
    order: np.ndarray,
    betas: np.ndarray,
    work: np.ndarray,
) -> float:
    """A group's Hessian is taken as its beta times the diagonal.

    For several columns no such bound is known. A step that overshoots is made again, and shorter.
    """
    moved = 0.0
    for block in order:
        first, width = penalty.bounds[block], penalty.bounds[block + 1] - penalty.bounds[block]
        before, pulls, spectrum = work[0, :width], work[1, :width], work[2, :width]
        point, size = work[3, :width], 0.0
        for k in range(width):
            before[k], pulls[k] = sweep.x[first + k], _correlation(columns, sweep, first + k)
            spectrum[k] = sweep.curvatures[first + k] / penalty.factors.scale_of(first + k) ** 2
        for _ in range(_MOST_TRIES):
            for k in range(width):
                scale = penalty.factors.scale_of(first + k)
                point[k] = pulls[k] / scale + betas[block] * spectrum[k] * scale * before[k]
            take_group_prox(penalty, block, point, spectrum, betas[block])
            size = bend = 0.0
            for k in range(width):
                _move_to(columns, sweep, first + k, point[k] / penalty.factors.scale_of(first + k))
                size += sweep.curvatures[first + k] * (sweep.x[first + k] - before[k]) ** 2
            for k in range(width if width > len(sweep.shifts) and size > 0.0 else 0):
                fall = pulls[k] - _correlation(columns, sweep, first + k)
                bend += fall * (sweep.x[first + k] - before[k])
            if not bend > OVERSHOOT * betas[block] * size or betas[block] >= width:
                break
            betas[block] = min(bend / size, width)
        moved += betas[block] * size
    return moved
