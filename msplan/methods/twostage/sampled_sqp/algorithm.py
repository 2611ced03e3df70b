"""Stochastic SQP with adaptive sampling.

J. Wang, I. Aravena and C. G. Petra, "A sequential quadratic programming method for nonsmooth
stochastic optimization with upper-C2 objective", arXiv 2304.04380.
"""

import numpy as np

from msplan.core.method import Job, Result
from msplan.methods.twostage.sampled_sqp.options import Options
from msplan.methods.twostage.sampled_sqp.results import final_result, snapshot
from msplan.methods.twostage.sampled_sqp.search import FEASIBLE, Search
from msplan.methods.twostage.sampled_sqp.steps import Proposal

PATIENCE = 30  # Iterations in which the objective falls by next to nothing.
NOISY_PATIENCE = 10  # Iterations whose step a fixed sample cannot tell from noise.
MOST_ITERATIONS = 5_000
SOFTENING, SOFT_SLACK = 0.01, 10


def train(job: Job, options: Options) -> Result:
    search, watch, status = Search(job, options), _Watch(), None
    while True:
        size, length = search.sampling.size, 0.0
        if status is None or (status == "stalled" and not job.stops_itself):
            status, length = _iterate(search, watch)
        stop = job.monitor.record(
            lambda: snapshot(search),
            objective=search.objective,
            violation=search.first.violation(search.point),
            step=length,
            sample_size=size,
            recourse_solves=search.oracle.solves,
        )
        if status and job.stops_itself:
            return final_result(search, status)
        if stop:
            return final_result(search, stop)


def _iterate(search: Search, watch: "_Watch") -> tuple[str | None, float]:
    """One trial step. Gives a reason to stop, if there is one, and the length moved."""
    sampling, before = search.sampling, search.passed
    if search.screen.is_due:
        search.review()
    proposal = search.propose()
    if sampling.is_final and proposal.promise <= search.negligible:
        # Too much curvature would also promise little, so the proof is a much softer model.
        soft = search.propose(SOFTENING, ceiling=search.size)
        if soft.promise <= SOFT_SLACK * search.negligible and _is_feasible(search):
            if not search.screen.is_current:
                search.review()
                return None, 0.0
            if search.walls.drop_local(search.objective, search.negligible) or search.nudge():
                return None, 0.0
            search.subgradient = proposal.solution.subgradient
            return "local", 0.0
        if search.refusals or proposal.promise <= search.negligible * SOFTENING**2:
            proposal = soft

    was_final, size = sampling.is_final, sampling.size
    variance, signal = _variance_and_signal(search, proposal)
    if search.options.curvature is not None and not was_final:
        search.move(proposal.point)  # A stated curvature vouches for the step.
        moved = True
    else:
        moved = (signal > 0 or was_final) and search.try_out(proposal)
    if not was_final:
        sampling.update(search.job.monitor.iteration + 1, variance, signal)
        if moved or sampling.size > size or not signal:
            search.resample()
    is_stuck = watch.is_stuck(search, is_noise=variance >= signal * size)
    if is_stuck and not search.screen.is_current:
        search.review()
        is_stuck = watch.is_stuck(search, is_noise=False)
    return "stalled" if is_stuck else None, float(np.abs(search.passed - before).max(initial=0.0))


def _variance_and_signal(search: Search, proposal: Proposal) -> tuple[float, float]:
    """In scaled variables: one subgradient's variance, and `|alpha d|^2` for the alpha that would
    promise as much for this step, which takes in the first stage's curvature and constraints."""
    scale = search.scale
    variance = float(search.at.gradient_variance() @ scale**2)
    step = (proposal.solution.point[search.first.passed] - search.passed) / scale
    if proposal.promise <= search.negligible and _is_feasible(search):
        return variance, 0.0
    return variance, 4 * proposal.promise**2 / max(float(step @ step), 1e-30)


def _is_feasible(search: Search) -> bool:
    size = 1 + np.abs(search.first.values(search.point)[1]).max(initial=0.0)
    return search.first.violation(search.point) <= FEASIBLE * (size + np.abs(search.point).sum())


class _Watch:
    """Tells when more iterations are of no use."""

    def __init__(self) -> None:
        self._objectives: list[float] = []
        self._noisy, self._iterations, self._walls = 0.0, 0, 0

    def is_stuck(self, search: Search, *, is_noise: bool) -> bool:
        self._iterations += 1
        if self._iterations >= MOST_ITERATIONS:
            return True
        if not search.sampling.is_final:
            self._noisy = max(self._noisy + (1 if is_noise else -1 / 4), 0)
            return search.options.sampling == "fixed" and self._noisy >= NOISY_PATIENCE
        walls, self._walls = self._walls, len(search.walls.rows)
        if self._walls > walls:  # The objective stands still, but the search has learned.
            return False
        self._objectives = [*self._objectives[-PATIENCE:], search.objective]
        is_flat = np.ptp(self._objectives) <= SOFT_SLACK * search.negligible
        return bool(is_flat) and len(self._objectives) > PATIENCE
