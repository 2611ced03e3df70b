"""A backward pass after each cycle of an endless path."""

from msplan.core.node_groups import NodeGroup
from msplan.methods.sddp.backward_pass import backward_pass
from msplan.methods.sddp.trajectory import Trajectory
from msplan.methods.sddp.worker import Safeguard, SddpWorker, Setup

_SHORTEST_CYCLE = 12  # Stages. On shorter stretches, cuts would carry values too short a way back.


class CycleCuts(Safeguard):
    """Without it, a long path repeats its first cycle's mistakes all along."""

    def watches(self, setup: Setup, group: NodeGroup) -> bool:
        return False

    def after_forward_step(self, worker: SddpWorker, trajectory: Trajectory) -> None:
        if len(trajectory.nodes) == max(worker.setup.model.graph.nodes[-1].t + 1, _SHORTEST_CYCLE):
            trajectory.residual = backward_pass(worker, trajectory)
            trajectory.nodes, trajectory.states, trajectory.weights = [], [], []
