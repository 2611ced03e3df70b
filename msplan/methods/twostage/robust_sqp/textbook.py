"""Algorithms 1 and 2 of Qiu and Kungurtsev, as published, with the identity for H."""

import math

import numpy as np
from scipy import sparse

from msplan.arrays import Floats
from msplan.core.method import Result
from msplan.lowering.program import Program
from msplan.lowering.tangent import Tangent
from msplan.methods.twostage.common.kkt import conclude_kkt, solved_status
from msplan.methods.twostage.common.memory import Memory
from msplan.methods.twostage.common.oracle import Oracle
from msplan.methods.twostage.common.samples import Recourse, Sample
from msplan.methods.twostage.common.search import Row, Search
from msplan.methods.twostage.common.textbook import TOLERANCE, direction
from msplan.methods.twostage.robust_sqp.options import RobustSqpOptions
from msplan.methods.twostage.robust_sqp.sampling import AdaptiveSampling
from msplan.random_streams import Stream, generator
from msplan.solvers.stage_solver import solve_once

FIRST_RHO, THETA, GAMMA, MOST_ALPHA = 10.0, 0.1, 2.0, 2.0
SIGMA_U, KAPPA_U, LEAST_BETA = 1e6, 2.0, 100.0
LEAST_ALPHA = 1e-12  # Shorter steps are lost in rounding.


class TextbookRobustSqp(Search):
    """Algorithm 1 on exact values, and otherwise Algorithm 2. `reach` is the last `alpha |d|`."""

    options: RobustSqpOptions
    SAVED = ("point", "rho", "alpha", "reach", "sampling")

    def set_up(self, memory: Memory) -> None:
        job = self.job
        self.oracle = Oracle(job.model, job.executor, job.solver)
        rng = generator(job.seed, Stream.KKT_SEARCH, 2)
        self.sampling = AdaptiveSampling(self.oracle, self.options, False, rng)
        self.point, self.rho, self.alpha, self.reach = self.start, FIRST_RHO, 1.0, 1.0
        if memory:
            self.recall(memory)
            self.oracle.solves = memory["recourse_solves"]

    def iterate(self) -> Row:
        self._rng = generator(self.job.seed, Stream.KKT_SEARCH, 1, self.job.monitor.iteration)
        first, point, at = self.first, self.point, self.first.tangent(self.point)
        here = self._gradient_estimate()
        gradient, phi = at.gradient + first.spread(here.gradient), first.violation(point)
        sigma = min(SIGMA_U, KAPPA_U * phi)
        kappa = self._least_violation(at, sigma) if phi else 0.0
        (lower, upper), box = first.room(point, at.rows, max(LEAST_BETA, 2 * sigma))
        rows, identity = (lower - kappa, upper + kappa), sparse.eye_array(len(point))
        found = direction(gradient, identity, at.jacobian, rows, box, self.job.solver)
        is_exact, tolerance = (
            here.sample is self.sampling.final,
            self.options.tolerance or TOLERANCE,
        )
        is_short = found and is_exact and np.abs(found.step).max() <= tolerance
        step_size = 0.0
        if is_short and first.is_feasible(point):
            self.termination_status = solved_status(self.job)
        elif is_short and phi - kappa <= tolerance * phi:
            self.termination_status = "infeasible"
        elif found is None or (is_exact and self.alpha < LEAST_ALPHA):
            self.termination_status = "stalled"
        else:
            step_size = self._search(here, float(gradient @ found.step), found.step, phi - kappa)
        return {
            "objective": at.cost + here.mean,
            "violation": phi,
            "step_size": step_size,
            "penalty": self.rho,
            "sample_size": here.sample.draws or len(here.sample),
            "recourse_solves": self.oracle.solves,
        }

    def _least_violation(self, at: Tangent, sigma: float) -> float:
        """The LP's value kappa, taken from its step so that the QP surely has a feasible point."""
        (lower, upper), (least, most) = self.first.room(self.point, at.rows, sigma)
        ones = sparse.csr_array(np.ones((len(lower), 1)))
        program = Program.of(
            np.append(np.zeros(len(least)), 1.0),
            sparse.block_array([[at.jacobian, ones], [-at.jacobian, ones]]),
            row_lower=np.append(lower, -upper),
            lower=np.append(least, 0.0),
            upper=np.append(most, np.inf),
        )
        found = solve_once(program, self.job.solver)
        step = np.zeros(len(least)) if found.status[0] else found.primal[0, :-1]
        return float(self.first.excess(at.rows + at.jacobian @ step).max(initial=0.0))

    def _search(self, here: Recourse, slope: float, step: Floats, delta: float) -> float:
        """Raises rho if need be, and moves if the merit falls by enough. Gives the step's size."""
        curvature, backtracks = float(step @ step), self.sampling.is_exact
        if delta > 0 and self.rho * delta - slope < curvature / 2:
            self.rho = max((slope + curvature / 2) / delta, 2 * self.rho)
        alpha = 1.0 if backtracks else self.alpha
        self.reach = alpha * math.sqrt(curvature)
        before = self._merit(self.point, here)
        while True:
            trial = np.clip(self.point + alpha * step, self.first.lower, self.first.upper)
            if before - self._merit(trial) >= THETA * alpha * (self.rho * delta - slope):
                self.point, self.alpha = trial, min(GAMMA * alpha, MOST_ALPHA)
                return alpha
            self.alpha = alpha = alpha / GAMMA
            if not backtracks or alpha < LEAST_ALPHA:
                return 0.0

    def _merit(self, point: Floats, known: Recourse | None = None) -> float:
        first, sample = self.first, self._sample(4)
        is_known = known is not None and known.sample is sample
        found = known if is_known else self.oracle.attempt(point[first.outgoing], sample)
        recourse = found.mean if isinstance(found, Recourse) else np.inf
        return first.values(point)[0] + recourse + self.rho * first.violation(point)

    def _gradient_estimate(self) -> Recourse:
        outgoing, sampling = self.point[self.first.outgoing], self.sampling
        here = self.oracle.evaluate(outgoing, self._sample(2))
        if self.options.sampling == "adaptive" and here.sample is not sampling.final:
            sampling.size = here.sample.draws
            if size := sampling.surer_size(float(np.linalg.norm(here.gradient))):
                return self.oracle.evaluate(outgoing, sampling.draw(self._rng, size))
        return here

    def _sample(self, power: int) -> Sample:
        """A new one, of the fixed size or of `1 / (alpha |d|)^power` draws."""
        sampling, size = self.sampling, math.ceil(max(self.reach, LEAST_ALPHA) ** -power)
        if self.options.sampling == "fixed" and not sampling.is_exact:
            return sampling.draw(self._rng, sampling.most)
        is_whole = sampling.is_exact or size >= sampling.most
        return sampling.final if is_whole else sampling.draw(self._rng, max(size, 1))

    def snapshot(self) -> Result:
        details = {"recourse_solves": self.oracle.solves}
        return Result(decision=self.first.decision(self.point), details=details)

    def conclude(self, result: Result) -> None:
        first, point = self.first, self.point
        found, (cost, rows) = (
            self.oracle.evaluate(point[first.outgoing], self.oracle.every),
            first.values(point),
        )
        result.objective = cost + found.mean if first.is_feasible(point) else None
        result.details = first.details(point, found.gradient, self.oracle.solves)
        excesses = zip(first.stage.row_names(), first.excess(rows).tolist(), strict=True)
        conclude_kkt(self, result, lambda: [row for row in excesses if row[1]])

    def memory(self) -> Memory:
        return super().memory() | {"recourse_solves": self.oracle.solves}
