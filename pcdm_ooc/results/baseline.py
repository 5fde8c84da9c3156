"""The baseline hazard of a Cox model, which turns a score into probabilities of surviving."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.machine.jit import kernel
from pcdm_ooc.objectives.losses.cox import Cox
from pcdm_ooc.options.declared import Options
from pcdm_ooc.storage.rows import Observations

_MOST_TIMES = 1000


@kernel
def _accumulate(strata: np.ndarray, logs: np.ndarray) -> None:
    for k in range(1, len(logs)):
        if strata[k] == strata[k - 1]:
            gap = abs(logs[k] - logs[k - 1])
            logs[k] = max(logs[k], logs[k - 1]) + math.log1p(math.exp(-gap))


def parse_times(given: Any) -> np.ndarray:
    """Return the times of a number, a list, or text with commas between them."""
    try:
        times = np.array(given.split(",") if isinstance(given, str) else given, float, ndmin=1)
    except (ValueError, TypeError):
        times = np.empty(0)
    if times.ndim > 1 or not (0 < len(times) <= _MOST_TIMES and np.isfinite(times).all()):
        raise InputError(
            f"--times takes up to {_MOST_TIMES:,} numbers, as in 1,5,10, not {given!r:.40}"
        )
    return times


class Baseline(NamedTuple):
    """The hazard that a row with a score of 0 has met, by each time of events in each stratum."""

    strata: np.ndarray
    times: np.ndarray
    log_hazards: np.ndarray
    known_strata: np.ndarray
    """Those of the training rows, even if they had no event."""

    @classmethod
    def of(cls, seen: Observations, scores: np.ndarray, options: Options) -> Self:
        """Estimate it from the training rows, under the model's own rule for ties."""
        loss = Cox.of(seen, options)
        _accumulate(loss.stages.strata, logs := loss.expansion(scores.reshape(1, -1)).log_steps())
        known = np.zeros(1) if seen.strata is None else np.unique(seen.strata[seen.weights > 0])
        return cls(*loss.stages, logs, known)

    def at(self, times: np.ndarray) -> "Curves":
        """Return its values at those times."""
        starts = self.strata.searchsorted(self.known_strata)
        stops = np.append(starts[1:], len(self.strata))
        table = np.empty((len(starts), len(times)))
        for place, time in enumerate(times):
            passed = np.append(0, np.cumsum(self.times <= time))
            counts = passed[stops] - passed[starts]
            table[:, place] = np.where(counts, self.log_hazards[starts + counts - 1], -np.inf)
        return Curves(times, self.known_strata, table)


class Curves(NamedTuple):
    """A baseline at some times."""

    times: np.ndarray
    strata: np.ndarray
    log_hazards: np.ndarray
    """A line for each stratum."""

    def survival(self, scores: np.ndarray, strata: np.ndarray | None, first: int = 0) -> np.ndarray:
        """Return each row's probability of outliving each time. `first` rows came before these."""
        places: Any = 0
        if strata is not None:
            places = self.strata.searchsorted(strata).clip(max=len(self.strata) - 1)
            if len(unknown := np.flatnonzero(self.strata[places] != strata)):
                raise InputError(
                    f"the stratum of row {first + unknown[0] + 1:,} is missing, or is not among "
                    "those of the training data, so it has no baseline hazard"
                )
        with np.errstate(over="ignore"):
            return np.asarray(np.exp(-np.exp(scores.reshape(-1, 1) + self.log_hazards[places])))
