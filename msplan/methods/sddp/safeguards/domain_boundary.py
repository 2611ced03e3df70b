"""Trial states on the boundary of a nonlinear stage's domain, such as no wealth under a logarithm.

The value there is infinite, or so steep that its cut would spoil later solves. A cut from further
inside is as valid, and keeps the parent away just as well.
"""

from dataclasses import replace

import numpy as np

from msplan.arrays import Floats
from msplan.core.cost_to_go import spread
from msplan.core.node_groups import NodeGroup
from msplan.lowering.scaling import TYPICAL_COST, TYPICAL_VALUE
from msplan.lowering.variants import with_free_state
from msplan.methods.sddp.cuts import tangents_of
from msplan.methods.sddp.worker import ByChild, Safeguard, SddpWorker, all_optimal
from msplan.solvers.interface import Status

_STEEP = 1e3  # A slope this far beyond the value, across a state's usual size.
_SHEER = 1e6 * TYPICAL_COST / TYPICAL_VALUE  # Steep whatever the value, as an exponential's is.
_STEEPER = 10.0  # Than any cut so far.
_WORTHWHILE = 1e-3  # The share by which the cut from inside must still gain at the trial state.
_MOST_MOVES, _MOST_HALVINGS = 10, 30


class DomainBoundary(Safeguard):
    """It finds a state well inside, and bisects from there toward the trial state."""

    def move_trial(
        self, worker: SddpWorker, group: NodeGroup, state: Floats, solutions: ByChild
    ) -> tuple[Floats, ByChild]:
        inner, found = state, solutions
        for _ in range(_MOST_MOVES):
            if (branch := _steep_branch(worker, group, inner, found)) is None:
                break
            if (moved := _inward(worker, group, inner, *branch)) is None:
                return state, solutions
            inner, found = moved, worker.solve_children(group, moved)
        if inner is state:
            return state, solutions
        cost_to_go = worker.costs_to_go[group.name]
        outer, trial, before = state, inner, cost_to_go.value(state)
        for _ in range(_MOST_HALVINGS):
            is_steep = trial is not inner and _steep_branch(worker, group, trial, found)
            if is_steep or not all_optimal(found):
                outer = trial
            else:
                inner, (values, slopes) = trial, tangents_of(group, cost_to_go, found)
                weights, value = group.weigh(values)
                after = value + weights @ slopes[:, : len(state)] @ (state - trial)
                if after - before > _WORTHWHILE * (TYPICAL_COST + abs(after)):
                    return trial, found
            trial = (inner + outer) / 2
            found = worker.solve_children(group, trial)
        return state, solutions


def _steep_branch(
    worker: SddpWorker, group: NodeGroup, state: Floats, solutions: ByChild
) -> tuple[int, int] | None:
    """A child and an outcome that got no solution, or a very steep one."""
    steepest = np.abs(worker.costs_to_go[group.name].cuts.coefficients[:, : group.states])
    for child, found in solutions.items():
        if worker.subproblems[child].program.nonlinear is not None:
            size = TYPICAL_VALUE + np.abs(state[group.picks[child]])
            limit = _STEEP * (TYPICAL_COST + np.abs(found.objective[:, None])) / size
            limit = np.maximum(np.minimum(limit, _SHEER), _STEEPER * steepest.max(initial=0))
            steep = (np.abs(found.slope) > limit).any(axis=1) | (found.status == Status.FAILED)
            if steep.any():
                return child, int(steep.argmax())
    return None


def _inward(
    worker: SddpWorker, group: NodeGroup, state: Floats, child: int, outcome: int
) -> Floats | None:
    """The state that the child would choose, if it paid for the squared distance."""
    subproblem, picks = worker.subproblems[child], group.picks[child]
    count, size = len(picks), TYPICAL_VALUE + np.abs(state[picks])
    free = with_free_state(subproblem.program, worker.setup.model.incoming_ranges[child])
    distance = spread(np.diag(1 / size), np.arange(count), free.columns)
    near = free.with_squares(distance, np.full(count, TYPICAL_COST))
    near = replace(near, offset=np.append(free.offset, -state[picks] / size))
    solution = subproblem.solver_for(near).solve(np.empty((1, 0)), np.array([outcome]))
    if solution.status[0] != Status.OPTIMAL:
        return None
    moved = state.copy()
    moved[picks] = solution.primal[0, :count]
    return moved
