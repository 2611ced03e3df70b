"""Cuts at the states where an evaluation found the approximation furthest from the truth."""

from msplan.methods.sddp.worker import Evaluation, Safeguard, Trial


class Revisits(Safeguard):
    """The last of a gap lies at rare states, which sampled paths would take very long to reach."""

    def states_to_revisit(self, evaluation: Evaluation) -> list[Trial]:
        return evaluation.shortfalls
