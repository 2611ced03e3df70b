"""Trial states at the edge of a nonlinear stage's domain, such as no wealth under a logarithm.

The value there is infinite, or so steep that its cut would spoil later solves. A cut from further
inside is as valid, and keeps the parent away just as well.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from msplan.arrays import Floats
from msplan.core.cost_to_go import CostToGo, spread
from msplan.core.node_groups import NodeGroup
from msplan.core.subproblem import Subproblem
from msplan.lowering.model import LoweredModel
from msplan.lowering.variants import with_free_state
from msplan.methods.sddp.cuts import tangents_of
from msplan.model.risk import weigh_checked
from msplan.solvers.interface import Solutions, Status

Solved = dict[int, Solutions]
_STEEP = 1e3  # A slope this far beyond the value, across a state's usual size.
_SHEER = 1e6  # Steep whatever the value, as an exponential's is.
_STEEPER = 10.0  # Than any cut so far.
_WORTHWHILE = 1e-3
_MOST_MOVES, _MOST_HALVINGS = 10, 30


class DomainBoundary:
    """`solve` answers a family's children at a state."""

    def __init__(
        self,
        model: LoweredModel,
        solvers: dict[int, Subproblem],
        solve: Callable[[NodeGroup, Floats], Solved],
    ) -> None:
        self._model = model
        self._solvers = solvers
        self._solve = solve
        self._usual = 1 + np.abs(model.initial).max(initial=0)

    def retreat(
        self, group: NodeGroup, cost_to_go: CostToGo, state: Floats, solutions: Solved
    ) -> tuple[Floats, Solved] | None:
        """If `state` is at an edge: one inside, whose cut still lifts the model at `state`."""
        inner, found = state, solutions
        for _ in range(_MOST_MOVES):
            if (trouble := self._trouble(group, cost_to_go, inner, found)) is None:
                break
            if (moved := self._inward(group, inner, *trouble)) is None:
                return None
            inner, found = moved, self._solve(group, moved)
        if inner is state:
            return None
        outer, trial, before = state, inner, cost_to_go.value(state)
        for _ in range(_MOST_HALVINGS):
            failed = any(one.status.any() for one in found.values())
            if failed or (trial is not inner and self._trouble(group, cost_to_go, trial, found)):
                outer = trial
            else:
                inner, (values, slopes) = trial, tangents_of(group, cost_to_go, found)
                weights, offset = weigh_checked(group.risk, group.probabilities, values)
                after = weights @ (values + slopes[:, : len(state)] @ (state - trial)) + offset
                if after - before > _WORTHWHILE * (1 + abs(after)):
                    return trial, found
            trial = (inner + outer) / 2
            found = self._solve(group, trial)
        return None

    def _trouble(
        self, group: NodeGroup, cost_to_go: CostToGo, state: Floats, solutions: Solved
    ) -> tuple[int, int] | None:
        """A child and an outcome that got no answer, or a very steep one."""
        steepest = np.abs(cost_to_go.cuts.coefficients[:, : cost_to_go.states]).max(initial=0)
        for child, found in solutions.items():
            if self._solvers[child].program.nonlinear is not None:
                size = self._usual + np.abs(state[group.picks[child]])
                limit = np.minimum(_STEEP * (1 + np.abs(found.objective[:, None])) / size, _SHEER)
                steep = (np.abs(found.slope) > np.maximum(limit, _STEEPER * steepest)).any(axis=1)
                for outcome in np.flatnonzero(steep | (found.status == Status.FAILED))[:1]:
                    return child, int(outcome)
        return None

    def _inward(self, group: NodeGroup, state: Floats, child: int, outcome: int) -> Floats | None:
        """The state that the child would choose, if it paid for the squared distance."""
        node, picks = self._solvers[child], group.picks[child]
        count, size = len(picks), self._usual + np.abs(state[picks])
        free = with_free_state(node.program, self._model.incoming_ranges[child])
        distance = spread(np.diag(1 / size), np.arange(count), free.columns)
        near = free.with_squares(distance, np.ones(count))
        near = replace(near, offset=np.append(free.offset, -state[picks] / size))
        solution = node.solver_for(near).solve(np.empty((1, 0)), np.array([outcome]))
        if solution.status[0] != Status.OPTIMAL:
            return None
        moved = state.copy()
        moved[picks] = solution.primal[0, :count]
        return moved
