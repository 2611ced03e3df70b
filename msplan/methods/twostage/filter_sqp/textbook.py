"""The algorithm of Liu and Ma as published, with Powell's BFGS update from the identity."""

import numpy as np

from msplan.arrays import Floats
from msplan.core.method import Result
from msplan.errors import InputError
from msplan.methods.twostage.common.kkt import conclude_kkt, solved_status
from msplan.methods.twostage.common.memory import Memory
from msplan.methods.twostage.common.quasi_newton import damped_bfgs, square_root
from msplan.methods.twostage.common.search import Row, Search
from msplan.methods.twostage.common.textbook import TOLERANCE, Direction, direction
from msplan.methods.twostage.filter_sqp import measures
from msplan.methods.twostage.filter_sqp.filter import COST_MARGIN, VIOLATION_SHARE
from msplan.methods.twostage.filter_sqp.form import BlockForm, FormPoint
from msplan.methods.twostage.filter_sqp.options import FilterSqpOptions
from msplan.methods.twostage.robust_sqp.bfgs import LEAST_CURVATURE, WORST_CONDITION

MOST_COLUMNS = 2000  # B is dense.
MOST_HALVINGS = 40


class TextbookFilterSqp(Search):
    """Steps 1 to 7. `matrix` is B, and `pairs` is the filter: a row of F and G for each member."""

    options: FilterSqpOptions
    matrix: Floats
    SAVED = ("matrix", "pairs", "duals")

    def set_up(self, memory: Memory) -> None:
        start = self.first.decision(self.start)
        self.form = form = BlockForm(self.job.model, start, np.ones(len(start)))
        if len(form.start) > MOST_COLUMNS:
            raise InputError(
                f"The published method has a dense matrix, for at most {MOST_COLUMNS:,} variables. "
                f"The extensive form has {len(form.start):,}. Leave out textbook."
            )
        self.at = form.at(memory.get("point", form.start))
        self.matrix, self.pairs = np.eye(len(form.start)), np.empty((0, 2))
        self.duals = np.zeros(len(self.at.rows))
        if memory:
            self.recall(memory)

    def iterate(self) -> Row:
        at, form, step_size = self.at, self.form, 0.0
        lower, upper = form.row_lower - at.rows, form.row_upper - at.rows
        active = np.flatnonzero(np.minimum(-lower, upper) <= self.options.epsilon)
        rows, box = (lower[active], upper[active]), (form.lower - at.point, form.upper - at.point)
        factor = square_root(self.matrix, WORST_CONDITION)
        if found := direction(at.gradient, factor, at.jacobian[active], rows, box, self.job.solver):
            self.duals = np.bincount(active, found.duals, len(lower)).astype(float)
        is_short = found and np.linalg.norm(found.step) <= (self.options.tolerance or TOLERANCE)
        if is_short and self._is_feasible:
            self.termination_status = solved_status(self.job)
        elif not found or not (step_size := self._search(found)):
            self.termination_status = "stalled"
        return {
            "objective": self.at.cost,
            "violation": self.at.violation,
            "step_size": step_size,
            "active_rows": len(active),
        }

    def _search(self, found: Direction) -> float:
        """Steps 3 to 7. As in the paper's table, a point must improve on the current one too."""
        at, step = self.at, found.step
        costs, violations = np.vstack([self.pairs, _pair(at)]).T
        for step_size in 0.5 ** np.arange(MOST_HALVINGS):
            cost, violation = _pair(trial := at.moved(step_size * step))
            is_cheaper = cost < costs - COST_MARGIN * violations
            if trial.is_defined and (is_cheaper | (violation < VIOLATION_SHARE * violations)).all():
                break
        else:
            return 0.0
        if at.gradient @ step > -(step @ self.matrix @ step) / 2:
            kept = (self.pairs < _pair(trial)).any(axis=1)
            self.pairs = np.vstack([self.pairs[kept], _pair(trial)])
        move = trial.point - at.point
        change = trial.gradient - at.gradient - self.duals @ (trial.jacobian - at.jacobian)
        curvature = max(float(move @ change), LEAST_CURVATURE * float(move @ self.matrix @ move))
        self.matrix, self.at = damped_bfgs(self.matrix, move, change, curvature), trial
        return float(step_size)

    @property
    def _is_feasible(self) -> bool:
        return measures.feasible_cost(self.form, self.at.point) < np.inf

    def snapshot(self) -> Result:
        details = {"stationarity": None, "violation": self.at.violation, "recourse_solves": 0}
        objective = self.at.cost if self._is_feasible else None
        return Result(
            objective=objective, decision=self.form.decision(self.at.point), details=details
        )

    def conclude(self, result: Result) -> None:
        result.details["stationarity"] = measures.stationarity(self.first, self.at, self.duals)
        conclude_kkt(self, result, list)

    def memory(self) -> Memory:
        return super().memory() | {"point": self.at.point}


def _pair(at: FormPoint) -> tuple[float, float]:
    return at.cost, float(at.excess.sum())
