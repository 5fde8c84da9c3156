"""Give each row its fold, some rows at a time: by chance, by its group, or by its time."""

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.machine.threads import spans
from pcdm_ooc.storage.array_file import StoredArray
from pcdm_ooc.storage.labels import class_places
from pcdm_ooc.storage.quantiles import EvenSample
from pcdm_ooc.storage.rows import Observations, Rows

_ROWS_A_PIECE = 1 << 18
_USUAL_FOLDS, _MOST_OWN_FOLDS = 5, 10
_MOST_DEALT_GROUPS = 1 << 12  # more are spread evenly enough by chance
_SHARE_OF_EPISODES = 0.9
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def _keys_with_weight(keys: StoredArray, rows: Rows) -> Iterator[np.ndarray]:
    for span in spans(rows.count, _ROWS_A_PIECE):
        yield keys.read(span)[rows.read(span).weights > 0]


def _few_groups(keys: StoredArray, rows: Rows) -> Counter[float] | None:
    """Return the size of each group, unless there are too many to list."""
    sizes = Counter[float]()
    for piece in _keys_with_weight(keys, rows):
        groups, counts = np.unique(piece, return_counts=True)
        sizes.update(dict(zip(groups.tolist(), counts.tolist(), strict=True)))
        if len(sizes) > _MOST_DEALT_GROUPS:
            return None
    return sizes


def _starts_of_periods(times: StoredArray, rows: Rows, count: int) -> np.ndarray:
    sample = EvenSample()
    for piece in _keys_with_weight(times, rows):
        sample.add(piece)
    return sample.cuts(count)


def usual_fold_count(rows: Rows) -> int:
    """Return 5, or fewer if the rows allow no more. Up to 10 groups are each a fold."""
    if rows.times:
        return max(len(_starts_of_periods(rows.times, rows, _USUAL_FOLDS + 1)) - 1, 2)
    if (sizes := rows.groups and _few_groups(rows.groups, rows)) and len(sizes) <= _MOST_OWN_FOLDS:
        return max(len(sizes), 2)
    return max(min(_USUAL_FOLDS, rows.count), 2)


def are_episodes(seen: Observations) -> bool:
    """Return True if nearly every row that enters late has a censored row that ends just then."""
    if seen.entries is None or seen.events is None:
        return False
    starts, counts = np.unique(seen.entries[seen.entries > seen.entries.min()], return_counts=True)
    stops = np.sort(seen.targets[~seen.events, 0])
    before = stops.searchsorted(starts, "right") - stops.searchsorted(starts)
    return bool(np.minimum(counts, before).sum() > _SHARE_OF_EPISODES * counts.sum())


def first_left_out(folds: np.ndarray, is_forward: bool) -> np.ndarray:
    """Return the first fold that does not train on each row. Its own fold is the last.

    Folds that go forward in time train on no later row.
    """
    return np.minimum(folds, 0) if is_forward else folds


def is_trained_on(folds: np.ndarray, firsts: np.ndarray, fold: Any) -> np.ndarray:
    """Return whether a fold trains on the rows that have these folds and `first_left_out`."""
    return np.asarray((fold < firsts) | (fold > folds))


class Draw(NamedTuple):
    """A draw of so many folds."""

    count: int  # type: ignore[assignment]
    seed: int
    classes: list[float] | None
    """Without them, any events are spread evenly instead."""

    def pieces(self, rows: Rows) -> Iterator[np.ndarray]:
        """Yield the folds of all the rows, in order, with -1 for a row that no fold tests on."""
        if not (keys := rows.times or rows.groups):
            yield from self._drawn(rows)
            return
        fold_of = (self._by_time if rows.times else self._by_group)(keys, rows)
        for span in spans(rows.count, _ROWS_A_PIECE):
            has_weight = rows.read(span).weights > 0
            yield np.where(has_weight, fold_of(keys.read(span)), -1).astype(np.int16)

    def _by_time(self, times: StoredArray, rows: Rows) -> Callable[[np.ndarray], np.ndarray]:
        """The rows are cut into periods. The first is only trained on, and each other is a fold."""
        if len(starts := _starts_of_periods(times, rows, self.count + 1)) <= self.count:
            raise InputError(
                f"{self.count} folds by time need {self.count + 1} different times, but the rows "
                f"have {len(starts)}"
            )
        return lambda piece: starts[1:].searchsorted(piece, "right") - 1

    def _by_group(self, keys: StoredArray, rows: Rows) -> Callable[[np.ndarray], np.ndarray]:
        """Few groups go, from the largest down, to the fold that has the fewest rows so far."""
        if (sizes := _few_groups(keys, rows)) is None:
            return lambda piece: (self._shuffled(piece) % np.uint64(self.count)).astype(np.int16)
        if len(sizes) < self.count:
            raise InputError(
                f"{self.count} folds need as many groups, but there are {len(sizes):,}"
            )
        groups, counts = np.array(sorted(sizes.items())).T
        folds, totals = np.empty(len(groups), np.int16), np.zeros(self.count)
        for place in np.lexsort([self._shuffled(groups), -counts]):
            folds[place] = totals.argmin()
            totals[folds[place]] += counts[place]
        return lambda piece: folds.take(groups.searchsorted(piece), mode="clip")

    def _shuffled(self, groups: np.ndarray) -> np.ndarray:
        """Return a number for each group that looks random, and changes with the seed."""
        mixed = (groups.astype(np.uint64) ^ np.uint64(self.seed)) * _MIXER
        return (mixed ^ (mixed >> np.uint64(32))) * _MIXER >> np.uint64(32)

    def _drawn(self, rows: Rows) -> Iterator[np.ndarray]:
        """Each piece is shuffled, and each class's rows are then dealt to the folds in turn."""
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
