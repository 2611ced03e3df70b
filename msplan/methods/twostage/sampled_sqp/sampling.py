"""Which outcomes each iteration solves."""

import math
from functools import cached_property

import numpy as np

from msplan.arrays import Bools, Floats
from msplan.methods.twostage.common.oracle import Oracle, RecourseFailure
from msplan.methods.twostage.common.samples import Recourse, Sample
from msplan.methods.twostage.sampled_sqp.options import SampledSqpOptions
from msplan.random_streams import Stream, generator

MOST_LINEAR, MOST_NONLINEAR = 100_000, 5_000
LEAST_GROWTH = 4
BLIND_GROWTH = 10  # When a sample shows no variance, and so no hint of the size that is needed.


class SampleSchedule:
    """The samples: new draws for each step until `size` reaches `cap`, and then a final one."""

    def __init__(self, oracle: Oracle, options: SampledSqpOptions, seed: int) -> None:
        self.oracle, self.options, self.seed = oracle, options, seed
        listed = len(oracle.every)
        usual = min(listed, MOST_LINEAR if oracle.is_compiled else MOST_NONLINEAR)
        asked = options.sample_size if options.sampling == "fixed" else 0
        self.cap = options.max_samples or max(usual, asked)
        self._fresh = oracle.can_draw_fresh and self.cap > listed
        self.cap = self.cap if self._fresh else min(self.cap, listed)
        least = 2 if options.sampling == "adaptive" else 1  # One draw shows no variance.
        self.size = min(max(options.sample_size, least), self.cap)

    @property
    def is_final(self) -> bool:
        return self.size >= self.cap

    @cached_property
    def final(self) -> Sample:
        return self.oracle.every if self.cap == len(self.oracle.every) else self._draw(0, self.cap)

    def sample(self, iteration: int) -> Sample:
        return self.final if self.is_final else self._draw(iteration + 1, self.size)

    def _draw(self, number: int, size: int) -> Sample:
        rng = generator(self.seed, Stream.SAMPLED_SQP, number)
        return self.oracle.draw(rng, size, fresh=self._fresh)

    def update(self, iteration: int, variance: float, signal: float) -> None:
        """Algorithm 3: the mean subgradient's variance may be a share of `signal`, which is the
        squared slope that drives the step."""
        options, wanted = self.options, float(self.size)
        if options.sampling == "scheduled":
            exponent = min(options.growth * math.log(iteration + 1), math.log(self.cap + 1))
            wanted = round(options.sample_size * math.exp(exponent))
        elif options.sampling == "adaptive" and options.textbook:
            wanted = max(wanted, variance / (options.noise_share * signal) if signal else math.inf)
        elif options.sampling == "adaptive":
            allowed = options.noise_share * signal
            if not allowed:
                wanted = math.inf if variance else BLIND_GROWTH * self.size
            elif variance > allowed * self.size:
                wanted = max(variance / allowed, LEAST_GROWTH * self.size)
            # A new sample is solved twice a step, so a large one saves nothing over the final one.
            wanted = self.cap if wanted > max(self.size, self.cap / LEAST_GROWTH) else wanted
        self.size = math.ceil(min(wanted, self.cap))


class OutcomeScreen:
    """Spares costly solves of outcomes that the first stage does not affect, such as a contingency
    that does not bind. They keep their values until the next `review`."""

    def __init__(self, oracle: Oracle, at: Recourse, negligible: Floats | None) -> None:
        """`negligible` is a gradient that small in each entry; None spares nothing."""
        self._oracle = oracle
        self._watched = np.ones(len(at.sample), bool)
        self._negligible = negligible
        self._spent = 0
        if negligible is not None:
            self._watched = self._matters(at)
        self.is_current = True

    def _matters(self, at: Recourse) -> Bools:
        return np.asarray((np.abs(at.gradients) > self._negligible).any(axis=1))

    @property
    def is_due(self) -> bool:
        """Once as many solves are spent as a review costs."""
        return not self.is_current and self._spent >= len(self._watched)

    def attempt(self, outgoing: Floats, centre: Recourse) -> Recourse | RecourseFailure:
        self._spent += int(self._watched.sum())
        return self._solve(outgoing, centre, self._watched)

    def moved(self) -> None:
        self.is_current = bool(self._watched.all())

    def review(self, outgoing: Floats, centre: Recourse) -> Recourse | RecourseFailure:
        found = self._solve(outgoing, centre, ~self._watched)
        if isinstance(found, Recourse):
            self._watched |= self._matters(found)
            self.is_current, self._spent = True, 0
        return found

    def _solve(self, outgoing: Floats, old: Recourse, chosen: Bools) -> Recourse | RecourseFailure:
        rows = np.flatnonzero(chosen)
        found = self._oracle.attempt(outgoing, old.sample.take(rows))
        if isinstance(found, RecourseFailure):
            return found
        values, gradients = old.values.copy(), old.gradients.copy()
        values[rows], gradients[rows] = found.values, found.gradients
        return Recourse(old.sample, values, gradients)
