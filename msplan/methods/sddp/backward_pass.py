"""The backward step: solve a node's children at a trial state, and cut its cost-to-go."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from msplan.arrays import Floats
from msplan.core.cost_to_go import CostToGo
from msplan.core.failures import Failure
from msplan.core.node_groups import NodeGroup
from msplan.core.subproblem import Subproblem
from msplan.errors import Error, InputError, ModelError, SolverError
from msplan.lowering.model import ROOT, LoweredModel
from msplan.methods.sddp.cuts import Cut, Proposal, feasibility_cut, joined, propose, tangents_of
from msplan.methods.sddp.domain_boundary import DomainBoundary
from msplan.methods.sddp.duality import DualityHandler, Kind
from msplan.model.risk import weigh_checked
from msplan.solvers.interface import Solutions, Status

_MOST_FEASIBILITY_CUTS = 5  # For one child in one step.
_MOST_INFEASIBLE_TRIED = 200
_CLEARLY_ABOVE = 1e-6


@dataclass(frozen=True)
class Setup:
    """What every lane needs. `costs_to_go` has one entry a family, under its name.

    `user_assumption` is what the user vouched for, if the cuts are valid only while it holds.
    """

    model: LoweredModel
    node_groups: dict[int, NodeGroup]
    costs_to_go: dict[int, CostToGo]
    solver: str
    workload: int
    seed: int
    integer_cuts: Kind
    user_assumption: str | None


class Unbounded(Exception):
    """A node's model has no minimum yet, because its cuts do not reach far enough out."""

    def __init__(self, node: int, outcome: int, incoming: Floats) -> None:
        self.node, self.outcome, self.incoming = node, outcome, incoming


class Backward:
    """Adds cuts to `costs_to_go`, and lists them in `new_cuts`."""

    def __init__(self, setup: Setup, costs_to_go: dict[int, CostToGo]) -> None:
        self.setup = setup
        self.costs_to_go = costs_to_go
        self.solvers = {node: self._solver(node) for node in setup.model.stages}
        self.new_cuts: list[Cut] = []
        self._dead_end: Failure | None = None
        self._integers = None
        if any(solver.program.is_integer for solver in self.solvers.values()):
            self._integers = DualityHandler(setup.model, self.solvers, setup.integer_cuts)
        self._edges = None
        if any(solver.program.nonlinear is not None for solver in self.solvers.values()):
            self._edges = DomainBoundary(setup.model, self.solvers, self.solve)

    def _solver(self, node: int) -> Subproblem:
        setup, group = self.setup, self.setup.node_groups.get(node)
        return Subproblem(
            setup.model.stages[node],
            setup.model.outgoing_columns(node),
            self.costs_to_go[group.name] if group else None,
            setup.model.definition.discount,
            solver=setup.solver,
            workload=setup.workload,
        )

    def replace_future(self, group: NodeGroup, cost_to_go: CostToGo) -> None:
        self.costs_to_go[group.name] = cost_to_go
        self.solvers.update({node: self._solver(node) for node in group.nodes})

    @property
    def counts(self) -> Counter[str]:
        return sum((solver.counts for solver in self.solvers.values()), Counter())

    def step(self, group: NodeGroup, state: Floats) -> float:
        """Returns how far the model was below its children's value; inf if some are infeasible."""
        state, solutions = self.trial(group, state)
        if solutions is None:
            return np.inf
        cost_to_go = self.costs_to_go[group.name]
        tangents = [tangents_of(group, cost_to_go, solutions)]
        exact: dict[int, Solutions] | None = None
        if self._integers is not None and self._has_integers(group):
            if (exact := self.solutions(group, state, exact=True)) is None:
                return np.inf
            values = joined([one.objective for one in exact.values()])
            tangents += self._integers.tighten(group, cost_to_go, state, tangents[0], values)
        first = self._take(propose(group, cost_to_go, state, tangents[0]))
        for tighter in tangents[1:]:
            self._take(propose(group, cost_to_go, state, tighter))
        for sharer, within in group.sharers:
            other = self.costs_to_go[sharer.name]
            self._take(propose(sharer, other, state[within], tangents_of(sharer, other, solutions)))
        value = first.after if exact is None else self.risk_value(group, exact)
        if self.setup.user_assumption and first.before - value > _CLEARLY_ABOVE * (1 + abs(value)):
            raise self.broken_assumption(group)
        if self.setup.model.definition.bound is not None:
            self._check_bound(group, value)
        return value - first.before

    def _has_integers(self, group: NodeGroup) -> bool:
        return any(self.solvers[child].program.is_integer for child in group.children)

    def _take(self, proposal: Proposal) -> Proposal:
        for cut in proposal.cuts:
            self._add(cut)
        return proposal

    def _add(self, cut: Cut) -> None:
        self.costs_to_go[cut.group].add(cut.coefficients, cut.intercept)
        self.new_cuts.append(cut)

    def solve(
        self, group: NodeGroup, state: Floats, *, exact: bool = False
    ) -> dict[int, Solutions]:
        """Every child under every outcome."""
        found = {}
        for child in group.children:
            node, incoming = self.solvers[child], state[group.picks[child]]
            found[child] = node.solve_all(incoming, node.exact if exact else node.convex)
        return found

    def solutions(
        self, group: NodeGroup, state: Floats, *, exact: bool, learn: bool = True
    ) -> dict[int, Solutions] | None:
        """As `solve`, or None if a child is infeasible.

        With `learn`, that gives feasibility cuts, and an unbounded child is raised.
        """
        return self._if_solved(group, state, self.solve(group, state, exact=exact), learn)

    def trial(self, group: NodeGroup, state: Floats) -> tuple[Floats, dict[int, Solutions] | None]:
        """Where to cut, which is nearly always at `state`, and the relaxed `solutions` there."""
        found = self.solve(group, state)
        if self._edges is not None and (
            inside := self._edges.retreat(group, self.costs_to_go[group.name], state, found)
        ):
            return inside
        return state, self._if_solved(group, state, found, True)

    def _if_solved(
        self, group: NodeGroup, state: Floats, found: dict[int, Solutions], learn: bool
    ) -> dict[int, Solutions] | None:
        solved = True
        for child, solutions in found.items():
            if np.count_nonzero(solutions.status):
                solved = False
                if learn:
                    self._learn_from_failure(group, child, state, solutions)
        return found if solved else None

    def risk_value(self, group: NodeGroup, solutions: dict[int, Solutions]) -> float:
        values = joined([solutions[child].objective for child in group.children])
        weights, offset = weigh_checked(group.risk, group.probabilities, values)
        return float(weights @ values) + offset

    def bound(self) -> float:
        root = self.setup.node_groups[ROOT]
        solutions = self.solutions(root, self.setup.model.initial, exact=True)
        assert solutions is not None  # An infeasible first stage is raised.
        return float(root.probabilities @ joined([one.bound for one in solutions.values()]))

    def _learn_from_failure(
        self, group: NodeGroup, child: int, state: Floats, solutions: Solutions
    ) -> None:
        node, incoming = self.solvers[child], state[group.picks[child]]
        infeasible = np.flatnonzero(solutions.status == Status.INFEASIBLE)[:_MOST_INFEASIBLE_TRIED]
        if not len(infeasible):
            outcome = int(np.flatnonzero(solutions.status)[0])
            if solutions.status[outcome] == Status.UNBOUNDED and node.cost_to_go is not None:
                raise Unbounded(child, outcome, incoming)
            raise node.failure(solutions.status[outcome], outcome, incoming).error()
        failure = node.failure(Status.INFEASIBLE, infeasible[0], incoming)
        if node.cost_to_go is None or not node.cost_to_go.feasibility:
            self._dead_end = failure
        if group.name == ROOT or not len(incoming):
            raise self.infeasible(failure)
        nearest = node.nearest_feasible(incoming[None], infeasible)
        for at in np.flatnonzero(nearest.status)[:1]:
            raise self.infeasible(node.failure(Status.INFEASIBLE, infeasible[at], incoming))
        cost_to_go = self.costs_to_go[group.name]
        slopes: list[Floats] = []
        for at in np.argsort(-nearest.bound, kind="stable"):
            slope = np.zeros(group.states)
            slope[group.picks[child]] = -nearest.slope[at]
            is_new = not any(np.allclose(slope, other) for other in slopes)
            if nearest.bound[at] > 1e-9 and is_new and len(slopes) < _MOST_FEASIBILITY_CUTS:
                slopes.append(slope)
                self._add(
                    feasibility_cut(group, cost_to_go, slope, nearest.bound[at] + slope @ state)
                )
        if not slopes:
            if self._integers is None or not node.program.is_integer:
                raise failure.error()
            case = group, cost_to_go, child, int(infeasible[0])
            if self._integers.is_never_feasible(*case):
                raise self.infeasible(failure)
            if (row := self._integers.exclusion(*case, state)) is None:
                raise ModelError(str(failure.error(_NO_CUT)))
            self._add(feasibility_cut(group, cost_to_go, *row))

    def infeasible(self, failure: Failure) -> Error:
        """Blame the stage whose own rows conflict, which may lie after the one that failed."""
        if self._dead_end is not None and not failure.is_infeasible_alone():
            failure = self._dead_end
        first = {self.setup.model.stages[node] for node in self.setup.node_groups[ROOT].children}
        if failure.stage in first and not self.setup.model.graph.is_cyclic:
            return failure.error()
        return failure.error(
            "No earlier decisions avoid this for all outcomes. Loosen one of these limits, or "
            "add a penalised slack such as unmet demand."
        )

    def _check_bound(self, group: NodeGroup, value: float) -> None:
        if all(self.solvers[child].cost_to_go is None for child in group.children):
            check_users_bound(self.setup.model, group.name, value)

    def broken_assumption(self, group: NodeGroup) -> Error:
        title = self.setup.model.definition.stages[group.name].title
        if self.setup.user_assumption is None:
            return SolverError(f"A cut after {title} is not valid.")
        return InputError(
            f"A cut after {title} lies above the cost-to-go, so {self.setup.user_assumption} "
            "does not hold and the bound would be wrong. Train without that option, or change the "
            "model."
        )


_NO_CUT = (
    "The model may well be feasible, but this state lies between feasible ones, so no cut can keep "
    "the earlier stages away from it. Make the states integer and bounded, add a penalised slack, "
    "or use the method extensive."
)


def check_users_bound(model: LoweredModel, node: int, future_cost: float) -> None:
    """`future_cost` is one that some policy really attains after this node."""
    definition = model.definition
    bound, sign = definition.bound, definition.sign
    if bound is not None and future_cost < bound - _CLEARLY_ABOVE * (1 + abs(bound)):
        raise InputError(
            f"A future {'cost' if sign > 0 else 'profit'} broke the bound: what follows "
            f"{definition.stages[node].title} can reach {sign * future_cost:.8g}, beyond "
            f"bound={sign * bound + 0:g}. Leave bound out, and msplan derives one."
        )
