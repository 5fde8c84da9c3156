"""What the losses share whose predicted mean is exp(score)."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Protocol

import numpy as np

from pcdm_ooc.errors import InputError
from pcdm_ooc.machine.threads import spans
from pcdm_ooc.objectives.losses.base import Loss
from pcdm_ooc.storage.rows import Rows

_LARGEST_OFFSET = 700.0  # exp overflows a little above it
_ROWS_A_SLAB = 1 << 17


def _slabs(rows: Rows) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield each slab's first row, its targets, and which of its rows have a weight."""
    for span in spans(rows.count, _ROWS_A_SLAB):
        seen = rows.read(span)
        yield span.start, seen.targets[:, 0], seen.weights > 0


def require_targets(
    rows: Rows, allows: Callable[[np.ndarray], np.ndarray], need: str, advice: str
) -> None:
    """Raise an `InputError` that names the first row with a weight whose target is not allowed."""
    for first, targets, has_weight in _slabs(rows.checked()):
        if len(wrong := np.flatnonzero(has_weight & ~allows(targets))):
            row, target = first + wrong[0] + 1, targets[wrong[0]]
            raise InputError(f"{need}, but the target of row {row:,} is {target:g}. {advice}")


class LogLink(Loss, Protocol):
    """Half a deviance under the log link, for targets that are not negative.

    b holds the targets' logarithms, so a good fit has small residuals however large the targets
    are. A row's weight is multiplied by a power of its target. Where the target is 0, b is 0 too,
    and the weight is multiplied by -1 instead.
    """

    has_lipschitz: ClassVar[bool] = False
    link: ClassVar[str] = "log"
    vanishes_at_infinity: ClassVar[bool] = True
    has_pearson_bound: ClassVar[bool] = True
    bytes_a_row: ClassVar[int] = 8
    measures: ClassVar[tuple[str, ...]] = ("deviance", "mse", "mae")
    target_noun: ClassVar[str] = "target"
    """What messages call a target."""

    @classmethod
    def weight_exponent(cls, options: Any) -> float:
        """Return the power of a row's target that its weight is multiplied by."""

    @classmethod
    def weights_for(
        cls, weights: np.ndarray | None, read_targets: Callable[[], np.ndarray], options: Any
    ) -> np.ndarray:
        targets = read_targets()[:, 0]
        factors = np.full(len(targets), -1.0)
        np.power(targets, cls.weight_exponent(options), out=factors, where=targets > 0)
        return factors if weights is None else np.multiply(factors, weights, out=factors)

    @classmethod
    def check_training_rows(cls, rows: Rows, options: Any) -> None:
        cls.check_targets(rows, options)
        has_positive = (targets[has_weight].any() for _, targets, has_weight in _slabs(rows))
        if options.intercept and not any(has_positive):
            which = cls.target_noun + " with a weight" * bool(rows.weights)
            raise InputError(f"every {which} is 0, so the best intercept is minus infinity")
        offsets = map(rows.read_offset, spans(rows.count * bool(rows.offset), _ROWS_A_SLAB))
        if (most := max(map(np.max, offsets), default=0.0)) > _LARGEST_OFFSET:  # type: ignore[arg-type]
            raise InputError(
                f"--offset holds {most:g}, whose exponential overflows: give logarithms"
            )

    @classmethod
    def apply_link(cls, targets: np.ndarray) -> None:
        targets += targets == 0
        np.log(np.abs(targets, out=targets), out=targets)  # a row of no weight may have any target

    @classmethod
    def predictions(cls, scores: np.ndarray) -> np.ndarray:
        return np.exp(scores)
