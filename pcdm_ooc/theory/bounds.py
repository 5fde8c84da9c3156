"""How many iterations bring F(x) - F* down to `accuracy`, with chance 1 - `risk` at least.

`alpha` is the share of the blocks that an iteration updates, on average. `start` is F(x0) - F*.
"""

import math

from pcdm_ooc.errors import InputError


def _require_sound(alpha: float, risk: float, **positive: float) -> None:
    if not (0 < alpha <= 1 and 0 < risk < 1):
        raise InputError(f"alpha must be in (0, 1] and risk in (0, 1), not {alpha} and {risk}")
    for name, value in positive.items():
        if not 0 < value < math.inf:
            raise InputError(f"{name} must be a positive number, not {value}")


def iterations_convex(
    *, beta: float, alpha: float, radius: float, start: float, accuracy: float, risk: float
) -> int:
    """Bound the iterations that a convex objective needs: the lesser of the paper's two bounds.

    It holds for PCDM2, and for PCDM1 with a sampling under which F never rises.

    Parameters
    ----------
    beta : float
        The beta of the step sizes.
    alpha : float
        The share of the blocks that an iteration updates, on average.
    radius : float
        The largest ||x - x*|| in the norm of w, over all x with F(x) <= F(x0).
    start : float
        F(x0) - F*, where x0 is the first iterate.
    accuracy : float
        The F(x) - F* to reach.
    risk : float
        The probability of missing it that is allowed, between 0 and 1.

    Returns
    -------
    int
        Enough iterations to reach `accuracy`, with a probability of at least 1 - `risk`.

    Examples
    --------
    >>> from pcdm_ooc.theory import iterations_convex
    >>> iterations_convex(beta=1, alpha=0.5, radius=1, start=1, accuracy=0.1, risk=0.1)
    131
    """
    _require_sound(alpha, risk, beta=beta, radius=radius, start=start, accuracy=accuracy)
    if accuracy >= start:
        return 0
    rate = 2 * beta / alpha / accuracy
    bound = 2 + rate * max(radius**2, start / beta) * (1 - accuracy / start - math.log(risk))
    if rate * radius**2 > 1:
        bound = min(bound, rate * radius**2 * math.log(start / (accuracy * risk)))
    return math.ceil(bound)


def iterations_strongly_convex(
    *,
    beta: float,
    alpha: float,
    loss_modulus: float = 0.0,
    penalty_modulus: float = 0.0,
    start: float,
    accuracy: float,
    risk: float,
) -> int:
    """Bound the iterations that a strongly convex objective needs.

    Parameters
    ----------
    beta : float
        The beta of the step sizes.
    alpha : float
        The share of the blocks that an iteration updates, on average.
    loss_modulus, penalty_modulus : float, default=0.0
        The moduli of strong convexity, in the norm of w. At least one must be above 0.
    start : float
        F(x0) - F*, where x0 is the first iterate.
    accuracy : float
        The F(x) - F* to reach.
    risk : float
        The probability of missing it that is allowed, between 0 and 1.

    Returns
    -------
    int
        Enough iterations to reach `accuracy`, with a probability of at least 1 - `risk`.

    Examples
    --------
    >>> from pcdm_ooc.theory import iterations_strongly_convex
    >>> iterations_strongly_convex(
    ...     beta=1, alpha=0.5, loss_modulus=0.1, start=1, accuracy=0.1, risk=0.1
    ... )
    93
    """
    if loss_modulus < 0 or penalty_modulus < 0:
        raise InputError("a modulus of strong convexity cannot be negative")
    modulus = loss_modulus + penalty_modulus
    _require_sound(alpha, risk, beta=beta, modulus=modulus, start=start, accuracy=accuracy)
    logarithm = max(math.log(start / (accuracy * risk)), 0.0)
    return math.ceil((beta + penalty_modulus) / (alpha * modulus) * logarithm)
