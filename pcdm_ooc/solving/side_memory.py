"""The memory that a run needs beside its fits: to measure held-out rows, and to fill gaps again."""

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.formats.recipe import Recipe
from pcdm_ooc.results.quality import (
    BYTES_TO_RANK,
    bytes_to_measure,
    measures_to_take,
    validation_measures,
)
from pcdm_ooc.results.scoring import LEAST_ROOM, reading_bytes
from pcdm_ooc.storage import gaps
from pcdm_ooc.storage.manifest import DATA
from pcdm_ooc.storage.problem import Problem
from pcdm_ooc.storage.rows import Rows

_BYTES_AGAINST_REST = 14  # what a test row keeps of the classes so far, at each lambda
_BYTES_A_TEST_ROW, _BYTES_A_TEST_SCORE = 40, 24  # its number and facts; a score, target and offset


def validation_bytes(start: Checkpoint, validation: Problem) -> int:
    """Return the least memory in which a validation problem can be scored and measured."""
    return LEAST_ROOM + max(reading_bytes(validation), _to_measure(start, Rows.of(validation)))


def _to_measure(start: Checkpoint, facts: Rows, count: int | None = None) -> int:
    loss, names = start.options.loss_class, validation_measures(start.options).values()
    return max(bytes_to_measure(name, loss, count or facts.count, facts) for name in names)


def _fold_bytes(start: Checkpoint, facts: Rows) -> int:
    options, ids, rows = start.options, start.weights.fold_ids, facts.count
    parts = 1 if facts.groups or facts.times else options.folds or 1  # one group may be most rows
    tested = -(-rows // parts) if ids is None else int(np.bincount(ids).max())
    a_row = _BYTES_A_TEST_ROW + _BYTES_A_TEST_SCORE * start.outputs
    if len(start.labels_to_fit(start.classes)) > 1:
        a_row += _BYTES_AGAINST_REST * options.lam_count
    a_row += BYTES_TO_RANK * ("auc" in measures_to_take(options, start.classes))
    # Cox's deviance is taken over all the rows.
    return a_row * tested + _to_measure(
        start, facts, None if options.loss_class.is_survival else tested
    )


def side_bytes(start: Checkpoint, problem: Problem, validation: Problem | None) -> int:
    """Return what the run must set aside for all of that."""
    total = validation_bytes(start, validation) if validation else 0
    total += _fold_bytes(start, Rows.of(problem)) if start.options.has_folds else 0
    if not (Rows.of(problem).has_gaps and start.recipe):
        return total
    if start.options.has_folds or start.recipe.encoding != Recipe.of(problem).encoding:
        data = problem.arrays[DATA]
        copy = 8 * data.count - data.nbytes + problem.nbytes * (problem.path is None)
        total += gaps.BYTES_A_ROW * problem.rows + copy
    return total
