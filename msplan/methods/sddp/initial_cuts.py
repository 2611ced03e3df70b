"""First cuts, for each cost-to-go function that no constant bounds from below.

That is so where no lower bound could be derived, and wherever there is curvature: a bound on the
whole function is no bound on what is left once the quadratic is split off.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from msplan.arrays import Floats
from msplan.core.cost_to_go import CostToGo
from msplan.core.nearest_states import NearestStates
from msplan.core.node_groups import NodeGroup, children_first
from msplan.core.saddle import SaddleCostToGo
from msplan.errors import UnboundedError
from msplan.lowering.model import ROOT
from msplan.methods.sddp.backward_pass import solve_trial
from msplan.methods.sddp.curvatures import Update
from msplan.methods.sddp.cuts import make_cuts, tangents_of
from msplan.methods.sddp.feasibility_cuts import infeasible_model
from msplan.methods.sddp.saddle_cuts import corners, unlimited_slope
from msplan.methods.sddp.worker import ByChild, SddpWorker, Setup
from msplan.solvers.interface import Status

_MOST_TRIES = 1000


def with_initial_cuts(setup: Setup, curvatures: Iterator[Update]) -> dict[int, CostToGo]:
    """Give each group that needs it, children first, its curvature's factor and one cut."""
    costs_to_go, updates = dict(setup.costs_to_go), _with_unbounded_groups(setup, curvatures)
    for update in updates:
        group, factor, tangents = update
        if tangents is None:
            return _by_solving(replace(setup, costs_to_go=costs_to_go), chain([update], updates))
        costs_to_go[group.name] = new = _with_factor(costs_to_go[group.name], factor)
        for cut in make_cuts(group, new, np.zeros(group.states), tangents, setup.least_gain).cuts:
            new.add(cut.coefficients, cut.intercept)
    return costs_to_go


def _by_solving(setup: Setup, updates: Iterator[Update]) -> dict[int, CostToGo]:
    worker = SddpWorker(setup, 0)
    states = _FeasibleStates(worker)
    for group, factor, _ in updates:
        old = worker.costs_to_go[group.name]
        if isinstance(old, SaddleCostToGo):
            _cut_at_corners(worker, states, group, old)
            continue
        state, solutions = worker.guarded(states.solve_children, group)
        new = _with_factor(old, factor)
        worker.replace_cost_to_go(group, new)
        worker.cut(group, state, tangents_of(group, new, solutions))
    return worker.costs_to_go


def _cut_at_corners(
    worker: SddpWorker, states: "_FeasibleStates", group: NodeGroup, function: SaddleCostToGo
) -> None:
    """A derived range of prices may be wider than the true one, so a corner may have no value."""
    model, is_derived = worker.setup.model, np.isfinite(function.domain).any()
    try:
        for corner in corners(model, group, function):
            state, solutions = worker.guarded(states.solve_children, group, corner)
            worker.cut(group, state, tangents_of(group, function, solutions))
    except UnboundedError:
        if is_derived:
            raise unlimited_slope(model, group) from None
        raise


def _with_factor(old: CostToGo, factor: Floats) -> CostToGo:
    """Of the old cuts only the feasibility cuts still hold."""
    new = CostToGo(factor, -np.inf, old.parts, old.bits)
    new.extend(old.cuts.coefficients[old.feasibility], old.cuts.intercepts[old.feasibility])
    return new


def _with_unbounded_groups(setup: Setup, curvatures: Iterator[Update]) -> Iterator[Update]:
    """The curvature updates, with the groups that have no lower bound slotted in."""
    waiting = [
        group
        for group in reversed(children_first(setup.groups))
        if (one := setup.costs_to_go[group.name]).lower_bound == -np.inf and not one.cuts.count
    ]
    for update in curvatures:
        while waiting and waiting[-1].nodes[-1] >= update.group.nodes[-1]:
            if (unbounded := waiting.pop()) is not update.group:
                yield Update(unbounded, np.empty((0, unbounded.states)))
        yield update
    for unbounded in reversed(waiting):
        yield Update(unbounded, np.empty((0, unbounded.states)))


class _FeasibleStates:
    """For each node, some outgoing state that it could reach. No cost guides these yet."""

    def __init__(self, worker: SddpWorker) -> None:
        groups = worker.setup.groups
        self._incoming: dict[int, Floats] = {}
        self._outgoing = {ROOT: worker.setup.model.initial}
        alike, parents = NearestStates(worker.subproblems), [ROOT]
        while parents:
            layer: dict[int, Floats] = {}
            for parent in parents:
                for child, picks in groups[parent].picks.items():
                    if child in groups and child not in self._incoming:
                        self._incoming[child] = layer[child] = self._outgoing[parent][picks]
            found, parents = alike.outgoing(layer), list(layer)
            for child in layer:
                self._outgoing[child] = (
                    found[child] if child in found else self._reachable(worker, child)
                )

    def _reachable(self, worker: SddpWorker, node: int) -> Floats:
        subproblem, incoming = worker.subproblems[node], self._incoming[node]
        solution = subproblem.nearest_feasible(incoming[None], np.zeros(1, np.int64))
        if solution.status[0] != Status.OPTIMAL:
            raise infeasible_model(worker, subproblem.failure(solution.status[0], 0, incoming))
        return solution.primal[0, subproblem.outgoing]

    def solve_children(
        self, worker: SddpWorker, group: NodeGroup, corner: Floats | None = None
    ) -> tuple[Floats, ByChild]:
        """At a state where all are feasible, found by adding feasibility cuts. `corner` has its
        prices or beliefs."""
        node, process = group.name, worker.setup.model.stages[group.name].process
        for _ in range(_MOST_TRIES):
            if process is not None and corner is not None:
                function = worker.costs_to_go[node]
                if function.cuts.coefficients[function.feasibility][:, process.passed].any():
                    raise unlimited_slope(worker.setup.model, group)  # It broke a price's bound.
                self._outgoing[node][process.passed] = corner
            state, solutions = solve_trial(worker, group, self._outgoing[node])
            if solutions is not None:
                return state, solutions
            self._outgoing[node] = self._reachable(worker, node)
        raise worker.subproblems[node].failure(Status.FAILED, 0, self._incoming[node]).error()
