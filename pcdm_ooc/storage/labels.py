"""A problem's targets, read as two classes."""

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.machine.team import Pulse, no_pulse, spans
from pcdm_ooc.storage.manifest import TARGETS
from pcdm_ooc.storage.problem import Problem

_ROWS_A_PIECE = 1 << 20


def read_signs(problem: Problem, pulse: Pulse = no_pulse) -> tuple[np.ndarray, list[float]]:
    """-1 for the smaller label and 1 for the larger; and the two labels."""
    targets, pieces = problem.arrays[TARGETS], spans(problem.rows, _ROWS_A_PIECE)
    targets.read_and_check(pulse)
    labels, signs = [float(targets.read(slice(0, 1))[0])], np.empty(problem.rows, np.int8)
    for span in pieces:
        values = targets.read(span)
        is_first = values == labels[0]
        if len(labels) == 1 and not is_first.all():
            labels.append(float(values[is_first.argmin()]))
        if not (is_known := is_first | (values == labels[-1])).all():
            shown = ", ".join(f"{label:g}" for label in (*labels, values[is_known.argmin()]))
            raise InputError(
                f"this loss needs exactly two classes, but the targets hold more: {shown}, ... "
                "For numbers, use --loss square"
            )
        signs[span] = 2 * is_first.view(np.int8) - 1
        pulse()
    if len(labels) == 1:
        raise InputError(f"this loss needs two classes, but every target is {labels[0]:g}")
    if labels[0] < labels[1]:
        np.negative(signs, out=signs)
    return signs, sorted(labels)
