"""Trial states that move only part of the way to the policy's, for large models with many states.

With few cuts in many dimensions, the policy jumps between far corners, where cuts say little about
the optimum. Most passes therefore cut at a running mean of its states: in-out separation, as in
Ben-Ameur and Neto (2007). A cut is valid wherever it is made, and the other passes follow the
policy itself, so convergence is as before. Nearer states also take fewer pivots.

Those passes also keep a little inside the state's bounds. At a bound, such as an empty store, the
duals are not unique, and just inside it only the strongest cut's are optimal.
"""

import numpy as np

from msplan.arrays import Floats
from msplan.core.node_groups import NodeGroup
from msplan.lowering.model import LoweredModel
from msplan.methods.sddp.trajectory import Trajectory
from msplan.solvers.fallback import is_large

INERTIA = 0.7  # The mean's own weight in each step. From 0.5 to 0.8 does about as well.
PERIOD = 3  # One pass in so many follows the policy.
FEWEST_STATES = 10  # With fewer, cuts soon surround the optimum anyway.
MARGIN = 1e-3  # In scaled units: far above the solvers' tolerances, and far below a typical value.


def suits_smoothing(model: LoweredModel, groups: dict[int, NodeGroup]) -> bool:
    """Linear stages, so that a mean of feasible states is feasible; and more than two of them."""
    programs = [stage.program for stage in model.stages.values()]
    return (
        any(map(is_large, programs))
        and not model.has_processes
        and all(program.is_linear and not program.is_integer for program in programs)
        and max(group.states for group in groups.values()) >= FEWEST_STATES
        and (model.graph.is_cyclic or model.graph.nodes[-1].t >= 2)
    )


class Smoothing:
    """One forward path's running mean of the outgoing state, for each group of nodes."""

    def __init__(self, model: LoweredModel) -> None:
        self._model = model
        self._margin = MARGIN
        self._means: dict[int, tuple[Floats, int]] = {}  # With the number of states in each.
        self._passes = 0
        self._residual = 0.0

    @property
    def is_on(self) -> bool:
        """For the pass under way."""
        return self._passes % PERIOD != PERIOD - 1

    def trial_state(self, group: NodeGroup, state: Floats) -> Floats:
        """Where to cut, and to go on from, when the policy chose `state`."""
        mean, count = self._means.get(group.name, (state, 0))
        mean = state + min(INERTIA, count / (count + 1)) * (mean - state)
        self._means[group.name] = mean, count + 1
        if not self.is_on:
            return state
        program, columns = (
            self._model.stages[group.name].program,
            self._model.outgoing_columns(group.name),
        )
        lower, upper = program.lower[columns], program.upper[columns]
        margin = np.minimum(self._margin, (upper - lower) / 2)
        is_on_bound = [np.abs(mean - bound) < margin for bound in (lower, upper)]
        return np.select(is_on_bound, [lower + margin, upper - margin], mean)

    def end_pass(self, trajectory: Trajectory, residual: float) -> float:
        """Returns the residual of the policy's own latest path: only that estimates the gap."""
        if self.is_on:
            trajectory.is_fair = False
        if not self.is_on or not self._passes:  # The first pass has no mean to stay near.
            self._residual = residual
        if residual == np.inf:
            self._means.clear()  # They may hold a state that a later stage cannot start from.
            if self.is_on:
                self._margin = 0.0  # A later stage may need the state to be at its bound.
        self._passes += 1
        return self._residual
