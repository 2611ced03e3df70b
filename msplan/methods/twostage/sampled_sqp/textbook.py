"""Algorithms 1 to 3 of Wang, Aravena and Petra, as published."""

import numpy as np
from scipy import sparse

from msplan.arrays import Floats
from msplan.core.method import Result
from msplan.methods.twostage.common.memory import Memory
from msplan.methods.twostage.common.oracle import Oracle
from msplan.methods.twostage.common.samples import Recourse
from msplan.methods.twostage.common.search import Row, Search
from msplan.methods.twostage.common.textbook import NO_STEP, direction
from msplan.methods.twostage.sampled_sqp.evaluation import FinalEstimate
from msplan.methods.twostage.sampled_sqp.options import SampledSqpOptions
from msplan.methods.twostage.sampled_sqp.sampling import SampleSchedule
from msplan.methods.twostage.sampled_sqp.steps import MOST_HALVINGS, StepSizes
from msplan.tolerances import NEGLIGIBLE

STATIONARY = 1e-3  # Of the gradient's terms: the most that `alpha d` may be at a solution.


class TextbookSampledSqp(Search):
    """Algorithm 2, which is Algorithm 1 where all rows are linear.

    Unless `alpha` is stated, it starts at 1, and doubles until the objective lies below its model.
    """

    options: SampledSqpOptions
    SAVED = ("point", "alpha", "sizes")
    most_iterations = 1000  # The paper has no stopping test for a sample that keeps changing.

    def set_up(self, memory: Memory) -> None:
        job, options = self.job, self.options
        self.oracle = Oracle(job.model, job.executor, job.solver)
        self.sampling = SampleSchedule(self.oracle, options, job.seed)
        self.point, self.alpha = self.start, options.curvature or 1.0
        self.sizes, self._notes = StepSizes(self.first, options), list[str]()
        if memory:
            self.recall(memory)
            self.sampling.size, self.oracle.solves = memory["counts"].tolist()
        sample = self.sampling.sample(job.monitor.iteration)
        self.at = self.oracle.evaluate(self.point[self.first.outgoing], sample)

    def iterate(self) -> Row:
        first, before, size = self.first, self.point, self.sampling.size
        if found := self._step():
            point, length, there = found
            iteration, variance = self.job.monitor.iteration + 1, self.at.gradient_variance().sum()
            self.sampling.update(iteration, float(variance), self.alpha * length)
            sample = self.sampling.sample(iteration)
            if there is None or there.sample is not sample:
                there = self.oracle.evaluate(point[first.outgoing], sample)
            self.point, self.at = point, there
        return {
            "objective": first.values(self.point)[0] + self.at.mean,
            "violation": first.violation(self.point),
            "step": float(np.abs(self.point - before)[first.outgoing].max(initial=0.0)),
            "sample_size": size,
            "recourse_solves": self.oracle.solves,
        }

    def _step(self) -> tuple[Floats, float, Recourse | None] | None:
        """The next point, `|d|^2`, and the recourse there if it was needed. None at the end."""
        first, point, at = self.first, self.point, self.first.tangent(self.point)
        gradient = at.gradient + first.spread(self.at.gradient)
        cost_size = abs(at.cost) + abs(self.at.mean)
        for _ in range(MOST_HALVINGS):
            factor = np.sqrt(self.alpha) * sparse.eye_array(len(point))
            limits = first.room(point, at.rows)
            if not (found := direction(gradient, factor, at.jacobian, *limits, self.job.solver)):
                break
            length = float(found.step @ found.step)
            curved, tolerance = self.alpha * length, self.options.tolerance or NEGLIGIBLE
            is_short = curved <= tolerance * max(cost_size, 1.0)
            if is_short and self.sampling.is_final and first.is_feasible(point):
                terms = np.abs(np.append(at.gradient, self.at.gradient)).max(initial=1.0)
                if self.alpha * np.abs(found.step).max(initial=0.0) > STATIONARY * terms:
                    break
                self.termination_status = "local"
                return None
            iteration = self.job.monitor.iteration
            step = found.step * self.sizes.choose(point, at, *found, length, curved, iteration)
            trial = np.clip(point + step, first.lower, first.upper)
            if self.options.curvature is not None:
                return trial, length, None
            there = self.oracle.attempt(trial[first.outgoing], self.at.sample)
            if not isinstance(there, Recourse):
                raise self.oracle.report(there)
            rise = first.values(trial)[0] - at.cost + there.mean - self.at.mean
            if rise <= gradient @ step + self.alpha * (step @ step) / 2 + NEGLIGIBLE * cost_size:
                return trial, length, there
            self.alpha *= 2
        self.termination_status, self._notes = "stalled", [NO_STEP]
        return None

    def snapshot(self) -> Result:
        details = {"recourse_solves": self.oracle.solves, "sample_size": self.sampling.size}
        return Result(decision=self.first.decision(self.point), details=details)

    def conclude(self, result: Result) -> None:
        FinalEstimate(self.first, self.sampling, self.point, self.at).report(
            result, self.at.gradient
        )
        result.notes += self._notes
        if not self.first.is_feasible(self.point):
            result.objective = result.interval = None

    def memory(self) -> Memory:
        return super().memory() | {"counts": [self.sampling.size, self.oracle.solves]}
