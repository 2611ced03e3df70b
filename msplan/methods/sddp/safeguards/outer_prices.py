"""Further cuts at prices beyond those that the paths meet."""

import numpy as np

from msplan.arrays import Floats
from msplan.core.node_groups import NodeGroup
from msplan.lowering.exogenous.price_stages import PriceProcess
from msplan.methods.sddp.cuts import tangents_of
from msplan.methods.sddp.worker import ByChild, Safeguard, SddpWorker, all_optimal
from msplan.random_streams import Stream, generator


class OuterPrices(Safeguard):
    """Saddle cuts are weak outside the hull of their prices, and that weakness passes back to all
    earlier stages. So every second path is also cut with its prices stretched away from their
    means, by one factor throughout."""

    def after_cut(
        self, worker: SddpWorker, group: NodeGroup, state: Floats, solutions: ByChild, value: float
    ) -> None:
        setup = worker.setup
        process = setup.model.stages[group.name].process
        if worker.iteration % 2 or not isinstance(process, PriceProcess) or not len(process.passed):
            return
        rng = generator(setup.seed, Stream.OUTER_PRICES, worker.iteration, worker.number)
        prices, outer = state[process.passed], state.copy()
        stretched = prices + rng.exponential() * (prices - process.typical)
        outer[process.passed] = np.clip(stretched, *process.range)
        solutions = worker.solve_children(group, outer)
        if all_optimal(solutions):  # No path need go there, so a failure means nothing.
            tangents = tangents_of(group, worker.costs_to_go[group.name], solutions)
            value = worker.cut(group, outer, tangents).after
            for sharing in (one for one in setup.safeguards if one.layers):
                sharing.after_cut(worker, group, outer, solutions, value)
