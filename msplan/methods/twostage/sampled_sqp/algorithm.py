"""Stochastic SQP with adaptive sampling.

J. Wang, I. Aravena and C. G. Petra, "A sequential quadratic programming method for nonsmooth
stochastic optimization with upper-C2 objective", arXiv 2304.04380.
"""

import numpy as np

from msplan.arrays import Floats
from msplan.core.method import Method, Result
from msplan.methods.twostage.common.best_point import PlanCost
from msplan.methods.twostage.common.first_stage import refusal
from msplan.methods.twostage.common.memory import Memory
from msplan.methods.twostage.common.oracle import Oracle
from msplan.methods.twostage.common.search import LocalSearch, Row, StallCounter
from msplan.methods.twostage.common.starting import guess
from msplan.methods.twostage.sampled_sqp.centre import Centre
from msplan.methods.twostage.sampled_sqp.evaluation import FinalEstimate
from msplan.methods.twostage.sampled_sqp.options import SampledSqpOptions
from msplan.methods.twostage.sampled_sqp.steps import TrialPoint
from msplan.methods.twostage.sampled_sqp.textbook import TextbookSampledSqp

PATIENCE = 30  # Iterations in which the objective falls by next to nothing.
NOISY_PATIENCE = 10  # Iterations whose step a fixed sample cannot tell from noise.
SOFTENING, SOFT_SLACK = 0.01, 10
SPARE_LEVELS = (-4, 4, -2, 2)  # Guesses to try, from the last, if the start has no recourse.


class SampledSqp(LocalSearch):
    """Algorithms 1 and 2, with the sample sizes of Algorithm 3."""

    options: SampledSqpOptions
    published = TextbookSampledSqp
    SAVED = ("centre",)

    def set_up(self, memory: Memory) -> None:
        job, first = self.job, self.first
        oracle = Oracle(job.model, job.executor, job.solver)
        spare_starts = [] if memory else [guess(first, level) for level in SPARE_LEVELS]
        self.choose_start(oracle)
        start = self.start
        if memory and job.resumed and job.resumed.decision is not None:
            start = first.point(job.resumed.decision)
        self.centre = Centre(job, self.options, first, oracle, start, spare_starts, memory)
        cost = PlanCost(first, oracle, self.centre.sampling.final)
        self.keep_best(cost, memory)
        self._stall, self._noisy, self._cut_count = StallCounter(PATIENCE), 0.0, 0

    def iterate(self) -> Row:
        centre = self.centre
        size, before = centre.sampling.size, centre.outgoing
        if centre.screen.is_due:
            centre.review()
        trial = centre.propose()
        if centre.sampling.is_final and trial.predicted_reduction <= centre.negligible:
            self._test_stationarity(trial)
        else:
            self._step(trial)
        self.watch(centre.point)
        return {
            "objective": centre.objective,
            "violation": self.first.violation(centre.point),
            "step": float(np.abs(centre.outgoing - before).max(initial=0.0)),
            "sample_size": size,
            "recourse_solves": centre.oracle.solves,
        }

    def _step(self, trial: TrialPoint) -> None:
        """Accept or reject the trial point, and choose the next sample."""
        centre, sampling = self.centre, self.centre.sampling
        size, (variance, signal) = sampling.size, self._variance_and_signal(trial)
        if sampling.is_final:
            centre.try_out(trial)
        else:
            is_trusted = self.options.curvature is not None  # A stated curvature vouches for it.
            has_moved = is_trusted or (signal > 0 and centre.try_out(trial))
            sampling.update(self.job.monitor.iteration + 1, variance, signal)
            if has_moved or sampling.size > size or not signal:
                centre.resample(trial.point if is_trusted else centre.point)
        has_stalled = self._has_stalled(is_noise=variance >= signal * size)
        if has_stalled and not centre.screen.is_current:
            centre.review()
            has_stalled = self._has_stalled(is_noise=False)
        if has_stalled and self.job.stops_itself:
            self.termination_status = "stalled"

    def _test_stationarity(self, trial: TrialPoint) -> None:
        """Too much curvature would also predict little, so the proof is a much softer model."""
        centre = self.centre
        soft, negligible = centre.propose(SOFTENING, ceiling=centre.size), centre.negligible
        if soft.predicted_reduction > SOFT_SLACK * negligible or not centre.is_feasible:
            is_too_stiff = centre.refusals or trial.predicted_reduction <= negligible * SOFTENING**2
            self._step(soft if is_too_stiff else trial)
        elif not centre.screen.is_current:
            centre.review()
        elif not (
            centre.feasibility_cuts.drop_local(centre.objective, negligible) or centre.escape()
        ):
            centre.subgradient, self.termination_status = trial.subgradient, "local"

    def _variance_and_signal(self, trial: TrialPoint) -> tuple[float, float]:
        """In scaled variables: one subgradient's variance, and `|alpha d|^2` for the alpha that
        would predict as much, which takes in the first stage's curvature and constraints."""
        centre, scale = self.centre, self.centre.scale
        variance = float(centre.at.gradient_variance() @ scale**2)
        step = (trial.solution.point[self.first.outgoing] - centre.outgoing) / scale
        if trial.predicted_reduction <= centre.negligible and centre.is_feasible:
            return variance, 0.0
        return variance, 4 * np.square(trial.predicted_reduction) / max(step @ step, 1e-30)

    def _has_stalled(self, *, is_noise: bool) -> bool:
        centre = self.centre
        if not centre.sampling.is_final:
            self._noisy = max(self._noisy + (1 if is_noise else -1 / 4), 0)
            return self.options.sampling == "fixed" and self._noisy >= NOISY_PATIENCE
        cut_count, self._cut_count = self._cut_count, len(centre.feasibility_cuts.rows)
        if self._cut_count > cut_count:  # The objective stands still, but the search has learned.
            return False
        has_moved = abs(centre.objective - self._stall.reference) > SOFT_SLACK * centre.negligible
        return self._stall.has_stalled(centre.objective, is_progress=has_moved)

    def position(self) -> tuple[Floats, float]:
        centre = self.centre
        is_known = centre.sampling.is_final and centre.screen.is_current and centre.is_feasible
        return centre.point, centre.objective if is_known else np.inf

    def return_to(self, point: Floats) -> None:
        self.centre.restart(point)
        self._stall = StallCounter(PATIENCE)

    def snapshot(self) -> Result:
        centre = self.centre
        details = {"recourse_solves": centre.oracle.solves, "sample_size": centre.sampling.size}
        return Result(decision=self.first.decision(centre.point), details=details)

    def conclude(self, result: Result) -> None:
        centre = self.centre
        if not centre.screen.is_current:
            centre.review()
            centre.subgradient, result.decision = centre.at.gradient, self.snapshot().decision
        evaluation = FinalEstimate(self.first, centre.sampling, centre.point, centre.at)
        evaluation.report(result, centre.subgradient)
        if result.status == "stalled":
            result.notes.append(_why_stalled(centre))


def _why_stalled(centre: Centre) -> str:
    if not centre.sampling.is_final:
        return (
            f"The steps are down to the noise of {centre.sampling.size} samples. For a more "
            "accurate decision, raise sample_size or choose sampling=adaptive."
        )
    if centre.last_failure is not None:
        return (
            "The decision is not shown to be stationary: nearby decisions that seem better have "
            f"no recourse. {centre.oracle.report(centre.last_failure)}"
        )
    return (
        "The objective has stopped falling, but the decision is not shown to be stationary to "
        "the tolerance. The recourse may jump nearby, or be solved less accurately than that."
    )


METHOD = Method(SampledSqpOptions, lambda model, _: refusal(model), SampledSqp.train)
