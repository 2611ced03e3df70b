"""Trial states that move only part of the way to the policy's, for large models with many states.

With few cuts in many dimensions, the policy jumps between far corners, where cuts say little about
the optimum. Most passes therefore cut at a running mean of its states: in-out separation, as in
Ben-Ameur and Neto (2007). A cut is valid wherever it is made, and the other passes follow the
policy itself, so convergence is as before. Nearer states also take fewer pivots.
"""

from msplan.arrays import Floats
from msplan.core.node_groups import NodeGroup
from msplan.lowering.model import LoweredModel
from msplan.methods.sddp.trajectory import Trajectory
from msplan.solvers.fallback import is_large

INERTIA = 0.7  # The mean's own weight in each step. From 0.5 to 0.8 does about as well.
PERIOD = 3  # One pass in so many follows the policy.
FEWEST_STATES = 10  # With fewer, cuts soon surround the optimum anyway.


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

    def __init__(self) -> None:
        self._means: dict[int, tuple[Floats, int]] = {}  # With the number of states in each.
        self._passes = 0
        self._residual = 0.0

    @property
    def is_on(self) -> bool:
        """For the pass under way."""
        return self._passes % PERIOD != 0

    def trial_state(self, group: NodeGroup, state: Floats) -> Floats:
        """Where to cut, and to go on from, when the policy chose `state`."""
        mean, count = self._means.get(group.name, (state, 0))
        mean = state + min(INERTIA, count / (count + 1)) * (mean - state)
        self._means[group.name] = mean, count + 1
        return mean if self.is_on else state

    def end_pass(self, trajectory: Trajectory, residual: float) -> float:
        """Returns the residual of the policy's own latest path: only that estimates the gap."""
        if self.is_on:
            trajectory.is_fair = False
        else:
            self._residual = residual
        if not trajectory.is_complete:
            self._means.clear()  # They may hold a state that a later stage cannot start from.
        self._passes += 1
        return self._residual
