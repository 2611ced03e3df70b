"""The noise of an autoregression in one season."""

from dataclasses import dataclass

import numpy as np

from msplan.arrays import Floats


@dataclass(frozen=True, eq=False)
class GaussianNoise:
    """A `draw(rng, count)` that a run can hold: normal with mean 0, or lognormal with mean 1.

    `covariance` is that of the noise, or of its logarithm.
    """

    covariance: Floats
    is_lognormal: bool

    def __call__(self, rng: np.random.Generator, count: int) -> Floats:
        return self.of_normal(rng.standard_normal((count, len(self.covariance))))

    def of_normal(self, normal: Floats) -> Floats:
        """From rows of independent standard normals."""
        noise = normal @ square_root(self.covariance)
        return np.exp(noise - self.covariance.diagonal() / 2) if self.is_lognormal else noise


def square_root(covariance: Floats) -> Floats:
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(variances.clip(0))) @ axes.T
