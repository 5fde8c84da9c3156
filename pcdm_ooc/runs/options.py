"""What a user asks of a solve, checked."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, Self

from pcdm_ooc.errors import InputError
from pcdm_ooc.machine.resources import MAX_THREADS
from pcdm_ooc.methods.choice import METHODS
from pcdm_ooc.objectives.losses import LOSSES
from pcdm_ooc.objectives.penalties import PENALTIES
from pcdm_ooc.quantities import parse_choice, parse_count, parse_duration, parse_real, parse_size
from pcdm_ooc.theory.samplings import SAMPLINGS

_PARSERS: dict[str, Callable[[str, Any], Any]] = {
    "loss": functools.partial(parse_choice, choices=LOSSES),
    "penalty": functools.partial(parse_choice, choices=PENALTIES),
    "lam": parse_real,
    "lam_ratio": parse_real,
    "method": functools.partial(parse_choice, choices=["auto", *METHODS]),
    "sampling": functools.partial(parse_choice, choices=SAMPLINGS),
    "threads": functools.partial(parse_count, most=MAX_THREADS),
    "tol": functools.partial(parse_real, zero_allowed=True),
    "target": functools.partial(parse_real, zero_allowed=True),
    "max_epochs": functools.partial(parse_real, zero_allowed=True),
    "max_time": parse_duration,
    "checkpoint_every": parse_duration,
    "memory": parse_size,
    "seed": functools.partial(parse_count, least=0, most=2**64 - 1),
}


@dataclasses.dataclass(frozen=True)
class Options:
    """None leaves the choice to the problem or the machine, afresh at each start."""

    loss: str = "square"
    penalty: str = "l1"
    lam: float | None = None
    lam_ratio: float | None = None
    method: str = "auto"
    sampling: str | None = None
    threads: int | None = None
    tol: float | None = None
    target: float | None = None
    max_epochs: float | None = None
    max_time: float | None = None
    checkpoint_every: float | None = None
    memory: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.lam is not None and self.lam_ratio is not None:
            raise InputError("give --lam or --lam-ratio, not both")
        if self.sampling is not None and self.method not in ("auto", "async"):
            raise InputError(f"--sampling is for --method async, not {self.method}")

    def changed(self, given: Mapping[str, object]) -> Self:
        """With these values, as typed or passed. A new stopping rule replaces the old one."""
        changes = {n: _PARSERS[n](n, value) for n, value in given.items() if value is not None}
        if changes.keys() & {"tol", "target"}:
            changes = {"tol": None, "target": None} | changes
        if changes.get("method", "async") != "async":
            changes = {"sampling": None} | changes
        return dataclasses.replace(self, **changes)
