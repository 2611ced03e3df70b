"""One node's stage with its future attached, ready to be solved at any state."""

from collections import Counter
from functools import cached_property

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.core.cost_to_go import CostToGo, spread
from msplan.core.failures import Failure
from msplan.lowering.program import Program
from msplan.lowering.stage import LoweredStage
from msplan.lowering.variants import nearest_state, relaxed, without_cost
from msplan.solvers.interface import CutPool, Solutions, Status
from msplan.solvers.stage_solver import StageSolver
from msplan.tolerances import FEASIBILITY


class Subproblem:
    """`outgoing` are the program's columns that go on to the children."""

    def __init__(
        self,
        stage: LoweredStage,
        outgoing: Ints,
        cost_to_go: CostToGo | None,
        discount: float,
        *,
        solver: str,
        workload: int,
    ) -> None:
        self.stage = stage
        self.outgoing = outgoing
        self.cost_to_go = cost_to_go
        self.discount = discount
        self.program = stage.program
        self.lazy: CutPool | None = None
        if cost_to_go is not None:
            self.program, self.lazy = cost_to_go.attach(stage.program, outgoing, discount)
        self._choice = solver, workload
        self._solvers: list[StageSolver] = []
        self._nearest: tuple[int, StageSolver, Ints] | None = None

    def solver_for(self, program: Program, table: Floats | None = None) -> StageSolver:
        """A solver for a variant of the program, with the same cuts."""
        if table is None:
            # With the state as data, each solve brings its own table.
            unlisted = np.empty((0, program.varying.width))
            table = unlisted if self.stage.incoming_as_data else self.stage.table
        name, workload = self._choice
        self._solvers.append(StageSolver(program, table, self.lazy, solver=name, workload=workload))
        return self._solvers[-1]

    @cached_property
    def exact(self) -> StageSolver:
        return self.solver_for(self.program)

    @cached_property
    def convex(self) -> StageSolver:
        """With any integers relaxed, so that its duals give cuts."""
        return self.solver_for(relaxed(self.program)) if self.program.is_integer else self.exact

    @property
    def counts(self) -> Counter[str]:
        return sum((solver.counts for solver in self._solvers), Counter())

    def solve(self, incoming: Floats, which: Ints, table: Floats | None = None) -> Solutions:
        solutions = self.exact.solve(incoming, which, table=table)
        if np.count_nonzero(solutions.status):
            self._forgive_rounding(self.exact, solutions, incoming, which, table)
        return solutions

    def solve_all(self, incoming: Floats, solver: StageSolver) -> Solutions:
        solutions = solver.solve_all(incoming)
        if np.count_nonzero(solutions.status):
            every = np.arange(len(solutions.status))
            self._forgive_rounding(solver, solutions, incoming[None], every, None)
        return solutions

    def solve_within(self, radius: float, incoming: Floats, which: Ints) -> Solutions:
        """With the passed state held in a box. That gives a trial state, and no cut."""
        count = len(self.outgoing)
        box = spread(np.eye(count), self.outgoing, self.program.columns)
        boxed = self.program.with_rows(box, np.full(count, -radius), np.full(count, radius))
        return self.solver_for(boxed).solve(incoming[None], which)

    @property
    def is_held_by_curvature_alone(self) -> bool:
        """Whether only curvature, and no floor or bound, holds the passed state in."""
        width = self.program.upper[self.outgoing] - self.program.lower[self.outgoing]
        return self.cost_to_go is not None and len(self.cost_to_go.factor) > 0 and np.inf in width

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

    def _forgive_rounding(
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

    def failure(self, status: int, outcome: int, incoming: Floats) -> Failure:
        return Failure(self.stage, status, self.stage.definition.outcomes[outcome], incoming)
