"""SQP with subproblems that are always feasible, for a sampled objective and exact constraints.

Qiu and Kungurtsev, arXiv 2302.07947: Algorithm 1 on exact values, Algorithm 2 on sampled ones.
"""

import numpy as np

from msplan.arrays import Floats
from msplan.core.method import Method, Result
from msplan.lowering.model import LoweredModel
from msplan.methods.twostage.common import first_stage
from msplan.methods.twostage.common.best_point import PlanCost
from msplan.methods.twostage.common.kkt import MOST_ESCAPES, MOST_IDLE, KktSearch, undefined_start
from msplan.methods.twostage.common.memory import Memory
from msplan.methods.twostage.common.samples import Recourse
from msplan.methods.twostage.common.search import Row
from msplan.methods.twostage.robust_sqp.feasibility import (
    MOST_STUCK,
    FeasibilityPhase,
    LeastViolation,
)
from msplan.methods.twostage.robust_sqp.merit import Merit
from msplan.methods.twostage.robust_sqp.objective import INCOMPLETE, SampledObjective
from msplan.methods.twostage.robust_sqp.options import RobustSqpOptions
from msplan.methods.twostage.robust_sqp.sampling import (
    AdaptiveSampling,
    change_variance,
    gradient_error,
)
from msplan.methods.twostage.robust_sqp.subproblems import (
    Linearisation,
    RobustStep,
    WeightedRows,
    shortest_step,
)
from msplan.methods.twostage.robust_sqp.textbook import TextbookRobustSqp
from msplan.random_streams import Stream, generator

SUFFICIENT = 0.1  # The paper's theta.
GROWTH = 2.0  # The paper's gamma.
MOST_HALVINGS = 30
MOST_VARIABLES = 2000  # The quasi-Newton matrix is dense.
LEEWAY = 1000  # Tolerances within which a point is a solution, once rounding stops all progress.


class RobustSqp(KktSearch):
    """Algorithms 1 and 2. `step_size` is the alpha that the second carries between iterations."""

    options: RobustSqpOptions
    published = TextbookRobustSqp
    SAVED = (
        "step_size", "escapes", "least_violated", "stall", "merit", "sampling", "feasibility",
        "objective",
    )  # fmt: skip

    def set_up(self, memory: Memory) -> None:
        job, options, first = self.job, self.options, self.first
        self.objective = SampledObjective(job, first)
        oracle = self.objective.oracle
        self.tolerance = options.tolerance or (1e-8 if oracle.is_compiled else 1e-6)
        self.choose_start(oracle)
        self.at = self._linearised(self.start, self.start)
        if not self.at.is_defined:
            raise undefined_start(first.stage.definition)
        self.sampling = AdaptiveSampling(
            oracle, options, job.stops_itself, generator(job.seed, Stream.KKT_SEARCH, 2)
        )
        self.feasibility = FeasibilityPhase(self.tolerance, job.solver)
        self.merit, self.step_size = Merit(), 1.0
        self.escapes, self.least_violated = 0, self.at.point
        self.residual: float | None = None
        self._known: Recourse | None = None  # The latest at `at`, on whichever sample.
        self.keep_best(PlanCost(first, oracle, self.sampling.final), memory)
        if memory:
            self.recall(memory)
            self.at = Linearisation(self.at.constraints, memory["point"])

    def iterate(self) -> Row:
        rng = generator(self.job.seed, Stream.KKT_SEARCH, 1, self.job.monitor.iteration)
        is_exact = self.sampling.is_over
        self._known = here = self._on_final_sample() if is_exact else self._estimate(rng)
        if self._has_new_cuts():
            self.at = self._linearised(self.at.point, self.at.constraints.start)
        relaxation = self.feasibility.relax(self.at, must_move=here is None)
        if here is None:
            step_size = self._approach()
        elif is_exact:
            step_size = self._backtrack(here, relaxation)
        else:
            step_size = self._try_one_step(here, relaxation, rng)
        is_solved = self.termination_status == self.solved
        if here and is_solved and self.objective.drop_local_cuts(self.at, here, self.tolerance):
            self.termination_status, self.stall.idle = None, 0
        if self.at.is_feasible(self.tolerance):
            self.watch(self.at.point)
        elif self.feasibility.stuck >= (1 if self.termination_status else MOST_STUCK):
            self._escape_saddle()
        return {
            "objective": self.at.cost + self._known.mean if self._known else None,
            "violation": float(self.at.excess.max(initial=0.0)),
            "residual": self.residual,
            "step_size": step_size,
            "penalty": self.merit.penalty,
            "sample_size": (here.sample.draws or len(here.sample)) if here else None,
            "recourse_solves": self.objective.oracle.solves,
        }

    def _backtrack(self, here: Recourse, relaxation: LeastViolation) -> float:
        """Algorithm 1. Where the recourse has kinks, each refused point improves the QP."""
        start, step, taken = self.at, None, 0.0
        self.objective.settle(start, here)
        for step_size in GROWTH ** -np.arange(MOST_HALVINGS):
            if step is None or self.objective.has_kinks:
                if not (step := self._direction(here, relaxation)):
                    break
                if self._is_solved(self.residual):
                    self.termination_status = self.solved
                    return 0.0
            self._attempt(here, step, float(step_size), relaxation)
            if self.at is not start:
                taken = float(step_size)
                break
            if self._has_new_cuts():
                return 0.0
        self._check_progress(start, here, relaxation, has_stepped=taken > 0)
        return taken

    def _check_progress(
        self, start: Linearisation, here: Recourse, relaxation: LeastViolation, *, has_stepped: bool
    ) -> None:
        objective = self.objective
        actual_reduction = self.merit(start, here) - self.merit(self.at, self._known or here)
        has_ended = self.has_stalled(
            self.residual or np.inf, actual_reduction > 10 * objective.rounding(start, here)
        )
        if not has_stepped or (self.stall.idle and self.stall.idle % (MOST_IDLE // 2) == 0):
            objective.forget_curvature()
        if has_ended:
            step = objective.direction(start, here, relaxation.level)
            close = objective.residual(start, here, step, is_lenient=True) if step else None
            self.termination_status = self.solved if self._is_solved(close, LEEWAY) else "stalled"

    def _try_one_step(
        self, here: Recourse, relaxation: LeastViolation, rng: np.random.Generator
    ) -> float:
        """Algorithm 2: one trial, judged on a fresh sample. A failure shortens the next."""
        start, step_size, objective = self.at, self.step_size, self.objective
        step = self._direction(here, relaxation)
        before = objective.evaluate(start, self.sampling.draw(rng))
        if not step or not before:
            objective.forget_curvature()
            self.sampling.adapt(np.inf)
            return 0.0
        # Noise is measured by what it does to the step, so directions that rows fix do not count.
        error = self.first.spread(gradient_error(here, rng))
        other = objective.direction(start, here, relaxation.level, error=error) or step
        difference = other.hessian_times_step - step.hessian_times_step
        noise = float((other.direction - step.direction) @ difference)
        ratios = [noise / max(step_size**2 * step.curvature, 1e-300)]
        if after := self._attempt(before, step, step_size, relaxation):
            predicted_reduction = step_size * self.merit.predicted_reduction(step, relaxation)
            ratios.append(
                change_variance(before, after) / max(np.square(predicted_reduction), 1e-300)
            )
        self.sampling.adapt(*ratios, np.inf if self._is_solved(self.residual) else 0.0)
        is_taken = self.at is not start
        self.step_size = min(step_size * GROWTH, 1.0) if is_taken else max(step_size / GROWTH, 1e-9)
        return step_size if is_taken else 0.0

    def _direction(self, here: Recourse, relaxation: LeastViolation) -> RobustStep | None:
        """The QP's step, with the penalty raised if need be to make it one of descent."""
        step = self.objective.direction(self.at, here, relaxation.level)
        self.residual = self.objective.residual(self.at, here, step) if step else None
        self.merit.penalty = self.merit.penalty or self.objective.steepness(self.at, here)
        if step and not relaxation.level:
            self.merit.ease(self.at, step)
        if step and not self.at.is_feasible(self.tolerance):
            self.merit.ensure_descent(step, relaxation)
        return step

    def _attempt(
        self, here: Recourse, step: RobustStep, step_size: float, relaxation: LeastViolation
    ) -> Recourse | None:
        """Move if the merit falls by enough. Gives the recourse at the point tried."""
        at, objective = self.at, self.objective
        predicted_reduction = self.merit.predicted_reduction(step, relaxation)
        trial = at.moved(step_size * step.direction)
        expected = at.violation - step_size * relaxation.gain
        overshoot = self.merit.penalty * (trial.violation - expected)
        if trial.is_defined and overshoot > step_size * predicted_reduction / 4:
            # A second-order correction, lest curved rows cut every step short.
            back = shortest_step(trial, expected, self.job.solver)
            if back and back.length < step_size * step.length:
                trial = min(trial, trial.moved(back.direction), key=lambda to: to.violation)
        there = objective.evaluate(trial, here.sample, at.outgoing) if trial.is_defined else None
        wanted = SUFFICIENT * step_size * predicted_reduction - objective.rounding(at, here)
        if there and self.merit(at, here) - self.merit(trial, there) >= wanted:
            objective.learn_from_success(at, here, trial, there, step)
            self.at, self._known = trial, there
        elif there:
            objective.learn_from_failure(at, here, trial, there)
        return there

    def _approach(self) -> float:
        """The second stage has no solution here: head for the rows and feasibility cuts."""
        closer = self.feasibility.closer
        if closer is None and self.at.is_feasible(LEEWAY * self.tolerance):
            raise self.objective.failure_report()
        self.at = closer or self.at
        return float(closer is not None)

    def _escape_saddle(self) -> None:
        """A stationary violation may be at a peak or a saddle: try nearby before giving up."""
        at, least = self.at, self.at.moved(self.least_violated - self.at.point)
        if at.is_feasible(LEEWAY * self.tolerance):
            return
        if not self.escapes or at.violation < 0.99 * least.violation:
            self.least_violated, self.escapes, least = at.point, 0, at
        self.escapes, self._known = self.escapes + 1, None
        if self.escapes > MOST_ESCAPES or self.first.is_convex:
            self.at, self.termination_status = least, "infeasible"
            return
        self._restart(self.escape(self.escapes, at))

    def _restart(self, at: Linearisation) -> None:
        self.at, self._known = at, None
        self.termination_status, self.stall.idle = None, 0
        self.feasibility = FeasibilityPhase(self.tolerance, self.job.solver)
        self.merit, self.step_size = Merit(), 1.0
        self.objective.forget_curvature()

    def _estimate(self, rng: np.random.Generator) -> Recourse | None:
        objective, draw = self.objective, self.sampling.draw
        here = objective.evaluate(self.at, draw(rng))
        if here and (size := self.sampling.surer_size(objective.steepness(self.at, here))):
            return objective.evaluate(self.at, draw(rng, size))
        return here

    def _on_final_sample(self) -> Recourse | None:
        sample = self.sampling.final
        is_known = self._known is not None and self._known.sample is sample
        return self._known if is_known else self.objective.evaluate(self.at, sample)

    def _linearised(self, point: Floats, start: Floats) -> Linearisation:
        rows = WeightedRows(self.first, start, self.objective.feasibility_cuts.cuts)
        return Linearisation(rows, point)

    def _has_new_cuts(self) -> bool:
        return len(self.objective.feasibility_cuts.rows) != len(self.at.constraints.normals)

    def _is_solved(self, residual: float | None, leeway: float = 1) -> bool:
        tolerance = leeway * self.tolerance
        return residual is not None and residual <= tolerance and self.at.is_feasible(tolerance)

    def position(self) -> tuple[Floats, float]:
        at, known = self.at, self._known
        if known and known.sample is self.sampling.final and at.is_feasible(self.tolerance):
            return at.point, at.cost + known.mean
        return at.point, np.inf

    def return_to(self, point: Floats) -> None:
        self._restart(Linearisation(self.at.constraints, point))
        self.sampling.end()

    def snapshot(self) -> Result:
        at, oracle, known = self.at, self.objective.oracle, self._known
        details = {"stationarity": None, "violation": float(at.excess.max(initial=0.0))}
        result = Result(decision=self.first.decision(at.point))
        result.details = details | {"recourse_solves": oracle.solves}
        if known and known.sample is oracle.every and at.is_feasible(LEEWAY * self.tolerance):
            result.objective = at.cost + known.mean
        return result

    def conclude(self, result: Result) -> None:
        """Measures the decision on all the model's outcomes, whatever sample led there."""
        at, oracle = self.at, self.objective.oracle
        if self._known is None or self._known.sample is not oracle.every:
            self._known = self.objective.evaluate(at, oracle.every)
        evaluated = self.snapshot()
        result.objective, result.details = evaluated.objective, evaluated.details
        if self._known:
            subgradient = self.objective.subgradient(at, self._known)
            result.details["stationarity"] = self.first.stationarity(at.point, subgradient)
        if self.termination_status == "stalled" and not self.objective.is_cut_off:
            result.notes.append(INCOMPLETE)
        if self.termination_status == self.solved and self.sampling.final is not oracle.every:
            result.notes.append(
                f"The decision solves a sample of {self.sampling.most:,} draws. Its objective and "
                f"stationarity are measured on the model's {len(oracle.every):,} outcomes."
            )
        super().conclude(result)

    def violated_rows(self) -> list[tuple[str, float]]:
        return self.feasibility.conflicting_rows(self.at)

    def memory(self) -> Memory:
        return super().memory() | {"point": self.at.point}


def refusal(model: LoweredModel, options: RobustSqpOptions) -> str | None:
    first = model.definition.stages[model.graph.root[0][0]]
    if not 0 < sum(block.size for block in first.variables) <= MOST_VARIABLES:
        return f"it needs from 1 to {MOST_VARIABLES:,} first-stage variables"
    return first_stage.refusal(model)


METHOD = Method(RobustSqpOptions, refusal, RobustSqp.train)
