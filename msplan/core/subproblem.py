"""One node's stage with its cost-to-go attached, ready to be solved at any state."""

from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.core.cost_to_go import CostToGo, spread
from msplan.core.failures import Failure
from msplan.lowering.atoms import curve_count
from msplan.lowering.program import Program, ProgramNumbers, Varying
from msplan.lowering.scaling import TYPICAL_VALUE
from msplan.lowering.stage import LoweredStage
from msplan.lowering.variants import nearest_state, relaxed, without_cost
from msplan.solvers.fallback import FEW_CURVES
from msplan.solvers.interface import CutPool, Solutions, Status
from msplan.solvers.stage_solver import StageSolver
from msplan.tolerances import FEASIBILITY

# Shares of the median cost, and of the least: far above the solvers' tolerances and far below any
# real difference.
_TIE_COST, _MOST_TIE_COST = 1e-8, 1e-4


@cache
def _spread_out(count: int) -> Floats:
    """Numbers from 1 to 2 in no simple ratio to each other."""
    return 1 + np.sqrt(2 + np.pi * np.arange(count)) % 1


def tie_costs_of(numbers: ProgramNumbers, outgoing: Ints) -> Floats:
    """`Subproblem.tie_costs`, with a row for each program."""
    if not len(outgoing):
        return np.empty((len(numbers.cost), 0))
    counts = np.count_nonzero(numbers.cost, axis=1)
    costs = np.sort(np.where(numbers.cost == 0, np.inf, np.abs(numbers.cost)))
    costs[counts == 0] = TYPICAL_VALUE
    median, least = costs[np.arange(len(costs)), counts // 2], costs[:, 0]
    size = np.minimum(_TIE_COST * np.maximum(median, TYPICAL_VALUE), _MOST_TIE_COST * least)
    sides = np.where(numbers.upper[:, outgoing] < np.inf, -1, numbers.lower[:, outgoing] > -np.inf)
    return sides * size[:, None] * _spread_out(len(outgoing))


def with_tie_costs(table: Floats, program: Program, outgoing: Ints, ties: Floats) -> Floats:
    """A random cost replaces the program's, tie cost and all. `ties` may have one row."""
    varying = program.varying
    if "cost" not in varying.positions:
        return table
    by_column, table = np.zeros((len(ties), program.columns)), table.copy()
    by_column[:, outgoing] = ties
    table[:, varying.span("cost")] += by_column[:, varying.at("cost")]
    return table


class Subproblem:
    """A stage's program with its cost-to-go, and the solvers that stay warm on it.

    `outgoing` are the program's columns that go on to the children. `settings` are keyword
    arguments of `StageSolver`.
    """

    def __init__(
        self,
        stage: LoweredStage,
        outgoing: Ints,
        cost_to_go: CostToGo | None,
        discount: float,
        **settings: Any,
    ) -> None:
        self.stage = stage
        self.outgoing = outgoing
        self.cost_to_go = cost_to_go
        self.discount = discount
        self._settings = settings
        self._nearest: tuple[int, StageSolver, Ints] | None = None
        self._boxed: tuple[Floats, StageSolver] | None = None

    @cached_property
    def _attached(self) -> tuple[Program, CutPool | None]:
        if self.cost_to_go is None:
            return self.stage.program, None
        return self.cost_to_go.attach(self.stage.program, self.outgoing, self.discount)

    @cached_property
    def program(self) -> Program:
        return self._attached[0]

    @cached_property
    def lazy(self) -> CutPool | None:
        return self._attached[1]

    def solver_for(self, program: Program, table: Floats | None = None) -> StageSolver:
        """A solver for a variant of the program, with the same cuts."""
        if table is None:
            # With the state as data, each solve brings its own table.
            unlisted = np.empty((0, program.varying.width))
            table = unlisted if self.stage.incoming_as_data else self.stage.table
        return StageSolver(program, table, self.lazy, **self._settings)

    @cached_property
    def exact(self) -> StageSolver:
        return self.solver_for(self.program)

    @cached_property
    def relaxation(self) -> StageSolver:
        """With any integers relaxed, so that its duals give cuts."""
        return self.solver_for(relaxed(self.program)) if self.program.is_integer else self.exact

    @cached_property
    def tie_costs(self) -> Floats:
        """Slight costs on the outgoing state, which make a linear stage's choice of it unique.

        Decisions that tie under the cuts need not tie in truth. Without these, which of them a
        solve returns would depend on the solves before it, and `decide` would follow another policy
        than the one that was trained. They favour an upper bound, so a store keeps what it can.
        """
        program, columns = self.stage.program, self.outgoing
        is_linearised = 0 < curve_count(program) <= FEW_CURVES and not self.program.is_quadratic
        is_linear = self.program.is_linear or is_linearised
        if self.cost_to_go is None or not is_linear:
            return np.zeros(len(columns))
        return tie_costs_of(ProgramNumbers.of([program]), columns)[0]

    @cached_property
    def policy(self) -> StageSolver:
        if not np.count_nonzero(self.tie_costs):
            return self.exact
        cost = self.program.cost.copy()
        cost[self.outgoing] += self.tie_costs
        return self.exact.with_cost(cost, self._with_ties(self.stage.table))

    def _with_ties(self, table: Floats) -> Floats:
        return with_tie_costs(table, self.program, self.outgoing, self.tie_costs[None])

    def solve(self, incoming: Floats, which: Ints, table: Floats | None = None) -> Solutions:
        """The policy's decisions. Their duals are slightly off, so they give no cut."""
        solver = self.policy
        is_perturbed = solver.program is not self.program
        if is_perturbed and table is not None:
            table = self._with_ties(table)
        solutions = solver.solve(incoming, which, table=table)
        if np.count_nonzero(solutions.status):
            self._snap_to_feasible(solver, solutions, incoming, which, table)
        if is_perturbed:
            solutions.objective -= solutions.primal[:, self.outgoing] @ self.tie_costs
        return solutions

    def solve_unlisted(self, incoming: Floats, outcomes: Floats) -> Solutions:
        """As `solve`, under any values of the randoms, a row a solve."""
        if self.stage.incoming_as_data:
            outcomes, incoming = np.hstack([outcomes, incoming]), incoming[:, :0]
        table = self.stage.checked_table(outcomes)
        return self.solve(np.ascontiguousarray(incoming), np.arange(len(table)), table)

    def solve_all(self, incoming: Floats, solver: StageSolver) -> Solutions:
        solutions = solver.solve_all(incoming)
        if np.count_nonzero(solutions.status):
            every = np.arange(len(solutions.status))
            self._snap_to_feasible(solver, solutions, incoming[None], every, None)
        return solutions

    def solve_within(
        self, radius: float, incoming: Floats, which: Ints, table: Floats | None = None
    ) -> Solutions:
        """With the passed state held in a box. That gives a trial state, and no cut."""
        outcome = (self.stage.table if table is None else table)[which[0]]
        return self.solve_around(np.zeros(len(self.outgoing)), radius, incoming, outcome)

    def solve_around(
        self, centre: Floats, radius: float, incoming: Floats, outcome: Floats
    ) -> Solutions:
        """The same with any centre, for a table's row. The solver stays warm as the box moves."""
        count = len(centre)
        sides = centre - radius, centre + radius
        table = np.concatenate(sides)[None]
        if self._boxed is None or not np.array_equal(self._boxed[0], outcome):
            program = self.program.realise(outcome)
            box = spread(np.eye(count), self.outgoing, program.columns)
            rows = program.rows + np.arange(count)
            varying = Varying({"row_lower": rows, "row_upper": rows})
            boxed = replace(program.with_rows(box, *sides), varying=varying)
            self._boxed = outcome, self.solver_for(boxed, table)
        return self._boxed[1].solve(incoming[None], np.zeros(1, np.int64), table=table)

    def cost_to_go_value(self, primal: Floats, outgoing: Floats) -> Floats:
        """The undiscounted cost-to-go that one solution, or each of several, counted on."""
        if self.cost_to_go is None:
            return np.zeros(primal.shape[:-1])
        theta = primal.T[-self.cost_to_go.parts]
        return theta + self.cost_to_go.quadratic(outgoing) if len(self.cost_to_go.factor) else theta

    def nearest_feasible(
        self, incoming: Floats, which: Ints, table: Floats | None = None
    ) -> Solutions:
        """The distance to a state at which the stage and its feasibility cuts can be met.

        `primal` is a solution at that state, in the stage's own columns.
        """
        cuts = self.cost_to_go.feasibility if self.cost_to_go else []
        if self._nearest is None or self._nearest[0] != len(cuts):
            bare, columns = without_cost(relaxed(self.stage.program))
            if self.cost_to_go is not None and cuts:
                rows, intercepts = (
                    self.cost_to_go.cuts.coefficients[cuts],
                    self.cost_to_go.cuts.intercepts[cuts],
                )
                plain = ~rows[:, self.cost_to_go.states :].any(axis=1)  # `bare` has no bits.
                rows = spread(rows[plain, : self.cost_to_go.states], self.outgoing, bare.columns)
                bare = bare.with_rows(rows, intercepts[plain], np.full(plain.sum(), np.inf))
            solver = StageSolver(nearest_state(bare), self.stage.table[:, columns].copy("C"))
            self._nearest = len(cuts), solver, columns
        _, solver, columns = self._nearest
        table = None if table is None else table[:, columns].copy("C")
        solutions = solver.solve(incoming, which, table=table)
        solutions.primal = solutions.primal[:, self.program.incoming :]
        return solutions

    def _snap_to_feasible(
        self,
        solver: StageSolver,
        solutions: Solutions,
        incoming: Floats,
        which: Ints,
        table: Floats | None,
    ) -> None:
        """Solve again at the nearest feasible state, where the given one just misses."""
        rows = np.flatnonzero(np.isin(solutions.status, (Status.INFEASIBLE, Status.FAILED)))
        if not len(rows) or not self.program.incoming:
            return
        states = np.broadcast_to(incoming, (len(which), incoming.shape[1]))[rows]
        nearest = self.nearest_feasible(states, which[rows], table)
        allowed = FEASIBILITY * (1 + np.abs(states).sum(axis=1))
        near = (nearest.status == Status.OPTIMAL) & (nearest.objective <= allowed)
        far = (nearest.status == Status.OPTIMAL) & ~near
        solutions.status[rows[far]] = Status.INFEASIBLE
        if not near.any():
            return
        rows, moved = rows[near], nearest.primal[near, : self.program.incoming].copy("C")
        again = solver.solve(moved, which[rows], table=table)
        again.bound += np.nan_to_num(again.slope * (states[near] - moved)).sum(axis=1)
        again.primal = again.primal[:, : solutions.primal.shape[1]]
        again.duals = again.duals[:, : solutions.duals.shape[1]]
        solutions.put(rows, again)

    def failure(self, status: int, outcome: int | Floats, incoming: Floats) -> Failure:
        """`outcome` is a listed one's number, or the randoms' values."""
        values = (
            outcome if isinstance(outcome, np.ndarray) else self.stage.definition.outcomes[outcome]
        )
        whole = self.program if self.lazy is None else self.lazy.appended_to(self.program)
        return Failure(self.stage, status, values, incoming, whole=whole)
