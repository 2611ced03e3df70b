"""SQP on the extensive form, with an epsilon-active set and a filter.

Liu and Ma, "An SQP Algorithm for Recourse-based Stochastic Nonlinear Programming" (2016).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from msplan.arrays import Floats
from msplan.core.method import Job, Result
from msplan.errors import InputError
from msplan.methods.twostage.common.first_stage import FirstStage
from msplan.methods.twostage.common.kkt_search import (
    MOST_ESCAPES,
    MOST_IDLE,
    KktSearch,
    check_tolerance,
)
from msplan.methods.twostage.common.oracle import Oracle
from msplan.methods.twostage.common.runaway import check_bounded
from msplan.methods.twostage.common.starting import scouted
from msplan.methods.twostage.filter_sqp import measures
from msplan.methods.twostage.filter_sqp.curvature import Blocks, Curvature
from msplan.methods.twostage.filter_sqp.filter import Filter
from msplan.methods.twostage.filter_sqp.form import BlockForm, Iterate
from msplan.methods.twostage.filter_sqp.line_search import Move, line_search
from msplan.methods.twostage.filter_sqp.restoration import restoring_steps
from msplan.methods.twostage.filter_sqp.subproblems import Subproblems
from msplan.parallel.executor import SerialExecutor

LEEWAY = 100  # Tolerances within which a point is a solution, once rounding stops all progress.
UNMOVED = 1e-10  # Of the cost.
LEAST_DAMPING = 1e-9


@dataclass(frozen=True)
class Options:
    """`tolerance` is on the relative KKT residual. A row is in the QP if it is within `epsilon`
    of binding, in units of the variables' sizes."""

    tolerance: float = 1e-8
    epsilon: float = 0.5

    def __post_init__(self) -> None:
        check_tolerance(self.tolerance)
        if not self.epsilon >= 0:
            raise InputError(f"The option epsilon must be at least 0, not {self.epsilon}.")


class FilterSearch(KktSearch):
    def __init__(self, job: Job, options: Options) -> None:
        super().__init__(job)
        self.options = options
        self.first = FirstStage(job.model)
        oracle = Oracle(job.model, SerialExecutor(), job.solver, workload=1)
        decision, scale = map(self.first.decision, scouted(self.first, oracle, job))
        self.form = form = BlockForm(job.model, decision, scale)
        self.blocks = Blocks(form)
        self.at = form.at(form.start)
        self.recourse_solves = oracle.solves
        self.filter = Filter.around(self.at)
        self.curvature = Curvature(self.blocks)
        self.duals: Floats = np.zeros(len(self.at.rows))
        self.damping = measures.steepness(self.at) or 1.0
        self.cost_unit = min(self.damping, 1.0)
        self.last_length = 1.0

    def iterate(self) -> dict[str, float | None]:
        before, move = self.at, None
        subproblems, epsilon = self._subproblems(), max(self.options.epsilon, self.last_length)
        if step := subproblems.descent(before.gradient, before.rows, epsilon):
            self.duals = step.duals
        if step and not self._is_solved():
            radius = min(4 * max(self.last_length, step.length), 1.0)
            if bolder := subproblems.bolder(step, radius, epsilon):
                move = line_search(subproblems, bolder, self.filter, epsilon, halvings=1)
            move = move or line_search(subproblems, step, self.filter, epsilon)
        if move:
            self._take(move, is_bold=move.step is not step)
        elif not self._is_solved():
            self._recover()
        self._judge(before)
        return {
            "objective": self.at.cost,
            "violation": self.at.violation,
            "residual": measures.residual(self.at, self.duals, self.cost_unit),
            "step_size": move.step_size if move else 0.0,
            "active_rows": step.rows_used if step else None,
        }

    def _take(self, move: Move, *, is_bold: bool) -> None:
        if not move.is_descent and self.filter.violation(self.at) > 0:
            self.filter.add(self.at)
        self.curvature.update(self.at, move.to, move.step.duals)
        self.at, self.duals = move.to, move.step.duals
        self.last_length = move.step_size * move.step.length
        if self.idle:
            # Where many points are equally good, little damping lets the steps wander among them.
            self.damping *= 10
        elif move.step_size == 1:
            self.damping = max(self.damping / 4, LEAST_DAMPING * self._cost_scale)
        elif not is_bold:
            self.damping *= max(2, 0.5 / move.step_size)

    def _recover(self) -> None:
        """No step was taken: start the curvature afresh, and restore the rows if they need it."""
        self.curvature, self.damping = Curvature(self.blocks), self._cost_scale
        if self._is_feasible():
            self.damping *= 10.0**self.idle
        else:
            self.filter.add(self.at)
            self._restore()

    def _restore(self) -> None:
        """Lower the violation until the filter takes the point. Where the violation is stationary
        it may be at a peak or a saddle, so the search steps aside and tries again."""
        least, wanted = self.at, 0.9 * self.filter.violation(self.at)
        for attempt in range(MOST_ESCAPES + 1):
            if attempt:
                self._step_aside(attempt)
            for at in restoring_steps(self.at, self.filter.prices, self.blocks, self.job.solver):
                self.at = at
                restored = self.filter.violation(at) <= wanted and self.filter.accepts(at)
                if restored or self._is_feasible() or self.job.monitor.must_stop():
                    return
            self.at = least = min(least, self.at, key=self.filter.violation)
            if self._is_feasible(LEEWAY):
                return
        self.verdict = "infeasible"

    def _step_aside(self, attempt: int) -> None:
        direction = self.nudge(attempt, self.at.scale)
        if step := self._subproblems().sideways():
            direction += step.direction
        trials = (self.form.at(self.at.point + direction / 2**halved) for halved in range(20))
        self.at = next((trial for trial in trials if trial.is_defined), self.at)

    def _judge(self, before: Iterate) -> None:
        at, residual = self.at, measures.residual(self.at, self.duals, self.cost_unit)
        if self._is_feasible():
            check_bounded(at.point, self.form.column_names())
        has_moved = abs(at.cost - before.cost) > UNMOVED * at.cost_size
        has_moved |= not self._is_feasible(1e4) and at.violation < 0.99 * before.violation
        if self._is_solved():
            self.verdict = "solved"
            return
        worst = max(residual, measures.infeasibility(at).max(initial=0))
        has_ended = self.is_idling(worst, has_moved)
        if self.idle >= MOST_IDLE // 2 and self._is_nearly_solved():
            self.verdict = self.verdict or "solved"
        elif has_ended:
            self.verdict = self.verdict or "stalled"

    def _is_nearly_solved(self) -> bool:
        """What will do once rounding stops all progress. No QP resolves a very rare scenario."""
        at, tolerance = self.at, self.options.tolerance
        plain, beside_cost = (
            measures.residual(at, self.duals, unit, by_chance=True)
            for unit in (self.cost_unit, max(self.cost_unit, at.cost_size))
        )
        is_close = beside_cost <= LEEWAY * tolerance and plain <= np.sqrt(tolerance)
        return is_close and self._is_feasible(LEEWAY)

    def _subproblems(self) -> Subproblems:
        return Subproblems(self.at, self.curvature, self.damping, self.job.solver)

    @property
    def _cost_scale(self) -> float:
        return max(measures.steepness(self.at), self.cost_unit)

    def _is_feasible(self, leeway: float = 1) -> bool:
        return bool((measures.infeasibility(self.at) <= leeway * self.options.tolerance).all())

    def _is_solved(self) -> bool:
        residual = measures.residual(self.at, self.duals, self.cost_unit)
        return residual <= self.options.tolerance and self._is_feasible()

    def findings(self, is_final: bool) -> Result:
        decision = self.form.decision(self.at.point)
        details = measures.details(self.first, self.at, self.duals, self.recourse_solves)
        objective = self.at.cost if self._is_feasible(LEEWAY) else None
        return Result(objective=objective, decision=decision, details=details)

    def violated_rows(self) -> list[tuple[str, float]]:
        rows = np.flatnonzero(measures.infeasibility(self.at) > LEEWAY * self.options.tolerance)
        return list(zip(self.form.row_names(rows), self.at.excess[rows].tolist(), strict=True))

    def memory(self) -> dict[str, Any]:
        return {
            "point": self.at.point,
            "duals": self.duals,
            "filter": self.filter.pairs,
            "curvature": self.curvature.entries,
            "damping": self.damping,
            "last_length": self.last_length,
        }

    def recall(self, memory: dict[str, Any]) -> None:
        self.at, self.duals = self.form.at(memory["point"]), memory["duals"]
        self.filter.pairs = memory["filter"]
        self.curvature = Curvature(self.blocks, memory["curvature"])
        self.damping, self.last_length = memory["damping"], memory["last_length"]
