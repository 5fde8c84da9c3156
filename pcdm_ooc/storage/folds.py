"""Draw each row's fold, a piece of the rows at a time, with each class spread evenly."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.machine.threads import spans
from pcdm_ooc.storage.labels import class_places
from pcdm_ooc.storage.rows import Rows

_ROWS_A_PIECE = 1 << 18


class Draw(NamedTuple):
    """A draw of so many folds."""

    count: int  # type: ignore[assignment]
    seed: int
    classes: list[float] | None
    """Without them, any events are spread evenly instead."""

    def pieces(self, rows: Rows) -> Iterator[np.ndarray]:
        """Yield the folds of all the rows, in order, with -1 for a row that has no weight.

        Each piece is shuffled, and each class's rows are then dealt to the folds in turn.
        """
        random, dealt, turns = np.random.default_rng(self.seed), 0, dict[int, int]()
        for span in spans(rows.count, _ROWS_A_PIECE):
            seen = rows.read(span)
            random.shuffle(order := np.flatnonzero(seen.weights))
            strata = np.zeros(len(seen.weights), np.int16) if seen.events is None else seen.events
            if self.classes:
                strata = class_places(seen.targets, self.classes).astype(np.int16)
            order = order[np.argsort(strata := strata[order], kind="stable")]
            numbers, counts = np.full(len(seen.weights), -1, np.int16), np.bincount(strata)
            for stratum, chosen in enumerate(np.split(order, np.cumsum(counts)[:-1])):
                if len(chosen):
                    turn = turns.get(stratum, dealt)
                    for place in range(min(self.count, len(chosen))):
                        numbers[chosen[place :: self.count]] = (turn + place) % self.count
                    turns[stratum], dealt = turn + len(chosen), dealt + len(chosen)
            yield numbers
        if dealt < self.count:
            raise InputError(f"--folds {self.count} needs as many rows, but there are {dealt:,}")
