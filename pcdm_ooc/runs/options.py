"""What a user asks of a solve, checked."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.machine.resources import MAX_THREADS
from pcdm_ooc.methods.base import Method, Rules
from pcdm_ooc.methods.choice import METHODS
from pcdm_ooc.objectives.losses import HINGE, LOSSES
from pcdm_ooc.objectives.penalties import GROUP, PENALTIES, SHARES_OF_LAM
from pcdm_ooc.objectives.separable import Separable
from pcdm_ooc.quantities import (
    flag,
    parse_bound,
    parse_choice,
    parse_count,
    parse_duration,
    parse_real,
    parse_size,
    parse_switch,
)
from pcdm_ooc.theory.block_norms import BLOCK_NORMS
from pcdm_ooc.theory.draws import DRAWS
from pcdm_ooc.theory.notation import MOST_TAU, parse_sampling
from pcdm_ooc.theory.samplings import STEP_RULES

DEFAULT_L1_RATIO = 0.5
_RULES = tuple(field.name for field in dataclasses.fields(Rules))
_OBJECTIVE = (
    "loss",
    "penalty",
    "l1_ratio",
    "lower",
    "upper",
    "intercept",
    "standardize",
    "n_lams",
    "min_ratio",
    "lams",
    "folds",
)
DEFAULT_N_LAMS, DEFAULT_MIN_RATIO = 20, 1e-3
_MOST_LAMS, _MOST_FOLDS = 10_000, 10_000


def _parse_sampling(_: str, text: Any) -> Any:
    if not (isinstance(text, str) and text in DRAWS):
        parse_sampling(text, MOST_TAU, 1)
    return text


def _parse_flag(name: str, value: Any) -> bool | None:
    return parse_switch(name, value) or None


def _describe(_: str, given: Any) -> str:
    is_plain = isinstance(given, str | os.PathLike | int | np.integer)
    return str(given) if is_plain else "an array"


def _parse_lams(name: str, given: Any) -> list[float]:
    values = given.split(",") if isinstance(given, str) else np.ravel(given).tolist()
    if not 0 < len(values) <= _MOST_LAMS:
        raise InputError(f"--lams takes from 1 to {_MOST_LAMS:,} numbers, not {len(values):,}")
    return sorted({parse_real(name, value) for value in values}, reverse=True)


_PARSERS: dict[str, Callable[[str, Any], Any]] = {
    "loss": functools.partial(parse_choice, choices=LOSSES),
    "penalty": functools.partial(parse_choice, choices=PENALTIES),
    "lam": functools.partial(parse_real, zero_allowed=True),
    "lam_ratio": parse_real,
    "l1_ratio": functools.partial(parse_real, zero_allowed=True),
    "groups": _describe,
    "lower": functools.partial(parse_bound, absent=-math.inf),
    "upper": functools.partial(parse_bound, absent=math.inf),
    "intercept": _parse_flag,
    "standardize": _parse_flag,
    "sample_weights": _describe,
    "penalty_weights": _describe,
    "init": _describe,
    "n_lams": functools.partial(parse_count, most=_MOST_LAMS),
    "min_ratio": parse_real,
    "lams": _parse_lams,
    "folds": functools.partial(parse_count, least=2, most=_MOST_FOLDS),
    "method": functools.partial(parse_choice, choices=["auto", *METHODS]),
    "sampling": _parse_sampling,
    "tau": functools.partial(parse_count, most=MOST_TAU),
    "pcdm2": _parse_flag,
    "step_rule": functools.partial(parse_choice, choices=STEP_RULES),
    "block_norm": functools.partial(parse_choice, choices=BLOCK_NORMS),
    "threads": functools.partial(parse_count, most=MAX_THREADS),
    "tol": functools.partial(parse_real, zero_allowed=True),
    "target": functools.partial(parse_real, zero_allowed=True),
    "max_epochs": functools.partial(parse_real, zero_allowed=True),
    "max_time": parse_duration,
    "checkpoint_every": parse_duration,
    "memory": parse_size,
    "seed": functools.partial(parse_count, least=0, most=2**64 - 1),
}


def with_grid(given: Mapping[str, object]) -> dict[str, object]:
    """The options of a path."""
    stated = {name: value for name, value in given.items() if value is not None}
    usual = {"n_lams": DEFAULT_N_LAMS, "min_ratio": DEFAULT_MIN_RATIO}
    return stated if "lams" in stated else usual | stated


@dataclasses.dataclass(frozen=True)
class Options:
    """None leaves the choice to the problem or the machine, afresh at each start."""

    loss: str = "square"
    penalty: str = "l1"
    lam: float | None = None
    lam_ratio: float | None = None
    l1_ratio: float | None = None
    groups: str | None = None
    """Only a description: the checkpoint holds the groups."""
    lower: float | None = None
    upper: float | None = None
    intercept: bool | None = None
    standardize: bool | None = None
    sample_weights: str | None = None
    """A description too, as are the next two."""
    penalty_weights: str | None = None
    init: str | None = None
    n_lams: int | None = None
    min_ratio: float | None = None
    lams: list[float] | None = None
    folds: int | None = None
    method: str = "auto"
    sampling: str | None = None
    tau: int | None = None
    pcdm2: bool | None = None
    step_rule: str | None = None
    block_norm: str | None = None
    threads: int | None = None
    tol: float | None = None
    target: float | None = None
    max_epochs: float | None = None
    max_time: float | None = None
    checkpoint_every: float | None = None
    memory: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        for fault in (
            self._penalty_fault,
            self._bounds_fault,
            self._lam_fault,
            self._path_fault,
            self._method_fault,
        ):
            if message := fault():
                raise InputError(message)

    def changed(self, given: Mapping[str, object]) -> Self:
        """With these values, as typed or passed. A new stopping rule or method replaces the old."""
        changes = {n: _PARSERS[n](n, value) for n, value in given.items() if value is not None}
        if changes.get("loss") == HINGE:
            changes = {"penalty": "l2"} | changes
        if changes.keys() & {"tol", "target"}:
            changes = {"tol": None, "target": None} | changes
        if changes.get("method", self.method_asked) != self.method_asked:
            changes = dict.fromkeys(set(_RULES) - {"block_norm"}) | changes
        return dataclasses.replace(self, **changes)

    @property
    def method_asked(self) -> str:
        """Some flags are for one method only, and so choose it."""
        if self.method != "auto":
            return self.method
        if self.tau or self.pcdm2 or self.step_rule or self.sampling not in (None, *DRAWS):
            return "sync"
        return "async" if self.sampling else "auto"

    def rules_for(self, method: type[Method], blocks: int) -> Rules:
        defaults = method.default_rules
        given = {name: getattr(self, name) for name in _RULES if getattr(self, name) is not None}
        if defaults.tau:
            given = {"tau": min(defaults.tau, blocks)} | given
        if self.penalty != GROUP:
            given["block_norm"] = None
        return dataclasses.replace(defaults, **given)

    def separable(self, lam: float) -> Separable:
        l1, l2 = SHARES_OF_LAM[self.penalty](
            DEFAULT_L1_RATIO if self.l1_ratio is None else self.l1_ratio
        )
        return Separable(l1 * lam, l2 * lam, *self.bounds)

    @property
    def bounds(self) -> tuple[float, float]:
        lower = -math.inf if self.lower is None else self.lower
        return lower, math.inf if self.upper is None else self.upper

    @property
    def has_lam(self) -> bool:
        return self.penalty == GROUP or any(self.separable(1.0)[:2])

    @property
    def is_sparse(self) -> bool:
        return self.lam != 0 and (self.penalty == GROUP or self.separable(1.0).l1 > 0)

    @property
    def is_path(self) -> bool:
        return bool(self.n_lams or self.lams)

    @property
    def is_plain(self) -> bool:
        """Whether the objective is one loss and one penalty, with nothing added or weighted."""
        extras = self.intercept, self.standardize, self.sample_weights, self.penalty_weights
        return not (any(extras) or self.is_path)

    @property
    def is_lasso(self) -> bool:
        return (
            self.loss == "square"
            and self.is_plain
            and self.penalty != GROUP
            and self.separable(1.0) == Separable(1.0)
        )

    def objective_flags(self) -> str:
        """Equal for equal objectives, apart from lambda, the groups and the weights."""
        values = {name: getattr(self, name) for name in _OBJECTIVE}
        if values["l1_ratio"] == DEFAULT_L1_RATIO:
            values["l1_ratio"] = None
        words = (f"{flag(n)} {value}" for n, value in values.items() if value is not None)
        return " ".join(word.removesuffix(" True") for word in words)

    def _penalty_fault(self) -> str | None:
        if self.loss == HINGE and self.penalty != "l2":
            return (
                "--loss hinge is not smooth, so it is solved through its dual, which needs "
                f"--penalty l2. With --penalty {self.penalty}, use --loss squared-hinge"
            )
        if self.l1_ratio is not None and self.penalty != "elastic-net":
            return f"--l1-ratio is for --penalty elastic-net, not {self.penalty}"
        if self.l1_ratio is not None and self.l1_ratio > 1:
            return f"--l1-ratio must be from 0 to 1, not {self.l1_ratio:g}"
        if self.penalty == GROUP and self.groups is None:
            return "--penalty group needs --groups: a file with a label for each column, or a size"
        if self.penalty != GROUP and (self.groups is not None or self.block_norm):
            name = "groups" if self.groups is not None else "block_norm"
            return f"{flag(name)} is for --penalty group, not {self.penalty}"
        return None

    def _bounds_fault(self) -> str | None:
        if self.lower is None and self.upper is None:
            return "--penalty box needs --lower, --upper or both" if self.penalty == "box" else None
        if self.loss == HINGE:
            return "--lower and --upper are not for --loss hinge, whose dual has no place for them"
        if self.penalty in (GROUP, "none"):
            return f"--lower and --upper are not for --penalty {self.penalty}: use --penalty box"
        l1, _, lower, upper, _ = self.separable(1.0)
        if lower > upper:
            return f"--lower {lower:g} is above --upper {upper:g}"
        if l1 > 0 and not lower <= 0 <= upper:
            return f"--penalty {self.penalty} pulls x to 0, so --lower and --upper must allow 0"
        return None

    def _lam_fault(self) -> str | None:
        if self.lam is not None and self.lam_ratio is not None:
            return "give --lam or --lam-ratio, not both"
        if not self.has_lam and (self.lam or self.lam_ratio):
            return f"--penalty {self.penalty} has no lambda: leave out --lam and --lam-ratio"
        if not self.has_lam and self.penalty_weights:
            return f"--penalty {self.penalty} has no lambda for --penalty-weights to multiply"
        if self.lam_ratio and not self.is_sparse:
            return "--lam-ratio is for penalties that can make x zero, which L2 cannot: give --lam"
        if self.lam == 0 and (self.loss == HINGE or self.penalty == GROUP):
            return "--lam must be above 0 for --loss hinge and for --penalty group"
        return None

    def _path_fault(self) -> str | None:
        if not self.is_path:
            return None
        if not self.has_lam:
            return f"--penalty {self.penalty} has no lambda, and so no path: use `pcdm solve`"
        if self.lams and (self.n_lams or self.min_ratio):
            return "give --lams, or --n-lams and --min-ratio, not both"
        if not (self.lams or self.is_sparse):
            return "L2 never makes x zero, so its path has no largest lambda: give --lams 10,1,0.1"
        if self.min_ratio and self.min_ratio >= 1:
            return f"--min-ratio must be below 1, not {self.min_ratio:g}"
        return None

    def _method_fault(self) -> str | None:
        method = self.method_asked
        if method == "auto":
            return None
        if method == "working-set" and not self.is_sparse:
            return (
                "--method working-set is for penalties that make x sparse: l1, elastic-net and "
                "group, with a lambda above 0. Use --method auto"
            )
        for name in _RULES:
            if getattr(self, name) and getattr(METHODS[method].default_rules, name) is None:
                users = [
                    n for n, m in METHODS.items() if getattr(m.default_rules, name) is not None
                ]
                hint = ", where --threads is tau" if (name, method) == ("tau", "async") else ""
                return f"{flag(name)} is for --method {' or '.join(users)}, not {method}{hint}"
        if method == "async" and self.sampling not in (None, *DRAWS):
            return f"--method async takes --sampling {' or '.join(DRAWS)}. For others, use sync"
        if method == "sync" and self.sampling == "shuffled":
            return "--sampling shuffled is for --method async, not sync"
        if self.step_rule == "rows" and self.penalty == GROUP:
            return "--step-rule rows is for single coordinates, not for --penalty group"
        return None
