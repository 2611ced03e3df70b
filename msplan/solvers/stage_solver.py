"""The one routine that solves a stage, for training, simulation and the two-stage oracle."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from msplan import deadline
from msplan.arrays import Floats, Ints, changed
from msplan.lowering.atoms import curve_count
from msplan.lowering.program import Program
from msplan.solvers.fallback import FEW_CURVES, SEARCH, SHARDED_KERNEL, SolverSpec, fallback_chain
from msplan.solvers.interface import Batch, CutPool, Solutions, Solver, Status
from msplan.solvers.ordering import batch_order, outcome_order

WORTH_ORDERING = 200
CALL_EFFORT = 10  # What a call costs besides its solves.
_SMALL_PROGRAM = 400  # Columns and entries.
_LEAST_EFFORT = 0.2


def effort(program: Program, solver: str = "auto") -> float:
    """Roughly what one solve costs, in solves of a small linear program. No clock is read."""
    share = (program.columns + len(program.matrix.data)) / _SMALL_PROGRAM
    size = max(1.0, share) ** 1.5
    if solver != "ipopt" and (curves := curve_count(program)):
        return (8 + 1.5 * curves**2) * size if curves <= FEW_CURVES else 200 * size + 15 * curves
    if program.is_integer:
        return min(1000, 10 * 2 ** min(int(program.integer.sum()), 10)) * size
    if program.nonlinear is not None:
        return 300 * size
    if program.is_quadratic:
        return 5 * size
    return size if share >= 1 else max(share, _LEAST_EFFORT)


@dataclass
class Tally:
    """The work of one or several `StageSolver`s: their `counts`, and the `effort` of it all."""

    counts: Counter[str] = field(default_factory=Counter)
    effort: float = 0.0


class StageSolver:
    """Solves one program for many states and outcomes, passing any doubt to the next solver.

    `table` lists the outcomes, one a row. The caller may append to `lazy` between calls.
    `workload` is the number of solves that the whole job expects: a small job is not worth a
    compile. `gap` and `nodes` are where a search with integers may stop. Solvers of large stages
    that are given the same `first_bases` take their first basis from each other.

    `counts` has the solves that each solver settled, and as "fallback" those that have
    an optimum, or failed, and that the first solver did not settle.
    """

    def __init__(
        self,
        program: Program,
        table: Floats,
        lazy: CutPool | None = None,
        *,
        solver: str = "auto",
        workload: int = 0,
        gap: float = 0.0,
        nodes: int | None = None,
        tally: Tally | None = None,
        first_bases: dict | None = None,
    ) -> None:
        self.program = program
        self.table = table
        self._limits = gap, nodes
        self.lazy = CutPool(np.empty(0, np.int64)) if lazy is None else lazy
        self._tally = tally or Tally()
        self.counts = self._tally.counts
        self.effort = effort(program, solver)
        self._chain = fallback_chain(program, self.lazy, solver, workload)
        if gap:  # Where our search stops short depends on the searches before it.
            self._chain = [spec for spec in self._chain if spec is not SEARCH]
        self._built: dict[str, Solver] = {}
        self._settings: dict[str, Any] = {"solver": solver, "workload": workload}
        self._first_bases = {} if first_bases is None else first_bases
        self._original: StageSolver | None = None

    def with_cost(self, cost: Floats, table: Floats) -> "StageSolver":
        """For a continuous program at slightly other costs. If it is large, they share bases."""
        program = changed(self.program, cost=cost)
        twin = StageSolver(program, table, self.lazy, tally=self._tally, **self._settings)
        twin._original = self
        return twin

    def solve(self, incoming: Floats, which: Ints, *, table: Floats | None = None) -> Solutions:
        """Solve `i` has the outcome `table[which[i]]`, and `incoming[i]` or else its only row."""
        table, order = self.table if table is None else table, None
        if len(which) >= WORTH_ORDERING:
            order = batch_order(self.program, incoming, table[which])
        return self._solve_in_turn(Batch(incoming, table, which, True, *self._limits), order)

    def solve_in_order(self, incoming: Floats, table: Floats) -> Solutions:
        """A solve for each row of a table in which like rows are neighbours already."""
        return self._solve_in_turn(
            Batch(incoming, table, np.arange(len(table)), True, *self._limits), None
        )

    def solve_all(self, incoming: Floats, *, wants_solution: bool = False) -> Solutions:
        """An answer for each listed outcome, in the table's order."""
        batch = Batch(
            incoming[None], self.table, self._every_outcome, wants_solution, *self._limits
        )
        return self._solve_in_turn(batch, self.order)

    @cached_property
    def compiled(self) -> tuple[str, Any] | None:
        """The first solver's name and itself, if it is a `CompiledSolver` that works here."""
        solver, spec = self._first_solver, self._chain[0]
        return (spec.name, solver) if spec.is_compiled and spec is not SHARDED_KERNEL else None

    @cached_property
    def _every_outcome(self) -> Ints:
        return np.arange(len(self.table))

    @cached_property
    def order(self) -> Ints:
        return outcome_order(self.table)

    @cached_property
    def _first_solver(self) -> Any:
        solver: Any = self._solver(self._chain[0])
        if self._chain[0].is_compiled and not solver.is_available:
            del self._chain[0]
        return self._solver(self._chain[0])

    def _solve_in_turn(self, batch: Batch, order: Ints | None) -> Solutions:
        deadline.check()
        solver, first = self._first_solver, self._chain[0]
        if order is None:
            solutions = solver.solve(batch)
        elif first.is_compiled:
            solutions = solver.solve(batch, order)
        else:
            solutions = Solutions.failed(self.program, batch)
            solutions.put(order, solver.solve(batch.part(order)))
        self.counts[first.name] += len(batch.which)
        self._tally.effort += CALL_EFFORT + self.effort * len(batch.which)
        if np.count_nonzero(solutions.status):
            self._fall_back(batch, solutions)
        return solutions

    def _fall_back(self, batch: Batch, solutions: Solutions) -> None:
        spec = self._chain[0]
        doubted = rows = np.flatnonzero(_unsettled(spec, solutions.status))
        for successor in self._chain[1:]:
            if not len(rows):
                break
            self.counts[spec.name] -= len(rows)
            spec = successor
            self.counts[spec.name] += len(rows)
            solutions.put(rows, self._solver(spec).solve(batch.part(rows)))
            rows = rows[_unsettled(spec, solutions.status[rows])]
        troubled = np.isin(solutions.status[doubted], (Status.OPTIMAL, Status.FAILED))
        if self._chain[0] is not SEARCH:  # It hands on long searches by design.
            self.counts["fallback"] += int(troubled.sum())

    def _solver(self, spec: SolverSpec) -> Solver:
        if spec.class_name not in self._built:
            self._built[spec.class_name] = self._build(spec)
        return self._built[spec.class_name]

    def _build(self, spec: SolverSpec) -> Solver:
        solver: Any
        if spec is SHARDED_KERNEL and self._original is not None:
            solver = self._original._solver(spec)
            return solver.with_cost(self.program)
        solver = spec.build(self.program, self.lazy)
        if spec is SHARDED_KERNEL:
            solver.first_bases = self._first_bases
        return solver


def _unsettled(spec: SolverSpec, status: Ints) -> Ints:
    return status == Status.FAILED if spec.decides else status != Status.OPTIMAL


def solve_once(program: Program, solver: str = "auto") -> Solutions:
    """One answer, with its solution, for a program with no incoming state and nothing varying."""
    stage = StageSolver(program, np.empty((1, 0)), solver=solver)
    return stage.solve(np.empty((1, 0)), np.zeros(1, np.int64))
