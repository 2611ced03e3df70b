"""A backward pass after each cycle of an endless path."""

from msplan.methods.sddp.backward_pass import backward_pass
from msplan.methods.sddp.worker import Safeguard, SddpWorker, Trajectory

_SHORTEST_CYCLE = 12  # Stages. On shorter stretches, cuts would carry values too short a way back.


class CycleCuts(Safeguard):
    """Without it, a long path repeats its first cycle's mistakes all along."""

    def after_forward_step(self, worker: SddpWorker, trajectory: Trajectory) -> None:
        if len(trajectory.trials) == max(worker.setup.model.graph.nodes[-1].t + 1, _SHORTEST_CYCLE):
            trajectory.residual = backward_pass(worker, trajectory)
            trajectory.trials, trajectory.weights = [], []
