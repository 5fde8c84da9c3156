"""Compare a classifier's probabilities with how often they come true."""

import math

import numpy as np

CALIBRATION = "calibration"
_BINS, _LARGEST_LOG_ODDS = 128, 8.0  # even in the log odds, so that a rare class is told apart too


def calibration_sums(chances: np.ndarray, came_true: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return three lines of bins: the rows' weight, and their weighted chances and outcomes."""
    with np.errstate(divide="ignore"):
        log_odds = np.log(chances / (1 - chances).clip(0))
    bins = ((log_odds / _LARGEST_LOG_ODDS + 1) * (_BINS / 2)).clip(0, _BINS - 1).astype(np.intp)
    terms = weights, weights * chances, weights * came_true
    return np.array([np.bincount(bins, term, _BINS) for term in terms])


def filled_bins(sums: np.ndarray) -> list[list[float]]:
    """Return the three sums of each bin that has a weight, in the few digits that a plot needs."""
    return [[float(f"{value:.6g}") for value in line] for line in sums.T.tolist() if line[0]]


def calibration_table(bins: list[list[float]], parts: int = 10) -> list[tuple[float, float, float]]:
    """Join bins, of any folds, into parts of about equal weight.

    Return each part's weight, its mean chance, and the share of it that came true.
    """
    table = np.array(sorted(bins, key=lambda line: line[1] / line[0])).reshape(-1, 3)
    middles = (np.cumsum(table[:, 0]) - table[:, 0] / 2) / math.fsum(table[:, 0])
    sums = (np.bincount((middles * parts).astype(int), line).tolist() for line in table.T)
    return [(w, chances / w, truths / w) for w, chances, truths in zip(*sums, strict=True) if w]
