"""What a trained policy does at a node: the one routine behind `decide` and every simulation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from msplan.arrays import Floats, Ints
from msplan.core.extensive_form import ExtensiveForm
from msplan.core.failures import Failure
from msplan.core.method import Result
from msplan.core.process_subproblem import subproblem_for
from msplan.core.subproblem import Subproblem
from msplan.lowering.model import LoweredModel
from msplan.lowering.scaling import constraint_units, variable_units
from msplan.model.definition import StageDefinition
from msplan.model.tape import Op
from msplan.solvers.interface import Solutions

_STRIP = 256


@dataclass(frozen=True)
class Decisions:
    """What some solves decided, a row each. `symbols` is the evaluated tape, as [symbol, solve].

    `duals` are for the stage's constraints in order, and `cost_to_go` is the cuts' value.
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
    """A policy's decisions at any node. It takes and gives the user's units, and solves in those
    of `model`, which `result` is in too.

    `lookahead` is what a node with children solves where the policy has no cuts for it.
    `settings` are keyword arguments of `StageSolver`.
    """

    def __init__(
        self,
        model: LoweredModel,
        result: Result,
        lookahead: ExtensiveForm | None = None,
        **settings: Any,
    ) -> None:
        self.model = model
        self._result = result
        self._lookahead = lookahead or ExtensiveForm(model)
        self._settings = settings
        self._subproblems: dict[int, Subproblem] = {}
        self._first_stages: dict[tuple[int, int, bytes], Decisions] = {}

    def renew_solvers(self) -> None:
        """So that later decisions do not depend on the solves so far."""
        self._subproblems = {}

    def decide(
        self, node: int, incoming: Floats, outcomes: Floats, which: Ints | None
    ) -> Decisions:
        """`outcomes` has each solve's randoms; `which` numbers them, if they are listed ones."""
        graph = self.model.graph
        if graph.is_cyclic or graph.nodes[node].t or outcomes.size:
            return self._decided(node, incoming, outcomes, which)
        # A first stage with no randoms is the same for all paths, and may have the most cuts.
        if (key := (node, len(incoming), incoming.tobytes())) not in self._first_stages:
            self._first_stages[key] = self._decided(node, incoming, outcomes, which)
        return self._first_stages[key]

    def subproblems_by_cuts(self, nodes: list[int]) -> dict[int, Subproblem]:
        """Of those nodes that are decided by solving their own stage, with any cuts."""
        model, result = self.model, self._result
        stored = None if result.decision is None else model.graph.root[0][0]
        found = {
            node: self._subproblem(node)
            for node in nodes
            if (node in result.costs_to_go or not model.children(node))
            and model.definition.stages[node].variables
            and node != stored
        }
        return {node: one for node, one in found.items() if one.stage is model.stages[node]}

    def _decided(
        self, node: int, incoming: Floats, outcomes: Floats, which: Ints | None
    ) -> Decisions:
        model, count = self.model, len(incoming)
        stage = model.original.definition.stages[node]
        rows = sum(block.size for block in stage.constraints)
        duals: Floats = np.full((count, rows), np.nan)
        later: Floats = np.zeros(count)
        variables: Floats
        stored = self._result.decision if node == model.graph.root[0][0] else None
        has_cuts = node in self._result.costs_to_go
        is_usual = stored is not None and np.allclose(outcomes, stage.outcomes, atol=0)
        if stored is not None and (not has_cuts or (stage.integer.any() and is_usual)):
            variables = np.tile(stored, (count, 1))
        elif not (stage.variables or rows or model.children(node)):
            variables = np.empty((count, 0))
        else:
            subproblem, state = self._subproblem(node), incoming / model.incoming_units(node)
            if not self._result.costs_to_go:
                form = self._lookahead.covering(node, state, outcomes)
                if form is not self._lookahead:
                    rule = DecisionRule(form.model, self._result, form, **self._settings)
                    subproblem, which = rule._subproblem(node), None
            found = _solved(subproblem, state, outcomes, which)
            lowered, symbols = subproblem.stage, stage.tape.symbols(Op.VARIABLE)
            if stored is not None and subproblem.cost_to_go is not None:
                # The cuts still give the duals, and the decisions for any other outcome.
                usual, point = np.isclose(outcomes, stage.outcomes, atol=0), found.primal[0].copy()
                point[lowered.column_of[symbols]] = stored
                lifted = subproblem.cost_to_go.lift(point[subproblem.outgoing])
                thetas = subproblem.cost_to_go.thetas(lifted)
                point[-len(thetas) :] = thetas
                found.primal[usual.all(axis=1)] = point
            variables = found.primal[:, _as_slice(lowered.column_of[symbols])]
            if (whole := stage.integer[symbols]).any():
                variables[:, whole] = variables[:, whole].round() + 0.0
            cost = model.units.cost
            duals = without_noise(found.duals[:, :rows], subproblem.tie_costs)
            duals *= cost / constraint_units(model.definition.stages[node])
            outgoing = found.primal[:, subproblem.outgoing]
            later = cost * subproblem.cost_to_go_value(found.primal, outgoing)
        units = variable_units(model.definition.stages[node])
        values = evaluate(stage, incoming, outcomes, variables * units)
        return Decisions(values, (stage.cost @ values)[0], duals, later)

    def _subproblem(self, node: int) -> Subproblem:
        if node not in self._subproblems:
            model, result = self.model, self._result
            cost_to_go = (result.decides_by or result.costs_to_go).get(node)
            if cost_to_go is not None:
                stage = model.stages[node]
            elif model.children(node) or (
                not self._result.costs_to_go and self._lookahead.mixed_integer_stages
            ):
                stage = self._lookahead.lowered(node)
            else:
                stage = model.given_state(node)
            outgoing = stage.column_of[model.links[node].symbols]
            self._subproblems[node] = subproblem_for(
                stage,
                outgoing,
                cost_to_go,
                float(model.definition.discounts[node]),
                **self._settings,
            )
        return self._subproblems[node]


def _solved(
    subproblem: Subproblem, incoming: Floats, outcomes: Floats, which: Ints | None
) -> Solutions:
    if which is None or subproblem.stage.incoming_as_data:
        solutions = subproblem.solve_unlisted(incoming, outcomes)
    else:
        solutions = subproblem.solve(np.ascontiguousarray(incoming), which)
    if solutions.status.any():
        at = np.flatnonzero(solutions.status)[0]
        raise Stuck(subproblem.failure(solutions.status[at], outcomes[at], incoming[at]))
    return solutions


def without_noise(duals: Floats, tie_costs: Floats) -> Floats:
    """With zero for those that the tie costs alone may have caused. Both have a row a solve."""
    noise = 10 * np.abs(tie_costs).max(axis=-1, initial=0, keepdims=True)
    return np.where(np.abs(duals) <= noise, 0.0, duals)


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
