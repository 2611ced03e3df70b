"""What a search reports: its decision's value, as well as that is known."""

from dataclasses import dataclass

import numpy as np

from msplan.arrays import Floats
from msplan.core.failures import Failure
from msplan.core.method import Result
from msplan.core.statistics import mean_interval
from msplan.methods.twostage.common.first_stage import FirstStage
from msplan.methods.twostage.common.samples import Recourse
from msplan.methods.twostage.common.search import CUT_SHORT
from msplan.methods.twostage.sampled_sqp.sampling import SampleSchedule
from msplan.random_streams import Stream, generator
from msplan.tolerances import ROUNDING

PRECISION = 1e-3  # Of the estimate's 95% interval, either way, where solves are cheap enough.
EVALUATION_NUMBERS = 10_000_000
FIRST_DRAWS, MOST_PASSES = 1_000, 60


@dataclass(frozen=True)
class FinalEstimate:
    """The last `point` of a search, with `at`, its recourse on the last sample."""

    first: FirstStage
    sampling: SampleSchedule
    point: Floats
    at: Recourse

    def report(self, result: Result, subgradient: Floats) -> None:
        """Given the time, the objective is free of the training sample's bias."""
        oracle, solves = self.sampling.oracle, self.sampling.oracle.solves
        self._set_objective(result, self.at)
        result.details |= self.first.details(self.point, subgradient, solves)
        if result.status in CUT_SHORT or self.sampling.options.evaluation_samples == 0:
            return
        found = self._unbiased()
        result.details["evaluation_solves"] = oracle.solves - solves
        if isinstance(found, Failure):
            result.notes.append(
                "The decision fails on an outcome it was not trained on, so its objective covers "
                f"the training sample alone. {oracle.report(found)}"
            )
        else:
            self._set_objective(result, found)

    def _set_objective(self, result: Result, known: Recourse) -> None:
        cost, sample = self.first.values(self.point)[0], known.sample
        result.objective, result.interval = cost + known.mean, None
        if sample.draws > 1:
            repeats = np.rint(sample.weights * sample.draws / sample.weights.sum()).astype(int)
            low, high = mean_interval(np.repeat(known.values, repeats) * sample.weights.sum())
            result.interval = (cost + low, cost + high)

    def _unbiased(self) -> Recourse | Failure:
        """On all outcomes where they are listed and few enough, and otherwise on new draws."""
        sampling, oracle, outgoing = (
            self.sampling,
            self.sampling.oracle,
            self.point[self.first.outgoing],
        )
        every, rng = oracle.every, generator(sampling.seed, Stream.SAMPLED_SQP_ESTIMATE)
        cap, asked = sampling.cap, sampling.options.evaluation_samples
        affordable = min(EVALUATION_NUMBERS // oracle.size, max(MOST_PASSES * cap, FIRST_DRAWS))
        most = asked or max(affordable * oracle.is_compiled, cap, 2)
        if not oracle.can_draw_fresh and (self.at.sample is every or len(every) <= most):
            return self.at if self.at.sample is every else oracle.attempt(outgoing, every)
        count = asked or min(FIRST_DRAWS, most)
        found = oracle.attempt(outgoing, oracle.draw(rng, count))
        if isinstance(found, Recourse) and count < most:
            variance = float(found.sample.weights @ (found.values - found.mean) ** 2)
            size = max(abs(self.first.values(self.point)[0] + self.at.mean), ROUNDING)
            if (needed := 4 * variance / (PRECISION * size) ** 2) > count:
                found = oracle.attempt(outgoing, oracle.draw(rng, int(min(needed, most))))
        return found
