"""Confidence intervals for a mean."""

import numpy as np

from msplan.arrays import Floats


def mean_interval(samples: Floats, weights: Floats | None = None) -> tuple[float, float]:
    """Student's 95% interval. One sample says nothing, so its interval is endless.

    `weights` sum to 1. Equal ones change nothing.
    """
    from scipy.special import stdtrit

    mean = float(np.average(samples, weights=weights))
    count = len(samples) if weights is None else np.count_nonzero(weights)
    if count < 2:
        return -np.inf, np.inf
    if weights is None:
        error = samples.std(ddof=1) / count**0.5
    else:
        error = np.linalg.norm(weights * (samples - mean)) * (count / (count - 1)) ** 0.5
    half = float(stdtrit(count - 1, 0.975) * error)
    return mean - half, mean + half
