"""Cuts at the states where an evaluation found the approximation furthest from the truth."""

from msplan.core.node_groups import NodeGroup
from msplan.methods.sddp.trajectory import Trial
from msplan.methods.sddp.worker import Evaluation, Safeguard, Setup


class Revisits(Safeguard):
    """The last of a gap lies at rare states, which sampled paths would take very long to reach."""

    def watches(self, setup: Setup, group: NodeGroup) -> bool:
        return False

    def states_to_revisit(self, evaluation: Evaluation) -> list[Trial]:
        return evaluation.shortfalls
