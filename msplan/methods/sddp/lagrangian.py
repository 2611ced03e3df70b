"""The Lagrangian dual of a stage with integers, with respect to its incoming state.

Bounded integer states are spelled out in bits, on which Lagrangian cuts are tight.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from msplan.arrays import Bools, Floats, Ints
from msplan.core.cost_to_go import CostToGo, with_bits
from msplan.core.node_groups import NodeGroup
from msplan.core.subproblem import Subproblem
from msplan.lowering.intervals import Range
from msplan.lowering.model import ROOT, LoweredModel
from msplan.lowering.program import Program, Varying
from msplan.lowering.variants import with_free_state, without_cost
from msplan.solvers.interface import Solutions, Status
from msplan.solvers.stage_solver import solve_once
from msplan.tolerances import NEGLIGIBLE, OPTIMAL_GAP

MOST_BITS = 64
_MOST_ROUNDS = 50


class WholeStates:
    """The state elements that are integer wherever they are passed on, and their ranges."""

    def __init__(self, model: LoweredModel) -> None:
        self._links = model.links
        count = 1 + max(link.elements.max(initial=-1) for link in model.links.values())
        self.is_whole = np.ones(count, bool)
        self.low, self.high = np.full(count, np.inf), np.full(count, -np.inf)
        for node, link in model.links.items():
            if node != ROOT:
                stage, at = model.definition.stages[node], link.elements
                self.is_whole[at] &= stage.integer[link.symbols]
                self.low[at] = np.minimum(self.low[at], np.ceil(stage.lower[link.symbols]))
                self.high[at] = np.maximum(self.high[at], np.floor(stage.upper[link.symbols]))

    def whole(self, node: int) -> Bools:
        return self.is_whole[self._links[node].elements]

    def binary(self, node: int) -> Bools:
        at = self._links[node].elements
        return self.is_whole[at] & (self.low[at] >= 0) & (self.high[at] <= 1)

    def bits(self, node: int) -> Ints:
        """As `CostToGo.bits`. States with the fewest digits come first, up to `MOST_BITS`."""
        at = self._links[node].elements
        width = self.high[at] - self.low[at]
        chosen = np.flatnonzero(self.is_whole[at] & (width > 1) & (width < 2**16))
        digits = np.floor(np.log2(width[chosen])).astype(np.int64) + 1
        rows = np.column_stack([chosen, self.low[at][chosen], digits]).astype(np.int64)
        rows = rows[np.argsort(digits, kind="stable")]
        return rows[np.cumsum(rows[:, 2]) <= MOST_BITS]


class LagrangianDual:
    """Prices a free copy of a child's incoming state, in place of fixing it.

    `positions` are where that copy lies in the parent's lifted state. A dual that is `costless`
    has cuts that are at most 0 wherever the child is feasible.
    """

    def __init__(
        self, child: Subproblem, box: Range, picks: Ints, whole: Bools, bits: Ints, costless: bool
    ) -> None:
        states, starts = len(picks), len(whole) + np.cumsum(bits[:, 2]) - bits[:, 2]
        read = np.isin(bits[:, 0], picks)
        own = bits[read]
        own[:, 0] = [np.flatnonzero(picks == element)[0] for element in own[:, 0]]
        digits = [
            np.arange(start, start + n) for start, n in zip(starts[read], own[:, 2], strict=True)
        ]
        self.positions = np.concatenate([picks, *digits])

        program, table = child.program, child.stage.table
        if costless:
            program, kept = without_cost(program)
            table = table[:, kept]
        program = with_free_state(program, box)
        program = replace(program, integer=np.append(whole[picks], program.integer[states:]))
        program = with_bits(program, np.arange(states), own)
        self._copy = np.append(np.arange(states), np.arange(child.program.columns, program.columns))
        program, self._table, self._prices = _with_varying_cost(program, table, self._copy)
        self._solver = child.solver_for(program, self._table)

    def solve(self, outcome: int, slope: Floats | float) -> Solutions:
        row = self._table[[outcome]]
        row[0, self._prices] -= slope
        return self._solver.solve(np.empty((1, 0)), np.zeros(1, np.int64), table=row)

    def evaluate(
        self, outcome: int, point: Floats, slope: Floats
    ) -> tuple[float, float, Floats] | None:
        """The cut's value at `point`; and the cost and offset of the copy that limits it."""
        solution = self.solve(outcome, slope)
        if solution.status[0] != Status.OPTIMAL:
            return None
        copy = solution.primal[0, self._copy]
        return solution.bound[0] + slope @ point, solution.objective[0] + slope @ copy, point - copy

    def strengthen(
        self, outcome: int, point: Floats, value: float, slope: Floats, target: float
    ) -> tuple[float, Floats]:
        """Raise a valid cut as far as it goes with its slope."""
        found = self.evaluate(outcome, point, slope)
        return max(value, found[0]) if found else value, slope

    def maximise(
        self, outcome: int, point: Floats, value: float, slope: Floats, target: float
    ) -> tuple[float, Floats]:
        """Raise a valid cut toward `target`, the stage's true value, by a level method."""
        costs, offsets, trial = [target], [np.zeros_like(point)], slope
        for _ in range(_MOST_ROUNDS):
            if (found := self.evaluate(outcome, point, trial)) is None:
                trial = (trial + slope) / 2
                continue
            if found[0] > value:
                value, slope = found[0], trial
            costs.append(found[1])
            offsets.append(found[2])
            nearest = _next_slope(np.array(costs), np.array(offsets), slope, value)
            if nearest is None:
                break
            trial = nearest
        return value, slope


class LagrangianDuals:
    """One worker's duals, each built when it is first needed."""

    def __init__(self, model: LoweredModel, subproblems: dict[int, Subproblem]) -> None:
        self._model = model
        self._subproblems = subproblems
        self._duals: dict[tuple[int, int, bool], LagrangianDual] = {}

    @cached_property
    def _states(self) -> WholeStates:
        return WholeStates(self._model)

    def of(
        self, group: NodeGroup, cost_to_go: CostToGo, child: int, *, costless: bool = False
    ) -> LagrangianDual:
        if (key := (group.name, child, costless)) not in self._duals:
            self._duals[key] = LagrangianDual(
                self._subproblems[child],
                self._model.incoming_ranges[child],
                group.picks[child],
                self._states.whole(group.name),
                cost_to_go.bits,
                costless,
            )
        return self._duals[key]

    def is_never_feasible(
        self, group: NodeGroup, cost_to_go: CostToGo, child: int, outcome: int
    ) -> bool:
        dual = self.of(group, cost_to_go, child, costless=True)
        return bool(dual.solve(outcome, 0.0).status[0] == Status.INFEASIBLE)

    def exclusion(
        self, group: NodeGroup, cost_to_go: CostToGo, child: int, outcome: int, state: Floats
    ) -> tuple[Floats, float] | None:
        """A row that cuts off a lifted state at which only its integers make a child infeasible.

        There is none if the state lies between feasible ones, which no binary state does.
        """
        dual = self.of(group, cost_to_go, child, costless=True)
        point, row = cost_to_go.lift(state)[dual.positions], np.zeros(cost_to_go.lifted)
        value, slope = dual.maximise(outcome, point, 0.0, np.zeros(len(point)), 1.0)
        if value > NEGLIGIBLE * np.abs(slope).max(initial=0):
            row[dual.positions] = -slope
            return row, value - float(slope @ point)
        picks = group.picks[child]
        if self._states.binary(group.name)[picks].all():
            row[picks] = 1 - 2 * np.round(state[picks])
            return row, 1 + float(row[picks] @ np.round(state[picks]))
        return None


def _next_slope(costs: Floats, offsets: Floats, best: Floats, value: float) -> Floats | None:
    """The slope nearest the best at which the dual's model is nearly at its top; None if done."""
    size, ones = len(best), np.ones((len(costs), 1))
    top = solve_once(
        Program.of([*np.zeros(size), -1], np.hstack([-offsets, ones]), row_upper=costs)
    )
    ceiling = -top.objective[0]
    if top.status[0] != Status.OPTIMAL or ceiling - value <= OPTIMAL_GAP * (1 + abs(ceiling)):
        return None
    level = ceiling if ceiling >= costs[0] else ceiling - (ceiling - value) / 20
    needed = level - costs - offsets @ best
    rows = np.hstack([offsets, -offsets])
    step = solve_once(Program.of(np.ones(2 * size), rows, row_lower=needed, lower=0.0))
    if step.status[0] != Status.OPTIMAL:
        return top.primal[0, :size]
    return best + step.primal[0, :size] - step.primal[0, size:]


def _with_varying_cost(
    program: Program, table: Floats, columns: Ints
) -> tuple[Program, Floats, Ints]:
    """A program and table in which these columns' costs vary too, and where they are in a row."""
    old = program.varying
    varying = Varying({**old.positions, "cost": np.union1d(old.at("cost"), columns)})
    wider = np.empty((len(table), varying.width))
    for part, positions in varying.positions.items():
        if part == "cost":
            wider[:, varying.span(part)] = program.cost[positions]
        own = (
            np.searchsorted(positions, old.at(part))
            if part == "cost"
            else np.arange(len(positions))
        )
        wider[:, varying.span(part).start + own] = table[:, old.span(part)]
    prices = varying.span("cost").start + np.searchsorted(varying.at("cost"), columns)
    return replace(program, varying=varying), wider, prices
