"""Confidence intervals for a mean."""

import numpy as np

from msplan.arrays import Floats


def mean_interval(samples: Floats) -> tuple[float, float]:
    """Student's 95% interval. One sample says nothing, so its interval is endless."""
    from scipy.special import stdtrit

    mean, count = float(samples.mean()), len(samples)
    if count < 2:
        return -np.inf, np.inf
    half = float(stdtrit(count - 1, 0.975) * samples.std(ddof=1)) / count**0.5
    return mean - half, mean + half
