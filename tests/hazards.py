"""Cox's model written out term by term, and survival data with all that it can have."""

import numpy as np
import pandas as pd
from scipy.special import logsumexp


def terms_of(times, events, weights, strata, entries, ties):
    """Yield each term's stratum, time and weight, its rows' factors, and the share left out."""
    strata = np.zeros(len(times)) if strata is None else strata
    entries = np.full(len(times), -np.inf) if entries is None else entries
    is_event = (events > 0) & (weights > 0)
    for stratum, time in sorted({*zip(strata[is_event], times[is_event], strict=True)}):
        at_risk = (strata == stratum) & (entries < time) & (time <= times)
        tied = at_risk & is_event & (times == time)
        count = tied.sum() if ties == "efron" else 1
        for share in np.arange(count) / count:
            factors = weights * at_risk * (1 - share * tied)
            yield (
                stratum,
                time,
                weights[tied].sum() / count,
                factors,
                (1 - share) * weights[tied].sum(),
            )


def partial_loss(scores, times, events, weights, strata, entries, ties):
    """Minus the log partial likelihood, less the least that it could be."""
    total = -(weights * events) @ scores
    for *_, weight, factors, least in terms_of(times, events, weights, strata, entries, ties):
        total += weight * (logsumexp(scores[factors > 0], b=factors[factors > 0]) - np.log(least))
    return total


def patients(count=150, seed=0):
    random = np.random.default_rng(seed)
    X, centres = random.normal(size=(count, 3)), random.integers(0, 3, count)
    entries = random.integers(0, 12, count) * (random.random(count) < 0.6)
    lives = np.ceil(4 * (1 + centres) * random.exponential(np.exp(-X @ [0.8, -0.5, 0])))
    return pd.DataFrame(X, columns=[*"abc"]).assign(
        centre=np.array(["Leeds", "St. Mary's & Co", "007"])[centres],
        start=entries,
        stop=entries + lives.clip(max=20),
        died=1 * ((random.random(count) < 0.8) & (lives <= 20)),
        w=random.integers(0, 4, count) / 2,
    )
