"""First cuts, for each cost-to-go that no constant can hold up.

That is so where no floor could be derived, and wherever there is curvature: a floor under the
whole cost-to-go is no floor under what is left once the quadratic is split off.
"""

from collections.abc import Iterable

import numpy as np

from msplan.arrays import Floats
from msplan.core.cost_to_go import CostToGo
from msplan.core.node_groups import NodeGroup
from msplan.lowering.model import ROOT
from msplan.methods.sddp.backward_pass import Backward, Setup
from msplan.methods.sddp.cuts import propose, tangents_of
from msplan.methods.sddp.worker import SddpWorker
from msplan.solvers.interface import Solutions, Status

_MOST_TRIES = 1000


def seed(setup: Setup, updates: Iterable[tuple[NodeGroup, Floats]]) -> dict[int, CostToGo]:
    """Give each family in turn a future with the new curvature and one cut."""
    lane = SddpWorker(setup, 0)
    backward, trials = lane.backward, _Trials(setup, lane.backward)
    for group, factor in updates:
        old = backward.costs_to_go[group.name]
        state, solutions = lane.bounded(trials.feasible_for_children, group)
        cost_to_go = CostToGo(factor, -np.inf, old.parts, old.bits)
        cost_to_go.extend(
            old.cuts.coefficients[old.feasibility], old.cuts.intercepts[old.feasibility]
        )
        for cut in propose(
            group, cost_to_go, state, tangents_of(group, cost_to_go, solutions)
        ).cuts:
            cost_to_go.add(cut.coefficients, cut.intercept)
        backward.replace_future(group, cost_to_go)
    return backward.costs_to_go


class _Trials:
    """For each node, some state that it could pass on. No cost guides these yet."""

    def __init__(self, setup: Setup, backward: Backward) -> None:
        self._backward = backward
        self._incoming: dict[int, Floats] = {}
        self._passed = {ROOT: setup.model.initial}
        waiting = [ROOT]
        for parent in waiting:
            for child, picks in setup.node_groups[parent].picks.items():
                if child in setup.node_groups and child not in self._incoming:
                    self._incoming[child] = self._passed[parent][picks]
                    self._passed[child] = self._pass_on(child)
                    waiting.append(child)

    def _pass_on(self, node: int) -> Floats:
        solver, incoming = self._backward.solvers[node], self._incoming[node]
        solution = solver.nearest_feasible(incoming[None], np.zeros(1, np.int64))
        if solution.status[0] != Status.OPTIMAL:
            raise self._backward.infeasible(solver.failure(solution.status[0], 0, incoming))
        return solution.primal[0, solver.outgoing]

    def feasible_for_children(self, group: NodeGroup) -> tuple[Floats, dict[int, Solutions]]:
        node = group.name
        for _ in range(_MOST_TRIES):
            state, solutions = self._backward.trial(group, self._passed[node])
            if solutions is not None:
                return state, solutions
            self._passed[node] = self._pass_on(node)
        solver = self._backward.solvers[node]
        raise solver.failure(Status.FAILED, 0, self._incoming[node]).error()
