"""Further cuts at prices or beliefs beyond those that the paths meet."""

import numpy as np

from msplan.arrays import Floats
from msplan.core.node_groups import NodeGroup
from msplan.core.saddle import SaddleCostToGo
from msplan.lowering.exogenous.price_stages import PriceProcess
from msplan.methods.sddp.cuts import tangents_of
from msplan.methods.sddp.saddle_cuts import corners
from msplan.methods.sddp.worker import ByChild, Safeguard, SddpWorker, all_optimal
from msplan.random_streams import Stream, generator


class OuterCuts(Safeguard):
    """Saddle cuts are weak outside the hull of their prices or beliefs, and that weakness passes
    back to all earlier stages. So every second path is also cut further out: with its prices
    stretched from their means by one factor throughout, or with certainty of some regime."""

    def after_cut(
        self, worker: SddpWorker, group: NodeGroup, state: Floats, solutions: ByChild, value: float
    ) -> None:
        setup, function = worker.setup, worker.costs_to_go[group.name]
        if worker.iteration % 2 or not isinstance(function, SaddleCostToGo):
            return
        process, outer = setup.model.stages[group.name].process, state.copy()
        if isinstance(process, PriceProcess):
            rng = generator(setup.seed, Stream.OUTER_CUTS, worker.iteration, worker.number)
            prices = state[function.concave]
            stretched = prices + rng.exponential() * (prices - process.typical)
            outer[function.concave] = np.clip(stretched, *process.range)
        else:
            certain = corners(setup.model, group, function)
            outer[function.concave] = certain[
                (worker.iteration // 2 + worker.number) % len(certain)
            ]
        solutions = worker.solve_children(group, outer)
        if all_optimal(solutions):  # No path need go there, so a failure means nothing.
            value = worker.cut(group, outer, tangents_of(group, function, solutions)).after
            for sharing in (one for one in setup.safeguards if one.layers):
                sharing.after_cut(worker, group, outer, solutions, value)
