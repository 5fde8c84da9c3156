"""Read a problem's targets as classes."""

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.machine.threads import Heartbeat, no_heartbeat, spans
from pcdm_ooc.storage.manifest import TARGETS
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.rows import Rows
from pcdm_ooc.storage.target_checks import MOST_CLASSES

_ROWS_A_PIECE = 1 << 20
_REMEDY = "For numbers, use --loss square"


def class_places(targets: np.ndarray, classes: list[float]) -> np.ndarray:
    """Return the number of each row's class. That of a target which is no class may be any."""
    if len(classes) == 2:  # the usual case needs no search
        return (targets[:, 0] == classes[1]).astype(np.intp)
    return np.searchsorted(classes, targets[:, 0]).clip(max=len(classes) - 1)


def read_classes(rows: Rows, heartbeat: Heartbeat = no_heartbeat) -> list[float]:
    """Return the distinct labels of the rows that have any weight, in ascending order."""
    targets, weights, labels = rows.targets, rows.weights, np.empty(0)
    assert targets
    targets.read_and_check(heartbeat)
    for span in spans(rows.count, _ROWS_A_PIECE):
        values = (
            targets.read(span) if weights is None else targets.read(span)[weights.read(span) > 0]
        )
        if not len(values):
            continue
        ends = values.min(), values.max()  # two classes, the usual case, then need no sorting
        others = values[(values != ends[0]) & (values != ends[1])]
        labels = np.unique(np.concatenate([labels, ends, others]))
        if len(labels) > 2 and (labels % 1).any():
            shown = ", ".join(f"{label:g}" for label in labels[labels % 1 != 0][:3])
            raise InputError(
                "this loss needs two classes, or more that are words or whole numbers, but the "
                f"targets hold {shown}, ... {_REMEDY}"
            )
        if len(labels) > MOST_CLASSES:
            raise InputError(f"more classes than the limit of {MOST_CLASSES:,}. {_REMEDY}")
        heartbeat()
    if len(labels) == 1:
        which = "target" if weights is None else "target with a weight"
        raise InputError(f"this loss needs two classes, but every {which} is {labels[0]:g}")
    return labels.tolist()


def read_signs(
    problem: Problem, positive: float, weights: np.ndarray | None, heartbeat: Heartbeat
) -> np.ndarray:
    """Return 1 for each row labelled `positive` and -1 for the rest, times any weights."""
    targets, signs = problem.arrays[TARGETS], np.empty(problem.rows, np.int8)
    for span in spans(problem.rows, _ROWS_A_PIECE):
        signs[span] = 2 * (targets.read(span) == positive).view(np.int8) - 1
        heartbeat()
    return signs if weights is None else np.copysign(weights, signs)
