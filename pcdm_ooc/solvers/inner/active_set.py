"""The minimum of a quadratic, given by its matrix, plus a penalty on single coordinates.

Sweeps find the *face*: the coordinates that are away from the penalty's kinks and bounds. Newton's
step then settles those, however nearly dependent they are. It is followed to the first kink, whose
coordinate leaves the face, and so on. The factor is kept, so the next lambda costs little.
Sources: covariance updates, as in Friedman et al. (2010); Nocedal and Wright (2006), section 16.5.
"""

from typing import Any, NamedTuple

import numpy as np

from pcdm_ooc.machine.jit import kernel
from pcdm_ooc.machine.threads import Heartbeat
from pcdm_ooc.objectives.penalties.base import L1, L2, LINEAR, LOWER, UPPER
from pcdm_ooc.solvers.inner.cholesky import Factor, admit, dismiss, solve_lower, solve_upper

_ROUNDS, _SWEEPS_A_ROUND = 100, 20
_GAIN = 1e-20  # the model costs little beside its Gram matrix, so it is solved to the end
_ROUNDING = (8 * np.finfo(float).eps) ** 2
_QUICK_SWEEP, _FEW_CHANGES = 0.05, 2  # a sweep costs about as much as a kink
_LAPACK_SHARE, _LAPACK_CELLS = 1 / 12, 2e6  # of a face: more newcomers are quicker all at once
_SMALL = 150  # columns: all rounds then fit between two heartbeats
_SOLVED, _UNSOLVED, _NEEDS_FACTOR = range(3)
_FIRST_MOVE, _IS_FACE_DUE = range(2)
_TRIAL, _IN_EARNEST = np.True_, np.False_  # Numba compiles anew for each of Python's own


class _Task(NamedTuple):
    gram: np.ndarray
    ridges: np.ndarray
    terms: np.ndarray
    x: np.ndarray
    correlations: np.ndarray
    """Minus the quadratic's gradient at x."""


@kernel
def _diagonal_on_face(task: _Task, i: int) -> float:
    """The Hessian's, with its ridge; or 0 if the coordinate is not on the face."""
    terms, x = task.terms, task.x[i]
    is_inside = terms[LOWER, i] < x < terms[UPPER, i] and (x != 0.0 or terms[L1, i] == 0.0)
    curvature = task.gram[i, i] + terms[L2, i]
    return curvature + task.ridges[i] if is_inside and curvature > 0.0 else 0.0


@kernel
def _fill_diagonal(task: _Task, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = _diagonal_on_face(task, i)


@kernel
def _subtract_line(gram: np.ndarray, i: int, weight: float, out: np.ndarray) -> None:
    for k in range(len(out)):
        out[k] -= weight * gram[i, k]


@kernel
def _sweep(task: _Task, is_trial: np.bool) -> tuple[float, int]:
    """How far it moved, squared, or 0 if that is only rounding; and the changes to the face."""
    gram, _, terms, x, correlations = task
    moved, size, changes = 0.0, 0.0, 0
    for i in range(len(x)):
        before, curvature = x[i], gram[i, i]
        push = correlations[i] - terms[LINEAR, i] + curvature * before
        excess = abs(push) - terms[L1, i]
        after = excess / (curvature + terms[L2, i]) * (push / abs(push)) if excess > 0.0 else 0.0
        least, most = terms[LOWER, i], terms[UPPER, i]
        after = least if after < least else most if after > most else after
        size += curvature * before * before
        moved += curvature * (after - before) * (after - before)
        if after != before and not is_trial:
            changes += not before * after > 0.0 or after in (least, most) or before in (least, most)
            x[i] = after
            _subtract_line(gram, i, after - before, correlations)
    return moved if moved > _ROUNDING * size else 0.0, changes


@kernel
def _follow_face(task: _Task, factor: Factor, work: np.ndarray, may_defer: bool) -> bool:
    """Make the face the factor's members, unless LAPACK had better. Say if that was done."""
    size = changes = 0.0
    for i in range(len(task.x)):
        diagonal = _diagonal_on_face(task, i)
        size += diagonal != 0.0
        changes += diagonal != factor.diagonal[i]
    if may_defer and (changes - _LAPACK_SHARE * size) * size * size > _LAPACK_CELLS:
        return False
    for place in range(np.int64(factor.counts[0]) - 1, -1, -1):
        member: Any = np.int64(factor.members[place])
        if _diagonal_on_face(task, member) != factor.diagonal[member]:
            dismiss(factor, np.uint64(place))
    for i in range(len(task.x)):
        diagonal = _diagonal_on_face(task, i)
        if diagonal != factor.diagonal[i]:
            admit(factor, task.gram, i, diagonal, task.ridges[i] + task.terms[L2, i], work)
    return True


@kernel
def _step_on_face(task: _Task, factor: Factor, work: np.ndarray) -> None:
    gram, _, terms, x, correlations = task
    descent, step, after, change, members = work[0], work[1], work[2], work[3], factor.members
    for i in range(len(x)):
        pull = terms[L1, i] if x[i] > 0.0 else -terms[L1, i]
        descent[i] = correlations[i] - terms[LINEAR, i] - pull - terms[L2, i] * x[i]
        after[i], change[i] = x[i], 0.0
    left = 1.0
    while factor.counts[0]:
        count, length, stopped, stop = factor.counts[0], 1.0, factor.counts[0], 0.0
        for k in range(count):
            step[k] = left * descent[members[k]]
        solve_lower(factor, step)
        solve_upper(factor, step)
        for k in range(count):
            own = members[k]
            end = terms[UPPER if step[k] > 0.0 else LOWER, own]
            if terms[L1, own] > 0.0 and end * x[own] < 0.0:
                end = 0.0
            reach = (end - after[own]) / step[k]
            if step[k] != 0.0 and reach < length:
                length, stopped, stop = reach if reach > 0.0 else 0.0, k, end
        for k in range(count):
            after[members[k]] += length * step[k]
        if stopped == count:
            break
        after[members[stopped]], left = stop, left * (1.0 - length)
        dismiss(factor, stopped)
    for i in range(len(x)):
        if after[i] != x[i]:
            _subtract_line(gram, i, after[i] - x[i], change)
    # The factor of nearly dependent columns can be far off, so the matrix itself has the last word.
    slope = curvature = 0.0
    for i in range(len(x)):
        move = after[i] - x[i]
        slope += descent[i] * move
        curvature += move * (terms[L2, i] * move - change[i])
    if 0.0 < slope < np.inf:
        fraction = 1.0 if slope > 0.9 * curvature else slope / curvature
        for i in range(len(x)):
            x[i] = after[i] if fraction == 1.0 else x[i] + fraction * (after[i] - x[i])
            correlations[i] += fraction * change[i]


@kernel
def _take_rounds(
    task: _Task, factor: Factor, work: np.ndarray, notes: np.ndarray, rounds: int, may_defer: bool
) -> int:
    if notes[_FIRST_MOVE] < 0.0:
        notes[_FIRST_MOVE] = _sweep(task, _TRIAL)[0]
    for _ in range(rounds):
        if notes[_IS_FACE_DUE]:
            if not _follow_face(task, factor, work[0], may_defer):
                return _NEEDS_FACTOR
            _step_on_face(task, factor, work)
        notes[_IS_FACE_DUE], earlier = 1.0, np.inf
        for _ in range(_SWEEPS_A_ROUND):
            moved, changes = _sweep(task, _IN_EARNEST)
            if not (changes or moved > _GAIN * notes[_FIRST_MOVE]) or moved == 0.0:
                return _SOLVED
            if changes <= _FEW_CHANGES and moved > _QUICK_SWEEP * earlier:
                break
            earlier = moved
    return _UNSOLVED


class ActiveSetMethod:
    """For one matrix, and any number of penalties. BLAS should be held to a thread."""

    def __init__(self, gram: np.ndarray, ridges: np.ndarray, heartbeat: Heartbeat) -> None:
        """`ridges` exceed the rounding in the matrix, and so let dependent columns be factored."""
        self._gram, self._ridges, self._heartbeat = gram, ridges, heartbeat
        self._factor, self._work = Factor.empty(len(gram)), np.empty((4, len(gram)))

    def minimise(self, terms: np.ndarray, x: np.ndarray, correlations: np.ndarray) -> float:
        """Move x and its correlations, in place. `terms` are a penalty's `piecewise`.

        Return about how far a first sweep would have moved, squared, in the norm of the columns.
        """
        task, factor = _Task(self._gram, self._ridges, terms, x, correlations), self._factor
        notes, rounds = np.array([-1.0, factor.counts[0]]), _ROUNDS if len(x) <= _SMALL else 1
        for _ in range(_ROUNDS // rounds):
            state = _take_rounds(task, factor, self._work, notes, rounds, len(x) > _SMALL)
            if state == _NEEDS_FACTOR:
                _fill_diagonal(task, diagonal := np.empty(len(x)))
                factor.renew(self._gram, np.flatnonzero(diagonal), diagonal)
                state = _take_rounds(task, factor, self._work, notes, rounds, False)
            if state == _SOLVED:
                break
            self._heartbeat()
        return float(notes[_FIRST_MOVE])
