"""The targets of new rows, numbered as the training data's are."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pcdm_ooc.checkpointing.checkpoint import Checkpoint
from pcdm_ooc.errors import InputError
from pcdm_ooc.formats.incoming import Incoming
from pcdm_ooc.formats.layout import Layout
from pcdm_ooc.formats.reading import Request
from pcdm_ooc.machine.threads import spans
from pcdm_ooc.objectives.losses.joint import Observations
from pcdm_ooc.storage.labels import as_events
from pcdm_ooc.storage.manifest import TARGETS
from pcdm_ooc.storage.problem import Problem

_ROWS_A_PIECE = 1 << 17


class Truth(NamedTuple):
    pieces: Iterator[np.ndarray]
    """Of rows, with a column for each target."""
    has_words: bool
    target_count: int
    events: np.ndarray | None

    def require_like(self, saved: Checkpoint, layout: Layout) -> None:
        if self.has_words != bool(layout.labels):
            kinds = ("words", "numbers")[:: 1 if self.has_words else -1]
            raise InputError(f"the targets are {kinds[0]}, but the training data has {kinds[1]}")
        if self.target_count != (
            count := 1 if saved.options.loss_class.is_classifier else saved.outputs
        ):
            raise InputError(
                f"each row has {self.target_count} targets, but {count} in the training data"
            )
        if saved.options.loss_class.is_survival and self.events is None:
            raise InputError("the rows have times but no events: give --event")

    def whole(self, classes: list[float] | None) -> Observations:
        targets = np.concatenate(list(self.pieces))
        return Observations(targets, np.ones(len(targets)), self.events, classes)


def truth_of_problem(problem: Problem, layout: Layout) -> Truth | None:
    if problem.manifest and problem.manifest.lacks_targets:
        return None
    if problem.target_count > 1:
        return Truth(iter([problem.read_targets()]), False, problem.target_count, None)
    (stored := problem.arrays[TARGETS]).read_and_check()
    pieces = (stored.read(span)[:, None] for span in spans(problem.rows, _ROWS_A_PIECE))
    if words := problem.manifest.labels if problem.manifest else None:
        places = {word: place for place, word in enumerate(layout.labels or [])}
        numbers = np.array([places.get(word, -1.0) for word in words])
        pieces = (numbers[piece.astype(int)] for piece in pieces)
    return Truth(pieces, bool(words), 1, problem.read_events())


def truth_of_file(incoming: Incoming, request: Request, layout: Layout) -> Truth | None:
    """Once all its cells have been read."""
    if not incoming.has_targets:
        return None
    words, vectors = request.targets.settled(layout.labels)
    pieces, events = (vector[:, None] for vector in vectors), None
    if incoming.target_count > 1:
        more = np.concatenate(list(request.more_targets.numbers("a target")))
        first = np.concatenate(list(pieces))
        pieces = (own for own in [np.hstack([first, more.reshape(len(first), -1)])])
    if incoming.has_events:
        events = as_events(np.concatenate(list(request.events.numbers("an event")))) != 0
    return Truth(pieces, bool(words), incoming.target_count, events)
