"""SQP on the extensive form, with an epsilon-active set and a filter.

Liu and Ma, "An SQP Algorithm for Recourse-based Stochastic Nonlinear Programming" (2016).
"""

from functools import partial

import numpy as np

from msplan.arrays import Floats
from msplan.core.method import Method, Result
from msplan.lowering.model import LoweredModel
from msplan.methods.twostage.common import first_stage
from msplan.methods.twostage.common.best_point import PlanCost
from msplan.methods.twostage.common.kkt import MOST_ESCAPES, MOST_IDLE, KktSearch
from msplan.methods.twostage.common.memory import Memory
from msplan.methods.twostage.common.oracle import Oracle
from msplan.methods.twostage.common.search import Row
from msplan.methods.twostage.common.unbounded import DivergenceTest
from msplan.methods.twostage.filter_sqp import measures
from msplan.methods.twostage.filter_sqp.curvature import BlockSr1, HessianBlocks
from msplan.methods.twostage.filter_sqp.filter import Filter
from msplan.methods.twostage.filter_sqp.form import BlockForm, FormPoint
from msplan.methods.twostage.filter_sqp.line_search import AcceptedStep, line_search
from msplan.methods.twostage.filter_sqp.options import FilterSqpOptions
from msplan.methods.twostage.filter_sqp.restoration import restoring_steps
from msplan.methods.twostage.filter_sqp.subproblems import FilterSubproblems
from msplan.methods.twostage.filter_sqp.textbook import TextbookFilterSqp
from msplan.parallel.executor import SerialExecutor

TOLERANCE = 1e-8
LEEWAY = 100  # Tolerances within which a point is a solution, once rounding stops all progress.
UNMOVED = 1e-10  # Of the cost.
LEAST_DAMPING = 1e-9


class FilterSqp(KktSearch):
    """The paper's algorithm, with a restoration phase for when its QP gives no step."""

    uses_samples = False
    options: FilterSqpOptions
    at: FormPoint
    filter: Filter
    damping: float
    published = TextbookFilterSqp
    SAVED = ("duals", "damping", "last_length", "stall")

    def set_up(self, memory: Memory) -> None:
        job, first, self.tolerance = self.job, self.first, self.options.tolerance or TOLERANCE
        oracle = Oracle(job.model, SerialExecutor(), job.solver, workload=1)
        self.choose_start(oracle)
        self.form = form = BlockForm(job.model, *map(first.decision, (self.start, first.scale)))
        self.blocks, self.recourse_solves = HessianBlocks(form), oracle.solves
        self._begin(form.start, memory.get("curvature"))
        self.cost_unit = min(self.damping, 1.0)
        self.keep_best(PlanCost(first, oracle, oracle.every), memory)
        cost, bounds = partial(measures.feasible_cost, form), (form.lower, form.upper)
        self.divergence = DivergenceTest(cost, form.start, self.at.scale, bounds, form.column_names)
        if memory:
            self.recall(memory)
            self.at, self.filter.pairs = form.at(memory["point"]), memory["filter"]

    def _begin(self, point: Floats, curvature: Floats | None = None) -> None:
        self.at = self.form.at(point)
        self.filter, self.curvature = Filter.around(self.at), BlockSr1(self.blocks, curvature)
        self.duals: Floats = np.zeros(len(self.at.rows))
        self.damping, self.last_length = measures.steepness(self.at) or 1.0, 1.0

    def position(self) -> tuple[Floats, float]:
        point = self.first.point(self.form.decision(self.at.point))
        return point, self.at.cost if self._is_feasible() else np.inf

    def return_to(self, point: Floats) -> None:
        """With the point in the filter, only a cheaper one may leave the rows."""
        self._begin(self.form.completed(self.first.decision(point), self.job.solver))
        self.filter.add(self.at)
        self.stall.idle = 0

    def iterate(self) -> Row:
        before, move = self.at, None
        subproblems, epsilon = self._subproblems(), max(self.options.epsilon, self.last_length)
        if step := subproblems.descent(before.gradient, before.rows, epsilon):
            self.duals = step.duals
        if step and not self._is_solved():
            radius = min(4 * max(self.last_length, step.length), 1.0)
            if extended := subproblems.extended(step, radius, epsilon):
                move = line_search(subproblems, extended, self.filter, epsilon, halvings=1)
            move = move or line_search(subproblems, step, self.filter, epsilon)
        if move:
            self._take(move, is_extended=move.step is not step)
        elif not self._is_solved():
            self._recover()
        self._check_progress(before)
        return {
            "objective": self.at.cost,
            "violation": self.at.violation,
            "residual": measures.residual(self.at, self.duals, self.cost_unit),
            "step_size": move.step_size if move else 0.0,
            "active_rows": step.rows_used if step else None,
        }

    def _take(self, move: AcceptedStep, *, is_extended: bool) -> None:
        if not move.is_descent and self.filter.violation(self.at) > 0:
            self.filter.add(self.at)
        self.curvature.update(self.at, move.to, move.step.duals)
        self.at, self.duals = move.to, move.step.duals
        self.last_length = move.step_size * move.step.length
        if self.stall.idle:
            # Where many points are equally good, little damping lets the steps wander among them.
            self.damping *= 10
        elif move.step_size == 1:
            self.damping = max(self.damping / 4, LEAST_DAMPING * self._cost_scale)
        elif not is_extended:
            self.damping *= max(2, 0.5 / move.step_size)

    def _recover(self) -> None:
        """No step was taken: start the curvature afresh, and restore the rows if they need it."""
        self.curvature, self.damping = BlockSr1(self.blocks), self._cost_scale
        if self._is_feasible():
            self.damping *= 10.0**self.stall.idle
        else:
            self.filter.add(self.at)
            self._restore()

    def _restore(self) -> None:
        """Lower the violation until the filter takes the point. Where the violation is stationary
        it may be at a peak or a saddle, so the search steps aside and tries again."""
        least, wanted = self.at, 0.9 * self.filter.violation(self.at)
        for attempt in range(MOST_ESCAPES + 1):
            if attempt:
                downhill = self._subproblems().sideways()
                self.at = self.escape(attempt, self.at, downhill.direction if downhill else 0.0)
            for at in restoring_steps(self.at, self.filter.prices, self.blocks, self.job.solver):
                self.at = at
                restored = self.filter.violation(at) <= wanted and self.filter.accepts(at)
                if restored or self._is_feasible():
                    return
            self.at = least = min(least, self.at, key=self.filter.violation)
            if self._is_feasible(LEEWAY):
                return
        self.termination_status = "infeasible"

    def _check_progress(self, before: FormPoint) -> None:
        at, residual = self.at, measures.residual(self.at, self.duals, self.cost_unit)
        if self._is_feasible():
            self.watch(at.point)
        has_moved = abs(at.cost - before.cost) > UNMOVED * at.cost_size
        has_moved |= not self._is_feasible(1e4) and at.violation < 0.99 * before.violation
        if self._is_solved():
            self.termination_status = self.solved
            return
        worst = max(residual, measures.infeasibility(at).max(initial=0))
        has_ended = self.has_stalled(worst, has_moved)
        if self.stall.idle >= MOST_IDLE // 2 and self._is_nearly_solved():
            self.termination_status = self.termination_status or self.solved
        elif has_ended:
            self.termination_status = self.termination_status or "stalled"

    def _is_nearly_solved(self) -> bool:
        """What will do once rounding stops all progress. No QP resolves a very rare scenario."""
        at, tolerance = self.at, self.tolerance
        plain, beside_cost = (
            measures.residual(at, self.duals, unit, by_chance=True)
            for unit in (self.cost_unit, max(self.cost_unit, at.cost_size))
        )
        is_close = beside_cost <= LEEWAY * tolerance and plain <= np.sqrt(tolerance)
        return is_close and self._is_feasible(LEEWAY)

    def _subproblems(self) -> FilterSubproblems:
        return FilterSubproblems(self.at, self.curvature, self.damping, self.job.solver)

    @property
    def _cost_scale(self) -> float:
        return max(measures.steepness(self.at), self.cost_unit)

    def _is_feasible(self, leeway: float = 1) -> bool:
        return bool((measures.infeasibility(self.at) <= leeway * self.tolerance).all())

    def _is_solved(self) -> bool:
        residual = measures.residual(self.at, self.duals, self.cost_unit)
        return residual <= self.tolerance and self._is_feasible()

    def snapshot(self) -> Result:
        details = {
            "stationarity": None,
            "violation": self.at.violation,
            "recourse_solves": self.recourse_solves,
        }
        objective = self.at.cost if self._is_feasible(LEEWAY) else None
        return Result(
            objective=objective, decision=self.form.decision(self.at.point), details=details
        )

    def conclude(self, result: Result) -> None:
        result.details["stationarity"] = measures.stationarity(self.first, self.at, self.duals)
        super().conclude(result)

    def violated_rows(self) -> list[tuple[str, float]]:
        rows = np.flatnonzero(measures.infeasibility(self.at) > LEEWAY * self.tolerance)
        return list(zip(self.form.row_names(rows), self.at.excess[rows].tolist(), strict=True))

    def memory(self) -> Memory:
        own = {"point": self.at.point, "filter": self.filter.pairs}
        return super().memory() | own | {"curvature": self.curvature.entries}


def refusal(model: LoweredModel, options: FilterSqpOptions) -> str | None:
    if not any(stage.variables for stage in model.definition.stages):
        return "it needs a variable to decide"
    return first_stage.refusal(model)


METHOD = Method(FilterSqpOptions, refusal, FilterSqp.train)
