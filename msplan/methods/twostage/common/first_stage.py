"""The first stage as every two-stage method sees it: one deterministic problem over a point."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from msplan.arrays import Floats
from msplan.core.failures import Failure
from msplan.errors import Error
from msplan.lowering.model import LoweredModel
from msplan.lowering.program import Program
from msplan.lowering.starts import given_start, inside, starting_at, with_starts, within_domains
from msplan.lowering.tangent import Tangent
from msplan.lowering.variants import at_state, without_cost
from msplan.methods.twostage.common.scales import scale_from_bounds
from msplan.model.tape import Op
from msplan.solvers.interface import Status
from msplan.solvers.stage_solver import solve_once
from msplan.tolerances import FEASIBILITY

if TYPE_CHECKING:
    from msplan.lowering.derivatives import Derivatives


def refusal(
    model: LoweredModel, *, takes_reliabilities: bool = False, takes_risk: bool = False
) -> str | None:
    """Why the model is not a continuous, risk-neutral one with a single deterministic first stage
    and at most one stage after it."""
    definition, root = model.definition, model.graph.root
    stages = [definition.stages[node] for node in definition.reachable]
    later = [child for node, _ in root for child, _ in model.children(node)]
    if any(model.children(node) for node in later):
        return "it needs at most two stages"
    if len(root) > 1 or len(definition.stages[root[0][0]].probabilities) > 1:
        return "it needs a first stage with nothing random in it"
    if any(stage.integer.any() for stage in stages):
        return "it takes no integer variables"
    if not takes_risk and not definition.is_risk_neutral:
        return "it minimises a mean, and takes no risk measure"
    if not takes_reliabilities and any(stage.reliabilities for stage in stages):
        return "it takes no chance or buffered constraints"
    return None


class FirstStage:
    """The first stage as a function of a point, which has an entry for each column of `program`:
    the initial state, which its bounds fix, the variables, and any that stand for maxima.
    `point[outgoing]` goes to the second stage."""

    def __init__(self, model: LoweredModel) -> None:
        self.node = model.graph.root[0][0]
        self.stage = model.stages[self.node]
        self.outgoing = model.outgoing_columns(self.node)
        self._initial = model.initial
        self.is_convex = model.doubts[self.node] is None
        self.program = at_state(self.stage.program, model.initial, self.stage.table[0])
        self.lower, self.upper = self.program.lower, self.program.upper
        self.row_lower, self.row_upper = self.program.row_lower, self.program.row_upper

    @cached_property
    def local_program(self) -> Program:
        """`program` for Ipopt, beginning at `start`."""
        program = at_state(with_starts(self.stage), self._initial, self.stage.table[0])
        return starting_at(program, np.arange(program.columns), self.start)

    @cached_property
    def start(self) -> Floats:
        """The user's start, or else zero, within the bounds and the functions' domains."""
        given, terms = given_start(with_starts(self.stage)), self.program.nonlinear
        point = np.clip(np.nan_to_num(given), self.lower, self.upper)
        if terms is not None and within_domains(terms, point, self.lower, self.upper) is not point:
            point = inside(point, self.lower, self.upper)
            point = within_domains(terms, point, self.lower, self.upper)
        return self.point(self.decision(point))

    @cached_property
    def scale(self) -> Floats:
        """A typical size of each entry's moves: its range, unless that is missing or vast."""
        return scale_from_bounds(self.start, self.lower, self.upper)

    def scale_at(self, point: Floats) -> Floats:
        """`scale`, grown where an entry has gone beyond it."""
        width = self.upper - self.lower
        return np.maximum(self.scale, np.minimum(np.abs(point), width))

    @cached_property
    def derivatives(self) -> "Derivatives":
        """`values(point)`, `tangent(point)` and `hessian(point, weights)`."""
        from msplan.lowering.derivatives import Derivatives

        return Derivatives(self.program)

    def values(self, point: Floats) -> tuple[float, Floats]:
        """The cost and the rows' activities."""
        if self.program.nonlinear is None:
            return self.program.objective(point), self.program.matrix @ point
        return self.derivatives.values(point)

    def tangent(self, point: Floats) -> Tangent:
        program = self.program
        if program.nonlinear is not None:
            return self.derivatives.tangent(point)
        force = program.weight * (program.factor @ point + program.offset)
        cost, rows = self.values(point)
        return Tangent(cost, program.cost + force @ program.factor, rows, program.matrix.copy())

    def excess(self, rows: Floats) -> Floats:
        """By how much each row's activity misses its bounds."""
        return np.maximum(np.maximum(self.row_lower - rows, rows - self.row_upper), 0.0)

    def room(
        self, point: Floats, rows: Floats, radius: float = np.inf
    ) -> tuple[tuple[Floats, Floats], tuple[Floats, Floats]]:
        """The limits on the rows' change from these activities, and on a step within `radius`."""
        box = np.maximum(self.lower - point, -radius), np.minimum(self.upper - point, radius)
        return (self.row_lower - rows, self.row_upper - rows), box

    def spread(self, gradient: Floats) -> Floats:
        """A gradient in the outgoing state, as one in the whole point."""
        whole = np.zeros(self.program.columns)
        whole[self.outgoing] = gradient
        return whole

    def decision(self, point: Floats) -> Floats:
        """For `Result.decision`."""
        return point[self.stage.column_of[self.stage.definition.tape.symbols(Op.VARIABLE)]]

    def point(self, decision: Floats) -> Floats:
        """The inverse of `decision`."""
        definition, column_of = self.stage.definition, self.stage.column_of
        tape = definition.tape
        values = np.zeros(tape.size)
        values[tape.symbols(Op.VARIABLE)] = decision
        values[tape.symbols(Op.INCOMING)] = self._initial
        values[tape.symbols(Op.RANDOM)] = definition.outcomes[0]
        point = np.zeros(self.program.columns)
        point[column_of[column_of >= 0]] = tape.evaluate(values)[column_of >= 0]
        return point

    def violation(self, point: Floats) -> float:
        """The most by which a row or a bound is missed."""
        outside = np.maximum(self.lower - point, point - self.upper)
        return float(np.append(self.excess(self.values(point)[1]), outside).max(initial=0.0))

    def is_feasible(self, point: Floats) -> bool:
        """Each row and bound is judged by the size of its own terms."""
        _, _, rows, jacobian = self.tangent(point)
        terms = np.nan_to_num(abs(jacobian) @ np.abs(point), posinf=0.0) + np.abs(rows)
        misses = np.append(self.excess(rows), np.maximum(self.lower - point, point - self.upper))
        return bool((misses <= FEASIBILITY * (1 + np.append(terms, np.abs(point)))).all())

    def projected(self, point: Floats, solver: str) -> Floats:
        """The nearest feasible point, or `point` itself if none is found."""
        program = without_cost(self.local_program)[0]
        program = program.with_squares(sparse.diags_array(1 / self.scale), np.ones(len(point)))
        solution = solve_once(replace(program, offset=-point / self.scale), solver)
        return solution.primal[0] if solution.status[0] == Status.OPTIMAL else point

    def error(self, status: Status) -> Error:
        """The report of a first stage that has no optimum."""
        return Failure(self.stage, status, self.stage.definition.outcomes[0], self._initial).error()

    def master_error(self, status: Status, point: Floats, solver: str) -> Error:
        """A model of the recourse may fall without limit where the recourse does not. So the first
        stage is unbounded only if it still is with the state held at `point`."""
        if status == Status.UNBOUNDED:
            lower, upper = self.lower.copy(), self.upper.copy()
            lower[self.outgoing] = upper[self.outgoing] = point[self.outgoing]
            held = solve_once(replace(self.local_program, lower=lower, upper=upper), solver)
            status = status if held.status[0] == status else Status.FAILED
        return self.error(status)

    def stationarity(self, point: Floats, recourse_gradient: Floats) -> float | None:
        """The largest entry of a unit gradient step, projected on the linearised constraints.

        It is zero exactly at a KKT point. Rows that `point` misses may stay missed by as much.
        """
        _, gradient, rows, jacobian = self.tangent(point)
        if not np.isfinite(np.concatenate([gradient, rows, jacobian.data])).all():
            return None
        projection = Program.of(
            gradient + self.spread(recourse_gradient),
            jacobian,
            factor=sparse.eye_array(len(point)),
            row_lower=np.minimum(self.row_lower - rows, 0.0),
            row_upper=np.maximum(self.row_upper - rows, 0.0),
            lower=np.minimum(self.lower - point, 0.0),
            upper=np.maximum(self.upper - point, 0.0),
        )
        solution = solve_once(projection)
        if solution.status[0] != Status.OPTIMAL:
            solution = solve_once(projection, "ipopt")
        solved = solution.status[0] == Status.OPTIMAL
        return float(np.abs(solution.primal[0]).max(initial=0.0)) if solved else None

    def details(self, point: Floats, recourse_gradient: Floats, solves: int) -> dict[str, Any]:
        """What every two-stage result reports."""
        return {
            "stationarity": self.stationarity(point, recourse_gradient),
            "violation": self.violation(point),
            "recourse_solves": solves,
        }
