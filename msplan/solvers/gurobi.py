"""Linear, quadratic and mixed-integer programs on Gurobi, with one model kept for all solves."""

import signal
import threading
from typing import Any

import numpy as np
from scipy import sparse

from msplan import deadline
from msplan.arrays import Bools, Floats
from msplan.errors import InputError
from msplan.lowering.program import Program
from msplan.solvers.interface import Batch, CutPool, Solutions, Status
from msplan.solvers.verification import Verifier, entry_places
from msplan.solvers.working_set import WorkingSet
from msplan.tolerances import OPTIMAL_GAP

try:
    import gurobipy
    from gurobipy import GRB
except ImportError:
    raise InputError(
        "Gurobi is not installed. Install it with: pip install 'msplan[gurobi]'"
    ) from None

SETTINGS = {
    "OutputFlag": 0, "Threads": 1, "FeasibilityTol": 1e-9, "OptimalityTol": 1e-9,
    "IntFeasTol": 1e-9, "MIPGapAbs": 1e-9, "BarConvTol": 1e-11,
    "BarIterLimit": 300, "DualReductions": 0,
}  # fmt: skip
# Dual simplex first, for its warm start. Whatever is not proven optimal is solved again from cold.
ATTEMPTS = (
    {"Method": 1, "NumericFocus": 0, "Presolve": -1},
    {"Method": 2, "NumericFocus": 2, "Presolve": 0},
    {"Method": 0, "NumericFocus": 3, "Presolve": 0},
)
STATUSES = {
    GRB.OPTIMAL: Status.OPTIMAL,
    GRB.SUBOPTIMAL: Status.OPTIMAL,  # The checks have the last word.
    GRB.NODE_LIMIT: Status.OPTIMAL,
    GRB.SOLUTION_LIMIT: Status.OPTIMAL,
    GRB.INFEASIBLE: Status.INFEASIBLE,
    GRB.UNBOUNDED: Status.UNBOUNDED,
}
_this_thread = threading.local()


class Gurobi:
    """A stage's solver on Gurobi.

    A row with two different finite bounds has a twin constraint, for the upper one.
    """

    def __init__(self, program: Program, lazy: CutPool) -> None:
        self.program = program
        self.lazy = lazy
        self._verifier = Verifier(program, lazy)
        self._working_set = WorkingSet(lazy)
        self._model: Any = None
        self._twinned = np.zeros(program.rows, bool)
        self._has_hessian = self._is_timed = False
        self._attempt: dict[str, int] = {}

    def solve(self, batch: Batch) -> Solutions:
        solutions = Solutions.failed(self.program, batch)
        if self.program.is_integer:
            self._working_set.take_all()  # A search is too dear to repeat.
        self._working_set.take_newest()
        try:
            for i in range(len(batch.which)):
                solutions.put(slice(i, i + 1), self._solve_one(batch.part(slice(i, i + 1))))
        except gurobipy.GurobiError as error:
            raise _explained(error, self.program) from None
        return solutions

    def _solve_one(self, batch: Batch) -> Solutions:
        program = self.program.realise(batch.table[batch.which[0]])
        self._write(program, batch.incoming[0])
        if program.is_integer:
            self._model.Params.MIPGap = max(batch.gap, OPTIMAL_GAP)
            self._model.Params.NodeLimit = batch.nodes or GRB.INFINITY
            self._model.Params.SolutionLimit = GRB.MAXINT
        for attempt in ATTEMPTS:
            self._use(attempt)
            status, point = self._solve_with_pool()
            solutions = Solutions.failed(program, batch)
            if status == Status.OPTIMAL:
                solutions = self._verified(batch, point)
                if solutions.status[0] == Status.OPTIMAL:
                    return solutions
            elif status != Status.FAILED:
                solutions.status[0] = status
                if program.is_integer or attempt is ATTEMPTS[-1]:
                    break
            self._model.reset()
        if solutions.status[0] == Status.UNBOUNDED:
            solutions.status[0] = self._unbounded_or_infeasible()
        return solutions

    def _use(self, attempt: dict[str, int]) -> None:
        if attempt is not self._attempt:
            self._attempt = attempt
            for name, value in attempt.items():
                self._model.setParam(name, value)

    def _verified(self, batch: Batch, point: Floats) -> Solutions:
        model, rows = self._model, self.program.rows
        if self.program.is_integer:
            return self._verifier.verify_integer(batch, point[None], np.array([model.ObjBound]))
        held = self._working_set.rows
        try:
            found = np.array(model.getAttr("Pi", self._rows + [self._cuts[k] for k in held]))
        except (AttributeError, gurobipy.GurobiError):
            return Solutions.failed(self.program, batch)
        duals, lazy_duals = found[:rows].copy(), found[len(self._rows) :]
        duals[self._twinned] += found[rows : len(self._rows)]
        self._working_set.drop_idle(lazy_duals)
        return self._verifier.verify(batch, point[None], duals[None], lazy_duals[None], held)

    def _solve_with_pool(self) -> tuple[Status, Floats]:
        while True:
            self._write_held_rows()
            status = self._optimize()
            if self._model.Status == GRB.INF_OR_UNBD:
                status = Status.UNBOUNDED
            if status == Status.OPTIMAL:
                point = np.array(self._model.getAttr("X", self._columns))
                if not self._working_set.take_broken(point):
                    return status, point
            elif status == Status.INFEASIBLE or not self._working_set.take_all():
                return status, np.empty(0)

    def _optimize(self) -> Status:
        """At the deadline, a search with integers that has found a point ends as optimal."""
        deadline.check()
        model = self._model
        if (seconds := deadline.remaining()) < np.inf or self._is_timed:
            model.Params.TimeLimit, self._is_timed = seconds + 0.01, seconds < np.inf
        model.optimize()
        if model.Status == GRB.NODE_LIMIT and not model.SolCount:
            model.Params.NodeLimit, model.Params.SolutionLimit = GRB.INFINITY, 1
            return self._optimize()
        if model.Status == GRB.INTERRUPTED:
            signal.raise_signal(signal.SIGINT)  # Gurobi took the Ctrl-C that was meant for us.
        if model.Status in (GRB.INTERRUPTED, GRB.TIME_LIMIT):
            if self.program.is_integer and model.SolCount:
                return Status.OPTIMAL
            deadline.check()
        return STATUSES.get(model.Status, Status.FAILED)

    def _unbounded_or_infeasible(self) -> Status:
        """Gurobi's word for unbounded means only that there is a ray."""
        self._model.setObjective(0.0)
        self._has_hessian = False
        found = self._optimize()
        return Status.UNBOUNDED if found == Status.OPTIMAL else found

    def _write_held_rows(self) -> None:
        lazy, held = self.lazy, self._working_set.rows.tolist()
        for row in self._cuts.keys() - held:
            self._model.remove(self._cuts.pop(row))
        for row in held:
            if row not in self._cuts:
                terms = gurobipy.LinExpr(lazy.coefficients[row].tolist(), self._lazy_columns)
                self._cuts[row] = self._model.addLConstr(terms, ">", lazy.intercepts[row])

    def _write(self, program: Program, incoming: Floats) -> None:
        low, high, varying = program.row_lower, program.row_upper, self.program.varying
        ranged = np.isfinite(low) & np.isfinite(high) & (low != high)
        if self._model is None or (ranged & ~self._twinned).any():
            self._load(ranged | self._twinned)
        model, columns, first = self._model, self._columns, program.incoming
        model.setAttr("LB", columns, [*incoming, *program.lower[first:]])
        model.setAttr("UB", columns, [*incoming, *program.upper[first:]])

        senses = np.where(low == high, "=", np.where(np.isfinite(low), ">", "<"))
        model.setAttr("Sense", self._rows[: len(low)], senses.tolist())
        sides = [*np.where(np.isfinite(low), low, high), *high[self._twinned]]
        model.setAttr("RHS", self._rows, sides)
        for position, constraint, column in self._entries:
            model.chgCoeff(constraint, column, program.matrix.data[position])

        # The incoming state's share of the squares goes into the cost and the constant.
        start = np.concatenate([incoming, np.zeros(program.columns - first)])
        cost = program.cost + (program.weight * (program.factor @ start + program.offset)) @ (
            program.factor
        )
        cost[:first] = 0.0
        if not self._has_hessian or {"factor", "weight"} & varying.positions.keys():
            if program.is_quadratic and program.columns > first:
                decisions, hessian = columns[first:], program.hessian()[first:, first:]
                model.setMObjective(hessian / 2, None, 0.0, decisions, decisions)
            self._has_hessian = True
        model.setAttr("Obj", columns, cost.tolist())
        model.ObjCon = program.objective(start)

    def _load(self, twinned: Bools) -> None:
        program = self.program
        model = self._model = gurobipy.Model(env=_environment())
        if not program.is_integer:
            model.Params.IterationLimit = 10_000 + 50 * (program.rows + program.columns)
        integer = program.integer & (np.arange(program.columns) >= program.incoming)
        variables = model.addMVar(program.columns, vtype=np.where(integer, "I", "C"))
        source = np.concatenate([np.arange(program.rows), np.flatnonzero(twinned)])
        rows = sparse.csr_array(program.matrix[source])
        self._rows = model.addMConstr(rows, variables, "<", np.zeros(len(source))).tolist()
        self._columns = variables.tolist()
        self._lazy_columns = [self._columns[column] for column in self.lazy.columns]
        at = program.varying.at("matrix")
        twin = program.rows + np.cumsum(twinned) - 1
        self._entries = [
            (position, self._rows[constraint], self._columns[column])
            for position, row, column in zip(at, *entry_places(program.matrix, at), strict=True)
            for constraint in ([row, twin[row]] if twinned[row] else [row])
        ]
        self._cuts: dict[int, Any] = {}
        self._twinned, self._has_hessian, self._attempt = twinned, False, {}
        model.update()


def _environment() -> Any:
    """Each environment takes a licence, so all stages share one. Two threads may not."""
    if not hasattr(_this_thread, "environment"):
        _this_thread.environment = gurobipy.Env(params=SETTINGS)
    return _this_thread.environment


def _explained(error: Any, program: Program) -> InputError:
    if error.errno == GRB.Error.SIZE_LIMIT_EXCEEDED:
        return InputError(
            f"This Gurobi licence is too small for a stage of {program.columns:,} variables and "
            f"{program.rows:,} rows, with its cuts. The licence bundled with gurobipy takes 2,000 "
            "of each, and 200 variables with a quadratic cost. Use a full licence, or another "
            "solver."
        )
    return InputError(f"Gurobi stopped: {error.message}. Put that right, or use another solver.")
