"""How many outcomes each estimate of Algorithm 2 draws, and when drawing has done what it can."""

import math
from functools import cached_property

import numpy as np

from msplan.arrays import Floats
from msplan.methods.twostage.common.memory import Memory, Resumable
from msplan.methods.twostage.common.oracle import Oracle
from msplan.methods.twostage.common.samples import Recourse, Sample
from msplan.methods.twostage.robust_sqp.options import RobustSqpOptions

FIRST_SIZE = 16
ACCURACY = 0.5  # An estimate's standard error, as a share of what it is to detect.
PASSES = 3  # Over a sample in each iteration: one for the gradient, two for the values.
MOST_UNDERSAMPLED = 4


class AdaptiveSampling(Resumable):
    """The samples of Algorithm 2. `exceedances` counts the gradients that passed `threshold`, and
    `undersampled` the iterations in a row in which the largest sample was too small."""

    SAVED = ("size", "threshold", "exceedances", "undersampled")

    def __init__(
        self,
        oracle: Oracle,
        options: RobustSqpOptions,
        stops_itself: bool,
        rng: np.random.Generator,
    ) -> None:
        self._rng = rng
        self._oracle, self._options, self._stops_itself = oracle, options, stops_itself
        self.most = options.sample_size or len(oracle.every)
        self._is_fixed = options.sampling == "fixed"
        self.size = self.most if self._is_fixed else min(FIRST_SIZE, self.most)
        self.threshold, self.exceedances, self.undersampled = 0.0, 0, 0

    @property
    def is_exact(self) -> bool:
        oracle = self._oracle
        return self._options.sampling == "exact" or (
            len(oracle.every) < 2 and not oracle.is_sampled
        )

    @property
    def is_over(self) -> bool:
        """Whether to finish by Algorithm 1, on the `final` sample."""
        if self.is_exact:
            return True
        if self._is_fixed:
            return self._stops_itself and self.undersampled >= MOST_UNDERSAMPLED
        return PASSES * self.size >= self.most

    def end(self) -> None:
        self.size, self.undersampled = self.most, MOST_UNDERSAMPLED

    @cached_property
    def final(self) -> Sample:
        oracle = self._oracle
        covers_all = self.most >= len(oracle.every) and not oracle.can_draw_fresh
        is_models_own = covers_all or self.most == len(oracle.every)
        return oracle.every if is_models_own else oracle.draw(self._rng, self.most)

    def draw(self, rng: np.random.Generator, size: int | None = None) -> Sample:
        """From the model's own outcomes if the search is to end on those: any other outcome could
        leave a feasibility cut that shuts out their solution."""
        never_ends = self._is_fixed and not self._stops_itself
        fresh = never_ends or self.final is not self._oracle.every
        return self._oracle.draw(rng, size or self.size, fresh=fresh)

    def surer_size(self, steepness: float) -> int | None:
        """The safeguard: a gradient that passes the threshold raises it, and is drawn again.

        By Chebyshev's inequality the chances that such redrawn gradients are far off fall as
        `1 / exceedances^2`. Their sum is finite, so noise cannot drive the penalty up for ever.
        """
        self.threshold = self.threshold or 2 * steepness
        if steepness <= self.threshold:
            return None
        self.threshold, self.exceedances = 2 * self.threshold, self.exceedances + 1
        return min(self.size * (1 + self.exceedances) ** 2, max(self.most, 16 * self.size))

    def adapt(self, *noise_over_signal: float) -> None:
        """From the ratios of each estimate's variance to the square of what it had to detect."""
        shortfall = min(max(noise_over_signal) / ACCURACY**2, 8.0)
        self.undersampled = self.undersampled + 1 if shortfall > 1 else 0
        if not self._is_fixed:
            self.size = min(math.ceil(self.size * max(shortfall, 1.0)), self.most)

    def recall(self, memory: Memory) -> None:
        super().recall(memory)
        self.size = self.most if self._is_fixed else min(memory["size"], self.most)


def gradient_error(recourse: Recourse, rng: np.random.Generator) -> Floats:
    """A random vector that is spread as the error of the sample's mean gradient is."""
    sample = recourse.sample
    shares = np.sqrt(sample.weights / sample.draws) * rng.standard_normal(len(sample))
    return shares @ (recourse.gradients - recourse.gradient)


def change_variance(before: Recourse, after: Recourse) -> float:
    """Of the mean change between two points, on one sample."""
    spread = (after.values - before.values - (after.mean - before.mean)) ** 2
    return float(before.sample.weights @ spread) / max(before.sample.draws - 1, 1)
