"""Samplings as users write them: `nice`, `binomial:0.5`, `0.9*nice+0.1*serial`."""

import math
import re
from collections.abc import Callable

from pcdm_ooc.errors import InputError
from pcdm_ooc.quantities import parse_choice, parse_count
from pcdm_ooc.theory.samplings import (
    Binomial,
    Distinct,
    Law,
    Mixture,
    Nonoverlapping,
    Sized,
    Window,
)

MOST_TAU = 1 << 30
_TOLERANCE = 1e-3  # on a sum of chances, so that 0.3333 will do for a third
_PLUS = re.compile(r"(?<![\d.][eE])\+")
_WITH_TAU: dict[str, Callable[[int, int], Law]] = {
    "nice": Binomial,
    "independent": Distinct,
    "tau-uniform": Window,
    "nonoverlapping": Nonoverlapping,
}
SAMPLINGS = ("serial", *_WITH_TAU, "binomial", "doubly-uniform", "full")


def parse_sampling(text: object, blocks: int, tau: int) -> Law:
    if not isinstance(text, str):
        raise InputError(f"--sampling takes one of {', '.join(SAMPLINGS)}, not {text!r}")
    terms = [term.rpartition("*") for term in _PLUS.split(text)]
    laws = [_law(name.strip(), blocks, tau) for _, _, name in terms]
    chances = _chances([chance or "1" for chance, _, _ in terms], "a mixture's weights")
    parts = tuple((chance, law) for chance, law in zip(chances, laws, strict=True) if chance)
    return parts[0][1] if len(parts) == 1 else Mixture(blocks, parts)


def _law(text: str, blocks: int, tau: int) -> Law:
    name, _, argument = text.partition(":")
    parse_choice("sampling", name, SAMPLINGS)
    if name in ("serial", "full"):
        if argument:
            raise InputError(f"--sampling {name} takes nothing after its name")
        return Binomial(blocks, 1) if name == "serial" else Window(blocks, blocks)
    if name == "doubly-uniform":
        chances = _chances(argument.split(","), "the chances of 1, 2, ... blocks")
        _require_within(len(chances), blocks)
        return Sized(blocks, chances)
    if name == "binomial":
        keep = _chance(argument or "0.5")
        if keep == 0:
            raise InputError("--sampling binomial needs a chance above 0")
        return Binomial(blocks, _require_within(tau, blocks), keep)
    tau = parse_count("tau", argument or tau, most=MOST_TAU)
    return _WITH_TAU[name](blocks, tau if name == "independent" else _require_within(tau, blocks))


def _require_within(tau: int, blocks: int) -> int:
    if tau > blocks:
        raise InputError(f"--tau {tau:,} is more than the {blocks:,} blocks that there are to draw")
    return tau


def _chance(text: str) -> float:
    try:
        chance = float(text)
    except ValueError:
        chance = math.nan
    if not 0 <= chance <= 1:
        raise InputError(
            f"--sampling needs a chance from 0 to 1, not {text!r}: as in binomial:0.5, "
            "doubly-uniform:0.2,0.8 or 0.9*nice+0.1*serial"
        )
    return chance


def _chances(texts: list[str], meaning: str) -> tuple[float, ...]:
    chances = [_chance(text) for text in texts]
    if abs((total := sum(chances)) - 1) > _TOLERANCE:
        raise InputError(f"--sampling: {meaning} must add up to 1, not {total:g}")
    return tuple(chance / total for chance in chances)
