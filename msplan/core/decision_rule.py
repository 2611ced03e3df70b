"""What a trained policy does at a node: the one routine behind `decide` and every simulation."""

from dataclasses import dataclass

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.core.degeneracy import with_cost_perturbation
from msplan.core.extensive_form import ExtensiveForm
from msplan.core.failures import Failure
from msplan.core.method import Result
from msplan.core.subproblem import Subproblem
from msplan.lowering.model import LoweredModel
from msplan.model.definition import StageDefinition
from msplan.model.tape import Op
from msplan.solvers.interface import Status

_STRIP = 256


@dataclass(frozen=True)
class Decisions:
    """One row a solve, except in `symbols`, which is the evaluated tape: [symbol, solve].

    `duals` are for the stage's constraints in order, and `cost_to_go` is the cost-to-go counted on.
    """

    symbols: Floats
    cost: Floats
    duals: Floats
    cost_to_go: Floats


class Stuck(Exception):
    """The policy met a state at which a stage has no optimum."""

    def __init__(self, failure: Failure) -> None:
        self.failure = failure


class DecisionRule:
    """`lookahead` is what a node with children solves where the policy has no cuts for it.

    `cost_perturbation` is a direction in which to break ties between states.
    """

    def __init__(
        self,
        model: LoweredModel,
        result: Result,
        solver: str,
        workload: int,
        lookahead: ExtensiveForm | None = None,
        cost_perturbation: Floats | None = None,
    ) -> None:
        self.model = model
        self._result = result
        self._cost_perturbation = cost_perturbation
        self._choice = solver, workload
        self._solvers: dict[int, Subproblem] = {}
        self._lookahead = lookahead or ExtensiveForm(model)

    def decide(
        self, node: int, incoming: Floats, outcomes: Floats, which: Ints | None
    ) -> Decisions:
        """`outcomes` has each solve's randoms; `which` numbers them, if they are listed ones."""
        stage, count = self.model.definition.stages[node], len(incoming)
        rows = sum(block.size for block in stage.constraints)
        cost_to_go: Floats
        if self._result.decision is not None and node == self.model.graph.root[0][0]:
            variables = np.tile(self._result.decision, (count, 1))
            duals, cost_to_go = np.full((count, rows), np.nan), np.zeros(count)
        elif not (stage.variables or rows or self.model.children(node)):
            variables, duals, cost_to_go = (
                np.empty((count, 0)),
                np.empty((count, 0)),
                np.zeros(count),
            )
        else:
            variables, duals, cost_to_go = self._solve(node, incoming, outcomes, which)
        symbols = evaluate(stage, incoming, outcomes, variables)
        return Decisions(symbols, (stage.cost @ symbols)[0], duals[:, :rows], cost_to_go)

    def _solve(
        self, node: int, incoming: Floats, outcomes: Floats, which: Ints | None
    ) -> tuple[Floats, Floats, Floats]:
        solver, table, states = self._solver(node), None, incoming
        if solver.stage.incoming_as_data:
            table, states = (
                solver.stage.checked_table(np.hstack([outcomes, incoming])),
                incoming[:, :0],
            )
        elif which is None:
            table = solver.stage.checked_table(outcomes)
        if table is not None or which is None:
            which = np.arange(len(incoming))
        solutions = solver.solve(np.ascontiguousarray(states), which, table)
        for at in np.flatnonzero(solutions.status != Status.OPTIMAL)[:1]:
            raise Stuck(Failure(solver.stage, solutions.status[at], outcomes[at], incoming[at]))
        definition = self.model.definition.stages[node]
        symbols = definition.tape.symbols(Op.VARIABLE)
        variables = solutions.primal[:, _as_slice(solver.stage.column_of[symbols])]
        if (whole := definition.integer[symbols]).any():
            variables[:, whole] = variables[:, whole].round() + 0.0
        later = solver.cost_to_go_value(solutions.primal, solutions.primal[:, solver.outgoing])
        return variables, solutions.duals, later

    def _solver(self, node: int) -> Subproblem:
        if node not in self._solvers:
            model, cost_to_go = self.model, self._result.costs_to_go.get(node)
            if cost_to_go is not None:
                stage = model.stages[node]
            elif model.children(node):
                stage = self._lookahead.lowered(node)
            else:
                stage = model.given_state(node)
            outgoing = stage.column_of[model.links[node].symbols]
            if cost_to_go is not None and self._cost_perturbation is not None:
                stage = with_cost_perturbation(stage, outgoing, cost_to_go, self._cost_perturbation)
            name, workload = self._choice
            self._solvers[node] = Subproblem(
                stage,
                outgoing,
                cost_to_go,
                model.definition.discount,
                solver=name,
                workload=workload,
            )
        return self._solvers[node]


def evaluate(
    stage: StageDefinition, incoming: Floats, outcomes: Floats, variables: Floats
) -> Floats:
    """The stage's tape as [symbol, solve], from inputs with one row a solve."""
    tape = stage.tape
    symbols = np.empty((tape.size, len(incoming)))
    for op, values in ((Op.INCOMING, incoming), (Op.RANDOM, outcomes), (Op.VARIABLE, variables)):
        at = tape.symbols(op)
        # In strips, since turning a large array in one go misses the cache on every element.
        for start in range(0, len(values), _STRIP):
            symbols[at, start : start + _STRIP] = values[start : start + _STRIP].T
    return tape.evaluate(symbols)


def _as_slice(indices: Ints) -> Ints | slice:
    """A slice where they are neighbours, which saves a copy."""
    neighbours = len(indices) and indices[-1] - indices[0] == len(indices) - 1
    return slice(indices[0], indices[-1] + 1) if neighbours else indices
